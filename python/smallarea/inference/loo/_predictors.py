"""A linear predictor, split into what observations share and what one of them has alone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...common import Floats, Integers, Mask
from ...data import as_rows
from ...spec import BoundEffect, Rows

_VALUES_AT_ONCE = 2**20


def batches(count: int, draws: int) -> Iterator[Integers]:
    """Of observations, few enough that all their draws take little memory."""
    step = max(_VALUES_AT_ONCE // draws, 1)
    return (np.arange(first, min(first + step, count)) for first in range(0, count, step))


def is_alone(effect: BoundEffect, observation: Integers) -> Mask:
    """Whether each row's level touches no `observation` but the row's own, and no other level."""
    alone: Mask = effect.levels.split_by(observation)[1].sums(None)[effect.levels.codes] == 1
    return alone & (effect.structure is None)


def normal_log_density(error: Floats, variance: Floats) -> Floats:
    return -(error**2 / variance + np.log(2 * np.pi * variance)) / 2


@dataclass(frozen=True)
class Predictors:
    """In the sampler's units. A draw ends with the parameters of each of the rows' effects."""

    rows: Rows
    alone: Sequence[Mask]  # for each effect, the rows where it is to be integrated out
    latent: Floats

    @classmethod
    def of(cls, rows: Rows, latent: Floats) -> Predictors:
        """Where each row is one observation."""
        each = np.arange(len(rows))
        return cls(rows, [is_alone(effect, each) for effect in rows.effects], as_rows(latent))

    @property
    def sds(self) -> Floats:
        counts = [len(effect.parameters) for effect in self.rows.effects]
        return self.latent[:, np.cumsum([0, *counts])[:-1] - sum(counts)]

    def at(self, chosen: Integers) -> tuple[Floats, Floats]:
        """The shared part, and the variance of the rest. Each is (row, draw)."""
        rows = self.rows.take(chosen)
        mean = rows.columns @ self.latent[:, : rows.columns.shape[1]].T
        variance = np.zeros_like(mean)
        for start, effect, alone, sd in zip(
            rows.starts[:-1], rows.effects, self.alone, self.sds.T, strict=True
        ):
            own = alone[chosen]
            levels = effect.of_levels(self.latent[:, start:], effect.levels.codes)
            mean += (effect.values * ~own)[:, None] * levels.T
            if own.any():
                variance += np.outer((effect.values * own) ** 2, sd**2)
        return mean, variance
