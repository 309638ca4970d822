"""Reading a large delimited file in blocks, with the values that it would give if read whole.

Each block, under the file's header, is parsed as a small file would be. One block cannot show a
column's type: the only id with a leading zero may be in the last. So a first pass keeps the few
rows that show each way in which a column's values are written, and those settle the types. It
also notes the blocks that have nothing irregular, which later passes leave to PyArrow.
"""

from __future__ import annotations

import importlib
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..common import InputError, Integers, option
from . import _census
from ._cells import Cell, Cells, Column, Parsed, Row, cell_at, clean, quoted
from ._columns import decimal_marks_in, typed_columns, without_missing_codes
from ._delimited import Delimited, start_of_open_quote
from ._grids import header_of, is_note, refuse_repeated_header, without_ending
from ._header import joined_names, unique_names
from ._reading import Findings, Request
from ._source import text_blocks

_BLOCK = 2**22  # bytes
_LONGEST_QUOTED = 2**24  # a quotation mark that is open for longer is taken for a mistake
_MOST_VALUES = 1_001  # beyond this many, a column's values are told apart by their shapes alone
_MOST_SHAPES = 5_000  # numbers and dates have far fewer
_SPACED_ROWS = 10
_MOST_DOUBTS = 5  # about the rows, since each block could repeat them
_DIGITS = str.maketrans("012345678", "9" * 9)
_LEADING_ZERO = re.compile(r"\W*0")


class _Block:
    """Some of a file's rows under its header, as a `Grid` that numbers them as the file does."""

    def __init__(self, grid: Delimited, head: int) -> None:
        self._grid, self._head, self._offset = grid, head, grid.rows_before
        self.rows = np.where(grid.rows > head, grid.rows + self._offset, grid.rows)
        self.usual_decimal = grid.usual_decimal
        self.is_unfinished = grid.is_unfinished
        self.count = grid.records - head  # of the records under the header

    def row(self, number: int) -> Row:
        return self._grid.row(number - self._offset if number > self._head else number)

    def regular(self, body: Integers, columns: dict[int, Column]) -> _Regular | None:
        width = self._grid.regular_width(body - self._offset)
        if width is None or len(body) < self.count:
            return None
        parsed = {place: each for place, each in columns.items() if isinstance(each, Parsed)}
        numbers = {place: each.numbers.dtype for place, each in parsed.items()}
        markers = {marker for each in parsed.values() for marker in each.markers}
        return _Regular(int(body[0]), len(body), width, numbers, markers)

    def width(self, header: Sequence[int], body: Integers) -> int:
        return self._grid.width(header, body - self._offset)

    def columns(
        self, body: Integers, positions: Sequence[int], verbatim: Collection[int]
    ) -> list[Column]:
        return self._grid.columns(body - self._offset, positions, verbatim)


@dataclass(frozen=True)
class _Regular:
    """A block whose every record is a row of data, with as many fields as the others."""

    first: int  # the number of its first row
    count: int
    width: int
    numbers: dict[int, Any]  # the type of each column that has only plain numbers, by its place
    markers: set[str]  # what stands for a missing one

    def columns(
        self, text: bytes, places: list[int], verbatim: Collection[int], request: Request
    ) -> list[Column] | None:
        """Parses the block several times faster, or returns None if PyArrow cannot."""
        try:
            arrow, csv = map(importlib.import_module, ("pyarrow", "pyarrow.csv"))
        except ImportError:
            return None
        types = {
            str(place): arrow.from_numpy_dtype(self.numbers[place])
            if place in self.numbers and place not in verbatim
            else arrow.dictionary(arrow.int32(), arrow.string())
            for place in places
        }
        names = list(map(str, range(self.width)))
        try:
            table = csv.read_csv(
                arrow.BufferReader(text),
                csv.ReadOptions(column_names=names, block_size=len(text) + 1, use_threads=False),
                csv.ParseOptions(delimiter=request.delimiter, newlines_in_values=True),
                csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=["", *self.markers],
                    decimal_point=request.decimal or ".",
                ),
            )
        except arrow.ArrowException:
            return None
        if table.num_rows != self.count:
            return None
        return [
            Cells(list(map(clean, each.dictionary.to_pylist())), each.indices.to_numpy())
            if arrow.types.is_dictionary(each.type)
            else Parsed(each.to_numpy(zero_copy_only=False), set(), None)
            for each in (column.combine_chunks() for column in table.columns)
        ]


class _Witnesses:
    """Picks the rows that show a column's values written in a way that no earlier row did."""

    def __init__(self) -> None:
        self.cells: dict[int, Cell] = {}  # by row number
        self.has_floats = False
        self._known: set[Any] = set()

    def _key(self, cell: Cell) -> Any:
        if len(self._known) < _MOST_VALUES:
            return cell
        return str(cell).translate(_DIGITS), bool(_LEADING_ZERO.match(str(cell)))

    @property
    def is_varied(self) -> bool:
        return len(self._known) >= _MOST_VALUES

    def add(self, cells: Cells, body: Integers) -> None:
        first = np.empty(len(cells.values), dtype=np.intp)
        first[cells.codes[::-1]] = body[::-1]
        for cell, number in zip(cells.values, first.tolist(), strict=True):
            if (key := self._key(cell)) not in self._known and len(self._known) < _MOST_SHAPES:
                self._known.add(key)
                self.cells[number] = cell

    def add_parsed(self, numbers: Any, block: _Block, body: Integers, place: int) -> None:
        """Plain numbers are all written alike, so a few of them are enough."""
        self.has_floats |= numbers.dtype.kind == "f"
        spaced = np.linspace(0, len(body) - 1, _SPACED_ROWS, dtype=np.intp)
        rows = np.unique(body[[*spaced, np.argmax(np.isnan(numbers)), np.argmax(numbers % 1 > 0)]])
        self.add(Cells.of([cell_at(block.row(number), place) for number in rows]), rows)

    def column(self) -> tuple[Cells, Integers]:
        return Cells.of(list(self.cells.values())), np.array(list(self.cells))


@dataclass(frozen=True)
class _Settled:
    """A column's type, with the values that settled it and the doubts that they raised."""

    dtype: Any
    witnesses: Cells
    rows: Integers  # the witnesses'
    findings: Findings

    @property
    def is_text(self) -> bool:
        return bool(self.dtype.kind == "O")


class TextStream:
    def __init__(self, path: Path, request: Request, findings: Findings) -> None:
        self._path, self._request = path, request
        # Rows are skipped here, by the file's numbers. The blocks come already decoded.
        self._of_blocks = replace(request, encoding="utf-8")
        text = next(self._texts(Findings()))[0]
        grid = Delimited(text, self._of_blocks, first := Findings())
        self._of_blocks = replace(self._of_blocks, delimiter=first.attrs["delimiter"])
        self._header, body = header_of(grid, replace(request, last_row=None), findings)
        self._preamble = grid.through(self._header.end)
        rows = [grid.row(number) for number in self._header.rows]
        width = max(map(len, rows), default=0) or grid.width([], body[:100])
        written = joined_names(rows, width, briefly=not self._header.is_given)
        self._places = {name: place for place, name in enumerate(unique_names(written, findings))}
        self.names = request.chosen(list(self._places))
        self._codes = _census.geographies(self._places)
        self._usual_decimal = grid.usual_decimal
        self._last_row = request.last_row
        self._marks = ""  # the decimal marks that the file is seen to use
        self._regular: dict[int, _Regular] = {}  # by the block's place in the file
        found = self._witnesses(findings)
        if request.columns is None:  # a delimiter at the end of each row makes no column
            self.names = [
                name
                for name in self.names
                if written[self._places[name]] or any(found[name].cells.values())
            ]
        self._settled = self._settle(found)
        self.readable = [name for name in self.names if isinstance(self._settled[name], _Settled)]

    def _texts(self, findings: Findings) -> Iterator[tuple[bytes, bool]]:
        """Blocks of whole records, and whether each is the last.

        The last takes in the one before, so that it has all the notes that may end the file.
        """
        held: list[bytes] = []
        rest = b""
        for lines in text_blocks(self._path, _BLOCK, self._request, findings):
            text = rest + lines
            end = start_of_open_quote(text, self._of_blocks.delimiter)
            if end is None or len(text) - end > _LONGEST_QUOTED:
                end = len(text)
            held.append(text[:end])
            rest = text[end:]
            if len(held) > 2 and (earliest := held.pop(0)):
                yield earliest, False
        yield b"".join([*held, rest]), True

    def _block(
        self, text: bytes, before: int | None, findings: Findings
    ) -> tuple[_Block, Integers]:
        """A block, and the numbers of its rows of data.

        Earlier blocks had `before` records under the header. None stands for the first block.
        """
        preamble, head = b"" if before is None else self._preamble, self._header.end
        block = _Block(Delimited(preamble + text, self._of_blocks, findings, before or 0), head)
        is_data = (block.rows > head) & ~np.isin(block.rows, self._request.skip or ())
        return block, block.rows[is_data & (block.rows <= (self._last_row or np.inf))]

    def _ended(self, block: _Block, body: Integers, findings: Findings) -> Integers:
        """The last block's rows without any notes or total. A row that is cut short is refused."""
        last, row = body[-1], block.row(body[-1])
        if block.is_unfinished and last == block.rows[-1]:
            width = len(block.row(body[max(len(body) - 2, 0)]))
            if len(row) < width and not is_note(row, width, self._header.numeric):
                raise InputError(
                    f"It ends in the middle of row {last}: {quoted(row)}. It seems to be cut "
                    "short: copy or export it again."
                )
        body = without_ending(block, body, self._header, findings)
        if block.is_unfinished and body[-1] == block.rows[-1]:
            findings.doubt(
                f"Its last row, {last} ({quoted(row)}), has no line end, as when a file is cut "
                f"short. If it is whole, add one, or give {option('last_row', last)}."
            )
        self._last_row = int(body[-1])
        return body

    def _typed(
        self, columns: dict[str, Column], rows: Integers, findings: Findings, texts: Collection[str]
    ) -> dict[str, Any]:
        return typed_columns(
            columns,
            rows,
            self._request,
            findings,
            codes={*self._codes, *texts},
            usual_decimal=self._usual_decimal,
            known_decimal=self._marks,
        )

    def _type_of(self, name: str, witnesses: _Witnesses) -> _Settled | InputError:
        """An error is kept until the column is asked for, which it may never be."""
        (cells, rows), findings = witnesses.column(), Findings()
        try:
            dtype = self._typed({name: cells}, rows, findings, ())[name].dtype
        except InputError as error:
            return error
        is_widened = witnesses.has_floats and dtype.kind == "i"
        return _Settled(np.dtype(float) if is_widened else dtype, cells, rows, findings)

    def _is_surely_text(
        self, name: str, witnesses: _Witnesses, column: Column, block: _Block, body: Integers
    ) -> bool:
        """Adds a block's witnesses, and says whether later blocks can be spared."""
        if isinstance(column, Parsed):
            numbers = without_missing_codes(name, column.numbers, self._request, Findings())
            witnesses.add_parsed(numbers, block, body, self._places[name])
            self._marks += column.decimal or ""
            return False
        witnesses.add(column, body)
        so_far = self._type_of(name, witnesses) if witnesses.is_varied else None
        return isinstance(so_far, _Settled) and so_far.is_text

    def _witnesses(self, findings: Findings) -> dict[str, _Witnesses]:
        """Goes through the whole file, and checks that its rows line up."""
        found = {name: _Witnesses() for name in self.names}
        unsettled = sorted(self.names, key=self._places.__getitem__)
        verbatim = [self._places[name] for name in {*self._request.text, *self._codes}]
        before, final = None, 0
        for place, (text, is_last) in enumerate(self._texts(findings)):
            own = findings if findings.doubts < _MOST_DOUBTS else Findings()
            block, body = self._block(text, before, own)
            before, final = (before or 0) + block.count, block.rows.max(initial=final)
            if len(body) == 0:
                continue
            if is_last and self._request.last_row is None:
                body = self._ended(block, body, findings)
            block.width(self._header.rows, body)
            places = [self._places[name] for name in unsettled]
            read = block.columns(body, places, verbatim) if places else []
            columns = dict(zip(places, read, strict=True))
            refuse_repeated_header(block, self._header, columns, body)
            if place > 0 and (regular := block.regular(body, columns)):
                self._regular[place] = regular
            unsettled = [
                name
                for name, column in zip(unsettled, read, strict=True)
                if not self._is_surely_text(name, found[name], column, block, body)
            ]
        if final < (self._request.last_row or 0):
            raise InputError(
                f"last_row is {self._request.last_row}, but the values end before it. Check that "
                "the file is whole, and correct last_row."
            )
        if not any(each.cells for each in found.values()):
            raise InputError("It has no rows of data. Export it again, or check skip and last_row.")
        return found

    def _settle(self, found: dict[str, _Witnesses]) -> dict[str, _Settled | InputError]:
        marks = set(self._marks)
        for name in found.keys() - self._codes:
            marks |= decimal_marks_in(name, *found[name].column(), self._request)
        self._marks = "".join(sorted(marks))
        if len(marks) == 1:
            self._of_blocks = replace(self._of_blocks, decimal=self._request.decimal or self._marks)
        return {name: self._type_of(name, each) for name, each in found.items()}

    def _require(self, name: str) -> _Settled:
        if isinstance(settled := self._settled[name], InputError):
            raise settled
        return settled

    def require_numbers(self, name: str) -> None:
        if (settled := self._require(name)).is_text:
            request = replace(self._request, numbers=(name,))
            columns: dict[str, Column] = {name: settled.witnesses}
            typed_columns(columns, settled.rows, request, Findings(), known_decimal=self._marks)

    def _columns(
        self, places: list[int], verbatim: Collection[int]
    ) -> Iterator[tuple[list[Column], Integers]]:
        """Each block's columns, and the numbers of its rows."""
        before = None
        for place, (text, _) in enumerate(self._texts(Findings())):
            regular = self._regular.get(place)
            if regular and (read := regular.columns(text, places, verbatim, self._of_blocks)):
                before = (before or 0) + regular.count
                yield read, regular.first + np.arange(regular.count)
                continue
            block, body = self._block(text, before, Findings())
            before = (before or 0) + block.count
            if len(body):
                yield block.columns(body, places, verbatim), body

    def chunks(self, names: Sequence[str], rows: int, findings: Findings) -> Iterator[pd.DataFrame]:
        ordered = sorted(names, key=self._places.__getitem__)
        types = {name: self._require(name) for name in ordered}
        for each in types.values():
            findings.take_doubts(each.findings)
        texts = [name for name in names if types[name].is_text]
        # The fast parser knows one decimal mark, and some files have another in each column.
        verbatim = [self._places[name] for name in (names if len(self._marks) > 1 else texts)]
        for read, body in self._columns([self._places[name] for name in ordered], verbatim):
            columns = dict(zip(ordered, read, strict=True))
            for name, column in columns.items():
                if isinstance(column, Cells) and name not in texts:
                    column.values.extend(types[name].witnesses.values)
            table = pd.DataFrame(self._typed(columns, body, Findings(), texts), copy=False)
            table = table[list(names)].set_axis(pd.Index(body, name="row"))
            for name in names:
                if table[name].dtype != (dtype := types[name].dtype):
                    table[name] = _widened(table[name], dtype)
            for first in range(0, len(table), rows):
                yield table.iloc[first : first + rows]


def _widened(values: pd.Series, dtype: Any) -> pd.Series:
    """Whole numbers become floats if some other block has a fraction or a gap."""
    if values.dtype.kind == "i" and dtype.kind == "f":
        return values.astype(float)
    raise InputError(
        f"Column {values.name!r} is written in another way in rows {values.index[0]} to "
        f"{values.index[-1]} than elsewhere. Write it alike, or list it in {option('text')}."
    )
