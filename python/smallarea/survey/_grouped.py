"""Direct estimates of blocks, added up into groups along with their covariance."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..common import InputError, Mask, Sparse
from ..data import Grouping, match, numbers_in, refuse_rows, rows_by_id
from ._covariance import labelled_matrix
from ._sampling_errors import read_sampling_errors


class GroupedDirect(NamedTuple):
    """The result of `group_direct`.

    Attributes
    ----------
    table : DataFrame
        Indexed by group: the summed direct estimate, under its own name, and its `se`.
    covariance : (sparse matrix, ids)
        Of the groups that have an estimate, in the form that ``covariance=`` takes.
    """

    table: pd.DataFrame
    covariance: tuple[Sparse, pd.Index]


def _block_covariance(covariance: Any, table: pd.DataFrame, used: Mask) -> Sparse:
    """It may be singular, as that of thin blocks usually is: only the groups' must not be."""
    matrix, labels = labelled_matrix(covariance)
    order = match(
        table.index[used],
        labels,
        ours="the blocks",
        theirs="the covariance",
        remedy="Name the column of its ids in block=; every block with an estimate needs a row.",
        tolerated=table.index,
    )
    matrix = matrix[order][:, order]
    faulty = ~np.isfinite(abs(matrix).sum(axis=1)) | (matrix.diagonal() < 0)
    problem = "covariance is not finite, or has a negative variance,"
    refuse_rows(table[used], faulty, problem, "Correct those entries.")
    skew = abs(matrix - matrix.T).sum(axis=1) > 1e-6 * abs(matrix).sum(axis=1)
    refuse_rows(table[used], skew, "covariance is not symmetric", "Give both triangles.")
    return matrix


def group_direct(
    blocks: Any,
    direct: str,
    *,
    by: str,
    block: str | None = None,
    se: str | None = None,
    variance: str | None = None,
    moe: str | None = None,
    covariance: Any = None,
    moe_level: float | None = None,
) -> GroupedDirect:
    """Add up the direct totals of blocks into groups, for a `BlockModel`.

    Parameters
    ----------
    blocks : pandas, Polars or Arrow table
    direct : str
        The column of estimated totals. A group whose blocks all lack one is left unsampled.
    by : str
        The column of groups.
    block : str, optional
        The column of ids that `covariance` is labelled by. By default, the table's index.
    se, variance, moe, covariance, moe_level
        As for `AreaModel`. The first three take the blocks' errors as independent. A variance may
        be zero, and the covariance singular.
    """
    from scipy import sparse

    table = rows_by_id(blocks, block, "blocks")
    if not isinstance(by, str):
        raise InputError(f"by must be the name of one column, not {by!r}.")
    groups, values = Grouping.of(table, by), numbers_in(table, direct, "direct")
    used = ~np.isnan(values)
    sampled = groups.sums(used.astype(float)) > 0
    refuse_rows(
        table,
        ~used & sampled[groups.codes],
        f"Column {direct!r} is missing, though not for the rest of the group,",
        "The estimated total of a block with no sample is 0, with a variance of 0: fill that in.",
    )
    if covariance is not None and all(option is None for option in (se, variance, moe, moe_level)):
        matrix = _block_covariance(covariance, table, used)
    else:
        errors = read_sampling_errors(
            table,
            used,
            se=se,
            variance=variance,
            moe=moe,
            covariance=covariance,
            moe_level=moe_level,
            allow_gaps=True,
        )
        problem = f"{errors.source} is missing beside a direct estimate"
        refuse_rows(table, used & np.isnan(errors.variance), problem, "Fill it in.")
        matrix = sparse.diags_array(errors.variance[used])
    adding = sparse.csr_array(groups.matrix(np.ones(len(table)))[:, used])[sampled]
    grouped = sparse.csr_array(adding @ matrix @ adding.T)
    summed = pd.DataFrame({direct: groups.sums(values), "se": np.nan}, index=groups.labels)
    negative = grouped.diagonal() < -1e-9 * (adding @ matrix.diagonal())
    refuse_rows(summed[sampled], negative, "covariance gives a negative variance", "Correct it.")
    summed.loc[sampled, "se"] = np.sqrt(np.maximum(grouped.diagonal(), 0))
    return GroupedDirect(summed, (grouped, groups.labels[sampled]))
