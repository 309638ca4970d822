"""Student's t for the area effects: a normal whose sd has an unknown multiplier in each area."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _core
from ..common import Floats
from ._family import Link
from ._priors import DegreesPrior, Parameter

# The exponential of a t has no mean. So under a nonlinear link, no area's variance exceeds the
# square of the t's scale by more than the square of a bound. With more than one under a log, rare
# draws would decide an unsampled area's sd. An area can still be 20 times as high as its covariates
# predict, at three sds.
_BOUNDS = {"identity": np.inf, "logit": 1.5, "log": 1.0, "undercount": 1.0}
_NODES, _BOUNDED_NODES = 26, 14  # these leave about one between the logs of the precisions
_LOWER_TAIL, _UPPER_TAIL = 1e-11, 1e-6  # the nodes leave out these shares of the precisions


class Mixture(NamedTuple):
    """The variances that an area effect may have, and their chances. Each has a row per node."""

    variances: Floats
    chances: Floats


@dataclass(frozen=True)
class StudentTails:
    """An area's variance is ``sd^2 (1 + c) / (g + c)``, where ``c = (sd / bound)^2``.

    Its precision `g` is a chi-squared variable over its `degrees` of freedom.
    """

    degrees: Parameter
    bound: float

    @classmethod
    def of(cls, area_effect: str, link: Link) -> StudentTails:
        degrees = Parameter(f"df({area_effect})", DegreesPrior())
        return cls(degrees, _BOUNDS[link.name])

    def for_sampler(self) -> _core.StudentTails:
        return _core.StudentTails(self.degrees.for_sampler(), self.bound)

    def mixture(self, sd: Floats, degrees: Floats) -> Mixture:
        """The trapezoid rule in the log of `g`, with a column for each `sd` and its `degrees`."""
        from scipy.special import gammainccinv, gammaincinv

        shape, floor = degrees / 2, (sd / self.bound) ** 2
        # Far below the floor, every precision gives the same variance.
        lowest = np.maximum(gammaincinv(shape, _LOWER_TAIL) / shape, np.minimum(floor, 0.5) / 20)
        highest = gammainccinv(shape, _UPPER_TAIL) / shape
        precision = np.geomspace(lowest, highest, _BOUNDED_NODES if floor.any() else _NODES)
        chances = np.exp(shape * (np.log(precision) - precision + 1))
        chances[0] /= 1 - (precision[0] / precision[1]) ** shape  # it stands for all lower nodes
        return Mixture(sd**2 * (1 + floor) / (precision + floor), chances / chances.sum(axis=0))
