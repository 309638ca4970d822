"""Unsampled areas whose covariates are unlike those of any sampled area."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..common import Integers, Mask
from ..data import DesignMatrix


def extrapolated(outcomes: Sequence[tuple[DesignMatrix, Mask]], places: Integers) -> pd.DataFrame:
    """A row per area and term: the area's `place`, its `value`, and the sampled `low` and `high`.

    Each outcome gives its design and its sampled rows. `places` covers their rows in turn.
    """
    found = []
    for (design, sampled), place in zip(outcomes, np.split(places, len(outcomes)), strict=True):
        for name, values in zip(design.names, design.values.T, strict=True):
            seen = np.unique(values[sampled])
            low, high = seen[0], seen[-1]
            # A few values say little of the range that others may have.
            margin = (high - low) * max(1 / 3, 10 / len(seen))
            far = np.flatnonzero((values < low - margin) | (values > high + margin))
            found += [(place[row], name, values[row], low, high) for row in far]
    types = {"place": int, "term": object, "value": float, "low": float, "high": float}
    return pd.DataFrame(found, columns=list(types)).astype(types)
