"""How well an area-level model fits. Areas are in the order of `AreaData`, except in draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ..common import Floats, Integers, Mask, warn
from ..data import DesignMatrix, as_rows, chunks
from ..results import ModelChecks
from ..spec import AreaData
from ._extrapolation import extrapolated


def predictive_p_value(data: AreaData, draws: Floats, column_of_row: Integers) -> float:
    """The discrepancy of replicated data is exactly chi-squared, so none need be simulated."""
    from scipy.linalg import solve_triangular
    from scipy.special import chdtrc

    factors = [
        (block.rows, np.linalg.cholesky(block.correlation))
        for block in data.errors.blocks
        if len(block.rows) > 1
    ]
    draws, sampled, total = as_rows(draws), data.sampled, 0.0
    for chunk in chunks(draws):
        value = draws[chunk].take(column_of_row, axis=1) / data.divisor
        errors = (data.value - value) / np.sqrt(data.variance_at(value))
        for rows, factor in factors:
            errors[:, rows] = solve_triangular(factor, errors[:, rows].T, lower=True).T
        total += chdtrc(sampled.sum(), np.sum(errors**2, axis=1, where=sampled)).sum()
    return float(total / len(draws))


def residual_table(data: AreaData, predictor: Floats, own_sd: Floats) -> pd.DataFrame:
    """`predictor` leaves out the areas' own effects, whose sd is `own_sd`."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(31)
    weights /= weights.sum()
    possible = data.link.values_at_nodes(predictor + own_sd * nodes[:, None])
    synthetic = weights @ possible
    model_variance = weights @ (possible - synthetic) ** 2
    sampling_variance = weights @ np.broadcast_to(data.variance_at(possible), possible.shape)
    total_variance = model_variance + sampling_variance
    return pd.DataFrame(
        {
            "synthetic": synthetic * data.divisor,
            "residual": (data.value - synthetic) / np.sqrt(total_variance),
            "shrinkage": np.where(data.sampled, sampling_variance / total_variance, 1),
        },
        index=data.table.index,
    )


def check_area_fit(
    data: AreaData,
    draws: Floats,
    column_of_row: Integers,
    table: Callable[[], pd.DataFrame],
    designs: Sequence[tuple[DesignMatrix, Mask]],
) -> ModelChecks:
    p_value = predictive_p_value(data, draws, column_of_row)
    areas = table().iloc[np.argsort(column_of_row)]
    return ModelChecks(p_value, areas, extrapolated=extrapolated(designs, column_of_row))


def warn_of_drift(data: AreaData, estimates: Floats, variance: Floats) -> None:
    """Variances that rise with the estimates drag the total down, and little else shows it."""
    weight = np.where(data.sampled, data.weight, 0)
    direct = np.nansum(weight * data.direct)
    gap = np.sum(weight * estimates) - direct
    if abs(gap) <= 0.05 * np.nansum(weight * np.abs(data.direct)):
        return
    se = np.sqrt(np.sum(weight * (data.errors.covariance(np.nan_to_num(variance)) @ weight)))
    if abs(gap) > 4 * se:
        share = f", or {gap / direct:+.0%}" if direct > 0 else ""
        warn(
            f"Over the sampled areas, the model's estimates add up to {abs(gap) / se:.0f} standard "
            f"errors {'more' if gap > 0 else 'less'} than column {data.outcome!r} does "
            f"({direct + gap:.6g} against {direct:.6g}{share}). Sampling variances that move with "
            "the estimates often cause that: see variance_model=. Otherwise look for outliers or a "
            "missing covariate."
        )
