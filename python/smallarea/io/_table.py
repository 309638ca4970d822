"""`read_table`, which hands a file to the reader of its format and names it in any message."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ..common import InputError, as_path
from ..data import note_origin
from ._delimited import Delimited
from ._excel import read_sheet
from ._grids import table_of
from ._reading import Findings, Request, checked_request
from ._source import format_of, naming, open_source
from ._stored import read_package_file, read_parquet


def _read(path: Path, request: Request, findings: Findings) -> pd.DataFrame:
    source = open_source(path, request.member, findings)
    findings.attrs["format"] = format = request.format or format_of(source)
    request.require_applicable(format)
    if format == "csv":
        return table_of(Delimited(source.read(), request, findings), request, findings)
    if format == "excel":
        return table_of(read_sheet(source, request, findings), request, findings)
    if format == "parquet":
        return read_parquet(source, request, findings)
    return read_package_file(source, format, request, findings)


def read_table(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    member: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | Sequence[int] | None = None,
    skip: Sequence[int] | None = None,
    last_row: int | None = None,
    columns: Sequence[str] | None = None,
    text: Sequence[str] = (),
    numbers: Sequence[str] = (),
    missing: Sequence[str | float] | Mapping[str, Sequence[str | float]] = (),
) -> pd.DataFrame:
    """Read the table in a CSV, Excel, Parquet, Stata, SAS or SPSS file.

    The options are needed only where the file is ambiguous, and an error or a warning then names
    the one to give. Rows count from 1, as a spreadsheet shows them.

    Parameters
    ----------
    path
        The file, which may be compressed with gzip, bzip2, xz or zip.
    format
        "csv" (any delimited text), "excel", "parquet", "stata", "sas" or "spss". By default the
        contents decide.
    member
        The file to read in a zip archive, if it holds several tables.
    sheet
        A sheet's name, or its position from 1.
    encoding, delimiter
        The text's encoding, such as "cp1250", and what separates its fields, such as ";".
    decimal, thousands
        The marks in numbers that are written as text.
    header
        The row of names, several rows to join, or 0 if there is none.
    skip
        Rows to leave out.
    last_row
        The last row of data. With it, no row is taken for a footnote or a total.
    columns
        The columns to return, in this order.
    text, numbers
        Columns to keep as text, and columns that must be numbers. Among those, a star stands for
        any text, as in "PWGTP*".
    missing
        Further values that mean "missing": in every column but those in `text`, or by column.

    Returns
    -------
    pandas.DataFrame
        The rows in the file's order. Its `attrs` say how the file was read and what was set aside.
    """
    options = dict(locals())  # Only the arguments exist so far.
    file = as_path(options.pop("path"))
    request, findings = checked_request(**options), Findings()

    def place() -> str:
        has_sheets = findings.attrs.get("other_sheets")
        return repr(str(file)) + (f", sheet {findings.attrs['sheet']!r}" if has_sheets else "")

    try:
        with naming(place):
            table = _read(file, request, findings)
    except MemoryError:
        raise InputError(
            f"{place()} does not fit in the memory available. List only the columns that you need "
            "in columns, or split the file."
        ) from None
    table.attrs.update(findings.attrs.items())
    rows = np.arange(1, len(table) + 1) if findings.rows is None else findings.rows
    note_origin(table, file.name, rows)
    findings.warn(place())
    return table
