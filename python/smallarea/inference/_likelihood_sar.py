"""The Fay-Herriot model with simultaneously autoregressive effects, by ML or REML.

The effects have the covariance ``variance * inv(C)``, where ``C = (I - rho W)'(I - rho W)``. With
the sampling precisions in a diagonal `P`, all that the fit needs comes from sparse factors of `C`
and of ``K = C + variance * P``. Only the MSE forms dense matrices.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from ..common import Floats, Integers, Mask, Sparse, require_memory
from ._likelihood import (
    Prediction,
    PredictionErrors,
    Standardised,
    fit_fay_herriot,
    require_enough_areas,
)

_LARGEST_RHO = 0.999
_STARTING_RHOS = (-0.9, -0.5, 0, 0.5, 0.8, 0.95)
_NEGLIGIBLE = 1e-8  # as a share of the least sampling variance, this variance counts as zero
_DIFFERENCE = 3e-4  # the step of numerical derivatives, in the log variance and in artanh(rho)
_SETTLED = 1e-6  # after a Newton step this short, the next would change no digit that matters
_MOST_STEPS = 200
_DENSE_MATRICES = 14


def is_at_limit(rho: float) -> bool:
    return abs(rho) > _LARGEST_RHO - 1e-9


def _factor(matrix: Sparse) -> tuple[Any, float]:
    """A positive definite matrix's sparse factors, and its log determinant."""
    from scipy.sparse.linalg import splu

    factors = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    return factors, float(np.log(np.abs(factors.U.diagonal())).sum())


def _row_sums(first: Floats, second: Floats) -> Floats:
    """The diagonal of ``first @ second.T``."""
    sums: Floats = np.einsum("ij,ij->i", first, second)
    return sums


class _Graph:
    """The terms of `C` on one pattern of entries, so that combining them costs next to nothing."""

    def __init__(self, terms: Sequence[Sparse]) -> None:
        self.identity, self.links, self.square = terms  # I, W + W' and W'W
        self.pattern = (abs(self.identity) + abs(self.links) + abs(self.square)).tocsc()
        entries = self.pattern.tocoo()
        self.entries = np.array([term.tocsr()[entries.row, entries.col] for term in terms])
        self.diagonal = np.flatnonzero(entries.row == entries.col)
        self.size = len(self.diagonal)

    def matrix(self, rho: float, added: Floats | float = 0) -> Sparse:
        """`C`, with something `added` to its diagonal."""
        matrix = self.pattern.copy()
        matrix.data = np.array([1, -rho, rho**2]) @ self.entries
        matrix.data[self.diagonal] += added
        return matrix


class _Solution(NamedTuple):
    log_likelihood: float
    objective: float
    coefficients: Floats
    information: Floats
    effects: Floats


class _Surface:
    """The likelihood of standardised data, over the log variance and artanh(rho)."""

    def __init__(self, graph: _Graph, data: Standardised, places: Integers, method: str) -> None:
        self.graph, self.method = graph, method
        self.precision = np.zeros(graph.size)
        self.precision[places] = 1 / data.variances
        self.table = np.zeros((graph.size, data.columns.shape[1] + 1))
        self.table[places] = np.column_stack([data.columns, data.outcome])
        self.constant = np.log(2 * np.pi * data.variances).sum()
        edge = math.atanh(_LARGEST_RHO)
        self.lower = np.array([math.log(_NEGLIGIBLE * data.variances.min()), -edge])
        self.upper = np.array([np.inf, edge])
        self._log_determinants: dict[float, float] = {}

    def solve(self, variance: float, rho: float) -> _Solution:
        prior = self.graph.matrix(rho)
        if rho not in self._log_determinants:
            self._log_determinants[rho] = _factor(prior)[1]
        factors, log_determinant = _factor(self.graph.matrix(rho, variance * self.precision))
        unexplained = factors.solve(prior @ self.table)
        products = (self.table.T * self.precision) @ unexplained
        information = products[:-1, :-1]
        coefficients = np.linalg.solve(information, products[:-1, -1])
        contrast = np.append(-coefficients, 1)
        deviance = self.constant + log_determinant - self._log_determinants[rho]
        objective = full = -(deviance + contrast @ products @ contrast) / 2
        if self.method == "reml":
            objective = full - np.linalg.slogdet(information)[1] / 2
        effects = variance * factors.solve(self.precision * (self.table @ contrast))
        return _Solution(full, objective, coefficients, information, effects)

    def value(self, point: Floats) -> float:
        return self.solve(math.exp(point[0]), math.tanh(point[1])).objective

    def _newton_step(self, point: Floats, value: float) -> Floats:
        """It goes uphill whatever the curvature, and leaves alone what presses on its bound."""
        steps = _DIFFERENCE * np.array([[1, 0], [0, 1], [1, 1]])
        ahead, behind = (
            np.array([self.value(point + s * each) for each in steps]) for s in (1, -1)
        )
        slope = (ahead - behind)[:2] / (2 * _DIFFERENCE)
        first, second, both = (ahead + behind - 2 * value) / _DIFFERENCE**2
        mixed = (both - first - second) / 2
        free = np.where(slope > 0, point < self.upper, point > self.lower)
        curvature = np.array([[first, mixed], [mixed, second]]) * np.outer(free, free)
        sizes, axes = np.linalg.eigh(curvature)
        step: Floats = axes @ ((slope * free) @ axes / np.maximum(np.abs(sizes), 1e-9))
        return step / max(1, np.abs(step).max() / 2)

    def climb(self, point: Floats) -> tuple[float, float]:
        """The variance and rho at the maximum that is reached from this point."""
        value = self.value(point)
        for _ in range(_MOST_STEPS):
            step = self._newton_step(point, value)
            while True:
                trial = np.clip(point + step, self.lower, self.upper)
                is_settled = np.abs(trial - point).max() < _SETTLED
                if is_settled or (higher := self.value(trial)) > value:
                    break
                step /= 2
            point = trial
            if is_settled:
                break
            value = higher
        # Without any variance rho means nothing, and the climb can only approach that corner.
        if point[0] <= self.lower[0] or value <= self.solve(0, 0).objective + 1e-9:
            return 0.0, 0.0
        return math.exp(point[0]), math.tanh(point[1])


@dataclass(frozen=True)
class SpatialAreas:
    """The arrays have a row per area. The graph may hold more areas, which are unsampled."""

    variances: Floats
    design: Floats
    sampled: Mask
    method: str
    terms: Sequence[Sparse]  # I, W + W' and W'W
    places: Integers  # of the areas in the graph
    needs_conditional_variance: bool  # it costs more than the rest of a prediction

    @cached_property
    def _graph(self) -> _Graph:
        return _Graph(self.terms)

    def _padded(self, values: Floats) -> Floats:
        padded = np.zeros((self._graph.size, *values.shape[1:]))
        padded[self.places] = values
        return padded

    @cached_property
    def _precision(self) -> Floats:
        return self._padded(np.where(self.sampled, 1 / self.variances, 0))

    def predict(self, outcome: Floats, near: Prediction | None = None) -> Prediction:
        rows = self.sampled
        require_enough_areas(rows.sum(), self.design.shape[1], self.method, parameters=2)
        data = Standardised.of(outcome[rows], self.variances[rows], self.design[rows])
        surface = _Surface(self._graph, data, self.places[rows], self.method)
        if near is not None and near.variance > 0:
            start = np.array([math.log(near.variance / data.unit**2), math.atanh(near.rho or 0)])
        else:
            plain = fit_fay_herriot(data.outcome, data.variances, data.columns, self.method)
            level = max(plain.variance, 0.1)
            starts = [
                np.array([math.log(level * share), math.atanh(rho)])
                for rho in _STARTING_RHOS
                for share in (1, 0.2, 0.02)
            ]
            start = max(starts, key=surface.value)
        variance, rho = surface.climb(start)
        found = surface.solve(variance, rho)
        coefficients, root = data.for_user(found.coefficients, found.information)
        variance, synthetic = variance * data.unit**2, self.design @ coefficients
        conditional = np.full(len(rows), np.nan)
        if self.needs_conditional_variance:
            joint = self._graph.matrix(rho, variance * self._precision)
            conditional = variance * _core.inverse_diagonal(joint)[self.places]
        log_likelihood = found.log_likelihood - rows.sum() * math.log(data.unit)
        estimate = synthetic + data.unit * found.effects[self.places]
        return Prediction(
            variance, rho, coefficients, root, log_likelihood, synthetic, estimate, conditional
        )

    def errors(self, outcome: Floats, fit: Prediction) -> PredictionErrors:
        """Singh, Shukla and Kundu's second-order MSE, with its further term under ML."""
        from scipy.linalg import cholesky, solve_triangular

        graph, places, rho = self._graph, self.places, fit.rho or 0.0
        require_memory(
            8 * _DENSE_MATRICES * graph.size**2,
            f"The MSEs of {graph.size:,} areas with a SAR effect",
            "Fit regions apart, or use the Bayesian fit, which stays sparse.",
        )
        # In this unit the variance and rho have information of like size.
        unit = float(np.sqrt(fit.variance + np.median(self.variances[self.sampled])))
        variance, precision = fit.variance / unit**2, unit**2 * self._precision[:, None]
        prior, turning = graph.matrix(rho), 2 * rho * graph.square - graph.links
        upper = cholesky(graph.matrix(rho, variance * precision[:, 0]).toarray())
        root = solve_triangular(upper, np.eye(graph.size), overwrite_b=True)
        inverse = root @ root.T
        # `kept` takes the residuals to what the predicted effects leave of them.
        kept, turned = (prior @ inverse).T, (turning @ inverse).T
        through = _factor(prior)[0].solve(turned.T).T
        # These are `kept` times the derivatives of the effects' covariance, in each parameter.
        slopes = inverse, -variance * through
        design = self._padded(self.design @ fit.covariance_root / unit)
        spread, design = kept @ design, precision * design
        projected = [precision * (each - spread @ (design.T @ each)) for each in slopes]
        information = [[np.einsum("ij,ji", a, b) / 2 for a in projected] for b in projected]
        # An expansion in rho means nothing at its limit, or without any variance. It is then held.
        free = 2 if variance > 0 and not is_at_limit(rho) else 1
        uncertainty = np.zeros((2, 2))
        uncertainty[:free, :free] = np.linalg.pinv(np.array(information)[:free, :free])
        del projected, upper

        g1, g2, g3 = variance * inverse.diagonal(), _row_sums(spread, spread), np.zeros(graph.size)
        for k, change in enumerate((kept, -variance * turned)):
            weighted = change @ inverse * precision.T
            g3 += sum(uncertainty[k, j] * _row_sums(weighted, slopes[j]) for j in range(2))
        bending = _row_sums(through, turned) - _row_sums((graph.square @ inverse).T, inverse)
        correction = uncertainty[0, 1] * _row_sums(turned, inverse)
        correction -= uncertainty[1, 1] * variance * bending
        bias = np.zeros(2)
        if self.method == "ml":
            traces = [np.sum((design.T @ each).T * (precision * spread)) for each in slopes]
            bias = -uncertainty @ traces / 2
            correction -= sum(bias[k] * _row_sums(slopes[k], kept) for k in range(2))

        # Each area is judged by what its neighbours and its covariates predict for it.
        gaps = self._padded(np.where(self.sampled, outcome - fit.synthetic, 0) / unit)
        scaled, shrinkage = precision[:, 0] * (kept @ gaps), kept.diagonal()[places]
        residual = scaled[places] * np.sqrt(self.variances / shrinkage) / unit
        return PredictionErrors(
            plain_mse=unit**2 * (g1 + g2 + 2 * g3)[places],
            correction=unit**2 * correction[places],
            coefficient_error=unit**2 * g2[places],
            shared=unit * np.hstack([spread, math.sqrt(variance) * root])[places],
            parameter_variances=uncertainty.diagonal() * [unit**4, 1],
            variance_bias=unit**2 * bias[0],
            residual=np.where(self.sampled, residual, np.nan),
            shrinkage=shrinkage,
            misfit=float(gaps @ scaled),
        )

    def effects(self, fit: Prediction, rng: np.random.Generator) -> Floats:
        """Draws the areas' effects from the fitted model."""
        factors = _factor(self._graph.matrix(fit.rho or 0.0))[0]
        # The factors of a symmetric matrix are L and D L', so this has the covariance C.
        noise = np.sqrt(factors.U.diagonal()) * rng.standard_normal(self._graph.size)
        effects: Floats = factors.solve((factors.L @ noise)[factors.perm_r])[self.places]
        return math.sqrt(fit.variance) * effects
