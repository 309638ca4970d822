"""Transformed Fay-Herriot models: the way there, the ways back, and the MSE once back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..common import Floats, Mask
from ..spec import LINKS, squared_sine
from ._likelihood import IndependentAreas, Prediction, PredictionErrors
from ._likelihood_sar import SpatialAreas

# Each way back, as a sentence describes it.
BACKTRANSFORMS = {
    "bias_corrected": "as each area's expected value, which corrects their bias",
    "naive": "naively, without correcting their bias",
    "corrected_if_sampled": "with a correction of their bias in the sampled areas only",
    "crude": "with the crude correction of their bias, by half the MSE",
    "slud_maiti": "with Slud and Maiti's correction of their bias",
}


def _lognormal_mean(mean: Floats, variance: Floats) -> Floats:
    return np.exp(mean + variance / 2)


def _logit_normal_mean(mean: Floats, variance: Floats) -> Floats:
    """The trapezoid rule is exact to rounding here, if its steps are short on both scales."""
    sd = np.sqrt(variance)
    nodes = np.linspace(-9, 9, 2 * int(np.ceil(18 * np.clip(sd.max(), 1, 50))) + 1)
    weights, total = np.exp(-(nodes**2) / 2), np.zeros(len(mean))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        total += weight * LINKS["logit"].values_at_nodes(mean + sd * node)
    return total


def _arcsine(share: Floats) -> Floats:
    return np.arcsin(np.sqrt(share))


def _squared_sine_mean(mean: Floats, variance: Floats) -> Floats:
    """The mean over the whole line. An angle far out of range is held, or it would fold back."""
    sd = np.sqrt(variance)
    angle = np.clip(mean, -sd, np.pi / 2 + sd)
    share: Floats = (1 - np.exp(-2 * variance) * np.cos(2 * angle)) / 2
    return share


@dataclass(frozen=True)
class Transform:
    name: str
    forward: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    spread: Callable[[Floats], Floats]  # a variance is divided by this, by the delta method
    expected: Callable[[Floats, Floats], Floats]  # the inverse's mean, given a mean and a variance
    lower: float
    upper: float

    def back(self, fit: Prediction, how: str, sampled: Mask) -> Floats:
        """The estimates on the user's scale, by any way back that needs no MSE."""
        if how == "naive":
            return self.inverse(fit.estimate)
        corrected = self.expected(fit.estimate, fit.conditional_variance)
        if how == "corrected_if_sampled":
            return np.where(sampled, corrected, self.inverse(fit.estimate))
        return corrected


def _of_link(name: str, expected: Callable[[Floats, Floats], Floats]) -> Transform:
    link = LINKS[name]
    ways = link.predictor, link.values_at_nodes, lambda value: link.slope(value) ** 2
    return Transform(name, *ways, expected, link.lower, link.upper)


TRANSFORMS = {
    "identity": _of_link("identity", lambda mean, _: mean),
    "log": _of_link("log", _lognormal_mean),
    "logit": _of_link("logit", _logit_normal_mean),
    "arcsine": Transform(
        "arcsine", _arcsine, squared_sine, lambda p: 4 * p * (1 - p), _squared_sine_mean, 0, 1
    ),
}


def log_mse(
    model: IndependentAreas, fit: Prediction, errors: PredictionErrors
) -> tuple[Floats, Floats]:
    """Slud and Maiti's second-order MSE under the log, as a plain part and a correction.

    The plain part is the MSE with known parameters, and what estimating them adds. The correction
    removes the bias that their estimates give to the first of those.
    """
    variance, shrinkage, g1 = fit.variance, errors.shrinkage, fit.conditional_variance
    weight = np.where(model.sampled, 1 / (variance + model.variances), 0)
    leverage = np.sum((model.design @ fit.covariance_root) ** 2, axis=1)
    uncertainty = errors.parameter_variances[0]
    square, lost, kept = np.exp(2 * (fit.synthetic + variance)), -np.expm1(-g1), np.exp(-g1)
    sensitivity = (2 - 1.5 * shrinkage) ** 2 + weight
    estimation = kept * shrinkage**2 * (leverage + uncertainty * sensitivity)
    # These are the derivatives of `square * lost` in the variance, over `square`.
    slope = 2 * lost + kept * shrinkage**2
    curvature = 4 * lost + kept * shrinkage**2 * (4 - shrinkage**2 - 2 * weight)
    bias = 2 * leverage * lost + errors.variance_bias * slope + uncertainty * curvature / 2
    return square * (lost + estimation), -square * bias


def bootstrap_mse(
    model: IndependentAreas | SpatialAreas,
    fit: Prediction,
    transform: Transform,
    estimator: Callable[[Floats, Prediction], Floats],
    replicates: int,
    seed: int,
) -> Floats:
    """Draws true values and a survey from the `fit`, and estimates every parameter again.

    The `estimator` takes a transformed outcome and its fit to the estimates on the user's scale.
    """
    rng, total = np.random.default_rng(seed), np.zeros(len(model.sampled))
    se = np.sqrt(np.where(model.sampled, model.variances, 0))
    for _ in range(replicates):
        truth = fit.synthetic + model.effects(fit, rng)
        outcome = truth + se * rng.standard_normal(len(se))
        total += (estimator(outcome, model.predict(outcome, fit)) - transform.inverse(truth)) ** 2
    return total / replicates
