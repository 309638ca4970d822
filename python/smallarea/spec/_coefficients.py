"""Coefficients as the sampler sees them: on standardised columns, where the defaults live."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..common import Floats, InputError, Mask
from ..data import DesignMatrix, chunks, listing, times_in_place, triangle_of
from ._priors import CoefficientDistribution, Flat, Horseshoe, Normal, Priors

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


def _shrunk(priors: Sequence[CoefficientDistribution | None], constant: Floats | None) -> Mask:
    """Marks the columns under a horseshoe, which spares those that make up the constant."""
    asked = np.array([isinstance(prior, Horseshoe) for prior in priors])
    return asked if constant is None else asked & (constant == 0)


def unshrunk_part(design: DesignMatrix, priors: Priors) -> DesignMatrix:
    """The columns that the data alone must identify, since no horseshoe stands behind them."""
    if not priors._horseshoes:
        return design
    chosen = priors._for_coefficients(design.names, design.terms)
    kept = np.flatnonzero(~_shrunk(chosen, constant_combination(design.values)))
    names, terms = ([each[j] for j in kept] for each in (design.names, design.terms))
    return replace(design, values=design.values[:, kept], names=names, terms=terms)


def require_shrinkable(
    design: DesignMatrix, sampled: Mask, priors: Priors, constant: Floats | None
) -> None:
    """Refuses a horseshoe that has nothing to shrink, or a column that it cannot standardise."""
    shrunk = _shrunk(priors._for_coefficients(design.names, design.terms), constant)
    if not shrunk.any():
        raise InputError(
            "The Horseshoe has no coefficient to shrink, since it never applies to the intercept "
            "or to categories that stand in for one. Add covariates, or use the default priors."
        )
    fixed = shrunk & (np.ptp(design.values[sampled], axis=0) == 0)
    if fixed.any():
        raise InputError(
            f"The term {listing(np.array(design.names)[fixed])} is the same in all the rows with "
            "data, so its coefficient cannot be estimated. Remove it, or merge its categories."
        )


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
    shrunk: Mask  # a horseshoe adds to the precision of these

    def for_user(self, draws: Floats) -> Floats:
        result: Floats = self.offset + draws @ self.transform.T
        return result


def _standard_columns(
    values: Floats, sampled: Mask, ones: Floats, shrunk: Mask
) -> tuple[Floats, Floats, Floats]:
    """The scaled design, the matrix that takes the user's to it, and one that then mixes it.

    Columns that make up the constant become levels, and indicators contrasts. Mixing makes the
    quantities orthonormal, and orthogonal to those: scaling alone would leave the prior of an
    interaction or a square depending on where its covariate's zero lies, and so on the units inside
    a logarithm. `shrunk` columns are only scaled, since it is the user's own terms that are sparse.
    """
    seen, is_level = values if sampled.all() else values[sampled], ones != 0
    low, high = seen.min(axis=0), seen.max(axis=0)
    is_quantity = ~(is_level | ((seen == low) | (seen == high)).all(axis=0))
    # An indicator is scaled as if balanced, or a rare category would have next to no prior.
    scales = np.where(high > low, (high - low) / 2, high)
    scales[is_level] = 1 / ones[is_level]
    if shrunk.any():
        scales[shrunk & is_quantity] = seen[:, shrunk & is_quantity].std(axis=0)
        is_quantity &= ~shrunk
    is_centred = is_level.any() & ~is_level & ((seen != 0).mean(axis=0) > _SPARSE_SHARE)
    centres = np.where(is_centred, seen.mean(axis=0), 0)
    columns = values - centres
    columns /= scales
    transform = (np.eye(len(ones)) - np.outer(ones, centres)) / scales
    mixing = np.eye(len(ones))
    if is_quantity.any():
        others = np.flatnonzero(~is_quantity & ~shrunk)
        order = np.append(others, np.flatnonzero(is_quantity))
        triangle = triangle_of(
            columns[rows][np.ix_(sampled[rows], order)] for rows in chunks(columns)
        )
        triangle /= np.sign(np.diag(triangle))[:, None] * np.sqrt(len(seen))
        mixing[np.ix_(order, is_quantity)] = np.linalg.inv(triangle)[:, len(others) :]
    return columns, transform, mixing


def standardise(
    values: Floats,
    sampled: Mask,
    constant: Floats | None,
    scale: PredictorScale,
    priors: Sequence[CoefficientDistribution | None],
    *,
    mixed: bool,
) -> Coefficients:
    """The prior is the same whether or not the sampler sees the columns `mixed`."""
    width = values.shape[1]
    ones = np.zeros(width) if constant is None else constant
    is_level, shrunk = ones != 0, _shrunk(priors, constant)
    scaled, scaling, mixing = _standard_columns(values, sampled, ones, shrunk)
    transform = scale.unit * scaling @ mixing
    offset = scale.shift * ones

    # The prior is one independent normal per row of `rows @ coefficients`.
    rows = np.eye(width)
    sds = np.where(is_level, scale.level_sd, scale.slope_sd).astype(float)
    means = np.where(is_level, scale.centre, 0.0)
    if constant is None:
        free = (scaled[sampled] @ mixing)[:, ~shrunk]
        means[~shrunk] = np.linalg.lstsq(free, np.full(sampled.sum(), scale.centre))[0]
    for j, prior in enumerate(priors):
        if isinstance(prior, Normal):
            length = abs(transform[j, j])
            rows[j] = transform[j] / length
            means[j], sds[j] = (prior.mean - offset[j]) / length, prior.sd / length
        elif isinstance(prior, Flat) or shrunk[j]:
            sds[j] = np.inf
    if mixed:
        columns = times_in_place(scaled, mixing)
    else:
        columns, transform, rows = scaled, scale.unit * scaling, rows @ np.linalg.inv(mixing)
    inverse, root = np.linalg.inv(rows).astype(float), rows / sds[:, None]
    return Coefficients(
        columns,
        transform,
        offset,
        inverse @ means,
        root.T @ root,
        inverse[:, np.isinf(sds) & ~shrunk],
        shrunk,
    )
