"""Where a table's rows stand in the user's file, so that messages can give those numbers.

The numbers travel in `attrs`, as one string, which pandas passes on without copying it.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd

from ..common import Integers

_KEY = "origin"
_WITNESSES, _COLUMNS_TRIED = 24, 30


def _witnesses(table: pd.DataFrame, name: Any) -> list[str]:
    places = np.linspace(0, len(table) - 1, _WITNESSES, dtype=np.intp)
    return [str(value)[:20] for value in np.asarray(table[name].array.take(places), dtype=object)]


def note_origin(table: pd.DataFrame, file: str, rows: Integers) -> None:
    """Records each row's number in the file. A row that is not from the file has the number 0.

    Some values of its most varied column are kept too, to show if the rows are later reordered.
    """
    steps = np.diff(rows, prepend=0)
    starts = np.flatnonzero(np.diff(steps, prepend=steps[:1] - 1))
    counts = np.diff(starts, append=len(steps))
    origin: dict[str, Any] = {
        "file": file,
        "steps": steps[starts].tolist(),
        "counts": counts.tolist(),
    }
    if table.size:
        seen = {name: _witnesses(table, name) for name in table.columns[:_COLUMNS_TRIED]}
        origin["watched"] = [*max(seen.items(), key=lambda each: len(set(each[1])))]
    table.attrs[_KEY] = json.dumps(origin)


def _noted(table: pd.DataFrame) -> dict[str, Any] | None:
    noted = table.attrs.get(_KEY)
    return json.loads(noted) if isinstance(noted, str) and noted.startswith('{"file"') else None


def origin_of(table: pd.DataFrame) -> tuple[str, Integers] | None:
    """The file's name, and the row there of each of the labels 0, 1, 2 and so on."""
    if (origin := _noted(table)) is None:
        return None
    return origin["file"], np.repeat(origin["steps"], origin["counts"]).cumsum()


def pass_origin(source: pd.DataFrame, table: pd.DataFrame, rows: Any = slice(None)) -> pd.DataFrame:
    """Returns `table`, noting that it begins with these `rows` of `source`."""
    if (origin := origin_of(source)) is not None and len(origin[1]) == len(source):
        numbers = origin[1][rows]
        note_origin(table, origin[0], np.pad(numbers, (0, len(table) - len(numbers))))
    return table


def forget_stale_origin(table: pd.DataFrame) -> None:
    """pandas keeps `attrs` when rows are sorted or dropped, and the numbers would then mislead."""
    if (origin := _noted(table)) is None:
        return
    is_sound = table.index.equals(pd.RangeIndex(sum(origin["counts"])))
    if is_sound and "watched" in origin:
        name, seen = origin["watched"]
        is_sound = name in table.columns and _witnesses(table, name) == seen
    if not is_sound:
        del table.attrs[_KEY]


def in_file(table: pd.DataFrame, labels: Any) -> tuple[str, Integers] | None:
    """The file's name and its numbers for the rows with these labels, if it has them all."""
    labels = np.asarray(labels)
    if (origin := origin_of(table)) is None or labels.dtype.kind != "i":
        return None
    file, rows = origin
    is_known = ((labels >= 0) & (labels < len(rows))).all() and rows[labels].all()
    return (file, rows[labels]) if is_known else None
