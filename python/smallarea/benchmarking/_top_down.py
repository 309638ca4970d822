"""Nested levels of targets, reconciled from the top down."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd

from ..common import Floats, InputError
from ..data import Aggregation, Grouping, mapped_range
from ._checks import reach, warn_if_large
from ._posterior import Posterior
from ._solving import Loss, meet
from ._system import System
from ._targets import TopDown


def _parents(coarse: Grouping, fine: Grouping) -> Grouping:
    """The fine groups, grouped by the coarse ones."""
    parent = np.zeros(len(fine), dtype=np.intp)
    parent[fine.codes] = coarse.codes
    split = fine.sums((parent[fine.codes] != coarse.codes).astype(float)) > 0
    if split.any():
        raise InputError(
            f"The levels are not nested: {fine.describe(split)} lies in more than one "
            f"{coarse.name}. List levels from coarse to fine; if codes repeat, cross the columns, "
            f"as in ({coarse.name!r}, {fine.name!r}); for crossed groupings, use Margins."
        )
    return Grouping(coarse.labels, parent)


def finest_level(
    target: TopDown, posterior: Posterior, weights: str | None, loss: Loss, bounds: Floats
) -> System:
    """The last level's targets, once each level has been benchmarked to the one above."""
    given = [*([] if target.total is None else [(None, target.total)]), *target.levels.items()]
    levels = [posterior.aggregation(columns, weights) for columns, _ in given]
    values = [
        posterior.targets(targets, level.groups)
        for level, (_, targets) in zip(levels, given, strict=True)
    ]
    moves = (
        np.full(len(posterior.areas), True) if loss.flexibility is None else loss.flexibility > 0
    )
    ranges = reach(posterior.estimate, bounds, moves, loss.proportional)

    targets = values[0]
    for (coarse, fine), own in zip(pairwise(levels), values[1:], strict=True):
        system = System.of_groups(
            Aggregation(_parents(coarse.groups, fine.groups), fine.divisors, coarse.divisors, None),
            targets,
        )
        # A group is as flexible as its areas make it, and as bounded.
        flexibility = None
        if loss.flexibility is not None:
            flexibility = fine.groups.sums(fine.coefficients**2 * loss.flexibility)
        limits = mapped_range(fine.matrix, ranges)
        table = pd.DataFrame(index=fine.groups.labels)
        # These values have no draws, so any large gap between two levels is reported.
        level = Posterior(np.tile(own, (1, 2, 1)), own, table, posterior.kind, None, limits)
        targets = meet(system, Loss(loss.proportional, flexibility), limits, level, own[None])[0]
        warn_if_large(system, level, is_ratio=loss.proportional)
    return System.of_groups(levels[-1], targets)
