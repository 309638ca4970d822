"""Meeting a system of targets exactly, by the smallest adjustment under a loss."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _core
from ..common import Floats, InputError, Sparse, available_cores, one_of
from ..data import chunks, refuse_rows
from ._checks import explain_miss, first_miss, reach, require_reachable, require_scalable
from ._posterior import Posterior
from ._system import System
from ._targets import column_values

METHODS = ("ratio", "difference", "inverse_variance", "loss_weighted")


def positive_values(given: Any, table: Any, argument: str) -> Floats:
    values = column_values(given, table, argument)
    refuse_rows(table, values <= 0, f"The {argument} is zero or negative", "It must be positive.")
    return values


@dataclass(frozen=True)
class Loss:
    """How an adjustment is shared among the areas."""

    proportional: bool
    flexibility: Floats | None  # one over each loss weight; None where that is the area's weight

    @classmethod
    def of(cls, method: Any, loss_weights: Any, posterior: Posterior) -> Loss:
        one_of("method", method, METHODS)
        if (method == "loss_weighted") != (loss_weights is not None):
            raise InputError("method='loss_weighted' and loss_weights= go together.")
        if method == "loss_weighted":
            return cls(False, 1 / positive_values(loss_weights, posterior.areas, "loss weight"))
        return cls(method == "ratio", posterior.variance if method == "inverse_variance" else None)

    def directions(self, system: System) -> Sparse:
        """How far each area moves per unit of each target's multiplier."""
        from scipy import sparse

        if self.flexibility is None:
            return system.unweighted
        return system.matrix @ sparse.diags_array(self.flexibility)


def meet(system: System, loss: Loss, bounds: Floats, posterior: Posterior, rows: Floats) -> Floats:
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
