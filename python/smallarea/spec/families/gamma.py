"""Positive outcomes with a constant coefficient of variation."""

from collections.abc import Iterable

import numpy as np

from ...common import Floats
from .._links import LINKS
from ._family import Family, Rule


def _variance(mean: Floats, amount: Floats, sd: float) -> Floats:
    return (sd * mean) ** 2


def _log_constant(y: Floats, amount: Floats, sd: Floats) -> Floats:
    from scipy.special import gammaln

    constant: Floats = np.log(y / sd**2) / sd**2 - gammaln(sd**-2) - np.log(y)
    return constant


def _rules(values: Floats, amount: Floats) -> Iterable[Rule]:
    remedy = "Model whether it is positive separately, or choose another family."
    yield Rule(values <= 0, "positive", remedy)


FAMILY = Family(
    name="gamma",
    link=LINKS["log"],
    variance=_variance,
    log_constant=_log_constant,
    rules=_rules,
    is_discrete=False,
    has_dispersion=True,
)
