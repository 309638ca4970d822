"""Groups of rows, their totals and means, and the periods and outcomes that are kept apart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..common import (
    Floats,
    InputError,
    Integers,
    Mask,
    Sparse,
    as_list,
    bare,
    in_python,
    option,
    warn,
)
from ._draws import map_draws
from ._ids import listing, warn_of_twins
from ._missing import is_blank
from ._table import column, name_rows, refuse_rows, unknown_name, warn_of_markers, weights_in

By = str | Sequence[str] | None

UNDERCOVERAGE_RATE = "undercoverage rate"
DESIGN_QUANTILE = "quantile"  # A poverty map's indicators have longer descriptions.
RATIO = "ratio"
STANDARDISED = "standardised rate"
UNEVEN_DIFFERENCE = "difference between unlike populations"
_MADE_LAST = {
    RATIO: "take the ratio",
    STANDARDISED: "standardise them, having kept the age groups apart",
    UNEVEN_DIFFERENCE: "take the difference",
}
_MOST_KEYS = 2**62  # the codes of crossed groupings must fit in 64 bits

OUTCOME = "outcome"  # the index level that models give their outcomes
CATEGORY = "category"  # and the one that they give the answers of a categorical outcome


@dataclass(frozen=True)
class Grouping:
    """A partition of a table's rows into labelled groups."""

    labels: pd.Index  # sorted, and without the categories that no area has
    codes: Integers  # each area's position in `labels`

    WHOLE: ClassVar[str] = "all areas together"

    @classmethod
    def of(cls, table: pd.DataFrame, by: Any, argument: str = "by") -> Grouping:
        """Group by a column, by the crossing of several, or with None into one group."""
        if isinstance(by, Grouping):
            return by
        if by is None:
            return cls.whole(len(table))
        names = list(by) if isinstance(by, list | tuple) and by else [by]
        if len({str(name) for name in names}) < len(names):
            raise InputError(f"{bare(argument)} names a column twice: {names}.")
        parts = []
        for name in names:
            code, distinct = column(table, name, argument).factorize(sort=True)
            level = pd.Index(distinct, name=name, tupleize_cols=False)
            blank = np.append(is_blank(level), True)[code]  # a missing value has the code -1
            refuse_rows(table, blank, f"Column {name!r} is missing", "Give each a group.")
            warn_of_markers(level, are_ids=len(level) == len(code))
            warn_of_twins(level, are_ids=len(level) == len(code))
            parts.append(cls(level, code))
        return cls.crossed(parts)

    @classmethod
    def numbered(cls, codes: Integers, count: int | None = None) -> Grouping:
        """Groups that are known only by number. By default the largest code is the last."""
        return cls(pd.RangeIndex(codes.max() + 1 if count is None else count), codes)

    @classmethod
    def whole(cls, count: int) -> Grouping:
        """A single group that holds all `count` rows."""
        return cls(pd.Index(["all"]), np.zeros(count, dtype=np.intp))

    @classmethod
    def crossed(cls, parts: Sequence[Grouping]) -> Grouping:
        """The combinations that occur. A single part is returned as it is."""
        if len(parts) == 1:
            return parts[0]
        codes, count = parts[0].codes, len(parts[0])
        for part in parts[1:]:
            if count * len(part) > _MOST_KEYS:
                distinct, codes = np.unique(codes, return_inverse=True)
                count = len(distinct)
            codes, count = codes * len(part) + part.codes, count * len(part)
        codes, distinct = pd.factorize(codes, sort=True)
        member = cls.numbered(codes, len(distinct)).members()
        levels: Any = [part.labels for part in parts]
        places: Any = [part.codes[member] for part in parts]
        return cls(pd.MultiIndex(levels, places, names=[level.name for level in levels]), codes)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def name(self) -> str:
        return " by ".join(str(name) for name in self.labels.names if name) or self.WHOLE

    def describe(self, chosen: Mask) -> str:
        if self.name == self.WHOLE:
            return self.name
        return f"{self.name} {listing(self.labels[chosen])}"

    def sums(self, values: Floats | Mask | None) -> Floats:
        """Each group's sum of the values, or its number of rows if they are None."""
        return np.bincount(self.codes, values, len(self)).astype(float)

    def split_by(self, codes: Integers) -> tuple[Grouping, Grouping]:
        """The cells into which other `codes` cut the groups, and the group of each cell."""
        width = codes.max() + 1
        keys, cell = np.unique(self.codes * width + codes, return_inverse=True)
        return Grouping.numbered(cell, len(keys)), Grouping(self.labels, keys // width)

    def parents(self, codes: Integers) -> Integers | None:
        """Each group's value of the other `codes`, or None if they vary within some group."""
        found = self._any_of(codes)
        return found if np.array_equal(found[self.codes], codes) else None

    def within(self, coarse: Grouping) -> Grouping:
        """Groups these groups by the `coarse` ones, in one of which each must lie."""
        return Grouping(coarse.labels, self._any_of(coarse.codes))

    def straddles(self, coarse: Grouping) -> Mask:
        """Marks the groups that lie in more than one of the `coarse` groups."""
        return self.sums(self._any_of(coarse.codes)[self.codes] != coarse.codes) > 0

    def _any_of(self, values: Integers) -> Integers:
        found = np.zeros(len(self), dtype=np.intp)
        found[self.codes] = values
        return found

    def take(self, rows: Integers) -> Grouping:
        return Grouping(self.labels, self.codes[rows])

    def matrix(self, weights: Floats | None = None) -> Sparse:
        """The sparse (group, area) matrix that takes sums, with any weights."""
        from scipy import sparse

        weights = np.ones(len(self.codes)) if weights is None else weights
        columns = weights, self.codes, np.arange(len(self.codes) + 1)  # each column has one entry
        matrix = sparse.csc_array(columns, shape=(len(self), len(self.codes)), copy=True)
        matrix.eliminate_zeros()  # an area of no weight must not pass on a NaN
        return matrix

    def members(self) -> Integers:
        """Any one row of each group."""
        return self._any_of(np.arange(len(self.codes)))

    def common_columns(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table with a row per group, and the columns that are constant within every group."""
        member = self.members()

        def is_common(values: pd.Series) -> bool:
            leaders = values.iloc[member[self.codes]].set_axis(values.index)
            return values.equals(leaders)

        kept = [name for name in table if name not in self.labels.names and is_common(table[name])]
        return table[kept].iloc[member].set_axis(self.labels)


@dataclass(frozen=True)
class Aggregation:
    """How areas' estimates combine into their groups': totals are summed, and means weighted."""

    groups: Grouping
    weights: Floats  # each area's size, or 1 for totals
    divisors: Floats  # each group's sum of weights, or 1 for totals
    size: str | None  # the column that adds up over each group
    size_draws: Floats | None = None  # the weights in each draw, if they are uncertain

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        kind: str,
        size: str | None,
        by: By | Grouping,
        weights: str | None,
    ) -> Aggregation:
        groups = Grouping.of(table, by)
        if kind == "total":
            if weights is not None:
                raise InputError(
                    f"Totals are summed, so {option('weights', weights)} has no use.",
                    remedy="Omit it.",
                )
            return cls(groups, np.ones(len(table)), np.ones(len(groups)), size)
        name = size if weights is None else weights
        if name is None:
            raise InputError(
                "These estimates are means, so aggregating them needs weights: name a column of "
                f"population sizes in {option('weights')}. If they are totals, state "
                f"{option('kind', 'total')} for them."
            )
        values = weights_in(table, name, "weights")
        sums = groups.sums(values)
        if (sums == 0).any():
            raise InputError(
                f"Column {name!r} is zero throughout {groups.describe(sums == 0)}, so there is no "
                "weighted mean. Give some area a weight, or join the group to another."
            )
        return cls(groups, values, sums, name)

    @cached_property
    def coefficients(self) -> Floats:
        """Each area's multiplier in its group's total or mean."""
        return self.weights / self.divisors[self.groups.codes]

    @cached_property
    def matrix(self) -> Sparse:
        return self.groups.matrix(self.coefficients)

    def with_size_draws(self, size: str | None, draws: Floats | None) -> Aggregation:
        """Takes these draws of the column `size` as its weights, if that column weights it."""
        return replace(self, size_draws=draws) if size == self.size else self

    @cached_property
    def group_size_draws(self) -> Floats | None:
        return None if self.size_draws is None else map_draws(self.groups.matrix(), self.size_draws)

    def of_draws(self, draws: Floats) -> Floats:
        """The groups' draws. A single one stands for the estimates, and takes the mean weights."""
        if self.size_draws is None or draws.shape != self.size_draws.shape:
            return map_draws(self.matrix, draws)
        assert self.group_size_draws is not None
        return map_draws(self.groups.matrix(), draws * self.size_draws) / self.group_size_draws


def mapped_range(matrix: Sparse, limits: Floats) -> Floats:
    """The least and greatest values of `matrix @ x`, for x between the two rows of `limits`."""
    entries = matrix.tocoo()
    used = entries.data != 0  # a stored zero would meet an infinite limit
    ends = entries.data[used] * limits.take(entries.col[used], axis=1)
    rows, count = entries.row[used], matrix.shape[0]
    return np.array(
        [np.bincount(rows, end, count) for end in (ends.min(axis=0), ends.max(axis=0))], float
    )


def cell_columns(cells: Any, area: str) -> list[str]:
    if not isinstance(area, str):
        raise InputError(
            f"{bare('area')} must be the name of one column. To cross several, first join them in "
            "one."
        )
    names = as_list(cells)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"cells takes the names of columns, such as ['age', 'sex'], not {cells!r}."
        )
    if area in names or len(set(names)) < len(names):
        raise InputError(
            f"{bare('cells')} names a column twice, or the area's: {list(names)}.",
            remedy=f"List once each column that divides a {area!r} into cells.",
        )
    return list(names)


def require_level(ids: pd.Index, name: Any, argument: str, *, is_group: bool = False) -> None:
    """With `is_group`, the level is one that a domain or an aggregate would have."""
    if not isinstance(name, str) or name not in ids.names:
        remedy = "DataFrame.set_index makes levels."
        if is_group:
            remedy = (
                f"Make estimates by area and {name} first, with fit.domain([..., {name!r}]), or "
                f"if it is a column of areas, with aggregate([..., {name!r}])."
            )
        raise InputError(
            f"{bare(argument)} needs a level of the index of areas, and {name!r} is not one. "
            f"{unknown_name(str(name), filter(None, ids.names))} {remedy}"
        )


def apart_from(ids: pd.Index, levels: list[str]) -> Grouping:
    """The rows, grouped so that those of a group differ only in these levels."""
    parts = []
    for position, name in enumerate(ids.names):
        if name not in levels:
            codes, distinct = ids.get_level_values(position).factorize()
            parts.append(Grouping(pd.Index(distinct, name=name), codes))
    return Grouping.crossed(parts) if parts else Grouping.whole(len(ids))


@dataclass(frozen=True)
class Panel:
    """The index levels that hold periods and outcomes, across which nothing is added unasked."""

    time: str | None = None  # this and `outcome` name levels of the index
    outcome: str | None = None
    change: str | None = None  # "change", "relative change", "difference" or "ratio", if they are
    sizes_differ: bool = False  # whether some area's size differs between the periods of a change
    not_additive: str | None = None  # what the rows measure, if a region's is not its areas' mean
    rate: str | None = None  # "rate" or UNDERCOVERAGE_RATE, if made from totals; or STANDARDISED

    def check(self, ids: pd.Index) -> None:
        for argument, name in (("time", self.time), ("outcome", self.outcome)):
            if name is not None:
                require_level(ids, name, argument)
        if self.time is not None and self.time == self.outcome:
            raise InputError(
                f"Level {self.time!r} cannot be both {option('time')} and "
                f"{in_python(option('outcome'))}."
            )

    @property
    def levels(self) -> list[str]:
        return [name for name in (self.time, self.outcome) if name is not None]

    def within(self, ids: pd.Index) -> Panel:
        """This panel without the levels that `ids` lack."""
        return self._without([name for name in self.levels if name not in ids.names])

    def _without(self, names: list[str]) -> Panel:
        time, outcome = (None if name in names else name for name in (self.time, self.outcome))
        return replace(self, time=time, outcome=outcome)

    def unshadowed(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table without any column that would be read in place of a level of its name."""
        shadows = [name for name in self.levels if name in table.columns]
        return table.drop(columns=shadows) if shadows else table

    @property
    def no_difference(self) -> float:
        """The value of a comparison whose two sides are equal."""
        return float(self.change == "ratio")

    @property
    def is_linear(self) -> bool:
        """Whether `require_linear` passes."""
        is_relative = self.rate == UNDERCOVERAGE_RATE or self.change == "relative change"
        return self.not_additive is None and not is_relative

    def require_linear(self) -> None:
        if self.not_additive in _MADE_LAST:
            raise InputError(
                f"A region's {self.not_additive} does not follow from those of its areas, so these "
                "estimates cannot be aggregated or benchmarked.",
                remedy="Do that to the estimates that they came from, and then "
                f"{_MADE_LAST[self.not_additive]}.",
            )
        if self.not_additive is not None:
            how = in_python("fit.indicators(..., by=)", option("poverty.by"))
            remedy = f"Compute it from each region's own households, with {how}."
            if self.not_additive == DESIGN_QUANTILE:
                how = in_python("design.quantile(y, p, by=)", "a job whose areas are the regions")
                remedy = f"Estimate each region's own quantile from the survey, with {how}."
            raise InputError(
                f"The {self.not_additive} of a region is not the average of its areas' values, so "
                "these estimates cannot be aggregated or benchmarked.",
                remedy=remedy,
            )
        if self.rate == UNDERCOVERAGE_RATE:
            raise InputError(
                "Undercoverage rates do not average, since their denominators are estimated too. "
                "Aggregate or benchmark the totals first, and call rate() on the result."
            )
        if self.change == "relative change":
            raise InputError(
                "Relative changes neither add up nor average. Aggregate or benchmark the estimates "
                "first, and call change(relative=True) on the result."
            )

    def across(self, pool: By, by: By) -> Panel:
        """This panel without the levels in `pool`, which the user has asked not to keep apart."""
        names = as_list(pool)
        for name in names:
            if name not in self.levels:
                raise InputError(
                    f"{in_python(bare('pool'))} names {name!r}, which is not the estimates' time "
                    f"or outcome. {unknown_name(str(name), self.levels)}"
                )
            if name in as_list(by):
                raise InputError(
                    f"Level {name!r} cannot be both in {option('by')} and in "
                    f"{in_python(option('pool'))}."
                )
        return self._without(names)

    def pooling(self, pool: By, by: By, table: pd.DataFrame, kind: str) -> Panel:
        """As `across`, for levels that are to be added across."""
        panel, names = self.across(pool, by), as_list(pool)
        if self.outcome in names and kind == "mean":
            raise InputError(
                f"These estimates are means, and an average across {self.outcome!r} would mix "
                "different quantities. Estimate totals (kind='total') to add outcomes up."
            )
        if names:
            rows = apart_from(table.index, names)
            counts = rows.sums(None)[rows.codes]
            if (short := counts < counts.max()).any():
                warn(
                    f"Some areas lack a {' or '.join(names)} that others have, so less is pooled "
                    f"for {name_rows(table, short)}. Use select() to keep what all of them have."
                )
        return panel

    def groups(self, table: pd.DataFrame, by: By | Grouping) -> Grouping:
        """The groups of `by`, split by period and outcome."""
        if isinstance(by, Grouping) or not self.levels:
            return Grouping.of(table, by)
        names = as_list(by)
        names += [name for name in self.levels if name not in names]
        return Grouping.of(self.unshadowed(table), names)

    def aggregation(
        self,
        table: pd.DataFrame,
        kind: str,
        size: str | None,
        by: By | Grouping,
        weights: str | None,
    ) -> Aggregation:
        self.require_linear()
        if self.sizes_differ and kind == "mean" and weights is None:
            warn(
                f"Column {size!r} differs between the periods, so this mean of changes is not the "
                "change in the mean. For that, aggregate or benchmark first, then call change(). "
                f"To weight the changes by the later sizes, say {option('weights', size)}."
            )
        return Aggregation.of(table, kind, size, self.groups(table, by), weights)

    def pooled_sizes(self, table: pd.DataFrame, size: str, groups: Grouping) -> Any:
        """Each group's size, counting an area once for all its outcomes; None if that is unclear.

        Outcomes whose sizes differ may describe separate people or the same ones.
        """
        sizes, areas = weights_in(table, size, "size"), apart_from(table.index, [str(self.outcome)])
        if not np.array_equal(sizes[areas.members()][areas.codes], sizes):
            return None
        cells, owners = groups.split_by(areas.codes)
        return owners.sums(sizes[cells.members()])
