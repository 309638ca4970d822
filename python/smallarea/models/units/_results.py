"""What a fitted unit-level model can work out later from its draws."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ..._types import Floats, Integers
from ...data._grouping import By, Grouping
from ...results._diagnostics import ModelChecks
from ...results._direct import DirectEstimates
from ...results._estimates import Estimates
from .._rows import Means, Rows
from .._sampling import Settings, interruptibly
from ._checks import AreaTotals, informativeness
from ._functions import Functions
from ._likelihoods import Likelihoods
from ._population import Population


@dataclass(frozen=True)
class UnitResults:
    sample: Likelihoods
    population: Population
    means: Means  # of the population's rows
    weight: Floats  # of each unit, as the method sees it
    joined: Integers  # each area's group, or -1
    functions: Functions | None
    latent: Floats
    settings: Settings

    def _estimates(self, draws: Floats, table: pd.DataFrame, **known: object) -> Estimates:
        limits = np.outer([0.0, 1.0], np.ones(len(table))) if self.sample.binary else None
        return Estimates._trusted(draws, table, limits=limits, **known)

    def areas(self, draws: Floats) -> Estimates:
        groups, units = self.population.groups(self.population.area), self.sample.units
        places = groups.labels.get_indexer(self.sample.areas.labels)
        sampled = Grouping(groups.labels, places[self.sample.areas.codes])
        found = units.design._weighted(units.outcome, np.ones(len(units.rows)), units.rows, sampled)
        direct = DirectEstimates(found.estimates, found.covariance, None)
        return self._estimates(
            draws, self.population.described(groups), size=self.population.size, direct=direct
        )

    def domain(self, by: By) -> Estimates:
        groups = self.population.groups(by)
        self.settings.require_memory_for(len(groups))
        averaging = self.population.averaging(groups)
        draws = interruptibly(
            partial(self.means.sums, averaging, self.latent, self.settings.threads)
        )
        return self._estimates(draws, self.population.described(groups), size=self.population.size)

    @property
    def _of_units(self) -> Means:
        scale = self.sample.predictor.scale
        return Means(
            self.sample.rows, self.means.link, scale.unit, np.full(len(self.weight), scale.shift)
        )

    def units(self) -> Estimates:
        from scipy import sparse

        units = self.sample.units
        self.settings.require_memory_for(len(units.rows))
        order = np.argsort(units.rows)
        as_given = sparse.eye_array(len(order), format="csr")[order]
        draws = interruptibly(
            partial(self._of_units.sums, as_given, self.latent, self.settings.threads)
        )
        table = units.table.iloc[order]
        if not table.index.is_unique:
            table = table.set_axis(pd.Index(units.rows[order], name="row"))
        return self._estimates(draws, table, size=units.design._weight_column)

    def function_table(self) -> pd.DataFrame:
        areas, functions = self.sample.areas, self.functions
        counts = areas.sums(None)
        share = (
            np.zeros(len(areas.codes))
            if functions is None
            else functions.design_share[functions.groups.codes]
        )
        columns = {
            "n": counts.astype(int),
            "design_share": areas.sums(share) / np.maximum(counts, 1),
            "joined": pd.Series(self.joined + 1, dtype="Int64").mask(self.joined < 0).array,
        }
        return pd.DataFrame(columns, index=areas.labels)

    def informativeness(self) -> float:
        """Of an unweighted fit. The units' own effects would absorb part of what is looked for."""
        rows, typical = self.sample.rows, self.latent.mean(axis=(0, 1))
        typical[self.means.rows.starts[-1] : rows.starts[-1]] = 0
        scores, kept = self.sample.scores(typical, by_design=True), self.sample.units.weight > 0
        if not kept.all():
            rows, scores = rows.take(np.flatnonzero(kept)), scores.take(kept)
        return informativeness(Rows(rows.columns, rows.effects[:1]), scores)

    def checks(self) -> ModelChecks:
        sample, functions = self.sample, self.functions
        typical = self.latent.mean(axis=(0, 1))
        variance = sample.scores(typical, by_design=False).variance
        slope = variance if sample.binary else np.ones(len(variance))
        of_area = pd.factorize(
            np.where(self.joined < 0, np.arange(len(self.joined)), -1 - self.joined)
        )[0]
        shares = self.weight**2 * variance
        if functions is not None:
            groups = functions.groups
            shares = (functions.variance / groups.sums(None))[groups.codes]
        variances = np.bincount(of_area[sample.areas.codes], shares, of_area.max() + 1).astype(
            float
        )
        totals = AreaTotals(
            self._of_units, sample.units.outcome, self.weight, slope, of_area, variances
        )
        area_sd = typical[sample.predictor.width + (not sample.binary)]
        areas = self.population.groups(self.population.area)
        return totals.checks(
            self.latent, area_sd, self.means, self.population.averaging(areas), areas.labels
        )
