"""Ghosh and Steorts's figures: how each loss shares a two-stage benchmark out among the areas."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...benchmarking import Stages
from ...common import recording
from ...data import By, Grouping, weights_in
from ...results import BenchmarkableEstimates
from . import _drawing as draw

# The shapes differ as well as the colours, and are hollow so that losses which agree still show.
_MARKS = (
    (draw.GUIDE, "s"),
    (draw.MODEL, "o"),
    (draw.DIRECT, "^"),
    ("#3a9d8f", "D"),
    ("#8e5ea2", "v"),
    ("#111827", "P"),
)


def loss_plot(
    estimates: BenchmarkableEstimates,
    target: Any,
    by: By,
    losses: Any,
    n: str | None,
    options: Mapping[str, Any],
) -> Figure:
    costs = estimates.compare_two_stage(target, by=by, losses=losses, **options).areas.table
    with recording(silently=True):  # the comparison has given any warnings
        posterior = estimates._for_benchmark()
        stages = Stages.of(posterior, target, by, options.get("outcome"), options.get("weights"))
    sizes = stages.areas.sums(None if n is None else weights_in(posterior.areas, n, "n"))
    parts = stages.outcomes
    draw.require_room(len(parts))
    measures = {
        "Adjustment of the area": costs["adjustment"],
        "Increase in its root PMSE": (1 + costs["pmse_increase"]) ** 0.5 - 1,
    }
    figure, grid = draw.panels([3.8] * len(parts), 2)
    for k, pair in enumerate(grid):
        rows = np.flatnonzero(parts.codes == k)
        for axes, (quantity, table) in zip(pair, measures.items(), strict=True):
            for (loss, values), (color, marker) in zip(pd.DataFrame(table).items(), cycle(_MARKS)):
                draw.dots(
                    axes,
                    sizes[rows],
                    values.to_numpy()[rows],
                    color=color,
                    marker=marker,
                    markerfacecolor="none",
                    markeredgewidth=1,
                    label=str(loss).replace("_", " ").replace("$", r"\$").strip(),
                )
            draw.guide(axes, y=0)
            draw.along_sizes(axes, sizes[rows], "Units in the area" if n is None else "Sample size")
            axes.set_ylabel(quantity)
        draw.in_percent(pair[1].yaxis)
        draw.titled(pair[0], "" if parts.name == Grouping.WHOLE else str(parts.labels[k]))
    draw.legend(figure)
    return figure
