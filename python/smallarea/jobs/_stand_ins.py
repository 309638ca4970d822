"""Estimates with the ids and columns that a fit will have, but made-up draws.

A job's benchmark and outputs are tried on them, so that no mistake waits for the fit to end.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats
from ..data import By, Grouping, reading, split_formulas
from ..models import AreaModel, BlockModel, CellModel, Model, UnitModel
from ..results import DirectEstimates, Estimates
from ..spec import AreaData

SurveyEstimator = Callable[[pd.Index, Grouping], Floats]  # of groups of the areas with those ids

_DRAWS = 2, 64  # enough for a target with an error, and for an inverse covariance


@dataclass(frozen=True)
class StandIn:
    estimates: Estimates
    survey: SurveyEstimator | None = None  # if there are microdata
    check_domain: Callable[[By], object] = lambda _: None


def _near(
    direct: DirectEstimates,
    table: pd.DataFrame,
    link_range: tuple[float, float],
    divisor: Floats | float,
    seed: int = 0,
    **known: Any,
) -> Estimates:
    """Draws about the direct estimates, or their average, and inside the link's range."""
    divisor = divisor * np.ones(len(table))
    with np.errstate(divide="ignore", invalid="ignore"):
        values, se = np.array([direct.values, np.sqrt(abs(direct.covariance.diagonal()))]) / divisor
    sampled, (lower, upper) = np.isfinite(values), link_range
    typical = float(np.median(se[sampled])) or float(np.abs(values[sampled]).mean()) or 1.0
    se = np.where(sampled & (se > 0), se, typical)
    margin = np.minimum(se, (upper - lower) / 4)
    centre = np.where(sampled, values, values[sampled].mean()).clip(lower + margin, upper - margin)
    sd = np.minimum(se, np.minimum(centre - lower, upper - centre) / 2)
    noise = np.random.default_rng(seed).uniform(-1.7, 1.7, (*_DRAWS, len(table)))
    draws = (centre + sd * (noise - noise.mean(axis=(0, 1))).clip(-1.9, 1.9)) * divisor
    limits = np.outer(link_range, np.where(divisor > 0, divisor, 1))
    return Estimates._trusted(draws, table, limits=limits, direct=direct, **known)


def _stacked(parts: dict[str, Estimates]) -> Estimates:
    each = list(parts.values())
    if len(each) == 1:
        return each[0]
    draws = np.stack([part.draws for part in each], axis=-1).reshape(*_DRAWS, -1)
    return Estimates._stacked(draws, parts)


def _range(data: AreaData) -> tuple[float, float]:
    return data.link.lower, data.link.upper


def _of_areas(model: AreaModel, outcomes: list[str]) -> StandIn:
    parts = {}
    for seed, (name, outcome) in enumerate(zip(outcomes, model._outcomes, strict=True)):
        rows, data = outcome.rows, outcome.data
        direct = data.direct_estimates(None, np.argsort(rows.order))
        known = {"kind": outcome.kind, "size": outcome.size, "time": rows.time}
        parts[name] = _near(
            direct, rows.given.copy(), _range(data), rows.as_given(data.divisor), seed, **known
        )
    return StandIn(_stacked(parts))


def _of_blocks(model: BlockModel) -> StandIn:
    parts = {}
    for seed, (name, outcome) in enumerate(model._history.periods[-1].outcomes.items()):
        table, size = outcome.group_table.copy(), outcome.geography.size_column
        direct = outcome.data.direct_estimates(None, np.arange(len(table)))
        sizes = np.array(table[size], dtype=float)
        parts[name] = _near(direct, table, (0, np.inf), sizes, seed, kind="total", size=size)
    return StandIn(_stacked(parts))


def _of_units(model: UnitModel) -> StandIn:
    population, sample = model._population, model._sample
    areas, units = population.areas, sample.units
    area_of_unit = areas.labels.get_indexer(sample.areas.labels)[sample.areas.codes]

    def direct(groups: Grouping) -> DirectEstimates:
        ones = np.ones(len(units.rows))
        found = units.design._weighted(units.outcome, ones, units.rows, groups.take(area_of_unit))
        return DirectEstimates(found.estimates, found.covariance, None)

    estimates = _near(
        direct(Grouping(areas.labels, np.arange(len(areas)))),
        population.described(areas),
        (0, 1) if sample.binary else (-np.inf, np.inf),
        1,
        size=population.size,
    )
    return StandIn(
        estimates,
        lambda _, groups: direct(groups).values,
        lambda by: population.averaging(population.groups(by)),
    )


def _of_cells(model: CellModel) -> StandIn:
    cells, respondents = model._estimator.cells, model._regression.respondents
    areas, link = cells.areas, respondents.family.link

    def check_domain(by: By) -> None:
        with reading("population"):
            groups = Grouping.of(cells.table, by)
        model._estimator.averaging(groups)

    direct, table = respondents.direct(areas.respondents), cells.described(areas.cells)
    return StandIn(
        _near(direct, table, (link.lower, link.upper), 1, size=cells.size),
        lambda _, groups: respondents.direct(groups.take(areas.respondents.codes)).values,
        check_domain,
    )


def stand_in_for(model: Model) -> StandIn:
    if isinstance(model, AreaModel):
        return _of_areas(model, list(split_formulas(model._formula)))
    if isinstance(model, BlockModel):
        return _of_blocks(model)
    if isinstance(model, UnitModel):
        return _of_units(model)
    assert isinstance(model, CellModel)
    return _of_cells(model)
