"""The value of each indicator in one group of households."""

from __future__ import annotations

import numpy as np

from ..common import Floats
from ._request import FGT_POWERS, Indicator

# A cumulative share of the weight that is this close to a probability counts as equal to it.
TIE = 1e-12


def weighted_quantile(incomes: Floats, weights: Floats, probability: float) -> float:
    """The first income at which the share of weight reaches the probability.

    If the share equals it exactly, the quantile is the mean of that income and the next.
    """
    order = np.flatnonzero(weights > 0)
    order = order[np.argsort(incomes[order])]
    shares = np.cumsum(weights[order]) / weights.sum()
    places = np.searchsorted(shares, [probability - TIE, probability + TIE])
    return float(incomes[order[np.minimum(places, len(order) - 1)]].mean())


def value_of(
    indicator: Indicator, incomes: Floats, weights: Floats, line: float | Floats | None = None
) -> float:
    """The indicator of these households, or NaN where it has none."""
    kind = indicator.kind
    if indicator.function is not None:
        return float(indicator.function(incomes, weights))
    if kind in ("ge0", "ge1"):
        incomes, weights = incomes[incomes > 0], weights[incomes > 0]
    if not weights.sum() > 0:
        return np.nan
    if indicator.probability is not None:
        return weighted_quantile(incomes, weights, indicator.probability)
    share = weights / weights.sum()
    mean = share @ incomes
    with np.errstate(all="ignore"):
        if kind in FGT_POWERS:
            assert line is not None
            value = share @ ((incomes < line) * (1 - incomes / line) ** FGT_POWERS[kind])
        elif kind == "gini":
            order = np.argsort(incomes)
            held = (share * incomes)[order]
            value = 1 - 2 * share[order] @ (held.cumsum() - held / 2) / mean
        elif kind == "quintile_share":
            top = incomes > weighted_quantile(incomes, weights, 0.8)
            bottom = incomes <= weighted_quantile(incomes, weights, 0.2)
            value = (share @ (incomes * top) / (share @ top)) / (
                share @ (incomes * bottom) / (share @ bottom)
            )
        elif kind == "ge0":
            value = -share @ np.log(incomes / mean)
        elif kind == "ge1":
            value = share @ (incomes / mean * np.log(incomes / mean))
        elif kind == "ge2":
            value = share @ (incomes / mean - 1) ** 2 / 2
        else:
            value = mean
    return float(value) if np.isfinite(value) else np.nan
