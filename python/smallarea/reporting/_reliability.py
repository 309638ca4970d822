"""The table that is published: a summary, and how far each of its rows can be relied on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Mask, positive_number
from ..data import column, is_blank
from ..results import Estimates

if TYPE_CHECKING:
    from ..results import BlockEstimates

RELIABLE, CAUTION, UNRELIABLE, NOT_RATED = FLAGS = (
    "reliable",
    "caution",
    "unreliable",
    "not rated",
)
_LARGEST_LIMIT = 2  # above it, a percentage was surely meant


def percent(share: float) -> str:
    """A threshold or a level, with all the digits that the user gave."""
    return f"{100 * share:.6g}%"


@dataclass(frozen=True)
class CvLimits:
    reliable: float
    usable: float

    @classmethod
    def of(cls, given: Any) -> CvLimits:
        given = given.tolist() if isinstance(given, np.ndarray) else given
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise InputError(f"cv_limits must be two numbers, such as (0.15, 0.30), not {given!r}.")
        first, second = (positive_number("Each of cv_limits", each) for each in given)
        if max(first, second) > _LARGEST_LIMIT:
            raise InputError(f"cv_limits are proportions (0.15 for 15%), not {given!r}.")
        if first > second:
            raise InputError(f"cv_limits must give the smaller limit first, not {given!r}.")
        return cls(first, second)

    def meanings(self) -> dict[str, str]:
        first, second = percent(self.reliable), percent(self.usable)
        return {
            RELIABLE: f"CV of at most {first}",
            CAUTION: f"CV over {first}, and at most {second}",
            UNRELIABLE: f"CV over {second}, or an impossible value",
            NOT_RATED: "A CV has no meaning: a change, or an exact zero",
        }


def impossible(estimate: Floats, limits: Floats) -> Mask:
    """Not a number, or outside the range of the model's link or a benchmark's bounds."""
    with np.errstate(invalid="ignore"):
        slack = 1e-9 * np.abs(estimate) + 1e-12 * np.median(np.abs(np.nan_to_num(estimate)))
        possible: Mask = (estimate >= limits[0] - slack) & (estimate <= limits[1] + slack)
    return ~(possible & np.isfinite(estimate))


def flagged(estimates: Estimates | BlockEstimates, level: float, limits: CvLimits) -> pd.DataFrame:
    """The summary with its `reliability`. Ratios that divide by zero are missing."""
    table = estimates.summary(level)
    estimate, cv = table["estimate"].to_numpy(), table["cv"].to_numpy()
    flags = np.select([cv <= limits.reliable, cv <= limits.usable], [0, 1], 2)
    flags[(estimate == 0) & (table["sd"].to_numpy() == 0)] = 3
    if isinstance(estimates, Estimates):
        if estimates._panel.change:
            flags[:] = 3
        flags[impossible(estimate, estimates._limits)] = 2
    for name in table.columns.intersection(["cv", "precision_gain"]):
        table[name] = table[name].where(np.isfinite(table[name]))
    table.insert(5, "reliability", np.array(FLAGS, dtype=object)[flags])
    return table


def display_names(areas: pd.DataFrame, ids: pd.Index, label: str | None) -> list[str] | None:
    """The column `label` as text, empty where it is missing."""
    if label is None:
        return None
    if not areas.index.equals(ids):
        raise InputError(
            f"The rows of areas were changed in place, so column {label!r} no longer matches the "
            "estimates. Restore their order."
        )
    values = column(areas, label, "label")
    return [
        "" if blank else str(each) for each, blank in zip(values, is_blank(values), strict=True)
    ]


def id_columns(ids: pd.Index) -> list[tuple[str, pd.Index]]:
    """Each level of the ids, under its name."""
    unnamed = ["id"] if ids.nlevels == 1 else [f"id_{k + 1}" for k in range(ids.nlevels)]
    return [
        (unnamed[k] if name is None else str(name), ids.get_level_values(k))
        for k, name in enumerate(ids.names)
    ]


def as_text(values: pd.Index) -> list[str]:
    """Dates print without a time of midnight."""
    return [*map(str, values.astype(str) if isinstance(values, pd.DatetimeIndex) else values)]
