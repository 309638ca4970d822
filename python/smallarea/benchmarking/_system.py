"""A target as linear equations in the estimates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Mask, Sparse, finite_number
from ..data import (
    Aggregation,
    Grouping,
    as_sparse,
    listing,
    match,
    refuse_rows,
    require_unique,
    show,
    weights_in,
)
from ._posterior import Posterior
from ._targets import Constraints, Margins, group_values, keyed_values


@dataclass(frozen=True)
class System:
    """``matrix @ estimates == targets``"""

    matrix: Sparse
    targets: Floats
    parts: list[tuple[str, pd.Index]]  # the rows, in runs: what they are, and their labels
    unweighted: Sparse | None = None  # the matrix with each area's weight divided out
    aggregation: Aggregation | None = None  # if every area is in exactly one row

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

    def name(self, row: int) -> str:
        for what, labels in self.parts:
            if row < len(labels):
                return what if what == Grouping.WHOLE else f"{what} {show(labels[row])}"
            row -= len(labels)
        raise IndexError(row)

    def names(self, rows: Mask) -> str:
        return listing(np.flatnonzero(rows), self.name)

    def read_errors(self, target_se: Any) -> Floats:
        """One standard error for every target, or each one's in the form that the targets had."""
        if not isinstance(target_se, Mapping | pd.Series):
            errors = np.full(len(self.targets), finite_number("target_se", target_se))
        elif len(self.parts) > 1:
            by_name = {
                " by ".join(key) if isinstance(key, tuple) else key: values
                for key, values in target_se.items()
            }
            errors = np.concatenate(
                [
                    group_values(by_name.get(what), labels, "target_se")
                    for what, labels in self.parts
                ]
            )
        else:
            what, labels = self.parts[0]
            if isinstance(target_se, Mapping) and list(target_se) == [what]:
                target_se = target_se[what]
            errors = keyed_values(target_se, labels, "target_se", ours=f"the target's {what}")
        unusable = errors <= 1e-9 * np.abs(self.targets)
        if unusable.any():
            raise InputError(
                f"target_se is negative, zero or negligible for {self.names(unusable)}. For a "
                "target that is known exactly, use per_draw=True instead."
            )
        return errors


def of_margins(margins: Margins, posterior: Posterior, weights: str | None, exact: bool) -> System:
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


def of_constraints(constraints: Constraints, posterior: Posterior, weights: str | None) -> System:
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

    sizes, column = np.ones(len(areas)), weights or (posterior.kind == "mean" and posterior.size)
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
