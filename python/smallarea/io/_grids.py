"""From a grid of cells to a table, setting aside the notes and totals that are not data."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from ..common import InputError, Integers, bare, option
from ..data import is_total, listing, mentions_total, role, summing_row
from . import _census
from ._cells import Cells, Column, Grid, Row, cell_at, filled, in_rows, is_numeric, quoted
from ._columns import typed_columns
from ._flags import flagged_by, flags_asked_for, with_flags_apart
from ._header import Header, find_header, joined_names, unique_names
from ._reading import Findings, Request

_FIRST_ROWS, _ROWS_EXAMINED = 200, 300
_NOTE = re.compile(
    r"(?i)(data )?(sources?|(foot)?notes?|notas?|quellen?|fuentes?|fontes?|bron|k[a\xe4]ll?a|kilde|"
    r"anmerkung(en)?|hinweise?|stand|champ|lecture|legend|key|symbols?|n\.?b\.?|(last )?updated|"
    r"contact)(\(s\))? ?\d? ?:|(foot)?notes?$|sources?$|"
    r"copyright\b|[*\u2020\u2021\xa9\xb9\xb2\xb3]|# |```|_{3}|-{3}$|"
    r"(\(\w{1,2}\)|\[\w{1,2}\]|\[note \d+\]|\w\)) \S|https?://|\(\d+ rows?( affected)?\)"
)


def is_note(row: Row, width: int, numeric: set[int]) -> bool:
    cells = filled(row)
    if len(cells) == 1 and width > 1 and len(str(cells[0]).split()) >= 7:
        return True
    has_data = any(is_numeric(cell) for place, cell in enumerate(row) if place in numeric)
    is_short = not has_data and len(cells) < width
    # A note's unquoted commas can put a year under a column of numbers.
    is_prose = ":" in str(cells[0]) and sum(map(is_numeric, cells)) <= 1
    return bool(_NOTE.match(str(cells[0]))) and (len(cells) == 1 or is_prose or is_short)


def _may_be_note(row: Row, width: int, numeric: set[int]) -> bool:
    cells = filled(row)
    is_sparse = len(cells) <= min(2, width / 2) and not all(map(is_numeric, cells))
    has_values = any(is_numeric(cell) for place, cell in enumerate(row) if place in numeric - {0})
    is_text = bool(numeric) and not any(map(is_numeric, cells)) and len(row) < width
    return (is_sparse and not has_values) or is_text or is_note(row, width, numeric)


def _without_notes(grid: Grid, body: Integers, header: Header, findings: Findings) -> Integers:
    width = max((len(filled(grid.row(row))) for row in [*header.rows, *body[:5]]), default=0)
    tail: dict[int, Row] = {}
    for index in range(len(body) - 1, max(len(body) - _ROWS_EXAMINED, 0), -1):
        if not _may_be_note(row := grid.row(body[index]), width, header.numeric):
            break
        tail[index] = row
    for index, row in sorted(tail.items()):
        is_worded = is_note(row, width, header.numeric)
        is_sure = is_worded and (len(filled(row)) == 1 or ":" in str(filled(row)[0]))
        is_misplaced = len(filled(row)) == 1 and row.index(filled(row)[0]) in header.numeric
        if is_worded or is_misplaced or body[index] - body[index - 1] > 1:
            for later in range(index, len(body)):
                findings.set_aside(body[later], tail[later], "footnote")
            if not is_sure:
                findings.doubt(
                    f"From row {body[index]} ({quoted(row)}) on, the rows were taken for notes and "
                    f"set aside. Give {option('last_row', body[index - 1])} to confirm that, or "
                    "the last row that is data."
                )
            return body[:index]
    return body


def _without_total(grid: Grid, body: Integers, findings: Findings) -> Integers:
    """Set aside a last row called "Total", which would otherwise be modelled as one more area."""
    last = grid.row(body[-1])
    labels = [each for each in enumerate(last) if is_total(each[1])]
    if len(body) < 3 or not labels:
        return body
    others = np.union1d(body[:-1][:_ROWS_EXAMINED], body[:-1][-_ROWS_EXAMINED:])
    seen = {each for row in others for each in enumerate(grid.row(row))}
    if seen.issuperset(labels):  # a category, as in male, female and total
        return body
    findings.set_aside(body[-1], last, "total")
    findings.doubt(
        f"Row {body[-1]} ({quoted(last)}) was taken for a total of the others, and set aside. Give "
        f"{option('last_row', body[-2])} to confirm that, or {option('last_row', body[-1])} to "
        "read it as data.",
        total=last,
    )
    return body[:-1]


def without_ending(grid: Grid, body: Integers, header: Header, findings: Findings) -> Integers:
    """The rows without the notes and the total that may end a table."""
    return _without_total(grid, _without_notes(grid, body, header, findings), findings)


def _doubt_last_row(grid: Grid, last: int, skip: Collection[int], findings: Findings) -> None:
    """Warn if data go on below `last_row`, as when a job is rerun on next year's longer file."""
    if last + 1 in skip or last + 1 not in grid.rows:
        return
    kept, following = grid.row(last), grid.row(last + 1)
    is_like_data = sum(map(is_numeric, following)) >= max(sum(map(is_numeric, kept)) / 2, 1)
    is_labelled = any(is_total(cell) or _NOTE.match(str(cell)) for cell in following)
    if is_like_data and not is_labelled:
        findings.doubt(
            f"{option('last_row', last)} leaves out row {last + 1} ({quoted(following)}), which "
            f"looks like more data. Correct last_row, or list {last + 1} in skip to confirm."
        )


def refuse_repeated_header(
    grid: Grid, header: Header, columns: dict[int, Column], body: Integers
) -> None:
    names = grid.row(header.rows[-1]) if header.rows else []
    is_suspect = np.zeros(len(body), dtype=bool)
    for place, column in columns.items():
        name = cell_at(names, place)
        is_word = name != "" and not is_numeric(name)
        if is_word and isinstance(column, Cells) and name in column.values:
            is_suspect |= column.holding([name])
    wanted = {each for each in enumerate(names) if each[1] != ""}
    rows = [
        int(row)
        for row in body[is_suspect][:_ROWS_EXAMINED]
        if len(wanted.intersection(enumerate(grid.row(row)))) >= max(2, 0.75 * len(wanted))
    ]
    if rows:
        raise InputError(
            f"The header is repeated in {in_rows(rows)}. If the table goes on below, give "
            f"{option('skip', rows[:20])}; if another begins there, choose one with header and "
            "last_row."
        )


def _doubt_totals(grid: Grid, table: pd.DataFrame, body: Integers, findings: Findings) -> None:
    """Warn of a row that is the sum of the others, whatever it is called."""
    if summing := summing_row(table):
        row = grid.row(number := body[summing[0]])
        findings.doubt(
            f"Row {number} ({quoted(row)}) is the sum of the other rows in column "
            f"{summing[1]!r}, and was read as data. If it is a total, give "
            f"{option('skip', [number])}; if not, give {option('last_row', body[-1])}.",
            total=row,
        )


def _doubt_headings(grid: Grid, table: pd.DataFrame, body: Integers, findings: Findings) -> None:
    """Warn of headings and subtotals among the data."""
    labels = table.iloc[:, 0]
    if labels.dtype.kind != "O" or len(table) > 100_000:  # large tables have no headings
        return
    is_alone = table.iloc[:, 1:].isna().all(axis=1) & (table.shape[1] > 3)
    rows = [
        row
        for row in body[is_alone.to_numpy()][:_ROWS_EXAMINED]
        if len(cells := filled(grid.row(row))) == 1 and not is_numeric(cells[0])
    ]
    if rows:
        findings.doubt(
            f"There is only a label in {in_rows(rows)} ({quoted(grid.row(rows[0]))}), read as data "
            f"with missing values. List headings in skip, or give {option('last_row', body[-1])} "
            "to confirm."
        )
    once = labels.drop_duplicates(keep=False).dropna()
    totals = [index for index, label in zip(once.index, once, strict=True) if mentions_total(label)]
    if rows := body[totals].tolist():
        findings.doubt(
            f"There seems to be a total in {in_rows(rows)} ({quoted(grid.row(rows[0]))}), read as "
            f"data. List totals in skip, or give {option('last_row', body[-1])} to confirm.",
            total=grid.row(rows[0]) if len(rows) == 1 else None,
        )


def _require_rows(grid: Grid, request: Request) -> None:
    if len(grid.rows) == 0:
        raise InputError("It has no values. Copy or export it again.")
    for row in request.header or ():
        if row not in grid.rows:
            raise InputError(
                f"{bare('header')} names row {row}, which is empty. Rows count from 1, empty ones "
                f"included, and those with values run from {grid.rows[0]} to {grid.rows[-1]}."
            )
    if request.last_row is not None and request.last_row > grid.rows[-1]:
        raise InputError(
            f"last_row is {request.last_row}, but the values end in row {grid.rows[-1]}. Check "
            "that the file is whole, and correct last_row."
        )


def header_of(grid: Grid, request: Request, findings: Findings) -> tuple[Header, Integers]:
    """The header, and the numbers of the rows below it."""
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
    for number in rows[rows < min(header.rows, default=0)][:_FIRST_ROWS]:
        findings.set_aside(number, row := grid.row(number), "title")
        if not header.is_given and sum(map(is_numeric, filled(row))) > 1:
            findings.doubt(
                f"Row {number} ({quoted(row)}) has numbers, but was set aside as part of a title. "
                f"Give {option('header', header.rows[-1])} to confirm that, or the header's true "
                "row."
            )
    for number in grid.rows[is_skipped][:_FIRST_ROWS]:
        findings.set_aside(number, grid.row(number), "skipped")
    return header, body


def _locate(grid: Grid, request: Request, findings: Findings) -> tuple[Header, Integers]:
    """The header, and the numbers of the rows of data."""
    header, body = header_of(grid, request, findings)
    if request.last_row is None:
        body = without_ending(grid, body, header, findings)
    else:
        _doubt_last_row(grid, request.last_row, request.skip or (), findings)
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
    wanted = request.chosen([*names, *flags_asked_for(names, request)])
    chosen = [*dict.fromkeys(each if each in places else flagged_by(each) for each in wanted)]
    needed = {*chosen, *(other for name in chosen for other in _census.companions(name, places))}
    codes = _census.geographies(names) | {name for name in needed if role(name) == "A"}
    verbatim = {*request.text, *codes, *filter(role, needed)}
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
    parted, flags = with_flags_apart(
        {name: decoded.get(name, columns[name]) for name in chosen}, names, body, request, findings
    )
    typed = typed_columns(
        parted if request.columns is None else {name: parted[name] for name in wanted},
        body,
        request,
        findings,
        codes=codes | flags,
        usual_decimal=grid.usual_decimal,
        known_decimal=grid.usual_decimal if decoded else None,
    )
    table, findings.rows = pd.DataFrame(typed, copy=False), body
    if request.last_row is None:
        _doubt_totals(grid, table, body, findings)
        _doubt_headings(grid, table, body, findings)
    return table
