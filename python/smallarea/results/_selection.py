"""Finding rows by the labels of their index levels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..common import InputError, Integers
from ..data import listing, near_miss, require_level


def find_labels(wanted: list[Any], labels: pd.Index, argument: str) -> list[int]:
    """Positions in the distinct `labels`. Dates and periods may be written as they print."""
    place = {label: position for position, label in enumerate(labels)}
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        place |= {text: position for position, text in enumerate(labels.astype(str))}
    missing = [each for each in wanted if not pd.api.types.is_hashable(each) or each not in place]
    if missing:
        hint = near_miss(missing, list(labels), argument, "the estimates", "Write it likewise.")
        raise InputError(
            f"{argument} names {listing(missing)}, which level {labels.name!r} lacks. It has "
            f"{listing(labels)}.{hint}"
        )
    return [place[label] for label in wanted]


def selected_rows(ids: pd.Index, labels: Mapping[str, Any]) -> tuple[Integers, pd.Index]:
    """The rows, in their present order, and their ids without the levels given one label."""
    chosen, fixed = np.full(len(ids), True), []
    for name, wanted in labels.items():
        require_level(ids, name, "select")
        if not pd.api.types.is_list_like(wanted):
            wanted = [wanted]
            fixed.append(name)
        codes, distinct = ids.get_level_values(name).factorize()
        chosen &= np.isin(codes, find_labels(list(wanted), pd.Index(distinct, name=name), "select"))
    if not chosen.any():
        raise InputError(f"No row has all of {dict(labels)}. See the index of areas.")
    kept: Any = ids[chosen]
    if isinstance(kept, pd.MultiIndex):
        kept = kept.remove_unused_levels()
    if len(fixed) == ids.nlevels:  # an index needs a level
        fixed.remove(str(ids.names[0]))
    return np.flatnonzero(chosen), kept.droplevel(fixed)
