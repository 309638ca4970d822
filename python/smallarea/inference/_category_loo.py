"""Leave-one-out cross-validation of answers that are one of several categories."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import cast

import numpy as np

from ..common import Floats, Integers
from ..spec import COEFFICIENTS, CategoryPredictor
from ._loo import RowPredictors, UnitLoo, family_log_density

_NODES = 11  # for an ordinal predictor's own effects


def _shared_and_own(predictors: RowPredictors, chosen: Integers) -> tuple[Floats, Floats]:
    """The shared part of those rows' predictors, and the variance of the rest.

    Each is (draw, row, predictor).
    """
    predictor, latent = cast(CategoryPredictor, predictors.predictor), predictors.latent
    rows, shape = predictors.rows.take(chosen), (len(latent), -1, predictor.categories.predictors)
    mean = rows.columns @ latent[:, predictor.layout[COEFFICIENTS]].reshape(shape)
    variance = np.zeros_like(mean)
    for effect, alone in zip(rows.effects, predictors.alone, strict=True):
        unknowns = predictor.unknowns_of(latent, effect).reshape(shape).swapaxes(1, 2)
        mean += ~alone[chosen, None] * effect.in_rows(unknowns).swapaxes(1, 2)
        if alone[chosen].any():
            places = [predictor.layout.position(name) for name in predictor.sds_of(effect.name)]
            variance += ((effect.values * alone[chosen])[:, None] * latent[:, None, places]) ** 2
    return mean, variance


@dataclass(frozen=True)
class CategoryLoo(UnitLoo):
    """The `units` are binomial, and their outcomes only tell the `answers` apart."""

    answers: Integers = field(kw_only=True)  # each row's position among the categories

    def _log_densities(self, predictors: RowPredictors, chosen: Integers, threads: int) -> Floats:
        predictor, answers = cast(CategoryPredictor, predictors.predictor), self.answers[chosen]
        mean, variance = _shared_and_own(predictors, chosen)

        def logs_at(values: Floats, given: Integers) -> Floats:
            logs = predictor.log_shares(values, predictors.latent)
            return logs[:, np.arange(len(given)), given]

        logs, own = logs_at(mean, answers), variance.any(axis=(0, 2))
        if not own.any():
            return logs.T
        mean, variance, answers = mean[:, own], variance[:, own], answers[own]
        if predictor.ordered:
            nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
            sd, chances = np.sqrt(variance), np.zeros(mean.shape[:2])
            for node, weight in zip(nodes, weights / weights.sum(), strict=True):
                chances += weight * np.exp(logs_at(mean + node * sd, answers))
            logs[:, own] = np.log(chances)
        else:
            logs[:, own] = self._integrated(mean, variance, answers, threads)
        return logs.T

    def _integrated(
        self, mean: Floats, variance: Floats, answers: Integers, threads: int
    ) -> Floats:
        """Takes an answer's log odds against the rest as normal. With two categories they are."""
        is_given = answers[:, None] == np.arange(mean.shape[-1])
        others = np.exp(np.where(is_given, -np.inf, mean - mean.max(axis=-1, keepdims=True)))
        total = np.maximum(others.sum(axis=-1), 1e-300)
        shares = others / total[..., None]
        centre = np.sum(mean * is_given - variance * shares * (1 - shares) / 2, axis=-1)
        centre -= np.log(total) + mean.max(axis=-1)
        spread = np.sum(variance * (is_given + shares**2), axis=-1)
        return family_log_density(self.units.family, [np.ones(1)] * 3, centre, spread, threads)
