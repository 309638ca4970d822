"""Scores rank intervals and exceedance probabilities against a known truth.

python -m bench.question_validation [--seeds 30] [--first 0] [--surveys ...]
python -m bench.question_validation --remade 5
"""

from __future__ import annotations

import argparse
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd

import smallarea as sa

from . import surveys, workloads
from .survey_validation import from_design

REGIONS = 6
BINS = 10


def from_the_model(seed: int, areas: int = 100, **settings) -> sa.Estimates:
    """Direct estimates that the fitted model itself generated, with known variances."""
    table = workloads.counties(seed, areas).assign(size=lambda frame: frame["population"])
    options = {"area": "county", "se": "se", "link": "log", "size": "size", "kind": "mean"}
    model = sa.AreaModel("direct ~ x1 + x2 + x3 + x4", table, **options)
    return model.fit(seed=seed, threads=1, progress=False, **settings).estimates


def from_respondents(draw, seed: int, **settings) -> sa.Estimates:
    model = from_design(draw(seed), link="auto", size="size")
    return model.fit(seed=seed, threads=1, progress=False, **settings).estimates


def _means(values: pd.Series, areas: pd.DataFrame) -> pd.Series:
    """Each region's mean, over the areas that have a value."""
    sizes = areas["size"].where(values.notna())
    return (values * sizes).groupby(areas["region"]).sum() / sizes.groupby(areas["region"]).sum()


def versions(estimates: sa.Estimates) -> dict[str, sa.Estimates]:
    """The estimates as fitted, and benchmarked to the regions' direct estimates and true values."""
    areas = estimates.areas
    areas["region"] = np.arange(len(areas)) % REGIONS
    direct, truth = _means(estimates.summary()["direct"], areas), _means(areas["truth"], areas)
    return {
        "fitted": estimates,
        "same survey": estimates.benchmark(direct, by="region"),
        "known": estimates.benchmark(truth, by="region", method="inverse_variance", per_draw=True),
    }


def answers(estimates: sa.Estimates) -> pd.DataFrame:
    """Each area's probabilities, whether each event is true, and whether its rank is covered."""
    areas = estimates.areas
    truth, k = areas["truth"], len(areas) // 5
    rank, ranks = truth.rank(ascending=False), estimates.ranks(0.9)
    # A threshold that was chosen from the truth would carry information that the model lacks.
    threshold = estimates.summary().iloc[:, 0].mean()
    return pd.DataFrame(
        {
            "covered": (ranks["lower"] <= rank) & (rank <= ranks["upper"]),
            "number": estimates.exceedance(threshold),
            "number is true": truth > threshold,
            "region": estimates.exceedance("region"),
            "region is true": truth > areas["region"].map(_means(truth, areas)),
            "top": estimates.top(k),
            "top is true": rank <= k,
        }
    )


def calibration(found: pd.DataFrame, question: str) -> pd.DataFrame:
    """Ten bins of probability, and how often the event was true in each.

    The standard errors allow for the dependence between the areas of one survey.
    """
    chance, event = found[question], found[f"{question} is true"].astype(float)
    bins = np.minimum((BINS * chance).astype(int), BINS - 1).rename("bin")
    table = pd.DataFrame({"stated": chance, "observed": event}).groupby(bins).mean()
    table["count"] = bins.value_counts()
    errors = event - chance - bins.map(table["observed"] - table["stated"])
    sums = errors.groupby([bins, found["seed"]]).sum()
    table["se"] = np.sqrt((sums**2).groupby("bin").sum()) / table["count"]
    return table


def study(make, seeds) -> dict[str, pd.DataFrame]:
    found = defaultdict(list)
    for seed in seeds:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for name, estimates in versions(make(seed)).items():
                found[name].append(answers(estimates).assign(seed=seed))
    return {name: pd.concat(parts, ignore_index=True) for name, parts in found.items()}


def _report(name: str, version: str, found: pd.DataFrame) -> None:
    coverage = found.groupby("seed")["covered"].mean()
    line = f"{name:11} {version:12} ranks {coverage.mean():.3f} ({coverage.sem():.3f})"
    for question in ("number", "region", "top"):
        table = calibration(found, question)
        gap = (table["observed"] - table["stated"]).abs()
        line += f"  {question} {np.average(gap, weights=table['count']):.3f}"
        line += f" worst {gap.max():.3f} ({table['se'][gap.idxmax()]:.3f})"
    print(line, flush=True)


def remade(seeds: range, populations: int) -> None:
    """A control for `schools`: the same scores where a model of that kind is known to hold."""

    def scored(name: str, seeds: range, population: int | None) -> None:
        def draw(seed: int) -> surveys.Survey:
            return surveys.schools_remade(seed, seed if population is None else population)

        found = study(lambda seed: from_respondents(draw, seed, chains=2, draws=400), seeds)
        _report(name, "fitted", found["fitted"])

    scored("new each", range(seeds.start, seeds.start + 4 * len(seeds)), None)
    for population in range(populations):
        scored(f"fixed {population}", seeds, population)


def main() -> None:
    drawn = {each.__name__: each for each in (*surveys.SHARES, *surveys.AMOUNTS)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--surveys", nargs="+", default=["model", *drawn])
    parser.add_argument("--remade", type=int, help="the number of populations like `schools`")
    given = parser.parse_args()
    seeds, pooled = range(given.first, given.first + given.seeds), defaultdict(list)
    if given.remade is not None:
        remade(seeds, given.remade)
        return
    for name in given.surveys:
        if name == "model":
            results = study(from_the_model, range(seeds.start, seeds.start + 5 * len(seeds)))
        else:
            results = study(lambda seed, draw=drawn[name]: from_respondents(draw, seed), seeds)
        for version, found in results.items():
            _report(name, version, found)
            source = "model" if name == "model" else "respondents"
            pooled[source, version].append(found.assign(seed=name + found["seed"].astype(str)))
    for (source, version), parts in pooled.items():
        for question in ("number", "region"):
            table = calibration(pd.concat(parts, ignore_index=True), question)
            print(f"\n{source}, {version}, above a {question}\n{table.T.round(3).to_string()}")


if __name__ == "__main__":
    main()
