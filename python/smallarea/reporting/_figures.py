"""What all plots share. None uses pyplot or changes rcParams, so they are safe in threads."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..common import Floats, InputError, Integers
from ._lettering import lettered, row_names
from ._subject import Subject

# Blue and orange stay apart for colour-blind readers; the markers' shapes differ as well.
MODEL, DIRECT, BAND, GUIDE = "#0b5cad", "#d9730d", "#9dc3e6", "#6b7280"
WIDTH = 9.0  # inches
MOST_NAMED = 60  # rows, in a plot that names each
MOST_PANELS = 12
_TALL = 25  # named rows, at which the bottom axis is off the screen
_WIDE = 15  # a ratio of large to small values at which a linear axis hides most of them


class Plot(Figure):
    """A Figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png")
        return file.getvalue()


def blank(height: float) -> Figure:
    figure = Plot(figsize=(WIDTH, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def _tick(value: float, _: Any = None) -> str:
    """Matplotlib's own have offsets, which get overlooked, and mathtext, unsafe in threads."""
    text = f"{value:,.0f}" if 1000 <= abs(value) < 1e15 and value % 1 == 0 else f"{value:z,.10g}"
    return text.replace("-", "\N{MINUS SIGN}")


def _percent_tick(value: float, _: Any = None) -> str:
    return _tick(round(100 * value, 8)) + "%"


class _Ticks(ticker.Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        scale = np.abs(self.axis.get_view_interval()).max()  # type: ignore[union-attr]
        is_linear = self.axis.get_scale() == "linear"  # type: ignore[union-attr]
        return _tick(0 if is_linear and abs(x) < 1e-12 * scale else x)  # zero, but for rounding


class _Spaced(ticker.MaxNLocator):
    """As many ticks along the bottom as their labels leave room for."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        largest = np.abs(axis.get_view_interval()).max()
        label = axis.get_major_formatter()(-float(f"{largest:.2g}"))
        characters = max(len(label), 4) + 2 * label.endswith("%")  # that sign is a wide one
        self.set_params(
            nbins=int(np.clip(3 * axis.get_tick_space() / (0.65 * characters + 1), 3, 10))
        )
        return super().__call__()


def styled(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color=GUIDE, alpha=0.18, linewidth=0.6)
    axes.set_axisbelow(True)
    axes.tick_params(labelsize=9)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(_Ticks())
    axes.xaxis.set_major_locator(_Spaced(steps=[1, 2, 5, 10]))
    return axes


def panels(heights: list[float], columns: int = 1) -> tuple[Figure, list[list[Axes]]]:
    figure = blank(sum(heights) + 0.4)
    grid = figure.subplots(len(heights), columns, squeeze=False, height_ratios=heights)
    return figure, [[styled(axes) for axes in row] for row in grid]


def require_room(count: int) -> None:
    if count > MOST_PANELS:
        raise InputError(
            f"This plot needs a panel for each of {count:,} outcomes or periods, and has room for "
            f"{MOST_PANELS}. Choose some with select()."
        )


def outcomes_of(subject: Subject) -> dict[str, Integers]:
    require_room(len(subject.outcomes))
    return subject.outcomes


def titled(axes: Axes, text: str) -> None:
    (title,), properties = lettered([text])
    axes.set_title(title, loc="left", fontsize=11, **properties)


def in_percent(axis: Any) -> None:
    axis.set_major_formatter(ticker.FuncFormatter(_percent_tick))


def is_wide(values: Floats) -> bool:
    positive = values[values > 0]
    if len(positive) < 2 or (values < 0).any():
        return False
    return bool(positive.max() > _WIDE * np.quantile(positive, 0.1))


def logarithmic(axes: Axes, which: str, typical: Floats, shown: Floats) -> None:
    """Linear below the `typical` values if need be, so that zeros and negative ones are seen."""
    least = np.nanmin(typical[typical > 0])
    axis, rescale = (axes.xaxis, axes.set_xscale) if which == "x" else (axes.yaxis, axes.set_yscale)
    if np.nanmin(shown) >= least / 10:
        rescale("log")
        is_short = np.nanmax(shown) < 100 * np.nanmin(shown)
        ticks = 9 if is_short or which == "y" else 5
        axis.set_major_locator(ticker.LogLocator(subs=(1, 3) if is_short else (1,), numticks=ticks))
    else:
        threshold = 10 ** np.ceil(np.log10(least))
        rescale("symlog", linthresh=threshold)
        locator = ticker.SymmetricalLogLocator(linthresh=threshold, base=10)
        locator.set_params(numticks=5 if which == "x" else 12)
        axis.set_major_locator(locator)
    axis.set_major_formatter(_Ticks())
    axis.set_minor_locator(ticker.NullLocator())


def dots(axes: Axes, x: Floats, y: Floats, **style: Any) -> None:
    """Smaller and fainter the more there are."""
    crowding = np.log10(max(len(x), 1))
    size, alpha = (
        np.interp(crowding, [1.5, 4.5], [5.5, 1.3]),
        np.interp(crowding, [2, 4.5], [1, 0.3]),
    )
    usual: dict[str, Any] = {
        "marker": "o",
        "color": MODEL,
        "markersize": size,
        "alpha": alpha,
        "markeredgewidth": 0,
    }
    axes.plot(x, y, linestyle="none", **usual | style)


def guide(
    axes: Axes, *, x: float | None = None, y: float | None = None, dashed: bool = False
) -> None:
    style: dict[str, Any] = {"color": GUIDE, "linewidth": 0.9, "linestyle": "--" if dashed else "-"}
    if x is not None:
        axes.axvline(x, **style)
    if y is not None:
        axes.axhline(y, **style)


def against(axes: Axes, x: Floats, y: Floats, names: tuple[str, str]) -> None:
    """Two estimates of the same things, on equal axes, with the line on which they would agree."""
    both, note = np.concatenate([x, y]), ""
    if is_wide(y):
        note = " (log scale)"
        for which in "xy":
            logarithmic(axes, which, y, both)
    dots(axes, x, y)
    if np.isfinite(both).any():
        ends = [np.nanmin(both), np.nanmax(both)]
        axes.plot(ends, ends, color=GUIDE, linewidth=0.9)
    axes.set(xlabel=names[0] + note, ylabel=names[1] + note)


def height_for(rows: Integers) -> float:
    return 1.1 + 0.25 * max(len(rows), 2) if len(rows) <= MOST_NAMED else 3.8


def name_rows(axes: Axes, subject: Subject, rows: Integers) -> Floats:
    """Names them down the side, the first on top, and returns their places."""
    names, properties = row_names(subject, rows)
    places = np.arange(len(rows), dtype=float)
    axes.set_yticks(places, names, **properties)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    return places


def headed(panels: list[Axes], rows: Integers, title: str) -> None:
    """Titles a row of panels. Tall ones repeat their scale and its label at the top."""
    is_tall = _TALL < len(rows) <= MOST_NAMED
    titled(panels[0], title + "\n" * (is_tall and bool(title)))
    for axes in panels if is_tall else ():
        axes.tick_params(axis="x", top=True, labeltop=True)
        axes.spines["top"].set_visible(True)
        place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
        axes.annotate(axes.get_xlabel(), (0.5, 1), (0, 22), ha="center", **place)


def name_point(
    axes: Axes, subject: Subject, row: int, point: tuple[float, float], *, is_highest: bool
) -> None:
    """Above the highest point or below the lowest, where there is no other."""
    (text,), properties = row_names(subject, [row])
    side = 1 if point[0] < np.mean(axes.get_xlim()) else -1
    properties |= {"ha": "left" if side > 0 else "right", "va": "center", "fontsize": 8}
    axes.margins(y=0.1)
    offset = (-3 * side, 9 if is_highest else -10)
    name = axes.annotate(text, point, offset, textcoords="offset points", **properties)
    name.set_in_layout(False)


def legend(figure: Figure) -> None:
    """Above the panels, where it hides nothing."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    key = figure.legend(
        list(entries.values()),
        list(entries),
        loc="outside upper right",
        ncols=4,
        frameon=False,
        fontsize=9,
    )
    for handle in filter(None, key.legend_handles):
        handle.set_alpha(1)
        if hasattr(handle, "set_markersize"):
            handle.set_markersize(6)
