"""A cell model by period, whose areas are estimated anew in each one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...common import InputError, bare
from ...data import DesignMatrix, Grouping, reading
from ...spec import IID, Effect


def within_period(names: list[str], area: str, time: Any) -> list[str]:
    """The columns among the cells' that divide an area in one period."""
    if time is not None and (not isinstance(time, str) or time == area):
        raise InputError(f"{bare('time')} must name the column of periods, and not {time!r}.")
    return [name for name in names if name != time]


def in_each_period(
    population: pd.DataFrame, sample: pd.DataFrame, time: str | None
) -> pd.DataFrame:
    """A population without periods is repeated for each of the sample's."""
    if time is None or time in (*population.columns, *population.index.names):
        return population
    with reading("sample"):
        periods = Grouping.of(sample, time, "time").labels
    repeated = population.iloc[np.tile(np.arange(len(population)), len(periods))]
    return repeated.assign(**{time: periods.repeat(len(population))})


def own_effects(
    area: str, time: str | None, design: DesignMatrix, effects: Sequence[Effect]
) -> list[IID]:
    """The effects that a model has unasked. The periods get one unless something describes them."""
    if time is None:
        return [IID(area)]
    own = [IID(area), IID([area, time])]
    if time in design.sources or any(effect._columns == [time] for effect in effects):
        return own
    return [*own, IID(time)]
