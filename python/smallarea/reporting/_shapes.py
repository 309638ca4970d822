"""The areas' shapes, matched by id and made ready to draw."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.path import Path

from ..common import Floats, InputError, Integers
from ..data import apart_from, match
from ._subject import Subject

_POLYGONS = (3, 6)  # Shapely's codes for one polygon, and for several


def _ids_of(geometry: Any, names: list[Any]) -> pd.Index:
    """Columns or levels named as the estimates' are; or else the shapes' index."""
    offered = [*getattr(geometry, "columns", ()), *geometry.index.names]
    if not all(name is not None and name in offered for name in names):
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
    # Normalised, holes wind against their outer rings, and so are left unfilled.
    for ring in shapely.get_rings(shapely.get_parts(shapely.normalize(shape))):
        points = shapely.get_coordinates(ring)
        if is_wrapped:
            points[:, 0] %= 360
        rings.append(Path(points, closed=True))
    return Path.make_compound_path(*rings)


@dataclass(frozen=True)
class Shapes:
    paths: list[Path]
    of_rows: Integers  # the path of each row of the estimates
    aspect: float
    corners: Floats  # the lower left and the upper right

    @classmethod
    def of(cls, geometry: Any, subject: Subject) -> Shapes:
        series = getattr(geometry, "geometry", None)
        if not isinstance(series, pd.Series) or not hasattr(series, "crs"):
            raise InputError(
                f"geometry must be a GeoDataFrame or a GeoSeries, not a {type(geometry).__name__}. "
                "Read the shapes with geopandas.read_file; `pip install smallarea[maps]` has it."
            )
        import shapely

        ids, panel = subject.estimates._ids, subject.estimates._panel.levels
        if len(panel) == ids.nlevels:
            raise InputError("These estimates have periods or outcomes, but no areas to map.")
        areas = apart_from(ids, panel)
        offered = _ids_of(geometry, [name for name in ids.names if name not in panel])
        shapes = series.to_numpy()
        is_drawn = np.isin(shapely.get_type_id(shapes), _POLYGONS) & ~shapely.is_empty(shapes)
        shapes, offered = shapes[is_drawn], offered[is_drawn]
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
