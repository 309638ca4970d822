"""The building-block model: small blocks, observed only as totals of groups."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ... import _core
from ..._errors import InputError
from ..._types import Floats
from ...data._formula import DesignMatrix, design_matrix, split_formula
from ...data._grouping import Grouping
from ...results._block_fit import BlockFit
from ...survey._domain_estimates import DomainEstimates
from ...survey._model_input import ModelInput
from ...survey._variance_models import SmoothedVariance, ValueDependentVariance
from .._coefficients import constant_combination
from ..effects._base import IID, Effect
from ..effects._arranging import bind_to_rows
from .._predictor import LinearPredictor
from .._priors import BOUNDED_SD, Priors, checked_priors
from .._sampling import Mixing, Settings, interruptibly, sample
from ._built_in import BuiltIn, BuiltInCovariates, read_constraints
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

_EFFICIENCY = 0.11  # a repeated run is dear, so no more is asked than the default draws need
_BYTES_PER_BLOCK = 600  # in each chain: its histogram, and the state of each level


class BlockModel:
    """One model for small blocks, which gives consistent estimates at every level above them.

    A block's total is ``size * exp(x'beta + effects + an independent effect of its own)``, and a
    group's direct estimate is normal about the sum over its blocks.

    Parameters
    ----------
    formula : str
        ``"direct ~ age + race + x"``. The left side names the column of `direct` that holds the
        estimated totals, by default "direct"; the right side names columns of `blocks`.
    blocks : pandas, Polars or Arrow table
        A row per block.
    direct : pandas, Polars or Arrow table
        A row per group, keyed by the last of `levels`. A group that is absent, or whose estimate
        is missing, is predicted.
    size : str
        The column of the blocks' population sizes. A block of size zero has a total of zero.
    levels : list of str
        Columns of `blocks`, each nested in the one before it, and ending with the groups.
    block : str, optional
        The column of the blocks' ids. By default they are known by the table's index.
    se, variance, moe, covariance, moe_level
        The groups' sampling errors, as for `AreaModel`.
    total : number or Series, optional
        The known grand total, or those of the first level's units. Every draw meets it.
    built_in : list of str or BuiltIn, optional
        Groupings whose totals the synthetic estimates reproduce.
    domains : list, optional
        Further groupings of the blocks to estimate, each a column or a tuple of columns to cross.
    effects : list of IID, SAR, BYM2, RandomWalk or AR1
        Effects that blocks share, such as ``IID("state")``.
    priors : Priors, optional
    variance_model : SmoothedVariance or ValueDependentVariance, optional
        Its formula can use the columns of `direct`, those that a group's blocks share, and the
        group's summed `size`.
    """

    covariance_treatment = "The sampling errors are used as given."

    def __init__(
        self,
        formula: str,
        blocks: Any,
        direct: Any,
        *,
        size: str,
        levels: Sequence[str],
        block: str | None = None,
        se: str | None = None,
        variance: str | None = None,
        moe: str | None = None,
        covariance: Any = None,
        moe_level: float | None = None,
        total: float | pd.Series | None = None,
        built_in: Sequence[str | Sequence[str] | BuiltIn] | BuiltIn | None = None,
        domains: Sequence[str | Sequence[str]] = (),
        effects: Iterable[Effect] = (),
        priors: Priors | None = None,
        variance_model: SmoothedVariance | ValueDependentVariance | None = None,
    ) -> None:
        self._formula, self._own, self._priors = formula, block or "block", checked_priors(priors)
        self._smoothed = variance_model is not None
        outcome, terms = split_formula(formula, default_outcome="direct")
        self._geography = geography = Geography.read(blocks, size, levels, block, domains)
        self._known = KnownTotals.read(total, geography)
        self._group_table, self._data = read_groups(
            direct,
            outcome,
            geography,
            variance_model,
            se=se,
            variance=variance,
            moe=moe,
            covariance=covariance,
            moe_level=moe_level,
        )
        constraints = read_constraints(built_in, geography, self._data)
        occupied = geography.table.iloc[geography.rows]
        _, self._effects = bind_to_rows(effects, occupied, [IID(self._own)], replaceable=False)
        if any(effect.slope is not None for effect in self._effects):
            raise InputError("A block model takes no random slopes. Remove slope= from effects.")
        require_distinct_effects(self._independent)
        self._sites = LevelData.of(geography.groups, geography, self._data, self._data.dispersion)
        self._use(design_matrix(terms, occupied), occupied)

        self._built_in: BuiltInCovariates | None = None
        if constraints:
            latent = interruptibly(
                lambda control: _core.fit_pilot(*self._for_pilot(), control)
            ).latent
            pilot = self._marginal(latent[None, None])
            groups = self._levels(pilot)[geography.groups.name]
            self._built_in = BuiltInCovariates.at(pilot, constraints, groups, self._data)
            self._built_in.solved(pilot, groups)  # to refuse now, and not after sampling
            self._use(self._built_in.added_to(self._design, groups), occupied)

    @classmethod
    def from_direct(
        cls,
        formula: str,
        blocks: Any,
        direct: DomainEstimates,
        *,
        covariance: str = "auto",
        **options: Any,
    ) -> BlockModel:
        """The model of a design's totals by the last of `levels`; see `AreaModel.from_direct`."""
        given = ModelInput.of(direct, formula, covariance, {"kind": "total", **options})
        del given.options["kind"]
        model = cls(given.formula, blocks, given.joined_to(None), **given.options)
        model.covariance_treatment = given.treatment
        return model

    def __repr__(self) -> str:
        geography = self._geography
        unsampled = int(np.sum(self._group_table[geography.size_column] > 0)) - len(
            self._sites.direct
        )
        return (
            f"BlockModel({self._formula!r}, {len(geography.table):,} blocks in "
            f"{len(geography.groups):,} groups"
            + (f" ({unsampled:,} unsampled)" if unsampled else "")
            + f", levels {' > '.join(geography.levels)})"
        )

    @property
    def _independent(self) -> list[Grouping]:
        return [effect.levels for effect in self._effects if effect.structure is None]

    def _use(self, design: DesignMatrix, occupied: pd.DataFrame) -> None:
        require_identified_by_totals(design, occupied, self._sites, self._geography.sizes)
        self._design = design
        self._predictor = LinearPredictor(
            design,
            self._sites.site >= 0,
            constant=constant_combination(design.values),
            own=self._own,
            effects=self._effects,
            scale=self._data.predictor_scale(has_constant=True),
            priors=self._priors,
            default_sd=BOUNDED_SD,
            totals=len(self._sites.direct),
        )

    def _for_pilot(self) -> tuple[_core.Blocks, _core.Level]:
        sizes, predictor = self._geography.sizes, self._predictor
        likelihood = self._data.likelihood(predictor.scale, self._sites.site_units)
        blocks = _core.Blocks(predictor.for_sampler(None, slice(None)), sizes)
        return blocks, self._sites.for_sampler(sizes, likelihood)

    def _marginal(self, latent: Floats) -> Marginal:
        fixed, variances = self._predictor.fixed_part(latent)
        return Marginal(np.log(self._geography.sizes) + fixed, variances, self._independent)

    def _levels(self, marginal: Marginal) -> dict[str, LevelData]:
        """A variance that depends on the value is taken at the synthetic estimate."""
        data, geography = self._data, self._geography
        rate = self._sites.units.sums(marginal.synthetic) / data.divisor
        variance = data.variance_at(rate) * data.divisor**2
        return {
            name: LevelData.of(level, geography, data, variance)
            for name, level in geography.levels.items()
        }

    def fit(
        self,
        *,
        draws: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> BlockFit:
        """Sample the HFHB posterior. The options are those of `AreaModel.fit`.

        Warns
        -----
        ConvergenceWarning, DataWarning
            When the result should not be published as it is.
        """
        settings = Settings.checked(draws, chains, seed, threads, progress)
        geography, predictor = self._geography, self._predictor
        stored = [*geography.levels.values(), *geography.domains.values()]
        settings.require_memory_for(
            sum(map(len, stored)) + predictor.latent_count, _BYTES_PER_BLOCK * len(geography.rows)
        )
        limits = [limits_of(units, geography, self._known) for units in stored]
        levels: dict[str, LevelData] = {}
        outputs = []

        def build(control: _core.Control) -> _core.Sampler:
            blocks, groups = self._for_pilot()
            pilot = _core.fit_pilot(blocks, groups, control)
            levels.update(self._levels(self._marginal(pilot.latent[None, None])))
            coarser = [level.for_sampler(geography.sizes) for level in levels.values()][:-1]
            outputs.append(
                _core.HierarchyOutput(
                    blocks,
                    [*coarser, groups],
                    pilot,
                    self._known.for_core(geography) if self._known else None,
                    [geography.partition(units) for units in geography.domains.values()],
                    settings.threads,
                    control,
                )
            )
            return _core.Sampler(pilot.model, outputs[0], control)

        mixing = Mixing(
            len(geography.rows), _EFFICIENCY, [lower < upper for lower, upper in limits]
        )
        drawn = sample(build, predictor.parameter_draws, mixing, settings)
        predictor.refuse_runaway_sds(drawn.latent)

        marginal, groups = self._marginal(drawn.latent), levels[geography.groups.name]
        if self._built_in is not None:
            marginal = self._built_in.solved_or_warned(marginal, groups)
        checks = MarginalChecks(
            QuasiLikelihood(marginal, levels, geography, self._known),
            predictor.design[:, : len(self._design.names)],
            [effect.name for effect in self._effects],
        )
        record = outputs[0].record()
        results = BlockResults(
            drawn.parts,
            record.blocks,
            record.plain_mean.mean(axis=1),
            {"sweeps": record.sweeps.min(axis=1), "memory": record.memory.max(axis=1)},
            limits,
            self._group_table,
            self._data,
            self._smoothed,
            checks,
        )
        fit = BlockFit(
            results,
            description=repr(self),
            parameters=predictor.parameters(drawn.latent),
            effects=predictor.effects(drawn.latent),
            seed=settings.seed,
            threads=settings.threads,
            sampler=drawn.statistics,
            cross_validate=partial(results.loo, predictor, drawn.latent, settings.threads),
        )
        results.warn(drawn, fit.parameters.areas.index)
        predictor.warn_of_pressed_bounds(drawn.latent)
        warn_of_weak_terms(self._design, groups, marginal.synthetic)
        if self._built_in is not None:
            self._built_in.warn_of_large_moves(marginal, groups.units)
        return fit
