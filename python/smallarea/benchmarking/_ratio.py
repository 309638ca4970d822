"""The ratio benchmark."""

from __future__ import annotations

import numpy as np

from .._errors import InputError, warn
from .._types import Floats
from ..data._grouping import Grouping
from ..data._ids import listing


def ratio_adjustment(
    estimates: Floats, groups: Grouping, coefficients: Floats, targets: Floats
) -> Floats:
    current = groups.sums(coefficients * estimates)
    impossible = ~(current * targets > 0)
    if impossible.any():
        raise InputError(
            f"No positive ratio takes the estimates to their target in {groups.name} "
            f"{listing(groups.labels[impossible])}: one is zero, or their signs differ."
        )
    ratios = targets / current
    large = np.abs(np.log(ratios)) > np.log(1.5)
    if large.any():
        warn(
            f"The target needs a large adjustment in {groups.name} "
            f"{listing(groups.labels[large])}. Check that it is in the same units as the estimates."
        )
    return estimates * (ratios - 1)[groups.codes]
