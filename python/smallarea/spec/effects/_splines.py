"""O'Sullivan's splines: cubic B-splines, penalised by the integral of their squared curvature."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ...common import Floats, InputError, Integers, option
from ...data import listing

# Knots that are nearer than this share of the range would leave the penalty too few digits.
_LEAST_GAP = 0.002
# A departure's own mean and slope have this sd beside its typical one. So its prior is proper, and
# its basis stays sparse.
_LOOSENESS = 0.01


def _basis(knots: Floats) -> Any:
    from scipy.interpolate import BSpline

    return BSpline(np.pad(knots, 3, "edge"), np.eye(len(knots) + 2), 3)


def _inner_knots(column: str, distinct: Floats, knots: int | Sequence[float]) -> Floats:
    """Their places as shares of the range."""
    low, high = distinct[[0, -1]]
    if isinstance(knots, Sequence):
        given = np.sort(knots)
        places: Floats = (given - low) / (high - low)
        room = np.minimum(np.diff(places, prepend=0), 1 - places)
        if (room < _LEAST_GAP).any():
            raise InputError(
                f"The knots of column {column!r} must lie inside its range in the rows with data, "
                f"{low:g} to {high:g}, and be {_LEAST_GAP * (high - low):.2g} apart. These do "
                f"not: {listing(given[room < _LEAST_GAP].tolist())}.",
                remedy=f"Leave them out, or give {option('effects.knots')} a count.",
            )
        return places
    shares = np.linspace(0, 1, min(int(knots), len(distinct) - 2) + 2)[1:-1]
    kept = [0.0]
    for place in (np.quantile(distinct, shares) - low) / (high - low):
        if min(place - kept[-1], 1 - place) >= _LEAST_GAP:
            kept.append(place)
    return np.array(kept[1:])


@dataclass(frozen=True)
class Spline:
    """The functions of one covariate that a curve is made of: B-splines, and then a line."""

    ENTRIES: ClassVar = 5  # At any value, only the line and four of the B-splines are not zero.

    column: str
    ends: tuple[float, float]
    knots: Floats  # from zero to one, as shares of the range between the `ends`
    mean: float
    sd: float
    whole_values: Floats | None  # the distinct values, if they are whole numbers
    precision: Floats  # of the B-splines' coefficients, for a typical departure of one

    @classmethod
    def of(cls, column: str, values: Floats, knots: int | Sequence[float]) -> Spline:
        """The `values` are those of the rows with data."""
        from scipy import sparse

        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) < 3:
            raise InputError(
                f"Smooth needs at least three distinct values of column {column!r} in the rows "
                f"with data, and they have only {listing(distinct.tolist())}. Put it in the "
                "formula instead."
            )
        shares = counts / len(values)
        mean = float(shares @ distinct)
        spline = cls(
            column,
            (float(distinct[0]), float(distinct[-1])),
            np.concatenate([[0], _inner_knots(column, distinct, knots), [1]]),
            mean,
            float(np.sqrt(shares @ (distinct - mean) ** 2)),
            distinct if np.all(distinct % 1 == 0) else None,
            np.empty(0),
        )
        places, weights = (each[:, :-1] for each in spline.entries(distinct))
        basis = sparse.csr_array((weights.ravel(), places.ravel(), 4 * np.arange(len(places) + 1)))
        # These give a function's mean and its slope over the data, and a departure has neither.
        linear = np.array([shares, shares * spline.standardised(distinct)]) @ basis
        free, penalty = np.linalg.svd(linear)[2][2:], spline._penalty()
        covariance = free.T @ np.linalg.solve(free @ penalty @ free.T, free)
        variances = np.zeros(len(distinct))
        for a, b in np.ndindex(4, 4):
            variances += weights[:, a] * weights[:, b] * covariance[places[:, a], places[:, b]]
        # A value that nearly all rows share has next to no variance, and must not set the scale.
        typical = np.exp(np.mean(np.log(np.maximum(variances, 1e-6 * variances.max()))))
        return replace(spline, precision=typical * penalty + linear.T @ linear / _LOOSENESS**2)

    @property
    def size(self) -> int:
        return len(self.knots) + 3

    def _penalty(self) -> Floats:
        """Curvature is linear between knots, so two of Gauss's nodes integrate its square."""
        halves = np.diff(self.knots) / 2
        nodes = self.knots[:-1] + halves * (1 + np.array([[-1], [1]]) / np.sqrt(3))
        curvatures = _basis(self.knots)(nodes.ravel(), nu=2)
        penalty: Floats = curvatures.T * np.tile(halves, 2) @ curvatures
        return penalty

    def standardised(self, values: Floats) -> Floats:
        return (values - self.mean) / self.sd

    def entries(self, values: Floats) -> tuple[Integers, Floats]:
        """For each value, which functions are not zero, and what they are. Both have five columns.

        Beyond an end, each function follows its tangent.
        """
        basis, (low, high) = _basis(self.knots), self.ends
        places = np.full((len(values), self.ENTRIES), self.size - 1)
        weights = np.empty(places.shape)
        if len(values):
            shares = (values - low) / (high - low)
            inside = basis.design_matrix(shares.clip(0, 1), basis.t, 3)
            places[:, :4], weights[:, :4] = (
                inside.indices.reshape(-1, 4),
                inside.data.reshape(-1, 4),
            )
            for end, is_beyond in ((0, shares < 0), (1, shares > 1)):
                slopes = basis(end, nu=1)[places[is_beyond, :4]]
                weights[is_beyond, :4] += (shares[is_beyond, None] - end) * slopes
        weights[:, -1] = self.standardised(values)
        return places, weights

    def grid(self, points: int) -> Floats:
        """Even steps over the range; or the values themselves, if they are whole and no more."""
        if self.whole_values is not None and len(self.whole_values) <= points:
            return self.whole_values
        return np.linspace(*self.ends, points)
