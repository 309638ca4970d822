"""A user's table: indexed by id, with its columns read and checked by name."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ..common import MOST_ROWS, Floats, InputError, Mask, Sparse, require_at_most
from ._ids import listing, require_unique, show

COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def as_frame(data: Any, argument: str) -> pd.DataFrame:
    """A pandas copy of a pandas, Polars or Arrow table."""
    shape: tuple[Any, ...] = getattr(data, "shape", ())
    if len(shape) == 2 and isinstance(shape[0], int):
        remedy = "Sum like rows into cells, or fit each region on its own."
        require_at_most(shape[0], MOST_ROWS, f"{argument} has {{}} rows", remedy)
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=not COPIES_ON_WRITE)
    else:
        import narwhals

        try:
            table = narwhals.from_native(data, eager_only=True)
        except TypeError:
            raise InputError(
                f"{argument} must be a pandas, Polars or Arrow table, not {type(data).__name__}."
            ) from None
        try:
            frame = table.to_pandas()
        except ImportError:  # Polars converts through PyArrow, which may be absent
            frame = pd.DataFrame(table.to_dict(as_series=False))
        # Their categories come in order of appearance, which lets row order pick the reference.
        for name, dtype in frame.dtypes.items():
            if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
                frame[name] = frame[name].cat.reorder_categories(dtype.categories.sort_values())
    if not frame.columns.is_unique:
        repeated = listing(frame.columns[frame.columns.duplicated()].unique())
        raise InputError(f"{argument} has more than one column named {repeated}. Rename them.")
    if len(frame) == 0:
        raise InputError(f"{argument} has no rows.")
    return frame


def unknown_name(name: str, known: Iterable[Any]) -> str:
    """The end of a message about a name that is not among those known."""
    names = list(dict.fromkeys(map(str, known)))
    by_fold = {other.strip().casefold(): other for other in names}
    close = difflib.get_close_matches(name.casefold(), by_fold, n=1)
    if close:
        return f"Did you mean {by_fold[close[0]]!r}?"
    return f"The choices are {listing(names)}." if names else "There are none."


def column(table: pd.DataFrame, name: Any, argument: str) -> pd.Series:
    """A column, or a level of the index."""
    if not isinstance(name, str):
        raise InputError(f"{argument} must be the name of a column, not a {type(name).__name__}.")
    if name in table.columns:
        return table[name]
    if name in table.index.names:
        return pd.Series(table.index.get_level_values(name), index=table.index, name=name)
    known = [*table.columns, *filter(None, table.index.names)]
    raise InputError(
        f"{argument} names the column {name!r}, which the table lacks. {unknown_name(name, known)}"
    )


def _is_empty_text(value: Any) -> bool:
    return isinstance(value, str) and not value.strip()


def is_blank(values: pd.Series | pd.Index) -> Mask:
    """Missing, or text with nothing in it."""
    blank = np.array(values.isna())
    if not pd.api.types.is_numeric_dtype(values.dtype):
        try:
            candidates = values.unique().tolist()
        except TypeError:  # lists, which cannot be hashed
            candidates = values.tolist()
        if any(_is_empty_text(value) for value in candidates):
            blank |= [_is_empty_text(value) for value in values.tolist()]
    return blank


def require_ids(ids: pd.Index, what: str) -> None:
    levels = [ids.get_level_values(level) for level in range(ids.nlevels)]
    blank = np.any([is_blank(level) for level in levels], axis=0)
    if blank.any():
        raise InputError(
            f"{what} has missing ids, in rows {listing(np.flatnonzero(blank))} (counting from 0). "
            "Give each row an id, or remove it."
        )
    require_unique(ids, what)


def indexed_by(data: Any, id_column: str, argument: str, table: str = "data") -> pd.DataFrame:
    """A copy of the table with its rows in the same order, indexed by a column of unique ids."""
    frame = as_frame(data, table)
    ids = pd.Index(column(frame, id_column, argument), name=id_column)
    require_ids(ids, f"Column {id_column!r}")
    others = [name for name in frame.index.names if name not in (None, id_column, *frame.columns)]
    if others:
        frame = frame.reset_index(others)
    return frame.drop(columns=id_column, errors="ignore").set_axis(ids)


def name_rows(table: pd.DataFrame, rows: Mask) -> str:
    """The ids of some rows, with their names if the table has such a column."""
    names = next((table[key] for key in ("name", "NAME", "Name") if key in table.columns), None)

    def describe(row: int) -> str:
        return show(table.index[row]) + ("" if names is None else f" ({names.iloc[row]})")

    levels = table.index.names
    what = " by ".join(map(str, levels)) if all(levels) else "id"
    return f"{what} {listing(np.flatnonzero(rows), describe)}"


def refuse_rows(table: pd.DataFrame, rows: Any, problem: str, remedy: str) -> None:
    if rows.any():
        raise InputError(f"{problem} for {name_rows(table, rows)}. {remedy}")


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | Decimal | np.bool_)


def numbers_in(table: pd.DataFrame, name: Any, argument: str) -> Floats:
    """A column of finite numbers, with NaN where one is missing. Text is never converted."""
    values = column(table, name, argument)
    if values.dtype.kind not in "biuf":
        values = values.astype(object)
        text = np.array(values.notna() & ~values.map(is_number).astype(bool))
        if text.any():
            unreadable = text & np.array(pd.to_numeric(values.map(str), errors="coerce").isna())
            blamed = unreadable if unreadable.any() else text
            refuse_rows(
                table,
                blamed,
                f"Column {name!r} must hold numbers, but has text ({listing(values[blamed])})",
                "Correct such values or make them missing, then convert it with pandas.to_numeric.",
            )
        values = values.where(values.notna(), np.nan)
    result = np.array(values.to_numpy(dtype=float, na_value=np.nan))
    refuse_rows(table, np.isinf(result), f"Column {name!r} is infinite", "Correct those values.")
    return result


def as_sparse(given: Any, what: str) -> Sparse:
    """A user's matrix, dense or sparse, in compressed rows."""
    from scipy import sparse

    try:
        return sparse.csr_array(given if sparse.issparse(given) else np.asarray(given, float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold numbers only: {error}.") from None


def weights_in(table: pd.DataFrame, name: Any, argument: str) -> Floats:
    """A column of numbers that are all present, and not negative."""
    values = numbers_in(table, name, argument)
    remedy = f"{argument} needs a number of at least zero in every row."
    refuse_rows(table, np.isnan(values), f"Column {name!r} is missing", remedy)
    found = listing(np.unique(values[values < 0]), "{:g}".format)
    refuse_rows(table, values < 0, f"Column {name!r} is negative", f"It has {found}, and {remedy}")
    return values


def rows_by_id(data: Any, id_column: str | None, table: str) -> pd.DataFrame:
    """As `indexed_by`, but without a column of ids the table keeps its index."""
    if id_column is not None:
        return indexed_by(data, id_column, table.removesuffix("s"), table)
    frame = as_frame(data, table)
    return frame.rename_axis("row") if list(frame.index.names) == [None] else frame
