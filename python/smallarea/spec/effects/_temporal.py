"""Effects under which nearby periods are alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ...common import Floats, InputError, option, positive_number, whole_number
from ...data import listing, positions_of
from .._effects import Effect, Role, Structure, column_names
from .._priors import Uniform


@dataclass(frozen=True)
class _Temporal(Effect):
    column: str
    _: KW_ONLY
    by: str | Sequence[str] | None = None
    step: float | None = None

    _is_temporal: ClassVar = True

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise InputError(
                f"{self._kind} takes the name of the column of periods, not {self.column!r}. For a "
                f"series per area, name the areas' column in {option('effects.by')}."
            )
        if self.step is not None:
            positive_number(f"{self._kind}'s step", self.step)

    @property
    def _columns(self) -> list[str]:
        by = [] if self.by is None else column_names(self.by, f"{self._kind}'s by")
        return [*by, self.column]

    def _steps(self, labels: Any) -> tuple[Floats, Floats]:
        """Each level's time from the middle period, and its gap from the level before, in steps.

        The gap is zero where a series starts.
        """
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
        step = self.step or np.diff(np.sort(times)).min()
        gaps = np.where(np.diff(series) == 0, np.diff(times[period]) / step, 0)
        if (gaps < 0).any():
            raise InputError(
                f"The categories of column {self.column!r} are not in their order in time: "
                f"{listing(periods)}. Reorder them, or make it a plain column."
            )
        if not gaps.any():
            raise InputError(
                f"{self._kind} needs a series of at least two periods, and each {self.by!r} has "
                "one.",
                remedy=f"Remove {option('effects.by')}.",
            )
        # Rounding makes 0.3 - 0.2 exactly one step of 0.1.
        gaps = np.where(np.isclose(gaps, gaps.round(), 1e-6, 0), gaps.round(), gaps)
        return (times[period] - times.mean()) / step, np.append(0, gaps)


@dataclass(frozen=True)
class RandomWalk(_Temporal):
    """An effect whose level, or whose slope, changes by an independent amount in each step of time.

    Over `d` steps the change has the variance ``d * sd**2``. Each series starts one step before
    its first period, at zero.

    Parameters
    ----------
    column : str
        The periods: numbers, dates, pandas Periods or an ordered categorical, at any spacing.
    by : str or list of str, optional
        A separate series for each value of these columns. The effect is then named ``"by:column"``.
    step : float, optional
        The length of a step, which for dates is in years. By default it is the shortest gap
        between two periods.
    order : {1, 2}
        With 2 it is the slope that changes, which gives a smooth curve and carries a trend on into
        periods without data. Each series then also has a straight trend, whose slope per step has
        the standard deviation ``trend_sd(column)``.
    """

    _: KW_ONLY
    order: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("RandomWalk's order", self.order, 1, 2)

    @property
    def _arguments(self) -> dict[str, Any]:
        """The default order is left out, so that runs of earlier releases are still recognised."""
        return {name: value for name, value in vars(self).items() if (name, value) != ("order", 1)}

    def _structure(self, labels: pd.Index, role: Role) -> Structure:
        from scipy import sparse

        times, gaps = self._steps(labels)
        count, continues = len(gaps), gaps > 0
        lengths = np.where(continues, gaps, 1)
        changes = sparse.eye_array(count) - sparse.diags_array(continues[1:] * 1.0, offsets=-1)
        slopes = sparse.diags_array(1 / lengths) @ changes
        if self.order == 1:
            ranks = np.array([count], dtype=float)
            return Structure("penalised", count, {"sd": None}, [changes.T @ slopes], [ranks])
        if not (continues[1:] & continues[:-1]).any():
            raise InputError(
                "RandomWalk of order 2 needs a series of at least three periods, and column "
                f"{self.column!r} gives none more than two.",
                remedy=f"Use {option('effects.order', 1)}.",
            )
        # A slope belongs to the middle of its gap, so two of them lie half of both gaps apart.
        apart = (lengths + np.where(continues, np.roll(lengths, 1), 1)) / 2
        bends = changes @ slopes
        walk = bends.T @ sparse.diags_array(1 / apart) @ bends
        # The trends are unknowns of their own. Within the walk's precision, a small sd would
        # leave them no digits.
        trends = sparse.csr_array((times, (np.arange(count), np.cumsum(~continues) - 1)))
        series = trends.shape[1]
        terms = [
            sparse.block_diag([walk, sparse.csr_array((series, series))], format="csr"),
            sparse.block_diag(
                [sparse.csr_array(walk.shape), sparse.eye_array(series)], format="csr"
            ),
        ]
        basis = sparse.hstack([sparse.eye_array(count), trends], format="csr")
        ranks, parameters = np.array([count, series], dtype=float), {"sd": None, "trend_sd": None}
        return Structure("penalised", count + series, parameters, terms, [ranks], basis, 3)


@dataclass(frozen=True)
class AR1(_Temporal):
    """A stationary effect whose correlation over a gap of `d` steps is ``rho**d``.

    With ``by=`` a model's area column, it replaces the area effect of each area and period, which
    gives the model of Rao and Yu. A priori `rho` is uniform: on (-1, 1) if the gaps are whole steps
    and not all even, and otherwise on (0, 1).

    Parameters
    ----------
    column, by, step
        As for `RandomWalk`.
    """

    _includes_independence: ClassVar = True

    def _structure(self, labels: pd.Index, role: Role) -> Structure:
        _, gaps = self._steps(labels)
        has_sign = (gaps % 1 == 0).all() and (gaps % 2 == 1).any()
        parameters = {"sd": None, "rho": Uniform(-1 if has_sign else 0, "correlation")}
        return Structure("autoregression", len(gaps), parameters, vectors=[gaps])
