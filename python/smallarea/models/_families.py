"""Distributions of one unit's outcome, as Python needs them; the sampler's are in families.hpp.

An outcome is held as a mean over its `amount`: the trials of a binomial, the exposure of a count,
or else one. The `dispersion` is the sd of a unit's own error, which for the gamma and the negative
binomial multiplies its mean.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import _core
from .._types import Floats
from ._coefficients import PredictorScale
from ._links import LINKS, Link

UNIT = "unit"  # the name of the units' own errors or effects


def _normal_constant(y: Floats, amount: Floats, sd: Floats) -> Floats:
    return -np.log(2 * np.pi * sd**2) / 2


def _binomial_constant(y: Floats, amount: Floats, sd: Floats) -> Floats:
    from scipy.special import betaln

    constant: Floats = -np.log1p(amount) - betaln(amount * y + 1, amount * (1 - y) + 1)
    return constant


def _poisson_constant(y: Floats, amount: Floats, sd: Floats) -> Floats:
    from scipy.special import gammaln

    constant: Floats = amount * y * np.log(amount) - gammaln(amount * y + 1)
    return constant


def _gamma_constant(y: Floats, amount: Floats, sd: Floats) -> Floats:
    from scipy.special import gammaln

    constant: Floats = np.log(y / sd**2) / sd**2 - gammaln(sd**-2) - np.log(y)
    return constant


def _negative_binomial_constant(y: Floats, amount: Floats, sd: Floats) -> Floats:
    from scipy.special import betaln

    count, size = amount * y, sd**-2
    constant: Floats = (
        count * np.log(amount / size) - betaln(count + 1, size) - np.log(count + size)
    )
    return constant


@dataclass(frozen=True)
class Family:
    name: str  # as in the core
    link: Link
    log_constant: Callable[[Floats, Floats, Floats], Floats]  # what the core's terms leave out
    is_discrete: bool
    has_dispersion: bool

    @property
    def compiled(self) -> _core.Family:
        family: _core.Family = getattr(_core.Family, self.name)
        return family

    def variance(self, mean: Floats, amount: Floats, dispersion: float) -> Floats:
        """Of an outcome, as a mean over its amount."""
        own = dispersion * (np.ones(len(mean)) if self.link.name == "identity" else mean)
        return self.is_discrete * self.link.spread(mean) / amount + self.has_dispersion * own**2

    def predictor_scale(
        self, outcome: Floats, pooled: float, amount: float, has_constant: bool
    ) -> PredictorScale:
        """Centres the default priors on the `pooled` mean, in a way that no unit affects."""
        if self.link.name == "identity":
            shift = pooled if has_constant else 0
            unit = float(np.sqrt(np.mean((outcome - shift) ** 2)))
            return PredictorScale(shift, unit, (pooled - shift) / unit, level_sd=10, slope_sd=10)
        inside = np.array(pooled)
        if self.is_discrete:
            inside = self.link.held_inside(
                inside, np.array(0.5 / (amount + (self.name == "binomial")))
            )
        return PredictorScale(0, 1, float(self.link.predictor(inside)), level_sd=5, slope_sd=2.5)


NORMAL = Family("normal", LINKS["identity"], _normal_constant, False, True)
BINOMIAL = Family("binomial", LINKS["logit"], _binomial_constant, True, False)
FAMILIES = {
    "bernoulli": BINOMIAL,
    "binomial": BINOMIAL,
    "normal": NORMAL,
    "poisson": Family("poisson", LINKS["log"], _poisson_constant, True, False),
    "gamma": Family("gamma", LINKS["log"], _gamma_constant, False, True),
    "negative_binomial": Family(
        "negative_binomial", LINKS["log"], _negative_binomial_constant, True, True
    ),
}
