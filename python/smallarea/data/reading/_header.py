"""Which rows of a grid name its columns, and which of those around them are not data."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ..._errors import InputError
from ._cells import Cell, Grid, Row, as_text, cell_at, filled, letter, quoted
from ._census import is_label_row
from ._findings import Findings
from ._numbers import DASHES, SHEET_ERROR, is_marker, spelling
from ._request import Request

_ROWS_EXAMINED = 120
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|.*[%$\u20ac\xa3].*|-+|'?000s?|(in )?(persons?|people|number|count|no\.|"
    r"per ?cent|thousands?|millions?|years?|dollars?|euros?|usd|eur|km2?|m2?|ha|kg|anzahl|nombre)"
)
_SYMBOL = re.compile(r"[\W_]+|\w|[(\[]\w{1,3}[)\]]|[<>~\u2264\u2265]=? ?[\d.,]+|[\d.,]+ ?\W+")


@dataclass
class Header:
    rows: list[int]  # that hold the names
    end: int  # the last row that is not data
    numeric: set[int]  # the positions of columns that seem to hold numbers
    is_given: bool = False


def is_numeric(cell: Cell) -> bool:
    return not isinstance(cell, str) or spelling(cell) is not None


def _are_years(cells: Row) -> bool:
    years = [as_text(cell) for cell in cells]
    return all(re.fullmatch(r"(19|20)\d\d", year) for year in years)


class _Top:
    """The first rows that are not empty."""

    def __init__(self, grid: Grid, numbers: Sequence[int], request: Request) -> None:
        self.rows = {number: grid.row(number) for number in numbers[:_ROWS_EXAMINED]}
        self._declared = {marker for markers in request.missing.values() for marker in markers}
        self.most_filled = max(len(filled(row)) for row in self.rows.values())
        self._counts: Counter[tuple[int, Cell]] = Counter()
        balance: Counter[int] = Counter()
        seen: set[int] = set()
        for row in self.rows.values():
            if len(filled(row)) >= min(2, self.most_filled):
                self._counts.update(enumerate(row))
                for place, cell in enumerate(row):
                    if is_numeric(cell):
                        balance[place] += 1
                        seen.add(place)
                    elif place in seen and self._is_word(place, cell):
                        balance[place] -= 1
        self.numeric = {place for place in seen if balance[place] > 0}

    def _is_word(self, place: int, cell: Cell) -> bool:
        """Whether text in a column of numbers is a name, and not a sign of a suppressed value."""
        if not isinstance(cell, str) or cell == "" or is_numeric(cell) or cell in self._declared:
            return False
        return not (is_marker(cell) or SHEET_ERROR.fullmatch(cell)) and (
            self._counts[place, cell] < 3
        )

    def numbers_in(self, number: int) -> Row:
        cells = (cell_at(self.rows[number], place) for place in self.numeric)
        return [cell for cell in cells if is_numeric(cell)]

    def words_in(self, number: int) -> list[str]:
        cells = ((place, cell_at(self.rows[number], place)) for place in self.numeric)
        return [str(cell) for place, cell in cells if self._is_word(place, cell)]

    def distinct(self, number: int) -> int:
        return len(set(filled(self.rows[number])))

    def is_wide(self, number: int) -> bool:
        count = len(filled(self.rows[number]))
        return count >= min(2, self.most_filled) and 2 * count >= self.most_filled

    def is_detail(self, number: int) -> bool:
        """Whether a row is a line of a preamble, such as "Year: | 2022"."""
        cells = filled(self.rows[number])
        if len(cells) == 1 and self.most_filled > 1:
            return True
        return str(cells[0]).startswith("#") or (
            len(cells) == 2
            and any(
                later > number
                and not self.numbers_in(later)
                and self.words_in(later)
                and (self.distinct(later) > 2 or str(cells[0]).endswith(":"))
                for later in list(self.rows)[:30]
            )
        )

    def first_with_numbers(self) -> int | None:
        rows = (row for row in self.rows if self.numbers_in(row) and not self.is_detail(row))
        return next(rows, None)

    def is_subheading(self, number: int) -> bool:
        """Whether a row under the names holds units or descriptions."""
        cells = filled(self.rows[number])
        if all(cell in DASHES or _UNIT.fullmatch(str(cell)) for cell in cells):
            return True
        words = [word for word in self.words_in(number) if not _SYMBOL.fullmatch(word)]
        return len(cells) > 1 and 2 * len(words) >= len(self.numeric)


def _numeric_header(top: _Top, number: int, above: list[int]) -> list[int] | None:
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


def _among_labels(top: _Top, candidates: list[int], first_data: int) -> list[int]:
    """Of the rows of text above the numbers, the one that tells most columns apart."""
    width = len(top.rows[first_data])
    fitting = [row for row in candidates if len(filled(top.rows[row][width:])) == 0] or candidates
    most = max(map(top.distinct, fitting))
    best = [row for row in fitting if top.distinct(row) == most]
    best = best[:1] + [row for row in best[1:] if top.is_subheading(row)]
    if len(best) > 1 and best[-2] + 1 not in top.rows:  # an empty row ends a preamble
        return best[-1:]
    if len(best) > 1 and not all(map(_UNIT.fullmatch, top.words_in(best[-1]))):
        first, second = best[-2:]
        raise InputError(
            f"Rows {first} ({quoted(top.rows[first])}) and {second} ({quoted(top.rows[second])}) "
            f"could each be the header. Give header={second}, or header={first} with "
            f"skip=[{second}], or header=[{first}, {second}] to join them; header={first} alone "
            f"reads row {second} as data."
        )
    rows = [best[0]]
    used = [place for place, cell in enumerate(top.rows[first_data]) if cell != ""]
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


def _name_rows(top: _Top, findings: Findings) -> list[int]:
    first_data = top.first_with_numbers()
    if first_data is None:
        wide = [row for row in top.rows if top.is_wide(row)]
        rows = [row for row in wide if top.rows[row][0] == "" or not top.is_detail(row)] or wide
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
    least = min(2, top.most_filled)
    candidates = [row for row in above if len(filled(top.rows[row])) >= least]
    if any(map(top.is_wide, candidates)):
        rows = _numeric_header(top, first_data, candidates)
        return rows or _among_labels(top, candidates, first_data)
    if rows := _numeric_header(top, first_data, []):
        return rows
    raise InputError(
        f"Row {first_data} ({quoted(top.rows[first_data])}) looks like data, and no row above it "
        f"names the columns. Give the header's row, as in header={first_data}, or header=0 if "
        "there is none. If the columns are split wrongly, give delimiter."
    )


def find_header(grid: Grid, numbers: Sequence[int], request: Request, findings: Findings) -> Header:
    """`numbers` are the first rows that are neither empty nor skipped."""
    top = _Top(grid, numbers, request)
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
    return header


def joined_names(rows: list[Row], width: int, *, briefly: bool) -> list[str]:
    """A heading spans the empty cells to its right. `briefly` uses it only to tell names apart."""
    paths: list[list[str]] = [[] for _ in range(width)]
    for depth, row in enumerate(rows):
        parents, spanning = [tuple(path) for path in paths], ""
        for place in range(width):
            text = " ".join(as_text(cell_at(row, place)).split())
            is_heading = any(cell_at(lower, place) != "" for lower in rows[depth + 1 :])
            if place and parents[place] != parents[place - 1]:
                spanning = ""
            spanning = text or (spanning if is_heading else "")
            if spanning and spanning not in paths[place][-1:]:
                paths[place].append(spanning)
    ends = Counter(path[-1] for path in paths if path)
    return [
        " ".join(path[-1:] if briefly and path and ends[path[-1]] == 1 else path) for path in paths
    ]


def unique_names(names: list[str], findings: Findings) -> list[str]:
    """A column's letter stands in for a name, and tells apart those of one name."""
    counts, result = Counter(names), []
    for place, name in enumerate(names):
        new = name
        while not new or counts[new] > (new == name):
            new = f"{new or 'column'}_{letter(place)}"
        if name and new != name:
            findings.doubt_column(
                "repeated",
                name,
                f"occurs {counts[name]} times, so each has its column's letter added, as in "
                f"{new!r}. If the row above tells them apart, list both rows in header.",
            )
        result.append(new)
    return result
