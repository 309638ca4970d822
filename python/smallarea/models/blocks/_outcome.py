"""One outcome of a block model in one period, and its specification when there is no other."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats, InputError, Integers, Mask, option
from ...data import DesignMatrix, design_matrix
from ...inference import EstimateDensities, GroupPredictors, interruptibly
from ...results import FitData, Loo, Part, Results, Run, Targets
from ...spec import (
    IID,
    Approximated,
    BoundEffect,
    LinearPredictor,
    Observations,
    PredictorScale,
    Specification,
    bind_to_rows,
    checked_priors,
    constant_combination,
)
from ...survey import DesignSamples, Handling, SampleFacts
from ._built_in import BuiltInCovariates, read_constraints
from ._geography import Geography, KnownTotals, limits_of
from ._marginal import Marginal, MarginalChecks, QuasiLikelihood
from ._observations import (
    LevelData,
    read_groups,
    require_distinct_effects,
    require_identified_by_totals,
    warn_of_weak_terms,
)
from ._results import BlockResults

EFFICIENCY = 0.11  # repeating a run is costly, so this asks only what the default draws need
BYTES_PER_BLOCK = 600  # each chain holds a block's histogram, and its state at each level


def bind_to_blocks(effects: Any, blocks: pd.DataFrame, block_effect: str) -> list[BoundEffect]:
    bound = bind_to_rows(effects, blocks, [IID(block_effect)], replaceable=False)[1]
    if any(effect.slope is not None and not effect.is_curve for effect in bound):
        raise InputError(
            "A block model takes no random slopes.",
            remedy=f"Remove {option('effects.slope')} from effects.",
        )
    require_distinct_effects([effect.levels for effect in bound if effect.structure is None])
    return bound


class BlockOutcome:
    def __init__(
        self,
        geography: Geography,
        direct: Any,
        outcome: str,
        terms: Any,
        *,
        block_effect: str,
        effects: Any,
        built_in: Any,
        total: Any,
        priors: Any,
        n: Any,
        variance_model: Any,
        **stated_errors: Any,
    ) -> None:
        self.geography, self.block_effect = geography, block_effect
        self.priors = checked_priors(priors)
        self.known, self._n = KnownTotals.read(total, geography), n
        occupied = geography.table.iloc[geography.rows]
        design = design_matrix(terms, occupied)
        self.groups = read_groups(
            direct,
            outcome,
            geography,
            design,
            n=n,
            variance_model=variance_model,
            **stated_errors,
        )
        self.group_table, self.data = self.groups.table, self.groups.data
        self._smoothed = variance_model is not None or self.groups.pooled is not None
        constraints = read_constraints(built_in, geography, self.data)
        self._effects = bind_to_blocks(effects, occupied, block_effect)
        self.observations = LevelData.of(
            geography.groups, geography, self.data, self.data.dispersion
        )
        self._use(design, occupied)
        if not self._smoothed:
            self.facts.warn_of_following_errors()

        self._built_in: BuiltInCovariates | None = None
        if constraints:
            pilot = interruptibly(self.pilot)
            variance = self._variance_at(pilot)
            groups = LevelData.of(geography.groups, geography, self.data, variance)
            self._built_in = BuiltInCovariates.at(pilot, constraints, groups, self.data)
            self._built_in.solved(pilot, groups)  # to refuse now, and not after sampling
            self._use(self._built_in.added_to(self.design, groups), occupied)

    def _use(self, design: DesignMatrix, occupied: pd.DataFrame) -> None:
        require_identified_by_totals(design, occupied, self.observations, self.geography.sizes)
        self.design = design
        self.predictor = self._predictor_of(
            design, self.observations.observation >= 0, self._effects, self.scale
        )

    @cached_property
    def facts(self) -> SampleFacts:
        """What the sample shows, and which of its faults this model is open to."""
        data, samples = self.data, self.groups.samples
        design = self._n if isinstance(self._n, DesignSamples) else None
        cure = f"Use {option('family', 'auto')}, which pools the variances."
        if design is None:
            cure = f"Give each group's respondents in {option('n')}, which pools the variances."
        facts = SampleFacts.of_table(
            data.value,
            np.sqrt(data.errors.variance) / data.divisor,
            n=None if samples is None else samples.respondents,
            size=data.divisor,
            covariates=self.groups.covariates,
            log_scale=True,
            respondents=None if design is None else design.facts,
        )
        return facts.handled(
            Handling(
                given_variances=None if self._smoothed else cure,
                has_effective_sizes=not data.is_normal,
            )
        )

    @property
    def scale(self) -> PredictorScale:
        return self.data.predictor_scale(has_constant=True)

    def _predictor_of(
        self, design: DesignMatrix, sampled: Mask, effects: list[BoundEffect], scale: PredictorScale
    ) -> LinearPredictor:
        return LinearPredictor(
            design,
            sampled,
            constant=constant_combination(design.values),
            link=self.data.link,
            area_effect=self.block_effect,
            effects=effects,
            scale=scale,
            priors=self.priors,
            totals=len(self.observations.direct),
        )

    def predictor_among(
        self, places: Integers, count: int, effects: list[BoundEffect], scale: PredictorScale
    ) -> LinearPredictor:
        """The predictor of `count` blocks. This outcome's are at `places`; the rest are empty."""
        source, sampled = np.zeros(count, dtype=np.intp), np.zeros(count, dtype=bool)
        source[places], sampled[places] = np.arange(len(places)), self.observations.observation >= 0
        design = replace(self.design, values=self.design.values[source])
        return self._predictor_of(design, sampled, effects, scale)

    def for_sampler(self) -> tuple[_core.Blocks, _core.Level]:
        sizes, predictor = self.geography.sizes, self.predictor
        likelihood = self.data.likelihood(self.observations.observed_areas)
        blocks = _core.Blocks(predictor.by_area(None, slice(None)), sizes)
        return blocks, self.observations.for_sampler(sizes, likelihood)

    def marginal(self, log_rate: Floats, variances: Floats) -> Marginal:
        independent = [effect.levels for effect in self._effects if effect.structure is None]
        return Marginal(np.log(self.geography.sizes) + log_rate, variances, independent)

    def marginal_at(self, latent: Floats) -> Marginal:
        return self.marginal(*self.predictor.fixed_part(latent))

    def pilot(self, control: _core.Control) -> Marginal:
        """The marginal model of this outcome and period alone, found without sampling."""
        return self.marginal_at(_core.fit_pilot(*self.for_sampler(), control).latent[None, None])

    @cached_property
    def variance(self) -> Floats:
        """The groups' variances. One that depends on the value is taken at a pilot's estimate."""
        if self.data.power or not self.data.is_normal:
            return self._variance_at(interruptibly(self.pilot))
        return self.data.dispersion * self.data.divisor**2

    def _variance_at(self, marginal: Marginal) -> Floats:
        rate = self.observations.areas.sums(marginal.synthetic) / self.data.divisor
        return self.data.variance_at(rate) * self.data.divisor**2

    @cached_property
    def levels(self) -> dict[str, LevelData]:
        return {
            name: LevelData.of(level, self.geography, self.data, self.variance)
            for name, level in self.geography.all_levels.items()
        }

    @cached_property
    def limits(self) -> list[Floats]:
        return [limits_of(areas, self.geography, self.known) for areas in self.geography.stored]

    def results(
        self,
        parts: list[Floats],
        record: _core.HierarchyRecord,
        marginal: Marginal,
        *,
        holds_plain: bool,
    ) -> BlockResults:
        groups = self.levels[self.geography.groups.name]
        if self._built_in is not None:
            marginal = self._built_in.solved_or_warned(marginal, groups)
            self._built_in.warn_of_large_moves(marginal, groups.areas)
        warn_of_weak_terms(self.design, groups, marginal.synthetic)
        checks = MarginalChecks(
            QuasiLikelihood(marginal, self.levels, self.geography, self.known),
            self.predictor.design[:, : len(self.design.names)],
            [effect.levels.name for effect in self._effects if effect.slope is None],
        )
        return BlockResults(
            parts,
            holds_plain,
            record.blocks,
            record.plain_mean.mean(axis=1),
            int(record.unraked.sum()),
            {"sweeps": record.sweeps.min(axis=1), "memory": record.memory.max(axis=1)},
            self.limits,
            self.group_table,
            self.data,
            self._smoothed,
            checks,
            [effect.name for effect in self._effects if effect.structure is None],
        )


@dataclass(frozen=True)
class Hierarchy(Observations, Targets):
    """The groups' direct totals of one outcome, and the HFHB estimates of every level."""

    outcome: BlockOutcome

    @property
    def specification(self) -> Specification[Targets]:
        rows = len(self.outcome.geography.rows)
        return Specification(self.outcome.predictor, self, self, rows, EFFICIENCY)

    @property
    def parts(self) -> list[Part]:
        stored = zip(self.outcome.geography.stored, self.outcome.limits, strict=True)
        return [Part(areas.labels, areas.name, lower < upper) for areas, (lower, upper) in stored]

    @property
    def memory(self) -> tuple[int, int]:
        geography = self.outcome.geography
        plain = len(geography.groups) if geography.crossed else 0
        return sum(map(len, geography.stored)) + plain, BYTES_PER_BLOCK * len(geography.rows)

    def approximate(self, control: _core.Control) -> Approximated:
        pilot = _core.fit_pilot(*self.outcome.for_sampler(), control)
        return Approximated(_core.approximate_by_area(pilot.model, control), pilot)

    def output(
        self, approximated: Approximated, threads: int, control: _core.Control
    ) -> _core.Output:
        assert approximated.linearisation is not None
        outcome, geography = self.outcome, self.outcome.geography
        blocks, groups = outcome.for_sampler()
        coarser = [level.for_sampler(geography.sizes) for level in [*outcome.levels.values()][:-1]]
        return _core.HierarchyOutput(
            blocks,
            [*coarser, groups],
            approximated.linearisation,
            outcome.known.for_core(geography) if outcome.known else None,
            [geography.partition(areas) for areas in geography.domains.values()],
            threads,
            control,
            len(geography.crossed),
        )

    def results(self, run: Run, threads: int) -> Results:
        assert isinstance(run.output, _core.HierarchyOutput)
        marginal = self.outcome.marginal_at(run.draws.latent)
        record, is_crossed = run.output.record(), bool(self.outcome.geography.crossed)
        blocks = self.outcome.results(run.parts, record, marginal, holds_plain=is_crossed)
        groups = run.screenings[len(blocks.levels) - 1]
        blocks.warn(groups.mean, groups.largest)
        return Results([*blocks.levels.values()][-1], blocks=blocks)

    def loo(self, fit: FitData) -> Loo:
        """Cross-validates the plain group-level posterior."""
        assert fit.results.blocks is not None
        data, geography, draws = self.outcome.data, self.outcome.geography, fit.posterior[1]
        number = np.where(data.sampled, np.cumsum(data.sampled) - 1, -1)
        group = number[geography.groups.codes[geography.rows]]
        densities = EstimateDensities(
            data,
            GroupPredictors(self.outcome.predictor, group, geography.sizes, draws, fit.threads),
            fit.results.blocks.plain(geography.groups.name).draws,
            np.arange(len(number)),
            fit.threads,
        )
        return densities.loo(densities.figures())
