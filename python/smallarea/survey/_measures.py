"""Recognises what direct estimates measure: shares, percentages, amounts or signed values."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..common import Floats, InputError, option, warn
from ..data import name_rows
from ._dispersion import BINOMIAL, CONSTANT, GAMMA, POISSON, VarianceFunction

# No outcome from 0 to 1 varies more than a yes or no does, so the design effect of a share is near
# one or above it. That of a mean age or score, were it read as a percentage, is far below.
_LEAST_DESIGN_EFFECT, _LARGEST_DESIGN_EFFECT = 0.7, 30
_MOST_STRAYS = 0.1  # if no more estimates than this are outside 0 to 1, the rest look like shares
_PERCENT = r"(?i:percent|(?<![a-z])pct|pct$|%)|\dPE$"  # the last is the US Census Bureau's
UNKNOWN_MEASURE = "unknown measure"  # the code of a refusal to guess what the estimates are
_LARGEST_LOSS = 0.05  # an amount's negative values, such as losses, may be this share of its sum
# Values under this have nearly the same variances, whether they are percentages or amounts.
_TELLING_PERCENTAGE = 20
_CLOSE_CALL = 0.45, 0.85  # design effects that a dense sample and a skewed amount can both give


@dataclass(frozen=True)
class Measure:
    """The kind of quantity that was estimated, which decides how its variance follows it."""

    description: str
    function: VarianceFunction
    link: str
    unit: float = 1  # the value that stands for a share of one


MEASURES = {
    "share": Measure("shares", BINOMIAL, "logit"),
    "percentage": Measure("percentages", BINOMIAL, "logit", 100),
    "amount": Measure("positive amounts", GAMMA, "log"),
    "rate": Measure("rates or amounts, of which some are zero", POISSON, "log"),
    "total": Measure("totals that cannot be negative", POISSON, "log"),
    "signed": Measure("values that can be negative", CONSTANT, "identity"),
}


def measure_of_respondents(y: Floats, x: Floats | None, estimates: Floats) -> str:
    """The measure of the total of `y`, or of its ratio to that of `x`."""
    estimates = estimates[~np.isnan(estimates)]
    if (estimates < 0).any() or -y[y < 0].sum() > _LARGEST_LOSS * y[y > 0].sum():
        return "signed"
    if x is None:
        return "total"
    if np.all((y >= 0) & (y <= x)):
        return "share"
    if np.all((y == 0) | (y == 100 * x)):
        return "percentage"
    return "amount" if (estimates > 0).all() else "rate"


def _as_a_share(value: Floats, variance: Floats, n: Floats) -> float:
    """The design effect that the errors imply if the values are shares, or NaN if none does."""
    usable = (value > 0) & (value < 1) & (variance > 0) & (n > 1)
    spread = np.sum((n * value * (1 - value))[usable])
    return float(np.sum((n**2 * variance)[usable]) / spread) if spread else np.nan


def _widens_as_an_amount(share: Floats, variance: Floats, n: Floats) -> bool | None:
    """An amount's error grows in step with it, and a large percentage's hardly does.

    It returns None if the estimates are too few or too alike to tell.
    """
    usable = (share > 0) & (share < 1) & (variance > 0) & (n > 1)
    share, logs = share[usable], np.log((n * variance)[usable])
    if len(share) < 5 or share.mean() < _TELLING_PERCENTAGE / 100 or np.ptp(share) == 0:
        return None
    # The log variances lie along this axis with a slope of 0 for percentages, and 1 for amounts.
    axis, effect = np.log(share / (1 - share)), logs - np.log(share * (1 - share))
    axis, effect = axis - axis.mean(), effect - effect.mean()
    slope = axis @ effect / (axis @ axis)
    error = np.sqrt(np.sum((effect - slope * axis) ** 2) / (len(axis) - 2) / (axis @ axis))
    return bool(slope > 0.5) if abs(slope - 0.5) > 2 * error else None


def _refuse_strays(table: pd.DataFrame, outcome: str, value: Floats, most: int) -> None:
    """Refuses a few values outside the range that all the others keep to."""
    strays, count = (value < 0) | (value > most), np.count_nonzero(~np.isnan(value))
    if 0 < strays.sum() <= max(_MOST_STRAYS * count, count >= 5):
        raise InputError(
            f"Column {outcome!r} looks like a {'share' if most == 1 else 'percentage'}, but is "
            f"outside 0 to {most} for {name_rows(table, strays)}.",
            remedy=f"Correct those values. If it is none, say {option('family', 'poisson')} for a "
            f"rate, {option('family', 'gamma')} for an amount, or {option('family', 'normal')} "
            f"with {option('link', 'identity')}.",
            code=UNKNOWN_MEASURE,
        )


def _percentages_or_amounts(value: Floats, variance: Floats, n: Floats) -> tuple[bool, str, bool]:
    """Whether the errors are those of percentages, why, and whether that is beyond doubt."""
    share, variance = value / 100, variance / 100**2
    effect, widens = _as_a_share(share, variance, n), _widens_as_an_amount(share, variance, n)
    if widens is not None and _CLOSE_CALL[0] / 2 < effect <= _LARGEST_DESIGN_EFFECT:
        how = "grow" if widens else "do not grow"
        return not widens, f"since their errors {how} in step with them", True
    is_close = _CLOSE_CALL[0] < effect < _CLOSE_CALL[1] and np.nanmean(value) >= _TELLING_PERCENTAGE
    if _LEAST_DESIGN_EFFECT <= effect <= _LARGEST_DESIGN_EFFECT:
        return True, f"since as such they have a design effect of {effect:.2g}", not is_close
    reason = f"since as percentages they would have a design effect of {effect:.2g}"
    return False, reason, not is_close


def measure_of_table(
    table: pd.DataFrame,
    outcome: str,
    value: Floats,
    variance: Floats,
    n: Floats,
    *,
    is_total: bool,
    link: str,
) -> tuple[str, str]:
    """The measure that published estimates seem to have, and the reason.

    Doubt is refused if the `link` is "auto". Otherwise the measure only shapes the variances.
    """
    seen, has_counts = value[~np.isnan(value)], bool(np.any(n > 1))
    sets_link = link == "auto"
    as_share, is_named_so = _as_a_share(value, variance, n), bool(re.search(_PERCENT, outcome))
    is_percentage, reason, is_sure = _percentages_or_amounts(value, variance, n)
    is_small = np.sum(seen > 1) <= max(_MOST_STRAYS * len(seen), 1)
    if is_small and not as_share > _LARGEST_DESIGN_EFFECT:
        is_percentage = False
    if not is_total and (sets_link or has_counts):
        if is_small and not is_percentage and not as_share < _LEAST_DESIGN_EFFECT:
            _refuse_strays(table, outcome, value, 1)
        elif is_named_so or (is_percentage and is_sure):
            _refuse_strays(table, outcome, value, 100)
    # A mean of values that cannot be negative is at least as large as its standard error.
    if seen.min() < 0 or np.sum((variance > 4 * value**2) & (value > 0)) > _MOST_STRAYS * len(seen):
        return "signed", "since some are negative or far below their standard errors"
    if is_total:
        return "total", "since none is negative"
    amount = "amount" if seen.min() > 0 else "rate"
    if seen.max() > 100:
        return amount, "since some are over 100"
    if seen.max() <= 1 and not is_percentage:
        return "share", "since they lie between 0 and 1"
    if is_named_so:
        return "percentage", "as its name says"
    if link == "logit" and (is_percentage or not (has_counts and is_sure)):
        return "percentage", "as the link implies"
    doubt = f"Column {outcome!r} lies between 0 and 100, so it may hold percentages or amounts."
    remedy = (
        f"Say {option('link', 'logit')} for percentages, or {option('link', 'log')} for amounts."
    )
    if not has_counts and sets_link:
        advice = f"The column of respondents, in {option('n')}, would tell them apart."
        raise InputError(doubt, remedy=f"{advice} {remedy}", code=UNKNOWN_MEASURE)
    if not has_counts:
        return amount, "or perhaps percentages, whose variances are nearly the same"
    if sets_link and not is_sure:
        guess = "percentages" if is_percentage else "amounts"
        warn(f"{doubt} It is narrowly read as {guess}. {remedy}")
    return "percentage" if is_percentage else amount, reason
