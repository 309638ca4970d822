"""Ids: how messages show them, and how two lists of them are matched or told to differ."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..common import InputError, Integers, in_python, option, warn
from ._spellings import (
    difference,
    known_changes,
    likely_pairs,
    misread_pairs,
    nearest_first,
    respelt_pairs,
    twins_among,
)

_MOST_LISTED = 8
_WRITE_ALIKE = in_python(
    "Read both as text (dtype=str), written alike.",
    f"Write them alike, and list them in {option('text')}.",
)
_RESPELL = in_python("Spell them alike.", "Spell them alike, as with the key recode.")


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


def label_text(label: Any) -> str:
    """An id without quotes, and with commas between the parts of a tuple."""
    return ", ".join(map(label_text, label)) if isinstance(label, tuple) else str(label)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def sorted_order(ids: pd.Index) -> Integers:
    """An order that depends on the ids alone, whatever their types."""
    try:
        return ids.argsort()
    except TypeError:
        return np.argsort([repr(value) for value in ids])


def require_unique(ids: pd.Index, what: str) -> None:
    if not ids.is_unique:
        raise InputError(
            f"{what} has duplicate ids: {listing(ids[ids.duplicated()].unique())}.",
            remedy="Keep one row for each, or use an id that tells them apart.",
            code="duplicate ids",
        )


def _in_pairs(pairs: Iterable[tuple[Any, Any]]) -> str:
    return listing(pairs, lambda pair: " ~ ".join(map(show, pair)))


def near_miss(
    missing: Sequence[Any],
    offered: Sequence[Any],
    ours: str,
    theirs: str,
    remedy: str | None = None,
    *,
    matched: Iterable[Any] = (),
    otherwise: str | None = None,
    is_listed: bool = False,
) -> str:
    """Sentences on why ids of `ours` are missing among those `offered`, some of them `matched`.

    They are "" unless one is offered in another spelling, which the `remedy` cures. A caller whose
    match has failed in any case gives its advice as `otherwise`, and always gets the other side's
    unmatched ids (unless each `is_listed` already) and the likely pairs.
    """
    if not len(missing):
        return ""
    taken = set(matched)
    spare = [value for value in offered if value not in taken]
    misread = misread_pairs(missing, offered)
    pairs = misread + respelt_pairs(missing, spare if otherwise is None else offered)
    if not pairs and otherwise is None:
        return ""
    pairs = list({show(value): (value, other) for value, other in reversed(pairs)}.values())[::-1]
    paired = {show(each) for pair in pairs for each in pair}
    left, free = ([each for each in side if show(each) not in paired] for side in (missing, spare))
    likely, text = pairs[1:] + likely_pairs(left, free), ""
    if spare and not is_listed:
        others = listing(nearest_first(spare, missing, pairs + likely))
        text += f" In {theirs} but not in {ours}: {others}."
    if likely:
        text += f" {'Other likely' if pairs else 'Likely'} pairs: {_in_pairs(likely)}."
    text += "".join(f" {change}." for change in known_changes(left, free))
    if pairs:
        value, other = pairs[0]
        return (
            f"{text} Some ids differ only in {difference(value, other)}: {show(value)} in {ours} "
            f"is {show(other)} in {theirs}. {remedy or (_WRITE_ALIKE if misread else _RESPELL)}"
        )
    if spare:
        text += " If names, codes or boundaries have changed, bring both to the same ones."
    return f"{text} {otherwise}".rstrip()


def warn_of_twins(labels: pd.Series | pd.Index, *, are_ids: bool = True, what: str = "") -> None:
    """Warns of a label that one column writes in two ways, which then count as two."""
    if twins := twins_among(labels, are_ids):
        cause, remedy = difference(*twins[0]), _RESPELL
        if "zeros" in cause:
            remedy = in_python(
                "Pad them alike, as with str.zfill.", f"List the column in {option('numbers')}."
            )
        warn(
            f"{what or f'Column {labels.name!r}'} has labels that differ only in {cause}, and "
            f"count as different ones: {_in_pairs(twins)}. {remedy} If they do differ, use codes "
            "that show it."
        )


def places_in(ids: Iterable[Any], values: Iterable[Any]) -> Integers:
    """The position in `ids` of each value, or -1 if it is absent."""
    # pandas' own look-up would parse text to match it with dates or intervals.
    place = {value: position for position, value in enumerate(ids)}
    return np.array([place.get(value, -1) for value in values], dtype=np.intp)


def match(
    wanted: pd.Index,
    offered: pd.Index,
    *,
    ours: str,
    theirs: str,
    remedy: str,
    tolerated: pd.Index | None = None,
) -> Integers:
    """The position in `offered` of each wanted id.

    Any other id in `offered` is an error, unless it is `tolerated`. Messages call the source of the
    wanted ids `ours`, and that of the offered ones `theirs`.
    """
    require_unique(offered, theirs[0].upper() + theirs[1:])
    available = set(offered)
    known = set(wanted) | set(() if tolerated is None else tolerated)
    missing = [value for value in wanted if value not in available]
    extra = [value for value in offered if value not in known]
    if missing or extra:
        message = f"The ids of {theirs} and of {ours} differ."
        if missing:
            message += f" In {ours} but not in {theirs}: {listing(missing)}."
        if extra:
            message += f" In {theirs} but not in {ours}: {listing(extra)}."
        hint = near_miss(
            missing,
            list(offered),
            ours,
            theirs,
            matched=wanted,
            otherwise=remedy,
            is_listed=bool(extra),
        )
        raise InputError(message + (hint or f" {remedy}"))
    return places_in(offered, wanted)
