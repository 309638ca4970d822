"""CSV and other delimited text, as a grid of cells.

Records and fields are located in the bytes, without making a string of each, for speed.
"""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..common import MOST_ROWS, InputError, Integers, Mask, option, require_at_most, require_memory
from ..data import is_marker
from ._cells import (
    MOST_EXACT,
    Cells,
    Column,
    Parsed,
    Row,
    cell_at,
    clean,
    filled,
    in_rows,
    marks_shown,
    quoted,
    spelling,
)
from ._reading import Findings, Request
from ._source import SPLIT_IT, as_utf8, require_room_for_table

_QUOTE, _NEWLINE, _ZERO = b'"\n0'
_QUOTED = rb'"(?:[^"]++|"")*+"'
_RARE_SPACES = "".join(
    character for character in map(chr, [*range(0x2060), 0x3000, 0xFEFF]) if not clean(character)
)
_BLOCK = 2**18  # bytes, few enough for a block's masks to stay in the cache
_SAMPLE = 120_000  # under the csv module's limit on a field
_BYTES_PER_RECORD = 64

MANY_ROWS = 2_000  # from this many rows on, plain numbers are left to pandas' faster parser
_CELLS_AT_ONCE = 1_000_000
_SAMPLED_ROWS = 200
_BYTES_PER_NUMBER, _BYTES_PER_TEXT = 24, 80
# Before 3.1, pandas' default parser gets the last digits wrong; since, the option is deprecated.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def _find_delimiter(data: bytes) -> str:
    sample = data[:_SAMPLE].decode(errors="ignore")
    split, regular = {}, {}
    for delimiter in "\t;|,":
        reader = csv.reader(io.StringIO(sample), delimiter=delimiter, skipinitialspace=True)
        widths = Counter(len(row) for row in reader if len(row) > 1)
        split[delimiter], regular[delimiter] = widths.total(), max(widths.values(), default=0)
    # Commas also occur in names and numbers, so another mark that splits as many rows wins.
    rival = max("\t;|", key=regular.__getitem__)
    lines = sample.splitlines()
    is_header_plain = "," not in next((line for line in lines if rival in line), ",")
    if split[rival] >= max(regular[","], 1) or (
        is_header_plain and 2 * regular[rival] > max(regular[","], 2)
    ):
        return rival
    rows = [line.split() for line in lines[:20] if line.strip()]
    is_spaced = len(rows) > 1 and len(set(map(len, rows))) == 1 and len(rows[0]) > 1
    if not split[","] and is_spaced and all(re.search(r"\d", "".join(row)) for row in rows[1:]):
        raise InputError(
            "It has no commas, semicolons or tabs. If spaces part its columns, give "
            f"{option('delimiter', ' ', double=True)}; if it has only one column, give "
            f"{option('delimiter', ',', double=True)}."
        )
    return ","


def _without_alignment(data: bytes) -> bytes:
    """Turn the runs of spaces that line columns up into single delimiters."""
    data = re.sub(rb"(%s)|[ \t]+" % _QUOTED, lambda found: found[1] or b" ", data)
    return re.sub(rb"(?m)^ | $", b"", data)


def _with_regular_quotes(data: bytes, delimiter: str, lines_before: int) -> bytes:
    """The same fields, with quotation marks only around them or doubled inside them."""
    ends = re.escape(delimiter.encode()) + rb"\n"
    spaces = b"" if delimiter == " " else b" *+"
    pattern = rb'(?<![^%s])%s(?:(%s)%s(?=[%s])|([^%s"]*+"[^%s]*+))'

    def repaired(found: re.Match[bytes]) -> bytes:
        if found[1] is not None:
            return found[1]
        if found[2].startswith(b'"') and found[2].count(b'"') % 2:
            line = lines_before + 1 + data.count(b"\n", 0, found.start())
            raise InputError(
                f"Line {line} opens a quotation mark that is not closed at the end of a field: "
                f"{found[2][:40].decode(errors='ignore')!r}. If the file is cut short, copy it "
                f"again; otherwise correct that line, or give a delimiter other than {delimiter!r}."
            )
        return b'"' + found[2].replace(b'"', b'""') + b'"'

    return re.sub(pattern % (ends, spaces, _QUOTED, spaces, ends, ends, ends), repaired, data)


def start_of_open_quote(data: bytes, delimiter: str | None) -> int | None:
    """Where the last record begins, if the data end inside one of its quoted fields."""
    if data.count(b'"') % 2 == 0:
        return None
    # A quotation mark opens a field only at its start. Elsewhere it may stand for inches.
    marks, start = re.escape((delimiter or ",;\t|").encode()), 0
    for found in re.finditer(rb'\n|(?<![^%s\n]) *+"(?:[^"]++|"")*+(")?' % marks, data):
        if found[0] == b"\n":
            start = found.end()
        elif found[1] is None:
            return start
    return None


def _split_record(record: bytes, delimiter: str) -> list[str]:
    if b'"' not in record:
        return record.decode().split(delimiter)
    mark = re.escape(delimiter.encode())
    fields = re.findall(rb"(%s|[^%s]*)%s" % (_QUOTED, mark, mark), record + delimiter.encode())
    return [
        (each[1:-1].replace(b'""', b'"') if each.startswith(b'"') else each).decode()
        for each in fields
    ]


@dataclass
class _Records:
    """Record n, from 1, is `data[bounds[n - 1]:bounds[n]]` and has `widths[n - 1]` fields."""

    bounds: Integers
    widths: Integers
    # For each column, the last record that may hold a code such as 007 or 1E5 there.
    last_code: dict[int, int] = field(default_factory=dict)
    multiline: list[int] = field(default_factory=list)


def _code_like(block: np.ndarray[tuple[int], np.dtype[np.uint8]], mark: int) -> Integers:
    """The offsets of what may be codes and not numbers: leading zeros, or an E as in 1E5."""
    is_digit = block - _ZERO < 10
    starts = (block == mark) | (block <= _QUOTE) | (block == ord("-")) | (block == ord("+"))
    found = (block[:-1] == _ZERO) & is_digit[1:]
    found[1:] &= starts[:-2]
    zeros, letters = np.flatnonzero(found), np.flatnonzero(block == ord("E"))
    is_exponent = (block[zeros - 2] | 0x20 == ord("e")) & is_digit[zeros - 3]  # as in 1e-05
    is_exponent &= (block[zeros - 1] == ord("-")) | (block[zeros - 1] == ord("+"))
    letters = letters[is_digit[letters - 1] & (block[letters + 1] != ord("-"))]
    return np.sort(np.append(zeros[~is_exponent], letters))


def _block_end(data: bytes, start: int) -> int:
    """The end of the first record that finishes at least a block's length after `start`."""
    end = data.find(b"\n", start + _BLOCK) + 1 or len(data)
    is_open = data.count(b'"', start, end) % 2 if data.find(b'"', start, end) >= 0 else 0
    while is_open:
        if (closing := data.find(b'"', end)) < 0:
            return end
        start, end = end, data.find(b"\n", closing) + 1
        is_open ^= data.count(b'"', start, end) % 2
    return end


def _scan(data: bytes, delimiter: str) -> _Records | None:
    """Locate the records, or return None if quotes are irregular. `data` must end in a line end."""
    lines = data.count(b"\n")
    require_at_most(lines - 1, MOST_ROWS, "It has {} lines", SPLIT_IT)
    require_memory(_BYTES_PER_RECORD * lines, f"Its {lines:,} lines", SPLIT_IT)
    mark, start, count = ord(delimiter), 0, 0
    bounds, widths = [np.zeros(1, dtype=np.intp)], []
    found = _Records(bounds[0], bounds[0])
    while start < len(data):
        end = _block_end(data, start)
        require_memory(24 * (end - start), "Its longest rows", SPLIT_IT)
        block = np.frombuffer(data, np.uint8, end - start, start)
        is_end = block == _NEWLINE
        is_break: Mask = is_end | (block == mark)
        inner_ends = np.zeros(0, dtype=np.intp)
        if data.find(b'"', start, end) >= 0:
            is_quote = block == _QUOTE
            quotes, may_border = np.flatnonzero(is_quote), is_break | is_quote
            # Position -1 is the block's last line end, which stands for the one before it.
            if len(quotes) % 2 or not (
                may_border[quotes[::2] - 1].all() and may_border[quotes[1::2] + 1].all()
            ):
                return None
            stretches = np.diff(quotes, prepend=0, append=len(block))
            is_inside = np.repeat(np.arange(len(stretches)) % 2 == 1, stretches)
            inner_ends = np.flatnonzero(is_end & is_inside)
            is_break &= ~is_inside
        breaks = np.flatnonzero(is_break)
        last_fields = np.flatnonzero(is_end[breaks])
        ends, first_fields = breaks[last_fields], np.append(0, last_fields[:-1] + 1)
        fields = np.searchsorted(breaks, _code_like(block, mark))
        records = np.searchsorted(last_fields, fields)
        columns, latest = np.unique((fields - first_fields[records])[::-1], return_index=True)
        numbers = count + 1 + records[::-1][latest]
        found.last_code.update(zip(columns.tolist(), numbers.tolist(), strict=True))
        found.multiline.extend((count + 1 + np.unique(np.searchsorted(ends, inner_ends))).tolist())
        bounds.append(start + ends + 1)
        widths.append(last_fields - first_fields + 1)
        start, count = end, count + len(ends)
    found.bounds, found.widths = np.concatenate(bounds), np.concatenate(widths)
    return found


def _filled_rows(data: bytes, bounds: Integers, delimiter: str) -> Integers:
    """The numbers of the records that have more than delimiters, quotes and spaces."""
    filler = b' \t\n"' + delimiter.encode()
    is_filler = np.zeros(256, dtype=bool)
    is_filler[list(filler + _RARE_SPACES.encode())] = True
    everything, is_filled = np.frombuffer(data, np.uint8), np.diff(bounds) > 1
    unsure = np.flatnonzero(is_filled)
    for offset in range(4):  # the first few bytes settle nearly every record
        places = np.minimum(bounds[unsure] + offset, bounds[unsure + 1] - 1)
        unsure = unsure[is_filler[everything[places]]]
    for record in unsure:
        rest = data[bounds[record] : bounds[record + 1]].translate(None, filler)
        is_filled[record] = bool(rest and clean(rest.decode()))
    return np.flatnonzero(is_filled) + 1


class Delimited:
    """Delimited text as a `Grid`. For a block of a file, messages add `rows_before` to its rows."""

    def __init__(
        self, contents: bytes, request: Request, findings: Findings, rows_before: int = 0
    ) -> None:
        self.rows_before = rows_before
        data = as_utf8(contents, request.encoding, findings)
        delimiter = request.delimiter
        if hint := re.match(rb'(?i)"?sep=([^\w\n"\x80-\xff])"?[,;\t]*(?=\n)', data):
            data, delimiter = data[hint.end() :], delimiter or hint[1].decode()
        self.is_unfinished = not data.endswith(b"\n")
        if self.is_unfinished:
            data += b"\n"
        delimiter = delimiter or _find_delimiter(data)
        self._is_repaired = delimiter == " "
        if delimiter == " ":
            data = _without_alignment(data)
        if (records := _scan(data, delimiter)) is None:
            data = _with_regular_quotes(data, delimiter, rows_before)
            records, self._is_repaired = _scan(data, delimiter), True
        assert records is not None
        self._data, self._delimiter, self._records = data, delimiter, records
        self._request, self._findings = request, findings
        findings.attrs["delimiter"] = delimiter
        self.rows = _filled_rows(data, records.bounds, delimiter)
        self.records = len(records.widths)  # the empty ones too
        self.usual_decimal = "." if delimiter == "," else None
        self._has_row_names = self._is_from_r()

    def _bytes(self, first: int, last: int) -> bytes:
        return self._data[self._records.bounds[first - 1] : self._records.bounds[last]]

    def regular_width(self, body: Integers) -> int | None:
        """The rows' number of fields, if they all have as many and no quotes needed mending."""
        widths = self._records.widths[body - 1]
        return None if self._is_repaired or np.ptp(widths) else int(widths[0])

    def through(self, number: int) -> bytes:
        """The text up to the end of a row."""
        return self._bytes(1, number)

    def _fields(self, number: int) -> Row:
        return list(map(clean, _split_record(self._bytes(number, number)[:-1], self._delimiter)))

    def _is_from_r(self) -> bool:
        """Whether rows begin with quoted names that the header lacks, as R's write.table has."""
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
            padding = self._delimiter.encode() * int(self._records.widths[number - 1] - named)
            if self._bytes(number, number).rstrip(b' "\n').endswith(padding):
                continue
            if filled((row := self.row(number))[named:]):
                shown = number + self.rows_before
                raise InputError(
                    f"Row {shown} has {len(row)} fields where the table has {named}: "
                    f"{quoted(row)}.",
                    remedy=f"Put quotes around values that contain {self._delimiter!r}, or give "
                    f"the right delimiter or header, or {option('skip', [shown])}.",
                )
        in_use = max((_extent(self.row(number)) for number in header), default=usual)
        odd = body[(widths < in_use) | ((widths != usual) & (widths != named))]
        is_cut = self.is_unfinished and body[-1] == len(self._records.widths)
        if is_cut and widths[-1] < min(in_use, widths[:-1].min(initial=in_use)):
            shown = body[-1] + self.rows_before
            raise InputError(
                f"It ends in the middle of row {shown}: {quoted(self.row(body[-1]))}. If it is "
                "cut short, copy it again; to read the rest, give "
                f"{option('last_row', shown - 1)}."
            )
        if len(odd):
            self._findings.doubt(
                f"The table has {named} fields, but there are more or fewer in "
                f"{in_rows(odd + self.rows_before)}, as in {quoted(self.row(odd[0]))}. Fields were "
                "taken from the left, and absent ones are missing: check that they line up, or "
                "list those rows in skip."
            )
        self._doubt_swallowed_rows(body, named)
        return named

    def _doubt_swallowed_rows(self, body: Integers, width: int) -> None:
        for number in body[np.isin(body, np.array(self._records.multiline, dtype=np.intp))]:
            lines = self._bytes(number, number).splitlines()
            fields = {line.count(self._delimiter.encode()) + 1 for line in lines}
            if width > 1 and fields == {width}:
                self._findings.doubt(
                    f"Row {number + self.rows_before} has quotation marks around {len(lines)} "
                    "lines that each look like a row, and that were read as one. If they are rows, "
                    "remove the marks."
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

    def _sample(
        self, body: Integers, positions: Collection[int]
    ) -> tuple[dict[int, set[str]], set[str]]:
        """Which columns seem numeric, with their missing markers, and the decimal marks seen."""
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
        """Read plain numbers as `Parsed` and evident text as `Cells`, leaving out the rest."""
        markers, shown = self._sample(body, set(positions).difference(verbatim))
        seen = next(iter(shown)) if len(shown) == 1 else None
        decimal = self._request.decimal or (seen if shown else self.usual_decimal)
        texts = [place for place in positions if place not in markers]
        self._require_room(len(body), len(markers), len(texts))
        parts: dict[int, list[Any]] = {place: [] for place in positions}
        for rows in self._chunks(body):
            is_settled = False
            while parts and not is_settled:  # a new marker of missing values means parsing again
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
        needed = rows * (_BYTES_PER_NUMBER * numbers + _BYTES_PER_TEXT * texts)
        require_room_for_table(rows, numbers + texts, needed)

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
