"""The log-normal marginal model: its quasi-likelihood estimates, residuals and tests of effects."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats, Integers, Sparse, effect_option, warn
from ...data import Grouping, listing
from ._geography import Geography, KnownTotals, partition_of
from ._observations import LevelData

SIGNIFICANCE = 0.001


@dataclass(frozen=True)
class Marginal:
    """Arrays by block are in the sampler's order."""

    log_median: Floats
    variances: Floats  # the block effect's variance, and then each further effect's
    effects: Sequence[Grouping]

    @property
    def synthetic(self) -> Floats:
        means: Floats = np.exp(self.log_median + self.variances.sum() / 2)
        return means

    def moments(self) -> _core.LogNormalMoments:
        block, further = self.variances[0], self.variances[1:]
        levels = list(map(partition_of, self.effects))
        return _core.LogNormalMoments(self.log_median, block, levels, further)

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
    def _estimates(self) -> tuple[list[Floats], list[Floats], bool]:
        """The plain and the raked estimates of each level and of the blocks, and `is_raked`."""
        plain, partitions = [], []
        for level in self.levels.values():
            blocks = self.marginal.given(level).quasi_likelihood()
            plain.append(level.areas.sums(blocks))
            partitions.append(partition_of(level.areas))
        known = self.known.for_core(self.geography) if self.known else None
        raked, is_raked = _core.raked_levels(partitions, known, plain, len(self.geography.crossed))
        ratio = np.divide(raked[-1], plain[-1], out=np.ones(len(plain[-1])), where=plain[-1] != 0)
        return [*plain, blocks], [*raked, blocks * ratio[level.areas.codes]], is_raked

    @property
    def is_raked(self) -> bool:
        """Whether the raking of the adjusted estimates converged."""
        return self._estimates[2]

    def of_level(self, name: str) -> pd.DataFrame:
        level, position = self.levels[name], list(self.levels).index(name)
        plain, adjusted = (estimates[position] for estimates in self._estimates[:2])
        moments = self.marginal.moments()
        loadings = level.areas.matrix() @ moments.loadings
        observed = _core.MarginalModel(moments, level.for_marginal()).model_variance()
        columns = {
            "synthetic": level.areas.sums(moments.mean),
            "model_sd": np.sqrt(level.areas.sums(moments.own) + (loadings**2).sum(axis=1)),
            "shrinkage": level.by_area(level.variance / (level.variance + observed), fill=1),
            "quasi_likelihood": plain,
            "adjusted": adjusted,
        }
        return pd.DataFrame(columns, index=level.areas.labels)

    def of_blocks(self) -> pd.DataFrame:
        plain, adjusted = (estimates[-1] for estimates in self._estimates[:2])
        values = self.geography.as_given(np.array([self.marginal.synthetic, plain, adjusted]))
        names = ["synthetic", "quasi_likelihood", "adjusted"]
        return pd.DataFrame(values.T, index=self.geography.table.index, columns=names)


def _agreement_test(scores: Floats, variances: Floats, areas: Grouping) -> tuple[float, float]:
    """Whether independent scores in the same area agree more than chance would have them.

    Only products of different scores count, and their `variances` need be right only up to a
    factor. The p-value is that of the chi-squared curve with the same first three cumulants.
    """
    from scipy.special import chdtrc

    partners = areas.sums(variances)[areas.codes] - variances
    if not partners @ variances > 1e-9 * (variances @ variances):
        return np.nan, np.nan
    variances = variances * (partners @ scores**2) / (partners @ variances)
    first, second, third = (areas.sums(variances**power) for power in (1, 2, 3))
    variance = 2 * np.sum(first**2 - second)
    z = (np.sum(areas.sums(scores) ** 2) - scores @ scores) / np.sqrt(variance)
    skewness = 8 * np.sum(first**3 - 3 * first * second + 2 * third) / variance**1.5
    freedom = 8 / max(skewness, 1e-3) ** 2
    return z, chdtrc(freedom, max(freedom + z * np.sqrt(2 * freedom), 0))


@dataclass(frozen=True)
class MarginalChecks:
    estimates: QuasiLikelihood
    design: Sparse  # the coefficients' columns, with a row per block
    effects: Collection[str]  # the columns that have an effect

    def __getstate__(self) -> dict[str, object]:
        """The compiled model cannot be pickled, and is quickly made again."""
        return {name: value for name, value in vars(self).items() if name != "_model"}

    @property
    def _groups(self) -> LevelData:
        return [*self.estimates.levels.values()][-1]

    @cached_property
    def _model(self) -> _core.MarginalModel:
        return self.estimates.marginal.given(self._groups)

    @cached_property
    def _jacobian(self) -> Sparse:
        return self._groups.adding(self._model.block_means) @ self.design

    @cached_property
    def _most_precise_first(self) -> Integers:
        """Orders the groups by synthetic CV, since the direct CV would select on their errors."""
        return np.argsort(self._groups.variance / self._model.mean**2, kind="stable")

    def _residuals(self, order: Integers, *further: Sparse) -> _core.Residuals:
        from scipy import sparse

        fixed = sparse.csc_matrix(sparse.hstack([self._jacobian, *further]))
        return self._model.residuals(fixed, order)

    def residuals(self) -> pd.DataFrame:
        forwards = self._residuals(self._most_precise_first)
        # Decorrelating residuals in one order is predicting them in the opposite one.
        backwards = self._residuals(self._most_precise_first[::-1].copy())
        columns = {
            "residual": forwards.standardised,
            "cholesky": backwards.one_step,
            "one_step": forwards.one_step,
            "two_step": forwards.two_step,
            "effect": forwards.effect,
            "precision_rank": np.argsort(self._most_precise_first).astype(float) + 1,
        }
        return pd.DataFrame(
            {name: self._groups.by_area(values) for name, values in columns.items()},
            index=self._groups.areas.labels,
        )

    @cached_property
    def effect_tests(self) -> pd.DataFrame:
        """Tests whether the children of one area err alike, at each level without an effect.

        The areas of the level above get free coefficients, and children are summed, so that an
        effect missing at another level is not blamed on this one.
        """
        geography, observed, mean = (
            self.estimates.geography,
            self._groups.observed_areas,
            self._model.mean,
        )
        levels = {
            name: geography.groups.within(level).take(observed)
            for name, level in geography.all_levels.items()
        }
        nested = [Grouping.whole(len(observed)), *(levels[name] for name in geography.levels)]
        with_effects = [set(name.split(" by ")) for name in self.effects]
        weight = mean / np.sqrt(self._groups.variance + self._model.model_variance())
        rows = []
        for k, (name, level) in enumerate([*levels.items()][:-1]):
            if name in geography.crossed:
                # Its children are its parts in the first nested level that cuts through it.
                cutting = (j for j, each in enumerate(nested) if level.straddles(each).any())
                j = next(cutting, len(nested) - 1)
                above, children = nested[j - 1], level.split_by(nested[j].codes)[0]
            else:
                above, children = nested[k], nested[k + 2]
            z, p_value = np.nan, np.nan
            has_siblings = len(np.unique(level.codes)) > len(np.unique(above.codes))
            if has_siblings and set(name.split(" by ")) not in with_effects:
                residual = self._residuals(self._most_precise_first, above.matrix(mean).T).one_step
                scores = np.nan_to_num(weight * residual)
                variances = weight**2 * ~np.isnan(residual)
                # A wrong mean or variance function shifts every area alike, and is no effect.
                scores -= variances * scores.sum() / max(variances.sum(), 1e-300)
                scores, variances = children.sums(scores), children.sums(variances)
                z, p_value = _agreement_test(scores, variances, children.within(level))
            rows.append((z, p_value, p_value < SIGNIFICANCE))
        names = pd.Index(list(levels)[:-1], name="level")
        table = pd.DataFrame(rows, index=names, columns=["z", "p_value", "effect_missing"])
        return table.astype({"z": float, "p_value": float, "effect_missing": bool})

    def warn_of_missing_effects(self) -> None:
        missing = list(self.effect_tests.query("effect_missing").index)
        if missing:
            levels = self.estimates.geography.all_levels
            columns = [levels[name].labels.names for name in missing]
            warn(
                f"An effect is missing at the level {listing(missing)}: the residuals of one unit "
                f"err alike (p < {SIGNIFICANCE}), so the intervals there are too narrow. Add "
                f"{effect_option(*columns)}, or a covariate that explains the differences."
            )
