"""Finds the shifts, one for each group and draw, with which some values meet their goals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..common import Floats, InputError, Mask, option
from ._goals import Goal, times

_TOLERANCE = 1e-11
_LEAST_SHARE = 1e-13  # this stands for a target of zero, among outcomes that add up
_MOST_STEPS, _MOST_SWEEPS, _SWEEPS_TO_SETTLE, _SWEEPS_TO_STALL = 60, 2000, 25, 12
_FURTHEST = 25  # in longest steps; no target within reach needs a larger shift


class _Search:
    """Broyden's method for one goal, in all groups and draws at once.

    For one outcome it is the secant method, which halves its bracket when it would leave it.
    """

    def __init__(self, goal: Goal, values: Floats, slack: Floats | float, grain: float) -> None:
        self.goal, self._grain, scale = goal, grain, goal.scale
        self._wanted = np.where(goal.is_free[:, None], goal.values, values)
        typical = np.abs(values).mean(axis=(0, 1)).sum(axis=-1, keepdims=True)
        typical *= scale.adds_up or np.isinf(scale.lower)  # A target may then be zero.
        self._slack = np.maximum(_TOLERANCE * (np.abs(self._wanted) + typical), slack)
        wanted = goal.standardised(self._wanted)
        self._standard = np.maximum(wanted, _LEAST_SHARE) if scale.adds_up else wanted
        self._linked = scale.linked(self._standard)
        self.total, width = np.zeros(self._linked.shape), self._linked.shape[-1]
        self._inverse = np.zeros((*self.total.shape, width)) + np.eye(width)
        self.forget_bracket()

    def forget_bracket(self) -> None:
        self._low, self._high = (np.full(self.total.shape, end) for end in (-np.inf, np.inf))

    def _is_met(self, values: Floats) -> Mask:
        return np.asarray(np.abs(values - self._wanted) <= self._slack)

    def unmet(self, values: Floats) -> Mask:
        is_met = self._is_met(values) | ~self.goal.is_free[:, None]
        is_narrow = (self._high - self._low < self._grain).any(axis=-1)
        return np.asarray(~is_met.all(axis=-1) & ~is_narrow)

    def gap(self, values: Floats) -> Floats:
        standard = self.goal.standardised(values)
        if self.goal.scale.adds_up:
            # A tiny share's logarithm is mostly rounding, which would mislead the others' search.
            standard = np.where(self._is_met(values), self._standard, standard)
        return self._linked - self.goal.scale.linked(standard)

    def step(self, gap: Floats, unmet: Mask) -> Floats:
        step: Floats = times(self._inverse, gap)
        step /= np.maximum(np.abs(step).max(-1, keepdims=True) / self.goal.scale.longest_step, 1)
        if gap.shape[-1] == 1:
            np.copyto(self._low, self.total, where=gap > 0)
            np.copyto(self._high, self.total, where=gap < 0)
            leaves = (self.total + step <= self._low) | (self.total + step >= self._high)
            leaves &= np.isfinite(self._low) & np.isfinite(self._high)
            step[leaves] = (self._low[leaves] + self._high[leaves]) / 2 - self.total[leaves]
        step[~unmet] = 0
        self.total += step
        return step

    def learn(self, step: Floats, change: Floats) -> None:
        """Where a step changed nothing, the next is twice as long."""
        expected = times(self._inverse, change)
        along, length = np.vecdot(step, expected), np.vecdot(step, step)
        is_sound = along > 1e-12 * length
        miss = (step - expected) * (is_sound / np.where(is_sound, along, 1))[..., None]
        self._inverse += miss[..., None] * times(self._inverse.swapaxes(-1, -2), step)[..., None, :]
        self._inverse[~is_sound & (length > 0)] *= 2


@dataclass(frozen=True)
class Solver:
    """Finds the parts' shifts by stepping towards each goal in turn, as raking does."""

    evaluate: Callable[[Floats], list[Floats]]  # from the parts' shifts to each goal's values
    slack: Callable[[Goal], Floats | float] = lambda _: 0.0  # a gap that no shift can close
    grain: float = 0.0  # shifts that are closer than this give the same values

    def shifts(
        self,
        goals: Sequence[Goal],
        start: Floats,
        exact: Sequence[int],
        values: list[Floats] | None = None,
    ) -> Floats:
        """The goals that are not among the `exact` give way where they disagree with others.

        The `values` are those at the `start`, if they are at hand.
        """
        shifts = start.copy()
        values = values or self.evaluate(shifts)
        if len(exact) < len(goals):
            order = [*(k for k in range(len(goals)) if k not in exact), *exact]
            values = self._approach(goals, order, shifts, values, must=len(goals) == 1)
        self._approach(goals, exact, shifts, values, must=True)
        return shifts

    def _approach(
        self,
        goals: Sequence[Goal],
        chosen: Sequence[int],
        shifts: Floats,
        values: list[Floats],
        *,
        must: bool,
    ) -> list[Floats]:
        searches = {
            k: _Search(goals[k], values[k], self.slack(goals[k]), self.grain) for k in chosen
        }
        is_alone, worst = len(chosen) == 1, list[float]()
        for _ in range(_MOST_STEPS if is_alone else _MOST_SWEEPS if must else _SWEEPS_TO_SETTLE):
            before, largest = shifts.copy(), 0.0
            for k, search in searches.items():
                if not is_alone:
                    search.forget_bracket()
                if (unmet := search.unmet(values[k])).any():
                    step = search.step(gap := search.gap(values[k]), unmet)
                    shifts += step[:, :, search.goal.codes]
                    values = self.evaluate(shifts)
                    search.learn(step, gap - search.gap(values[k]))
                    largest = max(largest, float(np.abs(gap[unmet]).max()))
            worst.append(largest)
            if largest == 0 or (not must and np.abs(shifts - before).max() < 1e-4 * worst[0]):
                return values
            is_far = np.abs(shifts).max() > _FURTHEST * goals[0].scale.longest_step
            earlier = min(worst[:-_SWEEPS_TO_STALL], default=np.inf)
            if is_far or (not is_alone and min(worst[-_SWEEPS_TO_STALL:]) > 0.99 * earlier):
                break
        for k, search in searches.items():
            if must and (unmet := np.asarray(search.unmet(values[k]).any(axis=(0, 1)))).any():
                raise _missed(search.goal, unmet, is_alone)
        return values


def _missed(goal: Goal, unmet: Mask, is_alone: bool) -> InputError:
    if is_alone:
        return InputError(
            f"No shift reaches the target for {goal.named(unmet)}.",
            remedy="Check it. People whose outcomes are known, as in an enumerated area, and "
            "values at the very end of their range cannot be moved.",
        )
    return InputError(
        f"The targets contradict each other: those for {goal.named(unmet)} cannot be met together "
        "with the others.",
        remedy=f"Make them agree, or give the less certain ones a {option('target_se')}.",
    )
