"""Normal outcomes."""

import numpy as np

from ...common import Floats
from .._family import LINKS, Family, Rule


def _variance(mean: Floats, amount: Floats, sd: float) -> Floats:
    return np.ones_like(mean) * sd**2 / amount


def _log_constant(y: Floats, amount: Floats, sd: Floats) -> Floats:
    return -np.log(2 * np.pi * sd**2 / amount) / 2


def _rules(values: Floats, amount: Floats) -> list[Rule]:
    return []


def _simulate(rng: np.random.Generator, mean: Floats, amount: Floats, sd: float) -> Floats:
    return rng.normal(mean, sd / np.sqrt(amount))


FAMILY = Family(
    name="normal",
    link=LINKS["identity"],
    variance=_variance,
    log_constant=_log_constant,
    rules=_rules,
    simulate=_simulate,
    is_discrete=False,
)
