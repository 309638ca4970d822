"""The nested-error model's predictors of areas' means, and their mean squared errors.

The formulas are those of You and Rao's pseudo-EBLUP. With equal weights they are the EBLUP's, and
its mean squared error is Prasad and Rao's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..common import Floats, Mask
from ..data import Grouping, weighted_gram
from ._nested import NestedErrorFit, NestedErrorSums


class NestedErrorPrediction(NamedTuple):
    coefficients: Floats
    residuals: Floats  # each area's weighted mean outcome, less what the covariates predict
    synthetic: Floats
    estimates: Floats


@dataclass(frozen=True)
class NestedErrorPredictor:
    """What does not depend on the outcomes. Arrays by area include the unsampled areas."""

    columns: Floats  # (unit, coefficient)
    areas: Grouping
    weight: Floats  # positive, with a mean of about one
    population_means: Floats  # (area, coefficient)
    sizes: Floats  # infinite where the target is the model's mean, and not that of the units
    is_enumerated: Mask  # those areas' means are known, so their predictions go unused

    def _means(self, values: Floats) -> Floats:
        return self.areas.sums(self._shares * values)

    @cached_property
    def _shares(self) -> Floats:
        return self.weight / self.areas.sums(self.weight)[self.areas.codes]

    @cached_property
    def _effective(self) -> Floats:
        """Kish's effective sample size of each area."""
        squares = self.areas.sums(self._shares**2)
        return (squares > 0) / np.where(squares > 0, squares, 1)

    @cached_property
    def _fraction(self) -> Floats:
        """The part of an area's population whose errors its weighted mean residual speaks for."""
        return np.minimum(self._effective / self.sizes, 1)

    @cached_property
    def _sample_means(self) -> Floats:
        means: Floats = self.areas.matrix(self._shares) @ self.columns
        return means

    @cached_property
    def _centred(self) -> Floats:
        return self.columns - self._sample_means[self.areas.codes]

    @cached_property
    def _within(self) -> Floats:
        return weighted_gram(self._centred, self.weight)

    def shrinkage(self, fit: NestedErrorFit) -> Floats:
        """One less gamma, computed so that it keeps its digits when it is small."""
        return fit.unit_variance / (fit.unit_variance + self._effective * fit.area_variance)

    def _equations(self, fit: NestedErrorFit) -> tuple[Floats, Floats]:
        """The slopes of the coefficients' equations, and each area's weight in them."""
        between = self.areas.sums(self.weight) * self.shrinkage(fit)
        return self._within + weighted_gram(self._sample_means, between), between

    def predict(self, outcome: Floats, fit: NestedErrorFit) -> NestedErrorPrediction:
        (slopes, between), observed = self._equations(fit), self._means(outcome)
        totals = (self.weight * outcome) @ self._centred + (between * observed) @ self._sample_means
        coefficients, gamma = np.linalg.solve(slopes, totals).astype(float), 1 - self.shrinkage(fit)
        synthetic = self.population_means @ coefficients
        residuals = observed - self._sample_means @ coefficients
        estimates = synthetic + (gamma + self._fraction * (1 - gamma)) * residuals
        return NestedErrorPrediction(coefficients, residuals, synthetic, estimates)

    def residual_variances(self, fit: NestedErrorFit) -> Floats:
        """The variance of each area's weighted mean about the regression, or NaN without one."""
        effective = np.where(self._effective > 0, self._effective, np.nan)
        return fit.area_variance + fit.unit_variance / effective

    def coefficient_loadings(self, fit: NestedErrorFit) -> Floats:
        """How far each area's estimate moves with each coefficient."""
        own = 1 - (1 - self._fraction) * self.shrinkage(fit)
        return self.population_means - own[:, None] * self._sample_means

    def coefficient_covariance(self, fit: NestedErrorFit) -> Floats:
        """The sandwich under the model, which with equal weights is that of least squares."""
        slopes, between = self._equations(fit)
        kept = self.shrinkage(fit)[:, None] * self._sample_means
        of_units = weighted_gram(self._centred + kept[self.areas.codes], self.weight**2)
        of_areas = weighted_gram(self._sample_means, between**2)
        inverse = np.linalg.inv(slopes)
        covariance: Floats = (
            inverse @ (fit.unit_variance * of_units + fit.area_variance * of_areas) @ inverse
        )
        return covariance

    def analytic_mse(self, sums: NestedErrorSums, fit: NestedErrorFit) -> Floats:
        """g1 + g2 + 2 g3, less the bias that ML gives g1, plus the unsampled units' errors."""
        area, unit, effective = fit.area_variance, fit.unit_variance, self._effective
        shrinkage, rest = self.shrinkage(fit), 1 - self._fraction
        covariance, bias = sums.variance_errors(fit)
        g1 = shrinkage * area
        gaps = self.coefficient_loadings(fit)
        g2 = np.sum(gaps @ self.coefficient_covariance(fit) * gaps, axis=1)
        contrast = np.array([unit, -area])
        g3 = effective * (shrinkage / unit) ** 3 * (contrast @ covariance @ contrast)
        g1_bias = shrinkage**2 * (bias[0] + bias[1] * effective * (area / unit) ** 2)
        mse = rest**2 * (g1 + 2 * g3 - g1_bias) + g2 + rest * unit / self.sizes
        return np.where(self.is_enumerated, 0, mse)

    def bootstrap_mse(
        self, sums: NestedErrorSums, fit: NestedErrorFit, count: int, rng: np.random.Generator
    ) -> Floats:
        """Draws populations and their samples from the fitted model, and fits each sample anew.

        The errors do not depend on the coefficients, so those are zero in every population.
        """
        areas, sd = self.areas, np.sqrt(fit.unit_variance)
        counts, squares = areas.sums(None), np.zeros(len(areas))
        plain = areas.matrix(1 / counts[areas.codes])
        basis, factor = np.linalg.qr(self.columns - (plain @ self.columns)[areas.codes])
        within, means = np.pad(factor, (0, 1)), sums.means.copy()
        rest_sd = sd * np.sqrt((1 - self._fraction) / self.sizes)
        for _ in range(count):
            effects = rng.normal(0, np.sqrt(fit.area_variance), len(areas))
            errors = rng.normal(0, sd, len(self.weight))
            truth = effects + self._fraction * self._means(errors) + rng.normal(0, rest_sd)
            mean_errors = plain @ errors
            departures = errors - mean_errors[areas.codes]
            within[:-1, -1] = departures @ basis
            within[-1, -1] = np.linalg.norm(departures - basis @ within[:-1, -1])
            means[:, -1] = (effects + mean_errors)[counts > 0]
            again = replace(sums, means=means, within=within).fit(restricted=fit.restricted)
            squares += (self.predict(effects[areas.codes] + errors, again).estimates - truth) ** 2
        return np.where(self.is_enumerated, 0, squares / count)
