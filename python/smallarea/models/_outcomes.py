"""Several outcomes in one model: their options, their errors, and categories that add up."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Mask, Sparse, bare, true_or_false, warn, warning_prefix
from ..data import OUTCOME, DesignMatrix, listing, match
from ..spec import AreaData, CovarianceDistribution, Priors
from ..survey import (
    ERROR_COLUMNS,
    SamplingErrors,
    SmoothedVariance,
    ValueDependentVariance,
    correlated,
    correlation_matrix,
    labelled_matrix,
)

Columns = str | Sequence[str] | Mapping[str, str] | None
_VarianceModel = SmoothedVariance | ValueDependentVariance
VarianceModels = _VarianceModel | Mapping[str, _VarianceModel | None] | None

_NEVER_SHARED = (*ERROR_COLUMNS, "total")
_BISECTIONS = 50
_MOST_ALIKE = 0.9


@contextmanager
def about(outcome: str, outcomes: Sequence[str]) -> Iterator[None]:
    """Says which of several outcomes a message is about."""
    prefix = f"For the outcome {outcome!r}: " if len(outcomes) > 1 else ""
    token = warning_prefix.set(prefix)
    try:
        yield
    except InputError as error:
        if not prefix:
            raise
        raise error.within(prefix) from None
    finally:
        warning_prefix.reset(token)


def _dealt(argument: str, given: Any, outcomes: Sequence[str]) -> list[Any]:
    if isinstance(given, pd.Series):
        given = given.to_dict()
    if isinstance(given, Mapping | pd.DataFrame):
        if set(given) != set(outcomes):
            raise InputError(
                f"{bare(argument)} must have the outcomes {listing(outcomes)} as its keys, and has "
                f"{listing(given)}."
            )
        return [given[outcome] for outcome in outcomes]
    if isinstance(given, list | tuple) and len(given) == len(outcomes):
        return list(given)
    if isinstance(given, list | tuple) or (given is not None and argument in _NEVER_SHARED):
        raise InputError(
            f"The formula has the outcomes {listing(outcomes)}, so {argument} needs one entry for "
            "each: a list in that order, or a mapping by outcome. To model their sum, make it a "
            "column."
        )
    return [given] * len(outcomes)


def _own_covariances(covariance: Any, outcomes: Sequence[str]) -> list[Any]:
    if covariance is None:
        return [None] * len(outcomes)
    labels: Any
    matrix, labels = labelled_matrix(covariance)
    last = labels.get_level_values(-1)
    if labels.nlevels == 1 or set(last) != set(outcomes):
        raise InputError(
            "With several outcomes, each label of covariance must be a tuple that ends with the "
            f"outcome: one of {listing(outcomes)}. Its labels start {listing(labels[:3])}."
        )
    chosen = [np.flatnonzero(last == outcome) for outcome in outcomes]
    return [(matrix[rows][:, rows], labels[rows].droplevel(-1)) for rows in chosen]


def for_each_outcome(outcomes: Sequence[str], **options: Any) -> list[dict[str, Any]]:
    """An option is the same for all, or a list or mapping with an entry for each."""
    if len(outcomes) == 1:
        return [options]
    dealt = {
        name: _own_covariances(given, outcomes)
        if name == "covariance"
        else _dealt(name, given, outcomes)
        for name, given in options.items()
    }
    return [{name: each[k] for name, each in dealt.items()} for k in range(len(outcomes))]


def take_covariance_prior(options: Sequence[dict[str, Any]]) -> CovarianceDistribution | None:
    """Moves the prior of the effects' covariance out of several outcomes' own priors."""
    given = []
    for own in options if len(options) > 1 else []:
        if isinstance(own["priors"], Priors) and own["priors"].covariance is not None:
            given.append(own["priors"].covariance)
            own["priors"] = replace(own["priors"], covariance=None)
    if others := [each for each in given if each != given[0]]:
        raise InputError(
            f"The outcomes' effects have one covariance, but their priors give it both "
            f"{given[0]!r} and {others[0]!r}. Keep one."
        )
    return given[0] if given else None


def checked_add_up(add_up: Any, outcomes: Sequence[str], sizes: Sequence[Any]) -> bool:
    true_or_false("add_up", add_up)
    if add_up and (len(outcomes) == 1 or len(set(map(str, sizes))) > 1):
        raise InputError(
            f"{bare('add_up')} needs several outcomes, as in 'a + b + c ~ x', that divide one "
            "population between them.",
            remedy="List every category, and give them one size.",
        )
    return bool(add_up)


def _pooled_shares(parts: Sequence[AreaData]) -> Floats:
    return np.array([np.exp(part.predictor_scale(has_constant=True).centre) for part in parts])


def _variances(parts: Sequence[AreaData]) -> Floats:
    """The sampling variances by (row, outcome)."""
    return np.column_stack([part.variance_at(np.abs(part.value)) for part in parts])


def largest_outcome(parts: Sequence[AreaData]) -> int:
    return int(np.argmax(_pooled_shares(parts)))


def warn_of_unused(
    names: Sequence[str], reference: int, designs: Sequence[DesignMatrix], priors: Sequence[Priors]
) -> None:
    """The reference has no predictor, so what was given for it alone is lost."""
    others = [k for k in range(len(names)) if k != reference]
    shared = {term for k in others for term in designs[k].terms}
    lost = [repr(term) for term in dict.fromkeys(designs[reference].terms) if term not in shared]
    if priors[reference] not in [Priors(), *(priors[k] for k in others)]:
        lost.append("its priors")
    if lost:
        warn(
            f"With add_up, the largest outcome {names[reference]!r} is the reference, which has no "
            f"parameters, so the model leaves out {', '.join(lost)}. Give that to the others."
        )


def closed_rows(parts: Sequence[AreaData]) -> Mask:
    """The rows whose direct estimates add up to their size by construction."""
    miss = np.sum([part.value for part in parts], axis=0) - 1
    se = np.sqrt(_variances(parts).sum(axis=1))
    complete = ~np.isnan(miss)
    if (
        complete.any()
        and abs(np.median(miss[complete])) > 0.05
        and abs(np.sum(miss / se, where=complete)) > 4 * np.sqrt(complete.sum())
    ):
        warn(
            f"With add_up, the outcomes {listing(part.outcome for part in parts)} must divide the "
            "whole population, but their direct estimates typically make "
            f"{1 + np.median(miss[complete]):.0%} of it. Add the missing category, or correct "
            "the sizes."
        )
    # Independent errors would miss by 0.67 standard errors in half of the rows. The more rows, the
    # surer it is that smaller misses are only rounding.
    rounding = np.clip(0.01 * complete.sum(), 0.05, 0.3) * se
    closed: Mask = complete & (np.sum(np.abs(miss) < rounding) > complete.sum() / 2)
    return closed


def _zero_sum_correlations(variance: Floats) -> Floats:
    """The (row, outcome, outcome) correlations of errors with those variances and a sum of zero.

    They are a multinomial's, if one has such variances. Otherwise the largest variance exceeds the
    sum of the others, which are then equally and positively correlated.
    """
    identity = np.eye(variance.shape[1])
    is_top = identity[variance.argmax(axis=1)]
    others = (1 - is_top) * variance / variance.max(axis=1, keepdims=True)
    low, high = np.zeros((len(others), 1)), np.full((len(others), 1), 0.25)
    for _ in range(_BISECTIONS):  # Bisection finds p (1 - p) of the largest share.
        middle = (low + high) / 2
        shares = 2 * middle * others / (1 + np.sqrt(1 - 4 * middle * others))
        rest = shares.sum(axis=1, keepdims=True)
        is_low = rest * (1 - rest) > middle
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    sds, scaled = np.sqrt(others), shares / np.sqrt(middle)
    products = np.maximum(sds.sum(axis=1) ** 2 - others.sum(axis=1), 1e-12)
    alike = np.clip((1 - others.sum(axis=1)) / products, 0, _MOST_ALIKE)[:, None, None]
    apart = alike * sds[:, :, None] * sds[:, None] - scaled[:, :, None] * scaled[:, None]
    completing = identity - is_top[:, :, None]
    covariance = completing @ np.where(identity, others[:, None], apart) @ completing.mT
    sds = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    correlations: Floats = covariance / (sds[:, :, None] * sds[:, None])
    return correlations


def closed_correlation(parts: Sequence[AreaData], between_rows: Sparse) -> Sparse:
    """The correlations of all the outcomes' rows.

    Rows that are correlated share one matrix across outcomes."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    count, series = connected_components(between_rows, directed=False)
    variance, pooled = _variances(parts), np.zeros((count, len(parts)))
    known = (variance > 0).all(axis=1) & np.all([part.sampled for part in parts], axis=0)
    np.add.at(pooled, series[known], variance[known])
    shares = _pooled_shares(parts) / _pooled_shares(parts).sum()
    pooled[pooled[:, 0] == 0] = shares * (1 - shares)
    matrices = _zero_sum_correlations(pooled)[series]
    blocks = [[sparse.diags_array(each) @ between_rows for each in row] for row in matrices.T]
    return sparse.csr_array(sparse.block_array(blocks))


def stacked_index(ids: pd.Index, names: Sequence[Any]) -> pd.MultiIndex:
    """All the rows of the first outcome, then of the second, and so on."""
    outcome, row = np.divmod(np.arange(len(ids) * len(names)), len(ids))
    levels = [ids.get_level_values(level)[row] for level in range(ids.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, pd.Index(names, name=OUTCOME)[outcome]])


def scaled(correlation: Sparse, variance: Floats) -> Sparse:
    from scipy import sparse

    sds = sparse.diags_array(np.sqrt(np.nan_to_num(variance)))
    return sparse.csr_array(sds @ correlation @ sds)


def _given_correlation(covariance: Any, ids: pd.Index, sampled: Mask) -> Sparse:
    from scipy import sparse

    matrix, labels = labelled_matrix(covariance)
    order = match(
        ids[sampled], labels, ours="the data", theirs="the covariance", remedy="", tolerated=ids
    )
    variance, is_gap = matrix.diagonal()[order], np.zeros(len(ids))
    is_gap[sampled] = variance == 0
    placing = sparse.csr_array(
        ((variance + is_gap[sampled]) ** -0.5, (np.flatnonzero(sampled), order)),
        (len(ids), len(labels)),
    )
    return sparse.csr_array(placing @ matrix @ placing.T + sparse.diags_array(is_gap))


@dataclass(frozen=True)
class JointData:
    """Arrays hold all the rows of the first part, then of the second, and so on."""

    parts: Sequence[AreaData]
    correlation: Sparse  # with any estimates that the likelihood leaves out
    used: AreaData  # all the parts as one, without those

    @classmethod
    def of(
        cls,
        parts: Sequence[AreaData],
        names: Sequence[str],
        correlation: Sparse,
        used: Mask,
        argument: str,
    ) -> JointData:
        def joined(field: str) -> Floats:
            return np.concatenate([getattr(part, field) for part in parts])

        table = pd.DataFrame(index=stacked_index(parts[0].table.index, names))
        variance = np.concatenate([part.errors.variance for part in parts])
        errors = correlated(
            SamplingErrors(argument, variance, []), correlation, table, used, argument
        )
        if len({part.power for part in parts}) > 1 or (parts[0].power and errors.blocks):
            raise InputError(
                "ValueDependentVariance needs independent errors, which estimates that add up "
                "lack, and one power for all outcomes and periods. Use SmoothedVariance otherwise."
            )
        stacked = AreaData(
            table,
            OUTCOME,
            parts[0].link,
            np.where(used, joined("direct"), np.nan),
            errors,
            joined("weight"),
            joined("divisor"),
            joined("dispersion"),
            parts[0].power,
            parts[0].family,
        )
        return cls(parts, correlation, stacked)

    @classmethod
    def of_outcomes(
        cls,
        parts: Sequence[AreaData],
        covariance: Any,
        between_outcomes: Any,
        between_rows: Sparse | None,
        reference: int | None,
    ) -> JointData:
        """If the outcomes add up, the `reference` is left out where the others imply it."""
        from scipy import sparse

        names, count = [part.outcome for part in parts], len(parts[0].direct)
        used, matrix = np.array([part.sampled for part in parts]), np.eye(len(parts))
        sampled = used.flatten()
        rows = sparse.eye_array(count) if between_rows is None else between_rows
        closed = np.zeros(count, dtype=bool) if reference is None else closed_rows(parts)
        if reference is not None:
            used[reference] &= ~closed
        if between_outcomes is not None:
            matrix = correlation_matrix(between_outcomes, pd.Index(names, name=OUTCOME))
        if covariance is None and between_outcomes is None and closed.any():
            correlation = closed_correlation(parts, rows)
        elif covariance is None:
            correlation = sparse.csr_array(sparse.kron(matrix, rows))
        elif len(parts) == 1:
            correlation = parts[0].errors.covariance(np.ones(count))
        else:
            ids = stacked_index(parts[0].table.index, names)
            correlation = _given_correlation(covariance, ids, sampled)
        argument = "error_correlation" if covariance is None else "covariance"
        return cls.of(parts, names, correlation, used.ravel(), argument)

    def given_covariance(self, adding: Sparse) -> Sparse:
        """The covariance of the outcomes' sums by a (sum, row) matrix, side by side."""
        from scipy import sparse

        count, units = len(self.parts), adding.shape[0]
        order = np.arange(count * units).reshape(count, units).T.ravel()
        mapping = sparse.csr_array(sparse.kron(sparse.eye_array(count), adding))[order]
        variance = self.used.errors.variance
        unstated = np.isnan(variance) & np.concatenate([part.sampled for part in self.parts])
        gaps = sparse.diags_array(np.where(unstated, np.nan, 0))
        return mapping @ (scaled(self.correlation, variance) + gaps) @ mapping.T
