"""Probabilities from the draws: of passing a threshold, and of each place in a ranking.

A benchmark from the same survey moves the estimates and not the posterior. Its move then counts as
error here, just as it does in the published intervals.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, available_cores, require_memory
from ..data import Grouping, as_rows, chunks
from ._comparisons import plain_comparison
from ._estimates import EstimatesData
from ._fit import BlockSketches
from ._matching import Matched, matched, require_comparable

# Values that differ by a smaller share than this are equal. A calibration leaves nearly so much.
_ROUNDING = 1e-9
_QUANTILES = 200  # A block's probability is a multiple of one over this.
_BLOCK = 512  # the rows whose draws are held at once


def _trailing_tail(errors: Floats, stretch: float, move: float, gap: float) -> float:
    """The least tail whose interval leaves out a value `gap` below an estimate that was raised.

    `errors` are the sorted draws less their mean. This inverts `moved_interval`, which keeps an
    interval's trailing end back until the interval holds its share of the draws.
    """
    count, half = len(errors), len(errors) // 2
    leading = np.maximum(move + stretch * errors[: -half - 1 : -1], errors[: -half - 1 : -1])
    outside = count - np.searchsorted(errors, leading, "right")
    outside += np.searchsorted(errors, move - gap, "right")
    holds = outside <= 2 * np.arange(half)
    return float(holds.argmax() / count if holds.any() else 0.5)


def _above_after_move(draws: Floats, estimate: Floats, threshold: Floats) -> Floats:
    """The chance above each threshold that agrees with the intervals of `moved_interval`."""
    from scipy.special import ndtr

    mean, sd = draws.mean(axis=0), draws.std(axis=0, ddof=1)
    errors, move, gap = draws - mean, estimate - mean, estimate - threshold
    is_known = np.ptp(draws, axis=0) == 0
    with np.errstate(divide="ignore", invalid="ignore"):
        stretch = np.hypot(sd, move) / sd
        above: Floats = np.where(
            is_known,
            np.where(move == 0, gap > 0, ndtr(gap / np.abs(move))),
            np.mean(errors > -gap / stretch, axis=0),
        )
    # Only a threshold behind the estimate, with more of the posterior beyond it, needs more care.
    tail, plain = above, np.mean(draws > threshold, axis=0)
    tail, plain = (np.where(move > 0, 1 - each, each) for each in (tail, plain))
    for row in np.flatnonzero((move * gap > 0) & (plain > tail) & ~is_known):
        sign = np.sign(move[row])  # mirrors the row, so that its move is upwards
        ordered = np.sort(sign * errors[:, row])
        least = _trailing_tail(ordered, stretch[row], sign * move[row], sign * gap[row])
        above[row] = 1 - max(least, tail[row]) if sign > 0 else max(least, tail[row])
    return above


def _beyond(estimates: EstimatesData, threshold: Floats, slack: Floats, below: bool) -> Floats:
    """Each row's chance of lying beyond its threshold by more than the `slack` of rounding."""
    sign, moved_to = -1 if below else 1, estimates._moved_to
    threshold = threshold + sign * slack
    if estimates._normal is not None:
        chance = estimates._normal.beyond(threshold, moved_to, below)
    else:
        rows, chance = as_rows(estimates._posterior), np.zeros(len(estimates))
        if moved_to is None:
            for chunk in chunks(rows):
                passes = rows[chunk] < threshold if below else rows[chunk] > threshold
                chance += np.count_nonzero(passes, axis=0)
            return chance / len(rows)
        for block in _blocks(len(estimates)):
            chance[block] = _above_after_move(
                sign * rows[:, block], sign * moved_to[block], sign * threshold[block]
            )
    # The intervals are cut at the limits, so nothing lies beyond those.
    estimate = estimates._estimate
    lower = np.minimum(estimates._limits[0], estimate)
    upper = np.maximum(estimates._limits[1], estimate)
    return np.select([threshold < lower, threshold > upper], [not below, below], chance)


def _blocks(count: int) -> list[slice]:
    return [slice(first, first + _BLOCK) for first in range(0, count, _BLOCK)]


def exceedance(sides: Matched, below: bool) -> Floats:
    estimates, slack = sides.first.estimates, _ROUNDING * np.abs(sides.second.estimate)
    if sides.second.is_fixed:
        return _beyond(estimates, sides.second.estimate, slack, below)
    chances = []
    for block in _blocks(len(estimates)):  # The differences' draws are never all held at once.
        some = replace(sides, first=sides.first.part(block), second=sides.second.part(block))
        table = pd.DataFrame(index=estimates._ids[block])
        gaps = plain_comparison(some, table, is_ratio=False)
        chances.append(_beyond(gaps, np.zeros(len(gaps)), slack[block], below))
    return np.concatenate(chances)


def sketched_exceedance(
    outcomes: list[BlockSketches], table: pd.DataFrame, threshold: Any, below: bool
) -> Floats:
    """Blocks keep no draws, so this counts how many of their quantiles pass the threshold."""
    if isinstance(threshold, str | EstimatesData):
        raise InputError(
            "Blocks keep no draws, so they cannot be compared with other estimates.",
            remedy="Give a number or a Series, or compare the areas of one of the fit's levels.",
        )

    def statistics(probabilities: Floats) -> Floats:
        found = np.zeros((2 + len(probabilities), len(table)))
        for k, each in enumerate(outcomes):
            rows = each.rows * len(outcomes) + k
            found[:, rows] = each.sketches.summarise(probabilities, available_cores())
        return found

    means = EstimatesData._trusted(statistics(np.array([0.5]))[None, :1], table)
    sides = matched(means, threshold, "threshold", None)
    require_comparable(sides)
    sign, counts = -1 if below else 1, np.zeros(len(table))
    for some in np.split((np.arange(_QUANTILES) + 0.5) / _QUANTILES, 10):
        counts += np.sum(sign * (statistics(some)[2:] - sides.second.estimate) > 0, axis=0)
    return counts / _QUANTILES


def _in_threads(work: Callable[[Any], Any], parts: Iterable[Any]) -> list[Any]:
    """NumPy sorts without Python's lock, so threads share the work."""
    with ThreadPoolExecutor(available_cores()) as pool:
        return list(pool.map(work, parts))


def _known_values(draws: Floats) -> Floats | None:
    """The values of rows that never vary, made equal where they differ by rounding; else NaN."""
    rows = np.flatnonzero(draws[0] == draws[-1])
    for chunk in chunks(draws):
        rows = rows[(draws[chunk].take(rows, axis=1) == draws[0, rows]).all(axis=0)]
    if len(rows) < 2:
        return None
    rows = rows[np.argsort(draws[0, rows])]
    values, known = draws[0, rows], np.full(draws.shape[1], np.nan)
    is_new = np.diff(values, prepend=-np.inf) > _ROUNDING * np.abs(values)
    known[rows] = values[is_new][np.cumsum(is_new) - 1]
    return known


class Ranking:
    """The draws of some estimates, to be put in order within their groups."""

    def __init__(self, estimates: EstimatesData, groups: Grouping, ascending: bool) -> None:
        from scipy.special import ndtri

        self._draws, self._sign = as_rows(estimates._posterior), 1 if ascending else -1
        self._move = None if estimates._moved_to is None else estimates._moved_to - estimates._mean
        self._known = _known_values(self._draws)
        # The errors about benchmarked estimates have the mean square C + m m', for the posterior's
        # covariance C and the moves m. One normal multiple of all the moves adds the second term,
        # so a move that two areas share leaves their order as certain as it was.
        count = len(self._draws)
        normal = ndtri((np.arange(count) + 0.5) / count)
        self._multiples = 1 + np.random.default_rng(0).permutation(normal)
        # Groups of one size are ranked together, from a matrix with the rows of each.
        sizes, rows = np.bincount(groups.codes), np.argsort(groups.codes, kind="stable")
        self._members = [
            rows[sizes[groups.codes[rows]] == size].reshape(-1, size) for size in np.unique(sizes)
        ]

    def _scores(self, chunk: slice, members: Integers) -> Floats:
        """Some draws, shaped (draw, group, member), with the least for the first place."""
        values = self._draws[chunk].take(members, axis=1)
        if self._known is not None:
            np.copyto(values, self._known[members], where=~np.isnan(self._known[members]))
        if self._move is not None:
            values += self._multiples[chunk, None, None] * self._move[members]
        values *= self._sign
        return values

    def top(self, k: int) -> Floats:
        """Areas that tie for the last places share them, so a group's chances add up to `k`."""

        def count(chunk: slice) -> Floats:
            counts = np.empty(self._draws.shape[1])
            for members in self._members:
                scores, places = self._scores(chunk, members), min(k, members.shape[1])
                last = np.partition(scores, places - 1, axis=-1)[..., places - 1, None]
                ahead, tied = scores < last, scores == last
                share = (places - ahead.sum(axis=-1)) / tied.sum(axis=-1)
                counts[members] = ahead.sum(axis=0) + np.einsum("dg,dgm->gm", share, tied)
            return counts

        none = np.zeros(self._draws.shape[1])
        return sum(map(count, chunks(self._draws)), none) / len(self._draws)

    def _places(self) -> tuple[Integers, Integers]:
        """Each row's best and worst rank in every draw. They differ only where it is tied."""
        dtype = np.min_scalar_type(self._members[-1].shape[1])
        what = "The ranks of {1:,} estimates in {0:,} draws".format(*self._draws.shape)
        require_memory(2 * dtype.itemsize * self._draws.size, what, "Select fewer estimates.")
        best, worst = np.empty((2, *self._draws.shape), dtype)

        def rank(chunk: slice) -> None:
            for members in self._members:
                scores, size = self._scores(chunk, members), members.shape[1]
                order = scores.argsort(axis=-1)
                ordered = np.take_along_axis(scores, order, axis=-1)
                first = last = np.arange(1, size + 1, dtype=dtype)
                if (tied := ordered[..., 1:] == ordered[..., :-1]).any():
                    first, last = (np.broadcast_to(first, order.shape).copy() for _ in range(2))
                    first[..., 1:][tied], last[..., :-1][tied] = 0, size
                    first = np.maximum.accumulate(first, axis=-1)
                    last = np.minimum.accumulate(last[..., ::-1], axis=-1)[..., ::-1]
                places = np.empty(order.shape, dtype)
                for ranks, values in ((best, first), (worst, last)):
                    np.put_along_axis(places, order, values, axis=-1)
                    ranks[chunk, members] = places

        _in_threads(rank, chunks(self._draws))
        return best, worst

    def _summary(self, level: float) -> tuple[Floats, Integers, Integers]:
        best, worst = self._places()
        count = len(best)
        # The truth is as one more draw, which falls below the j-th with chance j / (count + 1).
        left_out = max(int((1 - level) / 2 * (count + 1) + 1e-9) - 1, 0)

        def ends(block: slice) -> Integers:
            lower, upper = (
                np.ascontiguousarray(each[:, block].T, np.int32) for each in (best, worst)
            )
            lower.partition(left_out, axis=1)
            upper.partition(count - 1 - left_out, axis=1)
            return np.array([lower[:, left_out], upper[:, count - 1 - left_out]], dtype=np.int64)

        lower, upper = np.hstack(_in_threads(ends, _blocks(best.shape[1])))
        return (best.mean(axis=0) + worst.mean(axis=0)) / 2, lower, upper

    def ranks(self, level: float) -> dict[str, Any]:
        """The intervals end at whole ranks, and hold at least `level` however ties are broken."""
        mean, lower, upper = self._summary(level)
        if self._move is not None:
            # Ranks are bounded, so a large move can crowd them together and leave the posterior's
            # own behind. The interval must hold those too.
            unmoved = copy(self)
            unmoved._move = None
            _, least, greatest = unmoved._summary(level)
            lower, upper = np.minimum(lower, least), np.maximum(upper, greatest)
        return {"mean": mean, "lower": lower, "upper": upper}
