"""How many columns a formula's terms make, and whether there is room for them."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from ..common import MOST_ENTRIES, MOST_TERMS, require_at_most, require_memory

_CATEGORY = re.compile(r"C\(`?([^`,()]+)`?[,)]")


def least_widths(terms: Any, table: pd.DataFrame, categories: Collection[str]) -> dict[str, int]:
    """Known before the columns are made, which for a column of ids could exhaust the memory."""

    def width(factor: Any) -> int:
        name = called[1] if (called := _CATEGORY.match(factor.expr)) else factor.expr
        return max(int(table[name].nunique()) - 1, 1) if name in categories else 1

    return {str(term): math.prod(map(width, term.factors)) for term in terms}


def widths_of(specification: Any) -> dict[str, int]:
    return {str(term): len(columns) for term, _, columns in specification.structure}


def require_room(widths: Mapping[str, int], rows: int, *, copies: int) -> None:
    count, widest = sum(widths.values()), max(widths, key=widths.__getitem__, default="")
    remedy = "Use fewer terms, or sum like rows into cells."
    if widths.get(widest, 0) > count / 4 > 10:
        remedy = (
            f"The term {widest!r} alone has {widths[widest]:,}. Leave it out, or make it a random "
            "effect, with effects=[IID('column')]."
        )
    require_at_most(count, MOST_TERMS, "The formula makes {} columns or more", remedy)
    what = f"{rows:,} rows of {count:,} columns"
    require_at_most(rows * count, MOST_ENTRIES, f"The formula's {what} are {{}} numbers", remedy)
    require_memory(8 * copies * rows * count, f"The formula's {what}", remedy)
