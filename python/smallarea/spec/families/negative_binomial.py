"""Counts that vary more than a Poisson's: a gamma error multiplies each one's mean."""

import numpy as np

from ...common import Floats
from .._family import LINKS, Family, count_rules


def _variance(mean: Floats, amount: Floats, sd: float) -> Floats:
    return mean / amount + (sd * mean) ** 2


def _log_constant(y: Floats, amount: Floats, sd: Floats) -> Floats:
    from scipy.special import betaln

    count, size = amount * y, sd**-2
    constant: Floats = (
        count * np.log(amount / size) - betaln(count + 1, size) - np.log(count + size)
    )
    return constant


def _simulate(rng: np.random.Generator, mean: Floats, amount: Floats, sd: float) -> Floats:
    return rng.poisson(rng.gamma(sd**-2, amount * mean * sd**2)) / amount


FAMILY = Family(
    name="negative_binomial",
    link=LINKS["log"],
    variance=_variance,
    log_constant=_log_constant,
    rules=count_rules,
    simulate=_simulate,
    is_discrete=True,
    amount="exposure",
)
