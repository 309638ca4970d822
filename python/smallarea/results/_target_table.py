"""A benchmark's targets beside the survey and the model, kept for a report."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..benchmarking import Constraints, Margins, Posterior, TopDown
from ..common import Floats, recording
from ..data import By, Grouping
from ._direct import DirectEstimates

MOST_GROUPS = 60


class TargetRow(NamedTuple):
    group: str
    direct: float | None
    partly_sampled: bool
    before: float
    target: float
    after: float

    @property
    def adjustment(self) -> float:
        """As a share of the earlier estimate."""
        moved = self.after - self.before
        return moved / abs(self.before) if self.before else moved and float(np.sign(moved) * np.inf)


@dataclass(frozen=True)
class TargetTable:
    by: str
    count: int  # of the groups
    rows: tuple[TargetRow, ...]  # the most adjusted groups, from the most to the least


def _groupings(target: Any, by: By) -> list[tuple[Any, Any]]:
    if isinstance(target, TopDown):
        return [*[(None, target.total)] * (target.total is not None), *target.levels.items()]
    if isinstance(target, Margins):
        return list(target.targets.items())
    return [] if isinstance(target, Constraints) else [(by, target)]


def _name(groups: Grouping, position: int) -> str:
    label = groups.labels[position]
    parts = label if isinstance(label, tuple) else [label]
    return ", ".join(str(part).removesuffix(" 00:00:00") for part in parts)


def target_tables(
    posterior: Posterior,
    direct: DirectEstimates | None,
    after: Floats,
    target: Any,
    by: By,
    weights: str | None,
) -> list[TargetTable]:
    """One for each grouping of a benchmark that has succeeded."""
    tables = []
    for columns, given in _groupings(target, by):
        with recording(silently=True):  # the benchmark has given any warnings
            aggregation = posterior.aggregation(columns, weights)
            wanted = posterior.targets(given, aggregation.groups)
        matrix, groups = aggregation.matrix, aggregation.groups
        old, new = matrix @ posterior.estimate, matrix @ after
        survey = np.full(len(old), np.nan) if direct is None else matrix @ direct.values
        partly = None if direct is None else direct.partly_sampled_groups(matrix)
        with np.errstate(divide="ignore", invalid="ignore"):
            order = np.argsort(-np.abs((new - old) / old), kind="stable")
        rows = (
            TargetRow(
                _name(groups, k),
                None if np.isnan(survey[k]) else float(survey[k]),
                partly is not None and bool(partly[k]),
                float(old[k]),
                float(wanted[k]),
                float(new[k]),
            )
            for k in order[:MOST_GROUPS]
        )
        tables.append(TargetTable(groups.name, len(groups), tuple(rows)))
    return tables
