"""The estimating functions of a model, made independent and of unit variance.

Local functions belong to one group of units each: its weighted total of residuals, and one more for
each random slope. Overall functions, of the covariates and of effects that cross the groups, keep
only what the local ones leave. Each function is held both as a column over the units, to find its
covariance, and as a combination of the unknowns' scores, for the sampler.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...common import Floats, Integers, Sparse, option, warn
from ...data import Grouping, times_in_place, weighted_gram
from ...spec import Rows
from ._covariance import GroupCovariance, GroupOutcomes, Scores, overall_covariance
from ._sample import Units
from ._shared_errors import shared_errors

_VANISHED = 1e-10  # a column that keeps less of its sum of squares is dropped
_MOST_CROSSED_LEVELS = 200
_MOST_OVERALL_VALUES = 100_000_000


@dataclass
class _Local:
    groups: Grouping
    column: Floats
    combination: Sparse  # (group, unknown)


@dataclass(frozen=True)
class Functions:
    local: Sparse  # (function, unknown)
    shared_errors: Sparse  # (local function, PSU)
    common_sd: float  # of the error that all sampled units have in their predictor
    overall: Floats  # (unknown, function)
    # The rest describes the groups that have the first local functions.
    outcomes: GroupOutcomes
    standard_errors: Floats  # for their means, without the errors that they share
    groups: Grouping  # each unit's group
    variance: Floats  # for each group's weighted total of residuals
    design_share: Floats
    treatment: str

    @property
    def error_count(self) -> int:
        return int(self.shared_errors.shape[1]) + (self.common_sd > 0)

    def variance_of_sum(self, slope: float) -> float:
        """The variance of the sum of all groups' totals, which has that `slope` in a predictor."""
        loadings = self.shared_errors[: len(self.variance)]
        own = np.sqrt(self.variance / (1 + loadings.multiply(loadings).sum(axis=1)))
        return float(own @ own + np.sum((own @ loadings) ** 2) + (slope * self.common_sd) ** 2)


def _observed(codes: Integers) -> Grouping:
    distinct, inverse = np.unique(codes, return_inverse=True)
    return Grouping(pd.Index(distinct), inverse)


def _combination(groups: Grouping, levels: Integers, start: int, unknowns: int) -> Sparse:
    """Adds up, for each group, the scores of its units' levels of one effect."""
    from scipy import sparse

    cells, owners = groups.split_by(levels)
    columns = start + np.asarray(cells.parents(levels))
    return sparse.csr_array((np.ones(len(cells)), (owners.codes, columns)), (len(groups), unknowns))


def _plan(rows: Rows, joined: Integers) -> tuple[list[_Local], list[int]]:
    """The local functions from fine to coarse, and the effects that they do not cover.

    The first effect is the area's. `joined` gives each unit its area's group, or -1 if it has none.
    """
    effects, starts = rows.effects, rows.starts
    seen = [_observed(effect.levels.codes) for effect in effects]
    finest = 0
    for k, effect in enumerate(effects):
        is_finer = (
            len(seen[k]) > len(seen[finest]) and seen[k].parents(seen[finest].codes) is not None
        )
        finest = k if effect.slope is None and not effect.is_mixed and is_finer else finest

    def local(k: int) -> _Local:
        is_within_areas = seen[k].parents(seen[0].codes) is not None
        groups = _observed(np.where((joined >= 0) & is_within_areas, -1 - joined, seen[k].codes))
        return _Local(
            groups,
            effects[k].values,
            _combination(groups, effects[k].levels.codes, starts[k], starts[-1]),
        )

    stages, crossed = [local(finest)], []
    for k in sorted(range(len(effects)), key=lambda k: -len(seen[k])):
        if effects[k].slope is None:
            if seen[finest].parents(seen[k].codes) is None:
                crossed.append(k)
        elif effects[k].is_curve:
            crossed.append(k)
        elif stages[-1].groups.parents((stage := local(k)).groups.codes) is not None:
            stages.append(stage)
        else:
            crossed.append(k)
    return stages, crossed


def _overall(rows: Rows, crossed: Sequence[int]) -> tuple[Floats, Floats]:
    """The columns of the overall functions, and their combinations (unknown, function)."""
    parts, places = [rows.columns], [np.arange(rows.columns.shape[1])]
    for k in crossed:
        effect = rows.effects[k]
        levels = np.unique(
            effect.design().tocsr().indices if effect.is_mixed else effect.levels.codes
        )
        if len(levels) > min(_MOST_CROSSED_LEVELS, _MOST_OVERALL_VALUES / len(rows)):
            cure = "Use fewer levels, or"
            if effect.is_mixed and not effect.is_curve:
                cure = "Add an IID effect on the same columns, or use"
            warn(
                f"The effect on {effect.name!r} crosses the areas with {len(levels):,} levels, too "
                "many for an estimating function each. The data inform it only through the areas' "
                "totals, which widens the intervals. "
                f"{cure} "
                f"{option('model.method', 'unweighted')}."
            )
            continue
        parts.append(effect.design()[:, levels].toarray())
        places.append(rows.starts[k] + levels)
    place = np.concatenate(places)
    combination = np.zeros((rows.starts[-1], len(place)))
    combination[place, np.arange(len(place))] = 1
    columns = np.empty((len(rows), len(place)), order="F")
    return np.concatenate(parts, axis=1, out=columns), combination


def independent_basis(columns: Floats, weight: Floats, lengths: Floats) -> Floats:
    """Combinations of the columns, without those that are next to nothing beside `lengths`."""
    scale = 1 / np.sqrt(np.where(lengths > 0, lengths, 1))
    gram = weighted_gram(columns, weight) * np.outer(scale, scale)
    values, vectors = np.linalg.eigh(gram)
    basis: Floats = (
        scale[:, None] * (vectors / np.sqrt(np.maximum(values, _VANISHED)))[:, values > _VANISHED]
    )
    return basis


def standardised_functions(
    rows: Rows, scores: Scores, joined: Integers, units: Units, dispersion: float, *, blended: bool
) -> Functions:
    """`blended` says whether the design has a part in the covariance of the overall functions."""
    from scipy import sparse

    stages, crossed = _plan(rows, joined)
    columns, overall = _overall(rows, crossed)
    lengths = np.array([scores.weight @ column**2 for column in columns.T])
    local_lengths = [stage.groups.sums(scores.weight * stage.column**2) for stage in stages]
    outcomes = [GroupOutcomes.of(stage.groups, units, scores, dispersion) for stage in stages]
    remaining, covariances, variances, local = scores, [], [], []
    for k, stage in enumerate(stages):
        groups = stage.groups
        is_left = groups.sums(scores.weight * stage.column**2) > _VANISHED * local_lengths[k]
        column = stage.column * is_left[groups.codes]
        remaining = remaining.without_fit_of(column, groups)
        covariance = GroupCovariance(remaining, scores, groups, column, outcomes[k], k)
        remaining = covariance.scores
        variance = np.where(is_left, covariance.between(column, column), np.inf)
        for later in stages[k + 1 :]:
            slope = covariance.between(column, later.column) / variance
            later.column = later.column - slope[groups.codes] * column
            parents = Grouping(later.groups.labels, np.asarray(groups.parents(later.groups.codes)))
            later.combination = later.combination - parents.matrix(slope) @ stage.combination
        for values, combination in zip(columns.T, overall.T, strict=True):
            slope = covariance.between(column, values) / variance
            values -= slope[groups.codes] * column
            combination -= slope @ stage.combination
        local.append(sparse.diags_array(variance**-0.5) @ stage.combination)
        covariances.append(covariance)
        variances.append(variance)

    if covariances[0].is_blind_to_clusters and len(stages[0].groups) <= len(
        np.unique(rows.effects[0].levels.codes)
    ):
        warn(
            "No area has two PSUs, so an area's effect cannot be told from its PSU's, and the "
            "intervals ignore the clustering: they may be far too narrow. Join areas with "
            f"{option('collapse')}, or use larger ones."
        )
    own, loadings, common_sd, treatment = shared_errors(covariances[0], outcomes[0], variances[0])
    standard_errors = np.sqrt(own * variances[0]) / outcomes[0].size
    own_share = sparse.diags_array(own**-0.5)
    local[0], loadings = own_share @ local[0], (own_share @ loadings).tocsr()
    stacked = sparse.vstack(local, format="csr")
    loadings.resize(stacked.shape[0], loadings.shape[1])

    basis = independent_basis(columns, scores.weight, lengths)
    overall = overall @ basis
    if basis.size:
        columns = times_in_place(columns, basis)
        pilot = replace(scores, correlation=remaining.correlation)
        root = np.linalg.cholesky(overall_covariance(pilot, columns, blended=blended)[0])
        overall = np.linalg.solve(root, overall.T).T
    return Functions(
        stacked,
        loadings,
        common_sd,
        overall,
        outcomes[0],
        standard_errors,
        stages[0].groups,
        variances[0],
        covariances[0].share,
        treatment,
    )
