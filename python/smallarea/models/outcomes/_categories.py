"""Outcomes that divide a population: which is the reference, and how their errors correlate."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...common import Floats, Mask, Sparse, warn
from ...data import DesignMatrix, listing
from ...spec import AreaData, Priors

_BISECTIONS = 50
_MOST_ALIKE = 0.9


def _pooled_shares(parts: Sequence[AreaData]) -> Floats:
    return np.array([np.exp(part.predictor_scale(has_constant=True).centre) for part in parts])


def _variances(parts: Sequence[AreaData]) -> Floats:
    """By (row, outcome)."""
    return np.column_stack([part.variance_at(np.abs(part.value)) for part in parts])


def largest_outcome(parts: Sequence[AreaData]) -> int:
    return int(np.argmax(_pooled_shares(parts)))


def warn_of_unused(
    names: Sequence[str], reference: int, designs: Sequence[DesignMatrix], priors: Sequence[Priors]
) -> None:
    """The reference has no predictor, so what was given for it alone is lost."""
    others = [k for k in range(len(names)) if k != reference]
    shared = {term for k in others for term in designs[k].terms}
    lost = [repr(term) for term in dict.fromkeys(designs[reference].terms) if term not in shared]
    if priors[reference] not in [Priors(), *(priors[k] for k in others)]:
        lost.append("its priors")
    if lost:
        warn(
            f"With add_up, the largest outcome {names[reference]!r} is the reference, which has no "
            f"parameters, so the model leaves out {', '.join(lost)}. Give that to the others."
        )


def closed_rows(parts: Sequence[AreaData]) -> Mask:
    """The rows whose direct estimates add up to their size by construction."""
    miss = np.sum([part.value for part in parts], axis=0) - 1
    se = np.sqrt(_variances(parts).sum(axis=1))
    complete = ~np.isnan(miss)
    if (
        complete.any()
        and abs(np.median(miss[complete])) > 0.05
        and abs(np.sum(miss / se, where=complete)) > 4 * np.sqrt(complete.sum())
    ):
        warn(
            f"With add_up, the outcomes {listing(part.outcome for part in parts)} must divide the "
            "whole population, but their direct estimates typically make "
            f"{1 + np.median(miss[complete]):.0%} of it. Add the missing category, or correct "
            "the sizes."
        )
    # Independent errors would miss by 0.67 standard errors in half of the rows. The more rows, the
    # surer it is that smaller misses are only rounding.
    rounding = np.clip(0.01 * complete.sum(), 0.05, 0.3) * se
    closed: Mask = complete & (np.sum(np.abs(miss) < rounding) > complete.sum() / 2)
    return closed


def _zero_sum_correlations(variance: Floats) -> Floats:
    """By (row, outcome, outcome), of errors that have those variances and add up to zero.

    They are a multinomial's, if one has such variances. Otherwise the largest variance exceeds the
    sum of the others, which are then equally and positively correlated.
    """
    identity = np.eye(variance.shape[1])
    is_top = identity[variance.argmax(axis=1)]
    others = (1 - is_top) * variance / variance.max(axis=1, keepdims=True)
    low, high = np.zeros((len(others), 1)), np.full((len(others), 1), 0.25)
    for _ in range(_BISECTIONS):  # for the top share's p (1 - p), to which the others are in ratio
        middle = (low + high) / 2
        shares = 2 * middle * others / (1 + np.sqrt(1 - 4 * middle * others))
        rest = shares.sum(axis=1, keepdims=True)
        is_low = rest * (1 - rest) > middle
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    sds, scaled = np.sqrt(others), shares / np.sqrt(middle)
    products = np.maximum(sds.sum(axis=1) ** 2 - others.sum(axis=1), 1e-12)
    alike = np.clip((1 - others.sum(axis=1)) / products, 0, _MOST_ALIKE)[:, None, None]
    apart = alike * sds[:, :, None] * sds[:, None] - scaled[:, :, None] * scaled[:, None]
    completing = identity - is_top[:, :, None]
    covariance = completing @ np.where(identity, others[:, None], apart) @ completing.mT
    sds = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    correlations: Floats = covariance / (sds[:, :, None] * sds[:, None])
    return correlations


def closed_correlation(parts: Sequence[AreaData], between_rows: Sparse) -> Sparse:
    """Of all the outcomes' rows. Rows that are correlated share one matrix across outcomes."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    count, series = connected_components(between_rows, directed=False)
    variance, pooled = _variances(parts), np.zeros((count, len(parts)))
    known = (variance > 0).all(axis=1) & np.all([part.sampled for part in parts], axis=0)
    np.add.at(pooled, series[known], variance[known])
    shares = _pooled_shares(parts) / _pooled_shares(parts).sum()
    pooled[pooled[:, 0] == 0] = shares * (1 - shares)
    matrices = _zero_sum_correlations(pooled)[series]
    blocks = [[sparse.diags_array(each) @ between_rows for each in row] for row in matrices.T]
    return sparse.csr_array(sparse.block_array(blocks))
