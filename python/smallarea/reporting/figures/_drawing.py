"""What all plots share: fonts, axes, scales and labels.

Nothing here uses pyplot or changes rcParams, so plots are safe to make in threads.
"""

from __future__ import annotations

import io
import unicodedata
from collections.abc import Iterable
from functools import cache, lru_cache
from typing import Any

import numpy as np
from matplotlib import font_manager, ft2font, rcParams, ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ...common import Floats, InputError, Integers
from .._context import ReportContext

_LONGEST_NAME = 38
# Blue and orange stay apart for colour-blind readers; the markers' shapes differ as well.
MODEL, DIRECT, BAND, GUIDE = "#0b5cad", "#d9730d", "#9dc3e6", "#6b7280"
WIDTH = 9.0  # inches
MOST_NAMED = 60  # A plot names each row only if it has at most this many.
MOST_PANELS = 12
_TALL = 25  # With more named rows than this, the bottom axis is off the screen.
_WIDE = 15  # Above this ratio of large to small values, a linear axis hides most of them.


@cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(ft2font.FT2Font(path).get_charmap())
    except (OSError, RuntimeError):  # The font is unreadable, or has been removed.
        return frozenset()


def _draws(family: str | list[str], character: str) -> bool:
    path = font_manager.findfont(font_manager.FontProperties(family=family))
    return ord(character) in _characters(path)


@lru_cache(maxsize=8192)
def _fallback(character: str) -> str | None:
    """The first installed family with this character, skipping fonts of boxes or bitmaps."""
    for font in sorted(font_manager.fontManager.ttflist, key=lambda each: (each.name, each.fname)):
        is_plain = font.style == "normal" and font.weight in (400, "normal")
        is_real = not any(word in font.name for word in ("Last Resort", "Emoji", "NonUnicode"))
        has_it = is_plain and is_real and ord(character) in _characters(font.fname)
        if has_it and _draws([font.name], character):
            return font.name
    return None


def _tidied(text: str) -> str:
    """Puts text on one printable line. Long text loses its middle, as the end tells rows apart."""
    spaced = " ".join(unicodedata.normalize("NFC", text).split())
    text = "".join(each for each in spaced if unicodedata.category(each) not in ("Cc", "Cf", "Cs"))
    if len(text) > _LONGEST_NAME:
        return f"{text[: _LONGEST_NAME - 15]}\N{HORIZONTAL ELLIPSIS}{text[-14:]}"
    return text


def with_fonts(
    texts: Iterable[str], substitutes: Iterable[str] | None = None
) -> tuple[list[str], dict[str, Any]]:
    """Returns the texts as they can be drawn, and font properties that never read them as math.

    A text that no installed font can draw gives way to its substitute, or else to question marks.
    """
    usual, further = list(rcParams["font.family"]), set()

    def can_draw(character: str) -> bool:
        if character.isascii() or _draws(usual, character):
            return True
        further.add(_fallback(character))
        return _fallback(character) is not None

    wanted, drawn = [*map(_tidied, texts)], []
    for text, other in zip(wanted, substitutes or wanted, strict=True):
        if not all([can_draw(each) for each in text]):  # noqa: C419 (each may add a family)
            text = "".join(each if can_draw(each) else "?" for each in _tidied(other))
        drawn.append(text)
    families = usual + sorted(filter(None, further))
    return drawn, {"fontfamily": families, "parse_math": False, "usetex": False}


def _row_names(context: ReportContext, rows: Iterable[int]) -> tuple[list[str], dict[str, Any]]:
    """The rows' names, as `with_fonts` gives them. An id replaces a label that cannot be drawn."""
    outcome, chosen = context.estimates.outcome, list(rows)
    names, ids = context.names(without=outcome), context.names(without=outcome, labelled=False)
    return with_fonts([names[row] for row in chosen], [ids[row] for row in chosen])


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
    """Formats a tick with no offset, which gets overlooked, and no thread-unsafe mathtext."""
    text = f"{value:,.0f}" if 1000 <= abs(value) < 1e15 and value % 1 == 0 else f"{value:z,.10g}"
    return text.replace("-", "\N{MINUS SIGN}")


def _percent_tick(value: float, _: Any = None) -> str:
    return _tick(round(100 * value, 8)) + "%"


class _Ticks(ticker.Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        scale = np.abs(self.axis.get_view_interval()).max()  # type: ignore[union-attr]
        is_linear = self.axis.get_scale() == "linear"  # type: ignore[union-attr]
        # Rounding can leave the tick at zero with a tiny value.
        return _tick(0 if is_linear and abs(x) < 1e-12 * scale else x)


class _Spaced(ticker.MaxNLocator):
    """Places as many ticks along the bottom as their labels leave room for."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        largest = np.abs(axis.get_view_interval()).max()
        label = axis.get_major_formatter()(-float(f"{largest:.2g}"))
        characters = max(len(label), 4)
        if label.endswith("%"):  # That sign is a wide one.
            characters += 2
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


def outcomes_of(context: ReportContext) -> dict[str, Integers]:
    require_room(len(context.outcomes))
    return context.outcomes


def titled(axes: Axes, text: str) -> None:
    (title,), properties = with_fonts([text])
    axes.set_title(title, loc="left", fontsize=11, **properties)


def in_percent(axis: Any) -> None:
    axis.set_major_formatter(ticker.FuncFormatter(_percent_tick))


def is_wide(values: Floats) -> bool:
    positive = values[values > 0]
    if len(positive) < 2 or (values < 0).any():
        return False
    return bool(positive.max() > _WIDE * np.quantile(positive, 0.1))


def logarithmic(axes: Axes, which: str, typical: Floats, shown: Floats) -> None:
    """Sets a log scale. If zeros or negative values are shown, it is linear near zero."""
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


def scaled_label(label: str, is_log: bool) -> str:
    return f"{label} (log scale)" if is_log else label


def dots(axes: Axes, x: Floats, y: Floats, **style: Any) -> None:
    """Draws points, which are smaller and fainter the more there are."""
    crowding = np.log10(max(len(x), 1))
    size = np.interp(crowding, [1.5, 4.5], [5.5, 1.3])
    alpha = np.interp(crowding, [2, 4.5], [1, 0.3])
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


def against(
    axes: Axes, x: Floats, y: Floats, names: tuple[str, str], may_be_log: bool = True
) -> None:
    """Plots one estimate against another, with the line on which they would agree."""
    both = np.concatenate([x, y])
    if is_log := may_be_log and is_wide(y):
        for which in "xy":
            logarithmic(axes, which, y, both)
    dots(axes, x, y)
    if np.isfinite(both).any():
        ends = [np.nanmin(both), np.nanmax(both)]
        axes.plot(ends, ends, color=GUIDE, linewidth=0.9)
    axes.set(xlabel=scaled_label(names[0], is_log), ylabel=scaled_label(names[1], is_log))


def about_zero(axes: Axes, x: Floats, y: Floats, names: tuple[str, str]) -> None:
    """Plots deviations against an estimate, with the line of no deviation."""
    if is_log := is_wide(x):
        logarithmic(axes, "x", x, x)
    dots(axes, x, y)
    guide(axes, y=0)
    axes.set(xlabel=scaled_label(names[0], is_log), ylabel=names[1])


def along_sizes(axes: Axes, sizes: Floats, label: str) -> None:
    """Labels a bottom axis of sample sizes, and gives it a log scale if they vary widely."""
    if is_log := is_wide(sizes):
        logarithmic(axes, "x", sizes, sizes)
        axes.autoscale_view()
    axes.set_xlabel(scaled_label(label, is_log))


def height_for(rows: Integers) -> float:
    return 1.1 + 0.25 * max(len(rows), 2) if len(rows) <= MOST_NAMED else 3.8


def name_rows(axes: Axes, context: ReportContext, rows: Integers) -> Floats:
    """Names the rows down the side, the first on top, and returns their positions."""
    names, properties = _row_names(context, rows)
    places = np.arange(len(rows), dtype=float)
    axes.set_yticks(places, names, **properties)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    return places


def headed(panels: list[Axes], rows: Integers, title: str) -> None:
    """Titles a row of panels. Tall ones repeat their scale and its label at the top."""
    is_tall = _TALL < len(rows) <= MOST_NAMED
    titled(panels[0], f"{title}\n" if is_tall and title else title)
    if not is_tall:
        return
    for axes in panels:
        axes.tick_params(axis="x", top=True, labeltop=True)
        axes.spines["top"].set_visible(True)
        place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
        axes.annotate(axes.get_xlabel(), (0.5, 1), (0, 22), ha="center", **place)


def name_point(
    axes: Axes, context: ReportContext, row: int, point: tuple[float, float], *, is_highest: bool
) -> None:
    """Writes a name above the highest point or below the lowest, where it hides no other."""
    (text,), properties = _row_names(context, [row])
    side = 1 if point[0] < np.mean(axes.get_xlim()) else -1
    properties |= {"ha": "left" if side > 0 else "right", "va": "center", "fontsize": 8}
    axes.margins(y=0.1)
    offset = (-3 * side, 9 if is_highest else -10)
    name = axes.annotate(text, point, offset, textcoords="offset points", **properties)
    name.set_in_layout(False)


def legend(figure: Figure) -> None:
    """Puts one legend above the panels, where it hides nothing."""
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
