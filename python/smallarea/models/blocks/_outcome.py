"""One outcome of a block model in one period, and its fit when there is no other."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats, InputError, Integers, Mask
from ...data import DesignMatrix, design_matrix
from ...inference import Mixing, Settings, interruptibly, sample
from ...results import BlockFit
from ...spec import (
    BOUNDED_SD,
    IID,
    BoundEffect,
    LinearPredictor,
    PredictorScale,
    bind_to_rows,
    checked_priors,
    constant_combination,
)
from ._built_in import BuiltInCovariates, read_constraints
from ._checks import MarginalChecks
from ._geography import Geography, KnownTotals, limits_of
from ._identification import (
    require_distinct_effects,
    require_identified_by_totals,
    warn_of_weak_terms,
)
from ._marginal import Marginal, QuasiLikelihood
from ._observations import LevelData, read_groups
from ._results import BlockResults

EFFICIENCY = 0.11  # a repeated run is dear, so no more is asked than the default draws need
BYTES_PER_BLOCK = 600  # in each chain: its histogram, and the state of each level


def bind_to_blocks(effects: Any, blocks: pd.DataFrame, own: str) -> list[BoundEffect]:
    bound = bind_to_rows(effects, blocks, [IID(own)], replaceable=False)[1]
    if any(effect.slope is not None for effect in bound):
        raise InputError("A block model takes no random slopes. Remove slope= from effects.")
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
        own: str,
        effects: Any,
        built_in: Any,
        total: Any,
        priors: Any,
        variance_model: Any,
        **stated_errors: Any,
    ) -> None:
        self.geography, self.own, self.priors = geography, own, checked_priors(priors)
        self._smoothed, self.known = variance_model is not None, KnownTotals.read(total, geography)
        self.group_table, self.data = read_groups(
            direct, outcome, geography, variance_model, **stated_errors
        )
        constraints = read_constraints(built_in, geography, self.data)
        occupied = geography.table.iloc[geography.rows]
        self._effects = bind_to_blocks(effects, occupied, own)
        self.sites = LevelData.of(geography.groups, geography, self.data, self.data.dispersion)
        self._use(design_matrix(terms, occupied), occupied)

        self._built_in: BuiltInCovariates | None = None
        if constraints:
            pilot = interruptibly(self.pilot)
            groups = self.levels(pilot)[geography.groups.name]
            self._built_in = BuiltInCovariates.at(pilot, constraints, groups, self.data)
            self._built_in.solved(pilot, groups)  # to refuse now, and not after sampling
            self._use(self._built_in.added_to(self.design, groups), occupied)

    def _use(self, design: DesignMatrix, occupied: pd.DataFrame) -> None:
        require_identified_by_totals(design, occupied, self.sites, self.geography.sizes)
        self.design = design
        self._predictor = self._predictor_of(
            design, self.sites.site >= 0, self._effects, self.scale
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
            own=self.own,
            effects=effects,
            scale=scale,
            priors=self.priors,
            default_sd=BOUNDED_SD,
            totals=len(self.sites.direct),
        )

    def predictor_among(
        self, places: Integers, count: int, effects: list[BoundEffect], scale: PredictorScale
    ) -> LinearPredictor:
        """For `count` blocks, where its own have those `places` and the others are empty."""
        source, sampled = np.zeros(count, dtype=np.intp), np.zeros(count, dtype=bool)
        source[places], sampled[places] = np.arange(len(places)), self.sites.site >= 0
        design = replace(self.design, values=self.design.values[source])
        return self._predictor_of(design, sampled, effects, scale)

    def _for_pilot(self) -> tuple[_core.Blocks, _core.Level]:
        sizes, predictor = self.geography.sizes, self._predictor
        likelihood = self.data.likelihood(predictor.scale, self.sites.site_units)
        blocks = _core.Blocks(predictor.for_sampler(None, slice(None)), sizes)
        return blocks, self.sites.for_sampler(sizes, likelihood)

    def marginal(self, log_rate: Floats, variances: Floats) -> Marginal:
        independent = [effect.levels for effect in self._effects if effect.structure is None]
        return Marginal(np.log(self.geography.sizes) + log_rate, variances, independent)

    def _marginal_at(self, latent: Floats) -> Marginal:
        return self.marginal(*self._predictor.fixed_part(latent))

    def pilot(self, control: _core.Control) -> Marginal:
        """Of this outcome and period alone, found without sampling."""
        return self._marginal_at(_core.fit_pilot(*self._for_pilot(), control).latent[None, None])

    def variance(self, marginal: Marginal | None) -> Floats:
        """The groups'. One that depends on the value is taken at the synthetic estimate."""
        data = self.data
        rate = (
            data.value
            if marginal is None
            else self.sites.units.sums(marginal.synthetic) / data.divisor
        )
        return data.variance_at(rate) * data.divisor**2

    def levels(self, marginal: Marginal | None) -> dict[str, LevelData]:
        return {
            name: LevelData.of(level, self.geography, self.data, self.variance(marginal))
            for name, level in self.geography.levels.items()
        }

    @property
    def limits(self) -> list[Floats]:
        return [limits_of(units, self.geography, self.known) for units in self.geography.stored]

    def results(
        self,
        parts: list[Floats],
        record: _core.HierarchyRecord,
        marginal: Marginal,
        levels: dict[str, LevelData],
        *,
        holds_plain: bool,
    ) -> BlockResults:
        groups = levels[self.geography.groups.name]
        if self._built_in is not None:
            marginal = self._built_in.solved_or_warned(marginal, groups)
            self._built_in.warn_of_large_moves(marginal, groups.units)
        warn_of_weak_terms(self.design, groups, marginal.synthetic)
        checks = MarginalChecks(
            QuasiLikelihood(marginal, levels, self.geography, self.known),
            self._predictor.design[:, : len(self.design.names)],
            [effect.levels.name for effect in self._effects],
        )
        return BlockResults(
            parts,
            holds_plain,
            record.blocks,
            record.plain_mean.mean(axis=1),
            {"sweeps": record.sweeps.min(axis=1), "memory": record.memory.max(axis=1)},
            self.limits,
            self.group_table,
            self.data,
            self._smoothed,
            checks,
            [effect.name for effect in self._effects if effect.structure is None],
        )

    def fit(
        self, settings: Settings, description: str, update: Callable[..., BlockFit]
    ) -> BlockFit:
        geography, predictor = self.geography, self._predictor
        settings.require_memory_for(
            sum(map(len, geography.stored)) + predictor.latent_count,
            BYTES_PER_BLOCK * len(geography.rows),
        )
        levels: dict[str, LevelData] = {}
        outputs = []

        def build(control: _core.Control) -> _core.Sampler:
            blocks, groups = self._for_pilot()
            pilot = _core.fit_pilot(blocks, groups, control)
            levels.update(self.levels(self._marginal_at(pilot.latent[None, None])))
            coarser = [level.for_sampler(geography.sizes) for level in levels.values()][:-1]
            outputs.append(
                _core.HierarchyOutput(
                    blocks,
                    [*coarser, groups],
                    pilot,
                    self.known.for_core(geography) if self.known else None,
                    [geography.partition(units) for units in geography.domains.values()],
                    settings.threads,
                    control,
                )
            )
            return _core.Sampler(pilot.model, outputs[0], control)

        mixing = Mixing(
            len(geography.rows), EFFICIENCY, [lower < upper for lower, upper in self.limits]
        )
        drawn = sample(build, predictor.parameter_draws, mixing, settings)
        predictor.refuse_runaway_sds(drawn.latent)

        marginal = self._marginal_at(drawn.latent)
        results = self.results(
            drawn.parts, outputs[0].record(), marginal, levels, holds_plain=False
        )
        fit = BlockFit(
            results,
            update,
            description=description,
            parameters=predictor.parameters(drawn.latent),
            effects=predictor.effects(drawn.latent),
            seed=settings.seed,
            threads=settings.threads,
            sampler=drawn.statistics,
            cross_validate=partial(results.loo, predictor, drawn.latent, settings.threads),
        )
        stored = geography.stored
        drawn.check.warn_unless_converged(
            fit.parameters.areas.index,
            [units.labels for units in stored],
            [units.name for units in stored],
        )
        groups = drawn.screenings[len(geography.levels) - 1]
        results.warn(groups.mean, groups.largest)
        predictor.warn_of_pressed_bounds(drawn.latent)
        return fit
