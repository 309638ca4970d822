"""Small surveys for the tests of unit-level models."""

import numpy as np
import pandas as pd
from scipy.special import expit

import smallarea as sa
from tests.reference.units import draw_outcomes, inverse_link

PRIORS = sa.Priors(coefficients=sa.Normal(0, 1), sd=sa.HalfNormal(1))
# The families that take more than a name, or have the log link, and their options.
FAMILIES = {
    "binomial": {"family": "binomial", "trials": "n"},
    "poisson": {"family": "poisson", "exposure": "n"},
    "negative_binomial": {"family": "negative_binomial", "exposure": "n"},
    "gamma": {"family": "gamma"},
}


def survey(seed=0, areas=6, units=8, binary=False):
    """(sample, population cells). The last area has no sample, and each has two districts."""
    rng = np.random.default_rng(seed)
    effects = rng.normal(0, 0.5, areas + 1)
    area, district, sex, x = (codes.ravel() for codes in np.indices((areas + 1, 2, 2, 3)))
    cells = pd.DataFrame(
        {"area": area, "district": 2 * area + district, "x": x - 0.8 + area % 3 / 4}
    )
    cells = cells.assign(
        sex=np.array(["f", "m"])[sex], region=area % 2, size=rng.integers(50, 500, len(area))
    )
    chosen = 12 * np.repeat(np.arange(areas), units) + rng.integers(0, 12, areas * units)
    sample = cells.iloc[chosen].drop(columns="size").reset_index(drop=True)
    mean = 0.3 + 0.6 * sample["x"] + effects[sample["area"]]
    sample["y"] = rng.binomial(1, expit(mean)) if binary else rng.normal(mean, 0.8)
    return sample.assign(w=rng.uniform(10, 40, len(sample))), cells


def family_survey(family, seed=0, areas=6, units=8):
    """A `survey` whose outcome follows the family, with `n` trials or units of exposure."""
    (sample, cells), rng = survey(seed, areas, units), np.random.default_rng([seed, 1])
    sample["n"] = 1 if family == "gamma" else rng.integers(1, 5, len(sample))
    predictor = 0.4 * sample["x"] - 0.3 + rng.normal(0, 0.4, areas)[sample["area"]]
    sample["y"] = draw_outcomes(rng, family, inverse_link(family, predictor), sample["n"])
    return sample, cells


def unit_model(sample, cells, formula="y ~ x", **options):
    design = (
        sample if isinstance(sample, sa.Design) else sa.Design(sample, weight="w", strata="area")
    )
    options = {"population_kind": "cells", "size": "size"} | options
    return sa.UnitModel(formula, design, area="area", population=cells, **options)


def averaging(cells, by="area"):
    """The (group, cell) matrix of population shares."""
    sizes = pd.get_dummies(cells[by]).to_numpy().T * cells["size"].to_numpy()
    return sizes / sizes.sum(axis=1, keepdims=True)


def area_means(cells):
    sizes = cells.groupby("area")["size"].sum()
    columns = {"x": averaging(cells) @ cells["x"], "size": sizes, "region": sizes.index % 2}
    return pd.DataFrame(columns).reset_index()
