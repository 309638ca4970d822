"""Whether targets can be met, were met, and are plausible; and the messages when not."""

from __future__ import annotations

import numpy as np

from ..common import Floats, InputError, Mask, warn
from ..data import chunks, listing, map_draws, mapped_range, refuse_rows
from ._posterior import Posterior, variance_of
from ._system import System

# Relative to the target, and to the sum of absolute terms, which decides for a target of zero.
_TOLERANCE, _ROUNDING = 1e-10, 1e-13


def reach(values: Floats, bounds: Floats, moves: Mask, proportional: bool) -> Floats:
    """The range that each area can be taken over."""
    if proportional and np.isfinite(bounds).any():
        bounds = np.array([np.clip(0, *bounds), bounds[1]])
        moves = moves & (values > 0)
    return np.where(moves, bounds, np.clip(values, *bounds))


def require_reachable(system: System, ranges: Floats, where: str = "") -> None:
    low, high = mapped_range(system.matrix, ranges)
    slack = _TOLERANCE * np.abs(system.targets)
    beyond = (system.targets < low - slack) | (system.targets > high + slack)

    def describe(row: int) -> str:
        return (
            f"{system.name(row)} (target {system.targets[row]:.10g}, reachable range "
            f"{low[row]:.10g} to {high[row]:.10g})"
        )

    if beyond.any():
        raise InputError(
            f"The target is out of reach{where} for {listing(np.flatnonzero(beyond), describe)}. "
            "Check its units, or widen the bounds. Areas that the method gives no share of the "
            "adjustment, such as zeros under a ratio, cannot help."
        )


def require_scalable(
    system: System, posterior: Posterior, rows: Floats, bounds: Floats, *, is_partition: bool
) -> None:
    """A ratio keeps signs, so it needs sums of one sign with their targets."""
    if not is_partition or np.isfinite(bounds).any():
        refuse_rows(
            posterior.areas,
            (rows.min(axis=0) < 0) & (bounds[0] < 0) & (system.magnitudes.sum(axis=0) > 0),
            "Raking, or a ratio with bounds, needs values of at least zero, but they are negative",
            "Give a lower bound of 0, or adjust by differences.",
        )
        return
    sums = map_draws(system.matrix, rows)
    is_zero = np.abs(sums) <= _ROUNDING * (system.matrix @ np.abs(posterior.estimate))
    impossible = np.where(is_zero, system.targets != 0, sums * system.targets < 0).sum(axis=0) > 0
    if impossible.any():
        raise InputError(
            f"No ratio takes the estimates to the target for {system.names(impossible)}: their sum "
            f"is zero, or differs from it in sign{' in some draws' if len(rows) > 1 else ''}. "
            "Adjust by differences instead."
        )


def first_miss(system: System, before: Floats, after: Floats) -> tuple[int, Mask] | None:
    """The first row of values that misses a target, and the targets that it misses."""
    for chunk in chunks(after):
        terms = map_draws(system.magnitudes, np.abs(before[chunk]) + np.abs(after[chunk]))
        gaps = np.abs(map_draws(system.matrix, after[chunk]) - system.targets)
        missed = ~(gaps <= _TOLERANCE * np.abs(system.targets) + _ROUNDING * terms)
        if missed.any():
            row = int(np.argmax(missed.any(axis=1)))
            return chunk.start + row, missed[row]
    return None


def _conflict(system: System, ranges: Floats, start: Floats) -> str | None:
    """By linear programming: a target that the others rule out, and the range they leave it."""
    from scipy import sparse
    from scipy.optimize import linprog

    unit = np.abs(start).mean() or 1.0
    scale = unit * np.maximum(system.magnitudes.max(axis=1).toarray().ravel(), 1e-300)
    matrix = sparse.csr_array(sparse.diags_array(unit / scale) @ system.matrix)
    targets, box = system.targets / scale, ranges.T / unit
    count, slack = len(targets), sparse.eye_array(len(targets))
    options = {"time_limit": 10, "primal_feasibility_tolerance": 1e-10}
    closest = linprog(
        np.concatenate([np.zeros(len(box)), np.ones(2 * count)]),
        A_eq=sparse.hstack([matrix, slack, -slack]),
        b_eq=targets,
        bounds=np.vstack([box, np.tile([0, np.inf], (2 * count, 1))]),
        options=options,
    )
    if not closest.success or closest.fun <= 0:
        return None
    achieved = matrix @ closest.x[: len(box)]
    row = int(np.argmax(np.abs(achieved - targets)))
    others, ends = np.arange(count) != row, []
    for sign in (1, -1):
        cost = sign * matrix[[row]].toarray().ravel()
        end = linprog(cost, A_eq=matrix[others], b_eq=achieved[others], bounds=box, options=options)
        ends.append(sign * (end.fun * scale[row] if end.success else -np.inf))
    partners = others & (np.abs(closest.eqlin.marginals) > 1e-9)
    return (
        f"given those for {system.names(partners)}, the reachable range for {system.name(row)} is "
        f"{ends[0]:.12g} to {ends[1]:.12g}, and its target is {system.targets[row]:.12g}"
    )


def explain_miss(
    system: System, missed: Mask, ranges: Floats, start: Floats, where: str
) -> InputError:
    require_reachable(system, ranges, where)
    conflict = _conflict(system, ranges, start)
    if conflict is None:
        return InputError(
            f"The targets for {system.names(missed)} could not be met to ten digits{where}. If "
            "they disagree by a rounding error, make them agree or drop a redundant one; those of "
            "outcomes that add up must do so too. If the estimates span some eight orders of "
            "magnitude, merge the smallest groups."
        )
    return InputError(
        f"The targets contradict each other{where}: {conflict}. Make them agree, drop one, or "
        "widen any bounds."
    )


def warn_if_large(
    system: System, posterior: Posterior, *, is_ratio: bool, errors: Floats | float = 0.0
) -> None:
    """A large gap that chance does not explain usually means different units."""
    current = system.matrix @ posterior.estimate
    gap, size = np.abs(system.targets - current), system.magnitudes @ np.abs(posterior.estimate)
    if is_ratio:
        # Estimates of mixed sign cancel in the sum, and each is scaled by the whole ratio.
        size = np.maximum(np.abs(current), _TOLERANCE * size)
    large = gap > size / 3
    sizes = np.array([size, np.abs(system.targets)])
    is_tenfold = large & (sizes.max(axis=0) > 10 * sizes.min(axis=0))
    if large.any() and not is_tenfold.all():
        variance = np.zeros(len(gap))
        variance[large] = variance_of(map_draws(system.matrix[large], posterior.draws))
        large &= gap > 5 * np.sqrt(variance + np.square(errors))

    def describe(row: int) -> str:
        return f"{system.name(row)} (from {current[row]:.4g} to {system.targets[row]:.4g})"

    if large.any():
        warn(
            f"The target needs a large adjustment for {listing(np.flatnonzero(large), describe)}. "
            f"Check that it is a {posterior.kind} in the estimates' units: not a percentage "
            "against a proportion, or a total against a mean."
        )
