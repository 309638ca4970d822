"""The published table as a file: CSV, Parquet or an Excel workbook."""

from __future__ import annotations

import csv
import io
import json
import math
import os
import re
from collections.abc import Callable, Mapping
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np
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
from ._sets import IndicatorSet, one_below_another
from ._suppression import SUPPRESSED, suppressed_tables
from ._verdict import Verdict
from ._wording import MOST_DECIMALS, PARTLY_SAMPLED, decimals_for, percent

# Some locales also run the full-width and small forms of = + - @. A spreadsheet may skip what it
# cannot print, and some start a formula at a tab or a line break. A signed number, or a sign alone,
# is not run.
_SIGNS = "=+\\-@\uff1d\uff0b\uff0d\uff20\ufe66\ufe62\ufe63\ufe6b"
_UNSEEN = r"\s\x00-\x1f\u200b-\u200f\u2060\ufeff"
_FORMULA = re.compile(rf"[\t\r\n]|[{_UNSEEN}]*(?![+-]+\Z|[+-][0-9]*\.?[0-9]+\Z)[{_SIGNS}]")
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
Notes = list[tuple[str, str]]
_FORMATS = ("csv", "parquet", "xlsx")


def csv_bytes(table: pd.DataFrame) -> bytes:
    """Writes CSV that is safe to open in a spreadsheet.

    Text that would run as a formula gets an apostrophe, with a warning. `table` is changed too.
    """
    changed: dict[str, None] = {}

    def inert(text: Any) -> Any:
        if not isinstance(text, str) or not _FORMULA.match(text):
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


def _write_column(book: Any, sheet: Any, place: int, values: pd.Series, shown_as: list[str]) -> int:
    """Writes a column's cells, each in its number format, and returns the width that they need."""
    cells, kind = values.tolist(), values.dtype.kind
    if kind in "iu" and max(map(abs, cells)) >= 10**_MOST_DIGITS:
        cells, kind = [*map(str, cells)], "O"
    if kind == "b":
        for row, cell in enumerate(cells, 1):
            if cell is not pd.NA:
                sheet.write_boolean(row, place, cell)
        return 6
    if kind in "iuf":
        styles = {
            each: book.add_format({"num_format": "0" if kind != "f" else each})
            for each in dict.fromkeys(shown_as)
        }
        for row, cell in enumerate(cells, 1):
            if math.isfinite(cell):
                sheet.write_number(row, place, cell, styles[shown_as[row - 1]])
        largest = max((abs(cell) for cell in cells if math.isfinite(cell)), default=0)
        return len(f"{largest:,.0f}") + max(len(each.partition(".")[2]) for each in styles) + 2
    longest, style = max(map(len, cells)), book.add_format({"num_format": "@"})
    if longest > _LONGEST_TEXT:
        raise InputError(
            f"Column {values.name!r} has a text of {longest:,} characters, and a cell holds "
            f"{_LONGEST_TEXT:,}. Shorten it, or export to .csv or .parquet."
        )
    for row, cell in enumerate(cells, 1):
        _write_text(sheet, row, place, cell, style)
    return longest


def _workbook(table: pd.DataFrame, notes: Notes, lengths: list[int]) -> bytes:
    """Each indicator has its own decimals, and `lengths` counts the rows of each."""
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
    parts = np.split(table[["estimate", "sd"]].to_numpy(), np.cumsum(lengths)[:-1])
    decimals = [decimals_for(part[:, 0], part[:, 1]) for part in parts]
    leading = list(table).index("estimate")
    for place, name in enumerate(table.columns):
        _write_text(sheet, 0, place, name, bold)
        formats = ["General" if place < leading else _number_format(name, k) for k in decimals]
        width = _write_column(book, sheet, place, table[name], np.repeat(formats, lengths).tolist())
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


def indexed_csv(table: pd.DataFrame) -> bytes:
    """Writes a plain table, with its index as the first columns."""
    return csv_bytes(_flat(table, None, None))


def _subject(estimates: Any) -> str:
    change = getattr(getattr(estimates, "_panel", None), "change", None)
    if (indicator := getattr(estimates, "_indicator", None)) is not None:
        return (
            f"{change}s of the {indicator.description}"
            if change
            else f"the {indicator.description}"
        )
    rate = getattr(getattr(estimates, "_panel", None), "rate", None)
    return f"{change or rate or getattr(estimates, 'kind', 'total')}s"


def _notes(entries: Mapping[str, Any], level: float, limits: CvLimits) -> Notes:
    """Describes estimates of one fit. Those that are not part of a set have the name ""."""
    histories = {name: getattr(each, "_provenance", Provenance()) for name, each in entries.items()}
    provenance = next(iter(histories.values()))
    notes = [
        (f"Indicator: {name}" if name else "Estimates of", _subject(each))
        for name, each in entries.items()
    ]
    notes += [
        ("Intervals", f"{percent(level)}, from lower to upper"),
        *((f"Flag: {flag}", meaning) for flag, meaning in limits.meanings().items()),
    ]
    if provenance.model is not None:
        notes.append(("Model", provenance.model))
        if provenance.eblup is not None:
            notes.append(("Method", f"An EBLUP, whose sd is the root MSE. {provenance.eblup}"))
        if provenance.seed is not None:
            notes.append(("Seed", str(provenance.seed)))
        notes += [(f"Option: {name}", text) for name, text in provenance.options.items()]
        notes.append(("Fitted by", f"smallarea {provenance.version}"))
    for name, history in histories.items():
        notes += [
            (f"Benchmark: {name}" if name else "Benchmark", text) for text in history.benchmarks
        ]
    warnings = (str(each) for history in histories.values() for each in history.warnings)
    notes += [("Warning", text) for text in dict.fromkeys(warnings)]
    return [*notes, ("Written by", f"smallarea {__version__}")]


def _notes_on(verdict: Verdict) -> Notes:
    """A workbook is passed on without its report, so it must carry the verdict."""
    return [
        ("Verdict", verdict.headline),
        *((f"Reason {k}", reason) for k, reason in enumerate(verdict.reasons, 1)),
        ("Not checked", "; ".join(verdict.unchecked)),
        ("Column: sd", "The estimate's standard error, which the report calls SE"),
    ]


def _verdict_notes(estimates: Exportable, level: float, cv_limits: Any, label: str | None) -> Notes:
    if not isinstance(estimates, EstimatesData):
        return [("Verdict", "Blocks get none of their own. See the report of their model.")]
    context = ReportContext.of(estimates, None, level, cv_limits, label)
    notes = _notes_on(judge(context))
    if (partly := context.partly_sampled).any():
        text = f"{context.naming(partly)}. For each, sampled is FALSE: {PARTLY_SAMPLED}"
        notes.append(("Partly sampled", text))
    return notes


def _parquet(table: pd.DataFrame, notes: Notes) -> bytes:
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


def _content(
    format: str, table: pd.DataFrame, notes: Notes, verdict: Callable[[], Notes], lengths: list[int]
) -> bytes:
    """Only a workbook takes the time of the checks."""
    if format == "xlsx":
        return _workbook(table, verdict() + notes, lengths)
    return csv_bytes(table) if format == "csv" else _parquet(table, notes)


def _suppressed_notes(notes: Notes) -> Notes:
    """Warnings are left out, since they may quote a withheld row's figures."""
    meaning = "Withheld, by a rule or so that no withheld row can be found by subtraction"
    return [*(each for each in notes if each[0] != "Warning"), (f"Flag: {SUPPRESSED}", meaning)]


def export(
    estimates: Exportable,
    path: Destination,
    format: str | None,
    level: float,
    cv_limits: Any,
    label: str | None,
    suppress: Any = None,
) -> None:
    require_binary(path)
    chosen, limits = _format_of(path, format), CvLimits.of(cv_limits)
    notes = _notes({"": estimates}, level, limits)
    if suppress is None or suppress is False:
        summary = flagged(estimates, level, limits)
        verdict = partial(_verdict_notes, estimates, level, cv_limits, label)
    elif isinstance(estimates, EstimatesData):
        context = ReportContext.of(estimates, None, level, cv_limits, label)
        tables, judged = suppressed_tables({"": context}, suppress)
        summary, notes = tables[""], _suppressed_notes(notes)
        verdict = partial(list, [("Verdict", judged.headline)])
    else:
        raise InputError("Blocks have no draws, and cannot be suppressed. Publish a level instead.")
    table = _flat(summary, label, display_names(estimates.areas, summary.index, label))
    write_whole(path, _content(chosen, table, notes, verdict, [len(table)]))


def export_indicators(
    indicators: IndicatorSet, path: Destination, format: str | None, suppress: Any = None
) -> None:
    require_binary(path)
    chosen, contexts, first = _format_of(path, format), indicators.contexts, indicators.first
    label = next(filter(None, (each.label for each in contexts.values())), None)
    labels = [text for each in contexts.values() for text in each.labels or [""] * len(each)]
    notes = _notes({k: each.estimates for k, each in contexts.items()}, first.level, first.limits)
    tables, judged = {name: each.table for name, each in contexts.items()}, None
    if suppress is not None and suppress is not False:
        tables, judged = suppressed_tables(contexts, suppress)
        notes = _suppressed_notes(notes)

    def verdict() -> Notes:
        return _notes_on(indicators.verdict) if judged is None else [("Verdict", judged.headline)]

    table, lengths = _flat(one_below_another(tables), label, labels), [*map(len, contexts.values())]
    write_whole(path, _content(chosen, table, notes, verdict, lengths))
