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

from ...common import holding_interrupts
from ...data import counted
from ...results import BlockDiagnostics, format_number
from .._context import RELIABLE, ReportContext
from .._residual_checks import OUTLYING
from .._sets import IndicatorSet
from .._wording import percent
from . import _estimate_plots, _fit_plots
from ._drawing import MOST_PANELS
from ._maps import Shapes, choropleth, shapes_by_name

_DOTS_PER_INCH, _CSS_PIXELS_PER_INCH = 160, 100
# Matplotlib does not promise that two figures can be drawn at once.
_DRAWING = threading.Lock()

# A planned picture has a heading, a guide, a description and the function that draws it.
_Planned = tuple[str, str, str, Callable[[], Figure]]


@dataclass(frozen=True)
class Picture:
    heading: str
    guide: str
    description: str = ""
    content: str = ""  # This is a PNG file in base 64, or empty if the guide says why not.
    width: int = 0
    height: int = 0


def _picture(heading: str, guide: str, description: str, make: Callable[[], Figure]) -> Picture:
    with _DRAWING, holding_interrupts():
        figure = make()
        figure.set_dpi(_DOTS_PER_INCH)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()  # type: ignore[no-untyped-call]
        image = Image.fromarray(np.asarray(canvas.buffer_rgba()))  # type: ignore[no-untyped-call]
        width, height = (
            round(inches * _CSS_PIXELS_PER_INCH) for inches in figure.get_size_inches()
        )
        figure.clear()  # Its parts refer to each other, and would wait for the garbage collector.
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


def _against_direct(context: ReportContext) -> _Planned:
    moved = context.values("estimate") - context.values("direct")
    guide = (
        "Left: points on the line kept their direct estimate. Right: precise direct estimates "
        "should move little, and noisy ones more, in both directions."
    )
    if context.indicator is not None and context.indicator.is_additive:
        guide = (
            "Left: the points should scatter about the line, with the extreme direct estimates "
            "pulled in. Right: they should lie on both sides of zero. A small sample's "
            "standard error is itself rough"
        ) + (", and is 0 if no household in it is poor." if context.is_of_poverty else ".")
    elif context.indicator is not None:
        guide = (
            "A direct estimate of this kind is biased in a small sample, which usually shows too "
            "little inequality. The points then lie to one side of the line even if the model is "
            "right."
        )
    return (
        "Shrinkage" if context.indicator is None else "Against the direct estimates",
        guide,
        f"Plots of the estimates against the direct ones. The differences {_span(moved)}.",
        partial(_estimate_plots.shrinkage, context),
    )


def _intervals(context: ReportContext) -> _Planned:
    what, beside = counted(len(context), "estimate"), ""
    guide = (
        f"Under the model, each interval has a {percent(context.level)} chance of holding the "
        "true value."
    )
    if context.has_direct:
        beside = ", beside the direct ones"
        guide += " A direct estimate is the survey's own, for that area alone."
    return (
        "Estimates and their intervals",
        guide,
        f"Plot of {what} with intervals{beside}. They {_span(context.values('estimate'))}.",
        partial(_estimate_plots.intervals, context),
    )


def _estimate_pictures(context: ReportContext, with_cvs: bool = True) -> Iterator[_Planned]:
    what = counted(len(context), "estimate")
    if with_cvs and not context.is_change:
        limit = context.limits.reliable
        description = (
            f"Plot of CVs. They are at most {percent(limit)} for "
            f"{np.sum(context.values('cv') <= limit):,} of {what}"
        )
        heading, guide = "Precision", "Further left is more precise."
        if context.has_direct:
            heading += " before and after modelling"
            guide += " The model should improve most on the least precise direct estimates."
            description += f", and for {np.sum(context.direct_cv <= limit):,} direct ones"
        yield heading, guide, f"{description}.", partial(_estimate_plots.cvs, context)
    if context.has_direct and context.has_direct_errors:
        yield _against_direct(context)
    if with_cvs and context.has_direct and context.sample_sizes is not None:
        yield (
            "Against the sample size",
            "Left: the direct estimates should stray from the model's only where the sample is "
            "small. Right: above 1 the model is the more precise, and it should gain most in the "
            "smallest samples, whose own standard errors are rough.",
            "Plots of the estimates, and of the direct standard errors over theirs, by sample "
            f"size. Those ratios {_span(_estimate_plots.error_ratios(context))}.",
            partial(_estimate_plots.by_sample_size, context),
        )
    if context.is_benchmarked:
        moved = context.values("estimate") - context.values("unbenchmarked")
        yield (
            "Benchmark adjustments",
            "How far each estimate was moved to meet the targets. A move of over two standard "
            "errors is more than the model's own uncertainty explains.",
            f"Plot of the benchmark's adjustments, which {_span(moved)}.",
            partial(_estimate_plots.adjustments, context),
        )


def _map_pictures(context: ReportContext, shapes: Shapes) -> Iterator[_Planned]:
    time, latest = context.estimates.time, ""
    if time is not None and len(context.split(context.estimates._panel.levels)) > MOST_PANELS:
        latest = " Only the latest periods are shown."
    yield (
        "Map of the estimates",
        "Each colour holds about as many areas as the others, on its side of "
        f"{context.no_difference}. Neighbouring colours need not differ by more than chance."
        f"{latest}",
        f"Map of the estimates, which {_span(context.values('estimate'))}.",
        partial(choropleth, context, shapes, "estimate", bool(latest)),
    )
    if context.indicator is not None:  # A map of CVs would only show where poverty is low.
        yield (
            "Map of the standard errors",
            f"Darker areas are less certain.{latest}",
            f"Map of the standard errors, which {_span(context.values('sd'))}.",
            partial(choropleth, context, shapes, "sd", bool(latest)),
        )
    elif not context.is_change:
        reliable = int((context.table["reliability"] == RELIABLE).sum())
        yield (
            "Map of reliability",
            f"Darker areas are less reliable.{latest}",
            f"Map of the reliability flags: {reliable:,} of {len(context):,} are reliable.",
            partial(choropleth, context, shapes, "reliability", bool(latest)),
        )


def _fit_pictures(areas: ReportContext) -> Iterator[_Planned]:
    assert areas.fit is not None
    diagnostics = areas.fit.diagnostics
    if (checks := areas.income_checks) is not None:
        if not checks.covariates.empty:
            yield (
                "Covariates in the survey and the census",
                "The model carries the survey's pattern over to the census, so each covariate must "
                "mean the same in both. Left: the census's mean should lie within about the "
                "survey's interval. Right: the spreads should be alike.",
                f"Plots of the means and sds of {counted(len(checks.covariates), 'covariate')}.",
                partial(_fit_plots.covariates, areas),
            )
        yield (
            "Residuals at each level",
            "The census is simulated with normal errors on the transformed scale, so the points "
            "should lie near the line. A curve means skewness, and ends that bend away mean heavy "
            "tails.",
            f"Plots of the residuals, which {_span(checks.quantiles['residual'].to_numpy())}.",
            partial(_fit_plots.levels, areas),
        )
    if diagnostics.residuals.notna().any():
        yield (
            "Residuals",
            "How far the survey is from what the model expects in each of its areas. Left: there "
            f"should be no trend, and few points beyond the dashed lines at {OUTLYING}. Right: "
            "the points should lie near the line. A flatter slope is harmless"
            + (", and a log link bends them upwards." if checks is None else "."),
            f"Plots of the residuals, which {_span(diagnostics.residuals.to_numpy())}.",
            partial(_fit_plots.residuals, areas),
        )
    if isinstance(diagnostics, BlockDiagnostics):
        table = diagnostics.areas
        gap = (table["posterior_mean"] - table["quasi_likelihood"]).abs() / table["synthetic"]
        yield (
            "Hierarchical Bayes against quasi-likelihood",
            "The groups' totals by two methods, which should lie near the line. On the right each "
            "is divided by the synthetic estimate, which is that of the model alone.",
            f"Plots of the two. The median gap is {gap.median():.1%} of the synthetic estimate.",
            partial(_fit_plots.quasi_likelihood, areas),
        )
        gap = diagnostics.block_effects.diff(axis=1).iloc[:, 1].abs()
        yield (
            "The blocks' effects by the two methods",
            "Each effect is the log of a block's estimate over its synthetic one. The points "
            "should lie near the line. Large effects bend away, since quasi-likelihood is linear.",
            f"A plot of the two. The median gap is {gap.median():.3f}.",
            partial(_fit_plots.block_effects, areas),
        )
    if areas.is_eblup:
        return
    if curves := _fit_plots.curves_of(areas):
        yield (
            "Smooth terms",
            "What each covariate adds to the linear predictor, beside its average over the data. A "
            "band is a 95% interval at each value, and is left out where there are many curves.",
            f"Plots of {counted(len(curves), 'smooth term')}.",
            partial(_fit_plots.smooths, areas),
        )
    yield (
        "Traces of the simulation",
        "The parameters, and the one area, that settled most slowly. Each colour is a chain: they "
        "should overlap in a level band, with no drift.",
        f"Plots of the chains, which have {'' if diagnostics.converged else 'not '}converged.",
        partial(_fit_plots.traces, areas, None),
    )


def gallery(context: ReportContext, geometry: Any) -> list[Picture]:
    shapes = None if geometry is None else Shapes.of(geometry, context)
    planned: list[_Planned] = []
    pictures = []
    if len(context.outcomes) <= MOST_PANELS:
        maps = [] if shapes is None else _map_pictures(context, shapes)
        planned = [_intervals(context), *maps, *_estimate_pictures(context)]
    if context.fit is not None and len(context.modelled.outcomes) <= MOST_PANELS:
        planned += _fit_pictures(context.modelled)
    if len(context.modelled.outcomes) > MOST_PANELS:
        reason = f"There is room for {MOST_PANELS} outcomes, and the model has more."
        pictures.append(Picture("Some plots are left out", reason))
    return pictures + [_picture(*each) for each in planned]


def model_gallery(context: ReportContext) -> list[Picture]:
    planned = [] if context.fit is None else _fit_pictures(context.modelled)
    return [_picture(*each) for each in planned]


def indicator_galleries(indicators: IndicatorSet, geometry: Any) -> dict[str, list[Picture]]:
    """Each indicator has its maps, or else its intervals, and its plot against the survey."""
    shapes = {} if geometry is None else shapes_by_name(geometry, indicators.contexts)
    galleries = {}
    for name, context in indicators.contexts.items():
        first = _map_pictures(context, shapes[name]) if name in shapes else [_intervals(context)]
        planned = [*first, *_estimate_pictures(context, with_cvs=False)]
        galleries[name] = [_picture(*each) for each in planned]
    return galleries
