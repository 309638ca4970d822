"""Variance functions that users choose, to smooth the sampling variances of normal errors."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from ..common import Floats, Mask, whole_number
from ..data import design_matrix, one_sided, refuse_rows, require_identified


def _smooth(formula: str, values: Floats, table: pd.DataFrame, sampled: Mask) -> Floats:
    """Regress the logs of the positive values, and predict the mean for every sampled row."""
    rows, observed = table[sampled], values[sampled]
    matrix = design_matrix(one_sided(formula), rows)
    usable = np.isfinite(observed) & (observed > 0)
    require_identified(matrix, rows, usable, "areas with a usable sampling variance")
    columns = matrix.values / np.abs(matrix.values).max(axis=0)
    fitted = np.exp(columns @ np.linalg.lstsq(columns[usable], np.log(observed[usable]))[0])
    smoothed = np.full(len(table), np.nan)
    # Duan's smearing: exponentiating a mean of logs would understate every variance.
    smoothed[sampled] = fitted * np.mean(observed[usable] / fitted[usable])
    return smoothed


@dataclass(frozen=True)
class SmoothedVariance:
    """Replace the sampling variances by a generalised variance function.

    The log of each positive variance is regressed on `formula`, and every sampled area gets its
    fitted mean, so zero and missing variances are filled in. For totals with a `size`, the variance
    is that of ``total / size``.

    Parameters
    ----------
    formula : str
        Terms that explain the variance, such as ``"~ log(n)"``. Leave the direct estimate out:
        its noise is what smoothing removes.
    """

    formula: str

    def __post_init__(self) -> None:
        one_sided(self.formula)

    def _dispersion(self, variance: Floats, table: pd.DataFrame, sampled: Mask) -> Floats:
        return _smooth(self.formula, variance, table, sampled)


@dataclass(frozen=True)
class ValueDependentVariance:
    """Make each sampling variance a function of the area's unknown value.

    The variance is ``c * f(value) ** power``, where `f` is ``p (1 - p)`` under the logit link, and
    the value itself under the log and undercount links.

    Parameters
    ----------
    formula : str, optional
        Without it, each area's `c` is its stated variance over ``f(direct) ** power``, with the
        estimate held one standard error inside its range. With it, those ratios are smoothed as in
        `SmoothedVariance`, which fills in zero and missing variances.
    power : {1, 2}
        1 for counts and proportions; 2 for a constant coefficient of variation.
    """

    formula: str | None = None
    _: KW_ONLY
    power: int = 1

    def __post_init__(self) -> None:
        whole_number("power", self.power, 1, 2)
        if self.formula is not None:
            one_sided(self.formula)

    def _dispersion(
        self, variance: Floats, spread: Floats, plain: Floats, table: pd.DataFrame, sampled: Mask
    ) -> Floats:
        """Each area's factor `c`.

        `plain` holds `f` at the direct estimates, and `spread` at those held inside the range.
        """
        ratio: Floats = variance / np.where(spread > 0, spread, np.nan) ** self.power
        if self.formula is not None:
            smooth = _smooth(self.formula, ratio, table, sampled)
            # A low estimate of a count has a low ratio too, so only a ratio of sums is unbiased.
            told = sampled & ((variance > 0) | ((variance == 0) & (plain == 0)))
            expected = np.sum((plain / smooth)[told])
            if self.power == 1 and expected > 0:
                smooth *= np.sum((variance / smooth**2)[told]) / expected
            return smooth
        refuse_rows(
            table,
            sampled & ~(ratio > 0),
            "The sampling variance is zero or missing",
            "Borrow from the other areas with ValueDependentVariance('~ log(n)'), where n is a "
            "column of sample sizes.",
        )
        return ratio
