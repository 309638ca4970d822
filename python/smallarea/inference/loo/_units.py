"""Cross-validation that leaves out one row of a survey at a time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats, Integers
from ...data import Grouping
from ...results import Loo, Observations, left_out
from ...spec import Family, LinearPredictor
from ...survey import Design
from ._predictors import Predictors, batches, normal_log_density


@dataclass(frozen=True)
class Weighting:
    """A fit that weights its units is judged by their weighted sum, with the design's error."""

    method: str
    design: Design
    power: Floats  # of each unit's density in the posterior


@dataclass(frozen=True)
class _DesignError:
    design: Design
    rows: Integers

    def __call__(self, values: Floats) -> float:
        whole = Grouping.whole(len(values))
        mean = self.design._weighted(values, np.ones(len(values)), self.rows, whole)
        return float(len(values) * np.sqrt(mean.covariance.diagonal()[0]))


@dataclass(frozen=True)
class UnitLoo:
    """Arrays follow the predictor's rows, which are the `rows` of a table with the index `ids`."""

    predictor: LinearPredictor
    family: Family
    outcome: Floats
    amount: Floats
    ids: pd.Index
    rows: Integers

    def _log_densities(self, predictors: Predictors, chosen: Integers, threads: int) -> Floats:
        mean, variance = predictors.at(chosen)
        family, scale = self.family, self.predictor.scale
        y, amount = self.outcome[chosen, None], self.amount[chosen, None]
        sd = predictors.latent[:, self.predictor.width] if family.has_dispersion else np.ones(1)
        if family.name == "normal":
            return normal_log_density(
                y - scale.shift - scale.unit * mean, scale.unit**2 * (variance + sd**2)
            )
        given = (np.broadcast_to(values, mean.shape).ravel() for values in (y, amount, sd))
        terms = _core.Outcomes(family.name, *given).integrated_terms(
            mean.ravel(), np.sqrt(variance).ravel(), threads
        )
        return terms.reshape(mean.shape) + family.log_constant(y, amount, sd)

    def _observations(self, order: Integers, weighting: Weighting | None) -> Observations:
        rows = self.rows[order]
        data = pd.DataFrame(
            {"outcome": self.outcome[order], "number of trials or exposure": self.amount[order]},
            index=self.ids[rows],
        )
        kind = f"units' {'discrete' if self.family.is_discrete else 'continuous'} outcomes"
        if weighting is None:
            return Observations(kind, data)
        weight = weighting.design._weights[rows] / weighting.design._weights[rows].mean()
        kind += f", weighted for method={weighting.method!r}"
        return Observations(
            kind, data.assign(weight=weight), weight, _DesignError(weighting.design, rows)
        )

    def __call__(self, latent: Floats, threads: int, weighting: Weighting | None = None) -> Loo:
        rows = self.predictor.rows
        power = np.ones(len(rows)) if weighting is None else weighting.power
        predictors, alike = (
            Predictors.of(rows, latent),
            rows.merged(self.outcome, self.amount, power)[1],
        )
        distinct = alike.members()
        figures = [
            left_out(
                self._log_densities(predictors, distinct[batch], threads),
                power[distinct[batch], None],
            )
            for batch in batches(len(distinct), len(predictors.latent))
        ]
        order = np.argsort(self.rows)
        return Loo(
            self._observations(order, weighting), np.concatenate(figures)[alike.codes[order]]
        )
