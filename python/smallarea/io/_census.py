"""The US Census Bureau's exports: their row of labels, and their special values."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from ..common import Integers, Mask
from ..data import CENSUS_CODES, CONTROLLED, role
from ._cells import Cell, Cells, Column, Row, as_text, in_rows
from ._reading import Findings

_GEOGRAPHY = re.compile(
    r"(?i)geo_?id|state|county( subdivision)?|tract|block( group)?|place|.* district( \(.*\))?|"
    r".* (microdata|tabulation|statistical) area"
)
_ADJACENCY_ROW = re.compile(r"[^\t]*\t(\d{5})?\t[^\t]+, [A-Z]{2}\t\d{5}\t*")
_CONTROLLED = ("*****", str(CONTROLLED))
_OPEN_ENDED = ("***", "-333333333")  # the margin of a median that is known only by a bound
_ABSENT = {"(X)", "N", "-", "**", "null", *_OPEN_ENDED, *_CONTROLLED, *map(str, CENSUS_CODES)}
_BOUND = re.compile(r"[\d,.]+[+-]|median[+-]")


def is_label_row(names: Row, row: Row) -> bool:
    return any(name in ("GEO_ID", "GEO.id") for name in names) and any(
        cell in ("Geography", "id", "Id", "Geographic Area Name") for cell in row
    )


def is_old_adjacency(rows: Collection[Row]) -> bool:
    """Whether the rows begin the County Adjacency File of 2010, which has no header."""
    lines = ["\t".join(map(as_text, row)) for row in rows]
    return all(map(_ADJACENCY_ROW.fullmatch, lines)) and any(x[:2] == "\t\t" for x in lines[1:])


def geographies(names: Collection[str]) -> set[str]:
    """The columns of geographic codes, which stay text even in states with no leading zero."""
    is_census = any(map(role, names))
    return {name for name in names if is_census and _GEOGRAPHY.fullmatch(name)}


def companions(name: str, names: Collection[str]) -> list[str]:
    """The columns that say whether an estimate is a bound: its annotation and its margin."""
    if role(name) != "E" or "!!" in name:
        return []
    possible = (name + "A", re.sub(r"E(\d{3})?$", r"M\1", name))
    return [other for other in possible if other in names and other != name]


def _text(cell: Cell) -> str:
    return re.sub(r"^(-\d{9})\.0+$", r"\1", as_text(cell))


def _is_bound(column: Cells, margins: Iterable[str] = ()) -> Mask:
    return column.holding(
        [cell for cell in column.values if _BOUND.fullmatch(_text(cell)) or _text(cell) in margins]
    )


def _decoded(name: str, column: Cells, is_bound: Mask, findings: Findings) -> Cells:
    def meaning(cell: Cell) -> Cell:
        text = _text(cell)
        if role(name) == "A":
            return "" if text == "null" else cell
        if role(name) == "M" and text in _CONTROLLED:
            return 0
        if text in _ABSENT or _BOUND.fullmatch(text):
            return ""
        return cell

    values = [meaning(cell) for cell in column.values]
    pairs = zip(column.values, values, strict=True)
    absent = [_text(old) for old, new in pairs if new == "" and old != ""]
    if absent and role(name) != "A":
        findings.note("missing", name, sorted(absent))
    used, codes = np.unique(np.where(is_bound, len(values), column.codes), return_inverse=True)
    values.append("")
    return Cells([values[index] for index in used], codes)


def decode(
    columns: dict[str, Column], wanted: Iterable[str], body: Integers, findings: Findings
) -> dict[str, Any]:
    """The wanted variables with symbols made missing, but a controlled estimate's margin made 0."""
    decoded = {}
    for name in wanted:
        if role(name) is None or not isinstance(column := columns[name], Cells):
            continue
        is_bound = _is_bound(column) & (role(name) == "E")
        for other in companions(name, columns):
            if isinstance(companion := columns[other], Cells):
                is_bound |= _is_bound(companion, _OPEN_ENDED) & ~column.holding([""])
        if is_bound.any():
            example = as_text(column.values[column.codes[is_bound][0]])
            findings.doubt_column(
                "bound",
                name,
                f"has a top or bottom code ({example!r}) in {in_rows(body[is_bound])}. That is a "
                "bound and not an estimate, so it was read as missing. To keep it as written, "
                "list the column in text.",
            )
        decoded[name] = _decoded(name, column, is_bound, findings)
    return decoded
