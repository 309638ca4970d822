"""The Fay-Herriot model by likelihood or moments, with its EBLUP and second-order MSE.

Everything here takes plain arrays, and costs time in proportion to the number of areas.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..common import Floats, InputError, Mask, option, warn
from ..results import information_criteria

# Each method, with its name in a sentence.
AREA_METHODS = {
    "reml": "restricted maximum likelihood (REML)",
    "ml": "maximum likelihood",
    "moments": "Fay and Herriot's method of moments",
    "amrl": "Li and Lahiri's adjusted restricted likelihood",
    "ampl": "Li and Lahiri's adjusted profile likelihood",
    "amrl_yl": "Yoshimori and Lahiri's adjusted restricted likelihood",
    "ampl_yl": "Yoshimori and Lahiri's adjusted profile likelihood",
}
_RESTRICTED = ("reml", "amrl", "amrl_yl")
_LI_LAHIRI, _YOSHIMORI_LAHIRI = ("amrl", "ampl"), ("amrl_yl", "ampl_yl")
_GRID_RATIO = 4  # between the variances at which the search looks for maxima
_TOLERANCE = 1e-12  # relative, so that the units do not matter
_MOST_STEPS = 100


def warn_of_zero_variance(remedy: str) -> None:
    warn(
        "The variance of the area effects is estimated as zero. So every EBLUP is the regression's "
        "prediction, which gives an area's own sample no weight, and the MSEs leave out any real "
        f"differences between areas. {remedy}"
    )


@dataclass(frozen=True)
class FayHerriotFit:
    variance: float  # of the area effects
    coefficients: Floats
    covariance: Floats  # of the coefficients
    log_likelihood: float  # the full one, whichever method estimated the variance
    areas: int

    def _criterion(self, name: str) -> float:
        count = len(self.coefficients) + 1
        return information_criteria(self.log_likelihood, count, self.areas)[name]

    @property
    def aic(self) -> float:
        return self._criterion("aic")

    @property
    def bic(self) -> float:
        return self._criterion("bic")

    @property
    def kic(self) -> float:
        return self._criterion("kic")


@dataclass(frozen=True)
class Standardised:
    """A regression in which no unit, offset or collinearity of the user's costs any digits.

    The typical sampling variance is one, the columns are orthonormal, and the outcome is what a
    first weighted fit leaves.
    """

    outcome: Floats
    variances: Floats
    columns: Floats
    unit: float
    first_fit: Floats
    to_user: Floats  # takes the coefficients of the columns to those of the user's design

    @classmethod
    def of(cls, outcome: Floats, variances: Floats, design: Floats) -> Standardised:
        unit = math.exp(np.log(variances).mean() / 2)
        outcome, variances = outcome / unit, variances / unit**2
        root = np.sqrt(1 + variances)
        basis, triangle = np.linalg.qr(design / root[:, None])
        columns, first_fit = basis * root[:, None], (outcome / root) @ basis
        to_user = unit * np.linalg.inv(triangle)
        return cls(outcome - columns @ first_fit, variances, columns, unit, first_fit, to_user)

    def for_user(self, coefficients: Floats, information: Floats) -> tuple[Floats, Floats]:
        """The user's coefficients, and a matrix whose product with itself is their covariance."""
        root = self.to_user @ np.linalg.inv(np.linalg.cholesky(information)).T
        return self.to_user @ (self.first_fit + coefficients), root


class _Profile:
    """One method's objective as a function of the variance, with the coefficients profiled out."""

    def __init__(self, data: Standardised, method: str) -> None:
        self.data, self.method = data, method
        self.count, self.width = data.columns.shape
        self.is_positive = method in (*_LI_LAHIRI, *_YOSHIMORI_LAHIRI)

    def regression(self, variance: float) -> tuple[Floats, Floats, Floats, Floats]:
        """The weights, the coefficients' information, the coefficients and the residuals."""
        data = self.data
        weight = 1 / (variance + data.variances)
        weighted = data.columns.T * weight
        information = weighted @ data.columns
        coefficients = np.asarray(np.linalg.solve(information, weighted @ data.outcome))
        return weight, information, coefficients, data.outcome - data.columns @ coefficients

    def value(self, variance: float) -> float:
        weight, information, _, residual = self.regression(variance)
        total = (np.log(weight).sum() - weight @ residual**2) / 2
        if self.method in _RESTRICTED:
            total -= np.linalg.slogdet(information)[1] / 2
        if self.method in _LI_LAHIRI:
            total += math.log(variance)
        elif self.method in _YOSHIMORI_LAHIRI:
            total += math.log(math.atan(variance * weight.sum())) / self.count
        return float(total)

    def step(self, variance: float) -> float:
        """The step of Fisher scoring. It has the slope's sign, and is nearly linear."""
        weight, information, _, residual = self.regression(variance)
        if self.method == "moments":
            return float((weight @ residual**2 - (self.count - self.width)) / weight.sum())
        scaled, total = weight * residual, weight.sum()
        slope = scaled @ scaled - total
        if self.method in _RESTRICTED:
            weighted = self.data.columns.T * weight
            slope += np.linalg.solve(information, weighted @ weighted.T).trace()
        if self.method in _LI_LAHIRI:
            slope += 2 / variance
        elif self.method in _YOSHIMORI_LAHIRI:
            trusted = variance * total
            change = self.data.variances @ weight**2 / (1 + trusted**2)
            slope += 2 * change / (self.count * math.atan(trusted))
        return float(slope / (weight @ weight))

    def _grid(self) -> list[tuple[float, float]]:
        """Variances with their steps. The last step is negative, as all beyond it are."""
        data = self.data
        squares = data.outcome @ data.outcome / (self.count - self.width)
        top = squares + math.sqrt(squares * data.variances.max()) + data.variances.min()
        while (last := self.step(top)) >= 0:  # only an adjustment can reach so far
            top *= _GRID_RATIO
        points = [(top, last)]
        while points[-1][0] > data.variances.min() / _GRID_RATIO or (
            self.is_positive and points[-1][1] <= 0
        ):
            lower = points[-1][0] / _GRID_RATIO
            points.append((lower, self.step(lower)))
        if not self.is_positive:
            points.append((0, self.step(0)))
        return points[::-1]

    def best(self, start: float | None) -> float:
        """Unequal sampling variances can give the likelihood several maxima, so all are tried."""
        if start:
            low, high = ((each, self.step(each)) for each in (start / 2, start * 2))
            if low[1] > 0 >= high[1]:
                return _root(self.step, low, high)
        points = self._grid()
        found = [
            _root(self.step, *pair) for pair in pairwise(points) if pair[0][1] > 0 >= pair[1][1]
        ]
        if points[0][1] <= 0:
            found.append(0.0)
        return found[0] if len(found) == 1 else max(found, key=self.value)


def _root(
    function: Callable[[float], float], low: tuple[float, float], high: tuple[float, float]
) -> float:
    """Anderson and Björck's false position, between two points whose values differ in sign.

    Importing SciPy's root finders would take far longer than a whole fit.
    """
    (kept, at_kept), (latest, at_latest) = low, high
    for _ in range(_MOST_STEPS):
        new = latest - at_latest * (latest - kept) / (at_latest - at_kept)
        if abs(new - latest) <= _TOLERANCE * new:
            break
        at_new = function(new)
        if (at_new > 0) == (at_latest > 0):
            factor = 1 - at_new / at_latest
            at_kept *= factor if factor > 0 else 0.5
        else:
            kept, at_kept = latest, at_latest
        latest, at_latest = new, at_new
    return float(new)


def require_enough_areas(count: int, width: int, method: str, parameters: int = 1) -> None:
    """With fewer, the likelihood has no maximum."""
    needed = max(width + parameters, {"amrl": width + 3, "ampl": 3}.get(method, 0))
    if count < needed:
        raise InputError(
            f"With {width} coefficient(s), {option('eblup.method', method)} needs direct "
            f"estimates in at least {needed} areas, and there are {count}.",
            remedy="Remove covariates, or use the Bayesian fit.",
        )


def _fit(
    outcome: Floats, variances: Floats, design: Floats, method: str, start: float | None
) -> tuple[FayHerriotFit, Floats]:
    """The fit, and a square root of its coefficients' covariance."""
    require_enough_areas(len(design), design.shape[1], method)
    data = Standardised.of(outcome, variances, design)
    profile = _Profile(data, method)
    variance = profile.best(start and start / data.unit**2)
    weight, information, coefficients, residual = profile.regression(variance)
    deviance = weight @ residual**2 - np.log(weight / (2 * np.pi * data.unit**2)).sum()
    coefficients, root = data.for_user(coefficients, information)
    figures = coefficients, root @ root.T, float(-deviance / 2), len(outcome)
    return FayHerriotFit(variance * data.unit**2, *figures), root


def fit_fay_herriot(
    outcome: Floats,
    variances: Floats,
    design: Floats,
    method: str = "ml",
    *,
    start: float | None = None,
) -> FayHerriotFit:
    """Fits the sampled areas, whose `variances` are positive and whose `design` has full rank.

    With a `start`, such as the variance of a similar model, a maximum near it ends the search.
    """
    return _fit(outcome, variances, design, method, start)[0]


@dataclass(frozen=True)
class Prediction:
    """A fitted model's predictions for every area, sampled or not, on the scale of the fit."""

    variance: float
    rho: float | None
    coefficients: Floats
    covariance_root: Floats  # its product with its transpose is the coefficients' covariance
    log_likelihood: float
    synthetic: Floats
    estimate: Floats
    conditional_variance: Floats  # g1, which is the MSE if every parameter is known


@dataclass(frozen=True)
class PredictionErrors:
    """The MSE of a `Prediction`, and what else its precision decides."""

    plain_mse: Floats  # g1 + g2 + 2 g3
    correction: Floats  # what the bias of the estimated parameters adds to that
    coefficient_error: Floats  # g2
    shared: Floats  # times its transpose, it gives the part of the errors that areas share
    parameter_variances: Floats  # of the estimated variance, and then of any rho
    variance_bias: float
    residual: Floats  # standardised
    shrinkage: Floats
    misfit: float  # the residuals' quadratic form, which is about chi-squared


@dataclass(frozen=True)
class IndependentAreas:
    """The Fay-Herriot model. Outcomes and variances are ignored where nothing was `sampled`."""

    variances: Floats
    design: Floats
    sampled: Mask
    method: str

    def _shrinkage(self, variance: float) -> Floats:
        return np.where(self.sampled, self.variances / (variance + self.variances), 1)

    def predict(self, outcome: Floats, near: Prediction | None = None) -> Prediction:
        """The search is so quick that it takes no hint from a fit that is `near`."""
        rows = self.sampled
        fit, root = _fit(outcome[rows], self.variances[rows], self.design[rows], self.method, None)
        synthetic, shrinkage = self.design @ fit.coefficients, self._shrinkage(fit.variance)
        effects = np.where(rows, (1 - shrinkage) * (outcome - synthetic), 0)
        figures = fit.variance, None, fit.coefficients, root, fit.log_likelihood
        return Prediction(*figures, synthetic, synthetic + effects, fit.variance * shrinkage)

    def errors(self, outcome: Floats, fit: Prediction) -> PredictionErrors:
        """Prasad and Rao's MSE, with the corrections of Datta, Lahiri, Rao, Smith and Li."""
        weight = np.where(self.sampled, 1 / (fit.variance + self.variances), 0)
        shrinkage, count = self._shrinkage(fit.variance), self.sampled.sum()
        spread = self.design @ fit.covariance_root
        leverage, first, second = np.sum(spread**2, axis=1), weight.sum(), weight @ weight
        uncertainty, bias = 2 / second, 0.0
        if self.method == "moments":
            uncertainty = 2 * count / first**2
            bias = 2 * (count * second / first**2 - 1) / first
        elif self.method not in _RESTRICTED:
            bias = -(weight**2 @ leverage) / second
        if self.method in _LI_LAHIRI:
            bias += 2 / (fit.variance * second)
        g2, g3 = shrinkage**2 * leverage, shrinkage**2 * uncertainty * weight
        residual = np.where(self.sampled, (outcome - fit.synthetic) * np.sqrt(weight), np.nan)
        return PredictionErrors(
            plain_mse=fit.conditional_variance + g2 + 2 * g3,
            correction=-bias * shrinkage**2,
            coefficient_error=g2,
            shared=shrinkage[:, None] * spread,
            parameter_variances=np.array([uncertainty]),
            variance_bias=float(bias),
            residual=residual,
            shrinkage=shrinkage,
            misfit=float(np.nansum(residual**2)),
        )

    def effects(self, fit: Prediction, rng: np.random.Generator) -> Floats:
        """Draws the areas' effects from the fitted model."""
        return math.sqrt(fit.variance) * rng.standard_normal(len(self.sampled))
