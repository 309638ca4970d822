"""Sampling variances that do not follow their own estimates' errors.

A survey estimates a standard error from the same few respondents as the estimate, so an area that
is low by chance looks precise. Here an estimate's variance is ``dispersion * V(value) / size``.
`V` is fixed by what is measured, and `size` by the sample. One dispersion is pooled over the areas,
and each area moves towards its own as far as its degrees of freedom warrant. The mathematics is in
docs/methods.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common import Floats, Mask
from ..data import quotient

# The pooled dispersion never counts for more degrees of freedom than this against an area's own,
# so a large area keeps its standard error even where the others seem all alike.
_MOST_POOLED_FREEDOM = 30
_PILOT_STEPS = 12
_LEAST_T = 3  # a trend in the dispersions is used if it is this many standard errors from none
_FEWEST_FOR_TREND = 15
_STEEPEST_TILT = 3  # per unit of relative error; the dispersions of real surveys need 1 to 2
# An estimate with this squared CV stands halfway for its own value. That keeps the bias from
# evaluating a variance at its own estimate under 1% for any CV.
_PRECISE = 0.01


@dataclass(frozen=True)
class VarianceFunction:
    """How a respondent's variance follows the mean, as ``linear * mean + square * mean**2``."""

    linear: float
    square: float

    @property
    def is_constant(self) -> bool:
        return self.linear == self.square == 0

    @property
    def is_bounded(self) -> bool:
        return self.square < 0

    def at(self, mean: Floats) -> Floats:
        if self.is_constant:
            return np.ones_like(mean)
        return np.maximum(mean * (self.linear + self.square * mean), 0)

    def room(self, mean: Floats) -> Floats:
        """The distance to the nearest impossible value, against which an error is relative."""
        if self.is_constant:
            return np.full_like(mean, np.inf)
        return np.minimum(mean, 1 - mean) if self.is_bounded else mean


BINOMIAL, POISSON = VarianceFunction(1, -1), VarianceFunction(1, 0)
GAMMA, CONSTANT = VarianceFunction(0, 1), VarianceFunction(0, 0)


class Evidence(NamedTuple):
    """What the sampled areas say of their dispersions."""

    value: Floats
    variance: Floats  # as estimated; NaN where there is none
    size: Floats
    kept: Floats  # the share of the true variance that its estimate is expected to show
    freedom: Floats  # the estimate's degrees of freedom, had it normal respondents
    trends: list[Floats]  # what the dispersion may depend on, besides the value


@dataclass(frozen=True)
class Dispersions:
    pooled: float
    own_share: Floats  # how far each area has moved from the pooled dispersion to its own
    variance: Floats  # of each estimate, at a value that does not follow its sampling error
    typical: Floats  # that value


class _Pilot(NamedTuple):
    """A quick regression of the estimates, with an area effect whose variance is by moments."""

    mean: Floats
    effect_variance: Floats  # on the scale of the values
    slope: Floats  # of the mean in the linear predictor

    def weights(self, variance: Floats) -> Floats:
        """What each residual counts for in the model's overall level."""
        return self.slope / (self.effect_variance + variance)


def _standardised(covariates: Floats) -> Floats:
    varying = covariates[:, np.ptp(covariates, axis=0) > 0]
    varying = varying / np.abs(varying).max(axis=0)
    centred = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    return np.column_stack([np.ones(len(covariates)), centred])


def _pilot(
    value: Floats, scale: Floats, function: VarianceFunction, columns: Floats, is_linear: bool
) -> _Pilot:
    """Fits by quasi-likelihood, where an estimate has the variance ``scale * V(mean)``."""
    centre, low, high = float(np.average(value, weights=1 / scale)), -np.inf, np.inf
    if not function.is_constant:
        # A line may leave the range, and a curve may run to its end where a group has no event.
        near = 0.2 if is_linear else 0.02
        low = min(near * centre, np.quantile(value[value > 0], 0.1))
        high = 1 - near * (1 - centre) if function.is_bounded else 10 * value.max()
    is_linear = is_linear or function.is_constant
    unit = float(np.sqrt(np.var(value) + np.median(scale) * function.at(np.array(centre))))
    ridge = np.diag(np.append(0, np.ones(columns.shape[1] - 1)))
    mean, offset, effect = np.full(len(value), centre), np.zeros(len(value)), 1.0
    slope = np.full(len(value), unit)
    for _ in range(_PILOT_STEPS):
        if not is_linear:
            slope = function.at(mean) if function.is_bounded else mean
        noise, residual = scale * function.at(mean) / slope**2, (value - mean) / slope
        weight = 1 / (effect + noise)
        effect = max(float(np.average(residual**2 - noise, weights=weight**2)), 0)
        weighted = columns.T / (effect + noise)
        fitted = columns @ np.linalg.solve(
            weighted @ columns + ridge, weighted @ (offset + residual)
        )
        if is_linear:
            mean = np.clip(centre + unit * fitted, low, high)
            offset = (mean - centre) / unit
            continue
        offset = np.clip(fitted, offset - 1, offset + 1)
        mean = centre * np.exp(offset)
        mean = np.clip(mean / (1 - centre + mean) if function.is_bounded else mean, low, high)
    return _Pilot(mean, effect * slope**2, slope)


def _trend(ratio: Floats, weight: Floats, covariate: Floats) -> Floats:
    """The fit of ``ratio ~ exp(covariate)`` if its slope is clear, and otherwise a constant."""
    flat, x = np.ones(len(ratio)), covariate - np.average(covariate, weights=weight)
    if np.count_nonzero(weight) < _FEWEST_FOR_TREND or np.average(x**2, weights=weight) < 1e-4:
        return flat
    ratio = ratio / np.average(ratio, weights=weight)
    scores = weight * x * (ratio - 1)
    if abs(scores.sum()) <= _LEAST_T * np.sqrt(np.sum(scores**2)):
        return flat
    x = np.clip(x, x[weight > 0].min(), x[weight > 0].max())
    low, high = -2.0, 2.0
    for _ in range(30):  # The score of a gamma regression falls as its slope grows.
        slope = (low + high) / 2
        is_low = np.sum(weight * x * ratio * np.exp(-slope * x)) > 0
        low, high = (slope, high) if is_low else (low, slope)
    return np.exp(slope * x)


def _own_shares(ratio: Floats, freedom: Floats) -> Floats:
    """Linear Bayes weights, for ratios to the pooled dispersion with noise of ``2 / freedom``."""
    weight = (freedom / (freedom + _MOST_POOLED_FREEDOM)) ** 2
    if not weight.any():
        return weight
    noise = np.nan_to_num(quotient(np.full(len(ratio), 2.0), freedom))
    spread = np.sum(weight * ((ratio - 1) ** 2 - noise)) / np.sum(weight * (1 + noise))
    prior_freedom = 2 + 2 / max(spread, 2 / (_MOST_POOLED_FREEDOM - 2))
    shares: Floats = freedom / (freedom + prior_freedom)
    return shares


def _untilted(
    pooled: Floats, own: Floats, share: Floats, error: Floats, residual: Floats, pilot: _Pilot
) -> Floats:
    """Blends the variances, less the part of the areas' own that follows their sampling `error`.

    That part is whatever would move the model's overall level from where pooled variances put it.
    """
    level = np.average(residual, weights=pilot.weights(pooled))
    low, high = -float(_STEEPEST_TILT), float(_STEEPEST_TILT)
    for _ in range(30):
        tilt = (low + high) / 2
        blend = (1 - share) * pooled + share * own * np.exp(-tilt * error)
        is_low = np.average(residual, weights=pilot.weights(blend)) < level
        low, high = (tilt, high) if is_low else (low, tilt)
    return blend


def informative(evidence: Evidence) -> Mask:
    """Marks the areas whose estimated variance says something of the dispersion."""
    return (evidence.kept > 0) & (evidence.freedom > 0) & np.isfinite(evidence.variance)


def pool(
    evidence: Evidence, function: VarianceFunction, covariates: Floats, *, is_linear: bool
) -> Dispersions:
    """Some `informative` area must have a positive variance, and a value inside the range."""
    value, size, tells = evidence.value, evidence.size, informative(evidence)
    kept, raw = np.where(tells, evidence.kept, 0), np.where(tells, evidence.variance, 0)
    # This is unbiased for kept * V(true value), whereas V(estimate) is not.
    exposure = kept * function.at(value) - function.square * raw
    exposure = np.maximum(exposure, 0.05 * kept * function.at(value))

    def level(weight: Floats, profile: Floats | float = 1) -> float:
        return float(np.sum(weight * raw * size / profile) / np.sum(weight * exposure))

    dispersion = np.full(len(value), level(size))
    pilot = _pilot(value, dispersion / size, function, _standardised(covariates), is_linear)
    expected, room = function.at(pilot.mean), function.room(pilot.mean)
    # Few events or a long tail make a variance noisier than its degrees of freedom say.
    squared_cv = dispersion * expected / size / room**2
    freedom = np.where(tells, evidence.freedom / (1 + 2 * squared_cv * evidence.freedom), 0)
    # Large areas keep their own dispersions, so they do not dominate the pooled one.
    weight = np.nan_to_num(quotient(freedom / (freedom + _MOST_POOLED_FREEDOM), kept * expected))

    has_own = tells & (function.at(value) > 0)
    trends = evidence.trends if function.is_constant else [*evidence.trends, np.log(expected)]
    profile = np.ones(len(value))
    for covariate in trends:
        ratio = np.nan_to_num(quotient(raw * size, profile * kept * function.at(value)))
        profile *= _trend(ratio, weight * kept * expected * has_own, covariate)
    dispersion = profile * level(weight, profile)
    unbiasing = np.clip(1 + function.square * dispersion / size, 0.5, 2)
    own = np.nan_to_num(quotient(raw * size * unbiasing, kept * function.at(value)))
    share = _own_shares(own / dispersion, freedom * has_own)

    # A dispersion that is itself uncertain widens the intervals, as Student's t does.
    total_freedom = np.sum(evidence.freedom[tells])
    widened = dispersion * max(total_freedom, 3) / (max(total_freedom, 3) - 2)
    noise, residual = widened * expected / size, value - pilot.mean
    error = residual * noise / (pilot.effect_variance + noise)
    error /= np.sqrt(noise * (1 + freedom)) if function.is_constant else room
    error = np.clip(error, -1, 1)
    blend = _untilted(noise, own * expected / size, share, error, residual, pilot) / expected

    with np.errstate(divide="ignore", invalid="ignore"):
        own_cv = np.nan_to_num(blend * function.at(value) / function.room(value) ** 2, nan=np.inf)
    trust = 1 / (
        1 + (np.minimum(blend * expected / room**2, np.minimum(own_cv, 1e6)) / _PRECISE) ** 2
    )
    typical = pilot.mean + trust * residual
    if function.linear:  # At a value of zero, the variance is that of half an event.
        least = np.minimum(blend / 2, room)
        typical = np.clip(typical, least, 1 - least if function.is_bounded else np.inf)
    return Dispersions(float(np.median(dispersion)), share, blend * function.at(typical), typical)
