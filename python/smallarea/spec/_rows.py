"""Rows that share their effects, as respondents and a population's cells do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .. import _core
from ..common import Floats, Integers, Sparse
from ..data import Grouping, map_draws
from ._effects import BoundEffect
from ._family import Link
from ._shares import Categories
from ._specification import Draws

_WORTH_MERGING = 0.8


@dataclass(frozen=True)
class Rows:
    """The sampler's design: `columns` for the coefficients, and then each effect's."""

    columns: Floats
    effects: Sequence[BoundEffect]

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def starts(self) -> Integers:
        """Where each effect starts among the unknowns, and where the last ends."""
        return np.cumsum([self.columns.shape[1], *(effect.size for effect in self.effects)])

    def take(self, rows: Integers) -> Rows:
        return Rows(self.columns[rows], [effect.take(rows) for effect in self.effects])

    def of_effects(self, padding: int = 0) -> Sparse:
        from scipy import sparse

        parts = [
            *(effect.design() for effect in self.effects),
            sparse.csr_array((len(self), padding)),
        ]
        return sparse.hstack(parts, format="csr")

    def times(self, unknowns: Floats) -> Floats:
        product: Floats = self.columns @ unknowns[: self.columns.shape[1]]
        for start, effect in zip(self.starts, self.effects, strict=False):
            product += effect.in_rows(unknowns[start:])
        return product

    def merged(self, *further: Floats) -> tuple[Rows, Grouping]:
        """The distinct rows, and which of them each row is; all the rows, if few are alike.

        Rows that differ in a `further` array stay apart.
        """
        parts = [*(effect.levels.codes for effect in self.effects), *further, *self.columns.T[::-1]]
        parts += [effect.slope for effect in self.effects if effect.slope is not None]
        member = np.zeros(len(self), dtype=np.intp)
        alike = Grouping(pd.RangeIndex(1), member)
        for part in parts:
            if np.array_equal(part, part[member]):
                continue
            values, distinct = pd.factorize(part)
            codes, distinct = pd.factorize(alike.codes * len(distinct) + values)
            if len(distinct) > _WORTH_MERGING * len(self):
                return self, Grouping(pd.RangeIndex(len(self)), np.arange(len(self)))
            alike = Grouping(pd.RangeIndex(len(distinct)), codes)
            member = alike.members()[codes]
        return self.take(alike.members()), alike

    def observed(
        self, outcome: Floats, weight: Floats, *, merge: bool, padding: int = 0
    ) -> _core.UnitRows:
        """With `merge`, rows that are alike become one, with their weighted mean outcome."""
        rows = self
        if merge:
            rows, alike = self.merged()
            outcome, weight = alike.sums(weight * outcome), alike.sums(weight)
            outcome /= weight
        design = _core.DesignMatrix(rows.columns, rows.of_effects(padding), with_gram=True)
        return _core.UnitRows(design, outcome, weight)


@dataclass(frozen=True)
class Shifts:
    """What a calibration adds to the predictor in each group of rows, in the user's units.

    Unordered categories have a shift each, and ordered ones a shift for each threshold.
    """

    groups: Grouping
    values: Floats  # (chain, draw, group, shift); one draw may serve for all

    def of(self, draws: Draws) -> Floats:
        """The shifts of those draws, which may be a part of them all."""
        flat, shape = self.values.reshape(-1, *self.values.shape[2:]), draws.latent.shape[:2]
        if len(flat) == 1:
            return np.tile(flat, (*shape, 1, 1))
        some = flat[draws.first : draws.first + shape[0] * shape[1]]
        return some.reshape(*shape, *flat.shape[1:])


@dataclass(frozen=True)
class Means:
    """The mean outcome of some rows, or their shares, as a function of the sampler's draws."""

    rows: Rows
    link: Link
    unit: float  # under the identity link, a mean is `shift + unit *` the sampler's predictor
    shift: Floats
    averaged_sds: tuple[int, ...] = ()  # where a draw has the sds of effects to average over
    # The last levels of the last effect may be ones that the sampler did not see.
    fresh_levels: int = 0
    fresh_sd: int = 0  # where a draw has the sd with which they are drawn afresh
    fresh_sds: int = 1  # unordered categories may have one each, from there on
    categories: Categories | None = None
    shifts: Shifts | None = None

    def _with_one_sd(self, latent: Floats) -> tuple[Floats, int]:
        """The core averages over one effect, so the sd of their sum goes at the end of a draw."""
        if len(self.averaged_sds) < 2:
            return latent, next(iter(self.averaged_sds), -1)
        total = np.linalg.norm(latent[..., list(self.averaged_sds)], axis=-1, keepdims=True)
        return np.concatenate([latent, total], axis=-1), latent.shape[-1]

    @property
    def outcomes(self) -> int:
        """How many means a row has."""
        return 1 if self.categories is None else len(self.categories)

    def sums(self, weights: Sparse, draws: Draws, threads: int, control: _core.Control) -> Floats:
        """The draws of weighted sums. `weights` has a row per sum, and a column per row.

        With categories, each sum has an entry for each.
        """
        from scipy import sparse

        latent, averaged_sd = self._with_one_sd(draws.latent)
        fresh = self.fresh_levels, self.fresh_sd, draws.seed, draws.first, self.fresh_sds
        unseen = _core.UnseenEffects(averaged_sd, *fresh)
        rows, link = self.rows, self.link.for_sampler
        group, shifts = np.zeros(len(rows), dtype=np.intp), None
        if self.shifts is not None:
            group, shifts = self.shifts.groups.codes, self.shifts.of(draws)
        if self.link.is_identity:
            design = _core.DesignMatrix(
                weights @ rows.columns, weights @ rows.of_effects(), with_gram=False
            )
            each = sparse.eye_array(weights.shape[0]) * self.unit
            sums = _core.Population(link, design, each).sums(latent, unseen, threads, control)
            sums += weights @ self.shift
            if self.shifts is not None and shifts is not None:
                sums += map_draws(weights @ self.shifts.groups.matrix().T, shifts[..., 0])
            return sums
        rows, alike = rows.merged(group.astype(float))
        adding, group = alike.matrix(np.ones(len(self.rows))) @ weights.T, group[alike.members()]
        kind = _core.OutcomeKind.scalar
        if self.categories is not None:
            kind = _core.OutcomeKind.unordered
            if self.categories.thresholds is not None:
                kind, thresholds = _core.OutcomeKind.ordered, self.categories.thresholds.of(latent)
                shifts = (0 if shifts is None else shifts) - thresholds[:, :, None]
                shifts = np.minimum.accumulate(shifts, axis=-1)  # Thresholds must not cross.
        if shifts is not None:
            shifts = shifts.reshape(*latent.shape[:2], -1)
        design = _core.DesignMatrix(rows.columns, rows.of_effects(), with_gram=False)
        population = _core.Population(link, design, adding, kind, self.outcomes)
        return population.sums(latent, unseen, threads, control, group, shifts)
