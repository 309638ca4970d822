"""What Python needs to know of a family. The sampler's part is in likelihoods/families."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ...common import Floats, Mask
from .._coefficients import PredictorScale
from .._links import Link

UNIT = "unit"  # the name of the units' own errors or effects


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
    """An outcome `y` is a mean over its amount, which is one unless the option `amount` gives it.

    `sd` is the dispersion, which users know as ``sd(unit)``.
    """

    name: str  # as in the core
    link: Link
    variance: Callable[[Floats, Floats, float], Floats]  # of y, given (mean, amount, sd)
    # What the core's terms leave out of the log-density, given (y, amount, sd).
    log_constant: Callable[[Floats, Floats, Floats], Floats]
    rules: Callable[[Floats, Floats], Iterable[Rule]]  # for (the user's column, amount)
    is_discrete: bool
    has_dispersion: bool
    amount: Literal["trials", "exposure"] | None = None
    # For counts whose variance is the link's `spread`: the advice if they vary more.
    overdispersion_remedy: str | None = None

    def predictor_scale(
        self, outcome: Floats, pooled: float, amount: float, has_constant: bool
    ) -> PredictorScale:
        """Centres the default priors on the `pooled` mean, in a way that no unit affects."""
        if self.link.name == "identity":
            shift = pooled if has_constant else 0
            unit = float(np.sqrt(np.mean((outcome - shift) ** 2)))
            return PredictorScale(shift, unit, (pooled - shift) / unit, level_sd=10, slope_sd=10)
        inside = np.array(pooled)
        if self.is_discrete:
            inside = self.link.held_inside(
                inside, np.array(0.5 / (amount + (self.amount == "trials")))
            )
        return PredictorScale(0, 1, float(self.link.predictor(inside)), level_sd=5, slope_sd=2.5)
