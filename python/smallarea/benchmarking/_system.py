"""Targets as linear equations, and checks that they can be met, were met and are plausible."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Mask, Sparse, finite_number, option, warn
from ..data import (
    Aggregation,
    Grouping,
    as_sparse,
    chunks,
    listing,
    map_draws,
    mapped_range,
    match,
    refuse_rows,
    require_unique,
    show,
    weights_in,
)
from ._posterior import Posterior, variance_of
from ._targets import Constraints, Margins, group_values, keyed_values

# A target is met if the gap is within these shares of the target and of the sum of its terms'
# magnitudes. The second allows for rounding, and decides where the target is zero.
_TOLERANCE, _ROUNDING = 1e-10, 1e-13


@dataclass(frozen=True)
class System:
    """The equations ``matrix @ estimates == targets``, with names for their rows."""

    matrix: Sparse
    targets: Floats
    parts: list[tuple[str, pd.Index]]  # the name and labels of each grouping, in the rows' order
    unweighted: Sparse | None = None  # the matrix with each area's weight divided out
    aggregation: Aggregation | None = None  # present if every area is in exactly one row
    margins: tuple[Aggregation, ...] = ()  # present if it is several groupings, one after another

    @classmethod
    def of_groups(cls, aggregation: Aggregation, targets: Floats) -> System:
        groups = aggregation.groups
        unweighted = groups.matrix(1 / aggregation.divisors[groups.codes])
        return cls(
            aggregation.matrix, targets, [(groups.name, groups.labels)], unweighted, aggregation
        )

    @cached_property
    def magnitudes(self) -> Sparse:
        magnitudes = self.matrix.copy()  # abs() would sort its entries first
        np.abs(magnitudes.data, out=magnitudes.data)
        return magnitudes

    @property
    def uncertain(self) -> list[Aggregation]:
        """Its groupings, if their weights differ from draw to draw."""
        groupings = self.margins if self.aggregation is None else (self.aggregation,)
        return [each for each in groupings if each.size_draws is not None]

    def of_draws(self, draws: Floats) -> Floats:
        """The left-hand sides in each draw."""
        if not self.uncertain:
            return map_draws(self.matrix, draws)
        return np.concatenate([each.of_draws(draws) for each in self.uncertain], axis=-1)

    def name(self, row: int) -> str:
        for what, labels in self.parts:
            if row < len(labels):
                return what if what == Grouping.WHOLE else f"{what} {show(labels[row])}"
            row -= len(labels)
        raise IndexError(row)

    def names(self, rows: Mask) -> str:
        return listing(np.flatnonzero(rows), self.name)

    def read_errors(self, target_se: Any) -> Floats:
        """Read `target_se`: one number for all targets, or one each, given as the targets were."""
        if not isinstance(target_se, Mapping | pd.Series):
            errors = np.full(len(self.targets), finite_number("target_se", target_se))
        elif len(self.parts) > 1:
            by_name = {
                " by ".join(key) if isinstance(key, tuple) else key: values
                for key, values in target_se.items()
            }
            parts = [group_values(by_name.get(what), ids, "target_se") for what, ids in self.parts]
            errors = np.concatenate(parts)
        else:
            what, labels = self.parts[0]
            if isinstance(target_se, Mapping) and list(target_se) == [what]:
                target_se = target_se[what]
            errors = keyed_values(target_se, labels, "target_se", ours=f"the target's {what}")
        unusable = errors <= 1e-9 * np.abs(self.targets)
        if unusable.any():
            raise InputError(
                f"target_se is negative, zero or negligible for {self.names(unusable)}. For a "
                f"target that is known exactly, use {option('per_draw', True)} instead."
            )
        return errors


def parents_of(coarse: Grouping, fine: Grouping) -> Grouping:
    """The fine groups, grouped by the coarse ones."""
    if (split := fine.straddles(coarse)).any():
        raise InputError(
            f"The levels are not nested: {fine.describe(split)} lies in more than one "
            f"{coarse.name}. List levels from coarse to fine; if codes repeat, cross the columns, "
            f"as in ({coarse.name!r}, {fine.name!r}); for crossed groupings, use Margins."
        )
    return fine.within(coarse)


def margin_system(
    margins: Margins, posterior: Posterior, weights: str | None, exact: bool
) -> System:
    from scipy import sparse

    systems, grand_totals = [], {}
    strata = posterior.panel.groups(posterior.areas, None)  # each period and outcome, or the whole
    for columns, given in margins.targets.items():
        aggregation = posterior.aggregation(columns, weights)
        groups, targets = aggregation.groups, posterior.targets(given, aggregation.groups)
        name = " by ".join(columns) if isinstance(columns, tuple) else columns or groups.name
        systems.append(
            replace(System.of_groups(aggregation, targets), parts=[(name, groups.labels)])
        )
        above = strata.take(groups.members())
        divisor = above.sums(aggregation.divisors) if posterior.kind == "mean" else 1
        grand_totals[name] = above.sums(aggregation.divisors * targets) / divisor
    if len(systems) == 1:
        return systems[0]
    scale = max(np.abs(system.targets).max() for system in systems)
    gaps = np.ptp(list(grand_totals.values()), axis=0)
    if exact and gaps.max() > 1e-9 * len(posterior.areas) * scale:
        worst = gaps.argmax()
        implied = ", ".join(f"{each[worst]:.12g} by {name}" for name, each in grand_totals.items())
        where = f" for {strata.name} {show(strata.labels[worst])}" if len(strata) > 1 else ""
        raise InputError(
            f"The margins contradict each other{where}: they make the overall {posterior.kind} "
            f"{implied}. Scale them to one overall figure first."
        )
    return System(
        sparse.vstack([system.matrix for system in systems], format="csr"),
        np.concatenate([system.targets for system in systems]),
        [part for system in systems for part in system.parts],
        sparse.vstack([system.unweighted for system in systems], format="csr"),
        margins=tuple(filter(None, (system.aggregation for system in systems))),
    )


def _read_matrix(constraints: Constraints) -> tuple[Sparse, pd.Index, pd.Index, Floats]:
    given, targets = constraints.matrix, constraints.targets
    if isinstance(given, pd.DataFrame):
        names, ids = given.index, given.columns
    elif (
        isinstance(given, tuple | list)
        and len(given) == 2
        and hasattr(given[0], "shape")
        and np.ndim(given[1]) == 1
    ):
        if not isinstance(targets, Mapping) and np.ndim(targets) > 1:
            raise InputError("The constraints' targets must be one value per row of the matrix.")
        targets = pd.Series(targets)
        given, names, ids = given[0], targets.index, pd.Index(given[1])
    else:
        raise InputError(
            "A constraint matrix must carry its ids: a DataFrame with a column per area id, or a "
            "pair (matrix, ids)."
        )
    require_unique(names, "The constraint matrix")
    values = keyed_values(targets, names, "target", ours="the constraint matrix's rows")
    matrix = as_sparse(given, "The constraint matrix")
    if matrix.shape != (len(names), len(ids)) or 0 in matrix.shape:
        raise InputError(
            f"The constraint matrix has the shape {matrix.shape}, for {len(names)} targets and "
            f"{len(ids)} ids."
        )
    return matrix.astype(float), names, ids, values


def constraint_system(
    constraints: Constraints, posterior: Posterior, weights: str | None
) -> System:
    from scipy import sparse

    matrix, names, ids, targets = _read_matrix(constraints)
    areas, entries = posterior.areas, matrix.tocoo()
    require_unique(ids, "The constraint matrix")
    if not np.isfinite(entries.data).all():
        broken = listing(names[np.unique(entries.row[~np.isfinite(entries.data)])])
        raise InputError(f"The constraint matrix is not finite in rows {broken}. Fill gaps with 0.")
    places = match(
        ids,
        areas.index,
        ours="the constraint matrix",
        theirs="the estimates",
        remedy="Label its columns with area ids.",
        tolerated=areas.index,
    )
    shape = len(names), len(areas)
    matrix = sparse.csr_array((entries.data, (entries.row, places[entries.col])), shape=shape)
    matrix.eliminate_zeros()

    sizes, column = np.ones(len(areas)), weights
    if not column and posterior.kind == "mean":
        column = posterior.size
    if column:
        sizes = weights_in(areas, column, "weights")
        refuse_rows(
            areas,
            (sizes == 0) & (abs(matrix).sum(axis=0) > 0),
            f"The constraints involve areas of no weight: column {column!r} is zero",
            "Give them a weight, or a coefficient of zero.",
        )
    unweighted = matrix @ sparse.diags_array(1 / np.where(sizes > 0, sizes, 1))
    return System(matrix, targets, [("constraint", names)], unweighted)


def reach(values: Floats, bounds: Floats, moves: Mask, proportional: bool) -> Floats:
    """The least and greatest value that a benchmark can give each area."""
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
    """Refuse estimates that no ratio can take to their targets, since a ratio keeps signs."""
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
    """Find, by linear programming, a target that the others rule out, and describe its range."""
    from scipy import sparse
    from scipy.optimize import linprog

    typical = np.abs(start).mean() or 1.0
    scale = typical * np.maximum(system.magnitudes.max(axis=1).toarray().ravel(), 1e-300)
    matrix = sparse.csr_array(sparse.diags_array(typical / scale) @ system.matrix)
    targets, box = system.targets / scale, ranges.T / typical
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
    """The error to raise when a solver has missed some targets."""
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
    """Warn of a large gap that chance does not explain, which usually means different scales."""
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
            "against a proportion, or a total against a mean.",
            code="large adjustment",
        )
