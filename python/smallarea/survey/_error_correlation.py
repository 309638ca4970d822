"""The correlation between one area's sampling errors, in different periods or outcomes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, Mask, Sparse, warn
from ..data import OUTCOME, Grouping, is_number, listing, match, positions_of
from ._covariance import read_covariance
from ._sampling_errors import SamplingErrors


def by_level(given: Any, levels: Sequence[str], covariance: Any) -> dict[str, Any]:
    """What `error_correlation` says of each of the levels: the periods' column, and "outcome"."""
    if given is None:
        return {}
    if covariance is not None:
        raise InputError(
            "covariance= holds the correlations already. Leave error_correlation= out."
        )
    if not levels:
        raise InputError(
            "error_correlation= is between an area's periods or outcomes, and this model has "
            "neither. For correlations between areas, use covariance=."
        )
    if not isinstance(given, Mapping) and len(levels) == 1:
        return {levels[0]: given}
    if not isinstance(given, Mapping) or not set(given) <= set(levels):
        raise InputError(
            f"error_correlation must be a mapping with the keys {listing(levels)}, or some of "
            "them, which says what each correlation is between."
        )
    return dict(given)


def _by_gap(function: Callable[[float], Any], periods: pd.Index) -> Any:
    times = positions_of(periods)
    gaps = np.abs(times[:, None] - times).round(12)  # so that twelve months make exactly one year
    entries = np.array(
        [
            [function(gap if gap % 1 else int(gap)) if gap else 1 for gap in row]
            for row in gaps.tolist()
        ],
        object,
    )
    if gaps.any() and all(is_number(entry) and abs(entry) < 1e-3 for entry in entries[gaps > 0]):
        warn(
            f"error_correlation gives no correlation at any gap of column {periods.name!r}, of "
            f"which the shortest is {gaps[gaps > 0].min():g}. Check the function's unit of time; "
            "if the samples do not overlap, leave it out."
        )
    return entries


def correlation_matrix(given: Any, labels: pd.Index) -> Floats:
    """From one number for every pair, a labelled table, or a function of the periods' gap."""
    if isinstance(given, pd.DataFrame):
        rows, columns = (
            match(
                labels,
                side,
                ours=f"the {labels.name!r} of the data",
                theirs="error_correlation",
                remedy="Label its rows and columns with them.",
                tolerated=side,
            )
            for side in (given.index, given.columns)
        )
        entries = given.to_numpy()[np.ix_(rows, columns)]
    elif callable(given) and labels.name != OUTCOME:
        entries = _by_gap(given, labels)
    elif is_number(given):
        entries = np.where(np.eye(len(labels)), 1, float(given))
    else:
        raise InputError(
            "error_correlation takes a number, a DataFrame labelled on both sides, or for periods "
            f"a function of their gap, not {given!r}."
        )
    matrix = np.array([float(v) if is_number(v) else np.nan for v in entries.flat]).reshape(
        entries.shape
    )
    faulty = ~(np.abs(matrix) <= 1 + 1e-9) | ~np.isclose(matrix, matrix.T)
    faulty = faulty.any(axis=0) | ~np.isclose(matrix.diagonal(), 1)
    if faulty.any():
        raise InputError(
            f"error_correlation is not a correlation matrix at {labels.name} "
            f"{listing(labels[faulty])}. Make it symmetric, within [-1, 1], and 1 on its diagonal."
        )
    return matrix


def across_periods(given: Any, area: Integers, periods: Grouping) -> Sparse:
    """The (row, row) correlations, for rows with those areas and periods."""
    from scipy import sparse

    matrix = correlation_matrix(given, periods.labels)
    members = Grouping(pd.RangeIndex(area.max() + 1), area).matrix(np.ones(len(area)))
    pairs = (members.T @ members).tocoo()
    values = matrix[periods.codes[pairs.row], periods.codes[pairs.col]]
    return sparse.csr_array((values, (pairs.row, pairs.col)), pairs.shape)


def correlated(
    errors: SamplingErrors, correlation: Sparse, table: pd.DataFrame, sampled: Mask, argument: str
) -> SamplingErrors:
    """Those errors, with the (row, row) correlations that the `argument` gave."""
    try:
        blocks = read_covariance((correlation, table.index), table, sampled)[1]
    except InputError as error:
        if argument == "covariance":
            raise
        problem = str(error).removeprefix("covariance ").split(" An estimate from")[0]
        raise InputError(
            f"With {argument}, the sampling covariance {problem} Correct it."
        ) from None
    return replace(errors, blocks=blocks)
