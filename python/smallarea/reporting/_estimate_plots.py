"""Plots of the published figures. Up to 60 rows are named; more are shown as a distribution."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..common import Floats, InputError, Integers
from ..data import apart_from
from . import _figures as draw
from ._figures import BAND, DIRECT, GUIDE, MODEL, MOST_NAMED
from ._reliability import percent
from ._subject import Subject

_HOLLOW: dict[str, Any] = {
    "marker": "D",
    "color": DIRECT,
    "markerfacecolor": "white",
    "markeredgewidth": 1.1,
}


def _ratio(top: Floats, bottom: Floats) -> Floats:
    ratio: Floats = np.divide(top, bottom, out=np.full(len(top), np.nan), where=bottom != 0)
    return ratio


def _quantity(subject: Subject) -> str:
    return f"Estimated {subject.noun}"


def _direct_interval(subject: Subject, rows: Integers) -> Floats:
    """Normal, and so it may reach below zero."""
    from scipy.special import ndtri

    margin = ndtri(0.5 + subject.level / 2) * subject.values("direct_se")[rows]
    ends: Floats = subject.values("direct")[rows] + np.outer([-1, 1], margin)
    return ends


def _named_intervals(axes: list[Axes], subject: Subject, rows: Integers) -> None:
    estimate, lower, upper, direct = (
        subject.values(name)[rows] for name in ("estimate", "lower", "upper", "direct")
    )
    level, ends = percent(subject.level), _direct_interval(subject, rows)
    places, offset = draw.name_rows(axes[0], subject, rows), 0.17 * subject.has_direct
    for each, unit in zip(axes, [np.ones(len(rows)), estimate], strict=False):
        shift = each is not axes[0]
        low, middle, high, *survey = (
            _ratio(values, unit) - shift for values in (lower, estimate, upper, direct, *ends)
        )
        each.hlines(places - offset, low, high, color=MODEL, linewidth=1.8)
        draw.dots(each, middle, places - offset, label=f"Estimate, with {level} interval")
        if subject.has_direct:
            each.hlines(places + offset, survey[1], survey[2], color=DIRECT, linewidth=1)
            label = f"Direct estimate, with {level} interval"
            draw.dots(each, survey[0], places + offset, **_HOLLOW, markersize=4, label=label)
    axes[0].set_xlabel(_quantity(subject))
    if len(axes) > 1:
        shown = np.concatenate([lower, direct])
        draw.logarithmic(axes[0], "x", estimate, shown)
        axes[0].autoscale_view()
        axes[0].set_xlabel(f"{_quantity(subject)} (log scale)")
        if np.nanmin(shown) > 0:  # a direct interval that passes zero runs off the edge
            least = max(np.nanmin([lower, ends[0]]), np.nanmin(shown) / 3)
            axes[0].set_xlim(least / 1.3, np.nanmax([upper, ends[1]]) * 1.3)
        axes[1].set(yticks=places, ylim=axes[0].get_ylim(), xlabel="Difference from the estimate")
        axes[1].tick_params(axis="y", length=0, labelleft=False)
        draw.in_percent(axes[1].xaxis)


def _ranked_intervals(axes: list[Axes], subject: Subject, rows: Integers) -> None:
    estimate, lower, upper, direct = (
        subject.values(name)[rows] for name in ("estimate", "lower", "upper", "direct")
    )
    rank, width = np.arange(1.0, len(rows) + 1), np.clip(300 / len(axes) / len(rows), 0.4, 3)
    if len(axes) > 1:
        draw.logarithmic(axes[0], "y", estimate, np.concatenate([lower, direct]))
    for each, unit in zip(axes, [np.ones(len(rows)), estimate], strict=False):
        shift = each is not axes[0]
        low, middle, high, survey = (
            _ratio(values, unit) - shift for values in (lower, estimate, upper, direct)
        )
        each.plot(rank, middle, color=MODEL, linewidth=1.5, label="Estimate", zorder=3)
        each.vlines(rank, low, high, color=BAND, linewidth=width, zorder=1)
        each.plot([], [], color=BAND, linewidth=6, label=f"{percent(subject.level)} interval")
        if subject.has_direct:
            draw.dots(each, rank, survey, color=DIRECT, label="Direct estimate")
        each.set_xlabel("Areas, from the lowest estimate to the highest")
    axes[0].set_ylabel(_quantity(subject) + " (log scale)" * (len(axes) > 1))
    if len(axes) > 1:
        axes[1].set_ylabel("Difference from the estimate")
        draw.in_percent(axes[1].yaxis)


def intervals(subject: Subject) -> Figure:
    """On a log scale intervals all but vanish, so a second panel shows them in percent."""
    parts, estimate = draw.outcomes_of(subject), subject.values("estimate")
    figure = draw.blank(sum(map(draw.height_for, parts.values())) + 0.5)
    grid = figure.add_gridspec(len(parts), 2, height_ratios=[*map(draw.height_for, parts.values())])
    for k, (name, rows) in enumerate(parts.items()):
        is_named = len(rows) <= MOST_NAMED
        is_wide = draw.is_wide(estimate[rows]) and not subject.is_change
        spans = [grid[k, 0], grid[k, 1]] if is_wide else [grid[k, :]]
        axes = [draw.styled(figure.add_subplot(span)) for span in spans]
        if not is_named:
            _ranked_intervals(axes, subject, rows[np.argsort(estimate[rows], kind="stable")])
        elif subject.estimates.time is None:
            _named_intervals(axes, subject, rows[np.argsort(-estimate[rows], kind="stable")])
        else:  # an area's periods stay together
            dated = np.concatenate([*subject.periods.values()])
            in_order = dated[np.isin(dated, rows)]
            area = apart_from(subject.estimates._ids, [subject.estimates.time]).codes[in_order]
            _named_intervals(axes, subject, in_order[np.argsort(area, kind="stable")])
        if subject.is_change:
            draw.guide(axes[0], x=0 if is_named else None, y=None if is_named else 0)
        if subject.noun == "relative change":
            draw.in_percent(axes[0].xaxis if is_named else axes[0].yaxis)
        draw.headed(axes, rows, name)
    draw.legend(figure)
    return figure


def shrinkage(subject: Subject) -> Figure:
    if not subject.has_direct:
        raise InputError("These estimates have no direct ones to shrink. See plot.intervals().")
    parts = draw.outcomes_of(subject)
    figure, grid = draw.panels([3.6] * len(parts), 2)
    used = "smoothed_se" if "smoothed_se" in subject.table else "direct_se"
    error = f"{used.removesuffix('_se').capitalize()} standard error"
    for (left, right), (name, rows) in zip(grid, parts.items(), strict=True):
        estimate, direct, se = (subject.values(k)[rows] for k in ("estimate", "direct", used))
        draw.against(left, direct, estimate, ("Direct estimate", "Estimate"))
        draw.titled(left, name)
        draw.guide(right, y=0)
        moved = estimate - direct
        right.set(xlabel=error, ylabel="Estimate minus direct")
        if draw.is_wide(estimate) and not subject.is_change:
            se, moved = _ratio(se, estimate), _ratio(moved, estimate)
            draw.in_percent(right.xaxis)
            draw.in_percent(right.yaxis)
            right.set_xlabel(f"{error}, in % of the estimate")
            right.set_ylabel("Estimate minus direct, in % of the estimate")
        draw.dots(right, se, moved)
        if len(known := np.flatnonzero(np.isfinite(se + moved))):
            highest = known[moved[known].argmax()]
            for k in sorted({known[moved[known].argmin()], highest}):
                draw.name_point(right, subject, rows[k], (se[k], moved[k]), is_highest=k == highest)
    return figure


def _named_cvs(axes: Axes, subject: Subject, rows: Integers, largest: float) -> None:
    rows = rows[np.argsort(-subject.values("cv")[rows], kind="stable")]
    places = draw.name_rows(axes, subject, rows)
    model, direct = subject.values("cv")[rows], subject.direct_cv[rows]
    model = np.where(np.isnan(model) & (subject.values("sd")[rows] > 0), np.inf, model)
    axes.hlines(places, np.minimum(model, largest), np.minimum(direct, largest), color=BAND)
    above: dict[str, Any] = {"zorder": 3}
    series = [("Estimate", model, above), ("Direct estimate", direct, _HOLLOW)]
    for label, cv, style in series[: 1 + subject.has_direct]:
        beyond = cv > largest
        draw.dots(axes, np.where(beyond, np.nan, cv), places, **style, label=label)
        if beyond.any():
            edge, arrow = np.full(beyond.sum(), largest), {**style, "marker": ">", "markersize": 7}
            draw.dots(axes, edge, places[beyond], **arrow, label=f"{label}, off the scale")


def _cumulative_cvs(axes: Axes, subject: Subject, rows: Integers, largest: float) -> None:
    """An estimate of zero has no CV, and so is never counted as within a limit."""
    rows = rows[subject.table["reliability"].to_numpy()[rows] != "not rated"]
    direct = subject.direct_cv[rows][np.isfinite(subject.values("direct")[rows])]
    series = [
        ("Estimates", subject.values("cv")[rows], MODEL, "-"),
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


def cvs(subject: Subject) -> Figure:
    if subject.is_change:
        raise InputError("A CV says nothing of a change. See plot.intervals().")
    parts, limits = draw.outcomes_of(subject), subject.limits
    figure, grid = draw.panels([draw.height_for(rows) for rows in parts.values()])
    every = np.concatenate([subject.values("cv"), subject.direct_cv, [0]])
    largest = max(min(every[np.isfinite(every)].max(), 1), 1.2 * limits.usable)
    for (axes,), (name, rows) in zip(grid, parts.items(), strict=True):
        (_named_cvs if len(rows) <= MOST_NAMED else _cumulative_cvs)(axes, subject, rows, largest)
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


def adjustments(subject: Subject) -> Figure:
    if not subject.is_benchmarked:
        raise InputError(
            "These estimates are not benchmarked. Call plot.adjustments() on a benchmark's result."
        )
    parts, before = draw.outcomes_of(subject), subject.values("unbenchmarked")
    moved = subject.values("estimate") - before
    # Rounded, or a ratio benchmark's equal adjustments would be spread over an axis of noise.
    relative, in_sds = (
        _ratio(moved, np.abs(before)).round(9),
        _ratio(moved, subject.unbenchmarked_sd),
    )
    first = (moved, "Adjustment") if subject.is_change else (relative, "Adjustment, in percent")
    measures = [first, (in_sds.round(9), "Adjustment, in standard errors")]
    figure, grid = draw.panels([draw.height_for(rows) for rows in parts.values()], 2)
    for pair, (name, rows) in zip(grid, parts.items(), strict=True):
        is_named = len(rows) <= MOST_NAMED
        for axes, (values, label) in zip(pair, measures, strict=True):
            if is_named:
                rows = rows[np.argsort(-in_sds[rows], kind="stable")]
                axes.barh(draw.name_rows(axes, subject, rows), values[rows], 0.6, color=MODEL)
                axes.axvline(0, color=GUIDE, linewidth=0.9)
                axes.set_xlabel(label)
                axes.tick_params(labelleft=axes is pair[0])
            else:
                if is_wide := draw.is_wide(before[rows]):
                    draw.logarithmic(axes, "x", before[rows], before[rows])
                draw.dots(axes, before[rows], values[rows])
                draw.guide(axes, y=0)
                axes.set(xlabel="Before benchmarking" + " (log scale)" * is_wide, ylabel=label)
        if not subject.is_change:
            draw.in_percent(pair[0].xaxis if is_named else pair[0].yaxis)
        draw.headed(pair, rows, name)
    return figure
