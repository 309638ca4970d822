"""python -m bench.prevalence_maps [--seeds 8] [--level 0.25] [--small] [part of a name ...]

Scores cluster-level models against a finite population, on a survey like a Demographic and Health
Survey. Neither the map nor the clusters' differences are drawn from any of the models.
With --small there are 210 districts in place of 600, and the chains are short.
"""

from __future__ import annotations

import argparse
import time
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter
from scipy.special import expit, logit

import smallarea as sa

RESPONDENTS = 25  # of each sampled cluster
OVERSAMPLING = 2.5  # an urban person's chance of selection, over a rural one's


@dataclass(frozen=True)
class ClusterSurvey:
    sample: pd.DataFrame  # a row per respondent: district, urban, x, cluster, weight and y
    population: pd.DataFrame  # district, urban, x and people
    neighbours: pd.DataFrame
    truth: pd.Series  # the share of each district's people


def _neighbours(shape: tuple[int, int]) -> pd.DataFrame:
    grid = np.arange(np.prod(shape)).reshape(shape)
    pairs = [(grid[1:], grid[:-1]), (grid[:, 1:], grid[:, :-1])]
    edges = np.vstack([np.column_stack([one.ravel(), other.ravel()]) for one, other in pairs])
    return pd.DataFrame(np.vstack([edges, edges[:, ::-1]]), columns=["from", "to"])


def _frame(rng: np.random.Generator, shape: tuple[int, int], level: float) -> pd.DataFrame:
    """Every cluster of the country, with its people and its cases."""
    count = int(np.prod(shape))
    smooth = gaussian_filter(rng.normal(size=shape), 2).ravel()
    x = rng.normal(size=count)
    mean = logit(level) + 0.25 * x + 0.45 * (smooth - smooth.mean()) / smooth.std()
    mean += rng.normal(0, 0.25, count)
    gap = rng.normal(-0.8, 0.2, count)
    urban_share = rng.beta(1.2, 3, count) * (rng.random(count) > 0.15)
    district = np.repeat(np.arange(count), rng.lognormal(4.7, 0.4, count).astype(int))
    urban = rng.random(len(district)) < urban_share[district]
    # The clusters' log odds are skewed, and vary more in towns.
    own = (rng.gamma(6, size=len(district)) - 6) / np.sqrt(6) * np.where(urban, 0.75, 0.55)
    people = rng.integers(80, 300, len(district))
    cases = rng.binomial(people, expit(mean[district] + gap[district] * urban + own))
    columns = {"district": district, "urban": np.where(urban, "urban", "rural"), "x": x[district]}
    return pd.DataFrame(columns | {"people": people, "cases": cases})


def survey(
    seed: int, shape: tuple[int, int] = (24, 25), level: float = 0.25, clusters: float = 2.5
) -> ClusterSurvey:
    """Draws about `clusters` to a district, with chances in proportion to their sizes."""
    rng = np.random.default_rng(seed)
    frame = _frame(rng, shape, level)
    chance = frame["people"] * np.where(frame["urban"] == "urban", OVERSAMPLING, 1)
    chance *= clusters * np.prod(shape) / chance.sum()
    drawn = frame.assign(weight=frame["people"] / RESPONDENTS / chance)
    drawn = drawn[rng.random(len(frame)) < chance].rename_axis("cluster").reset_index()
    found = rng.hypergeometric(drawn["cases"], drawn["people"] - drawn["cases"], RESPONDENTS)
    sample = drawn.loc[drawn.index.repeat(RESPONDENTS)].reset_index(drop=True)
    sample["y"] = (np.arange(RESPONDENTS) < found[:, None]).ravel().astype(int)
    totals = frame.groupby("district")[["cases", "people"]].sum()
    return ClusterSurvey(
        sample.drop(columns=["people", "cases"]),
        frame.groupby(["district", "urban", "x"], as_index=False)["people"].sum(),
        _neighbours(shape),
        totals["cases"] / totals["people"],
    )


def model(data: ClusterSurvey, name: str) -> sa.CellModel:
    formula, options = "y ~ urban + x", {"family": "beta_binomial"}
    sample = sa.Design(data.sample, weight="weight", psu="cluster", strata="urban")
    effects = [sa.BYM2("district", data.neighbours)]
    if "no BYM2" in name:
        effects = []
    if "PC priors" in name:
        options["priors"] = sa.Priors(sd={"district": sa.PC(1, 0.01)}, share=sa.PC(0.5, 2 / 3))
    if "no weights" in name:
        sample, options["cluster"] = data.sample, "cluster"
    if "no stratum" in name:
        formula = "y ~ x"
    if "bernoulli" in name:
        options = {}
    if "cluster effect" in name:
        effects.append(sa.IID("cluster", sample_only="average"))
    columns = {"area": "district", "cells": "urban", "size": "people"}
    return sa.CellModel(formula, sample, data.population, effects=effects, **columns, **options)


MODELS = (
    "beta-binomial, default priors",
    "beta-binomial, PC priors",
    "beta-binomial, no BYM2",
    "bernoulli, cluster effect",
    "bernoulli, design effect",
    "bernoulli, no weights or clusters",
    "beta-binomial, no weights, no stratum",
)


def score(data: ClusterSurvey, name: str, seed: int, **run: int) -> dict[str, float]:
    start = time.process_time()
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        fit = model(data, name).fit(seed=seed, threads=1, progress=False, **run)
    seconds = time.process_time() - start
    summary = fit.estimates.summary().loc[data.truth.index]
    covers = summary["lower"].le(data.truth) & summary["upper"].ge(data.truth)
    error = summary["estimate"] - data.truth
    return {
        "coverage": covers.mean(),
        "unsampled": covers[~data.truth.index.isin(data.sample["district"])].mean(),
        "bias": error.mean() / data.truth.mean(),
        "rmse": np.sqrt(np.mean(error**2)),
        "unreliable": summary["cv"].gt(0.3).mean(),
        "warned": bool(raised),
        "seconds": seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*", default=[""])
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--level", type=float, default=0.25)
    parser.add_argument("--small", action="store_true")
    given = parser.parse_args()
    shape, run = ((14, 15), {"chains": 2, "draws": 400}) if given.small else ((24, 25), {})
    surveys = [survey(seed, shape, given.level) for seed in range(given.seeds)]
    for name in MODELS:
        if any(part in name for part in given.parts):
            table = pd.DataFrame(score(data, name, k, **run) for k, data in enumerate(surveys))
            means = ", ".join(f"{key} {value:.3f}" for key, value in table.mean().items())
            least, most = table["coverage"].agg(["min", "max"])
            print(f"{name}: {means}; coverage from {least:.3f} to {most:.3f}", flush=True)


if __name__ == "__main__":
    main()
