"""The groups' direct estimates, what they add up to at each level, and what they can identify."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats, InputError, Integers, Sparse, option, warn
from ...data import (
    DesignMatrix,
    Grouping,
    identification_problem,
    indexed_by,
    listing,
    name_rows,
    near_miss,
    numbers_in,
    places_in,
    refuse_rows,
    refuse_unseen_categories,
)
from ...spec import FAMILIES, LINKS, AreaData
from ...survey import Dispersions, GroupedDirect, Samples, read_covariance, read_sampling_errors
from ._geography import Geography

# This share of a term's partial variation between blocks must show between groups.
_LEAST_VISIBLE = 0.05
_MOST_EFFECTS = 8  # the marginal covariance has a term for each set of them


def _group_table(direct: Any, outcome: str, geography: Geography) -> pd.DataFrame:
    """A row per group: the columns of `direct`, and those that its blocks share."""
    groups = geography.groups
    if isinstance(direct, GroupedDirect):
        raise InputError(
            f"direct takes the .table of group_direct's result, and {option('covariance')} its "
            "other part."
        )
    given = indexed_by(direct, groups.name, "The last of levels, which keys direct,", "direct")
    given[outcome] = numbers_in(given, outcome, "The formula, which reads it from direct,")
    codes = places_in(groups.labels.tolist(), given.index.tolist())
    if (codes < 0).any():
        orphans = list(given.index[codes < 0])
        raise InputError(
            f"direct has a row for {groups.name} {listing(orphans)}, but no block belongs there."
            + near_miss(
                orphans,
                list(groups.labels),
                "direct",
                "blocks",
                matched=given.index,
                otherwise="Add the blocks, or leave those rows out.",
            )
        )
    table = geography.area_table(groups)
    matched = given.set_axis(codes).reindex(range(len(groups))).set_axis(groups.labels)
    for name in matched.columns.difference([*geography.levels, geography.size_column], sort=False):
        table[name] = matched[name]
    return table


@dataclass(frozen=True)
class Groups:
    """The groups' table, and their data as areas."""

    table: pd.DataFrame
    data: AreaData  # with pooled variances, a total that cannot be negative is a scaled count
    normal: AreaData  # the same with normal errors, which can be correlated with others'
    covariates: Floats  # the means of their blocks' columns of the design matrix
    samples: Samples | None  # this and the next are None unless the variances are pooled
    pooled: Dispersions | None


def read_groups(
    direct: Any,
    outcome: str,
    geography: Geography,
    design: DesignMatrix,
    *,
    pools: bool,
    is_correlated: bool,
    n: Any,
    variance_model: Any,
    **stated_errors: Any,
) -> Groups:
    """Reads the direct totals. An empty group counts as unsampled."""
    size = geography.size_column
    if outcome in (size, *geography.levels):
        raise InputError(f"Column {outcome!r} cannot be the outcome too. Rename it in direct.")
    table = _group_table(direct, outcome, geography)
    values, empty = np.array(table[outcome], dtype=float), np.array(table[size] == 0)
    refuse_rows(
        table,
        empty & (np.nan_to_num(values) != 0),
        f"Column {outcome!r} has a direct estimate, but every block has a {size!r} of zero,",
        "Correct the sizes, or make the estimate missing.",
    )
    values[empty] = np.nan
    sampled = ~np.isnan(values)
    if not sampled.any():
        raise InputError(f"Column {outcome!r} is missing throughout: there is nothing to fit.")
    padded = table.assign(**{size: np.where(empty, 1.0, table[size])})
    allow_gaps = pools or variance_model is not None
    errors = read_sampling_errors(padded, outcome, values, allow_gaps=allow_gaps, **stated_errors)
    adding = geography.groups.take(geography.rows).matrix(geography.sizes)
    covariates = adding @ design.values / padded[size].to_numpy(float)[:, None]
    samples, pooled, is_count = None, None, False
    if pools:
        given: dict[str, Any] = {"n": n, "size": size, "is_total": True, "link": "log"}
        samples = Samples.read(padded, outcome, values, errors.variance, pools=True, **given)
        pooled = samples.pooled(sampled, covariates[sampled], is_linear=False)
        is_count = not samples.measure.function.is_constant
    checked = partial(
        AreaData.checked,
        padded,
        outcome,
        values,
        errors,
        link=LINKS["log"],
        kind="total",
        size=size,
        variance_model=variance_model,
        pooled=pooled,
    )
    data = normal = checked()
    if is_count and not (is_correlated or errors.blocks):
        data = checked(family=FAMILIES["poisson"])
    # Totals need not be of people, but they probably are if nearly all are below their sizes.
    above = data.value - 5 * np.sqrt(data.variance_at(np.ones(len(table)))) > 1
    if above.any() and np.nanquantile(data.value, 0.9) < 1:
        warn(
            f"Column {outcome!r} is far above the group's {size!r} for {name_rows(table, above)}, "
            "and below it for most others. Check those estimates and sizes."
        )
    return Groups(table, data, normal, covariates, samples, pooled)


@dataclass(frozen=True)
class LevelData:
    """Each observation sums an area's sampled groups. Correlated observations are consecutive."""

    areas: Grouping  # groups the sampler's blocks
    observed_areas: Integers  # each observation's area
    observation: Integers  # each block's observation, or -1 if its group has no sample
    direct: Floats
    variance: Floats
    correlations: list[Floats]

    @classmethod
    def of(
        cls, level: Grouping, geography: Geography, groups: AreaData, variance: Floats
    ) -> LevelData:
        """Adds up the sampled groups, whose sampling `variance` is given."""
        sampled, parents = groups.sampled, geography.groups.within(level)
        is_observed = parents.sums(sampled.astype(float)) > 0
        summed = parents.sums(np.where(sampled, variance, 0))
        blocks = groups.errors.blocks
        if blocks and level is not geography.groups:
            adding = parents.matrix(sampled.astype(float))
            covariance = adding @ groups.errors.covariance(variance) @ adding.T
            table = pd.DataFrame(index=level.labels)
            summed, blocks = read_covariance((covariance, level.labels), table, is_observed)
        areas = level.take(geography.rows)
        observed = sampled[geography.groups.codes[geography.rows]]
        if blocks:
            order = np.concatenate([block.rows for block in blocks])
        else:
            # Sums over runs of equal length are the quickest.
            order = np.argsort(areas.sums(observed.astype(float)), kind="stable")
            order = order[is_observed[order]]
        place = np.full(len(level), -1)
        place[order] = np.arange(len(order))
        return cls(
            areas,
            order,
            np.where(observed, place[areas.codes], -1),
            parents.sums(np.nan_to_num(groups.direct))[order],
            summed[order],
            [block.correlation for block in blocks],
        )

    def adding(self, weights: Floats) -> Sparse:
        """The (observation, block) matrix that takes weighted sums."""
        observations = Grouping.numbered(np.maximum(self.observation, 0), len(self.direct))
        return observations.matrix(np.where(self.observation >= 0, weights, 0))

    def by_area(self, values: Floats, fill: float = np.nan) -> Floats:
        """Gives each area its observation's value, or `fill` if it has none."""
        filled = np.full(len(self.areas), fill, dtype=float)
        filled[self.observed_areas] = values
        return filled

    def for_sampler(self, sizes: Floats, likelihood: _core.Likelihood | None = None) -> _core.Level:
        """Without a `likelihood`, the totals are normal with known variances."""
        size = self.adding(sizes).sum(axis=1)
        rate, variance = self.direct / size, self.variance / size**2
        if likelihood is None:
            likelihood = (
                _core.CorrelatedAreaLikelihood(_core.Link.log, rate, variance, self.correlations)
                if self.correlations
                else _core.AreaLikelihood(_core.Link.log, rate, variance, 0)
            )
        return _core.Level(len(self.areas), self.areas.codes, self.observation, likelihood, rate)

    def for_marginal(self) -> _core.DirectTotals:
        return _core.DirectTotals(self.observation, self.direct, self.variance, self.correlations)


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
        refuse_unseen_categories(design, blocks, level.observation >= 0, "blocks of sampled groups")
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
            if len(other) == len(effect) and not effect.straddles(other).any()
        ]
        if twins or len(effect) == len(effect.codes):
            twin = twins[0] if twins else "the blocks' own effect"
            raise InputError(
                f"IID({effect.name!r}) groups the blocks just as {twin} does, so the data could "
                "not tell the two apart. Remove it from effects."
            )


def warn_of_weak_terms(design: DesignMatrix, level: LevelData, synthetic: Floats) -> None:
    """Compares each term's partial variation between groups with that between blocks."""
    observed = level.observation >= 0
    share = synthetic[observed] / level.adding(synthetic).sum(axis=1)[level.observation[observed]]
    scale = np.abs(design.values).max(axis=0)

    def partial_lengths(values: Floats) -> Floats:
        triangle = np.linalg.qr(values / scale, mode="r")
        lengths: Floats = 1 / np.linalg.norm(np.linalg.inv(triangle), axis=1)
        return lengths

    between_blocks = partial_lengths(design.values[observed] * np.sqrt(share)[:, None])
    visible = partial_lengths(_group_means(design, level, synthetic)) / between_blocks
    # A term that is constant within groups, such as the intercept, only shares the blame.
    values = design.values[observed]
    groups = Grouping.numbered(level.observation[observed], len(level.direct))
    leaders = groups.members()[groups.codes]
    faint = np.flatnonzero(visible < _LEAST_VISIBLE)
    weak = [design.names[j] for j in faint if (values[:, j] != values[leaders, j]).any()]
    if weak:
        warn(
            f"The group totals barely identify {listing(weak)}: the mix is nearly the same in "
            "every group, so how the model splits a group among its blocks is little more than a "
            "guess. Remove the term, or form groups that separate its values."
        )
