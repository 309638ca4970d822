"""A unit model's predictions under a calibration's shifts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ... import _core
from ...benchmarking import Scale
from ...common import Floats, InputError, Integers, as_list
from ...data import By, Grouping, refuse_rows
from ...inference import Settings, interruptibly
from ...results import EstimatesData, FitData, PartShifts, Shifting
from ...spec import Shifts
from .._shifting import by_outcome, mapped, scale_of

if TYPE_CHECKING:
    from ._targets import PopulationMeans


@dataclass(frozen=True)
class ShiftedUnits(Shifting):
    targets: PopulationMeans
    fit: FitData

    @cached_property
    def scale(self) -> Scale:  # type: ignore[override]
        return scale_of(self.targets.means)

    def domain(self, shifts: PartShifts | None, by: By) -> EstimatesData:
        targets, fit = self.targets, self.fit
        if shifts is None:
            return targets.domain(fit, by)
        groups, parts = targets.population.groups(by), targets.population.groups(shifts.by)
        means = replace(targets.means, shifts=Shifts(parts, shifts.values))
        moved = replace(targets, means=means, finite=None)
        if targets.finite is None:
            found = interruptibly(partial(self._sums, moved, groups))
        else:
            found = interruptibly(partial(self._finite_means, moved, shifts, by))
        return targets._estimates(groups, found.reshape(*found.shape[:2], -1))

    @cached_property
    def _unshifted(self) -> dict[tuple[tuple[str, ...], bool], Floats]:
        return {}

    def _crossed(self, *columns: str) -> Grouping:
        names = [*dict.fromkeys([self.targets.population.area, *columns])]
        return self.targets.population.groups(names if names[1:] else names[0])

    def _sums(self, targets: PopulationMeans, groups: Grouping, control: _core.Control) -> Floats:
        fit = self.fit
        Settings.of(fit).require_memory_for(5 * len(groups))
        sums = targets._means_of(groups, fit.posterior[1], fit.threads, control)
        return by_outcome(sums, len(groups))

    def _plain(self, groups: Grouping, control: _core.Control, *, is_finite: bool) -> Floats:
        key = tuple(map(str, groups.labels.names)), is_finite
        if key not in self._unshifted:
            targets = self.targets if is_finite else replace(self.targets, finite=None)
            self._unshifted[key] = self._sums(targets, groups, control)
        return self._unshifted[key]

    def _finite_means(
        self, moved: PopulationMeans, shifts: PartShifts, by: By, control: _core.Control
    ) -> Floats:
        """Each part of an area keeps its departure from its model mean, while that is shifted.

        Nothing moves in an area that was enumerated.
        """
        population, finite = self.targets.population, self.targets.finite
        assert finite is not None
        groups = population.groups(by)
        parts, pieces = self._crossed(*shifts.columns), self._crossed(*shifts.columns, *as_list(by))
        member, owners = pieces.members(), pieces.within(parts)
        mass = pieces.sums(population.sizes)
        to_parts = owners.matrix(mass / np.maximum(owners.sums(mass), 1e-300)[owners.codes])
        means = self._sums(moved, pieces, control)
        own = self._plain(parts, control, is_finite=True)
        modelled = self._plain(parts, control, is_finite=False)
        wanted = self.scale.carried(own, modelled, mapped(to_parts, means))
        if (is_whole := finite.is_enumerated[finite.areas.codes]).any():
            known = self._plain(pieces, control, is_finite=True)
            means = np.where(is_whole[member, None], known, means)
            wanted = np.where(is_whole[parts.members(), None], own, wanted)
        ends = mapped(to_parts, means)[:, :, owners.codes], wanted[:, :, owners.codes]
        adding = population.averaging(groups) @ pieces.matrix().T
        return mapped(adding, self.scale.scaled(means, *ends))

    def _parts_of_sample(self, shifts: PartShifts, parts: Grouping) -> Integers:
        """A column that the sample lacks is known all the same if the population has it by area."""
        sample, population = self.targets.totals.sample, self.targets.population
        table, by_area = sample.units.table, population.described(population.areas)
        places = by_area.index.get_indexer(sample.areas.labels)[sample.areas.codes]
        columns = []
        for name in shifts.columns:
            if name == population.area:
                columns.append(by_area.index[places])
            elif name in by_area:
                columns.append(pd.Index(by_area[name].iloc[places]))
            elif name in table:
                columns.append(pd.Index(table[name]))
            else:
                raise InputError(
                    f"The fit is calibrated by {name!r}, and the sample has no such column, so the "
                    "shifts of its units are unknown.",
                    remedy="Add it to the sample.",
                )
        if not columns:
            return np.zeros(len(table), dtype=np.intp)
        codes = parts.labels.get_indexer(
            pd.MultiIndex.from_arrays(columns) if columns[1:] else columns[0]
        )
        problem = f"The population has nobody of the same {parts.name}, so the shift is unknown"
        refuse_rows(table, codes < 0, problem, "Code those columns alike in both tables.")
        return codes

    def units(self, shifts: PartShifts | None) -> EstimatesData:
        if shifts is None:
            return self.targets.units(self.fit)
        parts = self.targets.population.groups(shifts.by)
        parts = Grouping(parts.labels, self._parts_of_sample(shifts, parts))
        own = self.targets.totals.sample.predictor.means
        return self.targets.units(self.fit, replace(own, shifts=Shifts(parts, shifts.values)))
