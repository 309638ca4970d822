"""The population's cells, and the respondents matched to them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...common import Floats, InputError, Integers, Sparse, warn
from ...data import Grouping, codes_in_population, reading, rows_by_id, weights_in

HERE, ELSEWHERE, NOWHERE = range(3)  # where a cell of an area was sampled
SHARES = ("share_sampled", "share_elsewhere", "share_nowhere")


def cell_columns(cells: Any, area: str) -> list[str]:
    if not isinstance(area, str):
        raise InputError(
            "area must be the name of one column. To cross several, first join them in one."
        )
    names = [cells] if isinstance(cells, str) else cells
    if (
        not isinstance(names, list | tuple)
        or not names
        or not all(isinstance(n, str) for n in names)
    ):
        raise InputError(
            f"cells takes the names of columns, such as ['age', 'sex'], not {cells!r}."
        )
    if area in names or len(set(names)) < len(names):
        raise InputError(
            f"cells names a column twice, or the area's: {list(names)}. List once each column that "
            f"divides a {area!r} into cells."
        )
    return list(names)


@dataclass(frozen=True)
class Matched:
    """One grouping of both tables."""

    respondents: Grouping
    cells: Grouping

    @classmethod
    def of(
        cls, sample: pd.DataFrame, population: pd.DataFrame, name: str, argument: str
    ) -> Matched:
        with reading("sample"):
            seen = Grouping.of(sample, name, argument)
        with reading("population"):
            known = Grouping.of(population, name, argument)
        return cls(Grouping(known.labels, codes_in_population(seen, known)), known)

    @classmethod
    def crossed(cls, parts: Sequence[Matched]) -> Matched:
        """The combinations that either table has."""
        both = Grouping.crossed(
            [
                Grouping(
                    part.cells.labels, np.concatenate([part.respondents.codes, part.cells.codes])
                )
                for part in parts
            ]
        )
        codes = np.split(both.codes, [len(parts[0].respondents.codes)])
        return cls(Grouping(both.labels, codes[0]), Grouping(both.labels, codes[1]))

    def take(self, respondents: Integers, cells: Integers) -> Matched:
        return Matched(self.respondents.take(respondents), self.cells.take(cells))

    def averaging(self, mass: Floats) -> Sparse:
        """The (group, respondent) matrix that takes weighted means."""
        totals = self.respondents.sums(mass)[self.respondents.codes]
        return self.respondents.matrix(mass / np.where(totals > 0, totals, 1))


@dataclass(frozen=True)
class Cells:
    """Arrays by cell leave out the empty ones, and are sorted by area and type."""

    whole: pd.DataFrame  # as the user gave it
    rows: Integers  # of that table
    size: str
    sizes: Floats
    areas: Matched
    types: Matched  # a type is the same cell in any area
    cells: Matched  # of one area each
    mass: Floats  # of each respondent

    @classmethod
    def read(
        cls, data: Any, sample: pd.DataFrame, mass: Floats, area: str, names: list[str], size: str
    ) -> tuple[Cells, Integers]:
        """Also returns the order into which it puts the respondents."""
        with reading("population"):
            whole = rows_by_id(data, None, "population")
            sizes = weights_in(whole, size, "size")
        if size in (area, *names):
            raise InputError(
                f"size= must name the population's counts, and {size!r} defines the cells."
            )
        areas = Matched.of(sample, whole, area, "area")
        parts = [Matched.of(sample, whole, name, "cells") for name in names]
        cells = Matched.crossed([areas, *parts])
        listed = cells.cells.sums(None)
        if (listed > 1).any():
            raise InputError(
                f"The population has duplicate cells: more than one row for "
                f"{cells.cells.describe(listed > 1)}. Add up their {size!r}, or name in cells= the "
                "column that tells them apart."
            )
        if (empty := areas.cells.sums(sizes) == 0).any():
            raise InputError(
                f"Column {size!r} is zero throughout {areas.cells.describe(empty)}, which then has "
                "no mean. Correct the sizes, or leave it out."
            )
        if not listed.all():
            warn(
                f"The population has no row for {cells.cells.describe(listed == 0)}, where there "
                "are respondents. Those cells count as empty; if they are, add them with a "
                f"{size!r} of 0."
            )
        order, rows = (
            np.argsort(cells.respondents.codes, kind="stable"),
            np.argsort(cells.cells.codes),
        )
        rows = rows[sizes[rows] > 0]
        areas, types, cells = (
            each.take(order, rows) for each in (areas, Matched.crossed(parts), cells)
        )
        return cls(whole, rows, size, sizes[rows], areas, types, cells, mass[order]), order

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.whole.iloc[self.rows]

    @cached_property
    def kinds(self) -> Integers:
        """A respondent of no weight does not make a cell sampled."""
        here, anywhere = (
            each.respondents.sums(self.mass)[each.cells.codes] > 0
            for each in (self.cells, self.types)
        )
        return np.select([here, anywhere], [HERE, ELSEWHERE], NOWHERE)

    def shares(self, groups: Grouping) -> dict[str, Floats]:
        totals = groups.sums(self.sizes)
        return {
            name: groups.sums(self.sizes * (self.kinds == kind)) / totals
            for kind, name in enumerate(SHARES)
        }

    def described(self, groups: Grouping) -> pd.DataFrame:
        """A row per group, with its size and the columns that its cells share."""
        return groups.common_columns(self.table).assign(**{self.size: groups.sums(self.sizes)})
