"""The cell model's figures in docs/validation.md.

python -m bench.cell_validation [populations] [poll] [parameters] [subsamples] [selected] [defaults]
"""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import smallarea as sa
from tests.reference import published

from . import workloads
from .cases import CCES_CELLS, CCES_FORMULA, POLL_CELLS, POLL_FORMULA, cces_tables, cell_case
from .scoring import report, scored

FAMILIES = ("bernoulli", "binomial", "normal", "poisson", "negative_binomial", "gamma")
# How respondents are drawn. The first two leave nothing for the weights to correct.
SELECTIONS = ("noise", "cells", "outcome", "threshold", "both ways", "tiny", "nested", "crossing")
CELLS = {"area": "area", "cells": ["sex", "age"], "size": "size"}


def people(family: str, selection: str, rng: np.random.Generator, areas: int = 40) -> pd.DataFrame:
    """A population with a row per person. They live in PSUs, which matter in two selections."""
    sizes = rng.lognormal(8 if areas < 100 else 6, 0.4, areas).astype(int)
    area = np.repeat(np.arange(areas), sizes)
    count, x = len(area), rng.normal(size=areas)[area]
    sex, age = rng.integers(0, 2, count), rng.integers(0, 4, count)
    psu = rng.integers(0, 600, count) if selection == "crossing" else np.arange(count) // 25
    linear = 0.2 * x + 0.3 * sex + 0.15 * age - 0.4 + rng.normal(0, 0.25, areas)[area]
    linear += rng.normal(0, 0.1, (areas, 2, 4))[area, sex, age]
    if selection in ("nested", "crossing"):
        linear += rng.normal(0, 0.4, psu.max() + 1)[psu]
    has_amount = family in ("binomial", "poisson", "negative_binomial")
    amount = rng.integers(1, 4, count) if has_amount else np.ones(count, dtype=int)
    mean = amount * np.exp(linear)
    y = {
        "normal": lambda: rng.normal(5 + linear, 1),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(mean * rng.gamma(2, 1 / 2, count)),
        "gamma": lambda: mean * rng.gamma(2, 1 / 2, count),
    }.get(family, lambda: rng.binomial(amount, expit(linear - 1)))()
    columns = {"area": area, "x": x, "sex": sex, "age": age, "psu": psu, "amount": amount, "y": y}
    return pd.DataFrame(columns)


def respondents(frame: pd.DataFrame, selection: str, rng: np.random.Generator) -> pd.DataFrame:
    """About 1,600 people, with their exact weights."""
    if selection in ("nested", "crossing"):
        psus = frame["psu"].max() + 1
        taken = 160 if selection == "nested" else 20
        share = 1600 * psus / taken / len(frame)
        drawn = frame[frame["psu"].isin(rng.choice(psus, taken, replace=False))]
        return drawn[rng.random(len(drawn)) < share].assign(weight=len(frame) / 1600)
    value = frame["y"] / frame["amount"]
    rank = value.groupby(frame["area"]).rank(pct=True) - 0.5
    chance = (
        rng.lognormal(0, 0.4, len(frame)) * frame.groupby("area")["y"].transform("size") ** -0.5
    )
    if selection == "cells":
        chance = np.exp(0.4 * frame["age"] - 0.5 * frame["sex"] * (frame["age"] > 1))
    elif selection == "threshold":
        chance *= np.where(value > value.mean(), 3, 1)
    elif selection == "both ways":
        chance *= np.exp(2 * rank * np.where(frame["area"] % 2, 1, -1))
    elif selection != "noise":
        chance *= np.exp(1.5 * rank)
    chance *= 1600 / chance.sum()
    return frame.assign(weight=1 / chance)[rng.random(len(frame)) < chance]


def drawn_model(
    family: str, selection: str, seed: int, estimator: str | None = None
) -> tuple[sa.CellModel, pd.DataFrame]:
    """A model of one sample, and each area's true total `y` and its `amount`."""
    rng = np.random.default_rng(seed)
    frame = people(family, selection, rng, 300 if selection == "tiny" else 40)
    sample = respondents(frame, selection, rng)
    cells = frame.groupby(["area", "x", "sex", "age"], as_index=False).agg(size=("amount", "sum"))
    options: dict[str, Any] = {"family": family, "estimator": estimator, "weight": "weight"}
    if family in ("binomial", "poisson", "negative_binomial"):
        options["trials" if family == "binomial" else "exposure"] = "amount"
    is_clustered = selection in ("nested", "crossing")
    if is_clustered and estimator is None:
        sample = sa.Design(sample, weight="weight", psu="psu")
    elif is_clustered:
        options["weight_term"] = None
    model = sa.CellModel("y ~ x + sex + age", sample, cells, **CELLS, **options)
    return model, frame.groupby("area")[["y", "amount"]].sum()


def populations(
    families: Sequence[str] = FAMILIES, selections: Sequence[str] = SELECTIONS, seeds: int = 10
) -> None:
    """The default and "bias_corrected", against the truth of the people who were sampled from."""
    rows = []
    for selection, family, seed in product(selections, families, range(seeds)):
        for name in (None, "bias_corrected"):
            model, totals = drawn_model(family, selection, seed, name)
            fit = model.fit(seed=seed, chains=1, draws=400, threads=1, progress=False)
            summary, whole = fit.estimates.summary(), fit.estimates.aggregate().summary().iloc[0]
            truth, overall = (
                totals["y"] / totals["amount"],
                totals["y"].sum() / totals["amount"].sum(),
            )
            errors = summary[["estimate", "direct"]].sub(truth, axis=0).dropna()
            rows.append(
                {
                    "selection": selection,
                    "family": family,
                    "estimator": name or "default",
                    "weighted": fit.estimator == "weighted",
                    "bias": errors["estimate"].mean() / truth.mean(),
                    "coverage": scored(summary, truth)["coverage"].mean(),
                    "overall coverage": whole["lower"] <= overall <= whole["upper"],
                    "RMSE over direct": np.sqrt(np.divide(*(errors**2).mean())),
                }
            )
    table = pd.DataFrame(rows).set_index(["estimator", "selection", "family"])
    for by in (["estimator", "selection"], ["estimator", "family"]):
        print(table.groupby(by, sort=False).mean().sort_index().round(3).to_string(), flush=True)


def poll(
    names: Sequence[str | None] = (None, "weighted", "mrp", "bias_corrected", "synthetic"),
) -> None:
    for informative in (False, True):
        scores, shares = {}, []
        for seed in range(25):
            sample, population = (
                workloads.informative_poll(seed) if informative else workloads.poll(seed)
            )
            weighted = population.assign(total=population["size"] * population["truth"]).groupby(
                "state"
            )
            truth = weighted["total"].sum() / weighted["size"].sum()
            for name in names:
                model = sa.CellModel(
                    POLL_FORMULA, sample, population, weight="weight", estimator=name, **POLL_CELLS
                )
                summary = model.fit(seed=seed, chains=2, progress=False).estimates.summary()
                scores[name or "default", seed] = scored(summary, truth)
            direct, margin = summary["direct"].dropna(), 1.96 * summary["direct_se"].dropna()
            interval = {"estimate": direct, "lower": direct - margin, "upper": direct + margin}
            scores["direct", seed] = scored(pd.DataFrame(interval), truth)
            shares.append(summary["share_nowhere"].max())
        report(f"Informative: {informative}; largest share left out {max(shares):.3f}", scores)


def parameters() -> None:
    fit = cell_case("cces").fit(chains=4)
    expected = pd.DataFrame(published.CCES, ["mean", "sd", "mcse"]).T
    summary = fit.parameters.summary()
    gaps = (summary["estimate"] - expected["mean"]) / np.hypot(
        fit.diagnostics().parameters["mcse"], expected["mcse"]
    )
    ratios = summary["sd"] / expected["sd"]
    print(
        f"Within {gaps.abs().max():.1f} joint MCSE; sd ratios {ratios.min():.2f} to "
        f"{ratios.max():.2f}"
    )


def subsamples() -> None:
    """The real respondents are the population."""
    people = cces_tables()[0]
    keys = ["state", *CCES_CELLS["cells"], "repvote"]
    population = people.groupby(keys, as_index=False).size().rename(columns={"size": "n"})
    truth, errors = people.groupby("state")["abortion"].mean(), []
    for seed in range(20):
        sample = people.sample(2000, random_state=seed)
        fit = sa.CellModel(CCES_FORMULA, sample, population, **CCES_CELLS).fit(
            seed=seed, progress=False
        )
        summary = fit.estimates.summary()
        errors.append(summary[["estimate", "direct"]].sub(truth, axis=0).dropna())
    model, direct = np.sqrt((pd.concat(errors) ** 2).mean())
    print(
        f"RMSE of the sampled states {model:.4f}, direct {direct:.4f}: ratio {model / direct:.3f}"
    )


def selected() -> None:
    """The same population, in which those who say yes are twice as likely to respond."""
    people = cces_tables()[0]
    keys = ["state", *CCES_CELLS["cells"], "repvote"]
    population = people.groupby(keys, as_index=False).size().rename(columns={"size": "n"})
    truth, scores = people.groupby("state")["abortion"].mean(), {}
    for seed in range(12):
        rng = np.random.default_rng(seed)
        chance = rng.lognormal(0, 0.4, len(people)) * (1 + people["abortion"])
        chance *= 2000 / chance.sum()
        sample = people.assign(weight=1 / chance)[rng.random(len(people)) < chance]
        for name in (None, "bias_corrected"):
            options = {"weight": "weight", "estimator": name, **CCES_CELLS}
            fit = sa.CellModel(CCES_FORMULA, sample, population, **options).fit(
                seed=seed, chains=1, draws=400, progress=False
            )
            scores[name or "default", seed] = scored(fit.estimates.summary(), truth)
    report("Informative samples of the CCES", scores)


def defaults() -> None:
    sample, population = cces_tables()
    effects = [sa.IID(name) for name in ("eth", "age", "educ", ["educ", "eth"])]
    full = "abortion ~ male + repvote + region"
    rng = np.random.default_rng(0)
    rare = sample.assign(
        abortion=sample["abortion"] * (rng.random(len(sample)) < 0.01 / sample["abortion"].mean())
    )
    for title, table in {"CCES": sample, "a prevalence of 1%": rare}.items():
        for count in (len(table), 5000):
            start = time.perf_counter()
            model = sa.CellModel(
                full, table.sample(count, random_state=0), population, effects=effects, **CCES_CELLS
            )
            fit = model.fit(seed=1, progress=False)
            elapsed = time.perf_counter() - start
            verdict = repr(fit.diagnostics()).splitlines()[0]
            print(
                f"Six sds, {title}, {count:,} respondents, {elapsed:.1f} s. {verdict}", flush=True
            )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Up to .* is left out")  # `poll` reports the largest share
    studies = {
        study.__name__: study
        for study in (populations, poll, parameters, subsamples, selected, defaults)
    }
    for study in sys.argv[1:] or studies:
        studies[study]()
