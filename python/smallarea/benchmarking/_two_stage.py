"""The two stages of Ghosh and Steorts: units within areas, and areas within a target.

Their Theorems 1 and 2 have scalar weights, and are extended here to bounds. Theorem 3 gives each
unit a vector of outcomes, which matrix weights couple.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .. import _core
from ..common import Floats, InputError, Integers, Sparse, as_list, bare, in_python, one_of, option
from ..data import (
    By,
    Grouping,
    as_rows,
    chunks,
    column,
    listing,
    map_draws,
    match,
    numbers_in,
    refuse_rows,
)
from ._posterior import Adjusted, Posterior, selecting, variance_of
from ._system import (
    System,
    explain_miss,
    first_miss,
    reach,
    require_reachable,
    require_scalable,
    warn_if_large,
)
from ._targets import TwoStage, column_values, group_values, positive_values

_LEAST_EIGENVALUE = 1e-6  # a floor for the correlation matrix of a vector's outcomes

LOSSES = ("constant", "inverse_variance", "domain_weighted", "raked", "weights")


def _has_matrices(given: Any) -> bool:
    stages = (given.units, given.areas) if isinstance(given, TwoStage) else ()
    return any(isinstance(stage, pd.DataFrame) for stage in stages)


@dataclass(frozen=True)
class Stages:
    """A two-stage problem. With several outcomes, a unit or an area has one row for each."""

    posterior: Posterior
    areas: Grouping  # groups the units' rows by area and outcome
    outcomes: Grouping  # groups the areas' rows by outcome
    targets: Floats
    weights: Any  # as the user gave them

    @classmethod
    def of(
        cls, posterior: Posterior, target: Any, by: By, outcome: str | None, weights: Any
    ) -> Stages:
        if by is None:
            raise InputError(
                f"Two stages need {option('by')}: the column that puts the units into areas."
            )
        levels = posterior.panel.levels
        if levels and len({*levels, outcome or levels[0]}) > 1:
            raise InputError(
                "Two stages keep one level apart, but here there are "
                f"{listing(dict.fromkeys(filter(None, [*levels, outcome])))}. Take one {levels[0]} "
                f"at a time, with {selecting(levels[0])}."
            )
        outcome = levels[0] if levels else outcome
        columns = as_list(by)
        if levels and len(columns) > 1:  # as in aggregate, the level may be named among the groups
            columns = [name for name in columns if name != outcome]
        if outcome is not None:
            column(posterior.areas, outcome, "outcome")
        if outcome in columns:
            raise InputError(
                f"Column {outcome!r} cannot be both {option('by')} and "
                f"{in_python(option('outcome'))}."
            )
        areas = Grouping.of(posterior.areas, columns if outcome is None else [*columns, outcome])
        outcomes = Grouping.of(pd.DataFrame(index=areas.labels), outcome, "outcome")
        if outcome is None and isinstance(target, pd.Series) and len(target) > 1:
            raise InputError(
                "Two stages take one target, for all areas together. For a target per area use "
                f"benchmark(by=), and for one per outcome name {in_python(option('outcome'))}."
            )
        return cls(posterior, areas, outcomes, posterior.targets(target, outcomes), weights)

    @cached_property
    def area_table(self) -> pd.DataFrame:
        return self.areas.common_columns(self.posterior.areas)

    @cached_property
    def size(self) -> str | None:
        """The column that adds up over each area."""
        if isinstance(self.weights, TwoStage):
            return None
        return self.posterior.size if self.weights is None else str(self.weights)

    def system(self, matrix: Sparse) -> System:
        return System(matrix, self.targets, [(self.outcomes.name, self.outcomes.labels)])

    def scalar_weights(self) -> tuple[Floats, Floats]:
        """Each unit's weight in its area (the paper's w), and each area's in the target (eta)."""
        if isinstance(self.weights, TwoStage):
            table = self.posterior.areas
            unit = column_values(self.weights.units, table, "unit weight")
            refuse_rows(table, unit < 0, "The unit weight is negative", "It must be at least zero.")
            empty = self.areas.sums(unit) == 0
            refuse_rows(
                self.area_table, empty, "The unit weights are all zero", "Give one a weight."
            )
            return unit, positive_values(self.weights.areas, self.area_table, "area weight")
        within = self.posterior.aggregation(self.areas, self.weights)
        if self.posterior.kind == "total":
            return within.coefficients, within.divisors
        totals = self.outcomes.sums(within.divisors)[self.outcomes.codes]
        return within.coefficients, within.divisors / totals


@dataclass(frozen=True)
class _Vectors:
    """The rows of a table, arranged as one vector of outcomes per unit or area."""

    table: pd.DataFrame
    outcomes: pd.Index
    owners: pd.DataFrame  # indexed by the vectors' ids
    rows: Integers  # (vector, outcome)

    @classmethod
    def of(cls, table: pd.DataFrame, outcomes: pd.Index) -> _Vectors:
        levels = [name for name in table.index.names if name != outcomes.name]
        if not 0 < len(levels) < table.index.nlevels or None in levels:
            raise InputError(
                "Weights that couple outcomes need estimates indexed by unit and outcome: a "
                "MultiIndex with named levels, one of them named in "
                f"{in_python(option('outcome'))}."
            )
        ids = pd.DataFrame(index=table.index)
        owners, kinds = Grouping.of(ids, levels), Grouping.of(ids, outcomes.name)
        rows = np.full((len(owners), len(outcomes)), -1, dtype=np.intp)
        rows[owners.codes, kinds.codes] = np.arange(len(table))
        vectors = pd.DataFrame(index=owners.labels)
        refuse_rows(
            vectors,
            np.any(rows < 0, axis=1),
            f"Some {outcomes.name} is missing",
            f"Each needs a row for every {outcomes.name}, if only with a missing direct estimate.",
        )
        return cls(table, outcomes, vectors, rows)

    def diagonal(self, values: Floats) -> Floats:
        result: Floats = values[self.rows][:, :, None] * np.eye(len(self.outcomes))
        return result

    def read(self, given: Any, argument: str) -> Floats:
        """Read a weight matrix for each vector. Anything but a DataFrame gives a diagonal one."""
        if not isinstance(given, pd.DataFrame):
            return self.diagonal(column_values(given, self.table, argument))
        names: dict[str, Any] = {
            "theirs": f"the {argument}s",
            "remedy": "Give it a column per outcome, and a row per outcome or per row of "
            "estimates.",
        }
        columns = given.columns[match(self.outcomes, given.columns, ours="the outcomes", **names)]
        given = given[columns].set_axis([str(name) for name in columns], axis="columns")
        values = np.column_stack([numbers_in(given, name, argument) for name in given])
        refuse_rows(given, np.isnan(values).any(axis=1), f"The {argument} is missing", "Use 0.")
        if given.index.nlevels == 1:
            common = values[match(self.outcomes, given.index, ours="the outcomes", **names)]
            return np.tile(common, (len(self.rows), 1, 1))
        order = match(self.table.index, given.index, ours="the estimates", **names)
        return values[order[self.rows]]

    def read_loss(self, given: Any, argument: str, *, may_be_singular: bool) -> Floats:
        matrices = self.read(given, argument)
        scaled, _ = _standardised(matrices)
        least = np.linalg.eigvalsh(scaled)[:, 0]
        skewed = np.abs(scaled - scaled.mT).max(axis=(1, 2)) > 1e-8
        refuse_rows(
            self.owners,
            skewed | (least < (-1e-12 if may_be_singular else 1e-12)),
            f"The {argument} is not symmetric and positive definite",
            "Correct it.",
        )
        return matrices

    def covariances(self, draws: Floats) -> Floats:
        """Each vector's posterior covariance between its outcomes."""
        rows = as_rows(draws)
        mean, total = rows.mean(axis=0), np.zeros((*self.rows.shape, len(self.outcomes)))
        for chunk in chunks(rows):
            centred = (rows[chunk] - mean)[:, self.rows]
            total += np.einsum("dvi,dvj->vij", centred, centred)
        # Outcomes that add up to a known total have a covariance that is singular up to rounding.
        scaled, divisors = _standardised(total / (len(rows) - 1))
        values, vectors = np.linalg.eigh(scaled)
        floored = (vectors * np.maximum(values, _LEAST_EIGENVALUE)[:, None, :]) @ vectors.mT
        varies = np.diagonal(total, axis1=1, axis2=2) > 0
        result: Floats = floored * divisors * (varies[:, :, None] & varies[:, None, :])
        return result


def _standardised(matrices: Floats) -> tuple[Floats, Floats]:
    """The matrices scaled to a diagonal of ones, and the divisors that did it."""
    root = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)))
    root = np.where(root > 0, root, 1)
    divisors = root[:, :, None] * root[:, None, :]
    return matrices / divisors, divisors


def _block_matrix(blocks: Floats, rows: Integers, columns: Integers) -> Sparse:
    from scipy import sparse

    row, column = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    matrix = sparse.csr_array((blocks.ravel(), (row.ravel(), column.ravel())))
    matrix.eliminate_zeros()
    return matrix


def _solve_coupled(stages: Stages, loss: Any) -> tuple[Floats, Sparse, Sparse]:
    """The units' estimates, and the matrices that take units to areas and areas to the target."""
    posterior, outcomes = stages.posterior, stages.outcomes.labels
    units, areas = _Vectors.of(posterior.areas, outcomes), _Vectors.of(stages.area_table, outcomes)
    area_of_row = np.argsort(areas.rows.ravel()) // len(outcomes)
    homes = area_of_row[stages.areas.codes[units.rows]]
    area = homes[:, 0]
    refuse_rows(
        units.owners,
        (homes != area[:, None]).any(axis=1),
        "The units are not nested in the areas: their outcomes lie in different ones",
        "Give each unit one area.",
    )
    if isinstance(stages.weights, TwoStage):
        unit_weight = units.read(stages.weights.units, "unit weight")
        area_weight = areas.read(stages.weights.areas, "area weight")
    else:
        unit, share = stages.scalar_weights()
        unit_weight, area_weight = units.diagonal(unit), areas.diagonal(share)
    to_areas = _block_matrix(unit_weight, areas.rows[area], units.rows)
    to_target = _block_matrix(area_weight, stages.outcomes.codes[areas.rows], areas.rows)

    if loss in ("raked", "weights"):
        raise InputError(
            f"{option('loss', loss)} has no form for matrix weights.",
            remedy="Use 'constant', 'inverse_variance', "
            f"'domain_weighted'{in_python(', or your own TwoStage(...)', '')}.",
        )
    if loss in ("inverse_variance", "domain_weighted"):
        direction = units.covariances(posterior.draws) @ unit_weight.mT
        scaled, divisors = _standardised(areas.covariances(map_draws(to_areas, posterior.draws)))
        area_loss = np.linalg.pinv(scaled, rtol=1e-10, hermitian=True) / divisors
        if loss == "domain_weighted":
            area_loss *= np.bincount(area)[:, None, None]
    else:
        given = loss if isinstance(loss, TwoStage) else TwoStage(1, 1)
        if given.units is None:
            raise InputError(
                "With matrix weights, the unit loss weight cannot be None.",
                remedy="Give it as a number, a column or a matrix.",
            )
        unit_loss = units.read_loss(given.units, "unit loss weight", may_be_singular=False)
        direction = np.linalg.solve(unit_loss, unit_weight.mT).astype(float)
        area_loss = areas.read_loss(given.areas, "area loss weight", may_be_singular=True)

    stacks = (as_rows(blocks) for blocks in (unit_weight, direction, area_weight, area_loss))
    problem = _core.CoupledProblem(area, *stacks)
    estimate = np.empty(len(posterior.areas))
    estimate[units.rows] = _core.benchmark_coupled(
        problem, stages.targets, posterior.estimate[units.rows]
    )
    return estimate, to_areas, to_target


def _losses(stages: Stages, loss: Any, unit: Floats, area: Floats) -> tuple[Floats, Floats]:
    """Each unit's direction of movement (the paper's w / xi), and each area's loss weight (phi)."""
    posterior, areas = stages.posterior, stages.areas
    if isinstance(loss, TwoStage):
        area_loss = column_values(loss.areas, stages.area_table, "area loss weight")
        refuse_rows(
            stages.area_table, area_loss < 0, "The area loss weight is negative", "Use 0 or more."
        )
        if loss.units is None:
            return np.ones(len(unit)), area_loss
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


def _require_even_shift(stages: Stages, unit: Floats, direction: Floats) -> None:
    """Theorem 2 needs xi proportional to w in each area, so that its units all shift alike.

    Only then does the loss split into a part for the areas' means and a part for their spreads.
    """
    areas = stages.areas
    typical = areas.sums(unit * direction)[areas.codes]
    is_uneven = (unit > 0) & (np.abs(direction - typical) > 1e-9 * typical)
    refuse_rows(
        stages.area_table,
        areas.sums(is_uneven) > 0,
        f"{bare('spread')} needs unit loss weights that are proportional to the unit weights "
        "within each area, and they are not",
        "To make them the unit weights, say loss=TwoStage(units=None, areas=...).",
    )


def _read_spread(stages: Stages, spread: Any, unit: Floats) -> Floats:
    """The weighted variance that the units' estimates are to have within each area."""
    posterior, areas = stages.posterior, stages.areas
    table, matrix = pd.DataFrame(index=areas.labels), areas.matrix(unit)
    off = np.abs(areas.sums(unit) - 1) > 1e-12
    refuse_rows(
        table,
        off,
        f"{bare('spread')} needs unit weights that sum to 1, and they do not",
        "Scale them.",
    )

    def within(rows: Floats) -> Floats:
        return map_draws(matrix, (rows - map_draws(matrix, rows).take(areas.codes, 1)) ** 2)

    wanted: Floats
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
    return wanted


def _solve_separate(
    stages: Stages, loss: Any, spread: Any, bounds: Floats
) -> tuple[Floats, Sparse, System]:
    """Solve with scalar weights, under which each outcome is a problem of its own."""
    posterior, areas = stages.posterior, stages.areas
    unit, area = stages.scalar_weights()
    to_areas = areas.matrix(unit)
    system = stages.system(stages.outcomes.matrix(area) @ to_areas)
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
    if wanted is not None:
        _require_even_shift(stages, unit, direction)
    estimate = _core.benchmark_two_stage(
        _core.Units(areas.codes, unit, direction, bounds[0], bounds[1]),
        _core.Groups(stages.outcomes.codes, area, area_loss),
        stages.targets,
        start,
    )
    if wanted is not None:
        # A unit of no weight is in no constraint, so a loss weight of its own holds it still.
        stretched = _core.match_spread(areas.codes, unit, wanted, estimate)
        estimate = np.where(direction == 0, start, stretched)
    return estimate, to_areas, system


def benchmark_two_stage(
    stages: Stages, loss: Any, spread: Any, bounds: Any
) -> tuple[Adjusted, Sparse]:
    """The units' result, and the matrix that takes units to areas."""
    posterior = stages.posterior
    if not isinstance(loss, TwoStage):
        one_of("loss", loss, LOSSES)
    is_coupled = _has_matrices(loss) or _has_matrices(stages.weights)
    is_coupled |= len(stages.outcomes) > 1 and loss in ("inverse_variance", "domain_weighted")
    may_spread = isinstance(loss, TwoStage) or loss == "weights"
    if spread is not None and (
        posterior.kind != "mean" or not may_spread or bounds is not None or is_coupled
    ):
        raise InputError(
            f"{bare('spread')} needs estimates of means and {option('loss', 'weights')}, and "
            "cannot be combined with bounds or matrix weights."
            + in_python(
                " For other area loss weights, say loss=TwoStage(None, areas).",
                " For other area loss weights, name their column in benchmark.area_loss.",
            )
        )
    limits = posterior.read_bounds(bounds)
    if not is_coupled:
        estimate, to_areas, system = _solve_separate(stages, loss, spread, limits)
    elif bounds is not None:
        raise InputError(
            "bounds cannot be combined with weights that couple the outcomes.",
            remedy=f"Use {option('loss', 'raked')}, 'constant' or "
            f"'weights'{in_python(', or give TwoStage(...) columns instead of matrices', '')}.",
        )
    else:
        estimate, to_areas, to_target = _solve_coupled(stages, loss)
        system = stages.system(to_target @ to_areas)

    miss = first_miss(system, posterior.estimate[None], estimate[None])
    if miss is not None:
        raise explain_miss(system, miss[1], limits, posterior.estimate, "")
    warn_if_large(system, posterior, is_ratio=loss == "raked")
    return Adjusted(posterior.within(limits, estimate), estimate=estimate), to_areas
