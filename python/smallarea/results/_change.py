"""Selecting rows by their labels, and comparing periods draw by draw."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, Sparse, bare, true_or_false, warn
from ..data import (
    Grouping,
    apart_from,
    listing,
    name_rows,
    near_miss,
    refuse_rows,
    require_level,
    times_of_text,
    weights_in,
)
from ._direct import DirectEstimates

if TYPE_CHECKING:
    from ._estimates import EstimatesData

_Estimates = TypeVar("_Estimates", bound="EstimatesData")
_ORDERED = (
    "integer",
    "floating",
    "mixed-integer-float",
    "datetime64",
    "datetime",
    "date",
    "period",
)


def find_labels(wanted: list[Any], labels: pd.Index, argument: str) -> list[int]:
    """Finds each of `wanted` in the distinct `labels`. Dates may be written as they print."""
    place = {label: position for position, label in enumerate(labels)}
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        place |= {text: position for position, text in enumerate(labels.astype(str))}
    missing = [each for each in wanted if not pd.api.types.is_hashable(each) or each not in place]
    if missing:
        hint = near_miss(
            missing, list(labels), argument, "the estimates", "Write it likewise.", is_listed=True
        )
        raise InputError(
            f"{bare(argument)} names {listing(missing)}, which level {labels.name!r} lacks. It has "
            f"{listing(labels)}.{hint}"
        )
    return [place[label] for label in wanted]


def selected_rows(ids: pd.Index, labels: Mapping[str, Any]) -> tuple[Integers, pd.Index]:
    """The chosen rows, in order, and their ids without any level that was given one label."""
    chosen, fixed = np.full(len(ids), True), []
    for name, wanted in labels.items():
        require_level(ids, name, "select")
        if not pd.api.types.is_list_like(wanted):
            wanted = [wanted]
            fixed.append(name)
        codes, distinct = ids.get_level_values(name).factorize()
        chosen &= np.isin(codes, find_labels(list(wanted), pd.Index(distinct, name=name), "select"))
    if not chosen.any():
        raise InputError(f"No row has all of {dict(labels)}. See the index of areas.")
    kept: Any = ids[chosen]
    if isinstance(kept, pd.MultiIndex):
        kept = kept.remove_unused_levels()
    if len(fixed) == ids.nlevels:  # an index needs a level
        fixed.remove(str(ids.names[0]))
    return np.flatnonzero(chosen), kept.droplevel(fixed)


def _periods(ids: pd.Index, time: str) -> Grouping:
    values = ids.get_level_values(time)
    if isinstance(values, pd.CategoricalIndex) and not values.ordered:
        values = pd.Index(list(values), name=time)
    is_ordered = pd.api.types.infer_dtype(values) in _ORDERED or getattr(values, "ordered", False)
    if not is_ordered and times_of_text(values.unique()) is None:
        raise InputError(
            f"The periods of level {time!r} ({listing(values.unique())}) have no certain order. "
            "Make them numbers, datetimes, pandas Periods or an ordered Categorical."
        )
    return Grouping.of(pd.DataFrame(index=values), time)


def _compared(periods: Grouping, start: Any, end: Any) -> tuple[Integers, Integers]:
    """The earlier and the later period of each comparison."""
    if start is None and end is None:
        return np.arange(len(periods) - 1), np.arange(1, len(periods))
    if start is None or end is None:
        raise InputError("Give both start and end, or neither for each period against the last.")
    first, last = find_labels([start, end], periods.labels, "change")
    if first >= last:
        raise InputError(f"start ({start}) must come before end ({end}).")
    return np.array([first]), np.array([last])


@dataclass(frozen=True)
class _Pairs:
    earlier: Integers  # the row of each pair's earlier period
    later: Integers  # the row of its later period; pairs are sorted by this
    count: int  # the number of rows in the table

    @classmethod
    def of(cls, table: pd.DataFrame, time: str, start: Any, end: Any) -> _Pairs:
        periods, series = _periods(table.index, time), apart_from(table.index, [time])
        rows = np.full((len(series), len(periods)), -1, dtype=np.intp)
        rows[series.codes, periods.codes] = np.arange(len(table))
        earlier, later = (rows[:, each].ravel() for each in _compared(periods, start, end))
        both = (earlier >= 0) & (later >= 0)
        if not both.any():
            raise InputError(
                f"No area has both periods of a change; level {time!r} has "
                f"{listing(periods.labels)}. Name two that an area has in start and end."
            )
        if not both.all():
            lacking = np.zeros(len(series), dtype=bool)
            lacking[np.flatnonzero(~both) // (len(both) // len(series))] = True
            warn(
                f"A {time} is missing for {name_rows(pd.DataFrame(index=series.labels), lacking)}, "
                "so the changes that need it are left out, here and in any aggregate of them. To "
                "have them, give the model a row for that period, without a direct estimate."
            )
        order = np.argsort(later[both])
        return cls(earlier[both][order], later[both][order], len(table))

    def matrix(self, of_earlier: Any = -1.0, of_later: Any = 1.0) -> Sparse:
        from scipy import sparse

        ones, rows = np.ones(len(self.later)), np.arange(len(self.later))
        values = np.append(of_earlier * ones, of_later * ones)
        places = np.append(rows, rows), np.append(self.earlier, self.later)
        return sparse.csr_array((values, places), shape=(len(rows), self.count))

    def ratios(self, draws: Floats, table: pd.DataFrame) -> Floats:
        base = draws.take(self.earlier, axis=-1)
        refuse_rows(
            table.iloc[self.earlier],
            base.min(axis=(0, 1)) <= 0,
            "A relative change has no mean, since the earlier period has draws of zero or less,",
            "Use a link that keeps it positive, leave it out with select(), or use relative=False.",
        )
        ratios: Floats = np.divide(draws.take(self.later, axis=-1), base, out=base)
        ratios -= 1
        return ratios

    def direct_ratios(self, direct: DirectEstimates) -> DirectEstimates:
        """The direct estimates' relative changes, with their covariance by the delta method."""
        base = direct.values[self.earlier]
        base = np.where(base > 0, base, np.nan)
        ratio = direct.values[self.later] / base
        slopes = self.matrix(np.nan_to_num(-ratio / base), np.nan_to_num(1 / base))
        return replace(direct.aggregate(slopes), values=ratio - 1)


def change(
    estimates: _Estimates, start: Any, end: Any, relative: bool, time: str | None
) -> _Estimates:
    panel, table, size = estimates._panel, estimates.areas, estimates._size
    true_or_false("relative", relative)
    if time is not None:
        panel = replace(panel, time=time)
        panel.check(table.index)
    if panel.time is None:
        raise InputError("These estimates have no periods. Name their index level: change(time=).")
    if panel.change == "relative change":
        raise InputError("These are relative changes already. Call change() on the estimates.")
    pairs = _Pairs.of(table, panel.time, start, end)
    later = table.iloc[pairs.later].copy()
    bases = table.index.get_level_values(panel.time)[pairs.earlier].unique().astype(str)
    since = bases[0] if len(bases) == 1 else "the period before"
    options = {**estimates._provenance.options, "changes since": since}
    if not relative:
        sizes = np.ones(len(table)) if size is None else weights_in(table, size, "size")
        differ = panel.sizes_differ or bool(np.any(sizes[pairs.earlier] != sizes[pairs.later]))
        panel = replace(panel, change="change", sizes_differ=differ)
        changes = estimates._linear(pairs.matrix(), later, size, panel, keep_shares=False)
        changes._provenance = replace(changes._provenance, options=options)
        return changes

    draws, original, moved_to = pairs.ratios(estimates._posterior, table), None, None
    if estimates._original is not None:
        is_same = estimates._original is estimates._posterior
        original = draws if is_same else pairs.ratios(estimates._original, table)
    if estimates._moved_to is not None:
        # The benchmark places the estimate; its error is still measured against the posterior.
        moved_to = pairs.ratios(estimates.draws, table).mean(axis=(0, 1))
    lowest = np.where(estimates._limits[0, pairs.later] >= 0, -1, -np.inf)
    return estimates._trusted(
        draws,
        later,
        limits=np.array([lowest, np.full(len(later), np.inf)]),
        direct=None if estimates._direct is None else pairs.direct_ratios(estimates._direct),
        original=original,
        moved_to=moved_to,
        panel=replace(panel, change="relative change"),
        provenance=replace(estimates._provenance, options=options),
        indicator=estimates._indicator,
    )
