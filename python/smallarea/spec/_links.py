"""Links, as the Python side needs them; the sampler's are in likelihoods/links.hpp."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..common import Floats

_Function = Callable[[Floats], Floats]


def _same(value: Floats) -> Floats:
    return value


def _logit(value: Floats) -> Floats:
    return np.log(value) - np.log1p(-value)


def _expit(predictor: Floats) -> Floats:
    return np.exp(-np.logaddexp(0, -predictor))


def _binomial_spread(value: Floats) -> Floats:
    return value * (1 - value)


def _log_missed_share(value: Floats) -> Floats:
    return -np.log1p(1 / value)


def _missed_per_counted(predictor: Floats) -> Floats:
    """Linearised in the missed share, since the pole at zero leaves the value with no moments."""
    share = np.exp(np.minimum(predictor, -0.01))
    typical = share[len(share) // 2]
    result: Floats = (typical + (share - typical) / (1 - typical)) / (1 - typical)
    return result


@dataclass(frozen=True)
class Link:
    """It acts on a mean, or on a total divided by its size."""

    name: str
    predictor: _Function
    values_at_nodes: _Function  # the inverse, at predictors with a row per quadrature node
    spread: _Function  # the shape of a count's variance
    lower: float
    upper: float

    def held_inside(self, value: Floats, margin: Floats) -> Floats:
        margin = np.minimum(margin, (self.upper - self.lower) / 2)
        result: Floats = np.clip(value, self.lower + margin, self.upper - np.maximum(margin, 1e-12))
        return result


LINKS = {
    link.name: link
    for link in (
        Link("identity", _same, _same, _same, -np.inf, np.inf),
        Link("log", np.log, np.exp, _same, 0, np.inf),
        Link("logit", _logit, _expit, _binomial_spread, 0, 1),
        Link("undercount", _log_missed_share, _missed_per_counted, _same, 0, np.inf),
    )
}
