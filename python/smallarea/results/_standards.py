"""Rates standardised to one population, and the published standard populations."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..common import Floats, InputError, as_list, bare, one_of, option
from ..data import (
    STANDARDISED,
    UNEVEN_DIFFERENCE,
    By,
    Grouping,
    apart_from,
    label_text,
    listing,
    match,
    require_level,
    weights_in,
)
from ._estimates import EstimatesData

_Estimates = TypeVar("_Estimates", bound=EstimatesData)

_OLDEST = 100  # A last band that reaches this age holds all but a few of the oldest.

# Each standard has the first age of each of its bands, and their populations. The last is open.
# fmt: off
_PUBLISHED: dict[str, tuple[list[int], list[float]]] = {
    # Eurostat's European Standard Population of 2013, per 100,000.
    "european_2013": (
        [0, 1, *range(5, 100, 5)],
        [1000, 4000, 5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000, 7000, 6500, 6000, 5500,
         5000, 4000, 2500, 1500, 800, 200],
    ),
    # The United States' standard million of 2000, in 19 groups.
    "us_2000": (
        [0, 1, *range(5, 90, 5)],
        [13818, 55317, 72533, 73032, 72169, 66478, 64529, 71044, 80762, 81851, 72118, 62716, 48454,
         38793, 34264, 31773, 26999, 17842, 15508],
    ),
    # The WHO's world standard for 2000 to 2025, in percent (Ahmad and others, 2001).
    "who_2000": (
        [*range(0, 105, 5)],
        [8.86, 8.69, 8.60, 8.47, 8.22, 7.93, 7.61, 7.15, 6.59, 6.04, 5.37, 4.55, 3.72, 2.96, 2.21,
         1.52, 0.91, 0.44, 0.15, 0.04, 0.005],
    ),
}
# fmt: on


def _ages_of(label: Any) -> tuple[float, float]:
    """The first age of a band such as "18-29" or "65+", and the first beyond it; or else NaNs."""
    if isinstance(label, pd.Interval):
        # It holds whole years, though pd.cut may have moved its lowest end to 17.999.
        first = np.floor(label.left) + 1 if label.open_left else np.ceil(label.left)
        beyond = np.floor(label.right) + 1 if label.closed_right else np.ceil(label.right)
        return max(first, 0), beyond
    text = re.sub(r"\s+|years?|aged?", "", label.casefold()) if isinstance(label, str) else ""
    if found := re.fullmatch("([0-9]+)(?:-|\N{EN DASH}|to)([0-9]+)", text):
        return int(found[1]), int(found[2]) + 1
    if found := re.fullmatch(r"([0-9]+)(?:\+|plus|(?:and|or)(?:over|older))", text):
        return int(found[1]), np.inf
    if found := re.fullmatch("(?:<|under)([0-9]+)", text):
        return 0, int(found[1])
    return np.nan, np.nan


def _published_sizes(name: str, labels: pd.Index) -> Floats:
    """A standard's population in each band. Its own bands are spread evenly over their years."""
    starts, sizes = _PUBLISHED[one_of("standard", name, list(_PUBLISHED))]
    remedy = "Write the bands like '18-29' and '65+', or give the standard's own figures by label."
    ages = np.array([_ages_of(label) for label in labels], dtype=float)
    if (unread := ~(ages[:, 0] < ages[:, 1])).any():
        raise InputError(f"The ages of {listing(labels[unread])} are not clear.", remedy=remedy)
    order = np.argsort(ages[:, 0])
    if len(apart := np.flatnonzero(ages[order[1:], 0] != ages[order[:-1], 1])):
        pair = labels[order[apart[0] : apart[0] + 2]]
        raise InputError(f"The bands {listing(pair)} overlap, or leave a gap.", remedy=remedy)
    if ages[order[-1], 0] <= starts[-1] and ages[order[-1], 1] >= _OLDEST:
        ages[order[-1], 1] = np.inf  # A band such as (64, 120] stands for an open one.
    if (too_old := (np.isfinite(ages) & (ages > starts[-1])).any(axis=1)).any():
        raise InputError(
            f"The standard {name!r} does not divide the ages of {starts[-1]} and over, as "
            f"{listing(labels[too_old])} would. Make the last band an open one, which starts "
            f"no later than '{starts[-1]}+'."
        )
    younger = np.cumsum([0, *sizes])
    ends: Floats = np.where(np.isfinite(ages), np.interp(ages, starts, younger[:-1]), younger[-1])
    return ends[:, 1] - ends[:, 0]


def _standard_sizes(standard: Any, groups: Grouping) -> Floats:
    if isinstance(standard, str):
        return _published_sizes(standard, groups.labels)
    if not isinstance(standard, pd.Series | Mapping):
        raise InputError(
            f"{bare('standard', 'standardise')} must be a Series or a dict of population sizes by "
            f"{groups.name}, "
            f"or one of {listing(_PUBLISHED)}, not a {type(standard).__name__}."
        )
    given: Any = (
        standard if isinstance(standard, pd.Series) else pd.Series(dict(standard), dtype=object)
    )
    if groups.labels.nlevels > 1 and set(given.index.names) == set(groups.labels.names):
        given = given.reorder_levels(groups.labels.names)
    remedy = "Give the standard the estimates' own groups: join its bands, and drop any others."
    places = match(
        groups.labels, given.index, ours="the estimates", theirs="the standard", remedy=remedy
    )
    table = given.iloc[places].to_frame("standard").set_axis(groups.labels)
    sizes = weights_in(table, "standard", "standard")
    if not sizes.any():
        raise InputError(
            f"{bare('standard', 'standardise')} is zero throughout. Give each group's population."
        )
    return sizes


def standardised(estimates: _Estimates, standard: Any, by: By) -> _Estimates:
    ids, panel, levels = estimates.areas.index, estimates._panel, as_list(by) or [by]
    for name in levels:
        require_level(ids, name, "by", is_group=True)
    if panel.outcome in levels:
        raise InputError(f"{option('by', panel.outcome)} would average different outcomes.")
    if estimates.kind == "total":
        raise InputError("These estimates are totals. Take their rate(), and standardise that.")
    if panel.not_additive in (STANDARDISED, UNEVEN_DIFFERENCE):  # Fixed weights suit these.
        panel = replace(panel, not_additive=None)
    if not panel.is_linear:
        raise InputError(
            f"An average of the {panel.not_additive or panel.change or panel.rate}s of "
            f"{' and '.join(levels)} groups is not that of a standard population. Standardise "
            "means or rates, and compare them afterwards."
        )
    groups = Grouping.of(pd.DataFrame(index=ids), levels)
    shares = _standard_sizes(standard, groups)
    shares = shares / shares.sum()
    rows, weights = apart_from(ids, levels), shares[groups.codes]
    if (is_short := rows.sums(weights > 0) < np.count_nonzero(shares)).any():
        absent = np.setdiff1d(np.flatnonzero(shares), groups.codes[rows.codes == is_short.argmax()])
        raise InputError(
            f"Some groups of the standard have no estimate for {rows.describe(is_short)}; the "
            f"first lacks {groups.name} {listing(groups.labels[absent])}.",
            remedy="Use wider groups, or leave those areas out with select().",
        )
    table, size = rows.common_columns(estimates.areas), estimates._size
    if size is not None:
        table[size] = rows.sums(weights_in(estimates.areas, size, "size"))
    panel = replace(panel, not_additive=STANDARDISED, rate=STANDARDISED)
    result = estimates._linear(rows.matrix(weights), table, size, panel)
    in_words = ", ".join(
        f"{label_text(label)}: {share:.1%}"
        for label, share in zip(groups.labels, shares, strict=True)
    )
    in_words += f" ({standard})" if isinstance(standard, str) else ""
    options = {**result._provenance.options, f"standardised by {groups.name}": in_words}
    result._provenance = replace(result._provenance, options=options)
    return result
