"""Totals as rates: over their size, or for an undercount, over the total and the size together."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ..common import Floats, InputError, Mask, Sparse, bare, one_of, option, recording, warn
from ..data import UNDERCOVERAGE_RATE, name_rows, refuse_rows, weights_in
from ._direct import DirectEstimates
from ._normal import NormalErrors

if TYPE_CHECKING:
    from ._estimates import EstimatesData

_Estimates = TypeVar("_Estimates", bound="EstimatesData")
_FORMS = ("auto", "per_size", "undercount")


def _missed_share(missed: Floats, counted: Floats) -> Floats:
    share: Floats = missed + counted
    np.divide(missed, share, out=share)
    return share


def _missed_range(limits: Floats, counted: Floats) -> Floats:
    """The share nears one as the total grows, and has no floor as the population nears zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = _missed_share(limits, counted)
    return np.select([limits == np.inf, limits <= -counted], [1, -np.inf], shares)


def _slopes(missed: Floats, counted: Floats) -> Sparse:
    """The shares' derivatives, by which the delta method scales errors."""
    from scipy import sparse

    return sparse.diags_array(np.nan_to_num(counted / (missed + counted) ** 2, nan=1), format="csr")


def _direct_shares(direct: DirectEstimates, counted: Floats) -> DirectEstimates:
    missed = np.where(direct.values > -counted, direct.values, np.nan)
    return replace(
        direct.aggregate(_slopes(missed, counted)), values=_missed_share(missed, counted)
    )


def _undercoverage(totals: _Estimates, size: str, counted: Floats) -> _Estimates:
    normal, original, moved_to = totals._normal, totals._original, totals._moved_to
    values = [totals._posterior, original] if normal is None else [normal.mean]
    least = [
        each.reshape(-1, len(counted)).min(axis=0)
        for each in [*values, moved_to]
        if each is not None
    ]
    refuse_rows(
        totals.areas,
        np.min(least, axis=0) <= -counted,
        f"The total plus column {size!r} is a population, but it can be zero or less",
        "Check that the column holds the census counts, in the units of the totals.",
    )
    draws: Floats | NormalErrors
    if normal is not None:  # An EBLUP's rate is that of its estimate, with a linearised error.
        errors = normal.mapped(_slopes(normal.mean, counted))
        draws = replace(errors, mean=_missed_share(normal.mean, counted), transformed=None)
        original = None if original is None else draws.draws
    else:
        draws = _missed_share(totals._posterior, counted)
        if original is not None:
            original = draws if original is totals._posterior else _missed_share(original, counted)
    return totals._trusted(
        draws,
        totals.areas.copy(),
        size=size,
        limits=_missed_range(totals._limits, counted),
        direct=None if totals._direct is None else _direct_shares(totals._direct, counted),
        original=original,
        # The published rate is that of the published total. Its error is still measured against
        # the posterior of the rate, which makes it the rate's own PMSE.
        moved_to=None if moved_to is None else _missed_share(moved_to, counted),
        panel=replace(totals._panel, rate=UNDERCOVERAGE_RATE),
        provenance=totals._provenance,
    )


def _per_size(totals: _Estimates, size: str, sizes: Floats) -> _Estimates:
    """These are means that the size weights, so an aggregate of them is the rate of the sums."""
    from scipy import sparse

    rates = totals._linear(
        sparse.diags_array(1 / sizes, format="csr"),
        totals.areas.copy(),
        size,
        replace(totals._panel, rate="rate"),
    )
    rates._kind = "mean"
    return rates


def _without_empty(totals: _Estimates, size: str, is_empty: Mask) -> _Estimates:
    """Leaves out the areas where nobody lives, which a block model's levels can have."""
    from scipy import sparse

    table = totals.areas
    refuse_rows(
        table,
        is_empty & (is_empty.all() | totals._posterior.any(axis=(0, 1))),
        f"There is no rate, since column {size!r} is zero",
        "Correct it, or leave those rows out with select().",
    )
    with recording() as raised:
        warn(
            f"Column {size!r} and the total are both zero for {name_rows(table, is_empty)}. An "
            "empty area has no rate, so those rows are left out."
        )
    rows = np.flatnonzero(~is_empty)
    matrix = sparse.eye_array(len(table), format="csr")[rows]
    occupied = totals._linear(matrix, table.iloc[rows], totals._size, totals._panel)
    occupied._add_warnings(raised)
    return occupied


def rate(totals: _Estimates, size: str | None, form: str) -> _Estimates:
    if one_of("form", form, _FORMS) == "auto":
        is_undercount = totals._provenance.options.get("link") == "undercount"
        form = "undercount" if is_undercount else "per_size"
    if totals._panel.change is not None:
        raise InputError("These are changes. Take the rate() first, and then its change().")
    if totals.kind != "total":
        raise InputError(
            f"Only totals have a rate, and these are {totals._panel.rate or 'mean'}s already."
        )
    size = totals._size if size is None else size
    if size is None:
        raise InputError(
            f"A rate needs each total's size: name a column of areas in {option('size')}. If the "
            f"areas lack one, add it, or give the model its {bare('size')}."
        )
    sizes = weights_in(totals.areas, size, "size")
    if (is_empty := sizes == 0).any():
        totals, sizes = _without_empty(totals, size, is_empty), sizes[~is_empty]
    if form == "undercount":
        rates, in_words = _undercoverage(totals, size, sizes), f"total / (total + {size})"
    else:
        rates, in_words = _per_size(totals, size, sizes), f"total / {size}"
    options = {**totals._provenance.options, "rate": in_words}
    rates._provenance = replace(totals._provenance, options=options)
    return rates
