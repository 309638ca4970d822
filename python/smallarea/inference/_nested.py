"""Likelihood fits of the nested-error model, y = x'beta + area effect + unit error.

The likelihood depends on the units only through their areas' means and a triangular factor of
what is left within areas. Finding those takes O(n p^2), and nothing after that visits the units.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..common import Floats, InputError, Integers

_VANISHED = 1e-9  # a column that keeps less of its length within areas is constant in them
_RATIO_STEP = 8  # the factor between the ratios of the variances that are tried first
_LARGEST_RATIO = 1e14


def _triangle(rows: Floats) -> Floats:
    return np.asarray(np.linalg.qr(rows, mode="r"), dtype=float)


class NestedErrorFit(NamedTuple):
    coefficients: Floats
    covariance: Floats  # of the coefficients, at the estimated variances
    area_variance: float
    unit_variance: float
    log_likelihood: float  # the one that was maximised, with all its constants
    restricted: bool


class _Profile(NamedTuple):
    """The fit at one ratio of the area variance to the unit variance, which is profiled out."""

    ratio: float
    factor: Floats  # triangular; its cross product is that of the whitened columns and outcome
    coefficients: Floats
    unit_variance: float
    log_likelihood: float
    slope: float  # of the log-likelihood in the ratio


@dataclass(frozen=True)
class NestedErrorSums:
    """A sample's sufficient statistics. In both matrices the last column is the outcome's."""

    counts: Floats  # the units in each sampled area
    means: Floats  # (area, column)
    within: Floats  # its cross product is that of the units' departures from those means

    @classmethod
    def of(cls, outcome: Floats, columns: Floats, areas: Integers) -> NestedErrorSums:
        """`areas` numbers each unit's area. The `columns` must be linearly independent."""
        codes = np.unique(areas, return_inverse=True)[1]
        counts, values = np.bincount(codes).astype(float), np.column_stack([columns, outcome])
        means = np.column_stack([np.bincount(codes, column) / counts for column in values.T])
        values -= means[codes]
        return cls(counts, means, _triangle(values))

    def keeping(self, columns: Any) -> NestedErrorSums:
        """The statistics of the model that has only the columns at those positions."""
        kept = np.append(np.arange(self.width)[columns], self.width)
        return replace(self, means=self.means[:, kept], within=self.within[:, kept])

    @property
    def width(self) -> int:
        return int(self.means.shape[1]) - 1

    @cached_property
    def _by_count(self) -> tuple[Floats, Floats]:
        """Rows that stand for the means, and their counts. Areas of one size share a factor."""
        distinct, codes, areas = np.unique(self.counts, return_inverse=True, return_counts=True)
        is_many = areas > 2 * (self.width + 1)
        rows, counts = [self.means[~is_many[codes]]], [self.counts[~is_many[codes]]]
        for code in np.flatnonzero(is_many):
            rows.append(_triangle(self.means[codes == code]))
            counts.append(np.full(self.width + 1, distinct[code]))
        return np.vstack(rows), np.concatenate(counts)

    def require_identified(self) -> None:
        """Each variance needs some variation that the covariates leave."""
        lengths = np.sqrt(np.sum(self.within**2, axis=0) + self.counts @ self.means**2)
        within = self.within / np.where(lengths > 0, lengths, 1)
        varying = np.linalg.matrix_rank(within[:, :-1], tol=_VANISHED) if self.width else 0
        if np.linalg.matrix_rank(within, tol=_VANISHED) == varying:
            reason = (
                "No area has two sampled units"
                if self.counts.max() == 1
                else "The formula leaves the outcome no variation within areas"
            )
            raise InputError(
                f"{reason}, so a likelihood cannot tell the units' variance from the areas'. Use "
                "larger areas or fewer covariates, or an area model."
            )
        if len(self.counts) <= self.width - varying or len(self.counts) == 1:
            raise InputError(
                f"The sample has {len(self.counts):,} area{'s' * (len(self.counts) > 1)}, and the "
                "formula leaves no difference between areas from which to estimate their "
                "variance. Leave out covariates that describe whole areas, or sample more areas."
            )

    def _profile(self, ratio: float, restricted: bool) -> _Profile:
        (rows, counts), width = self._by_count, self.width
        precision = counts / (1 + counts * ratio)
        stacked = np.vstack([self.within, np.sqrt(precision)[:, None] * rows])
        factor = _triangle(stacked)
        inverse = np.linalg.inv(factor[:width, :width])
        coefficients = inverse @ factor[:width, width]
        freedom = self.counts.sum() - restricted * width
        variance = float(factor[width, width] ** 2 / freedom)
        deviance = (
            freedom * (1 + np.log(2 * np.pi * variance)) + np.log1p(self.counts * ratio).sum()
        )
        pulls = precision * (rows[:, width] - rows[:, :width] @ coefficients)
        slope = pulls @ pulls / variance - np.sum(self.counts / (1 + self.counts * ratio))
        if restricted:
            deviance += 2 * np.log(np.abs(np.diag(factor)[:width])).sum()
            slope += np.sum((precision[:, None] * rows[:, :width] @ inverse) ** 2)
        return _Profile(ratio, factor, coefficients, variance, -deviance / 2, float(slope) / 2)

    def fit(self, *, restricted: bool) -> NestedErrorFit:
        """Maximises the likelihood, or with `restricted` REML's, over all its local maxima."""
        from scipy.optimize import brentq

        def slope(ratio: float) -> float:
            return self._profile(ratio, restricted).slope

        last, ratio = self._profile(0, restricted), 0.25 / self.counts.max()
        peaks = [last] if last.slope <= 0 else []
        # Once every area's own mean has nearly all the weight, a falling likelihood keeps falling.
        while ratio < _LARGEST_RATIO and (last.slope > 0 or last.ratio * self.counts.min() < 20):
            this = self._profile(ratio, restricted)
            if last.slope > 0 >= this.slope:
                root = brentq(slope, last.ratio, ratio, xtol=1e-14 * ratio, rtol=1e-11)
                peaks.append(self._profile(root, restricted))
            last, ratio = this, ratio * _RATIO_STEP
        best = max(peaks or [last], key=lambda peak: peak.log_likelihood)
        inverse, variance = np.linalg.inv(best.factor[:-1, :-1]), best.unit_variance
        return NestedErrorFit(
            best.coefficients,
            variance * inverse @ inverse.T,
            float(best.ratio * variance),
            variance,
            float(best.log_likelihood),
            restricted,
        )

    def log_likelihood(self, fit: NestedErrorFit) -> float:
        """The full likelihood at the fit's estimates, whichever method made them."""
        ratio = fit.area_variance / fit.unit_variance
        squares = self._profile(ratio, restricted=False).factor[-1, -1] ** 2
        determinant = np.log1p(self.counts * ratio).sum()
        determinant += self.counts.sum() * np.log(2 * np.pi * fit.unit_variance)
        return float(-(determinant + squares / fit.unit_variance) / 2)

    def variance_errors(self, fit: NestedErrorFit) -> tuple[Floats, Floats]:
        """The asymptotic covariance and bias of the estimates of (area variance, unit variance).

        REML has no bias of that order. ML's is that of Datta and Lahiri.
        """
        counts, unit = self.counts, fit.unit_variance
        totals = unit + counts * fit.area_variance
        slopes = np.array([counts, np.ones(len(counts))]) / totals
        information = slopes @ slopes.T / 2
        information[1, 1] += np.sum(counts - 1) / unit**2 / 2
        covariance = np.linalg.inv(information).astype(float)
        if fit.restricted:
            return covariance, np.zeros(2)
        means, within = self.means[:, :-1], self.within[:, :-1]
        traces = slopes @ (np.sum(means @ fit.covariance * means, axis=1) * counts / totals)
        traces[1] += np.sum(within @ fit.covariance * within) / unit**2
        return covariance, -covariance @ traces / 2
