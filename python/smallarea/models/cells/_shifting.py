"""A cell model's predictions under a calibration's shifts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from ... import _core
from ...benchmarking import Scale
from ...common import Floats, InputError, Mask, Sparse, option, true_or_false
from ...data import By, Grouping, draw_ranges
from ...inference import Settings, interruptibly
from ...results import EstimatesData, FitData, PartShifts, Shifting
from ...spec import UNIT, Draws, Shifts
from .._shifting import by_outcome, mapped, scale_of
from .._sizes import RowDraws
from ._cells import NOWHERE

if TYPE_CHECKING:
    from ._targets import Poststratification

_HELD_VALUES = 2**26  # So many of the cells' draws are kept from one trial shift to the next.
_DRAWS_TO_JUDGE = 100
_ROUNDING = 1e-14
# With chance variation of half the posterior variance, 95% intervals that lack it cover under 90%.
_MATERIAL = 0.5


@dataclass(frozen=True)
class ShiftedCells(Shifting):
    """An estimator that predicts every cell has its predictor shifted.

    The others take a cell's value from respondents, of whom some are in other groups. They have
    that value shifted, on the scale of the link.
    """

    targets: Poststratification
    fit: FitData
    finite_population: bool | None

    @cached_property
    def scale(self) -> Scale:  # type: ignore[override]
        return scale_of(self.targets.model.predictor.means)

    @property
    def _draws(self) -> Draws:
        return self.fit.posterior[1]

    @property
    def _count(self) -> int:
        return len(self.targets.estimator.cells.sizes)

    def _with(self, shifts: PartShifts) -> Poststratification:
        targets, model = self.targets, self.targets.model
        assert model.of_cells is not None
        assert model.mixture is not None
        parts = targets.estimator.groups(shifts.by).take(model.mixture.cells.codes)
        means = replace(model.of_cells, shifts=Shifts(parts, shifts.values))
        return replace(targets, model=replace(model, of_cells=means))

    @cached_property
    def _filling(self) -> Sparse:
        """Takes each cell's value. One that was sampled nowhere is like the rest of its area."""
        from scipy import sparse

        estimator, cells = self.targets.estimator, self.targets.estimator.cells
        is_left_out = (cells.kinds == NOWHERE) & (not estimator.predicts_all)
        own = sparse.diags_array(1.0 * ~is_left_out, format="csc")
        if not estimator.rescale or not is_left_out.any():
            return own
        areas = cells.areas.cells
        return sparse.csc_array(
            own + areas.matrix(1.0 * is_left_out).T @ estimator.averaging(areas)
        )

    @cached_property
    def is_fixed(self) -> Mask:
        estimator = self.targets.estimator
        is_known = ~np.isnan(estimator.known.reshape(self._count, -1)[:, 0])
        return np.asarray(is_known | (self._filling.sum(axis=1) == 0))

    @cached_property
    def _held(self) -> dict[tuple[int, int], Floats]:
        return {}

    @cached_property
    def _unshifted(self) -> RowDraws:
        return self.targets.cell_means(self.fit)

    def borrowed(self, start: int, stop: int) -> Floats:
        """The cells' unshifted values, under an estimator that borrows them from respondents."""
        if (values := self._held.get((start, stop))) is not None:
            return values
        values = by_outcome(self._unshifted.between(start, stop), self._count)
        # The bias correction may have taken a cell out of range, where it has no logit.
        values = np.clip(mapped(self._filling, values), self.scale.lower, self.scale.upper)
        if self.scale.adds_up:
            values /= np.maximum(values.sum(axis=-1, keepdims=True), 1e-300)
        if len(self._held) * values.size < _HELD_VALUES:
            self._held[start, stop] = values
        return values

    def cell_means(self, shifts: PartShifts) -> RowDraws:
        if self.targets.estimator.predicts_all:
            return self._with(shifts).cell_means(self.fit)
        return _ShiftedValues(self, Shifts(self.targets.estimator.groups(shifts.by), shifts.values))

    def _drawn(self, means: Floats, start: int) -> Floats:
        """The means of the cells' own people, whose outcomes are drawn about the model's means."""
        model, sizes = self.targets.model, self.targets.estimator.cells.sizes
        family, predictor = model.respondents.family, model.predictor
        rng = np.random.default_rng([self._draws.seed, 2, start])
        if family.amount == "trials":
            sizes = np.maximum(sizes.round(), 1)
        if self.scale.adds_up:
            shares = means / np.maximum(means.sum(axis=-1, keepdims=True), 1e-300)
            drawn = rng.multinomial(sizes.astype(int), shares) / sizes[:, None]
        else:
            sd = np.ones((1, 1))
            if family.has_dispersion:
                latent = self._draws.part(start, start + len(means)).latent[0]
                sd = predictor.scale.unit * predictor.sd_of(latent, UNIT)[:, None]
            inside = np.clip(means[..., 0], self.scale.lower, self.scale.upper)
            drawn = family.simulate(rng, inside, sizes, sd)[..., None]  # type: ignore[arg-type]
        drawn[:, self.is_fixed] = means[:, self.is_fixed]
        return drawn

    def _by_chance(
        self, means: Floats, start: int, chance: Floats, parts: Grouping, own: Floats | None
    ) -> Floats:
        """Draws the cells' own means, and shifts them until their parts' are nearly `own`.

        Each drawn mean follows its model mean through the shift, and so keeps its expectation.
        """
        drawn = self._drawn(means, start)
        if (chance < 1).any():
            drawn = means + chance[:, None] * (drawn - means)
        if own is None:
            return drawn
        scale, sizes = self.scale, self.targets.estimator.cells.sizes
        found = mapped(parts.matrix(sizes / parts.sums(sizes)[parts.codes]), drawn)
        reach = scale.longest_step / 2
        step = np.clip(scale.linked(own) - scale.linked(found), -reach, reach)
        moved = scale.carried(drawn, means, scale.shifted(means, step[:, parts.codes]))
        moved[:, self.is_fixed] = means[:, self.is_fixed]
        return moved

    def _means(self, shifts: PartShifts, groups: Grouping, control: _core.Control) -> Floats:
        """The groups' (draw, group, outcome) means, with as much chance as the shifts ask for."""
        estimator = self.targets.estimator
        parts, sizes = estimator.groups(shifts.by), estimator.cells.sizes
        # Each part's cells move together to its own mean, but for those that cannot move.
        pieces, owners = parts.split_by(groups.codes * 2 + self.is_fixed)
        mass, member = pieces.sums(sizes), pieces.members()
        within, is_free = pieces.matrix(sizes / mass[pieces.codes]), ~self.is_fixed[member]
        free_share = np.maximum(owners.sums(mass * is_free) / owners.sums(mass), 1e-300)[:, None]
        to_parts = owners.matrix(mass / owners.sums(mass)[owners.codes])
        to_groups = groups.take(member).matrix(mass / groups.sums(sizes)[groups.codes[member]])
        found, cells = [], self.cell_means(shifts)
        own_means = shifts.own_means
        width = self._count * self.targets.model.predictor.means.outcomes
        for start, stop in draw_ranges(self._draws.latent[..., 0].size, width):
            control.stop_if_cancelled()
            values = by_outcome(cells.between(start, stop), self._count)
            own = (
                None
                if own_means is None
                else own_means.reshape(-1, *own_means.shape[2:])[start:stop]
            )
            if shifts.chance is not None:
                values = self._by_chance(values, start, shifts.chance[parts.codes], parts, own)
            means = mapped(within, values)
            if own is not None:  # A straight line closes the small gap that is left.
                free = mapped(to_parts, means * is_free[:, None])
                ends = (free, free + own - mapped(to_parts, means))
                before, after = ((each / free_share)[:, owners.codes] for each in ends)
                after = np.clip(after, self.scale.lower, self.scale.upper)
                means = np.where(is_free[:, None], self.scale.carried(means, before, after), means)
            found.append(mapped(to_groups, means))
        # Where everyone gives one answer, rounding must not leave their share short of one.
        shares = np.concatenate(found)
        return np.where(shares > self.scale.upper - _ROUNDING, self.scale.upper, shares)

    def domain(self, shifts: PartShifts | None, by: By) -> EstimatesData:
        targets, fit = self.targets, self.fit
        if shifts is None:
            return targets.domain(fit, by)
        groups, parts = targets.estimator.groups(by), targets.estimator.groups(shifts.by)
        Settings.of(fit).require_memory_for(3 * len(groups))
        if shifts.own_means is not None and parts.parents(groups.codes) is not None:
            mass, above = parts.sums(targets.estimator.cells.sizes), parts.within(groups)
            means = mapped(above.matrix(mass / above.sums(mass)[above.codes]), shifts.own_means)
        elif shifts.own_means is None and targets.estimator.predicts_all:
            moved = self._with(shifts)
            means = interruptibly(partial(moved._means_of, groups, self._draws, fit.threads))
        elif (sizes := targets.estimator.cells.uncertain) is not None:
            cells, shape = self.cell_means(shifts), self._draws.latent.shape
            means = interruptibly(partial(sizes.averaged, cells, groups, shape))
        else:
            means = interruptibly(partial(self._means, shifts, groups))
        return targets._estimates(groups, means.reshape(*self._draws.latent.shape[:2], -1))

    def _is_finite(self, shifts: PartShifts) -> bool:
        """Whether the sizes count people, and so few that their chance variation matters."""
        cells, sample = self.targets.estimator.cells, self.targets.model.respondents
        is_possible = (
            not (sample.family.is_discrete and sample.family.has_dispersion)
            and cells.uncertain is None
        )
        if self.finite_population is not None:
            if true_or_false("finite_population", self.finite_population) and not is_possible:
                raise InputError(
                    f"{option('finite_population', True)} needs known sizes, and a family whose "
                    "cells vary as the means of independent people do.",
                    remedy="Leave it out.",
                )
            return self.finite_population
        is_sampled = cells.cells.respondents.sums(sample.amount)[cells.cells.cells.codes]
        if not is_possible or (cells.sizes % 1 > 0).any() or (is_sampled > cells.sizes).any():
            return False
        count = min(_DRAWS_TO_JUDGE, self._draws.latent[..., 0].size)
        means = by_outcome(self.cell_means(shifts).between(0, count), self._count)
        chance = np.mean((self._drawn(means, 0) - means) ** 2, axis=(0, 2))
        matters = chance > _MATERIAL * means.var(axis=0).mean(axis=-1)
        return bool(2 * matters.sum() > np.sum(~self.is_fixed))

    def by_chance(self, shifts: PartShifts, chance: Floats) -> Callable[[], Floats] | None:
        if not self._is_finite(shifts):
            return None
        parts = self.targets.estimator.groups(shifts.by)
        work = partial(self._means, replace(shifts, chance=chance), parts)
        return lambda: interruptibly(work).reshape(*self._draws.latent.shape[:2], len(parts), -1)


@dataclass(frozen=True)
class _ShiftedValues:
    cells: ShiftedCells
    shifts: Shifts

    def between(self, start: int, stop: int) -> Floats:
        cells, values = self.cells, self.cells.borrowed(start, stop)
        shifts = self.shifts.of(cells.fit.posterior[1].part(start, stop))[0]
        moved = cells.scale.shifted(values, shifts[:, self.shifts.groups.codes])
        moved[:, cells.is_fixed] = values[:, cells.is_fixed]
        return moved.reshape(len(moved), -1)
