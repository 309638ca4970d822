"""The cell model's figures in docs/validation.md.

python -m bench.cell_validation [poll] [parameters] [subsamples] [defaults]
"""

from __future__ import annotations

import sys
import time
import warnings

import numpy as np
import pandas as pd

import smallarea as sa
from tests.reference import published

from . import workloads
from .cases import CCES_CELLS, CCES_FORMULA, POLL_CELLS, POLL_FORMULA, cces_tables, cell_case
from .scoring import report, scored


def poll() -> None:
    for informative in (False, True):
        scores, shares = {}, []
        for seed in range(25):
            sample, population = (
                workloads.informative_poll(seed) if informative else workloads.poll(seed)
            )
            weighted = population.assign(total=population["size"] * population["truth"]).groupby(
                "state"
            )
            truth = weighted["total"].sum() / weighted["size"].sum()
            for name in ("mrp", "bias_corrected", "synthetic"):
                model = sa.CellModel(
                    POLL_FORMULA, sample, population, weight="weight", estimator=name, **POLL_CELLS
                )
                summary = model.fit(seed=seed, chains=2, progress=False).estimates.summary()
                scores[name, seed] = scored(summary, truth)
            direct, margin = summary["direct"].dropna(), 1.96 * summary["direct_se"].dropna()
            interval = {"estimate": direct, "lower": direct - margin, "upper": direct + margin}
            scores["direct", seed] = scored(pd.DataFrame(interval), truth)
            shares.append(summary["share_nowhere"].max())
        report(f"Informative: {informative}; largest share left out {max(shares):.3f}", scores)


def parameters() -> None:
    fit = cell_case("cces").fit(chains=4)
    expected = pd.DataFrame(published.CCES, ["mean", "sd", "mcse"]).T
    summary = fit.parameters.summary()
    gaps = (summary["estimate"] - expected["mean"]) / np.hypot(
        fit.diagnostics().parameters["mcse"], expected["mcse"]
    )
    ratios = summary["sd"] / expected["sd"]
    print(
        f"Within {gaps.abs().max():.1f} joint MCSE; sd ratios {ratios.min():.2f} to "
        f"{ratios.max():.2f}"
    )


def subsamples() -> None:
    """The real respondents are the population."""
    people = cces_tables()[0]
    keys = ["state", *CCES_CELLS["cells"], "repvote"]
    population = people.groupby(keys, as_index=False).size().rename(columns={"size": "n"})
    truth, errors = people.groupby("state")["abortion"].mean(), []
    for seed in range(20):
        sample = people.sample(2000, random_state=seed)
        fit = sa.CellModel(CCES_FORMULA, sample, population, **CCES_CELLS).fit(
            seed=seed, progress=False
        )
        summary = fit.estimates.summary()
        errors.append(summary[["estimate", "direct"]].sub(truth, axis=0).dropna())
    model, direct = np.sqrt((pd.concat(errors) ** 2).mean())
    print(
        f"RMSE of the sampled states {model:.4f}, direct {direct:.4f}: ratio {model / direct:.3f}"
    )


def defaults() -> None:
    sample, population = cces_tables()
    effects = [sa.IID(name) for name in ("eth", "age", "educ", ["educ", "eth"])]
    full = "abortion ~ male + repvote + region"
    rng = np.random.default_rng(0)
    rare = sample.assign(
        abortion=sample["abortion"] * (rng.random(len(sample)) < 0.01 / sample["abortion"].mean())
    )
    for title, table in {"CCES": sample, "a prevalence of 1%": rare}.items():
        for count in (len(table), 5000):
            start = time.perf_counter()
            model = sa.CellModel(
                full, table.sample(count, random_state=0), population, effects=effects, **CCES_CELLS
            )
            fit = model.fit(seed=1, progress=False)
            elapsed = time.perf_counter() - start
            verdict = repr(fit.diagnostics()).splitlines()[0]
            print(
                f"Six sds, {title}, {count:,} respondents, {elapsed:.1f} s. {verdict}", flush=True
            )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Up to .* is left out")  # `poll` reports the largest share
    studies = {study.__name__: study for study in (poll, parameters, subsamples, defaults)}
    for study in sys.argv[1:] or studies:
        studies[study]()
