"""The ways that people write a number, and that they write its absence."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from ._cells import Cell

MOST_EXACT = 10**15  # spreadsheets keep 15 digits, and floats not many more
MARK_NAMES = {".": "point", ",": "comma"}

_MARKERS = re.compile(r"(?i)n/?a|n\.a\.?|<na>|-?nan|null|none|\\n|#n/a|\.{1,3}|\u2026|:|\.[a-z]")
# Statistical offices print a dash for zero as well as for "not available".
DASHES = frozenset(["-", "--", "---", "\u2013", "\u2014", "\u2212"])
SHEET_ERROR = re.compile(r"#[A-Z\xc0-\xde\xa1][A-Z\xc0-\xde/0_]+[!?]|#N[VB]|#N/D|#{3,}|Err:\d+")
CODE = re.compile(r"0[0-9][0-9.\-/ ]*|[0-9]{16,}")
FORMULA_TEXT = re.compile(r'="(.*)"')  # how CSV files keep Excel from dropping leading zeros

_PLAIN = re.compile(r"-?(?:0|[1-9][0-9]*)")
_SIGNS = "$\u20ac\xa3\xa5\xb1"
_PARTS = re.compile(
    rf"(?P<sign>[+-]?)(?P<before>[{_SIGNS}]?) ?(?P<late_sign>-?)(?P<digits>[0-9.,][0-9.,' ]*?)"
    rf"(?P<exponent>[eE][+-]?[0-9]+)? ?(?P<after>[%{_SIGNS}]?)"
)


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
    unit: str = ""

    def read(self, decimal: str) -> int | float | None:
        return self.point if decimal == "." else self.comma

    @property
    def is_ambiguous(self) -> bool:
        return self.point is not None and self.comma is not None and self.point != self.comma


def is_marker(text: str) -> bool:
    """Whether text among numbers can mean nothing but "missing"."""
    return _MARKERS.fullmatch(text) is not None


def _in_ascii(text: str) -> str:
    """Digits of any script, but not superscripts: those refer to footnotes."""

    def plain(character: str) -> str:
        if character.isdecimal():
            return str(unicodedata.decimal(character))
        is_wide = "\uff01" <= character <= "\uff5e"
        return unicodedata.normalize("NFKC", character) if is_wide else character

    return "".join(map(plain, text.translate(_TYPOGRAPHY)))


def spelling(cell: Cell, thousands: str | None = None) -> Spelling | None:
    """None if the cell is not a number. `thousands` is the only such separator to allow."""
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


def is_numeric(cell: Cell) -> bool:
    return not isinstance(cell, str) or spelling(cell.strip('="')) is not None


def marks_shown(spellings: Iterable[Spelling]) -> set[str]:
    """The decimal marks that some of these numbers cannot be read without."""
    return {
        "." if each.comma is None else ","
        for each in spellings
        if each.point is None or each.comma is None
    }
