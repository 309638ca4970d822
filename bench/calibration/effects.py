"""Penalised-complexity priors, the interaction of space and time, and smooth terms."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

import smallarea as sa
from tests.reference import effects as dense

from . import blocks
from .truth import SD, SLOPE, SLOPE_SD, YEARS, Replication, Truth, neighbours, summaries

AREAS = 9
INTERCEPT = sa.Normal(-1, 0.3)
TOUCHING = neighbours(AREAS) * 1.0
GRAPH = TOUCHING, range(AREAS)
UNIT_GRID = expit(np.linspace(-12, 12, 2401))
PC_SD, PC_SHARE = sa.PC(1, 0.01), sa.PC(0.5, 2 / 3)


def _from_distance(
    rng: np.random.Generator,
    grid: np.ndarray,
    distance: Callable[[np.ndarray], np.ndarray],
    limit: float,
    below: float,
) -> float:
    """Draws a value whose signed distance is exponential, and has that chance below the limit."""

    def chances(rate: float) -> np.ndarray:
        signed = np.sign(distances) * -np.expm1(-rate * np.abs(distances))
        return (signed - signed[0]) / (signed[-1] - signed[0])

    distances = distance(grid)
    rate = brentq(lambda rate: np.interp(limit, grid, chances(rate)) - below, 1e-6, 100)
    return float(np.interp(rng.uniform(), chances(rate), grid))


def _share_distance(shares: np.ndarray) -> np.ndarray:
    excess = np.outer(shares, np.linalg.eigvalsh(dense.scaled_icar(TOUCHING)) - 1)
    return np.sqrt(np.sum(excess - np.log1p(excess), axis=1))


def _terms(
    truth: Truth, kind: str, table: pd.DataFrame, seen: pd.Series, prefix: str = ""
) -> tuple[list[dense.Term], dict[str, object]]:
    """Adds the effects of that kind to the truth. Returns their terms, and priors but the sds'."""
    rng, areas = truth.rng, dense.members_of(table["area"], range(AREAS))
    if kind == "Smooth":
        truth.effects.append(sa.Smooth("x", knots=5))
        knots = np.quantile(seen.unique(), np.arange(1, 6) / 6)
        return [dense.smooth("smooth(x)", table["x"], seen, knots)], {}
    if kind.startswith("SpaceTime"):
        order = 2 if kind.endswith("2") else 1
        truth.effects.append(sa.SpaceTime("area", GRAPH, time="year", order=order))
        steps = table["year"].to_numpy()
        return dense.space_time(f"{prefix}area:year", areas, TOUCHING, steps, order), {}
    if kind == "PC BYM2":
        truth.effects.append(sa.BYM2("area", GRAPH))
        share = _from_distance(rng, UNIT_GRID, _share_distance, 0.5, 2 / 3)
        truth.parameters["share(area)"] = share
        return [dense.bym2("area", areas, TOUCHING)], {"share": PC_SHARE}
    truth.effects.append(sa.AR1("year", by="area"))
    prior, below, distance = {
        "PC AR1": (sa.PC(0.7, 0.9), 0.1, lambda rho: np.sqrt(1 - rho)),
        "PC AR1 about zero": (
            sa.PC(0.5, 0.4, base=0),
            0.8,
            lambda rho: np.sign(rho) * np.sqrt(-np.log1p(-(rho**2))),
        ),
    }[kind]
    rho = _from_distance(rng, 2 * UNIT_GRID - 1, distance, prior.limit, below)
    truth.parameters["rho(area:year)"] = rho
    return [dense.ar1("area:year", table["year"], table["area"])], {"correlation": prior}


def _drawn(
    truth: Truth, kind: str, terms: list[dense.Term], intercept: sa.Normal, others: dict
) -> tuple[np.ndarray, sa.Priors]:
    """The sum of the terms in each row, and the priors that they were drawn from."""
    sds = {}
    for term in terms:
        if kind.startswith("PC"):
            sds[term.sd_name] = PC_SD
            truth.parameters[term.sd_name] = truth.rng.exponential(1 / np.log(100))
        else:
            is_slopes = kind.endswith("2") and term.name.endswith("area:year")
            sds[term.sd_name] = SLOPE_SD if is_slopes else SD
            truth.sd(term.sd_name, sds[term.sd_name])
    values = {name: np.array([value]) for name, value in truth.parameters.items()}
    priors = sa.Priors(coefficients={"Intercept": intercept, "x": SLOPE}, sd=sds, **others)
    return dense.row_draws(terms, values, truth.rng)[0], priors


def _panel(rng: np.random.Generator) -> pd.DataFrame:
    table = pd.MultiIndex.from_product([range(AREAS), YEARS], names=["area", "year"])
    return table.to_frame(index=False).assign(x=rng.normal(size=len(table)), size=100)


def areas(rng: np.random.Generator, kind: str, in_time: bool) -> Replication:
    """Binomial estimates, of which the last is missing."""
    truth, table = Truth(rng), _panel(rng)
    if kind == "PC BYM2":
        table = table.drop_duplicates("area")
    elif not in_time:
        table["area"] = range(len(table))
    terms, others = _terms(truth, kind, table, table["x"][:-1], "SpaceTime ")
    if kind != "PC BYM2":
        terms.append(dense.iid("area", dense.members_of(table["area"])))
    if kind.startswith("SpaceTime"):
        terms.append(dense.iid("area:year", np.eye(len(table))))
    effects, priors = _drawn(truth, kind, terms, INTERCEPT, others)
    values = expit(truth.regression(table["x"], INTERCEPT) + effects)
    trials = rng.integers(5, 100, len(table))
    direct = np.append((rng.binomial(trials, values) / trials)[:-1], np.nan)
    model = sa.AreaModel(
        "direct ~ x",
        table.assign(direct=direct, n=trials),
        area="area",
        time="year" if in_time else None,
        link="logit",
        family="binomial",
        effective_n="n",
        effects=truth.effects,
        priors=priors,
    )
    return Replication(
        model.fit, truth.parameters, lambda fit: summaries(values, fit.estimates.draws, direct)
    )


def cells(rng: np.random.Generator, kind: str) -> Replication:
    """Yes or no from 300 respondents, of whom none is in the last area."""
    truth, table = Truth(rng), _panel(rng)
    rows = rng.integers(0, len(table) - len(YEARS), 300)
    terms, others = _terms(truth, kind, table, table["x"][rows])
    if kind != "PC BYM2":
        terms.append(dense.iid("area", dense.members_of(table["area"])))
    effects, priors = _drawn(truth, kind, terms, INTERCEPT, others)
    table["mean"] = expit(truth.regression(table["x"], INTERCEPT) + effects)
    sample = table.iloc[rows].reset_index()
    sample["y"] = rng.binomial(1, sample["mean"])
    options = {"area": "area", "cells": ["year"], "size": "size", "cell_effect": False}
    model = sa.CellModel("y ~ x", sample, table, effects=truth.effects, priors=priors, **options)
    values = table.groupby("area")["mean"].mean().to_numpy()
    direct = sample.groupby("area")["y"].mean().reindex(range(AREAS)).to_numpy()
    return Replication(
        model.fit, truth.parameters, lambda fit: summaries(values, fit.estimates.draws, direct)
    )


def of_blocks(rng: np.random.Generator, kind: str) -> Replication:
    truth, table = Truth(rng), blocks._blocks(rng)
    terms, others = _terms(truth, kind, table, table["x"])
    terms.append(dense.iid("block", np.eye(len(table))))
    effects, priors = _drawn(truth, kind, terms, blocks.INTERCEPT, others)
    predictor = truth.regression(table["x"], blocks.INTERCEPT) + effects
    values, groups = blocks._observed(rng, table, predictor)
    options = blocks.OPTIONS | {"effects": truth.effects, "priors": priors}
    model = sa.BlockModel("direct ~ x", table, groups, se="se", **options)
    return Replication(model.fit, truth.parameters, partial(blocks._quantities, values, groups))


STUDIES = {
    **{
        f"area {kind}": partial(areas, kind=kind, in_time=kind not in ("PC BYM2", "Smooth"))
        for kind in ("PC BYM2", "PC AR1", "SpaceTime", "Smooth")
    },
    **{
        f"cell {kind}": partial(cells, kind=kind)
        for kind in ("PC BYM2", "PC AR1 about zero", "SpaceTime of order 2", "Smooth")
    },
    "block Smooth": partial(of_blocks, kind="Smooth"),
}
