"""Small building-block problems."""

import warnings

import numpy as np
import pandas as pd

import smallarea as sa

LEVELS = ["state", "county", "group"]


def block_tables(states=2, counties=2, groups=2, blocks=(1, 4), sd=0.4, cv=0.3, seed=0):
    """Counts are per parent; `blocks` is their range. The log rate is -2 + 0.3 x."""
    rng = np.random.default_rng(seed)
    group = np.arange(states * counties * groups)
    group = np.repeat(group, rng.integers(blocks[0], blocks[1] + 1, len(group)))
    count = len(group)
    table = pd.DataFrame(
        {
            "id": [f"b{b:05d}" for b in range(count)],
            "state": [f"s{g // (counties * groups):02d}" for g in group],
            "county": [f"c{g // groups:04d}" for g in group],
            "group": [f"g{g:05d}" for g in group],
            "sex": rng.choice(["f", "m"], count),
            "x": rng.normal(size=count),
            "size": rng.integers(100, 1000, count),
        }
    )
    table["expected"] = table["size"] * np.exp(-2 + 0.3 * table["x"])
    table["truth"] = table["expected"] * rng.lognormal(0, sd, count)
    sums = table.groupby("group", as_index=False)[["expected", "truth"]].sum()
    sums["se"] = cv * sums.pop("expected") * rng.uniform(0.7, 1.3, len(sums))
    sums["direct"] = rng.normal(sums.pop("truth"), sums["se"])
    return table, sums


def block_model(blocks, direct, formula="direct ~ x", **options):
    if not {"variance", "moe", "covariance"} & options.keys():
        options.setdefault("se", "se")
    options = {"size": "size", "levels": LEVELS, "block": "id"} | options
    return sa.BlockModel(formula, blocks, direct, **options)


def quick_fit(model, draws=20, chains=2, **options):
    """For identities that hold in every draw, converged or not."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sa.ConvergenceWarning)
        return model.fit(draws=draws, chains=chains, **{"seed": 1} | options)


def group_covariance(direct, span, correlation=0.4):
    """Each run of `span` groups has correlations that fall with their distance."""
    direct = direct.dropna(subset="direct")
    place, se = direct.index.to_numpy(), direct["se"].to_numpy()
    shape = correlation ** abs(place[:, None] - place) * (place[:, None] // span == place // span)
    ids = list(direct["group"])
    return pd.DataFrame(shape * np.outer(se, se), index=ids, columns=ids)
