"""Groups of areas, and the linear map from areas to their groups' totals or means."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, Mask, Sparse
from ._ids import listing
from ._table import column, is_blank, refuse_rows

By = str | Sequence[str] | None

_MOST_KEYS = 2**62


@dataclass(frozen=True)
class Grouping:
    labels: pd.Index  # sorted, and without the categories that no area has
    codes: Integers  # each area's position in `labels`

    WHOLE: ClassVar[str] = "all areas together"

    @classmethod
    def of(cls, table: pd.DataFrame, by: Any, argument: str = "by") -> Grouping:
        """Group by a column, by the crossing of several, or with None into one group."""
        if isinstance(by, Grouping):
            return by
        if by is None:
            return cls.whole(len(table))
        names = list(by) if isinstance(by, list | tuple) and by else [by]
        if len({str(name) for name in names}) < len(names):
            raise InputError(f"{argument} names a column twice: {names}.")
        parts = []
        for name in names:
            code, distinct = column(table, name, argument).factorize(sort=True)
            level = pd.Index(distinct, name=name, tupleize_cols=False)
            blank = np.append(is_blank(level), True)[code]  # a missing value has the code -1
            refuse_rows(table, blank, f"Column {name!r} is missing", "Give each a group.")
            parts.append(cls(level, code))
        return cls.crossed(parts)

    @classmethod
    def whole(cls, count: int) -> Grouping:
        """One group of that many rows."""
        return cls(pd.Index(["all"]), np.zeros(count, dtype=np.intp))

    @classmethod
    def crossed(cls, parts: Sequence[Grouping]) -> Grouping:
        """The combinations that occur. A single part is returned as it is."""
        if len(parts) == 1:
            return parts[0]
        codes, count = parts[0].codes, len(parts[0])
        for part in parts[1:]:
            if count * len(part) > _MOST_KEYS:
                distinct, codes = np.unique(codes, return_inverse=True)
                count = len(distinct)
            codes, count = codes * len(part) + part.codes, count * len(part)
        codes, distinct = pd.factorize(codes, sort=True)
        member = cls(pd.RangeIndex(len(distinct)), codes).members()
        levels: Any = [part.labels for part in parts]
        places: Any = [part.codes[member] for part in parts]
        return cls(pd.MultiIndex(levels, places, names=[level.name for level in levels]), codes)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def name(self) -> str:
        return " by ".join(str(name) for name in self.labels.names if name) or self.WHOLE

    def describe(self, chosen: Mask) -> str:
        return (
            self.name if self.name == self.WHOLE else f"{self.name} {listing(self.labels[chosen])}"
        )

    def sums(self, values: Floats | Mask | None) -> Floats:
        """With None, the counts."""
        return np.bincount(self.codes, values, len(self)).astype(float)

    def split_by(self, codes: Integers) -> tuple[Grouping, Grouping]:
        """The cells into which other `codes` cut the groups, and the group of each cell."""
        width = codes.max() + 1
        keys, cell = np.unique(self.codes * width + codes, return_inverse=True)
        return Grouping(pd.RangeIndex(len(keys)), cell), Grouping(self.labels, keys // width)

    def parents(self, codes: Integers) -> Integers | None:
        """The one of those other `codes` that each group has, unless some group has several."""
        found = np.zeros(len(self), dtype=np.intp)
        found[self.codes] = codes
        return found if np.array_equal(found[self.codes], codes) else None

    def take(self, rows: Integers) -> Grouping:
        return Grouping(self.labels, self.codes[rows])

    def matrix(self, weights: Floats) -> Sparse:
        """The sparse (group, area) matrix that takes weighted sums."""
        from scipy import sparse

        columns = weights, self.codes, np.arange(len(self.codes) + 1)  # one entry in each
        matrix = sparse.csc_array(columns, shape=(len(self), len(self.codes)), copy=True)
        matrix.eliminate_zeros()  # an area of no weight must not pass on a NaN
        return matrix

    def members(self) -> Integers:
        """Any one row of each group."""
        member = np.zeros(len(self), dtype=np.intp)
        member[self.codes] = np.arange(len(self.codes))
        return member

    def common_columns(self, table: pd.DataFrame) -> pd.DataFrame:
        """A row per group, of the columns that vary within none."""
        member = self.members()

        def is_common(values: pd.Series) -> bool:
            leaders = values.iloc[member[self.codes]].set_axis(values.index)
            return values.equals(leaders)

        kept = [name for name in table if name not in self.labels.names and is_common(table[name])]
        return table[kept].iloc[member].set_axis(self.labels)
