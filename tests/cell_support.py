"""Small polls for the tests of cell models."""

import numpy as np
import pandas as pd
from scipy.special import expit

import smallarea as sa

FAMILIES = {
    "normal": {},
    "bernoulli": {},
    "binomial": {"trials": "amount"},
    "poisson": {"exposure": "amount"},
    "gamma": {},
    "negative_binomial": {"exposure": "amount"},
    "beta_binomial": {"trials": "amount"},
}


def poll(family="bernoulli", seed=0, areas=5, ages=3, count=150):
    """(sample, population). No respondent is of the last area, or an old man: they are few."""
    rng = np.random.default_rng(seed)
    area, sex, age = (codes.ravel() for codes in np.indices((areas, 2, ages)))
    old_man = (sex == 1) & (age == ages - 1)
    population = pd.DataFrame(
        {
            "area": [f"a{k:02d}" for k in area],
            "sex": np.array(["f", "m"])[sex],
            "age": age,
            "region": area % 2,
            "x": age - 0.6 + area % 3 / 4,
            "size": np.where(old_man, 3, rng.integers(100, 900, len(area))),
        }
    )
    chance = ((area < areas - 1) & ~old_man) * rng.gamma(0.7, size=len(area))
    chosen = rng.choice(len(area), count, p=chance / chance.sum())
    effects = rng.normal(0, 0.4, areas)[area] + rng.normal(0, 0.3, len(area))
    predictor = (0.2 + 0.4 * population["x"].to_numpy() + effects)[chosen]
    amount, mean = rng.integers(1, 6, count), np.exp(predictor)
    outcomes = {
        "normal": rng.normal(predictor, 0.8),
        "bernoulli": rng.binomial(1, expit(predictor)),
        "binomial": rng.binomial(amount, expit(predictor)),
        "poisson": rng.poisson(amount * mean),
        "gamma": mean * rng.gamma(2, 1 / 2, count),
        "negative_binomial": rng.poisson(amount * mean * rng.gamma(2, 1 / 2, count)),
    }
    sample = population.iloc[chosen].drop(columns="size").reset_index(drop=True)
    sample = sample.assign(y=outcomes.get(family), w=rng.lognormal(0, 0.5, count))
    if family == "beta_binomial":
        sample["y"] = rng.binomial(amount, rng.beta(4 * expit(predictor), 4 * expit(-predictor)))
    return sample.assign(amount=amount if FAMILIES[family] else 1), population


def cell_model(sample, population, formula="y ~ x", family="bernoulli", **options):
    given = {"area": "area", "cells": ["sex", "age"], "size": "size", **FAMILIES.get(family, {})}
    return sa.CellModel(formula, sample, population, family=family, **given | options)
