"""Columns of sampling errors: reading each form, and noticing one that is not what it is given as.

Throughout, `stated` holds a model's options by name, and None for one that was left out.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from decimal import Decimal
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Mask, one_of, option, probability, warn
from ..data import error_forms, level_in, numbers_in, refuse_rows, role, subject_of

# Each option that states the errors as a column, with the options that must go with it.
ERROR_FORMS = {
    "se": (),
    "variance": (),
    "moe": ("moe_level",),
    "rse": ("rse_unit",),
    "ci_lower": ("ci_upper", "ci_level"),
}
ERROR_COLUMNS = (*ERROR_FORMS, "ci_upper")
ERROR_OPTIONS = tuple(name for form, others in ERROR_FORMS.items() for name in (form, *others))
RSE_UNITS = {"percent": 0.01, "fraction": 1.0}
LARGEST_USUAL_RSE = 3  # As a fraction, a typical relative standard error is never above this.

_LIMITS = f"give both limits as {option('ci_lower')} and {option('ci_upper')}"
_IN_WORDS = {
    "se": ("a standard error", f"give it as {option('se')}"),
    "variance": ("a variance", f"give it as {option('variance')}"),
    "moe": ("a margin of error", f"give it as {option('moe')}, with {option('moe_level')}"),
    "rse": ("a relative standard error", f"give it as {option('rse')}, with {option('rse_unit')}"),
    "ci_lower": ("a lower confidence limit", f"{_LIMITS}, with {option('ci_level')}"),
    "ci_upper": ("an upper confidence limit", f"{_LIMITS}, with {option('ci_level')}"),
    "relative margin": (
        "a relative margin of error",
        f"multiply it by the estimate, and give that as {option('moe')}",
    ),
}
_TOGETHER = {
    "moe": f"{option('moe')} and {option('moe_level')} go together: the US Census Bureau "
    f"publishes margins of error at {option('moe_level', Decimal('0.90'))}, and most others at "
    "0.95.",
    "rse": f"{option('rse')} and {option('rse_unit')} go together: give "
    f"{option('rse_unit', 'percent')} if an error of a tenth is 10 in the table, and "
    f"{option('rse_unit', 'fraction')} if it is 0.1.",
    "ci_lower": f"{option('ci_lower')}, {option('ci_upper')} and {option('ci_level')} go together: "
    f"most confidence limits are at {option('ci_level', 0.95)}.",
}
_LEVELS = {"moe": "moe_level", "ci_lower": "ci_level", "ci_upper": "ci_level"}
_FEWEST_TO_JUDGE = 8
_ROUNDING = 0.1  # Rounding may put an estimate this share of its interval's width outside it.


def form_of(stated: Mapping[str, Any]) -> str:
    """The one option that states the errors, which may be "covariance"."""
    given = [name for name in (*ERROR_FORMS, "covariance") if stated.get(name) is not None]
    if stated.get("ci_upper") is not None and not given:
        raise InputError(_TOGETHER["ci_lower"])
    if len(given) != 1:
        raise InputError(
            f"State the sampling errors with exactly one of {option('se')}, {option('variance')}, "
            f"{option('moe')} and {option('covariance')}; got {' and '.join(given) or 'none'}. "
            f"In their place, relative standard errors go in {option('rse')}, and confidence "
            f"limits in {option('ci_lower')} and {option('ci_upper')}."
        )
    for form, others in ERROR_FORMS.items():
        if any((stated.get(name) is None) == (form in given) for name in others):
            raise InputError(_TOGETHER[form])
    return given[0]


def warn_of_contrary_names(stated: Mapping[str, Any]) -> bool:
    """Warns of each column whose name contradicts its use, and says whether there was one."""
    doubts = []
    for key in (*ERROR_COLUMNS, "effective_n"):
        if not isinstance(name := stated.get(key), str):
            continue
        if (forms := error_forms(name)) and key not in forms:
            what, remedy = _IN_WORDS[forms[0]]
            doubts.append(
                f"Column {name!r} is named like {what}, but is given as {option(key)}. If it is "
                f"one, {remedy}; if not, rename it."
            )
        level, named = stated.get(_LEVELS.get(key, "")), level_in(name)
        if isinstance(level, float) and named and not math.isclose(level, named):
            what = "margins of error" if key == "moe" else "confidence limits"
            doubts.append(
                f"By its name, column {name!r} holds {what} at {named:.0%}, but they are read with "
                f"{option(_LEVELS[key], float(format(level, 'g')))}. Give "
                f"{option(_LEVELS[key], float(format(named, 'g')))}, or rename the column."
            )
    for doubt in doubts:
        warn(doubt)
    return bool(doubts)


def _multiple(stated: Mapping[str, Any], level: str) -> float:
    return NormalDist().inv_cdf((1 + probability(level, stated[level])) / 2)


def _from_limits(table: pd.DataFrame, direct: Floats, stated: Mapping[str, Any]) -> Floats:
    names = stated["ci_lower"], stated["ci_upper"]
    lower, upper = (numbers_in(table, stated[key], key) for key in ("ci_lower", "ci_upper"))
    below, above = direct - lower, upper - direct
    refuse_rows(
        table,
        np.minimum(below, above) < -_ROUNDING * (below + above) - 1e-12 * np.abs(direct),
        f"The estimate does not lie between columns {names[0]!r} and {names[1]!r}",
        f"Check that {option('ci_lower')} and {option('ci_upper')} name its own limits, in that "
        "order and in its units.",
    )
    # Publishers cut an interval off at zero, and a share's at the whole. Its other arm is intact.
    top = np.nanmax(upper, initial=0)
    is_cut = ((lower == 0) & (below < above)) | (
        (top in (1, 100)) & (upper == top) & (above < below)
    )
    margin = np.where(is_cut, np.maximum(below, above), (below + above) / 2)
    return margin / _multiple(stated, "ci_level")


def _from_relative(values: Floats, direct: Floats, name: str, unit: Any) -> Floats:
    factor = RSE_UNITS[one_of("rse_unit", unit, list(RSE_UNITS))]
    if (positive := values[values > 0]).size:
        typical = float(np.median(positive))
        other = "fraction" if unit == "percent" else "percent"
        if positive.max() < 1 if unit == "percent" else typical > LARGEST_USUAL_RSE:
            warn(
                f"With {option('rse_unit', unit)}, column {name!r} makes the typical standard "
                f"error {100 * typical * factor:.3g}% of its estimate. If that is wrong, give "
                f"{option('rse_unit', other)}. A file's 12% is read as the fraction 0.12."
            )
    # A negative value stays so, to be refused, even beside an estimate of zero.
    return np.where(values < 0, values, values * factor * np.abs(direct))


def standard_errors(
    table: pd.DataFrame, direct: Floats, form: str, stated: Mapping[str, Any]
) -> Floats:
    """Each sampled row's standard error. A negative entry gives a negative one."""
    if form == "ci_lower":
        return _from_limits(table, direct, stated)
    values = np.where(np.isnan(direct), np.nan, numbers_in(table, stated[form], form))
    if form == "rse":
        return _from_relative(values, direct, stated[form], stated["rse_unit"])
    if form == "variance":
        return np.copysign(np.sqrt(np.abs(values)), values)
    return values / _multiple(stated, "moe_level") if form == "moe" else values


def is_round_off(se: Floats, direct: Floats) -> Mask:
    """Marks the standard errors that are zero but for round-off, as one cluster's can be.

    A variance that is a difference of squares leaves about 1e-8 of the estimate in its root. A true
    error can be as small beside an estimate that is far from zero, but not beside the other errors.
    """
    size = np.abs(se)
    if not (is_positive := size > 0).any():
        return is_positive
    usual = np.quantile(size[is_positive], 0.75, method="higher")
    limit = np.maximum(np.minimum(1e-7 * np.abs(direct), 1e-5 * usual), 1e-11 * usual)
    is_tiny: Mask = size < np.maximum(limit, 1e-14 * np.nanmedian(np.abs(direct)))
    return is_positive & is_tiny


def _other_owner(
    table: pd.DataFrame, estimate: str, direct: Floats, name: str, se: Floats
) -> str | None:
    """Says whose errors the column holds, if they seem to be another estimate's."""
    subject, own = subject_of(name), subject_of(estimate)
    if not (subject and error_forms(name)) or subject == own:
        return None
    if role(name) == "M" and role(estimate) == "E":
        return "another variable"
    has_own = any(subject_of(each) == own and error_forms(each) for each in table.columns)
    for other, dtype in table.dtypes.items():
        if subject_of(other) == subject and not error_forms(other) and dtype.kind in "iuf":
            gaps = np.abs(table[other].to_numpy(float, na_value=np.nan) - direct)
            # A copy of an estimate, or one with small corrections, shares its errors.
            if np.sum(gaps > (0 if has_own else 3 * se)) > np.sum(gaps >= 0) / 2:
                return f"column {other!r}"
    return None


def warn_of_misfit(
    table: pd.DataFrame, estimate: str, direct: Floats, form: str, name: str, se: Floats
) -> None:
    """Warns of a column that cannot well be the errors of these estimates."""
    # A relative error is the same for a count and for its share.
    if form != "rse" and (owner := _other_owner(table, estimate, direct, name, se)):
        warn(
            f"By its name, column {name!r} holds the errors of {owner}, and not those of "
            f"{estimate!r}. Give that estimate's own in {option(form)}, or rename the column."
        )
        return
    used = se > 0
    if form not in ("se", "moe") or used.sum() < _FEWEST_TO_JUDGE:
        return
    values, direct = table[name].to_numpy(float, na_value=np.nan)[used], direct[used]
    with np.errstate(over="ignore"):  # The model refuses what overflows.
        typical, spread = np.median(se[used]), np.std(direct)
    # Estimates vary by at least their sampling errors, so only larger errors are in doubt.
    if not 0 < spread < typical:
        return
    is_one_sided = (values > direct).all() or (values < direct).all()
    is_close = np.median(np.abs(values - direct)) < 0.3 * np.median(direct)
    if is_one_sided and is_close and np.ptp(values) and np.corrcoef(values, direct)[0, 1] > 0.8:
        warn(
            f"Column {name!r} follows {estimate!r} closely, and always on one side, as a "
            f"confidence limit does. If it is one, {_IN_WORDS['ci_lower'][1]}."
        )
    elif direct.min() >= 0 and direct.max() <= 1 and typical > max(0.1, 3 * spread):
        warn(
            f"Column {estimate!r} lies between 0 and 1 and varies by about {spread:.2g}, but "
            f"column {name!r} gives it standard errors of about {typical:.2g}. If those are in "
            f"percentage points, divide them by 100; if they are relative, use {option('rse')}."
        )
