"""Groups of areas, and the linear map from areas to their groups' totals or means."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from .._errors import InputError
from .._types import Floats, Integers, Sparse
from ._ids import listing
from ._table import column, is_blank, refuse_rows

By = str | Sequence[str] | None


@dataclass(frozen=True)
class Grouping:
    labels: pd.Index  # sorted, and without the categories that no area has
    codes: Integers  # each area's position in `labels`

    @classmethod
    def of(cls, table: pd.DataFrame, by: Any, argument: str = "by") -> Grouping:
        """Group by a column, by the crossing of several, or with None into one group."""
        if by is None:
            return cls(pd.Index(["all"]), np.zeros(len(table), dtype=np.intp))
        names = list(by) if isinstance(by, list | tuple) and by else [by]
        keys = [column(table, name, argument) for name in names]
        for key in keys:
            refuse_rows(
                table, is_blank(key), f"Column {key.name!r} is missing", "Give each a group."
            )
        crossed = pd.MultiIndex.from_arrays(keys) if len(keys) > 1 else pd.Index(keys[0])
        codes, labels = crossed.factorize(sort=True)
        return cls(cast(pd.Index, labels).set_names(names), codes)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def name(self) -> str:
        return " by ".join(str(name) for name in self.labels.names if name) or "group"

    def sums(self, values: Floats) -> Floats:
        return np.bincount(self.codes, values, len(self)).astype(float)

    def matrix(self, weights: Floats) -> Sparse:
        """The sparse (group, area) matrix that takes weighted sums."""
        from scipy import sparse

        places = self.codes, np.arange(len(self.codes))
        return sparse.csr_array((weights, places), shape=(len(self), len(self.codes)))

    def shares(self, weights: Floats, name: str) -> Floats:
        """Weights scaled to sum to one in each group."""
        sums = self.sums(weights)
        if (sums == 0).any():
            raise InputError(
                f"Column {name!r} is zero throughout {self.name} "
                f"{listing(self.labels[sums == 0])}, so there is no weighted mean. Give some area "
                "a weight, or join the group to another."
            )
        return weights / sums[self.codes]

    def common_columns(self, table: pd.DataFrame) -> pd.DataFrame:
        """A row per group, of the columns that vary within none."""
        first = np.unique(self.codes, return_index=True)[1]

        def is_common(values: pd.Series) -> bool:
            leaders = values.iloc[first[self.codes]].set_axis(values.index)
            return values.equals(leaders)

        kept = [name for name in table if name not in self.labels.names and is_common(table[name])]
        return table[kept].iloc[first].set_axis(self.labels)
