"""Maps. GeoPandas's own plotting goes through pyplot, so the polygons are drawn here."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..common import Floats, Integers, one_of
from . import _figures as draw
from ._numbers import fixed
from ._reliability import FLAGS
from ._shapes import Shapes
from ._subject import Subject

_CLASSES = 5
_NO_VALUE = "#d9d9d9"
_FLAG_COLORS = ("#cfe3f5", "#f0a23b", "#7f1414", _NO_VALUE)  # darker is worse, in grey print too


def _rounded(edges: Floats, style: tuple[float, str]) -> tuple[Floats, list[str]]:
    """The fewest digits that keep the edges apart. Values are classed by the edges as printed."""
    factor, suffix = style
    edges = edges[np.r_[True, np.diff(edges) > 1e-9 * np.abs(edges[1:])]]  # equal but for rounding
    gaps = np.diff(edges) * factor
    least = gaps.min() if len(gaps) else max(abs(edges[0]) * factor / 10, 1e-300)
    decimals = max(1 - int(np.floor(np.log10(least))), 0) if edges.any() else 0
    scaled = edges * factor * 10.0**decimals
    whole = np.r_[np.floor(scaled[:1]), np.round(scaled[1:-1]), np.ceil(scaled[-1:])]
    shown = whole / 10.0**decimals
    return shown / factor, fixed(shown, decimals, suffix)


def _classes(
    subject: Subject, column: str, rows: Integers
) -> tuple[Integers, list[Any], list[str]]:
    """Each row's class, and the colour and name of each class."""
    if column == "reliability":
        flags = subject.table[column].to_numpy()[rows]
        return np.array([FLAGS.index(flag) for flag in flags]), list(_FLAG_COLORS), list(FLAGS)
    values = subject.values(column)[rows]
    known = np.isfinite(values)
    if not known.any():
        return np.zeros(len(rows), dtype=np.intp), [_NO_VALUE], ["no value"]
    is_percent = column == "cv" or (
        subject.noun == "relative change" and column != "precision_gain"
    )
    edges = np.unique(np.quantile(values[known], np.linspace(0, 1, _CLASSES + 1)))
    is_signed = edges[0] < 0 < edges[-1]
    if is_signed:  # rises and falls never share a colour
        sides = [values[known & (values < 0)], values[known & (values > 0)]]
        edges = np.unique([0, edges[0], edges[-1], *map(np.median, sides)])
    edges, texts = _rounded(edges, (100, "%") if is_percent else (1, ""))
    shades = colormaps["YlGnBu"](np.linspace(0.12, 0.9, len(edges) - 1))
    if is_signed:
        steps = np.arange(len(edges) - 1) - np.sum(edges < 0) + 0.5
        shades = colormaps["PuOr"](0.5 + 0.2 * steps + 0.05 * np.sign(steps))
    classes = np.where(known, np.searchsorted(edges[1:-1], values, side="right"), len(shades))
    names = [f"{low} to {high}" for low, high in pairwise(texts)]
    return classes, [*map(tuple, shades), _NO_VALUE], [*names, "no value"]


def _fill(axes: Axes, shapes: Shapes, rows: Integers, colors: list[Any]) -> None:
    faces: list[Any] = [_NO_VALUE] * len(shapes.paths)
    for row, color in zip(rows, colors, strict=True):
        faces[shapes.of_rows[row]] = color
    width = np.interp(np.log10(len(faces)), [1.5, 4], [0.6, 0.03])
    polygons = PathCollection(
        shapes.paths, facecolors=faces, edgecolors="#555555", linewidths=width
    )
    polygons.set_transform(axes.transData)
    axes.add_collection(polygons, autolim=False)
    axes.update_datalim(shapes.corners)
    axes.margins(0.04)
    axes.autoscale_view()
    axes.set_aspect(shapes.aspect)
    axes.set_axis_off()


def choropleth(subject: Subject, shapes: Shapes, column: str, only_latest: bool = False) -> Figure:
    """A panel for each period and outcome. An outcome's periods share their classes."""
    choices = [str(name) for name in subject.table if name != "sampled"]
    one_of("column", column, choices)
    periods, outcomes = subject.periods, subject.outcomes
    if only_latest:
        periods = dict([*periods.items()][-(draw.MOST_PANELS // len(outcomes)) :])
    draw.require_room(len(periods) * len(outcomes))
    columns = 1 if len(periods) == 1 else 2 if len(periods) in (2, 4) else 3
    lines, extent = -(-len(periods) // columns), np.ptp(shapes.corners, axis=0)
    height = np.clip(7 / columns * shapes.aspect * extent[1] / extent[0], 1.5, 5.5 / columns**0.5)
    figure = draw.blank(len(outcomes) * max(lines * (height + 0.35), 2.2))
    grid = figure.add_gridspec(
        len(outcomes) * lines, columns + 1, width_ratios=[7 / columns] * columns + [2]
    )
    for k, (outcome, rows) in enumerate(outcomes.items()):
        classes, colors, names = _classes(subject, column, rows)
        for place, (period, of_period) in enumerate(periods.items()):
            axes = figure.add_subplot(grid[k * lines + place // columns, place % columns])
            here = np.isin(rows, of_period)
            _fill(axes, shapes, rows[here], [colors[each] for each in classes[here]])
            draw.titled(axes, ", ".join(filter(None, [outcome, period])))
        has_gaps = not only_latest and len(rows) < len(periods) * len(shapes.paths)
        handles = [
            Patch(facecolor=color, edgecolor="#555555", linewidth=0.5, label=name)
            for each, (color, name) in enumerate(zip(colors, names, strict=True))
            if color != _NO_VALUE or each in classes or has_gaps
        ]
        key = figure.add_subplot(grid[k * lines : (k + 1) * lines, columns])
        key.set_axis_off()
        heading = {"cv": "CV", "sd": "Standard error"}.get(column, column.capitalize())
        key.legend(
            handles=handles,
            title=heading.replace("_", " "),
            loc="center left",
            frameon=False,
            fontsize=9,
            alignment="left",
        )
    return figure
