"""The results of a block model's outcomes, as one set whose index ends with the outcome."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...common import Floats, Sparse
from ...results import BlockChecks, BlockSketches, Estimates
from .._area_checks import predictive_p_value
from ..outcomes._data import JointData, stacked_index
from ._results import BlockResults


def _side_by_side(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    first = next(iter(tables.values()))
    order = np.arange(len(tables) * len(first)).reshape(len(tables), -1).T.ravel()
    return pd.concat(tables.values()).set_axis(stacked_index(first.index, list(tables))).iloc[order]


@dataclass(frozen=True)
class StackedResults:
    """A `BlockSource`. Each outcome's draws are views of the `parts`."""

    outcomes: Mapping[str, BlockResults]
    parts: list[Floats]
    data: JointData
    reference: int | None

    @property
    def _first(self) -> BlockResults:
        return next(iter(self.outcomes.values()))

    def _covariance(self, level: str) -> Sparse:
        geography = self._first.marginal.estimates.geography
        parents = geography.of_groups(geography.levels[level])
        return self.data.given_covariance(parents.matrix(np.ones(len(parents.codes))))

    @cached_property
    def levels(self) -> dict[str, Estimates]:
        return {
            level: Estimates._stacked(
                part,
                {name: each.levels[level] for name, each in self.outcomes.items()},
                self._covariance(level),
            )
            for level, part in zip(self._first.levels, self.parts, strict=False)
        }

    @cached_property
    def domains(self) -> dict[tuple[str, ...], Estimates]:
        return {
            by: Estimates._stacked(
                part, {name: each.domains[by] for name, each in self.outcomes.items()}
            )
            for by, part in zip(self._first.domains, self.parts[len(self.levels) :], strict=False)
        }

    def plain(self, name: str) -> Estimates:
        parts = {outcome: each.plain(name) for outcome, each in self.outcomes.items()}
        draws = self.parts[-1]
        if name != list(self.levels)[-1]:
            draws = np.stack([part.draws for part in parts.values()], -1).reshape(
                *draws.shape[:2], -1
            )
        return Estimates._stacked(draws, parts, self._covariance(name))

    def quasi_likelihood(self, name: str | None) -> pd.DataFrame:
        return _side_by_side(
            {outcome: each.quasi_likelihood(name) for outcome, each in self.outcomes.items()}
        )

    @cached_property
    def block_table(self) -> pd.DataFrame:
        return _side_by_side({name: each.block_table for name, each in self.outcomes.items()})

    def sketches(self) -> list[BlockSketches]:
        return [own for results in self.outcomes.values() for own in results.sketches()]

    def checks(self) -> BlockChecks:
        """Residuals are of each outcome taken alone."""
        each, count = (
            {name: part.checks() for name, part in self.outcomes.items()},
            len(self.outcomes),
        )
        columns = np.arange(self.parts[-1].shape[-1]).reshape(-1, count).T.ravel()
        return BlockChecks(
            predictive_p_value(self.data.used, self.parts[-1], columns),
            _side_by_side({name: checks.areas for name, checks in each.items()}),
            _side_by_side({name: checks.levels for name, checks in each.items()}),
            _side_by_side({name: checks.block_effects for name, checks in each.items()}),
            {
                f"{name}: {effect}": f"{name}: {sd}"
                for k, (name, checks) in enumerate(each.items())
                for effect, sd in checks.independent_effects.items()
                if k != self.reference
            },
        )
