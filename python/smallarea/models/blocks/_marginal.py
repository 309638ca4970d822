"""The log-normal marginal model at given parameters, and its quasi-likelihood estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats
from ...data import Grouping
from ._geography import Geography, KnownTotals
from ._observations import LevelData


@dataclass(frozen=True)
class Marginal:
    """Arrays by block are in the sampler's order."""

    log_median: Floats
    variances: Floats  # of the blocks' own effect, and then of each further one
    effects: Sequence[Grouping]

    @property
    def synthetic(self) -> Floats:
        means: Floats = np.exp(self.log_median + self.variances.sum() / 2)
        return means

    def moments(self) -> _core.LogNormalMoments:
        levels = [_core.Partition(len(effect), effect.codes) for effect in self.effects]
        return _core.LogNormalMoments(
            self.log_median, self.variances[0], levels, self.variances[1:]
        )

    def given(self, level: LevelData) -> _core.MarginalModel:
        return _core.MarginalModel(self.moments(), level.for_marginal())

    def shifted(self, change: Floats) -> Marginal:
        return Marginal(self.log_median + change, self.variances, self.effects)


@dataclass(frozen=True)
class QuasiLikelihood:
    """The frequentist estimates of every level, each from its own data."""

    marginal: Marginal
    levels: dict[str, LevelData]
    geography: Geography
    known: KnownTotals | None

    @cached_property
    def _estimates(self) -> tuple[list[Floats], list[Floats]]:
        """Each level and then the blocks: as they come, and ratio-adjusted from the top down."""
        plain, partitions = [], []
        for level in self.levels.values():
            blocks = self.marginal.given(level).quasi_likelihood()
            plain.append(level.units.sums(blocks))
            partitions.append(_core.Partition(len(level.units), level.units.codes))
        plain.append(blocks)
        partitions.append(_core.Partition(len(blocks), np.arange(len(blocks))))
        known = self.known.for_core(self.geography) if self.known else None
        return plain, _core.ratio_adjusted(partitions, known, plain)

    def of_level(self, name: str) -> pd.DataFrame:
        level, position = self.levels[name], list(self.levels).index(name)
        plain, adjusted = (estimates[position] for estimates in self._estimates)
        moments = self.marginal.moments()
        loadings = level.units.matrix(np.ones(len(moments.own))) @ moments.loadings
        observed = _core.MarginalModel(moments, level.for_marginal()).model_variance()
        columns = {
            "synthetic": level.units.sums(moments.mean),
            "model_sd": np.sqrt(level.units.sums(moments.own) + (loadings**2).sum(axis=1)),
            "shrinkage": level.by_unit(level.variance / (level.variance + observed), fill=1),
            "quasi_likelihood": plain,
            "adjusted": adjusted,
        }
        return pd.DataFrame(columns, index=level.units.labels)

    def of_blocks(self) -> pd.DataFrame:
        plain, adjusted = (estimates[-1] for estimates in self._estimates)
        values = self.geography.as_given(np.array([self.marginal.synthetic, plain, adjusted]))
        names = ["synthetic", "quasi_likelihood", "adjusted"]
        return pd.DataFrame(values.T, index=self.geography.table.index, columns=names)
