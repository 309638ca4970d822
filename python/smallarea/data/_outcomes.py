"""Outcomes of single units."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats
from ._ids import listing
from ._table import column, is_blank, is_number, refuse_rows

_WORDS = {"yes": 1, "y": 1, "true": 1, "no": 0, "n": 0, "false": 0}


def _as_binary(value: Any) -> float:
    if isinstance(value, str):
        return _WORDS.get(value.strip().casefold(), -1)
    return float(value) if is_number(value) and value in (0, 1) else -1


def binary_in(table: pd.DataFrame, name: str) -> tuple[Floats, str]:
    """Ones, zeros and NaN for what is missing; and the value that counts as one, for display."""
    given = column(table, name, "The formula")
    codes, distinct = given.mask(is_blank(given)).factorize()
    meanings = np.array([*map(_as_binary, distinct.tolist()), np.nan])
    refuse_rows(
        table,
        meanings[codes] < 0,
        f"Column {name!r} must be 0 or 1, boolean, or yes or no, but is "
        f"{listing(distinct[meanings[:-1] < 0])}",
        "Recode it, and make the other answers missing.",
    )
    counted = distinct[meanings[:-1] == 1].tolist()
    return meanings[codes].astype(float), listing(
        [1 if value is not True and value == 1 else value for value in counted] or [1]
    )
