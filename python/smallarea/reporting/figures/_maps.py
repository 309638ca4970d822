"""Maps. GeoPandas's own plotting goes through pyplot, so the polygons are drawn here."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.path import Path

from ...common import Floats, InputError, Integers, one_of
from ...data import apart_from, match
from .._context import FLAGS, ReportContext
from .._wording import fixed
from . import _drawing as draw

_POLYGONS = (3, 6)  # These are Shapely's codes for a polygon and a multipolygon.
_CLASSES = 5
_ERRORS = ("sd", "cv", "direct_se", "smoothed_se", "precision_gain")
_NO_VALUE = "#d9d9d9"
_FLAG_COLORS = ("#cfe3f5", "#f0a23b", "#7f1414", _NO_VALUE)  # Darker is worse, even in grey.


def _has_columns(geometry: Any, names: list[Any]) -> bool:
    offered = [*getattr(geometry, "columns", ()), *geometry.index.names]
    return all(name is not None and name in offered for name in names)


def _ids_of(geometry: Any, names: list[Any]) -> pd.Index:
    """The shapes' ids: the columns or levels that have these names, or else the index."""
    if not _has_columns(geometry, names):
        ids: pd.Index = geometry.index
        # A table that was never given an index numbers its rows, and those are no ids.
        if ids.name is None and ids.dtype.kind == "i" and any(names):
            raise InputError(
                f"geometry has no column {' or '.join(map(repr, names))} with the areas' ids. "
                "Give that name to the column, or the index, that holds them."
            )
        return ids
    parts = [
        geometry[name]
        if name in getattr(geometry, "columns", ())
        else geometry.index.get_level_values(name)
        for name in names
    ]
    return pd.Index(parts[0]) if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)


def _path(shape: Any, is_wrapped: bool) -> Path:
    import shapely

    rings = []
    # Normalising winds each hole against its outer ring, so that it is left unfilled.
    for ring in shapely.get_rings(shapely.get_parts(shapely.normalize(shape))):
        points = shapely.get_coordinates(ring)
        if is_wrapped:
            points[:, 0] %= 360
        rings.append(Path(points, closed=True))
    return Path.make_compound_path(*rings)


def _merged(shapes: Any, ids: pd.Index) -> tuple[Any, pd.Index]:
    """Joins the polygons that share an id. A buffer of zero mends those that cross themselves."""
    import shapely

    codes, distinct = ids.factorize()
    mended = shapely.buffer(shapes, 0)
    joined = [shapely.union_all(mended[codes == code]) for code in range(len(distinct))]
    return np.array(joined, dtype=object), cast(pd.Index, distinct)


def _series_of(geometry: Any) -> Any:
    series = getattr(geometry, "geometry", None)
    if not isinstance(series, pd.Series) or not hasattr(series, "crs"):
        raise InputError(
            f"geometry must be a GeoDataFrame or a GeoSeries, not a {type(geometry).__name__}. "
            "Read the shapes with geopandas.read_file; `pip install smallarea[maps]` has it."
        )
    return series


@dataclass(frozen=True)
class Shapes:
    """The areas' polygons, matched to the estimates by id and ready to draw."""

    paths: list[Path]
    row_paths: Integers  # the path of each row of the estimates
    aspect: float
    corners: Floats  # the lower left and the upper right

    @classmethod
    def of(cls, geometry: Any, context: ReportContext) -> Shapes:
        series = _series_of(geometry)
        import shapely

        ids, panel = context.estimates._ids, context.estimates._panel.levels
        if len(panel) == ids.nlevels:
            raise InputError("These estimates have periods or outcomes, but no areas to map.")
        areas = apart_from(ids, panel)
        offered = _ids_of(geometry, [name for name in ids.names if name not in panel])
        shapes = series.to_numpy()
        is_drawn = np.isin(shapely.get_type_id(shapes), _POLYGONS) & ~shapely.is_empty(shapes)
        shapes, offered = shapes[is_drawn], offered[is_drawn]
        is_regrouped = context.indicator is not None and context.modelled_rows is None
        if is_regrouped and offered.has_duplicates:
            shapes, offered = _merged(shapes, offered)
        remedy = "Give each area a polygon, or leave it out of the map with select()."
        places = match(
            areas.labels,
            offered,
            ours="the estimates",
            theirs="geometry",
            remedy=remedy,
            tolerated=offered,
        )
        aspect, is_wrapped = 1.0, False
        if series.crs is not None and series.crs.is_geographic:
            longitude, latitude = shapely.get_coordinates(shapes[places]).T
            aspect = 1 / max(np.cos(np.radians(latitude.min() + latitude.max()) / 2), 0.1)
            # Alaska and Fiji straddle the 180th meridian.
            is_wrapped = bool(np.ptp(longitude % 360) < min(np.ptp(longitude) - 1, 270))
        paths = [_path(shape, is_wrapped) for shape in shapes[places]]
        points = np.concatenate([np.asarray(path.vertices) for path in paths])
        return cls(paths, areas.codes, aspect, np.array([points.min(axis=0), points.max(axis=0)]))


def shapes_by_name(geometry: Any, contexts: Mapping[str, ReportContext]) -> dict[str, Shapes]:
    """Matches the shapes once for each grouping that they name, and leaves the others out.

    Shapes that name none are taken as those of the model's areas, or else of the first grouping.
    """
    _series_of(geometry)
    names = {name: list(each.estimates._ids.names) for name, each in contexts.items()}
    mapped = [name for name in contexts if _has_columns(geometry, names[name])]
    if not mapped:
        own = (name for name, each in contexts.items() if each.modelled_rows is not None)
        chosen = names[next(own, next(iter(contexts)))]
        mapped = [name for name in contexts if names[name] == chosen]
    shapes: dict[str, Shapes] = {}
    for name in mapped:
        ids = contexts[name].estimates._ids
        alike = (
            k for k in shapes if names[k] == names[name] and contexts[k].estimates._ids.equals(ids)
        )
        shapes[name] = next((shapes[k] for k in alike), None) or Shapes.of(geometry, contexts[name])
    return shapes


def _rounded(edges: Floats, style: tuple[float, str]) -> tuple[Floats, list[str]]:
    """Rounds class edges to the fewest digits that keep them apart, and also gives them as text.

    Values are classed by the rounded edges, so that the map agrees with its legend.
    """
    factor, suffix = style
    # Edges that differ only by rounding count as one.
    edges = edges[np.r_[True, np.diff(edges) > 1e-9 * np.abs(edges[1:])]]
    gaps = np.diff(edges) * factor
    least = gaps.min() if len(gaps) else max(abs(edges[0]) * factor / 10, 1e-300)
    decimals = max(1 - int(np.floor(np.log10(least))), 0) if edges.any() else 0
    scaled = edges * factor * 10.0**decimals
    whole = np.r_[np.floor(scaled[:1]), np.round(scaled[1:-1]), np.ceil(scaled[-1:])]
    shown = whole / 10.0**decimals
    return shown / factor, fixed(shown, decimals, suffix)


def _classes(
    context: ReportContext, column: str, rows: Integers
) -> tuple[Integers, list[Any], list[str]]:
    """Each row's class, and the colour and name of each class."""
    if column == "reliability":
        flags = context.table[column].to_numpy()[rows]
        return np.array([FLAGS.index(flag) for flag in flags]), list(_FLAG_COLORS), list(FLAGS)
    values = context.values(column)[rows]
    known = np.isfinite(values)
    if not known.any():
        return np.zeros(len(rows), dtype=np.intp), [_NO_VALUE], ["no value"]
    is_percent = column == "cv" or (
        context.noun == "relative change" and column != "precision_gain"
    )
    edges = np.unique(np.quantile(values[known], np.linspace(0, 1, _CLASSES + 1)))
    same = 0 if column in _ERRORS else context.estimates._panel.no_difference
    is_signed = edges[0] < same < edges[-1]
    if is_signed:  # Rises and falls never share a colour.
        sides = [values[known & (values < same)], values[known & (values > same)]]
        edges = np.unique([same, edges[0], edges[-1], *map(np.median, sides)])
    edges, texts = _rounded(edges, (100, "%") if is_percent else (1, ""))
    shades = colormaps["YlGnBu"](np.linspace(0.12, 0.9, len(edges) - 1))
    if is_signed:
        steps = np.arange(len(edges) - 1) - np.sum(edges < same) + 0.5
        shades = colormaps["PuOr"](0.5 + 0.2 * steps + 0.05 * np.sign(steps))
    classes = np.where(known, np.searchsorted(edges[1:-1], values, side="right"), len(shades))
    names = [f"{low} to {high}" for low, high in pairwise(texts)]
    return classes, [*map(tuple, shades), _NO_VALUE], [*names, "no value"]


def _fill(axes: Axes, shapes: Shapes, rows: Integers, colors: list[Any]) -> None:
    faces: list[Any] = [_NO_VALUE] * len(shapes.paths)
    for row, color in zip(rows, colors, strict=True):
        faces[shapes.row_paths[row]] = color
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


def choropleth(
    context: ReportContext, shapes: Shapes, column: str, only_latest: bool = False
) -> Figure:
    """Maps a column of the summary."""
    choices = [str(name) for name in context.table if name != "sampled"]
    one_of("column", column, choices)
    heading = {"cv": "CV", "sd": "Standard error"}.get(column, column.capitalize())
    if column == "estimate" and context.noun in ("difference", "ratio"):
        heading = context.noun.capitalize()
    classify = partial(_classes, context, column)
    return classed_map(context, shapes, heading.replace("_", " "), classify, only_latest)


def classed_map(
    context: ReportContext,
    shapes: Shapes,
    heading: str,
    classify: Callable[[Integers], tuple[Integers, list[Any], list[str]]],
    only_latest: bool = False,
) -> Figure:
    """Draws a map for each period and outcome. An outcome's periods share their classes.

    `classify` gives the class of each of some rows, and the colour and name of each class.
    """
    periods, outcomes = context.periods, context.outcomes
    if only_latest:
        periods = dict([*periods.items()][-(draw.MOST_PANELS // len(outcomes)) :])
    draw.require_room(len(periods) * len(outcomes))
    columns = 1 if len(periods) == 1 else 2 if len(periods) in (2, 4) else 3
    lines, extent = math.ceil(len(periods) / columns), np.ptp(shapes.corners, axis=0)
    height = np.clip(7 / columns * shapes.aspect * extent[1] / extent[0], 1.5, 5.5 / columns**0.5)
    figure = draw.blank(len(outcomes) * max(lines * (height + 0.35), 2.2))
    grid = figure.add_gridspec(
        len(outcomes) * lines, columns + 1, width_ratios=[7 / columns] * columns + [2]
    )
    for k, (outcome, rows) in enumerate(outcomes.items()):
        classes, colors, names = classify(rows)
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
        key.legend(
            handles=handles,
            title=heading,
            loc="center left",
            frameon=False,
            fontsize=9,
            alignment="left",
        )
    return figure
