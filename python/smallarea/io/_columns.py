"""Giving each column of cells its type: numbers, dates, truth values or text."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common import InputError, Integers, option
from ..data import census_codes_in, code_as_number, declared_among, is_code, is_marker, listing
from ._cells import (
    CODE,
    DASHES,
    FORMULA_TEXT,
    MOST_EXACT,
    SHEET_ERROR,
    Cell,
    Cells,
    Column,
    Parsed,
    Spelling,
    as_text,
    in_rows,
    is_gap,
    marks_shown,
    spelling,
)
from ._margins import align_margins
from ._reading import Findings, Request

_GLANCE = 500  # after this many distinct words, a column is taken for text without reading on
_SHORTENED = re.compile(r"\d[.,]\d{1,5}E\+1\d")  # how Excel saves a code of 12 digits or more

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

_TRUTH = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
_MOST_CATEGORIES = 1_000


def _holds_codes(values: list[Cell]) -> bool:
    """Whether some value would lose a leading zero or a last digit by becoming a number."""
    if any(FORMULA_TEXT.fullmatch(str(cell)) for cell in values[:_GLANCE]):
        return True
    codes = (cell for cell in values if isinstance(cell, str) and CODE.fullmatch(cell))
    first = next(codes, None)
    if first is None or first.startswith("0"):
        return first is not None
    is_whole = all(as_text(cell).isdigit() or is_gap(cell) for cell in values)
    return is_whole or any(code.startswith("0") for code in codes)


def _may_be_rounded_code(cell: Cell) -> bool:
    if isinstance(cell, str):
        return _SHORTENED.fullmatch(cell) is not None
    return isinstance(cell, int | float) and MOST_EXACT <= cell < 1e25


@dataclass
class _Quantities:
    """A column of cells that hold numbers, before its decimal mark is settled."""

    name: str
    cells: Cells
    rows: Integers
    spellings: dict[Cell, Spelling]
    is_demanded: bool  # whether the user listed the column in numbers=

    @classmethod
    def among(
        cls, name: str, cells: Cells, rows: Integers, request: Request, findings: Findings
    ) -> _Quantities | None:
        """The numbers among the cells, or None if the column is to stay text."""
        found = cls(name, cells, rows, {}, name in request.numbers)
        if not found.is_demanded and _holds_codes(cells.values[:_GLANCE]):
            return None
        words: list[Cell] = []
        for cell in cells.values:
            spelt = spelling(cell, request.thousands)
            if spelt and (request.decimal is None or spelt.read(request.decimal) is not None):
                found.spellings[cell] = spelt
            elif not is_gap(cell):
                words.append(cell)
                if len(words) > _GLANCE + 10 * len(found.spellings):
                    break
        if found.spellings and not found.is_demanded and _holds_codes(cells.values):
            return None
        if len({spelt.symbol for spelt in found.spellings.values() if spelt.point != 0}) > 1:
            words.extend(cell for cell, spelt in found.spellings.items() if spelt.symbol)
        if not words:
            is_empty = not any(cells.values) or found.is_demanded
            return found if found.spellings or is_empty else None
        is_misspelt = request.decimal is not None and any(map(spelling, words))
        if not (found.spellings or found.is_demanded or is_misspelt):
            return None
        problem = f"has text that is not a number: {found.located(words)}"
        remedy = "Correct it, or list it in missing if it stands for no value"
        if is_misspelt:
            remedy = f"Check {option('decimal', request.decimal)} and thousands"
        if found.is_demanded:
            raise InputError(f"Column {name!r} {problem}. {remedy}.")
        is_mostly_numbers = len(found.spellings) >= len(words) or (
            cells.holding(found.spellings).sum() >= cells.holding(words).sum()
        )
        if is_mostly_numbers or is_misspelt:
            findings.doubt_column(
                "text",
                name,
                f"{problem}. The whole column was read as text. {remedy}; if the column holds "
                "labels, list it in text.",
            )
        return None

    @property
    def has_percentages(self) -> bool:
        return any(spelt.symbol == "%" for spelt in self.spellings.values())

    @property
    def has_plus_minus(self) -> bool:
        return any(str(cell).startswith(("±", "+/-")) for cell in self.spellings)

    def located(self, values: list[Cell]) -> str:
        shown = listing(dict.fromkeys(as_text(value)[:40] for value in values))
        return f"{shown} in {in_rows(self.rows[self.cells.holding(values)])}"

    def needing(self, mark: str) -> str:
        cells = (cell for cell, spelt in self.spellings.items() if marks_shown([spelt]) == {mark})
        return self.located([next(cells)])

    def _doubt(self, findings: Findings) -> None:
        def tell(kind: str, values: list[Cell], consequence: str) -> None:
            if values:
                findings.doubt_column(kind, self.name, f"has {self.located(values)}{consequence}")

        gaps = [cell for cell in self.cells.values if cell != "" and cell not in self.spellings]
        findings.note_missing(self.name, map(str, gaps))
        tell(
            "dash",
            [cell for cell in gaps if cell in DASHES],
            ", read as missing. If a dash means zero here, write 0; if not, list it in missing.",
        )
        tell(
            "error",
            [cell for cell in gaps if SHEET_ERROR.fullmatch(str(cell))],
            ", a spreadsheet's error, read as missing. Correct it, or list it in missing.",
        )
        if self.is_demanded:
            return
        tell(
            "percent",
            [cell for cell, spelt in self.spellings.items() if spelt.symbol == "%"][:1],
            ". Percentages were divided by 100, as a spreadsheet holds them. To confirm that, "
            "list the column in numbers.",
        )
        tell(
            "rounded",
            list(filter(_may_be_rounded_code, self.spellings))[:1],
            ". If that is a code, a spreadsheet has rounded its last digits away: export it again "
            "as text. If it is a quantity, list the column in numbers.",
        )

    def read(self, decimal: str, findings: Findings) -> np.ndarray[Any, Any]:
        self._doubt(findings)
        values = [
            self.spellings[cell].read(decimal) if cell in self.spellings else np.nan
            for cell in self.cells.values
        ]
        is_whole = all(isinstance(value, int) and abs(value) < 2**63 for value in values)
        return np.array(values, dtype=np.int64 if is_whole else float)[self.cells.codes]


def decimal_marks_in(name: str, cells: Cells, rows: Integers, request: Request) -> set[str]:
    """The decimal marks that a column shows to be in use. One that is not numbers shows none."""
    found, findings = None, Findings()
    cells = _without_declared(cells, request.missing_in(name), name, findings)
    if name not in request.text:
        with suppress(InputError):
            found = _Quantities.among(name, cells, rows, request, findings)
    return set() if found is None else marks_shown(found.spellings.values())


def _decimal_marks(
    columns: dict[str, _Quantities],
    shown: set[str],
    given: str | None,
    usual: str | None,
    findings: Findings,
) -> dict[str, str]:
    """Each column's decimal mark, from its own numbers or else from those `shown` elsewhere."""
    if given is not None or len(shown) == 1:
        findings.attrs["decimal"] = given or next(iter(shown))
    if given is not None:
        return dict.fromkeys(columns, given)
    marks = {}
    for name, column in columns.items():
        own = marks_shown(column.spellings.values())
        ambiguous = [cell for cell, spelt in column.spellings.items() if spelt.is_ambiguous]
        if len(own) > 1:
            raise InputError(
                f"Column {name!r} has both decimal points ({column.needing('.')}) and decimal "
                f"commas ({column.needing(',')}). Write them alike, or list the column in text."
            )
        if own == {","} and len(shown) > 1:
            findings.doubt_column(
                "mark",
                name,
                f"was read with decimal commas ({column.needing(',')}), though other columns have "
                "decimal points. If it holds codes or lists, list it in text.",
            )
        possible = own or shown
        if not own and usual is not None and all(usual in str(cell) for cell in ambiguous):
            possible = shown | {usual}
        if ambiguous and len(possible) != 1:
            spelt = column.spellings[ambiguous[0]]
            choices = " or ".join(
                f"{option('decimal', mark, double=True)} to read it as {spelt.read(mark)}"
                for mark in ".,"
            )
            raise InputError(
                f"Column {name!r} has {column.located(ambiguous[:1])}, and the file does not show "
                f"whether that is a decimal mark or a thousands separator. Give {choices}."
            )
        marks[name] = min(possible, default=".")
    return marks


def without_missing_codes(
    name: str, numbers: np.ndarray[Any, Any], request: Request, findings: Findings
) -> np.ndarray[Any, Any]:
    """The numbers with NaN for those that the user calls missing, however the file spells them."""
    for marker in request.missing_in(name):
        if (code := code_as_number(marker)) is not None and (rows := is_code(numbers, code)).any():
            numbers = np.where(rows, np.nan, numbers)
            findings.note_missing(name, [marker])
    if special := sorted(census_codes_in(numbers)):
        findings.doubt_column(
            "special",
            name,
            f"has {listing(special)}, read as written, though the US Census Bureau uses such "
            "numbers as symbols. List them in missing, but make a margin of -555555555 zero.",
        )
    return numbers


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


def _as_dates(name: str, cells: Cells, findings: Findings) -> np.ndarray[Any, Any] | None:
    """The column as dates, or None unless all of it can be read so in just one way."""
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


def _doubt_serial_dates(name: str, numbers: np.ndarray[Any, Any], findings: Findings) -> None:
    if not _DATE_NAME.search(name):
        return
    present = numbers[~np.isnan(numbers)]
    if len(present) and _SERIALS[0] <= present.min() and present.max() <= _SERIALS[1]:
        findings.doubt_column(
            "serial",
            name,
            f"has numbers such as {present[0]:g}, which may be a spreadsheet's dates, and was "
            "read as numbers. Format the cells as dates, or list the column in numbers.",
        )


def _without_declared(
    cells: Cells, declared: Collection[str], name: str, findings: Findings
) -> Cells:
    """The cells with the values that the user calls missing made empty."""
    found = set(declared_among(cells.values, declared))
    if not found:
        return cells
    findings.note_missing(name, [each for each in declared if declared_among(found, [each])])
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
            f"Give {option('missing', kept)} if it does here too, or list the column in text.",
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
    """Give each column its type. Messages number the rows by `rows`, and `codes` stay text.

    If `usual_decimal` is a point, 1.234 is a fraction but 1,234 is still ambiguous. If
    `known_decimal` is a point, both are settled.
    """
    cells = {
        name: _without_declared(column, request.missing_in(name), name, findings)
        for name, column in columns.items()
        if isinstance(column, Cells)
    }
    texts = {*request.text, *codes, *(name for name in cells if cells[name].is_code)}
    quantities: dict[str, _Quantities] = {}
    for name, column in cells.items():
        if name in request.numbers or name not in texts:
            found = _Quantities.among(name, column, rows, request, findings)
            if found is not None:
                quantities[name] = found
    shown = {each.decimal for each in columns.values() if isinstance(each, Parsed) and each.decimal}
    shown.update(known_decimal or ())
    for found in quantities.values():
        shown |= marks_shown(found.spellings.values())
    marks = _decimal_marks(quantities, shown, request.decimal, usual_decimal, findings)

    typed: dict[str, Any] = {}
    for name, each in columns.items():
        if isinstance(each, Parsed):
            findings.note_missing(name, each.markers)
            typed[name] = without_missing_codes(name, each.numbers, request, findings)
        elif name in quantities:
            numbers = quantities[name].read(marks[name], findings)
            typed[name] = without_missing_codes(name, numbers, request, findings)
    percentages = [name for name, each in quantities.items() if each.has_percentages]
    plus_minus = [name for name, each in quantities.items() if percentages and each.has_plus_minus]
    align_margins(typed, percentages, plus_minus, request, findings)
    for name in [name for name in typed if name not in request.numbers]:
        _doubt_serial_dates(name, typed[name], findings)
    noted = findings.attrs.get("missing", {})
    markers = {marker for name in typed for marker in noted.get(name, ()) if is_marker(marker)}
    for name in [name for name in cells if name not in typed]:
        if name in texts:
            typed[name] = as_labels(cells[name])
        elif (truths := _as_truths(cells[name])) is not None:
            typed[name] = truths
        elif (dates := _as_dates(name, cells[name], findings)) is not None:
            typed[name] = dates
        else:
            _doubt_labels(name, cells[name], markers, findings)
            typed[name] = as_labels(cells[name])
    return {name: typed[name] for name in columns}
