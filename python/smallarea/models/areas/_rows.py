"""The rows of an area-level model: one per area, or per area and period."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...common import Floats, InputError, Integers, Sparse
from ...data import (
    Grouping,
    as_frame,
    column,
    indexed_by,
    listing,
    positions_of,
    require_ids,
    sorted_order,
)
from ...spec import AR1, IID, RandomWalk, listed_effects
from ...survey import across_periods, correlation_matrix


def _indexed_by_period(data: Any, area: str, time: str) -> pd.DataFrame:
    frame = as_frame(data, "data")
    ids = pd.MultiIndex.from_arrays([column(frame, area, "area"), column(frame, time, "time")])
    if area == time:
        raise InputError(f"Column {area!r} cannot be both area= and time=.")
    if (repeated := ids.duplicated() & ids.to_frame().notna().all(axis=1).to_numpy()).any():
        raise InputError(
            f"Columns {area!r} and {time!r} repeat an area and period: "
            f"{listing(ids[repeated].unique())}. Keep one row for each."
        )
    require_ids(ids, f"Column {area!r} or {time!r}")
    positions_of(ids.unique(time))  # to refuse text now
    others = [name for name in frame.index.names if name not in (None, area, time, *frame.columns)]
    if others:
        frame = frame.reset_index(others)
    return frame.drop(columns=[area, time], errors="ignore").set_axis(ids)


@dataclass(frozen=True)
class AreaRows:
    """All the work is done in the order of the ids, so that shuffling rows changes no digit."""

    given: pd.DataFrame  # in the user's order
    order: Integers
    table: pd.DataFrame  # in that of the ids
    area: str
    time: str | None

    @classmethod
    def read(cls, data: Any, area: str, time: str | None) -> AreaRows:
        if time is None:
            try:
                given = indexed_by(data, area, "area")
            except InputError as error:
                if "duplicate ids" not in str(error):
                    raise
                raise InputError(
                    f"{error} For several periods, name their column in time=."
                ) from None
            order = sorted_order(given.index)
        else:
            given = _indexed_by_period(data, area, time)
            order = np.argsort(Grouping.of(given, [area, time]).codes)
        return cls(given, order, given.iloc[order], area, time)

    def __len__(self) -> int:
        return len(self.order)

    @property
    def with_ids(self) -> pd.DataFrame:
        """The table, with its ids among the columns."""
        ids = self.table.index
        return self.table.assign(
            **{str(name): ids.get_level_values(k) for k, name in enumerate(ids.names)}
        )

    @property
    def own_effects(self) -> list[IID]:
        """Each row's, and then each area's if that differs."""
        if self.time is None:
            return [IID(self.area)]
        repeats = self.table.index.get_level_values(0).has_duplicates
        return [IID([self.area, self.time]), IID(self.area)][: 1 + repeats]

    def require_series_in_time(self, effects: Any) -> None:
        """Integer ids would pass for periods."""
        for effect in listed_effects(effects):
            if self.time and isinstance(effect, AR1 | RandomWalk) and effect.column == self.area:
                raise InputError(
                    f"{effect._kind} takes the column of periods first, and {self.area!r} holds "
                    f"the areas. Write {effect._kind}({self.time!r}, by={self.area!r})."
                )

    def tabulated(self, of_gap: Any) -> pd.DataFrame:
        """A function's correlations between the periods."""
        periods = Grouping.of(self.table, self.time).labels
        return pd.DataFrame(correlation_matrix(of_gap, periods), periods, periods)

    def correlation(self, given: Any) -> Sparse | None:
        """Of the rows' sampling errors, from what is `given` for the periods."""
        if given is None:
            return None
        areas = Grouping.of(self.table, self.area)
        return across_periods(given, areas.codes, Grouping.of(self.table, self.time))

    def as_given(self, values: Floats) -> Floats:
        """From the order of the ids to that of the user's table."""
        reordered = np.empty_like(values)
        reordered[self.order] = values
        return reordered
