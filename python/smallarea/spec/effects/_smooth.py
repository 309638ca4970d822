"""Penalised splines: effects that are smooth functions of a covariate.

A curve's levels are its groups, and the covariate takes the place of a slope. So tables are matched
as they are for a random slope, and nothing is stored for each of the covariate's values.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ...common import Floats, InputError, Integers, Mask, Sparse, option, warn, whole_number
from ...data import DesignMatrix, Grouping, numbers_in, refuse_rows
from .._effects import BoundEffect, Effect, Role, Structure, column_names
from ._splines import Spline

_USUAL_KNOTS = 15
_MOST_KNOTS = 100
# A curve's sd is that of its broadest bend, and finer ones need more. So its default prior is wider
# than other effects' by this factor.
_WIDER_PRIOR = 3
_PINNED = 1e12  # the precision of a line that the formula already has
_FAR = 0.25  # beyond the range of the data, as a share of that range
_GRID_POINTS = 101
_STEPS = 12  # So many bands of the covariate hold nearly all of a line's variance.
_MOST_GRID_VALUES = 5000  # With many groups the grid is coarser, down to the knots' own detail.


@dataclass(frozen=True)
class Smooth(Effect):
    """A smooth curve in a covariate: a cubic spline whose roughness is penalised.

    The curve is a straight line plus a departure from it, whose typical size is the parameter
    ``sd(smooth(column))``. It averages zero over the rows with data, and goes on straight beyond
    their range. The formula may have the column too, and its coefficient is then the line's slope.

    Parameters
    ----------
    column : str
        A column of numbers, with at least three distinct values in the rows with data.
    by : str or list of str, optional
        A separate curve for each value of these columns, named ``"smooth(column|by)"``. The curves
        share their sd, and their lines' slopes have the sd ``trend_sd``. They have no levels of
        their own, so the model needs those columns in its formula or as an `IID`.
    knots : int or list of numbers, optional
        The number of inner knots, which lie at quantiles of the distinct values; or their places.
        The default is 15. They limit the curve's detail, and the data choose its smoothness.
    """

    column: str
    _: KW_ONLY
    by: str | Sequence[str] | None = None
    knots: int | Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise InputError(f"Smooth takes the name of a column of numbers, not {self.column!r}.")
        if self.column in self._columns:
            raise InputError(f"Smooth's column {self.column!r} cannot also be its by.")
        if isinstance(self.knots, Iterable) and not isinstance(self.knots, str):
            places = pd.to_numeric(pd.Series(list(self.knots), dtype=object), errors="coerce")
            if len(places) > _MOST_KNOTS or not np.isfinite(places.to_numpy(float)).all():
                raise InputError(
                    f"Smooth's {option('effects.knots')} takes a count, or a list of at most "
                    f"{_MOST_KNOTS} numbers, not {self.knots!r}."
                )
            object.__setattr__(self, "knots", [float(place) for place in places])
        elif self.knots is not None:
            whole_number("Smooth's knots", self.knots, 1, _MOST_KNOTS)

    @property
    def _arguments(self) -> dict[str, Any]:
        return {"column": self.column, "by": self.by, "knots": self.knots}

    @property
    def _columns(self) -> list[str]:
        return [] if self.by is None else column_names(self.by, "Smooth's by")

    @property
    def _slope(self) -> str:
        return self.column

    @property
    def _is_curve(self) -> bool:
        return True

    @property
    def _name(self) -> str:
        return f"smooth({super()._name.removesuffix('|')})"

    @property
    def _spline(self) -> Spline:
        spline: Spline = vars(self)["_trained_spline"]
        return spline

    def _values_in(self, table: pd.DataFrame) -> Floats:
        values = numbers_in(table, self.column, "Smooth")
        problem = f"Column {self.column!r} is missing or infinite"
        refuse_rows(table, ~np.isfinite(values), problem, "Fill it in.")
        return values

    def _trained(self, table: pd.DataFrame, sampled: Mask | None = None) -> Smooth:
        if "_trained_spline" in vars(self):
            return self
        values, trained = self._values_in(table), copy(self)
        knots = _USUAL_KNOTS if self.knots is None else self.knots
        spline = Spline.of(self.column, values if sampled is None else values[sampled], knots)
        vars(trained)["_trained_spline"] = spline
        return trained

    def _warn_if_far(self, values: Floats) -> None:
        low, high = self._spline.ends
        least, most = values.min(), values.max()
        if max(low - least, most - high) > _FAR * (high - low):
            warn(
                f"Column {self.column!r} runs from {low:g} to {high:g} where there are data, and "
                f"from {least:g} to {most:g} where there are predictions. Beyond the data "
                f"{self._name} goes on in a straight line, which nothing checks. Look for other "
                "units or a code for missing values; for a long tail, smooth its logarithm."
            )

    def _matched(self, table: pd.DataFrame) -> Curve:
        trained, values = self._trained(table), self._values_in(table)
        trained._warn_if_far(values)
        groups = Grouping.of(table, self._columns or None, "Smooth's by")
        return Curve(
            self._name,
            groups,
            values,
            1 / _WIDER_PRIOR,
            spline=trained._spline,
            is_grouped=self.by is not None,
        )

    def _bind(self, table: pd.DataFrame, role: Role = "apart") -> BoundEffect:
        return Effect._bind(self._trained(table), table, role)

    def _structure(self, labels: pd.Index, role: Role) -> Structure:
        return _prior_of(self._spline, len(labels), None)


def _prior_of(spline: Spline, groups: int, line_precision: float | None) -> Structure:
    """Each group's unknowns are its spline's coefficients, and then the slope of its line.

    The slopes have that fixed precision, or else an sd of their own.
    """
    from scipy import sparse

    bends, line = np.pad(spline.precision, (0, 1)), np.zeros((spline.size, spline.size))
    line[-1, -1] = line_precision or 1
    terms = [
        sparse.kron(sparse.eye_array(groups), sparse.csr_array(term), format="csr")
        for term in (bends, line)
    ]
    parameters = dict.fromkeys(["sd"] if line_precision else ["sd", "trend_sd"])
    ranks = groups * np.array([spline.size - 1.0, 1])
    return Structure("penalised", groups * spline.size, parameters, terms, [ranks], is_mixed=True)


def _is_spanned(columns: Floats, target: Floats) -> bool:
    lengths = np.linalg.norm(columns, axis=0)
    scaled = columns / np.where(lengths > 0, lengths, 1)
    miss = target - scaled @ np.linalg.lstsq(scaled, target)[0]
    return bool(np.linalg.norm(miss) < 1e-6 * np.linalg.norm(target))


@dataclass(frozen=True, kw_only=True)
class Curve(BoundEffect):
    """A `Smooth` in the rows of a table, whose values of the covariate are the `slope`."""

    spline: Spline
    is_grouped: bool
    formula_terms: Sequence[str] = ()  # those that involve the covariate

    is_curve: ClassVar[bool] = True

    @property
    def sources(self) -> list[Any]:
        return [*super().sources, self.spline.column]

    @property
    def steps(self) -> Grouping:
        assert self.slope is not None
        edges = np.unique(self.slope)
        if len(edges) > _STEPS:
            edges = np.quantile(self.slope, np.arange(1, _STEPS) / _STEPS)
        return self.levels.split_by(np.searchsorted(edges, self.slope))[0]

    def entries(self, codes: Integers, slope: Floats | None) -> tuple[Integers, Floats]:
        assert slope is not None
        places, weights = self.spline.entries(slope)
        return places + self.spline.size * codes[:, None], weights / self.spread

    def entry_values(self, unknowns: Floats) -> list[Floats]:
        return [unknowns[..., : self.size]] * Spline.ENTRIES

    def design(self) -> Sparse:
        from scipy import sparse

        places, weights = self.entries(self.levels.codes, self.slope)
        starts = Spline.ENTRIES * np.arange(len(places) + 1)
        return sparse.csr_array((weights.ravel(), places.ravel(), starts), (len(places), self.size))

    def in_rows(self, unknowns: Floats) -> Floats:
        draws = unknowns[..., : self.size].reshape(-1, self.size)
        values: Floats = (self.design() @ draws.T).T
        return values.reshape(*unknowns.shape[:-1], -1)

    def moments(self, unknowns: Floats) -> tuple[Floats, Floats]:
        """The rows may be too many for their draws, so this goes by each group's covariance."""
        assert self.slope is not None
        draws = unknowns.reshape(-1, len(self.levels), self.spline.size)
        centred = np.moveaxis(draws - draws.mean(axis=0), 0, -1) / self.spread
        covariances = centred @ centred.swapaxes(1, 2) / len(draws)
        (places, weights), variance = self.spline.entries(self.slope), np.zeros(len(self.slope))
        for a, b in np.ndindex(Spline.ENTRIES, Spline.ENTRIES):
            covariance = covariances[self.levels.codes, places[:, a], places[:, b]]
            variance += weights[:, a] * weights[:, b] * covariance
        return self.in_rows(draws.mean(axis=0).ravel()), variance

    def beside(
        self, design: DesignMatrix, sampled: Mask, others: Sequence[BoundEffect], slope_sd: float
    ) -> Curve:
        assert self.slope is not None
        columns, codes = design.values[sampled], self.levels.codes[sampled]
        # The formula spans a function of every group if it spans this irregular mixture of them.
        mixture = np.random.default_rng(0).uniform(1, 2, len(self.levels))[codes]
        if len(self.levels) > 1 and not (
            _is_spanned(columns, mixture) or any(map(self._has_groups_of, others))
        ):
            warn(
                f"Each curve of {self.name} averages zero, and nothing else in the model gives "
                f"each {self.levels.name} a level of its own. Add that to the formula, or as an "
                "IID effect."
            )
        precision = None if self.is_grouped else (slope_sd * self.spread) ** -2
        if _is_spanned(columns, mixture * self.spline.standardised(self.slope[sampled])):
            precision = _PINNED
        word = re.compile(rf"(?<![\w.]){re.escape(self.spline.column)}(?![\w.])")
        return replace(
            self,
            structure=_prior_of(self.spline, len(self.levels), precision),
            formula_terms=[term for term in dict.fromkeys(design.terms) if word.search(term)],
        )

    def _has_groups_of(self, other: BoundEffect) -> bool:
        is_alike = {*other.levels.labels.names} == {*self.levels.labels.names}
        return is_alike and other.slope is None

    def reported(
        self, unknowns: Floats, unit: float, parameters: Mapping[str, Floats]
    ) -> tuple[str, Floats, pd.Index]:
        """The curves on a grid. They take in the formula's line, if that is all that it has."""
        spline, count = self.spline, len(self.levels)
        points = np.clip(_MOST_GRID_VALUES // count, 2 * spline.size, _GRID_POINTS)
        grid = spline.grid(int(points))
        groups = Grouping(self.levels.labels, np.arange(count).repeat(len(grid)))
        values, name = np.tile(grid, count), self.name
        draws = unit * replace(self, levels=groups, slope=values).in_rows(unknowns)
        if list(self.formula_terms) == [spline.column] and spline.column in parameters:
            draws += parameters[spline.column][..., None] * (values - spline.mean)
        elif self.formula_terms:
            name += " beyond the formula"
        if not self.is_grouped:
            return name, draws, pd.Index(grid, name=spline.column)
        table = groups.labels[groups.codes].to_frame(index=False).assign(**{spline.column: values})
        return name, draws, pd.MultiIndex.from_frame(table)
