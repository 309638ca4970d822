"""A user's table: its ids, its columns checked by name, and its rows named in messages."""

from __future__ import annotations

import datetime
import difflib
import numbers
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ..common import (
    DECISIVE_VALUES,
    MOST_ROWS,
    Floats,
    InputError,
    Mask,
    Sparse,
    bare,
    in_python,
    option,
    require_at_most,
    warn,
)
from ._ids import listing, require_unique, show, warn_of_twins
from ._missing import (
    BINARY_WORDS,
    CENSUS_CODES,
    CONTROLLED,
    are_yes_and_no,
    codes_among,
    decode_census_variables,
    is_blank,
    markers_among,
)
from ._origin import forget_stale_origin, in_file, origin_of
from ._periods import times_of_text

_LARGEST_WEIGHT = 1e100  # Squares and their sums stay far from overflow.
COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_AMOUNTS = ("weight", "weights", "replicates", "size", "n", "fpc", "trials", "exposure")
_SURE_CODE = 500_000  # a longer run of nines that stands apart is no true value
_MAKE_MISSING = in_python("make it missing", f"list it in {option('missing')}")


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
                f"{bare(argument)} must be a pandas, Polars or Arrow table, not "
                f"{type(data).__name__}."
            ) from None
        try:
            frame = table.to_pandas()
        except ImportError:  # Polars converts through PyArrow, which may be absent
            frame = pd.DataFrame(table.to_dict(as_series=False))
        # Polars and Arrow list categories as they appear, so row order would pick the reference.
        for name, dtype in frame.dtypes.items():
            if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
                frame[name] = frame[name].cat.reorder_categories(dtype.categories.sort_values())
    if not frame.columns.is_unique:
        repeated = listing(frame.columns[frame.columns.duplicated()].unique())
        raise InputError(f"{argument} has more than one column named {repeated}. Rename them.")
    if len(frame) == 0:
        raise InputError(f"{argument} has no rows.")
    forget_stale_origin(frame)
    decode_census_variables(frame)
    return frame


def as_sparse(given: Any, what: str) -> Sparse:
    """A user's dense or sparse matrix, in CSR form."""
    from scipy import sparse

    try:
        return sparse.csr_array(given if sparse.issparse(given) else np.asarray(given, float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold numbers only: {error}.") from None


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
        raise InputError(
            f"{bare(argument)} must be the name of a column, not a {type(name).__name__}."
        )
    if name in table.columns:
        return table[name]
    if name in table.index.names:
        return pd.Series(table.index.get_level_values(name), index=table.index, name=name)
    known = [*table.columns, *filter(None, table.index.names)]
    raise InputError(
        f"{bare(argument)} names the column {name!r}, which the table lacks. "
        f"{unknown_name(name, known)}"
    )


def rows_in_file(table: pd.DataFrame, labels: Any) -> str:
    """Words such as "row 8 of 'survey.csv'", or "" if the rows are not known to be a file's."""
    if (found := in_file(table, labels)) is None:
        return ""
    return f"row{'s' * (len(found[1]) > 1)} {listing(found[1])} of {found[0]!r}"


def counting_note(table: pd.DataFrame) -> str:
    """The start of a remedy, for a table whose rows `name_rows` can only give by position."""
    return "" if origin_of(table) else "Rows count from 0. "


def require_ids(ids: pd.Index, what: str, table: pd.DataFrame | None = None) -> None:
    levels = [ids.get_level_values(level) for level in range(ids.nlevels)]
    blank = np.any([is_blank(level) for level in levels], axis=0)
    if blank.any():
        rows = np.flatnonzero(blank)
        where = "" if table is None else rows_in_file(table, rows)
        raise InputError(
            f"{what} has missing ids, in {where or f'rows {listing(rows)} (counting from 0)'}. "
            "Give each row an id, or remove it."
        )
    require_unique(ids, what)


def indexed_by(data: Any, id_column: str, argument: str, table: str = "data") -> pd.DataFrame:
    """A copy of the table with its rows in the same order, indexed by a column of unique ids."""
    frame = as_frame(data, table)
    ids = pd.Index(column(frame, id_column, argument), name=id_column)
    require_ids(ids, f"Column {id_column!r}", frame)
    warn_of_markers(ids)
    warn_of_twins(ids)
    others = [name for name in frame.index.names if name not in (None, id_column, *frame.columns)]
    if others:
        frame = frame.reset_index(others)
    return frame.drop(columns=id_column, errors="ignore").set_axis(ids)


def rows_by_id(data: Any, id_column: str | None, table: str) -> pd.DataFrame:
    """The table indexed by `id_column`, or with its own index if that is None."""
    if id_column is not None:
        return indexed_by(data, id_column, table.removesuffix("s"), table)
    frame = as_frame(data, table)
    return frame.rename_axis("row") if list(frame.index.names) == [None] else frame


def name_rows(table: pd.DataFrame, rows: Mask) -> str:
    """The ids of some rows, with their names if the table has such a column."""
    if table.index.name == "row" and (where := rows_in_file(table, table.index[rows])):
        return where
    names = next((table[key] for key in ("name", "NAME", "Name") if key in table.columns), None)

    def describe(row: int) -> str:
        return show(table.index[row]) + ("" if names is None else f" ({names.iloc[row]})")

    levels = table.index.names
    what = " by ".join(map(str, levels)) if all(levels) else "id"
    return f"{what} {listing(np.flatnonzero(rows), describe)}"


def refuse_rows(table: pd.DataFrame, rows: Any, problem: str, remedy: str) -> None:
    if rows.any():
        raise InputError(f"{problem} for {name_rows(table, rows)}.", remedy=remedy)


def warn_of_markers(labels: pd.Series | pd.Index, *, are_ids: bool = True) -> None:
    """Warns of text such as NA among ids or categories, which counts as one more of them."""
    if markers := markers_among(labels, are_ids=are_ids):
        warn(
            f"Column {labels.name!r} has {listing(markers)}, taken as a label like any other. If "
            f"that stands for no value, {_MAKE_MISSING}; if not, spell the label out."
        )


def lacks_answer(values: pd.Series, named: Iterable[Any] = ()) -> Mask:
    """Which rows of a categorical outcome have no answer. What the user has `named` is one."""
    blank, kept = is_blank(values), [each for each in named if isinstance(each, str)]
    if markers := [marker for marker in markers_among(values) if marker not in kept]:
        blank |= np.array(values.isin(markers))
        if not are_yes_and_no(values[~blank].unique()):
            warn(
                f"Column {values.name!r} has {listing(markers)}, taken for no answer. To confirm "
                f"that, {_MAKE_MISSING}; if it is an answer, spell it out."
            )
    return blank


def is_possible(answer: Any, given: pd.Series) -> bool:
    """Whether an answer is given, declared, or a yes among noes, and so is no slip of the pen."""
    is_declared = isinstance(given.dtype, pd.CategoricalDtype)
    known = (given.cat.categories if is_declared else given.dropna().unique()).tolist()
    is_other = len(known) == 1 and are_yes_and_no([answer, *known])
    return answer in known or (is_other and _as_binary(answer) != _as_binary(known[0]))


def _warn_of_codes(table: pd.DataFrame, name: str, numbers: Floats, least: float) -> None:
    found = {code: rows for code, rows in codes_among(numbers).items() if abs(code) >= least}
    if not found:
        return
    codes = [int(code) if code % 1 == 0 else round(code, 4) for code in sorted(found)]
    users = "The US Census Bureau uses" if codes[0] in CENSUS_CODES else "Many surveys use"
    zero = f", but make a margin of {CONTROLLED} zero" if CONTROLLED in codes else ""
    warn(
        f"Column {name!r} seems to hold a code, outside the range of its true values: {name!r} is "
        f"{listing(codes)} for {name_rows(table, np.any([*found.values()], axis=0))}. {users} such "
        f"numbers for no value, but they were used as written. If it is a code, {_MAKE_MISSING}"
        f"{zero}.",
        code=DECISIVE_VALUES if max(map(abs, codes)) > _SURE_CODE else "",
    )


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | Decimal | np.bool_)


def _conversion(table: pd.DataFrame, name: str) -> str:
    """The remedy for numbers that were read as codes, such as weights with leading zeros."""
    stem = name.rstrip("0123456789")
    series = [each for each in table.columns if re.fullmatch(rf"{re.escape(stem)}\d+", str(each))]
    listed = option("numbers", [f"{stem}*" if stem and len(series) > 2 else name])
    return "If they are quantities and not codes, " + in_python(
        f"convert it with pandas.to_numeric, or give read_table {listed}.",
        f"read its file with {listed}.",
    )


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
                _conversion(table, name)
                if not unreadable.any()
                else "Correct such values or "
                + in_python(
                    "make them missing, then convert it with pandas.to_numeric.",
                    f"list them in {option('missing')}.",
                ),
            )
        values = values.where(values.notna(), np.nan)
    result = np.array(values.to_numpy(dtype=float, na_value=np.nan))
    refuse_rows(table, np.isinf(result), f"Column {name!r} is infinite", "Correct those values.")
    if 0 < np.nanmax(np.abs(result), initial=0) < 1e-160:  # Every square would be zero.
        raise InputError(f"Column {name!r} is too small to compute with. Change its units.")
    # A weight or a size of 99 is nothing odd.
    _warn_of_codes(table, name, result, 9000 if argument in _AMOUNTS else 0)
    return result


def complete_numbers_in(table: pd.DataFrame, name: Any, argument: str, remedy: str) -> Floats:
    """A column of finite numbers, of which none may be missing."""
    values = numbers_in(table, name, argument)
    refuse_rows(table, np.isnan(values), f"Column {name!r} is missing", remedy)
    return values


def weights_in(table: pd.DataFrame, name: Any, argument: str) -> Floats:
    """A column of numbers that are all present, and not negative."""
    remedy = f"{bare(argument)} needs a number of at least zero in every row."
    values = complete_numbers_in(table, name, argument, remedy)
    found = listing(np.unique(values[values < 0]), "{:g}".format)
    refuse_rows(table, values < 0, f"Column {name!r} is negative", f"It has {found}, and {remedy}")
    largest = values.max(initial=0)
    if largest > _LARGEST_WEIGHT or 0 < largest < 1 / _LARGEST_WEIGHT:
        faulty, how = (values > _LARGEST_WEIGHT, "large") if largest > 1 else (values > 0, "small")
        problem = f"Column {name!r} is too {how} to compute with"
        refuse_rows(table, faulty, problem, "Correct those values, or change the column's units.")
    return values


def _as_binary(value: Any) -> float:
    """The value as 1 or 0, or -1 if it is neither."""
    if isinstance(value, str):
        return BINARY_WORDS.get(value.strip().casefold(), -1)
    return float(value) if is_number(value) and value in (0, 1) else -1


def binary_in(table: pd.DataFrame, name: str) -> tuple[Floats, str]:
    """A binary outcome as 1, 0 or NaN, and how the table writes the value that counts as 1."""
    given = column(table, name, "The formula")
    codes, distinct = given.mask(lacks_answer(given)).factorize()
    meanings = np.array([*map(_as_binary, distinct.tolist()), np.nan])
    refuse_rows(
        table,
        meanings[codes] < 0,
        f"Column {name!r} must be 0 or 1, boolean, or yes or no, but is "
        f"{listing(distinct[meanings[:-1] < 0])}",
        "Recode it, and make the other answers missing.",
    )
    counted = distinct[meanings[:-1] == 1].tolist()
    shown = [1 if value is not True and value == 1 else value for value in counted]  # not 1.0
    return meanings[codes].astype(float), listing(shown or [1])


def positions_of(periods: pd.Index) -> Floats:
    """Each period's place in time, so that the gaps between periods can be measured.

    Numbers stay as they are, and pandas Periods and ordered names count in steps. Dates count in
    years, by whole months if all fall on the same day of the month or on its last. Spans such as
    2015/2016 count in years too.
    """
    if isinstance(periods, pd.CategoricalIndex):
        numbers = pd.Index(pd.to_numeric(list(map(str, periods.categories)), errors="coerce"))
        if periods.ordered and not all(map(is_number, periods.categories)):
            is_spelt = numbers.is_monotonic_increasing and numbers.is_unique and not numbers.hasnans
            return np.asarray(numbers[periods.codes] if is_spelt else periods.codes, dtype=float)
        periods = pd.Index(list(periods), name=periods.name)
    if isinstance(periods, pd.PeriodIndex):
        return np.array([period.ordinal for period in periods], dtype=float)
    if all(isinstance(period, datetime.date) for period in periods):
        dates = pd.DatetimeIndex(periods)
        if dates.day.nunique() == 1 or dates.is_month_end.all():
            months = np.asarray(12 * dates.year + dates.month, dtype=float)
            if len(np.unique(months)) == dates.nunique():
                return np.asarray((months - months.min()) / 12)
        return np.asarray((dates - dates.min()) / pd.Timedelta(days=365.25), dtype=float)
    if (times := times_of_text(periods)) is not None:
        return times
    others = [
        period for period in periods if not (is_number(period) and np.isfinite(float(period)))
    ]
    if others:
        raise InputError(
            f"Column {periods.name!r} must hold periods that have an order and a spacing, but has "
            f"{listing(dict.fromkeys(others))}. Make it numbers, dates, pandas Periods or an "
            "ordered categorical, or text like 2015/2016 or 2021-Q3."
        )
    return np.asarray(periods, dtype=float)


def indexed_by_period(data: Any, area: str, time: str) -> pd.DataFrame:
    """A copy of the table with its rows in the same order, indexed by area and period."""
    frame = as_frame(data, "data")
    ids = pd.MultiIndex.from_arrays([column(frame, area, "area"), column(frame, time, "time")])
    if area == time:
        raise InputError(f"Column {area!r} cannot be both {option('area')} and {option('time')}.")
    if (repeated := ids.duplicated() & ids.to_frame().notna().all(axis=1).to_numpy()).any():
        raise InputError(
            f"Columns {area!r} and {time!r} repeat an area and period: "
            f"{listing(ids[repeated].unique())}. Keep one row for each."
        )
    require_ids(ids, f"Column {area!r} or {time!r}", frame)
    warn_of_markers(ids.unique(area))
    positions_of(ids.unique(time))  # to refuse text now
    others = [name for name in frame.index.names if name not in (None, area, time, *frame.columns)]
    if others:
        frame = frame.reset_index(others)
    return frame.drop(columns=[area, time], errors="ignore").set_axis(ids)
