"""The state of one reading: the checked options of `read_table`, and what it has found out."""

from __future__ import annotations

import numbers
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..common import InputError, Integers, bare, one_of, option, warn, whole_number
from ..data import listing, unknown_name
from ._cells import Row, as_text, clean, filled

FORMATS = ("csv", "excel", "parquet", "stata", "sas", "spss")
_GRID_OPTIONS = ("decimal", "thousands", "header", "skip", "last_row")
_APPLICABLE = {
    "csv": ("encoding", "delimiter", *_GRID_OPTIONS),
    "excel": ("sheet", "encoding", *_GRID_OPTIONS),
    "parquet": ("decimal", "thousands"),
}

_MOST_OF_A_KIND = 3  # columns whose shared doubt is spelt out
_MOST_SET_ASIDE = 200  # pandas copies attrs in every operation


def _fits(name: object, pattern: str) -> bool:
    if "*" not in pattern:
        return name == pattern
    return re.fullmatch(".*".join(map(re.escape, re.split(r"\*+", pattern))), str(name)) is not None


class _Patterns(tuple[str, ...]):
    """Names of columns, in which a star stands for any text, as for eighty replicate weights."""

    def __contains__(self, name: object) -> bool:
        return any(_fits(name, pattern) for pattern in self)


@dataclass(frozen=True)
class Request:
    format: str | None
    member: str | None
    sheet: str | int | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    thousands: str | None
    header: tuple[int, ...] | None  # empty if the file has no header
    skip: tuple[int, ...] | None
    last_row: int | None
    columns: tuple[str, ...] | None
    text: tuple[str, ...]
    numbers: tuple[str, ...]
    missing: Mapping[str | None, tuple[str, ...]]  # by column; those under None apply to all

    def missing_in(self, name: str) -> tuple[str, ...]:
        return self.missing.get(name, () if name in self.text else self.missing.get(None, ()))

    def require_applicable(self, format: str) -> None:
        applicable = _APPLICABLE.get(format, ("encoding", "decimal", "thousands"))
        for argument in ("sheet", "encoding", "delimiter", *_GRID_OPTIONS):
            if getattr(self, argument) is not None and argument not in applicable:
                raise InputError(f"{argument} does not apply to a {format} file. Leave it out.")

    def chosen(self, names: Sequence[str]) -> list[str]:
        """The columns to return, once every name in the options is known to exist."""
        known = set(names)
        for argument in ("columns", "text", "numbers", "missing"):
            for name in getattr(self, argument) or ():
                is_pattern = argument == "numbers" and any(_fits(each, name) for each in names)
                if name is not None and name not in known and not is_pattern:
                    raise InputError(
                        f"{bare(argument)} names the column {name!r}, which the table lacks. "
                        + unknown_name(name, names)
                    )
        return list(names if self.columns is None else self.columns)


def _several(given: Any) -> list[Any]:
    if given is None:
        return []
    is_list = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    return list(given) if is_list else [given]


def _names(argument: str, given: Any) -> tuple[str, ...]:
    names = _several(given)
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            f"{bare(argument)} must be a list of column names in quotes, not {given!r}."
        )
    return tuple(dict.fromkeys(names))


def _rows(argument: str, given: Any) -> tuple[int, ...] | None:
    if given is None:
        return None
    return tuple(sorted({whole_number(argument, row, 1) for row in _several(given)}))


def _markers(given: Any) -> tuple[str, ...]:
    markers = _several(given)
    if any(isinstance(each, bool) or not isinstance(each, str | numbers.Real) for each in markers):
        raise InputError(
            f'{bare("missing")} must list text or numbers, as in ["x", -9], not {given!r}.'
        )
    return tuple(clean(str(marker)) for marker in markers)


def _delimiter(given: Any) -> str:
    given = "\t" if given in ("tab", "\\t") else given
    is_character = isinstance(given, str) and len(given) == 1 and given.isascii()
    if not is_character or given.isalnum() or given in '"\r\n\0':
        raise InputError(
            f'{bare("delimiter")} must be one character such as ";" or "\\t", not {given!r}.'
        )
    return str(given)


def _encoding(given: Any) -> str:
    try:
        "a".encode(given)
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"{option('encoding', given)} is not known.",
            remedy='Use a name such as "utf-8" or "cp1252".',
        ) from None
    return str(given)


def checked_request(**given: Any) -> Request:
    def optional(argument: str, check: Any) -> Any:
        return None if given[argument] is None else check(given[argument])

    decimal = optional("decimal", lambda mark: one_of("decimal", mark, (".", ",")))
    thousands = optional("thousands", lambda mark: one_of("thousands", mark, (*",. '", "")))
    if decimal is not None and decimal == thousands:
        raise InputError(f"decimal and thousands are both {decimal!r}. They must differ.")
    text, quantities = _names("text", given["text"]), _names("numbers", given["numbers"])
    if both := [name for name in text if name in _Patterns(quantities)]:
        raise InputError(f"Both text and numbers name {listing(both)}. Choose one.")
    columns = optional("columns", lambda names: _names("columns", names))
    if columns == ():
        raise InputError("columns is empty. Name some, or leave it out to read them all.")
    missing, header = given["missing"], given["header"]
    by_column = missing if isinstance(missing, Mapping) else {None: missing}
    return Request(
        format=optional("format", lambda name: one_of("format", name, FORMATS)),
        member=optional("member", str),
        sheet=optional(
            "sheet", lambda key: key if isinstance(key, str) else whole_number("sheet", key, 1)
        ),
        encoding=optional("encoding", _encoding),
        delimiter=optional("delimiter", _delimiter),
        decimal=decimal or {",": ".", ".": ","}.get(thousands),
        thousands=thousands,
        header=() if type(header) is int and header == 0 else _rows("header", header),
        skip=_rows("skip", given["skip"]),
        last_row=optional("last_row", lambda row: whole_number("last_row", row, 1)),
        columns=columns,
        text=text,
        numbers=_Patterns(quantities),
        missing={name: _markers(markers) for name, markers in by_column.items()},
    )


class Findings:
    """What reading has found out: the table's `attrs`, and the doubts to warn of."""

    def __init__(self) -> None:
        self.attrs: dict[str, Any] = {"set_aside": []}
        self.rows: Integers | None = None  # each row's number, if it is not its place from 1
        self._doubts: dict[str, Row] = {}
        self._column_doubts: dict[str, dict[str, str]] = defaultdict(dict)

    def set_aside(self, number: int, row: Row, reason: str) -> None:
        if len(self.attrs["set_aside"]) < _MOST_SET_ASIDE:
            cells = [as_text(cell) for cell in filled(row)]
            self.attrs["set_aside"].append({"row": int(number), "reason": reason, "cells": cells})

    def note(self, topic: str, name: str, value: Any) -> None:
        self.attrs.setdefault(topic, {})[name] = value

    def note_missing(self, name: str, markers: Iterable[str]) -> None:
        if known := {*markers, *self.attrs.get("missing", {}).get(name, ())}:
            self.note("missing", name, sorted(known))

    def doubt(self, message: str, total: Row | None = None) -> None:
        """`total` is the row that the doubt is about, if that may be a row of totals."""
        self._doubts[message] = total or []

    def doubt_column(self, kind: str, name: str, predicate: str) -> None:
        self._column_doubts[kind][name] = f"Column {name!r} {predicate}"

    @property
    def doubts(self) -> int:
        """The number of doubts that are not about one column."""
        return len(self._doubts)

    def take_doubts(self, other: Findings) -> None:
        """Moves the other's doubts about columns here, so that each is warned of once."""
        for kind, by_name in other._column_doubts.items():
            self._column_doubts[kind] |= by_name
        other.forget_doubts()

    def forget_doubts(self) -> None:
        self._doubts.clear()
        self._column_doubts.clear()

    def warn(self, place: str) -> None:
        """Warn of every doubt. One that many columns share is spelt out for only the first few."""
        messages = list(self._doubts)
        for by_name in self._column_doubts.values():
            messages.extend(list(by_name.values())[:_MOST_OF_A_KIND])
            if others := list(by_name)[_MOST_OF_A_KIND:]:
                messages[-1] += f" The like holds for {listing(others)}."
        for message in messages:
            cells = tuple(map(as_text, filled(self._doubts.get(message, []))))
            warn(f"{place}: {message}", code="total" if cells else "", cells=cells)
