"""Poststratification of an outcome's categories. Each estimator treats every category alike."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from ... import _core
from ...common import Floats
from ...data import By, Grouping
from ...inference import UnitLoo
from ...results import EstimatesData, FitData, ModelChecks, Part, Results, Run, Targets
from ...spec import CategoryPredictor, Draws, Specification
from .._weighting import Powers
from ..categories._choices import Choices
from ..categories._odds import ProportionalOdds
from ._targets import Poststratification


@dataclass(frozen=True)
class CategoryShares(Poststratification):
    """The share of each category in areas, or in other groups of cells."""

    @cached_property
    def _choices(self) -> Choices:
        sample = self.model.respondents
        assert sample.answers is not None
        return Choices(
            sample.answers,
            cast(CategoryPredictor, self.model.predictor),
            sample.outcome.astype(np.intp),
            self.model.powers or Powers(np.ones(len(sample)), 0),
            self.estimator.cells.areas.respondents,
        )

    @property
    def parts(self) -> list[Part]:
        answers, areas = self._choices.answers, self.estimator.cells.areas.cells
        free = np.repeat(~self.estimator.is_known(areas), len(answers))
        return [Part(answers.index(areas.labels), free=free)]

    @property
    def memory(self) -> tuple[int, int]:
        stored, working = super().memory
        return stored * len(self._choices.answers), working

    @property
    def specification(self) -> Specification[Targets]:
        return replace(super().specification, observations=self._choices.observations)

    @property
    def _left_out(self) -> UnitLoo:
        return self._choices.left_out(self.model.respondents.ids, self.model.respondents.rows)

    def _warn_of_odds(self, groups: Grouping, draws: Draws, shares: Floats, *, own: bool) -> None:
        model, population = self.model, None
        if self.estimator.predicts_all and model.of_cells and model.mixture:
            averaging = self.estimator.averaging(groups) @ model.mixture.averaging
            population = averaging, model.of_cells.rows
        ProportionalOdds(self._choices, draws).warn_of_bias(groups, shares, population, own=own)

    def results(self, run: Run, threads: int) -> Results:
        areas, respondents = self.estimator.cells.areas, self.model.respondents
        direct = respondents.direct(areas.respondents)
        estimates = self._estimates(areas.cells, run.parts[0], direct)
        self._warn_of_bias(run)
        self._warn_of_odds(areas.cells, run.draws, run.parts[0], own=True)
        return Results(estimates, {"estimator": self.estimator.name, "counted": None})

    def domain(self, fit: FitData, by: By) -> EstimatesData:
        found = super().domain(fit, by)
        self._warn_of_odds(self.estimator.groups(by), fit.posterior[1], found.draws, own=False)
        return found

    def checks(self, fit: FitData) -> ModelChecks:
        checks, typical = self._choices.checks(fit.posterior[1])
        if (means := self.model.of_cells) is not None:  # no effect is to be drawn afresh
            typical.latent[..., means.fresh_sd : means.fresh_sd + means.fresh_sds] = 0
        synthetic = replace(self, plain=None).predict(typical, [], 1, _core.Control())[0]
        checks.areas.insert(0, "synthetic", synthetic[0, 0])
        return checks
