"""A spreadsheet's row of totals, which as an area would take half of any benchmark."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from ..common import InputError
from ._text import as_toml
from ._values import Settings

_TOTAL = re.compile(
    r"\W*((grand |national |sub-?)?total(s|e|t)?|sum|overall|all (areas|regions|counties)|"
    r"insgesamt|gesamt|summe|ensemble|totaal|ogółem|итого|всего|合计|合計)\W*",
    re.IGNORECASE,
)


def _named_total(table: pd.DataFrame, names: Iterable[str | None]) -> tuple[str, Any] | None:
    """A column, and its value that says "total"."""
    for name in names:
        if name in table.columns and table[name].dtype.kind not in "biuf":
            for value in table[name].unique().tolist():
                if isinstance(value, str) and _TOTAL.fullmatch(value):
                    return str(name), value
    return None


def totals_set_aside(table: pd.DataFrame) -> list[str]:
    """The cells of a last row that `read_table` took for a total, and left out."""
    rows = table.attrs.get("set_aside", [])
    return [cell for row in rows if row["reason"] == "total" for cell in row["cells"]]


def total_to_drop(table: pd.DataFrame, area: str | None, label: str | None) -> Settings | None:
    if found := _named_total(table, [area, label]):
        return dict([found])
    texts = [name for name in table.columns if table[name].dtype.kind == "O"]
    cells = totals_set_aside(table)
    return {label or area or texts[0]: cells[0]} if cells and (area or texts) else None


def is_of_dropped_total(warning: str, drop: Settings) -> bool:
    """Whether `read_table` warns of a total that the job already leaves out."""
    row = re.search(r"[Rr]ow \d+ \('(.*?)'\).*", warning)
    dropped = {str(each) for values in drop.values() for each in values}
    return row is not None and "total" in row[0] and bool(dropped & set(row[1].split(" | ")))


def refuse_total(table: pd.DataFrame, area: str, label: str | None) -> None:
    if found := _named_total(table, [area, label]):
        raise InputError(
            f"Column {found[0]!r} has the row {found[1]!r}, which would be fitted as one more "
            f"area. Remove it, or under [data] of a job say drop = {as_toml(dict([found]))}."
        )
