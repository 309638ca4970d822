"""Checks that the rows with data can tell a design's coefficients apart."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Mask
from ._draws import chunks
from ._formula import DesignMatrix
from ._ids import listing
from ._table import refuse_rows
from ._tall import triangle_of

# A column counts as collinear when less than this share of its length is its own.
_TOLERANCE = 1e-7
_NOT_AREAS = ("respondents", "sampled units")


def require_identified(design: DesignMatrix, table: pd.DataFrame, used: Mask, rows: str) -> None:
    """`used` marks the rows with data, and `rows` says in words which those are."""
    problem = identification_problem(
        design.values if used.all() else design.values[used], design.names, rows
    )
    if problem is not None:
        refuse_unseen_categories(design, table, used, rows)
        raise InputError(problem)


def identification_problem(values: Floats, names: list[str], rows: str) -> str | None:
    count, width = values.shape
    if count > width:
        return _collinearity(values, names, rows)
    return (
        f"There are too few {'rows' if rows in _NOT_AREAS else 'areas'}: {count} {rows} for "
        f"{width} coefficients ({listing(names)}). At least {width + 1} are needed; use fewer "
        "terms."
    )


def refuse_unseen_categories(
    design: DesignMatrix, table: pd.DataFrame, used: Mask, rows: str
) -> None:
    for name, values in design.categories.items():
        unseen = np.array(~values.isin(values[used]))
        refuse_rows(
            table,
            unseen,
            f"Column {name!r} has the category {listing(values[unseen].unique())} in none of the "
            f"{rows}, but only",
            f"Merge it with another category, or model it with effects=[IID({name!r})], or for "
            f"periods with RandomWalk({name!r}).",
        )


def _collinearity(values: Floats, names: list[str], rows: str) -> str | None:
    largest = np.maximum(values.max(axis=0), -values.min(axis=0))
    triangle = triangle_of(
        values[rows] / np.where(largest > 0, largest, 1) for rows in chunks(values)
    )
    lengths = np.linalg.norm(triangle, axis=0)
    dependent = np.abs(np.diag(triangle)) <= _TOLERANCE * lengths
    if not dependent.any():
        return None
    first = int(np.argmax(dependent))
    name = names[first]
    if lengths[first] == 0:
        return (
            f"The term {name!r} is zero in all {rows}, so its coefficient cannot be estimated. "
            "Remove the term, or merge its categories."
        )
    shares = np.linalg.solve(triangle[:first, :first], triangle[:first, first]) * lengths[:first]
    partners = np.array(names[:first])[np.abs(shares) > 1e-6 * lengths[first]]
    return (
        f"The term {name!r} is collinear with {listing(partners)} in the {rows}. "
        "Remove one of them from the formula."
    )
