"""The files of Stata, SAS and SPSS, through pyreadstat."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..common import InputError
from ..data import listing
from ._cells import as_text, clean
from ._columns import as_labels
from ._findings import Findings, optional_library
from ._request import Request
from ._source import Source, damaged, parsing
from ._stored import assembled, cells_of, require_room_for

_BYTES_PER_VALUE = 64
_PADDED = re.compile(r"(?:N|Z|%0)(\d+)(?:\.0?[fg]?)?")  # SPSS's N5, SAS's Z5., Stata's %05.0f
_KINDS = {"stata": "a Stata file", "sas": "a SAS file", "spss": "an SPSS file"}
_CARD = 80  # SAS transport files are made of records this long


def _labelled(
    name: str, values: pd.Series, labels: Mapping[Any, str], request: Request, findings: Findings
) -> pd.Series:
    """Categories if every value has a label. If only some do, the column is a quantity."""
    findings.note("value_labels", name, {as_text(code): label for code, label in labels.items()})
    declared = request.missing_in(name)
    observed = sorted(values.dropna().unique().tolist())
    absent = [
        code for code in observed if as_text(code) in declared or labels.get(code) in declared
    ]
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


def _as_stored(name: str, values: pd.Series, display: str, request: Request) -> pd.Series:
    """These formats hold whole numbers as floats, and codes as numbers shown with zeros."""
    if values.dtype == object and pd.api.types.infer_dtype(values) in ("integer", "empty"):
        values = values.astype(float)
    if values.dtype.kind not in "if" or not (values.dropna().abs() < 2**53).all():
        return values
    if not (values.dropna() % 1 == 0).all():
        return values
    padded = _PADDED.fullmatch(display)
    if padded and name not in request.numbers:
        cells = cells_of(values)
        absent, width = ("", *request.missing_in(name)), int(padded[1])
        texts = map(as_text, cells.values)
        cells.values = ["" if text in absent else text.zfill(width) for text in texts]
        return pd.Series(as_labels(cells))
    return values if values.hasnans else values.astype(np.int64)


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
            require_room_for(rows, len(chosen), _BYTES_PER_VALUE)
            table, _ = reader(path, usecols=chosen, **options)
        except (UnicodeError, readstat.ReadstatError) as error:
            if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
                raise InputError(
                    "Its text is not in the encoding that it states. Give the right one, as in "
                    'encoding="cp1252".'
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
        columns[name] = _as_stored(name, values, display, request)
    return assembled(columns, request, findings)
