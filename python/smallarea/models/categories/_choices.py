"""The likelihood of a sample's answers, and how well a fit explains each area's counts of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats, Integers
from ...data import Grouping
from ...inference import CategoryLoo
from ...results import ModelChecks
from ...spec import FAMILIES, CategoryObservations, CategoryPredictor, Draws, UnitObservations
from .._weighting import LEAST_POWER, Powers
from ._answers import Answers

_MOST_DRAWS_CHECKED = 400
_STEP = 1e-4  # in a predictor, to find the shares' slopes
_LEAST_SHARE = 1e-12


@dataclass(frozen=True)
class Choices:
    """The respondents' answers and their predictor, weighted as in the likelihood."""

    answers: Answers
    predictor: CategoryPredictor
    chosen: Integers
    powers: Powers
    areas: Grouping

    @cached_property
    def weight(self) -> Floats:
        return self.powers.values * (self.powers.values > LEAST_POWER)

    @cached_property
    def spread(self) -> Floats:
        """What multiplies the variance of a respondent's indicators in a weighted total."""
        return self.weight[:, None] * self.powers.inflation

    @property
    def observations(self) -> CategoryObservations:
        powers = self.powers
        return CategoryObservations(self.predictor, self.chosen, powers.values, powers.shared_sd)

    def left_out(self, ids: pd.Index, rows: Integers) -> CategoryLoo:
        """The respondents are those `rows` of a table with the index `ids`."""
        given = self.answers.comparable(self.chosen), np.ones(len(rows))
        units = UnitObservations(self.predictor, FAMILIES["binomial"], *given)
        return CategoryLoo(units, ids, rows, answers=self.chosen)

    def shares(self, draw: Floats, change: Floats | float = 0) -> Floats:
        """Each respondent's chance of each answer, after any `change` in the predictors."""
        logs = self.predictor.log_shares(self.predictor.predictors(draw) + change, draw)
        shares: Floats = np.maximum(np.exp(logs), _LEAST_SHARE)
        return shares

    def slopes(self, draw: Floats) -> list[Floats]:
        """The derivatives of those chances in each predictor. An ordinal model has one."""
        steps = _STEP * np.eye(1 if self.answers.ordered else len(self.answers))
        return [(self.shares(draw, h) - self.shares(draw, -h)) / (2 * _STEP) for h in steps]

    def _p_value(self, draws: Draws, observed: Floats, variance: Floats) -> float:
        """Rare answers leave the discrepancy far from chi-squared, so the counts are replicated."""
        sizes = self.areas.sums(self.weight)
        sampled, some = np.flatnonzero(sizes > 0), draws.thinned(_MOST_DRAWS_CHECKED)
        averaging = self.areas.matrix(self.weight / np.where(sizes > 0, sizes, 1)[self.areas.codes])
        shares = self.predictor.means.sums(averaging.tocsr()[sampled], some, 1, _core.Control())
        shares = np.maximum(shares.reshape(-1, len(sampled), len(self.answers)), _LEAST_SHARE)
        shares /= shares.sum(axis=-1, keepdims=True)
        sizes, typical = sizes[sampled, None], shares.mean(axis=0)
        effective = sizes**2 * typical * (1 - typical) / variance[sampled]
        whole = np.maximum(sizes.round(), 1)
        counts = np.random.default_rng(0).multinomial(whole[:, 0].astype(np.int64), shares)

        def discrepancy(totals: Floats, size: Floats, counted: Floats) -> Floats:
            sums: Floats = np.sum(counted * (totals / size - shares) ** 2 / shares, axis=(1, 2))
            return sums

        replicated = discrepancy(counts.astype(float), whole, whole)
        return float(np.mean(replicated > discrepancy(observed[sampled], sizes, effective)))

    def checks(self, draws: Draws) -> tuple[ModelChecks, Draws]:
        """The checks without their synthetic estimates, and the draw that those come from.

        That is the mean draw, less the effects whose levels lie within areas.
        """
        predictor, areas, typical = self.predictor, self.areas, draws.mean()
        draw, adding = typical.latent[0, 0], areas.matrix(self.weight)
        shares, slopes = self.shares(draw), self.slopes(draw)
        variance = areas.matrix() @ (self.spread * shares * (1 - shares))
        shared_sds = np.broadcast_to(self.powers.shared_sd, len(slopes)) / np.sqrt(len(slopes[:2]))
        for sd, slope in zip(shared_sds, slopes, strict=True):
            variance += (sd * (adding @ slope)) ** 2
        observed = adding @ np.eye(len(self.answers))[self.chosen]
        p_value, of_effects = self._p_value(draws, observed, variance), np.zeros_like(variance)
        for effect in predictor.rows.effects:
            if effect.is_mixed or effect.levels.parents(areas.codes) is None:
                continue
            variances = predictor.leave_out(draw, effect).reshape(-1, len(slopes))
            design = effect.design()[:, : len(variances)]
            for of_levels, slope in zip(variances.T, slopes, strict=True):
                for k, column in enumerate(slope.T):
                    of_effects[:, k] += (
                        areas.matrix(self.weight * column) @ design
                    ) ** 2 @ of_levels
        whole = np.where(variance > 0, variance + of_effects, np.nan)
        columns = {
            "residual": ((observed - adding @ self.shares(draw)) / np.sqrt(whole)).ravel(),
            "shrinkage": np.nan_to_num(variance / whole, nan=1).ravel(),
        }
        table = pd.DataFrame(columns, index=self.answers.index(areas.labels))
        sizes = np.repeat(areas.sums(None), len(self.answers))
        return ModelChecks(p_value, table, sample_sizes=sizes), typical
