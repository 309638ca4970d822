"""Whether some coefficients could fit respondents perfectly, by growing without limit."""

from __future__ import annotations

import numpy as np

from ...common import Floats, InputError, warn
from ...data import listing
from ._regression import Regression

_MOST_STEPS = 25
_SETTLED = 0.01
_LONGEST_STEP = 5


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


def check_separation(regression: Regression) -> None:
    respondents, predictor = regression.respondents, regression.predictor
    if not respondents.family.is_discrete:
        return
    rows, alike = predictor.rows.merged()
    amount = alike.sums(respondents.amount)
    outcome = alike.sums(respondents.amount * respondents.outcome) / amount
    start, binary = (
        predictor.start()[: rows.columns.shape[1]],
        respondents.family.link.name == "logit",
    )
    step = _endless_step(rows.columns, outcome, amount, start, binary)
    if step is None:
        return
    change = np.abs(rows.columns @ step)
    count = int(alike.sums(None)[change > 1e-3 * change.max()].sum())
    problem = (
        f"There is perfect separation: the term {listing(predictor.moved_by(step))} can predict "
        f"the outcome of {count:,} respondent{'s' * (count > 1)} exactly, as when a category has "
        "no event."
    )
    if predictor.is_flat_along(step):
        raise InputError(
            f"{problem} Under Flat() priors there is then no posterior: use the defaults."
        )
    warn(
        f"{problem} The prior keeps the fit finite, and so shapes those estimates. Merge "
        "categories, or model them with effects=[IID(...)]."
    )
