"""The blocks, their nested and crossed levels, and the other groupings that a user declares."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ... import _core
from ...benchmarking import group_values
from ...common import Floats, InputError, Integers, as_list, bare, option, positive_number
from ...data import Grouping, listing, rows_by_id, sorted_order, warn_of_totals, weights_in


def partition_of(areas: Grouping) -> _core.Partition:
    return _core.Partition(len(areas), areas.codes)


def _read_levels(table: pd.DataFrame, levels: Any) -> dict[str, Grouping]:
    names = as_list(levels)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            "levels takes the names of columns from coarse to fine, such as ['state', 'county', "
            f"'group'], not {levels!r}."
        )
    if len(set(names)) < len(names):
        raise InputError(f"{bare('levels')} names a column twice: {list(names)}.")
    found = {name: Grouping.of(table, name, "levels") for name in names}
    for coarse, fine in pairwise(found.values()):
        split = fine.straddles(coarse)
        if not split.any():
            continue
        remedy = (
            f"Correct those blocks. If ids repeat from one {coarse.name} to another, join the two "
            f"into one id; a grouping that cuts across the levels goes in {option('domains')}."
            if coarse.straddles(fine).any()
            else "List the levels from coarse to fine."
        )
        first = np.unique(coarse.codes[fine.codes == np.argmax(split)])
        raise InputError(
            f"The levels are not nested: more than one {coarse.name} has blocks of "
            f"{fine.describe(split)} (the first lies in {listing(coarse.labels[first])}). {remedy}"
        )
    return found


def _read_groupings(table: pd.DataFrame, given: Any, argument: str, example: str) -> list[Grouping]:
    listed = [given] if isinstance(given, str) else given
    if not isinstance(listed, list | tuple) or any(each is None for each in listed):
        raise InputError(
            f"{argument} takes a list such as [{example!r}, ('state', {example!r})], not {given!r}."
        )
    return [Grouping.of(table, each, argument) for each in listed]


def _read_crossed(
    table: pd.DataFrame, crossed: Any, levels: dict[str, Grouping]
) -> dict[str, Grouping]:
    found, groups = dict[str, Grouping](), [*levels.values()][-1]
    for level in _read_groupings(table, crossed, "crossed", "age"):
        if (split := groups.straddles(level)).any():
            raise InputError(
                f"The crossed level {level.name!r} has no direct estimates, since it cuts through "
                f"{groups.describe(split)}, and only whole groups are observed.",
                remedy=f"Move it to {option('domains')}, which adds up its blocks, or form groups "
                "that each lie in one of its areas.",
            )
        for name, other in (levels | found).items():
            if name == level.name or (
                len(other) == len(level) and not level.straddles(other).any()
            ):
                raise InputError(
                    f"The crossed level {level.name!r} repeats the level {name!r}.",
                    remedy=f"Remove it from {option('crossed')}, which takes a list for each "
                    f"crossing, as in [['state', 'age']]. To have the same areas under other "
                    f"labels, list it in {option('domains')}.",
                )
        found[level.name] = level
    return found


@dataclass(frozen=True)
class Geography:
    table: pd.DataFrame  # every block, in the user's order
    size_column: str
    all_sizes: Floats
    order: Integers  # the rows of `table` in the sampler's order
    rows: Integers  # the blocks that are not empty, in that order
    # These group every row of `table`.
    levels: dict[str, Grouping]
    crossed: dict[str, Grouping]  # each is made of whole groups, and has its columns' joined name
    domains: dict[tuple[str, ...], Grouping]

    @classmethod
    def read(
        cls, blocks: Any, size: str, levels: Any, block: str | None, crossed: Any, domains: Any
    ) -> Geography:
        table = rows_by_id(blocks, block, "blocks")
        sizes = weights_in(table, size, "size")
        if not sizes.any():
            raise InputError(f"Column {size!r} is zero throughout: there is nothing to estimate.")
        found = _read_levels(table, levels)
        groups = [*found.values()][-1]
        warn_of_totals(pd.DataFrame({size: groups.sums(sizes)}, groups.labels), size)
        # With ids, the order of the user's rows changes no digit.
        rows = np.arange(len(table)) if block is None else sorted_order(table.index)
        rows = rows[np.argsort(groups.codes[rows], kind="stable")]
        declared = _read_groupings(table, domains, "domains", "sex")
        return cls(
            table,
            size,
            sizes,
            rows,
            rows[sizes[rows] > 0],
            found,
            _read_crossed(table, crossed, found),
            {tuple(map(str, each.labels.names)): each for each in declared},
        )

    @property
    def groups(self) -> Grouping:
        return [*self.levels.values()][-1]

    @property
    def all_levels(self) -> dict[str, Grouping]:
        """Every level with direct totals. The crossed ones stand just before the groups."""
        *coarser, groups = self.levels.items()
        return dict([*coarser, *self.crossed.items(), groups])

    @property
    def stored(self) -> list[Grouping]:
        """The groupings whose draws are kept."""
        return [*self.all_levels.values(), *self.domains.values()]

    @property
    def sizes(self) -> Floats:
        return self.all_sizes[self.rows]

    def partition(self, areas: Grouping) -> _core.Partition:
        return partition_of(areas.take(self.rows))

    def area_table(self, areas: Grouping) -> pd.DataFrame:
        """A row per area: the columns that its blocks share, and its size."""
        table = areas.common_columns(self.table)
        table[self.size_column] = areas.sums(self.all_sizes)
        return table

    def as_given(self, values: Floats) -> Floats:
        """Puts the last axis in the user's order of blocks. Empty blocks get zero."""
        filled = np.zeros((*values.shape[:-1], len(self.table)))
        filled[..., self.rows] = values
        return filled


@dataclass(frozen=True)
class KnownTotals:
    """The known total of all blocks together, or that of each area of the first level."""

    areas: Grouping
    values: Floats

    @classmethod
    def read(cls, total: Any, geography: Geography) -> KnownTotals | None:
        if total is None:
            return None
        if not isinstance(total, pd.Series | dict):
            whole = Grouping.of(geography.table, None)
            return cls(whole, np.array([positive_number("total", total)]))
        top = next(iter(geography.levels.values()))
        values = group_values(total, top.labels, "total")
        wrong = np.where(top.sums(geography.all_sizes) > 0, values <= 0, values != 0)
        if wrong.any():
            raise InputError(
                f"total cannot be met for {top.describe(wrong)}. It must be positive where there "
                "are people, and zero where every block is empty."
            )
        return cls(top, values)

    def for_core(self, geography: Geography) -> _core.KnownTotals:
        return _core.KnownTotals(geography.partition(self.areas), self.values)


def limits_of(areas: Grouping, geography: Geography, known: KnownTotals | None) -> Floats:
    """The range of each area's total. It is one point if the area is empty, or its total known."""
    occupied = areas.take(geography.rows)
    count = occupied.sums(None)
    limits = np.array([np.zeros(len(areas)), np.where(count > 0, np.inf, 0)])
    if known is not None:
        # An area's total is known if it is made up of whole known areas.
        above = known.areas.take(geography.rows)
        whole = ~above.straddles(occupied)
        is_known = occupied.sums((~whole[above.codes]).astype(float)) == 0
        values = np.bincount(above.within(occupied).codes, known.values * whole, len(areas))
        limits[:, is_known] = values[is_known]
    return limits
