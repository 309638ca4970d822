"""The block model's figures in docs/validation.md.

python -m bench.block_validation [coverage] [omitted] [built_in] [arizona]
"""

from __future__ import annotations

import sys
import warnings

import numpy as np
import pandas as pd

import smallarea as sa
from tests.reference import published

from .cases import block_case

SEEDS = range(20)
SETTINGS = {"draws": 400, "chains": 2, "progress": False}
ARIZONA_VARIANCES = sa.SmoothedVariance("~ age + log(size)")


def _covered(summary: pd.DataFrame, truth: pd.Series) -> float:
    return float(truth.between(summary["lower"], summary["upper"]).mean())


def coverage() -> None:
    rows = []
    for seed in SEEDS:
        problem = block_case("blocks", seed=seed, n_counties=500)
        fit, blocks = (
            problem.model(domains=[("state", "sex")]).fit(seed=seed, **SETTINGS),
            problem.blocks,
        )
        row = {"blocks": _covered(fit.blocks.summary(), blocks["truth"])}
        worst = 0.0
        for by in [*problem.levels, ["state", "sex"]]:
            estimates = fit.domain(by)
            row[str(by)] = _covered(estimates.summary(), blocks.groupby(by)["truth"].sum())
            above = "region" if by == "region" else "state"
            for level in {above, "county" if by == "group" else above, "region"}:
                gap = estimates.aggregate(level).draws / fit.level(level).draws - 1
                worst = max(worst, np.abs(gap).max())
        diagnostics = fit.diagnostics()
        rows.append(row | {"gap": worst, "false alarms": len(diagnostics.missing_effects)})
    print(pd.DataFrame(rows).agg(["mean", "min", "max"]).T.to_string())


def omitted() -> None:
    rows, named = [], []
    for seed in SEEDS[:10]:
        problem = block_case("blocks", seed=seed, n_counties=500, state_sd=0.15)
        truth = problem.blocks.groupby("state")["truth"].sum()
        fit = problem.model().fit(seed=seed, **SETTINGS)
        repaired = problem.model(effects=[sa.IID("state")]).fit(seed=seed, **SETTINGS)
        named.append(
            (str(fit.diagnostics().missing_effects), str(repaired.diagnostics().missing_effects))
        )
        direct = fit.level("state").summary()
        margin = 1.96 * direct["direct_se"]
        direct = direct.assign(estimate=direct["direct"])
        summaries = {
            "direct": direct.assign(
                lower=direct["direct"] - margin, upper=direct["direct"] + margin
            ),
            "plain": fit.level("state", hierarchical=False).summary(),
            "HFHB": fit.level("state").summary(),
            "HFHB with IID('state')": repaired.level("state").summary(),
        }
        for name, summary in summaries.items():
            squares = ((summary["estimate"] / truth - 1) ** 2).mean()
            rows.append((name, squares, _covered(summary, truth)))
    table = pd.DataFrame(rows, columns=["states", "relative RMSE", "coverage"])
    table = table.groupby("states", sort=False).mean()
    table["relative RMSE"] **= 0.5
    print(
        table.round(4), pd.DataFrame(named, columns=["named", "and after"]).value_counts(), sep="\n"
    )


def built_in() -> None:
    cases = {"blocks": ("region", None), "arizona": ("state", ARIZONA_VARIANCES)}
    for name, (level, variances) in cases.items():
        for of in ("synthetic", "quasi_likelihood"):
            options = {"built_in": sa.BuiltIn(level, of=of), "variance_model": variances}
            model = block_case(name).model(levels=["group"], **options)
            fit = model.fit(seed=1, draws=99, chains=2, progress=False)
            direct = fit.estimates.aggregate(level).summary()
            sums = fit.quasi_likelihood()[of].groupby(fit.estimates.areas[level]).sum()
            print(
                f"{name}, {of}: missed by {(sums / direct['direct'] - 1).abs().max():.0e}; the "
                f"posterior by {(direct['estimate'] / direct['direct'] - 1).abs().max():.1%}",
                flush=True,
            )


def arizona() -> None:
    priors = sa.Priors(coefficients=sa.Normal(0, 10), sd=sa.Flat())
    fit = block_case("arizona").model(levels=["group"], priors=priors).fit(seed=1, chains=2)
    gap = abs(fit.parameters.summary()["estimate"] - published.ARIZONA["mean"])
    error = np.hypot(fit.diagnostics().parameters["mcse"], published.ARIZONA["mcse"])
    print(f"Arizona: {(gap / error).max():.1f} joint MCSE from nutpie")
    fit = block_case("arizona").model().fit(seed=1)
    print(fit.diagnostics(), fit.diagnostics().levels.to_string(), fit.level("state"), sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sa.DataWarning)
    warnings.simplefilter("ignore", sa.ConvergenceWarning)  # the studies' runs are short
    studies = {study.__name__: study for study in (coverage, omitted, built_in, arizona)}
    for study in sys.argv[1:] or studies:
        studies[study]()
