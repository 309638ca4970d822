"""Formats that store their columns' names and types: Parquet, Stata, SAS and SPSS."""

from __future__ import annotations

import datetime
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..common import MOST_ROWS, InputError, option, require_at_most
from ..data import declared_among, listing
from ._cells import MOST_EXACT, Cells, as_text, clean
from ._columns import as_labels, typed_columns, without_missing_codes
from ._reading import Findings, Request
from ._source import SPLIT_IT, Source, damaged, optional_library, parsing, require_room_for_table
from ._stored_dates import date_meaning

_BYTES_PER_ARROW_VALUE, _BYTES_PER_READSTAT_VALUE = 24, 64
_PADDED = re.compile(r"(?:N|Z|%0)(\d+)(?:\.0?[fg]?)?")  # SPSS's N5, SAS's Z5., Stata's %05.0f
_KINDS = {"stata": "a Stata file", "sas": "a SAS file", "spss": "an SPSS file"}
_CARD = 80  # SAS transport files are made of records this long


def _require_room_for(rows: int, columns: int, bytes_each: int, unpacked: int = 0) -> None:
    require_at_most(rows, MOST_ROWS, "It has {} rows", SPLIT_IT)
    require_room_for_table(rows, columns, bytes_each * rows * columns + 2 * unpacked)


def _cells_of(values: pd.Series) -> Cells:
    return Cells.of(values.astype(object))


def finished(
    name: str, values: pd.Series, request: Request, findings: Findings, rows_before: int = 0
) -> Any:
    """A column keeps the type that the file gives it, unless the options say otherwise."""
    is_number = values.dtype.kind in "iuf"
    is_text = pd.api.types.infer_dtype(values) == "string"
    if is_text or name in request.text or (name in request.numbers and not is_number):
        rows = rows_before + np.arange(1, len(values) + 1)
        return typed_columns({name: _cells_of(values)}, rows, request, findings, codes=[name])[name]
    if is_number and isinstance(values.dtype, np.dtype):
        return without_missing_codes(name, values.to_numpy(), request, findings)
    if declared := request.missing_in(name):
        cells = _cells_of(values)
        found = declared_among(cells.values, declared)
        findings.note_missing(name, map(as_text, found))
        values = values.mask(cells.holding(found))
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.cat.remove_categories(declared_among(values.cat.categories, declared))
    if isinstance(next(iter(values.dropna()), None), datetime.date) and values.dtype == object:
        return np.array([None if pd.isna(day) else day for day in values], dtype="datetime64[us]")
    return values.array


def _assembled(
    columns: Mapping[str, pd.Series], request: Request, findings: Findings
) -> pd.DataFrame:
    if not any(map(len, columns.values())):
        raise InputError("It has no rows of data. Export it again.")
    typed = {name: finished(name, each, request, findings) for name, each in columns.items()}
    return pd.DataFrame(typed, copy=False)


def from_arrow(column: Any) -> pd.Series:
    arrow = optional_library("pyarrow", "Parquet")
    if arrow.types.is_decimal(column.type):
        # Databases keep long codes as decimals. By way of text, a fraction is rounded only once.
        texts = column.cast(arrow.string())
        is_long = any(len(text or "") > 18 for text in texts.unique().to_pylist())
        whole = arrow.string() if is_long else arrow.int64()
        column = texts.cast(whole if column.type.scale == 0 else arrow.float64())
    values: pd.Series = column.to_pandas(date_as_object=False)
    has_gaps = column.null_count > 0
    if arrow.types.is_integer(column.type) and has_gaps and values.abs().max() >= MOST_EXACT:
        values = column.cast(arrow.string()).to_pandas()  # floats would lose its last digits
    elif arrow.types.is_boolean(column.type) and has_gaps:
        values = values.astype("boolean")
    return values


def require_distinct_names(schema: Any) -> None:
    if repeated := [name for name, count in Counter(schema.names).items() if count > 1]:
        raise InputError(f"It has more than one column named {listing(repeated)}. Rename them.")


def stated_ranges(schema: Any, rows: int) -> dict[str, range]:
    """The indexes of consecutive ids, which pandas stores as ranges and not as columns."""
    ranges = {
        str(index["name"]): range(index["start"], index["stop"], index["step"])
        for index in (schema.pandas_metadata or {}).get("index_columns", [])
        if isinstance(index, dict) and index["name"] not in (None, *schema.names)
    }
    # A file that holds part of a table still states the whole table's range.
    return {name: ids for name, ids in ranges.items() if len(ids) == rows}


def read_parquet(source: Source, request: Request, findings: Findings) -> pd.DataFrame:
    parquet = optional_library("pyarrow.parquet", "Parquet")
    with source.open() as file, parsing("a Parquet file"):
        stored = parquet.ParquetFile(file, page_checksum_verification=True)
        names, about = stored.schema_arrow.names, stored.metadata
        require_distinct_names(stored.schema_arrow)
        ranges = stated_ranges(stored.schema_arrow, about.num_rows)
        chosen = request.chosen([*ranges, *names])
        groups = map(about.row_group, range(about.num_row_groups))
        parts = (group.column(place) for group in groups for place in range(group.num_columns))
        unpacked = sum(
            part.total_uncompressed_size for part in parts if part.path_in_schema in chosen
        )
        _require_room_for(about.num_rows, len(chosen), _BYTES_PER_ARROW_VALUE, unpacked)
        table = stored.read(columns=[name for name in chosen if name not in ranges])
        columns = {
            name: pd.Series(ranges[name]) if name in ranges else from_arrow(table[name])
            for name in chosen
        }
    return _assembled(columns, request, findings)


def _labelled(
    name: str, values: pd.Series, labels: Mapping[Any, str], request: Request, findings: Findings
) -> pd.Series:
    """The column as categories if every value has a label, and otherwise as a quantity."""
    findings.note("value_labels", name, {as_text(code): label for code, label in labels.items()})
    declared = request.missing_in(name)
    observed = sorted(values.dropna().unique().tolist())
    absent = [code for code in observed if declared_among([code, labels.get(code, code)], declared)]
    findings.note_missing(name, map(as_text, absent))
    values = values.mask(values.isin(absent)) if absent else values
    if name in request.numbers or name in request.text:
        return values
    present = [code for code in observed if code not in absent and code != ""]
    if present and all(code in labels for code in present):
        texts = [clean(labels[code]) for code in present]
        counts = Counter(texts)  # two places may share a name
        categories = [
            text if counts[text] == 1 and text else f"{text} ({as_text(code)})".strip()
            for text, code in zip(texts, present, strict=True)
        ]
        codes = pd.Index(present).get_indexer(pd.Index(values))
        return pd.Series(pd.Categorical.from_codes(codes, pd.Index(categories)))
    if special := [code for code in present if code in labels]:
        shown = listing(special, lambda code: f"{as_text(code)} = {labels[code]!r}")
        findings.doubt_column(
            "labels",
            name,
            f"has labels for only some values ({shown}), and was read without them. List those "
            "that stand for no value in missing, or list the column in numbers or text.",
        )
    return values


def _as_displayed(name: str, values: pd.Series, display: str, request: Request) -> pd.Series:
    """Recover whole numbers and zero-padded codes, which these formats hold as floats."""
    if values.dtype == object and pd.api.types.infer_dtype(values) in ("integer", "empty"):
        values = values.astype(float)
    if values.dtype.kind not in "if" or not (values.dropna().abs() < 2**53).all():
        return values
    if not (values.dropna() % 1 == 0).all():
        return values
    padded = _PADDED.fullmatch(display)
    if padded and name not in request.numbers:
        cells = _cells_of(values)
        absent, width = (
            ("", *declared_among(cells.values, request.missing_in(name))),
            int(padded[1]),
        )
        cells.values = [
            "" if each in absent else as_text(each).zfill(width) for each in cells.values
        ]
        return pd.Series(as_labels(cells))
    return values if values.hasnans else values.astype(np.int64)


def _dated(
    name: str, values: pd.Series, format: str, display: str, request: Request, findings: Findings
) -> pd.Series:
    """A code that the user calls missing must go before it is taken for a date."""
    if (meaning := date_meaning(format, display)) is None:
        return values
    known = pd.Series(without_missing_codes(name, values.to_numpy(), request, findings))
    try:
        shown = {count: meaning(count) for count in known.dropna().unique().tolist()}
    except (OverflowError, ValueError):  # The numbers are beyond any calendar.
        return values
    return known.map(shown) if shown else known


def _require_whole_transport(source: Source, about: Any, rows: int) -> None:
    """A transport file states no number of rows, but ends in a whole row and then blanks."""
    data = source.read()
    start = data.find(b"HEADER RECORD*******OBS") + _CARD
    rest = data[start + rows * sum(about.variable_storage_width.values()) :]
    if rest.strip(b" \0") or len(data) % _CARD:
        raise damaged("a SAS transport file", "it does not end with a whole row of one data set")


def read_package_file(
    source: Source, format: str, request: Request, findings: Findings
) -> pd.DataFrame:
    """Read the file of a statistical package (Stata, SAS or SPSS), through pyreadstat."""
    readstat = optional_library("pyreadstat", _KINDS[format])
    is_portable = source.head.startswith(b"HEADER") or b"SPSS PORT FILE" in source.head
    reader = {
        "stata": readstat.read_dta,
        "sas": readstat.read_xport if is_portable else readstat.read_sas7bdat,
        "spss": readstat.read_por if is_portable else readstat.read_sav,
    }[format]
    options = {} if request.encoding is None else {"encoding": request.encoding}
    with source.on_disk() as path, parsing(_KINDS[format]):
        try:
            extra = {"user_missing": True} if reader is readstat.read_sav else {}
            _, about = reader(path, metadataonly=True, **options, **extra)
            chosen = request.chosen(about.column_names)
            rows = about.number_rows or source.size // (8 * max(about.number_columns, 1))
            _require_room_for(rows, len(chosen), _BYTES_PER_READSTAT_VALUE)
            table, _ = reader(path, usecols=chosen, **options)
        except (UnicodeError, readstat.ReadstatError) as error:
            if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
                raise InputError(
                    "Its text is not in the encoding that it states.",
                    remedy="Give the right one, as in "
                    f"{option('encoding', 'cp1252', double=True)}.",
                ) from None
            raise
        if reader is readstat.read_xport:
            _require_whole_transport(source, about, len(table))
        elif about.number_rows and len(table) != about.number_rows:
            raise damaged(_KINDS[format], f"it has {len(table):,} of {about.number_rows:,} rows")
    columns = {}
    for name in chosen:
        if label := about.column_names_to_labels.get(name):
            findings.note("labels", name, label)
        for span in about.missing_ranges.get(name, ()):
            ends = dict.fromkeys(map(as_text, (span["lo"], span["hi"])))
            findings.note_missing(name, [" to ".join(ends)])
        values = table[name]
        if labels := about.variable_value_labels.get(name):
            values = _labelled(name, values, labels, request, findings)
        display = about.original_variable_types.get(name) or ""
        if name not in request.numbers and values.dtype.kind in "if":
            values = _dated(name, values, format, display, request, findings)
        columns[name] = _as_displayed(name, values, display, request)
    return _assembled(columns, request, findings)
