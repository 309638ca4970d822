"""Maximum likelihood for many subsets of a design's columns, as a stepwise search needs.

Given one variance parameter, each likelihood is that of a weighted regression. Its cross products
are kept at a grid of that parameter, where adding or dropping a term is a small update. That ranks
a step's candidates, and only those that could be the best are then fitted exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..common import Floats, Mask
from ._likelihood import IndependentAreas
from ._likelihood_sar import SpatialAreas
from ._nested import NestedErrorSums

_SPACING = 0.2  # of the grid, on a log scale
_REFINEMENT = 8  # a spline puts this many points in each of its intervals
_LARGEST_RATIO = 1e3  # of the area variance to the unit variance, beyond which every fit is exact
_MARGIN = 0.02  # a candidate whose criterion seems this near the best is fitted exactly


def _grid(smallest: float, largest: float) -> Floats:
    """Values from zero to `largest`, evenly spaced in the log of their sum with `smallest`."""
    span = np.log1p(largest / smallest)
    return smallest * np.expm1(np.linspace(0, span, max(int(span / _SPACING), 8) + 2))


@dataclass(frozen=True)
class WeightedRegressions:
    """A model at each point of a grid of its variance parameter."""

    rows: Floats  # the last column is the outcome's
    weights: Floats  # (point, row)
    deviance: Callable[[Floats], Floats]  # from residual sums of squares, with points last


@dataclass(frozen=True)
class SubsetLikelihood:
    """A model's deviance, which is -2 times its greatest log-likelihood, for any of its columns."""

    deviance: Callable[[Mask], float]
    observations: int
    variance_parameters: int
    regressions: WeightedRegressions | None = None  # without them every candidate is fitted

    @classmethod
    def of_areas(cls, model: IndependentAreas | SpatialAreas, outcomes: Floats) -> SubsetLikelihood:
        def deviance(kept: Mask) -> float:
            return (
                -2 * replace(model, design=model.design[:, kept]).predict(outcomes).log_likelihood
            )

        outcome, variances = outcomes[model.sampled], model.variances[model.sampled]
        if isinstance(model, SpatialAreas):
            return cls(deviance, len(outcome), 2)
        # No subset can leave the area effects more variance than the outcome has about zero.
        squares = float(np.mean(outcome**2))
        totals = variances + _grid(variances.min(), 2 * squares + variances.max())[:, None]
        constants = np.log(2 * np.pi * totals).sum(axis=1)
        rows = np.column_stack([model.design[model.sampled], outcome])
        regressions = WeightedRegressions(rows, 1 / totals, lambda squares: squares + constants)
        return cls(deviance, len(outcome), 1, regressions)

    @classmethod
    def of_units(cls, sums: NestedErrorSums) -> SubsetLikelihood:
        def deviance(kept: Mask) -> float:
            return -2 * sums.keeping(kept).fit(restricted=False).log_likelihood

        growth = 1 + sums.counts * _grid(1 / sums.counts.max(), _LARGEST_RATIO)[:, None]
        count, constants = int(sums.counts.sum()), np.log(growth).sum(axis=1)
        regressions = WeightedRegressions(
            np.vstack([sums.within, np.sqrt(sums.counts)[:, None] * sums.means]),
            np.pad(1 / growth, [(0, 0), (len(sums.within), 0)], constant_values=1),
            lambda squares: count * (1 + np.log(2 * np.pi * squares / count)) + constants,
        )
        return cls(deviance, count, 2, regressions)


class _Screen:
    """The cross products at every point of the grid, swept on the columns of the present model."""

    def __init__(self, regressions: WeightedRegressions, fixed: Mask) -> None:
        from scipy.interpolate import make_interp_spline

        # Every model has the fixed columns, so taking them out of the others only saves digits.
        rows, is_fixed = regressions.rows.copy(), np.append(fixed, False)
        basis = rows[:, is_fixed] = np.linalg.qr(rows[:, is_fixed])[0]
        rows[:, ~is_fixed] -= basis @ (basis.T @ rows[:, ~is_fixed])
        rows[:, :-1] /= np.linalg.norm(rows[:, :-1], axis=0)
        self._products = np.array([(rows.T * weight) @ rows for weight in regressions.weights])
        self._deviance, self._swept = regressions.deviance, np.zeros_like(fixed)
        points = len(regressions.weights)
        spline = make_interp_spline(np.arange(points), np.eye(points), k=5)
        self._refining = spline(np.linspace(0, points - 1, _REFINEMENT * (points - 1) + 1)).T

    def _move_to(self, kept: Mask) -> None:
        products = self._products
        for j in np.flatnonzero(kept != self._swept):
            column, pivot = products[:, j].copy(), products[:, j, j, None].copy()
            products -= column[:, :, None] * (column / pivot)[:, None]
            products[:, j] = products[:, :, j] = column / np.abs(pivot)
            products[:, j, j] = -1 / pivot[:, 0]
        self._swept = kept

    def _squares_after(self, changed: Mask) -> Floats:
        """One formula serves for adding columns and for dropping them."""
        columns = np.flatnonzero(changed)
        block, side = self._products[:, columns[:, None], columns], self._products[:, columns, -1]
        explained = np.sum(side * np.linalg.solve(block, side[..., None])[..., 0], axis=1)
        squares: Floats = self._products[:, -1, -1] - explained
        return squares

    def deviances(self, kept: Mask, candidates: Sequence[Mask]) -> Floats:
        """Each candidate's least deviance over the grid, or NaN if it may lie beyond the end."""
        with np.errstate(all="ignore"):
            self._move_to(kept)
            squares = np.array([self._squares_after(each != kept) for each in candidates])
            curves = self._deviance(squares) @ self._refining
            lowest, last = curves.argmin(axis=1), curves.shape[1] - 1
            around = np.clip(lowest, 1, last - 1) + np.array([[-1], [0], [1]])
            before, middle, after = curves[np.arange(len(curves)), around]
            slope, curvature = (after - before) / 2, after - 2 * middle + before
            is_inside = np.abs(slope) < curvature
            least = np.where(is_inside, middle - slope**2 / curvature / 2, curves.min(axis=1))
        return np.where(lowest == last, np.nan, least)


class SubsetSearch:
    """Finds the best of a model's neighbours by a criterion that charges `penalty` a parameter."""

    def __init__(self, likelihood: SubsetLikelihood, penalty: float, fixed: Mask) -> None:
        self._likelihood, self._penalty = likelihood, penalty
        regressions = likelihood.regressions
        self._screen = None if regressions is None else _Screen(regressions, fixed)

    def _charge(self, kept: Mask) -> float:
        return self._penalty * (int(kept.sum()) + self._likelihood.variance_parameters)

    def criterion(self, kept: Mask) -> float:
        return self._likelihood.deviance(kept) + self._charge(kept)

    def _screened(self, kept: Mask, candidates: Sequence[Mask]) -> dict[int, float]:
        """The exact criteria of the likely winners, or nothing if those belie the grid's."""
        if self._screen is None:
            return {}
        try:
            rough = self._screen.deviances(kept, candidates) + list(map(self._charge, candidates))
        except np.linalg.LinAlgError:
            return {}
        near = np.flatnonzero(rough <= rough.min() + _MARGIN).tolist()
        exact = {k: self.criterion(candidates[k]) for k in near}
        return exact if all(abs(exact[k] - rough[k]) < _MARGIN / 2 for k in exact) else {}

    def best(self, kept: Mask, candidates: Sequence[Mask]) -> tuple[int, float]:
        """The place and the criterion of the best candidate. Each adds to `kept`, or drops."""
        found = self._screened(kept, candidates) or dict(enumerate(map(self.criterion, candidates)))
        return min(found.items(), key=lambda item: item[1])
