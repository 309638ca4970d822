"""Measures two ways in which real areas depart from a model of transformed incomes."""

from __future__ import annotations

import numpy as np

from ....common import Floats, Integers

_FEWEST_AREAS = 8
_LEAST_FREEDOM = 30


def _trend(predicted: Floats, effects: Floats) -> dict[str, float]:
    """The correlation of the areas' standardised effects with their covariates' prediction."""
    from scipy.special import stdtr

    if len(effects) < _FEWEST_AREAS or not min(np.ptp(predicted), np.ptp(effects)) > 1e-9:
        return {}
    correlation, freedom = np.corrcoef(predicted, effects)[0, 1], len(effects) - 2
    t = correlation * np.sqrt(freedom / max(1 - correlation**2, 1e-12))
    return {"trend": correlation, "trend_p": 2 * stdtr(freedom, -abs(t))}


def _unequal_spread(areas: Integers, residuals: Floats, leverage: Floats) -> dict[str, float]:
    """Levene's test, which takes the noise from the residuals and so allows for heavy tails.

    `spread_variance` is the squared coefficient of variation of the areas' true unit sds.
    """
    from scipy.special import fdtrc

    kept = np.isfinite(residuals) & (np.bincount(areas)[areas] > 1)
    codes, sizes = np.unique(areas[kept], return_inverse=True)[1], np.abs(residuals[kept])
    counts = np.bincount(codes)
    freedoms = len(counts) - 1, len(sizes) - len(counts)
    if len(counts) < _FEWEST_AREAS or freedoms[1] < _LEAST_FREEDOM:
        return {}
    means = np.bincount(codes, sizes) / counts
    between = counts @ (means - sizes.mean()) ** 2 / freedoms[0]
    within = np.sum((sizes - means[codes]) ** 2) / freedoms[1]
    # Residuals that share a fitted effect are correlated, which makes their sizes alike too.
    # The squared correlations of a residual with all the others add up to at most this.
    shared = np.mean(leverage[kept]) / (1 - np.mean(leverage[kept]))
    within *= (1 + shared) / max(1 - shared * len(counts) / freedoms[1], 0.1)
    scale = (len(sizes) - counts @ counts / len(sizes)) / freedoms[0] * sizes.mean() ** 2
    return {
        "spread_variance": max(between - within, 0) / scale,
        "spread_variance_se": within * np.sqrt(2 / freedoms[0] + 2 / freedoms[1]) / scale,
        "spread_p": fdtrc(*freedoms, between / within),
    }


def area_patterns(
    areas: Integers, predicted: Floats, effects: Floats, residuals: Floats, leverage: Floats
) -> dict[str, float]:
    """The figures of both tests. A test that the sample is too small for has none.

    `effects` follow the sampled areas in order, and the other arrays follow the units.
    """
    codes = np.unique(areas, return_inverse=True)[1]
    means = np.bincount(codes, predicted) / np.bincount(codes)
    found = _trend(means, effects) | _unequal_spread(codes, residuals, leverage)
    return {name: float(value) for name, value in found.items()}
