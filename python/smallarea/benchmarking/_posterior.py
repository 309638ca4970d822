"""What a benchmark needs to know of the estimates, what it returns, and their new intervals."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from .. import _core
from ..common import Floats, InputError, available_cores, bare, in_python, option, warn
from ..data import (
    Aggregation,
    By,
    Grouping,
    Panel,
    as_rows,
    chunks,
    column,
    is_number,
    name_rows,
    refuse_rows,
)
from ._targets import column_values, group_values

_BOUNDS = in_python(f"{option('bounds')}(lower, upper)", option("bounds"))


def selecting(level: str) -> str:
    return in_python(f"select({level}=...)", "data.keep")


def variance_of(draws: Floats) -> Floats:
    sd: Floats = _core.summarise(draws, np.empty(0), available_cores())[1]
    return sd**2


@dataclass(frozen=True)
class Posterior:
    draws: Floats
    estimate: Floats  # the draws' mean, unless an earlier benchmark moved it
    areas: pd.DataFrame
    kind: str
    size: str | None
    limits: Floats  # two rows: the range that the model's link allows
    panel: Panel = field(default_factory=Panel)
    size_draws: Floats | None = None  # if the sizes are uncertain

    @cached_property
    def variance(self) -> Floats:
        return variance_of(self.draws)

    def aggregation(self, by: By | Grouping, weights: str | None) -> Aggregation:
        aggregation = self.panel.aggregation(self.areas, self.kind, self.size, by, weights)
        return aggregation.with_size_draws(self.size, self.size_draws)

    def stacked(self, given: Any) -> Any:
        """A table with a column for each outcome becomes a Series by group and outcome."""
        if not isinstance(given, pd.DataFrame) or self.panel.outcome is None:
            return given
        columns = [given.iloc[:, k] for k in range(given.shape[1])]
        long = pd.concat(columns, keys=given.columns, names=[self.panel.outcome])
        return long.reorder_levels([*range(1, long.index.nlevels), 0])

    def targets(self, given: Any, groups: Grouping) -> Floats:
        """Read a target for each group. One figure never serves several periods or outcomes."""
        labels, levels, given = groups.labels, self.panel.levels, self.stacked(given)
        if levels and is_number(given) and len(labels) == 1:
            given = pd.Series(given, index=labels)
        lacks_levels = (
            isinstance(given, pd.Series)
            and given.index.nlevels < labels.nlevels
            and not any(isinstance(key, tuple) for key in given.index)
        )
        if levels and (is_number(given) or lacks_levels):
            raise InputError(
                f"These estimates need a target for each {' and '.join(levels)}: "
                f"{in_python('a Series indexed by', 'a figure for each')} "
                f"{groups.name}{in_python(', as aggregate() is', '')}. To benchmark just one, take "
                f"it first with {selecting(levels[0])}."
            )
        return group_values(given, labels, "target")

    def read_bounds(self, bounds: Any) -> Floats:
        """A row of lower bounds and a row of upper ones, infinite where there is none.

        An area that is known exactly, as when it was enumerated, is bound to its value.
        """
        limits = np.outer([-np.inf, np.inf], np.ones(len(self.areas)))
        is_known = self.limits[0] == self.limits[1]
        if bounds is None:
            return np.where(is_known, self.limits, limits)
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise InputError(
                f"{bare('bounds')} must be (lower, upper), each a number, a column or None, not "
                f"{bounds!r}."
            )
        for limit, given in zip(limits, bounds, strict=True):
            # Infinity on the open side means no bound; it is read as the largest finite number.
            open_side = limit[0]
            largest = np.nextafter(open_side, 0)
            if isinstance(given, str):
                given = column(self.areas, given, "bounds")
            if isinstance(given, pd.Series) and given.dtype.kind == "f":
                given = given.astype(float).replace(open_side, largest)
            if given is not None and not (isinstance(given, float) and given == open_side):
                values = column_values(given, self.areas, "bound")
                limit[:] = np.where(values == largest, open_side, values)
        refuse_rows(
            self.areas, limits[0] > limits[1], "The lower bound exceeds the upper", "Swap them."
        )
        return np.where(is_known, self.limits, limits)

    def warn_of_stray_draws(self, draws: Floats) -> None:
        if not np.isfinite(self.limits).any():
            return
        rows, stray = as_rows(draws), np.zeros(len(self.areas))
        for chunk in chunks(rows):
            stray += np.sum((rows[chunk] < self.limits[0]) | (rows[chunk] > self.limits[1]), axis=0)
        often_stray = stray > 0.05 * len(rows)
        if often_stray.any():
            warn(
                "Over 5% of the new draws are out of the range that the model's link allows for "
                f"{name_rows(self.areas, often_stray)}, so the interval was cut. With "
                "per_draw, give bounds; with target_se, treat those areas' intervals as rough."
            )

    def within(self, bounds: Floats, estimate: Floats) -> Floats:
        """Returns the range to cut intervals to, and warns if an estimate left the link's range."""
        slack = 1e-12 * np.abs(self.estimate)
        outside = (estimate < self.limits[0] - slack) | (estimate > self.limits[1] + slack)
        if outside.any():
            warn(
                "Benchmarking took the estimate out of the range that the model's link, or an "
                "earlier benchmark's bounds, allow for "
                f"{name_rows(self.areas, outside)}. Keep it inside with {_BOUNDS}."
            )
        return np.array(
            [np.maximum(self.limits[0], bounds[0]), np.minimum(self.limits[1], bounds[1])]
        )


@dataclass(frozen=True)
class Adjusted:
    """A benchmark's result: either new estimates, with the draws unchanged, or new draws."""

    limits: Floats
    estimate: Floats | None = None
    draws: Floats | None = None


def moved_interval(draws: Floats, statistics: Floats, estimate: Floats, tail: float) -> Floats:
    """Intervals around estimates that a benchmark moved away from their draws' mean.

    `statistics` has four rows: the draws' mean, their sd, and the two ends of their interval.
    """
    mean, sd, plain = statistics[0], statistics[1], statistics[2:]
    shift = estimate - mean
    # The interval keeps its shape, stretched from the posterior sd to the root posterior MSE.
    normal = NormalDist().inv_cdf(tail) * np.outer([1, -1], np.ones(len(mean)))
    shape = np.divide(plain - mean, sd, out=normal, where=sd > 0)
    interval: Floats = estimate + np.hypot(sd, shift) * shape

    # That is enough for a normal posterior. A skewed one's short tail would be left behind, so the
    # trailing end goes back until the interval holds its share of the draws.
    rows = as_rows(draws)
    allowed = int(2 * tail * len(rows))
    by_chance = allowed + 2 * np.sqrt(allowed) + 2
    outside = np.zeros(len(mean), dtype=np.intp)
    for chunk in chunks(rows):
        outside += np.count_nonzero((rows[chunk] < interval[0]) | (rows[chunk] > interval[1]), 0)
    for area in np.flatnonzero(outside > by_chance):
        sign = -1 if shift[area] < 0 else 1  # mirrors the area, so that its shift is upwards
        values = sign * rows[:, area]
        leading = max((sign * interval[:, area]).max(), (sign * plain[:, area]).max())
        spare = max(allowed - int(np.count_nonzero(values > leading)), 0)
        trailing = min((sign * interval[:, area]).min(), np.partition(values, spare)[spare])
        interval[:, area] = np.sort([sign * trailing, sign * leading])
    return interval
