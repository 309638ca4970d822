"""Small censuses and posteriors for the tests of the simulation."""

from dataclasses import replace

import numpy as np

from smallarea.indicators import Request
from smallarea.models.units.poverty._simulation import Households, IncomeDraws, simulate


def census(sizes, weighted=False, **changes):
    """Households of groups of these sizes, in no order. Each group is a level of one effect."""
    rng, count = np.random.default_rng(0), sum(sizes)
    groups = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))[:, None]
    weights = rng.uniform(1, 6, count) if weighted else None
    none, columns = np.empty((count, 0)), rng.normal(size=(count, 3))
    return replace(
        Households(np.arange(count), columns, none, groups, None, weights, none, groups), **changes
    )


def posterior(draws, seed=1, **changes):
    """The effect has two levels, so that any others are fresh."""
    rng = np.random.default_rng(0)
    fields = {
        "coefficients": rng.normal(0.1, 0.02, (draws, 3)),
        "effects": [rng.normal(0, 0.2, (draws, 2))],
        "effect_sds": np.full((draws, 2), 0.2),
        "variance_coefficients": np.empty((draws, 0)),
    }
    scalars = {"unit_sd": 0.4, "largest_sd": np.inf, "power": 0, "scale": 12_000, "shift": 2000}
    scalars = {name: np.ones(draws) * changes.pop(name, value) for name, value in scalars.items()}
    return IncomeDraws(**(fields | scalars | changes), seed=seed)


def chunks_of(households, size):
    for first in range(0, len(households.numbers), size):
        rows = slice(first, first + size)
        yield Households(
            *(None if each is None else each[rows] for each in vars(households).values())
        )


def simulated(model, households, names, line=None, chunks=None, counts=None, **options):
    counts = counts or [np.bincount(groups) for groups in households.groups.T]
    options = {"threads": 1, "progress": False} | options
    return simulate(model, chunks or [households], counts, Request.of(names, line), **options)


def incomes_of(model, households):
    """The incomes that a user's function sees, as (draw, household)."""
    seen = []
    whole = replace(
        households, groups=np.zeros_like(households.groups[:, :1]), lines=households.lines[:, :0]
    )
    simulated(model, whole, lambda incomes, weights: seen.append(incomes) or 0)
    return np.array(seen)
