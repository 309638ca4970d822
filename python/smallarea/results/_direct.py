"""The direct estimates that a summary shows beside a model's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Floats, Sparse
from ..survey._domain_estimates import Covariance


@dataclass(frozen=True)
class DirectEstimates:
    values: Floats  # NaN where there is none
    covariance: Sparse | Covariance  # as the user or a design gave it
    modelled_covariance: Sparse | None  # as a variance model made it

    def aggregate(self, matrix: Sparse) -> DirectEstimates:
        """A group with an unsampled area has no direct estimate."""
        given, modelled = self.covariance, self.modelled_covariance
        return DirectEstimates(
            matrix @ self.values,
            given.mapped(matrix) if isinstance(given, Covariance) else matrix @ given @ matrix.T,
            None if modelled is None else matrix @ modelled @ matrix.T,
        )

    def columns(self, sd: Floats) -> dict[str, Any]:
        sampled = ~np.isnan(self.values)

        def se_of(covariance: Sparse) -> Floats:
            return np.where(sampled, np.sqrt(covariance.diagonal()), np.nan)

        se = se_of(self.covariance)
        columns = {"direct": self.values, "direct_se": se}
        if self.modelled_covariance is not None:
            se = columns["smoothed_se"] = se_of(self.modelled_covariance)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return {**columns, "precision_gain": (se / sd) ** 2, "sampled": sampled}
