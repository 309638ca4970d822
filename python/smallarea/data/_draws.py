"""Arrays of draws, of shape (chain, draw, area): reading anyone's, and working through them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Sparse
from ._ids import match
from ._table import refuse_rows, unknown_name

_CHUNK_VALUES = 2**19
_WIDE = 2000  # beyond this many areas, a call per draw costs less than transposing them


def as_rows(draws: Floats) -> Floats:
    return draws.reshape(-1, draws.shape[-1])


def thinned(draws: Floats, most: int) -> Floats:
    """Evenly spaced draws, as one chain."""
    rows = as_rows(draws)
    return rows[None, :: -(-len(rows) // most)]


def chunks(rows: Floats) -> Iterator[slice]:
    """Runs of rows short enough that temporary copies of them cost little memory."""
    step = max(_CHUNK_VALUES // max(rows.shape[1], 1), 1)
    return (slice(first, first + step) for first in range(0, len(rows), step))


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
    """An xarray whose dimension has the index levels that `to_arviz` stored beside it, if any."""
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
    """An xarray's values, the ids of its areas, and whether they are more than positions."""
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
    """A checked copy, with the areas in the table's order."""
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
