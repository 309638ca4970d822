"""What the models share when they predict under a calibration's shifts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..benchmarking import SCALES, Parts, Scale
from ..common import Floats, Sparse
from ..data import By, map_draws
from ..results import EstimatesData, PartShifts, Shifting
from ..spec import Means


def scale_of(means: Means) -> Scale:
    if means.categories is None:
        return SCALES[means.link.name]
    return SCALES["multinomial" if means.categories.thresholds is None else "cumulative"]


def by_outcome(sums: Floats, groups: int) -> Floats:
    """Gives the outcomes of each group an axis of their own."""
    return sums.reshape(*sums.shape[:-1], groups, -1)


def mapped(matrix: Sparse, values: Floats) -> Floats:
    """Applies a matrix to the groups of values that are `by_outcome`."""
    each = [map_draws(matrix, values[..., k]) for k in range(values.shape[-1])]
    return np.stack(each, axis=-1)


@dataclass(frozen=True)
class ShiftedAreas(Shifting):
    """An area's value depends on its own predictor alone, so its draws are shifted directly."""

    estimates: EstimatesData
    scale: Scale
    divisors: Floats  # what the link divides each row's value by
    shifts_areas = True

    def domain(self, shifts: PartShifts | None, by: By) -> EstimatesData:
        own = self.estimates
        if shifts is None:
            return own
        divisors = np.where(self.divisors > 0, self.divisors, 1)
        limits = np.where(self.divisors > 0, own._limits, 0) / divisors
        parts = Parts(own._for_benchmark(), self.scale, limits)
        draws = parts.shifted(own._posterior / divisors, shifts.values) * divisors
        known = {"kind": own.kind, "size": own._size, "limits": own._limits, "panel": own._panel}
        return EstimatesData._trusted(draws, own.areas, **known)
