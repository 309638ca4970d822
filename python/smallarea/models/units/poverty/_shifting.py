"""A poverty map under a calibration, whose shifts are one more effect on its predictor."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ....benchmarking import SCALES, Goal, Scale
from ....common import Floats, InputError, option
from ....data import By
from ....indicators import Indicator, Request
from ....inference import Settings
from ....results import EstimatesData, FitData, PartShifts, Shifting
from ._census import CensusGroups
from ._simulation import Households, IncomeDraws

if TYPE_CHECKING:
    from ._incomes import IncomeTargets

_SINGLE_PRECISION = 5e-7  # Incomes are simulated in it, so their mean cannot be set more finely.


@dataclass(frozen=True)
class IncomeShifts:
    """The shifts of the census's `parts`, in sds of the units' errors."""

    parts: CensusGroups
    values: Floats  # (draw, part); one draw may serve for all

    def of_draws(self, draws: IncomeDraws) -> IncomeDraws:
        effects = [*draws.effects, draws.unit_sd[:, None] * self.values]
        return replace(
            draws, effects=effects, effect_sds=np.pad(draws.effect_sds, ((0, 0), (0, 1)))
        )

    def of_households(self, chunks: Iterable[Households]) -> Iterator[Households]:
        """Makes the households' last grouping, which is into the parts, the levels of an effect."""
        for each in chunks:
            slopes = each.slopes
            if slopes is not None:
                slopes = np.column_stack([slopes, np.ones(len(slopes))])
            levels = np.column_stack([each.levels, each.groups[:, -1]])
            yield replace(each, levels=levels, slopes=slopes, groups=each.groups[:, :-1])


@dataclass(frozen=True)
class ShiftedIncomes(Shifting):
    targets: IncomeTargets
    fit: FitData
    options: Mapping[str, Any]  # They say which indicator the targets are of.
    grain = 1e-5

    @cached_property
    def _indicator(self) -> Indicator:
        given = self.options
        request = Request.of(
            given.get("indicator", "mean"), given.get("line"), given.get("weights")
        )
        indicator, *others = request.indicators
        is_relative = indicator.line is not None and indicator.line.median_share is not None
        if others or not indicator.is_additive or is_relative:
            raise InputError(
                "A shift of all incomes in a group can set one mean, headcount, gap or severity, "
                "at a line that does not move with the incomes.",
                remedy=f"Name one of those in {option('indicator')}, with one {option('line')}.",
            )
        return indicator

    @cached_property
    def scale(self) -> Scale:  # type: ignore[override]
        return SCALES["logit" if self._indicator.kind == "headcount" else "log"]

    def slack(self, goal: Goal) -> Floats | float:
        if self._indicator.kind == "headcount":  # It moves by whole households.
            return 0.5 / goal.aggregation.divisors[goal.rows]
        return _SINGLE_PRECISION * np.nan_to_num(goal.values)

    def _shifted(self, shifts: PartShifts | None) -> IncomeTargets:
        if shifts is None:
            return self.targets
        incomes = self.targets.incomes
        # A positive shift raises the indicator, and so lowers the incomes if that is of poverty.
        values = shifts.values.reshape(-1, shifts.values.shape[2])
        values = values if self._indicator.kind == "mean" else -values
        moved = IncomeShifts(incomes.census.groups(shifts.by, None), values)
        return replace(self.targets, incomes=replace(incomes, shifts=moved))

    def domain(self, shifts: PartShifts | None, by: By) -> EstimatesData:
        return self._shifted(shifts).domain(self.fit, by)

    def measured(self, shifts: PartShifts | None, by: By) -> EstimatesData:
        indicator, given = self._indicator, self.options
        wanted = indicator.kind, given.get("line"), {"parts": by or "all"}, given.get("weights")
        (found,) = self.indicators(shifts, wanted, Settings.of(self.fit))["parts"].values()
        if indicator.kind == "mean":  # The logarithm of a mean is what the shifts are found by.
            found._limits = np.outer([0, np.inf], np.ones(len(found)))
        return found

    def units(self, shifts: PartShifts | None) -> EstimatesData:
        return self.targets.units(self.fit)

    def indicators(
        self, shifts: PartShifts | None, wanted: tuple[Any, Any, Any, Any], settings: Any
    ) -> dict[Any, dict[str, EstimatesData]]:
        return self._shifted(shifts).indicators(self.fit, wanted, settings)
