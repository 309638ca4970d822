"""Each form in which a graph may be given, as a list of weighted edges between ids."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError
from ._ids import listing, match, near_miss, show
from ._table import as_frame, is_blank, numbers_in, refuse_rows, require_ids

_FORMS = (
    "Give a table of edges with the columns 'from' and 'to', a pair (matrix, ids), a mapping from "
    "each id to its neighbours, a libpysal Graph or W, or a GeoDataFrame."
)
_UNLABELLED = (
    "The graph is a matrix without ids, and areas are never matched by position. Give the pair "
    "(matrix, ids), or a table of edges with the columns 'from' and 'to'."
)
_ENDS = (("from", "to"), ("focal", "neighbor"))


@dataclass(frozen=True)
class Edges:
    """Unchecked: they may repeat, run one way only, or have no weight."""

    sources: list[Any]
    targets: list[Any]
    weights: Floats
    declared: list[Any]  # ids that belong to the graph even if no edge has them


def as_ids(values: list[Any]) -> pd.Index:
    ids: pd.Index = pd.Index(values, tupleize_cols=False)
    return ids


def _is_a(given: Any, package: str, name: str) -> bool:
    """`isinstance`, without importing the package."""
    return any(
        kind.__name__ == name and kind.__module__.partition(".")[0] == package
        for kind in type(given).__mro__
    )


def _of_matrix(matrix: Any, ids: pd.Index) -> Edges:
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
    entries.sum_duplicates()  # which is what they mean to SciPy
    return Edges(ids[entries.row].tolist(), ids[entries.col].tolist(), entries.data, ids.tolist())


def _of_square(table: pd.DataFrame) -> Edges:
    axes = table.index, table.columns
    if all(isinstance(axis, pd.RangeIndex) and not axis.name and not axis[0] for axis in axes):
        raise InputError(_UNLABELLED)
    require_ids(table.index, "The graph")
    remedy = "Label both with the same ids."
    order = match(*axes, ours="its rows", theirs="the graph's columns", remedy=remedy)
    return _of_matrix(table.iloc[:, order].to_numpy(), table.index)


def _of_edge_table(table: pd.DataFrame, first: Any, second: Any) -> Edges:
    table = table.reset_index(drop=True).rename_axis("row")
    remedy = "Rows count from 0. To declare an island, give its id first and leave the second out."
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
    return Edges(linked[first].tolist(), targets, weights, table[first][alone].tolist())


def _of_table(table: pd.DataFrame) -> Edges:
    for ends in _ENDS:
        if set(ends) <= set(table.index.names) - set(table.columns):
            table = table.reset_index()
        if set(ends) <= set(table.columns):
            return _of_edge_table(table, *ends)
    if len(table) == table.shape[1] and near_miss(list(table.columns), list(table.index), "", ""):
        return _of_square(table)  # some label is on both sides, if perhaps written differently
    others = [name for name in table.columns if name != "weight"]
    if len(others) != 2:
        raise InputError(
            f"The graph's columns ({listing(table.columns)}) do not say which two hold the ids. "
            "Name those 'from' and 'to'; or, for a matrix, label its rows and columns by id."
        )
    return _of_edge_table(table, *others)


def _of_mapping(neighbours: Mapping[Any, Any]) -> Edges:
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
    table = pd.DataFrame({"weight": weights}, index=as_ids(sources))
    return Edges(sources, targets, numbers_in(table, "weight", "weight"), list(neighbours))


def _of_polygons(shapes: Any, column: str) -> Edges:
    index = shapes.index
    if column in shapes.columns:
        ids = pd.Index(shapes[column], name=column)
    elif column in index.names:
        ids = index.get_level_values(column)
    elif index.nlevels == 1 and (index.name is not None or index.dtype.kind not in "iu"):
        ids = index
    else:
        raise InputError(
            f"The GeoDataFrame has no column {column!r}, and no ids in its index. Give the column "
            "of its ids that name."
        )
    require_ids(ids, "The GeoDataFrame")
    geometry, table = shapes.geometry, pd.DataFrame(index=ids)
    absent = np.array(geometry.isna() | geometry.is_empty)
    refuse_rows(table, absent, "The geometry is missing or empty", "Give each area its polygon.")
    flat = ~np.array(geometry.geom_type.isin(["Polygon", "MultiPolygon", "GeometryCollection"]))
    remedy = "Points and lines have no borders to share: give the graph in another form."
    refuse_rows(table, flat, "The geometry is not a polygon", remedy)
    pairs = geometry.sindex.query(geometry, predicate="intersects")
    first, second = pairs[:, pairs[0] != pairs[1]]
    return Edges(ids[first].tolist(), ids[second].tolist(), np.ones(len(first)), ids.tolist())


def read_edges(graph: Any, column: str) -> Edges:
    if _is_a(graph, "geopandas", "GeoDataFrame"):
        return _of_polygons(graph, column)
    if _is_a(graph, "libpysal", "Graph"):
        return _of_table(graph.adjacency.reset_index())
    if _is_a(graph, "libpysal", "W"):
        weights, neighbours = graph.weights, graph.neighbors
        return _of_mapping(
            {key: dict(zip(neighbours[key], weights[key], strict=True)) for key in neighbours}
        )
    if isinstance(graph, Mapping):
        return _of_mapping(graph)
    if isinstance(graph, list | tuple) and len(graph) == 2 and getattr(graph[0], "ndim", 0) == 2:
        matrix, ids = graph
        if isinstance(matrix, pd.DataFrame):
            raise InputError("A DataFrame has its own ids. Give it alone, or (its values, ids).")
        if not pd.api.types.is_list_like(ids, allow_sets=False) or getattr(ids, "ndim", 1) != 1:
            raise InputError("The graph's ids must be a list, in the order of the matrix's rows.")
        return _of_matrix(matrix, as_ids(list(ids)))
    if hasattr(graph, "columns"):
        return _of_table(as_frame(graph, "The graph"))
    if getattr(graph, "ndim", 0) == 2:
        raise InputError(_UNLABELLED)
    raise InputError(f"A {type(graph).__name__} cannot be read as a graph. {_FORMS}")
