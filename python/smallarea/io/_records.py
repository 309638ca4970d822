"""Where the records and fields of delimited text lie, found without making a string of each."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ..common import MOST_ROWS, InputError, Integers, Mask, require_at_most, require_memory
from ._cells import clean
from ._source import SPLIT_IT

_QUOTE, _NEWLINE, _ZERO = b'"\n0'
_QUOTED = rb'"(?:[^"]++|"")*+"'
_RARE_SPACES = "".join(
    character for character in map(chr, [*range(0x2060), 0x3000, 0xFEFF]) if not clean(character)
)
_BLOCK = 2**18  # bytes, few enough for a block's masks to stay in the cache
_SAMPLE = 120_000  # under the csv module's limit on a field
_BYTES_PER_RECORD = 64


def find_delimiter(data: bytes) -> str:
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
            'It has no commas, semicolons or tabs. If spaces part its columns, give delimiter=" "; '
            'if it has only one column, give delimiter=",".'
        )
    return ","


def without_alignment(data: bytes) -> bytes:
    """Columns lined up with spaces, as columns parted by one."""
    data = re.sub(rb"(%s)|[ \t]+" % _QUOTED, lambda found: found[1] or b" ", data)
    return re.sub(rb"(?m)^ | $", b"", data)


def with_regular_quotes(data: bytes, delimiter: str) -> bytes:
    """The same fields, with quotation marks only around them or doubled inside them."""
    ends = re.escape(delimiter.encode()) + rb"\n"
    spaces = b"" if delimiter == " " else b" *+"
    pattern = rb'(?<![^%s])%s(?:(%s)%s(?=[%s])|([^%s"]*+"[^%s]*+))'

    def repaired(found: re.Match[bytes]) -> bytes:
        if found[1] is not None:
            return found[1]
        if found[2].startswith(b'"') and found[2].count(b'"') % 2:
            line = 1 + data.count(b"\n", 0, found.start())
            raise InputError(
                f"Line {line} opens a quotation mark that is not closed at the end of a field: "
                f"{found[2][:40].decode(errors='ignore')!r}. If the file is cut short, copy it "
                f"again; otherwise correct that line, or give a delimiter other than {delimiter!r}."
            )
        return b'"' + found[2].replace(b'"', b'""') + b'"'

    return re.sub(pattern % (ends, spaces, _QUOTED, spaces, ends, ends, ends), repaired, data)


def split_record(record: bytes, delimiter: str) -> list[str]:
    if b'"' not in record:
        return record.decode().split(delimiter)
    mark = re.escape(delimiter.encode())
    fields = re.findall(rb"(%s|[^%s]*)%s" % (_QUOTED, mark, mark), record + delimiter.encode())
    return [
        (each[1:-1].replace(b'""', b'"') if each.startswith(b'"') else each).decode()
        for each in fields
    ]


@dataclass
class Records:
    """Record n, from 1, is `data[bounds[n - 1]:bounds[n]]` and has `widths[n - 1]` fields."""

    bounds: Integers
    widths: Integers
    # For each column, the last record that may hold a code such as 007 or 1E5 there.
    last_code: dict[int, int] = field(default_factory=dict)
    multiline: list[int] = field(default_factory=list)


def _code_like(block: np.ndarray[tuple[int], np.dtype[np.uint8]], mark: int) -> Integers:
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
    """The end of a record, about a block on."""
    end = data.find(b"\n", start + _BLOCK) + 1 or len(data)
    is_open = data.count(b'"', start, end) % 2 if data.find(b'"', start, end) >= 0 else 0
    while is_open:
        if (closing := data.find(b'"', end)) < 0:
            return end
        start, end = end, data.find(b"\n", closing) + 1
        is_open ^= data.count(b'"', start, end) % 2
    return end


def scan(data: bytes, delimiter: str) -> Records | None:
    """None if quotation marks are irregular. The data end in a line end."""
    lines = data.count(b"\n")
    require_at_most(lines - 1, MOST_ROWS, "It has {} lines", SPLIT_IT)
    require_memory(_BYTES_PER_RECORD * lines, f"Its {lines:,} lines", SPLIT_IT)
    mark, start, count = ord(delimiter), 0, 0
    bounds, widths = [np.zeros(1, dtype=np.intp)], []
    found = Records(bounds[0], bounds[0])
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


def filled_rows(data: bytes, bounds: Integers, delimiter: str) -> Integers:
    """The numbers of the records that have more than delimiters, quotes and spaces."""
    filler = b' \t\n"' + delimiter.encode()
    is_filler = np.zeros(256, dtype=bool)
    is_filler[list(filler + _RARE_SPACES.encode())] = True
    everything, is_filled = np.frombuffer(data, np.uint8), np.diff(bounds) > 1
    unsure = np.flatnonzero(is_filled)
    for offset in range(4):  # the first few bytes settle nearly all
        places = np.minimum(bounds[unsure] + offset, bounds[unsure + 1] - 1)
        unsure = unsure[is_filler[everything[places]]]
    for record in unsure:
        rest = data[bounds[record] : bounds[record + 1]].translate(None, filler)
        is_filled[record] = bool(rest and clean(rest.decode()))
    return np.flatnonzero(is_filled) + 1
