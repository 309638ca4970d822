"""Targets that are met by one shift for each group, on the scale of a link.

Arrays of values have the axes (chain, draw, group, outcome), as `Scale` describes. A part is a set
of people who share their group in every grouping, and so their shift.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, Mask, in_python, option, warn
from ..data import Aggregation, By, Grouping, apart_from, as_rows, listing, mapped_range, show
from ._posterior import Posterior
from ._scales import Scale
from ._system import System, warn_if_large
from ._updating import has_draws_for, update_draws

_ROUNDED = 0.005  # a published share may have been rounded by this much
_AS_ZERO = 1e-9  # A share whose target is zero is left well below this.
_STEPS_TO_MODE, _NODES = 60, 31
_FEWEST_TO_REVERSE = 5  # groups


def times(matrices: Floats, vectors: Floats) -> Floats:
    product: Floats = np.einsum("...ij,...j->...i", matrices, vectors)
    return product


@dataclass(frozen=True)
class Goal:
    """What the groups of one grouping must come to."""

    scale: Scale
    outcome: str | None  # the level of the labels whose groups add up
    aggregation: Aggregation  # of the estimates' rows
    rows: Integers  # (group, outcome): the place among the aggregation's groups
    codes: Integers  # each part's group
    limits: Floats  # (2, group, outcome): the range that shifts can reach
    values: Floats  # NaN for a group that has no target; one array may serve all draws
    errors: Floats | None = None  # the standard errors of targets that have them

    @cached_property
    def is_free(self) -> Mask:
        """Marks the groups that have a target, and can be moved."""
        is_given = ~np.isnan(self.values.reshape(-1, *self.rows.shape)[0, :, 0])
        return np.asarray(is_given & (self.limits[0] < self.limits[1]).any(axis=-1))

    @cached_property
    def _frame(self) -> tuple[Floats, Floats]:
        """The origin and the unit that turn the groups' ranges into the scale's."""
        low, high = self.limits
        origin = np.where(np.isfinite(low) & np.isfinite(self.scale.lower), low, 0)
        unit = np.where(np.isfinite(high) & np.isfinite(self.scale.upper), high - origin, 1)
        return origin, np.where(unit > 0, unit, 1)

    def standardised(self, values: Floats) -> Floats:
        origin, unit = self._frame
        return (values - origin) / unit

    def of_rows(self, values: Floats) -> Floats:
        """The groups' values, from those of the estimates' rows."""
        return self.aggregation.of_draws(values)[..., self.rows]

    def for_draws(self, chunk: slice) -> Goal:
        """The goal of those draws, counting chain after chain, as one chain."""
        values, sizes = self.values, self.aggregation.size_draws
        if values.ndim > 2:
            values = values.reshape(1, -1, *self.rows.shape)[:, chunk]
        sizes = None if sizes is None else as_rows(sizes)[None, chunk]
        return replace(self, values=values, aggregation=replace(self.aggregation, size_draws=sizes))

    def flattened(self, values: Floats) -> Floats:
        """Puts values by group and outcome into the order of the aggregation's groups."""
        return values.reshape(*values.shape[:-2], -1)[..., np.argsort(self.rows.ravel())]

    def named(self, chosen: Mask, detail: Callable[[int], str] = lambda _: "") -> str:
        groups = self.aggregation.groups
        labels: Any = groups.labels[self.rows[:, 0]]
        name = groups.name
        if self.outcome is not None:
            labels = labels.droplevel(self.outcome) if labels.nlevels > 1 else pd.Index(["all"])
            name = Grouping(labels, self.codes).name
        if name == Grouping.WHOLE:
            return name + detail(0)
        return f"{name} {listing(np.flatnonzero(chosen), lambda k: show(labels[k]) + detail(k))}"

    def checked(self, current: Floats) -> Goal:
        """Refuses targets out of range. Those that must add up are scaled to do so exactly."""
        values, (low, high) = self.values, self.limits
        is_given = ~np.isnan(values).all(axis=-1)
        if (lacking := np.asarray(is_given & np.isnan(values).any(axis=-1))).any():
            absent = self.rows[lacking][np.isnan(values[lacking])]
            names = self.aggregation.groups.labels[absent].get_level_values(self.outcome or 0)
            raise InputError(
                f"The target lacks some of the outcomes for {self.named(lacking)}: it has no "
                f"figure for {listing(names.unique())}.",
                remedy="They add up, so give all of them or none. Write 0 for one that has no "
                "share, such as a party that did not stand.",
            )
        if self.scale.adds_up:
            values = self._adding_up(current.sum(axis=-1))
        is_exact = self.errors is None
        slack = 1e-9 * np.abs(values) if self.errors is None else 4 * self.errors
        beyond = ((values < low - slack) | (values > high + slack)).any(axis=-1)
        beyond &= self.is_free | is_exact

        def reach(k: int) -> str:
            j = np.argmax(np.maximum(low[k] - values[k], values[k] - high[k]))
            span = f"{low[k, j]:.10g} to {high[k, j]:.10g}"
            return f" (target {values[k, j]:.10g}, reachable range {span})"

        if beyond.any():
            raise InputError(
                f"The target is out of reach for {self.named(beyond, reach)}.",
                remedy="Check its units: a share is a proportion, and not a percentage. Areas "
                "whose values are known, as when they were enumerated, cannot be moved.",
            )
        at_end = self.is_free & ((values <= low) | (values >= high)).any(axis=-1)
        if is_exact and not self.scale.adds_up and at_end.any():
            raise InputError(
                f"The target is at the very end of its range for {self.named(at_end, reach)}, "
                "which no shift of a logit or a logarithm reaches.",
                remedy="If it stands for a missing figure, correct it. If it is true, give a value "
                "just inside the range, such as half a person's share.",
            )
        return replace(self, values=values)

    def _adding_up(self, whole: Floats) -> Floats:
        sums = self.values.sum(axis=-1)
        if (wrong := np.abs(sums - whole) > _ROUNDED * self.rows.shape[1] * whole).any():
            listed = self.named(wrong, lambda k: f" ({sums[k]:.6g}, and not {whole[k]:.6g})")
            raise InputError(
                f"The outcomes add up to a whole, and their targets do not for {listed}.",
                remedy="Give every outcome a target, as a proportion and not a percentage. For "
                "counts or percentages, "
                + in_python(
                    "divide each group's by their sum, as in votes.div(votes.sum(axis=1), axis=0).",
                    "say benchmark.as_shares = true.",
                ),
            )
        scaled: Floats = self.values * (whole / np.where(sums == 0, 1, sums))[:, None]
        return scaled

    def is_reversed(self, current: Floats) -> bool:
        """Another party's shares may be near the estimates, and yet run against them."""
        if self.is_free.sum() < _FEWEST_TO_REVERSE or self.scale.upper != 1:
            return False
        ours, theirs = (self.standardised(each)[self.is_free] for each in (current, self.values))
        ours, theirs = ours - ours.mean(axis=0), theirs - theirs.mean(axis=0)
        # The correlation must be negative by three of its standard errors, or nearly perfectly.
        limit = min(3 / np.sqrt(len(ours) - 1), 0.9) * np.sqrt(np.sum(ours**2) * np.sum(theirs**2))
        return bool(np.sum(ours * theirs) < -limit - 1e-12)

    def surprises(self, draws: Floats, *, is_finite: bool) -> tuple[int, int, int]:
        """Counts the targets, those far from the groups' `draws`, and those grossly far.

        In a finite population, a group's own share varies about the model's by chance.
        """
        mean, variance = draws.mean(axis=(0, 1)), draws.var(axis=(0, 1))
        if self.errors is not None:
            variance += self.errors**2
        if is_finite and self.scale.upper == 1:
            variance += mean * (1 - mean) / self.aggregation.divisors[self.rows]
        gap, sd = np.abs(self.values - mean), np.sqrt(variance)
        far, gross = (
            ((gap > sds * sd) & (gap > share * np.abs(mean))).any(axis=-1) & self.is_free
            for sds, share in ((3, 0.05), (4, 0.25))
        )
        if self.is_reversed(mean):
            far = gross = self.is_free
        return int(self.is_free.sum()), int(far.sum()), int(gross.sum())

    def updated(self, draws: Floats) -> Goal:
        """The goal becomes the groups' posterior, given their `draws` and targets with errors.

        The draws are updated on the link's scale, on which they are nearly normal and cannot leave
        their range. The targets' likelihood is linearised there, at the new mode.
        """
        if self.errors is None:
            return self
        free, count = self.is_free, self.rows.shape[1]
        values = np.where(free[:, None], draws, np.nan)
        if not free.any():
            return replace(self, values=values)
        origin, unit = (each[free] for each in self._frame)
        targets, errors = self.standardised(self.values)[free], self.errors[free] / unit
        if count > 1:  # The errors of shares that add up to one say the same thing twice.
            errors = errors * np.sqrt(count / (count - 1))
        linked = self.scale.linked(self.standardised(draws)[:, :, free])
        slopes, seen, errors = _linearised(self.scale, linked, targets, errors)
        if count == 1 or has_draws_for(linked, errors.size):
            linked = _learned(linked, slopes, seen, errors)
        else:  # Each group learns from its own targets alone.
            for k in np.arange(len(seen))[:, None]:
                linked[:, :, k] = _learned(linked[:, :, k], slopes[k], seen[k], errors[k])
        values[:, :, free] = origin + unit * self.scale.inverse(linked)
        return replace(self, values=values)


def _linearised(
    scale: Scale, linked: Floats, targets: Floats, errors: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each group's slopes at its posterior mode, with targets and errors for slopes @ linked."""
    rows = linked.reshape(-1, *linked.shape[2:])
    mean, width = rows.mean(axis=0), rows.shape[-1]
    covariance = np.einsum("ngi,ngj->gij", rows - mean, rows - mean) / len(rows)
    noise, nudges, mode = errors[:, :, None] ** 2 * np.eye(errors.shape[1]), np.eye(width), mean
    if np.isinf(scale.longest_step):
        return np.ones((len(mean), 1, 1)), targets, errors
    for _ in range(_STEPS_TO_MODE):
        ends = (scale.inverse(mode[:, None] + by * nudges) for by in (1e-5, -1e-5))
        slopes = (next(ends) - next(ends)).swapaxes(1, 2) / 2e-5
        seen = targets - scale.inverse(mode) + times(slopes, mode)
        cross = covariance @ slopes.swapaxes(1, 2)
        gain = cross @ np.linalg.pinv(slopes @ cross + noise, hermitian=True)
        step = mean + times(gain, seen - times(slopes, mean)) - mode
        mode = mode + step / (1 + np.abs(step).max(axis=1, keepdims=True))
        if np.abs(step).max() < 1e-7:
            break
    if not scale.adds_up:
        # With one outcome, quadrature gives the line that matches the posterior's two moments.
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        prior = np.maximum(covariance[:, 0], 1e-30)
        places = mode + nodes / np.sqrt(1 / prior + (slopes[:, 0] / errors) ** 2)
        misses = (places - mean) ** 2 / prior + ((scale.inverse(places) - targets) / errors) ** 2
        logs = (nodes**2 - misses) / 2
        weights = weights * np.exp(logs - logs.max(axis=1, keepdims=True))
        centre = np.average(places, 1, weights)[:, None]
        variance = np.maximum(np.average((places - centre) ** 2, 1, weights)[:, None], 1e-60)
        is_used = (1 - variance / prior > 1e-3) & (prior > 1e-12)
        precision = np.where(is_used, 1 / variance - 1 / prior, 1)
        seen = np.where(is_used, (centre / variance - mean / prior) / precision, seen)
        errors = np.where(is_used, precision**-0.5, errors)
        slopes = np.where(is_used[..., None], 1, slopes)
    return slopes, seen, errors


def _learned(linked: Floats, slopes: Floats, seen: Floats, errors: Floats) -> Floats:
    from scipy import sparse

    draws, count = linked.reshape(*linked.shape[:2], -1), seen.size
    each = Grouping.numbered(np.arange(count))
    alone = Aggregation(each, slopes.ravel(), np.ones(count), None) if slopes[0].size == 1 else None
    matrix = sparse.csr_array(sparse.block_diag(slopes)) if alone is None else alone.matrix
    system = System(matrix, seen.ravel(), [("group", each.labels)], None, alone)
    draws = np.ascontiguousarray(draws)
    return update_draws(system, errors.ravel(), draws, draws.mean(axis=(0, 1))).reshape(
        linked.shape
    )


@dataclass(frozen=True)
class Parts:
    """Estimates whose rows are to be shifted, each within its two `limits`."""

    posterior: Posterior
    scale: Scale
    limits: Floats

    @cached_property
    def outcome(self) -> str | None:
        """The level of the index whose rows add up, and so are shifted together."""
        return self.posterior.panel.outcome if self.scale.adds_up else None

    @cached_property
    def rows(self) -> Integers:
        """The (part, outcome) table of the rows, in order of appearance; -1 where there is none."""
        ids = self.posterior.areas.index
        if self.outcome is None:
            return np.arange(len(ids))[:, None]
        parts = pd.factorize(apart_from(ids, [self.outcome]).codes)[0]
        outcomes = ids.get_level_values(self.outcome).factorize()[0]
        rows = np.full((parts.max() + 1, outcomes.max() + 1), -1)
        rows[parts, outcomes] = np.arange(len(ids))
        return rows

    def unshifted(self, chains: int, draws: int) -> Floats:
        width = self.scale.linked(np.ones(self.rows.shape[1])).shape[-1]
        return np.zeros((chains, draws, len(self.rows), width))

    def shifted(self, values: Floats, shifts: Floats) -> Floats:
        """Shifts values of the rows themselves. Finite limits give their origin and their unit."""
        low, high = self.limits[:, self.rows]
        origin = np.where(np.isfinite(low), low, 0)
        unit = np.where(np.isfinite(high), high - origin, 1)
        standard = (values[..., self.rows] - origin) / np.where(unit > 0, unit, 1)
        standard = self.scale.shifted(np.clip(standard, self.scale.lower, self.scale.upper), shifts)
        result = np.empty((*standard.shape[:-2], values.shape[-1]))
        result[..., self.rows] = origin + unit * standard
        return result

    def with_exact_zeros(self, values: Floats) -> Floats:
        """No shift reaches a share of zero, and what it leaves would be ranked and divided by.

        That goes to the part's largest outcome, so that they still add up.
        """
        if self.outcome is None or self.rows.min() < 0:
            return values
        largest = values.reshape(-1, values.shape[-1]).max(axis=0)[self.rows]
        is_zero = np.abs(largest) < _AS_ZERO * largest.max(axis=1, keepdims=True)
        if not (some := is_zero.any(axis=1)).any():
            return values
        rows, values = self.rows[some], values.copy()
        left = (values[..., rows] * is_zero[some]).sum(axis=-1)
        values[..., rows[np.arange(len(rows)), largest[some].argmax(axis=1)]] += left
        values[..., self.rows[is_zero]] = 0
        return values

    def goal(self, aggregation: Aggregation, values: Floats) -> Goal:
        """The `values` follow the aggregation's groups."""
        places = aggregation.groups.codes[self.rows]
        groups = Grouping.numbered(pd.factorize(places[:, 0])[0])
        rows = places[groups.members()]
        limits = mapped_range(aggregation.matrix, self.limits)[:, rows]
        known = self.scale, self.outcome, aggregation, rows, groups.codes, limits
        return Goal(*known, values[..., rows])

    def _has_gaps(self, given: pd.Index, labels: pd.Index) -> bool:
        """Whether the ids are all right, and some group lacks some of the outcomes that add up."""
        if self.outcome is None or not given.isin(labels).all():
            return False
        counts = apart_from(labels, [self.outcome]).sums(labels.isin(given).astype(float))
        return bool(np.any((counts > 0) & (counts < self.rows.shape[1])))

    def _given(self, given: Any, groups: Grouping, partial: bool | None) -> Floats:
        given, labels = self.posterior.stacked(given), groups.labels
        given = pd.Series(given) if isinstance(given, Mapping) else given
        kept = np.full(len(labels), True)
        if isinstance(given, pd.Series) and given.index.nlevels == labels.nlevels:
            if labels.nlevels > 1 and set(given.index.names) == set(labels.names):
                given = given.reorder_levels([given.index.names.index(n) for n in labels.names])
            # `checked` says what to do about a group that has only some of its outcomes.
            if self._has_gaps(given.dropna().index, labels):
                partial = True
            given = given.dropna() if partial else given
            kept = labels.isin(given.index) | (not labels.isin(given.index).any())
        values = np.full(len(labels), np.nan)
        if partial:
            values[kept] = self.posterior.targets(given, Grouping(labels[kept], groups.codes))
            return values
        try:
            return self.posterior.targets(given, groups)
        except InputError as error:
            if partial is None or kept.sum() != np.size(given) or kept.all():
                raise
            advice = f"To leave the other groups as they are, say {option('partial', True)}."
            raise error.within(after=advice) from None

    def read(
        self,
        targets: Mapping[Any, Any],
        weights: str | None,
        target_se: Any,
        partial: bool | None = None,
    ) -> list[Goal]:
        """A checked goal for each grouping. `partial` is None where that option does not exist."""
        goals, posterior = [], self.posterior
        for by, given in targets.items():
            aggregation = posterior.aggregation(by, weights)
            groups = aggregation.groups
            values = self._given(given, groups, partial)
            kept, errors = ~np.isnan(values), np.zeros(len(values))
            if target_se is not None:
                errors[kept] = _system(aggregation, values, kept).read_errors(
                    posterior.stacked(_own(target_se, by, targets))
                )
            goal = self.goal(aggregation, values)
            goal = replace(goal, errors=None if target_se is None else errors[goal.rows])
            current = goal.of_rows(posterior.estimate[None])[0]
            goals.append(goal.checked(current))
            kept &= values != 0  # Zero is the same in any unit.
            system = _system(aggregation, values, kept)
            warn_if_large(system, posterior, is_ratio=False, errors=errors[kept])
            if goals[-1].is_reversed(current):
                warn(
                    f"The targets by {groups.name} are high where the estimates are low, and low "
                    "where they are high. Check that they are shares of the same outcome, and not "
                    "of its opposite.",
                    code="large adjustment",
                )
        return goals


def _system(aggregation: Aggregation, values: Floats, kept: Mask) -> System:
    named = [(aggregation.groups.name, aggregation.groups.labels[kept])]
    return System(aggregation.matrix.tocsr()[kept], values[kept], named)


def _own(target_se: Any, by: By, targets: Mapping[Any, Any]) -> Any:
    """One grouping's errors, where those of several may be given as their targets were."""
    is_nested = isinstance(target_se, Mapping) and (len(targets) > 1 or [*target_se] == [by])
    return target_se.get(by) if is_nested else target_se


def require_agreement(posterior: Posterior, goals: Sequence[Goal]) -> None:
    """Exact targets that each cover everyone must give the same overall figure."""
    if len(goals) < 2:
        return
    strata, implied = posterior.panel.groups(posterior.areas, None), []
    for goal in goals:
        aggregation, values = goal.aggregation, goal.flattened(goal.values)
        above = strata.take(aggregation.groups.members())
        divisor = above.sums(aggregation.divisors) if posterior.kind == "mean" else 1
        implied.append(above.sums(aggregation.divisors * values) / divisor)
    figures = np.array(implied)
    gaps = np.nan_to_num(np.ptp(figures, axis=0) / np.maximum(np.abs(figures).max(axis=0), 1e-3))
    if gaps.max() > 1e-9:
        worst = gaps.argmax()
        listed = ", ".join(
            f"{each[worst]:.12g} by {goal.aggregation.groups.name}"
            for goal, each in zip(goals, implied, strict=True)
        )
        where = f" for {strata.name} {show(strata.labels[worst])}" if len(strata) > 1 else ""
        raise InputError(
            f"The targets contradict each other{where}: they make the overall {posterior.kind} "
            f"{listed}.",
            remedy="Scale them to one overall figure, or give the less certain ones a "
            f"{option('target_se')}.",
        )
