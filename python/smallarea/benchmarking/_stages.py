"""The two stages of Ghosh and Steorts: units within areas, and areas within a target."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from ..common import Floats, InputError, as_list
from ..data import By, Grouping, column, listing, refuse_rows
from ._posterior import Posterior
from ._solving import positive_values
from ._targets import TwoStage, column_values


def has_matrices(given: Any) -> bool:
    stages = (given.units, given.areas) if isinstance(given, TwoStage) else ()
    return any(isinstance(stage, pd.DataFrame) for stage in stages)


@dataclass(frozen=True)
class Stages:
    """With several outcomes, a unit or an area has one row for each."""

    posterior: Posterior
    areas: Grouping  # of the units' rows
    outcomes: Grouping  # of the areas' rows; one group if there is one outcome
    targets: Floats
    weights: Any  # as the user gave them

    @classmethod
    def of(
        cls, posterior: Posterior, target: Any, by: By, outcome: str | None, weights: Any
    ) -> Stages:
        if by is None:
            raise InputError("Two stages need by=: the column that puts the units into areas.")
        levels = posterior.panel.levels
        if levels and len({*levels, outcome or levels[0]}) > 1:
            raise InputError(
                "Two stages keep one level apart, but here there are "
                f"{listing(dict.fromkeys(filter(None, [*levels, outcome])))}. Take one {levels[0]} "
                f"at a time, with select({levels[0]}=...)."
            )
        outcome = levels[0] if levels else outcome
        columns = as_list(by)
        if levels and len(columns) > 1:  # as in aggregate, the level may be named among the groups
            columns = [name for name in columns if name != outcome]
        if outcome is not None:
            column(posterior.areas, outcome, "outcome")
        if outcome in columns:
            raise InputError(f"Column {outcome!r} cannot be both by= and outcome=.")
        areas = Grouping.of(posterior.areas, columns if outcome is None else [*columns, outcome])
        outcomes = Grouping.of(pd.DataFrame(index=areas.labels), outcome, "outcome")
        if outcome is None and isinstance(target, pd.Series) and len(target) > 1:
            raise InputError(
                "Two stages take one target, for all areas together. For a target per area use "
                "benchmark(by=), and for one per outcome name outcome=."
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

    def scalar_weights(self) -> tuple[Floats, Floats]:
        """The paper's w and eta."""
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
