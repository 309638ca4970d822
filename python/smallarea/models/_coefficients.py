"""Coefficients as the sampler sees them: on centred, scaled columns, where the defaults live."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._types import Floats, Mask
from ._priors import CoefficientDistribution, Normal

# Centring a column this sparse would change little, and would make it dense.
_SPARSE_SHARE = 0.2


def constant_combination(values: Floats) -> Floats | None:
    """The coefficients that make a column of ones, if the design spans one."""
    constant = np.flatnonzero((values == values[0]).all(axis=0))
    if constant.size:
        combination = np.zeros(values.shape[1])
        combination[constant[0]] = 1 / values[0, constant[0]]
        return combination
    largest = np.abs(values).max(axis=0)
    scaled = np.linalg.lstsq(values / largest, np.ones(len(values)))[0]
    combination = np.where(np.abs(scaled) > 1e-9, scaled, 0) / largest
    return combination if np.abs(values @ combination - 1).max() < 1e-10 else None


@dataclass(frozen=True)
class PredictorScale:
    """The user's linear predictor is `shift + unit *` the sampler's."""

    shift: float
    unit: float
    centre: float  # where the default prior puts the sampler's
    level_sd: float
    slope_sd: float


@dataclass(frozen=True)
class Coefficients:
    """The user's coefficients are `offset + transform @` the sampler's."""

    columns: Floats  # the sampler's design
    transform: Floats
    offset: Floats
    prior_mean: Floats
    prior_precision: Floats
    flat_directions: Floats  # one per column

    def for_user(self, draws: Floats) -> Floats:
        result: Floats = self.offset + draws @ self.transform.T
        return result


def _centres_and_scales(values: Floats, centred: bool) -> tuple[Floats, Floats]:
    if not centred:
        return np.zeros(values.shape[1]), np.sqrt(np.mean(values**2, axis=0))
    low, high = values.min(axis=0), values.max(axis=0)
    # An indicator is scaled as if balanced, or a rare category would have next to no prior.
    is_indicator = ((values == low) | (values == high)).all(axis=0)
    is_sparse = (values != 0).mean(axis=0) <= _SPARSE_SHARE
    return (
        np.where(is_sparse, 0, values.mean(axis=0)),
        np.where(is_indicator, (high - low) / 2, values.std(axis=0)),
    )


def standardise(
    values: Floats,
    sampled: Mask,
    constant: Floats | None,
    scale: PredictorScale,
    priors: Sequence[CoefficientDistribution | None],
) -> Coefficients:
    """Columns that make up the `constant` become levels; the others, slopes about their means."""
    width = values.shape[1]
    ones = np.zeros(width) if constant is None else constant
    is_level = ones != 0
    centres, scales = _centres_and_scales(values[sampled], centred=constant is not None)
    centres[is_level], scales[is_level] = 0, 1 / ones[is_level]
    columns = (values - centres) / scales
    transform = scale.unit * (np.eye(width) - np.outer(ones, centres)) / scales
    offset = scale.shift * ones

    # The prior is one independent normal per row of `rows @ coefficients`.
    rows = np.eye(width)
    sds = np.where(is_level, scale.level_sd, scale.slope_sd).astype(float)
    means = np.where(is_level, scale.centre, 0.0)
    if constant is None:
        means = np.linalg.lstsq(columns[sampled], np.full(sampled.sum(), scale.centre))[0]
    for j, prior in enumerate(priors):
        if isinstance(prior, Normal):
            length = abs(transform[j, j])
            rows[j] = transform[j] / length
            means[j], sds[j] = (prior.mean - offset[j]) / length, prior.sd / length
        elif prior is not None:
            sds[j] = np.inf
    inverse, root = np.linalg.inv(rows).astype(float), rows / sds[:, None]
    return Coefficients(
        columns, transform, offset, inverse @ means, root.T @ root, inverse[:, np.isinf(sds)]
    )
