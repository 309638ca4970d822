"""A population by area and cell, where only its margins are published."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..common import (
    MOST_ROWS,
    Floats,
    InputError,
    as_list,
    bare,
    option,
    require_at_most,
    true_or_false,
)
from ..data import (
    Grouping,
    as_frame,
    cell_columns,
    column,
    indexed_by,
    listing,
    match,
    near_miss,
    places_in,
    reading,
    weights_in,
)
from ._design import Design
from ._margins import (
    Grid,
    Margin,
    raked,
    require_agreement,
    require_reachable,
    rescaled,
    summed,
    totals_of,
)

_SEED = "seed"
_UNMET = "No table meets all the margins"
_MOST_DISPERSION = 0.5  # The expected pattern then still counts for one respondent.


def population_from_margins(
    margins: Sequence[Any],
    start: Any = None,
    *,
    area: str,
    cells: str | Sequence[str],
    size: str,
    weight: str | None = None,
    areas: Any = None,
    start_by: str | None = None,
    rescale: bool = False,
    smooth: bool = True,
) -> pd.DataFrame:
    """The population of each area and cell, raked from a seed to the published margins.

    The margins fix the counts that they give, and the seed says how the columns go together.

    Parameters
    ----------
    margins : list of pandas, Polars or Arrow tables
        Each has `size` by some of the `cells`, and by `area`, by a column that groups the areas, or
        for all areas together. At least one is by area. A wide table has a column for each category
        of one of the `cells`, in place of `size`.
    start : table or Design, optional
        A seed table, with all the `cells` and `size`; or microdata, with a row per person. Without
        it, columns that no margin crosses are taken to be independent within each area.
    area : str
    cells : list of str
    size : str
        The column of counts in the margins, in a seed table and in the result.
    weight : str, optional
        The microdata's column of weights.
    areas : table, optional
        A row per area, with its region, name or covariates.
    start_by : str, optional
        The column by which the seed differs, or "all" for one seed. By default it is `area` if
        `start` has it, and otherwise the finest grouping of the areas that it has.
    rescale : bool
        Whether to scale each margin to agree with those before it, as rounded ones need.
    smooth : bool
        Whether to shrink the microdata's table, so that a cell that the sample missed is not empty.
        A seed table is always used as it is.

    Returns
    -------
    DataFrame
        A row per area and cell, with its `size`. It keeps the columns of `areas`, and those of the
        margins that have one value in each area.

    Raises
    ------
    InputError
        If the margins disagree, their categories differ from the seed's, or no table meets them.
    """
    names = cell_columns(cells, area)
    rescale, smooth = true_or_false("rescale", rescale), true_or_false("smooth", smooth)
    if not isinstance(size, str) or size in (area, *names):
        raise InputError(f"{option('size')} must name the column of counts, not {size!r}.")
    seed, weights = _read_start(start, names, size, weight)
    tables = _long_tables(margins, seed, area, names, size)
    grid = _grid(tables, seed, areas, area, names, size)
    given = [
        Margin.read(table, title, grid, size, grid.geography_of(table))
        for title, table in tables.items()
    ]
    if empty := [margin.title for margin in given if not margin.counts.any()]:
        raise InputError(f"Column {size!r} is zero throughout the {empty[0]}.")
    if rescale:
        given = rescaled(grid, given)
    else:
        require_agreement(grid, given)

    counts, remedy = np.ones(grid.shape), ""
    if seed is not None:
        by = grid.geography_of(seed) if start_by is None else start_by
        by = None if by == "all" and by not in seed else by
        if by is not None:
            with reading(_SEED):
                column(seed, by, "start_by")
        if weights is None:
            table = Margin.read(seed, _SEED, grid, size, by)
            counts = table.counts[..., table.geography.codes]
            remedy = "Give those cells of the seed a small count, or use a coarser region's seed."
        else:
            counts = _from_microdata(grid, seed, weights, by, given, smooth)
            remedy = "" if smooth else f"Leave {option('population.smooth', False)} out."
    require_reachable(grid, counts, given, remedy)
    return _as_table(grid, raked(grid, counts, given, _UNMET), size)


def _plain(data: Any, argument: str) -> pd.DataFrame:
    """A table with the named levels of its index as columns."""
    table = as_frame(data.to_frame() if isinstance(data, pd.Series) else data, argument)
    levels = [name for name in table.index.names if name is not None and name not in table]
    table = table.reset_index(levels) if levels else table
    return table.rename_axis("row") if list(table.index.names) == [None] else table


def _read_start(
    start: Any, names: list[str], size: str, weight: str | None
) -> tuple[pd.DataFrame | None, Floats | None]:
    """The table, and its rows' weights if they are microdata."""
    if weight is not None and (start is None or isinstance(start, Design)):
        raise InputError(
            f"{option('population.weight')} names a column of a table of microdata, in "
            f"{option('population.start')}.",
            remedy="Leave it out. A design has its own weights.",
        )
    if start is None:
        return None, None
    table = _plain(start._table if isinstance(start, Design) else start, "start")
    with reading(_SEED):
        for name in names:
            column(table, name, "cells")
        if isinstance(start, Design):
            weights = weights_in(table.assign(weight=start._weights), "weight", "weight")
        elif weight is not None:
            weights = weights_in(table, weight, "weight")
        elif size in table:
            return table, None
        else:
            weights = np.ones(len(table))
            _refuse_table_of_counts(table, names, size)
    if not weights.any():
        raise InputError(f"Column {weight!r} is zero throughout the {_SEED}.")
    return table, weights


def _refuse_table_of_counts(table: pd.DataFrame, names: list[str], size: str) -> None:
    """A seed table whose counts have another name would pass for one person in each cell."""
    rows = Grouping.of(table, names, "cells").sums(None)
    others = [name for name in table if name not in names and table[name].dtype.kind in "iuf"]
    if others and len(rows) > 1 and np.ptp(rows) == 0:
        raise InputError(
            f"Every cell has the same number of rows, as in a table of counts, but there is no "
            f"column {size!r}.",
            remedy=f"If one of {listing(others)} holds the counts, rename it {size!r}. If it holds "
            f"the weights of microdata, name it in {option('population.weight')}.",
        )


def _long_tables(
    margins: Any, seed: pd.DataFrame | None, area: str, names: list[str], size: str
) -> dict[str, pd.DataFrame]:
    """The margins in long form, under the titles that messages give them."""
    tables = [_plain(each, "margins") for each in as_list(margins)]
    if not tables:
        raise InputError(
            f"{bare('margins', 'population')} must be a list of tables, with at least one in it."
        )
    known = [*tables, *([] if seed is None else [seed])]
    titled = {}
    for number, given in enumerate(tables, 1):
        table = given if size in given else _melted(given, known, names, size, number)
        by = " by ".join(name for name in (area, *names) if name in table)
        titled[f"margin {number}{by and f' ({by})'}"] = table
    return titled


def _melted(
    table: pd.DataFrame, known: list[pd.DataFrame], names: list[str], size: str, number: int
) -> pd.DataFrame:
    """A wide margin in long form. Its headings are the categories that another table lists."""
    headings, found = {str(heading): heading for heading in table}, {}
    for name in names:
        source = next((each[name] for each in known if name in each), None)
        if name not in table and source is not None:
            labels = source.dropna().drop_duplicates()
            if all(str(label) in headings for label in labels):
                found[name] = labels
    if len(found) != 1:
        raise InputError(
            f"Margin {number} has no column {size!r}, and its columns ({listing(table.columns)}) "
            f"are not the categories of exactly one of the {bare('cells')}.",
            remedy=f"Name its counts {size!r}. A wide margin needs a column for each category, "
            "headed as the seed or a long margin writes it.",
        )
    ((name, labels),) = found.items()
    wide = [headings[str(label)] for label in labels]
    rows, places = np.divmod(np.arange(len(table) * len(wide)), len(wide))
    counts = {name: labels.array[places], size: table[wide].to_numpy().ravel()}
    return table.drop(columns=wide).iloc[rows].assign(**counts)


def _grid(
    tables: Mapping[str, pd.DataFrame],
    seed: pd.DataFrame | None,
    areas: Any,
    area: str,
    names: list[str],
    size: str,
) -> Grid:
    every = {**tables} if seed is None else {**tables, _SEED: seed}
    sources, labels = {}, {}
    for name in (area, *names):
        holders = tables if name == area else every
        title = next((title for title, table in holders.items() if name in table), None)
        if title is None:
            remedy = f"Add a margin by it, or microdata in {option('population.start')}."
            raise InputError(
                f"No margin has the column {name!r}.",
                remedy="Add one, if only of each area's total." if name == area else remedy,
            )
        with reading(title):
            sources[name], labels[name] = title, Grouping.of(every[title], name).labels
    count = math.prod(map(len, labels.values()))
    remedy = "Use fewer cell columns, or join categories."
    require_at_most(count, MOST_ROWS, "The population would have {} cells", remedy)
    ids = labels.pop(area)
    described = (
        {} if areas is None else {"table of areas": indexed_by(areas, area, "area", "areas")}
    )
    for title, table in tables.items():
        if area in table:
            with reading(title):
                described[title] = Grouping.of(table, area).common_columns(table)
    return Grid(_area_columns(described, ids, sources[area], [size, *names]), labels, sources)


def _area_columns(
    described: Mapping[str, pd.DataFrame], ids: pd.Index, source: str, reserved: list[str]
) -> pd.DataFrame:
    """Joins the columns that describe the areas, from every table that has some."""
    joined, owners = pd.DataFrame(index=ids), dict[str, str]()
    for title, table in described.items():
        order = match(
            ids,
            table.index,
            ours=f"the {source}",
            theirs=f"the {title}",
            remedy="Every table must cover the same areas.",
            tolerated=table.index,
        )
        rows = table.iloc[order].set_axis(ids)
        for name in rows.columns.difference(reserved, sort=False):
            if owners.setdefault(name, title) == title:
                joined[name] = rows[name]
                continue
            ours, theirs = (each[name].to_numpy(object, na_value="") for each in (joined, rows))
            if (differs := ours != theirs).any():
                raise InputError(
                    f"Column {name!r} differs between the {owners[name]} and the {title}, for "
                    f"{ids.name} {listing(ids[differs])}.",
                    remedy="Rename it or drop it in one of them.",
                )
    return joined


def _shrunk(counts: Floats, respondents: Floats, expected: Floats) -> Floats:
    """Each region's shares of the cells, shrunk towards the expected ones.

    This is the posterior mean under a Dirichlet prior. Its strength is estimated by moments, from
    how much further the samples lie from the expected shares than chance would put them.
    """
    shares, expected = (each / np.maximum(totals_of(each), 1e-300) for each in (counts, expected))
    chance = (1 - totals_of(expected**2)) * (respondents > 1) * (totals_of(expected) > 0)
    excess = (respondents * totals_of((shares - expected) ** 2) - chance) @ (chance > 0)
    room = (respondents - 1) @ chance
    dispersion = np.clip(excess / room, 0, _MOST_DISPERSION) if room > 0 else 0
    own = respondents * dispersion / (1 - dispersion + respondents * dispersion)
    return np.asarray(own * shares + (1 - own) * expected)


def _from_microdata(
    grid: Grid,
    table: pd.DataFrame,
    weights: Floats,
    by: str | None,
    margins: Sequence[Margin],
    smooth: bool,
) -> Floats:
    """Each area's seed: its region's sample, shrunk towards what the whole sample implies there."""
    geography, codes = grid.geography(by), grid.codes(table, _SEED)
    with reading(_SEED):
        seen = Grouping.of(table, by)
    places = places_in(geography.labels, seen.labels)
    strangers, unsampled = seen.labels[places < 0], np.delete(geography.labels, places[places >= 0])
    sides = f"the {_SEED}", "the margins"
    if near_miss(list(strangers), list(unsampled), *sides) or len(strangers) == len(seen):
        misspelt = near_miss(list(strangers), list(unsampled), *sides, otherwise="")
        raise InputError(
            f"The {_SEED} has {by} {listing(strangers)}, which the margins lack.{misspelt}",
            remedy=f"To use all of it for every area, say {option('population.start_by', 'all')}.",
        )

    def tabulated(regions: Grouping) -> tuple[Floats, Floats]:
        """The weighted counts, and each region's effective number of respondents."""
        shape = (*grid.shape[:-1], len(regions))
        entries = np.ravel_multi_index([*codes, regions.codes], shape)
        counts = Grouping.numbered(entries, math.prod(shape)).sums(weights).reshape(shape)
        return counts, regions.sums(weights) ** 2 / np.maximum(regions.sums(weights**2), 1e-300)

    # People from beyond the areas come last. They inform only the whole sample's pattern.
    regions = np.where(places < 0, len(geography), places)[seen.codes]
    counts, respondents = tabulated(Grouping.numbered(regions, len(geography) + 1))
    if not smooth:
        return counts[..., geography.codes]
    pooled, everyone = tabulated(Grouping.whole(len(table)))
    axes = range(pooled.ndim - 1)
    independent = math.prod(
        pooled.sum(axis=tuple(set(axes) - {axis}), keepdims=True) / pooled.sum() for axis in axes
    )
    seed = np.broadcast_to(_shrunk(pooled, everyone, np.asarray(independent)), grid.shape)
    if by is None:
        return seed
    require_reachable(grid, seed, margins, "")
    expected = summed(raked(grid, seed, margins, _UNMET), grid.shape, geography)
    # A sample that has too many graduates everywhere shows no difference between the regions.
    counts = counts[..., :-1]
    mixed = expected @ (totals_of(counts) / np.maximum(totals_of(expected), 1e-300))
    expected *= (seed[..., 0] / np.where(mixed > 0, mixed, 1))[..., None]
    return _shrunk(counts, respondents[:-1], expected)[..., geography.codes]


def _as_table(grid: Grid, counts: Floats, size: str) -> pd.DataFrame:
    by_area = np.moveaxis(counts, -1, 0)
    rows, *codes = np.unravel_index(np.arange(counts.size), by_area.shape)
    columns = {
        name: labels[each]
        for (name, labels), each in zip(grid.categories.items(), codes, strict=True)
    }
    table = pd.DataFrame({grid.area: grid.areas.index[rows], **columns, size: by_area.ravel()})
    return table.join(grid.areas.iloc[rows].reset_index(drop=True))
