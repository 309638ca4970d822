"""The options of `read_table`, checked."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..common import InputError, one_of, whole_number
from ..data import listing, unknown_name
from ._cells import clean

FORMATS = ("csv", "excel", "parquet", "stata", "sas", "spss")
_OF_GRIDS = ("decimal", "thousands", "header", "skip", "last_row")
_APPLICABLE = {
    "csv": ("encoding", "delimiter", *_OF_GRIDS),
    "excel": ("sheet", "encoding", *_OF_GRIDS),
    "parquet": ("decimal", "thousands"),
}


@dataclass(frozen=True)
class Request:
    format: str | None
    sheet: str | int | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    thousands: str | None
    header: tuple[int, ...] | None  # empty if there is none
    skip: tuple[int, ...] | None
    last_row: int | None
    columns: tuple[str, ...] | None
    text: tuple[str, ...]
    numbers: tuple[str, ...]
    missing: Mapping[str | None, tuple[str, ...]]  # under None, those of every column

    def missing_in(self, name: str) -> tuple[str, ...]:
        return self.missing.get(name, () if name in self.text else self.missing.get(None, ()))

    def require_applicable(self, format: str) -> None:
        applicable = _APPLICABLE.get(format, ("encoding", "decimal", "thousands"))
        for option in ("sheet", "encoding", "delimiter", *_OF_GRIDS):
            if getattr(self, option) is not None and option not in applicable:
                raise InputError(f"{option} does not apply to a {format} file. Leave it out.")

    def chosen(self, names: Sequence[str]) -> list[str]:
        """The columns to return, once every name in the options is known to exist."""
        known = set(names)
        for option in ("columns", "text", "numbers", "missing"):
            for name in getattr(self, option) or ():
                if name is not None and name not in known:
                    raise InputError(
                        f"{option} names the column {name!r}, which the table lacks. "
                        + unknown_name(name, names)
                    )
        return list(names if self.columns is None else self.columns)


def _several(given: Any) -> list[Any]:
    if given is None:
        return []
    is_list = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    return list(given) if is_list else [given]


def _names(option: str, given: Any) -> tuple[str, ...]:
    names = _several(given)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{option} must be a list of column names in quotes, not {given!r}.")
    return tuple(dict.fromkeys(names))


def _rows(option: str, given: Any) -> tuple[int, ...] | None:
    if given is None:
        return None
    return tuple(sorted({whole_number(option, row, 1) for row in _several(given)}))


def _markers(given: Any) -> tuple[str, ...]:
    markers = _several(given)
    if any(isinstance(each, bool) or not isinstance(each, str | numbers.Real) for each in markers):
        raise InputError(f'missing must list text or numbers, as in ["x", -9], not {given!r}.')
    return tuple(clean(str(marker)) for marker in markers)


def _delimiter(given: Any) -> str:
    given = "\t" if given in ("tab", "\\t") else given
    is_character = isinstance(given, str) and len(given) == 1 and given.isascii()
    if not is_character or given.isalnum() or given in '"\r\n\0':
        raise InputError(f'delimiter must be one character such as ";" or "\\t", not {given!r}.')
    return str(given)


def _encoding(given: Any) -> str:
    try:
        "a".encode(given)
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f'encoding={given!r} is not known. Use a name such as "utf-8" or "cp1252".'
        ) from None
    return str(given)


def checked(**given: Any) -> Request:
    def optional(option: str, check: Any) -> Any:
        return None if given[option] is None else check(given[option])

    decimal = optional("decimal", lambda mark: one_of("decimal", mark, (".", ",")))
    thousands = optional("thousands", lambda mark: one_of("thousands", mark, (*",. '", "")))
    if decimal is not None and decimal == thousands:
        raise InputError(f"decimal and thousands are both {decimal!r}. They must differ.")
    text, quantities = _names("text", given["text"]), _names("numbers", given["numbers"])
    if both := [name for name in text if name in quantities]:
        raise InputError(f"Both text and numbers name {listing(both)}. Choose one.")
    columns = optional("columns", lambda names: _names("columns", names))
    if columns == ():
        raise InputError("columns is empty. Name some, or leave it out to read them all.")
    missing, header = given["missing"], given["header"]
    by_column = missing if isinstance(missing, Mapping) else {None: missing}
    return Request(
        format=optional("format", lambda name: one_of("format", name, FORMATS)),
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
        numbers=quantities,
        missing={name: _markers(markers) for name, markers in by_column.items()},
    )
