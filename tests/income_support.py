"""A small census of incomes, and a survey of it."""

import numpy as np
import pandas as pd

import smallarea as sa


def census_and_sample(seed=0, areas=13, households=200, sampled=20, slope_of_sd=0.0):
    """log(income + 1000) is normal. The last area has no sample, and clusters have no effect."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(areas), households)
    census = pd.DataFrame({"area": area, "region": area % 3, "x": rng.normal(size=len(area))})
    census["cluster"] = np.arange(len(area)) // (households // 4)
    census["members"] = rng.integers(1, 6, len(area))
    errors = rng.normal(0, 0.35, len(area)) * np.exp(slope_of_sd * census["x"])
    logs = 9 + 0.25 * census["x"] + rng.normal(0, 0.2, areas)[area] + errors
    census["income"] = np.exp(logs) - 1000
    sample = census[area < areas - 1].groupby("area").sample(sampled, random_state=rng)
    return census, sample.assign(weight=households / sampled).reset_index(drop=True)


def income_model(census, sample, formula="income ~ x", design=None, **options):
    return sa.UnitModel(
        formula,
        design or sa.Design(sample, weight="weight"),
        area="area",
        population=census.drop(columns="income", errors="ignore"),
        **{"population_kind": "units", "transform": "shifted_log"} | options,
    )
