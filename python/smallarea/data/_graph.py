"""Which areas neighbour which: checked, put in one order, and matched to a table's ids."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, Mask, Sparse
from ._edges import Edges, as_ids, read_edges
from ._ids import listing, near_miss, sorted_order
from ._table import is_blank


def _sorted_ids(values: Iterable[Any]) -> pd.Index:
    ids = as_ids(list(values))
    return ids[sorted_order(ids)]


def _places(values: Iterable[Any], ids: pd.Index) -> Integers:
    # Plain hashing, because pandas would parse text to match it with dates or intervals.
    place = {value: position for position, value in enumerate(ids)}
    return np.array([place[value] for value in values], dtype=np.intp)


def _matrix(values: Floats, rows: Integers, columns: Integers, count: int) -> Sparse:
    from scipy import sparse

    matrix = sparse.csr_array((values, (rows, columns)), shape=(count, count))
    matrix.sort_indices()
    return matrix


def _ids_of(edges: Edges) -> pd.Index:
    try:
        first, second = dict.fromkeys(edges.declared + edges.sources), dict.fromkeys(edges.targets)
    except TypeError:
        raise InputError(
            "The graph has lists where single ids belong. Give each edge a row of its own, as "
            "DataFrame.explode does."
        ) from None
    if not first:
        raise InputError("The graph has no ids. Give it some edges.")
    if is_blank(as_ids([*first, *second])).any():
        blank = is_blank(as_ids(edges.targets))
        where = f", beside {listing(as_ids(edges.sources)[blank].unique())}" if blank.any() else ""
        raise InputError(f"The graph has missing ids{where}. Fill them in, or remove them.")
    # Two columns read with different types would make two areas of each.
    only_second = [value for value in second if value not in first]
    if slip := near_miss(only_second, list(first), "the neighbours", "the areas that have them"):
        raise InputError(f"The two ends of the graph's edges are not written alike.{slip}")
    return _sorted_ids([*first, *only_second])


def _weights_of(edges: Edges, ids: pd.Index) -> Sparse:
    rows, columns, values = _places(edges.sources, ids), _places(edges.targets, ids), edges.weights
    order = np.lexsort((columns, rows))
    rows, columns, values = rows[order], columns[order], values[order]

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


def _allowed(islands: Any, unknown: list[Any]) -> list[Any]:
    if isinstance(islands, bool | np.bool_):
        return unknown if islands else []
    if not pd.api.types.is_list_like(islands):
        raise InputError(f"islands must be True, False or a list of ids, not {islands!r}.")
    return list(islands)


@dataclass(frozen=True, eq=False)
class Graph:
    ids: pd.Index  # sorted, so that the order of the edges changes no digit
    weights: Sparse  # CSR, positive, with no diagonal; symmetric in pattern, if not in value

    @classmethod
    def read(cls, graph: Any, column: str) -> Graph:
        """From any form that `read_edges` knows. `column` holds the ids in the user's table."""
        if isinstance(graph, Graph):
            return graph
        edges = read_edges(graph, column)
        ids = _ids_of(edges)
        return cls(ids.rename(column), _weights_of(edges, ids))

    def covering(
        self, ids: pd.Index, islands: bool | Iterable[Any], column: str
    ) -> tuple[Graph, Integers]:
        """The graph with the `islands` added, and the position in it of each of `ids`.

        `ids` may repeat. The graph's other ids stay, since they link those that are wanted.
        """
        wanted, known = dict.fromkeys(ids), set(self.ids)
        if is_blank(as_ids(list(wanted))).any():
            raise InputError(f"Column {column!r} has missing ids. Give each row an id.")
        unknown = [value for value in wanted if value not in known]
        allowed = _allowed(islands, unknown)
        if not unknown:
            return self, _places(ids, self.ids)

        ours, lacks = f"column {column!r}", f"Column {column!r} has ids that the graph lacks"
        if slip := near_miss(unknown, list(self.ids), ours, "the graph"):
            raise InputError(f"{lacks}: {listing(unknown)}.{slip}")
        if len(unknown) == len(wanted):
            raise InputError(
                f"None of the ids in {ours} ({listing(unknown)}) is in the graph, which has "
                f"{listing(self.ids)}. Label the graph with that column's ids."
            )
        permitted = set(allowed)
        if refused := [value for value in unknown if value not in permitted]:
            raise InputError(
                f"{lacks}: {listing(refused)}. Add their edges; or, if they have no neighbours, "
                "list them in islands=[...] or pass islands=True."
                + near_miss(refused, allowed, ours, "islands")
            )
        extended = _sorted_ids([*self.ids, *unknown]).rename(self.ids.name)
        moved, entries = _places(self.ids, extended), self.weights.tocoo()
        weights = _matrix(entries.data, moved[entries.row], moved[entries.col], len(extended))
        return Graph(extended, weights), _places(ids, extended)
