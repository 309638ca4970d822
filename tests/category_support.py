"""Small polls with a categorical outcome, and their models."""

import numpy as np
import pandas as pd

import smallarea as sa

LABELS = ["low", "mid", "high"]  # not in alphabetical order
CELLS = {"area": "area", "cells": ["sex"], "size": "size"}
QUICK = {"chains": 1, "draws": 600, "seed": 1, "threads": 1, "progress": False}


def tables(count=600, areas=8, spread=1.0, seed=0):
    """A poll with proportional odds, unless the sexes differ in `spread`, and its population.

    The last area is unsampled.
    """
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([range(areas), ["f", "m"]], names=["area", "sex"])
    cells = index.to_frame(index=False).assign(size=rng.integers(2000, 6000, 2 * areas))
    cells["region"] = cells["area"] % 2
    poll = cells.iloc[rng.integers(0, len(cells) - 2, count)].reset_index(drop=True)
    is_male = poll["sex"] == "m"
    latent = rng.normal(0, 0.4, areas)[poll["area"]] + 0.5 * is_male
    latent += np.where(is_male, spread, 1) * rng.logistic(size=count)
    poll["y"] = np.array(LABELS)[np.digitize(latent, [-0.6, 0.9])]
    poll["weight"] = rng.lognormal(0, 0.3, count) * cells["size"].sum() / count
    poll["psu"] = 10 * poll["area"] + rng.integers(0, 10, count)
    return poll.drop(columns="size"), cells


def model(kind, poll, cells, family="categorical", **options):
    options = {"family": family, "categories": LABELS, **options}
    if kind == "cell":
        return sa.CellModel("y ~ sex", poll, cells, **CELLS, **options)
    design = poll if isinstance(poll, sa.Design) else sa.Design(poll, weight="weight")
    options = {"area": "area", "population_kind": "cells", "size": "size", **options}
    return sa.UnitModel("y ~ sex", design, population=cells, **options)


def sums(estimates):
    return estimates.draws.reshape(*estimates.draws.shape[:2], -1, len(LABELS)).sum(axis=-1)
