"""Models that hold the survey's clusters: in a beta-binomial's rows, or in an effect.

Such a model allows for the clustering itself, so the design's effect must not be added again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...common import InputError, Integers, in_python, option, warn
from ...data import Grouping
from ...spec import BoundEffect, Effect
from ...survey import BEYOND_CHANCE
from .._microdata import averaged_effect, follows_psus, require_trials_together, respondents_design
from ._respondents import Respondents

_MATERIAL_BIAS = 0.5  # in standard errors of the whole sample's mean


def as_clusters(
    respondents: Respondents,
    cluster: str | None,
    formula: tuple[str, Any],
    apart: Sequence[str],
    alike: Sequence[str],
    effects: Sequence[Effect],
) -> Respondents:
    """Gives a beta-binomial a row for each cluster. Other families keep their rows.

    A cluster is split by the columns `apart`. Its respondents must agree in the columns `alike`,
    and in those of the `formula` and the `effects`.
    """
    table, family = respondents.table, respondents.family
    if family.correlation is None:
        if cluster is not None:
            raise InputError(
                f"{option('model.cluster')} is for {option('family', 'beta_binomial')}.",
                remedy=f"With another family, give {averaged_effect(cluster)}.",
            )
        return respondents
    codes = None if cluster is None else Grouping.of(table, cluster, "cluster").codes
    if codes is None and np.all(respondents.amount == 1):
        codes = respondents.psus
    if codes is not None:
        clusters = Grouping.of(table, list(apart), "area").split_by(codes)[0]
        names = [*alike, *respondents_design(formula[1], table, formula[0]).sources]
        for effect in effects:
            names += [*effect._columns, *filter(None, [effect._slope])]
        for name in dict.fromkeys(names):
            _require_common(respondents, clusters, name, cluster or "...")
        _warn_of_lost_weights(respondents, clusters)
        respondents = _summed(respondents, clusters)
    design = in_python("a Design with its PSUs", "a [design] with its PSUs")
    require_trials_together(
        family,
        respondents.amount,
        f"Name the column of the respondents' clusters in {option('model.cluster')}, or give "
        f"{design}. Without clusters, use {option('family', 'bernoulli')}.",
    )
    return respondents


def _require_common(respondents: Respondents, clusters: Grouping, name: str, cluster: str) -> None:
    varies = clusters.straddles(Grouping.of(respondents.table, name, "The model"))
    if varies.any():
        raise InputError(
            f"Column {name!r} varies within {varies.sum():,} of the {len(clusters):,} clusters, "
            f"and {option('family', 'beta_binomial')} gives a whole cluster one mean.",
            remedy=f"Leave it out, or use {option('family', 'bernoulli')} with "
            f"{averaged_effect(cluster)}.",
        )


def _summed(respondents: Respondents, clusters: Grouping) -> Respondents:
    """A cluster takes the place of its first respondent, and weighs as much as all of them."""
    first = np.unique(clusters.codes, return_index=True)[1]
    trials = clusters.sums(respondents.amount)
    return replace(
        respondents.take(first),
        outcome=clusters.sums(respondents.amount * respondents.outcome) / trials,
        amount=trials,
        weight=clusters.sums(respondents.mass) / trials,
        members=(respondents, respondents.rows[first][clusters.codes]),
    )


def _warn_of_lost_weights(respondents: Respondents, clusters: Grouping) -> None:
    """A cluster's counts are unweighted, which is a bias if its weights go with its answers."""
    mass, amount, y = respondents.mass, respondents.amount, respondents.outcome
    sizes, weighted = clusters.sums(mass), clusters.sums(mass * y)
    gaps = sizes * clusters.sums(amount * y) / clusters.sums(amount) - weighted
    error = np.linalg.norm(weighted - sizes * weighted.sum() / sizes.sum())
    chance = BEYOND_CHANCE * np.linalg.norm(gaps)
    if abs(gaps.sum()) > max(chance, _MATERIAL_BIAS * error, 1e-9 * sizes.sum()):
        warn(
            "The weights within clusters are related to the answers, and a cluster's counts are "
            f"unweighted. That makes the estimates about {abs(gaps.sum()) / sizes.sum():.2g} too "
            f"{'high' if gaps.sum() > 0 else 'low'}. Use {option('family', 'bernoulli')}, with "
            "the survey's design."
        )


def rows_are_clusters(respondents: Respondents) -> bool:
    """Whether each row is a beta-binomial's cluster, and no design says that some share a PSU."""
    psus = respondents.psus
    is_alone = psus is None or np.bincount(psus).max() == 1
    return respondents.family.correlation is not None and bool(is_alone)


def clusters_in_effects(
    effects: Sequence[BoundEffect], areas: Grouping, psus: Integers | None
) -> Grouping | None:
    """Each area's clusters, if an effect that is averaged over stands for them.

    Its levels must be the design's PSUs. If there are none, they must lie within the areas.
    """
    if psus is not None and np.bincount(psus).max() == 1:
        psus = None
    found = []
    for effect in effects:
        if effect.sample_only != "average":
            continue
        if psus is None:
            matches = not effect.levels.straddles(areas).any()
        else:
            matches = follows_psus(effect, areas, psus) and effect.levels.parents(psus) is not None
        found += [areas.split_by(effect.levels.codes)[0]] if matches else []
    return min(found, key=len, default=None)
