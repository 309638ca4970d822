"""The figures of docs/validation.md that come from real data or from simulation.

python -m bench.validation
"""

from __future__ import annotations

import numpy as np
import pandas as pd

import smallarea as sa
from tests.reference import published

from . import DATA, workloads
from .cases import case


def _canada(year: int) -> None:
    data, known = sa.datasets.canada_undercoverage(year), published.CANADA[year]
    priors = sa.Priors(coefficients=sa.Flat(), variance=sa.InverseGamma(0.01, 0.01))
    options = {"area": "province", "se": "se", "link": "undercount", "size": "census"}
    fit = sa.AreaModel("direct ~ log(census)", data, priors=priors, **options).fit(
        draws=5000, seed=1
    )
    summary, diagnostics = fit.estimates.summary(), fit.diagnostics()
    benchmarked = fit.estimates.benchmark(data["direct"].sum()).summary()["estimate"]
    from_quadrature = abs(summary["estimate"] - known["mean"]) / diagnostics.areas["mcse"]
    gaps = abs(summary["estimate"] - known["hb"]), abs(benchmarked - known["benchmarked"])
    print(
        f"Canada {year}: {from_quadrature.max():.1f} MCSE from quadrature, "
        f"{(np.maximum(*gaps) / summary['sd']).max():.2f} sd from the paper, "
        f"p-value {diagnostics.posterior_predictive_p:.3f}, "
        f"target missed by {abs(benchmarked.sum() / data['direct'].sum() - 1):.0e}"
    )


def _other_software() -> None:
    priors = sa.Priors(coefficients=sa.Flat(), variance=sa.Flat())
    milk = pd.read_csv(DATA / "milk/milk.csv")
    model = sa.AreaModel("yi ~ C(MajorArea)", milk, area="SmallArea", se="SD", priors=priors)
    fit = model.fit(draws=10_000, seed=1)
    gap = abs(fit.estimates.summary()["estimate"] - published.MILK_MEAN)
    print(f"Milk: {(gap / fit.diagnostics().areas['mcse']).max():.1f} MCSE from hbsae")

    fit = case("poverty").fit(chains=4)
    gap = abs(fit.parameters.summary()["estimate"] - published.POVERTY["mean"])
    error = np.hypot(fit.diagnostics().parameters["mcse"], published.POVERTY["mcse"])
    print(f"Poverty: {(gap / error).max():.1f} joint MCSE from nutpie")


def _coverage() -> None:
    covered = []
    for seed in range(10):
        table = workloads.counties(seed).set_index("county")
        model = sa.AreaModel(
            "direct ~ x1 + x2 + x3 + x4", table, area="county", se="se", link="log"
        )
        summary = model.fit(seed=seed).estimates.summary()
        covered.append(table["truth"].between(summary["lower"], summary["upper"]).mean())
    print(
        f"Coverage of counties: {np.mean(covered):.4f} ({min(covered):.3f} to {max(covered):.3f})"
    )


if __name__ == "__main__":
    _canada(1991)
    _canada(1996)
    _other_software()
    _coverage()
