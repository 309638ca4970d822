"""The first rows of a grid, and what each looks like: a title, names, units or data."""

from __future__ import annotations

import re
import statistics
from collections import Counter
from collections.abc import Sequence

from ._cells import Cell, Grid, Row, cell_at, filled
from ._numbers import DASHES, SHEET_ERROR, is_marker, is_numeric
from ._request import Request

_ROWS_EXAMINED = 120
UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|.*[%$\u20ac\xa3].*|-+|'?000s?|(in )?(persons?|people|number|count|no\.|"
    r"per ?cent|thousands?|millions?|years?|dollars?|euros?|usd|eur|km2?|m2?|ha|kg|anzahl|nombre)"
)
SYMBOL = re.compile(r"[\W_]+|\w|[(\[]\w{1,3}[)\]]|[<>~\u2264\u2265]=? ?[\d.,]+|[\d.,]+ ?\W+")


def _after_preamble(rows: dict[int, Row]) -> dict[int, Row]:
    """Lines such as "Year: | 2022" that an empty row ends would pass for a table of two columns."""
    numbers = list(rows)
    for index, number in enumerate(numbers[:-2]):
        cells = filled(rows[number])
        is_keyed = len(cells) == 2 and str(cells[0]).endswith(":")
        if len(cells) > 1 and not is_keyed:
            break
        if is_keyed and number + 1 not in rows:
            return {later: rows[later] for later in numbers[index + 1 :]}
    return rows


class Top:
    """The first rows that are not empty."""

    def __init__(self, grid: Grid, numbers: Sequence[int], request: Request) -> None:
        self.rows = {number: grid.row(number) for number in numbers[:_ROWS_EXAMINED]}
        if request.header is None:
            self.rows = _after_preamble(self.rows)
        self._declared = {marker for markers in request.missing.values() for marker in markers}
        counts = [count for row in self.rows.values() if (count := len(filled(row))) > 1]
        self.width = statistics.median_high(counts or [1])
        self._counts: Counter[tuple[int, Cell]] = Counter()
        balance: Counter[int] = Counter()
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
        return not (is_marker(cell) or SHEET_ERROR.fullmatch(cell)) and (
            self._counts[place, cell] < 3
        )

    def numbers_in(self, number: int) -> Row:
        return self._numbers[number]

    def words_in(self, number: int) -> list[str]:
        cells = ((place, cell_at(self.rows[number], place)) for place in self.numeric)
        return [str(cell) for place, cell in cells if self._is_word(place, cell)]

    def distinct(self, number: int) -> int:
        row = self.rows[number]
        return len(set(filled(row[1:]))) + 1  # the corner may be empty

    def is_wide(self, number: int) -> bool:
        count = len(filled(self.rows[number]))
        return count >= min(2, self.width) and 2 * count >= self.width

    def is_detail(self, number: int) -> bool:
        """Whether a row is a line of a preamble, such as "Year: | 2022"."""
        cells = filled(self.rows[number])
        if len(cells) == 1 and self.width > 1:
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
        rows = (row for row in self.rows if self.numbers_in(row) and not self.is_detail(row))
        return next(rows, None)

    def is_subheading(self, number: int) -> bool:
        """Whether a row under the names holds units or descriptions."""
        cells = filled(self.rows[number])
        if all(cell in DASHES or UNIT.fullmatch(str(cell)) for cell in cells):
            return True
        words = [word for word in self.words_in(number) if not SYMBOL.fullmatch(word)]
        return len(cells) > 1 and 2 * len(words) >= len(self.numeric)
