"""How the weights and clusters of a sample enter the likelihood of its categories.

A respondent has one power for all the categories, which their design effects have to share.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...common import Floats, Integers
from ...data import Grouping
from ...spec import FAMILIES, NORMAL
from .._weighting import LEAST_POWER, Placed, Powers, Responses, Weighting
from ._answers import Answers

# A category's design effect may exceed the common one by this factor. A 95% interval whose
# variance is so much too small still covers 93%.
_MOST_EXCESS = 1.15
_FEWEST_FOR_OWN_EFFECT = 50  # choices of a category; with fewer, its design effect is mostly noise


class CategoryWeighting(Weighting):
    """A `Weighting` of respondents whose outcomes are positions among the `answers`."""

    def __init__(
        self,
        answers: Answers,
        sample: Responses,
        placed: Placed,
        values: Floats,
        effects: Sequence[Grouping],
    ) -> None:
        super().__init__(sample, placed, values, effects)
        self._answers, self._model = answers, (placed, values, effects)
        self._counts = answers.counts(sample.outcome[sample.weight > 0])
        self._shares = answers.counts(sample.outcome, sample.weight) / sample.weight.sum()

    @cached_property
    def _of_indicators(self) -> list[Weighting]:
        return [
            Weighting(
                replace(self._respondents, outcome=y, family=FAMILIES["binomial"]), *self._model
            )
            for y in self._answers.indicators(self._respondents.outcome).values()
        ]

    @cached_property
    def _midranks(self) -> Floats:
        """The score of an ordinal model's predictor is linear in the categories' midranks."""
        midranks: Floats = np.cumsum(self._shares) - self._shares / 2
        return midranks

    @cached_property
    def _of_ranks(self) -> Weighting:
        ranks = self._midranks[self._respondents.outcome.astype(np.intp)]
        return Weighting(replace(self._respondents, outcome=ranks, family=NORMAL), *self._model)

    @cached_property
    def is_informative(self) -> bool:
        tested = [self._of_ranks] * self._answers.ordered + self._of_indicators
        return any(each.is_informative for each in tested)

    def powers(self, psus: Integers | None, cell_effect: bool) -> Powers:
        each = [one.powers(psus, cell_effect) for one in self._of_indicators]
        effects = 1 / np.array([one.values for one in each])
        if self._answers.ordered:
            of_ranks = self._of_ranks.powers(psus, cell_effect)
            # The mean rank's slope in the predictor is twice the ranks' variance.
            slope = 2 * self._shares @ (self._midranks - 0.5) ** 2
            common, shared = 1 / of_ranks.values, of_ranks.shared_sd / slope
        else:  # This mean is Rao and Scott's first-order correction.
            common = np.average(effects, axis=0, weights=(1 - self._shares) * (self._counts > 0))
            shared = self._shared_sds(np.array([one.shared_sd for one in each]))
        is_known = self._counts >= _FEWEST_FOR_OWN_EFFECT
        values = 1 / np.maximum(common, effects[is_known].max(axis=0, initial=0) / _MOST_EXCESS)
        values[self._respondents.weight == 0] = LEAST_POWER
        return Powers(
            values, shared, np.where(is_known[:, None], effects, common).T * values[:, None]
        )

    def _shared_sds(self, of_logits: Floats) -> Floats:
        """Turns the sds of the categories' log odds into what `CategoryObservations` takes."""
        from scipy.optimize import nnls

        if not of_logits.any():
            return of_logits
        slopes = self._shares / (1 - self._shares[:, None])
        np.fill_diagonal(slopes, 1)
        sds: Floats = np.sqrt(2 * nnls(slopes**2, of_logits**2)[0])
        return sds
