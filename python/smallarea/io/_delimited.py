"""CSV and its relatives, as a grid of cells."""

from __future__ import annotations

import io
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..common import InputError, Integers, require_memory
from ._cells import Cells, Column, Parsed, Row, cell_at, clean, filled, in_rows, quoted
from ._encoding import as_utf8
from ._findings import Findings
from ._numbers import MOST_EXACT, is_marker, marks_shown, spelling
from ._records import (
    filled_rows,
    find_delimiter,
    scan,
    split_record,
    with_regular_quotes,
    without_alignment,
)
from ._request import Request

MANY_ROWS = 2_000  # from which plain numbers are left to pandas' parser
_CELLS_AT_ONCE = 1_000_000
_SAMPLED_ROWS = 200
_BYTES_PER_NUMBER, _BYTES_PER_TEXT = 24, 80
# Before 3.1, pandas' default parser gets the last digits wrong; since, the option is deprecated.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


class Delimited:
    def __init__(self, contents: bytes, request: Request, findings: Findings) -> None:
        data = as_utf8(contents, request.encoding, findings)
        delimiter = request.delimiter
        if hint := re.match(rb'(?i)"?sep=([^\w\n"\x80-\xff])"?[,;\t]*(?=\n)', data):
            data, delimiter = data[hint.end() :], delimiter or hint[1].decode()
        self._is_unfinished = not data.endswith(b"\n")
        data += b"\n" * self._is_unfinished
        delimiter = delimiter or find_delimiter(data)
        if delimiter == " ":
            data = without_alignment(data)
        if (records := scan(data, delimiter)) is None:
            data = with_regular_quotes(data, delimiter)
            records = scan(data, delimiter)
        assert records is not None
        self._data, self._delimiter, self._records = data, delimiter, records
        self._request, self._findings = request, findings
        findings.attrs["delimiter"] = delimiter
        self.rows = filled_rows(data, records.bounds, delimiter)
        self.usual_decimal = "." if delimiter == "," else None
        self._has_row_names = self._is_from_r()

    def _bytes(self, first: int, last: int) -> bytes:
        return self._data[self._records.bounds[first - 1] : self._records.bounds[last]]

    def _fields(self, number: int) -> Row:
        return list(map(clean, split_record(self._bytes(number, number)[:-1], self._delimiter)))

    def _is_from_r(self) -> bool:
        """R's write.table starts each row with a quoted name that has no field in the header."""
        widths = self._records.widths[self.rows - 1]
        return bool(
            len(widths) > 1
            and (widths[1:] == widths[0] + 1).all()
            and all(self._bytes(row, row).startswith(b'"') for row in self.rows[:20])
            and self._bytes(self.rows[0], self.rows[0]).count(b'"') == 2 * widths[0]
            and all(self._fields(row)[-1] != "" for row in self.rows[:20])
        )

    def row(self, number: int) -> Row:
        is_header = self._has_row_names and number == self.rows[0]
        return ["", *self._fields(number)] if is_header else self._fields(number)

    def width(self, header: Sequence[int], body: Integers) -> int:
        widths = self._records.widths[body - 1]
        usual = int(np.bincount(widths).argmax())
        named = max((len(self.row(number)) for number in header), default=usual)
        for number in body[widths > named]:
            if (
                self._bytes(number, number)
                .rstrip(b' "\n')
                .endswith(self._delimiter.encode() * int(self._records.widths[number - 1] - named))
            ):
                continue
            if filled((row := self.row(number))[named:]):
                raise InputError(
                    f"Row {number} has {len(row)} fields where the table has {named}: "
                    f"{quoted(row)}. Put quotes around values that contain {self._delimiter!r}, "
                    f"or give the right delimiter or header, or skip=[{number}]."
                )
        in_use = max((_extent(self.row(number)) for number in header), default=usual)
        odd = body[(widths < in_use) | ((widths != usual) & (widths != named))]
        is_cut = self._is_unfinished and body[-1] == len(self._records.widths)
        if is_cut and widths[-1] < min(in_use, widths[:-1].min(initial=in_use)):
            raise InputError(
                f"It ends in the middle of row {body[-1]}: {quoted(self.row(body[-1]))}. If it "
                f"is cut short, copy it again; to read the rest, give last_row={body[-1] - 1}."
            )
        if len(odd):
            self._findings.doubt(
                f"The table has {named} fields, but there are more or fewer in {in_rows(odd)}, as "
                f"in {quoted(self.row(odd[0]))}. Fields were taken from the left, and absent ones "
                "are missing: check that they line up, or list those rows in skip."
            )
        self._doubt_swallowed_rows(body, named)
        return named

    def _doubt_swallowed_rows(self, body: Integers, width: int) -> None:
        for number in body[np.isin(body, np.array(self._records.multiline, dtype=np.intp))]:
            lines = self._bytes(number, number).splitlines()
            if all(line.count(self._delimiter.encode()) == width - 1 > 0 for line in lines):
                self._findings.doubt(
                    f"Row {number} has quotation marks around {len(lines)} lines that each look "
                    "like a row, and that were read as one. If they are rows, remove the marks."
                )
                return

    def _parse(self, rows: Integers, positions: Sequence[int], **options: Any) -> pd.DataFrame:
        width = max(int(self._records.widths[rows - 1].max()), max(positions) + 1)
        gaps = np.flatnonzero(np.diff(rows) > 1)
        runs = zip(rows[np.append(0, gaps + 1)], rows[np.append(gaps, -1)], strict=True)
        # A header of full width keeps pandas from inferring an index or a width from the rows.
        header = self._delimiter.join(map(str, range(width))).encode() + b"\n"
        parsed: pd.DataFrame = pd.read_csv(
            io.BytesIO(b"".join([header, *(self._bytes(*run) for run in runs)])),
            sep=self._delimiter,
            usecols=list(positions),
            index_col=False,
            keep_default_na=False,
            skip_blank_lines=False,
            low_memory=False,
            **_EXACT_FLOATS,
            **options,
        )
        return parsed

    def _chunks(self, body: Integers) -> list[Integers]:
        cells = len(body) * int(self._records.widths[body - 1].max())
        return np.array_split(body, min(1 + cells // _CELLS_AT_ONCE, len(body)))

    def _survey(
        self, body: Integers, positions: Collection[int]
    ) -> tuple[dict[int, set[str]], set[str]]:
        """From a sample: the columns of numbers with their markers, and the decimal marks shown."""
        rows = [self.row(number) for number in body[:: 1 + len(body) // _SAMPLED_ROWS]]
        markers, shown = {}, set()
        for place in positions:
            texts = {str(cell_at(row, place)) for row in rows}
            absent = {"", *filter(is_marker, texts)}
            spellings = [spelling(text) for text in texts - absent]
            if None not in spellings and self._records.last_code.get(place, 0) < body[0]:
                markers[place] = absent
                shown |= marks_shown(filter(None, spellings))
        return markers, shown

    def _read_plain(
        self, body: Integers, positions: Sequence[int], verbatim: Collection[int]
    ) -> dict[int, Column]:
        """Numbers as `Parsed`, and in the same pass the columns that are plainly something else."""
        markers, shown = self._survey(body, set(positions).difference(verbatim))
        seen = next(iter(shown)) if len(shown) == 1 else None
        decimal = self._request.decimal or (seen if shown else self.usual_decimal)
        texts = [place for place in positions if place not in markers]
        self._require_room(len(body), len(markers), len(texts))
        parts: dict[int, list[Any]] = {place: [] for place in positions}
        for rows in self._chunks(body):
            is_settled = False
            while parts and not is_settled:  # again, if a new marker of missing values turns up
                chunk = self._parse(
                    rows,
                    list(parts),
                    decimal=decimal or ".",
                    dtype={str(place): object for place in texts},
                    na_values={str(place): list(known) for place, known in markers.items()},
                )
                is_settled = True
                for place in [each for each in markers if chunk[str(each)].dtype.kind == "O"]:
                    others = map(str, chunk[str(place)].dropna().unique().tolist())
                    if new := set(filter(is_marker, others)) - markers[place]:
                        markers[place] |= new
                        is_settled = False
            for place in list(parts):
                parts[place].append(values := chunk[str(place)].to_numpy())
                if place in markers and not _is_plain(values, decimal):
                    del parts[place], markers[place]
        columns: dict[int, Column] = {}
        for place in list(parts):
            values = np.concatenate(parts.pop(place))
            if place not in markers:
                columns[place] = Cells.of(values)
            elif not np.isnan(values).all():
                columns[place] = Parsed(values, markers[place] - {""}, seen)
        return columns

    def _require_room(self, rows: int, numbers: int, texts: int) -> None:
        require_memory(
            rows * (_BYTES_PER_NUMBER * numbers + _BYTES_PER_TEXT * texts),
            f"Its {rows:,} rows of {numbers + texts:,} columns",
            "List only those that you need in columns, or split the file.",
        )

    def columns(
        self, body: Integers, positions: Sequence[int], verbatim: Collection[int]
    ) -> list[Column]:
        read = self._read_plain(body, positions, verbatim) if len(body) >= MANY_ROWS else {}
        if rest := [place for place in positions if place not in read]:
            self._require_room(len(body), 0, len(rest))
            chunks = [self._parse(rows, rest, dtype=object) for rows in self._chunks(body)]
            for place in rest:
                read[place] = Cells.of(np.concatenate([chunk[str(place)] for chunk in chunks]))
        return [read[place] for place in positions]


def _extent(row: Row) -> int:
    return max((place + 1 for place, cell in enumerate(row) if cell != ""), default=0)


def _is_plain(values: np.ndarray[Any, Any], decimal: str | None) -> bool:
    """Whether pandas' reading of a column is the one that its text would be given."""
    return values.dtype.kind in ("if" if decimal else "i") and not (
        (values >= MOST_EXACT).any() or (values <= -MOST_EXACT).any()
    )
