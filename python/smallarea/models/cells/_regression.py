"""The model of the respondents, and its predictions of the cells that an estimator needs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ... import _core
from ...common import Floats
from ...data import DesignMatrix
from ...inference import Mixing, Sample, Settings, sample
from ...spec import (
    BOUNDED_SD,
    UNIT,
    BoundEffect,
    FreshLevels,
    HalfNormal,
    JointRuns,
    LinearPredictor,
    Means,
    Priors,
    Rows,
    ScalePrior,
    constant_combination,
)
from ._respondents import Respondents

# A unit's error can be several times its mean, and unlike an effect it has no part in that mean.
_MULTIPLYING_ERROR = ScalePrior(HalfNormal(5))


@dataclass(frozen=True)
class Predicted:
    """The cells that are predicted, as the user's design and the respondents' effects see them."""

    values: Floats
    effects: Sequence[BoundEffect]
    fresh: int  # levels of the last effect that no respondent has


@dataclass(frozen=True)
class Regression:
    respondents: Respondents
    predictor: LinearPredictor
    of_cells: Means | None

    @classmethod
    def of(
        cls,
        respondents: Respondents,
        design: DesignMatrix,
        effects: Sequence[BoundEffect],
        priors: Priors,
        predicted: Predicted | None = None,
    ) -> Regression:
        family, outcome, amount = respondents.family, respondents.outcome, respondents.amount
        constant = constant_combination(design.values)
        pooled = float(np.average(outcome, weights=amount))
        scale = family.predictor_scale(
            outcome, pooled, amount.sum(), has_constant=constant is not None
        )
        is_linear = family.link.name == "identity"
        predictor = LinearPredictor(
            design,
            np.ones(len(respondents), dtype=bool),
            constant=constant,
            own=UNIT if family.has_dispersion else None,
            effects=effects,
            scale=scale,
            priors=priors,
            default_sd=ScalePrior(HalfNormal(scale.unit)) if is_linear else BOUNDED_SD,
            default_own_sd=None if is_linear else _MULTIPLYING_ERROR,
        )
        if predicted is None:
            return cls(respondents, predictor, None)
        columns, shift = predictor.columns_of(predicted.values.copy())
        fresh = FreshLevels(predicted.fresh, predictor.latent_count - 1)
        means = Means(
            Rows(columns, predicted.effects), family.link.name, scale.unit, shift, fresh=fresh
        )
        return cls(respondents, predictor, means)

    @property
    def of_respondents(self) -> Means:
        return self.predictor.means(self.respondents.family.link.name)

    def seeded(self, seed: int) -> Regression:
        """With the seed of the unsampled cells' effects."""
        if self.of_cells is None:
            return self
        fresh = replace(self.of_cells.fresh, seed=seed)
        return replace(self, of_cells=replace(self.of_cells, fresh=fresh))

    def sample(
        self, estimates: Callable[[Floats, int, _core.Control], Floats], settings: Settings
    ) -> Sample:
        predictor, respondents, family = self.predictor, self.respondents, self.respondents.family
        outcome = (respondents.outcome - predictor.scale.shift) / predictor.scale.unit
        # The dispersion needs each row's own outcome.
        rows = predictor.rows.observed(outcome, respondents.amount, merge=not family.has_dispersion)
        model = _core.JointModel(
            predictor.prior(),
            _core.IndependentOutcomes(family.name, rows),
            predictor.own_prior() if family.has_dispersion else None,
        )

        def runs(control: _core.Control) -> JointRuns:
            return JointRuns(
                _core.JointSampler(model, predictor.start(), control), np.asarray, estimates
            )

        drawn = sample(runs, predictor.parameter_draws, Mixing(len(respondents)), settings)
        if family.link.name != "identity":
            predictor.refuse_runaway_sds(drawn.latent)
        return drawn
