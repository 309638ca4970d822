"""Simulates the incomes of some whole groups in the core, and measures them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .... import _core
from ....common import Floats, InputError, Integers
from ....indicators import Indicator, Line, Request
from ._batches import Records

Singles = NDArray[np.float32]

_STEP_INCOMES = 2**22  # A thread makes about this many between two looks for Ctrl-C.
_HELD_BYTES = 3 * 2**27  # The incomes that wait to be sorted may take this much.
_SORTING_BYTES = 2**29  # The threads that sort large groups share this much.
_SORTING_BYTES_EACH = 16  # Sorting takes this much for each household.
_POVERTY_TERMS = {"headcount": "poor", "gap": "gap", "severity": "squared_gap"}


@dataclass(frozen=True)
class IncomeDraws:
    """The posterior of a model of incomes. Each array has a row for each draw.

    A household's transformed income t is its linear predictor plus a normal error, whose sd is
    min(unit_sd * exp(variance_columns @ variance_coefficients), largest_sd). Its income is
    scale * max(1 + power * t, 0) ** (1 / power) - shift, or scale * exp(t) - shift at power zero.
    """

    coefficients: Floats
    effects: list[Floats]  # A level beyond an effect's columns is drawn afresh, with its sd.
    effect_sds: Floats
    unit_sd: Floats
    variance_coefficients: Floats
    largest_sd: Floats
    power: Floats
    scale: Floats
    shift: Floats
    seed: int


def _in_blocks(draws: Floats, kind: type[np.floating[Any]]) -> NDArray[Any]:
    """The draws along the last axis, with the last repeated to fill the core's blocks."""
    padding = [(0, 0)] * (draws.ndim - 1) + [(0, -len(draws) % _core.DRAW_LANES)]
    with np.errstate(over="ignore"):
        return np.pad(np.ascontiguousarray(draws.T, kind), padding, "edge")


def _overflow() -> InputError:
    return InputError(
        "Some simulated incomes are too large to compute.",
        remedy="Look for a covariate of the census that is far outside the survey's range, such as "
        "a code for a missing value, or one in other units.",
    )


class _Effect(NamedTuple):
    values: Singles
    row_of_level: Integers
    sd: Singles

    def for_levels(self, levels: Integers) -> _Effect:
        used = np.unique(levels[levels < len(self.row_of_level)])
        row_of_level = np.full(len(self.row_of_level), -1)
        row_of_level[used] = np.arange(len(used))
        return _Effect(self.values[self.row_of_level[used]], row_of_level, self.sd)


class CoreDraws(NamedTuple):
    """`IncomeDraws` as the core takes them."""

    coefficients: Singles
    variance_coefficients: Singles
    scalars: Singles
    effects: list[_Effect]
    seed: int

    @classmethod
    def of(cls, draws: IncomeDraws) -> CoreDraws:
        def singles(values: Floats) -> Singles:
            if not np.isfinite(converted := _in_blocks(values, np.float32)).all():
                raise _overflow()
            return converted

        largest_sd = np.minimum(draws.largest_sd, np.finfo(np.float32).max)
        # A smaller power changes no digit, and its products with t would underflow.
        power = np.where(np.abs(draws.power) < 1e-12, 0, draws.power)
        scale, shift = draws.scale, draws.shift
        scalars = np.column_stack([draws.unit_sd, largest_sd, power, scale, shift, scale - shift])
        effects = [
            _Effect(singles(values), np.arange(values.shape[1]), singles(draws.effect_sds[:, [k]]))
            for k, values in enumerate(draws.effects)
        ]
        matrices = map(singles, [draws.coefficients, draws.variance_coefficients, scalars])
        return cls(next(matrices), next(matrices), next(matrices), effects, int(draws.seed))

    def for_households(self, records: Records) -> CoreDraws:
        """The same, without the levels of effects that these households do not use."""
        levels = records["levels"].T
        return self._replace(effects=list(map(_Effect.for_levels, self.effects, levels)))


class _Sum(NamedTuple):
    """A weighted sum over households of one of the core's terms."""

    term: str
    line: Line | None = None


_NOT_POSITIVE = _Sum("poor", Line("zero", value=1e-300))  # No simulated income lies in between.
_POSITIVE_INCOME = _Sum("positive_income")


def _sums_for(indicator: Indicator) -> list[_Sum]:
    if indicator.kind in _POVERTY_TERMS:
        return [_Sum(_POVERTY_TERMS[indicator.kind], indicator.line)]
    return {
        "ge0": [_NOT_POSITIVE, _POSITIVE_INCOME, _Sum("log")],
        "ge1": [_NOT_POSITIVE, _POSITIVE_INCOME, _Sum("income_log")],
        "ge2": [_Sum("square")],
    }.get(indicator.kind, [])


class Measures:
    """What must be found in each group and draw for a request, and how its indicators follow.

    The measures are the group's weight and income, further sums, the order statistics and the
    user's functions, in that order.
    """

    def __init__(
        self,
        request: Request,
        draws: int,
        medians: Floats | None = None,
        interpolates: bool = False,
    ) -> None:
        """With `interpolates`, quantiles are R's type 7, which needs equal weights."""
        self.asked = asked = request.indicators
        self._interpolates = interpolates
        sums = list(dict.fromkeys(s for each in asked for s in _sums_for(each)))
        self._sums = [(each.term, *self._line(each.line, request, draws, medians)) for each in sums]
        self.additive = 2 + len(sums)  # This many measures add up over the pieces of a group.
        self._kinds = [k for k in ("gini", "quintile_share") if any(k == i.kind for i in asked)]
        self._probabilities = sorted({i.probability for i in asked if i.probability is not None})
        self.functions = [each for each in asked if each.function is not None]
        self._keys: list[Any] = ["weight", "income", *sums, *self._kinds, *self._probabilities]
        self._keys += [("function", each.name) for each in self.functions]

    @staticmethod
    def _line(
        line: Line | None, request: Request, draws: int, medians: Floats | None
    ) -> tuple[Floats, int]:
        """The line's value in each draw, and the column of households' lines that multiplies it."""
        values, column = np.ones(draws), -1
        if line is not None and line.column is not None:
            column = request.line_columns.index(line.column)
        elif line is not None and line.median_share is not None:
            assert medians is not None
            values = line.median_share * medians
        elif line is not None:
            values = np.full(draws, line.value)
        return _in_blocks(values, np.float64), column

    def __len__(self) -> int:
        return len(self._keys)

    @property
    def need_incomes(self) -> bool:
        """Whether a group's incomes must be held all at once."""
        return len(self) > self.additive

    @property
    def leave_out(self) -> bool:
        return _NOT_POSITIVE in self._keys

    def core_sums(self) -> list[_core.IncomeSum]:
        return [
            _core.IncomeSum(getattr(_core.IncomeTerm, term), line, column)
            for term, line, column in self._sums
        ]

    def of_incomes(
        self,
        incomes: Singles,
        weights: Floats,
        sizes: Integers,
        threads: int,
        look: Callable[[], None],
    ) -> Floats:
        """The order statistics and the functions' values, as (measure, draw, group)."""
        found = []
        if self._kinds or self._probabilities:
            wanted = "gini" in self._kinds, "quintile_share" in self._kinds
            probabilities = np.array(self._probabilities, float)
            ordered = _core.order_statistics(
                incomes, weights, sizes, *wanted, probabilities, self._interpolates, threads
            )
            found += list(ordered.reshape(-1, len(incomes), len(sizes)))
        for indicator in self.functions:
            values = np.full((len(incomes), len(sizes)), np.nan)
            for group, end in enumerate(np.cumsum(sizes)):
                rows = slice(end - sizes[group], end)
                for draw in range(len(incomes) if weights[rows].any() else 0):
                    values[draw, group] = _called(indicator, incomes[draw, rows], weights[rows])
                look()
            found.append(values)
        return np.array(found)

    def indicators(self, measured: Floats) -> tuple[dict[str, Floats], Floats | None]:
        """Each indicator by draw and group, and the mean share that GE(0) and GE(1) leave out."""
        found = dict(zip(self._keys, measured, strict=True))
        with np.errstate(all="ignore"):
            values = {each.name: _value(each, found) for each in self.asked}
            if not self.leave_out:
                return values, None
            shares = np.minimum(found[_NOT_POSITIVE] / found["weight"], 1)
            return values, np.ascontiguousarray(shares.T).mean(axis=1)


def _value(indicator: Indicator, found: Mapping[Any, Floats]) -> Floats:
    """The indicator from the measures, or NaN where it is not defined."""
    kind, weight = indicator.kind, found["weight"]
    if kind == "function":
        return found[kind, indicator.name]
    if kind in ("gini", "quintile_share", "quantile"):
        return found[kind if indicator.probability is None else indicator.probability]
    mean, sums = found["income"] / weight, [found[each] for each in _sums_for(indicator)]
    if kind == "mean":
        return mean
    if kind in _POVERTY_TERMS:
        return np.minimum(sums[0] / weight, 1 if kind == "headcount" else np.inf)
    if kind == "ge2":
        value = (sums[0] / weight / mean**2 - 1) / 2
    else:
        left_out, total, logs = sums
        weight = weight - left_out
        mean = total / weight
        value = np.log(mean) - logs / weight if kind == "ge0" else logs / total - np.log(mean)
    # Rounding can take the inequality of equal incomes below zero.
    return np.where(mean > 0, np.maximum(value, 0), np.nan)


def _called(indicator: Indicator, incomes: Singles, weights: Floats) -> float:
    """The user's function gets copies, which it may sort or change."""
    assert indicator.function is not None
    try:
        value: Any = indicator.function(incomes.astype(float), weights.copy())
    except Exception as error:
        raise InputError(
            f"The function of the indicator {indicator.name!r} failed on a group of "
            f"{len(incomes):,} households, with {type(error).__name__}: {error}",
            remedy="It must take two arrays, the incomes and their weights, and return one number.",
        ) from error
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    is_number = isinstance(value, float | Real | np.bool_)
    if is_number and math.isfinite(value):
        return float(value)
    shown = str(value) if is_number or value is None else f"a {type(value).__name__}"
    raise InputError(
        f"The function of the indicator {indicator.name!r} returned {shown} for a group of "
        f"{len(incomes):,} households, whose incomes run from {incomes.min():,.6g} to "
        f"{incomes.max():,.6g}.",
        remedy="It must return one finite number for every group.",
    )


def working_bytes(households: int) -> int:
    """The least memory in which a group of this size can be sorted."""
    return households * (16 + _SORTING_BYTES_EACH)


@dataclass(frozen=True)
class Task:
    """Some draws of some whole groups, or of a piece of one group if the measures add up."""

    model: CoreDraws
    measures: Measures
    sizes: Integers
    pieces: Iterable[
        Records
    ]  # They can be read again and again. There are several only of one group.
    draws: range

    def portable(self) -> Task:
        """The same task with its own arrays, and only those that it needs."""
        (records,) = self.pieces
        return replace(self, model=self.model.for_households(records), pieces=[records])

    def run(self, threads: int, advance: Callable[[int], None]) -> Floats:
        """The measures, as (measure, draw, group). `advance` is told of each count of incomes."""
        households, holds = int(self.sizes.sum()), self.measures.need_incomes
        step = self._draws_at_once(threads)
        sums, additive = self.measures.core_sums(), self.measures.additive
        found = np.zeros((len(self.measures), len(self.draws), len(self.sizes)))
        weights = np.empty(households)
        buffer = np.empty((min(step, len(self.draws)) if holds else 0, households), np.float32)
        for at in range(0, len(self.draws), step):
            draws, first = self.draws[at : at + step], 0
            incomes, measured = buffer[: len(draws)], found[:, at : at + step]
            for records in self.pieces:
                rows = slice(first, first := first + len(records))
                sizes = np.minimum(self.sizes, len(records))
                if at == 0:
                    weights[rows] = records["weight"][:, 0]
                    groups = np.repeat(np.arange(len(sizes)), sizes)
                    found[0] += np.bincount(groups, weights[rows], len(sizes))
                totals = _core.simulate_incomes(
                    *self.model,
                    records,
                    sizes,
                    sums,
                    draws[0],
                    len(draws),
                    threads,
                    incomes[:, rows],
                )
                if not np.isfinite(totals[: len(draws)]).all():  # The incomes' sum comes first.
                    raise _overflow()
                measured[1:additive] += totals.reshape(-1, len(draws), len(sizes))
                advance(0 if holds else len(records) * len(draws))
            if holds:
                self._measure_held(incomes, weights, measured[additive:], threads, advance)
        return found

    def _draws_at_once(self, threads: int) -> int:
        households, lanes = max(int(self.sizes.sum()), 1), _core.DRAW_LANES
        step = max(_STEP_INCOMES * threads // households // lanes, 1) * lanes
        if not self.measures.need_incomes:
            return step
        most = max(_HELD_BYTES // (4 * households), 1)
        # A step that divides the core's block never has to make parts of two.
        return min(step, most // lanes * lanes or 1 << (most.bit_length() - 1))

    def _measure_held(
        self,
        incomes: Singles,
        weights: Floats,
        out: Floats,
        threads: int,
        advance: Callable[[int], None],
    ) -> None:
        largest = max(int(self.sizes.max()), 1)
        threads = int(np.clip(_SORTING_BYTES // (_SORTING_BYTES_EACH * largest), 1, threads))
        step = max(_STEP_INCOMES // largest, 1) * threads
        for at in range(0, len(incomes), step):
            some = incomes[at : at + step]
            out[:, at : at + step] = self.measures.of_incomes(
                some, weights, self.sizes, threads, lambda: advance(0)
            )
            advance(some.size)
