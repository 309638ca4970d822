"""What a population from margins costs, and what carrying turnout's uncertainty gains.

python -m bench.populations [speed] [seattle] [cces] [turnout] [large]
"""

from __future__ import annotations

import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import smallarea as sa

from . import DATA

CCES_CELLS = ["eth", "male", "age", "educ"]


def margins_of(table, area, groupings):
    return [table.groupby([area, *by], as_index=False)["n"].sum() for by in groupings]


def misplaced(table, truth, keys):
    """The share of people who would have to change cells to give the true table."""
    ours, theirs = (each.set_index(keys)["n"] for each in (table, truth))
    return ours.sub(theirs, fill_value=0).abs().sum() / (2 * theirs.sum())


def speed():
    rng = np.random.default_rng(0)
    shape = {"area": 3000, "age": 10, "sex": 2, "educ": 5, "tenure": 2}
    names, sizes = list(shape), list(shape.values())
    table = pd.MultiIndex.from_product(map(range, sizes), names=names).to_frame(index=False)
    table["n"] = (rng.gamma(2, 50, sizes[1:]) * rng.gamma(5, 0.2, sizes)).round().ravel()
    margins = margins_of(
        table, "area", [["age", "sex"], ["sex", "educ"], ["educ", "age"], ["tenure"]]
    )
    people = table.sample(100_000, weights="n", replace=True, random_state=0).drop(columns="n")
    starts = {"a seed table": table.groupby(names[1:])["n"].sum(), "microdata by area": people}
    for name, start in starts.items():
        began = time.process_time()
        sa.population_from_margins(margins, start, area="area", cells=names[1:], size="n")
        print(f"3,000 areas by 200 cells, from {name}: {time.process_time() - began:.1f} s")


def seattle():
    """Half of the households give the margins and the truth, and others are the microdata."""
    people = pd.read_csv(DATA / "acs_pums_seattle" / "persons_2016.csv.gz")
    people = people.assign(
        age=np.digitize(people["AGEP"], [16, 25, 35, 50, 65]),
        race=people["RAC1P"].where(people["RAC1P"].isin([1, 2, 6]), 9),
        work=people["ESR"].isin([1, 2, 4, 5]),
    )
    cells, rows = ["age", "SEX", "race", "work"], []
    households = people["SERIALNO"].factorize()[0]
    for seed in range(20):
        place = np.random.default_rng(seed).random(households.max() + 1)[households]
        truth = people[place < 0.5].groupby(["PUMA", *cells], as_index=False)["PWGTP"].sum()
        truth = truth.rename(columns={"PWGTP": "n"})
        margins, row = margins_of(truth, "PUMA", [[name] for name in cells]), {}
        sample = {"start": people[place >= 0.5], "weight": "PWGTP"}
        for name, options in {
            "no seed": {},
            "microdata": sample,
            "microdata, start_by='all'": {**sample, "start_by": "all"},
            "microdata, smooth=False": {**sample, "smooth": False},
        }.items():
            table = sa.population_from_margins(
                margins, area="PUMA", cells=cells, size="n", **options
            )
            row[name] = misplaced(table, truth, ["PUMA", *cells])
        rows.append(row)
    print("Seattle, share misplaced:", pd.DataFrame(rows).mean().round(3).to_string(), sep="\n")


def cces():
    """One fit's means of cells, weighted by the true table and by tables raked from its margins."""
    folder = DATA / "mrp_cces_2018"
    states, truth = (
        pd.read_csv(folder / f"{name}.csv") for name in ("state_predictors", "poststrat")
    )
    everyone = pd.read_csv(folder / "respondents.csv.gz").merge(states)
    poll, keys = everyone.sample(5000, random_state=0), ["state", *CCES_CELLS]
    fit = sa.CellModel(
        "abortion ~ male + repvote + region",
        poll,
        truth.merge(states).assign(n=1),
        area="state",
        cells=CCES_CELLS,
        size="n",
        effects=[sa.IID("eth"), sa.IID("age"), sa.IID("educ"), sa.IID(["educ", "eth"])],
    ).fit(chains=2, draws=400, seed=0, threads=1)
    means = fit.domain(keys)

    def estimates(table, by):
        weighted = sa.Estimates(means.draws, table.set_index(keys).loc[means.areas.index], size="n")
        return weighted.aggregate(by).summary()

    one_way = margins_of(truth, "state", [[name] for name in CCES_CELLS])
    two_way = margins_of(truth, "state", [["male", "age"], ["male", "educ"], ["eth"]])
    national, rows = truth.groupby(CCES_CELLS)["n"].sum(), {}
    for name, (margins, start) in {
        "one-way, no seed": (one_way, None),
        "one-way, the poll": (one_way, poll),
        "one-way, national table": (one_way, national),
        "two-way, national table": (two_way, national),
    }.items():
        table = sa.population_from_margins(margins, start, area="state", cells=CCES_CELLS, size="n")
        rows[name] = {"misplaced": misplaced(table, truth, keys)}
        for label, by in {"state": "state", "state by eth": ["state", "eth"]}.items():
            ours, theirs = estimates(table, by), estimates(truth, by)
            gaps = ours["estimate"] - theirs["estimate"]
            rows[name][f"{label}: rms"] = np.sqrt(np.mean(gaps**2))
            rows[name][f"{label}: most"] = gaps.abs().max()
            rows[name][f"{label}: sd"] = theirs["sd"].mean()
    print(pd.DataFrame(rows).round(4).to_string())


VOTING = {"area": "area", "cells": ["age", "educ"], "size": "n"}


def electorate(rng, areas, ages=4, educations=3):
    """Cells whose true turnout and vote both differ much, by age, education and area."""
    area, age, educ = (each.ravel() for each in np.indices((areas, ages, educations)))
    table = pd.DataFrame({"area": area, "age": age, "educ": educ})
    table["n"] = rng.integers(5_000, 50_000, len(table))
    old, learned = age / (ages - 1) - 0.5, educ / (educations - 1) - 0.5
    for name, fixed in {"voted": 1.6 * old + learned, "party": 1.4 * learned - 2.4 * old}.items():
        table[f"p_{name}"] = expit(
            fixed + rng.normal(0, 0.3, areas)[area] + rng.normal(0, 0.4, len(table))
        )
    return table.assign(voters=table["n"] * table["p_voted"])


def asked(rng, table, count, among, outcome):
    people = table.iloc[rng.choice(len(table), count, p=table[among] / table[among].sum())]
    return people[["area", "age", "educ"]].assign(y=rng.binomial(1, people[f"p_{outcome}"]))


def turnout(seeds=40):
    formula, rows = "y ~ C(age) + C(educ)", []
    for adults, voters in [(3000, 1500), (1000, 30_000)]:
        for seed in range(seeds):
            rng, settings = np.random.default_rng(seed), {"seed": seed, "chains": 2, "draws": 400}
            table = electorate(rng, 30)
            first = sa.CellModel(formula, asked(rng, table, adults, "n", "voted"), table, **VOTING)
            poll = asked(rng, table, voters, "voters", "party")
            fit = sa.CellModel(formula, poll, first.fit(**settings, threads=1), **VOTING)
            cells = fit.fit(**settings, threads=1).domain(["area", "age", "educ"])
            cells.areas["mean turnout"], cells.areas["all adults"] = (
                cells.areas["n"],
                table["n"].array,
            )
            known = table.set_index(cells.areas.index)
            truth = sa.Estimates(np.tile(known["p_party"], (1, 2, 1)), known, size="voters")
            for by in ["area", None]:
                true = truth.aggregate(by).draws[0, 0]
                for weights in [None, "mean turnout", "all adults"]:
                    found = cells.aggregate(by, weights).summary()
                    rows.append(
                        {
                            "sample": f"{adults} adults, {voters} voters",
                            "of": by or "nation",
                            "weights": weights or "draws of turnout",
                            "coverage": np.mean(
                                (found["lower"] <= true) & (true <= found["upper"])
                            ),
                            "rmse": np.mean((found["estimate"] - true) ** 2),
                            "sd": found["sd"].mean(),
                        }
                    )
    scores = pd.DataFrame(rows).groupby(["sample", "of", "weights"], sort=False).mean()
    print(scores.assign(rmse=np.sqrt(scores["rmse"])).round(4).to_string())


def large():
    """80,000 cells by 396 draws. Chains this short are never run again, so the times compare."""
    rng, formula = np.random.default_rng(0), "y ~ C(age) + C(educ)"
    population = table = electorate(rng, 400, 20, 10)
    for outcome, among in {"voted": "n", "party": "voters"}.items():
        began, sample = time.process_time(), asked(rng, table, 5000, among, outcome)
        model = sa.CellModel(formula, sample, population, **VOTING)
        population = model.fit(chains=4, draws=99, seed=0, threads=1)
        with tempfile.TemporaryDirectory() as folder:
            population.save(path := Path(folder) / "fit.nc")
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
            print(
                f"{outcome}: {time.process_time() - began:.0f} s, at most {peak:.0f} MB of memory, "
                f"a file of {path.stat().st_size / 1e6:.0f} MB"
            )


STUDIES = {study.__name__: study for study in (speed, seattle, cces, turnout, large)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or STUDIES:
        STUDIES[name]()
