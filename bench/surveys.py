"""Repeated surveys of fixed populations, so that a method can be scored against the truth.

`workloads.py` draws direct estimates from the model itself, with known variances. These draw
respondents, so standard errors are estimated, as users' are. Each function returns a `Survey`, is
deterministic in `seed`, and the three on real populations read the folder `DATA`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from . import DATA


@dataclass(frozen=True)
class Survey:
    sample: pd.DataFrame  # area, y, weight, and psu if it is clustered
    areas: pd.DataFrame  # area, x (a covariate), size, truth (the mean of y)


def _simulated(rng, n, x, truth, y, weight_sd, psu=None) -> Survey:
    area = np.repeat(np.arange(len(n)), n)
    size = 500 * np.maximum(n, 2)
    weight = (
        rng.lognormal(-(weight_sd**2) / 2, weight_sd, len(area)) * (size / np.maximum(n, 1))[area]
    )
    sample = pd.DataFrame({"area": area, "y": y(area), "weight": weight})
    if psu is not None:
        sample["psu"] = psu
    return Survey(
        sample, pd.DataFrame({"area": range(len(n)), "x": x, "size": size, "truth": truth})
    )


def _shares(rng, n, level, sd, weight_sd) -> Survey:
    x = rng.normal(size=len(n))
    p = expit(np.log(level / (1 - level)) + 0.25 * x + rng.normal(0, sd, len(n)))
    return _simulated(rng, n, x, p, lambda area: rng.binomial(1, p[area]), weight_sd)


def prevalence(seed: int = 0) -> Survey:
    """A health survey: 7% in 48 areas of 300 respondents, with very unequal weights."""
    return _shares(np.random.default_rng(seed), np.full(48, 300), 0.07, 0.3, 0.8)


def rare(seed: int = 0) -> Survey:
    """3% in 300 areas of about 25 respondents: half of the direct estimates are zero."""
    rng = np.random.default_rng(seed)
    return _shares(rng, rng.lognormal(3.2, 0.8, 300).astype(int).clip(2), 0.03, 0.4, 0.5)


def clustered(seed: int = 0) -> Survey:
    """20% in 100 districts, each with one to eight clusters of 20 respondents who are alike."""
    rng = np.random.default_rng(seed)
    clusters, x = rng.integers(1, 9, 100), rng.normal(size=100)
    logit = -1.5 + 0.25 * x + rng.normal(0, 0.4, 100)
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    truth = expit(logit[:, None] + 0.7 * nodes) @ weights / weights.sum()
    psu = np.repeat(np.arange(clusters.sum()), 20)
    effect = rng.normal(0, 0.7, clusters.sum())[psu]

    def outcome(area):
        return rng.binomial(1, expit(logit[area] + effect))

    return _simulated(rng, 20 * clusters, x, truth, outcome, 0.3, psu)


def income(seed: int = 0) -> Survey:
    """Mean of a log-normal amount with a CV of 1.1, in 150 areas of about 20 respondents."""
    rng = np.random.default_rng(seed)
    n, x = rng.lognormal(3, 0.7, 150).astype(int).clip(2), rng.normal(size=150)
    mean = 30_000 * np.exp(0.2 * x + rng.normal(0, 0.15, 150))

    def outcome(area):
        return mean[area] * rng.lognormal(-0.405, 0.9, len(area))

    return _simulated(rng, n, x, mean, outcome, 0.4)


def outliers(seed: int = 0) -> Survey:
    """A normal outcome in 200 areas of about 20 respondents; ten effects are 8 times as wide."""
    rng = np.random.default_rng(seed)
    n, x = rng.lognormal(3, 0.6, 200).astype(int).clip(2), rng.normal(size=200)
    mean = 50 + 3 * x + rng.normal(size=200) * np.where(np.arange(200) < 10, 8, 1)
    return _simulated(rng, n, x, mean, lambda area: rng.normal(mean[area], 10), 0.3)


def _of_population(seed: int, units: pd.DataFrame, n: int) -> Survey:
    """A Poisson sample with unequal chances, higher in small areas. `units` has area, x and y."""
    rng = np.random.default_rng(seed)
    chance = (
        rng.lognormal(0, 0.5, len(units)) * units.groupby("area")["y"].transform("size") ** -0.3
    )
    chance = np.minimum(n * chance / chance.sum(), 1)
    sample = units.assign(weight=1 / chance)[rng.random(len(units)) < chance]
    areas = units.groupby("area", as_index=False).agg(
        x=("x", "mean"), size=("y", "size"), truth=("y", "mean")
    )
    areas["x"] = (areas["x"] - areas["x"].mean()) / areas["x"].std()
    return Survey(sample.drop(columns="x").reset_index(drop=True), areas)


def schools(seed: int = 0) -> Survey:
    """Real: the share of California's schools that missed their target (17%), by county."""
    frame = pd.read_csv(DATA / "api/apipop.csv")
    frame = frame[frame.groupby("cnum")["cnum"].transform("size") >= 30]
    missed = (frame["sch.wide"] == "No").astype(int)
    return _of_population(
        seed, pd.DataFrame({"area": frame["cnum"], "x": frame["meals"], "y": missed}), 600
    )


def schools_remade(seed: int = 0, population: int = 0) -> Survey:
    """The counties and the design of `schools`, with outcomes from a logistic model of them.

    Its coefficients and the counties' sd are moment estimates from the real population.
    """
    areas, rng = schools().areas, np.random.default_rng([population, 1])
    logits, p = np.log(areas["truth"] / (1 - areas["truth"])), areas["truth"].mean()
    line = np.polyval(np.polyfit(areas["x"], logits, 1), areas["x"])
    variance = np.var(logits - line, ddof=2) - np.mean(1 / (areas["size"] * p * (1 - p)))
    areas["p"] = expit(rng.normal(line, np.sqrt(max(variance, 0))))
    units = areas.loc[areas.index.repeat(areas["size"]), ["area", "x", "p"]].reset_index(drop=True)
    units["y"] = rng.binomial(1, units.pop("p"))
    return _of_population(seed, units, 600)


def degrees(seed: int = 0) -> Survey:
    """Real: the share of the CCES's respondents with a postgraduate degree (14%), by state."""
    folder = DATA / "mrp_cces_2018"
    frame = pd.read_csv(folder / "respondents.csv.gz").merge(
        pd.read_csv(folder / "state_predictors.csv")
    )
    degree = (frame["educ"] == "Post-grad").astype(int)
    return _of_population(
        seed, pd.DataFrame({"area": frame["state"], "x": frame["repvote"], "y": degree}), 1500
    )


def enrolment(seed: int = 0) -> Survey:
    """Real: the mean enrolment of California's schools, which is skewed, by county."""
    frame = pd.read_csv(DATA / "api/apipop.csv").dropna(subset="enroll")
    frame = frame[frame.groupby("cnum")["cnum"].transform("size") >= 30]
    return _of_population(
        seed, pd.DataFrame({"area": frame["cnum"], "x": frame["ell"], "y": frame["enroll"]}), 400
    )


SHARES = (prevalence, rare, clustered, schools, degrees)
AMOUNTS = (income, enrolment)
ALL = (*SHARES, *AMOUNTS, outliers)


def score(summary: pd.DataFrame, survey: Survey) -> dict[str, float]:
    """Scores a table, indexed by area, of estimate, lower and upper. Average these over seeds."""
    truth = survey.areas.set_index("area")["truth"]
    summary = summary.loc[truth.index]
    error = summary["estimate"] - truth
    return {
        "bias": error.mean() / truth.mean(),
        "mse": (error**2).mean(),
        "coverage": ((summary["lower"] <= truth) & (truth <= summary["upper"])).mean(),
    }
