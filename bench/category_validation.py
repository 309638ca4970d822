"""The figures for categorical outcomes in docs/validation.md.

python -m bench.category_validation [populations] [odds] [cces]
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import smallarea as sa

from .cases import cces_tables
from .scoring import scored

ANSWERS = ["a", "b", "c", "d"]
SELECTIONS = ("plain", "informative", "nested", "crossing")
FORMULA = "y ~ x + sex + age"
QUICK: dict[str, Any] = {"chains": 1, "draws": 400, "threads": 1, "progress": False}
EDUCATION = ["No HS", "HS", "Some college", "4-Year College", "Post-grad"]


def people(
    family: str, selection: str, rng: np.random.Generator, spreads: dict[str, float] | None = None
) -> pd.DataFrame:
    """A row per person in 40 areas. They live in PSUs, which matter in two selections.

    Unordered answers are clustered unequally. `spreads` makes the odds of ordered ones
    unproportional: it has the sd of the log of the latent scale between "areas", or by "sex".
    """
    areas, spreads = 40, spreads or {}
    area = np.repeat(np.arange(areas), rng.lognormal(8, 0.4, areas).astype(int))
    count, x, width = len(area), rng.normal(size=areas)[area], 4 if family == "categorical" else 1
    sex, age = rng.integers(0, 2, count), rng.integers(0, 4, count)
    psu = rng.integers(0, 600, count) if selection == "crossing" else np.arange(count) // 25
    linear = np.column_stack([x, sex - 0.5, age - 1.5]) @ rng.normal(0, 0.2, (3, width))
    linear += rng.normal(0, 0.3, (areas, width))[area]
    linear += rng.normal(0, 0.1, (areas, 2, 4, width))[area, sex, age]
    if selection in ("nested", "crossing"):
        linear += rng.normal(0, [0.6, 0.3, 0.3, 0.1][:width], (psu.max() + 1, width))[psu]
    if family == "categorical":
        codes = np.argmax(linear + np.log([0.4, 0.35, 0.18, 0.07]) + rng.gumbel(size=(count, 4)), 1)
    else:
        logs = rng.normal(0, spreads.get("areas", 0), areas)[area]
        scale = np.exp(logs + spreads.get("sex", 0) * (2 * sex - 1))
        codes = np.digitize(linear[:, 0] + scale * rng.logistic(size=count), [-1, 0.5, 2.2])
    y = pd.Categorical.from_codes(codes, ANSWERS, ordered=family == "ordinal")
    return pd.DataFrame({"area": area, "x": x, "sex": sex, "age": age, "psu": psu, "y": y})


def respondents(frame: pd.DataFrame, selection: str, rng: np.random.Generator) -> pd.DataFrame:
    """About 2,000 people, with their exact weights."""
    if selection in ("nested", "crossing"):
        psus, taken = frame["psu"].max() + 1, 200 if selection == "nested" else 25
        drawn = frame[frame["psu"].isin(rng.choice(psus, taken, replace=False))]
        share = 2000 * psus / taken / len(frame)
        return drawn[rng.random(len(drawn)) < share].assign(weight=len(frame) / 2000)
    chance = rng.lognormal(0, 0 if selection == "plain" else 0.4, len(frame))
    if selection == "informative":
        chance *= np.array([1, 1.5, 2, 3])[frame["y"].cat.codes]
    chance *= 2000 / chance.sum()
    return frame.assign(weight=1 / chance)[rng.random(len(frame)) < chance]


def model_of(
    kind: str, family: str, frame: pd.DataFrame, sample: pd.DataFrame, selection: str
) -> sa.CellModel | sa.UnitModel:
    """A "cell" or "unit" model with its defaults, or a cell model that "ignores" the design."""
    cells = frame.groupby(["area", "x", "sex", "age"], as_index=False).size()
    options: dict[str, Any] = {"area": "area", "size": "size", "family": family}
    is_clustered = selection in ("nested", "crossing")
    design = sa.Design(sample, weight="weight", psu="psu" if is_clustered else None)
    if kind == "unit":
        return sa.UnitModel(FORMULA, design, population=cells, population_kind="cells", **options)
    if kind == "cell" and selection != "plain":
        options["weight"] = "weight"
    given = design if kind == "cell" and is_clustered else sample
    return sa.CellModel(FORMULA, given, cells, cells=["sex", "age"], **options)


def shares(frame: pd.DataFrame, outcome: str, by: str | None) -> pd.Series:
    if by is None:
        return frame[outcome].value_counts(normalize=True).rename_axis("category")
    table = pd.crosstab(frame[by], frame[outcome], normalize="index")
    return table.rename_axis(columns="category").stack()


def populations(
    families: Sequence[str] = ("categorical", "ordinal"),
    selections: Sequence[str] = SELECTIONS,
    seeds: int = 6,
) -> None:
    """The defaults, against the shares among the people who were sampled from."""
    rows = []
    for family, selection, seed in product(families, selections, range(seeds)):
        rng = np.random.default_rng(seed)
        frame = people(family, selection, rng)
        sample = respondents(frame, selection, rng)
        for kind in ["cell", "unit"] + ["ignores"] * (selection in ("informative", "crossing")):
            fit = model_of(kind, family, frame, sample, selection).fit(seed=seed, **QUICK)
            areas = scored(fit.estimates.summary(), shares(frame, "y", "area"))
            whole = scored(fit.estimates.aggregate().summary(), shares(frame, "y", None))
            covered = areas["coverage"].groupby(level="category", observed=True).mean()
            doubts = [each for each in fit.verdict().reasons if not each.startswith(_OF_THE_RUN)]
            doubts += [each for each in fit.warnings if isinstance(each, sa.DataWarning)]
            figures = {"rmse": areas["rmse"].mean(), "whole": whole["coverage"].mean()}
            figures |= {"coverage": covered.mean(), **covered, "doubted": bool(doubts)}
            rows.append({"family": family, "selection": selection, "model": kind, **figures})
    table = pd.DataFrame(rows).groupby(["family", "selection", "model"], sort=False).mean()
    table = table.assign(rmse=table["rmse"] ** 0.5, worst=table[ANSWERS].min(axis=1))
    print(table.drop(columns=ANSWERS).round(3).to_string(), flush=True)


# The runs are short and the samples small, which says nothing of the model.
_OF_THE_RUN = ("Convergence", "Warnings", "Precision")


def odds(families: Sequence[str] = ("ordinal", "categorical"), seeds: int = 4) -> None:
    """How an ordinal model fares without proportional odds, and whether it says so."""
    rows = []
    cases = [("areas", 0.1), ("areas", 0.2), ("areas", 0.4), ("sex", 0.2)]
    for (cause, spread), seed in product(cases, range(seeds)):
        rng = np.random.default_rng(seed)
        frame = people("ordinal", "plain", rng, {cause: spread})
        sample, by = respondents(frame, "plain", rng), "area" if cause == "areas" else cause
        for family in families:
            fit = model_of("cell", family, frame, sample, "plain").fit(seed=seed, **QUICK)
            found = fit.estimates if by == "area" else fit.domain(by)
            scores = scored(found.summary(), shares(frame, "y", by))[["coverage", "rmse"]].mean()
            warned = "proportional odds" in repr(fit.verdict(found))
            rows.append({"case": f"{cause} {spread}", "family": family, **scores, "warned": warned})
    table = pd.DataFrame(rows).groupby(["case", "family"], sort=False).mean()
    print(table.assign(rmse=table["rmse"] ** 0.5).round(3).to_string(), flush=True)


def cces(seeds: int = 1) -> None:
    """Samples of 2,000 from the CCES, whose 60,000 respondents are the population."""
    everyone, scores = cces_tables()[0], {}
    cases = [("educ", "ordinal"), ("eth", "categorical"), ("educ", "categorical")]
    for (outcome, family), seed in product(cases, range(seeds)):
        cells = ["male", "age", "educ" if outcome == "eth" else "eth"]
        population = everyone.groupby(["state", "repvote", "region", *cells], as_index=False).size()
        fit = sa.CellModel(
            f"{outcome} ~ {' + '.join(cells)} + repvote + region",
            everyone.sample(2000, random_state=seed),
            population,
            area="state",
            cells=cells,
            size="size",
            family=family,
            categories=EDUCATION if outcome == "educ" else None,
        ).fit(seed=seed, **QUICK)
        summary, truth = fit.estimates.summary(), shares(everyone, outcome, "state")
        direct = (summary["direct"] - truth[summary.index]) ** 2
        scores[f"{outcome} {family}", seed] = scored(summary, truth).assign(
            direct=direct, warned=any("odds" in str(each) for each in fit.warnings)
        )
    table = pd.concat(scores).groupby(level=0, sort=False).mean()
    print(table.assign(**table[["rmse", "direct"]] ** 0.5).round(3).to_string(), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sa.ConvergenceWarning)
    warnings.simplefilter("ignore", sa.DataWarning)  # the tables count them
    studies = {study.__name__: study for study in (populations, odds, cces)}
    for study in sys.argv[1:] or studies:
        studies[study]()
