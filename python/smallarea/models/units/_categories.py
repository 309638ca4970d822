"""A unit model of categories: its likelihood under each method, and the shares that it predicts.

The core's estimating functions have one mean for each unit. So here the design enters through a
weighted likelihood, whose powers give each area's weighted counts the design's variance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from ... import _core
from ...common import Floats, InputError, Sparse, option
from ...data import By, Grouping, as_rows, map_draws
from ...inference import Weighting
from ...results import EstimatesData, FitData, Loo, ModelChecks, Part, Results, Run, Targets
from ...spec import CATEGORY_FAMILIES, CategoryPredictor, Draws, Means, Specification
from .._weighting import Placed, Powers, Responses
from ..categories._choices import Choices
from ..categories._odds import ProportionalOdds
from ..categories._weighting import CategoryWeighting
from ._finite import MOST_VALUES, FinitePopulation
from ._observations import Sample
from ._population import Population
from ._skewness import ratio
from ._targets import PopulationMeans

_TREATMENT = (
    "The categories have a weighted likelihood, scaled so that each area's counts have the "
    "variance that the weights and PSUs give them."
)


def check_category_options(family: str, collapse: Any, unit_effect: Any) -> None:
    """Refuses the options that need one mean for each unit."""
    given = {"collapse": collapse is not None, "unit_effect": unit_effect is True}
    remedies = {
        "collapse": "Leave it out, and model larger areas if these have too few units.",
        "unit_effect": "Leave it out: one answer from each unit cannot show such an effect.",
    }
    for name, remedy in remedies.items():
        if given[name] and family in CATEGORY_FAMILIES:
            raise InputError(
                f"{option(name)} does not go with {option('family', family)}.", remedy=remedy
            )


def _powers(sample: Sample, population: Population, means: Means, method: str) -> Powers:
    units, areas = sample.units, sample.areas
    if method != "efgl":
        weighted = method == "pseudo"
        return Powers(units.scaled_weight(areas) if weighted else np.ones(len(units.rows)), 0)
    assert units.answers is not None
    rows, sizes = sample.predictor.rows, means.rows.effects[0].levels.sums(population.sizes)
    weighting = CategoryWeighting(
        units.answers,
        Responses(units.outcome, units.amount, units.weight, units.family),
        Placed(areas, Grouping.whole(len(rows)), areas, sizes),
        rows.columns,
        [steps for effect in rows.effects[1:] if (steps := effect.steps) is not None],
    )
    return weighting.powers(units.design._clusters(units.rows)[0], cell_effect=False)


def informativeness_of_categories(sample: Sample) -> float:
    """The least p-value of the weights' association with a category, times their number."""
    from scipy.special import ndtr

    scores = [abs(each.weight_z or 0) for each in sample.facts().values() if each.weight_bias]
    return min(float(2 * len(scores) * ndtr(-max(scores))), 1) if scores else np.nan


@dataclass(frozen=True)
class _OfOneCategory(FinitePopulation):
    """The finite population of a category's indicator, whose `fitted` means are given."""

    fitted: Floats

    def _fitted(self, draws: Draws) -> Floats:
        return self.fitted


@dataclass(frozen=True)
class FiniteShares(FinitePopulation):
    """The shares among an area's own units. Arrays have a last axis of categories."""

    def _of_categories(self, fitted: Floats) -> list[_OfOneCategory]:
        rest = self.population, self.means, self.weight, self.sizes, self.is_enumerated
        return [
            _OfOneCategory(replace(self.sample, units=units), *rest, column)
            for units, column in zip(self.sample.units.indicators().values(), fitted.T, strict=True)
        ]

    def _split(self, sums: Floats) -> Floats:
        return sums.reshape(*sums.shape[:-1], -1, self.means.outcomes)

    def known(self, groups: Grouping) -> Floats:
        each = self._of_categories(np.empty((0, self.means.outcomes)))
        return np.column_stack([one.known(groups) for one in each])

    def _own_means(
        self, modelled: Floats, draws: Draws, threads: int, control: _core.Control
    ) -> Floats:
        """Simulates all the categories at once, with their mean design effects."""
        areas, sizes = self.sample.areas, self.sizes
        each = self._of_categories(self._split(self._fitted(draws)))
        outcome = np.column_stack([one.sample.units.outcome for one in each])
        observed, sampled = areas.matrix() @ outcome, areas.sums(None)
        if sizes is None:
            return np.where(self.is_enumerated[:, None], ratio(observed.T, sampled).T, modelled)
        shares = outcome.mean(axis=0)
        correlation, in_sample, in_population, inflation = (
            np.average(figures, axis=0, weights=shares * (1 - shares))
            for figures in zip(
                *((*one._clustering(sizes, draws), one._inflation(draws, 1)) for one in each),
                strict=True,
            )
        )
        adding, rest, independent = self._rest(sizes, float(correlation), in_sample, in_population)
        fitted = self._split(self._in_sample.sums(adding, draws, threads, control))
        expected = np.maximum(
            sizes[:, None] * modelled + adding @ outcome - fitted - observed, 1e-9
        )
        rng = np.random.default_rng([draws.seed, 1])
        trials = np.maximum((independent / inflation).round(), 1).astype(np.int64)
        counts = rng.multinomial(trials, expected / expected.sum(axis=-1, keepdims=True))
        # Rounding the running sums at random keeps both the expectations and the total.
        rest = (rest * ~self.is_enumerated)[:, None]
        ends = counts.cumsum(axis=-1) * rest / trials[:, None]
        ends = np.minimum(np.floor(ends + rng.random((*ends.shape[:-1], 1))), rest)
        ends[..., -1:] = rest
        own: Floats = (observed + np.diff(ends, axis=-1, prepend=0)) / sizes[:, None]
        return own

    def sums(self, groups: Grouping, draws: Draws, threads: int, control: _core.Control) -> Floats:
        """Rows share their area's departure from its model shares, so all groupings add up."""
        from scipy import sparse

        each = sparse.eye_array(self.means.outcomes)
        modelled = self.means.sums(self.population.averaging(self.areas), draws, threads, control)
        own = self._own_means(self._split(modelled), draws, threads, control).reshape(
            modelled.shape
        )
        known, averaging = self.known(groups), self.population.averaging(groups)
        free = averaging @ sparse.diags_array(np.isnan(known[:, 0]) * 1.0)
        if self.areas.parents(groups.codes) is not None:
            sums = map_draws(sparse.kron(free @ self.areas.matrix().T, each, "csr"), own)
        else:
            sums = self._scaled_sums(free, groups, modelled, own, draws, threads, control)
        sums += (averaging @ np.nan_to_num(known)).ravel()
        return sums

    def _scaled_sums(
        self,
        averaging: Sparse,
        groups: Grouping,
        modelled: Floats,
        own: Floats,
        draws: Draws,
        threads: int,
        control: _core.Control,
    ) -> Floats:
        """Scales down the shares that must fall, and gives what they lose to those that rise."""
        from scipy import sparse

        count, (parts, owners) = self.means.outcomes, self.areas.split_by(groups.codes)
        within = self.population.averaging(parts)
        adding = sparse.kron(averaging @ parts.matrix().T, sparse.eye_array(count), "csr")
        modelled, own = self._split(as_rows(modelled)), self._split(as_rows(own))
        falls = 1 - np.minimum(own / np.maximum(modelled, 1e-300), 1)
        rises = np.maximum(own - modelled, 0)
        rises /= np.maximum(rises.sum(axis=-1, keepdims=True), 1e-300)
        sums = np.empty((len(own), len(groups) * count))
        step = max(MOST_VALUES // (len(parts) * count), 1)
        for first in range(0, len(own), step):
            chunk = slice(first, min(first + step, len(own)))
            some = draws.part(chunk.start, chunk.stop)
            shares = self._split(self.means.sums(within, some, threads, control)[0])
            lost = shares * falls[chunk][:, owners.codes]
            shares += lost.sum(axis=-1, keepdims=True) * rises[chunk][:, owners.codes] - lost
            sums[chunk] = map_draws(adding, shares.reshape(len(shares), -1))
        return sums.reshape(*draws.latent.shape[:2], -1)


@dataclass(frozen=True)
class PopulationShares(PopulationMeans):
    """The share of each category in each area, or in other groups of the population."""

    @cached_property
    def _choices(self) -> Choices:
        sample = self.totals.sample
        assert sample.units.answers is not None
        return Choices(
            sample.units.answers,
            cast(CategoryPredictor, sample.predictor),
            sample.units.outcome.astype(np.intp),
            _powers(sample, self.population, self.means, self.totals.method),
            sample.areas,
        )

    @property
    def parts(self) -> list[Part]:
        (part,) = super().parts
        return [replace(part, ids=self._choices.answers.index(part.ids))]

    @property
    def memory(self) -> tuple[int, int]:
        stored, working = super().memory
        return stored + len(self.population.areas) * (self.means.outcomes - 1), working

    def _warn_of_odds(self, groups: Grouping, draws: Draws, shares: Floats, *, own: bool) -> None:
        population = self.population.averaging(groups), self.means.rows
        ProportionalOdds(self._choices, draws).warn_of_bias(groups, shares, population, own=own)

    def results(self, run: Run, threads: int) -> Results:
        totals, areas = self.totals, self.population.areas
        if totals.method == "unweighted" and totals.tests_weights:
            totals.warn_if_informative(informativeness_of_categories(totals.sample))
        self._warn_of_odds(areas, run.draws, run.parts[0], own=True)
        details = {
            "functions": totals.described().loc[areas.labels],
            "treatment": _TREATMENT if totals.method == "efgl" else "",
        }
        return Results(self.area_estimates(run.parts[0]), details)

    def domain(self, fit: FitData, by: By) -> EstimatesData:
        found = super().domain(fit, by)
        self._warn_of_odds(self.population.groups(by), fit.posterior[1], found.draws, own=False)
        return found

    def loo(self, fit: FitData) -> Loo:
        choices, units, method = self._choices, self.totals.sample.units, self.totals.method
        weighting = None
        if method != "unweighted":
            weighting = Weighting(method, units.design, choices.powers.values)
        loo = choices.left_out(units.design._table.index, units.rows)
        return loo(fit.posterior[1].latent, fit.threads, weighting)

    def checks(self, fit: FitData) -> ModelChecks:
        areas, (checks, typical) = self.population.areas, self._choices.checks(fit.posterior[1])
        order = checks.areas.index.get_indexer(self._choices.answers.index(areas.labels))
        synthetic = self.means.sums(self.population.averaging(areas), typical, 1, _core.Control())
        table = checks.areas.iloc[order]
        table.insert(0, "synthetic", synthetic[0, 0])
        return replace(checks, areas=table, sample_sizes=np.asarray(checks.sample_sizes)[order])

    @property
    def specification(self) -> Specification[Targets]:
        choices = self._choices
        return Specification(choices.predictor, choices.observations, self, len(choices.chosen))
