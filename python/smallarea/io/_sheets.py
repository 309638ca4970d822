"""A workbook's sheet as a grid of cells, and the choice of the sheet."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import islice

import numpy as np

from ..common import InputError, Integers, require_memory
from ..data import listing, unknown_name
from ._cells import Cell, Cells, Column, Row, cell_at, clean, filled, letter
from ._findings import Findings
from ._numbers import is_numeric
from ._source import SPLIT_IT

_ROWS_GLANCED = 60
_BYTES_PER_CELL = 40
_ABOUT_THE_DATA = re.compile(
    r"(?i)notes?|read ?me|about|info(rmation)?|meta ?data|cover( sheet)?|(table of )?contents"
)
_CODE_FORMAT = re.compile(r"0+(?:(?:\\.|[- ]|\"[^\"0]*\")*0+)+")


class Code(str):
    """A number that its format pads with zeros."""


def as_cell(value: object, number_format: str) -> Cell:
    if value is None:
        return ""
    if isinstance(value, str):
        return clean(value.replace("_x000D_", ""))  # how .xlsx writes a carriage return
    if isinstance(value, bool):
        return str(value).upper()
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
        return Code("".join([*digits, *reversed(shown)]))
    return value


class Sheet:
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
            columns.append(Cells.of(cells, any(type(cell) is Code for cell in cells)))
        return columns


def _is_table(rows: list[Row]) -> bool:
    return sum(len(cells) > 1 for cells in map(filled, rows)) > 1


def choose_sheet(
    is_visible: Mapping[str, bool],
    rows_of: Callable[[str], Iterable[Row]],
    wanted: str | int | None,
    findings: Findings,
) -> str:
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
            f"It has {len(candidates)} sheets that could hold the table: {listing(candidates)}. "
            f'Choose one, as in sheet="{next(iter(candidates), "Data")}".'
        )
    findings.attrs["sheet"] = candidates[0]
    findings.attrs["other_sheets"] = [name for name in names if name != candidates[0]]
    return candidates[0]
