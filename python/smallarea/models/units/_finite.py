"""The mean of an area's own units, which differs from the model's mean where they are few.

The sampled units' outcomes are known, and the others' are simulated from the family. An area that
has no others was enumerated, and its mean is known exactly.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats, InputError, Integers, Mask, Sparse, bare, option
from ...data import Grouping, as_rows, map_draws
from ...spec import UNIT, Draws, Means, Rows
from ...survey import SampleFacts
from ._observations import Sample
from ._population import Population
from ._skewness import ratio

_ROUNDING = 1e-9  # sums of exposure that differ by less are equal
_AGREEMENT = 2  # weights and sizes that count the same units add up to within this factor
_LEAST_CHANCE = 1e-4  # a design is not believed to have drawn a whole area against longer odds
_MOST_EVENTS = 1e15  # a float counts no further
MOST_VALUES = 2**22  # the draws of the areas' parts that are held at once


def _are_equal(first: Floats, second: Floats) -> Mask:
    return np.isclose(first, second, rtol=_ROUNDING, atol=0)


@dataclass(frozen=True)
class FinitePopulation:
    """Arrays by area follow the levels of the area's effect."""

    sample: Sample
    population: Population
    means: Means  # the model's, in the population's rows
    weight: Floats  # what the method gives each sampled unit in a mean
    sizes: Floats | None  # with None, only the enumerated areas leave their model means
    is_enumerated: Mask

    @classmethod
    def of(
        cls, wanted: Any, sample: Sample, population: Population, means: Means, weight: Floats
    ) -> FinitePopulation | None:
        """None means that the model's means are the estimates."""
        if wanted not in (None, True, False):
            raise InputError(
                f"{bare('finite_population')} must be True, False or None, not {wanted!r}."
            )
        if population.uncertain is not None:
            if wanted:
                raise InputError(
                    f"{option('finite_population', True)} needs known sizes, and these are an "
                    "earlier fit's estimates.",
                    remedy="Leave it out.",
                )
            return None
        # The answers as they were given still hold the effect of their pollster or mode.
        are_biased = any(each.sample_only not in (None, "average") for each in means.rows.effects)
        if wanted is False or (are_biased and not wanted):
            return None
        units, areas = sample.units, means.rows.effects[0].levels
        sizes = None if population.sizes is None else areas.sums(population.sizes)
        if wanted and sizes is None:
            raise InputError(
                f"{option('finite_population', True)} needs {option('size')} or a population of "
                "units."
            )
        sampled, is_counted = sample.areas.sums(units.amount), None
        if sizes is not None:
            least = 1 if units.amount_column is None else 0
            short = sizes < np.maximum(sampled * (1 - _ROUNDING), least)
            if wanted and short.any():
                raise InputError(
                    f"The population is smaller than the sample in {areas.describe(short)}. "
                    f"{option('finite_population', True)} needs sizes that count single units."
                )
            if wanted or (not short.any() and _counts_units(sample, population.kind, sizes)):
                return cls(sample, population, means, weight, sizes, _are_equal(sampled, sizes))
            if not short.any():  # the sizes may still count units that the design does not know of
                is_counted = _are_equal(sampled, sizes)
        by_design = units.taken_whole(sample.areas, is_counted) & (not units.are_rates)
        return cls(sample, population, means, weight, None, by_design) if by_design.any() else None

    @property
    def areas(self) -> Grouping:
        """The area of each of the population's rows."""
        return self.means.rows.effects[0].levels

    @cached_property
    def _in_sample(self) -> Means:
        """The sampled units' means, without any effects of their own, as the population's are."""
        means, rows = self.sample.predictor.means, self.sample.predictor.rows
        shared = [
            effect.as_predicted() if effect.sample_only == "average" else effect
            for effect in rows.effects
            if effect.name != UNIT
        ]
        return replace(means, rows=Rows(rows.columns, shared), averaged_sds=self.means.averaged_sds)

    def _fitted(self, draws: Draws) -> Floats:
        from scipy import sparse

        each = sparse.eye_array(len(self.weight), format="csr")
        fitted: Floats = self._in_sample.sums(each, draws.mean(), 1, _core.Control())[0, 0]
        return fitted

    def _clustering(self, sizes: Floats, draws: Draws) -> tuple[float, Floats, Floats]:
        """The correlation within PSUs, and its design effects in each area's sample and population.

        A PSU is larger than its sample by what its weights have beyond the first stage's. Without
        that stage's sampling fraction, it is taken to be no larger.
        """
        units, areas, ones = self.sample.units, self.sample.areas, np.ones(len(sizes))
        psu, fraction = units.design._clusters(units.rows)
        cells, owners = areas.split_by(psu)
        counts = cells.sums(None)
        if counts.max() == 1:
            return 0, ones, ones
        residual = (units.outcome - self._fitted(draws)) * np.sqrt(units.amount)
        facts = SampleFacts.of_respondents(residual, np.ones(len(psu)), areas.codes, psu=psu)
        correlation = ((facts.cluster_effect or 1) - 1) / (counts @ counts / counts.sum() - 1)
        loading, shares = self.weight / np.sqrt(units.amount), cells.sums(units.weight)
        in_sample = ratio(owners.sums(cells.sums(loading) ** 2), areas.sums(loading**2))
        scale = ratio(sizes, areas.sums(units.mass))[owners.codes]
        whole = np.maximum(scale * cells.sums(units.weight * fraction), counts)
        typical = np.minimum(np.average(whole, weights=shares), sizes / units.amount.mean())
        in_population = ratio(owners.sums(shares * whole), owners.sums(shares))
        in_population = np.where(in_population > 0, in_population, typical)
        effects = 1 + correlation * np.maximum(np.array([in_sample, in_population]) - 1, 0)
        return correlation, effects[0], effects[1]

    def _inflation(self, draws: Draws, sd: float) -> float:
        """The units' variance, over what the family gives them at their area's mean.

        Units differ in their means, and the outcome may vary more than its family says.
        """
        units, areas, weight = self.sample.units, self.sample.areas, self.weight
        fitted = self._fitted(draws)
        pooled = ratio(areas.sums(weight * fitted), areas.sums(weight))[areas.codes]
        own, plain = (units.family.variance(mean, units.amount, sd) for mean in (fitted, pooled))
        mass = weight * units.amount
        shown = max(mass @ (units.outcome - fitted) ** 2, mass @ own)
        return float(shown / (mass @ plain)) if mass @ plain > 0 else 1

    def _simulated_totals(
        self, means: Floats, amount: Floats, independent: Floats, draws: Draws
    ) -> Floats:
        """The totals over each `amount`, whose means vary as those of an `independent` amount."""
        units, predictor = self.sample.units, self.sample.predictor
        family, rng = units.family, np.random.default_rng([draws.seed, 1])
        sd: Any = 1.0
        if family.has_dispersion:
            sd = predictor.scale.unit * predictor.sd_of(draws.latent, UNIT)[..., None]
        if not family.link.is_identity:
            independent = independent / self._inflation(draws, float(np.mean(sd)))
            if not family.takes_effective_size:  # each unit has one error, whatever its amount
                sd = sd if family.correlation is None else np.sqrt(family.correlation(sd))
                sd = sd * np.sqrt(np.average(units.amount, weights=self.weight) / independent)
        if family.amount == "trials":
            independent = np.maximum(independent.round(), 1)
        elif family.is_discrete:
            independent = np.minimum(independent, _MOST_EVENTS / np.maximum(means, 1e-100))
        totals = amount * family.simulate(rng, means, independent, sd)
        if family.is_discrete:  # rounding at random keeps the expectation
            totals = np.floor(totals + rng.random(totals.shape))
        return totals

    def _rest(
        self, sizes: Floats, correlation: float, in_sample: Floats, in_population: Floats
    ) -> tuple[Sparse, Floats, Floats]:
        """The matrix that takes the sample's residuals to each area's total of them.

        It comes with each area's unsampled amount, and the independent amount that varies as much.
        """
        # The sampled units may be unlike the others, so it is their weighted mean residual that
        # speaks of the area's. It does so for as many units as its effective size, and for
        # more if they have unsampled neighbours in their PSUs.
        amount, areas = self.sample.units.amount, self.sample.areas
        mass = areas.sums(self.weight)
        effective = ratio(mass**2, areas.sums(self.weight**2 / amount))
        effective = np.minimum(effective * in_population / in_sample, sizes)
        adding = areas.matrix(self.weight * ratio(effective, mass)[areas.codes])
        rest = np.where(self.is_enumerated, 1, sizes - areas.sums(amount))
        unexplained = np.maximum(in_population * (sizes - effective), (1 - correlation) * rest)
        return adding, rest, rest**2 / unexplained

    def _own_means(
        self, modelled: Floats, draws: Draws, threads: int, control: _core.Control
    ) -> Floats:
        """Draws of each area's mean outcome, given the draws of its `modelled` mean."""
        units, areas, sizes = self.sample.units, self.sample.areas, self.sizes
        sampled, observed = areas.sums(units.amount), areas.sums(units.amount * units.outcome)
        if sizes is None or not np.isfinite(modelled).all():
            return np.where(self.is_enumerated, ratio(observed, sampled), modelled)
        adding, rest, independent = self._rest(sizes, *self._clustering(sizes, draws))
        residuals = adding @ units.outcome - self._in_sample.sums(adding, draws, threads, control)
        link = units.family.link
        means = np.clip((sizes * modelled + residuals - observed) / rest, link.lower, link.upper)
        totals = self._simulated_totals(means, rest, independent, draws)
        own: Floats = (observed + totals * ~self.is_enumerated) / sizes
        return np.minimum(own, link.upper)

    def _sampled_groups(self, groups: Grouping, rows: Integers) -> Integers:
        """The group of each of those sampled units, or -1 if the sample does not say."""
        table, names = self.sample.units.table.iloc[rows], list(groups.labels.names)
        table = table if all(name in table for name in names) else table.reset_index()
        if not all(name in table for name in names):
            return np.full(len(rows), -1)
        values = pd.MultiIndex.from_frame(table[names]) if names[1:] else pd.Index(table[names[0]])
        return groups.labels.get_indexer(values)

    def known(self, groups: Grouping) -> Floats:
        """The mean outcome of each row's group within its area, or NaN unless that is known.

        A part of an enumerated area is known if the sample divides the area as the population does.
        """
        units, areas, sizes = self.sample.units, self.sample.areas, self.population.sizes
        if not self.is_enumerated.any():
            return np.full(len(groups.codes), np.nan)
        parts, owners = self.areas.split_by(groups.codes)
        totals = units.amount * units.outcome
        is_known = self.is_enumerated & (owners.sums(None) == 1)
        values = ratio(areas.sums(totals), areas.sums(units.amount))[owners.codes]
        rows = np.flatnonzero((self.is_enumerated & ~is_known)[areas.codes])
        if len(rows):
            found = self._sampled_groups(groups, rows)
            keys = pd.MultiIndex.from_arrays([owners.codes, groups.codes[parts.members()]])
            places = keys.get_indexer(pd.MultiIndex.from_arrays([areas.codes[rows], found]))
            rows, seen = rows[places >= 0], Grouping(parts.labels, places[places >= 0])
            amounts = seen.sums(units.amount[rows])
            agrees = owners.sums(~_are_equal(amounts, parts.sums(sizes))) == 0
            values = np.where(agrees[owners.codes], ratio(seen.sums(totals[rows]), amounts), values)
            is_known |= agrees
        return np.where(is_known[owners.codes], values, np.nan)[parts.codes]

    def sums(self, groups: Grouping, draws: Draws, threads: int, control: _core.Control) -> Floats:
        """Rows share their area's departure from its model mean, so that all groupings add up."""
        from scipy import sparse

        modelled = self.means.sums(self.population.averaging(self.areas), draws, threads, control)
        own = self._own_means(modelled, draws, threads, control)
        known, averaging = self.known(groups), self.population.averaging(groups)
        free = averaging @ sparse.diags_array(np.isnan(known) * 1.0)
        of_areas = free @ self.areas.matrix().T
        if self.areas.parents(groups.codes) is not None:
            sums = map_draws(of_areas, own)
        elif self.means.link.is_identity:
            sums = self.means.sums(free, draws, threads, control)
            sums += map_draws(of_areas, own - modelled)
        else:
            sums = self._scaled_sums(free, groups, modelled, own, draws, threads, control)
        sums += averaging @ np.nan_to_num(known)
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
        """Scales the means in each area by one factor, which keeps them inside the link's range.

        Shares that must rise have their complements scaled instead.
        """
        parts, owners = self.areas.split_by(groups.codes)
        within, adding = self.population.averaging(parts), averaging @ parts.matrix().T
        latent, modelled, own = as_rows(draws.latent), as_rows(modelled), as_rows(own)
        sums, step = np.empty((len(latent), len(groups))), max(MOST_VALUES // len(parts), 1)
        for chunk in (slice(first, first + step) for first in range(0, len(latent), step)):
            some = replace(draws, latent=latent[None, chunk])
            means = self.means.sums(within, some, threads, control)[0]
            end = 1.0 * ((own[chunk] > modelled[chunk]) & (self.means.link.upper == 1))
            factor = (own[chunk] - end) / np.where(modelled[chunk] == end, 1, modelled[chunk] - end)
            end, factor = end[:, owners.codes], factor[:, owners.codes]
            sums[chunk] = map_draws(adding, end + factor * (means - end))
        return sums.reshape(*draws.latent.shape[:2], -1)


def _counts_units(sample: Sample, kind: str, sizes: Floats) -> bool:
    """Whether sizes that could hold the sample are counts of the units that it was drawn from.

    They may instead be in thousands, or be a larger sample's, or the sample may stand for its own
    population. The weights tell, if they add up to the population.
    """
    units, sampled = sample.units, sample.areas.sums(sample.units.amount)
    is_whole = _are_equal(sampled, sizes)
    if is_whole.all() or (units.family.amount != "exposure" and (sizes % 1 > 0).any()):
        return False
    # Events that were counted over everyone's trials or exposure are there to be smoothed.
    if units.are_rates and (is_whole.any() or np.all(units.weight == 1)):
        return False
    # An area is sampled in full if its weights are about one, or by chance if it is tiny.
    log_chance = -sample.areas.sums(np.log(np.maximum(units.weight / _AGREEMENT, 1)))
    if (log_chance[is_whole] < np.log(_LEAST_CHANCE)).any():
        return False
    if units.mass.sum() > _AGREEMENT * sizes.sum():
        return kind == "units" and units.family.link.is_identity and not is_whole.any()
    return bool(kind == "units" or _AGREEMENT * units.mass.sum() > sizes[sampled > 0].sum())
