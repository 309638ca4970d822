"""Matches ids between files and the job, where one may hold them as text and another as numbers."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from ..common import InputError, bare, option
from ..data import column, listing, numbers_in, times_of_text

_PERIODS = {r"\d{4}[- ]?Q[1-4]": "Q", r"\d{4}-\d\d": "M", r"\d{4}-\d\d-\d\d": "D"}
_QUARTER = re.compile(r"(\d{4})[- ](Q[1-4])")
Known = Mapping[str, Any]  # It holds the ids in each column that defines the groups.


def spelt(value: Any) -> str:
    """Writes an id as it would be typed. Leading zeros, case and spaces all count."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    text = unicodedata.normalize("NFC", str(value))
    return "".join(quarter.groups()) if (quarter := _QUARTER.fullmatch(text)) else text


def like(values: Iterable[Any], known: Iterable[Any]) -> list[Any]:
    """Replaces each value by the known id that is spelt the same. Others stay, to be refused."""
    ids = {spelt(each): each for each in dict.fromkeys(known) if not pd.isna(each)}
    values = list(values)
    found = {each: ids.get(spelt(each), each) for each in set(values) if not pd.isna(each)}
    return [found.get(each, each) for each in values]


def column_like(values: pd.Series, known: pd.Series | pd.Index) -> pd.Series:
    if values.dtype == known.dtype:
        return values
    return pd.Series(like(values.tolist(), known.unique().tolist()), values.index, name=values.name)


def as_periods(values: pd.Series) -> pd.Series:
    """Reads text such as 2021Q3, 2021-07 or 2021-07-01 as periods, with an order and spacing."""
    distinct = values.dropna().unique().tolist()
    if not distinct or not all(isinstance(each, str) for each in distinct):
        return values
    for pattern, frequency in _PERIODS.items():
        if all(re.fullmatch(pattern, each) for each in distinct):
            try:
                periods = {each: pd.Period(spelt(each), frequency) for each in distinct}
            except ValueError:
                break
            dates = {each: period.to_timestamp() for each, period in periods.items()}
            return values.astype(object).map(dates if frequency == "D" else periods)
    if times_of_text(distinct) is not None:  # Models take spans such as 2015/2016 as they are.
        return values.astype(object)
    raise InputError(
        f"Column {values.name!r} must hold periods, but has {listing(distinct)}. Write them all as "
        "numbers, or like 2021Q3, 2021-07 or 2021-07-01. Spans like 2015/2016 will do too, and a "
        "job's key recode can rewrite any others."
    )


def flattened(nested: Any) -> Iterator[tuple[Any, ...]]:
    if not isinstance(nested, dict):
        yield (nested,)
        return
    for label, inner in nested.items():
        yield from ((label, *rest) for rest in flattened(inner))


def _series(values: Any, labels: list[Any], known: Known) -> pd.Series:
    levels = [like(each, ids) for each, ids in zip(labels, known.values(), strict=True)]
    index = pd.MultiIndex.from_arrays(levels, names=list(known))
    return pd.Series(values, index if len(levels) > 1 else index.get_level_values(0), dtype=float)


def as_series(nested: Any, known: Known, key: str) -> pd.Series:
    """Reads a job's nested tables of figures by group, and indexes them by the groups' ids."""
    rows = list(flattened(nested))
    if not known:
        raise InputError(
            f"{key} has a figure per group, so name the groups' column in {option('by')}."
        )
    if any(len(row) != len(known) + 1 for row in rows):
        example = "".join(f'{{ "<{name}>" = ' for name in known) + "123" + ", ... }" * len(known)
        raise InputError(
            f"{bare(key)} needs a figure for each {' and '.join(known)}, as in {example}."
        )
    *labels, values = zip(*rows, strict=True)
    return _series(values, labels, known)


def from_table(table: pd.DataFrame, name: str, known: Known, key: str) -> pd.Series | float:
    """Reads a column of figures by group, or a single figure if there are no groups."""
    values = numbers_in(table, name, key)
    if known:
        needing = f"The benchmark, to match the rows of {bare('benchmark.data')} to its groups,"
        return _series(values, [column(table, each, needing) for each in known], known)
    if len(values) != 1:
        raise InputError(
            f"{bare('benchmark.data')} has {len(values):,} rows.",
            remedy=f"Name the column of their groups in {bare('benchmark.by')}, or pick one row "
            "with benchmark.data.keep.",
        )
    return float(values[0])


def keyed_like(given: Any, ids: pd.Series) -> Any:
    """Matches a table's keys to the ids. TOML's keys are always text, and ids may be numbers."""
    if not isinstance(given, dict):
        return given
    values = [keyed_like(each, ids) for each in given.values()]
    return dict(zip(like(given, ids), values, strict=True))
