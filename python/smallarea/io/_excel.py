"""A workbook's sheet as a grid of cells: .xlsx through openpyxl, and .xls through xlrd."""

from __future__ import annotations

import datetime
import io
import re
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import IO, Any
from xml.etree.ElementTree import iterparse

import numpy as np

from ..common import InputError, Integers, ignoring, option, require_memory
from ..data import listing, unknown_name
from ._cells import Cell, Cells, Column, Row, cell_at, clean, filled, is_numeric, letter
from ._reading import Findings, Request
from ._source import OLD_WORKBOOK, SPLIT_IT, Source, optional_library, parsing, require_room

_ROWS_GLANCED = 60
_BYTES_PER_CELL = 40
_ABOUT_THE_DATA = re.compile(
    r"(?i)notes?|read ?me|about|info(rmation)?|meta ?data|cover( sheet)?|(table of )?contents"
)
_CODE_FORMAT = re.compile(r"0+(?:(?:\\.|[- ]|\"[^\"0]*\")*0+)+")

# Strict Open XML is the usual form under other namespaces, in which openpyxl finds nothing.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/")
_USUAL = rb"http://schemas.openxmlformats.org/\1/2006/"


class _Code(str):
    """A number that its format pads with zeros."""


def _as_cell(value: object, number_format: str) -> Cell:
    if value is None:
        return ""
    if isinstance(value, str):
        return clean(value.replace("_x000D_", ""))  # how .xlsx writes a carriage return
    if isinstance(value, bool):
        return str(value).upper()
    if type(value) is datetime.date:  # Strict Open XML stores a day as text.
        return datetime.datetime.combine(value, datetime.time())
    if not isinstance(value, int | float):
        return value if isinstance(value, datetime.datetime) else str(value)
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    pattern = number_format.partition(";")[0] if number_format.startswith("00") else ""
    if pattern and isinstance(value, int) and value >= 0 and _CODE_FORMAT.fullmatch(pattern):
        digits = list(str(value).zfill(pattern.count("0")))
        shown = [
            digits.pop() if character == "0" else character
            for character in reversed(re.sub(r'[\\"]', "", pattern))
        ]
        return _Code("".join([*digits, *reversed(shown)]))
    return value


class Sheet:
    """A sheet as a `Grid`."""

    usual_decimal: str | None = None

    def __init__(self, rows: Iterable[Row], findings: Findings) -> None:
        self._cells: dict[int, Row] = {}
        self._findings = findings
        self._width = 0
        for number, row in enumerate(rows, 1):
            while row and row[-1] == "":
                row.pop()
            if row:
                self._cells[number] = row
                self._width = max(self._width, len(row))
                if len(self._cells) % 1000 == 0:
                    needed = _BYTES_PER_CELL * len(self._cells) * self._width
                    require_memory(needed, "The sheet's cells", SPLIT_IT)
        self.rows: Integers = np.array(list(self._cells), dtype=np.intp)
        self.merged: list[tuple[int, int, int]] = []  # the column, its first row and its last
        self.uncalculated: list[tuple[int, int]] = []  # the row and the column

    def row(self, number: int) -> Row:
        row = self._cells.get(number, [])
        return row + [""] * (self._width - len(row))

    def width(self, header: Sequence[int], body: Integers) -> int:
        self._require_calculated(header, range(self._width))
        return max(len(self._cells[number]) for number in [*header, *body.tolist()])

    def _require_calculated(self, numbers: Collection[int], wanted: Collection[int]) -> None:
        if stale := [
            f"{letter(place)}{number}"
            for number, place in self.uncalculated
            if number in numbers and place in wanted
        ]:
            raise InputError(
                f"The formulas in {listing(stale, str)} have never been calculated, so the file "
                "lacks their values. Open it in a spreadsheet program, recalculate and save it, "
                "or leave those columns out of columns."
            )

    def _fill_merged(self, body: set[int], positions: Collection[int]) -> None:
        spread = []
        for place, first, last in self.merged:
            if first in body and place in positions and (value := self.row(first)[place]) != "":
                for number in range(first + 1, min(last, int(self.rows[-1])) + 1):
                    if number in body:
                        self._cells[number] = row = self.row(number)
                        row[place] = value
                if last > first and not isinstance(value, str):
                    spread.append(f"{letter(place)}{first}")
        if spread:
            self._findings.doubt(
                f"The numbers in {listing(spread, str)} are merged over several rows, and each of "
                "those rows was given the whole number. If that is wrong, unmerge the cells."
            )

    def columns(
        self, body: Integers, positions: Sequence[int], verbatim: Collection[int]
    ) -> list[Column]:
        numbers, wanted = set(body.tolist()), set(positions)
        self._require_calculated(numbers, wanted)
        self._fill_merged(numbers, wanted)
        rows = [self._cells[number] for number in body.tolist()]
        columns: list[Column] = []
        for place in positions:
            cells = [cell_at(row, place) for row in rows]
            columns.append(Cells.of(cells, any(type(cell) is _Code for cell in cells)))
        return columns


def _is_table(rows: list[Row]) -> bool:
    return sum(len(cells) > 1 for cells in map(filled, rows)) > 1


def _choose_sheet(
    is_visible: Mapping[str, bool],
    rows_of: Callable[[str], Iterable[Row]],
    wanted: str | int | None,
    findings: Findings,
) -> str:
    """The sheet that was asked for, or else the only one that seems to hold data."""
    names = list(is_visible)
    if isinstance(wanted, str) and wanted not in names:
        raise InputError(f"It has no sheet {wanted!r}. {unknown_name(wanted, names)}")
    if isinstance(wanted, int) and wanted > len(names):
        raise InputError(
            f"It has no sheet number {wanted}. Its sheets are {listing(names)}, counted from 1; "
            "put a name in quotes."
        )
    if wanted is not None:
        candidates = [wanted if isinstance(wanted, str) else names[wanted - 1]]
    elif len(candidates := [name for name in names if is_visible[name]] or names) > 1:
        tops = {
            name: list(islice(filter(filled, rows_of(name)), _ROWS_GLANCED)) for name in candidates
        }

        def has_data(name: str) -> bool:
            rows = [row for row in tops[name] if any(map(is_numeric, row))]
            is_small = max(len(filled(row)) for row in tops[name]) <= 2 or not rows
            return not (_ABOUT_THE_DATA.fullmatch(name.strip()) and is_small)

        for test in (tops.get, lambda name: _is_table(tops[name]), has_data):
            candidates = [name for name in candidates if test(name)] or candidates
    if len(candidates) != 1:
        raise InputError(
            f"It has {len(candidates)} sheets that could hold the table: {listing(candidates)}.",
            remedy="Choose one, as in "
            f"{option('sheet', next(iter(candidates), 'Data'), double=True)}.",
        )
    findings.attrs["sheet"] = candidates[0]
    findings.attrs["other_sheets"] = [name for name in names if name != candidates[0]]
    return candidates[0]


def _formulas_and_merges(
    xml: bytes, is_provisional: bool
) -> tuple[set[tuple[int, int]], list[tuple[int, int, int]]]:
    """The uncalculated formulas and merged cells, which openpyxl omits when it streams a sheet."""
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    merged = []
    for span in re.findall(rb"<(?:\w+:)?mergeCell ref=[\"']([A-Z]+\d+:[A-Z]+\d+)", xml):
        left, top, _, bottom = (int(bound or 0) for bound in range_boundaries(span.decode()))
        merged.append((left - 1, top, bottom))
    absent, zero, is_any_calculated = set(), set(), False
    if re.search(rb"[<:]f[ >/]", xml):
        row, column = 1, 0
        for _, element in iterparse(io.BytesIO(xml)):
            if element.tag.endswith("}row"):
                row, column = row + 1, 0
                element.clear()
            elif element.tag.endswith("}c"):
                address = element.get("r")
                row, column = coordinate_to_tuple(address) if address else (row, column + 1)
                if element.find("{*}f") is not None:
                    value = element.findtext("{*}v")
                    if value is None or (value == "" and element.get("t") != "str"):
                        absent.add((row, column - 1))
                    elif value == "0":
                        zero.add((row, column - 1))
                    else:
                        is_any_calculated = True
    # XlsxWriter stores 0 for every formula, and asks Excel to calculate them on opening.
    return absent | zero if is_provisional and not is_any_calculated else absent, merged


def _in_usual_form(file: IO[bytes], packed: int) -> IO[bytes]:
    """The workbook itself, or a copy of a Strict Open XML one under the usual namespaces."""
    archive = zipfile.ZipFile(file)
    require_room(sum(member.file_size for member in archive.infolist()), packed)
    names = archive.namelist()
    if not any(_STRICT.search(archive.read(name)) for name in names if name.endswith(".rels")):
        return file
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as usual:
        for name in dict.fromkeys(names):
            usual.writestr(name, _STRICT.sub(_USUAL, archive.read(name)))
    return copy


def _read_xlsx(source: Source, request: Request, findings: Findings) -> Sheet:
    import openpyxl

    with source.open() as stored, ignoring(module="openpyxl"):  # it warns of the styles it drops
        archive = zipfile.ZipFile(file := _in_usual_form(stored, source.size))
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets: dict[str, Any] = {sheet.title: sheet for sheet in book.worksheets}

        def rows_of(name: str) -> Iterator[Row]:
            sheets[name].reset_dimensions()  # some programs state too few rows
            for row in sheets[name].iter_rows():
                yield [
                    "" if cell.value is None else _as_cell(cell.value, cell.number_format)
                    for cell in row
                ]

        is_visible = {name: sheet.sheet_state == "visible" for name, sheet in sheets.items()}
        name = _choose_sheet(is_visible, rows_of, request.sheet, findings)
        settings = b"".join(
            archive.read(member) for member in archive.namelist() if member == "xl/workbook.xml"
        )
        uncalculated, merged = _formulas_and_merges(
            archive.read(sheets[name]._worksheet_path),
            re.search(rb'fullCalcOnLoad="(1|true)"', settings) is not None,
        )
        rows = rows_of(name)
        if uncalculated:
            held = list(rows)
            for number, place in uncalculated:
                held[number - 1][place] = 0  # so that the row is seen to be one of data
            rows = iter(held)
        sheet = Sheet(rows, findings)
        sheet.uncalculated, sheet.merged = sorted(uncalculated), merged
        return sheet


def _read_xls(source: Source, request: Request, findings: Findings) -> Sheet:
    contents = source.read()
    if "EncryptedPackage".encode("utf-16-le") in contents:
        raise InputError("It is protected by a password. Save a copy without one.")
    xlrd = optional_library("xlrd", "an .xls workbook")
    book = xlrd.open_workbook(
        file_contents=contents,
        formatting_info=True,
        ragged_rows=True,
        encoding_override=request.encoding,
        logfile=io.StringIO(),
    )

    def value_of(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def format_of(cell: Any) -> str:
        known = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return "" if known is None else known.format_str or ""

    def rows_of(name: str) -> Iterator[Row]:
        for row in book.sheet_by_name(name).get_rows():
            yield [_as_cell(value_of(cell), format_of(cell)) for cell in row]

    is_visible = {each.name: each.visibility == 0 for each in book.sheets()}
    name = _choose_sheet(is_visible, rows_of, request.sheet, findings)
    sheet = Sheet(rows_of(name), findings)
    spans = book.sheet_by_name(name).merged_cells
    sheet.merged = [(left, top + 1, bottom) for top, bottom, left, _ in spans]
    return sheet


def read_sheet(source: Source, request: Request, findings: Findings) -> Sheet:
    with parsing("an Excel workbook"):
        read = _read_xls if source.head.startswith(OLD_WORKBOOK) else _read_xlsx
        return read(source, request, findings)
