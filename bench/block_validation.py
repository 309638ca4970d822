"""The block model's figures in docs/validation.md.

python -m bench.block_validation [surveys] [coverage] [crossed] [omitted] [built_in] [arizona]
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from itertools import product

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


SURVEYS = ("prevalence", "rare", "unplanned", "clustered", "income", "large")
LEVELS = ["state", "county", "group"]


def survey(kind: str, seed: int, counties: int = 60) -> tuple[pd.DataFrame, sa.Design]:
    """Blocks with their true totals, and a design of respondents who were drawn from them.

    Each group is a stratum, except in "unplanned", where its number of respondents is random.
    """
    rng = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product([range(counties), range(2), range(4)])
    blocks = cells.to_frame(index=False, name=["county", "age", "kind"])
    count, county = len(blocks), blocks["county"].to_numpy()
    blocks = blocks.assign(state=county // 6, group=2 * county + blocks["age"])
    blocks["x"] = 0.6 * rng.normal(size=count) + 0.8 * rng.normal(size=counties)[county]
    blocks["size"] = rng.lognormal(9 + rng.normal(0, 0.5, counties)[county], 0.4).astype(int)
    rate = np.exp(0.25 * blocks["x"] - 0.3 * blocks["age"] + rng.normal(0, 0.35, count))
    rate = np.minimum(rate * (0.03 if kind == "rare" else 0.12), 0.9).to_numpy()
    blocks["truth"] = blocks["size"] * rate * (1e5 if kind == "income" else 1)

    sizes = blocks["size"].to_numpy().reshape(-1, 4)
    totals, take = sizes.sum(axis=1), 10 if kind == "clustered" else 1
    expected = {"large": 1500, "clustered": 5}.get(kind, 30) * np.sqrt(totals / totals.mean())
    psus = rng.poisson(expected) if kind == "unplanned" else np.maximum(expected.round(), 2)
    psu = np.repeat(np.arange(int(psus.sum())), take)
    group = np.repeat(np.arange(len(totals)), psus.astype(int))[psu]
    cumulative = sizes.cumsum(axis=1)[group] / totals[group, None]
    mean = rate[4 * group + (rng.random((len(group), 1)) > cumulative).sum(axis=1)]
    if kind == "clustered":
        mean = np.minimum(mean * rng.gamma(4, 1 / 4, psu.max() + 1)[psu], 1)
    y = (
        1e5 * mean * rng.lognormal(-0.405, 0.9, len(mean))
        if kind == "income"
        else rng.binomial(1, mean)
    )
    weight = totals / (take * (expected if kind == "unplanned" else psus))
    weight = weight[group] * rng.lognormal(-0.08, 0.4, len(group))
    sample = pd.DataFrame({"group": group, "psu": psu, "y": y, "weight": weight})
    strata = None if kind == "unplanned" else "group"
    return blocks, sa.Design(sample, weight="weight", strata=strata, psu="psu")


def survey_model(way: str, blocks: pd.DataFrame, design: sa.Design) -> sa.BlockModel:
    """The model of the design's totals, taken in one of four ways."""
    direct, options = design.total("y", by="group"), {"size": "size", "levels": LEVELS}
    if way in ("from_direct", "as given"):
        family = {"family": "normal"} if way == "as given" else {}
        return sa.BlockModel.from_direct("~ x + age", blocks, direct, **options, **family)
    options |= {"n": "n"} if way == "table with n" else {"family": "auto"}
    return sa.BlockModel("estimate ~ x + age", blocks, direct.table, se="se", **options)


def surveys(
    kinds: Sequence[str] = SURVEYS,
    ways: Sequence[str] = ("as given", "from_direct", "table with n", "table without n"),
    seeds: int = 20,
) -> None:
    rows = []
    for kind, seed in product(kinds, range(seeds)):
        blocks, design = survey(kind, seed)
        for way in ways:
            fit = survey_model(way, blocks, design).fit(
                seed=seed, threads=1, **SETTINGS | {"chains": 1}
            )
            truth, whole = blocks.groupby("group")["truth"].sum(), fit.estimates.aggregate()
            errors = fit.estimates.summary()["estimate"] - truth
            row = {"survey": kind, "way": way, "bias": errors.sum() / truth.sum()}
            row["RMSE"] = np.sqrt(np.mean(errors**2)) / truth.mean()
            row["blocks"] = _covered(fit.blocks.summary(), blocks["truth"])
            for level in LEVELS[::-1]:
                row[level] = _covered(
                    fit.level(level).summary(), blocks.groupby(level)["truth"].sum()
                )
            rows.append(
                row | {"overall": _covered(whole.summary(), pd.Series({"all": truth.sum()}))}
            )
    table = pd.DataFrame(rows).groupby(["survey", "way"], sort=False).mean()
    print("The later columns are 95% coverages", table.round(3).to_string(), sep="\n", flush=True)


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


def crossed(seeds: int = 20, counties: int = 200) -> None:
    """The Monte Carlo errors come from the spread between seeds."""
    rows, levels = [], [["state", "age"], ["region", "age"]]
    for seed in range(seeds):
        problem = block_case("blocks", seed=seed, n_counties=counties)
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", sa.DataWarning)
            fit = problem.model(crossed=levels).fit(
                seed=seed, threads=1, **SETTINGS | {"chains": 1}
            )
        row, gap = {"blocks": _covered(fit.blocks.summary(), problem.blocks["truth"])}, 0.0
        for by in [*problem.levels, *levels]:
            estimates, truth = fit.level(by), problem.blocks.groupby(by)["truth"].sum()
            row[str(by)] = _covered(estimates.summary(), truth)
            gap = max(gap, np.abs(fit.estimates.aggregate(by).draws / estimates.draws - 1).max())
        row["not raked"] = any("raking" in str(each.message) for each in raised)
        rows.append(row | {"gap": gap, "false alarms": len(fit.diagnostics().missing_effects)})
    print(pd.DataFrame(rows).astype(float).agg(["mean", "sem", "max"]).T.to_string())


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
    studies = {
        study.__name__: study for study in (surveys, coverage, crossed, omitted, built_in, arizona)
    }
    for study in sys.argv[1:] or studies:
        studies[study]()
