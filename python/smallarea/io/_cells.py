"""Cells as a file holds them, before their columns have names or types."""

from __future__ import annotations

import datetime
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..common import Integers, Mask
from ..data import listing

Cell = str | int | float | datetime.datetime  # an empty one is ""
Row = list[Cell]

_INVISIBLE = {0xA0: " ", 0x202F: " ", 0x2009: " ", 0x2007: " ", 0x200B: None, 0xFEFF: None}


def clean(text: str) -> str:
    """Without the differences that nobody can see, which would keep equal ids from matching."""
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
    """A column as a spreadsheet names it."""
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
    codes: Integers  # of each row, its position in `values`
    is_code: bool = False  # the file's own formatting says so

    @classmethod
    def of(cls, cells: Any, is_code: bool = False) -> Cells:
        codes, distinct = pd.factorize(np.asarray(cells, dtype=object))
        values = distinct.tolist()
        if (codes < 0).any():  # NaN
            codes, values = np.where(codes < 0, len(values), codes), [*values, ""]
        if (
            pd.api.types.infer_dtype(distinct, skipna=False) == "string"
            and "".join(values).isascii()
        ):
            return cls(list(map(str.strip, values)), codes, is_code)  # the same, but faster
        values = [clean(value) if isinstance(value, str) else value for value in values]
        return cls(values, codes, is_code)

    def holding(self, values: Collection[Cell]) -> Mask:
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

    rows: Integers  # those that are not empty
    usual_decimal: str | None  # what to assume if the numbers do not show it

    def row(self, number: int) -> Row: ...

    def width(self, header: Sequence[int], body: Integers) -> int:
        """The number of columns, once the rows are known to line up with the header."""

    def columns(
        self, body: Integers, positions: Sequence[int], verbatim: Collection[int]
    ) -> list[Column]:
        """Those at the `verbatim` positions are never `Parsed`."""
