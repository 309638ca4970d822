"""Incomes and covariates so extreme that a few of them decide a poverty map.

They are usually codes for no answer. The inverse transformation magnifies them, so they are named.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ....common import DECISIVE_VALUES, Floats, option, warn
from ....data import DesignMatrix, Grouping, listing, name_rows
from ._transformation import Transformation

_KEPT_ROWS = 1000
_FAR_INCOME = 3  # times the survey's highest income, from its median
_MATERIAL_SHARE = 0.2  # of an area's income, or of the residuals' sum of squares
_FAR_RESIDUAL = 8  # robust sds
_MANY_TIES, _FEWEST_TIES = 0.05, 10  # as a share and as a count
_MATERIAL_BEND = 0.1  # of the log ratio of the shifted 90% and 10% quantiles
_SD_PER_MAD = 1.4826


class FarRows:
    """Keeps the rows of a census whose covariates lie farthest beyond the survey's."""

    def __init__(self, sampled: DesignMatrix) -> None:
        self._names, values = np.array(sampled.names), sampled.values
        self._least, self._most = values.min(axis=0), values.max(axis=0)
        self._width = np.where(self._most > self._least, self._most - self._least, 1)
        self._values = np.empty((0, len(self._names)))
        self._rows: pd.DataFrame | None = None  # their areas and sizes, under the census's index

    def _excess(self, values: Floats) -> Floats:
        excess: Floats = np.maximum(self._least - values, values - self._most) / self._width
        return excess

    def add(self, ids: pd.Index, sizes: Floats, areas: Grouping, values: Floats) -> None:
        far = np.flatnonzero(((values < self._least) | (values > self._most)).any(axis=1))
        if not len(far):
            return
        rows = pd.DataFrame({"area": areas.labels[areas.codes[far]], "size": sizes[far]}, ids[far])
        rows = rows if self._rows is None else pd.concat([self._rows, rows])
        values = np.vstack([self._values, values[far]])
        kept = np.sort(np.argsort(-self._excess(values).max(axis=1), kind="stable")[:_KEPT_ROWS])
        self._rows, self._values = rows.iloc[kept], values[kept]

    @property
    def values(self) -> Floats:
        """A copy of their design matrix."""
        return self._values.copy()

    def warn_if_decisive(self, predicted: Floats, observed: Floats, households: pd.Series) -> None:
        """Takes the rows' `predicted` incomes, the survey's, and each area's `households`."""
        if self._rows is None:
            return
        rows, middle = self._rows, np.median(observed)
        is_far = predicted - middle > _FAR_INCOME * (observed.max() - middle)
        areas = Grouping(households.index, households.index.get_indexer(pd.Index(rows["area"])))
        amounts = areas.sums(rows["size"].to_numpy() * np.where(is_far, predicted, 0))
        usual = np.abs(observed).mean() * households.to_numpy()
        is_far &= (amounts > _MATERIAL_SHARE * usual)[areas.codes]
        if is_far.any():
            terms = dict.fromkeys(self._names[self._excess(self._values[is_far]).argmax(axis=1)])
            warn(
                f"In the population, the values of {listing(map(str, terms))} lie so far beyond "
                f"the survey's for {name_rows(rows, is_far)} that the model predicts incomes of up "
                f"to {predicted.max():.3g}, where the survey's highest is {observed.max():.3g}. "
                f"They decide the mean and the inequality of {households.index.name} "
                f"{listing(rows['area'][is_far].unique())}, and of any larger group. Correct them "
                "if they are codes. Otherwise cap the column in both tables, or take its log.",
                code=DECISIVE_VALUES,
            )


def _warn_of_leading_incomes(incomes: pd.Series, given: Transformation, columns: Floats) -> None:
    """The shift must make the least income positive, so a few low ones can set it for all."""
    values = given.incomes
    lowest = np.sort(values)[: max(len(values) // 100, 3) + 1]
    floor = lowest[np.argmax(np.diff(lowest)) + 1]
    kept = values >= floor
    if kept.all() or len(np.unique(values[kept])) < columns.shape[1] + _FEWEST_TIES:
        return
    others = replace(given, incomes=values[kept], weights=given.weights[kept])
    with_them = float(given.parameter(np.array(given.rough(columns, np.ones(len(values)))[0])))
    mode, sd = others.rough(columns[kept], np.ones(kept.sum()))
    without, largest = others.parameter(np.array([mode, max(mode - 4 * sd, others.limits[0])]))
    low, high = np.quantile(values[kept], [0.1, 0.9])
    ours, theirs = (np.log((high + shift) / (low + shift)) for shift in (with_them, without))
    if with_them > largest and ours < (1 - _MATERIAL_BEND) * theirs:
        warn(
            f"In the sample, {incomes.name!r} is as low as {values.min():.10g} for "
            f"{name_rows(incomes.to_frame(), ~kept)}. That alone takes the shift from about "
            f"{without:.3g} to {with_them:.3g}, which biases every area's poverty and inequality. "
            f"Make those incomes missing if they are codes, or else raise them to {floor:.10g}, "
            "the next lowest."
        )


def warn_of_stray_incomes(
    incomes: pd.Series, residuals: Floats, transformation: Transformation, columns: Floats
) -> None:
    """The `residuals` are on the transformed scale, and each is divided by its own sd."""
    values, squares = incomes.to_numpy(float), (residuals - np.median(residuals)) ** 2
    is_least = values == values.min()
    if is_least.sum() >= max(_MANY_TIES * len(values), _FEWEST_TIES):
        warn(
            f"Column {incomes.name!r} is exactly {values.min():g} for {is_least.mean():.0%} of the "
            "households, and no transformation makes that normal. The model spreads those incomes "
            "out, so the gap, the severity, low quantiles and inequality are doubtful. If the "
            "value means no answer, make it missing. For the share below one line, a model with "
            f"{option('family', 'bernoulli')} assumes nothing of the incomes' shape."
        )
        return
    is_stray = squares > (_FAR_RESIDUAL * _SD_PER_MAD) ** 2 * np.median(squares)
    if (share := squares[is_stray].sum() / squares.sum()) > _MATERIAL_SHARE:
        strays = listing(np.unique(values[is_stray]), "{:.10g}".format)
        warn(
            f"In the sample, {incomes.name!r} is {strays} "
            f"for {name_rows(incomes.to_frame(), is_stray)}, which is far from what the model "
            f"expects. Those incomes make {share:.0%} of the units' variance, and so raise every "
            "area's poverty and inequality. Make them missing if they are codes, or else cap them.",
            code=DECISIVE_VALUES,
        )
    elif transformation.estimated == "shift":
        _warn_of_leading_incomes(incomes, transformation, columns)
