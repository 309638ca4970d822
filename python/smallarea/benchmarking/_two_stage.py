"""`Estimates.benchmark_two_stage`: Theorems 1 and 2 of Ghosh and Steorts, and bounds."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .. import _core
from ..common import Floats, InputError, Sparse, one_of
from ..data import as_rows, chunks, map_draws, refuse_rows
from ._checks import (
    explain_miss,
    first_miss,
    reach,
    require_reachable,
    require_scalable,
    warn_if_large,
)
from ._coupled import solve_coupled
from ._posterior import Adjusted, variance_of
from ._solving import positive_values
from ._stages import Stages, has_matrices
from ._system import System
from ._targets import TwoStage, column_values, group_values

LOSSES = ("constant", "inverse_variance", "domain_weighted", "raked", "weights")


def _losses(stages: Stages, loss: Any, unit: Floats, area: Floats) -> tuple[Floats, Floats]:
    """Each unit's direction, w / xi, and each area's loss weight, phi."""
    posterior, areas = stages.posterior, stages.areas
    if isinstance(loss, TwoStage):
        area_loss = column_values(loss.areas, stages.area_table, "area loss weight")
        refuse_rows(
            stages.area_table, area_loss < 0, "The area loss weight is negative", "Use 0 or more."
        )
        return unit / positive_values(loss.units, posterior.areas, "unit loss weight"), area_loss
    if loss == "constant":
        return unit, np.ones(len(areas))
    if loss == "weights":
        return np.ones(len(unit)), area
    if loss == "raked":
        # xi = eta w / estimate and phi = 0 give the paper's raked solution without its constant g,
        # on which a bounded solution would depend.
        return np.maximum(posterior.estimate, 0) / area[areas.codes], np.zeros(len(areas))
    variance = variance_of(map_draws(areas.matrix(unit), posterior.draws))
    count = np.bincount(areas.codes) if loss == "domain_weighted" else np.ones(len(areas))
    # An area of known value may still have uncertain units; a stiff finite loss holds it still.
    floor = 1e-14 * areas.sums(unit**2 * posterior.variance) + 1e-150
    return unit * posterior.variance, count / np.maximum(variance, floor)


def _read_spread(stages: Stages, spread: Any, unit: Floats) -> Floats:
    posterior, areas = stages.posterior, stages.areas
    table, matrix = pd.DataFrame(index=areas.labels), areas.matrix(unit)
    off = np.abs(areas.sums(unit) - 1) > 1e-12
    refuse_rows(
        table, off, "spread needs unit weights that sum to 1, and they do not", "Scale them."
    )

    def within(rows: Floats) -> Floats:
        return map_draws(matrix, (rows - map_draws(matrix, rows).take(areas.codes, 1)) ** 2)

    if isinstance(spread, str) and spread == "posterior":
        rows = as_rows(posterior.draws)
        shift = posterior.estimate - rows.mean(axis=0)
        wanted = np.sum([within(rows[c] + shift).sum(axis=0) for c in chunks(rows)], 0) / len(rows)
    elif isinstance(spread, str):
        wanted = column_values(spread, stages.area_table, "spread")
    else:
        wanted = group_values(spread, areas.labels, "spread")
    refuse_rows(table, wanted < 0, "The spread is negative", "It is a variance.")
    rounding = 1e-26 * (matrix @ posterior.estimate**2)
    refuse_rows(
        table,
        (within(posterior.estimate[None])[0] <= rounding) & (wanted > rounding),
        "The units' estimates are all equal, or there is only one, so no stretch gives the spread",
        "Make it 0 there.",
    )
    result: Floats = wanted
    return result


def _system(stages: Stages, matrix: Sparse) -> System:
    return System(matrix, stages.targets, [(stages.outcomes.name, stages.outcomes.labels)])


def _solve_separate(
    stages: Stages, loss: Any, spread: Any, bounds: Floats
) -> tuple[Floats, Sparse, System]:
    """With scalar weights, each outcome is a problem of its own."""
    posterior, areas = stages.posterior, stages.areas
    unit, area = stages.scalar_weights()
    to_areas = areas.matrix(unit)
    system = _system(stages, stages.outcomes.matrix(area) @ to_areas)
    start, is_raked = posterior.estimate, loss == "raked"
    direction, area_loss = _losses(stages, loss, unit, area)
    if is_raked:
        require_scalable(system, posterior, start[None], bounds, is_partition=True)
        if not np.isfinite(bounds).any():
            # Unbounded, a ratio scales negative estimates too; the sign keeps the search monotone.
            sign = np.sign(system.matrix @ start)[stages.outcomes.codes]
            direction = start * (sign / area)[areas.codes]
    require_reachable(system, reach(start, bounds, direction != 0, is_raked))
    wanted = None if spread is None else _read_spread(stages, spread, unit)
    estimate = _core.benchmark_two_stage(
        _core.Units(areas.codes, unit, direction, bounds[0], bounds[1]),
        _core.Groups(stages.outcomes.codes, area, area_loss),
        stages.targets,
        start,
    )
    if wanted is not None:
        estimate = _core.match_spread(areas.codes, unit, wanted, estimate)
    return estimate, to_areas, system


def benchmark_two_stage(
    stages: Stages, loss: Any, spread: Any, bounds: Any
) -> tuple[Adjusted, Sparse]:
    """The units' result, and the matrix that takes units to areas."""
    posterior = stages.posterior
    if not isinstance(loss, TwoStage):
        one_of("loss", loss, LOSSES)
    is_coupled = has_matrices(loss) or has_matrices(stages.weights)
    is_coupled |= len(stages.outcomes) > 1 and loss in ("inverse_variance", "domain_weighted")
    if spread is not None and (
        posterior.kind != "mean" or loss != "weights" or bounds is not None or is_coupled
    ):
        raise InputError(
            "spread needs estimates of means and loss='weights', and cannot be combined with "
            "bounds or matrix weights."
        )
    limits = posterior.read_bounds(bounds)
    if not is_coupled:
        estimate, to_areas, system = _solve_separate(stages, loss, spread, limits)
    elif bounds is not None:
        raise InputError(
            "bounds cannot be combined with weights that couple the outcomes. Use loss='raked', "
            "'constant' or 'weights', or give TwoStage(...) columns instead of matrices."
        )
    else:
        estimate, to_areas, to_target = solve_coupled(stages, loss)
        system = _system(stages, to_target @ to_areas)

    miss = first_miss(system, posterior.estimate[None], estimate[None])
    if miss is not None:
        raise explain_miss(system, miss[1], limits, posterior.estimate, "")
    warn_if_large(system, posterior, is_ratio=loss == "raked")
    return Adjusted(posterior.within(limits, estimate), estimate=estimate), to_areas
