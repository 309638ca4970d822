"""What the formats that store their columns' names and types have in common."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..common import MOST_ROWS, InputError, require_at_most, require_memory
from ._cells import Cells, as_text
from ._columns import typed_columns
from ._findings import Findings
from ._quantities import without_codes
from ._request import Request
from ._source import SPLIT_IT


def require_room_for(rows: int, columns: int, bytes_each: int, unpacked: int = 0) -> None:
    require_at_most(rows, MOST_ROWS, "It has {} rows", SPLIT_IT)
    require_memory(
        bytes_each * rows * columns + 2 * unpacked,
        f"Its {rows:,} rows of {columns:,} columns",
        "List only those that you need in columns, or split the file.",
    )


def cells_of(values: pd.Series) -> Cells:
    return Cells.of(values.astype(object))


def _finished(name: str, values: pd.Series, request: Request, findings: Findings) -> Any:
    """A column keeps the type that the file gives it, unless the options say otherwise."""
    is_number = values.dtype.kind in "iuf"
    is_text = pd.api.types.infer_dtype(values) == "string"
    if is_text or name in request.text or (name in request.numbers and not is_number):
        rows = np.arange(1, len(values) + 1)
        return typed_columns({name: cells_of(values)}, rows, request, findings, codes=[name])[name]
    if is_number and isinstance(values.dtype, np.dtype):
        return without_codes(name, values.to_numpy(), request, findings)
    if declared := request.missing_in(name):
        is_absent = (cells := cells_of(values)).holding(
            found := [cell for cell in cells.values if as_text(cell) in declared]
        )
        findings.note_missing(name, map(as_text, found))
        values = values.mask(is_absent)
    if isinstance(next(iter(values.dropna()), None), datetime.date) and values.dtype == object:
        return np.array([None if pd.isna(day) else day for day in values], dtype="datetime64[us]")
    return values.array


def assembled(
    columns: Mapping[str, pd.Series], request: Request, findings: Findings
) -> pd.DataFrame:
    if not any(map(len, columns.values())):
        raise InputError("It has no rows of data. Export it again.")
    finished = {name: _finished(name, each, request, findings) for name, each in columns.items()}
    return pd.DataFrame(finished, copy=False)
