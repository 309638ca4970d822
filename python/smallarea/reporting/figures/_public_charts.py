"""The geometry of the public report's maps and charts, which its template draws as SVG.

Charts place things in percent of their width, so that text keeps its size on any screen.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from ...common import Floats, Integers
from .._wording import fixed
from ._maps import Shapes
from ._public_words import Unit

_GRID = 2000  # A map's longer side has this many points, which is finer than a printed page needs.
_CLASSES = 5


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: list[tuple[float, str]]  # each one's place, in percent, and its text

    @classmethod
    def of(cls, values: Floats, unit: Unit) -> Axis:
        """It takes in the values, and has ticks at round numbers."""
        scaled = unit.factor * values[np.isfinite(values)]
        least, most = scaled.min(), scaled.max()
        if most - least <= 1e-9 * abs(most):
            least, most = least - (abs(least) / 10 or 1), most + (abs(most) / 10 or 1)
        marks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(least, most))
        fifth = (marks[1] - marks[0]) / 5
        least, most = fifth * np.floor(least / fifth), fifth * np.ceil(most / fifth)
        inside = marks[(marks > least - fifth / 2) & (marks < most + fifth / 2)]
        marks = inside if len(inside) > 1 else marks
        least, most = min(least, marks[0]), max(most, marks[-1])
        decimals = max(-int(np.floor(np.log10(marks[1] - marks[0]) + 1e-9)), 0)
        texts = fixed(marks, decimals, unit.sign)
        for size, letter in ((1e6, "m"), (1e3, "k")):
            if marks[1] - marks[0] >= size / 10 and np.abs(marks).max() >= max(size, 1e5):
                texts = [f"{mark / size:z,g}{letter * bool(mark)}" for mark in marks]
                break
        places = np.round(100 * (marks - least) / (most - least), 2).tolist()
        return cls(least / unit.factor, most / unit.factor, [*zip(places, texts, strict=True)])

    @classmethod
    def of_ranks(cls, first: int, last: int) -> Axis:
        ticks = [(0.0, f"{first:,}"), (100.0, f"{last:,}")]
        return cls(first, max(last, first + 1), ticks[: 1 + int(last > first)])

    def at(self, values: Floats | float) -> Floats:
        """Places in percent. They are rounded, and so hold no more digits than can be seen."""
        places: Floats = np.round(100 * (np.asarray(values) - self.low) / (self.high - self.low), 1)
        return places


def outlines(shapes: Shapes) -> tuple[list[str], str]:
    """Each area's SVG path, simplified to what can be seen, and the box that holds them all."""
    import shapely

    extent = np.ptp(shapes.corners, axis=0) * [1, shapes.aspect]
    scale = _GRID / extent.max() * np.array([1, -shapes.aspect])
    corner = np.array([shapes.corners[0, 0], shapes.corners[1, 1]])
    tolerance = 0.6 if len(shapes.paths) < 500 else 1.0
    drawn = []
    for path in shapes.paths:
        points = (np.asarray(path.vertices) - corner) * scale
        starts = np.flatnonzero(np.asarray(path.codes) == Path.MOVETO)
        text = ""
        for ring in np.split(points, starts[1:]):
            line = shapely.simplify(shapely.linestrings(ring), tolerance, preserve_topology=False)
            kept = shapely.get_coordinates(line).round().astype(int)
            steps = np.diff(kept[:-1], axis=0)
            if len(steps := steps[steps.any(axis=1)]) > 1:
                text += "M{} {}l{}z".format(*kept[0], " ".join(map(str, steps.ravel().tolist())))
        # An area too small to see still gets a speck, which a search can point to.
        drawn.append(text.replace(" -", "-") or "M{:.0f} {:.0f}h2v2h-2z".format(*points[0]))
    width, height = np.ceil(_GRID * extent / extent.max()).astype(int)
    return drawn, f"-10 -10 {width + 20} {height + 20}"


def shades(values: Floats, unit: Unit) -> tuple[Integers, list[tuple[str, str]]]:
    """Each value's class, and each class's style and name. Classes have about equal numbers."""
    edges = np.unique(np.quantile(values, np.linspace(0, 1, min(_CLASSES, len(values)) + 1)))
    is_signed = edges[0] < 0 < edges[-1]
    if is_signed:  # Rises and falls never share a colour.
        sides = [values[values < 0], values[values > 0]]
        edges = np.unique([0, edges[0], edges[-1], *map(np.median, sides)])
    # The classes go by the figures as they are printed, so that the map agrees with the table.
    step = 10.0**-unit.decimals / unit.factor
    marks = np.unique(np.round(edges / step))
    marks = marks if len(marks) > 1 else marks.repeat(2)
    classes = np.searchsorted(marks[1:-1], np.round(values / step), side="right")
    lows, highs = marks[:-1], np.r_[marks[1:-1] - 1, marks[-1]]
    styles = [f"q{k}" for k in np.linspace(0, _CLASSES - 1, len(lows)).round().astype(int)]
    if is_signed:
        falls = int(np.sum(lows < 0))
        styles = [*["s0", "s1"][2 - falls :], "s3", "s4"][: len(lows)]
    return classes, [*zip(styles, unit.ranges(step * lows, step * highs), strict=True)]


def strokes(axis: Axis, lower: Floats, upper: Floats, places: Integers, count: int) -> str:
    """A path of upright lines at these of `count` places, in a box of 1,000 by 1,000."""
    across = np.round(1000 * (places + 0.5) / count, 1)
    low, high = (np.round(1000 - 10 * axis.at(each)) for each in (lower, upper))
    return "".join(f"M{x:g} {a:g}V{b:g}" for x, a, b in zip(across, low, high, strict=True))


def line(across: Floats, up: Floats) -> str:
    """A path through points given in percent, in a box of 100 by 100. It breaks at each gap."""
    return "".join(
        f"{'M' if np.isnan(last) else 'L'}{x:g} {100 - y:.1f}{'h0' * bool(np.isnan(last))}"
        for x, (last, y) in zip(across, pairwise([np.nan, *up]), strict=True)
        if not np.isnan(y)
    )


def band(across: Floats, lower: Floats, upper: Floats) -> str:
    """The region between two lines, in the same box, with the same gaps."""
    pieces = zip(*map(pairwise, (across, 100 - lower, 100 - upper)), strict=True)
    return "".join(
        f"M{x[0]:g} {low[0]:.1f}L{x[1]:g} {low[1]:.1f}V{high[1]:.1f}L{x[0]:g} {high[0]:.1f}z"
        for x, low, high in pieces
        if np.isfinite([low, high]).all()
    )
