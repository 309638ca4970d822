"""A design's covariance, without the design."""

from __future__ import annotations

from dataclasses import dataclass

from ..common import Floats, Sparse


@dataclass(frozen=True)
class Factored:
    """``base + left.T @ right``, which stays small however many domains it links."""

    variances: Floats  # the diagonal, free of the rounding in that sum
    base: Sparse
    left: Sparse
    right: Sparse

    def diagonal(self) -> Floats:
        return self.variances

    def mapped(self, matrix: Sparse) -> Factored:
        base, left, right = (
            matrix @ self.base @ matrix.T,
            *(factor @ matrix.T for factor in (self.left, self.right)),
        )
        return Factored(base.diagonal() + left.multiply(right).sum(axis=0), base, left, right)

    def factored(self) -> Factored:
        return self
