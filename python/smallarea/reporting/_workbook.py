"""An Excel workbook in which text stays text."""

from __future__ import annotations

import io
import math
from datetime import datetime
from typing import Any

import pandas as pd
import xlsxwriter

from ..common import InputError
from ._numbers import MOST_DECIMALS, decimals_for

_MOST_ROWS, _LONGEST_TEXT, _MOST_DIGITS = 1_048_575, 32_767, 15  # Excel's limits
_IN_UNITS = {
    "estimate",
    "sd",
    "lower",
    "upper",
    "unbenchmarked",
    "direct",
    "direct_se",
    "smoothed_se",
}


def _write_text(sheet: Any, row: int, place: int, text: str, style: Any) -> None:
    text = text.encode(errors="replace").decode()
    if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would take it for markup
        sheet.write_rich_string(row, place, text[0], text[1], text[2:], style)
    elif text:
        sheet.write_string(row, place, text, style)


def _number_format(name: str, decimals: int) -> str:
    if name in _IN_UNITS:
        return f"#,##0.{'0' * decimals}".rstrip(".") if decimals <= MOST_DECIMALS else "0.000E+00"
    return "0.00" if name == "precision_gain" else "0.0%"


def _write_column(book: Any, sheet: Any, place: int, values: pd.Series, shown_as: str) -> int:
    """Returns the width that it needs."""
    cells, kind = values.tolist(), values.dtype.kind
    if kind in "iu" and max(map(abs, cells)) >= 10**_MOST_DIGITS:
        cells, kind = [*map(str, cells)], "O"
    if kind == "b":
        for row, cell in enumerate(cells, 1):
            sheet.write_boolean(row, place, cell)
        return 6
    if kind in "iuf":
        style = book.add_format({"num_format": "0" if kind != "f" else shown_as})
        for row, cell in enumerate(cells, 1):
            if math.isfinite(cell):
                sheet.write_number(row, place, cell, style)
        largest = max((abs(cell) for cell in cells if math.isfinite(cell)), default=0)
        return len(f"{largest:,.0f}") + len(shown_as.partition(".")[2]) + 2
    longest, style = max(map(len, cells)), book.add_format({"num_format": "@"})
    if longest > _LONGEST_TEXT:
        raise InputError(
            f"Column {values.name!r} has a text of {longest:,} characters, and a cell holds "
            f"{_LONGEST_TEXT:,}. Shorten it, or export to .csv or .parquet."
        )
    for row, cell in enumerate(cells, 1):
        _write_text(sheet, row, place, cell, style)
    return longest


def workbook(table: pd.DataFrame, notes: list[tuple[str, str]]) -> bytes:
    if len(table) > _MOST_ROWS:
        raise InputError(
            f"A worksheet holds {_MOST_ROWS:,} rows, and there are {len(table):,}. Export to "
            ".csv or .parquet."
        )
    file = io.BytesIO()
    book = xlsxwriter.Workbook(file, {"in_memory": True})
    book.set_properties({"created": datetime(2000, 1, 1)})  # so that equal tables give equal files
    bold = book.add_format({"bold": True, "num_format": "@", "valign": "top"})
    sheet = book.add_worksheet("Estimates")
    decimals = decimals_for(table["estimate"].to_numpy(), table["sd"].to_numpy())
    leading = list(table).index("estimate")
    for place, name in enumerate(table.columns):
        _write_text(sheet, 0, place, name, bold)
        shown_as = "General" if place < leading else _number_format(name, decimals)
        width = _write_column(book, sheet, place, table[name], shown_as)
        sheet.set_column(place, place, min(max(width, len(name) + 3) + 1, 50))
    sheet.freeze_panes(1, leading)
    sheet.autofilter(0, 0, len(table), table.shape[1] - 1)
    sheet.repeat_rows(0)

    about = book.add_worksheet("About")
    wrapped = book.add_format({"text_wrap": True, "valign": "top"})
    about.set_column(0, 0, 26)
    about.set_column(1, 1, 100)
    for row, (name, text) in enumerate(notes):
        _write_text(about, row, 0, name, bold)
        _write_text(about, row, 1, text[:_LONGEST_TEXT], wrapped)
    book.close()
    return file.getvalue()
