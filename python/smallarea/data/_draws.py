"""Arrays of draws, shaped (chain, draw, area), and other matrices with very many rows.

They are worked through in chunks of rows, so that none is copied whole.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Sparse
from ._ids import match
from ._table import refuse_rows, unknown_name

_CHUNK_VALUES = 2**19
_PREDICTED_VALUES = 2**22
_WIDE = 2000  # beyond this many areas, a call per draw costs less than transposing them


def as_rows(draws: Floats) -> Floats:
    return draws.reshape(-1, draws.shape[-1])


def quotient(top: Floats, bottom: Any) -> Floats:
    """Divides, and gives NaN where the divisor is zero."""
    result: Floats = top / np.where(bottom == 0, np.nan, bottom)
    return result


def thinned(draws: Floats, most: int) -> Floats:
    """At most `most` evenly spaced draws, as one chain."""
    rows = as_rows(draws)
    return rows[None, :: math.ceil(len(rows) / most)]


def chunks(rows: Floats) -> Iterator[slice]:
    """Slices of the rows, short enough that temporary copies of them cost little memory."""
    step = max(_CHUNK_VALUES // max(rows.shape[1], 1), 1)
    return (slice(first, first + step) for first in range(0, len(rows), step))


def draw_ranges(count: int, width: int) -> list[tuple[int, int]]:
    """Splits `count` draws of `width` values into ranges that are worth a prediction each."""
    step = max(_PREDICTED_VALUES // width, 1)
    return [(start, min(start + step, count)) for start in range(0, count, step)]


def map_draws(matrix: Sparse, draws: Floats) -> Floats:
    """Apply a sparse matrix to every draw."""
    rows = as_rows(draws)
    mapped = np.empty((len(rows), matrix.shape[0]))
    if rows.shape[1] > _WIDE:
        for row, out in zip(rows, mapped, strict=True):
            out[:] = matrix @ row
    else:
        for chunk in chunks(rows):
            mapped[chunk] = (matrix @ rows[chunk].T).T
    return mapped.reshape(*draws.shape[:-1], -1)


def triangle_of(parts: Iterable[Floats]) -> Floats:
    """The R of the QR decomposition of a matrix that is given as chunks of its rows."""
    triangle = None
    for part in parts:
        stacked = part if triangle is None else np.vstack([triangle, part])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    assert triangle is not None
    return triangle


def weighted_gram(columns: Floats, weight: Floats) -> Floats:
    gram = np.zeros((columns.shape[1], columns.shape[1]))
    for rows in chunks(columns):
        gram += (columns[rows].T * weight[rows]) @ columns[rows]
    return gram


def times_in_place(columns: Floats, matrix: Floats) -> Floats:
    """`columns @ matrix`, which overwrites the leading columns to save memory."""
    product = columns[:, : matrix.shape[1]]
    for rows in chunks(columns):
        product[rows] = columns[rows] @ matrix
    return product


def posterior_variable(data: Any, name: str) -> Any:
    """One variable of an InferenceData, a DataTree or a Dataset."""
    posterior = getattr(data, "posterior", data)
    if not hasattr(posterior, "data_vars"):
        raise InputError(f"Expected ArviZ data with a posterior group, not {type(data).__name__}.")
    if name not in posterior.data_vars:
        raise InputError(
            f"The posterior has no variable {name!r}. "
            f"{unknown_name(str(name), posterior.data_vars)}"
        )
    return posterior[name]


def with_levels(draws: Any) -> Any:
    """The xarray with the MultiIndex restored that `to_arviz` stored as separate coordinates."""
    dimension = draws.dims[-1]
    levels = {
        name: str(name).removesuffix(suffix)
        for suffix in (f" of {dimension}", f"_of_{dimension}")  # in memory, and in a saved file
        for name in draws.coords
        if str(name).endswith(suffix)
    }
    if not levels:
        return draws
    return draws.drop_vars(dimension).rename(levels).set_index({dimension: list(levels.values())})


def unlabel(draws: Any) -> tuple[Any, pd.Index, bool]:
    """An xarray's values, the ids of its areas, and whether those are labels or mere positions."""
    others = [name for name in draws.dims if name not in ("chain", "draw")]
    if not others or len(others) != draws.ndim - 2:
        raise InputError(
            f"draws must have the dimensions chain, draw and at least one more, not {draws.dims}."
        )
    levels = [draws.get_index(name) for name in others]
    ids = levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels, names=others)
    # ArviZ calls a dimension "theta_dim_0", and numbers it from 0, when it was given no labels.
    is_labelled = any(
        name in draws.coords
        and not (re.search(r"_dim_\d+$", str(name)) and level.equals(pd.RangeIndex(len(level))))
        for name, level in zip(others, levels, strict=True)
    )
    values = draws.transpose("chain", "draw", *others).to_numpy()
    return values.reshape(*values.shape[:2], -1), ids, is_labelled


def read_draws(draws: Any, areas: pd.DataFrame) -> Floats:
    """A checked copy of a user's draws, with the areas in the table's order."""
    if hasattr(draws, "dims") and hasattr(draws, "coords"):
        draws, ids, is_labelled = unlabel(draws)
        if is_labelled:
            if isinstance(ids, pd.MultiIndex) and set(ids.names) == set(areas.index.names):
                ids = ids.reorder_levels(list(areas.index.names))
            remedy = "Index the table by the draws' own coordinate."
            draws = draws[
                ..., match(areas.index, ids, ours="areas", theirs="the draws", remedy=remedy)
            ]
    try:
        values = np.array(draws, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"draws must be an array of numbers: {error}.") from None
    if values.ndim != 3 or values.shape[2] != len(areas) or values.size < 2 * len(areas):
        raise InputError(
            f"draws must have the shape (chain, draw, {len(areas)} areas) and hold at least two "
            f"draws, but its shape is {values.shape}. For one chain, pass draws[None]."
        )
    broken = ~np.isfinite(values).all(axis=(0, 1))
    refuse_rows(areas, broken, "Some draws are not finite", "Check the model that made them.")
    return values
