"""The sampling errors that users state, read into variances and blocks of correlations.

They come as columns or as a labelled covariance. An area's errors may also be correlated across
periods or outcomes.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..common import (
    MOST_CORRELATED,
    Floats,
    InputError,
    Integers,
    Mask,
    Sparse,
    bare,
    checks_are_current,
    in_python,
    marked,
    option,
    require_memory,
    warn,
)
from ..data import (
    OUTCOME,
    Grouping,
    as_sparse,
    is_number,
    listing,
    match,
    positions_of,
    refuse_rows,
)
from ._error_columns import (
    form_of,
    is_round_off,
    standard_errors,
    warn_of_contrary_names,
    warn_of_misfit,
)

# A covariance counts as singular if the other errors explain all but this share of one's variance.
_SINGULAR = 1e-10
_BYTES_PER_ENTRY = 60  # the checks hold about five sparse copies
_FORMS = (
    f"{bare('covariance')} must carry its ids: a DataFrame with the ids as index and columns, a "
    "pair (array or sparse matrix, ids), or a list of such blocks."
)
SMOOTHED_VARIANCE = in_python(
    f"{option('variance_model')}SmoothedVariance(...)",
    'a model.variance_model of the type "SmoothedVariance"',
)


@dataclass(frozen=True)
class CorrelatedBlock:
    """Rows whose sampling errors are correlated with each other, and with no other row's."""

    rows: Integers  # positions in the table
    correlation: Floats


def _is_pair(given: Any) -> bool:
    """Whether `given` is (matrix, ids). A DataFrame cannot be the matrix: it has its own ids."""
    return (
        isinstance(given, list | tuple)
        and len(given) == 2
        and getattr(given[0], "ndim", 0) == 2
        and not isinstance(given[0], pd.DataFrame)
        and pd.api.types.is_list_like(given[1])
        and getattr(given[1], "ndim", 1) == 1
    )


def labelled_matrix(covariance: Any) -> tuple[Sparse, pd.Index]:
    """A covariance in any form that users give, as one sparse matrix and its ids."""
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
        f"{listing(ids[partners])} are impossible, or leave it no error of its own.",
        remedy="An estimate from few clusters or replicates is singular in this way: shrink it "
        f"towards its diagonal, or pass the diagonal alone as {option('variance')}.",
    )


def _require_small_block(ids: pd.Index) -> None:
    if len(ids) > MOST_CORRELATED:
        raise InputError(
            f"covariance links {len(ids):,} areas in one block ({listing(ids)}); the limit is "
            f"{MOST_CORRELATED:,}. Set the covariances between regions to zero."
        )


def _refuse_plainly_too_dense(covariance: Any, ids: pd.Index) -> None:
    """Refuse a huge dense block from one of its rows, since converting it would take minutes."""
    if isinstance(covariance, pd.DataFrame):
        matrix, rows, columns = covariance.to_numpy(), covariance.index, covariance.columns
    elif _is_pair(covariance):
        matrix, rows = covariance
        columns = rows
    else:
        return
    is_dense = isinstance(matrix, np.ndarray) and matrix.dtype.kind == "f"
    if not is_dense or matrix.shape != (len(rows), len(columns)) or len(ids) <= MOST_CORRELATED:
        return
    used = np.flatnonzero(pd.Index(rows).isin(ids))
    if len(used):
        linked = pd.Index(columns)[np.abs(np.ravel(matrix[used[0]])) > 0]
        _require_small_block(linked[linked.isin(ids)])


def read_covariance(
    covariance: Any, table: pd.DataFrame, sampled: Mask, allow_gaps: bool = False
) -> tuple[Floats, list[CorrelatedBlock]]:
    """Each row's variance, and the blocks of sampled rows. A diagonal covariance has no blocks.

    With `allow_gaps`, a row of zeros is an independent error whose variance is yet to be filled in.
    """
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
    is_gap = allow_gaps & (abs(matrix).sum(axis=1) == 0)
    refuse(
        np.flatnonzero((diagonal <= 0) & ~is_gap),
        "covariance is not positive definite: the variance is zero or negative",
        f"Correct it. To fill in zeros, use {option('family', 'auto')} or {SMOOTHED_VARIANCE}.",
    )
    scaling = sparse.diags_array((diagonal + is_gap) ** -0.5)
    correlation = (scaling @ matrix @ scaling + sparse.diags_array(1.0 * is_gap)).tocsr()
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
        block = np.ones((1, 1))
        if len(members) > 1:
            _require_small_block(ids[members])
            block = correlation[members][:, members].toarray()
            block = (block + block.T) / 2
            _require_positive_definite(block, ids[members])
        blocks.append(CorrelatedBlock(rows[members], block))
    return variance, blocks


@dataclass(frozen=True)
class SamplingErrors:
    source: str  # where the variances came from, as messages name it
    variance: Floats  # NaN where there is no direct estimate
    blocks: list[CorrelatedBlock]  # empty if the errors are independent

    def without(self, row: int) -> SamplingErrors:
        blocks = [
            CorrelatedBlock(block.rows[kept], block.correlation[np.ix_(kept, kept)])
            for block in self.blocks
            if (kept := block.rows != row).any()
        ]
        return SamplingErrors(self.source, self.variance, blocks)

    def covariance(self, variance: Floats) -> Sparse:
        """The sparse covariance that has these correlations and the given variances."""
        from scipy import sparse

        if not self.blocks:
            return sparse.diags_array(variance, format="csr")
        row = np.concatenate([np.repeat(block.rows, len(block.rows)) for block in self.blocks])
        column = np.concatenate([np.tile(block.rows, len(block.rows)) for block in self.blocks])
        correlations = np.concatenate([block.correlation.ravel() for block in self.blocks])
        values = correlations * np.sqrt(variance[row] * variance[column])
        return sparse.csr_array((values, (row, column)), shape=(len(variance), len(variance)))


def read_sampling_errors(
    table: pd.DataFrame, estimate: str, direct: Floats, *, allow_gaps: bool, **stated: Any
) -> SamplingErrors:
    """Read the errors of the column `estimate`, whose values are `direct`, as `stated`.

    With `allow_gaps`, zero and missing variances are left for a variance model to fill.
    """
    form, sampled = form_of(stated), ~np.isnan(direct)
    if form == "covariance":
        variance, blocks = read_covariance(stated[form], table, sampled, allow_gaps)
        source, se = form, np.sqrt(variance)
    else:
        source, blocks = f"Column {stated[form]!r}", []
        if form == "ci_lower":
            source = f"The interval from column {stated[form]!r} to {stated['ci_upper']!r}"
        se = standard_errors(table, direct, form, stated)
        with np.errstate(over="ignore"):  # the model refuses what overflows
            variance = se**2
        if form == "variance":  # The square of its root would differ in the last digit.
            variance = np.where(sampled, table[stated[form]].to_numpy(float, na_value=np.nan), se)
    is_doubted = warn_of_contrary_names(stated)
    # An error with correlations is no difference of squares, so only the others' size can judge it.
    magnitude = np.array(direct)
    for block in blocks:
        magnitude[block.rows] = 0
    is_noise = is_round_off(se, magnitude) & (variance != 0) & checks_are_current.get()
    se, variance = np.where(is_noise, 0, se), np.where(is_noise, 0, variance)
    smoothing = in_python(
        f"smooth the variances with {option('variance_model')}SmoothedVariance('~ log(n)')",
        'smooth the variances with model.variance_model = { type = "SmoothedVariance", formula = '
        '"~ log(n)" }, where n is a column of sample sizes',
    )
    smoothing = f"pool the errors with {option('family', 'auto')} and {option('n')}, or {smoothing}"
    refuse_rows(
        table,
        se < 0,
        f"{source} is negative",
        f"If that is a code for 'not available', make it missing and {smoothing}.",
    )
    if not allow_gaps:
        explained = in_python(", where n is a column of sample sizes", "")
        remedy = f"Give a positive value, or {smoothing}{explained}."
        beside = "beside a direct estimate"
        refuse_rows(table, sampled & np.isnan(se), f"{source} is missing {beside}", remedy)
        remedy += " If the estimate is controlled, publish it as it is, and leave its row out."
        if form == "rse":
            problem = f"{source} gives no standard error to an estimate of zero"
            refuse_rows(table, direct == 0, problem, f"Make it missing, or {smoothing}{explained}.")
        refuse_rows(table, is_noise, f"{source} is zero but for round-off {beside}", remedy)
        refuse_rows(table, se == 0, f"{source} is zero {beside}", remedy)
    if form != "covariance" and not is_doubted:
        warn_of_misfit(table, estimate, direct, form, stated[form], se)
    return SamplingErrors(source, variance, blocks)


def by_level(given: Any, levels: Sequence[str], covariance: Any) -> dict[str, Any]:
    """Split `error_correlation` by the level it is about: the periods' column, or "outcome"."""
    if given is None:
        return {}
    if covariance is not None:
        raise InputError(
            f"{option('covariance')} holds the correlations already.",
            remedy=f"Leave {option('error_correlation')} out.",
        )
    if not levels:
        raise InputError(
            f"{option('error_correlation')} is between an area's periods or outcomes, and this "
            f"model has neither. For correlations between areas, use {option('covariance')}."
        )
    if not isinstance(given, Mapping) and len(levels) == 1:
        return {levels[0]: given}
    if not isinstance(given, Mapping) or not set(given) <= set(levels):
        raise InputError(
            f"{bare('error_correlation')} must be a mapping with the keys {listing(levels)}, or "
            "some of them, which says what each correlation is between."
        )
    return dict(given)


def _by_gap(function: Callable[[float], Any], periods: pd.Index) -> Any:
    """The user's function of the gap, evaluated for every pair of periods."""
    times = positions_of(periods)
    gaps = np.abs(times[:, None] - times).round(12)  # so that twelve months make exactly one year

    def at(gap: float) -> Any:
        return 1 if gap == 0 else function(int(gap) if gap.is_integer() else gap)

    entries = np.array([[at(gap) for gap in row] for row in gaps.tolist()], object)
    if gaps.any() and all(is_number(entry) and abs(entry) < 1e-3 for entry in entries[gaps > 0]):
        warn(
            f"error_correlation gives no correlation at any gap of column {periods.name!r}, of "
            f"which the shortest is {gaps[gaps > 0].min():g}. Check the function's unit of time; "
            "if the samples do not overlap, leave it out."
        )
    return entries


def correlation_matrix(given: Any, labels: pd.Index) -> Floats:
    """Read correlations from one number, a labelled table, or a function of the periods' gap."""
    if isinstance(given, pd.DataFrame):
        rows, columns = (
            match(
                labels,
                side,
                ours=f"the {labels.name!r} of the data",
                theirs="error_correlation",
                remedy="Label its rows and columns with them.",
                tolerated=side,
            )
            for side in (given.index, given.columns)
        )
        entries = given.to_numpy()[np.ix_(rows, columns)]
    elif callable(given) and labels.name != OUTCOME:
        entries = _by_gap(given, labels)
    elif is_number(given):
        entries = np.where(np.eye(len(labels)), 1, float(given))
    else:
        raise InputError(
            "error_correlation takes a number, a DataFrame labelled on both sides, or for periods "
            f"a function of their gap, not {given!r}."
        )
    numbers = [float(entry) if is_number(entry) else np.nan for entry in entries.flat]
    matrix = np.array(numbers).reshape(entries.shape)
    faulty = ~(np.abs(matrix) <= 1 + 1e-9) | ~np.isclose(matrix, matrix.T)
    faulty = faulty.any(axis=0) | ~np.isclose(matrix.diagonal(), 1)
    if faulty.any():
        raise InputError(
            f"error_correlation is not a correlation matrix at {labels.name} "
            f"{listing(labels[faulty])}. Make it symmetric, within [-1, 1], and 1 on its diagonal."
        )
    return matrix


def across_periods(given: Any, area: Integers, periods: Grouping) -> Sparse:
    """The correlations between all rows, given each row's area and period."""
    from scipy import sparse

    matrix = correlation_matrix(given, periods.labels)
    members = Grouping.numbered(area).matrix()
    pairs = (members.T @ members).tocoo()
    values = matrix[periods.codes[pairs.row], periods.codes[pairs.col]]
    return sparse.csr_array((values, (pairs.row, pairs.col)), pairs.shape)


def correlated(
    errors: SamplingErrors, correlation: Sparse, table: pd.DataFrame, sampled: Mask, argument: str
) -> SamplingErrors:
    """The errors with the correlations between rows that the option `argument` gave."""
    try:
        blocks = read_covariance((correlation, table.index), table, sampled)[1]
    except InputError as error:
        if argument == "covariance":
            raise
        problem = f"With {argument}, the sampling {marked(error.problem)}"
        raise InputError(problem, remedy="Correct it.") from None
    return replace(errors, blocks=blocks)
