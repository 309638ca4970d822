"""A spreadsheet's row of totals, which as an area would take half of any benchmark."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from .._errors import InputError
from ._text import as_toml

_TOTAL = re.compile(
    r"\W*((grand |national |sub-?)?total(s|e|t)?|sum|overall|all (areas|regions|counties)|"
    r"insgesamt|gesamt|summe|ensemble|totaal|ogółem|итого|всего|合计|合計)\W*",
    re.IGNORECASE,
)


def named_total(table: pd.DataFrame, names: Iterable[str | None]) -> tuple[str, Any] | None:
    """A column, and its value that says "total"."""
    for name in names:
        if name in table.columns and table[name].dtype.kind not in "biuf":
            for value in table[name].unique().tolist():
                if isinstance(value, str) and _TOTAL.fullmatch(value):
                    return str(name), value
    return None


def refuse_total(table: pd.DataFrame, area: str, label: str | None) -> None:
    if found := named_total(table, [area, label]):
        raise InputError(
            f"Column {found[0]!r} has the row {found[1]!r}, which would be fitted as one more "
            f"area. Remove it, or under [data] of a job say drop = {as_toml(dict([found]))}."
        )
