"""The work of `Estimates.benchmark`.

An exact target is met by the smallest adjustment under a loss. An independent target with its own
error is new data, and updates the draws.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .. import _core
from ..common import (
    Floats,
    InputError,
    Sparse,
    available_cores,
    one_of,
    option,
    true_or_false,
)
from ..data import Aggregation, By, as_rows, chunks, mapped_range
from ._logit import benchmark_logit
from ._posterior import Adjusted, Posterior
from ._system import (
    System,
    constraint_system,
    explain_miss,
    first_miss,
    margin_system,
    parents_of,
    reach,
    require_reachable,
    require_scalable,
    warn_if_large,
)
from ._targets import Constraints, Margins, TopDown, positive_values
from ._updating import update_draws

METHODS = ("ratio", "difference", "inverse_variance", "loss_weighted", "logit")


@dataclass(frozen=True)
class _Loss:
    """How an adjustment is shared among the areas."""

    proportional: bool
    flexibility: Floats | None  # one over each loss weight; None to use the areas' own weights

    @classmethod
    def of(cls, method: Any, loss_weights: Any, posterior: Posterior) -> _Loss:
        one_of("method", method, METHODS)
        if (method == "loss_weighted") != (loss_weights is not None):
            raise InputError(
                f"{option('method', 'loss_weighted')} and {option('loss_weights')} go together."
            )
        if method == "loss_weighted":
            return cls(False, 1 / positive_values(loss_weights, posterior.areas, "loss weight"))
        return cls(method == "ratio", posterior.variance if method == "inverse_variance" else None)

    def directions(self, system: System) -> Sparse:
        """How far each area moves when a target's Lagrange multiplier grows by one."""
        from scipy import sparse

        if self.flexibility is None:
            return system.unweighted
        return system.matrix @ sparse.diags_array(self.flexibility)


def _meet(
    system: System, loss: _Loss, bounds: Floats, posterior: Posterior, rows: Floats
) -> Floats:
    """A copy of `rows`, each adjusted to meet the targets."""
    from scipy import sparse

    directions = loss.directions(system)
    travel = abs(directions).sum(axis=0)
    is_raking = loss.proportional and system.aggregation is None
    if loss.proportional:
        require_scalable(system, posterior, rows, bounds, is_partition=not is_raking)
    solver_bounds = np.array([np.maximum(bounds[0], 0), bounds[1]]) if is_raking else bounds

    def ranges(values: Floats) -> Floats:
        return reach(values, solver_bounds, travel > 0, loss.proportional)

    require_reachable(system, ranges(rows.max(axis=0)))
    if system.aggregation is None:
        matrices = sparse.csc_matrix(system.matrix), sparse.csc_matrix(directions)
        linear = _core.LinearConstraints(*matrices, system.targets, bounds[0], bounds[1], is_raking)
    else:
        codes, coefficients = system.aggregation.groups.codes, system.aggregation.coefficients
        units = _core.Units(codes, coefficients, travel, bounds[0], bounds[1])

    adjusted = rows.copy()
    # Chunks let Ctrl-C through, and stop at the first draw that fails.
    for chunk in chunks(rows):
        part, threads = adjusted[chunk], available_cores()
        if system.aggregation is None:
            _core.benchmark_linear(linear, part, threads)
        else:
            _core.benchmark_groups(units, system.targets, loss.proportional, part, threads)
        miss = first_miss(system, rows[chunk], part)
        if miss is not None:
            start, where = rows[chunk][miss[0]], " in some draws" if len(rows) > 1 else ""
            raise explain_miss(system, miss[1], ranges(start), start, where)
    return adjusted


def _meet_in_each_draw(system: System, loss: _Loss, bounds: Floats, posterior: Posterior) -> Floats:
    """Uncertain sizes give each draw equations of its own."""
    rows, aggregation = as_rows(posterior.draws), system.aggregation
    if aggregation is None or aggregation.size_draws is None:
        return _meet(system, loss, bounds, posterior, rows)
    if loss.proportional:
        require_scalable(system, posterior, rows, bounds, is_partition=True)
    groups, adjusted = aggregation.groups, rows.copy()
    for row, sizes in zip(adjusted[:, None], as_rows(aggregation.size_draws), strict=True):
        totals, start = groups.sums(sizes), row.copy()
        shares = sizes / totals[groups.codes]
        travel = np.ones(len(sizes)) if loss.flexibility is None else shares * loss.flexibility
        units = _core.Units(groups.codes, shares, travel, bounds[0], bounds[1])
        _core.benchmark_groups(units, system.targets, loss.proportional, row, 1)
        gaps = np.abs(groups.sums(shares * row[0]) - system.targets)
        if not np.all(gaps <= 1e-12 * groups.sums(shares * np.abs(row[0]))):  # This says why not.
            own = System.of_groups(Aggregation(groups, sizes, totals, None), system.targets)
            row[:] = _meet(own, loss, bounds, posterior, start)
    return adjusted


def _require_one_grouping(target: Any, posterior: Posterior, weights: str | None) -> None:
    """With uncertain sizes, two groupings' targets make another overall figure in each draw."""
    count = len(target.targets) if isinstance(target, Margins) else 1
    if isinstance(target, TopDown):
        count = len(target.levels) + (target.total is not None)
    if count > 1 and posterior.size_draws is not None and weights in (None, posterior.size):
        raise InputError(
            "These estimates' sizes come from an earlier fit and differ between draws, so no draw "
            "can meet the targets of several groupings at once.",
            remedy=f"Benchmark to the finest grouping alone, or without {option('per_draw')}; or "
            f"name a column of known sizes in {option('weights')}.",
        )


def _finest_level(
    target: TopDown, posterior: Posterior, weights: str | None, loss: _Loss, bounds: Floats
) -> System:
    """The last level's targets, once each level has been benchmarked to the one above."""
    given: list[tuple[By, Any]] = list(target.levels.items())
    if target.total is not None:
        given.insert(0, (None, target.total))
    levels = [posterior.aggregation(columns, weights) for columns, _ in given]
    values = [
        posterior.targets(targets, level.groups)
        for level, (_, targets) in zip(levels, given, strict=True)
    ]
    moves = np.full(len(posterior.areas), True)
    if loss.flexibility is not None:
        moves = loss.flexibility > 0
    ranges = reach(posterior.estimate, bounds, moves, loss.proportional)

    targets = values[0]
    for (coarse, fine), stated in zip(pairwise(levels), values[1:], strict=True):
        parents = parents_of(coarse.groups, fine.groups)
        aggregation = Aggregation(parents, fine.divisors, coarse.divisors, None)
        system = System.of_groups(aggregation, targets)
        # A group takes its flexibility and its bounds from those of its areas.
        flexibility = None
        if loss.flexibility is not None:
            flexibility = fine.groups.sums(fine.coefficients**2 * loss.flexibility)
        limits = mapped_range(fine.matrix, ranges)
        table = pd.DataFrame(index=fine.groups.labels)
        # These values have no draws, so any large gap between two levels is reported.
        level = Posterior(np.tile(stated, (1, 2, 1)), stated, table, posterior.kind, None, limits)
        level_loss = _Loss(loss.proportional, flexibility)
        (targets,) = _meet(system, level_loss, limits, level, stated[None])
        warn_if_large(system, level, is_ratio=loss.proportional)
    return System.of_groups(levels[-1], targets)


def benchmark(
    posterior: Posterior,
    target: Any,
    *,
    by: By,
    weights: str | None,
    method: str,
    loss_weights: Any,
    bounds: Any,
    target_se: Any,
    per_draw: bool,
) -> Adjusted:
    """Check the options of `Estimates.benchmark`, and run the solver that they call for."""
    true_or_false("per_draw", per_draw)
    is_exact = target_se is None
    is_plain = method == "logit" or (method == "ratio" and bounds is None)
    if not is_exact and (per_draw or not is_plain or isinstance(target, TopDown)):
        raise InputError(
            "With target_se the posterior itself decides how each area moves, and the target is "
            "not met exactly, so method, bounds, per_draw and TopDown do not apply. Leave them out."
        )
    if by is not None and isinstance(target, TopDown | Margins | Constraints):
        raise InputError(
            f"{type(target).__name__} names its own groups, so leave {option('by')} out."
        )
    loss, limits = _Loss.of(method, loss_weights, posterior), posterior.read_bounds(bounds)

    if per_draw:
        _require_one_grouping(target, posterior, weights)
    if method == "logit":
        return benchmark_logit(posterior, target, by, weights, limits, target_se, per_draw)
    if isinstance(target, TopDown):
        system = _finest_level(target, posterior, weights, loss, limits)
    elif isinstance(target, Margins):
        system = margin_system(target, posterior, weights, is_exact)
    elif isinstance(target, Constraints):
        system = constraint_system(target, posterior, weights)
    else:
        aggregation = posterior.aggregation(by, weights)
        system = System.of_groups(aggregation, posterior.targets(target, aggregation.groups))

    is_ratio = is_exact and loss.proportional and system.aggregation is not None
    errors = None if is_exact else system.read_errors(target_se)
    if errors is not None:
        draws = update_draws(system, errors, posterior.draws, posterior.estimate)
    elif per_draw:
        draws = _meet_in_each_draw(system, loss, limits, posterior).reshape(posterior.draws.shape)
    else:
        estimate = _meet(system, loss, limits, posterior, posterior.estimate[None])[0]
        warn_if_large(system, posterior, is_ratio=is_ratio)
        return Adjusted(posterior.within(limits, estimate), estimate=estimate)
    warn_if_large(system, posterior, is_ratio=is_ratio, errors=0.0 if errors is None else errors)
    posterior.warn_of_stray_draws(draws)
    return Adjusted(posterior.within(limits, draws.mean(axis=(0, 1))), draws=draws)
