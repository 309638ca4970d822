"""Theorem 3 of Ghosh and Steorts: a vector of outcomes per unit, with matrix weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import _core
from ..common import Floats, InputError, Integers, Sparse
from ..data import Grouping, as_rows, chunks, map_draws, match, numbers_in, refuse_rows
from ._stages import Stages
from ._targets import TwoStage, column_values

_LEAST_EIGENVALUE = 1e-6  # of a correlation matrix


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
                "MultiIndex with named levels, one of them named in outcome=."
            )
        ids = pd.DataFrame(index=table.index)
        owners, kinds = Grouping.of(ids, levels), Grouping.of(ids, outcomes.name)
        rows = np.full((len(owners), len(outcomes)), -1, dtype=np.intp)
        rows[owners.codes, kinds.codes] = np.arange(len(table))
        vectors = cls(table, outcomes, pd.DataFrame(index=owners.labels), rows)
        lacking = np.any(rows < 0, axis=1)
        remedy = (
            f"Each needs a row for every {outcomes.name}, if only with a missing direct estimate."
        )
        vectors.refuse(lacking, f"Some {outcomes.name} is missing", remedy)
        return vectors

    def refuse(self, vectors: Any, problem: str, remedy: str) -> None:
        refuse_rows(self.owners, vectors, problem, remedy)

    def diagonal(self, values: Floats) -> Floats:
        result: Floats = values[self.rows][:, :, None] * np.eye(len(self.outcomes))
        return result

    def read(self, given: Any, argument: str) -> Floats:
        """A matrix per vector. Anything but a DataFrame gives its diagonal."""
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
        return values[
            match(self.table.index, given.index, ours="the estimates", **names)[self.rows]
        ]

    def read_loss(self, given: Any, argument: str, *, may_be_singular: bool) -> Floats:
        matrices = self.read(given, argument)
        scaled, _ = _unit_diagonal(matrices)
        least = np.linalg.eigvalsh(scaled)[:, 0]
        skewed = np.abs(scaled - scaled.mT).max(axis=(1, 2)) > 1e-8
        self.refuse(
            skewed | (least < (-1e-12 if may_be_singular else 1e-12)),
            f"The {argument} is not symmetric and positive definite",
            "Correct it.",
        )
        return matrices

    def covariances(self, draws: Floats) -> Floats:
        rows = as_rows(draws)
        mean, total = rows.mean(axis=0), np.zeros((*self.rows.shape, len(self.outcomes)))
        for chunk in chunks(rows):
            centred = (rows[chunk] - mean)[:, self.rows]
            total += np.einsum("dvi,dvj->vij", centred, centred)
        # Outcomes that add up to a known total have a covariance that is singular up to rounding.
        scaled, divisors = _unit_diagonal(total / (len(rows) - 1))
        values, vectors = np.linalg.eigh(scaled)
        floored = (vectors * np.maximum(values, _LEAST_EIGENVALUE)[:, None, :]) @ vectors.mT
        varies = np.diagonal(total, axis1=1, axis2=2) > 0
        result: Floats = floored * divisors * (varies[:, :, None] & varies[:, None, :])
        return result


def _unit_diagonal(matrices: Floats) -> tuple[Floats, Floats]:
    """The matrices scaled so that the outcomes' units do not matter, and the divisors."""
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


def solve_coupled(stages: Stages, loss: Any) -> tuple[Floats, Sparse, Sparse]:
    """The units' estimates, and the matrices that take units to areas and areas to the target."""
    posterior, outcomes = stages.posterior, stages.outcomes.labels
    units, areas = _Vectors.of(posterior.areas, outcomes), _Vectors.of(stages.area_table, outcomes)
    area_of_row = np.argsort(areas.rows.ravel()) // len(outcomes)
    homes = area_of_row[stages.areas.codes[units.rows]]
    area = homes[:, 0]
    units.refuse(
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
            f"loss={loss!r} has no form for matrix weights. Use 'constant', 'inverse_variance', "
            "'domain_weighted', or your own TwoStage(...)."
        )
    if loss in ("inverse_variance", "domain_weighted"):
        direction = units.covariances(posterior.draws) @ unit_weight.mT
        scaled, divisors = _unit_diagonal(areas.covariances(map_draws(to_areas, posterior.draws)))
        area_loss = np.linalg.pinv(scaled, rtol=1e-10, hermitian=True) / divisors
        if loss == "domain_weighted":
            area_loss *= np.bincount(area)[:, None, None]
    else:
        given = loss if isinstance(loss, TwoStage) else TwoStage(1, 1)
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
