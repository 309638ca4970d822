"""The direct estimates of several outcomes or periods, and the correlations of their errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...common import Floats, InputError, Mask, Sparse
from ...data import OUTCOME, match
from ...spec import AreaData
from ...survey import SamplingErrors, correlated, correlation_matrix, labelled_matrix
from ._categories import closed_correlation, closed_rows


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
    placing = sparse.csr_array(
        (matrix.diagonal()[order] ** -0.5, (np.flatnonzero(sampled), order)),
        (len(ids), len(labels)),
    )
    return sparse.csr_array(placing @ matrix @ placing.T)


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
        sampled, rows = (
            used.flatten(),
            sparse.eye_array(count) if between_rows is None else between_rows,
        )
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
        """Of each outcome's sums by a (unit, row) matrix. A unit's outcomes lie side by side."""
        from scipy import sparse

        count, units = len(self.parts), adding.shape[0]
        order = np.arange(count * units).reshape(count, units).T.ravel()
        mapping = sparse.csr_array(sparse.kron(sparse.eye_array(count), adding))[order]
        variance = self.used.errors.variance
        unstated = np.isnan(variance) & np.concatenate([part.sampled for part in self.parts])
        gaps = sparse.diags_array(np.where(unstated, np.nan, 0))
        return mapping @ (scaled(self.correlation, variance) + gaps) @ mapping.T
