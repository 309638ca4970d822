"""What it means to aggregate estimates: totals are summed, and means are weighted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Sparse
from ._grouping import By, Grouping
from ._table import weights_in


@dataclass(frozen=True)
class Aggregation:
    groups: Grouping
    weights: Floats  # of each area: its size, or 1 for totals
    divisors: Floats  # of each group: the sum of its weights, or 1 for totals
    size: str | None  # the column that adds up over each group

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        kind: str,
        size: str | None,
        by: By | Grouping,
        weights: str | None,
    ) -> Aggregation:
        groups = Grouping.of(table, by)
        if kind == "total":
            if weights is not None:
                raise InputError(f"Totals are summed, so weights={weights!r} has no use. Omit it.")
            return cls(groups, np.ones(len(table)), np.ones(len(groups)), size)
        name = size if weights is None else weights
        if name is None:
            raise InputError(
                "These estimates are means, so aggregating them needs weights: name a column of "
                "population sizes in weights=. If they are totals, state kind='total' for them."
            )
        values = weights_in(table, name, "weights")
        sums = groups.sums(values)
        if (sums == 0).any():
            raise InputError(
                f"Column {name!r} is zero throughout {groups.describe(sums == 0)}, so there is no "
                "weighted mean. Give some area a weight, or join the group to another."
            )
        return cls(groups, values, sums, name)

    @cached_property
    def coefficients(self) -> Floats:
        """Of each area, in its group's total or mean."""
        return self.weights / self.divisors[self.groups.codes]

    @cached_property
    def matrix(self) -> Sparse:
        return self.groups.matrix(self.coefficients)


def mapped_range(matrix: Sparse, limits: Floats) -> Floats:
    """The least and greatest values of `matrix @ x`, for x between the two rows of `limits`."""
    entries = matrix.tocoo()
    used = entries.data != 0  # a stored zero would meet an infinite limit
    ends = entries.data[used] * limits.take(entries.col[used], axis=1)
    rows, count = entries.row[used], matrix.shape[0]
    return np.array(
        [np.bincount(rows, end, count) for end in (ends.min(axis=0), ends.max(axis=0))], float
    )
