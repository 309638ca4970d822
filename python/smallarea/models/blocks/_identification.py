"""Whether the groups' totals can tell the coefficients of the blocks apart."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...common import Floats, InputError, warn
from ...data import (
    DesignMatrix,
    Grouping,
    identification_problem,
    listing,
    refuse_unseen_categories,
)
from ._geography import straddlers
from ._observations import LevelData

# The share of a term's own variation between blocks that must show between groups.
_LEAST_VISIBLE = 0.05
_MOST_EFFECTS = 8  # the marginal covariance has a term for each set of them


def _group_means(design: DesignMatrix, level: LevelData, weights: Floats) -> Floats:
    """The Jacobian of the log totals, where the blocks' means are in proportion to `weights`."""
    adding = level.adding(weights)
    means: Floats = adding @ design.values / adding.sum(axis=1)[:, None]
    # What cancels within every group must count as zero, and not as a column of round-off.
    means[np.abs(means) < 1e-12 * np.abs(design.values).max(axis=0)] = 0
    return means


def require_identified_by_totals(
    design: DesignMatrix, blocks: pd.DataFrame, level: LevelData, sizes: Floats
) -> None:
    means = _group_means(design, level, sizes)
    problem = identification_problem(means, design.names, "totals of the sampled groups")
    if problem is not None:
        refuse_unseen_categories(design, blocks, level.site >= 0, "blocks of sampled groups")
        raise InputError(
            f"{problem} Totals identify a term only if its mix differs from one group to another."
        )


def require_distinct_effects(effects: list[Grouping]) -> None:
    if len(effects) > _MOST_EFFECTS:
        raise InputError(f"A block model takes at most {_MOST_EFFECTS} effects. Use fewer.")
    for k, effect in enumerate(effects):
        twins = [
            f"IID({other.name!r})"
            for other in effects[:k]
            if len(other) == len(effect) and not straddlers(effect, other).any()
        ]
        if twins or len(effect) == len(effect.codes):
            twin = twins[0] if twins else "the blocks' own effect"
            raise InputError(
                f"IID({effect.name!r}) groups the blocks just as {twin} does, so the data could "
                "not tell the two apart. Remove it from effects."
            )


def warn_of_weak_terms(design: DesignMatrix, level: LevelData, synthetic: Floats) -> None:
    """Compares each term's own variation between groups with that between blocks, at the fit."""
    observed = level.site >= 0
    share = synthetic[observed] / level.adding(synthetic).sum(axis=1)[level.site[observed]]
    scale = np.abs(design.values).max(axis=0)

    def own_lengths(values: Floats) -> Floats:
        triangle = np.linalg.qr(values / scale, mode="r")
        lengths: Floats = 1 / np.linalg.norm(np.linalg.inv(triangle), axis=1)
        return lengths

    between_blocks = own_lengths(design.values[observed] * np.sqrt(share)[:, None])
    visible = own_lengths(_group_means(design, level, synthetic)) / between_blocks
    # A term that is constant within groups, such as the intercept, only shares the blame.
    leader = np.zeros(len(level.direct), dtype=np.intp)
    leader[level.site[observed]] = np.flatnonzero(observed)
    weak = [
        design.names[j]
        for j in np.flatnonzero(visible < _LEAST_VISIBLE)
        if (design.values[observed, j] != design.values[leader[level.site[observed]], j]).any()
    ]
    if weak:
        warn(
            f"The group totals barely identify {listing(weak)}: the mix is nearly the same in "
            "every group, so how the model splits a group among its blocks is little more than a "
            "guess. Remove the term, or form groups that separate its values."
        )
