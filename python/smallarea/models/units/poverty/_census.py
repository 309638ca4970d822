"""The census of a poverty map: a table, counts by cell, or a file, which is read in chunks.

Nothing is kept for each household, so memory does not grow with their number.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ....common import (
    MOST_ROWS,
    Floats,
    InputError,
    Integers,
    bare,
    one_of,
    option,
    require_at_most,
    warn,
)
from ....data import (
    By,
    DesignMatrix,
    Grouping,
    column,
    complete_numbers_in,
    population_design,
    reading,
    refuse_rows,
    rows_by_id,
    weights_in,
)
from ....io import CensusFile
from ....spec import BoundEffect, Effect, named_apart
from ....survey import Design
from .._population import require_size
from ._extremes import FarRows
from ._linking import Comparison, Linked, MadeUp, absent_effects, link_areas, link_effect
from ._simulation import Households

_CHUNK_ROWS = 2**16
_CHUNK_VALUES = 2**22  # a chunk's design matrices hold no more numbers than this
_PREVIEW_ROWS = 2**13
_MOST_HOUSEHOLDS = 10 * MOST_ROWS
_BY, _LINE, _WEIGHTS = (bare(name, "poverty") for name in ("by", "line", "weights"))

Formula = tuple[Any, DesignMatrix]  # parsed terms, and what they gave in the sample
Key = tuple[str, ...]  # columns whose crossing makes groups


@dataclass(frozen=True)
class CensusGroups:
    table: pd.DataFrame  # a row per group, with its size and the columns that its rows share
    size: str  # the column of sizes
    counts: Integers  # each group's number of simulated households
    by: Key


@dataclass(frozen=True)
class _Rows:
    """The rows of a census. Each is a household, or a cell of as many as `size` says."""

    source: pd.DataFrame | CensusFile
    size: str | None
    length: int  # the most rows in a chunk

    @property
    def outline(self) -> pd.DataFrame:
        """A table with the census's columns, and no rows."""
        if isinstance(self.source, CensusFile):
            return pd.DataFrame(columns=self.source.columns)
        return self.source.iloc[:0]

    def require(self, names: Sequence[Any], argument: str) -> None:
        outline = self.outline
        with reading("population"):
            for name in names:
                column(outline, name, argument)

    def require_numbers(self, names: Sequence[str | None], argument: str) -> None:
        given = [name for name in names if name is not None]
        self.require(given, argument)
        if given and isinstance(self.source, CensusFile):
            self.source.require_numbers(given)

    def chunks(self, names: Sequence[str]) -> Iterator[pd.DataFrame]:
        wanted = list(dict.fromkeys([*names, *filter(None, [self.size])]))
        if isinstance(self.source, CensusFile):
            yield from self.source.chunks(wanted, self.length)
            return
        table = self.source[[name for name in wanted if name in self.source.columns]]
        for first in range(0, len(table), self.length):
            yield table.iloc[first : first + self.length]

    def occupied(self, chunk: pd.DataFrame) -> tuple[pd.DataFrame, Floats]:
        """The chunk without its empty cells, and the size of each row that is left."""
        if self.size is None:
            return chunk, np.ones(len(chunk))
        with reading("population"):
            sizes = weights_in(chunk, self.size, "size")
        return (chunk, sizes) if sizes.all() else (chunk[sizes > 0], sizes[sizes > 0])

    def cells(self, names: Sequence[str]) -> Iterator[tuple[pd.DataFrame, Floats]]:
        return (each for each in map(self.occupied, self.chunks(names)) if len(each[0]))

    def maybe_common(self, by: Key) -> list[str]:
        """The columns that are constant within groups in the first rows. No others need be read."""
        if isinstance(self.source, CensusFile):
            first = self.source.preview(_PREVIEW_ROWS, [*by, *filter(None, [self.size])])
        else:
            first = self.source.iloc[:_PREVIEW_ROWS]
        first = self.occupied(first)[0]
        if len(first) == 0:
            return [name for name in first.columns if name not in by]
        return list(_groups_in(first, by).common_columns(first).columns)


def _groups_in(chunk: pd.DataFrame, by: Key) -> Grouping:
    with reading("population"):
        return Grouping.of(chunk, list(by) or None)


class _Tally:
    """Adds up figures by group as chunks go by, and keeps the `shared` columns that stay so."""

    def __init__(self, by: Key, shared: Sequence[str] = ()) -> None:
        self._by, self._shared = by, list(shared)
        self._parts: list[tuple[pd.DataFrame, Floats]] = []

    def _reduced(
        self, table: pd.DataFrame, groups: Grouping, figures: Sequence[Floats]
    ) -> tuple[pd.DataFrame, Floats]:
        common = groups.common_columns(table[self._shared])
        self._shared = list(common.columns)
        return common, np.array([groups.sums(each) for each in figures])

    def add(self, chunk: pd.DataFrame, figures: Sequence[Floats]) -> Grouping:
        groups = _groups_in(chunk, self._by)
        self._parts.append(self._reduced(chunk, groups, figures))
        held, *waiting = (len(table) for table, _ in self._parts)
        if sum(waiting) > held + _CHUNK_ROWS:
            self.result()
        return groups

    def result(self) -> tuple[pd.DataFrame, Floats]:
        """A table with a row per group, by sorted label, and the sums, shaped (figure, group)."""
        if len(self._parts) > 1:
            table = pd.concat([table[self._shared] for table, _ in self._parts])
            figures = np.hstack([sums for _, sums in self._parts])
            self._parts = [self._reduced(table, _groups_in(table, self._by), list(figures))]
        return self._parts[0]


def _codes_in(labels: pd.Index, chunk: pd.DataFrame, by: Key) -> Integers:
    """Each row's position among the labels, which an earlier pass has collected."""
    if not by:
        return np.zeros(len(chunk), dtype=np.intp)
    if len(by) > 1:
        groups = _groups_in(chunk, by)
        return labels.get_indexer(groups.labels)[groups.codes]
    codes, distinct = column(chunk, by[0], "by").factorize()
    return labels.get_indexer(pd.Index(distinct, tupleize_cols=False)).take(codes)


def _slope_in(chunk: pd.DataFrame, name: str) -> Floats:
    with reading("population"):
        return complete_numbers_in(chunk, name, "The slope", "Fill it in.")


def _line_in(chunk: pd.DataFrame, name: str) -> Floats:
    remedy = "Give every household a poverty line above zero."
    with reading("population"):
        values = complete_numbers_in(chunk, name, _LINE, remedy)
        refuse_rows(chunk, values <= 0, f"Column {name!r} is not positive", remedy)
    return values


def _weights_in(chunk: pd.DataFrame, name: str) -> Floats:
    with reading("population"):
        return weights_in(chunk, name, _WEIGHTS)


def _matrices(formulas: Sequence[Formula], chunk: pd.DataFrame) -> list[Floats]:
    return [population_design(*formula, chunk, is_chunk=True).values for formula in formulas]


def _expanded(counts: Integers, length: int) -> Iterator[Integers | slice]:
    """The row of each of the cells' households in turn, at most `length` at a time."""
    ends = np.cumsum(counts)
    if ends[-1] == len(counts):
        yield slice(None)
        return
    for first in range(0, ends[-1], length):
        yield np.searchsorted(ends, np.arange(first, min(first + length, ends[-1])), side="right")


def _require_kind(kind: Any, size: str | None) -> None:
    if one_of("population_kind", kind, ("means", "cells", "units")) == "means":
        raise InputError(
            f"With {option('transform')}, every household's income is simulated from its own "
            "covariates, and areas' means of them do not say who is poor.",
            remedy=f"Give a census, with {option('population_kind', 'units')}, or its counts by "
            f"cell, with {option('population_kind', 'cells')}.",
        )
    require_size(kind, size)


def _require_households(areas: Grouping, counts: Floats, size: str | None) -> None:
    if (empty := counts == 0).any():
        raise InputError(
            f"In the population: Column {size!r} is zero throughout {areas.describe(empty)}, which "
            "then has no households. Correct the sizes, or leave it out."
        )
    remedy = f"Check that column {size!r} counts households."
    require_at_most(int(counts.sum()), _MOST_HOUSEHOLDS, "The census has {} households", remedy)


@dataclass(frozen=True, eq=False)
class Census:
    in_sample: list[BoundEffect]  # the effects as the sampler sees them
    areas: pd.Index
    covariates: pd.DataFrame  # the survey's against the census's
    choices: dict[str, str]  # what was assumed, in words
    far_rows: FarRows
    _area: str
    _rows: _Rows
    _formulas: list[Formula]
    _effects: list[Effect]
    _levels: list[Linked | MadeUp]  # for each effect, how a household finds its level
    _has_fractions: bool
    _groups: dict[tuple[Key, str | None], CensusGroups] = field(default_factory=dict)

    @classmethod
    def read(
        cls,
        population: Any,
        kind: Any,
        area: str,
        size: str | None,
        *,
        sample: pd.DataFrame,
        sample_weights: Floats,
        design: Design,
        rows: Integers,
        formulas: list[Formula],
        effects: list[Effect],
        cluster_size: Any = None,
    ) -> Census:
        """Checks the whole census in one pass. `sample` is those `rows` of the design's table."""
        _require_kind(kind, size)
        for effect in effects:
            effect._require_not_sample_only()
        if not isinstance(population, CensusFile):
            with reading("population"):
                population = rows_by_id(population, None, "population")
        width = sum(len(matrix.names) for _, matrix in formulas)
        census = _Rows(population, size, min(_CHUNK_ROWS, _CHUNK_VALUES // width))
        with reading("sample"):
            effects = [effect._trained(sample) for effect in effects]
            seen = [effect._matched(sample) for effect in effects]
        sources = [name for _, matrix in formulas for name in matrix.sources]
        slopes = [effect._slope for effect in effects if effect._slope is not None]
        census.require([area], "area")
        census.require_numbers([size], "size")
        census.require(sources, "The formula")
        labels = {name for _, matrix in formulas for name in matrix.categories}
        census.require_numbers([name for name in sources if name not in labels], "The formula")
        census.require_numbers(slopes, "The slope")
        absent = absent_effects(effects, seen, census.outline, cluster_size)

        # Levels are tallied with their areas, which shows whether both tables nest them alike.
        keys = {
            k: tuple(dict.fromkeys([*effect._columns, area]))
            for k, effect in enumerate(effects)
            if k not in absent
        }
        tallies = {key: _Tally(key) for key in keys.values()}
        listed = tallies[area,]  # it also counts the households, and sees the empty cells
        curved = [str(effect._slope) for effect in effects if effect._is_curve]
        comparison = Comparison([matrix for _, matrix in formulas], sample, seen[0].levels, curved)
        names = [*(name for key in tallies for name in key), *sources, *slopes]
        far_rows, has_fractions = FarRows(formulas[0][1]), False
        ends: dict[str, list[float]] = {name: [] for name in slopes}
        for whole in census.chunks(names):
            chunk, sizes = census.occupied(whole)
            if len(chunk) < len(whole):
                listed.add(whole, [np.zeros(len(whole))])
            if len(chunk) == 0:
                continue
            counts = np.ceil(sizes)
            has_fractions |= bool((counts != sizes).any())
            areas = listed.add(chunk, [counts])
            for key in tallies.keys() - {(area,)}:
                tallies[key].add(chunk, [])
            for name, found in ends.items():
                values = _slope_in(chunk, name)
                found += [values.min(), values.max()]
            matrices = _matrices(formulas, chunk)
            comparison.add(chunk, sizes, areas, matrices)
            far_rows.add(chunk.index, sizes, areas, matrices[0])

        table, (counts,) = listed.result()
        areas = Grouping(table.index, np.arange(len(table)))
        _require_households(areas, counts, size)
        places = link_areas(seen[0].levels, areas, counts, is_cells=size is not None)
        in_sample, choices = list(seen), {}
        levels: list[Linked | MadeUp] = []
        for k, effect in enumerate(effects):
            if effect._slope is not None:
                effect._warn_if_far(np.array(ends[effect._slope]))
            if k in absent:
                made_up = MadeUp.of(seen[k], seen[0].levels, places, counts, cluster_size)
                choices[f"{seen[k].name} in the census"] = made_up.description
                levels.append(made_up)
                continue
            pairs = tallies[keys[k]].result()[0]
            in_sample[k], linked = link_effect(effect, seen[k], sample, pairs, area, design)
            levels.append(linked)
        if has_fractions:
            warn(
                f"Column {size!r} is not a whole number in some cells. Each is simulated as the "
                "next whole number of households, which share its size as their weight. If the "
                "sizes are shares or thousands, small areas get too wide intervals: give counts."
            )
        return cls(
            named_apart(in_sample, effects),
            areas.labels,
            comparison.result(design, rows, sample_weights),
            choices,
            far_rows,
            area,
            census,
            [(terms, _without_rows(matrix)) for terms, matrix in formulas],
            effects,
            levels,
            has_fractions,
        )

    def groups(self, by: By, weights: str | None = None) -> CensusGroups:
        """The groups of a column, of the crossing of several, or with None the whole census."""
        names = [] if by is None else list(by) if isinstance(by, list | tuple) and by else [by]
        self._rows.require(names, _BY)
        self._rows.require([] if weights is None else [weights], _WEIGHTS)
        if weights is not None and weights == self._rows.size:
            raise InputError(
                f"Column {weights!r} counts each cell's households already, so as "
                f"{option('poverty.weights')} it would count them twice.",
                remedy="Leave it out, or name the column of each household's members.",
            )
        key: Any = tuple(names), weights
        if key not in self._groups:
            self._groups[key] = self._tallied(*key)
        return self._groups[key]

    def _tallied(self, by: Key, weights: str | None) -> CensusGroups:
        self._rows.require_numbers([weights], _WEIGHTS)
        shared = self._rows.maybe_common(by)
        tally = _Tally(by, shared)
        # A file is read by its columns, so it needs one even if only its rows are counted.
        names = [*(by or [self._area]), *shared, *filter(None, [weights])]
        for chunk, sizes in self._rows.cells(names):
            mass = sizes if weights is None else sizes * _weights_in(chunk, weights)
            tally.add(chunk, [mass, np.ceil(sizes)])
        table, (mass, counts) = tally.result()
        if (empty := mass == 0).any():
            groups = Grouping(table.index, np.arange(len(table)))
            raise InputError(
                f"In the population: Column {weights!r} is zero throughout "
                f"{groups.describe(empty)}, which then has no indicators.",
                remedy="Correct the households' sizes, or leave those rows out.",
            )
        size = self._rows.size if weights is None and self._rows.size is not None else "size"
        size = f"total {size}" if size in by else size
        return CensusGroups(table.assign(**{size: mass}), size, counts.astype(np.int64), by)

    def households(
        self,
        columns_of: Callable[[list[Floats]], tuple[Floats, Floats]],
        groupings: Sequence[CensusGroups],
        weights: str | None,
        line_columns: Sequence[str],
    ) -> Iterator[Households]:
        """The households in the census's order. A cell gives as many as its size, rounded up.

        `columns_of` turns the formulas' design matrices into the columns of the mean and of the
        variance. The levels and slopes are the effects' `entries`.
        """
        self._rows.require_numbers([weights], _WEIGHTS)
        self._rows.require_numbers(line_columns, _LINE)
        labels = {each.by: each.table.index for each in groupings} | {(self._area,): self.areas}
        labels |= {each.by: each.labels for each in self._levels if isinstance(each, Linked)}
        slopes = [effect._slope for effect in self._effects]
        names = [
            *(name for key in labels for name in key),
            *(name for _, matrix in self._formulas for name in matrix.sources),
            *filter(None, [*slopes, weights, *line_columns]),
        ]
        done, dealt = 0, np.zeros(len(self.areas), dtype=np.int64)
        is_dealing = any(isinstance(each, MadeUp) for each in self._levels)
        for chunk, sizes in self._rows.cells(names):
            counts = np.ceil(sizes).astype(np.int64)
            columns, variance_columns = columns_of(_matrices(self._formulas, chunk))
            codes = {key: _codes_in(known, chunk, key) for key, known in labels.items()}
            groups = _side_by_side([codes[each.by] for each in groupings], len(chunk), np.int64)
            lines = _side_by_side([_line_in(chunk, name) for name in line_columns], len(chunk))
            mass = None if weights is None else _weights_in(chunk, weights)
            if self._has_fractions:
                mass = sizes / counts * (1 if mass is None else mass)
            factors = [None if name is None else _slope_in(chunk, name) for name in slopes]
            for rows in _expanded(counts, self._rows.length):
                areas = codes[self._area,][rows]
                turns = _turns(areas, dealt) if is_dealing else areas
                levels = [
                    each.levels[codes[each.by][rows]]
                    if isinstance(each, Linked)
                    else each.levels_of(areas, turns)
                    for each in self._levels
                ]
                entries = [
                    effect.entries(level, None if factor is None else factor[rows])
                    for effect, level, factor in zip(self.in_sample, levels, factors, strict=True)
                ]
                yield Households(
                    numbers=np.arange(done, done + len(areas), dtype=np.int64),
                    columns=columns[rows],
                    variance_columns=variance_columns[rows],
                    levels=np.hstack([each for each, _ in entries], dtype=np.int64),
                    slopes=np.hstack([each for _, each in entries]) if any(slopes) else None,
                    weights=None if mass is None else mass[rows],
                    lines=lines[rows],
                    groups=groups[rows],
                )
                done += len(areas)


def _without_rows(matrix: DesignMatrix) -> DesignMatrix:
    """The sample's categories are needed for every chunk, but each of them only once."""
    distinct = {name: values.drop_duplicates() for name, values in matrix.categories.items()}
    return replace(matrix.emptied(), categories=distinct)


def _side_by_side(columns: Sequence[Any], count: int, dtype: Any = float) -> Any:
    if not columns:
        return np.empty((count, 0), dtype)
    return np.stack(columns, axis=1, dtype=dtype)


def _turns(areas: Integers, dealt: Integers) -> Integers:
    """Each household's place within its area. `dealt` counts the earlier ones, and is updated."""
    counts = np.bincount(areas, minlength=len(dealt))
    order, turns = np.argsort(areas, kind="stable"), np.empty(len(areas), dtype=np.int64)
    turns[order] = np.arange(len(areas)) + np.repeat(dealt + counts - np.cumsum(counts), counts)
    dealt += counts
    return turns
