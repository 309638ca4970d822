"""Naming ids in messages, and matching two sets of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..common import InputError, Integers

_MOST_LISTED = 8


def show(value: Any) -> str:
    """One id, quoted if it is text, so that '01' and 1 look different."""
    if isinstance(value, tuple):
        return "(" + ", ".join(map(show, value)) + ")"
    return repr(str(value)) if isinstance(value, str) else str(value)


def listing(values: Iterable[Any], describe: Callable[[Any], str] = show) -> str:
    items = list(values)
    shown = ", ".join(describe(item) for item in items[:_MOST_LISTED])
    hidden = len(items) - _MOST_LISTED
    return f"{shown} and {hidden:,} more" if hidden > 0 else shown


def sorted_order(ids: pd.Index) -> Integers:
    """An order that depends on the ids alone, whatever their types."""
    try:
        return ids.argsort()
    except TypeError:
        return np.argsort([repr(value) for value in ids])


def require_unique(ids: pd.Index, what: str) -> None:
    if not ids.is_unique:
        raise InputError(
            f"{what} has duplicate ids: {listing(ids[ids.duplicated()].unique())}. "
            "Keep one row for each, or use an id that tells them apart."
        )


def _loose(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_loose, value))
    return str(value).strip().casefold().removesuffix(".0").lstrip("0")


def near_miss(
    missing: Sequence[Any],
    offered: Sequence[Any],
    ours: str,
    theirs: str,
    remedy: str = "Read both as text (dtype=str), written alike.",
) -> str:
    candidates = {_loose(value): value for value in offered}
    for value in missing:
        if _loose(value) in candidates:
            other = candidates[_loose(value)]
            if isinstance(value, str) != isinstance(other, str):
                cause = "type (text against numbers) or leading zeros"
            elif str(value).lstrip("0") == str(other).lstrip("0"):
                cause = "leading zeros"
            else:
                cause = "type, case or spaces"
            return (
                f" Some ids differ only in {cause}: {show(value)} in {ours} is {show(other)} in "
                f"{theirs}. {remedy}"
            )
    return ""


def match(
    wanted: pd.Index,
    offered: pd.Index,
    *,
    ours: str,
    theirs: str,
    remedy: str,
    tolerated: pd.Index | None = None,
) -> Integers:
    """The position in `offered` of each wanted id. It may hold no others but the `tolerated`."""
    require_unique(offered, theirs[0].upper() + theirs[1:])
    # Plain hashing, because pandas would parse text to match it with dates or intervals.
    place = {value: position for position, value in enumerate(offered)}
    known = set(wanted) | set(() if tolerated is None else tolerated)
    missing = [value for value in wanted if value not in place]
    extra = [value for value in offered if value not in known]
    if missing or extra:
        message = f"The ids of {theirs} and of {ours} differ."
        if missing:
            message += f" In {ours} but not in {theirs}: {listing(missing)}."
        if extra:
            message += f" In {theirs} but not in {ours}: {listing(extra)}."
        raise InputError(
            message + (near_miss(missing, list(offered), ours, theirs) or f" {remedy}")
        )
    return np.array([place[value] for value in wanted], dtype=np.intp)
