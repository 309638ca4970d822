"""A labelled sampling covariance, matched to the areas and split into independent blocks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common import MOST_CORRELATED, Floats, InputError, Integers, Mask, Sparse, require_memory
from ..data import as_sparse, listing, match, refuse_rows

# An error that the others determine to within this share of its variance makes a matrix singular.
_SINGULAR = 1e-10
_BYTES_PER_ENTRY = 60  # the checks hold about five sparse copies
_FORMS = (
    "covariance must carry its ids: a DataFrame with the ids as index and columns, a pair (array "
    "or sparse matrix, ids), or a list of such blocks."
)


@dataclass(frozen=True)
class CorrelatedBlock:
    rows: Integers  # of the table
    correlation: Floats


def _is_pair(given: Any) -> bool:
    """Whether it is (matrix, ids). A DataFrame there would have two sets of ids."""
    return (
        isinstance(given, list | tuple)
        and len(given) == 2
        and getattr(given[0], "ndim", 0) == 2
        and not isinstance(given[0], pd.DataFrame)
        and pd.api.types.is_list_like(given[1])
        and getattr(given[1], "ndim", 1) == 1
    )


def labelled_matrix(covariance: Any) -> tuple[Sparse, pd.Index]:
    from scipy import sparse

    if isinstance(covariance, Mapping):
        covariance = list(covariance.values())
    if isinstance(covariance, pd.DataFrame):
        order = match(
            covariance.index,
            covariance.columns,
            ours="its rows",
            theirs="the covariance's columns",
            remedy="Label both with the same area ids.",
        )
        covariance = covariance.iloc[:, order].to_numpy(), covariance.index
    if not isinstance(covariance, list | tuple) or not covariance:
        raise InputError(_FORMS)
    if all(isinstance(block, pd.DataFrame) or _is_pair(block) for block in covariance):
        matrices, labels = zip(*map(labelled_matrix, covariance), strict=True)
        return sparse.block_diag(matrices, format="csr"), labels[0].append(list(labels[1:]))
    if not _is_pair(covariance):
        raise InputError(_FORMS)
    matrix, ids = covariance
    if not isinstance(ids, pd.Index):  # pd.Index would flatten a MultiIndex
        ids = pd.Index(ids)
    if len(ids) and ids.nlevels == 1 and all(isinstance(label, tuple) for label in ids):
        ids = pd.MultiIndex.from_tuples(ids)
    matrix = as_sparse(matrix, "covariance")
    if matrix.shape != (len(ids), len(ids)):
        raise InputError(f"covariance has the shape {matrix.shape}, but {len(ids)} ids.")
    return matrix.astype(float), ids


def _require_positive_definite(correlation: Floats, ids: pd.Index) -> None:
    from scipy.linalg import cho_solve, lapack

    factor, failed_at = lapack.dpotrf(correlation, lower=True)
    sound = failed_at - 1 if failed_at else len(ids)
    tiny = np.flatnonzero(np.diag(factor)[:sound] ** 2 < _SINGULAR)
    first = int(tiny[0]) if tiny.size else sound
    if first == len(ids):
        return
    weights = np.abs(cho_solve((factor[:first, :first], True), correlation[:first, first]))
    partners = np.argsort(-weights)[: np.count_nonzero(weights > 1e-6)]
    raise InputError(
        f"covariance is not positive definite: the correlations of {listing([ids[first]])} with "
        f"{listing(ids[partners])} are impossible, or leave it no error of its own. An estimate "
        "from few clusters or replicates is singular in this way: shrink it towards its diagonal, "
        "or pass the diagonal alone as variance=."
    )


def _refuse_block(ids: pd.Index) -> None:
    raise InputError(
        f"covariance links {len(ids):,} areas in one block ({listing(ids)}); the limit is "
        f"{MOST_CORRELATED:,}. Set the covariances between regions to zero."
    )


def _refuse_plainly_too_dense(covariance: Any, ids: pd.Index) -> None:
    """One row can show it, and converting the whole matrix would take minutes."""
    if isinstance(covariance, pd.DataFrame):
        covariance = covariance.to_numpy(), covariance.index, covariance.columns
    elif not _is_pair(covariance):
        return
    matrix, rows, columns = covariance[0], covariance[1], covariance[-1]
    if (
        isinstance(matrix, np.ndarray)
        and matrix.dtype.kind == "f"
        and matrix.shape == (len(rows), len(columns))
        and len(ids) > MOST_CORRELATED
        and len(used := np.flatnonzero(pd.Index(rows).isin(ids)))
    ):
        linked = pd.Index(columns)[np.abs(np.ravel(matrix[used[0]])) > 0]
        if len(linked := linked[linked.isin(ids)]) > MOST_CORRELATED:
            _refuse_block(linked)


def read_covariance(
    covariance: Any, table: pd.DataFrame, sampled: Mask
) -> tuple[Floats, list[CorrelatedBlock]]:
    """The variance of each row, and the blocks of sampled rows; no blocks if it is diagonal."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    ids, rows = table.index[sampled], np.flatnonzero(sampled)
    _refuse_plainly_too_dense(covariance, ids)
    matrix, labels = labelled_matrix(covariance)
    require_memory(
        _BYTES_PER_ENTRY * matrix.nnz,
        f"The checks of a covariance with {matrix.nnz:,} entries",
        "Set the covariances between regions to zero.",
    )
    order = match(
        ids,
        labels,
        ours="the data",
        theirs="the covariance",
        remedy="It needs a row and a column for each area with a direct estimate.",
        tolerated=table.index,
    )
    matrix = sparse.csr_array(matrix[order][:, order])
    matrix.eliminate_zeros()

    def refuse(entries: Integers, problem: str, remedy: str) -> None:
        refuse_rows(table, np.isin(np.arange(len(table)), rows[entries]), problem, remedy)

    entries, diagonal = matrix.tocoo(), matrix.diagonal()
    refuse(entries.row[~np.isfinite(entries.data)], "covariance is not finite", "Fill it in.")
    refuse(
        np.flatnonzero(diagonal <= 0),
        "covariance is not positive definite: the variance is zero or negative",
        "Pass the diagonal as variance=, with variance_model=SmoothedVariance(...) to smooth it.",
    )
    scaling = sparse.diags_array(diagonal**-0.5)
    correlation = (scaling @ matrix @ scaling).tocsr()
    skew = (correlation - correlation.T).tocoo()
    refuse(skew.row[abs(skew.data) > 1e-6], "covariance is not symmetric", "Give both triangles.")

    variance = np.full(len(table), np.nan)
    variance[sampled] = diagonal
    count, block_of = connected_components(correlation, directed=False)
    if count == len(ids):
        return variance, []
    blocks = []
    ends = np.cumsum(np.bincount(block_of))[:-1]
    for members in np.split(np.argsort(block_of, kind="stable"), ends):
        if len(members) > MOST_CORRELATED:
            _refuse_block(ids[members])
        block = np.ones((1, 1))
        if len(members) > 1:
            block = correlation[members][:, members].toarray()
            block = (block + block.T) / 2
            _require_positive_definite(block, ids[members])
        blocks.append(CorrelatedBlock(rows[members], block))
    return variance, blocks
