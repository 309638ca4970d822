"""Finding a grid's header among its titles, units and data, and naming the columns from it."""

from __future__ import annotations

import itertools
import re
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ..common import InputError, option
from ..data import is_marker
from ._cells import (
    DASHES,
    SHEET_ERROR,
    Cell,
    Grid,
    Row,
    as_text,
    cell_at,
    filled,
    is_numeric,
    letter,
    quoted,
    split_flag,
)
from ._census import is_label_row, is_old_adjacency
from ._flags import is_from_eurostat
from ._reading import Findings, Request

_ROWS_EXAMINED = 120
_UNIT_OF_MEASURE = re.compile(
    r"(?i)[(\[].*[)\]]|.*[%$\u20ac\xa3].*|-+|'?000s?|(in )?(persons?|people|number|count|no\.|"
    r"per ?cent|thousands?|millions?|years?|dollars?|euros?|usd|eur|km2?|m2?|ha|kg|anzahl|nombre)"
)
# A row of names or units may have such a word where the rows of data have an area's name.
_COLUMN_WORD = re.compile(
    r"(?i)(.* )?(name|code|id|label|unit( of measure)?|unit\xe9|einheit|libell\xe9)s?:?|"
    r"description|area|geography|place|region|state|county|district|municipality|variable"
)
# These stand in a number's place in a row of data: a word for its absence, or a figure with marks.
_IN_PLACE_OF_NUMBER = re.compile(
    r"(?i)\W*(suppress\w*|withheld|confidential|masked|unreliable|unavailable|no data|n\.?[pd]\.?|"
    r"(data )?not (available|published|applicable|shown|reported))\W*|"
    r"[<>~]? ?-?\d+[.,]\d+[^\d.,].*"
)
_BOUND = re.compile(r"[<>~\u2264\u2265]")
_SYMBOL = re.compile(r"[\W_]+|\w|[(\[]\w{1,3}[)\]]|[<>~\u2264\u2265]=? ?[\d.,]+|[\d.,]+ ?\W+")


def joined_names(rows: list[Row], width: int, *, briefly: bool) -> list[str]:
    """Join the header's rows into a name for each column.

    A heading spans the empty cells to its right. With `briefly`, it enters only the names that
    would otherwise be alike.
    """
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
    """The names with the column's letter added to any that is empty or repeated."""
    counts, result = Counter(names), []
    for place, name in enumerate(names):
        new = name
        while not new or counts[new] > (1 if new == name else 0):  # another column has it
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


def _after_preamble(rows: dict[int, Row]) -> dict[int, Row]:
    """The rows below any lines such as "Year: | 2022", which would pass for two columns of data."""
    numbers = list(rows)
    for index, number in enumerate(numbers[:-2]):
        cells = filled(rows[number])
        is_keyed = len(cells) == 2 and str(cells[0]).endswith(":")
        if len(cells) > 1 and not is_keyed:
            break
        if is_keyed and number + 1 not in rows:
            return {later: rows[later] for later in numbers[index + 1 :]}
    return rows


class _Top:
    """A grid's first rows that are not empty, and which of their columns hold numbers."""

    def __init__(self, grid: Grid, numbers: Sequence[int], request: Request) -> None:
        self.rows = {number: grid.row(number) for number in numbers[:_ROWS_EXAMINED]}
        if request.header is None:
            self.rows = _after_preamble(self.rows)
        self._declared = {marker for markers in request.missing.values() for marker in markers}
        counts = [count for row in self.rows.values() if (count := len(filled(row))) > 1]
        self.width = statistics.median_high(counts or [1])
        self._counts: Counter[tuple[int, Cell]] = Counter()
        balance: Counter[int] = Counter()  # each column's numbers, less the words below them
        seen: set[int] = set()
        with_numbers = {
            number: {place for place, cell in enumerate(row) if is_numeric(cell)}
            for number, row in self.rows.items()
        }
        for number, row in self.rows.items():
            if len(filled(row)) >= min(2, self.width):
                self._counts.update(enumerate(row))
                for place, cell in enumerate(row):
                    if place in with_numbers[number]:
                        balance[place] += 1
                        seen.add(place)
                    elif place in seen and self._is_word(place, cell):
                        balance[place] -= 1
        self.numeric = {place for place in seen if balance[place] > 0}
        self._numbers = {
            number: [self.rows[number][place] for place in sorted(places & self.numeric)]
            for number, places in with_numbers.items()
        }

    def _is_word(self, place: int, cell: Cell) -> bool:
        """Whether text in a column of numbers is a name, and not a sign of a suppressed value."""
        if not isinstance(cell, str) or cell == "" or is_numeric(cell) or cell in self._declared:
            return False
        if split_flag(cell)[0] == ":" or _IN_PLACE_OF_NUMBER.fullmatch(cell):
            return False
        is_repeated = self._counts[place, cell] >= 3
        return not (is_marker(cell) or SHEET_ERROR.fullmatch(cell) or is_repeated)

    def numbers_in(self, number: int) -> Row:
        return self._numbers[number]

    def words_in(self, number: int) -> list[str]:
        cells = ((place, cell_at(self.rows[number], place)) for place in self.numeric)
        return [str(cell) for place, cell in cells if self._is_word(place, cell)]

    def distinct(self, number: int) -> int:
        return len(set(filled(self.rows[number][1:]))) + 1  # the corner may be empty

    def is_wide(self, number: int) -> bool:
        count = len(filled(self.rows[number]))
        return count >= min(2, self.width) and 2 * count >= self.width

    def is_preamble(self, number: int) -> bool:
        """Whether a row is a line of a preamble, such as "Year: | 2022"."""
        cells = filled(self.rows[number])
        if len(cells) == 1 and self.width > 1:
            return True
        if len(cells) == 2 < self.width and re.fullmatch(r".+:", str(cells[0])):
            return True
        return str(cells[0]).startswith("#") or (
            len(cells) == 2
            and any(
                later > number
                and not self.numbers_in(later)
                and self.words_in(later)
                and later + 1 in self.rows
                and self.numbers_in(later + 1)
                and (self.distinct(later) > 2 or str(cells[0]).endswith(":"))
                for later in list(self.rows)[:30]
            )
        )

    def first_with_numbers(self) -> int | None:
        rows = (row for row in self.rows if self.numbers_in(row) and not self.is_preamble(row))
        return next(rows, None)

    def is_subheading(self, number: int) -> bool:
        """Whether a row under the names holds units or descriptions."""
        cells = filled(self.rows[number])
        if all(cell in DASHES or _UNIT_OF_MEASURE.fullmatch(str(cell)) for cell in cells):
            return True
        words = [word for word in self.words_in(number) if not _SYMBOL.fullmatch(word)]
        return len(cells) > 1 and 2 * len(words) >= len(self.numeric)

    def names_an_area(self, number: int) -> bool:
        """Whether a row without numbers may be data, as it has a label and no unit of measure."""
        row = self.rows[number]
        labels = [
            str(cell) for place, cell in enumerate(row) if cell != "" and place not in self.numeric
        ]
        words = (word.strip("([])") for word in self.words_in(number))
        has_unit = any(
            _UNIT_OF_MEASURE.fullmatch(word)
            for word in words
            if word not in DASHES and not _BOUND.match(word)
        )
        is_heading = all(
            label in DASHES or label[0] in "([" or _COLUMN_WORD.fullmatch(label) for label in labels
        )
        return not (is_heading or has_unit)


@dataclass
class Header:
    rows: list[int]  # the rows that hold the names
    end: int  # the last row that is not data
    numeric: set[int]  # the positions of columns that seem to hold numbers
    is_given: bool = False


def _are_years(cells: Row) -> bool:
    return all(re.fullmatch(r"(19|20)\d\d", as_text(cell)) for cell in cells)


def _numeric_header(top: _Top, number: int, above: list[int]) -> list[int] | None:
    """The header's rows if this row's numbers are names (years, or a matrix's ids), or None."""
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
    """Choose the header among the rows of text above the numbers: it tells most columns apart."""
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
    if len(best) > 1 and not all(map(_UNIT_OF_MEASURE.fullmatch, top.words_in(best[-1]))):
        first, second = best[-2:]
        raise InputError(
            f"Rows {first} ({quoted(top.rows[first])}) and {second} ({quoted(top.rows[second])}) "
            "could each be the header.",
            remedy=f"Give {option('header', second)}, or {option('header', first)} with "
            f"{option('skip', [second])}, or {option('header', [first, second])} to join them; "
            f"{option('header', first)} alone reads row {second} as data.",
        )
    rows = [best[0]]
    for step in (1, -1):  # merged headings spread the names over rows
        while not _tells_apart([top.rows[row] for row in rows], used):
            beside = (rows[-1] if step > 0 else rows[0]) + step
            if beside not in top.rows or beside >= first_data:
                break
            if step > 0 and not top.is_subheading(beside):
                break
            if step < 0 and len(filled(top.rows[beside])) < 2:
                break
            rows = sorted([*rows, beside])
    return rows


def _tells_apart(rows: list[Row], used: list[int]) -> bool:
    names = joined_names(rows, used[-1] + 1, briefly=True)
    needed = [names[place] for place in used if place > 0 or names[0]]  # an index has no name
    return "" not in needed and len(set(needed)) == len(needed)


def _name_rows(top: _Top, findings: Findings) -> list[int]:
    if is_old_adjacency(top.rows.values()):
        if findings.attrs.get("encoding") == "cp1252":  # It is published so, which ends the doubt.
            findings.forget_doubts()
        return []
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
        if len(top.numbers_in(first_data)) < 2 and not is_from_eurostat(top.rows[first_data]):
            findings.doubt(
                f"Row {first_data} ({quoted(top.rows[first_data])}) has a number, but was taken "
                f"for the header. Give {option('header', first_data)} to confirm that, or else "
                f"{option('header', 0)}."
            )
        return [first_data]
    raise InputError(
        f"Row {first_data} ({quoted(top.rows[first_data])}) looks like data, and no row above it "
        "names the columns.",
        remedy=f"Give the header's row, as in {option('header', first_data)}, or "
        f"{option('header', 0)} if there is none. If the columns are split wrongly, give "
        "delimiter.",
    )


def find_header(grid: Grid, numbers: Sequence[int], request: Request, findings: Findings) -> Header:
    """Find the header among `numbers`, the first rows that are neither empty nor skipped."""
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
            if top.numbers_in(row) or not top.is_subheading(row) or top.names_an_area(row):
                break
            header.end = row
            findings.set_aside(row, top.rows[row], "units")
            findings.doubt(
                f"Row {row} ({quoted(top.rows[row])}) was taken for units or descriptions, and set "
                f"aside. Give {option('skip', [row])} to confirm that, or "
                f"{option('header', rows[-1])} if it is data."
            )
    if not header.is_given:
        _refuse_second_table(top, header)
    return header


def _refuse_second_table(top: _Top, header: Header) -> None:
    for before, row in itertools.pairwise(top.rows):
        is_after_gap = before > header.end and (row > before + 1 or top.is_preamble(before))
        is_above_data = row + 1 in top.rows and top.numbers_in(row + 1)
        if not (is_after_gap and is_above_data) or top.numbers_in(row):
            continue
        names = [word for word in top.words_in(row) if not _SYMBOL.fullmatch(word)]
        if names and len(filled(top.rows[row])) > 1 and len(top.numeric) <= len(names) + 1:
            raise InputError(
                f"Row {header.rows[-1]} looks like a header, and so does row {row} "
                f"({quoted(top.rows[row])}).",
                remedy=f"Give {option('header', header.rows[-1])} and {option('last_row', before)} "
                f"for the first table, or {option('header', row)} for the second.",
            )
