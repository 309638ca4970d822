"""Successes out of a cluster's trials, whose chance has a beta distribution about the mean.

The beta's shapes add up to ``1 / sd**2``, so two trials of one cluster have the correlation
``sd**2 / (1 + sd**2)``.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...common import Floats
from .._priors import HalfNormal, ScalePrior
from . import binomial

_LEAST_SHAPE = 1e-100  # NumPy draws from no beta with a shape of zero


def _correlation(sd: Any) -> Any:
    return sd**2 / (1 + sd**2)


def _variance(mean: Floats, amount: Floats, sd: float) -> Floats:
    variance: Floats = mean * (1 - mean) / amount * (1 + (amount - 1) * _correlation(sd))
    return variance


def _log_constant(y: Floats, amount: Floats, sd: Floats) -> Floats:
    """The binomial coefficient, over the product of ``1 + j sd**2`` for j below the trials."""
    from scipy.special import betaln, gammaln

    step = np.maximum(sd**2, _LEAST_SHAPE)
    rise = amount * step
    # Where the shapes are huge the log-gammas cancel, and Stirling's series takes their place.
    series = (amount + 1 / step - 0.5) * np.log1p(rise) - amount - step * rise / (1 + rise) / 12
    exact = amount * np.log(step) + gammaln(amount) - betaln(1 / step, amount)
    return binomial.FAMILY.log_constant(y, amount, sd) - np.where(step < 1e-3, series, exact)


def _simulate(rng: np.random.Generator, mean: Floats, amount: Floats, sd: float) -> Floats:
    mean, amount = np.broadcast_arrays(mean, amount)
    step = np.maximum(sd**2, _LEAST_SHAPE)
    chance = rng.beta(*(np.maximum(share / step, _LEAST_SHAPE) for share in (mean, 1 - mean)))
    return binomial.FAMILY.simulate(rng, chance, amount, sd)


FAMILY = replace(
    binomial.FAMILY,
    name="beta_binomial",
    variance=_variance,
    log_constant=_log_constant,
    simulate=_simulate,
    overdispersion_remedy=None,
    # It puts the correlation below 0.06 with a chance of 0.2, and above 0.5 with one of 0.3.
    dispersion_prior=ScalePrior(HalfNormal(1)),
    correlation=_correlation,
)
