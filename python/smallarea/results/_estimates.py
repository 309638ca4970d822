"""Posterior draws of a set of areas, and what is published from them."""

from __future__ import annotations

import copy
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from .. import _core
from .._errors import InputError
from .._options import available_cores, one_of, probability
from .._types import Floats, Sparse
from ..benchmarking._ratio import ratio_adjustment
from ..benchmarking._targets import read_targets, warn_of_range
from ..data._grouping import By, Grouping
from ..data._table import as_frame, refuse_rows, require_ids, weights_in
from ._direct import DirectEstimates
from ._display import Displayed

_CHUNK_VALUES = 2**19


def _map_draws(matrix: Sparse, draws: Floats) -> Floats:
    """Apply a sparse matrix to every draw, in chunks, since SciPy copies what it multiplies."""
    rows = draws.reshape(-1, draws.shape[-1])
    mapped = np.empty((len(rows), matrix.shape[0]))
    step = max(_CHUNK_VALUES // rows.shape[1], 1)
    for first in range(0, len(rows), step):
        mapped[first : first + step] = (matrix @ rows[first : first + step].T).T
    return mapped.reshape(*draws.shape[:2], -1)


class Estimates(Displayed):
    """Posterior draws for a set of areas.

    Parameters
    ----------
    draws : array of shape (chain, draw, area)
        From any sampler. They are copied.
    areas : DataFrame
        A row per area in the same order, indexed by id. `by` and `weights` name its columns.
    kind : {"mean", "total"}
    size : str, optional
        The column that weights means when they are aggregated.
    """

    def __init__(
        self, draws: Any, areas: Any, *, kind: str = "mean", size: str | None = None
    ) -> None:
        table = as_frame(areas, "areas")
        require_ids(table.index, "The index of areas")
        try:
            values = np.array(draws, dtype=float, order="C")
        except (TypeError, ValueError) as error:
            raise InputError(f"draws must be an array of numbers: {error}.") from None
        if values.ndim != 3 or values.shape[2] != len(table) or values.size < 2 * len(table):
            raise InputError(
                f"draws must have the shape (chain, draw, {len(table)} areas) and hold at least "
                f"two draws, but its shape is {values.shape}. For one chain, pass draws[None]."
            )
        broken = ~np.isfinite(values).all(axis=(0, 1))
        refuse_rows(table, broken, "Some draws are not finite", "Check the model that made them.")
        if size is not None:
            weights_in(table, size, "size")
        self._assign(values, table, one_of("kind", kind, ("mean", "total")), size)

    def _assign(
        self,
        draws: Floats,
        areas: pd.DataFrame,
        kind: str = "mean",
        size: str | None = None,
        limits: Floats | None = None,
        direct: DirectEstimates | None = None,
    ) -> None:
        draws.flags.writeable = False
        self._posterior = draws
        self._areas, self._ids, self._kind, self._size = areas, areas.index, kind, size
        self._limits = (
            np.outer([-np.inf, np.inf], np.ones(len(areas))) if limits is None else limits
        )
        self._direct = direct
        # A benchmark moves every draw of an area by the same amount, so only that is stored.
        self._shift: Floats | None = None

    @classmethod
    def _trusted(cls, draws: Floats, areas: pd.DataFrame, **known: Any) -> Estimates:
        """Skips the checks and the copy, for draws that the package made."""
        estimates = cls.__new__(cls)
        estimates._assign(draws, areas, **known)
        return estimates

    @cached_property
    def draws(self) -> Floats:
        """The read-only draws, of shape (chain, draw, area)."""
        draws = self._posterior if self._shift is None else self._posterior + self._shift
        draws.flags.writeable = False
        return draws

    @property
    def areas(self) -> pd.DataFrame:
        """The areas' table, indexed by id. Columns may be added to it, for `by` and `weights`."""
        if not self._areas.index.equals(self._ids):
            raise InputError(
                "The rows of Estimates.areas were changed in place, and no longer match the draws. "
                "Restore their order; sort or filter the result of summary() instead."
            )
        return self._areas

    @property
    def kind(self) -> str:
        """Whether these are "mean"s or "total"s."""
        return self._kind

    def __len__(self) -> int:
        return len(self._ids)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per area: `estimate`, `sd`, `cv`, and the interval from `lower` to `upper`.

        A model's estimates also have the `direct` estimate, its `direct_se`, the `precision_gain`
        (its variance over the model's) and whether the area was `sampled`. Benchmarked estimates
        add the `unbenchmarked` one, and their `sd` is the root posterior mean squared error.
        """
        tail = (1 - probability("level", level)) / 2
        ends = np.array([tail, 1 - tail])
        statistics = _core.summarise(self._posterior, ends, available_cores())
        mean, sd, interval = statistics[0], statistics[1], statistics[2:]
        estimate, extra = mean, {}
        if self._shift is not None:
            # The interval keeps its shape, stretched from the posterior sd to the root PMSE.
            normal = NormalDist().inv_cdf(tail) * np.outer([1, -1], np.ones(len(self)))
            shape = np.divide(interval - mean, sd, out=normal, where=sd > 0)
            estimate, sd = mean + self._shift, np.hypot(sd, self._shift)
            lower, upper = (
                np.minimum(self._limits[0], estimate),
                np.maximum(self._limits[1], estimate),
            )
            interval = np.clip(estimate + sd * shape, lower, upper)
            extra = {"unbenchmarked": mean}
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = {"estimate": estimate, "sd": sd, "cv": sd / np.abs(estimate)}
        columns |= {"lower": interval[0], "upper": interval[1], **extra}
        if self._direct is not None:
            columns |= self._direct.columns(sd)
        return pd.DataFrame(columns, index=self._ids)

    def _aggregation(self, by: By, weights: str | None) -> tuple[Grouping, Floats]:
        """The groups, and each area's coefficient in its group's total or mean."""
        groups = Grouping.of(self.areas, by)
        if self._kind == "total":
            if weights is not None:
                raise InputError(f"Totals are summed, so weights={weights!r} has no use. Omit it.")
            return groups, np.ones(len(self))
        name = self._size if weights is None else weights
        if name is None:
            raise InputError(
                "These estimates are means, so aggregating them needs weights: name a column of "
                "population sizes in weights=. If they are totals, state kind='total' for them."
            )
        return groups, groups.shares(weights_in(self.areas, name, "weights"), name)

    def aggregate(self, by: By = None, weights: str | None = None) -> Estimates:
        """Sum totals, or average means, draw by draw.

        Parameters
        ----------
        by : str or list of str, optional
            The columns of `areas` that define the groups. By default there is one group, "all".
        weights : str, optional
            The column that weights means; by default `size`. The result's `size` is its sum.
        """
        groups, coefficients = self._aggregation(by, weights)
        matrix = groups.matrix(coefficients)
        matrix.eliminate_zeros()
        table, size = groups.common_columns(self.areas), self._size if weights is None else weights
        if size is not None:
            table[size] = groups.sums(weights_in(self.areas, size, "size"))
        result = Estimates._trusted(
            _map_draws(matrix, self._posterior),
            table,
            kind=self._kind,
            size=size,
            limits=(matrix @ self._limits.T).T,
            direct=None if self._direct is None else self._direct.aggregate(matrix),
        )
        result._shift = None if self._shift is None else matrix @ self._shift
        return result

    def benchmark(
        self, target: Any, *, by: By = None, weights: str | None = None, method: str = "ratio"
    ) -> Estimates:
        """Scale the estimates so that `aggregate(by, weights)` meets the target.

        Parameters
        ----------
        target : number, or Series indexed by the groups of `by`
        by, weights
            As in `aggregate`.
        method : {"ratio"}
        """
        one_of("method", method, ("ratio",))
        groups, coefficients = self._aggregation(by, weights)
        shift = 0 if self._shift is None else self._shift
        current = self._posterior.mean(axis=(0, 1)) + shift
        change = ratio_adjustment(current, groups, coefficients, read_targets(target, groups, by))
        warn_of_range(self.areas, current + change, self._limits)
        result = copy.copy(self)
        result.__dict__.pop("draws", None)
        result._areas, result._shift = self._areas.copy(), shift + change
        return result

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        chains, draws, count = self._posterior.shape
        what = "Estimates" if self._shift is None else "Benchmarked estimates"
        noun = "parameter" if self._ids.name == "parameter" else self._kind
        plural = "" if count == 1 else "s"
        line = (
            f"{what} of {count:,} {noun}{plural}, from {chains} x {draws:,} draws (95% intervals)"
        )
        return [line], self.summary()
