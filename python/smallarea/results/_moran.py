"""Moran's I: whether neighbouring areas have similar residuals."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Sparse, bare, in_python, option
from ..data import Graph, Grouping, listing
from ._change import find_labels
from ._display import Displayed
from ._estimates import EstimatesData

_CORRELATED = 0.01  # the p-value below which a spatial effect is advised
_FEWEST = 4  # the variance divides by n - 3


@dataclass(frozen=True, repr=False)
class Moran(Displayed):
    """The result of `Diagnostics.moran`.

    Attributes
    ----------
    statistic, expected : float
        Moran's I under row-standardised weights, and its mean if residuals lie at random.
    z, p_value : float
        By the variance under randomisation. The test is one-sided, for positive autocorrelation.
    n : int
        The areas used: those that have a residual, and a neighbour with one.
    isolated : int
        The areas that have a residual but no such neighbour.
    column : str
        The column or level that holds the graph's ids.
    """

    statistic: float
    expected: float
    z: float
    p_value: float
    n: int
    isolated: int
    column: str

    @property
    def verdict(self) -> str:
        """What the test advises, in a sentence."""
        if self.p_value >= _CORRELATED:
            return f"No clear sign that neighbours have similar residuals (p = {self.p_value:.2g})."
        return (
            f"Neighbours have SIMILAR residuals (p = {self.p_value:.1g}): try the effect "
            f"BYM2({self.column!r}, graph) or SAR({self.column!r}, graph)."
        )

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        line = f"Moran's I of the residuals of {self.n:,} areas"
        if self.isolated:
            line += f", leaving out {self.isolated:,} with no sampled neighbour"
        figures = {name: getattr(self, name) for name in ("statistic", "expected", "z", "p_value")}
        return [line, self.verdict], pd.DataFrame(figures, index=[self.column])


def _figures(values: Floats, weights: Sparse) -> tuple[float, float, float]:
    """I, and its mean and variance over all permutations (Cliff and Ord). Rows sum to one."""
    n, centred = len(values), values - values.mean()
    squares = centred @ centred
    s1 = (weights + weights.T).power(2).sum() / 2
    s2 = np.sum((1 + weights.sum(axis=0)) ** 2)
    kurtosis = n * np.sum(centred**4) / squares**2
    second = n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3 * n**2)
    second -= kurtosis * ((n**2 - n) * s1 - 2 * n * s2 + 6 * n**2)
    second /= float((n - 1) * (n - 2) * (n - 3) * n**2)
    statistic, expected = centred @ (weights @ centred) / squares, -1 / (n - 1)
    return float(statistic), expected, float(second - expected**2)


def _of_outcome(estimates: EstimatesData, outcome: Any) -> Any:
    """Marks the rows of the outcome that is to be tested."""
    if estimates.outcome is None:
        if outcome is not None:
            raise InputError(
                f"This fit has a single outcome, so leave {in_python(option('outcome'))} out."
            )
        return True
    outcomes = Grouping.of(pd.DataFrame(index=estimates.areas.index), estimates.outcome)
    if outcome is None and len(outcomes) > 1:
        raise InputError(
            f"Name the outcome to test in {in_python(option('outcome'))}: "
            f"{listing(outcomes.labels)}."
        )
    return outcome is None or outcomes.codes == find_labels([outcome], outcomes.labels, "outcome")


def moran(
    estimates: EstimatesData,
    residuals: pd.Series,
    graph: Any,
    by: Any,
    outcome: Any,
    islands: Any,
    snap: float | None = None,
) -> Moran:
    from scipy import sparse

    table = estimates.areas
    by = table.index.names[0] if by is None else by
    if not isinstance(by, str):
        raise InputError(
            f"{bare('by')} must name the one column or index level that holds the graph's ids."
        )
    values = residuals.reindex(table.index).to_numpy(dtype=float)
    used = np.isfinite(values) & _of_outcome(estimates, outcome)
    groups = Grouping.of(table[used], by)
    values = groups.sums(values[used]) / np.sqrt(groups.sums(None))

    whole, places = Graph.read(graph, by, snap).covering(groups.labels, islands, by)
    weights = whole.weights[places][:, places]
    linked = np.flatnonzero(np.diff(weights.indptr))
    values, weights = values[linked], weights[linked][:, linked]
    if len(values) < _FEWEST or np.ptp(values) == 0:
        raise InputError(
            f"Moran's I needs at least {_FEWEST} areas with differing residuals and a sampled "
            f"neighbour, but column {by!r} has {len(values)} with such a neighbour. Use a finer "
            "level, or a graph with more edges."
        )
    standardised = sparse.diags_array(1 / weights.sum(axis=1)) @ weights
    statistic, expected, variance = _figures(values, standardised)
    if variance < 1e-10 * expected**2:
        raise InputError(
            "Moran's I is the same however these residuals are arranged, as when every area "
            "neighbours every other. Use a graph with fewer edges."
        )
    z = (statistic - expected) / math.sqrt(variance)
    p_value = math.erfc(z / math.sqrt(2)) / 2
    return Moran(statistic, expected, z, p_value, len(values), len(groups) - len(values), by)
