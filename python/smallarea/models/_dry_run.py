"""Estimates with the ids and columns that a fit will have, but made-up draws.

A job's benchmark and outputs are tried on them, so that no mistake waits for the fit to end.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats
from ..data import By, Grouping
from ..fits import Estimates, Fit
from ..results import DirectEstimates, interleaved
from ..spec import Link
from ._model import Model
from .areas._model import AreaModel
from .blocks._model import BlockModel
from .categories._answers import Answers
from .cells._model import CellModel
from .units._model import UnitModel

SurveyEstimator = Callable[[pd.Index, Grouping], Floats]  # estimates groups of the given areas

_DRAWS = 2, 64  # enough for a target with an error, and for an inverse covariance


def no_domain(by: By) -> None:
    """Stands for the domains of an area model, which has none, or of a block model."""


@dataclass(frozen=True)
class DryRun:
    estimates: Estimates
    survey: SurveyEstimator | None = None  # if there are microdata
    domain: Callable[[By], Estimates | None] = no_domain


def _near(
    direct: DirectEstimates,
    table: pd.DataFrame,
    limits: tuple[float, float],
    divisor: Floats | float,
    seed: int = 0,
    **known: Any,
) -> Estimates:
    """Draws about the direct estimates, or their average, and inside the `limits`."""
    divisor = divisor * np.ones(len(table))
    with np.errstate(divide="ignore", invalid="ignore"):
        values, se = np.array([direct.values, np.sqrt(abs(direct.covariance.diagonal()))]) / divisor
    sampled, (lower, upper) = np.isfinite(values), limits
    typical = float(np.median(se[sampled])) or float(np.abs(values[sampled]).mean()) or 1.0
    se = np.where(sampled & (se > 0), se, typical)
    margin = np.minimum(se, (upper - lower) / 4)
    centre = np.where(sampled, values, values[sampled].mean()).clip(lower + margin, upper - margin)
    sd = np.minimum(se, np.minimum(centre - lower, upper - centre) / 2)
    noise = np.random.default_rng(seed).uniform(-1.7, 1.7, (*_DRAWS, len(table)))
    draws = (centre + sd * (noise - noise.mean(axis=(0, 1))).clip(-1.9, 1.9)) * divisor
    ranges = np.outer(limits, np.where(divisor > 0, divisor, 1))
    return Estimates._trusted(draws, table, limits=ranges, direct=direct, **known)


def _range(link: Link) -> tuple[float, float]:
    return link.lower, link.upper


def _stacked(parts: dict[str, Estimates]) -> Estimates:
    each = list(parts.values())
    if len(each) == 1:
        return each[0]
    return Estimates._stacked(interleaved([part.draws for part in each]), parts)


def _of_areas(model: AreaModel) -> DryRun:
    parts = {}
    for seed, outcome in enumerate(model._outcomes):
        rows, data = outcome.rows, outcome.data
        direct = DirectEstimates.of_areas(data, None, np.argsort(rows.order))
        known = {"kind": outcome.kind, "size": outcome.size, "time": rows.time}
        parts[data.outcome] = _near(
            direct, rows.given.copy(), _range(data.link), rows.as_given(data.divisor), seed, **known
        )
    return DryRun(_stacked(parts))


def _of_blocks(model: BlockModel) -> DryRun:
    parts = {}
    for seed, (name, outcome) in enumerate(model._history.periods[-1].outcomes.items()):
        table, size = outcome.group_table.copy(), outcome.geography.size_column
        direct = DirectEstimates.of_areas(outcome.data, None, np.arange(len(table)))
        sizes = np.array(table[size], dtype=float)
        parts[name] = _near(
            direct, table, _range(outcome.data.link), sizes, seed, kind="total", size=size
        )
    return DryRun(_stacked(parts))


@dataclass(frozen=True)
class _Population:
    """Makes up estimates for any groups of a unit or cell model's population."""

    link: Link
    answers: Answers | None
    known: Mapping[str, Any]  # the arguments that its estimates share

    def near(self, direct: DirectEstimates, groups: pd.DataFrame) -> Estimates:
        if self.answers is None:
            return _near(direct, groups, _range(self.link), 1, **self.known)
        apart = _near(direct, self.answers.table(groups), (0, 1), 1)
        shares = apart.draws.reshape(*_DRAWS, len(groups), -1)
        draws = (shares / shares.sum(axis=-1, keepdims=True)).reshape(apart.draws.shape)
        return Estimates._copy_of(
            self.answers.estimates(draws, groups, limits=apart._limits, direct=direct, **self.known)
        )

    def like(self, overall: DirectEstimates, groups: pd.DataFrame) -> Estimates:
        """Groups that cut across the areas have no direct estimates, and take the overall one."""
        from scipy import sparse

        repeating = np.tile(np.eye(len(overall.values)), (len(groups), 1))
        estimates = self.near(overall.aggregate(sparse.csr_array(repeating)), groups)
        estimates._direct = None
        return estimates


def _by_area(groups: Grouping, answers: Answers | None) -> Grouping:
    """Groups of the estimates' rows become groups of their areas, whatever the category."""
    if answers is None:
        return groups
    codes, distinct = pd.factorize(groups.codes[:: len(answers)], sort=True)
    return Grouping.numbered(codes, len(distinct))


def _of_units(model: UnitModel) -> DryRun:
    population, sample = model._population, model._sample
    areas, units = population.areas, sample.units
    area_of_unit = areas.labels.get_indexer(sample.areas.labels)[sample.areas.codes]
    made_up = _Population(units.family.link, units.answers, {"size": population.size})

    def direct(groups: Grouping) -> DirectEstimates:
        return units.direct(groups.take(area_of_unit))

    def domain(by: By) -> Estimates:
        population.averaging(groups := population.groups(by))
        overall = direct(Grouping.numbered(np.zeros(len(areas), dtype=np.intp), 1))
        return made_up.like(overall, population.described(groups))

    return DryRun(
        made_up.near(
            direct(Grouping(areas.labels, np.arange(len(areas)))), population.described(areas)
        ),
        lambda _, groups: direct(_by_area(groups, units.answers)).values,
        domain,
    )


def _of_cells(model: CellModel) -> DryRun:
    cells, respondents = model._estimator.cells, model._regression.respondents
    areas, answers = cells.areas, respondents.answers
    known = {"size": cells.size, "time": cells.time}
    made_up = _Population(respondents.family.link, answers, known)

    def direct(groups: Grouping) -> DirectEstimates:
        return respondents.direct(groups.take(areas.respondents.codes))

    def domain(by: By) -> Estimates:
        model._estimator.averaging(groups := model._estimator.groups(by))
        overall = direct(Grouping.numbered(np.zeros(len(areas.cells), dtype=np.intp), 1))
        return made_up.like(overall, cells.described(groups))

    return DryRun(
        made_up.near(respondents.direct(areas.respondents), cells.described(areas.cells)),
        lambda _, groups: direct(_by_area(groups, answers)).values,
        domain,
    )


def dry_indicators(
    model: Model[Fit], names: Any, line: Any, by: Mapping[str, Any], weights: str | None
) -> tuple[dict[str, DryRun], int]:
    """Each indicator of the first grouping, and the number of estimates in all the groupings.

    The census is read, to find what a simulation would refuse, but no income is drawn.
    """
    assert isinstance(model, UnitModel)
    incomes = model._incomes
    assert incomes is not None
    request, groupings = incomes.planned(names, line, by, weights)
    if request.line_columns:
        for _ in incomes.census.households(incomes._columns_of, [], None, request.line_columns):
            pass

    def survey(name: str, _: pd.Index, groups: Grouping) -> Floats:
        columns = [str(each) for each in groups.labels.names if each is not None]
        own = incomes.census.groups(columns or None, weights)
        if (found := incomes.direct(request, own)[name]) is None:
            return np.full(len(groups), np.nan)
        return found.values[own.table.index.get_indexer(groups.labels)]

    areas, dry = next(iter(groupings.values())), {}
    direct = incomes.direct(request, areas)
    for each in request.indicators:
        table, found = areas.table.copy(), direct[each.name]
        if found is not None and np.isfinite(found.values).any():
            estimates = _near(found, table, each.limits, 1, size=areas.size)
            dry[each.name] = DryRun(estimates, partial(survey, each.name))
        else:  # Nothing says how large it is, and these draws suit every indicator's range.
            draws = np.random.default_rng(0).uniform(0.2, 0.3, (*_DRAWS, len(table)))
            dry[each.name] = DryRun(Estimates._trusted(draws, table, size=areas.size))
    return dry, len(dry) * sum(len(each.table) for each in groupings.values())


def dry_run(model: Model[Fit]) -> DryRun:
    if isinstance(model, AreaModel):
        return _of_areas(model)
    if isinstance(model, BlockModel):
        return _of_blocks(model)
    if isinstance(model, UnitModel):
        return _of_units(model)
    assert isinstance(model, CellModel)
    return _of_cells(model)
