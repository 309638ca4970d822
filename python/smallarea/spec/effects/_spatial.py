"""Effects under which neighbouring areas are alike."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats, InputError, Integers, Mask, Sparse
from ...data import Graph
from .._effects import Effect, Role, Structure
from .._priors import Uniform

_described = ContextVar[dict[str, None] | None]("described", default=None)


@contextmanager
def describing_graphs() -> Iterator[dict[str, None]]:
    """Collects, as keys, a description of each graph that an effect matches to a table."""
    found: dict[str, None] = {}
    token = _described.set(found)
    try:
        yield found
    finally:
        _described.reset(token)


class _Spatial(Effect):
    _includes_independence: ClassVar = True

    def __init__(
        self,
        column: str,
        graph: Any,
        *,
        islands: bool | Iterable[Any] = False,
        snap: float | None = None,
    ) -> None:
        if not isinstance(column, str):
            raise InputError(
                f"{self._kind} takes the name of the column of ids and then the graph, but the "
                f"first is a {type(column).__name__}."
            )
        self.column, self._graph = column, Graph.read(graph, column, snap)
        is_many = isinstance(islands, Iterable) and not isinstance(islands, str)
        self._islands: Any = list(islands) if is_many else islands  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return f"{self._kind}({self.column!r}, a graph of {len(self._graph.ids):,} areas)"

    @property
    def _columns(self) -> list[str]:
        return [self.column]

    @property
    def _arguments(self) -> dict[str, Any]:
        graph = self._graph.weights, self._graph.ids
        return {"column": self.column, "graph": graph, "islands": self._islands}

    def _weights(self, labels: pd.Index) -> Sparse:
        """The graph's weights, with those levels first and its other areas after them."""
        graph, places = self._graph.covering(labels, self._islands, self.column)
        if graph.weights[places].nnz == 0:
            raise InputError(
                f"{self._kind} needs areas that border others, but the graph gives no neighbour to "
                f"any id of column {self.column!r}. Add the edges, or remove the effect.",
                remedy=self._graph.doubt,
            )
        if (described := _described.get()) is not None:
            described[f"the graph of {self.column!r} has {graph.in_words()}"] = None
        order = np.concatenate([places, np.setdiff1d(np.arange(len(graph.ids)), places)])
        return graph.weights[order][:, order]


class SAR(_Spatial):
    """A simultaneous autoregression: ``u = rho W u + e``, with independent errors `e`.

    `W` is the graph's weights, with each row scaled to add up to one. The parameters are the
    errors' ``sd(column)`` and ``rho(column)``, which is uniform on (-1, 1) a priori.

    Parameters
    ----------
    column : str
        The ids that the graph uses. On a model's area column, the effect replaces the areas' own.
    graph : edge table, (sparse matrix, ids), libpysal graph or GeoDataFrame
    islands : bool or list
        The ids that the graph may lack, or True for any. They get no neighbours.
    snap : float, optional
        Polygons within this distance, in the map's units, are neighbours. By default they must
        touch, and thin gaps draw a warning.
    """

    def _structure(self, labels: pd.Index, role: Role) -> Structure:
        from scipy import sparse

        weights = self._weights(labels)
        sums = weights.sum(axis=1)
        matrix = sparse.csr_array(sparse.diags_array(1 / np.where(sums > 0, sums, 1)) @ weights)
        identity, symmetric = sparse.eye_array(len(sums), format="csr"), _symmetric_form(matrix)
        matrices = [identity, matrix + matrix.T, matrix.T @ matrix]
        if symmetric is not None:
            matrices += [identity, symmetric]
        return Structure("sar", len(sums), {"sd": None, "rho": Uniform(-1)}, matrices)


class BYM2(_Spatial):
    """The sum of an independent effect and a smooth one (Riebler and others, 2016).

    The smooth part is an intrinsic autoregression. In each connected component it adds up to zero,
    and has a typical variance of one; on an island it is a standard normal. The parameters are the
    whole effect's ``sd(column)`` and the smooth part's ``share(column)`` of the variance, which is
    uniform a priori.

    Parameters
    ----------
    column, graph, islands, snap
        As for `SAR`, but the graph's weights are not used.
    """

    _has_independent_part: ClassVar = True

    def _structure(self, labels: pd.Index, role: Role) -> Structure:
        from scipy import sparse

        weights, levels = self._weights(labels), len(labels)
        intrinsic = Intrinsic(weights)
        basis, smooth = intrinsic.in_zero_sum_basis()
        share = Uniform(0, "share", intrinsic.distance)
        parameters = {"sd": None} if role == "beside" else {"sd": None, "share": share}
        if role != "apart":
            # The area effect is the independent part, so the unknowns are the smooth part alone.
            terms = [sparse.csr_array(smooth.shape), smooth]
            return Structure(
                "bym2", smooth.shape[0], parameters, terms, [np.zeros(1)], basis[:levels]
            )
        difference = sparse.hstack([sparse.eye_array(levels), -basis[:levels]], format="csr")
        padded = sparse.block_diag([sparse.csr_array((levels, levels)), smooth], format="csr")
        terms = [difference.T @ difference, padded]
        return Structure("bym2", padded.shape[0], parameters, terms, [np.full(1, float(levels))])


class Intrinsic:
    """The intrinsic autoregression on a graph, scaled to a typical variance of one.

    It adds up to zero in each connected component. On an island it is a standard normal.
    """

    def __init__(self, weights: Sparse) -> None:
        from scipy import sparse

        self._pinned, self._component = _pinned_laplacian(weights)
        self._counts = np.bincount(self._component)
        self._is_island = self._counts[self._component] == 1
        variances = _variances(self._pinned, self._component)
        self._typical = np.exp(np.bincount(self._component, np.log(variances)) / self._counts)
        scales = self._typical[self._component]
        self._total_variance = np.sum(variances / scales)
        self._precision = sparse.diags_array(scales) @ _laplacian(weights) + sparse.diags_array(
            self._is_island.astype(float)
        )

    def in_zero_sum_basis(self) -> tuple[Sparse, Sparse]:
        """The (area, unknown) basis, and the proper precision of those unknowns."""
        basis = _zero_sum_basis(self._pinned, self._is_island)
        return basis, basis.T @ self._precision @ basis

    def distance(self, shares: Floats) -> Floats:
        """The root of twice the divergence of a BYM2 with each share from independent areas."""
        from scipy.special import logit

        curve = self._log_distance_per_share
        distances: Floats = shares * np.exp(curve(np.maximum(logit(shares), curve.x[0])))
        return distances

    @cached_property
    def _log_distance_per_share(self) -> Any:
        """A spline in the share's logit, through values that each cost a sparse determinant."""
        from scipy import sparse
        from scipy.interpolate import CubicSpline
        from scipy.special import expit

        size, logits = len(self._component), np.arange(-12.0, 13.0)
        shares, pieces = expit(logits), np.count_nonzero(self._counts > 1)
        # By the matrix-tree theorem, this is the log product of the eigenvalues that are not zero.
        base = _log_determinant(self._pinned) + np.log(self._counts).sum()
        base += (self._counts - 1) @ np.log(self._typical)
        mixed = [(1 - share) * self._precision + share * sparse.eye_array(size) for share in shares]
        # Along each piece's constant, the variance is 1 - share, and the mixture has the share.
        log_variances = (
            np.array([_log_determinant(each) for each in mixed]) - base - pieces * logits
        )
        squares = shares * (self._total_variance - size) - log_variances
        # Smaller squares are lost in rounding, and there the distance is proportional to the share.
        kept = squares > 1e-6
        return CubicSpline(logits[kept], np.log(np.sqrt(squares[kept]) / shares[kept]))


def _factor(matrix: Sparse) -> Any:
    from scipy.sparse.linalg import splu

    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})


def _log_determinant(matrix: Sparse) -> float:
    return float(np.log(_factor(matrix).U.diagonal()).sum())


def _symmetric_form(standardised: Sparse) -> Sparse | None:
    """A symmetric matrix with the same eigenvalues, if rescaling rows and columns gives one."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    edges = standardised.tocoo()
    back = standardised[edges.col, edges.row]
    skew = np.log(edges.data / back)
    # The log scales must differ by the skew along every edge.
    laplacian, _ = _pinned_laplacian(standardised)
    scales = spsolve(laplacian.tocsc(), np.bincount(edges.row, skew, edges.shape[0]))
    if np.abs(scales[edges.row] - scales[edges.col] - skew).max() > 1e-9:
        return None
    return sparse.csr_array((np.sqrt(edges.data * back), (edges.row, edges.col)), edges.shape)


def _laplacian(weights: Sparse) -> Sparse:
    from scipy import sparse

    links = (weights != 0).astype(float)
    return sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)


def _pinned_laplacian(weights: Sparse) -> tuple[Sparse, Integers]:
    """The Laplacian, made proper by a prior on one area of each component, and the components."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    component = connected_components(weights, directed=False)[1]
    pins = np.zeros(len(component))
    pins[np.unique(component, return_index=True)[1]] = 1
    return _laplacian(weights) + sparse.diags_array(pins), component


def _variances(pinned: Sparse, component: Integers) -> Floats:
    """Each area's variance about its component's mean, or one for an island."""
    from scipy.sparse.linalg import spsolve

    count = np.bincount(component)[component]

    def component_means(values: Floats) -> Floats:
        means: Floats = np.bincount(component, values)[component] / count
        return means

    with_mean = np.atleast_1d(spsolve(pinned.tocsc(), 1 / count))
    variance = _core.inverse_diagonal(pinned) - 2 * with_mean + component_means(with_mean)
    return np.where(count > 1, variance, 1)


def _zero_sum_basis(pinned: Sparse, is_island: Mask) -> Sparse:
    """A column per edge of a spanning forest, which moves an amount along it; and one per island.

    Any forest would do. That of a sparse factorisation adds the least to the cost of another.
    """
    from scipy import sparse

    factor = _factor(pinned)
    below, area = sparse.csc_array(sparse.tril(factor.L, -1)), np.argsort(factor.perm_c)
    below.eliminate_zeros()
    below.sort_indices()
    has_parent = np.diff(below.indptr) > 0
    children, parents = area[has_parent], area[below.indices[below.indptr[:-1][has_parent]]]
    moves = sparse.csc_array((np.ones(len(children)), (parents, children)), pinned.shape)
    columns = np.concatenate([children, np.flatnonzero(is_island)])
    return sparse.csr_array((sparse.eye_array(len(area), format="csc") - moves)[:, columns])
