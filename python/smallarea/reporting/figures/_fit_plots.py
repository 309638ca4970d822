"""Plots of a fit's diagnostics. They always show the fit's own areas."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...common import Floats, InputError
from ...data import listing, quotient, unknown_name
from ...results import BlockDiagnostics, EstimatesData, IncomeChecks
from .._context import ReportContext
from .._residual_checks import OUTLYING
from . import _drawing as draw
from ._estimate_plots import EstimatesPlots

MOST_TRACED = 7  # By default this many parameters are traced, beside the slowest area.
_MOST_POINTS = 2000  # A longer chain is thinned for its trace.
_CHAIN_COLORS = ("#0b5cad", "#d9730d", "#3a9d8f", "#8e5ea2")


def residuals(context: ReportContext) -> Figure:
    from scipy.special import ndtri

    assert context.fit is not None
    table, parts = context.fit.diagnostics.areas, draw.outcomes_of(context)
    figure, grid = draw.panels([3.6] * len(parts), 2)
    for (left, right), (name, rows) in zip(grid, parts.items(), strict=True):
        rows = rows[np.isfinite(table["residual"].to_numpy()[rows])]
        residual, synthetic = (table[key].to_numpy()[rows] for key in ("residual", "synthetic"))
        what = "Estimate" if context.income_checks is None else "Mean income"
        names = f"{what} from the model alone", "Standardised residual"
        draw.about_zero(left, synthetic, residual, names)
        for limit in (-OUTLYING, OUTLYING):
            draw.guide(left, y=limit, dashed=True)
        draw.titled(left, name)

        expected = ndtri((np.arange(len(rows)) + 0.5) / max(len(rows), 1))
        draw.dots(right, expected, np.sort(residual), alpha=1)
        right.axline((0, 0), slope=1, color=draw.GUIDE, linewidth=0.9)
        right.set(xlabel="Expected under a normal distribution", ylabel="Standardised residual")
        # Naming only the two ends keeps the names from running into each other.
        if len(rows) and residual.min() < -OUTLYING:
            lowest = (expected[0], residual.min())
            draw.name_point(right, context, rows[residual.argmin()], lowest, is_highest=False)
        if len(rows) and residual.max() > OUTLYING:
            highest = (expected[-1], residual.max())
            draw.name_point(right, context, rows[residual.argmax()], highest, is_highest=True)
    return figure


def _block_diagnostics(context: ReportContext) -> BlockDiagnostics:
    diagnostics = None if context.fit is None else context.fit.diagnostics
    if not isinstance(diagnostics, BlockDiagnostics):
        raise InputError("Only a block model has quasi-likelihood estimates. See plot.shrinkage().")
    return diagnostics


def quasi_likelihood(context: ReportContext) -> Figure:
    diagnostics = _block_diagnostics(context)
    parts = draw.outcomes_of(context)
    figure, grid = draw.panels([3.6] * len(parts), 2)
    for (left, right), (name, rows) in zip(grid, parts.items(), strict=True):
        table = diagnostics.areas.iloc[rows].query("synthetic > 0")
        classical, bayes, synthetic = (
            table[key].to_numpy() for key in ("quasi_likelihood", "posterior_mean", "synthetic")
        )
        draw.against(left, classical, bayes, ("Quasi-likelihood", "Hierarchical Bayes"))
        names = ("Quasi-likelihood over synthetic", "Hierarchical Bayes over synthetic")
        draw.against(right, classical / synthetic, bayes / synthetic, names)
        draw.titled(left, name)
    return figure


def block_effects(context: ReportContext) -> Figure:
    effects, names = _block_diagnostics(context).block_effects, list(draw.outcomes_of(context))
    columns = min(len(names), 2)
    figure, grid = draw.panels([3.6] * math.ceil(len(names) / columns), columns)
    every = [axes for row in grid for axes in row]
    for axes, name in zip(every, names, strict=False):
        table = effects.xs(name, level=-1) if len(names) > 1 else effects
        classical, bayes = table.dropna()[["quasi_likelihood", "posterior"]].to_numpy().T
        labels = "Block's effect by quasi-likelihood", "Block's effect by hierarchical Bayes"
        draw.against(axes, classical, bayes, labels, may_be_log=False)
        draw.titled(axes, name)
        if negative := table["posterior"].count() - len(bayes):
            note = f"Not shown: {negative:,} with a negative estimate"
            axes.set_title(note, loc="right", fontsize=9)
    for axes in every[len(names) :]:
        axes.remove()
    return figure


def curves_of(context: ReportContext) -> dict[str, EstimatesData]:
    effects = {} if context.fit is None else context.fit.effects
    return {name: each for name, each in effects.items() if re.search(r"(^|: )smooth\(", name)}


def smooths(context: ReportContext, level: float = 0.95) -> Figure:
    if not (curves := curves_of(context)):
        raise InputError("The model has no smooth term to plot. Add Smooth(column) to its effects.")
    columns = min(len(curves), 2)
    figure, grid = draw.panels([3.2] * math.ceil(len(curves) / columns), columns)
    every = [axes for row in grid for axes in row]
    for axes, (name, curve) in zip(every, curves.items(), strict=False):
        ids, draws = curve._ids, curve.draws
        x, mean = ids.get_level_values(-1).to_numpy(), draws.mean(axis=(0, 1))
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))
        series = np.split(np.arange(len(x)), np.flatnonzero(np.diff(x) < 0) + 1)
        (title, column), properties = draw.with_fonts([name, str(ids.names[-1])])
        if len(series) > len(_CHAIN_COLORS):  # Their bands would hide each other.
            for rows in series:
                axes.plot(x[rows], mean[rows], color=draw.MODEL, linewidth=0.8, alpha=0.5)
        else:
            for rows, color in zip(series, _CHAIN_COLORS, strict=False):
                axes.fill_between(x[rows], lower[rows], upper[rows], color=color, alpha=0.2, lw=0)
                axes.plot(x[rows], mean[rows], color=color)
            if ids.nlevels > 1:
                groups = (", ".join(map(str, ids[rows[0]][:-1])) for rows in series)
                labels, fonts = draw.with_fonts(groups)
                for text in axes.legend(axes.lines, labels, frameon=False).get_texts():
                    text.set(**fonts)
        draw.guide(axes, y=0)
        axes.set_title(title, loc="left", fontsize=11, **properties)
        axes.set_xlabel(column, **properties)
        axes.set_ylabel("Effect on the linear predictor")
    for axes in every[len(curves) :]:
        axes.remove()
    return figure


def eblup_against_bayes(areas: pd.DataFrame) -> Figure:
    figure, ((left, right),) = draw.panels([3.6], 2)
    eblup, bayes, root_mse, sd = areas[["eblup", "bayes", "eblup_sd", "bayes_sd"]].to_numpy().T
    draw.against(left, eblup, bayes, ("EBLUP", "Hierarchical Bayes"))
    draw.against(right, root_mse, sd, ("Root MSE of the EBLUP", "Posterior sd"))
    return figure


def _income_checks(context: ReportContext) -> IncomeChecks:
    if context.income_checks is None:
        raise InputError("Only a unit model with a transform has this plot. See plot.residuals().")
    return context.income_checks


def levels(context: ReportContext) -> Figure:
    checks = _income_checks(context)
    columns = min(len(checks.levels), 3)
    figure, grid = draw.panels([3.0] * math.ceil(len(checks.levels) / columns), columns)
    every = [axes for row in grid for axes in row]
    for axes, (name, count) in zip(every, checks.levels["n"].items(), strict=False):
        points = checks.quantiles[checks.quantiles["level"] == name]
        draw.dots(axes, points["expected"].to_numpy(), points["residual"].to_numpy(), alpha=1)
        axes.axline((0, 0), slope=1, color=draw.GUIDE, linewidth=0.9)
        axes.set_xlabel("Expected if normal")
        draw.titled(axes, f"{name} ({count:,})")
    for row in grid:
        row[0].set_ylabel("Standardised residual")
    for axes in every[len(checks.levels) :]:
        axes.remove()
    return figure


def covariates(context: ReportContext) -> Figure:
    """If there are too many to name, it shows those whose means differ most surely."""
    table = _income_checks(context).covariates
    if table.empty:
        raise InputError("The model has no covariates to compare.")
    gap = table["census_mean"] - table["survey_mean"]
    furthest = np.argsort(-(gap / table["survey_se"]).abs().to_numpy(), kind="stable")
    table = table.assign(gap=gap).iloc[np.sort(furthest[: draw.MOST_NAMED])]
    gaps, margin, spread = (
        quotient(table[name].to_numpy(float), table["survey_sd"].to_numpy(float))
        for name in ("gap", "survey_se", "census_sd")
    )
    places = np.arange(len(table), dtype=float)
    figure, ((left, right),) = draw.panels([draw.height_for(np.arange(len(table))) + 0.2], 2)
    label = "The survey, with its mean's 95% interval"
    left.hlines(places, -1.96 * margin, 1.96 * margin, color=draw.BAND, linewidth=6, label=label)
    draw.dots(left, gaps, places, label="The census")
    draw.dots(right, spread, places)
    draw.guide(left, x=0)
    draw.guide(right, x=1)
    names, properties = draw.with_fonts(map(str, table.index))
    for axes in (left, right):
        axes.set_yticks(places, names, **properties)
        axes.set_ylim(len(table) - 0.4, -0.6)
        axes.tick_params(axis="y", length=0, labelleft=axes is left)
    left.set_xlabel("Mean, less the survey's, in the survey's sds")
    right.set_xlabel("Sd, over the survey's")
    right.set_xlim(min(right.get_xlim()[0], 0.8), max(right.get_xlim()[1], 1.2))
    draw.legend(figure)
    return figure


def _slowest(context: ReportContext) -> list[tuple[str, Floats, float]]:
    """The parameters, and the one area, with the smallest effective sample sizes."""
    assert context.fit is not None
    diagnostics, estimates = context.fit.diagnostics, context.estimates
    order = np.argsort(diagnostics.parameters["ess_bulk"].fillna(0).to_numpy(), kind="stable")
    traced = _named(context, list(diagnostics.parameters.index[np.sort(order[:MOST_TRACED])]))
    free = np.flatnonzero(estimates._limits[0] < estimates._limits[1])
    if len(free):
        row = free[np.argmin(diagnostics.areas["ess_bulk"].fillna(0).to_numpy()[free])]
        name = draw.with_fonts([context.names()[row]], [context.names(labelled=False)[row]])[0][0]
        r_hat = diagnostics.areas["r_hat"].iloc[row]
        traced.append((f"Estimate for {name}", estimates.draws[..., row], r_hat))
    return traced


def _named(context: ReportContext, names: Sequence[str]) -> list[tuple[str, Floats, float]]:
    assert context.fit is not None
    figures, draws = context.fit.diagnostics.parameters, context.fit.parameters.draws
    known = list(figures.index)
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"The fit has no parameter {listing(unknown)}. {unknown_name(str(unknown[0]), known)}"
        )
    places = [known.index(name) for name in names]
    return [(str(known[k]), draws[..., k], figures["r_hat"].iloc[k]) for k in places]


def traces(context: ReportContext, parameters: str | Sequence[str] | None) -> Figure:
    if context.estimates._provenance.eblup is not None:
        raise InputError("An EBLUP has no chains to trace. See plot.residuals().")
    names = [parameters] if isinstance(parameters, str) else parameters
    if names is not None and not (
        isinstance(names, list | tuple) and 0 < len(names) <= 2 * draw.MOST_PANELS
    ):
        raise InputError(f"parameters must be a name, or a list of 1 to {2 * draw.MOST_PANELS}.")
    traced = _slowest(context) if names is None else _named(context, names)
    columns = min(len(traced), 2)
    figure, grid = draw.panels([1.7] * math.ceil(len(traced) / columns), columns)
    every = [axes for row in grid for axes in row]
    for axes, (name, draws, r_hat) in zip(every, traced, strict=False):
        kept = np.arange(0, draws.shape[1], math.ceil(draws.shape[1] / _MOST_POINTS))
        for k, chain in enumerate(draws):
            color = _CHAIN_COLORS[k % len(_CHAIN_COLORS)]
            axes.plot(kept + 1, chain[kept], color=color, linewidth=0.4, alpha=0.7)
        (title,), properties = draw.with_fonts([name])
        axes.set_title(title, loc="left", fontsize=9, **properties)
        axes.set_title(f"R-hat {r_hat:.3f}", loc="right", fontsize=9)
    for axes in every[len(traced) :]:
        axes.remove()
    for axes in every[len(traced) - columns : len(traced)]:
        axes.set_xlabel("Draw")
    return figure


class FitPlots(EstimatesPlots):
    """The plots of `fit.estimates`, and those that check the model."""

    def residuals(self, *, label: str | None = None) -> Figure:
        """The standardised residuals against the synthetic estimates, and against normal ones.

        Parameters
        ----------
        label : str, optional
            The column of `areas` that holds display names.
        """
        return residuals(self._context(label=label))

    def quasi_likelihood(self) -> Figure:
        """A block model's plain posterior means against the groups' quasi-likelihood estimates."""
        return quasi_likelihood(self._context())

    def block_effects(self) -> Figure:
        """A block model's Bayes effects of the blocks against their quasi-likelihood ones."""
        return block_effects(self._context())

    def covariates(self) -> Figure:
        """A poverty map's covariates: their means and spreads in the census against the survey."""
        return covariates(self._context())

    def levels(self) -> Figure:
        """A poverty map's residuals on the transformed scale: a normal plot for each level."""
        return levels(self._context())

    def smooths(self, *, level: float = 0.95) -> Figure:
        """The curve of each `Smooth`, with its pointwise intervals of that `level`."""
        return smooths(self._context(level), level)

    def traces(self, *, parameters: str | Sequence[str] | None = None) -> Figure:
        """Each chain's draws.

        Parameters
        ----------
        parameters : str or list of str, optional
            By default, the seven parameters and the area that mix worst.
        """
        return traces(self._context(), parameters)
