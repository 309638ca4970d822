"""Penalised-complexity priors, under which the distance from a simpler model is exponential.

The distances are those of Simpson and others (2017), Riebler and others (2016), and Sørbye and Rue
(2017). Where one is bounded, the rate is that which makes the user's statement true of the
truncated distribution.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np

from .. import _core
from ..common import Floats, InputError, finite_number, positive_number

# A prior's table has steps of 0.01, which is how far apart the sampler measures its curvature.
_TABLE_SIZE = 2401
_STEP = 1e-4  # of the central differences that give a distance's slope


@dataclass(frozen=True)
class PC:
    """A penalised-complexity prior, which shrinks towards a simpler model.

    It is set by one statement, which depends on where it is used:

    - ``Priors(sd=PC(1, 0.01))`` says that P(sd > 1) = 0.01, and shrinks towards no effect.
    - ``Priors(share=PC(0.5, 2 / 3))`` says that P(share < 0.5) = 2/3, and shrinks a `BYM2` towards
      independent areas.
    - ``Priors(correlation=PC(0.7, 0.9))`` says that P(rho > 0.7) = 0.9, and shrinks an `AR1`
      towards no change over time.

    Parameters
    ----------
    limit, probability : float
        The two numbers of the statement. An sd's limit is on the link's scale, or under the
        identity link in the outcome's units.
    upper : float, optional
        Where an sd's prior is cut off. Under a log link the default is 3, since an unsampled area
        would otherwise have no posterior mean.
    base : {1, 0}, optional
        The correlation to shrink towards, which by default is one. With zero, the statement is
        that P(|rho| > limit) = probability.
    """

    limit: float
    probability: float
    _: KW_ONLY
    upper: float | None = None
    base: float | None = None

    def __post_init__(self) -> None:
        finite_number("PC's limit", self.limit)
        finite_number("PC's probability", self.probability)
        if not 0 < self.probability < 1:
            raise InputError(
                f"PC's probability must lie between 0 and 1, not {self.probability!r}. The limit "
                "comes first, as in PC(1, 0.01)."
            )
        if self.upper is not None:
            positive_number("PC's upper", self.upper)
        if self.base not in (None, 0, 1):
            raise InputError(f"PC's base must be 0 or 1, not {self.base!r}.")

    def __repr__(self) -> str:
        options = {"upper": self.upper, "base": self.base}
        given = "".join(f", {key}={value:g}" for key, value in options.items() if value is not None)
        return f"PC({self.limit:g}, {self.probability:g}{given})"

    def _require_fit_for(self, kind: str, where: str) -> None:
        """Refuses a limit or an option that means nothing for an sd, a share or a correlation."""
        least = -1 if kind == "correlation" and self.base != 0 else 0
        if not least < self.limit < (math.inf if kind == "sd" else 1):
            allowed = "be positive" if kind == "sd" else f"lie between {least} and 1"
            raise InputError(f"{where} has {self!r}, whose limit must {allowed}.")
        for name, owner in (("upper", "sd"), ("base", "correlation")):
            if kind != owner and getattr(self, name) is not None:
                raise InputError(f"{where} has {self!r}, but only a {owner}'s prior has {name}.")

    def _rate_of_sd(self, largest: float) -> float:
        rate = _rate(self.limit, 1 - self.probability, largest)
        if rate is None:
            raise InputError(
                f"{self!r} cannot hold for an sd that is at most {largest:.3g}: a density that "
                f"falls gives less than {max(0, 1 - self.limit / largest):.3g} to the values above "
                f"{self.limit:g}. Lower the limit or the probability, or give PC a larger upper."
            )
        return rate

    def _tilt(self, name: str, lower: float, distance: Callable[[Floats], Floats]) -> Floats:
        """The log density of a share or a correlation, at even steps of the sampler's coordinate.

        The parameter runs from `lower` to one, and the `distance` may have either sign.
        """
        plain = _core.UniformPrior(lower)
        h = np.linspace(-1, 1, _TABLE_SIZE) * plain.largest_coordinate
        if self.limit <= lower:
            raise InputError(
                f"{self!r} cannot hold for {name}, which is never negative unless the gaps between "
                "periods are whole steps and not all even. Give it a positive limit."
            )
        distances = np.abs(distance(plain.value(h)))
        # A correlation is cut off just short of one, so its least distance is not quite zero.
        nearest = 0 if self.base == 0 else distances.min()
        limit, reach = abs(distance(np.array([self.limit]))[0]) - nearest, distances.max() - nearest
        is_beyond = self.base == 0  # whether the statement is about the values far from the base
        rate = _rate(limit, 1 - self.probability if is_beyond else self.probability, reach)
        if rate is None:
            side, edge = ("below", 1 - limit / reach) if is_beyond else ("above", limit / reach)
            raise InputError(
                f"{self!r} cannot hold for {name}: no prior that shrinks towards the simpler model "
                f"says so. With the limit {self.limit:g}, the probability must be {side} "
                f"{np.clip(edge, 0, 1):.3g}."
            )
        below, above = plain.value(h - _STEP), plain.value(h + _STEP)
        slopes = np.abs(distance(above) - distance(below)) / (above - below)
        tilt: Floats = np.log(slopes) - rate * distances
        return tilt


def _rate(limit: float, within: float, reach: float) -> float | None:
    """The rate of an exponential, cut off at `reach`, that has the chance `within` below `limit`.

    There is none if even a flat density has that chance.
    """
    if not 0 < limit < within * reach * (1 - 1e-9):
        return None
    unbounded = -math.log1p(-within) / limit
    if math.isinf(reach):
        return unbounded
    from scipy.optimize import brentq

    def excess(share: float) -> float:
        rate = share * unbounded
        return math.expm1(-rate * limit) / math.expm1(-rate * reach) - within

    return float(brentq(excess, 1e-14, 2, xtol=1e-15)) * unbounded


def distance_from_constant(rho: Floats) -> Floats:
    return np.sqrt(1 - rho)


def distance_from_independent(rho: Floats) -> Floats:
    """It has the sign of `rho`, so that it is smooth at zero."""
    distance: Floats = np.sign(rho) * np.sqrt(-np.log1p(-(rho**2)))
    return distance
