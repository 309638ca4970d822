"""Whether covariates vary within cells otherwise than the cells' mixtures assume.

Under a curved link that biases the predictions. Arrays have a row per respondent, and a column
per category or a single one.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ...common import Floats, option, warn
from ...spec import CategoryPredictor, Draws, LinearPredictor, Means, Rows
from ._cells import Cells
from ._mixtures import Mixture

_NEGLIGIBLE_BIAS = 0.25  # in posterior sds
_LEVEL = 0.001
_STEP = 1e-5  # the share of the way from a cell's mean predictor at which a slope is taken


def _predictors(rows: Rows, unknowns: Floats, count: int) -> Floats:
    """The `count` predictors of each row. The unknowns of fresh levels are missing, and zero."""
    columns = unknowns.reshape(-1, count)
    columns = np.pad(columns, [(0, rows.starts[-1] - len(columns)), (0, 0)])
    return np.column_stack([rows.times(column) for column in columns.T])


def _gaps(
    predictor: LinearPredictor, of_cells: Means, mixture: Mixture, cells: Cells, draw: Floats
) -> Floats:
    """What the link's curve adds for each respondent, less what the mixtures assume."""
    inverse: Callable[[Floats], Floats] = predictor.link.values_at_nodes
    count = 1
    if isinstance(predictor, CategoryPredictor):
        inverse, count = partial(_shares, predictor, draw), predictor.categories.predictors

    def in_own_cell(values: Floats) -> Floats:
        return np.column_stack(
            [cells.of_respondents(each) for each in (mixture.averaging @ values).T]
        )

    people, own = (
        _predictors(means.rows, draw[: predictor.width], count)
        for means in (of_cells, predictor.predicted_means)
    )
    centres = np.nan_to_num(in_own_cell(people))
    step = _STEP * (own - centres)
    # The linear part reflects only who happened to be sampled.
    linear = (inverse(centres + step) - inverse(centres - step)) / (2 * _STEP)
    gaps: Floats = inverse(own) - linear - in_own_cell(inverse(people))
    return gaps


def _shares(predictor: CategoryPredictor, draw: Floats, values: Floats) -> Floats:
    return np.exp(predictor.log_shares(values, draw))


def _clear_bias(gaps: Floats, cells: Cells) -> float:
    """The typical area's mean of one column of gaps, or zero if chance explains it."""
    from scipy.special import chdtrc

    areas, mass = cells.areas.respondents, cells.mass * ~np.isnan(gaps)
    if not mass.any():
        return 0
    gaps, totals = np.nan_to_num(gaps), areas.sums(mass)
    sampled, shares = totals > 0, mass / np.where(totals > 0, totals, 1)[areas.codes]
    means = areas.sums(shares * gaps)
    squares = (gaps - means[areas.codes]) ** 2
    squares = np.maximum(squares, np.average(squares, weights=mass))
    means, variances = means[sampled], areas.sums(shares**2 * squares)[sampled] + 1e-300
    precision = totals[sampled] / totals.sum()
    gap = np.sqrt(max(precision @ (means**2 - variances), (precision @ means) ** 2))
    p_value = min(
        chdtrc(len(means), np.sum(means**2 / variances)),
        chdtrc(1, (precision @ means) ** 2 / (precision**2 @ variances)),
    )
    return float(gap) if p_value < _LEVEL else 0


def warn_of_varied_cells(
    predictor: LinearPredictor,
    predicted: tuple[Means, Mixture],
    cells: Cells,
    draws: Draws,
    estimates: Floats,
) -> None:
    """Every cell must be `predicted`. The `estimates` are the areas' draws."""
    if predictor.link.is_identity:
        return
    gaps = _gaps(predictor, *predicted, cells, draws.latent.mean(axis=(0, 1)))
    biases = np.array([_clear_bias(column, cells) for column in gaps.T])
    sds = np.median(estimates.std(axis=(0, 1)).reshape(-1, len(biases)), axis=0)
    if (is_large := biases > _NEGLIGIBLE_BIAS * sds).any():
        how = "predicting at their means"
        if predicted[1].columns:
            how = "taking them to vary alike in every cell"
        warn(
            f"Covariates vary within cells, and {how} biases the estimates by about "
            f"{biases[is_large].max():.2g}. Band those covariates and name them in "
            f"{option('cells')}, or use {option('estimator', 'synthetic')}."
        )
