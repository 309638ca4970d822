"""Excel's two formats: .xlsx through openpyxl, and .xls through xlrd."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import iterparse

from ..common import InputError
from ._cells import Row
from ._findings import Findings, optional_library
from ._request import Request
from ._sheets import Sheet, as_cell, choose_sheet
from ._source import OLD_WORKBOOK, Source, parsing, require_room


def _formulas_and_merges(
    xml: bytes, is_provisional: bool
) -> tuple[set[tuple[int, int]], list[tuple[int, int, int]]]:
    """What openpyxl does not tell when it streams a sheet's values."""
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


def _xlsx(source: Source, request: Request, findings: Findings) -> Sheet:
    import openpyxl

    with source.open() as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions it drops
        archive = zipfile.ZipFile(file)
        require_room(sum(member.file_size for member in archive.infolist()), source.size)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets: dict[str, Any] = {sheet.title: sheet for sheet in book.worksheets}

        def rows_of(name: str) -> Iterator[Row]:
            sheets[name].reset_dimensions()  # some programs state too few rows
            for row in sheets[name].iter_rows():
                yield [
                    "" if cell.value is None else as_cell(cell.value, cell.number_format)
                    for cell in row
                ]

        is_visible = {name: sheet.sheet_state == "visible" for name, sheet in sheets.items()}
        name = choose_sheet(is_visible, rows_of, request.sheet, findings)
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


def _xls(source: Source, request: Request, findings: Findings) -> Sheet:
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
            yield [as_cell(value_of(cell), format_of(cell)) for cell in row]

    is_visible = {each.name: each.visibility == 0 for each in book.sheets()}
    name = choose_sheet(is_visible, rows_of, request.sheet, findings)
    sheet = Sheet(rows_of(name), findings)
    spans = book.sheet_by_name(name).merged_cells
    sheet.merged = [(left, top + 1, bottom) for top, bottom, left, _ in spans]
    return sheet


def read_sheet(source: Source, request: Request, findings: Findings) -> Sheet:
    with parsing("an Excel workbook"):
        return (_xls if source.head.startswith(OLD_WORKBOOK) else _xlsx)(source, request, findings)
