"""Targets matched to their groups by id, and warnings about what meeting them took."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, warn
from .._options import finite_number
from .._types import Floats
from ..data._grouping import By, Grouping
from ..data._ids import match
from ..data._table import name_rows, numbers_in, refuse_rows


def read_targets(target: Any, groups: Grouping, by: By) -> Floats:
    if isinstance(target, Mapping):
        target = pd.Series(target)
    if by is None and not isinstance(target, pd.Series):
        return np.array([finite_number("target", target)])
    if by is None:
        raise InputError("target has a value per group, so name the groups' column in by=.")
    if not isinstance(target, pd.Series):
        raise InputError(f"With by={by!r}, target must be a Series indexed by those groups.")
    order = match(
        groups.labels,
        target.index,
        ours=f"column {groups.name!r}",
        theirs="the target",
        remedy="Give each group one target, and drop the targets that have no areas.",
    )
    table = pd.DataFrame({"target": target.array[order]}, index=groups.labels)
    values = numbers_in(table, "target", "target")
    refuse_rows(table, np.isnan(values), "The target is missing", "Give each group one.")
    return values


def warn_of_range(areas: pd.DataFrame, estimates: Floats, limits: Floats) -> None:
    outside = (estimates < limits[0]) | (estimates > limits[1])
    if outside.any():
        warn(
            "Benchmarking took the estimate out of the link's range for "
            f"{name_rows(areas, outside)}."
        )
