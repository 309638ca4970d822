"""Folsom's pseudo-likelihood, whose coefficients take the survey's weights unscaled.

An area's effect sees its units with weights that add up to their effective size. The coefficients
solve the census equations, sum(weight * covariate * score) = 0, and have a sandwich covariance.
Those two conditionals belong to no joint density, so the posterior is found in two steps.

The sampler gives every unknown the scaled weights. The coefficients' draws are then widened to the
sandwich, and moved until the census equations hold on average. The areas' effects follow them, so
that their own equations hold as before.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ... import _core
from ...common import Floats, option, warn
from ...data import as_rows, weighted_gram
from ...spec import COEFFICIENTS, Approximated, Draws, Observations
from ._observations import Sample

_VANISHED = 1e-14  # a function that keeps less of the largest variance is dropped
_MOST_STEPS = 40
_CLOSE = 0.02  # a step of fewer posterior sds ends the search
# The link is close to linear only over short distances. With a handful of events the sandwich
# reaches further, and would give weight to rates that the sample rules out.
_LONGEST_STEP, _LARGEST_NOISE = 1.0, 0.5
_MOST_VALUES = 2e7  # of units times draws, from which the posterior means of the scores are found


class _Moving:
    """Changes the draws in place. The sample is linearised about them, wherever they are."""

    def __init__(self, sample: Sample, draws: Draws) -> None:
        self._sample, self._draws, predictor = sample, draws, sample.predictor
        self._columns, self._areas = predictor.columns, sample.areas
        effect, latent = predictor.rows.effects[0], draws.latent
        self._coefficients = latent[..., predictor.layout[COEFFICIENTS]]
        self._effects = predictor.unknowns_of(latent, effect)[..., : len(sample.areas)]
        self._weight = sample.units.weight / sample.units.weight.mean()
        self._scaled = sample.units.scaled_weight(sample.areas)
        self._area_variance = predictor.leave_out(predictor.typical_draw(latent), effect)
        self._linearise()
        self._balance = self._area_equations()

    def _terms(self, draw: Floats) -> Floats:
        """Each unit's score and information, in its predictor."""
        found = self._sample.scores(draw, by_design=False)
        return np.array([found.residual, found.slope]) * (found.slope / found.variance)

    def _linearise(self) -> None:
        """Finds the posterior means of those terms. A few draws show the link's curvature."""
        count = int(np.clip(_MOST_VALUES / len(self._weight), 20, 200))
        few = as_rows(self._draws.thinned(count).latent)
        self._score, self._information = np.divide(sum(map(self._terms, few)), len(few))
        whole, part = self._draws.latent.mean(axis=(0, 1)), few.mean(axis=0)
        self._score += self._terms(whole)[0] - self._terms(part)[0]
        pulls = self._areas.matrix(self._scaled * self._information)
        self._given_variance = 1 / (pulls.sum(axis=1) + 1 / self._area_variance)
        # An area's effect falls by this much when a coefficient rises by one.
        self._response = self._given_variance[:, None] * (pulls @ self._columns)

    def _area_equations(self) -> Floats:
        prior: Floats = self._effects.mean(axis=(0, 1)) / self._area_variance
        return self._areas.sums(self._scaled * self._score) - prior

    def _slopes(self, weight: Floats) -> Floats:
        """The slopes of the coefficients' equations under that weight, as the effects follow."""
        pull = weight * self._information
        totals: Floats = self._areas.matrix(pull) @ self._columns
        slopes: Floats = weighted_gram(self._columns, pull) - totals.T @ self._response
        return slopes

    def _sandwich(self) -> tuple[Floats, Floats]:
        """The coefficients' covariance, and the matrix that makes the census equations a score."""
        net = self._columns - self._response[self._areas.codes]
        totals = self._areas.matrix(self._weight * self._information) @ net
        variance = weighted_gram(net, self._weight**2 * self._information)
        variance += weighted_gram(totals, self._area_variance)
        slopes = self._slopes(self._weight)
        scoring = slopes @ np.linalg.pinv(variance, _VANISHED, hermitian=True)
        return self._with_prior(scoring @ slopes), scoring

    def _with_prior(self, precision: Floats) -> Floats:
        prior = self._sample.predictor.coefficient_prior[1]
        return np.linalg.inv(precision + prior).astype(float)

    def _predictors(self, step: Floats) -> Floats:
        """How far a step of the coefficients moves each unit's predictor."""
        moves: Floats = self._columns @ step - (self._response @ step)[self._areas.codes]
        return moves

    def solve(self) -> bool:
        """Takes Newton's steps towards the census equations, and says whether it arrived."""
        prior_mean, prior = self._sample.predictor.coefficient_prior
        for _ in range(_MOST_STEPS):
            covariance, scoring = self._sandwich()
            own = self._given_variance * (self._area_equations() - self._balance)
            scores = self._score - self._information * own[self._areas.codes]
            score = scoring @ ((self._weight * scores) @ self._columns)
            score += prior @ (prior_mean - self._coefficients.mean(axis=(0, 1)))
            step = covariance @ score
            length = np.abs(self._predictors(step) + own[self._areas.codes]).max()
            share = _LONGEST_STEP / max(length, _LONGEST_STEP)
            self._coefficients += share * step
            self._effects += share * (own - self._response @ step)
            if step @ score + np.max(own**2 / self._given_variance) < _CLOSE**2:
                return True
            self._linearise()
        return False

    def widen(self, rng: np.random.Generator) -> None:
        """Adds the variance that the sandwich has beyond that of the scaled weights."""
        root = np.linalg.cholesky(self._with_prior(self._slopes(self._scaled)))
        relative = np.linalg.solve(root, np.linalg.solve(root, self._sandwich()[0]).T)
        ratios, axes = np.linalg.eigh(relative)
        directions = (root @ axes * np.sqrt(np.maximum(ratios - 1, 0))).T
        for direction in directions:
            reach = np.abs(self._predictors(direction)).max()
            direction *= _LARGEST_NOISE / max(reach, _LARGEST_NOISE)
        for coefficients, effects in zip(self._coefficients, self._effects, strict=True):
            noise = rng.normal(size=coefficients.shape) @ axes @ directions
            coefficients += noise
            effects -= noise @ self._response.T
        self._linearise()


@dataclass(frozen=True)
class FolsomObservations(Observations):
    sample: Sample

    def approximate(self, control: _core.Control) -> Approximated:
        return self.sample.independent(weighted=True).approximate(control)

    def completed(self, latent: Floats, seed: int) -> Floats:
        sample = self.sample
        if np.ptp(sample.units.weight) == 0:  # the two kinds of weight are then the same
            return latent
        moving = _Moving(sample, Draws(sample.predictor.layout, latent, seed))
        moving.solve()
        moving.widen(np.random.default_rng([seed, 2]))
        if not moving.solve():
            warn(
                "The weights leave too few events for Folsom's equations of the coefficients to "
                "be solved, so the estimates may be biased. Use fewer covariates, or "
                f"{option('model.method', 'efgl')}."
            )
        return latent
