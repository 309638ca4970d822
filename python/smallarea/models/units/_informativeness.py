"""The test of whether a design's weights say more about the outcome than the model does."""

from __future__ import annotations

import numpy as np

from ...common import Floats
from ...data import times_in_place
from ...spec import UNIT
from ._covariance import overall_covariance
from ._functions import independent_basis
from ._likelihoods import Likelihoods


def informativeness(sample: Likelihoods, latent: Floats) -> float:
    """The p-value of the weights' association with the residuals of an unweighted fit.

    Each covariate is multiplied by the units' weights, relative to their area's, and cleared of
    what the areas and the covariates explain. If the weights are uninformative, its product with
    the residuals has mean zero. NaN means that the weights vary within no area.
    """
    from scipy.special import fdtrc

    rows, typical, kept = sample.rows, latent.mean(axis=(0, 1)), sample.units.weight > 0
    if rows.effects[-1].name == UNIT:  # those effects would absorb part of what is looked for
        typical[slice(*rows.starts[-2:])] = 0
    scores = sample.scores(typical, by_design=True)
    if not kept.all():
        rows, scores = rows.take(np.flatnonzero(kept)), scores.take(kept)
    areas, variance = rows.effects[0].levels, scores.variance
    pooling = areas.matrix(variance / areas.sums(variance)[areas.codes])
    relative = scores.weight / (pooling @ scores.weight)[areas.codes]
    centred = rows.columns - (pooling @ rows.columns)[areas.codes]
    columns = (relative - 1)[:, None] * rows.columns
    columns -= (pooling @ columns)[areas.codes]
    lengths = np.array([variance @ column**2 for column in rows.columns.T])
    centred = times_in_place(centred, independent_basis(centred, variance, lengths))
    for column in columns.T:
        column -= centred @ ((variance * column) @ centred)
    columns = times_in_place(columns, independent_basis(columns, variance, lengths))
    count = columns.shape[1]
    if count == 0:
        return np.nan
    totals = scores.residual @ columns
    columns /= scores.weight[:, None]
    covariance, freedom = overall_covariance(scores, columns)
    return float(
        fdtrc(count, max(freedom, 1), totals @ np.linalg.solve(covariance, totals) / count)
    )
