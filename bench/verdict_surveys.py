"""Kinds of survey, each with a way that a user would fit it, for measuring the verdict.

Every survey is drawn as respondents from a population whose truth is known. Nothing here says
which kinds are harmful: `verdict_validation.py` measures that.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import smallarea as sa

from .surveys import (
    Survey,
    clustered,
    degrees,
    enrolment,
    income,
    outliers,
    prevalence,
    rare,
    schools,
)

SIZE = 20_000


def _survey(rng, x, truth, area, y, weight=1.0, **columns):
    """The weights are scaled to the population, in which the two sexes are alike."""
    sample = pd.DataFrame({"area": area, "y": y, "weight": weight, **columns})
    sample["weight"] *= SIZE / sample.groupby("area")["weight"].transform("sum")
    sample["sex"] = rng.integers(0, 2, len(sample))
    return Survey(
        sample, pd.DataFrame({"area": range(len(x)), "x": x, "size": SIZE, "truth": truth})
    )


def scores(seed, areas=80, n=25, spread=0.5, level=50):
    """A normal outcome with an sd of 10, and weights that say nothing of it."""
    rng = np.random.default_rng(seed)
    x, counts = rng.normal(size=areas), rng.lognormal(np.log(n), spread, areas).astype(int).clip(2)
    truth, area = level + 3 * x + rng.normal(0, 2, areas), np.arange(areas).repeat(counts)
    weight = rng.lognormal(0, 0.3, len(area))
    return _survey(rng, x, truth, area, rng.normal(truth[area], 10), weight)


def votes(seed, n=120):
    """A share near 40% in 60 areas."""
    rng = np.random.default_rng(seed)
    x, area = rng.normal(size=60), np.arange(60).repeat(n)
    truth = expit(-0.4 + 0.3 * x + rng.normal(0, 0.25, 60))
    return _survey(rng, x, truth, area, rng.binomial(1, truth[area]), rng.lognormal(0, 0.3, 60 * n))


def in_clusters(seed, psus=4, each=15, correlation=0.2):
    """A normal outcome in 80 areas, whose respondents are alike within each PSU."""
    rng = np.random.default_rng(seed)
    x, psu = rng.normal(size=80), np.arange(80 * psus).repeat(each)
    truth, area = 50 + 3 * x + rng.normal(0, 2, 80), psu // psus
    y = truth[area] + rng.normal(0, 10 * np.sqrt(correlation), 80 * psus)[psu]
    y += rng.normal(0, 10 * np.sqrt(1 - correlation), len(psu))
    return _survey(rng, x, truth, area, y, rng.lognormal(0, 0.2, len(y)), psu=psu)


def informative(seed, odds=3.0, binary=False):
    """Those above their area's mean are `odds` times as likely to be sampled, as weights show."""
    whole = votes(seed, 200) if binary else scores(seed, 60, 80, spread=0)
    sample = whole.sample
    is_high = sample["y"] > whole.areas["truth"].to_numpy()[sample["area"]]
    chance = np.where(is_high, odds, 1) / (1 + odds)
    chosen = np.random.default_rng([seed, 1]).random(len(sample)) < chance
    return replace(whole, sample=sample.assign(weight=sample["weight"] / chance)[chosen])


def unanswered(seed, share, dependence=0.0):
    """About that share of the answers are missing, and high ones more often with `dependence`."""
    whole = scores(seed, n=50)
    y = whole.sample["y"]
    chance = expit(np.log(share / (1 - share)) + dependence * (y - y.mean()) / y.std())
    is_missing = np.random.default_rng([seed, 1]).random(len(y)) < chance
    return replace(whole, sample=whole.sample.assign(y=y.mask(is_missing)))


def varied_small_areas(seed):
    """In 300 areas of 4 to 400 respondents, the true effects are 0.8 of a standard error."""
    rng = np.random.default_rng(seed)
    x, n = rng.normal(size=300), np.exp(rng.uniform(np.log(4), np.log(400), 300)).astype(int)
    truth, area = 50 + 3 * x + rng.normal(0, 8 / np.sqrt(n)), np.arange(300).repeat(n)
    return _survey(rng, x, truth, area, rng.normal(truth[area], 10))


def high_small_areas(seed):
    """In 120 areas of 4 to 200 respondents, the smaller ones have the higher share."""
    rng = np.random.default_rng(seed)
    x, n = rng.normal(size=120), np.exp(rng.uniform(np.log(4), np.log(200), 120)).astype(int)
    truth = expit(-1 + 0.3 * x - 0.3 * np.log(n / 30) + rng.normal(0, 0.15, 120))
    area = np.arange(120).repeat(n)
    return _survey(
        rng, x, truth, area, rng.binomial(1, truth[area]), rng.lognormal(0, 0.3, n.sum())
    )


def amounts(seed, log_sd=0.9, zeros=0.0):
    """A log-normal amount in 100 areas, which is zero for a share of the people."""
    rng = np.random.default_rng(seed)
    x, counts = rng.normal(size=100), rng.lognormal(np.log(25), 0.5, 100).astype(int).clip(2)
    truth, area = 100 * np.exp(0.2 * x + rng.normal(0, 0.15, 100)), np.arange(100).repeat(counts)
    y = truth[area] * rng.lognormal(-(log_sd**2) / 2, log_sd, len(area))
    y *= (rng.random(len(y)) >= zeros) / (1 - zeros)
    return _survey(rng, x, truth, area, y, rng.lognormal(0, 0.3, len(y)))


def unequal_spreads(seed):
    """A normal outcome whose sd among the people differs between areas, from about 3 to 30."""
    whole = scores(seed, n=12)
    area, y = whole.sample["area"], whole.sample["y"]
    mean = whole.areas["truth"].to_numpy()[area]
    factor = np.random.default_rng([seed, 1]).lognormal(0, 0.6, len(whole.areas))[area]
    return replace(whole, sample=whole.sample.assign(y=mean + factor * (y - mean)))


def mismeasured(seed):
    """Every answer is 8% too low."""
    whole = scores(seed)
    return replace(whole, sample=whole.sample.assign(y=0.92 * whole.sample["y"]))


def undercovered(seed):
    """The frame lacks the tenth of the people who are furthest below their area's mean."""
    whole = scores(seed, n=50)
    below = whole.sample["y"] - whole.areas["truth"].to_numpy()[whole.sample["area"]]
    return replace(whole, sample=whole.sample[below > -12.8])


def _design(survey):
    sample = survey.sample.merge(survey.areas[["area", "x"]])
    return sa.Design(sample, weight="weight", psu="psu" if "psu" in sample else None)


def from_design(survey, **options):
    direct = _design(survey).mean("y", by="area")
    return sa.AreaModel.from_direct("~ x", direct, survey.areas, size="size", **options)


def from_table(survey, **options):
    """The published estimates, errors and sample sizes. An error of zero is suppressed."""
    table = _design(survey).mean("y", by="area").table[["estimate", "se", "n"]]
    if "effective_n" not in options:
        options["se"] = "se"
    if "n" not in options and "se" in options:
        table = table[table["se"] > 0]
    table = survey.areas.join(table, on="area")
    return sa.AreaModel("estimate ~ x", table, area="area", size="size", kind="mean", **options)


def by_unit(survey, **options):
    options |= {"population": survey.areas, "population_kind": "cells", "size": "size"}
    return sa.UnitModel("y ~ x", _design(survey), area="area", **options)


def by_cell(survey, **options):
    sample = survey.sample.merge(survey.areas[["area", "x"]])
    if "sex" not in sample:
        sample["sex"] = np.arange(len(sample)) % 2
    cells = survey.areas.merge(pd.DataFrame({"sex": [0, 1]}), how="cross")
    cells["size"] /= 2
    options = {"family": "normal", "weight": "weight"} | options
    return sa.CellModel(
        "y ~ x + sex", sample, cells, area="area", cells="sex", size="size", **options
    )


def by_block(survey, **options):
    """Each area is one group of two blocks, and its direct estimate is a total."""
    table = survey.areas.join(_design(survey).mean("y", by="area").table, on="area")
    table["total"], table["se"] = table["estimate"] * table["size"], table["se"] * table["size"]
    blocks = survey.areas[["area", "x", "size"]].loc[survey.areas.index.repeat(2)]
    blocks = blocks.assign(size=blocks["size"] / 2).reset_index(drop=True)
    direct = table[["area", "total", "se", "n"]]
    return sa.BlockModel(
        "total ~ x", blocks, direct, size="size", levels=["area"], se="se", **options
    )


AUTO = partial(from_design, link="auto")
KNOWN = partial(from_design, family="normal")
WITH_N = partial(from_table, n="n", family="auto", link="auto")
UNWEIGHTED = partial(by_unit, method="unweighted")
two_psus = partial(in_clusters, psus=2, correlation=0.15)
informative_share = partial(informative, odds=1.6, binary=True)
refusals = partial(unanswered, share=0.3, dependence=1)

# Each kind is a survey in words, a fit in words, and the two functions that make them.
KINDS = [
    ("7% share, 300 an area", "area, default", prevalence, AUTO),
    ("7% share, 300 an area", "area, known variances", prevalence, KNOWN),
    ("7% share, 300 an area", "area, table without n", prevalence, from_table),
    ("7% share, 300 an area", "area, table with n", prevalence, WITH_N),
    ("7% share, 300 an area", "block, known variances", prevalence, by_block),
    ("7% share, 300 an area", "block, table with n", prevalence, partial(by_block, n="n")),
    ("3% share, 25 an area", "area, default", rare, AUTO),
    ("3% share, 25 an area", "area, known variances", rare, KNOWN),
    ("20% share, 1 to 8 PSUs", "area, default", clustered, AUTO),
    ("20% share, 1 to 8 PSUs", "area, known variances", clustered, KNOWN),
    (
        "20% share, 1 to 8 PSUs",
        "unit, pseudo",
        clustered,
        partial(by_unit, family="bernoulli", method="pseudo"),
    ),
    ("40% share, 120 an area", "area, known variances", votes, KNOWN),
    ("40% share, 120 an area", "cell, default", votes, partial(by_cell, family="bernoulli")),
    ("40% share, 120 an area", "unit, default", votes, partial(by_unit, family="bernoulli")),
    ("40% share, 120 an area", "block, known variances", votes, by_block),
    ("Log-normal income", "area, default", income, AUTO),
    ("Log-normal income", "area, known variances", income, KNOWN),
    ("Log-normal income", "area, table without n", income, from_table),
    ("Log-normal income", "unit, default", income, by_unit),
    ("Log-normal income", "unit, gamma", income, partial(by_unit, family="gamma")),
    ("Normal score", "area, default", scores, AUTO),
    ("Normal score", "area, table without n", scores, from_table),
    ("Normal score", "unit, unweighted", scores, UNWEIGHTED),
    ("Normal score", "cell, default", scores, by_cell),
    ("Normal score, 12 areas", "area, default", partial(scores, areas=12), AUTO),
    ("Normal score, 3 an area", "area, known variances", partial(scores, n=3, spread=0), KNOWN),
    ("Normal score near zero", "area, default", partial(scores, level=1), AUTO),
    ("Outlying areas", "area, default", outliers, AUTO),
    ("Outlying areas", "area, Student effects", outliers, partial(AUTO, area_effect="student")),
    ("Small areas vary more", "area, default", varied_small_areas, AUTO),
    ("Small areas vary more", "unit, default", varied_small_areas, by_unit),
    ("Two PSUs an area", "area, default", two_psus, AUTO),
    ("Two PSUs an area", "area, known variances", two_psus, KNOWN),
    ("Two PSUs an area", "area, table without n", two_psus, from_table),
    ("Two PSUs an area", "area, table with n", two_psus, WITH_N),
    ("Small areas have higher shares", "area, default", high_small_areas, AUTO),
    (
        "Small areas have higher shares",
        "unit, default",
        high_small_areas,
        partial(by_unit, family="bernoulli"),
    ),
    ("Spreads differ between areas", "area, default", unequal_spreads, AUTO),
    ("Very skewed amount", "area, default", partial(amounts, log_sd=1.6), AUTO),
    ("Amount, 80% zeros", "area, known variances", partial(amounts, zeros=0.8), KNOWN),
    ("Four PSUs an area", "unit, default", in_clusters, by_unit),
    ("Four PSUs an area", "unit, unweighted", in_clusters, UNWEIGHTED),
    (
        "Four PSUs, hardly alike",
        "unit, pseudo",
        partial(in_clusters, correlation=0.01),
        partial(by_unit, method="pseudo"),
    ),
    (
        "20% share, 1 to 8 PSUs",
        "area, n as effective size",
        clustered,
        partial(from_design, family="binomial", effective_n="n"),
    ),
    ("Informative weights", "unit, default", informative, by_unit),
    ("Informative weights", "unit, unweighted", informative, UNWEIGHTED),
    ("Informative weights", "cell, default", informative, by_cell),
    ("Informative weights", "cell, mrp", informative, partial(by_cell, estimator="mrp")),
    (
        "Informative weights, share",
        "unit, unweighted",
        informative_share,
        partial(UNWEIGHTED, family="bernoulli"),
    ),
    ("3% missing at random", "unit, default", partial(unanswered, share=0.03), by_unit),
    ("20% missing at random", "area, default", partial(unanswered, share=0.2), AUTO),
    ("High scorers refuse", "area, default", refusals, AUTO),
    ("High scorers refuse", "unit, default", refusals, by_unit),
    ("High scorers refuse", "cell, default", refusals, by_cell),
]
REAL_KINDS = [
    ("Schools that missed a target", "area, default", schools, AUTO),
    ("Schools that missed a target", "area, known variances", schools, KNOWN),
    ("Postgraduate degrees", "area, default", degrees, AUTO),
    ("Postgraduate degrees", "area, table without n", degrees, from_table),
    ("School enrolment", "area, default", enrolment, AUTO),
    ("School enrolment", "area, known variances", enrolment, KNOWN),
]
# What is wrong with these leaves no trace in what the model is given. A green verdict names each
# of their faults as not checked.
UNSEEN_KINDS = [
    ("Every answer 8% too low", "area, default", mismeasured, AUTO),
    ("Frame lacks the lowest tenth", "unit, default", undercovered, by_unit),
    ("Four PSUs an area", "cell, given no PSUs", in_clusters, by_cell),
]
