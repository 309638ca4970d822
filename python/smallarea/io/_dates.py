"""Dates that are written as text."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._cells import Cell, Cells, as_text
from ._findings import Findings
from ._numbers import is_marker

# strptime would take the names of months from the locale.
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAY, _MONTH, _YEAR = r"(?P<day>\d\d?)", r"(?P<month>\d\d?)", r"(?P<year>(?:1[6-9]|2[01])\d\d)"
_NAME = rf"(?P<month>{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_TIME = r"(?:[ T](?P<time>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?))?"
_LAYOUTS = [
    re.compile(layout + _TIME, re.IGNORECASE)
    for layout in (
        rf"{_YEAR}[-/]{_MONTH}[-/]{_DAY}",
        rf"{_DAY}[-/.]{_MONTH}[-/.]{_YEAR}",
        rf"{_MONTH}[-/]{_DAY}[-/]{_YEAR}",
        rf"{_DAY}[- ]?{_NAME}[- ]?{_YEAR}",
        rf"{_NAME} {_DAY},? {_YEAR}",
    )
]
_DATE_NAME = re.compile(r"(?i)(?<![a-z])(date|datum|fecha)(?![a-z])")
_SERIALS = (18_264, 73_051)  # 1950 to 2100, in a spreadsheet's count of days


def _date(cell: Cell, layout: re.Pattern[str]) -> datetime.datetime | None:
    if isinstance(cell, datetime.datetime):
        return cell
    if cell == "" or is_marker(text := as_text(cell)):
        return None
    if (found := layout.fullmatch(text)) is None:
        raise ValueError(text)
    month = found["month"].lower()
    day = datetime.date(
        int(found["year"]),
        _MONTHS.index(month) + 1 if month in _MONTHS else int(month),
        int(found["day"]),
    )
    hour, _, rest = (found["time"] or "0:00").partition(":")
    return datetime.datetime.combine(day, datetime.time.fromisoformat(f"{hour:0>2}:{rest}"))


def _readings(values: Sequence[Cell]) -> set[tuple[datetime.datetime | None, ...]]:
    readings = set()
    for layout in _LAYOUTS:
        try:
            readings.add(tuple(_date(cell, layout) for cell in values))
        except ValueError:
            continue
    return {dates for dates in readings if any(dates)}


def as_dates(name: str, cells: Cells, findings: Findings) -> np.ndarray[Any, Any] | None:
    """None unless the whole column can be read as dates in just one way."""
    readings = _readings(cells.values)
    if len(readings) > 1:
        findings.doubt_column(
            "day or month",
            name,
            f"has dates such as {next(filter(None, cells.values))!r} that do not show whether the "
            "day or the month comes first, and was read as text. Write them as 2024-01-31, or "
            "list the column in text.",
        )
    if len(readings) != 1:
        return None
    return np.array(readings.pop(), dtype="datetime64[us]")[cells.codes]


def doubt_serial_dates(name: str, numbers: np.ndarray[Any, Any], findings: Findings) -> None:
    present = numbers[~np.isnan(numbers)] if _DATE_NAME.search(name) else numbers[:0]
    if len(present) and _SERIALS[0] <= present.min() and present.max() <= _SERIALS[1]:
        findings.doubt_column(
            "serial",
            name,
            f"has numbers such as {present[0]:g}, which may be a spreadsheet's dates, and was "
            "read as numbers. Format the cells as dates, or list the column in numbers.",
        )
