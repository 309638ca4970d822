"""Counts over an exposure."""

import numpy as np

from ...common import Floats, Message, option
from .._family import LINKS, Family, count_rules


def _variance(mean: Floats, amount: Floats, sd: float) -> Floats:
    return mean / amount


def _log_constant(y: Floats, amount: Floats, sd: Floats) -> Floats:
    from scipy.special import gammaln

    constant: Floats = amount * y * np.log(amount) - gammaln(amount * y + 1)
    return constant


def _simulate(rng: np.random.Generator, mean: Floats, amount: Floats, sd: float) -> Floats:
    return rng.poisson(amount * mean) / amount


FAMILY = Family(
    name="poisson",
    link=LINKS["log"],
    variance=_variance,
    log_constant=_log_constant,
    rules=count_rules,
    simulate=_simulate,
    is_discrete=True,
    amount="exposure",
    overdispersion_remedy=Message(f"Use {option('family', 'negative_binomial')}."),
)
