"""The periods and outcomes among a table's rows, across which nothing is added by accident."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..common import InputError, as_list, warn
from ._aggregation import Aggregation
from ._grouping import By, Grouping
from ._table import name_rows, unknown_name, weights_in

OUTCOME = "outcome"  # the index level that models give their outcomes


def require_level(ids: pd.Index, name: Any, argument: str) -> None:
    if not isinstance(name, str) or name not in ids.names:
        raise InputError(
            f"{argument} needs a level of the index of areas, and {name!r} is not one. "
            f"{unknown_name(str(name), filter(None, ids.names))} DataFrame.set_index makes levels."
        )


def apart_from(ids: pd.Index, levels: list[str]) -> Grouping:
    """The rows, grouped so that those of a group differ only in these levels."""
    parts = []
    for position, name in enumerate(ids.names):
        if name not in levels:
            codes, distinct = ids.get_level_values(position).factorize()
            parts.append(Grouping(pd.Index(distinct, name=name), codes))
    return Grouping.crossed(parts) if parts else Grouping.whole(len(ids))


@dataclass(frozen=True)
class Panel:
    time: str | None = None  # the names of index levels
    outcome: str | None = None
    change: str | None = None  # "change" or "relative change", if that is what the rows are
    sizes_differ: bool = False  # between the two periods of some change

    def check(self, ids: pd.Index) -> None:
        for argument, name in (("time", self.time), ("outcome", self.outcome)):
            if name is not None:
                require_level(ids, name, argument)
        if self.time is not None and self.time == self.outcome:
            raise InputError(f"Level {self.time!r} cannot be both time= and outcome=.")

    @property
    def levels(self) -> list[str]:
        return [name for name in (self.time, self.outcome) if name is not None]

    def within(self, ids: pd.Index) -> Panel:
        """Without the levels that these ids have lost."""
        return self._without([name for name in self.levels if name not in ids.names])

    def _without(self, names: list[str]) -> Panel:
        time, outcome = (None if name in names else name for name in (self.time, self.outcome))
        return replace(self, time=time, outcome=outcome)

    def unshadowed(self, table: pd.DataFrame) -> pd.DataFrame:
        """Without any column that would be read in place of a level."""
        shadows = [name for name in self.levels if name in table.columns]
        return table.drop(columns=shadows) if shadows else table

    def require_linear(self) -> None:
        if self.change == "relative change":
            raise InputError(
                "Relative changes neither add up nor average. Aggregate or benchmark the estimates "
                "first, and call change(relative=True) on the result."
            )

    def pooling(self, pool: By, by: By, table: pd.DataFrame, kind: str) -> Panel:
        """Without the levels that are to be added across on purpose."""
        names = as_list(pool)
        for name in names:
            if name not in self.levels:
                raise InputError(
                    f"pool names {name!r}, which is not the estimates' time or outcome. "
                    f"{unknown_name(str(name), self.levels)}"
                )
            if name in as_list(by):
                raise InputError(f"Level {name!r} cannot be both in by= and in pool=.")
            if name == self.outcome and kind == "mean":
                raise InputError(
                    f"These estimates are means, and an average across {name!r} would mix "
                    "different quantities. Estimate totals (kind='total') to add outcomes up."
                )
        if names:
            rows = apart_from(table.index, names)
            counts = rows.sums(None)[rows.codes]
            if (short := counts < counts.max()).any():
                warn(
                    f"Some areas lack a {' or '.join(names)} that others have, so less is pooled "
                    f"for {name_rows(table, short)}. Use select() to keep what all of them have."
                )
        return self._without(names)

    def groups(self, table: pd.DataFrame, by: By | Grouping) -> Grouping:
        """The groups of `by`, split by period and outcome."""
        if isinstance(by, Grouping) or not self.levels:
            return Grouping.of(table, by)
        names = as_list(by)
        names += [name for name in self.levels if name not in names]
        return Grouping.of(self.unshadowed(table), names)

    def aggregation(
        self,
        table: pd.DataFrame,
        kind: str,
        size: str | None,
        by: By | Grouping,
        weights: str | None,
    ) -> Aggregation:
        self.require_linear()
        if self.sizes_differ and kind == "mean" and weights is None:
            warn(
                f"Column {size!r} differs between the periods, so this mean of changes is not the "
                "change in the mean. For that, aggregate or benchmark first, then call change(). "
                f"To weight the changes by the later sizes, say weights={size!r}."
            )
        return Aggregation.of(table, kind, size, self.groups(table, by), weights)

    def pooled_sizes(self, table: pd.DataFrame, size: str, groups: Grouping) -> Any:
        """Each group's size, counting an area once for all its outcomes; None if that is unclear.

        Outcomes whose sizes differ may describe separate people or the same ones.
        """
        sizes, areas = weights_in(table, size, "size"), apart_from(table.index, [str(self.outcome)])
        if not np.array_equal(sizes[areas.members()][areas.codes], sizes):
            return None
        cells, owners = groups.split_by(areas.codes)
        return owners.sums(sizes[cells.members()])
