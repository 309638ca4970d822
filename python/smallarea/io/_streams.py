"""Reading Parquet files, and folders of them, in chunks that have the types of the whole."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import unquote

import numpy as np
import pandas as pd

from ..common import InputError, explaining, in_python
from ..data import listing
from ._cells import Cells
from ._columns import typed_columns
from ._reading import Findings, Request
from ._source import Source, damaged, format_of, head_of, optional_library, parsing
from ._stored import finished, from_arrow, require_distinct_names, stated_ranges
from ._text_stream import TextStream

_BUFFER = 2**20  # bytes for each column; without it, a row group of any size is read whole
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"  # names the folder of the rows that lack its column


class Stream(Protocol):
    names: list[str]
    readable: list[str]  # the columns that hold plain values, of a type that the file settles

    def require_numbers(self, name: str) -> None:
        """Refuses a column that some stray words have made text, and names their rows."""

    def chunks(self, names: Sequence[str], rows: int, findings: Findings) -> Iterator[pd.DataFrame]:
        """The columns, at most so many rows at a time, indexed by the file's own row numbers."""


def _partitions(parts: list[Path], request: Request) -> pd.DataFrame:
    """A row per file, with the values that folders named like ``region=north`` give its rows."""
    pairs = ([name.partition("=") for name in part.parent.parts] for part in parts)
    found = [{unquote(key): unquote(text) for key, sign, text in each if sign} for each in pairs]
    columns: dict[str, Any] = {
        name: Cells.of([each.get(name, "").replace(_NO_PARTITION, "") for each in found])
        for name in dict.fromkeys(name for each in found for name in each)
    }
    numbers = np.arange(1, len(parts) + 1)
    return pd.DataFrame(typed_columns(columns, numbers, request, Findings(), usual_decimal="."))


class ParquetStream:
    def __init__(self, path: Path, files: list[Path], request: Request) -> None:
        self._arrow = optional_library("pyarrow", "Parquet")
        self._files, self._request = files, request
        self._parts = None if files == [path] else [file.relative_to(path) for file in files]
        schemas, count = [], 0
        for place in range(len(files)):
            with self._about(place), parsing("a Parquet file"), self._open(place) as stored:
                require_distinct_names(stored.schema_arrow)
                schemas.append(stored.schema_arrow)
                count += stored.metadata.num_rows
        if count == 0:
            raise InputError("It has no rows of data. Export it again.")
        self._schemas = schemas
        self._ranges = {} if self._parts else stated_ranges(schemas[0], count)
        self._folders = _partitions(self._parts or [], request)
        stored_names = (name for schema in schemas for name in schema.names)
        names = list(dict.fromkeys([*self._ranges, *stored_names, *self._folders.columns]))
        self.names = request.chosen(names)
        self._settled: dict[str, Any] = {}
        self.readable = [name for name in self.names if self._is_readable(name)]

    def _about(self, place: int) -> Any:
        return explaining("" if self._parts is None else f"In {str(self._parts[place])!r}: ")

    def _open(self, place: int) -> Any:
        return optional_library("pyarrow.parquet", "Parquet").ParquetFile(
            self._files[place],
            buffer_size=_BUFFER,
            pre_buffer=False,
            page_checksum_verification=True,
        )

    def _type(self, name: str) -> Any:
        """The Arrow type that holds every part's values, or None if no part stores the column."""
        having = [name in schema.names for schema in self._schemas]
        if not all(having) and (name in self._ranges or name in self._folders):
            return None
        if not all(having):
            with self._about(having.index(False)):
                raise InputError(f"It lacks the column {name!r}, which other parts have.")
        types = list(dict.fromkeys(schema.field(name).type for schema in self._schemas))
        try:
            each = [self._arrow.schema([(name, type)]) for type in types]
            return self._arrow.unify_schemas(each, promote_options="permissive").field(0).type
        except self._arrow.ArrowException:
            raise InputError(
                f"Column {name!r} has several types in its parts: {listing(types)}. Write them "
                "again, with one."
            ) from None

    def _is_readable(self, name: str) -> bool:
        try:
            type = self._type(name)
        except InputError:
            return False
        return type is None or not self._arrow.types.is_nested(type)

    def _batches(self, types: dict[str, Any], rows: int) -> Iterator[tuple[int, int, Any]]:
        """Each batch of rows, after the position of its file and that of its first row there."""
        schema = self._arrow.schema(types.items())
        for place in range(len(self._files)):
            with self._about(place), parsing("a Parquet file"), self._open(place) as stored:
                done = 0
                for batch in stored.iter_batches(rows, columns=list(types), use_threads=False):
                    if batch.num_rows:
                        yield (
                            place,
                            done,
                            batch.select(list(types)).cast(schema) if types else batch,
                        )
                    done += batch.num_rows
                if done != (stated := stored.metadata.num_rows):
                    raise damaged("a Parquet file", f"it has {done:,} of {stated:,} rows")

    def _settle(self, name: str) -> tuple[Any, pd.CategoricalDtype | None]:
        """The type to read a column as, and its categories, where one chunk cannot show them."""
        arrow, type = self._arrow, self._type(name)
        if type is not None and arrow.types.is_nested(type):
            raise InputError(f"Column {name!r} holds lists or records, and not single values.")
        if type is None or not (arrow.types.is_dictionary(type) or arrow.types.is_decimal(type)):
            return type, None
        columns = (batch[0] for _, _, batch in self._batches({name: type}, _BUFFER))
        if arrow.types.is_decimal(type):
            is_text = type.scale == 0 and any(
                from_arrow(each).dtype.kind == "O" for each in columns
            )
            return arrow.string() if is_text else type, None
        labels = arrow.array([], type.value_type)
        for each in columns:
            labels = arrow.concat_arrays([labels, each.dictionary]).unique()
        categories = pd.Index(labels.to_pandas())
        # Only pandas keeps an order among unordered categories. Others list them as they appear.
        if not type.ordered and not self._schemas[0].pandas_metadata:
            categories = categories.sort_values()
        return type, pd.CategoricalDtype(categories, type.ordered)

    def require_numbers(self, name: str) -> None:
        """The file states each column's type, so no single row is to blame for it."""

    def _index(self, place: int, numbers: pd.RangeIndex) -> pd.Index:
        if self._parts is None:
            return numbers
        codes: Any = [np.zeros(len(numbers), dtype=np.int8), np.arange(len(numbers))]
        levels: Any = [[self._parts[place].as_posix()], numbers]
        return pd.MultiIndex(levels, codes, names=["file", "row"], verify_integrity=False)

    def chunks(self, names: Sequence[str], rows: int, findings: Findings) -> Iterator[pd.DataFrame]:
        self._settled |= {name: self._settle(name) for name in names if name not in self._settled}
        types = {name: type for name in names if (type := self._settled[name][0]) is not None}
        for place, done, batch in self._batches(types, rows):
            end, columns = done + batch.num_rows, {}
            for name in names:
                if name in types:
                    with self._about(place), parsing("a Parquet file"):
                        values = from_arrow(batch[name])
                elif name in self._ranges:
                    values = pd.Series(self._ranges[name][done:end])
                else:
                    values = self._folders[name].iloc[np.full(end - done, place)]
                if (dtype := self._settled[name][1]) is not None:
                    values = values.cat.set_categories(dtype.categories)
                columns[name] = finished(name, values, self._request, findings, done)
            index = self._index(place, pd.RangeIndex(done + 1, end + 1, name="row"))
            yield pd.DataFrame(columns, index, copy=False)


def streamed_format(path: Path, given: str | None = None, member: str | None = None) -> str:
    """The format of a census on disk. Those that can only be read whole are refused."""
    if path.is_dir():
        return "parquet"
    head, is_packed = head_of(path, member)
    format = given or format_of(Source(path, head, None))
    if format != "csv" and (format != "parquet" or is_packed):
        raise InputError(
            "Only a CSV file, which may be compressed, or a plain Parquet file or folder can be "
            "read in chunks.",
            remedy="Save it as one of those"
            + in_python(", or read it whole with read_table and give that table.", "."),
        )
    return format


def open_stream(path: Path, files: list[Path], request: Request, findings: Findings) -> Stream:
    format = streamed_format(path, request.format, request.member)
    request.require_applicable(format)
    if format == "csv":
        return TextStream(path, request, findings)
    return ParquetStream(path, files, request)
