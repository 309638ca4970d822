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
from ._facts import apparent_freedom

# The pooled dispersion never counts for more degrees of freedom than this against an area's own,
# so a large area keeps its standard error even where the others seem all alike.
_MOST_POOLED_FREEDOM = 30
_PILOT_STEPS = 12
_LEAST_T = 3  # a trend in the dispersions is used if it is this many standard errors from none
_FEWEST_FOR_TREND = 15
# The log of an area's own dispersion moves with its relative error, by a slope of about this size.
_USUAL_TILT = 2
# An estimate with this squared CV stands halfway for its own value. That keeps the bias from
# evaluating a variance at its own estimate to about 1% for any CV.
_PRECISE = 0.01
_FARTHEST = 3  # without sizes, pooling changes an area's own variance by at most this factor
MANY = 1000  # the degrees of freedom of a variance whose sample is unknown
_UNDERSTATED = 2.5  # a variance that is too small by this factor gives a coverage under 80%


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
    factor: Floats  # the part of `size` that comes from who was drawn, and so may follow the error
    trends: list[Floats]  # what the dispersion may depend on, besides the value
    hides_clusters: bool = False  # if so, `freedom` is a guess from the respondents
    has_sizes: bool = True  # if not, the areas' own variances are the only sign of their sizes

    def of(self, rows: Mask) -> Evidence:
        arrays = self.value, self.variance, self.size, self.kept, self.freedom, self.factor
        trends = [each[rows] for each in self.trends]
        return Evidence._make(
            [*(each[rows] for each in arrays), trends, self.hides_clusters, self.has_sizes]
        )


@dataclass(frozen=True)
class Dispersions:
    own_share: Floats  # how far each area has moved from the pooled dispersion to its own
    variance: Floats  # of each estimate, at a value that does not follow its sampling error
    typical: Floats  # that value
    understated: Mask  # the areas whose likely value has a far larger variance than that one
    has_false_sizes: bool = False  # whether the errors contradict the sizes, which were left out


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


def _log_slope(ratio: Floats, covariate: Floats) -> tuple[float, float]:
    """The slope of the positive ratios' logs, which a few huge ones cannot sway, and its error."""
    logs, x = np.log(ratio[ratio > 0]), covariate[ratio > 0]
    if len(x) < _FEWEST_FOR_TREND or np.ptp(x) < 1e-6:
        return 0, np.inf
    x = x - x.mean()
    slope = x @ logs / (x @ x)
    return float(slope), float(np.std(logs - slope * x, ddof=2) / np.linalg.norm(x))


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


def _most_freedom(ratio: Floats, size: Floats) -> Floats:
    """Variances from a few PSUs betray themselves by their scatter. Larger areas have more PSUs."""
    seen = apparent_freedom(ratio, np.column_stack([np.ones(len(size)), np.log(size)]))
    limit: Floats = (seen or np.inf) * np.maximum(size / np.median(size), 1)
    return limit


def _untilted(
    pooled: Floats, common: Floats, own: Floats, error: Floats, residual: Floats, pilot: _Pilot
) -> Floats:
    """Adds the `common` and `own` parts of the variances, less what follows the sampling `error`.

    That is whatever would move the model's overall level from where `pooled` variances put it, by
    more than chance does.
    """

    def blend(tilt: float) -> Floats:
        return common + own * np.exp(-tilt * error)

    def change(tilt: float) -> Floats:
        weights, plain = pilot.weights(blend(tilt)), pilot.weights(pooled)
        moved: Floats = weights / weights.sum() - plain / plain.sum()
        return moved

    low, high = -2.0 * _USUAL_TILT, 2.0 * _USUAL_TILT
    for _ in range(30):
        tilt = (low + high) / 2
        low, high = (tilt, high) if change(tilt) @ residual < 0 else (low, tilt)
    chance = float(change(0) ** 2 @ (pilot.effect_variance + blend(0)))
    usual = float((change(_USUAL_TILT) - change(0)) @ residual) ** 2
    return blend(tilt * usual / max(usual + chance, 1e-300))


def informative(evidence: Evidence) -> Mask:
    """Marks the areas whose estimated variance says something of the dispersion."""
    return (evidence.kept > 0) & (evidence.freedom > 0) & np.isfinite(evidence.variance)


class _Pooling:
    """The areas' common dispersion, with any trends, and the pilot fit that goes with it."""

    def __init__(
        self, evidence: Evidence, function: VarianceFunction, covariates: Floats, is_linear: bool
    ) -> None:
        self._evidence, self._function = evidence, function
        tells, size = informative(evidence), evidence.size
        self._kept = np.where(tells, evidence.kept, 0)
        self._raw = np.where(tells, evidence.variance, 0)
        self.has_own = tells & (function.at(evidence.value) > 0)
        self.dispersion = np.full(len(size), self._level(size, np.ones(len(size))))
        # The first round finds the trends, and the second weighs the areas in their light.
        for _ in range(2):
            self.pilot = _pilot(
                evidence.value, self.dispersion / size, function, covariates, is_linear
            )
            self.freedom = np.where(tells, self._freedom(), 0)
            self.dispersion = self._with_trends()

    @property
    def expected(self) -> Floats:
        """The variance function at the pilot's means."""
        return self._function.at(self.pilot.mean)

    @property
    def own(self) -> Floats:
        """Each area's own dispersion, or zero where it has none."""
        size, spread = self._evidence.size, self._function.at(self._evidence.value)
        unbiasing = np.clip(1 + self._function.square * self.dispersion / size, 0.5, 2)
        return np.nan_to_num(quotient(self._raw * size * unbiasing, self._kept * spread))

    def ignores_sizes(self) -> bool:
        """Whether the variances fail to fall with the sizes, as a sample's would.

        The dispersions then rise with the sizes, by a slope of one on the log scale. Few PSUs do
        that too, but they leave the larger areas' dispersions alike.
        """
        own, size = self.own, self._evidence.size
        slope, error = _log_slope(own, np.log(size))
        larger = own[(own > 0) & (size >= np.median(size))]
        if np.isinf(error) or len(larger) < 2 or np.std(np.log(larger)) < 1:
            return False
        if np.any(size % 1 > 0) and np.ptp(self._evidence.factor) == 0:
            return abs(slope) + _LEAST_T * error > 1  # Sizes that are no counts must prove right.
        return 0.5 < slope - _LEAST_T * error < 1

    def _level(self, weight: Floats, profile: Floats) -> float:
        """A ratio of sums, in which zeros count. A mean of the areas' ratios would be biased."""
        plain = self._kept * self._function.at(self._evidence.value)
        # Unlike `plain`, this is unbiased for `kept` times the function at the true value.
        exposure = np.maximum(plain - self._function.square * self._raw, 0.05 * plain)
        spread = self._raw * self._evidence.size / profile
        return float(np.sum(weight * spread) / np.sum(weight * exposure))

    def _freedom(self) -> Floats:
        """Few events or a long tail make a variance noisier than its degrees of freedom say."""
        variance = self.dispersion * self.expected / self._evidence.size
        squared_cv = variance / self._function.room(self.pilot.mean) ** 2
        freedom: Floats = self._evidence.freedom / (1 + 2 * squared_cv * self._evidence.freedom)
        return freedom

    def _with_trends(self) -> Floats:
        # Large areas keep their own dispersions, so they do not dominate the pooled one.
        weight = self.freedom / (self.freedom + _MOST_POOLED_FREEDOM)
        covariates, profile = self._evidence.trends, np.ones(len(weight))
        if not self._function.is_constant:
            covariates = [*covariates, np.log(self.expected)]
        if not self._evidence.has_sizes and self._evidence.trends:
            # The population stands in for the sample's size, and can span many orders of magnitude.
            (population, *covariates), own = covariates, self.own
            slope, error = _log_slope(own, population)
            if abs(slope) > _LEAST_T * error:
                known = population[own > 0]
                profile = np.exp(
                    slope * (np.clip(population, known.min() - 3, None) - known.mean())
                )
        for covariate in covariates:
            profile *= _trend(self.own / profile, weight * self.has_own, covariate)
        weight = np.nan_to_num(quotient(weight, self._kept * self.expected))
        return profile * self._level(weight, profile)


def _steady_sizes(evidence: Evidence, found: _Pooling) -> Floats | None:
    """The sizes without their `factor`, as far as that clearly follows the residuals.

    Where the weights depend on the outcome, an area that draws one heavy respondent is both off
    and small by Kish's measure. It returns None if the sizes can stay.
    """
    variance = found.dispersion * found.expected / evidence.size
    weights, logs = found.pilot.weights(variance), np.log(evidence.factor)
    logs -= np.average(logs, weights=weights)
    residual = evidence.value - found.pilot.mean
    chance = np.sqrt((weights * logs) ** 2 @ (found.pilot.effect_variance + variance))
    z = abs((weights * logs) @ residual) / max(float(chance), 1e-300)
    if z < _LEAST_T / 2 or np.ptp(logs) < 1e-9:
        return None
    sizes: Floats = evidence.size * np.exp(-logs * min(2 * z / _LEAST_T - 1, 1))
    return sizes


def _typical(value: Floats, scale: Floats, function: VarianceFunction, mean: Floats) -> Floats:
    """Where to evaluate the variance function: the pilot's `mean`, or a precise estimate itself."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        squared_cv = np.fmin(
            *(scale * function.at(at) / function.room(at) ** 2 for at in (mean, value))
        )
        typical = mean + (value - mean) / (1 + (squared_cv / _PRECISE) ** 2)
    if not function.linear:
        return np.asarray(typical)
    least = np.minimum(scale / 2, function.room(mean))  # At zero, half an event is assumed.
    return np.asarray(np.clip(typical, least, 1 - least if function.is_bounded else np.inf))


def _without_sizes(
    evidence: Evidence, function: VarianceFunction, pooled: Floats, own: Floats, share: Floats
) -> tuple[Floats, Floats]:
    """Each area's variance per unit of `V`, and its own weight, where no sample size is known.

    An area's own error is then the best sign of its size. The pooled one moves it by a limited
    factor, and hardly at all if it is precise.
    """
    value, stated = evidence.value, np.nan_to_num(evidence.variance)
    # A published error at zero is taken to be that of one event.
    own = np.where(function.at(value) > 0, own, np.sqrt(stated))
    squared_cv = quotient(own * function.at(value), function.room(value) ** 2)
    trust = (own > 0) / (1 + (2 * np.nan_to_num(squared_cv, nan=1) / _PRECISE) ** 2)
    blend = (1 - share) * pooled + share * own
    moved = np.clip(np.nan_to_num(quotient(blend, own), nan=1), 1 / _FARTHEST, _FARTHEST)
    return np.where(own > 0, own * moved ** (1 - trust), pooled), np.maximum(share, trust)


def pool(
    evidence: Evidence,
    function: VarianceFunction,
    covariates: Floats,
    *,
    is_linear: bool,
    is_normal: bool,
) -> Dispersions:
    """Some `informative` area must have a positive variance, and a value inside the range."""
    columns = _standardised(covariates)
    found = _Pooling(evidence, function, columns, is_linear)
    has_false_sizes = evidence.hides_clusters and found.ignores_sizes()
    sizes = _steady_sizes(evidence, found)
    if has_false_sizes:
        flat = np.ones(len(columns))
        evidence = evidence._replace(freedom=MANY * flat, hides_clusters=False, has_sizes=False)
        sizes = flat
    if sizes is not None:
        evidence = evidence._replace(size=sizes)
        found = _Pooling(evidence, function, columns, is_linear)
    pilot, expected = found.pilot, found.expected
    ratio, own_freedom = found.own / found.dispersion, found.freedom * found.has_own
    if evidence.hides_clusters:
        own_freedom = np.minimum(own_freedom, _most_freedom(ratio, evidence.size))
    share = _own_shares(ratio, own_freedom)

    # A dispersion that is itself uncertain widens the intervals, as Student's t does.
    freedom = max(np.sum(evidence.freedom[informative(evidence)]), 3)
    pooled = found.dispersion * freedom / (freedom - 2) / evidence.size
    common, own = (1 - share) * pooled, share * found.own / evidence.size
    if not evidence.has_sizes:
        whole, share = _without_sizes(evidence, function, pooled, found.own, share)
        common, own = whole * ~found.has_own, whole * found.has_own
    typical = _typical(evidence.value, common + own, function, pilot.mean)
    # A family's variance follows the unknown value by itself. A normal one follows the estimate
    # only as far as the area stands on its own, and the tilt takes that into account.
    growth = function.at(typical) / expected
    moved = growth**is_normal
    parts = common * expected * moved ** (share**2), own * expected * moved

    residual, noise = evidence.value - pilot.mean, (common + own) * expected
    # This is the part of each residual that is expected to be sampling error.
    error = residual * noise / (pilot.effect_variance + noise)
    unit = (
        np.sqrt(noise * (1 + found.freedom)) if function.is_constant else function.room(pilot.mean)
    )
    blend = _untilted(pooled * expected, *parts, np.clip(error / unit, -1, 1), residual, pilot)
    understated = (common + own) * function.at(evidence.value - error) > _UNDERSTATED * blend
    variance = blend if is_normal else blend * growth
    return Dispersions(share, variance, typical, understated, has_false_sizes)
