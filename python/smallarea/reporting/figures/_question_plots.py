"""Plots and maps of the chance of passing a threshold, and of ranks with their uncertainty."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from ...common import Floats, Integers
from ...data import By, Grouping, is_number, label_text
from ...results import ComparableEstimates, EstimatesData
from .._context import CV_LIMITS, ReportContext
from .._wording import percent
from . import _drawing as draw
from ._drawing import BAND, MODEL, MOST_NAMED
from ._maps import Shapes, classed_map

# The classes are fixed, so that a colour means the same on every map.
_CHANCES = (0.05, 0.2, 0.8, 0.95)
_CHANCE_NAMES = ["under 5%", "5% to 20%", "20% to 80%", "80% to 95%", "95% or more"]
_PLACES = ["last quarter", "second half", "either half", "first half", "first quarter"]
_TWO_SIDED = [tuple(each) for each in colormaps["PuOr"]([0.1, 0.3, 0.5, 0.7, 0.9])]
_ONE_SIDED = [tuple(each) for each in colormaps["YlGnBu"]([0.02, 0.2, 0.45, 0.7, 0.92])]


def _map(
    context: ReportContext, geometry: Any, heading: str, classes: Integers, *key: list[Any]
) -> Figure:
    """`key` holds the colours of the classes, and their names."""
    shapes = Shapes.of(geometry, context)
    return classed_map(context, shapes, heading, lambda rows: (classes[rows], key[0], key[1]))


def _parts(context: ReportContext, groups: Grouping) -> dict[str, Integers]:
    """The rows of each panel, under its title."""
    draw.require_room(len(groups))
    titles = [""] if groups.name == groups.WHOLE else map(label_text, groups.labels)
    return {
        title.removesuffix(" 00:00:00"): np.flatnonzero(groups.codes == k)
        for k, title in enumerate(titles)
    }


def _chances(
    context: ReportContext,
    chances: Floats,
    what: str,
    geometry: Any,
    colors: list[Any],
    k: int | None = None,
) -> Figure:
    """The chances of a top `k` are wanted by name, so a long list keeps its likeliest areas."""
    what = what.replace("$", r"\$")
    if geometry is not None:
        classes = np.searchsorted(_CHANCES, chances, side="right")
        return _map(context, geometry, f"Chance of being\n{what}", classes, colors, _CHANCE_NAMES)
    parts = _parts(context, context.estimates._panel.groups(context.estimates.areas, None))
    titles = {name: name for name in parts}
    for name, rows in parts.items():
        parts[name] = rows[np.lexsort((-context.values("estimate")[rows], -chances[rows]))]
        if k is not None and k <= MOST_NAMED < len(rows):
            parts[name] = parts[name][: min(max(2 * k, 20), MOST_NAMED)]
            kept = f"The {len(parts[name])} likeliest of {len(rows):,}"
            titles[name] = f"{name}: {kept.lower()}" if name else kept
    figure, grid = draw.panels([draw.height_for(rows) for rows in parts.values()])
    for (axes,), (name, rows) in zip(grid, parts.items(), strict=True):
        if len(rows) <= MOST_NAMED:
            places = draw.name_rows(axes, context, rows)
            axes.hlines(places, 0, chances[rows], color=BAND, linewidth=1.8)
            draw.dots(axes, chances[rows], places, zorder=3)
            axes.set(xlim=(-0.02, 1.02), xlabel=f"Chance of being {what}")
            draw.in_percent(axes.xaxis)
        else:
            places = np.arange(1.0, len(rows) + 1)
            axes.fill_between(places, chances[rows], color=BAND, linewidth=0)
            axes.plot(places, chances[rows], color=MODEL, linewidth=1.5)
            axes.set(ylim=(0, 1.02), ylabel=f"Chance of being {what}")
            axes.set_xlabel("Areas, from the most likely to the least")
            draw.in_percent(axes.yaxis)
        draw.headed([axes], rows, titles[name])
    return figure


def _rank_intervals(context: ReportContext, ranks: Floats, groups: Grouping, what: str) -> Figure:
    parts, interval = _parts(context, groups), f"{percent(context.level)} interval"
    figure, grid = draw.panels([draw.height_for(rows) for rows in parts.values()])
    for (axes,), (name, rows) in zip(grid, parts.items(), strict=True):
        rows = rows[np.argsort(ranks[0, rows], kind="stable")]
        (mean, lower, upper), count = ranks[:, rows], len(rows)
        step = next(
            each for each in np.outer(10 ** np.arange(8), [1, 2, 5]).flat if count <= 12 * each
        )
        ticks = np.union1d([1], np.arange(step, count + 1, step))
        if count <= MOST_NAMED:
            places = draw.name_rows(axes, context, rows)
            axes.hlines(places, lower - 0.5, upper + 0.5, color=BAND, linewidth=6, label=interval)
            draw.dots(axes, mean, places, zorder=3, label="Mean rank")
            axes.set(xticks=ticks, xlim=(0.5, count + 0.5), xlabel=what)
        else:
            places = np.arange(1.0, count + 1)
            axes.vlines(places, lower, upper, color=BAND, linewidth=np.clip(300 / count, 0.4, 3))
            axes.plot([], [], color=BAND, linewidth=6, label=interval)
            axes.plot(places, mean, color=MODEL, linewidth=1.5, label="Mean rank")
            axes.set(yticks=ticks, ylim=(count + 0.5, 0.5), ylabel=what)
            axes.set_xlabel("Areas, in the order of their mean ranks")
        draw.headed([axes], rows, name)
    draw.legend(figure)
    return figure


def _sure_places(ranks: Floats, groups: Grouping) -> Integers:
    """The part of its group's ranking that holds each area's whole interval, from `_PLACES`."""
    count = groups.sums(None)[groups.codes]
    from_first, from_last = ranks[2] / count, (count + 1 - ranks[1]) / count
    within = [from_first <= 0.25, from_first <= 0.5, from_last <= 0.25, from_last <= 0.5]
    return np.select(within, [4, 3, 0, 1], 2)


class QuestionPlots:
    """The plots of `exceedance`, `ranks` and `top`. Each is a map if it is given a geometry."""

    def __init__(self, estimates: EstimatesData) -> None:
        self._estimates = estimates

    def _context(
        self, level: float = 0.95, cv_limits: Any = CV_LIMITS, label: str | None = None
    ) -> ReportContext:
        return ReportContext.of(self._estimates, None, level, cv_limits, label)

    @property
    def _asked(self) -> ComparableEstimates:
        return ComparableEstimates._copy_of(self._estimates)

    def exceedance(
        self,
        threshold: Any,
        *,
        below: bool = False,
        paired: bool | None = None,
        label: str | None = None,
        geometry: Any = None,
    ) -> Figure:
        """Each area's chance of being above a threshold, as a chart or a map.

        Parameters
        ----------
        threshold, below, paired
            As for `Estimates.exceedance`.
        label : str, optional
            The column of `areas` that holds display names.
        geometry : GeoDataFrame or GeoSeries, optional
            As for `map`. With it, the plot is a map.
        """
        chances = self._asked.exceedance(threshold, below=below, paired=paired).to_numpy()
        what = f"{float(threshold):,.10g}" if is_number(threshold) else "its threshold"
        if isinstance(threshold, str):
            what = "the overall figure" if threshold == "all" else f"its {threshold}"
        what = f"{'below' if below else 'above'} {what}"
        return _chances(self._context(label=label), chances, what, geometry, _TWO_SIDED)

    def ranks(
        self,
        level: float = 0.9,
        *,
        by: By = None,
        ascending: bool = False,
        label: str | None = None,
        geometry: Any = None,
    ) -> Figure:
        """The ranks with their intervals. A map shows the quarter or half that holds an interval.

        Parameters
        ----------
        level, by, ascending
            As for `Estimates.ranks`.
        label, geometry
            As for `exceedance`.
        """
        ranks = self._asked.ranks(level, by=by, ascending=ascending).to_numpy(dtype=float).T
        context = self._context(level, label=label)
        groups = self._estimates._panel.groups(self._estimates.areas, by)
        what = f"Rank, where 1 is the {'smallest' if ascending else 'largest'}"
        if geometry is None:
            return _rank_intervals(context, ranks, groups, what)
        heading = f"{what}:\nits {percent(level)} interval lies in"
        classes = 4 - _sure_places(ranks, groups)
        colors = _TWO_SIDED if ascending else _TWO_SIDED[::-1]
        return _map(context, geometry, heading, classes, colors, _PLACES[::-1])

    def top(
        self,
        k: int,
        *,
        by: By = None,
        ascending: bool = False,
        pool: By = None,
        label: str | None = None,
        geometry: Any = None,
    ) -> Figure:
        """Each area's chance of being among the top `k`, as a chart or a map.

        Parameters
        ----------
        k, by, ascending, pool
            As for `Estimates.top`.
        label, geometry
            As for `exceedance`.
        """
        chances = self._asked.top(k, by=by, ascending=ascending, pool=pool).to_numpy()
        what = "smallest" if ascending else "largest"
        what = f"the {what}" if k == 1 else f"among the {k:,} {what}"
        if by is not None:
            what += f" in its {Grouping.of(self._estimates.areas, by).name}"
        places = round(
            chances.sum() / len(self._estimates._panel.groups(self._estimates.areas, None))
        )
        return _chances(self._context(label=label), chances, what, geometry, _ONE_SIDED, places)
