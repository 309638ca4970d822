"""Simulated data whose effects are correlated across space, time or outcomes.

A correlation of zero gives independent effects of the same variance.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from . import workloads

SIDE = 20
YEARS = np.array([2014, 2015, 2016, 2018, 2021])


def _observed(rng: np.random.Generator, effects: np.ndarray, errors: np.ndarray) -> pd.DataFrame:
    """Rates near 0.11, with an effect sd of 0.25 and sampling CVs from 12% to 50%."""
    x = rng.normal(size=len(effects))
    synthetic = np.exp(-2.2 + 0.25 * x)
    truth, se = (
        synthetic * np.exp(0.25 * effects),
        synthetic * 0.25 * 2 ** rng.uniform(-1, 1, len(x)),
    )
    return pd.DataFrame({"x": x, "truth": truth, "se": se, "direct": truth + se * errors})


def _equally_correlated(
    rng: np.random.Generator, rows: int, count: int, correlation: float
) -> np.ndarray:
    common, own = rng.normal(size=(rows, 1)), rng.normal(size=(rows, count))
    return np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own


def grid_map(seed: int, correlation: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """(areas, edges). A tenth are unsampled. The field is neither a SAR nor a BYM2.

    Its correlation is that of neighbours, raised to the distance.
    """
    rng, (row, column) = np.random.default_rng(seed), np.divmod(np.arange(SIDE**2), SIDE)
    distance = np.hypot(row[:, None] - row, column[:, None] - column)
    effects, errors = rng.normal(size=(2, SIDE**2))
    table = _observed(rng, np.linalg.cholesky(correlation**distance) @ effects, errors)
    table.loc[rng.random(len(table)) < 0.1, "direct"] = np.nan
    return table.rename_axis("area"), pd.DataFrame(
        np.argwhere(distance == 1), columns=["from", "to"]
    )


def overlap(gap: float) -> float:
    """The share of their years that two five-year samples have in common."""
    return max(0, 1 - gap / 5)


def panel(seed: int, correlation: float, overlapping: bool) -> pd.DataFrame:
    """100 areas in five uneven years, with that correlation from one year to the next."""
    rng, gaps = np.random.default_rng(seed), np.abs(YEARS[:, None] - YEARS)
    shapes = correlation**gaps, np.vectorize(overlap, "d")(gaps) if overlapping else 0.0**gaps
    effects, errors = (
        rng.multivariate_normal(np.zeros(5), s, 100, method="cholesky") for s in shapes
    )
    table = _observed(rng, effects.ravel(), errors.ravel())
    return table.set_axis(pd.MultiIndex.from_product([range(100), YEARS], names=["area", "year"]))


def two_outcomes(seed: int, correlation: float) -> pd.DataFrame:
    """400 areas. The `other` outcome has a third of the CVs, and errors correlated by 0.2."""
    rng = np.random.default_rng(seed)
    effects, errors = (_equally_correlated(rng, 400, 2, each).T for each in (correlation, 0.2))
    table, other = _observed(rng, effects[0], errors[0]), _observed(rng, effects[1], errors[1] / 3)
    return table.assign(z=other["x"], other=other["direct"], other_se=other["se"] / 3).rename_axis(
        "area"
    )


def _add_outcome(
    rng: np.random.Generator,
    blocks: pd.DataFrame,
    groups: pd.DataFrame,
    name: str,
    effects: np.ndarray,
) -> None:
    expected = blocks["size"] * np.exp(-2.7 + 0.2 * blocks["x1"] + 0.1 * blocks["x3"])
    blocks[name] = expected * np.exp(effects)
    sums = (
        blocks.assign(expected=expected)
        .groupby("group")[[name, "expected"]]
        .sum()
        .loc[groups["group"]]
    )
    groups[f"{name}_truth"] = sums[name].to_numpy()
    groups[f"{name}_se"] = np.sqrt(sums["expected"].clip(lower=50).to_numpy() / 0.015)
    groups[name] = rng.normal(groups[f"{name}_truth"], groups[f"{name}_se"])


def block_outcomes(
    seed: int, counties: int, count: int, correlation: float
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """(blocks, groups, outcomes), on the blocks of `workloads.blocks` with an effect sd of 0.3."""
    (blocks, groups), rng = workloads.blocks(seed, counties), np.random.default_rng([seed, 1])
    names = [f"y{k}" for k in range(count)]
    for name, effects in zip(
        names, _equally_correlated(rng, len(blocks), count, correlation).T, strict=True
    ):
        _add_outcome(rng, blocks, groups, name, 0.3 * effects)
    return blocks, groups, names


def block_years(seed: int, counties: int, persistent: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The new effects are the old ones (sd 0.3) plus a change (sd 0.1), or else wholly new."""
    (blocks, groups), rng = workloads.blocks(seed, counties), np.random.default_rng([seed, 1])
    old, change, fresh = rng.normal(size=(3, len(blocks)))
    _add_outcome(rng, blocks, groups, "old", 0.3 * old)
    _add_outcome(rng, blocks, groups, "new", 0.3 * (old if persistent else fresh) + 0.1 * change)
    return blocks, groups
