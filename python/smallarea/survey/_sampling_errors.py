"""The four ways to state sampling errors, read into variances and correlations."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Mask, Sparse, probability
from ..data import numbers_in, refuse_rows
from ._covariance import CorrelatedBlock, read_covariance


@dataclass(frozen=True)
class SamplingErrors:
    source: str  # for messages: where the variances came from
    variance: Floats  # NaN where there is no direct estimate
    blocks: list[CorrelatedBlock]  # none when the errors are independent

    def without(self, row: int) -> SamplingErrors:
        blocks = [
            CorrelatedBlock(block.rows[kept], block.correlation[np.ix_(kept, kept)])
            for block in self.blocks
            if (kept := block.rows != row).any()
        ]
        return SamplingErrors(self.source, self.variance, blocks)

    def covariance(self, variance: Floats) -> Sparse:
        """The sparse matrix with these correlations, and that diagonal."""
        from scipy import sparse

        if not self.blocks:
            return sparse.diags_array(variance, format="csr")
        row = np.concatenate([np.repeat(block.rows, len(block.rows)) for block in self.blocks])
        column = np.concatenate([np.tile(block.rows, len(block.rows)) for block in self.blocks])
        correlations = np.concatenate([block.correlation.ravel() for block in self.blocks])
        values = correlations * np.sqrt(variance[row] * variance[column])
        return sparse.csr_array((values, (row, column)), shape=(len(variance), len(variance)))


def read_sampling_errors(
    table: pd.DataFrame,
    sampled: Mask,
    *,
    se: str | None,
    variance: str | None,
    moe: str | None,
    covariance: Any,
    moe_level: float | None,
    allow_gaps: bool,
) -> SamplingErrors:
    """With `allow_gaps`, zero and missing variances are left for a variance model to fill."""
    options = {"se": se, "variance": variance, "moe": moe, "covariance": covariance}
    given = [name for name, value in options.items() if value is not None]
    if len(given) != 1:
        raise InputError(
            "State the sampling errors with exactly one of se=, variance=, moe= and covariance=; "
            f"got {' and '.join(given) or 'none'}."
        )
    if (moe is None) != (moe_level is None):
        raise InputError(
            "moe= and moe_level= go together: the US Census Bureau publishes margins of error at "
            "moe_level=0.90, and most others at 0.95."
        )
    if covariance is not None:
        return SamplingErrors("covariance", *read_covariance(covariance, table, sampled))

    source = f"Column {options[given[0]]!r}"
    values = np.where(sampled, numbers_in(table, options[given[0]], given[0]), np.nan)
    smoothing = "smooth the variances with variance_model=SmoothedVariance('~ log(n)')"
    refuse_rows(
        table,
        values < 0,
        f"{source} is negative",
        f"If that is a code for 'not available', make it missing and {smoothing}.",
    )
    if not allow_gaps:
        remedy = f"Give a positive value, or {smoothing}, where n is a column of sample sizes."
        beside = "beside a direct estimate"
        refuse_rows(table, sampled & np.isnan(values), f"{source} is missing {beside}", remedy)
        remedy += " If the estimate is controlled, publish it as it is, and leave its row out."
        refuse_rows(table, values == 0, f"{source} is zero {beside}", remedy)
    if moe is not None:
        values = values / NormalDist().inv_cdf((1 + probability("moe_level", moe_level)) / 2)
    with np.errstate(over="ignore"):  # the model refuses what overflows
        return SamplingErrors(source, values if variance is not None else values**2, [])
