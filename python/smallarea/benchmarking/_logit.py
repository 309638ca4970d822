"""Benchmarking by a common shift of the logits in each group, which keeps shares in range."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, option
from ..data import Aggregation, By, as_rows, chunks, mapped_range, refuse_rows, weights_in
from ._goals import Goal, Parts, require_agreement
from ._posterior import Adjusted, Posterior
from ._scales import SCALES
from ._shifts import Solver
from ._system import parents_of
from ._targets import Constraints, Margins, TopDown

_DRAWS_TO_COMPARE = 4


def _range(posterior: Posterior, bounds: Floats) -> Floats:
    """Shares lie between zero and one, and totals up to their size, unless `bounds` differ."""
    whole = np.ones(len(posterior.areas))
    if posterior.kind == "total" and not np.isfinite(bounds[1]).all():
        if posterior.size is None:
            raise InputError(
                f"{option('method', 'logit')} needs to know what these totals are out of.",
                remedy=f"Give the estimates a {option('size')}, or give {option('bounds')}.",
            )
        whole = weights_in(posterior.areas, posterior.size, "size")
    return np.where(np.isfinite(bounds), bounds, [0 * whole, whole])


def _parts(posterior: Posterior, limits: Floats) -> Parts:
    """Outcomes that fill their range between them are shifted together, and keep their sum."""
    together = Parts(posterior, SCALES["multinomial"], limits)
    if (rows := together.rows).shape[1] > 1 and rows.min() >= 0:
        low, high = limits[:, rows]
        above = as_rows(posterior.draws)[:_DRAWS_TO_COMPARE, rows] - low
        if np.allclose(above.sum(axis=-1, keepdims=True), high - low, rtol=1e-9, atol=0):
            return together
    return Parts(posterior, SCALES["logit"], limits)


def _require_shares(parts: Parts, rows: Floats) -> None:
    low, high = parts.limits
    slack = 1e-12 * np.abs(high)
    refuse_rows(
        parts.posterior.areas,
        (rows.min(axis=0) < low - slack) | (rows.max(axis=0) > high + slack),
        f"{option('method', 'logit')} is for shares, and "
        f"{'some draws are' if len(rows) > 1 else 'the estimates are'} outside their range",
        "Fit a model that keeps them inside it, or use another method. For percentages, give the "
        f"range as {option('bounds')}.",
    )


def _values(parts: Parts, goals: Sequence[Goal], rows: Floats, shifts: Floats) -> list[Floats]:
    shifted = parts.shifted(rows, shifts)
    return [goal.of_rows(shifted) for goal in goals]


def _met(parts: Parts, goals: Sequence[Goal], rows: Floats) -> Floats:
    """A copy of the rows, each shifted to meet the goals."""
    exact, met = [k for k, goal in enumerate(goals) if goal.errors is None], np.empty(rows.shape)
    for chunk in chunks(rows):
        some = rows[None, chunk]
        own = goals if len(rows) == 1 else [goal.for_draws(chunk) for goal in goals]
        evaluate = partial(_values, parts, own, some)
        shifts = Solver(evaluate).shifts(own, parts.unshifted(*some.shape[:2]), exact)
        met[chunk] = parts.with_exact_zeros(parts.shifted(some, shifts)[0])
    return met


def _finest_level(target: TopDown, parts: Parts, weights: str | None) -> Goal:
    """The last level's goal, once each level has been shifted to meet the one above."""
    posterior = parts.posterior
    given = {None: target.total} if target.total is not None else {}
    levels = parts.read({**given, **target.levels}, weights, None)
    values = levels[0].flattened(levels[0].values)
    for coarse, goal in pairwise(levels):
        fine, stated = goal.aggregation, goal.flattened(goal.values)
        parents = parents_of(coarse.aggregation.groups, fine.groups)
        table, limits = (
            pd.DataFrame(index=fine.groups.labels),
            mapped_range(fine.matrix, parts.limits),
        )
        level = replace(
            posterior, draws=stated[None, None], estimate=stated, areas=table, size_draws=None
        )
        groups = Parts(level, parts.scale, limits)
        above = Aggregation(parents, fine.divisors, coarse.aggregation.divisors, None)
        (values,) = _met(groups, [groups.goal(above, values)], stated[None])
    return parts.goal(levels[-1].aggregation, values)


def benchmark_logit(
    posterior: Posterior,
    target: Any,
    by: By,
    weights: str | None,
    bounds: Floats,
    target_se: Any,
    per_draw: bool,
) -> Adjusted:
    if isinstance(target, Constraints):
        raise InputError(
            f"{option('method', 'logit')} shifts groups of areas, and Constraints has none.",
            remedy=f"Use Margins, or another method with {option('bounds')}.",
        )
    parts = _parts(posterior, _range(posterior, bounds))
    moves_draws = per_draw or target_se is not None
    rows = as_rows(posterior.draws) if moves_draws else posterior.estimate[None]
    _require_shares(parts, rows)
    if isinstance(target, TopDown):
        goals = [_finest_level(target, parts, weights)]
    else:
        several = (
            target.targets
            if isinstance(target, Margins)
            else {tuple(by) if isinstance(by, list) else by: target}
        )
        goals = parts.read(several, weights, target_se)
    if target_se is None:
        require_agreement(posterior, goals)
        rows = _met(parts, goals, rows)
    for goal in goals if target_se is not None else []:  # Independent targets are taken in turn.
        draws = goal.of_rows(rows.reshape(posterior.draws.shape))
        rows = _met(parts, [goal.updated(draws)], rows)
    limits = posterior.within(parts.limits, rows.mean(axis=0))
    if moves_draws:
        return Adjusted(limits, draws=rows.reshape(posterior.draws.shape))
    return Adjusted(limits, estimate=rows[0])
