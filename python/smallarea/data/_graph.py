"""Which areas are neighbours: read from any of several forms, checked, and matched to ids."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, Mask, Sparse, bare, in_python, option, warn
from ._ids import counted, listing, match, near_miss, places_in, show, sorted_order, warn_of_twins
from ._missing import is_blank
from ._polygons import Polygons, polygon_ids
from ._spellings import known_changes, likely_pairs
from ._table import as_frame, counting_note, numbers_in, refuse_rows, require_ids

_FORMS = (
    "Give a table of edges with the columns 'from' and 'to', a pair (matrix, ids), a mapping from "
    "each id to its neighbours, a libpysal Graph or W, or a GeoDataFrame."
)
_UNLABELLED = (
    "The graph is a matrix without ids, and areas are never matched by position. Give the pair "
    "(matrix, ids), or a table of edges with the columns 'from' and 'to'."
)
_ENDS = (("from", "to"), ("focal", "neighbor"))
# These are the columns of ids in the Census Bureau's County Adjacency File, and in NBER's copy.
_ADJACENCY_ENDS = (("county geoid", "neighbor geoid"), ("fipscounty", "fipsneighbor"))
_SOME_ISLANDS = in_python(f"{option('islands')}[...]", "islands = [...]")


@dataclass(frozen=True)
class _Edges:
    """A list of edges, not yet checked: they may repeat, run one way only, or lack a weight."""

    sources: list[Any]
    targets: list[Any]
    weights: Floats
    declared: list[Any]  # ids that belong to the graph even if no edge has them
    doubt: str = ""  # a warning that some edges seem to be lost


def _as_ids(values: list[Any]) -> pd.Index:
    ids: pd.Index = pd.Index(values, tupleize_cols=False)
    return ids


def _is_a(given: Any, package: str, name: str) -> bool:
    """`isinstance`, without importing the package."""
    return any(
        kind.__name__ == name and kind.__module__.partition(".")[0] == package
        for kind in type(given).__mro__
    )


def _read_matrix(matrix: Any, ids: pd.Index) -> _Edges:
    from scipy import sparse

    require_ids(ids, "The graph")
    try:
        matrix = matrix if sparse.issparse(matrix) else np.asarray(matrix, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The graph's matrix must hold numbers only: {error}.") from None
    if matrix.shape != (len(ids), len(ids)):
        raise InputError(
            f"The graph's matrix has the shape {matrix.shape}, but {len(ids)} ids. It needs a row "
            "and a column for each."
        )
    entries = sparse.coo_array(matrix, dtype=float, copy=True)
    entries.sum_duplicates()  # in SciPy, repeated entries stand for their sum
    return _Edges(ids[entries.row].tolist(), ids[entries.col].tolist(), entries.data, ids.tolist())


def _read_square(table: pd.DataFrame) -> _Edges:
    axes = table.index, table.columns
    if all(isinstance(axis, pd.RangeIndex) and not axis.name and not axis[0] for axis in axes):
        raise InputError(_UNLABELLED)
    require_ids(table.index, "The graph")
    remedy = "Label both with the same ids."
    order = match(*axes, ours="its rows", theirs="the graph's columns", remedy=remedy)
    return _read_matrix(table.iloc[:, order].to_numpy(), table.index)


def _without_loops(edges: _Edges) -> _Edges:
    """Takes each edge from an id to itself as saying only that the id exists."""
    kept = [k for k, source in enumerate(edges.sources) if source != edges.targets[k]]
    sources, targets = ([ends[k] for k in kept] for ends in (edges.sources, edges.targets))
    return _Edges(sources, targets, edges.weights[kept], edges.declared + edges.sources)


def _read_edge_table(table: pd.DataFrame, first: Any, second: Any) -> _Edges:
    table = table.reset_index(drop=True).rename_axis("row")
    remedy = (
        f"{counting_note(table)}To declare an island, give its id first and leave the second out."
    )
    refuse_rows(table, is_blank(table[first]), f"The graph's column {first!r} is missing", remedy)
    alone = is_blank(table[second])
    linked, weights = table[~alone], np.ones(np.count_nonzero(~alone))
    if "weight" in table:
        weights = numbers_in(linked, "weight", "weight")
    elif meant := [name for name in table if str(name).strip().lower() in ("weight", "weights")]:
        raise InputError(
            f"The graph has a column {meant[0]!r}, but weights are read only from 'weight'. Rename "
            "it, or drop it."
        )
    targets = linked[second].tolist()
    if table[first].dtype.kind in "iu":  # an island's gap makes pandas read integers as floats
        targets = [int(x) if isinstance(x, float) and x.is_integer() else x for x in targets]
    edges = _Edges(linked[first].tolist(), targets, weights, table[first][alone].tolist())
    # A loop is a slip, unless the table lists every area among its own neighbours.
    loops = [show(a) for a, b in zip(edges.sources, targets, strict=True) if a == b]
    lists_all = len(loops) < len(targets) and set(loops) == set(map(show, edges.sources))
    return _without_loops(edges) if lists_all and "weight" not in table else edges


def _adjacency_of_2010(table: pd.DataFrame) -> pd.DataFrame | None:
    """The edges of the Census Bureau's older layout, or None if the table is in another.

    It has a name and a code for each end, and gives a county only beside its first neighbour.
    """
    if table.shape[1] != 4:
        return None
    _, county, names, neighbour = (table.iloc[:, place] for place in range(4))
    blank = is_blank(county)
    is_named = names.astype(str).str.fullmatch(r".+, [A-Z]{2}")
    is_coded = neighbour.astype(str).str.fullmatch(r"\d{4,5}")
    if blank[0] or not (blank.any() and is_coded.all() and is_named.mean() > 0.9):
        return None
    county = county.iloc[np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))]
    codes = county.astype(int) if county.dtype.kind == "f" else county
    return pd.DataFrame({"from": codes.tolist(), "to": neighbour.tolist()})


def _read_table(table: pd.DataFrame) -> _Edges:
    for ends in _ENDS:
        if set(ends) <= set(table.index.names) - set(table.columns):
            table = table.reset_index()
        if set(ends) <= set(table.columns):
            return _read_edge_table(table, *ends)
    names = {str(name).strip().casefold().replace("_", " "): name for name in table.columns}
    for first, second in _ADJACENCY_ENDS:
        if first in names and second in names:
            return _without_loops(_read_edge_table(table, names[first], names[second]))
    if (older := _adjacency_of_2010(table)) is not None:
        return _without_loops(_read_edge_table(older, "from", "to"))
    if len(table) == table.shape[1] and near_miss(list(table.columns), list(table.index), "", ""):
        return _read_square(table)  # its rows and columns share a label, however it is spelt
    others = [name for name in table.columns if name != "weight"]
    if len(others) != 2:
        raise InputError(
            f"The graph's columns ({listing(table.columns)}) do not say which two hold the ids. "
            "Name those 'from' and 'to'; or, for a matrix, label its rows and columns by id."
        )
    return _read_edge_table(table, *others)


def _read_mapping(neighbours: Mapping[Any, Any]) -> _Edges:
    if any(set(ends) <= set(neighbours) for ends in _ENDS):
        raise InputError("The graph is a mapping of columns. Make it a table: DataFrame(graph).")
    sources, targets, weights = [], [], []
    for source, others in neighbours.items():
        if not pd.api.types.is_list_like(others) or isinstance(others, pd.Series):
            raise InputError(
                f"The graph must give each id a list of neighbours, but {show(source)} has a "
                f"{type(others).__name__}. Give an island an empty list."
            )
        pairs = others.items() if isinstance(others, Mapping) else ((x, 1.0) for x in others)
        for target, weight in pairs:
            sources.append(source)
            targets.append(target)
            weights.append(weight)
    table = pd.DataFrame({"weight": weights}, index=_as_ids(sources))
    return _Edges(sources, targets, numbers_in(table, "weight", "weight"), list(neighbours))


def _read_polygons(shapes: Any, column: str, snap: float | None) -> _Edges:
    ids, polygons = polygon_ids(shapes, column), Polygons(shapes.geometry)
    first, second = pairs = polygons.neighbours(snap)
    edges = _Edges(ids[first].tolist(), ids[second].tolist(), np.ones(len(first)), ids.tolist())
    return replace(edges, doubt=polygons.doubt(pairs, ids)) if snap is None else edges


def _read_edges(graph: Any, column: str, snap: float | None) -> _Edges:
    if _is_a(graph, "geopandas", "GeoDataFrame"):
        return _read_polygons(graph, column, snap)
    if snap is not None:
        raise InputError(
            f"{option('effects.snap')} joins polygons, and this graph is not a map.",
            remedy="Leave it out.",
        )
    if _is_a(graph, "libpysal", "Graph"):
        return _read_table(graph.adjacency.reset_index())
    if _is_a(graph, "libpysal", "W"):
        weights, neighbours = graph.weights, graph.neighbors
        return _read_mapping(
            {key: dict(zip(neighbours[key], weights[key], strict=True)) for key in neighbours}
        )
    if isinstance(graph, Mapping):
        return _read_mapping(graph)
    if isinstance(graph, list | tuple) and len(graph) == 2 and getattr(graph[0], "ndim", 0) == 2:
        matrix, ids = graph
        if isinstance(matrix, pd.DataFrame):
            raise InputError("A DataFrame has its own ids. Give it alone, or (its values, ids).")
        if not pd.api.types.is_list_like(ids, allow_sets=False) or getattr(ids, "ndim", 1) != 1:
            raise InputError("The graph's ids must be a list, in the order of the matrix's rows.")
        return _read_matrix(matrix, _as_ids(list(ids)))
    if hasattr(graph, "columns"):
        return _read_table(as_frame(graph, "The graph"))
    if getattr(graph, "ndim", 0) == 2:
        raise InputError(_UNLABELLED)
    raise InputError(f"A {type(graph).__name__} cannot be read as a graph. {_FORMS}")


def _sorted_ids(values: Iterable[Any]) -> pd.Index:
    ids = _as_ids(list(values))
    return ids[sorted_order(ids)]


def _matrix(values: Floats, rows: Integers, columns: Integers, count: int) -> Sparse:
    from scipy import sparse

    matrix = sparse.csr_array((values, (rows, columns)), shape=(count, count))
    matrix.sort_indices()
    return matrix


def _ids_of(edges: _Edges) -> pd.Index:
    try:
        first, second = dict.fromkeys(edges.declared + edges.sources), dict.fromkeys(edges.targets)
    except TypeError:
        raise InputError(
            "The graph has lists where single ids belong. Give each edge a row of its own, as "
            "DataFrame.explode does."
        ) from None
    if not first:
        raise InputError("The graph has no ids. Give it some edges.")
    if is_blank(_as_ids([*first, *second])).any():
        blank = is_blank(_as_ids(edges.targets))
        where = f", beside {listing(_as_ids(edges.sources)[blank].unique())}" if blank.any() else ""
        raise InputError(f"The graph has missing ids{where}. Fill them in, or remove them.")
    # Two columns read with different types would make two areas of each.
    only_second = [value for value in second if value not in first]
    sides = "the neighbours", "the areas that have them"
    if slip := near_miss(only_second, list(first), *sides, matched=first):
        raise InputError(f"The two ends of the graph's edges are not written alike.{slip}")
    return _sorted_ids([*first, *only_second])


def _weights_of(edges: _Edges, ids: pd.Index) -> Sparse:
    """The checked matrix of weights. An edge that is given one way only is made to run both."""
    rows, columns = places_in(ids, edges.sources), places_in(ids, edges.targets)
    order = np.lexsort((columns, rows))
    rows, columns, values = rows[order], columns[order], edges.weights[order]

    def refuse(chosen: Mask, problem: str, remedy: str) -> None:
        if chosen.any():
            pairs = dict.fromkeys(zip(ids[rows[chosen]], ids[columns[chosen]], strict=True))
            raise InputError(f"The graph {problem} for the edges {listing(pairs)}. {remedy}")

    refuse(~np.isfinite(values), "has a missing or infinite weight", "Give each a positive one.")
    refuse(values < 0, "has a negative weight", "Give each a positive one, or remove it.")
    if (loops := (rows == columns) & (values > 0)).any():
        raise InputError(
            f"The graph makes {listing(ids[np.unique(rows[loops])])} their own neighbours. Remove "
            "those edges, or set the matrix's diagonal to zero."
        )
    repeated = (np.diff(rows, prepend=-1) == 0) & (np.diff(columns, prepend=-1) == 0)
    conflicting = repeated & (np.diff(values, prepend=0) != 0)
    refuse(conflicting, "has more than one weight", "Keep one row for each.")

    kept = ~repeated & (values > 0)
    rows, columns, values = rows[kept], columns[kept], values[kept]
    one_way = ~np.isin(columns * len(ids) + rows, rows * len(ids) + columns)
    return _matrix(
        np.append(values, values[one_way]),
        np.append(rows, columns[one_way]),
        np.append(columns, rows[one_way]),
        len(ids),
    )


def _allowed_islands(islands: Any, unknown: list[Any]) -> list[Any]:
    """The ids that `islands=` allows to be absent from the graph."""
    if isinstance(islands, bool | np.bool_):
        return unknown if islands else []
    if not pd.api.types.is_list_like(islands):
        raise InputError(
            f"{bare('islands', 'effects')} must be True, False or a list of ids, not {islands!r}."
        )
    return list(islands)


@dataclass(frozen=True, eq=False)
class Graph:
    ids: pd.Index  # sorted, so that the order of the edges changes no digit
    weights: Sparse  # CSR, positive, with no diagonal; symmetric in pattern, if not in value
    doubt: str = ""  # a warning for whatever uses the graph

    @classmethod
    def read(cls, graph: Any, column: str, snap: float | None = None) -> Graph:
        """Read a graph in any form that users give. `column` holds the ids in their table."""
        if isinstance(graph, Graph):
            return graph
        edges = _read_edges(graph, column, snap)
        ids = _ids_of(edges)
        return cls(ids.rename(column), _weights_of(edges, ids), edges.doubt)

    def in_words(self) -> str:
        """Its connected pieces and its islands. A small piece is named by one of its areas."""
        from scipy.sparse.csgraph import connected_components

        component = connected_components(self.weights, directed=False)[1]
        _, members, sizes = np.unique(component, return_index=True, return_counts=True)
        pieces = [k for k in np.argsort(-sizes, kind="stable") if sizes[k] > 1]
        islands = self.ids[sizes[component] == 1]
        text = f"{len(self.ids):,} areas, in {counted(len(pieces), 'connected piece')}"
        if len(pieces) > 1:
            named = listing(pieces, lambda k: f"{sizes[k]:,} with {show(self.ids[members[k]])}")
            text += f" ({named})"
        if len(islands) == 0:
            return f"{text}, with no island"
        return f"{text} and {counted(len(islands), 'island')} ({listing(islands)})"

    def covering(
        self, ids: pd.Index, islands: bool | Iterable[Any], column: str
    ) -> tuple[Graph, Integers]:
        """The graph with the `islands` added, and the position in it of each of `ids`.

        `ids` may repeat. The graph's other ids stay, since they link those that are wanted.
        """
        wanted, known = dict.fromkeys(ids), set(self.ids)
        if is_blank(_as_ids(list(wanted))).any():
            raise InputError(f"Column {column!r} has missing ids. Give each row an id.")
        unknown = [value for value in wanted if value not in known]
        allowed = _allowed_islands(islands, unknown)
        if self.doubt:
            warn(self.doubt)
        warn_of_twins(self.ids, what="The graph")
        if not unknown:
            return self, places_in(self.ids, ids)

        ours, lacks = f"column {column!r}", f"Column {column!r} has ids that the graph lacks"
        if slip := near_miss(unknown, list(self.ids), ours, "the graph", matched=wanted):
            raise InputError(f"{lacks}: {listing(unknown)}.{slip}")
        explained = partial(near_miss, offered=list(self.ids), ours=ours, theirs="the graph")
        if len(unknown) == len(wanted):
            raise InputError(
                f"None of the ids in {ours} ({listing(unknown)}) is in the graph, which has "
                f"{listing(self.ids)}. Label the graph with that column's ids."
                + explained(unknown, otherwise="", is_listed=True)
            )
        permitted = set(allowed)
        if refused := [value for value in unknown if value not in permitted]:
            advice = (
                f"Add their edges; or, if they have no neighbours, list them in {_SOME_ISLANDS} or "
                f"pass {option('effects.islands', True)}."
            )
            raise InputError(
                f"{lacks}: {listing(refused)}."
                + explained(refused, matched=wanted, otherwise=advice)
                + near_miss(refused, allowed, ours, "islands", is_listed=True)
            )
        spare = [value for value in self.ids if value not in wanted]
        is_blanket = isinstance(islands, bool | np.bool_)
        if is_blanket and (likely_pairs(unknown, spare) or known_changes(unknown, spare)):
            advice = f"If they have no neighbours, list them in {_SOME_ISLANDS}."
            warn(
                f"{lacks}, which were made islands: {listing(unknown)}."
                + explained(unknown, matched=wanted, otherwise=advice)
            )
        extended = _sorted_ids([*self.ids, *unknown]).rename(self.ids.name)
        moved, entries = places_in(extended, self.ids), self.weights.tocoo()
        weights = _matrix(entries.data, moved[entries.row], moved[entries.col], len(extended))
        return Graph(extended, weights), places_in(extended, ids)
