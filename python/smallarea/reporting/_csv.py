"""CSV files that are safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import re

import pandas as pd

from ..common import warn
from ..data import listing

# A signed number, or a sign alone, is not run by a spreadsheet.
_FORMULA = re.compile(r"\s*(?![+-]+\Z|[+-][0-9]*\.?[0-9]+\Z)[=+\-@]")


def csv_bytes(table: pd.DataFrame) -> bytes:
    """Text that a spreadsheet would run gets an apostrophe, in `table` too, and a warning."""
    changed: dict[str, None] = {}

    def inert(text: str) -> str:
        if not _FORMULA.match(text):
            return text
        changed[text] = None
        return "'" + text

    texts = [name for name in table if not pd.api.types.is_numeric_dtype(table[name].dtype)]
    for name in texts:
        table[name] = table[name].map(inert)
    table = table.rename(columns=inert)
    if changed:
        warn(
            f"A spreadsheet would run {listing(changed)} as a formula, so the CSV file has an "
            "apostrophe before each. Export to .xlsx or .parquet to keep such text exactly."
        )
    text = table.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    # Without the byte-order mark, Excel reads UTF-8 in a legacy code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", errors="replace")
