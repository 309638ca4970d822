"""Eurostat's flags, which follow a value in its cell and are moved to a column of their own."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ..common import Integers
from ..data import declared_among
from ._cells import Cell, Cells, Column, in_rows, is_gap, spelling, split_flag
from ._reading import Findings, Request

_SUFFIX = "_flag"
_CORNER = re.compile(r"(?i).*\w\\(time(_period)?|geo)")  # as in unit,geo\time
# Elsewhere, only letters in Eurostat's order count, and never the m of millions or metres.
_USUAL = re.compile(r"b?c?d?e?f?n?p?r?s?u?z?(@[A-Z])?")


def is_from_eurostat(names: Sequence[Cell]) -> bool:
    return any(_CORNER.fullmatch(str(name)) for name in names)


def flagged_by(name: str) -> str:
    """The column whose flags a column of this name would hold."""
    return name.removesuffix(_SUFFIX)


def flags_asked_for(names: Sequence[str], request: Request) -> list[str]:
    """The columns of flags that the user has listed, which the file itself lacks."""
    return [
        name for name in request.columns or () if name not in names and flagged_by(name) in names
    ]


def _parted(cells: Cells, declared: Sequence[str], is_eurostat: bool) -> tuple[Cells, Cells] | None:
    """The values and their flags, or None unless some have flags and all are numbers or gaps."""
    if not any(isinstance(cell, str) and " " in cell for cell in cells.values):
        return None
    values: list[Cell] = []
    flags: list[Cell] = []
    for cell in cells.values:
        value, flag = split_flag(cell)
        if declared_among([cell], declared):
            value, flag = cell, ""
        elif not ((spelling(value) or is_gap(value)) and (is_eurostat or _USUAL.fullmatch(flag))):
            return None
        values.append(value)
        flags.append(flag)
    return (Cells(values, cells.codes), Cells(flags, cells.codes)) if any(flags) else None


def with_flags_apart(
    columns: dict[str, Column],
    names: Sequence[str],
    rows: Integers,
    request: Request,
    findings: Findings,
) -> tuple[dict[str, Column], set[str]]:
    """The columns, each followed by its flags if it has any, and the names of those added."""
    is_eurostat, asked = is_from_eurostat(names), flags_asked_for(names, request)
    result: dict[str, Column] = {}
    for name, column in columns.items():
        result[name], own = column, name + _SUFFIX
        if own in asked:
            result[own] = Cells([""], np.zeros(len(rows), dtype=np.intp))
        if not isinstance(column, Cells) or name in request.text or own in names:
            continue
        if (parted := _parted(column, request.missing_in(name), is_eurostat)) is None:
            continue
        if not (is_eurostat or name in request.numbers or own in asked):
            if all(parted[1].values):  # Letters after every number are a unit, or part of a label.
                continue
            example = next(cell for cell in column.values if split_flag(cell)[1])
            findings.doubt_column(
                "flag",
                name,
                f"has {example!r} in {in_rows(rows[column.holding([example])])}, read as a number "
                f"and a flag, which is in column {own!r}. List the column in numbers to confirm "
                "that, or else in text.",
            )
        result[name], result[own] = parted
    return result, result.keys() - columns.keys()
