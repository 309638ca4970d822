"""Plots of a fit's diagnostics. Each takes the subject of the fit's own areas."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..common import Floats, InputError
from ..data import listing, unknown_name
from ..results import BlockDiagnostics
from . import _figures as draw
from ._checks import OUTLYING
from ._lettering import lettered
from ._subject import Subject

MOST_TRACED = 7  # parameters by default; the slowest area is one more
_MOST_POINTS = 2000  # of one chain's trace
_CHAIN_COLORS = ("#0b5cad", "#d9730d", "#3a9d8f", "#8e5ea2")


def residuals(subject: Subject) -> Figure:
    from scipy.special import ndtri

    assert subject.fit is not None
    table, parts = subject.fit.diagnostics().areas, draw.outcomes_of(subject)
    figure, grid = draw.panels([3.6] * len(parts), 2)
    for (left, right), (name, rows) in zip(grid, parts.items(), strict=True):
        rows = rows[np.isfinite(table["residual"].to_numpy()[rows])]
        residual, synthetic = (table[key].to_numpy()[rows] for key in ("residual", "synthetic"))
        if is_wide := draw.is_wide(synthetic):
            draw.logarithmic(left, "x", synthetic, synthetic)
        draw.dots(left, synthetic, residual)
        draw.guide(left, y=0)
        for limit in (-OUTLYING, OUTLYING):
            draw.guide(left, y=limit, dashed=True)
        left.set_xlabel("Estimate from the model alone" + " (log scale)" * is_wide)
        left.set_ylabel("Standardised residual")
        draw.titled(left, name)

        expected = ndtri((np.arange(len(rows)) + 0.5) / max(len(rows), 1))
        draw.dots(right, expected, np.sort(residual), alpha=1)
        right.axline((0, 0), slope=1, color=draw.GUIDE, linewidth=0.9)
        right.set(xlabel="Expected under a normal distribution", ylabel="Standardised residual")
        # Naming only the two ends keeps the names from running into each other.
        if len(rows) and residual.min() < -OUTLYING:
            draw.name_point(
                right,
                subject,
                rows[residual.argmin()],
                (expected[0], residual.min()),
                is_highest=False,
            )
        if len(rows) and residual.max() > OUTLYING:
            draw.name_point(
                right,
                subject,
                rows[residual.argmax()],
                (expected[-1], residual.max()),
                is_highest=True,
            )
    return figure


def quasi_likelihood(subject: Subject) -> Figure:
    diagnostics = None if subject.fit is None else subject.fit.diagnostics()
    if not isinstance(diagnostics, BlockDiagnostics):
        raise InputError("Only a block model has quasi-likelihood estimates. See plot.shrinkage().")
    parts = draw.outcomes_of(subject)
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


def _slowest(subject: Subject) -> list[tuple[str, Floats, float]]:
    """The parameters, and the one area, with the smallest effective sample sizes."""
    assert subject.fit is not None
    diagnostics, estimates = subject.fit.diagnostics(), subject.estimates
    order = np.argsort(diagnostics.parameters["ess_bulk"].fillna(0).to_numpy(), kind="stable")
    traced = _named(subject, list(diagnostics.parameters.index[np.sort(order[:MOST_TRACED])]))
    free = np.flatnonzero(estimates._limits[0] < estimates._limits[1])
    if len(free):
        row = free[np.argmin(diagnostics.areas["ess_bulk"].fillna(0).to_numpy()[free])]
        name = lettered([subject.names()[row]], [subject.names(labelled=False)[row]])[0][0]
        traced.append(
            (
                f"Estimate for {name}",
                estimates.draws[..., row],
                diagnostics.areas["r_hat"].iloc[row],
            )
        )
    return traced


def _named(subject: Subject, names: Sequence[str]) -> list[tuple[str, Floats, float]]:
    assert subject.fit is not None
    figures, draws = subject.fit.diagnostics().parameters, subject.fit.parameters.draws
    known = list(figures.index)
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"The fit has no parameter {listing(unknown)}. {unknown_name(str(unknown[0]), known)}"
        )
    places = [known.index(name) for name in names]
    return [(str(known[k]), draws[..., k], figures["r_hat"].iloc[k]) for k in places]


def traces(subject: Subject, parameters: str | Sequence[str] | None) -> Figure:
    names = [parameters] if isinstance(parameters, str) else parameters
    if names is not None and not (
        isinstance(names, list | tuple) and 0 < len(names) <= 2 * draw.MOST_PANELS
    ):
        raise InputError(f"parameters must be a name, or a list of 1 to {2 * draw.MOST_PANELS}.")
    traced = _slowest(subject) if names is None else _named(subject, names)
    columns = min(len(traced), 2)
    figure, grid = draw.panels([1.7] * -(-len(traced) // columns), columns)
    every = [axes for row in grid for axes in row]
    for axes, (name, draws, r_hat) in zip(every, traced, strict=False):
        kept = np.arange(0, draws.shape[1], -(-draws.shape[1] // _MOST_POINTS))
        for k, chain in enumerate(draws):
            color = _CHAIN_COLORS[k % len(_CHAIN_COLORS)]
            axes.plot(kept + 1, chain[kept], color=color, linewidth=0.4, alpha=0.7)
        (title,), properties = lettered([name])
        axes.set_title(title, loc="left", fontsize=9, **properties)
        axes.set_title(f"R-hat {r_hat:.3f}", loc="right", fontsize=9)
    for axes in every[len(traced) :]:
        axes.remove()
    for axes in every[len(traced) - columns : len(traced)]:
        axes.set_xlabel("Draw")
    return figure
