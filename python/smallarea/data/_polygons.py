"""Which polygons border each other, and whether gaps in the map seem to hide some borders."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, option
from ._ids import counted, listing
from ._table import is_number, refuse_rows, require_ids

# A gap is a hairline if it is narrower than this share of the smaller polygon's width.
_HAIRLINE = 1e-3
_ROUND_OFF = 1e-9
_MANY_ISLANDS = 1 / 3
_FEW_ISLANDS = 2


def polygon_ids(shapes: Any, column: str) -> pd.Index:
    """The ids of a GeoDataFrame, each of which must have a polygon."""
    index = shapes.index
    if column in shapes.columns:
        ids: pd.Index = pd.Index(shapes[column], name=column)
    elif column in index.names:
        ids = index.get_level_values(column)
    elif index.nlevels == 1 and (index.name is not None or index.dtype.kind not in "iu"):
        ids = index
    else:
        raise InputError(
            f"The GeoDataFrame has no column {column!r}, and no ids in its index. Give the column "
            "of its ids that name."
        )
    require_ids(ids, "The GeoDataFrame")
    geometry, table = shapes.geometry, pd.DataFrame(index=ids)
    absent = np.array(geometry.isna() | geometry.is_empty)
    refuse_rows(table, absent, "The geometry is missing or empty", "Give each area its polygon.")
    flat = ~np.array(geometry.geom_type.isin(["Polygon", "MultiPolygon", "GeometryCollection"]))
    remedy = "Points and lines have no borders to share: give the graph in another form."
    refuse_rows(table, flat, "The geometry is not a polygon", remedy)
    return ids


class Polygons:
    """A map's polygons. Distances are in the units of its coordinates."""

    def __init__(self, geometry: Any) -> None:
        import shapely

        self._shapes = geometry.to_numpy()
        self._tree = shapely.STRtree(self._shapes)
        self._widths = np.sqrt(shapely.area(self._shapes))
        axes = getattr(geometry.crs, "axis_info", None)
        self._units = f"the map's units ({axes[0].unit_name})" if axes else "the map's units"

    def _within(self, distance: float | Floats) -> Integers:
        """The two rows of places of the polygons that are so near each other, in both orders."""
        if np.any(distance):
            pairs = self._tree.query(self._shapes, "dwithin", distance)
        else:
            pairs = self._tree.query(self._shapes, "intersects")
        distinct: Integers = pairs[:, pairs[0] != pairs[1]]
        return distinct

    def neighbours(self, snap: float | None) -> Integers:
        """The polygons that touch, even if only at a corner, or lie within `snap` of each other."""
        if snap is not None and (isinstance(snap, bool) or not (is_number(snap) and snap >= 0)):
            raise InputError(f"{option('effects.snap', snap)} must be a distance of at least 0.")
        if snap and snap > (width := np.median(self._widths)) / 2:
            raise InputError(
                f"{option('effects.snap', snap)} would join areas that are far apart: a typical "
                f"one is {width:.3g} across, in {self._units}.",
                remedy="Give a distance just above the width of the gaps.",
            )
        return self._within(float(snap or 0))

    def _hairlines(self, touching: Integers) -> tuple[Integers, Floats]:
        """The pairs that have only a thin strip of nothing between them, and its width."""
        import shapely

        near, count = self._within(_HAIRLINE * self._widths), len(self._shapes)
        keys = near[0] * count + near[1]
        is_mutual = np.isin(near[1] * count + near[0], keys) & (near[0] < near[1])
        near = near[:, is_mutual & ~np.isin(keys, touching[0] * count + touching[1])]
        shapely.prepare(self._shapes[near[0]])
        lines = shapely.shortest_line(*self._shapes[near])
        gaps = shapely.length(lines)
        # Where four borders almost meet, other areas lie between the two, and the map is sound.
        line, other = self._tree.query(shapely.centroid(lines), "dwithin", gaps / 100)
        is_filled = np.isin(np.arange(len(gaps)), line[(other != near[:, line]).all(axis=0)])
        is_gap = ~is_filled | (gaps < _ROUND_OFF * self._widths[near[0]])
        return near[:, is_gap], gaps[is_gap]

    def doubt(self, touching: Integers, ids: pd.Index) -> str:
        """A warning if polygons that do not touch seem meant to, or else ""."""
        pairs, gaps = self._hairlines(touching)
        alone = np.setdiff1d(np.arange(len(ids)), touching[0])
        found = []
        if len(gaps):
            named = listing(zip(ids[pairs[0]], ids[pairs[1]], strict=True))
            found.append(
                f"Thin gaps part {counted(len(gaps), 'pair')} of polygons, which so are not "
                f"neighbours: {named}."
            )
        if len(alone) > max(_FEW_ISLANDS, _MANY_ISLANDS * len(ids)):
            found.append(
                f"{len(alone):,} of the {len(ids):,} polygons touch no other, and so are islands: "
                f"{listing(ids[alone])}."
            )
            _, nearest = self._tree.query_nearest(
                self._shapes[alone], return_distance=True, exclusive=True
            )
            gaps = np.append(gaps, np.median(nearest) if len(nearest) else 0)
        if not found:
            return ""
        width = np.median(self._widths)
        snap = float(f"{np.clip(2 * gaps.max(), _ROUND_OFF * width, 0.4 * width):.1g}")
        return (
            f"{' '.join(found)} To join polygons within a distance, in {self._units}, give "
            f"{option('effects.snap', snap)}; or {option('effects.snap', 0)} if the map is right."
        )
