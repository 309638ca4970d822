"""Positive outcomes with a constant coefficient of variation."""

from collections.abc import Iterable

import numpy as np

from ...common import Floats
from .._family import LINKS, Family, Rule


def _variance(mean: Floats, amount: Floats, sd: float) -> Floats:
    return (sd * mean) ** 2 / amount


def _log_constant(y: Floats, amount: Floats, sd: Floats) -> Floats:
    from scipy.special import gammaln

    shape = amount / sd**2
    constant: Floats = shape * np.log(shape * y) - gammaln(shape) - np.log(y)
    return constant


def _rules(values: Floats, amount: Floats) -> Iterable[Rule]:
    remedy = "Model whether it is positive separately, or choose another family."
    yield Rule(values <= 0, "positive", remedy)


def _simulate(rng: np.random.Generator, mean: Floats, amount: Floats, sd: float) -> Floats:
    return rng.gamma(amount / sd**2, mean * sd**2 / amount)


FAMILY = Family(
    name="gamma",
    link=LINKS["log"],
    variance=_variance,
    log_constant=_log_constant,
    rules=_rules,
    simulate=_simulate,
    is_discrete=False,
)
