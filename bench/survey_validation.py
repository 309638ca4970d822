"""Scores the area model's defaults against the truth of surveys that draw respondents.

python -m bench.survey_validation [--seeds 100] [--first 0] [--ways ...] [--surveys ...]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import smallarea as sa

from . import surveys


def direct_of(survey):
    psu = "psu" if "psu" in survey.sample else None
    return sa.Design(survey.sample, weight="weight", psu=psu).mean("y", by="area")


def from_design(survey, **options):
    return sa.AreaModel.from_direct("~ x", direct_of(survey), survey.areas, **options)


def from_table(survey, **options):
    """As an office would publish it: the estimates, their standard errors and the respondents."""
    table = survey.areas.join(direct_of(survey).table[["estimate", "se", "n"]], on="area")
    return sa.AreaModel("estimate ~ x", table, area="area", se="se", **options)


WAYS = {
    "design": (from_design, {"link": "auto"}),
    "table": (from_table, {"n": "n", "link": "auto"}),
    "design-bare": (from_design, {}),
    "table-bare": (from_table, {"n": "n"}),
    "table-without-n": (from_table, {"family": "auto", "link": "auto"}),
    "known-variances": (from_design, {"family": "normal"}),
}


def scores(draw, way, seeds, **settings):
    """The mean bias and coverage, each with its standard error, and the relative RMSE."""
    build, options = WAYS[way]
    if draw is surveys.outliers and "link" in options:
        options = options | {"area_effect": "student"}
    rows = []
    for seed in seeds:
        survey = draw(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = build(survey, **options).fit(seed=seed, threads=1, progress=False, **settings)
        level = survey.areas["truth"].mean()
        rows.append(surveys.score(fit.estimates.summary(), survey) | {"level": level})
    found = pd.DataFrame(rows)
    mean, error = found.mean(), found.sem()
    return (
        f"{draw.__name__:11} {way:16} bias {mean['bias']:+.1%} ({error['bias']:.1%})  "
        f"coverage {mean['coverage']:.3f} ({error['coverage']:.3f})  "
        f"RMSE {np.sqrt(mean['mse']) / mean['level']:.4f}"
    )


def main():
    named = {each.__name__: each for each in surveys.ALL}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    parser.add_argument("--surveys", nargs="+", choices=named, default=named)
    given = parser.parse_args()
    seeds = range(given.first, given.first + given.seeds)
    for way in given.ways:
        for name in given.surveys:
            print(scores(named[name], way, seeds), flush=True)


if __name__ == "__main__":
    main()
