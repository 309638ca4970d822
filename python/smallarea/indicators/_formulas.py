"""The value of each indicator in groups of households, and each household's influence on it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..common import Floats, InputError, Mask
from ..data import is_number, quotient
from ..survey import TIE, Ranked
from ._request import FGT_POWERS, Indicator

_WOODRUFF_Z = 1.96  # A quantile's error comes from the width of its 95% interval.


class Measured(NamedTuple):
    """An indicator in each group, or NaN where it has none.

    To first order, a value's error is the weighted mean of its households' influences. They are
    computed on request, and are NaN in a group that is too small to show them.
    """

    values: Floats
    influence: Callable[[], Floats]


class Incomes(Ranked):
    """The incomes of some groups' households, with the indicators that they give."""

    @property
    def incomes(self) -> Floats:
        return self.values

    def only(self, kept: Mask) -> Incomes:
        return Incomes(self.incomes, self.weights * kept, self.counts)

    def varies(self) -> Mask:
        """Marks the groups in which the incomes that have any weight are not all equal."""
        lowest = self.incomes[self.first(self.weights > 0)]
        return self.sums((self.incomes != self.each(lowest)) & (self.weights > 0)) > 0

    def measure(self, indicator: Indicator, line: float | Floats | None) -> Measured:
        """Computes any indicator but a user's function."""
        if indicator.probability is not None:
            return _quantile(self, indicator.probability)
        if indicator.kind in FGT_POWERS:
            assert line is not None
            shortfall = np.maximum(1 - self.incomes / line, 0)
            return _mean(self, (self.incomes < line) * shortfall ** FGT_POWERS[indicator.kind])
        if indicator.kind == "mean":
            return _mean(self, self.incomes)
        if indicator.kind == "gini":
            return _gini(self)
        if indicator.kind == "quintile_share":
            return _quintile_share(self)
        return _entropy(self.counted_by(indicator), indicator.kind)

    def counted_by(self, indicator: Indicator) -> Incomes:
        """GE(0) and GE(1) take logarithms, and so leave out incomes of zero or less."""
        return self.only(self.incomes > 0) if indicator.kind in ("ge0", "ge1") else self

    def relative(self) -> Floats:
        """Each income over its group's mean."""
        return quotient(self.incomes, self.each(self.means(self.incomes)))

    def applied(self, indicator: Indicator) -> Floats:
        """A user's function of each group's households that have any weight.

        A function written for a census may fail on a handful of respondents, as the mean income of
        the poor does where none is poor. Such a group has no value.
        """
        kept = self.weights != 0
        ends = np.cumsum(self.sums(kept)).astype(int).tolist()
        incomes, weights = self.incomes[kept], self.weights[kept]
        values = np.full(len(ends), np.nan)
        with np.errstate(all="ignore"):
            for k, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
                if end == start:
                    continue
                try:
                    values[k] = _called(indicator, incomes[start:end], weights[start:end])
                except InputError:
                    raise
                except (ArithmeticError, IndexError, ValueError):
                    pass
        return np.where(np.isfinite(values), values, np.nan)


def _called(indicator: Indicator, incomes: Floats, weights: Floats) -> float:
    assert indicator.function is not None
    value = indicator.function(incomes, weights)
    if not is_number(value) and not (isinstance(value, np.ndarray) and value.ndim == 0):
        raise InputError(
            f"The function {indicator.name!r} must return one number for a group's incomes and "
            f"weights, but returned a {type(value).__name__}."
        )
    return float(value)


def _mean(groups: Incomes, amounts: Floats) -> Measured:
    values = groups.means(amounts)
    return Measured(values, lambda: amounts - groups.each(values))


def _gini(groups: Incomes) -> Measured:
    relative = groups.relative()
    held = groups.shares * relative
    lorenz = groups.running(held)
    values = 1 - 2 * groups.means(lorenz - held / 2)
    values[np.abs(values) < 1e-14] = 0  # Equal incomes have no inequality, however they round.

    def influence() -> Floats:
        mean_distance = relative * (2 * groups.ranks - 1) + 1 - 2 * lorenz
        return mean_distance - groups.each(values) * (relative + 1)

    return Measured(values, influence)


def _entropy(groups: Incomes, kind: str) -> Measured:
    """Each GE is the mean of a term that is zero, with a slope of zero, at the mean income."""
    relative = groups.relative()
    if kind == "ge2":
        terms = (relative - 1) ** 2 / 2
    else:
        logs = np.log(np.where(relative > 0, relative, 1))
        terms = relative - 1 - logs if kind == "ge0" else relative * logs - (relative - 1)
    values = groups.means(terms)
    order = int(kind[-1])
    return Measured(values, lambda: terms - groups.each(values) * (1 + order * (relative - 1)))


def _quintile_share(groups: Incomes) -> Measured:
    incomes = groups.incomes
    low, high = groups.each(groups.quantiles(0.2)), groups.each(groups.quantiles(0.8))
    bottom, top = groups.only(incomes <= low), groups.only(incomes > high)
    poorest = bottom.means(incomes)
    values = quotient(top.means(incomes), poorest)

    def beyond(fifth: Incomes, bound: Floats) -> Floats:
        """The influence on a fifth's mean, which allows for the error of its bound."""
        excess = np.where(fifth.weights > 0, incomes - bound, 0)
        share = np.where(fifth.sums(fifth.weights > 0) > 1, quotient(fifth.total, groups.total), 0)
        return quotient(_mean(groups, excess).influence(), groups.each(share))

    def influence() -> Floats:
        change = beyond(top, high) - groups.each(values) * beyond(bottom, low)
        return quotient(change, groups.each(poorest))

    return Measured(values, influence)


def rank_influence(groups: Incomes, probability: float) -> Floats:
    """The influence on a quantile, times the density there.

    The households at the quantile count as partly below it. The result is scaled to the variance
    that it has for continuous incomes, which ties and small samples would otherwise lessen.
    """
    at = groups.each(groups.incomes[groups.first(groups.ranks > probability - TIE)])
    is_below, is_at = groups.incomes < at, groups.incomes == at
    part = quotient(probability - groups.means(is_below), groups.means(is_at))
    centred = probability - is_below - is_at * groups.each(part)
    scale = quotient(np.sqrt(probability * (1 - probability)), np.sqrt(groups.means(centred**2)))
    influence: Floats = centred * groups.each(scale)
    return influence


def _quantile(groups: Incomes, probability: float) -> Measured:
    def influence() -> Floats:
        slope, counted = groups.slopes(probability, _WOODRUFF_Z)[0], groups.weights > 0
        # A quantile that is the sample's lowest or highest income may lie anywhere beyond it.
        below = groups.sums(counted & (groups.ranks < probability + TIE))
        above = groups.sums(counted & (groups.ranks - groups.shares > probability - TIE))
        slope[(below == 0) | (above == 0)] = np.nan
        return rank_influence(groups, probability) * groups.each(slope)

    return Measured(groups.quantiles(probability), influence)


def value_of(
    indicator: Indicator, incomes: Floats, weights: Floats, line: float | Floats | None = None
) -> float:
    """The indicator of one group's households, in any order, or NaN where it has none."""
    if indicator.function is not None:
        return _called(indicator, incomes, weights)
    if not len(incomes):
        return np.nan
    if indicator.kind in ("gini", "quantile", "quintile_share"):
        order = np.argsort(incomes)
        incomes, weights = incomes[order], weights[order]
    group = Incomes(incomes, weights, np.array([len(incomes)]))
    return float(group.measure(indicator, line).values[0])
