"""The report's pictures, each with how to read it and a description for those who cannot see it."""

from __future__ import annotations

import base64
import io
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ..results import BlockDiagnostics, format_number
from . import _estimate_plots, _model_plots
from ._checks import OUTLYING
from ._figures import MOST_PANELS
from ._maps import choropleth
from ._reliability import RELIABLE, percent
from ._shapes import Shapes
from ._subject import Subject, counted

_DOTS_PER_INCH, _CSS_PIXELS_PER_INCH = 160, 100
# Matplotlib does not promise that two figures can be drawn at once.
_DRAWING = threading.Lock()

_Planned = tuple[str, str, str, Callable[[], Figure]]  # heading, guide, description, and its maker


@dataclass(frozen=True)
class Picture:
    heading: str
    guide: str
    description: str = ""
    content: str = ""  # a PNG file, in base 64; empty if the guide says why there is none
    width: int = 0
    height: int = 0


def _picture(heading: str, guide: str, description: str, make: Callable[[], Figure]) -> Picture:
    with _DRAWING:
        figure = make()
        figure.set_dpi(_DOTS_PER_INCH)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()  # type: ignore[no-untyped-call]
        image = Image.fromarray(np.asarray(canvas.buffer_rgba()))  # type: ignore[no-untyped-call]
        width, height = (
            round(inches * _CSS_PIXELS_PER_INCH) for inches in figure.get_size_inches()
        )
        figure.clear()  # its parts refer to each other, and would wait for the garbage collector
    file = io.BytesIO()
    # A palette makes the file a third of the size. It averages colours, so white is put back.
    image = image.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
    image.putpalette([255 if shade > 250 else shade for shade in image.getpalette() or []])
    image.save(file, "PNG")
    content = base64.b64encode(file.getvalue()).decode()
    return Picture(heading, guide, description, content, width, height)


def _span(values: Any) -> str:
    known = values[np.isfinite(values)]
    if len(known) == 0:
        return "have no values"
    return f"run from {format_number(known.min())} to {format_number(known.max())}"


def _of_estimates(subject: Subject) -> Iterator[_Planned]:
    what, beside = (
        counted(len(subject), "estimate"),
        ", beside the direct ones" * subject.has_direct,
    )
    yield (
        "Estimates and their intervals",
        f"Under the model, each interval has a {percent(subject.level)} chance of holding the "
        "true value."
        + " A direct estimate is the survey's own, for that area alone."
        * subject.has_direct,
        f"Plot of {what} with intervals{beside}. They {_span(subject.values('estimate'))}.",
        partial(_estimate_plots.intervals, subject),
    )
    if not subject.is_change:
        limit = subject.limits.reliable
        description = (
            f"Plot of CVs. They are at most {percent(limit)} for "
            f"{np.sum(subject.values('cv') <= limit):,} of {what}"
        )
        if subject.has_direct:
            description += f", and for {np.sum(subject.direct_cv <= limit):,} direct ones"
        yield (
            "Precision" + " before and after modelling" * subject.has_direct,
            "Further left is more precise."
            + " The model should improve most on the least precise direct estimates."
            * subject.has_direct,
            f"{description}.",
            partial(_estimate_plots.cvs, subject),
        )
    if subject.has_direct:
        moved = subject.values("estimate") - subject.values("direct")
        yield (
            "Shrinkage",
            "Left: points on the line kept their direct estimate. Right: precise direct estimates "
            "should move little, and noisy ones more, in both directions.",
            f"Plots of the estimates against the direct ones. The differences {_span(moved)}.",
            partial(_estimate_plots.shrinkage, subject),
        )
    if subject.is_benchmarked:
        moved = subject.values("estimate") - subject.values("unbenchmarked")
        yield (
            "Benchmark adjustments",
            "How far each estimate was moved to meet the targets. A move of over two standard "
            "errors is more than the model's own uncertainty explains.",
            f"Plot of the benchmark's adjustments, which {_span(moved)}.",
            partial(_estimate_plots.adjustments, subject),
        )


def _of_places(subject: Subject, shapes: Shapes) -> Iterator[_Planned]:
    time, latest = subject.estimates.time, ""
    if time is not None and len(subject.split(subject.estimates._panel.levels)) > MOST_PANELS:
        latest = " Only the latest periods are shown."
    yield (
        "Map of the estimates",
        "Each colour holds about as many areas as the others, on its side of zero. Neighbouring "
        f"colours need not differ by more than chance.{latest}",
        f"Map of the estimates, which {_span(subject.values('estimate'))}.",
        partial(choropleth, subject, shapes, "estimate", bool(latest)),
    )
    if not subject.is_change:
        reliable = int((subject.table["reliability"] == RELIABLE).sum())
        yield (
            "Map of reliability",
            f"Darker areas are less reliable.{latest}",
            f"Map of the reliability flags: {reliable:,} of {len(subject):,} are reliable.",
            partial(choropleth, subject, shapes, "reliability", bool(latest)),
        )


def _of_model(areas: Subject) -> Iterator[_Planned]:
    assert areas.fit is not None
    diagnostics = areas.fit.diagnostics()
    if diagnostics.residuals.notna().any():
        yield (
            "Residuals",
            "How far the survey is from what the model expects in each of its areas. Left: there "
            f"should be no trend, and few points beyond the dashed lines at {OUTLYING}. Right: "
            "the points should lie near the line. A flatter slope is harmless, and a log link "
            "bends them upwards.",
            f"Plots of the residuals, which {_span(diagnostics.residuals.to_numpy())}.",
            partial(_model_plots.residuals, areas),
        )
    if isinstance(diagnostics, BlockDiagnostics):
        table = diagnostics.areas
        gap = (table["posterior_mean"] - table["quasi_likelihood"]).abs() / table["synthetic"]
        yield (
            "Hierarchical Bayes against quasi-likelihood",
            "The groups' totals by two methods, which should lie near the line. On the right each "
            "is divided by the synthetic estimate, which is that of the model alone.",
            f"Plots of the two. The median gap is {gap.median():.1%} of the synthetic estimate.",
            partial(_model_plots.quasi_likelihood, areas),
        )
    yield (
        "Traces of the simulation",
        "The parameters, and the one area, that settled most slowly. Each colour is a chain: they "
        "should overlap in a level band, with no drift.",
        f"Plots of the chains, which have {'' if diagnostics.converged else 'not '}converged.",
        partial(_model_plots.traces, areas, None),
    )


def gallery(subject: Subject, geometry: Any) -> list[Picture]:
    shapes = None if geometry is None else Shapes.of(geometry, subject)
    planned: list[_Planned] = []
    pictures = []
    if len(subject.outcomes) <= MOST_PANELS:
        planned += _of_estimates(subject)
        planned[1:1] = [] if shapes is None else _of_places(subject, shapes)
    if subject.fit is not None and len(subject.modelled.outcomes) <= MOST_PANELS:
        planned += _of_model(subject.modelled)
    if len((subject if subject.fit is None else subject.modelled).outcomes) > MOST_PANELS:
        reason = f"There is room for {MOST_PANELS} outcomes, and the model has more."
        pictures.append(Picture("Some plots are left out", reason))
    return pictures + [_picture(*each) for each in planned]
