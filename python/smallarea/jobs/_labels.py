"""The same id in two files, or in a file and the job, where one reader made it a number."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

from ..common import InputError
from ..data import listing

_PERIODS = {r"\d{4}[- ]?Q[1-4]": "Q", r"\d{4}-\d\d": "M", r"\d{4}-\d\d-\d\d": "D"}
_QUARTER = re.compile(r"(\d{4})[- ](Q[1-4])")


def spelt(value: Any) -> str:
    """As it would be typed. Leading zeros, case and spaces all count."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    text = unicodedata.normalize("NFC", str(value))
    return "".join(quarter.groups()) if (quarter := _QUARTER.fullmatch(text)) else text


def like(values: Iterable[Any], known: Iterable[Any]) -> list[Any]:
    """Each value as the known id that is spelt the same. Others stay, to be refused by name."""
    ids = {spelt(each): each for each in dict.fromkeys(known) if not pd.isna(each)}
    values = list(values)
    found = {each: ids.get(spelt(each), each) for each in set(values) if not pd.isna(each)}
    return [found.get(each, each) for each in values]


def column_like(values: pd.Series, known: pd.Series | pd.Index) -> pd.Series:
    if values.dtype == known.dtype:
        return values
    return pd.Series(like(values.tolist(), known.unique().tolist()), values.index, name=values.name)


def as_periods(values: pd.Series) -> pd.Series:
    """Text such as 2021Q3, 2021-07 or 2021-07-01 gets its order and spacing."""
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
    raise InputError(
        f"Column {values.name!r} must hold periods, but has {listing(distinct)}. Write them all as "
        "numbers, or like 2021Q3, 2021-07 or 2021-07-01."
    )
