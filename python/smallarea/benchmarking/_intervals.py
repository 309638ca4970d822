"""Intervals about estimates that a benchmark moved, without new information, off their draws."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from ..common import Floats
from ..data import as_rows, chunks


def moved_interval(draws: Floats, statistics: Floats, estimate: Floats, tail: float) -> Floats:
    """`statistics` has four rows: the draws' mean, their sd, and the ends of their interval."""
    mean, sd, plain = statistics[0], statistics[1], statistics[2:]
    shift = estimate - mean
    # The interval keeps its shape, stretched from the posterior sd to the root PMSE.
    normal = NormalDist().inv_cdf(tail) * np.outer([1, -1], np.ones(len(mean)))
    shape = np.divide(plain - mean, sd, out=normal, where=sd > 0)
    interval: Floats = estimate + np.hypot(sd, shift) * shape

    # That is enough for a normal posterior. A skewed one's short tail would be left behind, so the
    # trailing end goes back until the interval holds its share of the draws.
    rows = as_rows(draws)
    allowed = int(2 * tail * len(rows))
    by_chance = allowed + 2 * np.sqrt(allowed) + 2
    outside = np.zeros(len(mean), dtype=np.intp)
    for chunk in chunks(rows):
        outside += np.count_nonzero((rows[chunk] < interval[0]) | (rows[chunk] > interval[1]), 0)
    for area in np.flatnonzero(outside > by_chance):
        sign = -1 if shift[area] < 0 else 1  # mirrors the area, so that its shift is upwards
        values = sign * rows[:, area]
        leading = max((sign * interval[:, area]).max(), (sign * plain[:, area]).max())
        spare = max(allowed - int(np.count_nonzero(values > leading)), 0)
        trailing = min((sign * interval[:, area]).min(), np.partition(values, spare)[spare])
        interval[:, area] = np.sort([sign * trailing, sign * leading])
    return interval
