"""The direct estimates that a summary shows beside a model's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common import Floats, Integers, Mask, Sparse
from ..spec import AreaData
from ..survey import Covariance, Factored


def mapped_covariance(matrix: Sparse, covariance: Any) -> Any:
    """The covariance of ``matrix @ x``, in the same form as the `covariance` of x."""
    if isinstance(covariance, Covariance | Factored | IndependentSum):
        return covariance.mapped(matrix)
    return matrix @ covariance @ matrix.T


@dataclass(frozen=True)
class IndependentSum:
    """A sum of covariances, of which some are a design's and too large to write out."""

    terms: list[Any]

    def diagonal(self) -> Floats:
        total: Floats = np.sum([term.diagonal() for term in self.terms], axis=0)
        return total

    def mapped(self, matrix: Sparse) -> IndependentSum:
        return IndependentSum([mapped_covariance(matrix, term) for term in self.terms])


@dataclass(frozen=True)
class DirectEstimates:
    values: Floats  # NaN where there is none
    covariance: Sparse | Covariance  # as the user or a design gave it
    modelled_covariance: Sparse | None  # as a variance model made it
    partly_sampled: Mask | None = None  # groups with both sampled and unsampled areas

    @classmethod
    def of_areas(cls, data: AreaData, modelled: Floats | None, rows: Integers) -> DirectEstimates:
        """Takes those `rows` of the data, with any variances that a variance model gave them."""

        def covariance(variance: Floats) -> Sparse:
            return data.errors.covariance(variance)[rows][:, rows]

        smoothed = None if modelled is None else covariance(modelled)
        return cls(data.direct[rows], covariance(data.errors.variance), smoothed)

    def partly_sampled_groups(self, matrix: Sparse) -> Mask | None:
        missing = np.isnan(self.values)
        if not missing.any():
            return None
        has_data = ~missing if self.partly_sampled is None else ~missing | self.partly_sampled
        partly: Mask = np.isnan(matrix @ self.values) & (abs(matrix) @ has_data.astype(float) > 0)
        return partly

    def aggregate(self, matrix: Sparse) -> DirectEstimates:
        """A group with an unsampled area has no direct estimate."""
        given, modelled = self.covariance, self.modelled_covariance
        return DirectEstimates(
            matrix @ self.values,
            mapped_covariance(matrix, given),
            None if modelled is None else mapped_covariance(matrix, modelled),
            self.partly_sampled_groups(matrix),
        )

    def columns(self, sd: Floats) -> dict[str, Any]:
        sampled = ~np.isnan(self.values)

        def se_of(covariance: Sparse) -> Floats:
            variance = np.maximum(covariance.diagonal(), 0)  # a difference's can round below zero
            return np.where(sampled, np.sqrt(variance), np.nan)

        se = se_of(self.covariance)
        columns = {"direct": self.values, "direct_se": se}
        if self.modelled_covariance is not None:
            se = columns["smoothed_se"] = se_of(self.modelled_covariance)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return {**columns, "precision_gain": (se / sd) ** 2, "sampled": sampled}
