"""Giving each column of cells its type: numbers, dates, truth values or text."""

from __future__ import annotations

import datetime
import unicodedata
from collections import defaultdict
from collections.abc import Collection
from typing import Any

import pandas as pd

from ..common import Integers
from ..data import listing
from ._cells import Cells, Column, Parsed, as_text
from ._dates import as_dates, doubt_serial_dates
from ._findings import Findings
from ._numbers import FORMULA_TEXT, is_marker, marks_shown
from ._quantities import Quantities, decimal_marks, without_codes
from ._request import Request

_TRUTH = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
_MOST_CATEGORIES = 1_000


def _without(cells: Cells, declared: Collection[str], name: str, findings: Findings) -> Cells:
    """With the values that the user calls missing made empty."""
    found = {cell for cell in cells.values if as_text(cell) in declared} if declared else set()
    if not found:
        return cells
    findings.note_missing(name, map(as_text, found))
    values = ["" if cell in found else cell for cell in cells.values]
    return Cells(values, cells.codes, cells.is_code)


def as_labels(cells: Cells) -> Any:
    texts = [(cell if type(cell) is str else as_text(cell)) or None for cell in cells.values]
    if '="' in "".join(filter(None, texts)):
        texts = [text and (FORMULA_TEXT.sub(r"\1", text) or None) for text in texts]
    return pd.Series(texts, dtype=str).array.take(cells.codes)


def _as_truths(cells: Cells) -> Any:
    is_absent = (cell == "" or is_marker(str(cell)) for cell in cells.values if cell not in _TRUTH)
    if not all(is_absent) or _TRUTH.keys().isdisjoint(cells.values):
        return None
    truths = pd.array([_TRUTH.get(str(cell)) for cell in cells.values], dtype="boolean")
    return (truths if truths.isna().any() else truths.to_numpy(bool)).take(cells.codes)


def _doubt_labels(name: str, cells: Cells, markers: set[str], findings: Findings) -> None:
    kept = sorted(markers.intersection(cells.values)) if markers else []
    if kept and set(cells.values) - {"", *kept}:
        findings.doubt_column(
            "marker",
            name,
            f"has {listing(kept)}, kept as text, though in columns of numbers it means missing. "
            f"Give missing={kept} if it does here too, or list the column in text.",
        )
    if len(cells.values) > _MOST_CATEGORIES:
        return
    if any(isinstance(cell, datetime.datetime) for cell in cells.values):
        findings.doubt_column(
            "dates",
            name,
            "mixes dates with other values, and was read as text. Spreadsheets turn labels such "
            "as 5-9 into dates: correct those cells, or list the column in text.",
        )
    alike = defaultdict(set)
    for text in map(as_text, cells.values):
        alike[unicodedata.normalize("NFKC", text).casefold().rstrip(".") or text].add(text)
    if twins := next((sorted(group) for group in alike.values() if len(group) > 1), None):
        findings.doubt_column(
            "spelling",
            name,
            f"has {listing(twins)}, which differ only in case, width or a full stop, and count "
            "as different values. Spell them alike, or list the column in text.",
        )


def typed_columns(
    columns: dict[str, Column],
    rows: Integers,
    request: Request,
    findings: Findings,
    *,
    codes: Collection[str] = (),
    usual_decimal: str | None = None,
    known_decimal: str | None = None,
) -> dict[str, Any]:
    """`rows` are the numbers by which messages name the rows, and `codes` are known to be text.

    `usual_decimal` settles only 1.234, and `known_decimal` settles 1,234 too.
    """
    cells = {
        name: _without(column, request.missing_in(name), name, findings)
        for name, column in columns.items()
        if isinstance(column, Cells)
    }
    quantities: dict[str, Quantities] = {}
    for name, column in cells.items():
        is_text = name in request.text or name in codes or column.is_code
        if name in request.numbers or not is_text:
            found = Quantities.among(name, column, rows, request, findings)
            if found is not None:
                quantities[name] = found
    shown = {each.decimal for each in columns.values() if isinstance(each, Parsed) and each.decimal}
    shown.update(known_decimal or ())
    for found in quantities.values():
        shown |= marks_shown(found.spellings.values())
    marks = decimal_marks(quantities, shown, request.decimal, usual_decimal, findings)

    typed: dict[str, Any] = {}
    for name, each in columns.items():
        if isinstance(each, Parsed):
            findings.note_missing(name, each.markers)
            typed[name] = without_codes(name, each.numbers, request, findings)
        elif name in quantities:
            numbers = quantities[name].read(marks[name], findings)
            typed[name] = without_codes(name, numbers, request, findings)
    for name in [name for name in typed if name not in request.numbers]:
        doubt_serial_dates(name, typed[name], findings)
    noted = findings.attrs.get("missing", {})
    markers = {marker for name in typed for marker in noted.get(name, ()) if is_marker(marker)}
    for name in [name for name in cells if name not in typed]:
        if name in request.text or name in codes or cells[name].is_code:
            typed[name] = as_labels(cells[name])
        elif (truths := _as_truths(cells[name])) is not None:
            typed[name] = truths
        elif (dates := as_dates(name, cells[name], findings)) is not None:
            typed[name] = dates
        else:
            _doubt_labels(name, cells[name], markers, findings)
            typed[name] = as_labels(cells[name])
    return {name: typed[name] for name in columns}
