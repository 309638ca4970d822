"""The posterior of the incomes' shape: the transformation's parameter, and the units' variances.

The sampler runs once, at the centre of that posterior. Each of its draws is then given a shape of
its own, and is moved as far as the conditional posterior's mean moves from the centre to there.
Given the sds, that is exact, since the outcomes affect only the mean of a normal posterior.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .... import _core
from ....common import Floats, Integers
from ....data import DesignMatrix, Grouping
from ....spec import UNIT, UNIT_SD, Approximated, Draws, Layout, LinearPredictor, Observations
from .._observations import Sample
from ._transformation import Transformation

_COORDINATE, _VARIANCE = "transformation", "unit variance"  # their blocks in a draw
_FIRST_STEP = 1.5  # posterior sds between the first coordinates at which the model is fitted
_LONGEST_STEP = 1 / 16  # of the coordinate's range
_NEGLIGIBLE = 8  # the fall in the log posterior at which the fits stop
_DIFFERENCE = 1e-4
_MOST_ROUNDS = 30  # of fitting the mean and the variances in turn
_SETTLED = 1e-3  # the squared change, in standard errors, at which those rounds end
_GRID = 2001


@dataclass(frozen=True)
class VarianceColumns:
    """The standardised covariates of the units' log sd. Their coefficients' prior is N(0, 1)."""

    names: list[str]
    kept: Integers  # the formula's columns but its constant
    range: Floats  # the sample's least and greatest values, beyond which the sd stays the same
    centre: Floats
    spread: Floats
    sampled: Floats  # the sample's own columns

    @classmethod
    def of(cls, matrix: DesignMatrix | None, weights: Floats) -> VarianceColumns:
        values = np.empty((len(weights), 0)) if matrix is None else matrix.values
        kept = np.flatnonzero(np.ptp(values, axis=0) > 0)
        names, values = [matrix.names[k] for k in kept] if matrix else [], values[:, kept]
        ends = np.array([values.min(axis=0), values.max(axis=0)])
        centre, spread = weights @ values / weights.sum(), values.std(axis=0)
        return cls(names, kept, ends, centre, spread, (values - centre) / spread)

    def standardised(self, values: Floats) -> Floats:
        columns: Floats = (np.clip(values[:, self.kept], *self.range) - self.centre) / self.spread
        return columns


def leverages(predictor: LinearPredictor, draw: Floats, precision: Floats) -> Floats:
    """About how much of its own error each unit's fitted value takes up.

    It would be exact for one independent effect, with known coefficients. The finest effect here
    stands for them all.
    """
    effects = [effect for effect in predictor.rows.effects if effect.slope is None]
    finest = max(
        (effect.levels for effect in effects), key=lambda x: np.count_nonzero(x.sums(None))
    )
    between = sum(predictor.sd_of(draw, effect.name) ** 2 for effect in effects)
    whole = finest.sums(precision)[finest.codes] + predictor.sd_of(draw, UNIT) ** 2 / between
    count, width = predictor.columns.shape
    shares: Floats = 1 - (1 - precision / whole) * (1 - width / (count + 1))
    return shares


@dataclass(frozen=True)
class _Node:
    """The model's fit at one coordinate."""

    coordinate: float
    typical: Floats  # a draw at the posterior's mode
    variance: Floats  # the coefficients of the units' log sd
    covariance: Floats  # theirs
    score: float  # the slope of the log marginal likelihood in the coordinate
    terms: Floats  # each unit's part in the log-likelihood


@dataclass(frozen=True)
class _Fitter:
    sample: Sample  # its predictor takes standardised outcomes as they are
    transformation: Transformation
    columns: Floats  # of the units' log sd
    method: str

    @cached_property
    def _power(self) -> Floats:
        units, is_weighted = self.sample.units, self.method != "unweighted"
        return units.scaled_weight(self.sample.areas) if is_weighted else np.ones(len(units.rows))

    def _meat(self, terms: Floats) -> Floats:
        """The covariance of the columns' sums, which for EFGL allows for the design's PSUs."""
        units, totals = self.sample.units, terms - terms.mean(axis=0)
        if self.method == "efgl":
            totals = Grouping.numbered(units.design._clusters(units.rows)[0]).matrix() @ totals
        meat: Floats = totals.T @ totals
        return meat

    def _variance_step(self, variance: Floats, squares: Floats, kept: Floats) -> tuple[Floats, ...]:
        """A scoring step with a free intercept, its information, and the estimate's covariance.

        Heavy tails and clusters make the score vary more than normal errors would.
        """
        weight = self._power * kept
        columns = self.columns - weight @ self.columns / weight.sum()
        terms = (self._power * (squares - kept))[:, None] * columns
        information = 2 * (columns.T * weight) @ columns + np.eye(len(variance))
        covariance = np.linalg.inv(information)
        step = covariance @ (terms.sum(axis=0) - variance)
        excess = np.sum(covariance * self._meat(terms)) / len(variance)
        return (
            step / max(np.abs(columns @ step).max() / 2, 1),
            information,
            covariance * max(excess, 1),
        )

    def at(self, coordinate: float, variance: Floats) -> _Node:
        """Starts from those coefficients of the `variance`."""
        outcome, log_slopes = self.transformation.standardised(coordinate)
        predictor, covariance = self.sample.predictor, np.empty((0, 0))
        for _ in range(_MOST_ROUNDS):
            precision = np.exp(-2 * self.columns @ variance)
            units = replace(self.sample.units, outcome=outcome, amount=precision)
            typical = Sample(units, predictor).pilot(weighted=self.method != "unweighted")
            residual = outcome - predictor.rows.times(typical)
            weight = precision / predictor.sd_of(typical, UNIT) ** 2
            if not len(variance):
                break
            kept = 1 - leverages(predictor, typical, precision * self._power)
            step, information, covariance = self._variance_step(
                variance, weight * residual**2, kept
            )
            if step @ information @ step < _SETTLED:
                break
            variance = variance + step
        # The marginal's slope is the posterior mean of the likelihood's, which is linear in the
        # residuals. What the sds add is zero at their mode.
        near = [self.transformation.standardised(coordinate + k * _DIFFERENCE) for k in (-1, 1)]
        of_outcome, of_slopes = (np.array(near[1]) - near[0]) / (2 * _DIFFERENCE)
        score = self._power @ (of_slopes - weight * residual * of_outcome)
        terms = self._power * (log_slopes + (np.log(weight) - weight * residual**2) / 2)
        return _Node(coordinate, typical, variance, covariance, float(score), terms)

    def design_effect(self, nodes: Sequence[_Node]) -> float:
        """The variance of the score over its information, between the first and last nodes."""
        first, last = nodes[0], nodes[-1]
        distance = last.coordinate - first.coordinate
        information = (first.score - last.score) / distance
        if self.method != "efgl" or information <= 0:
            return 1
        variance = self._meat((last.terms - first.terms)[:, None] / distance).item()
        return max(variance / information, 1)

    def explore(self) -> tuple[list[_Node], float]:
        """Fits outwards until the posterior is negligible, and finds the design effect."""
        start, sd = self.transformation.rough(self.sample.predictor.columns, self._power)
        lowest, highest = self.transformation.limits
        longest = _LONGEST_STEP * (highest - lowest)
        first_step = float(f"{min(_FIRST_STEP * sd, longest):.2g}")
        start = float(np.clip(start, lowest + first_step, highest - first_step))
        nodes = [self.at(start, np.zeros(self.columns.shape[1]))]
        below, above = (self.at(start + k * first_step, nodes[0].variance) for k in (-1, 1))
        nodes = [below, *nodes, above]
        effect = self.design_effect(nodes)
        for end, limit in ((0, lowest), (-1, highest)):
            step = first_step
            while abs(room := limit - nodes[end].coordinate) > _DIFFERENCE:
                heights = _log_posterior(nodes, effect, self.transformation)[1]
                if heights[end] < -_NEGLIGIBLE:
                    break
                step = min(1.5 * step, longest)
                place = limit if abs(room) < 1.5 * step else limit - room + np.sign(room) * step
                nodes.insert(len(nodes) if end else 0, self.at(place, nodes[end].variance))
        return nodes, effect


def _spline(nodes: Sequence[_Node], values: Any) -> Any:
    from scipy.interpolate import CubicSpline

    return CubicSpline([node.coordinate for node in nodes], values)


def _log_posterior(
    nodes: Sequence[_Node], design_effect: float, transformation: Transformation
) -> tuple[Floats, Floats]:
    """A fine grid of coordinates, and the log posterior there less its greatest value."""
    grid = np.linspace(nodes[0].coordinate, nodes[-1].coordinate, _GRID)
    likelihood = _spline(nodes, [node.score for node in nodes]).antiderivative()(grid)
    heights = likelihood / design_effect + transformation.log_prior(grid)
    return grid, heights - heights.max()


@dataclass(frozen=True)
class IncomeShape:
    """The posterior, as its fits at some coordinates. A known transformation needs at most one."""

    transformation: Transformation
    variance_columns: VarianceColumns
    nodes: Sequence[_Node]
    design_effect: float

    @classmethod
    def fitted(
        cls,
        sample: Sample,
        transformation: Transformation,
        variance: DesignMatrix | None,
        method: str,
    ) -> IncomeShape:
        """The `sample`'s predictor must be for standardised outcomes."""
        described = VarianceColumns.of(variance, transformation.weights)
        columns = described.sampled
        fitter = _Fitter(sample, transformation, columns, method)
        if transformation.estimated:
            return cls(transformation, described, *fitter.explore())
        nodes = [fitter.at(0, np.zeros(columns.shape[1]))] if columns.size else []
        return cls(transformation, described, nodes, 1)

    def quantiles(self, probabilities: Any) -> Floats:
        grid, heights = _log_posterior(self.nodes, self.design_effect, self.transformation)
        masses = np.append(0, np.cumsum(np.exp(heights[1:]) + np.exp(heights[:-1])))
        return np.asarray(np.interp(probabilities, masses / masses[-1], grid))

    @cached_property
    def centre(self) -> float:
        """The median coordinate, rounded so that a loaded model finds the same on any machine."""
        if not self.transformation.estimated:
            return 0
        low, middle, high = self.quantiles([0.25, 0.5, 0.75])
        return round(float(middle), 1 - int(np.floor(np.log10(high - low))))

    def variance_at(self, coordinate: Any) -> Floats:
        """The posterior mean of the coefficients of the units' log sd, given the coordinate."""
        if self.transformation.estimated and self.variance_columns.names:
            return np.asarray(_spline(self.nodes, [n.variance for n in self.nodes])(coordinate))
        means = self.nodes[0].variance if self.nodes else np.empty(0)
        return np.broadcast_to(means, (*np.shape(coordinate), len(means)))

    def draw(self, size: tuple[int, ...], seed: int) -> dict[str, Floats]:
        rng, coordinate = np.random.default_rng([seed, 2]), np.full(size, self.centre, float)
        if self.transformation.estimated:
            coordinate = self.quantiles(rng.random(size))
        variance = self.variance_at(coordinate)
        if self.variance_columns.names:
            nearest = min(self.nodes, key=lambda node: abs(node.coordinate - self.centre))
            root = np.linalg.cholesky(nearest.covariance)
            variance = variance + rng.standard_normal(variance.shape) @ root.T
        return {_COORDINATE: coordinate[..., None], _VARIANCE: variance}

    def standardisations(self, coordinates: Floats) -> Floats:
        """The transformation's centre and spread at each of many coordinates, as two rows."""
        from scipy.interpolate import CubicSpline

        if not self.transformation.estimated:
            return np.outer(self.transformation.standardisation(0), np.ones(len(coordinates)))
        grid = np.linspace(self.nodes[0].coordinate, self.nodes[-1].coordinate, 8 * len(self.nodes))
        values = [self.transformation.standardisation(each) for each in grid]
        return np.asarray(CubicSpline(grid, values)(coordinates)).T


@dataclass(frozen=True)
class ShapedPredictor:
    """A predictor of transformed incomes, whose draws end with those of the shape."""

    linear: LinearPredictor  # on the scale of the central transformation
    shape: IncomeShape

    @cached_property
    def layout(self) -> Layout:
        added = {_COORDINATE: 1, _VARIANCE: len(self.shape.variance_columns.names)}
        return Layout({**self.linear.layout.sizes, **added})

    def coordinates(self, latent: Floats) -> Floats:
        return latent[..., self.layout.position(_COORDINATE)]

    def variance_coefficients(self, latent: Floats) -> Floats:
        return latent[..., self.layout[_VARIANCE]]

    def parameters(self, latent: Floats) -> dict[str, Floats]:
        found, columns = self.linear.parameters(latent), self.shape.variance_columns
        slopes = np.moveaxis(self.variance_coefficients(latent) / columns.spread, -1, 0)
        found |= {
            f"log {UNIT_SD}: {name}": x for name, x in zip(columns.names, slopes, strict=True)
        }
        if name := self.shape.transformation.estimated:
            # A covariate may have the same name.
            name = f"{name}(transform)" if name in found else name
            found[name] = self.shape.transformation.parameter(self.coordinates(latent))
        return found

    def effects(self, latent: Floats) -> dict[str, tuple[Floats, pd.Index]]:
        return self.linear.effects(latent)

    def check_scales(self, latent: Floats) -> None:
        self.linear.check_scales(latent)

    def move(self, latent: Floats, direction: int) -> None:
        """Moves draws from the central transformation to their own, or with -1 back again.

        Sds move by a factor. Correlations and shares stay, which keeps them in range.
        """
        if not self.shape.transformation.estimated:
            return
        linear, nodes = self.linear, self.shape.nodes
        sds, width = [linear.layout.position(name) for name in linear.scale_priors], linear.width
        modes = np.array([np.append(n.typical[:width], np.log(n.typical[sds])) for n in nodes])
        path = _spline(nodes, modes)
        for chain, coordinates in zip(latent, self.coordinates(latent), strict=True):
            change = direction * (path(coordinates) - path(self.shape.centre))
            chain[:, :width] += change[:, :width]
            chain[:, sds] *= np.exp(change[:, width:])

    def at_centre(self, draws: Draws) -> Draws:
        """The sampler's own draws, which belong with the centrally transformed outcomes."""
        latent = draws.latent.copy()
        self.move(latent, -1)
        return Draws(self.linear.layout, latent[..., : len(self.linear.layout)], draws.seed)


@dataclass(frozen=True)
class ShapedObservations(Observations):
    """The centrally transformed outcomes, whose draws are completed with those of the shape."""

    central: Observations
    predictor: ShapedPredictor

    def approximate(self, control: _core.Control) -> Approximated:
        return self.central.approximate(control)

    def completed(self, latent: Floats, seed: int) -> Floats:
        predictor = self.predictor
        central = Draws(predictor.linear.layout, self.central.completed(latent, seed), seed)
        whole = predictor.layout.joined(
            central.named() | predictor.shape.draw(latent.shape[:2], seed)
        )
        predictor.move(whole, 1)
        return whole
