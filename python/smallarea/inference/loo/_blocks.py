"""The predictive distribution of a group's total, over the effects that it alone has.

A sum of log-normal blocks has no closed form. Its logarithm is taken as normal, with a mean and a
variance that are simulated once, at the posterior mean, and scaled to each draw's sds.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ...common import Floats, Integers
from ...data import Grouping, as_rows
from ...spec import BoundEffect, LinearPredictor, Means, Rows
from .._sampling import interruptibly
from ._predictors import is_alone

_SIMULATED_PAIRS = 256


def _simulated(
    groups: Grouping, shares: Floats, own: list[BoundEffect], sds: Floats
) -> tuple[Floats, Floats]:
    """The mean of the log of each total over its value at no effects, and its variance over that
    of its linear part. Opposite pairs and that ratio remove most of the simulation's error."""
    rng, sums = np.random.default_rng(0), np.zeros((3, len(groups)))
    for _ in range(_SIMULATED_PAIRS):
        shifts = sum(
            effect.values * rng.normal(0, sd, len(effect.levels))[effect.levels.codes]
            for effect, sd in zip(own, sds, strict=True)
        )
        pair = np.log([groups.sums(shares * np.exp(sign * shifts)) for sign in (1, -1)])
        sums += [pair.mean(axis=0), np.mean(pair**2, axis=0), groups.sums(shares * shifts) ** 2]
    mean, square, linear = sums / _SIMULATED_PAIRS
    return mean, (square - mean**2) / linear


class GroupPredictors:
    """Of the sampled groups' totals over their sizes."""

    def __init__(
        self,
        predictor: LinearPredictor,
        group: Integers,
        sizes: Floats,
        latent: Floats,
        threads: int,
    ) -> None:
        """`group` numbers each block's among the sampled ones, or is -1."""
        blocks = np.flatnonzero(group >= 0)
        rows, groups = (
            predictor.rows.take(blocks),
            Grouping(pd.RangeIndex(group.max() + 1), group[blocks]),
        )
        alone = [is_alone(effect, groups.codes).astype(float) for effect in rows.effects]
        each = BoundEffect("", Grouping(pd.RangeIndex(len(blocks)), np.arange(len(blocks))))
        own = [each, *(replace(e, slope=a) for e, a in zip(rows.effects, alone, strict=True))]
        shared = Rows(
            rows.columns,
            [replace(e, slope=1 - a) for e, a in zip(rows.effects, alone, strict=True)],
        )

        weights = sizes[blocks] / groups.sums(sizes[blocks])[groups.codes]
        means = Means(shared, "log", 1, np.zeros(len(blocks)))
        self._medians = as_rows(
            interruptibly(
                lambda control: means.sums(groups.matrix(weights), latent, threads, control)
            )
        )
        self._variances = predictor.sampler_sds(as_rows(latent)) ** 2

        shares = weights * np.exp(shared.times(latent.mean(axis=(0, 1))))
        shares /= groups.sums(shares)[groups.codes]
        loadings = [groups.matrix(shares) @ effect.design() for effect in own]
        # Per unit of each effect's variance, and to first order in it:
        self._spread = np.column_stack([(loading**2).sum(axis=1) for loading in loadings])
        self._rise = (
            np.column_stack([loading.sum(axis=1) for loading in loadings]) - self._spread
        ) / 2
        typical = self._variances.mean(axis=0)
        rise, ratio = _simulated(groups, shares, own, np.sqrt(typical))
        expected = self._rise @ typical
        self._rise *= np.divide(rise, expected, out=np.ones(len(rise)), where=expected > 1e-12)[
            :, None
        ]
        self._spread *= ratio[:, None]

    def __call__(self, groups: Integers) -> tuple[Floats, Floats]:
        mean = np.log(self._medians.take(groups, axis=1).T) + self._rise[groups] @ self._variances.T
        return mean, self._spread[groups] @ self._variances.T
