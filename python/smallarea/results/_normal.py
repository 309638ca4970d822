"""Estimates that come with mean squared errors in place of draws."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from ..common import Floats, Sparse, require_memory
from ..data import chunks
from ..spec import LINKS, squared_sine

_DRAWS = 4000
_FARTHEST = 9  # A threshold more standard errors away than this is passed always, or never.


@dataclass(frozen=True, eq=False)
class NormalErrors:
    """Estimates whose errors are ``own @ z + shared @ w``, for standard normal `z` and `w`.

    Sums and differences of them are of the same form, so their standard errors are exact too.
    """

    mean: Floats
    own: Sparse  # a column for the independent error of each area that was fitted
    shared: Floats  # a column for each source of error that areas share, such as a coefficient
    seed: int
    # Under a transformation, an area's interval is made on that scale. Each row of `transformed`
    # has the EBLUP and root MSE there, and a multiplier for the way back. A row of several areas
    # has a multiplier of NaN, and a normal interval.
    transform: str = "identity"
    transformed: Floats | None = None
    offset: Floats | None = None  # what is added to such an interval once it is back

    @classmethod
    def of(cls, estimate: Floats, mse: Floats, shared: Floats | None = None) -> NormalErrors:
        """What `shared` leaves of each MSE is independent. Where it exceeds that, it is cut."""
        from scipy import sparse

        shared = np.zeros((len(mse), 0)) if shared is None else shared
        common = np.einsum("ij,ij->i", shared, shared)
        if (exceeds := common > mse).any():
            shared = (
                shared * np.sqrt(np.where(exceeds, mse, 1) / np.where(exceeds, common, 1))[:, None]
            )
        own = sparse.diags_array(np.sqrt(np.maximum(mse - common, 0)), format="csr")
        # The seed depends on the figures, so that the draws of two fits are independent.
        digest = hashlib.sha256(estimate.tobytes() + mse.tobytes()).digest()
        return cls(estimate, own, shared, int.from_bytes(digest[:6]))

    def mapped(self, matrix: Sparse) -> NormalErrors:
        own, shared = (matrix @ self.own).tocsr(), matrix @ self.shared
        transformed = None
        if self.transformed is not None:
            uses = (matrix != 0).astype(float)
            centres, multipliers = uses @ self.transformed[:, :2], matrix @ self.transformed[:, 2]
            is_one_area = uses @ np.ones(len(self.mean)) == 1
            transformed = np.column_stack([centres, np.where(is_one_area, multipliers, np.nan)])
        mean = matrix @ self.mean
        offset = None if self.offset is None else matrix @ self.offset
        return replace(
            self, mean=mean, own=own, shared=shared, transformed=transformed, offset=offset
        )

    def shifted(self, by: Floats) -> NormalErrors:
        offset = by if self.offset is None else self.offset + by
        return replace(self, mean=self.mean + by, offset=offset)

    def minus(self, other: NormalErrors) -> NormalErrors:
        """The differences from as many other estimates, which have the same sources of error."""
        own, shared = (self.own - other.own).tocsr(), self.shared - other.shared
        return NormalErrors(self.mean - other.mean, own, shared, self.seed)

    @cached_property
    def sd(self) -> Floats:
        shared = np.einsum("ij,ij->i", self.shared, self.shared)
        sd: Floats = np.sqrt(self.own.power(2).sum(axis=1) + shared)
        return sd

    def statistics(self, tail: float, moved_to: Floats | None) -> tuple[Floats, Floats, Floats]:
        """The estimates, root MSEs and intervals. A benchmark's move adds to the MSE."""
        estimate = self.mean if moved_to is None else moved_to
        z = NormalDist().inv_cdf(tail) * np.outer([1.0, -1.0], np.ones(len(estimate)))
        return estimate, np.hypot(self.sd, estimate - self.mean), self._ends(z, estimate)

    def _ends(self, z: Floats, estimate: Floats) -> Floats:
        """The ends of intervals that lie `z` errors from the estimates, on the model's scale."""
        interval = estimate + z * np.hypot(self.sd, estimate - self.mean)
        if self.transformed is not None:
            rows = ~np.isnan(self.transformed[:, 2])
            centre, spread, multiplier = self.transformed[rows].T
            is_arcsine = self.transform == "arcsine"
            inverse = squared_sine if is_arcsine else LINKS[self.transform].values_at_nodes
            z = z[..., rows]
            ends = multiplier * inverse(centre + np.sign(multiplier) * z * spread)
            ends += 0 if self.offset is None else self.offset[rows]
            # A benchmark moves the interval, and widens each side as it does a normal one's.
            move, reach = (estimate - self.mean)[rows], np.abs(ends - self.mean[rows])
            interval[..., rows] = ends + move + np.sign(z) * (np.hypot(reach, z * move) - reach)
        return interval

    def beyond(self, threshold: Floats, moved_to: Floats | None, below: bool) -> Floats:
        """The chance beyond each threshold, which is the tail of the interval that ends there."""
        from scipy.special import ndtr

        estimate, sign = self.mean if moved_to is None else moved_to, -1 if below else 1
        z = np.zeros(len(estimate))
        for step in _FARTHEST / 2.0 ** np.arange(1, 50):  # bisection
            is_past = sign * self._ends(-sign * z, estimate) > sign * threshold
            z += np.where(is_past, step, -step)
        chance: Floats = np.where(np.abs(z) > _FARTHEST - 1e-6, z > 0, ndtr(z))
        return chance

    @cached_property
    def draws(self) -> Floats:
        """One chain of draws, whose mean and sd are exactly each row's estimate and root MSE."""
        count, sources = self.own.shape
        what = f"The {_DRAWS:,} draws of {count:,} estimates"
        require_memory(8 * _DRAWS * count, what, "Aggregate or select them first.")
        rng, rows = np.random.default_rng(self.seed), np.empty((_DRAWS, count))
        np.matmul(rng.standard_normal((_DRAWS, self.shared.shape[1])), self.shared.T, out=rows)
        for chunk in chunks(np.broadcast_to(0.0, (_DRAWS, sources))):
            rows[chunk] += (self.own @ rng.standard_normal((len(rows[chunk]), sources)).T).T
        rows -= rows.mean(axis=0)
        drawn_sd = np.sqrt(np.einsum("ij,ij->j", rows, rows) / (_DRAWS - 1))
        rows *= self.sd / np.where(drawn_sd > 0, drawn_sd, 1)
        rows += self.mean
        rows.flags.writeable = False
        return rows[None]
