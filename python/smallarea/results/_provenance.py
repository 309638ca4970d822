"""Where a result came from: what a report must say of it, and what would make it again."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..benchmarking import Constraints, Margins, Posterior, TopDown
from ..common import Floats, __version__, recording
from ..data import By, Grouping
from ._direct import DirectEstimates

MOST_GROUPS = 60
if TYPE_CHECKING:
    from ._fit import FitData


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
    count: int  # the number of groups
    rows: tuple[TargetRow, ...]  # the most adjusted groups, from the most to the least
    # A calibration counts its targets, those that are far from the model, and those grossly far.
    surprises: tuple[int, ...] = ()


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
    """Makes a table for each grouping of a benchmark that has succeeded."""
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


@dataclass(frozen=True, eq=False)
class Recipe:
    """A call of a model's constructor, or of "update" on the recipe in its argument "previous"."""

    call: str
    arguments: Mapping[str, Any]  # only the arguments that the user gave


@dataclass(frozen=True, eq=False)
class Provenance:
    """A result's history, which passes from a fit to everything derived from it."""

    model: str | None = None  # None for another sampler's draws
    options: Mapping[str, str] = field(default_factory=dict)  # the model's, in words
    seed: int | None = None
    version: str = __version__
    warnings: tuple[Warning, ...] = ()
    benchmarks: tuple[str, ...] = ()  # in words, and in the order of their use
    targets: tuple[TargetTable, ...] = ()  # the tables of those benchmarks' targets
    origin: str | None = None  # a digest of the fit's draws, which saved estimates keep
    fit: FitData | None = None  # for the checks of a report; saving or pickling leaves it out
    eblup: str | None = None  # for a fit by likelihood, how it and its MSEs were made, in words
    pairing: str | None = None  # stands for `origin` in `run`, if the draws descend from others

    @property
    def run(self) -> str | None:
        """Names the run of a sampler. Estimates of one run are compared draw by draw."""
        return self.pairing or self.origin

    @property
    def is_calibrated(self) -> bool:
        """Whether the fit was calibrated, and its estimates were not benchmarked afterwards."""
        return bool(self.benchmarks) and self.benchmarks[-1].startswith("Calibrated")

    def after(self, raised: Iterable[Warning], benchmark: str | None = None) -> Provenance:
        distinct = {str(warning): warning for warning in [*self.warnings, *raised]}
        benchmarks = (*self.benchmarks, *filter(None, [benchmark]))
        return replace(self, warnings=tuple(distinct.values()), benchmarks=benchmarks)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "fit": None}
