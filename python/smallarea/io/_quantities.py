"""Deciding whether a column holds numbers, and which decimal mark they have."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common import InputError, Integers
from ..data import listing
from ._cells import Cell, Cells, as_text, in_rows
from ._census import SPECIAL_NUMBERS
from ._findings import Findings
from ._numbers import (
    CODE,
    DASHES,
    FORMULA_TEXT,
    MARK_NAMES,
    MOST_EXACT,
    SHEET_ERROR,
    Spelling,
    is_marker,
    marks_shown,
    spelling,
)
from ._request import Request

_GLANCE = 500  # distinct values, after which a column of words is not examined further
_SHORTENED = re.compile(r"\d[.,]\d{1,5}E\+1\d")  # how Excel saves a code of 12 digits or more


def _is_gap(cell: Cell) -> bool:
    return isinstance(cell, str) and (
        cell == "" or is_marker(cell) or cell in DASHES or SHEET_ERROR.fullmatch(cell) is not None
    )


def _holds_codes(values: list[Cell]) -> bool:
    """Whether some value would lose a leading zero or a last digit by becoming a number."""
    if any(FORMULA_TEXT.fullmatch(str(cell)) for cell in values[:_GLANCE]):
        return True
    codes = (cell for cell in values if isinstance(cell, str) and CODE.fullmatch(cell))
    first = next(codes, None)
    if first is None or first.startswith("0"):
        return first is not None
    is_whole = all(as_text(cell).isdigit() or _is_gap(cell) for cell in values)
    return is_whole or any(code.startswith("0") for code in codes)


@dataclass
class Quantities:
    name: str
    cells: Cells
    rows: Integers
    spellings: dict[Cell, Spelling]
    is_demanded: bool

    @classmethod
    def among(
        cls, name: str, cells: Cells, rows: Integers, request: Request, findings: Findings
    ) -> Quantities | None:
        """None if the column is to stay text."""
        found = cls(name, cells, rows, {}, name in request.numbers)
        if not found.is_demanded and _holds_codes(cells.values[:_GLANCE]):
            return None
        words: list[Cell] = []
        for cell in cells.values:
            spelt = spelling(cell, request.thousands)
            if spelt and (request.decimal is None or spelt.read(request.decimal) is not None):
                found.spellings[cell] = spelt
            elif not _is_gap(cell):
                words.append(cell)
                if len(words) > _GLANCE + 10 * len(found.spellings):
                    break
        if found.spellings and not found.is_demanded and _holds_codes(cells.values):
            return None
        if len({spelt.unit for spelt in found.spellings.values() if spelt.point != 0}) > 1:
            words.extend(cell for cell, spelt in found.spellings.items() if spelt.unit)
        if not words:
            is_empty = not any(cells.values) or found.is_demanded
            return found if found.spellings or is_empty else None
        is_misspelt = request.decimal is not None and any(map(spelling, words))
        if not (found.spellings or found.is_demanded or is_misspelt):
            return None
        problem = f"has text that is not a number: {found.located(words)}"
        remedy = "Correct it, or list it in missing if it stands for no value"
        if is_misspelt:
            remedy = f"Check decimal={request.decimal!r} and thousands"
        if found.is_demanded:
            raise InputError(f"Column {name!r} {problem}. {remedy}.")
        is_mostly_numbers = len(found.spellings) >= len(words) or (
            cells.holding(found.spellings).sum() >= cells.holding(words).sum()
        )
        if is_mostly_numbers or is_misspelt:
            findings.doubt_column(
                "text",
                name,
                f"{problem}. The whole column was read as text. {remedy}; if the column holds "
                "labels, list it in text.",
            )
        return None

    def located(self, values: list[Cell]) -> str:
        shown = listing(dict.fromkeys(as_text(value)[:40] for value in values))
        return f"{shown} in {in_rows(self.rows[self.cells.holding(values)])}"

    def needing(self, mark: str) -> str:
        cells = (cell for cell, spelt in self.spellings.items() if marks_shown([spelt]) == {mark})
        return self.located([next(cells)])

    def _doubt(self, findings: Findings) -> None:
        def tell(kind: str, values: list[Cell], consequence: str) -> None:
            if values:
                findings.doubt_column(kind, self.name, f"has {self.located(values)}{consequence}")

        gaps = [cell for cell in self.cells.values if cell != "" and cell not in self.spellings]
        findings.note_missing(self.name, map(str, gaps))
        tell(
            "dash",
            [cell for cell in gaps if cell in DASHES],
            ", read as missing. If a dash means zero here, write 0; if not, list it in missing.",
        )
        tell(
            "error",
            [cell for cell in gaps if SHEET_ERROR.fullmatch(str(cell))],
            ", a spreadsheet's error, read as missing. Correct it, or list it in missing.",
        )
        if self.is_demanded:
            return
        tell(
            "percent",
            [cell for cell, spelt in self.spellings.items() if spelt.unit == "%"][:1],
            ". Percentages were divided by 100, as a spreadsheet holds them. To confirm that, "
            "list the column in numbers.",
        )
        tell(
            "rounded",
            [
                cell
                for cell in self.spellings
                if (
                    _SHORTENED.fullmatch(cell)
                    if isinstance(cell, str)
                    else isinstance(cell, int | float) and MOST_EXACT <= cell < 1e25
                )
            ][:1],
            ". If that is a code, a spreadsheet has rounded its last digits away: export it again "
            "as text. If it is a quantity, list the column in numbers.",
        )

    def read(self, decimal: str, findings: Findings) -> np.ndarray[Any, Any]:
        self._doubt(findings)
        values = [
            self.spellings[cell].read(decimal) if cell in self.spellings else np.nan
            for cell in self.cells.values
        ]
        is_whole = all(isinstance(value, int) and abs(value) < 2**63 for value in values)
        return np.array(values, dtype=np.int64 if is_whole else float)[self.cells.codes]


def decimal_marks(
    columns: dict[str, Quantities],
    shown: set[str],
    given: str | None,
    usual: str | None,
    findings: Findings,
) -> dict[str, str]:
    """A column's own numbers decide; failing that, the marks `shown` in the rest of the table."""
    if given is not None or len(shown) == 1:
        findings.attrs["decimal"] = given or next(iter(shown))
    if given is not None:
        return dict.fromkeys(columns, given)
    marks = {}
    for name, column in columns.items():
        own = marks_shown(column.spellings.values())
        ambiguous = [cell for cell, spelt in column.spellings.items() if spelt.is_ambiguous]
        if len(own) > 1:
            raise InputError(
                f"Column {name!r} has both decimal points ({column.needing('.')}) and decimal "
                f"commas ({column.needing(',')}). Write them alike, or list the column in text."
            )
        if own == {","} and len(shown) > 1:
            findings.doubt_column(
                "mark",
                name,
                f"was read with decimal commas ({column.needing(',')}), though other columns have "
                "decimal points. If it holds codes or lists, list it in text.",
            )
        possible = own or shown
        if not own and usual is not None and all(usual in str(cell) for cell in ambiguous):
            possible = shown | {usual}
        if ambiguous and len(possible) != 1:
            spelt = column.spellings[ambiguous[0]]
            choices = " or ".join(
                f'decimal="{mark}" to read it as {spelt.read(mark)}' for mark in MARK_NAMES
            )
            raise InputError(
                f"Column {name!r} has {column.located(ambiguous[:1])}, and the file does not show "
                f"whether that is a decimal mark or a thousands separator. Give {choices}."
            )
        marks[name] = min(possible, default=".")
    return marks


def without_codes(
    name: str, numbers: np.ndarray[Any, Any], request: Request, findings: Findings
) -> np.ndarray[Any, Any]:
    """With NaN for the numbers that the user calls missing, however the file spells them."""
    for marker in request.missing_in(name):
        with suppress(ValueError):
            if (is_code := numbers == float(marker)).any():
                numbers = np.where(is_code, np.nan, numbers)
                findings.note_missing(name, [marker])
    if special := np.intersect1d(numbers[numbers < -2e8], SPECIAL_NUMBERS).astype(int).tolist():
        findings.doubt_column(
            "special",
            name,
            f"has {listing(special)}, read as written, though the US Census Bureau uses such "
            "numbers as symbols. List them in missing, but make a margin of -555555555 zero.",
        )
    return numbers
