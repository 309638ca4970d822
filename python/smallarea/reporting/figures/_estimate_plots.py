"""Plots of the published figures. Up to 60 rows are named; more are shown as a distribution."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...benchmarking import LOSSES
from ...common import Floats, InputError, Integers, option
from ...data import By, apart_from, numbers_in, quotient, refuse_rows
from ...results import BenchmarkableEstimates
from .._context import CV_LIMITS, NOT_RATED, ReportContext
from .._wording import percent
from . import _drawing as draw
from ._drawing import BAND, DIRECT, GUIDE, MODEL, MOST_NAMED
from ._loss_plot import loss_plot
from ._maps import Shapes, choropleth
from ._question_plots import QuestionPlots

_RATIO = "Direct standard error over the model's"
_HOLLOW: dict[str, Any] = {
    "marker": "D",
    "color": DIRECT,
    "markerfacecolor": "white",
    "markeredgewidth": 1.1,
}


def _quantity(context: ReportContext) -> str:
    # A description may hold a column's name, and its dollar signs must not be read as math.
    compared = context.estimates._provenance.options.get("comparison")
    which = f": {compared}" if compared and context.noun in ("difference", "ratio") else ""
    return f"Estimated {context.noun}{which}".replace("$", r"\$")


def _is_wide(context: ReportContext, estimate: Floats) -> bool:
    """Poverty near zero is not worth the room that a log scale would give it."""
    return draw.is_wide(estimate) and not (context.is_change or context.is_of_poverty)


def _direct_se(context: ReportContext) -> Floats:
    return context.values("smoothed_se" if context.has_effective_sizes else "direct_se")


def error_ratios(context: ReportContext) -> Floats:
    """The direct estimates' standard errors over the model's."""
    return quotient(_direct_se(context), context.values("sd"))


def _direct_interval(context: ReportContext, rows: Integers) -> Floats:
    """The ends of the direct estimates' normal intervals, which may reach below zero."""
    from scipy.special import ndtri

    margin = ndtri(0.5 + context.level / 2) * _direct_se(context)[rows]
    ends: Floats = context.values("direct")[rows] + np.outer([-1, 1], margin)
    return ends


def _on_panel(panel: int, values: Floats, estimate: Floats) -> Floats:
    """The first panel shows values, and the second their relative difference from the estimate."""
    return values if panel == 0 else quotient(values, estimate) - 1


def _logarithmic_intervals(axes: Axes, context: ReportContext, rows: Integers) -> None:
    estimate, lower, upper, direct = (
        context.values(name)[rows] for name in ("estimate", "lower", "upper", "direct")
    )
    shown, ends = np.concatenate([lower, direct]), _direct_interval(context, rows)
    draw.logarithmic(axes, "x", estimate, shown)
    axes.autoscale_view()
    axes.set_xlabel(f"{_quantity(context)} (log scale)")
    if np.nanmin(shown) > 0:  # A direct interval that passes zero runs off the edge.
        least = max(np.nanmin([lower, ends[0]]), np.nanmin(shown) / 3)
        axes.set_xlim(least / 1.3, np.nanmax([upper, ends[1]]) * 1.3)


def _named_intervals(axes: list[Axes], context: ReportContext, rows: Integers) -> None:
    estimate, lower, upper, direct = (
        context.values(name)[rows] for name in ("estimate", "lower", "upper", "direct")
    )
    level, ends = percent(context.level), _direct_interval(context, rows)
    places = draw.name_rows(axes[0], context, rows)
    offset = 0.17 if context.has_direct else 0.0
    for panel, each in enumerate(axes):
        low, middle, high, *survey = (
            _on_panel(panel, values, estimate) for values in (lower, estimate, upper, direct, *ends)
        )
        each.hlines(places - offset, low, high, color=MODEL, linewidth=1.8)
        draw.dots(each, middle, places - offset, label=f"Estimate, with {level} interval")
        if context.has_direct:
            each.hlines(places + offset, survey[1], survey[2], color=DIRECT, linewidth=1)
            label = "Direct estimate" + f", with {level} interval" * context.has_direct_errors
            draw.dots(each, survey[0], places + offset, **_HOLLOW, markersize=4, label=label)
    axes[0].set_xlabel(_quantity(context))
    if len(axes) > 1:
        _logarithmic_intervals(axes[0], context, rows)
        axes[1].set(yticks=places, ylim=axes[0].get_ylim(), xlabel="Difference from the estimate")
        axes[1].tick_params(axis="y", length=0, labelleft=False)
        draw.in_percent(axes[1].xaxis)


def _ranked_intervals(axes: list[Axes], context: ReportContext, rows: Integers) -> None:
    estimate, lower, upper, direct = (
        context.values(name)[rows] for name in ("estimate", "lower", "upper", "direct")
    )
    rank, width = np.arange(1.0, len(rows) + 1), np.clip(300 / len(axes) / len(rows), 0.4, 3)
    if len(axes) > 1:
        draw.logarithmic(axes[0], "y", estimate, np.concatenate([lower, direct]))
    for panel, each in enumerate(axes):
        low, middle, high, survey = (
            _on_panel(panel, values, estimate) for values in (lower, estimate, upper, direct)
        )
        each.plot(rank, middle, color=MODEL, linewidth=1.5, label="Estimate", zorder=3)
        each.vlines(rank, low, high, color=BAND, linewidth=width, zorder=1)
        each.plot([], [], color=BAND, linewidth=6, label=f"{percent(context.level)} interval")
        if context.has_direct:
            draw.dots(each, rank, survey, color=DIRECT, label="Direct estimate")
        each.set_xlabel("Areas, from the lowest estimate to the highest")
    axes[0].set_ylabel(draw.scaled_label(_quantity(context), len(axes) > 1))
    if len(axes) > 1:
        axes[1].set_ylabel("Difference from the estimate")
        draw.in_percent(axes[1].yaxis)


def intervals(context: ReportContext) -> Figure:
    """On a log scale intervals all but vanish, so a second panel shows them in percent."""
    parts, estimate = draw.outcomes_of(context), context.values("estimate")
    figure = draw.blank(sum(map(draw.height_for, parts.values())) + 0.5)
    grid = figure.add_gridspec(len(parts), 2, height_ratios=[*map(draw.height_for, parts.values())])
    for k, (name, rows) in enumerate(parts.items()):
        is_named = len(rows) <= MOST_NAMED
        is_wide = _is_wide(context, estimate[rows])
        spans = [grid[k, 0], grid[k, 1]] if is_wide else [grid[k, :]]
        axes = [draw.styled(figure.add_subplot(span)) for span in spans]
        if not is_named:
            _ranked_intervals(axes, context, rows[np.argsort(estimate[rows], kind="stable")])
        elif context.estimates.time is None:
            _named_intervals(axes, context, rows[np.argsort(-estimate[rows], kind="stable")])
        else:  # An area's periods stay together.
            dated = np.concatenate([*context.periods.values()])
            in_order = dated[np.isin(dated, rows)]
            area = apart_from(context.estimates._ids, [context.estimates.time]).codes[in_order]
            _named_intervals(axes, context, in_order[np.argsort(area, kind="stable")])
        if context.is_change:
            same = context.estimates._panel.no_difference
            draw.guide(axes[0], x=same if is_named else None, y=None if is_named else same)
        if context.noun == "relative change":
            draw.in_percent(axes[0].xaxis if is_named else axes[0].yaxis)
        draw.headed(axes, rows, name)
    draw.legend(figure)
    return figure


def shrinkage(context: ReportContext) -> Figure:
    if not context.has_direct:
        raise InputError("These estimates have no direct ones to shrink. See plot.intervals().")
    parts = draw.outcomes_of(context)
    figure, grid = draw.panels([3.6] * len(parts), 2)
    used = "smoothed_se" if "smoothed_se" in context.table else "direct_se"
    error = f"{used.removesuffix('_se').capitalize()} standard error"
    for (left, right), (name, rows) in zip(grid, parts.items(), strict=True):
        estimate, direct, se = (context.values(k)[rows] for k in ("estimate", "direct", used))
        draw.against(
            left, direct, estimate, ("Direct estimate", "Estimate"), not context.is_of_poverty
        )
        draw.titled(left, name)
        draw.guide(right, y=0)
        moved = estimate - direct
        right.set(xlabel=error, ylabel="Estimate minus direct")
        if _is_wide(context, estimate):
            se, moved = quotient(se, estimate), quotient(moved, estimate)
            draw.in_percent(right.xaxis)
            draw.in_percent(right.yaxis)
            right.set_xlabel(f"{error}, in % of the estimate")
            right.set_ylabel("Estimate minus direct, in % of the estimate")
        draw.dots(right, se, moved)
        if len(known := np.flatnonzero(np.isfinite(se + moved))):
            highest = known[moved[known].argmax()]
            for k in sorted({known[moved[known].argmin()], highest}):
                draw.name_point(right, context, rows[k], (se[k], moved[k]), is_highest=k == highest)
    return figure


def _named_by_size(pair: list[Axes], context: ReportContext, rows: Integers, sizes: Floats) -> None:
    """The rows run from the smallest sample to the largest, whose sizes stand at the right."""
    left, right = pair
    rows = rows[np.argsort(sizes[rows], kind="stable")]
    estimate, places = context.values("estimate")[rows], np.arange(len(rows), dtype=float)
    _named_intervals([left], context, rows)
    if _is_wide(context, estimate):
        _logarithmic_intervals(left, context, rows)
    ratios = error_ratios(context)[rows]
    right.hlines(places, 1, ratios, color=BAND)
    draw.dots(right, ratios, places, zorder=3)
    draw.guide(right, x=1)
    right.set_yticks(places, [f"{size:,.0f}" for size in sizes[rows]])
    right.set(ylim=left.get_ylim(), xlabel=_RATIO, ylabel="Sample size")
    right.yaxis.set_label_position("right")
    right.tick_params(axis="y", length=0, labelleft=False, labelright=True)


def _scattered_by_size(
    pair: list[Axes], context: ReportContext, rows: Integers, sizes: Floats
) -> None:
    left, right = pair
    size = sizes[rows]
    estimate, lower, upper, direct = (
        context.values(name)[rows] for name in ("estimate", "lower", "upper", "direct")
    )
    if is_log := _is_wide(context, estimate):
        draw.logarithmic(left, "y", estimate, np.concatenate([lower, direct]))
    left.vlines(size, lower, upper, color=BAND, linewidth=0.6, zorder=1)
    left.plot([], [], color=BAND, linewidth=6, label=f"{percent(context.level)} interval")
    draw.dots(left, size, direct, color=DIRECT, marker="D", label="Direct estimate")
    draw.dots(left, size, estimate, label="Estimate")
    left.set_ylabel(draw.scaled_label(_quantity(context), is_log))
    draw.dots(right, size, error_ratios(context)[rows])
    draw.guide(right, y=1)
    right.set_ylabel(_RATIO)
    for axes in pair:
        draw.along_sizes(axes, size, "Sample size")


def by_sample_size(context: ReportContext, n: str | None = None) -> Figure:
    """Das and Lahiri's figures: the model should gain most where the sample is smallest."""
    if not context.has_direct:
        raise InputError("These estimates have no direct ones to compare. See plot.intervals().")
    sizes = context.sample_sizes
    if n is not None:
        areas = context.estimates.areas
        sizes = numbers_in(areas, n, "n")
        sizes = np.where(np.isnan(sizes) & np.isnan(context.values("direct")), 0, sizes)
        remedy = "Give each sampled area its sample size."
        refuse_rows(areas, ~(sizes >= 0), f"Column {n!r} is missing or negative", remedy)
    if sizes is None:
        raise InputError(
            f"These rows' sample sizes are not known. Name a column of areas in {option('n')}."
        )
    parts = draw.outcomes_of(context)
    figure, grid = draw.panels([draw.height_for(rows) for rows in parts.values()], 2)
    for pair, (name, rows) in zip(grid, parts.items(), strict=True):
        plot_pair = _named_by_size if len(rows) <= MOST_NAMED else _scattered_by_size
        plot_pair(pair, context, rows, sizes)
        draw.headed(pair, rows, name)
    draw.legend(figure)
    return figure


def _named_cvs(axes: Axes, context: ReportContext, rows: Integers, largest: float) -> None:
    rows = rows[np.argsort(-context.values("cv")[rows], kind="stable")]
    places = draw.name_rows(axes, context, rows)
    model, direct = context.values("cv")[rows], context.direct_cv[rows]
    model = np.where(np.isnan(model) & (context.values("sd")[rows] > 0), np.inf, model)
    axes.hlines(places, np.minimum(model, largest), np.minimum(direct, largest), color=BAND)
    above: dict[str, Any] = {"zorder": 3}
    series = [("Estimate", model, above)]
    if context.has_direct:
        series.append(("Direct estimate", direct, _HOLLOW))
    for label, cv, style in series:
        beyond = cv > largest
        draw.dots(axes, np.where(beyond, np.nan, cv), places, **style, label=label)
        if beyond.any():
            edge, arrow = np.full(beyond.sum(), largest), {**style, "marker": ">", "markersize": 7}
            draw.dots(axes, edge, places[beyond], **arrow, label=f"{label}, off the scale")


def _cumulative_cvs(axes: Axes, context: ReportContext, rows: Integers, largest: float) -> None:
    """An estimate of zero has no CV, and so is never counted as within a limit."""
    rows = rows[context.table["reliability"].to_numpy()[rows] != NOT_RATED]
    direct = context.direct_cv[rows][np.isfinite(context.values("direct")[rows])]
    series = [
        ("Estimates", context.values("cv")[rows], MODEL, "-"),
        ("Direct estimates", direct, DIRECT, "--"),
    ]
    for label, cv, color, line in series:
        if len(cv):
            within = np.sort(cv[cv <= largest])
            shares = np.r_[0 : len(within) + 1, len(within)] / len(cv)
            steps = np.r_[0, within, largest]
            axes.step(steps, shares, where="post", color=color, linestyle=line, label=label)
    axes.set(ylim=(0, 1.02), ylabel="Share of areas with at most that CV")
    draw.in_percent(axes.yaxis)


def cvs(context: ReportContext) -> Figure:
    if context.is_change:
        raise InputError(f"A CV says nothing of a {context.comparison}. See plot.intervals().")
    parts, limits = draw.outcomes_of(context), context.limits
    figure, grid = draw.panels([draw.height_for(rows) for rows in parts.values()])
    every = np.concatenate([context.values("cv"), context.direct_cv, [0]])
    largest = max(min(every[np.isfinite(every)].max(), 1), 1.2 * limits.usable)
    for (axes,), (name, rows) in zip(grid, parts.items(), strict=True):
        plot_cvs = _named_cvs if len(rows) <= MOST_NAMED else _cumulative_cvs
        plot_cvs(axes, context, rows, largest)
        for limit in {limits.reliable, limits.usable}:
            draw.guide(axes, x=limit, dashed=True)
        both = f"{percent(limits.reliable)} and {percent(limits.usable)}"
        axes.set(
            xlim=(-0.01 * largest, 1.03 * largest), xlabel=f"CV, with the limits of {both} marked"
        )
        draw.in_percent(axes.xaxis)
        draw.headed([axes], rows, name)
    draw.legend(figure)
    return figure


def adjustments(context: ReportContext) -> Figure:
    if not context.is_benchmarked:
        raise InputError(
            "These estimates are not benchmarked. Call plot.adjustments() on a benchmark's result."
        )
    parts, before = draw.outcomes_of(context), context.values("unbenchmarked")
    moved = context.values("estimate") - before
    # Without rounding, a ratio benchmark's equal adjustments would spread over an axis of noise.
    relative = quotient(moved, np.abs(before)).round(9)
    in_sds = quotient(moved, context.unbenchmarked_sd)
    first = (moved, "Adjustment") if context.is_change else (relative, "Adjustment, in percent")
    measures = [first, (in_sds.round(9), "Adjustment, in standard errors")]
    figure, grid = draw.panels([draw.height_for(rows) for rows in parts.values()], 2)
    for pair, (name, rows) in zip(grid, parts.items(), strict=True):
        is_named = len(rows) <= MOST_NAMED
        for axes, (values, label) in zip(pair, measures, strict=True):
            if is_named:
                rows = rows[np.argsort(-in_sds[rows], kind="stable")]
                axes.barh(draw.name_rows(axes, context, rows), values[rows], 0.6, color=MODEL)
                axes.axvline(0, color=GUIDE, linewidth=0.9)
                axes.set_xlabel(label)
                axes.tick_params(labelleft=axes is pair[0])
            else:
                draw.about_zero(axes, before[rows], values[rows], ("Before benchmarking", label))
        if not context.is_change:
            draw.in_percent(pair[0].xaxis if is_named else pair[0].yaxis)
        draw.headed(pair, rows, name)
    return figure


class EstimatesPlots(QuestionPlots):
    """What `Estimates.plot` gives. Each method returns a Matplotlib Figure."""

    def intervals(self, *, level: float = 0.95, label: str | None = None) -> Figure:
        """The estimates with their intervals, beside the direct estimates.

        Parameters
        ----------
        level : float
            The probability of the intervals.
        label : str, optional
            The column of `areas` that holds display names.
        """
        return intervals(self._context(level, label=label))

    def shrinkage(self, *, label: str | None = None) -> Figure:
        """The estimates against the direct ones, and how far each moved by its standard error.

        Parameters
        ----------
        label : str, optional
            The column of `areas` that holds display names.
        """
        return shrinkage(self._context(label=label))

    def by_sample_size(
        self, *, n: str | None = None, level: float = 0.95, label: str | None = None
    ) -> Figure:
        """The estimates, and the direct standard errors over theirs, against the sample size.

        Parameters
        ----------
        n : str, optional
            The column of `areas` that holds the sample sizes. By default they are the model's.
        level, label
            As for `intervals`.
        """
        return by_sample_size(self._context(level, label=label), n)

    def cv(self, *, cv_limits: tuple[float, float] = CV_LIMITS, label: str | None = None) -> Figure:
        """The CVs of the direct estimates and of these, with the limits of reliability.

        Parameters
        ----------
        cv_limits : (float, float)
            As for `Estimates.export`.
        label : str, optional
            The column of `areas` that holds display names.
        """
        return cvs(self._context(cv_limits=cv_limits, label=label))

    def adjustments(self, *, label: str | None = None) -> Figure:
        """What a benchmark changed, in percent and in the estimates' earlier sds.

        Parameters
        ----------
        label : str, optional
            The column of `areas` that holds display names.
        """
        return adjustments(self._context(label=label))

    def losses(
        self,
        target: Any,
        *,
        by: By,
        losses: Sequence[str] | Mapping[str, Any] = LOSSES[:4],
        n: str | None = None,
        **options: Any,
    ) -> Figure:
        """What a two-stage benchmark would do to the areas under each loss, against their size.

        Parameters
        ----------
        target, by, losses, **options
            As for `Estimates.compare_two_stage`. The default losses are the paper's four.
        n : str, optional
            The column of `areas` with the units' sample sizes, which are added up over each area.
            By default the units are counted.
        """
        return loss_plot(
            cast(BenchmarkableEstimates, self._estimates), target, by, losses, n, options
        )

    def map(
        self,
        geometry: Any,
        *,
        column: str = "estimate",
        level: float = 0.95,
        cv_limits: tuple[float, float] = CV_LIMITS,
    ) -> Figure:
        """A map of the estimates, of another column of their summary, or of their reliability.

        Parameters
        ----------
        geometry : GeoDataFrame or GeoSeries
            A polygon for each area. Its ids are in the column that is named as the estimates'
            index is, or else in its index.
        column : str
            A column of the summary, or "reliability" for the flags.
        level, cv_limits
            As for `Estimates.export`.
        """
        context = self._context(level, cv_limits)
        return choropleth(context, Shapes.of(geometry, context), column)

    def __repr__(self) -> str:
        names = [f".{name}()" for name in dir(self) if not name.startswith("_")]
        return f"Plots: call one of {', '.join(names)}"
