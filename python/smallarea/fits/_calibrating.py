"""Calibration: shifting a fit's predictor until its groups agree with known results.

The shifts are found through the fit's own predictions, so any model can be calibrated that can
predict under them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ..benchmarking import (
    Constraints,
    Goal,
    Margins,
    Parts,
    Scale,
    Solver,
    TopDown,
    calibration_in_words,
    require_agreement,
)
from ..common import Floats, InputError, as_list, option, recording, true_or_false
from ..data import By, places_in
from ..results import (
    Calibration,
    EstimatesData,
    FitData,
    PartShifts,
    Provenance,
    Shifting,
    Step,
    target_tables,
)

_Predict = Callable[[PartShifts | None], list[EstimatesData]]
_ROUNDING = 1e-8  # of the range of the uncalibrated draws
_FINITE = (
    "The cells hold few people, so subgroups are estimated as the means of those very people, "
    "with the chance variation of their outcomes."
)


def _with(estimates: EstimatesData, **changes: Any) -> EstimatesData:
    changed = EstimatesData._copy_of(estimates)
    vars(changed).pop("draws", None)
    vars(changed).update(changes)
    return changed


def _settled(new: EstimatesData, old: EstimatesData) -> EstimatesData:
    """A row that its target fixes varies only by the solver's rounding, which is no error."""
    after, before = (np.ptp(each._posterior, axis=(0, 1)) for each in (new, old))
    if not (is_fixed := after < _ROUNDING * before).any():
        return new
    draws = np.where(is_fixed, new._mean, new._posterior)
    draws.flags.writeable = False
    return _with(new, _posterior=draws)


def predicted(
    predict: _Predict, shifts: PartShifts, common: Floats | None, scale: Scale
) -> list[EstimatesData]:
    """Calibrated estimates, which keep the uncalibrated draws as a benchmark does."""
    before = predict(None)
    moved: Sequence[Floats | None] = [None] * len(before)
    with recording(silently=True):  # The uncalibrated estimates have given any warnings.
        after = predict(shifts)
        if common is not None:
            start = after if shifts.chance is None else predict(shifts.plus(0))
            ends = zip(after, start, predict(shifts.plus(common)), strict=True)
            moved = [own._mean + (last._mean - first._mean) for own, first, last in ends]
    results = []
    for old, new, mean in zip(before, after, moved, strict=True):
        if scale.adds_up:
            exact = Parts(new._for_benchmark(), scale, new._limits).with_exact_zeros
            draws, mean = exact(new._posterior), None if mean is None else exact(mean)
            draws.flags.writeable = False
            new = _with(new, _posterior=draws, _mean=exact(new._mean))
        results.append(_with(_settled(new, old), _original=old._posterior, _moved_to=mean))
    return results


@dataclass(frozen=True)
class Predictions:
    """What is predicted from a fit after it has been made, under any calibration that it has."""

    fit: FitData

    def _shifted(
        self, predict: Callable[[Shifting, PartShifts | None], Any]
    ) -> list[EstimatesData]:
        calibration = self.fit.calibration
        assert calibration is not None
        shifting = self.fit.posterior[0].shifting(self.fit, calibration.options)
        return predicted(
            lambda s: predict(shifting, s), calibration.shifts, calibration.common, shifting.scale
        )

    def domain(self, by: By) -> EstimatesData:
        if self.fit.calibration is None:
            return self.fit.posterior[0].domain(self.fit, by)
        return self._shifted(lambda shifting, shifts: [shifting.domain(shifts, by)])[0]

    def units(self) -> EstimatesData:
        if self.fit.calibration is None:
            return self.fit.posterior[0].units(self.fit)
        return self._shifted(lambda shifting, shifts: [shifting.units(shifts)])[0]

    def indicators(
        self, wanted: tuple[Any, Any, Any, Any], settings: Any
    ) -> dict[Any, dict[str, EstimatesData]]:
        if self.fit.calibration is None:
            return self.fit.posterior[0].indicators(self.fit, wanted, settings)
        names: dict[Any, list[str]] = {}

        def listed(shifting: Shifting, shifts: PartShifts | None) -> list[EstimatesData]:
            found = shifting.indicators(shifts, wanted, settings)
            names.update({label: [*each] for label, each in found.items()})
            return [estimates for each in found.values() for estimates in each.values()]

        results = iter(self._shifted(listed))
        return {label: {name: next(results) for name in each} for label, each in names.items()}


def _ids_of_parts(estimates: EstimatesData, names: Sequence[Any]) -> pd.Index:
    levels = [estimates._ids.get_level_values(name) for name in names]
    return pd.MultiIndex.from_arrays(levels) if levels[1:] else levels[0]


@dataclass(frozen=True)
class _Calibrating:
    """One call of `calibrate`. `areas` is the table of the fit's estimates as the user holds it."""

    fit: FitData
    shifting: Shifting
    areas: pd.DataFrame
    groupings: list[tuple[str, ...]]  # of the earlier steps, and then of this call's
    _last: list[tuple[Floats, Floats | None, EstimatesData]] = field(default_factory=list)

    @cached_property
    def _area_columns(self) -> list[str]:
        own = self.fit.estimates
        return [str(name) for name in own._ids.names if name not in own._panel.levels]

    @cached_property
    def _borrowed(self) -> list[str]:
        """The targets' columns that describe whole areas, and which the user may have added."""
        named = dict.fromkeys(name for by in self.groupings for name in by)
        return [name for name in named if name in self.areas.columns]

    @cached_property
    def _columns(self) -> tuple[str, ...]:
        earlier = () if self.fit.calibration is None else self.fit.calibration.shifts.columns
        left_out = [*self._borrowed, *self.fit.estimates._panel.levels]
        named = [name for by in self.groupings for name in by if name not in left_out]
        areas = self._area_columns if self._borrowed or self.shifting.shifts_areas else []
        return tuple(dict.fromkeys([*earlier, *areas, *named]))

    @cached_property
    def _plain(self) -> EstimatesData:
        """The uncalibrated parts, with the columns that the targets are by."""
        by = PartShifts(self._columns, np.empty(0)).by
        with recording(silently=True):
            plain = self.shifting.measured(None, by)
        table = plain.areas.copy()
        if self._borrowed:
            names = [name for name in self.areas.index.names if name in plain._ids.names]
            rows = np.arange(len(table))
            if not self.shifting.shifts_areas:
                own = _ids_of_parts(self.fit.estimates, names)
                first = np.flatnonzero(~own.duplicated())
                rows = first[places_in(own[first], _ids_of_parts(plain, names))]
            table = table.assign(**{name: self.areas[name].array[rows] for name in self._borrowed})
        size = plain._size
        if size is None and plain.kind == "mean" and self._are_single(table, plain):
            table[size := "equal weight"] = 1.0
        return _with(plain, _areas=table, _size=size)

    def _are_single(self, table: pd.DataFrame, plain: EstimatesData) -> bool:
        """Groups of one area need no sizes."""
        return all(
            len(plain._panel.groups(table, by or None)) == len(table) for by in self.groupings
        )

    def _measured(self, shifts: PartShifts) -> EstimatesData:
        """The parts under these shifts, which are often those that were tried last."""
        for values, own_means, last in self._last:
            if own_means is shifts.own_means and np.array_equal(values, shifts.values):
                return last
        with recording(silently=True):
            found = self.shifting.measured(shifts, shifts.by)
        found = _with(found, _areas=self._plain.areas, _size=self._plain._size, _direct=None)
        self._last[:] = [(shifts.values.copy(), shifts.own_means, found)]
        return found

    @cached_property
    def _earlier(self) -> tuple[PartShifts, Floats | None]:
        """The shifts so far, by the parts of this call, which may be finer."""
        parts = Parts(self._plain._for_benchmark(), self.shifting.scale, self._plain._limits)
        if (calibration := self.fit.calibration) is None:
            return PartShifts(self._columns, parts.unshifted(1, 1)), None
        shifts, places = calibration.shifts, np.arange(len(parts.rows))
        if shifts.columns != self._columns:
            with recording(silently=True):
                coarse = self.shifting.measured(None, shifts.by)
            places = places * 0
            if names := [name for name in coarse._ids.names if name not in (None, parts.outcome)]:
                ours = _ids_of_parts(self._plain, names)[parts.rows[:, 0]]
                places = places_in(_ids_of_parts(coarse, names).unique(), ours)
        common = None if calibration.common is None else calibration.common[:, :, places]
        return PartShifts(self._columns, shifts.values[:, :, places]), common

    def _values(self, estimates: EstimatesData, goals: Sequence[Goal]) -> list[Floats]:
        moved = estimates._moved_to
        values = estimates._posterior if moved is None else moved[None, None]
        return [goal.of_rows(values) for goal in goals]

    def _solver(self, evaluate: Callable[[Floats], list[Floats]]) -> Solver:
        return Solver(evaluate, self.shifting.slack, self.shifting.grain)

    def _in_each_draw(self, goals: list[Goal], new: int, current: EstimatesData) -> PartShifts:
        """The goals from `new` on are this call's. Those with errors are taken in turn."""
        shifts = self._earlier[0]
        shape = *current._posterior.shape[:2], *shifts.values.shape[2:]
        shifts = replace(shifts, values=np.broadcast_to(shifts.values, shape))
        is_noisy = goals[-1].errors is not None
        for end in range(new + 1, len(goals) + 1) if is_noisy else [len(goals)]:
            some, values = goals[:end], self._values(current, goals[:end])
            for k, goal in enumerate(some):
                if goal.errors is not None:  # An earlier one keeps the draws that it gave.
                    kept = replace(goal, values=np.where(goal.is_free[:, None], values[k], np.nan))
                    some[k] = goal.updated(values[k]) if is_noisy and k == end - 1 else kept

            def evaluate(trial: Floats, some: list[Goal] = some) -> list[Floats]:
                return self._values(self._measured(PartShifts(self._columns, trial)), some)

            exact = [k for k, goal in enumerate(some) if goal.errors is None]
            found = self._solver(evaluate).shifts(some, shifts.values, exact, values)
            shifts = replace(shifts, values=found)
            current = self._measured(shifts) if end < len(goals) else current
        return shifts

    def _in_finite_population(
        self, parts: Parts, shifts: PartShifts, goals: list[Goal], steps: Sequence[Step]
    ) -> PartShifts:
        """Draws the parts' own means, and shifts those back to where the model's had been put."""
        pairs = zip(goals, steps, strict=True)
        chance = np.max([step.weight[goal.rows[goal.codes, 0]] for goal, step in pairs], axis=0)
        if (draw := self.shifting.by_chance(shifts, chance)) is None:
            return shifts
        flat, scale = self._measured(shifts)._posterior, self.shifting.scale
        modelled = flat[..., parts.rows]
        if any(len(goal.rows) == len(chance) and goal.is_free.all() for goal in goals):
            return replace(shifts, own_means=modelled, chance=chance)
        drawn = draw()
        held = [
            replace(goal, values=np.where(goal.is_free[:, None], goal.of_rows(flat), np.nan))
            for goal in goals
        ]

        def own(further: Floats) -> Floats:
            return scale.carried(drawn, modelled, parts.shifted(flat, further)[..., parts.rows])

        def evaluate(further: Floats) -> list[Floats]:
            rows = own(further).reshape(flat.shape)
            return [goal.of_rows(rows) for goal in held]

        further = Solver(evaluate).shifts(held, 0 * shifts.values, range(len(held)))
        return replace(shifts, own_means=own(further), chance=chance)

    def _in_the_mean(self, goals: list[Goal], shifts: PartShifts, common: Floats) -> Floats:
        start = self._measured(shifts)
        offset = 0 if shifts.chance is None else start._mean - self._measured(shifts.plus(0))._mean

        def evaluate(trial: Floats) -> list[Floats]:
            moved = self._measured(shifts.plus(trial))._mean + offset
            return self._values(_with(start, _moved_to=moved), goals)

        return self._solver(evaluate).shifts(goals, common, range(len(goals)))

    def run(
        self, targets: Mapping[Any, Any], target_se: Any, per_draw: bool, partial: bool
    ) -> tuple[PartShifts, Floats | None, tuple[Step, ...], Provenance]:
        (shifts, common), calibration = self._earlier, self.fit.calibration
        steps = [] if calibration is None else [*calibration.steps]
        current = self._measured(shifts)
        if common is not None:
            current = _with(current, _moved_to=self._measured(shifts.plus(common))._mean)
        posterior = current._for_benchmark()
        parts = Parts(posterior, self.shifting.scale, current._limits)
        goals = [
            replace(
                parts.goal(posterior.aggregation(step.by or None, None), step.targets),
                errors=None if step.is_exact else np.empty(0),
            )
            for step in steps
        ]
        with recording() as raised:
            new = parts.read(targets, None, target_se, partial)
        for by, goal in zip(self.groupings[len(steps) :], new, strict=True):
            weight = np.zeros(goal.rows.shape) + goal.is_free[:, None] * per_draw
            if goal.errors is not None:
                variance = goal.of_rows(posterior.draws).var(axis=(0, 1))
                weight *= variance / np.maximum(variance + goal.errors**2, 1e-300)
            flat = goal.flattened
            steps.append(Step(by, flat(goal.values), goal.errors is None, flat(weight)))
        goals += new
        exact = [goal for goal in goals if goal.errors is None]
        require_agreement(posterior, exact)
        if per_draw:
            shifts = self._in_each_draw(goals, len(goals) - len(new), current)
        if any(step.weight.any() for step in steps):
            shifts = shifts.plus(0)
            drawn = [(g, s) for g, s in zip(goals, steps, strict=True) if s.weight.any()]
            shifts = self._in_finite_population(parts, shifts, *map(list, zip(*drawn, strict=True)))
        if not per_draw:
            start = parts.unshifted(1, 1) if common is None else common
            common = self._in_the_mean(exact, shifts, start)
        after = self._measured(shifts if common is None else shifts.plus(common))._mean
        shown = {}
        for by, goal in zip(targets, new, strict=True):
            values, groups = goal.flattened(goal.values), goal.aggregation.groups
            before = goal.aggregation.matrix @ posterior.estimate
            shown[by] = pd.Series(np.where(np.isnan(values), before, values), groups.labels)
        tables = target_tables(posterior, self._plain._direct, after, Margins(shown), None, None)
        for k, goal in enumerate(new):
            draws = goal.of_rows(posterior.draws)
            counts = goal.surprises(draws, is_finite=shifts.chance is not None)
            tables[k] = replace(tables[k], surprises=counts)
        history = self.fit.provenance.after(raised)
        return shifts, common, tuple(steps), replace(history, targets=(*history.targets, *tables))

    def areas_under(self, shifts: PartShifts, common: Floats | None) -> EstimatesData:
        own, by = self.fit.estimates, PartShifts(tuple(self._area_columns), np.empty(0)).by

        def predict(under: PartShifts | None) -> list[EstimatesData]:
            return [own if under is None else self.shifting.domain(under, by)]

        with recording(silently=True):  # The fit has given any warnings.
            (found,) = predicted(predict, shifts, common, self.shifting.scale)
        return _with(found, _areas=self.areas.copy(), _direct=own._direct)


def _by_grouping(target: Any, by: By) -> Mapping[Any, Any]:
    if isinstance(target, TopDown | Constraints):
        raise InputError(
            f"A calibration shifts groups to figures that are known, so it takes no "
            f"{type(target).__name__}.",
            remedy="Give the finest level's figures, or Margins; or benchmark the estimates.",
        )
    if not isinstance(target, Margins):
        return {tuple(by) if isinstance(by, list) else by: target}
    if by is not None:
        raise InputError(f"Margins names its own groups, so leave {option('by')} out.")
    return target.targets


def _shared_options(fit: FitData, options: Mapping[str, Any]) -> Mapping[str, Any]:
    if fit.calibration is None:
        return options
    earlier = fit.calibration.options
    if any(earlier.get(name) != options.get(name) for name in ("indicator", "line", "weights")):
        raise InputError(
            "This fit is calibrated to another indicator, whose targets one shift cannot keep.",
            remedy="Calibrate the original fit, or benchmark the indicator's estimates.",
        )
    return {**earlier, **options}


class Calibrates:
    """The method of a fit that calibrates it."""

    _data: FitData
    estimates: Any

    def __init__(self, data: FitData) -> None: ...

    @cached_property
    def _specified(self) -> FitData:
        """The data with their specification, which a loaded fit makes again when it is needed."""
        return self._data.source.specified(self._data)

    def calibrate(
        self,
        target: Any,
        *,
        by: By = None,
        target_se: Any = None,
        per_draw: bool = True,
        partial: bool = False,
        finite_population: bool | None = None,
        indicator: str | None = None,
        line: Any = None,
        weights: str | None = None,
    ) -> Self:
        """Shift the linear predictor in each draw, until each group agrees with its known result.

        Calibrating the result again keeps these targets too.

        Parameters
        ----------
        target : number, Series, DataFrame or Margins
            A Series is indexed by the groups of `by`, and then by any periods and outcomes or
            categories. A DataFrame has a column for each of the last.
        by : str or list of str, optional
            Columns of the population, or of `estimates.areas`. By default there is one group.
        target_se : number or Series, optional
            For a target that is independent of the survey: its standard error. The groups'
            posterior is updated by it, and it is approached rather than met.
        per_draw : bool
            False is for a target from the same survey. One shift then serves all draws, the
            estimates add up, and their `sd` is the root posterior mean squared error.
        partial : bool
            Whether the target may leave groups out, which are then not shifted.
        finite_population : bool, optional
            For a cell model: whether subgroups are the means of their very people, with the chance
            variation of those. By default they are if the sizes count so few that it matters.
        indicator, line, weights : optional
            For a poverty map whose target is not the mean income, as for `indicators`.

        Returns
        -------
        Fit
            A new one of the same kind. Its `estimates`, `domain`, `units` and `indicators` come
            from the shifted predictor, and each has a `cost`. Its parameters, effects and
            diagnostics remain the model's.
        """
        true_or_false("per_draw", per_draw)
        true_or_false("partial", partial)
        if self._data.kind == "block":
            raise InputError(
                "A block model keeps no draws of its blocks, so they cannot be shifted afterwards.",
                remedy=f"Give the model the known {option('total')}, or {option('built_in')} "
                "totals; or benchmark the estimates of a level.",
            )
        if target_se is not None and not per_draw:
            raise InputError(
                f"{option('target_se')} is for a target that is independent of the survey, and "
                f"{option('per_draw', False)} for one from the same survey.",
                remedy="Leave one out.",
            )
        fit = replace(self._specified, provenance=self._data.provenance)
        targets = _by_grouping(target, by)
        earlier = fit.calibration
        if earlier is not None and earlier.common is not None and per_draw:
            raise InputError(
                "This fit was calibrated to a target from the same survey, and new draws would "
                "lose its cost.",
                remedy="Calibrate to the known targets first, and to that one last.",
            )
        given = {"indicator": indicator, "line": line, "weights": weights}
        given["finite_population"] = finite_population
        options = _shared_options(fit, {k: v for k, v in given.items() if v is not None})
        groupings = [step.by for step in earlier.steps] if earlier else []
        groupings += [tuple(as_list(each)) for each in targets]
        shifting = fit.posterior[0].shifting(fit, options)
        held = self.estimates  # The user may have added columns to it, or replaced it.
        held = held if held._ids.equals(fit.estimates._ids) else (earlier or fit).estimates
        work = _Calibrating(fit, shifting, held.areas, groupings)
        shifts, common, steps, history = work.run(targets, target_se, per_draw, partial)
        estimates = work.areas_under(shifts, common)
        words = calibration_in_words(target, by, target_se, per_draw)
        words += f" The target is of {indicator!r}." * (indicator is not None)
        words += f" {_FINITE}" * (shifts.chance is not None)
        calibrated = replace(
            fit,
            provenance=history.after([], words),
            stored_checks=self._data.stored_checks,
            calibration=Calibration(estimates, shifts, common, steps, options),
        )
        return type(self)(calibrated)
