"""Published margins: reading them, checking that they agree, and raking a table to them.

An array of counts has an axis for each cell column, and a last one for the areas or regions.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, Mask, option, warn
from ..data import Grouping, listing, map_draws, match, reading, show, weights_in

# Misses are measured as shares of the area's population.
_MET = 1e-10
_NEARLY_MET = 1e-5  # A table whose cells the margins force to zero is only approached slowly.
_PATIENCE, _MOST_ROUNDS = 250, 5000
_STALLED = 0.99  # of the miss, left after `_PATIENCE` more rounds
_AGREEING = 1e-11
_LARGE_RESCALING = 0.05


@dataclass(frozen=True)
class Grid:
    """The areas, with the columns that describe them, and the categories of each cell column."""

    areas: pd.DataFrame
    categories: Mapping[str, pd.Index]
    sources: Mapping[str, str]  # the table that each column's categories were read from

    @property
    def area(self) -> str:
        return str(self.areas.index.name)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*map(len, self.categories.values()), len(self.areas))

    def geography(self, name: str | None) -> Grouping:
        """The areas one by one, by a column that describes them, or all together."""
        if name == self.area:
            return Grouping(self.areas.index, np.arange(len(self.areas)))
        with reading("table of areas"):
            return Grouping.of(self.areas, name)

    def geography_of(self, table: pd.DataFrame) -> str | None:
        """The finest of a table's columns that group the areas."""
        if self.area in table:
            return self.area
        shared = [name for name in self.areas.columns if name in table]
        return max(shared, key=lambda name: self.areas[name].nunique(), default=None)

    def codes(self, table: pd.DataFrame, title: str) -> list[Integers]:
        """Each row's category on each axis, which is 0 if the table lacks that column."""
        found = []
        for name, categories in self.categories.items():
            if name not in table:
                found.append(np.zeros(len(table), dtype=np.intp))
                continue
            with reading(title):
                seen = Grouping.of(table, name, "cells")
            places = match(
                seen.labels,
                categories,
                ours=f"{name!r} in the {title}",
                theirs=f"{name!r} in the {self.sources[name]}",
                remedy="Recode or join the categories, so that every table has the same ones.",
            )
            found.append(places[seen.codes])
        return found

    def shape_of(self, table: pd.DataFrame, groups: int) -> tuple[int, ...]:
        sizes = (len(each) if name in table else 1 for name, each in self.categories.items())
        return (*sizes, groups)

    def name(self, place: Sequence[int], shape: Sequence[int], geography: Grouping) -> str:
        """Names one entry of an array of counts."""
        where = geography.describe(np.arange(len(geography)) == place[-1])
        axes = zip(self.categories.items(), place, shape, strict=False)
        cell = [f"{name} {show(labels[k])}" for (name, labels), k, size in axes if size > 1]
        return f"{where} with {' and '.join(cell)}" if cell else where

    def names(self, chosen: Mask, geography: Grouping) -> str:
        return listing(_places(chosen), lambda place: self.name(place, chosen.shape, geography))


def _places(chosen: Mask) -> list[tuple[int, ...]]:
    """The chosen entries, area by area."""
    found = np.roll(np.argwhere(np.moveaxis(chosen, -1, 0)), -1, axis=1)
    return list(map(tuple, found.tolist()))


def summed(counts: Floats, shape: Sequence[int], groups: Grouping) -> Floats:
    """Adds the areas up by group, and the categories of each axis on which `shape` is one."""
    axes = tuple(axis for axis, size in enumerate(shape[:-1]) if size == 1)
    sums: Floats = counts.sum(axis=axes, keepdims=True)
    if np.array_equal(groups.codes, np.arange(len(groups))):
        return sums
    return map_draws(groups.matrix(), sums)


def totals_of(counts: Floats) -> Floats:
    totals: Floats = counts.reshape(-1, counts.shape[-1]).sum(axis=0)
    return totals


def _joined(geographies: Sequence[Grouping]) -> Grouping:
    """The finest groups of areas that split no group of any of these geographies."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    coarsest = min(geographies, key=len)
    if all(each.parents(coarsest.codes) is not None for each in geographies):
        return coarsest
    members = sparse.vstack([each.matrix() for each in geographies], format="csr")
    count, of_groups = connected_components(members @ members.T, directed=False)
    codes = of_groups[geographies[0].codes].astype(np.intp)
    if count == 1:
        return Grouping.whole(len(codes))
    first = geographies[0].take(Grouping.numbered(codes).members())
    return Grouping(first.labels[first.codes].rename(f"the areas around {first.name}"), codes)


@dataclass(frozen=True)
class Margin:
    """Counts by some of the cell columns, for each area or for each group of areas."""

    title: str
    geography: Grouping
    counts: Floats

    @classmethod
    def read(cls, table: pd.DataFrame, title: str, grid: Grid, size: str, by: str | None) -> Margin:
        geography, codes = grid.geography(by), grid.codes(table, title)
        with reading(title):
            seen, values = Grouping.of(table, by), weights_in(table, size, "size")
        places = match(
            seen.labels,
            geography.labels,
            ours=f"the {title}",
            theirs=f"the {grid.sources[grid.area]}",
            remedy="Every table must cover the same areas.",
        )
        shape = grid.shape_of(table, len(geography))
        entries = np.ravel_multi_index([*codes, places[seen.codes]], shape)
        listed = np.bincount(entries, minlength=int(np.prod(shape))).reshape(shape)
        if (listed > 1).any():
            others = [name for name in table if name not in (by, size, *grid.categories)]
            remedy = f"Add up their {size!r}."
            if others:
                remedy += (
                    f" If {listing(others)} tells them apart, name it in {option('cells')}; or, if "
                    f"it is a region, give each area's in {option('population.areas')}."
                )
            raise InputError(
                f"The {title} has more than one row for {grid.names(listed > 1, geography)}.",
                remedy=remedy,
            )
        if not listed.all():
            warn(
                f"The {title} has no row for {grid.names(listed == 0, geography)}. Those count as "
                f"empty; if they are, add them with a {size!r} of 0."
            )
        counts = Grouping.numbered(entries, listed.size).sums(values)
        return cls(title, geography, counts.reshape(shape))

    def sums_of(self, table: Floats) -> Floats:
        """What a table has in place of these counts."""
        return summed(table, self.counts.shape, self.geography)

    def misses(self, sums: Floats) -> Floats:
        """Each group's largest difference from these counts, as a share of its population."""
        gaps = np.abs(sums - self.counts).reshape(-1, len(self.geography)).max(axis=0)
        totals = totals_of(self.counts)
        return np.asarray(gaps / np.where(totals > 0, totals, 1))

    def in_areas(self, areas: Integers) -> Margin:
        """The margin of some areas, which must make up whole groups."""
        groups, codes = np.unique(self.geography.codes[areas], return_inverse=True)
        return Margin(self.title, Grouping.numbered(codes), self.counts[..., groups])

    def shared_with(self, other: Margin, *, totals: bool = False) -> Margin:
        """These counts in the finest detail that the other margin has too, or only their totals."""
        groups = _joined([self.geography, other.geography])
        shape = np.minimum(self.counts.shape, 1 if totals else other.counts.shape).tolist()
        return Margin(self.title, groups, summed(self.counts, shape, self.geography.within(groups)))

    @property
    def rounding(self) -> float:
        """The most that rounding can have changed one count."""
        is_whole = np.all(self.counts % 1 == 0) and self.counts.max() < 2**53
        return float(np.gcd.reduce(self.counts.astype(np.int64), axis=None)) / 2 if is_whole else 0

    @property
    def holds_shares(self) -> bool:
        totals = totals_of(self.counts)
        return any(np.allclose(totals, whole, rtol=0.03) for whole in (1, 100))


def _disagreement(
    grid: Grid, first: Margin, second: Margin, *, totals: bool, tolerance: float
) -> tuple[str, bool] | None:
    """Says where two margins differ by over the tolerance, and whether rounding explains it."""
    ours = first.shared_with(second, totals=totals)
    geography, shape = ours.geography, ours.counts.shape
    theirs = summed(second.counts, shape, second.geography.within(geography))
    gaps, slack = np.abs(ours.counts - theirs), np.zeros(shape)
    for margin in (first, second):
        each = np.full(margin.counts.shape, margin.rounding)
        slack += summed(each, shape, margin.geography.within(geography))
    differs = gaps > tolerance * totals_of(ours.counts)
    if tolerance > _AGREEING:
        differs &= gaps > slack
    if not differs.any():
        return None

    def described(place: tuple[int, ...]) -> str:
        figures = f"{ours.counts[place]:,.12g} against {theirs[place]:,.12g}"
        return f"{grid.name(place, gaps.shape, geography)} ({figures})"

    worst_first = sorted(_places(differs), key=lambda place: -gaps[place])
    return (
        f"The totals of the {first.title} and the {second.title} disagree for "
        f"{listing(worst_first, described)}.",
        bool(np.all((gaps <= slack) | ~differs)),
    )


def require_agreement(grid: Grid, margins: Sequence[Margin]) -> None:
    rescale = option("population.rescale", True)
    for totals in (True, False):
        for pair in combinations(margins, 2):
            if found := _disagreement(grid, *pair, totals=totals, tolerance=_AGREEING):
                cause = (
                    "Rounding can explain that."
                    if found[1]
                    else "Check that they count the same people at the same date."
                )
                raise InputError(
                    found[0],
                    remedy=f"{cause} To scale each margin to those before it, list the one that "
                    f"you trust most first, and say {rescale}.",
                )


def rescaled(grid: Grid, margins: Sequence[Margin]) -> list[Margin]:
    """Each margin, scaled to agree with those before it in all that they share."""
    done = [margins[0]]
    if margins[0].holds_shares and not all(margin.holds_shares for margin in margins):
        raise InputError(
            f"The {margins[0].title} seems to hold shares, and the others would be scaled to it.",
            remedy="List a margin of counts first.",
        )
    for margin in margins[1:]:
        for earlier in [] if margin.holds_shares else done:
            found = _disagreement(grid, earlier, margin, totals=False, tolerance=_LARGE_RESCALING)
            if found:
                warn(
                    f"{found[0]} The second was scaled to the first, but that is over "
                    f"{_LARGE_RESCALING:.0%} of the population, and more than rounding.",
                    remedy="Check that they count the same people at the same date.",
                )
                break
        shared = [earlier.shared_with(margin) for earlier in done]
        wanted = [
            replace(each, geography=margin.geography.within(each.geography)) for each in shared
        ]
        counts, overall = margin.counts, margin.counts.sum(axis=-1, keepdims=True)
        for each in wanted:
            # Counts that were all rounded to zero cannot be scaled up, so they follow other areas'.
            is_lost = (each.sums_of(counts) == 0) & (each.counts > 0)
            counts = np.where(is_lost[..., each.geography.codes], overall / overall.sum(), counts)
        scaled = raked(grid, counts, wanted, f"The {margin.title} cannot be scaled to the others")
        done.append(replace(margin, counts=scaled))
    return done


def _rake_once(table: Floats, margins: Sequence[Margin]) -> Floats:
    """Scales the table to each margin in turn, and returns the largest miss in each area."""
    misses = np.zeros(table.shape[-1])
    for margin in margins:
        sums = margin.sums_of(table)
        misses = np.maximum(misses, margin.misses(sums)[margin.geography.codes])
        factors = np.divide(margin.counts, sums, out=np.zeros(sums.shape), where=sums > 0)
        table *= factors[..., margin.geography.codes]
    return misses


def raked(grid: Grid, seed: Floats, margins: Sequence[Margin], failure: str) -> Floats:
    """The table that meets the margins, and keeps the seed's odds ratios wherever they allow.

    This is iterative proportional fitting. Areas drop out as they meet their margins, so a few slow
    ones cost little.
    """
    blocks = _joined([margin.geography for margin in margins])
    table, active = np.empty(seed.shape), np.arange(seed.shape[-1])
    part, wanted = np.array(seed, order="C"), list(margins)
    earlier, failed = np.full(len(active), np.inf), np.zeros(len(active), dtype=bool)
    for turn in range(1, _MOST_ROUNDS + 1):
        worst = np.zeros(len(blocks))
        np.maximum.at(worst, blocks.codes[active], _rake_once(part, wanted))
        misses = worst[blocks.codes[active]]
        is_done = misses < _MET
        if turn % _PATIENCE == 0:
            is_stalled = (misses > _STALLED * earlier[active]) | (turn == _MOST_ROUNDS)
            failed[active] = is_stalled & (misses >= _NEARLY_MET)
            is_done |= is_stalled | (misses < _NEARLY_MET)
            earlier[active] = misses
        elif is_done.mean() < 0.25:  # Dropping areas copies the table, so it waits for many.
            continue
        table[..., active[is_done]] = part[..., is_done]
        active, part = active[~is_done], np.ascontiguousarray(part[..., ~is_done])
        if not len(active):
            break
        wanted = [margin.in_areas(active) for margin in margins]
    if failed.any():
        raise _unmet(grid, table, margins, failure)
    return table


def _unmet(grid: Grid, table: Floats, margins: Sequence[Margin], failure: str) -> InputError:
    margin = max(margins, key=lambda each: each.misses(each.sums_of(table)).max())
    sums = margin.sums_of(table)
    gaps = np.abs(sums - margin.counts)
    missed = gaps >= min(_NEARLY_MET, margin.misses(sums).max() / 2) * totals_of(margin.counts)

    def described(place: tuple[int, ...]) -> str:
        figures = f"{sums[place]:,.8g} for {margin.counts[place]:,.8g}"
        return f"{grid.name(place, sums.shape, margin.geography)} ({figures})"

    return InputError(
        f"{failure}: raking does not converge. It misses the {margin.title} for "
        f"{listing(_places(missed & (gaps > 0)), described)}.",
        remedy="The margins contradict each other, or need people in cells that are empty in the "
        "seed. Join small categories, leave a margin out, or give those cells a small count.",
    )


def require_reachable(grid: Grid, seed: Floats, margins: Sequence[Margin], remedy: str) -> None:
    """Refuses a count that no cell can hold, since the seed or other margins empty them all."""
    is_open = seed > 0
    causes = [("all its cells are empty in the seed", remedy, is_open)]
    for margin in margins:
        is_open = is_open & (margin.counts > 0)[..., margin.geography.codes]
    causes.append(
        (
            "each of its cells is empty in the seed or in another margin",
            f"Check the margins' zeros, or join small categories. {remedy}",
            is_open,
        )
    )
    for cause, advice, cells in causes:
        for margin in margins:
            if (lost := (margin.sums_of(cells.astype(float)) == 0) & (margin.counts > 0)).any():
                raise InputError(
                    f"The {margin.title} has people in {grid.names(lost, margin.geography)}, but "
                    f"{cause}.",
                    remedy=advice,
                )
