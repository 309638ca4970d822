"""A spreadsheet's row of totals, which as an area would take half of any benchmark."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, warn
from ..data._ids import show
from ._text import as_toml

_TOTAL = re.compile(
    r"\W*((grand |national |sub-?)?total(s|e|t)?|sum|overall|all (areas|regions|counties)|"
    r"insgesamt|gesamt|summe|ensemble|totaal|ogółem|итого|всего|合计|合計)\W*",
    re.IGNORECASE,
)
_FEWEST_ROWS = 6  # with fewer, one may well be the sum of the others by chance


def named_total(table: pd.DataFrame, names: Iterable[str | None]) -> tuple[str, Any] | None:
    """A column, and its value that says "total"."""
    for name in names:
        if name in table.columns and table[name].dtype.kind not in "biuf":
            for value in table[name].unique().tolist():
                if isinstance(value, str) and _TOTAL.fullmatch(value):
                    return str(name), value
    return None


def _summing_row(values: pd.Series) -> int | None:
    if values.dtype.kind not in "iuf" or values.count() < _FEWEST_ROWS:
        return None
    numbers = values.to_numpy(float, na_value=0)
    row = int(np.argmax(numbers))
    return row if abs(numbers.sum() - 2 * numbers[row]) < 1e-3 * numbers[row] else None


def check_for_total(table: pd.DataFrame, area: str, label: str | None, added: list[Any]) -> None:
    """`added` names the columns whose values add up over areas."""
    if found := named_total(table, [area, label]):
        raise InputError(
            f"Column {found[0]!r} has the row {found[1]!r}, which would be fitted as one more "
            f"area. Remove it, or under [data] of a job say drop = {as_toml(dict([found]))}."
        )
    for name in added:
        is_usable = isinstance(name, str) and {name, area} <= set(table.columns)
        if is_usable and (row := _summing_row(table[name])) is not None:
            dropping = as_toml({area: str(table[area].iloc[row])})
            warn(
                f"Column {name!r} of {area} {show(table[area].iloc[row])} is the sum of all other "
                "rows. If that row is their total and no area, remove it, or under [data] of a "
                f"job say drop = {dropping}."
            )
            return
