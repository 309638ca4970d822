"""A block model's estimates, checks and warnings, made from the sampler's arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ... import _core
from ...common import ConvergenceWarning, Floats, Sparse, option, warn
from ...data import Grouping, as_rows, chunks, listing, map_draws
from ...results import (
    BlockChecks,
    BlockSketches,
    DirectEstimates,
    EstimatesData,
    interleaved,
    tables_side_by_side,
    warn_of_dominant_draws,
)
from ...spec import AreaData
from .._checks import predictive_p_value, warn_of_drift
from .._outcomes import JointData
from ._geography import Geography, limits_of
from ._marginal import MarginalChecks

_LARGEST_AUTOCORRELATION = 0.2  # the warm-up adds sweeps until it is below this, if it can


@dataclass(frozen=True)
class BlockResults:
    """The `BlockSource` of a fit that was just sampled."""

    parts: list[Floats]  # each level, each domain, and the groups' ratios by parent
    holds_plain: bool  # whether the last part holds the unadjusted groups in place of the ratios
    blocks: _core.Sketches
    plain_mean: Floats  # each block's posterior mean before the ratio adjustment
    unraked: int  # the number of draws in which the raking did not converge
    inner: dict[str, Floats]  # how the coarser levels' chains mixed
    limits: list[Floats]  # the range of the totals in each level and domain
    group_table: pd.DataFrame
    data: AreaData
    smoothed: bool
    marginal: MarginalChecks
    independent_effects: list[str]

    @property
    def _geography(self) -> Geography:
        return self.marginal.estimates.geography

    @property
    def _variance(self) -> Floats:
        groups = self.marginal.estimates.levels[self._geography.groups.name]
        return groups.by_area(groups.variance)

    def _totals(
        self, draws: Floats, table: pd.DataFrame, limits: Floats, direct: DirectEstimates | None
    ) -> EstimatesData:
        size = self._geography.size_column
        return EstimatesData._trusted(
            draws, table, kind="total", size=size, limits=limits, direct=direct
        )

    @cached_property
    def levels(self) -> dict[str, EstimatesData]:
        geography, size = self._geography, self._geography.size_column
        every_group = np.arange(len(self.group_table))
        direct = DirectEstimates.of_areas(
            self.data, self._variance if self.smoothed else None, every_group
        )
        occupied = np.array(self.group_table[size] > 0, dtype=float)
        found = {}
        for k, (name, level) in enumerate(geography.all_levels.items()):
            table, summed = self.group_table.copy(), direct
            if level is not geography.groups:
                parents = geography.groups.within(level)
                table = parents.common_columns(table)
                table[size] = level.sums(geography.all_sizes)
                summed = direct.aggregate(parents.matrix(occupied))
            found[name] = self._totals(self.parts[k], table, self.limits[k], summed)
        return found

    @cached_property
    def domains(self) -> dict[tuple[str, ...], EstimatesData]:
        geography = self._geography
        return {
            names: self._totals(self.parts[k], geography.area_table(areas), self.limits[k], None)
            for k, (names, areas) in enumerate(geography.domains.items(), len(geography.all_levels))
        }

    def _plain_draws(self, level: Grouping) -> Floats:
        """Undoes the ratio adjustment, a few draws at a time."""
        geography, known = self._geography, self.marginal.estimates.known
        adjusted, ratios = self.parts[len(geography.all_levels) - 1], self.parts[-1]
        above = [*([known.areas] if known else []), *geography.levels.values()][:-1]
        adding = geography.groups.within(level).matrix()
        if self.holds_plain:
            return ratios if level is geography.groups else map_draws(adding, ratios)
        if not above:
            return adjusted
        parents = geography.groups.within(above[-1]).codes
        plain = np.empty((*adjusted.shape[:2], len(level)))
        for chunk in chunks(as_rows(adjusted)):
            groups = as_rows(adjusted)[chunk] / as_rows(ratios)[chunk].take(parents, axis=1)
            as_rows(plain)[chunk] = (
                groups if level is geography.groups else map_draws(adding, groups)
            )
        return plain

    def plain(self, name: str) -> EstimatesData:
        level, adjusted = self._geography.all_levels[name], self.levels[name]
        limits = limits_of(level, self._geography, None)
        return self._totals(
            self._plain_draws(level), adjusted.areas.copy(), limits, adjusted._direct
        )

    def quasi_likelihood(self, name: str | None) -> pd.DataFrame:
        estimates = self.marginal.estimates
        return estimates.of_blocks() if name is None else estimates.of_level(name)

    @property
    def block_table(self) -> pd.DataFrame:
        return self._geography.table

    def sketches(self) -> list[BlockSketches]:
        return [BlockSketches(self.blocks, self._geography.rows)]

    @property
    def _plain_means(self) -> Floats:
        """The plain posterior mean of every block, in the user's order."""
        return self._geography.as_given(self.plain_mean)

    def checks(self) -> BlockChecks:
        groups = self._geography.groups
        table = self.quasi_likelihood(groups.name)[["synthetic", "quasi_likelihood", "shrinkage"]]
        table.insert(2, "posterior_mean", groups.sums(self._plain_means))
        blocks = self.quasi_likelihood(None)
        estimates = np.array([self._plain_means, blocks["quasi_likelihood"]])
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = estimates / np.array(blocks["synthetic"])
            effects = np.log(np.where(ratios > 0, ratios, np.nan))
        return BlockChecks(
            predictive_p_value(self.data, self._plain_draws(groups), np.arange(len(groups))),
            table.join(self.marginal.residuals()),
            self.marginal.effect_tests.assign(**self.inner),
            pd.DataFrame(effects.T, index=blocks.index, columns=["posterior", "quasi_likelihood"]),
            {name: f"sd({name})" for name in self.independent_effects},
        )

    def _warn_of_raking(self) -> None:
        crossed, draws = listing(self._geography.crossed), len(as_rows(self.parts[0]))
        if self.unraked:
            warn(
                f"The raking to the crossed level {crossed} did not converge in {self.unraked:,} "
                f"of {draws:,} draws. Margins can contradict each other where an area has people "
                "in few of the crossed categories, or where many levels cross. In those draws the "
                "groups concerned have only the ratios of the nested levels, and the crossed level "
                "is their sum, so all still adds up. "
                f"Merge such categories, or move the level to {option('domains')}."
            )
        elif self._geography.crossed and not self.marginal.estimates.is_raked:
            warn(
                f"The raking of the quasi-likelihood estimates to the crossed level {crossed} did "
                "not converge, so some of their adjusted values have only the ratios of the nested "
                "levels. Negative estimates can cause that. The posterior is not affected."
            )

    def warn(self, mean: Floats, largest: Floats) -> None:
        """Warns of doubtful results, given the mean and the largest of each group's draws."""
        geography, known = self._geography, self.marginal.estimates.known
        warn_of_dominant_draws(self.levels[geography.groups.name], mean, largest)
        warn_of_drift(self.data, geography.groups.sums(self._plain_means), self._variance)
        stale = ~(self.inner["memory"] < _LARGEST_AUTOCORRELATION)
        if stale.any():
            slow = np.array([*geography.all_levels][:-1])[stale]
            argument = "crossed" if set(slow) <= set(geography.crossed) else "levels"
            warn(
                "The inner chains of the level "
                f"{listing(slow)} mix too slowly, so its "
                "draws may not follow their conditional. Leave that level out of "
                f"{option(argument)}, or use fewer effects.",
                ConvergenceWarning,
            )
        self._warn_of_raking()
        self.marginal.warn_of_missing_effects()
        if known is not None:
            factor = known.values / np.maximum(known.areas.sums(self._plain_means), 1e-300)
            far = (known.values > 0) & ((factor > 1.5) | (factor < 1 / 1.5))
            if far.any():
                warn(
                    f"total is {factor[far][0]:.3g} times what the survey gives, for "
                    f"{known.areas.describe(far)}. Check that both count the same people, in the "
                    "same units."
                )


@dataclass(frozen=True)
class StackedResults:
    """The `BlockSource` of several outcomes, each of whose draws are views of the `parts`."""

    outcomes: Mapping[str, BlockResults]
    parts: list[Floats]
    data: JointData
    reference: int | None

    @property
    def _first(self) -> BlockResults:
        return next(iter(self.outcomes.values()))

    def _covariance(self, level: str) -> Sparse:
        geography = self._first.marginal.estimates.geography
        return self.data.given_covariance(
            geography.groups.within(geography.all_levels[level]).matrix()
        )

    @cached_property
    def levels(self) -> dict[str, EstimatesData]:
        return {
            level: EstimatesData._stacked(
                part,
                {name: each.levels[level] for name, each in self.outcomes.items()},
                self._covariance(level),
            )
            for level, part in zip(self._first.levels, self.parts, strict=False)
        }

    @cached_property
    def domains(self) -> dict[tuple[str, ...], EstimatesData]:
        return {
            by: EstimatesData._stacked(
                part, {name: each.domains[by] for name, each in self.outcomes.items()}
            )
            for by, part in zip(self._first.domains, self.parts[len(self.levels) :], strict=False)
        }

    def plain(self, name: str) -> EstimatesData:
        parts = {outcome: each.plain(name) for outcome, each in self.outcomes.items()}
        draws = self.parts[-1]
        if name != list(self.levels)[-1]:
            draws = interleaved([part.draws for part in parts.values()])
        return EstimatesData._stacked(draws, parts, self._covariance(name))

    def quasi_likelihood(self, name: str | None) -> pd.DataFrame:
        return tables_side_by_side(
            {outcome: each.quasi_likelihood(name) for outcome, each in self.outcomes.items()}
        )

    @cached_property
    def block_table(self) -> pd.DataFrame:
        return tables_side_by_side({name: each.block_table for name, each in self.outcomes.items()})

    def sketches(self) -> list[BlockSketches]:
        return [each for results in self.outcomes.values() for each in results.sketches()]

    def checks(self) -> BlockChecks:
        """The residuals come from each outcome's marginal model alone."""
        each = {name: part.checks() for name, part in self.outcomes.items()}
        columns = np.arange(self.parts[-1].shape[-1]).reshape(-1, len(each)).T.ravel()
        return BlockChecks(
            predictive_p_value(self.data.used, self.parts[-1], columns),
            tables_side_by_side({name: checks.areas for name, checks in each.items()}),
            tables_side_by_side({name: checks.levels for name, checks in each.items()}),
            tables_side_by_side({name: checks.block_effects for name, checks in each.items()}),
            {
                f"{name}: {effect}": f"{name}: {sd}"
                for k, (name, checks) in enumerate(each.items())
                for effect, sd in checks.independent_effects.items()
                if k != self.reference
            },
        )
