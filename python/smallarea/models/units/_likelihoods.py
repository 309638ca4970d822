"""The three ways to let a sample speak: estimating functions, scaled weights, or no weights."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ... import _core
from ...common import Floats, Integers
from ...data import Grouping
from ...inference import interruptibly
from ...spec import LinearPredictor, Means, Rows
from ._covariance import Scores
from ._functions import Functions, standardised_functions
from ._sample import Units
from ._unit_variance import UnitVariance

_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class Posterior:
    """What the sampler is given, and what turns its draws into the model's."""

    model: _core.JointModel
    start: Floats
    width: int  # of the model's own unknowns; any others are errors that PSUs share
    functions: Functions | None = None
    unit_variance: UnitVariance | None = None

    def completed(self, latent: Floats, seed: int) -> Floats:
        if self.functions is None:
            return latent
        parts = [latent[..., : self.width], latent[..., len(self.start) :]]
        if self.unit_variance is not None:
            parts.insert(1, self.unit_variance.draw_sd(parts[0], seed)[..., None])
        return np.concatenate(parts, axis=-1)


@dataclass(frozen=True)
class Likelihoods:
    units: Units
    rows: Rows
    predictor: LinearPredictor
    binary: bool

    @property
    def areas(self) -> Grouping:
        return self.rows.effects[0].levels

    @property
    def outcome(self) -> Floats:
        """In the sampler's units."""
        return (self.units.outcome - self.predictor.scale.shift) / self.predictor.scale.unit

    @property
    def means(self) -> Means:
        return self.predictor.means(self.units.family.link.name)

    def independent(self, weight: Floats) -> Posterior:
        """Each unit's log-likelihood is multiplied by its `weight`."""
        likelihood = _core.IndependentOutcomes(
            self.units.family.name, self.rows.observed(self.outcome, weight, merge=self.binary)
        )
        dispersion = None if self.binary else self.predictor.own_prior()
        model = _core.JointModel(self.predictor.prior(), likelihood, dispersion)
        return Posterior(model, self.predictor.start(), self.predictor.width)

    def pilot(self, weight: Floats) -> Floats:
        """A typical draw of the `independent` posterior, found without sampling."""
        posterior = self.independent(weight)
        return interruptibly(partial(posterior.model.approximate_mean, posterior.start))

    def scores(self, typical: Floats, *, by_design: bool) -> Scores:
        from scipy.special import expit

        mean = self.rows.times(typical)
        if self.binary:
            mean, variance = expit(mean), expit(mean) * expit(-mean)
        else:
            variance = np.full(len(mean), typical[self.predictor.width] ** 2)
        design, units = self.units.design, self.units
        return Scores(
            design if by_design else None,
            units.rows,
            units.weight,
            self.outcome - mean,
            np.maximum(variance, _LEAST_VARIANCE),
        )

    def of_functions(self, joined: Integers, *, by_design: bool) -> Posterior:
        """The covariance of the functions is estimated once, at the fit with scaled weights.

        Unless it is `by_design`, it is You and Rao's, whose unit variance is the unweighted fit's.
        """
        from scipy import sparse

        width = self.predictor.width
        weight = self.units.scaled_weight(self.areas) if by_design else np.ones(len(self.rows))
        pilot = self.pilot(weight)
        scores = self.scores(pilot, by_design=by_design)
        functions = standardised_functions(
            self.rows, scores, joined[self.areas.codes], self.units.outcome, self.binary
        )
        count, psus = functions.shared_errors.shape
        unit_variance = (
            None
            if self.binary
            else UnitVariance(
                self.rows,
                scores,
                pilot[:width],
                self.predictor.own_prior(),
                joined[self.areas.codes] >= 0,
            )
        )
        likelihood = _core.EstimatingFunctions(
            _core.Link.logit if self.binary else _core.Link.identity,
            self.rows.observed(self.outcome, scores.weight, merge=self.binary, padding=psus),
            sparse.hstack([functions.local, sparse.csr_array((count, psus))]),
            sparse.hstack([sparse.csr_array((count, width)), functions.shared_errors]),
            np.pad(functions.overall, [(0, psus), (0, 0)]),
            _core.Proportions(*functions.proportions),
        )
        prior = self.predictor.prior(*([_core.StandardEffect(psus)] if psus else []))
        model = _core.JointModel(prior, likelihood, None)
        return Posterior(model, np.pad(pilot[:width], (0, psus)), width, functions, unit_variance)
