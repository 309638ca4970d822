"""Parquet files, through PyArrow."""

from __future__ import annotations

from collections import Counter
from typing import Any

import pandas as pd

from ..common import InputError
from ..data import listing
from ._findings import Findings, optional_library
from ._numbers import MOST_EXACT
from ._request import Request
from ._source import Source, parsing
from ._stored import assembled, require_room_for

_BYTES_PER_VALUE = 24


def _from_arrow(column: Any) -> pd.Series:
    arrow = optional_library("pyarrow", "Parquet")
    if arrow.types.is_decimal(column.type):
        # Databases keep long codes as decimals. By way of text, a fraction is rounded only once.
        texts = column.cast(arrow.string())
        is_long = any(len(text or "") > 18 for text in texts.unique().to_pylist())
        whole = arrow.string() if is_long else arrow.int64()
        column = texts.cast(whole if column.type.scale == 0 else arrow.float64())
    values: pd.Series = column.to_pandas(date_as_object=False)
    if (
        arrow.types.is_integer(column.type)
        and column.null_count
        and values.abs().max() >= MOST_EXACT
    ):
        values = column.cast(arrow.string()).to_pandas()  # floats would lose its last digits
    elif arrow.types.is_boolean(column.type) and column.null_count:
        values = values.astype("boolean")
    return values


def _ranges(schema: Any) -> dict[str, range]:
    """pandas stores an index of consecutive ids as a range, and not as a column."""
    return {
        str(index["name"]): range(index["start"], index["stop"], index["step"])
        for index in (schema.pandas_metadata or {}).get("index_columns", [])
        if isinstance(index, dict) and index["name"] not in (None, *schema.names)
    }


def read_parquet(source: Source, request: Request, findings: Findings) -> pd.DataFrame:
    parquet = optional_library("pyarrow.parquet", "Parquet")
    with source.open() as file, parsing("a Parquet file"):
        stored = parquet.ParquetFile(file, page_checksum_verification=True)
        names, about = stored.schema_arrow.names, stored.metadata
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"It has more than one column named {listing(repeated)}. Rename them.")
        ranges = _ranges(stored.schema_arrow)
        # A part of a table keeps the whole one's range.
        ranges = {name: ids for name, ids in ranges.items() if len(ids) == about.num_rows}
        chosen = request.chosen([*ranges, *names])
        groups = map(about.row_group, range(about.num_row_groups))
        parts = (group.column(place) for group in groups for place in range(group.num_columns))
        unpacked = sum(
            part.total_uncompressed_size for part in parts if part.path_in_schema in chosen
        )
        require_room_for(about.num_rows, len(chosen), _BYTES_PER_VALUE, unpacked)
        table = stored.read(columns=[name for name in chosen if name not in ranges])
        columns = {
            name: pd.Series(ranges[name]) if name in ranges else _from_arrow(table[name])
            for name in chosen
        }
    return assembled(columns, request, findings)
