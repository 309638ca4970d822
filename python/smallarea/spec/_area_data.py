"""The observations of an area-level model: checked, and on the scale where the link applies."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _core
from ..common import Floats, InputError, Integers, Mask, Sparse, one_of, warn
from ..data import name_rows, refuse_rows, weights_in
from ..results import DirectEstimates
from ..survey import SamplingErrors, SmoothedVariance, ValueDependentVariance
from ._coefficients import PredictorScale
from ._links import Link

_LARGEST = 1e50  # squares and their sums stay far from overflow


def resolve_kind(kind: Any, size: str | None, link: Link) -> str:
    if kind is not None:
        one_of("kind", kind, ("mean", "total"))
    if link.name == "undercount":
        if size is None or kind == "mean":
            raise InputError(
                "The undercount link models totals of missed persons: name the column of census "
                "counts in size=, and leave kind= out."
            )
        return "total"
    if size is not None and kind is None:
        raise InputError(
            f"With size={size!r}, say what the direct estimates are: kind='total' (the link then "
            "applies to total / size) or kind='mean' (size is then only a weight)."
        )
    return str(kind or "mean")


@dataclass(frozen=True)
class AreaData:
    """A row per area, in the order of their ids. A "value" is a mean, or a total over its size."""

    table: pd.DataFrame
    outcome: str
    link: Link
    direct: Floats  # as the user gave them; NaN where there is none
    errors: SamplingErrors
    weight: Floats  # of each area in the overall total or mean
    divisor: Floats  # from the user's scale to values
    dispersion: Floats  # a value's sampling variance is dispersion * link.spread(value) ** power
    power: int

    @classmethod
    def checked(
        cls,
        table: pd.DataFrame,
        outcome: str,
        direct: Floats,
        errors: SamplingErrors,
        *,
        link: Link,
        kind: str,
        size: str | None,
        variance_model: Any,
    ) -> AreaData:
        sizes = ones = np.ones(len(table))
        if size is not None:
            sizes = weights_in(table, size, "size")
        weight, divisor = (ones, sizes) if kind == "total" else (sizes, ones)
        refuse_rows(
            table,
            divisor == 0,
            f"Column {size!r} is zero",
            "An empty area has nothing to estimate: leave those rows out.",
        )
        value, sampled = direct / divisor, ~np.isnan(direct)
        dispersion, power = errors.variance / divisor**2, 0
        if isinstance(variance_model, SmoothedVariance):
            dispersion = variance_model._dispersion(dispersion, table, sampled)
        elif isinstance(variance_model, ValueDependentVariance):
            if link.name == "identity" or errors.blocks:
                raise InputError(
                    "ValueDependentVariance needs independent errors and the log, logit or "
                    "undercount link. Use SmoothedVariance otherwise."
                )
            power = variance_model.power
            refuse_rows(
                table,
                (power == 2) & (link.spread(value) == 0),
                "With power=2 the sampling variance vanishes at the direct estimate",
                "Use power=1, or SmoothedVariance.",
            )
            # An estimate far below its own error would imply a dispersion without limit.
            spread = link.spread(link.held_inside(value, np.sqrt(dispersion)))
            dispersion = variance_model._dispersion(dispersion, spread, table, sampled)
        elif variance_model is not None:
            raise InputError(
                "variance_model takes SmoothedVariance(...) or ValueDependentVariance(...), "
                f"not {variance_model!r}."
            )
        data = cls(table, outcome, link, direct, errors, weight, divisor, dispersion, power)
        data._check_ranges()
        return data

    @property
    def sampled(self) -> Mask:
        return ~np.isnan(self.direct)

    @property
    def value(self) -> Floats:
        return self.direct / self.divisor

    @property
    def sites(self) -> Integers:
        """The sampled rows in the sampler's order, which keeps correlated ones together."""
        if self.errors.blocks:
            return np.concatenate([block.rows for block in self.errors.blocks])
        return np.flatnonzero(self.sampled)

    def without(self, row: int) -> AreaData:
        """As if that area had no direct estimate."""
        direct = np.where(np.arange(len(self.direct)) == row, np.nan, self.direct)
        return replace(self, direct=direct, errors=self.errors.without(row))

    def variance_at(self, value: Floats) -> Floats:
        """The sampling variance of the values; see AreaLikelihood for the floor."""
        if self.power == 0:
            return self.dispersion
        floor = self.dispersion / (2 * np.pi) if self.power == 1 else 1e-300
        result: Floats = self.dispersion * np.maximum(self.link.spread(value) ** self.power, floor)
        return result

    def _check_ranges(self) -> None:
        se = np.sqrt(self.dispersion)
        refuse_rows(
            self.table,
            (np.abs(self.value) > _LARGEST) | (se > _LARGEST) | (se < 1 / _LARGEST),
            f"Column {self.outcome!r} or its standard error is too large or small to compute with",
            "Correct those values, or change the units.",
        )
        se = np.sqrt(self.variance_at(np.clip(self.value, self.link.lower, self.link.upper)))
        above = self.value > self.link.upper
        if above.sum() > self.sampled.sum() / 2 and (self.value - 4 * se > self.link.upper).any():
            refuse_rows(
                self.table,
                above,
                f"The logit link needs proportions, but column {self.outcome!r} gives more than 1",
                "Divide percentages and their errors by 100; for counts, give size= and "
                "kind='total'.",
            )
        far = (self.value - 5 * se > self.link.upper) | (self.value + 5 * se < self.link.lower)
        middle = np.nanmedian(self.value)
        spread = np.nanmedian(np.abs(self.value - middle) + se)
        far |= (middle > 0) & (self.value + 5 * se < -1000 * (middle + spread))
        if far.any():
            warn(
                f"Column {self.outcome!r} lies far outside the range of the {self.link.name} link, "
                f"or of the other areas, for {name_rows(self.table, far)}. If that is a code for "
                "'not available', make it missing."
            )

    def predictor_scale(self, has_constant: bool) -> PredictorScale:
        """Centres the default priors on the pooled estimate, in a way that no unit affects."""
        value, share = self.value[self.sampled], self.divisor[self.sampled]
        share = share / share.sum()
        pooled = float(np.sum(share * value))
        variance = self.variance_at(np.full(len(self.direct), pooled))[self.sampled]
        if self.link.name == "identity":
            shift = pooled if has_constant else 0
            unit = float(np.sqrt(max(np.mean((value - shift) ** 2), np.median(variance))))
            return PredictorScale(shift, unit, (pooled - shift) / unit, level_sd=10, slope_sd=10)
        inside = self.link.held_inside(np.array(pooled), np.sqrt(np.sum(share**2 * variance)))
        return PredictorScale(0, 1, float(self.link.predictor(inside)), level_sd=5, slope_sd=2.5)

    def direct_estimates(self, modelled_variance: Floats | None, rows: Integers) -> DirectEstimates:
        def covariance(variance: Floats) -> Sparse:
            return self.errors.covariance(variance)[rows][:, rows]

        modelled = None if modelled_variance is None else covariance(modelled_variance)
        return DirectEstimates(self.direct[rows], covariance(self.errors.variance), modelled)

    def likelihood(self, scale: PredictorScale, sites: Integers) -> _core.Likelihood:
        """Independent `sites` may come in any order, and others only in that of `self.sites`."""
        link = getattr(_core.Link, self.link.name)
        value = (self.value[sites] - scale.shift) / scale.unit
        dispersion = self.dispersion[sites] / scale.unit**2
        if not self.errors.blocks:
            return _core.AreaLikelihood(link, value, dispersion, self.power)
        correlations = [block.correlation for block in self.errors.blocks]
        return _core.CorrelatedAreaLikelihood(link, value, dispersion, correlations)
