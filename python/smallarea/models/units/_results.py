"""What a unit-level model works out from its draws, while it is fitted and afterwards."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats, Sparse
from ...data import By, Grouping, map_draws
from ...inference import Settings, UnitLoo, Weighting, interruptibly
from ...results import DirectEstimates, Estimates, Loo, ModelChecks
from ...spec import Means
from ._population import Population
from ._totals import AreaTotals


@dataclass(frozen=True)
class UnitResults:
    totals: AreaTotals
    population: Population
    means: Means  # of the population's rows
    is_finite: bool
    settings: Settings

    def sums(
        self, averaging: Sparse, latent: Floats, threads: int, control: _core.Control
    ) -> Floats:
        sums = self.means.sums(averaging, latent, threads, control)
        if self.is_finite:
            # Every row carries its area's mean error, so that all groupings add up.
            areas = self.means.rows.effects[0].levels
            errors = self.totals.mean_errors(
                areas.sums(self.population.sizes), latent, self.settings.seed, threads, control
            )
            sums += map_draws(averaging @ areas.matrix(np.ones(len(areas.codes))).T, errors)
        return sums

    def _estimates(self, draws: Floats, table: pd.DataFrame, **known: object) -> Estimates:
        limits = np.outer([0.0, 1.0], np.ones(len(table))) if self.totals.sample.binary else None
        return Estimates._trusted(draws, table, limits=limits, **known)

    def areas(self, draws: Floats) -> Estimates:
        groups, sample = self.population.areas, self.totals.sample
        units, places = sample.units, groups.labels.get_indexer(sample.areas.labels)
        sampled = Grouping(groups.labels, places[sample.areas.codes])
        found = units.design._weighted(units.outcome, np.ones(len(units.rows)), units.rows, sampled)
        direct = DirectEstimates(found.estimates, found.covariance, None)
        return self._estimates(
            draws, self.population.described(groups), size=self.population.size, direct=direct
        )

    def domain(self, latent: Floats, by: By) -> Estimates:
        groups = self.population.groups(by)
        self.settings.require_memory_for(len(groups))
        averaging = self.population.averaging(groups)
        draws = interruptibly(partial(self.sums, averaging, latent, self.settings.threads))
        return self._estimates(draws, self.population.described(groups), size=self.population.size)

    def units(self, latent: Floats) -> Estimates:
        from scipy import sparse

        sample = self.totals.sample
        units, order = sample.units, np.argsort(sample.units.rows)
        self.settings.require_memory_for(len(order))
        as_given = sparse.eye_array(len(order), format="csr")[order]
        draws = interruptibly(partial(sample.means.sums, as_given, latent, self.settings.threads))
        table = units.table.iloc[order]
        if not table.index.is_unique:
            table = table.set_axis(pd.Index(units.rows[order], name="row"))
        return self._estimates(draws, table, size=units.design._weight_column)

    def loo(self, method: str, latent: Floats) -> Loo:
        sample = self.totals.sample
        units, weighting = sample.units, None
        if method != "unweighted":
            weighting = Weighting(method, units.design, self.totals.effective_weights(latent))
        ones, ids = np.ones(len(units.rows)), units.design._table.index
        loo = UnitLoo(sample.predictor, units.family, units.outcome, ones, ids, units.rows)
        return loo(latent, self.settings.threads, weighting)

    def checks(self, latent: Floats) -> ModelChecks:
        areas, (p_value, table) = self.population.areas, self.totals.checks(latent)
        typical, table = self.totals.without_area_effects(latent)[0], table.loc[areas.labels]
        synthetic = self.means.sums(self.population.averaging(areas), typical, 1, _core.Control())
        table.insert(0, "synthetic", synthetic[0, 0])
        return ModelChecks(p_value, table)
