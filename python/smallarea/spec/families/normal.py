"""Normal outcomes."""

import numpy as np

from ...common import Floats
from .._links import LINKS
from ._family import Family, Rule


def _variance(mean: Floats, amount: Floats, sd: float) -> Floats:
    return np.full(len(mean), sd**2)


def _log_constant(y: Floats, amount: Floats, sd: Floats) -> Floats:
    return -np.log(2 * np.pi * sd**2) / 2


def _rules(values: Floats, amount: Floats) -> list[Rule]:
    return []


FAMILY = Family(
    name="normal",
    link=LINKS["identity"],
    variance=_variance,
    log_constant=_log_constant,
    rules=_rules,
    is_discrete=False,
    has_dispersion=True,
)
