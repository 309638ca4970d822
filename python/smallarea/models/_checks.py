"""How well a model fits its direct estimates or its units' totals, and whether it can fit too well.

Areas are in the order of `AreaData`, except in draws.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, Mask, option, warn
from ..data import DesignMatrix, as_rows, chunks, counted, listing, thinned
from ..inference import estimate_log_density
from ..results import ModelChecks
from ..spec import AreaData, Draws, LinearPredictor, Mixture

_MOST_DRAWS_CHECKED = 400
_MOST_DRAWS_REPLICATED = 1000
_MOST_STEPS = 25
_SETTLED = 0.01
_LONGEST_STEP = 5


def _simulated_p_value(data: AreaData, draws: Floats, column_of_row: Integers) -> float:
    """With few events the discrepancy is far from chi-squared, so the data are replicated."""
    family, rows = data.family, np.flatnonzero(data.sampled)
    value = thinned(draws, _MOST_DRAWS_REPLICATED)[0][:, column_of_row[rows]] / data.divisor[rows]
    value = family.link.held_inside(value, np.array(1e-100))
    size = whole = 1 / data.dispersion[rows]
    if family.amount == "trials":
        whole = np.maximum(size.round(), 1)

    def discrepancy(y: Floats, size: Floats) -> Floats:
        sums: Floats = np.sum((y - value) ** 2 / family.variance(value, size, 1), axis=1)
        return sums

    replicated = discrepancy(family.simulate(np.random.default_rng(0), value, whole, 1), whole)
    observed = discrepancy(data.value[rows], size)
    # Counts can tie, and a tie is neither better nor worse.
    return float(np.mean(np.where(np.isclose(replicated, observed), 0.5, replicated > observed)))


def predictive_p_value(data: AreaData, draws: Floats, column_of_row: Integers) -> float:
    """Under normal errors the discrepancy of replicated data is exactly chi-squared."""
    from scipy.linalg import solve_triangular
    from scipy.special import chdtrc

    if not data.is_normal:
        return _simulated_p_value(data, draws, column_of_row)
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


def residual_table(data: AreaData, predictor: Floats, area_sd: Floats) -> pd.DataFrame:
    """`predictor` leaves out the area effect, whose sd is `area_sd`."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(31)
    weights /= weights.sum()
    possible = data.link.values_at_nodes(predictor + area_sd * nodes[:, None])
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


def student_residual_table(data: AreaData, predictor: Floats, mixture: Mixture) -> pd.DataFrame:
    """Judges each area by the variance that its own estimate gives its Student effect.

    So an unusual area has little shrinkage, an ordinary residual, and a large `effect_scale`.
    """
    from scipy.special import softmax

    (variances, chances), rows = mixture, np.flatnonzero(data.sampled)
    observed = data.value[rows, None], data.dispersion[rows, None]
    mean, variance = np.broadcast_arrays(predictor[rows, None], variances.T)
    logs = np.zeros((len(predictor), len(chances)))
    logs[rows] = estimate_log_density(data, rows, observed, (mean, variance), threads=1)
    posterior = softmax(logs.T + np.log(chances), axis=0)
    tables = [residual_table(data, predictor, sd) for sd in np.sqrt(variances)]
    # A wide effect skews the estimate's distribution, and so its residual. That is cut to the
    # standardised effect which would explain the whole estimate.
    with np.errstate(divide="ignore", invalid="ignore"):
        limits = np.abs(data.link.predictor(data.value) - predictor) / np.sqrt(variances)
    for table, limit in zip(tables, limits, strict=True):
        table["residual"] = table["residual"].clip(-limit, limit)
    weights = {"synthetic": chances, "residual": posterior, "shrinkage": posterior}
    columns = {
        name: np.sum(weight * np.array([table[name] for table in tables]), axis=0)
        for name, weight in weights.items()
    }
    columns["shrinkage"][~data.sampled] = 1
    log_sds = np.log(variances) / 2
    columns["effect_scale"] = np.exp(np.sum((posterior - chances) * log_sds, axis=0))
    return pd.DataFrame(columns, index=data.table.index)


def check_area_fit(
    data: AreaData,
    draws: Floats,
    column_of_row: Integers,
    table: pd.DataFrame,
    designs: Sequence[tuple[DesignMatrix, Mask]],
) -> ModelChecks:
    p_value = predictive_p_value(data, draws, column_of_row)
    areas = table.iloc[np.argsort(column_of_row)]
    return ModelChecks(p_value, areas, extrapolated=extrapolated_areas(designs, column_of_row))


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
        advice = "Look for outliers or a missing covariate."
        if data.is_normal:
            advice = (
                "Sampling variances that move with the estimates often cause that: see "
                f"{option('family', 'auto')} or {option('variance_model')}. Otherwise look for "
                "outliers or a missing covariate."
            )
        warn(
            f"Over the sampled areas, the model's estimates add up to {abs(gap) / se:.0f} standard "
            f"errors {'more' if gap > 0 else 'less'} than column {data.outcome!r} does "
            f"({direct + gap:.6g} against {direct:.6g}{share}). {advice}"
        )


def extrapolated_areas(
    outcomes: Sequence[tuple[DesignMatrix, Mask]], places: Integers
) -> pd.DataFrame:
    """The unsampled areas whose covariates are unlike those of any sampled area.

    It has a row per area and term: the `place`, the `value`, and the sampled `low` and `high`.
    Each outcome gives its design and its sampled rows. `places` covers their rows in turn.
    """
    found = []
    for (design, sampled), place in zip(outcomes, np.split(places, len(outcomes)), strict=True):
        for name, values in zip(design.names, design.values.T, strict=True):
            seen = np.unique(values[sampled])
            low, high = seen[0], seen[-1]
            # A few values say little of the range that others may have.
            margin = (high - low) * max(1 / 3, 10 / len(seen))
            far = np.flatnonzero((values < low - margin) | (values > high + margin))
            found += [(place[row], name, values[row], low, high) for row in far]
    types = {"place": int, "term": object, "value": float, "low": float, "high": float}
    return pd.DataFrame(found, columns=list(types)).astype(types)


def check_totals(
    residuals_of: Callable[[Draws], Floats],
    draws: Draws,
    synthetic: Draws,
    sampling_variance: Floats,
    effect_variance: Floats,
) -> tuple[float, pd.DataFrame]:
    """The posterior predictive p-value, and each total's residual and shrinkage.

    `residuals_of` takes draws to the observed totals less the expected. `synthetic` is one draw
    without the effects whose share of each total has `effect_variance`.
    """
    from scipy.special import chdtrc

    sampled = sampling_variance > 0
    residuals = residuals_of(draws.thinned(_MOST_DRAWS_CHECKED))[0]
    misfit = np.sum(residuals[:, sampled] ** 2 / sampling_variance[sampled], axis=1)
    whole = np.where(sampled, sampling_variance + effect_variance, np.nan)
    columns = {
        "residual": residuals_of(synthetic)[0, 0] / np.sqrt(whole),
        "shrinkage": np.nan_to_num(sampling_variance / whole, nan=1),
    }
    return float(chdtrc(sampled.sum(), misfit).mean()), pd.DataFrame(columns)


def _endless_step(
    columns: Floats, y: Floats, amount: Floats, start: Floats, binary: bool
) -> Floats | None:
    """Newton's method for the coefficients alone, with no prior.

    Where the likelihood has no maximum, its steps go on moving the separated rows by about one.
    """
    predictor = columns @ start
    for _ in range(_MOST_STEPS):
        odds = np.exp(np.clip(predictor, -60, 60))
        mean, variance = (odds / (1 + odds), odds / (1 + odds) ** 2) if binary else (odds, odds)
        information = columns.T @ ((amount * variance)[:, None] * columns)
        step = np.linalg.lstsq(information, (amount * (y - mean)) @ columns, rcond=1e-15)[0]
        change = columns @ step
        largest = np.abs(change).max()
        if largest < _SETTLED:
            return None
        # A step that moves no row away from its outcome proves the separation.
        moved = np.abs(change) > 1e-6 * largest
        if np.all(y[moved] == np.where(change[moved] < 0, 0, 1 if binary else -1)):
            return np.asarray(step)
        predictor += change * min(1, _LONGEST_STEP / largest)
    return None


def separation(
    predictor: LinearPredictor,
    columns: Floats,
    y: Floats,
    amount: Floats,
    counts: Floats,
    noun: str,
) -> str | None:
    """Describes coefficients that could fit counts perfectly by growing without limit.

    It refuses them under a flat prior. Each row stands for `counts` of what the `noun` names.
    """
    start, binary = predictor.coefficient_prior[0], predictor.link.name == "logit"
    step = _endless_step(columns, y, amount, start, binary)
    if step is None:
        return None
    change = np.abs(columns @ step)
    count = int(counts[change > 1e-3 * change.max()].sum())
    problem = (
        f"There is perfect separation: the term {listing(predictor.moved_by(step))} can predict "
        f"the outcome of {counted(count, noun)} exactly, as when a category has no event."
    )
    if predictor.is_flat_along(step):
        raise InputError(
            f"{problem} Under Flat() priors there is then no posterior: use the defaults."
        )
    return problem
