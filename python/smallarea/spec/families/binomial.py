"""Successes out of trials."""

from collections.abc import Iterable

import numpy as np

from ...common import Floats, Message, option
from .._family import LINKS, Family, Rule, count_rules


def _variance(mean: Floats, amount: Floats, sd: float) -> Floats:
    return mean * (1 - mean) / amount


def _log_constant(y: Floats, amount: Floats, sd: Floats) -> Floats:
    from scipy.special import betaln

    constant: Floats = -np.log1p(amount) - betaln(amount * y + 1, amount * (1 - y) + 1)
    return constant


def _rules(values: Floats, amount: Floats) -> Iterable[Rule]:
    whole, _ = count_rules(values, amount)
    remedy = f"Name their column in {option('trials')}, or correct it."
    return whole, Rule(values > amount, "at most its trials", remedy)


def _simulate(rng: np.random.Generator, mean: Floats, amount: Floats, sd: float) -> Floats:
    return rng.binomial(amount.astype(int), mean) / amount


FAMILY = Family(
    name="binomial",
    link=LINKS["logit"],
    variance=_variance,
    log_constant=_log_constant,
    rules=_rules,
    simulate=_simulate,
    is_discrete=True,
    amount="trials",
    overdispersion_remedy=Message(
        "Divide the successes and trials by that, or model the shares as normal. "
        f"If each row is a cluster, use {option('family', 'beta_binomial')}."
    ),
)
