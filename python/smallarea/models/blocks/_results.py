"""From the sampler's arrays to a block model's estimates, checks and warnings."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ... import _core
from ...common import ConvergenceWarning, Floats, warn
from ...data import Grouping, as_rows, chunks, listing, map_draws
from ...inference import EstimateDensities, GroupPredictors
from ...results import (
    BlockChecks,
    BlockSketches,
    DirectEstimates,
    Estimates,
    Loo,
    warn_of_dominant_draws,
)
from ...spec import AreaData, LinearPredictor
from .._area_checks import predictive_p_value, warn_of_drift
from ._checks import MarginalChecks
from ._geography import Geography, limits_of

_LARGEST_MEMORY = 0.2  # above anything that ends the warm-up's search for enough sweeps


@dataclass(frozen=True)
class BlockResults:
    """The `BlockSource` of a fit that was just sampled."""

    parts: list[Floats]  # each level, each domain, and the groups' ratios by parent
    holds_plain: bool  # the last part is instead the groups before their adjustment
    blocks: _core.Sketches
    plain_mean: Floats  # of each block
    inner: dict[str, Floats]  # how the coarser levels' chains mixed
    limits: list[Floats]  # of each level and domain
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
        return groups.by_unit(groups.variance)

    def _totals(
        self, draws: Floats, table: pd.DataFrame, limits: Floats, direct: DirectEstimates | None
    ) -> Estimates:
        size = self._geography.size_column
        return Estimates._trusted(
            draws, table, kind="total", size=size, limits=limits, direct=direct
        )

    @cached_property
    def levels(self) -> dict[str, Estimates]:
        geography, size = self._geography, self._geography.size_column
        every_group = np.arange(len(self.group_table))
        direct = self.data.direct_estimates(self._variance if self.smoothed else None, every_group)
        occupied = np.array(self.group_table[size] > 0, dtype=float)
        found = {}
        for k, (name, level) in enumerate(geography.levels.items()):
            table, summed = self.group_table.copy(), direct
            if level is not geography.groups:
                parents = geography.of_groups(level)
                table = parents.common_columns(table)
                table[size] = level.sums(geography.all_sizes)
                summed = direct.aggregate(parents.matrix(occupied))
            found[name] = self._totals(self.parts[k], table, self.limits[k], summed)
        return found

    @cached_property
    def domains(self) -> dict[tuple[str, ...], Estimates]:
        geography = self._geography
        return {
            names: self._totals(self.parts[k], geography.unit_table(units), self.limits[k], None)
            for k, (names, units) in enumerate(geography.domains.items(), len(geography.levels))
        }

    def _plain_draws(self, level: Grouping) -> Floats:
        """Undoes the ratio adjustment, a few draws at a time."""
        geography, known = self._geography, self.marginal.estimates.known
        adjusted, ratios = self.parts[len(geography.levels) - 1], self.parts[-1]
        above = [*([known.units] if known else []), *geography.levels.values()][:-1]
        if self.holds_plain:
            adding = geography.of_groups(level).matrix(np.ones(len(geography.groups)))
            return ratios if level is geography.groups else map_draws(adding, ratios)
        if not above:
            return adjusted
        parents = geography.of_groups(above[-1]).codes
        adding = geography.of_groups(level).matrix(np.ones(len(parents)))
        plain = np.empty((*adjusted.shape[:2], len(level)))
        for chunk in chunks(as_rows(adjusted)):
            groups = as_rows(adjusted)[chunk] / as_rows(ratios)[chunk].take(parents, axis=1)
            as_rows(plain)[chunk] = (
                groups if level is geography.groups else map_draws(adding, groups)
            )
        return plain

    def plain(self, name: str) -> Estimates:
        level, adjusted = self._geography.levels[name], self.levels[name]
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
        """Of every block, in the user's order."""
        return self._geography.as_given(self.plain_mean)

    def checks(self) -> BlockChecks:
        groups = self._geography.groups
        table = self.quasi_likelihood(groups.name)[["synthetic", "quasi_likelihood", "shrinkage"]]
        table.insert(2, "posterior_mean", groups.sums(self._plain_means))
        blocks = self.quasi_likelihood(None)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.array([self._plain_means, blocks["quasi_likelihood"]]) / np.array(
                blocks["synthetic"]
            )
            effects = np.log(np.where(ratios > 0, ratios, np.nan))
        return BlockChecks(
            predictive_p_value(self.data, self._plain_draws(groups), np.arange(len(groups))),
            table.join(self.marginal.residuals()),
            self.marginal.effect_tests.assign(**self.inner),
            pd.DataFrame(effects.T, index=blocks.index, columns=["posterior", "quasi_likelihood"]),
            {name: f"sd({name})" for name in self.independent_effects},
        )

    def loo(self, predictor: LinearPredictor, latent: Floats, threads: int) -> Loo:
        """Of the plain group-level posterior."""
        geography, sampled = self._geography, self.data.sampled
        group = np.where(sampled, np.cumsum(sampled) - 1, -1)[
            geography.occupied(geography.groups).codes
        ]
        densities = EstimateDensities(
            self.data,
            GroupPredictors(predictor, group, geography.sizes, latent, threads),
            self._plain_draws(geography.groups),
            np.arange(len(sampled)),
            threads,
        )
        return densities.loo(densities.figures())

    def warn(self, mean: Floats, largest: Floats) -> None:
        """Given those figures of the groups' draws."""
        geography, known = self._geography, self.marginal.estimates.known
        warn_of_dominant_draws(self.levels[geography.groups.name], mean, largest)
        warn_of_drift(self.data, geography.groups.sums(self._plain_means), self._variance)
        stale = ~(self.inner["memory"] < _LARGEST_MEMORY)
        if stale.any():
            warn(
                "The inner chains of the level "
                f"{listing(np.array([*geography.levels][:-1])[stale])} mix too slowly, so its "
                "draws may not follow their conditional. Leave that level out of levels=, or use "
                "fewer effects.",
                ConvergenceWarning,
            )
        self.marginal.warn_of_missing_effects()
        if known is not None:
            factor = known.values / np.maximum(known.units.sums(self._plain_means), 1e-300)
            far = (known.values > 0) & ((factor > 1.5) | (factor < 1 / 1.5))
            if far.any():
                warn(
                    f"total is {factor[far][0]:.3g} times what the survey gives, for "
                    f"{known.units.describe(far)}. Check that both count the same people, in the "
                    "same units."
                )
