"""What a unit-level model predicts, and the areas' totals of residuals, which check it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats, Integers, Sparse, option, warn
from ...data import By, Grouping, as_rows
from ...fits import INFORMATIVE
from ...inference import Settings, UnitLoo, Weighting, interruptibly
from ...results import (
    EstimatesData,
    FitData,
    Loo,
    ModelChecks,
    NormalErrors,
    Part,
    Results,
    Run,
    Shifting,
    Targets,
    refuse_options,
    warn_of_dominant_draws,
)
from ...spec import Draws, Means
from .._checks import check_totals
from .._microdata import warn_of_overdispersion
from ._covariance import Scores
from ._finite import FinitePopulation
from ._functions import Functions
from ._observations import Sample, informativeness
from ._population import Population
from ._shifting import ShiftedUnits

_DRAWS_FOR_BIAS = 200
_CHOSEN_Z, _CHOSEN_BIAS = 3.5, 0.01  # in standard errors, and in sds of the outcome


@dataclass(frozen=True)
class AreaTotals:
    """Areas that were joined have one total. Arrays by area follow the levels of its effect."""

    sample: Sample
    weight: Floats  # what the method gives each unit in a total
    joined: Integers  # each area's group, or -1
    functions: Functions | None
    method: str
    tests_weights: bool  # whether to warn if an unweighted fit ignores weights that matter

    @property
    def _totals(self) -> Grouping:
        """Groups the areas by the total to which they belong."""
        codes, distinct = pd.factorize(
            np.where(self.joined < 0, np.arange(len(self.joined)), -1 - self.joined)
        )
        return Grouping(pd.RangeIndex(len(distinct)), codes)

    @property
    def _adding(self) -> Sparse:
        return self._totals.take(self.sample.areas.codes).matrix(self.weight)

    def _scores(self, draws: Draws) -> Scores:
        return self.sample.scores(draws.latent.mean(axis=(0, 1)), by_design=False)

    def _residuals(self, draws: Draws, threads: int, control: _core.Control) -> Floats:
        adding = self._adding
        residuals: Floats = adding @ self.sample.units.outcome - self.sample.predictor.means.sums(
            adding, draws, threads, control
        )
        return residuals

    def _variances(self, of_units: Floats) -> Floats:
        """The totals' variances in the user's units, from the units' in the sampler's."""
        shares = self.weight**2 * of_units
        if self.functions is not None:
            groups = self.functions.groups
            shares = (self.functions.variance / groups.sums(None))[groups.codes]
        return (
            self._totals.take(self.sample.areas.codes).sums(shares)
            * self.sample.predictor.scale.unit**2
        )

    def warn_of_bias(self, draws: Draws, threads: int) -> None:
        """The weights correct a group's total only if it has enough units; overall, they always do.

        So the overall weighted residual is tested, with its variance less the posterior's.
        """
        sample, weight = self.sample, self.weight / self.weight.sum()
        whole = Grouping.whole(len(weight))
        some = draws.thinned(_DRAWS_FOR_BIAS)
        fitted = sample.predictor.means.sums(whole.matrix(weight), some, threads, _core.Control())
        gap = fitted.mean() - weight @ sample.units.outcome
        scores = self._scores(draws)
        if self.functions is None:
            variance = float(self.weight**2 @ scores.variance)
        else:
            variance = self.functions.variance_of_sum(float(self.weight @ scores.slope))
        variance *= (sample.predictor.scale.unit / self.weight.sum()) ** 2
        if fitted.size >= _DRAWS_FOR_BIAS / 2 and gap**2 > max(
            9 * (variance - fitted.var()), fitted.var()
        ):
            area = sample.predictor.rows.effects[0].name
            warn(
                f"The model's overall mean is {abs(gap):.2g} {'above' if gap > 0 else 'below'} the "
                f"design's, which is {abs(gap) / fitted.std():.1f} posterior sds. The weights "
                "cannot correct an informative design within areas or nested levels of few units, "
                f"so the estimates are probably biased. With {option('model.method', 'efgl')}, "
                f"{option('collapse', area)} joins each area's nested levels, and a coarser column "
                "joins areas."
            )

    def warn_of_chosen_levels(self, draws: Draws) -> None:
        """No method corrects for nested levels that were sampled according to their effects.

        That shows when a level's weight, beside the others' in its area, predicts its effect.
        """
        sample, predictor = self.sample, self.sample.predictor
        if (self.joined >= 0).any():
            return
        for effect in predictor.rows.effects[1:]:
            levels = Grouping.numbered(pd.factorize(effect.levels.codes)[0])
            if effect.slope is not None or levels.parents(sample.areas.codes) is None:
                continue
            areas, weights = levels.within(sample.areas), levels.sums(sample.units.weight)
            unknowns = predictor.unknowns_of(draws.latent, effect).mean(axis=(0, 1))
            values = effect.of_levels(unknowns, effect.levels.codes[levels.members()])
            counts = areas.sums(None)[areas.codes]
            excess = weights * counts / np.maximum(areas.sums(weights), 1e-300)[areas.codes] - 1
            terms = excess * (values - areas.sums(values)[areas.codes] / counts)
            chance = _CHOSEN_Z * np.sqrt(terms @ terms)
            if abs(terms.sum()) > max(chance, _CHOSEN_BIAS * len(terms)):
                area = predictor.rows.effects[0].name
                warn(
                    f"The levels of {effect.name!r} with larger weights are "
                    f"{'richer' if terms.sum() > 0 else 'poorer'} than the others in their areas. "
                    "A level's own effect cannot be weighted, so the estimates lean towards the "
                    f"levels that were oversampled. With {option('model.method', 'efgl')}, "
                    f"{option('collapse', area)} removes most of that bias."
                )

    def effective_weights(self, draws: Draws) -> Floats:
        """How many independent units each unit counts for, to first order, in its area's total."""
        sample = self.sample
        if self.functions is None:
            return sample.units.scaled_weight(sample.areas)
        scores, totals = self._scores(draws), self._totals.take(sample.areas.codes)
        # The likelihood's variance follows a group's mean, away from its value at the pilot fit.
        groups, outcomes = self.functions.groups, self.functions.outcomes
        mean = groups.sums(self.weight * (sample.outcome - scores.residual))
        moved = self.functions.variance * outcomes.growth_to(mean / groups.sums(self.weight))
        variance = totals.sums((moved / groups.sums(None))[groups.codes])
        pull = totals.sums(self.weight * scores.slope)[totals.codes] / variance[totals.codes]
        return self.weight * pull * scores.variance / scores.slope

    def without_area_effects(self, draws: Draws) -> tuple[Draws, Floats]:
        """The mean draw with each area's effect unknown, and the variances of those effects."""
        typical, predictor = draws.mean(), self.sample.predictor
        return typical, predictor.leave_out(typical.latent[0, 0], predictor.rows.effects[0])

    def checks(self, draws: Draws) -> tuple[float, pd.DataFrame]:
        """The posterior predictive p-value, and each area's residual and shrinkage."""
        sample, totals, scores = self.sample, self._totals, self._scores(draws)
        without, variances = self.without_area_effects(draws)
        pulls = np.sqrt(variances) * sample.areas.sums(self.weight * scores.slope)
        p_value, table = check_totals(
            partial(self._residuals, threads=1, control=_core.Control()),
            draws,
            without,
            self._variances(scores.variance),
            totals.sums(pulls**2),
        )
        return p_value, table.iloc[totals.codes].set_axis(sample.areas.labels)

    def described(self) -> pd.DataFrame:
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

    @staticmethod
    def warn_if_informative(p: float) -> None:
        if p < INFORMATIVE:
            warn(
                "The design is informative: the weights predict the unweighted model's residuals "
                f"(p = {p:.1g}), so its estimates are biased. Use {option('model.method', 'efgl')}."
            )

    def judged(self, draws: Draws, areas: pd.Index, threads: int) -> dict[str, Any]:
        """Warns of what the method fails to allow for, and returns the details of a unit fit."""
        sample, functions = self.sample, self.functions
        if self.method != "unweighted":
            self.warn_of_bias(draws, threads)
        elif self.tests_weights:
            self.warn_if_informative(informativeness(sample, draws.latent))
        if self.method != "efgl":  # the design's variances allow for it
            warn_of_overdispersion(sample.independent(weighted=False), draws)
        return {
            "functions": self.described().loc[areas],
            "treatment": functions.treatment if functions and self.method == "efgl" else "",
        }

    def loo(
        self, draws: Draws, threads: int, untransformed: tuple[Floats, Floats] | None = None
    ) -> Loo:
        sample, design, weighting = self.sample, self.sample.units.design, None
        if self.method != "unweighted":
            weighting = Weighting(self.method, design, self.effective_weights(draws))
        observations = sample.independent(weighted=False)
        loo = UnitLoo(observations, design._table.index, sample.units.rows, untransformed)
        return loo(draws.latent, threads, weighting)


@dataclass(frozen=True)
class _RowMeans:
    """The means of all the population's rows, for a few draws at a time."""

    means: Means
    draws: Draws
    threads: int
    control: _core.Control

    def between(self, start: int, stop: int) -> Floats:
        each = Grouping.numbered(np.arange(len(self.means.rows))).matrix()
        part = self.draws.part(start, stop)
        return as_rows(self.means.sums(each, part, self.threads, self.control))


@dataclass(frozen=True)
class PopulationMeans(Targets):
    """The mean outcome of each area, or of other groups of the population."""

    totals: AreaTotals
    population: Population
    means: Means  # the mean outcomes in the population's rows
    finite: FinitePopulation | None

    @property
    def parts(self) -> list[Part]:
        lower, upper = self._limits(self.population.areas)
        return [Part(self.population.areas.labels, free=lower < upper)]

    @property
    def memory(self) -> tuple[int, int]:
        """The draws of the unknowns are copied once, when they are completed."""
        return len(self.population.areas) + len(self.totals.sample.predictor.layout), 0

    def _means_of(
        self, groups: Grouping, draws: Draws, threads: int, control: _core.Control
    ) -> Floats:
        if self.finite is not None:
            return self.finite.sums(groups, draws, threads, control)
        if (sizes := self.population.uncertain) is not None:
            rows = _RowMeans(self.means, draws, threads, control)
            return sizes.averaged(rows, groups, draws.latent.shape, control)
        return self.means.sums(self.population.averaging(groups), draws, threads, control)

    def predict(
        self, draws: Draws, parts: list[Floats], threads: int, control: _core.Control
    ) -> list[Floats]:
        return [self._means_of(self.population.areas, draws, threads, control)]

    def _range(self, count: int) -> Floats:
        return np.outer(
            [self.means.link.lower, self.means.link.upper], np.ones(count * self.means.outcomes)
        )

    def _limits(self, groups: Grouping) -> Floats:
        """The link's range, which closes to a point where a group's mean is known."""
        if self.finite is None or not self.finite.is_enumerated.any():
            return self._range(len(groups))
        known = (self.population.averaging(groups) @ self.finite.known(groups)).ravel()
        return np.where(np.isnan(known), self._range(len(groups)), known)

    def _estimates(
        self, groups: Grouping, values: Floats | NormalErrors, **known: Any
    ) -> EstimatesData:
        table, limits = self.population.described(groups), self._limits(groups)
        found = self._labelled(values, table, size=self.population.size, limits=limits, **known)
        sizes = self.population.uncertain
        return found if sizes is None else sizes.attached(found, groups)

    def _labelled(self, values: Any, table: pd.DataFrame, **known: Any) -> EstimatesData:
        answers = self.totals.sample.units.answers
        labelled = EstimatesData._trusted if answers is None else answers.estimates
        return labelled(values, table, **known)

    def area_estimates(self, values: Floats | NormalErrors) -> EstimatesData:
        areas, sample = self.population.areas, self.totals.sample
        places = areas.labels.get_indexer(sample.areas.labels)
        direct = sample.units.direct(Grouping(areas.labels, places[sample.areas.codes]))
        return self._estimates(areas, values, direct=direct)

    def results(self, run: Run, threads: int) -> Results:
        areas = self.population.areas
        estimates, (screening,) = self.area_estimates(run.parts[0]), run.screenings
        if self.means.link.name == "log":
            warn_of_dominant_draws(estimates, screening.mean, screening.largest)
        return Results(estimates, self.totals.judged(run.draws, areas.labels, threads))

    def domain(self, fit: FitData, by: By) -> EstimatesData:
        groups = self.population.groups(by)
        Settings.of(fit).require_memory_for(len(groups) * self.means.outcomes)
        values = interruptibly(partial(self._means_of, groups, fit.posterior[1], fit.threads))
        return self._estimates(groups, values)

    def units(self, fit: FitData, shifted: Means | None = None) -> EstimatesData:
        from scipy import sparse

        units, means = self.totals.sample.units, shifted or self.totals.sample.predictor.means
        order = np.argsort(units.rows)
        Settings.of(fit).require_memory_for(len(order) * means.outcomes)
        as_given = sparse.eye_array(len(order), format="csr")[order]
        values = interruptibly(partial(means.sums, as_given, fit.posterior[1], fit.threads))
        table, size = units.sized_table()
        table = table.iloc[order]
        if not table.index.is_unique:
            table = table.set_axis(pd.Index(units.rows[order], name="row"))
        return self._labelled(values, table, size=size, limits=self._range(len(table)))

    def shifting(self, fit: FitData, options: Mapping[str, Any]) -> Shifting:
        refuse_options(options)
        return ShiftedUnits(self, fit)

    def loo(self, fit: FitData) -> Loo:
        return self.totals.loo(fit.posterior[1], fit.threads)

    def checks(self, fit: FitData) -> ModelChecks:
        areas, draws = self.population.areas, fit.posterior[1]
        p_value, table = self.totals.checks(draws)
        typical, table = self.totals.without_area_effects(draws)[0], table.loc[areas.labels]
        synthetic = self.means.sums(self.population.averaging(areas), typical, 1, _core.Control())
        table.insert(0, "synthetic", synthetic[0, 0])
        sample = self.totals.sample
        sizes = pd.Series(sample.areas.sums(sample.units.amount), sample.areas.labels)
        return ModelChecks(p_value, table, sample_sizes=np.asarray(sizes.loc[areas.labels], float))
