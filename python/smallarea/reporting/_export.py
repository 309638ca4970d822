"""The published table as a file: CSV, Parquet or an Excel workbook."""

from __future__ import annotations

import csv
import io
import json
import math
import os
import re
from datetime import datetime
from typing import Any

import pandas as pd

from ..common import Destination, InputError, __version__, as_path, one_of, warn, write_whole
from ..data import listing
from ..results import EstimatesData, Provenance
from ._checks import judge
from ._context import (
    CvLimits,
    Exportable,
    ReportContext,
    as_text,
    display_names,
    flagged,
    id_columns,
)
from ._wording import MOST_DECIMALS, PARTLY_SAMPLED, decimals_for, percent

# A signed number, or a sign alone, is not run by a spreadsheet.
_FORMULA = re.compile(r"\s*(?![+-]+\Z|[+-][0-9]*\.?[0-9]+\Z)[=+\-@]")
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
_FORMATS = ("csv", "parquet", "xlsx")


def csv_bytes(table: pd.DataFrame) -> bytes:
    """Writes CSV that is safe to open in a spreadsheet.

    Text that would run as a formula gets an apostrophe, with a warning. `table` is changed too.
    """
    changed: dict[str, None] = {}

    def inert(text: str) -> str:
        if not _FORMULA.match(text):
            return text
        changed[text] = None
        return "'" + text

    texts = [name for name in table if not pd.api.types.is_numeric_dtype(table[name].dtype)]
    for name in texts:
        table[name] = table[name].map(inert)
    table = table.rename(columns=inert)
    if changed:
        warn(
            f"A spreadsheet would run {listing(changed)} as a formula, so the CSV file has an "
            "apostrophe before each. Export to .xlsx or .parquet to keep such text exactly."
        )
    text = table.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    # Without the byte-order mark, Excel reads UTF-8 in a legacy code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", errors="replace")


def _write_text(sheet: Any, row: int, place: int, text: str, style: Any) -> None:
    text = text.encode(errors="replace").decode()
    # XlsxWriter would take such text for markup, unless it is written in pieces.
    if text.startswith("<r>") and text.endswith("</r>"):
        sheet.write_rich_string(row, place, text[0], text[1], text[2:], style)
    elif text:
        sheet.write_string(row, place, text, style)


def _number_format(name: str, decimals: int) -> str:
    if name in _IN_UNITS:
        return f"#,##0.{'0' * decimals}".rstrip(".") if decimals <= MOST_DECIMALS else "0.000E+00"
    return "0.00" if name == "precision_gain" else "0.0%"


def _write_column(book: Any, sheet: Any, place: int, values: pd.Series, shown_as: str) -> int:
    """Writes a column's cells, and returns the width that they need."""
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


def _workbook(table: pd.DataFrame, notes: list[tuple[str, str]]) -> bytes:
    import xlsxwriter

    if len(table) > _MOST_ROWS:
        raise InputError(
            f"A worksheet holds {_MOST_ROWS:,} rows, and there are {len(table):,}. Export to "
            ".csv or .parquet."
        )
    file = io.BytesIO()
    book = xlsxwriter.Workbook(file, {"in_memory": True})
    book.set_properties({"created": datetime(2000, 1, 1)})  # Equal tables then give equal files.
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


def _format_of(path: Destination, given: str | None) -> str:
    is_open = not isinstance(path, str | os.PathLike) and hasattr(path, "write")
    suffix = "" if is_open else as_path(path).suffix.lower().removeprefix(".")
    if given is None and suffix not in _FORMATS:
        what = "An open file" if is_open else f"The name {str(path)!r}"
        raise InputError(
            f"{what} does not tell the format. Use a name that ends in .csv, .parquet or .xlsx, "
            "or give format='csv', 'parquet' or 'xlsx'."
        )
    chosen = suffix if given is None else one_of("format", given, _FORMATS)
    if suffix in _FORMATS and suffix != chosen:
        raise InputError(f"format={given!r} contradicts the name {str(path)!r}. Change one.")
    return chosen


def require_binary(path: Destination) -> None:
    if isinstance(path, io.TextIOBase):
        raise InputError("The file is open for text. Open it with mode 'wb', or give its name.")


def _flat(table: pd.DataFrame, label: str | None, labels: list[str] | None) -> pd.DataFrame:
    """The ids and labels become the first columns. Ids that are not numbers become text."""
    leading: list[tuple[str, str, Any]] = []
    for name, values in id_columns(table.index):
        if isinstance(values, pd.CategoricalIndex):
            values = pd.Index(list(values))
        is_number = pd.api.types.is_numeric_dtype(values.dtype)
        leading.append((name, "_id", values.to_numpy() if is_number else as_text(values)))
    if label is not None and label not in table.index.names:
        leading.append((label, "_label", labels))
    flat = table.reset_index(drop=True)
    for place, (name, suffix, cells) in enumerate(leading):
        while name in flat:  # A column of school districts may well be called "sd".
            name += suffix
        flat.insert(place, name, cells)
    return flat


def _notes(estimates: Any, level: float, limits: CvLimits) -> list[tuple[str, str]]:
    provenance: Provenance = getattr(estimates, "_provenance", Provenance())
    change = getattr(getattr(estimates, "_panel", None), "change", None)
    notes = [
        ("Estimates of", f"{change or getattr(estimates, 'kind', 'total')}s"),
        ("Intervals", f"{percent(level)}, from lower to upper"),
        *((f"Flag: {flag}", meaning) for flag, meaning in limits.meanings().items()),
    ]
    if provenance.model is not None:
        notes += [("Model", provenance.model), ("Seed", str(provenance.seed))]
        notes += [(f"Option: {name}", text) for name, text in provenance.options.items()]
        notes.append(("Fitted by", f"smallarea {provenance.version}"))
    notes += [("Benchmark", text) for text in provenance.benchmarks]
    notes += [("Warning", str(warning)) for warning in provenance.warnings]
    return [*notes, ("Written by", f"smallarea {__version__}")]


def _verdict_notes(
    estimates: Exportable, level: float, cv_limits: Any, label: str | None
) -> list[tuple[str, str]]:
    """A workbook is passed on without its report, so it must carry the verdict."""
    if not isinstance(estimates, EstimatesData):
        return [("Verdict", "Blocks get none of their own. See the report of their model.")]
    context = ReportContext.of(estimates, None, level, cv_limits, label)
    verdict = judge(context)
    notes = [("Verdict", verdict.headline)]
    notes += [(f"Reason {k}", reason) for k, reason in enumerate(verdict.reasons, 1)]
    notes.append(("Not checked", "; ".join(verdict.unchecked)))
    notes.append(("Column: sd", "The estimate's standard error, which the report calls SE"))
    if (partly := context.partly_sampled).any():
        text = f"{context.naming(partly)}. For each, sampled is FALSE: {PARTLY_SAMPLED}"
        notes.append(("Partly sampled", text))
    return notes


def _parquet(table: pd.DataFrame, notes: list[tuple[str, str]]) -> bytes:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            "Writing Parquet needs PyArrow. Run `pip install pyarrow`, or export to .csv or .xlsx."
        ) from None
    arrow = pyarrow.Table.from_pandas(table, preserve_index=False)
    file = io.BytesIO()
    pyarrow.parquet.write_table(
        arrow.replace_schema_metadata({"smallarea": json.dumps(notes)}), file
    )
    return file.getvalue()


def export(
    estimates: Exportable,
    path: Destination,
    format: str | None,
    level: float,
    cv_limits: Any,
    label: str | None,
) -> None:
    require_binary(path)
    chosen, limits = _format_of(path, format), CvLimits.of(cv_limits)
    summary = flagged(estimates, level, limits)
    table = _flat(summary, label, display_names(estimates.areas, summary.index, label))
    if chosen == "csv":
        content = csv_bytes(table)
    elif chosen == "parquet":
        content = _parquet(table, _notes(estimates, level, limits))
    else:
        verdict = _verdict_notes(estimates, level, cv_limits, label)
        content = _workbook(table, verdict + _notes(estimates, level, limits))
    write_whole(path, content)
