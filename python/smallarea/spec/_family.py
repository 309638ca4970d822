"""Links, and what Python needs to know of a family of outcomes.

The sampler's part of each is in the core's `model` folder. The families themselves are in
`families`, one to a module.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from .. import _core
from ..common import Floats, Mask
from ._coefficients import PredictorScale
from ._priors import MULTIPLYING_ERROR, ScalePrior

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


def squared_sine(angle: Floats) -> Floats:
    """The inverse of the arcsine transformation. An angle out of range is held at its end."""
    return np.sin(np.clip(angle, 0, np.pi / 2)) ** 2


@dataclass(frozen=True)
class Link:
    """A link acts on a mean, or on a total divided by its size."""

    name: str
    predictor: _Function
    values_at_nodes: _Function  # the inverse, at predictors with a row per quadrature node
    spread: _Function  # the shape of a count's variance
    lower: float
    upper: float

    @property
    def is_identity(self) -> bool:
        return self.name == "identity"

    @property
    def for_sampler(self) -> _core.Link:
        link: _core.Link = getattr(_core.Link, self.name)
        return link

    def slope(self, value: Floats) -> Floats:
        """The derivative of a value in its predictor, under the links that families have."""
        return np.ones_like(value) if self.is_identity else self.spread(value)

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


UNIT = "unit"  # the name of the units' own errors or effects
UNIT_SD = f"sd({UNIT})"


class Rule(NamedTuple):
    """The column "must be `needed`", and the rows that are `broken` are refused."""

    broken: Mask
    needed: str
    remedy: str


def count_rules(values: Floats, amount: Floats) -> Iterable[Rule]:
    yield Rule(
        (values < 0) | (values % 1 > 0),
        "a whole number of at least zero",
        "Give unweighted counts, and make codes for no answer missing.",
    )
    yield Rule((values > 0) & (amount == 0), "zero where the exposure is", "Correct one of them.")


@dataclass(frozen=True, kw_only=True)
class Family:
    """An outcome `y` is a mean over an amount: of trials, of exposure or of effective respondents.

    `sd` is the dispersion, which users know as ``sd(unit)``. In an area model it is one, since the
    effective size has absorbed it.
    """

    name: str  # as in the core
    link: Link
    variance: Callable[[Floats, Floats, float], Floats]  # of y, given (mean, amount, sd)
    # What the core's terms leave out of the log-density, given (y, amount, sd).
    log_constant: Callable[[Floats, Floats, Floats], Floats]
    rules: Callable[[Floats, Floats], Iterable[Rule]]  # for (the user's column, amount)
    # Draws y, given (generator, mean, amount, sd). A number of trials must be whole.
    simulate: Callable[[np.random.Generator, Floats, Floats, float], Floats]
    is_discrete: bool
    amount: Literal["trials", "exposure"] | None = None  # the option that gives a unit's amount
    # For counts whose variance is the link's `spread`: the advice if they vary more.
    overdispersion_remedy: str | None = None
    dispersion_prior: ScalePrior = MULTIPLYING_ERROR  # the default, except under the identity link
    # If a row's trials depend on each other: their correlation, given the sd.
    correlation: _Function | None = None

    @property
    def has_dispersion(self) -> bool:
        return _core.family_dispersion(self.name) != "none"

    @property
    def takes_effective_size(self) -> bool:
        """An effective size can stand for the dispersion if both only scale the log-density."""
        return _core.family_dispersion(self.name) in ("none", "factor")

    def is_possible(self, y: Floats) -> Mask:
        """A count's mean can lie at the end of the link's range, and a continuous one cannot."""
        if self.is_discrete:
            return (y >= self.link.lower) & (y <= self.link.upper)
        return (y > self.link.lower) & (y < self.link.upper)

    def predictor_scale(
        self, outcome: Floats, pooled: float, amount: float, has_constant: bool
    ) -> PredictorScale:
        """Centres the default priors on the `pooled` mean, in a way that no unit affects."""
        if self.link.is_identity:
            shift = pooled if has_constant else 0
            unit = float(np.sqrt(np.mean((outcome - shift) ** 2)))
            return PredictorScale(shift, unit, (pooled - shift) / unit, level_sd=10, slope_sd=10)
        inside = np.array(pooled)
        if self.is_discrete:
            inside = self.link.held_inside(
                inside, np.array(0.5 / (amount + (self.amount == "trials")))
            )
        return PredictorScale(0, 1, float(self.link.predictor(inside)), level_sd=5, slope_sd=2.5)
