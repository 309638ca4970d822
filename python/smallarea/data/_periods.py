"""Periods as agencies write them, such as 2015/2016, 2020-21, 2021-Q3 and 2021M07."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..common import Floats

_YEAR = r"((?:1[6-9]|2[01])\d\d)"
_YEARS = re.compile(rf"{_YEAR}(?: ?(?:[-/\u2013]|to|\xe0) ?(\d\d|\d{{4}}))?")
# Each way to write a part of a year, and how many such parts a year has.
_PARTS = {r"(?:-|-?M)(\d\d)": 12, r"[- ]?[QT](\d)": 4, r"[- ]?[SH](\d)": 2}


def _middle(label: str) -> float | None:
    """The middle year of a span such as 2015/2016, or of a single year."""
    if (found := _YEARS.fullmatch(label)) is None:
        return None
    first, last = int(found[1]), int(found[2] or found[1])
    if last < 100:
        last = first + (last - first) % 100
    return (first + last) / 2 if 0 <= last - first <= 10 else None


def _ordinal(label: str, pattern: str, count: int) -> float | None:
    found = re.fullmatch(_YEAR + pattern, label, re.IGNORECASE)
    return count * int(found[1]) + int(found[2]) if found and 1 <= int(found[2]) <= count else None


def _readings(labels: list[str]) -> Iterable[list[float | None]]:
    for pattern, count in _PARTS.items():
        yield [_ordinal(label, pattern, count) for label in labels]
    yield [_middle(label) for label in labels]


def is_period(label: str) -> bool:
    return any(times != [None] for times in _readings([label]))


def times_of_text(labels: Iterable[Any]) -> Floats | None:
    """Each label's place in time, or None unless all are periods of one kind.

    Months, quarters and half-years count in steps, and spans of years count in years. Tables are
    sorted by their labels, so the labels' order must also be the order in time.
    """
    labels = list(labels)
    if not all(isinstance(label, str) for label in labels):
        return None
    distinct = sorted(set(labels))
    if len(distinct) == 1 and re.fullmatch(r"\d{4}-\d\d", distinct[0]):
        return None  # With nothing beside it, 2020-21 could be a mistyped month.
    for times in _readings(distinct):
        if None not in times and (np.diff(np.array(times, dtype=float)) > 0).all():
            time_of = dict(zip(distinct, times, strict=True))
            return np.array([time_of[label] for label in labels], dtype=float)
    return None
