"""The periods of a block model that has been updated, and how their sampling errors correlate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...benchmarking import group_values
from ...common import Floats, InputError, Integers, Mask, Sparse, bare, in_python, option
from ...data import Grouping, column, is_number, listing, match, refuse_rows
from ...spec import AreaData, CovarianceDistribution, Effect
from .._outcomes import JointData
from ._geography import Geography
from ._outcome import BlockOutcome


def _alike(outcomes: Sequence[BlockOutcome], *, are_linked: bool) -> list[AreaData]:
    """The data under one family, which must be the normal if errors are linked between periods."""
    is_normal = are_linked or any(each.data.is_normal for each in outcomes)
    return [each.groups.normal if is_normal else each.data for each in outcomes]


@dataclass(frozen=True)
class Period:
    outcomes: dict[str, BlockOutcome]
    effects: Sequence[Effect]
    reference: int | None  # the outcome that the others imply, if they add up
    covariance: Any
    error_correlation: Any
    covariance_prior: CovarianceDistribution | None  # that of the blocks' own effects

    @property
    def geography(self) -> Geography:
        """The blocks and their areas, with the first outcome's sizes."""
        return next(iter(self.outcomes.values())).geography

    @cached_property
    def data(self) -> JointData:
        parts = _alike(list(self.outcomes.values()), are_linked=False)
        return JointData.of_outcomes(
            parts, self.covariance, self.error_correlation, None, self.reference
        )

    def correlation_power(self, power: float) -> Sparse:
        """A power of the errors' correlation matrix. Unused estimates count as independent."""
        from scipy import sparse

        def raised(block: Floats) -> Floats:
            values, vectors = np.linalg.eigh(block)
            result: Floats = (vectors * values**power) @ vectors.T
            return result

        used = self.data.used
        if not used.errors.blocks:
            return sparse.eye_array(len(used.direct), format="csr")
        blocks = [sparse.coo_array(raised(block.correlation)) for block in used.errors.blocks]
        place = np.argsort(np.concatenate([used.observed, np.flatnonzero(~used.sampled)]))
        matrix = sparse.block_diag([*blocks, sparse.eye_array(np.sum(~used.sampled))], format="csr")
        return sparse.csr_array(matrix)[place][:, place]


def same_blocks(new: Geography, old: Geography, columns: Sequence[str]) -> Integers:
    """The place in the `old` table of each `new` block, which must lie in the same areas."""
    if (
        new.table.index.names == ["row"]
        and isinstance(new.table.index, pd.RangeIndex)
        and len(new.table) != len(old.table)
    ):
        raise InputError(
            f"There are {len(new.table):,} blocks, and there were {len(old.table):,}.",
            remedy=f"Name their ids in {option('block')} from the first period on, and give an "
            "empty block a size of zero.",
        )
    places = match(
        new.table.index,
        old.table.index,
        ours="the new blocks",
        theirs="the previous period's",
        remedy="Both periods need the same blocks: keep those that are empty, with a size of zero.",
    )
    for name in columns:
        ours, theirs = (
            column(each.table, name, "The model").astype(object).fillna("").to_numpy()
            for each in (new, old)
        )
        refuse_rows(
            new.table,
            ours != theirs[places],
            f"Column {name!r} differs from the previous period's",
            f"A block must stay in the same units: recode them alike. Without {option('block')}, "
            "blocks are matched by the tables' index.",
        )
    return places


def _by_group(given: Any, groups: Grouping, sampled: Mask) -> Floats:
    if isinstance(given, pd.Series | dict):
        given = pd.Series(given)
        given = pd.concat([given, pd.Series(0.0, groups.labels[~sampled].difference(given.index))])
        values = group_values(given, groups.labels, "previous_correlation")
    elif is_number(given):
        values = np.full(len(groups), float(given))
    else:
        raise InputError(
            "previous_correlation takes a number, a Series by group or a list of them, not "
            f"{given!r}."
        )
    if (wrong := ~(np.abs(values) < 1)).any():
        raise InputError(
            f"{in_python(bare('previous_correlation'))} must lie between -1 and 1, and does not "
            f"for {groups.describe(wrong)}."
        )
    return values


def _standardised(covariance: Any, new: Period, old: Period) -> Sparse:
    """The correlations of the two periods' errors, once each period's are made independent."""
    from scipy import sparse

    if not isinstance(covariance, pd.DataFrame) or not all(
        dtype.kind in "iuf" for dtype in covariance.dtypes
    ):
        raise InputError(
            "previous_covariance takes a DataFrame of numbers, whose rows are labelled by the new "
            "estimates and whose columns by the previous ones."
        )

    def placing(period: Period, labels: pd.Index) -> Sparse:
        used = period.data.used
        ids = used.table.index if len(period.outcomes) > 1 else used.table.index.get_level_values(0)
        order = match(
            ids[used.sampled],
            labels,
            ours="the direct estimates",
            theirs="previous_covariance",
            remedy="It needs a row for each new estimate, and a column for each previous one.",
            tolerated=ids,
        )
        variance = used.errors.variance[used.sampled]
        refuse_rows(
            used.table[used.sampled],
            ~(variance > 0),
            "The stated variance is zero or missing",
            "Use previous_correlation.",
        )
        entries = variance**-0.5, (np.flatnonzero(used.sampled), order)
        return period.correlation_power(-0.5) @ sparse.csr_array(entries, (len(ids), len(labels)))

    matrix = sparse.csr_array(covariance.to_numpy(float))
    return placing(new, covariance.index) @ matrix @ placing(old, covariance.columns).T


@dataclass(frozen=True)
class History:
    periods: Sequence[Period]
    # For each period, the correlations of its standardised errors with each earlier period's.
    links: Sequence[Sequence[Sparse]]

    @classmethod
    def starting(cls, period: Period) -> History:
        return cls([period], [[]])

    def followed_by(self, new: Period, correlation: Any, covariance: Any) -> History:
        from scipy import sparse

        old = self.periods[-1]
        if correlation is not None and covariance is not None:
            raise InputError(
                f"Give {in_python(option('previous_correlation'))} or "
                f"{in_python(option('previous_covariance'))}, and not both."
            )
        if list(new.outcomes) != list(old.outcomes) and len(old.outcomes) + len(new.outcomes) > 2:
            raise InputError(
                f"The outcomes {list(new.outcomes)} must be those of the previous period, in its "
                f"order: {list(old.outcomes)}."
            )
        columns = [
            name
            for effect in new.effects
            for name in [*effect._columns, *filter(None, [effect._slope])]
            if name in new.geography.table
        ]
        same_blocks(
            new.geography, old.geography, list(dict.fromkeys([*new.geography.levels, *columns]))
        )

        if list(new.geography.groups.labels) != list(old.geography.groups.labels):
            raise InputError(
                f"Column {new.geography.groups.name!r} sorts as "
                f"{listing(new.geography.groups.labels)}, and in the previous period as "
                f"{listing(old.geography.groups.labels)}. Give it the same type in both, and if "
                "it is categorical the same order of categories."
            )

        def diagonal(given: Any) -> Sparse:
            sampled = np.any([part.sampled for part in new.data.parts], axis=0)
            values = np.tile(_by_group(given, new.geography.groups, sampled), len(new.outcomes))
            return sparse.diags_array(values, format="csr")

        if isinstance(correlation, list | tuple):
            if len(correlation) > len(self.periods):
                raise InputError(
                    f"previous_correlation lists {len(correlation)} entries, one for each earlier "
                    f"period, but there are only {len(self.periods)}. For a correlation per group, "
                    "give a Series indexed by group."
                )
            by_lag = [*correlation, *[0] * len(self.periods)][: len(self.periods)]
            links = [diagonal(given) for given in reversed(by_lag)]
        else:
            last = (
                diagonal(0 if correlation is None else correlation)
                if covariance is None
                else _standardised(covariance, new, old)
            )
            links = [*(last @ earlier for earlier in self.links[-1]), last]
        return History([*self.periods, new], [*self.links, links])

    @cached_property
    def data(self) -> JointData:
        """The direct estimates of all the periods."""
        from scipy import sparse

        if len(self.periods) == 1:
            return self.periods[0].data
        roots, count = [period.correlation_power(0.5) for period in self.periods], len(self.periods)
        blocks: list[list[Any]] = [[None] * count for _ in roots]
        for t, links in enumerate(self.links):
            blocks[t][t] = roots[t] @ roots[t]
            for s, link in enumerate(links):
                blocks[t][s] = roots[t] @ link @ roots[s]
                blocks[s][t] = blocks[t][s].T
        outcomes = [each for period in self.periods for each in period.outcomes.values()]
        are_linked = any(link.count_nonzero() for links in self.links for link in links)
        return JointData.of(
            _alike(outcomes, are_linked=are_linked),
            [
                f"{name} of period {t}"
                for t, period in enumerate(self.periods, 1)
                for name in period.outcomes
            ],
            sparse.block_array(blocks, format="csr"),
            np.concatenate([period.data.used.sampled for period in self.periods]),
            "those correlations between periods",
        )
