"""Effects under which nearby periods are alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats, InputError, positive_number
from ...data import listing, positions_of
from ._base import Effect, column_names
from ._bound import Role, Structure


@dataclass(frozen=True)
class _Temporal(Effect):
    column: str
    _: KW_ONLY
    by: str | Sequence[str] | None = None
    step: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise InputError(
                f"{self._kind} takes the name of the column of periods, not {self.column!r}. For "
                "a series per area, name the areas' column in by=."
            )
        if self.step is not None:
            positive_number(f"{self._kind}'s step", self.step)

    @property
    def _columns(self) -> list[str]:
        by = [] if self.by is None else column_names(self.by, f"{self._kind}'s by")
        return [*by, self.column]

    def _gaps(self, labels: Any) -> Floats:
        """In steps, from the level before; zero where a series starts."""
        period, periods = labels.get_level_values(-1).factorize()
        times = positions_of(pd.Index(periods, name=self.column))
        if len(times) < 2:
            raise InputError(
                f"{self._kind} needs at least two periods, and column {self.column!r} has one. "
                "Remove it from effects."
            )
        series = np.zeros(len(labels))
        if self.by is not None:
            series = labels.droplevel(self.column).factorize()[0]
        gaps = np.diff(times[period]) / (self.step or np.diff(np.sort(times)).min())
        gaps = np.where(np.diff(series) == 0, gaps, 0)
        if (gaps < 0).any():
            raise InputError(
                f"The categories of column {self.column!r} are not in their order in time: "
                f"{listing(periods)}. Reorder them, or make it a plain column."
            )
        if not gaps.any():
            raise InputError(
                f"{self._kind} needs a series of at least two periods, and each {self.by!r} has "
                "one. Remove by=."
            )
        # So that 0.3 - 0.2 is one step of 0.1.
        return np.append(0, np.where(np.isclose(gaps, gaps.round(), 1e-6, 0), gaps.round(), gaps))


@dataclass(frozen=True)
class RandomWalk(_Temporal):
    """An effect that changes by an independent amount in each step of time.

    Over a gap of `d` steps the change has the variance ``d * sd**2``. Each series starts one step
    before its first period, at zero.

    Parameters
    ----------
    column : str
        The periods: numbers, dates, pandas Periods or an ordered categorical, at any spacing.
    by : str or list of str, optional
        A separate series for each value of these columns. The effect is then named ``"by:column"``.
    step : float, optional
        The length of a step, which for dates is in years. By default it is the shortest gap
        between two periods.
    """

    def _structure(self, labels: pd.Index, role: Role) -> Structure:
        return _Series("random_walk", self._gaps(labels))


@dataclass(frozen=True)
class AR1(_Temporal):
    """A stationary effect whose correlation over a gap of `d` steps is ``rho**d``.

    With ``by=`` a model's area column, it replaces the own effect of each area and period, which
    gives the model of Rao and Yu. A priori `rho` is uniform: on (-1, 1) if the gaps are whole steps
    and not all even, and otherwise on (0, 1).

    Parameters
    ----------
    column, by, step
        As for `RandomWalk`.
    """

    @property
    def _includes_independence(self) -> bool:
        return True

    def _structure(self, labels: pd.Index, role: Role) -> Structure:
        gaps = self._gaps(labels)
        has_sign = (gaps % 1 == 0).all() and (gaps % 2 == 1).any()
        return _Series("autoregression" if has_sign else "positive_autoregression", gaps)


@dataclass(frozen=True)
class _Series:
    process: str
    gaps: Floats

    basis = None

    @property
    def size(self) -> int:
        return len(self.gaps)

    @property
    def second_parameter(self) -> str | None:
        return None if self.process == "random_walk" else "rho"

    def for_sampler(self, prior: _core.ScalePrior) -> _core.Effect:
        return _core.TemporalEffect(getattr(_core.Process, self.process), self.gaps, prior)
