"""Cells as a file holds them, and the ways that people write a number or its absence in one."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from ..common import Integers, Mask
from ..data import is_marker, listing

Cell = str | int | float | datetime.datetime  # an empty cell is ""
Row = list[Cell]

_INVISIBLE = {0xA0: " ", 0x202F: " ", 0x2009: " ", 0x2007: " ", 0x200B: None, 0xFEFF: None}

MOST_EXACT = 10**15  # spreadsheets keep 15 digits, and floats not many more

# Statistical offices print a dash for zero as well as for "not available".
DASHES = frozenset(["-", "--", "---", "\u2013", "\u2014", "\u2212"])
SHEET_ERROR = re.compile(r"#[A-Z\xc0-\xde\xa1][A-Z\xc0-\xde/0_]+[!?]|#N[VB]|#N/D|#{3,}|Err:\d+")
CODE = re.compile(r"0[0-9][0-9.\-/ ]*|[0-9]{16,}")
FORMULA_TEXT = re.compile(r'="(.*)"')  # how CSV files keep Excel from dropping leading zeros

# Eurostat follows a value with letters, such as b for a break in the series or u for unreliable.
_FLAGGED = re.compile(
    r"(?i)(?P<value>:|-?[0-9][0-9.,]*) +(?P<flag>(?=.)[bcdefimnprsuz]{0,5}(?:@[A-Z])?)"
)
_PLAIN = re.compile(r"-?(?:0|[1-9][0-9]*)")
_SIGNS = "$\u20ac\xa3\xa5\xb1"
_PARTS = re.compile(
    rf"(?P<sign>[+-]?)(?P<before>[{_SIGNS}]?) ?(?P<late_sign>-?)(?P<digits>[0-9.,][0-9.,' ]*?)"
    rf"(?P<exponent>[eE][+-]?[0-9]+)? ?(?P<after>[%{_SIGNS}]?)"
)


def clean(text: str) -> str:
    """The text without invisible differences, which would keep equal ids from matching."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.strip()


def as_text(cell: Cell) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return str(cell)


def filled(row: Row) -> Row:
    return [cell for cell in row if cell != ""]


def cell_at(row: Row, position: int) -> Cell:
    return row[position] if position < len(row) else ""


def letter(position: int) -> str:
    """A column's name in a spreadsheet: A, B, and so on."""
    before, last = divmod(position, 26)
    return (letter(before - 1) if before else "") + chr(ord("A") + last)


def quoted(row: Row) -> str:
    """The start of a row, for a message."""
    shown = " | ".join(map(as_text, filled(row)))
    return repr(shown if len(shown) <= 60 else shown[:57] + "...")


def in_rows(rows: Sequence[int] | Integers) -> str:
    return f"row {rows[0]}" if len(rows) == 1 else f"rows {listing(rows)}"


@dataclass
class Cells:
    """A column as its distinct values, so that each is examined once."""

    values: list[Cell]
    codes: Integers  # each row's position in `values`
    is_code: bool = False  # whether the file's formatting marks the values as codes

    @classmethod
    def of(cls, cells: Any, is_code: bool = False) -> Cells:
        codes, distinct = pd.factorize(np.asarray(cells, dtype=object))
        values = distinct.tolist()
        if (codes < 0).any():  # NaN
            codes, values = np.where(codes < 0, len(values), codes), [*values, ""]
        is_text = pd.api.types.infer_dtype(distinct, skipna=False) == "string"
        if is_text and "".join(values).isascii():  # then stripping is a faster `clean`
            return cls(list(map(str.strip, values)), codes, is_code)
        values = [clean(value) if isinstance(value, str) else value for value in values]
        return cls(values, codes, is_code)

    def holding(self, values: Collection[Cell]) -> Mask:
        """Which rows hold one of the values."""
        wanted = set(values)
        return np.array([value in wanted for value in self.values], dtype=bool)[self.codes]


@dataclass
class Parsed:
    """A column of plainly written numbers, which a faster parser has read."""

    numbers: np.ndarray[Any, Any]
    markers: set[str]  # what was read as missing
    decimal: str | None  # the mark that the file was seen to use


Column = Cells | Parsed


class Grid(Protocol):
    """A delimited file or a sheet. Rows are numbered from 1, and columns from 0."""

    rows: Integers  # the numbers of the rows that are not empty
    usual_decimal: str | None  # the decimal mark to assume if the numbers do not show it

    def row(self, number: int) -> Row: ...

    def width(self, header: Sequence[int], body: Integers) -> int:
        """The number of columns, once the rows are known to line up with the header."""

    def columns(
        self, body: Integers, positions: Sequence[int], verbatim: Collection[int]
    ) -> list[Column]:
        """Read the columns at `positions`. Those also in `verbatim` are never `Parsed`."""


def _digits(decimal: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?P<group>[{other}' ])[0-9]{{3}}(?:(?P=group)[0-9]{{3}})*"
    if decimal == ".":
        grouped += r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # lakhs and crores
    return re.compile(rf"(?:{grouped}|[0-9]+)(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+")


_DIGITS = {".": _digits(".", ","), ",": _digits(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019\u066b\u066c", "--'.'")


class Spelling(NamedTuple):
    """What some text means if the decimal mark is a point, and if it is a comma."""

    point: int | float | None
    comma: int | float | None
    symbol: str = ""  # a currency's sign, or %

    def read(self, decimal: str) -> int | float | None:
        return self.point if decimal == "." else self.comma

    @property
    def is_ambiguous(self) -> bool:
        return self.point is not None and self.comma is not None and self.point != self.comma


def is_gap(cell: Cell) -> bool:
    return isinstance(cell, str) and (
        cell == "" or is_marker(cell) or cell in DASHES or SHEET_ERROR.fullmatch(cell) is not None
    )


def _in_ascii(text: str) -> str:
    """The text with digits of any script made ASCII. Superscripts stay: they mark footnotes."""

    def plain(character: str) -> str:
        if character.isdecimal():
            return str(unicodedata.decimal(character))
        is_wide = "\uff01" <= character <= "\uff5e"
        return unicodedata.normalize("NFKC", character) if is_wide else character

    return "".join(map(plain, text.translate(_TYPOGRAPHY)))


def spelling(cell: Cell, thousands: str | None = None) -> Spelling | None:
    """The cell's readings as a number, or None. If given, `thousands` is the only separator."""
    if not isinstance(cell, str):
        return Spelling(cell, cell) if isinstance(cell, int | float) else None
    if len(cell) > 400:
        return None
    if _PLAIN.fullmatch(cell):
        whole = int(cell) if len(cell) < 19 else float(cell)
        return Spelling(whole, whole)
    parts = _PARTS.fullmatch(cell if cell.isascii() else _in_ascii(cell))
    if parts is None:
        is_infinite = cell.lower().removeprefix("-") in ("inf", "+inf", "infinity")
        return Spelling(float(cell), float(cell)) if is_infinite else None
    sign, before, late_sign, digits, exponent, after = parts.groups("")
    if (sign and late_sign) or (before and after) or (after == "%" and exponent):
        return None
    if digits.isdigit() and re.match(r"E[0-9]", exponent):  # 12E3 is more often a code
        return None
    exponent = "e-2" if after == "%" else exponent

    def read(decimal: str) -> int | float | None:
        if not _DIGITS[decimal].fullmatch(digits):
            return None
        if thousands is not None and digits.strip("0123456789" + decimal + thousands):
            return None
        if parts["exponent"] and digits.strip("0123456789" + decimal):
            return None
        text = sign + late_sign + digits.translate(_TO_PYTHON[decimal]) + exponent
        return int(text) if len(text) < 19 and text.lstrip("+-").isdigit() else float(text)

    found = Spelling(read("."), read(","), before + after)
    return None if found.point is None and found.comma is None else found


def split_flag(cell: Cell) -> tuple[Cell, str]:
    """A value and its flag, which is "" if it has none."""
    found = _FLAGGED.fullmatch(cell) if isinstance(cell, str) else None
    if found is None or not (is_marker(found["value"]) or spelling(found["value"])):
        return cell, ""
    return found["value"], found["flag"]


def is_numeric(cell: Cell) -> bool:
    if not isinstance(cell, str) or spelling(cell.strip('="')) is not None:
        return True
    value, flag = split_flag(cell)
    # A flagged year is more often a column's name.
    return bool(flag) and not re.fullmatch(r":|(19|20)\d\d", str(value))


def marks_shown(spellings: Iterable[Spelling]) -> set[str]:
    """The decimal marks that are proved in use, by numbers that can be read in only one way."""
    return {
        "." if each.comma is None else ","
        for each in spellings
        if each.point is None or each.comma is None
    }
