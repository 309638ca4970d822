"""A fit's calibration as plain data, and the way in which a model predicts under its shifts."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..benchmarking import Goal, Scale
from ..common import Floats, InputError, option
from ..data import By
from ._estimates import EstimatesData


@dataclass(frozen=True)
class PartShifts:
    """What is added to the predictor in each part: each group of the crossed `columns`."""

    columns: tuple[str, ...]
    values: Floats  # (chain, draw, part, shift); one draw may serve for all
    # In a finite population, each part's own mean (chain, draw, part, outcome), and how much of
    # its cells' chance variation it shows, from zero to one.
    own_means: Floats | None = None
    chance: Floats | None = None

    @property
    def by(self) -> By:
        return self.columns[0] if len(self.columns) == 1 else [*self.columns] or None

    def plus(self, further: Floats | float) -> PartShifts:
        """Further shifts of the model's own means."""
        return replace(self, values=self.values + further, own_means=None, chance=None)


class Step(NamedTuple):
    """One grouping's targets, in the order of its aggregate. A group without one has NaN."""

    by: tuple[str, ...]
    targets: Floats
    is_exact: bool
    weight: Floats  # how far each target decides its group's value, from zero to one


@dataclass(frozen=True)
class Calibration:
    """All that a calibrated fit has beyond the fit that it came from."""

    estimates: EstimatesData
    shifts: PartShifts
    common: Floats | None  # further shifts for targets from the same survey, which no draw takes
    steps: tuple[Step, ...]
    options: Mapping[str, Any]  # those of `Targets.shifting`, which all steps share


class Shifting(ABC):
    """A fit's predictions under shifts of its predictor. With None, they are the fit's own."""

    scale: Scale
    grain = 0.0  # shifts that are closer than this give the same predictions
    shifts_areas = False  # whether the parts are the areas, whatever the targets' groups

    @abstractmethod
    def domain(self, shifts: PartShifts | None, by: By) -> EstimatesData: ...

    def measured(self, shifts: PartShifts | None, by: By) -> EstimatesData:
        """The quantity that the targets are of."""
        return self.domain(shifts, by)

    def slack(self, goal: Goal) -> Floats | float:
        """How far from its target a group may be left, if no shift comes closer."""
        return 0.0

    def by_chance(self, shifts: PartShifts, chance: Floats) -> Callable[[], Floats] | None:
        """What draws the means of the parts' own people, if the population is taken as finite."""
        return None

    def units(self, shifts: PartShifts | None) -> EstimatesData:
        raise NotImplementedError

    def indicators(
        self, shifts: PartShifts | None, wanted: tuple[Any, Any, Any, Any], settings: Any
    ) -> dict[Any, dict[str, EstimatesData]]:
        raise NotImplementedError


def refuse_options(options: Mapping[str, Any], *known: str) -> None:
    if foreign := [name for name in options if name not in known]:
        kind = "a cell model" if foreign[0] == "finite_population" else "a poverty map"
        raise InputError(
            f"{option(foreign[0])} is for the calibration of {kind}.", remedy="Leave it out."
        )
