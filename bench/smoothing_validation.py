"""Smooth terms and the interaction of space and time, against truths that their priors do not give.

python -m bench.smoothing_validation [curves | respondents | space_time | speed]
"""

from __future__ import annotations

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay
from scipy.special import expit

import smallarea as sa

from .scoring import report, scored

SETTINGS = {"draws": 400, "chains": 2, "threads": 1, "progress": False}
SHAPES = {  # Each takes a covariate from zero to one.
    "line": lambda x: x,
    "hump": lambda x: 1 - 4 * (x - 0.5) ** 2,
    "step": lambda x: 1.0 * (x > 0.5),
    "three waves": lambda x: np.sin(6 * np.pi * x) / 2,
}
FORMS = {"linear": ("x", []), "Smooth": ("1", [sa.Smooth("x")])}


def curves(seeds: int = 10) -> None:
    """There are 150 areas with binomial estimates from 30 people, and a fifth are unsampled."""
    for shape, function in SHAPES.items():
        scores = {}
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            table = pd.DataFrame({"area": range(150), "x": rng.uniform(size=150), "n": 30})
            truth = expit(rng.normal(1.5 * function(table["x"]) - 1.5, 0.2))
            table["y"] = np.where(table["area"] % 5, rng.binomial(30, truth) / 30, np.nan)
            options = {"area": "area", "family": "binomial", "link": "logit", "effective_n": "n"}
            for name, (terms, effects) in FORMS.items():
                model = sa.AreaModel(f"y ~ {terms}", table, effects=effects, **options)
                summary = model.fit(seed=seed, **SETTINGS).estimates.summary()
                scores[name, seed] = scored(summary, pd.Series(truth))
        report(f"Areas, {shape}", scores)


def respondents(seeds: int = 10) -> None:
    """Forty areas differ in their covariate, and give 15 weighted respondents each."""
    for shape in ("line", "hump", "step"):
        scores = {}
        for seed in range(seeds):
            rng, area = np.random.default_rng(seed), np.arange(40).repeat(1000)
            people = pd.DataFrame({"area": area, "x": expit(rng.normal(rng.normal(size=40)[area]))})
            people["y"] = rng.normal(
                2 * SHAPES[shape](people["x"]) + rng.normal(0, 0.1, 40)[area], 0.7
            )
            chance = 0.5 + people["x"]
            people["w"] = chance.groupby(area).transform("sum") / chance / 15
            sample = people.groupby("area").sample(15, weights=chance, random_state=seed)
            options = {
                "area": "area",
                "population": people[["area", "x"]],
                "population_kind": "units",
            }
            for name, (terms, effects) in FORMS.items():
                design = sa.Design(sample, weight="w", strata="area")
                model = sa.UnitModel(f"y ~ {terms}", design, effects=effects, **options)
                summary = model.fit(seed=seed, **SETTINGS).estimates.summary()
                scores[name, seed] = scored(summary, people.groupby("area")["y"].mean())
        report(f"Units, {shape}", scores)


def _moving_hot_spot(seed: int, areas: int, years: int, height: float) -> tuple[pd.DataFrame, list]:
    """A panel on an irregular map, and the effects without and with the interaction."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(size=(areas, 2))
    corners = Delaunay(places).simplices
    pairs = np.unique(np.sort(np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]])), axis=0)
    is_near = np.hypot(*(places[pairs[:, 0]] - places[pairs[:, 1]]).T) < 4 / np.sqrt(areas)
    edges = pd.DataFrame(pairs[is_near], columns=["from", "to"])
    area, year = np.divmod(np.arange(areas * years), years)
    distance = np.hypot(*(places[area] - (year[:, None] + 0.5) / years).T)
    truth = np.sin(3 * places[area, 0]) + year / years + rng.normal(0, 0.2, areas)[area]
    truth += height * np.exp(-((distance / 0.3) ** 2)) + rng.normal(0, 0.1, len(area))
    table = pd.DataFrame({"area": area, "year": year, "truth": truth})
    table["se"] = rng.uniform(0.3, 0.9, len(table))
    table["y"] = np.where(rng.random(len(table)) < 0.1, np.nan, rng.normal(truth, table["se"]))
    return table, [sa.BYM2("area", edges), sa.SpaceTime("area", edges, time="year"), edges]


def _panel_model(table: pd.DataFrame, effects: list) -> sa.AreaModel:
    return sa.AreaModel("y ~ C(year)", table, area="area", time="year", se="se", effects=effects)


def space_time(seeds: int = 4) -> None:
    """There are 50 areas in 6 periods, and a tenth of the rows are unsampled."""
    for title, height in (("A moving hot spot", 2), ("No hot spot", 0)):
        scores = {}
        for seed in range(seeds):
            table, (bym2, interaction, edges) = _moving_hot_spot(seed, 50, 6, height)
            options = {
                "BYM2": [bym2],
                "and walks by area": [bym2, sa.RandomWalk("year", by="area")],
                "and SpaceTime": [bym2, interaction],
                "and SpaceTime of order 2": [
                    bym2,
                    sa.SpaceTime("area", edges, time="year", order=2),
                ],
            }
            for name, effects in options.items():
                summary = (
                    _panel_model(table, effects).fit(seed=seed, **SETTINGS).estimates.summary()
                )
                scores[name, seed] = scored(summary, table.set_index(["area", "year"])["truth"])
        report(title, scores)


def speed() -> None:
    table, (bym2, interaction, _) = _moving_hot_spot(0, 600, 10, 2)
    start = time.process_time()
    fit = _panel_model(table, [bym2, interaction]).fit(seed=0, **SETTINGS)
    print(f"600 areas in 10 periods: {time.process_time() - start:.0f} CPU seconds")
    print(fit.diagnostics())
    scores = scored(fit.estimates.summary(), table.set_index(["area", "year"])["truth"])
    report("", {("SpaceTime", 0): scores})


if __name__ == "__main__":
    warnings.simplefilter("always", sa.ConvergenceWarning)
    for study in (curves, respondents, space_time, speed):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
