"""Borrowing across space, time and outcomes: against a known truth, and on real data.

python -m bench.structure_validation [study ...]
"""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable, Iterator

import pandas as pd

import smallarea as sa

from . import DATA
from . import structured_truth as truths
from .cases import COUNTY_TERMS, COUNTY_TOTALS, SpatialCase, arizona_period, county_counts
from .scoring import scored

SEEDS = 20
SETTINGS = {"draws": 500, "chains": 2, "progress": False}
RATES = {"area": "area", "link": "log"}
BLOCKS = {"size": "size", "levels": ["state", "county", "group"]}

Scores = Iterator[tuple[str, sa.Estimates, pd.Series]]


def _study(title: str, replication: Callable[[int, bool], Scores], seeds: int = SEEDS) -> None:
    """Each RMSE is over that of the first estimates that `replication` yields."""
    for present in (True, False):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sa.ConvergenceWarning)
            scores = {
                (name, seed): scored(estimates.summary(), truth).mean()
                for seed in range(seeds)
                for name, estimates, truth in replication(seed, present)
            }
        means = pd.DataFrame(scores).T.groupby(level=0, sort=False).mean()
        means["rmse"] = (means["rmse"] / means["rmse"].iloc[0]) ** 0.5
        print(f"{title}, {'with' if present else 'without'} the structure; {len(caught)} warnings")
        print(means[["rmse", "coverage"]].round(3).to_string(), flush=True)


def space() -> None:
    def replication(seed: int, present: bool) -> Scores:
        table, edges = truths.grid_map(seed, 0.75 * present)
        options = {"plain": [], "SAR": sa.SAR("area", edges), "BYM2": sa.BYM2("area", edges)}
        for name, effects in options.items():
            model = sa.AreaModel("direct ~ x", table, se="se", effects=effects, **RATES)
            yield name, model.fit(seed=seed, **SETTINGS).estimates, table["truth"]

    _study("Space", replication)


def periods(overlapping: bool = False) -> None:
    def replication(seed: int, present: bool) -> Scores:
        table = truths.panel(seed, 0.85 * present, overlapping)
        apart = table.reset_index(drop=True).rename_axis("area")
        plain = sa.AreaModel("direct ~ x", apart, se="se", **RATES).fit(seed=seed, **SETTINGS)
        yield "plain", plain.estimates, apart["truth"]
        options = {"time": "year", "error_correlation": truths.overlap if overlapping else None}
        for effect in (sa.AR1("year", by="area"), sa.RandomWalk("year", by="area")):
            model = sa.AreaModel("direct ~ x", table, se="se", effects=effect, **options, **RATES)
            estimates, name = model.fit(seed=seed, **SETTINGS).estimates, type(effect).__name__
            yield name, estimates, table["truth"]
            yield f"{name}'s changes", estimates.change(), table["truth"].groupby("area").diff()

    _study("Overlapping periods" if overlapping else "Periods", replication)


def overlapping_periods() -> None:
    periods(overlapping=True)


def outcomes() -> None:
    def replication(seed: int, present: bool) -> Scores:
        table = truths.two_outcomes(seed, 0.8 * present)
        plain = sa.AreaModel("direct ~ x", table, se="se", **RATES).fit(seed=seed, **SETTINGS)
        yield "plain", plain.estimates, table["truth"]
        errors = {"se": ["se", "other_se"], "error_correlation": 0.2}
        model = sa.AreaModel(["direct ~ x", "other ~ z"], table, **errors, **RATES)
        both = model.fit(seed=seed, **SETTINGS).estimates
        yield "with the other", both.select(outcome="direct"), table["truth"]

    _study("A second outcome", replication)


def _block_fit(
    blocks: pd.DataFrame, groups: pd.DataFrame, names: list[str], seed: int
) -> sa.BlockFit:
    se = [f"{name}_se" for name in names] if len(names) > 1 else f"{names[0]}_se"
    model = sa.BlockModel(f"{' + '.join(names)} ~ x1 + x3", blocks, groups, se=se, **BLOCKS)
    return model.fit(seed=seed, **SETTINGS)


def block_outcomes() -> None:
    def replication(seed: int, present: bool) -> Scores:
        blocks, groups, names = truths.block_outcomes(seed, 100, 2, 0.8 * present)
        truth = groups.set_index("group")["y0_truth"]
        yield "plain", _block_fit(blocks, groups, ["y0"], seed).estimates, truth
        both = _block_fit(blocks, groups, names, seed).estimates
        yield "with the other", both.select(outcome="y0"), truth

    _study("A second outcome of blocks", replication, SEEDS // 2)


def update() -> None:
    def replication(seed: int, present: bool) -> Scores:
        blocks, groups = truths.block_years(seed, 100, present)
        truth = groups.set_index("group")["new_truth"]
        yield "plain", _block_fit(blocks, groups, ["new"], seed).estimates, truth
        changes = {"formula": "new ~ x1 + x3", "se": "new_se", "seed": seed}
        fit = _block_fit(blocks, groups, ["old"], seed).update(
            blocks, groups, **changes, **SETTINGS
        )
        yield "updated", fit.estimates, truth

    _study("An update", replication, SEEDS // 2)


def _report_convergence(title: str, fitting: Callable[[], sa.Fit]) -> None:
    start = time.perf_counter()
    fit = fitting()
    seconds, diagnostics = time.perf_counter() - start, fit.diagnostics()
    figures = pd.concat([diagnostics.parameters, diagnostics.areas])
    least_ess = figures[["ess_bulk", "ess_tail"]].min().min()
    print(
        f"{title}: {seconds:.0f} s, converged: {diagnostics.converged}, R-hat at most "
        f"{figures['r_hat'].max():.3f}, ESS at least {least_ess:.0f}",
        fit.parameters.summary()[["estimate", "sd"]].round(3),
        sep="\n",
        flush=True,
    )


def real_data() -> None:
    counts, spatial = county_counts(), SpatialCase.read()
    models = {
        "BYM2": spatial.model(),
        "Five periods": sa.AreaModel(
            f"uninsured ~ {COUNTY_TERMS} + C(year)",
            counts,
            moe="uninsured_moe",
            time="year",
            effects=[sa.AR1("year", by="fips")],
            error_correlation=truths.overlap,
            **COUNTY_TOTALS,
        ),
        "Poverty and unemployment": sa.AreaModel(
            f"poverty + unemployed ~ {COUNTY_TERMS}",
            spatial.table,
            moe=["poverty_moe", "unemployed_moe"],
            **COUNTY_TOTALS,
        ),
    }
    for title, model in models.items():
        _report_convergence(title, lambda model=model: model.fit(seed=1))
    first = sa.BlockModel(
        "uninsured ~ age",
        *arizona_period(2013),
        size="pop",
        levels=["state", "county", "group"],
        block="id",
        se="se",
        variance_model=sa.SmoothedVariance("~ age + log(pop)"),
    ).fit(seed=1)
    _report_convergence("Arizona's update", lambda: first.update(*arizona_period(2018), seed=1))


def grapes() -> None:
    table, edges = (
        pd.read_csv(DATA / f"grapes/{name}.csv") for name in ("grapes", "proximity_edges")
    )
    known = pd.read_csv(DATA.parent / "reference/grapes_sar.csv", index_col="area")
    formula, effect = "grapehect ~ 0 + area + workdays", sa.SAR("id", edges)
    fit = sa.AreaModel(formula, table, area="id", variance="var", effects=effect).fit(seed=1)
    gap = (fit.estimates.summary()["estimate"] - known["reml_eblup"]) / known["reml_rmse"]
    print(f"Grapes: within {gap.abs().max():.3f} root MSE of sae", fit.parameters, sep="\n")


STUDIES = [grapes, space, periods, overlapping_periods, outcomes, block_outcomes, update, real_data]

if __name__ == "__main__":
    for study in STUDIES:
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
