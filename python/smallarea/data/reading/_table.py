"""`read_table`: a file's table, as a pandas one."""

from __future__ import annotations

import os
from collections.abc import Sequence

import pandas as pd

from ..._atomic import as_path
from ..._errors import FileError


def read_table(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | Sequence[int] | None = None,
    rows: int | None = None,
    columns: Sequence[str] | None = None,
    text: Sequence[str] = (),
    missing: Sequence[str | float] = (),
) -> pd.DataFrame:
    """Read a CSV, Excel or Parquet file. Codes keep their leading zeros."""
    file = as_path(path)
    try:
        if file.suffix == ".parquet":
            return pd.read_parquet(file)
        if file.suffix == ".xlsx":
            table = pd.read_excel(file, sheet or 0, dtype=str, keep_default_na=False)
        else:
            table = pd.read_csv(
                file, sep=delimiter or ",", dtype=str, keep_default_na=False, encoding=encoding
            )
    except OSError as error:
        raise FileError(f"{str(file)!r} cannot be read: {error.strerror}.") from None
    for name in table:
        values = table[name].mask(table[name].isin(["", "NA", *missing]))
        if name not in text and not values.str.match(r"0\d").any():
            numbers = pd.to_numeric(values, errors="coerce")
            if numbers.count() == values.count():
                table[name] = numbers
    return table if columns is None else table[list(columns)]
