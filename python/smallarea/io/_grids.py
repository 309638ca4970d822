"""From a grid of cells to a table: its header, its body and its columns."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..common import InputError, Integers
from ..data import listing
from . import _census
from ._cells import Cells, Grid, filled, quoted
from ._columns import typed_columns
from ._findings import Findings
from ._footer import (
    doubt_headings,
    doubt_last_row,
    doubt_totals,
    refuse_repeated_header,
    without_notes,
    without_total,
)
from ._header import Header, find_header
from ._names import joined_names, unique_names
from ._numbers import is_numeric
from ._request import Request

_FIRST_ROWS = 200


def _require_rows(grid: Grid, request: Request) -> None:
    if len(grid.rows) == 0:
        raise InputError("It has no values. Copy or export it again.")
    for row in request.header or ():
        if row not in grid.rows:
            raise InputError(
                f"header names row {row}, which is empty. Rows count from 1, empty ones "
                f"included, and those with values run from {grid.rows[0]} to {grid.rows[-1]}."
            )
    if request.last_row is not None and request.last_row > grid.rows[-1]:
        raise InputError(
            f"last_row is {request.last_row}, but the values end in row {grid.rows[-1]}. Check "
            "that the file is whole, and correct last_row."
        )


def _locate(grid: Grid, request: Request, findings: Findings) -> tuple[Header, Integers]:
    _require_rows(grid, request)
    is_skipped = np.isin(grid.rows, request.skip or ())
    is_skipped |= grid.rows > (request.last_row or grid.rows[-1])
    rows = grid.rows[~is_skipped]
    examined = rows[rows >= min(request.header or [0])][:_FIRST_ROWS]
    if len(examined) == 0:
        raise InputError("skip and last_row leave no rows. Correct them.")
    header = find_header(grid, examined.tolist(), request, findings)
    body = rows[rows > header.end]
    if len(body) == 0:
        raise InputError(
            f"It has a header ({quoted(grid.row(header.rows[-1]))}) but no rows of data. Export it "
            "again, or check header and last_row."
        )
    if request.last_row is None:
        body = without_total(grid, without_notes(grid, body, header, findings), findings)
    else:
        doubt_last_row(grid, request.last_row, request.skip or (), findings)
    for number in rows[rows < min(header.rows, default=0)][:_FIRST_ROWS]:
        findings.set_aside(number, row := grid.row(number), "title")
        if not header.is_given and sum(map(is_numeric, filled(row))) > 1:
            findings.doubt(
                f"Row {number} ({quoted(row)}) has numbers, but was set aside as part of a title. "
                f"Give header={header.rows[-1]} to confirm that, or the header's true row."
            )
    for number in grid.rows[is_skipped][:_FIRST_ROWS]:
        findings.set_aside(number, grid.row(number), "skipped")
    findings.attrs["set_aside"].sort(key=lambda entry: entry["row"])
    findings.attrs |= {"header": header.rows, "first_row": int(body[0]), "last_row": int(body[-1])}
    inner = np.count_nonzero((grid.rows >= body[0]) & (grid.rows <= body[-1]))
    findings.attrs["empty_rows"] = int(body[-1] - body[0] + 1 - inner)
    return header, body


def table_of(grid: Grid, request: Request, findings: Findings) -> pd.DataFrame:
    header, body = _locate(grid, request, findings)
    width = grid.width(header.rows, body)
    written = joined_names(list(map(grid.row, header.rows)), width, briefly=not header.is_given)
    names = unique_names(written, findings)
    places = {name: place for place, name in enumerate(names)}
    chosen = request.chosen(names)
    needed = {*chosen, *(other for name in chosen for other in _census.companions(name, places))}
    codes = _census.geographies(names) | {name for name in needed if _census.role(name) == "A"}
    verbatim = {*request.text, *codes, *filter(_census.role, needed)}
    positions = sorted(places[name] for name in needed)
    read = grid.columns(body, positions, {places[name] for name in verbatim})
    by_place = dict(zip(positions, read, strict=True))
    refuse_repeated_header(grid, header, by_place, body)
    columns = {names[place]: column for place, column in by_place.items()}

    if request.columns is None:
        unnamed = [name for name in names if not written[places[name]]]
        empty = {
            name
            for name in unnamed
            if isinstance(column := columns[name], Cells) and not filled(column.values)
        }
        chosen = [name for name in chosen if name not in empty]
        if header.rows and (stray := [name for name in chosen[1:] if name in unnamed]):
            findings.doubt(
                f"There are values under no name, read as {listing(stray)}. Check that the header "
                "lines up with the data, and list the columns that you need in columns."
            )
    decoded = _census.decode(
        columns, [name for name in chosen if name not in request.text], body, findings
    )
    typed = typed_columns(
        {name: decoded.get(name, columns[name]) for name in chosen},
        body,
        request,
        findings,
        codes=codes,
        usual_decimal=grid.usual_decimal,
        known_decimal=grid.usual_decimal if decoded else None,
    )
    table = pd.DataFrame(typed, copy=False)
    if request.last_row is None:
        doubt_totals(grid, table, body, findings)
        doubt_headings(grid, table, body, findings)
    return table
