"""Which rows of a grid name its columns, and which of those around them are not data."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from ..common import InputError
from ._cells import Grid, Row, as_text, filled, quoted
from ._census import is_label_row
from ._findings import Findings
from ._names import joined_names
from ._request import Request
from ._top import SYMBOL, UNIT, Top


@dataclass
class Header:
    rows: list[int]  # that hold the names
    end: int  # the last row that is not data
    numeric: set[int]  # the positions of columns that seem to hold numbers
    is_given: bool = False


def _are_years(cells: Row) -> bool:
    years = [as_text(cell) for cell in cells]
    return all(re.fullmatch(r"(19|20)\d\d", year) for year in years)


def _numeric_header(top: Top, number: int, above: list[int]) -> list[int] | None:
    """The rows of names, if the first row with numbers is one: years, or a matrix's ids."""
    row, numbers = top.rows[number], top.numbers_in(number)
    later = [each for each in top.rows if each > number and top.numbers_in(each)][:5]
    is_years = _are_years(numbers) and not any(_are_years(top.numbers_in(each)) for each in later)
    named = max(map(top.distinct, above), default=0)
    if above:
        is_under_groups = is_years and len(set(numbers)) > 1 and named < len(filled(row))
        return [above[-1], number] if is_under_groups else None
    has_corner = row[0] == "" and all(top.rows[each][0] != "" for each in later)
    return [number] if later and (is_years or top.words_in(number) or has_corner) else None


def _among_labels(top: Top, candidates: list[int], first_data: int) -> list[int]:
    """Of the rows of text above the numbers, the one that tells most columns apart."""
    used = [place for place, cell in enumerate(top.rows[first_data]) if cell != ""]
    width = len(top.rows[first_data])
    candidates = candidates[:1] + [row for row in candidates[1:] if top.words_in(row)]
    fitting = [row for row in candidates if not filled(top.rows[row][width:])] or candidates
    most = max(map(top.distinct, fitting))
    best = [row for row in fitting if top.distinct(row) == most]
    best = best[:1] + [row for row in best[1:] if top.is_subheading(row)]
    best = [row for row in best if _tells_apart([top.rows[row]], used)] or best[:1]
    if len(best) > 1 and best[-2] + 1 not in top.rows:  # an empty row ends a preamble
        return best[-1:]
    if len(best) > 1 and not all(map(UNIT.fullmatch, top.words_in(best[-1]))):
        first, second = best[-2:]
        raise InputError(
            f"Rows {first} ({quoted(top.rows[first])}) and {second} ({quoted(top.rows[second])}) "
            f"could each be the header. Give header={second}, or header={first} with "
            f"skip=[{second}], or header=[{first}, {second}] to join them; header={first} alone "
            f"reads row {second} as data."
        )
    rows = [best[0]]
    for step in (1, -1):  # merged headings spread the names over rows
        while not _tells_apart([top.rows[row] for row in rows], used):
            beside = (rows[-1] if step > 0 else rows[0]) + step
            if beside not in top.rows or beside >= first_data:
                break
            if not top.is_subheading(beside) if step > 0 else len(filled(top.rows[beside])) < 2:
                break
            rows = sorted([*rows, beside])
    return rows


def _tells_apart(rows: list[Row], used: list[int]) -> bool:
    names = joined_names(rows, used[-1] + 1, briefly=True)
    needed = [names[place] for place in used if place > 0 or names[0]]  # an index has no name
    return "" not in needed and len(set(needed)) == len(needed)


def _name_rows(top: Top, findings: Findings) -> list[int]:
    first_data = top.first_with_numbers()
    if first_data is None:
        rows = [
            number
            for number, row in top.rows.items()
            if top.is_wide(number) and len(filled(row[1:])) + 1 >= top.width
        ]
        if rows[0] - 1 in top.rows:
            findings.doubt(
                f"Row {rows[0]} ({quoted(top.rows[rows[0]])}) was taken for the header, and what "
                "is above it for a title. Give header to confirm or change that."
            )
        return rows[:1]
    above = [row for row in top.rows if row < first_data and not top.numbers_in(row)]
    for row in above:
        if is_label_row(top.rows.get(row - 1, []), top.rows[row]):
            return [row - 1]
    least = min(2, top.width)
    candidates = [row for row in above if len(filled(top.rows[row])) >= least]
    if first_data - 1 in candidates and (grouped := _numeric_header(top, first_data, candidates)):
        return grouped
    if any(map(top.is_wide, candidates)):
        return _among_labels(top, candidates, first_data)
    if _numeric_header(top, first_data, []):
        if len(top.numbers_in(first_data)) < 2:
            findings.doubt(
                f"Row {first_data} ({quoted(top.rows[first_data])}) has a number, but was taken "
                f"for the header. Give header={first_data} to confirm that, or else header=0."
            )
        return [first_data]
    raise InputError(
        f"Row {first_data} ({quoted(top.rows[first_data])}) looks like data, and no row above it "
        f"names the columns. Give the header's row, as in header={first_data}, or header=0 if "
        "there is none. If the columns are split wrongly, give delimiter."
    )


def find_header(grid: Grid, numbers: Sequence[int], request: Request, findings: Findings) -> Header:
    """`numbers` are the first rows that are neither empty nor skipped."""
    top = Top(grid, numbers, request)
    rows = _name_rows(top, findings) if request.header is None else list(request.header)
    header = Header(rows, max(rows, default=0), top.numeric, request.header is not None)
    following = [row for row in top.rows if row > header.end]
    if rows and following and is_label_row(grid.row(rows[-1]), top.rows[following[0]]):
        for name, label in zip(grid.row(rows[-1]), top.rows[following[0]], strict=False):
            if name != "":
                findings.note("labels", as_text(name), as_text(label))
        header.end = following[0]
    elif not header.is_given and top.numeric:
        for row in following:
            if top.numbers_in(row) or not top.is_subheading(row):
                break
            header.end = row
            findings.set_aside(row, top.rows[row], "units")
            findings.doubt(
                f"Row {row} ({quoted(top.rows[row])}) was taken for units or descriptions, and set "
                f"aside. Give skip=[{row}] to confirm that, or header={rows[-1]} if it is data."
            )
    if not header.is_given:
        _refuse_second_table(top, header)
    return header


def _refuse_second_table(top: Top, header: Header) -> None:
    for before, row in itertools.pairwise(top.rows):
        is_after_gap = before > header.end and (row > before + 1 or top.is_detail(before))
        is_above_data = row + 1 in top.rows and top.numbers_in(row + 1)
        if not (is_after_gap and is_above_data) or top.numbers_in(row):
            continue
        names = [word for word in top.words_in(row) if not SYMBOL.fullmatch(word)]
        if names and len(filled(top.rows[row])) > 1 and len(top.numeric) <= len(names) + 1:
            raise InputError(
                f"Row {header.rows[-1]} looks like a header, and so does row {row} "
                f"({quoted(top.rows[row])}). Give header={header.rows[-1]} and last_row={before} "
                f"for the first table, or header={row} for the second."
            )
