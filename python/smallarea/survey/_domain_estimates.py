"""Design-based estimates of a set of domains."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, one_of, warn
from ..data import indexed_by, numbers_in, refuse_rows
from ._linearisation import Linearised
from ._replication import Replicated, Replicates

_MOST_IN_COVARIANCE = 15_000
_AMPLE_TO_JUDGE = 10  # rows and replicates


Covariance = Linearised | Replicated


class DomainEstimates:
    """Direct estimates, from a `Design` or from published replicates.

    Attributes
    ----------
    table : DataFrame
        Indexed by domain: the `estimate`, its `se`, and a `flag` that is empty unless that error
        cannot be trusted. A design adds the units `n`, the `design_effect` and `effective_n`.
    kind : {"mean", "total"}
    """

    def __init__(
        self,
        table: pd.DataFrame,
        covariance: Covariance,
        kind: str,
        freedom: int,
        spread: Floats | None = None,
    ) -> None:
        self.table, self.kind = table.copy(), kind
        self._table, self._covariance, self._freedom = table, covariance, freedom
        self._spread = spread  # what the weights alone say of each variance, up to a factor

    @classmethod
    def from_replicates(
        cls,
        data: Any,
        estimate: str,
        *,
        area: str,
        replicates: Sequence[str],
        kind: str = "total",
        replicate_method: str | None = None,
        fay: float | None = None,
        replicate_scale: float | Sequence[float] | None = None,
        replicate_centre: str = "estimate",
    ) -> DomainEstimates:
        """Take published estimates, with their errors from published replicates.

        Parameters
        ----------
        data : pandas, Polars or Arrow table
            A row per area.
        estimate : str
            The column of estimates.
        area : str
            The column of ids.
        replicates : list of str
            A column for each replicate of the estimate.
        kind : {"total", "mean"}
        replicate_method, fay, replicate_scale, replicate_centre
            As for `Design`.
        """
        table = indexed_by(data, area, "area")
        values = numbers_in(table, estimate, "estimate")
        refuse_rows(
            table, np.isnan(values), f"Column {estimate!r} is missing", "Leave those rows out."
        )
        given = Replicates.read(
            table, replicates, replicate_method, fay, replicate_scale, replicate_centre
        )
        if estimate in list(replicates):
            raise InputError(
                f"Column {estimate!r} is the estimate, and no replicate. Remove it from "
                "replicates=."
            )
        covariance = given.covariance_of(values, given.values)
        squares = covariance.deviations**2
        is_largest = squares == squares.max(axis=1, keepdims=True)
        wins = np.sum(is_largest & (is_largest.sum(axis=1, keepdims=True) == 1), axis=0)
        if min(len(values), len(wins)) >= _AMPLE_TO_JUDGE and wins.max() > 0.6 * len(values):
            warn(
                f"Column {list(replicates)[wins.argmax()]!r} is the farthest from {estimate!r} in "
                "most rows. If it is a margin of error or the like, remove it from replicates=."
            )
        se = np.sqrt(covariance.diagonal())
        columns = {"estimate": values, "se": se, "flag": np.where(se == 0, "zero variance", "")}
        kind = one_of("kind", kind, ("mean", "total"))
        return cls(pd.DataFrame(columns, index=table.index), covariance, kind, given.freedom)

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """Between the domains, labelled; singular if they outnumber the PSUs or replicates."""
        ids, se = self._table.index, self._table["se"].to_numpy()
        if len(ids) > _MOST_IN_COVARIANCE:
            raise InputError(
                f"A covariance of {len(ids):,} domains is too large; the limit is "
                f"{_MOST_IN_COVARIANCE:,}. Use the standard errors in .table."
            )
        # What is zero but for round-off becomes zero, and a domain without an estimate has none.
        kept = np.sign(se)
        matrix = self._covariance.toarray() * np.outer(kept, kept)
        np.fill_diagonal(matrix, se**2)
        return pd.DataFrame(matrix, index=ids, columns=ids)

    def __repr__(self) -> str:
        return f"Direct estimates\n{self.table.to_string(max_rows=20)}"
