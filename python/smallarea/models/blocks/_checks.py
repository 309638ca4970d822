"""How well a block model fits: residuals of its marginal model, and tests for missing effects."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats, Integers, Sparse, warn
from ...data import Grouping, listing
from ._marginal import QuasiLikelihood
from ._observations import LevelData

SIGNIFICANCE = 0.001


def _agreement_test(scores: Floats, variances: Floats, units: Grouping) -> tuple[float, float]:
    """Whether independent scores in the same unit agree more than chance would have them.

    Only products of different scores count, and their `variances` need be right only up to a
    factor. The p-value is that of the chi-squared curve with the same first three cumulants.
    """
    from scipy.special import chdtrc

    partners = units.sums(variances)[units.codes] - variances
    if not partners @ variances > 1e-9 * (variances @ variances):
        return np.nan, np.nan
    variances = variances * (partners @ scores**2) / (partners @ variances)
    first, second, third = (units.sums(variances**power) for power in (1, 2, 3))
    variance = 2 * np.sum(first**2 - second)
    z = (np.sum(units.sums(scores) ** 2) - scores @ scores) / np.sqrt(variance)
    skewness = 8 * np.sum(first**3 - 3 * first * second + 2 * third) / variance**1.5
    freedom = 8 / max(skewness, 1e-3) ** 2
    return z, chdtrc(freedom, max(freedom + z * np.sqrt(2 * freedom), 0))


@dataclass(frozen=True)
class MarginalChecks:
    estimates: QuasiLikelihood
    design: Sparse  # of the coefficients, a row per block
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
        """By the synthetic estimate, since ordering by the direct one would select its errors."""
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
            {name: self._groups.by_unit(values) for name, values in columns.items()},
            index=self._groups.units.labels,
        )

    @cached_property
    def effect_tests(self) -> pd.DataFrame:
        """For each coarser level without an effect: do the children of one unit err alike?

        The units of the level above get free coefficients, and children are summed, so that an
        effect missing at another level is not blamed on this one.
        """
        geography, sites, mean = self.estimates.geography, self._groups.site_units, self._model.mean
        levels = [
            Grouping(level.labels, geography.of_groups(level).codes[sites])
            for level in geography.levels.values()
        ]
        weight = mean / np.sqrt(self._groups.variance + self._model.model_variance())
        rows = []
        for k, (level, children) in enumerate(pairwise(levels)):
            above = levels[k - 1] if k else Grouping.of(pd.DataFrame(index=sites), None)
            z, p_value = np.nan, np.nan
            has_siblings = len(np.unique(level.codes)) > len(np.unique(above.codes))
            if has_siblings and level.name not in self.effects:
                residual = self._residuals(self._most_precise_first, above.matrix(mean).T).one_step
                parents = np.zeros(len(children), dtype=np.intp)
                parents[children.codes] = level.codes
                scores, variances = (
                    np.nan_to_num(weight * residual),
                    weight**2 * ~np.isnan(residual),
                )
                # A wrong mean or variance function shifts every unit alike, and is no effect.
                scores -= variances * scores.sum() / max(variances.sum(), 1e-300)
                scores, variances = children.sums(scores), children.sums(variances)
                z, p_value = _agreement_test(scores, variances, Grouping(level.labels, parents))
            rows.append((z, p_value, p_value < SIGNIFICANCE))
        names = pd.Index(list(geography.levels)[:-1], name="level")
        table = pd.DataFrame(rows, index=names, columns=["z", "p_value", "effect_missing"])
        return table.astype({"z": float, "p_value": float, "effect_missing": bool})

    def warn_of_missing_effects(self) -> None:
        missing = list(self.effect_tests.query("effect_missing").index)
        if missing:
            effects = ", ".join(f"IID({name!r})" for name in missing)
            warn(
                f"An effect is missing at the level {listing(missing)}: the residuals of one unit "
                f"err alike (p < {SIGNIFICANCE}), so the intervals there are too narrow. Add "
                f"effects=[{effects}], or a covariate that explains the differences."
            )
