"""A job's table: read, cut to its rows, joined to other files by id, and given new columns."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..common import InputError, Mask
from ..data import column, is_blank, listing, near_miss, require_unique
from ._computing import computed
from ._files import Files
from ._labels import column_like, spelt
from ._totals_row import totals_set_aside
from ._values import Settings


def _has(table: pd.DataFrame, name: str, wanted: list[object], key: str) -> Mask:
    values = column(table, name, key)
    spellings = {each: spelt(each) for each in values.dropna().unique().tolist()}
    asked = set(map(spelt, wanted))
    if absent := sorted(asked - {*spellings.values(), *totals_set_aside(table)}):
        raise InputError(
            f"{key} names {listing(absent)}, which column {name!r} lacks. It has "
            f"{listing(spellings)}."
        )
    return np.array(values.isin([each for each, text in spellings.items() if text in asked]))


def _chosen_rows(table: pd.DataFrame, source: Settings, key: str) -> pd.DataFrame:
    chosen = np.ones(len(table), dtype=bool)
    for name, wanted in source.get("keep", {}).items():
        chosen &= _has(table, name, wanted, f"{key}.keep")
    for name, unwanted in source.get("drop", {}).items():
        chosen &= ~_has(table, name, unwanted, f"{key}.drop")
    if len(table) and not chosen.any():
        raise InputError(f"{key}.keep and {key}.drop leave no row. Change them.")
    return table if chosen.all() else table[chosen].reset_index(drop=True)


def _ids(table: pd.DataFrame, on: list[str], file: str) -> pd.Index:
    for name in on:
        if (blank := is_blank(table[name])).any():
            raise InputError(
                f"Column {name!r} of {file!r} is empty in {blank.sum():,} of its rows, which then "
                "cannot be matched. Give each row its id."
            )
    return pd.MultiIndex.from_frame(table[on]) if len(on) > 1 else pd.Index(table[on[0]])


def _spelt_rows(table: pd.DataFrame, names: list[str]) -> list[tuple[str, ...]]:
    return list(zip(*(map(spelt, table[name].tolist()) for name in names), strict=True))


def _still_wanted(
    extra: pd.DataFrame, read: pd.DataFrame, source: Settings, join: Settings, key: str
) -> Mask:
    """Which of a joined file's further rows the first file's keep and drop do not rule out."""
    on, chosen = join["on"], np.ones(len(extra), dtype=bool)
    for choice, is_kept in (("keep", True), ("drop", False)):
        for name, values in source.get(choice, {}).items():
            if name in extra.columns:
                asked = set(map(spelt, values))
                found = [spelt(each) in asked for each in extra[name].tolist()]
                chosen &= np.array(found, dtype=bool) == is_kept
    known = set(_spelt_rows(read, on)) if set(on) <= set(read.columns) else set()
    is_left_out = np.array([each in known for each in _spelt_rows(extra, on)], dtype=bool)
    wanted: Mask = chosen & ~is_left_out
    unknown = [name for name in source.get("keep", {}) if name not in extra.columns]
    # The file reaches beyond what is kept, so its new ids could lie on either side.
    if unknown and join.get("extra") == "add" and wanted.any() and (chosen & is_left_out).any():
        raise InputError(
            f"{join['file']!r} lacks the column {listing(unknown)} by which rows are kept, so it "
            f"is not known whether {' and '.join(on)} {listing(extra[on[0]][wanted])} should be "
            f"added. Give it that column, or choose its rows with {key}.keep."
        )
    return wanted


def _joined(
    table: pd.DataFrame,
    read: pd.DataFrame,
    source: Settings,
    join: Settings,
    key: str,
    files: Files,
) -> pd.DataFrame:
    """`read` is the first file with all its rows."""
    other, on, theirs, file = load(join, key, files), join["on"], join["file"], source["file"]
    if not on:
        raise InputError(f"{key}.on is empty. Name the columns of ids that both files have.")
    for name in on:
        known = column(table, name, f"{key}.on, for {file!r},")
        values = column(other, name, f"{key}.on, for {theirs!r},")
        # Towards text, which can hold any further id of the other file.
        if known.dtype.kind in "iuf" and values.dtype.kind not in "iuf":
            table = table.assign(**{name: column_like(known, values)})
        else:
            other = other.assign(**{name: column_like(values, known)})
    wanted, offered = _ids(table, on, file).tolist(), _ids(other, on, theirs)
    require_unique(offered, repr(theirs))
    place = {each: row for row, each in enumerate(offered.tolist())}
    if absent := [each for each in dict.fromkeys(wanted) if each not in place]:
        near = near_miss(absent, list(place), repr(file), repr(theirs), "Write them alike.")
        raise InputError(
            f"{theirs!r} has no row for {' and '.join(on)} {listing(absent)} of {file!r}."
            + (near or " Add them there, or leave them out with the key drop.")
        )
    rows = np.array([place[each] for each in wanted], dtype=np.intp)
    extra, fate = np.setdiff1d(np.arange(len(other)), rows), join.get("extra", "refuse")
    if fate != "ignore" and source.keys() & {"keep", "drop"}:
        extra = extra[_still_wanted(other.iloc[extra], read, source, join, key)]
    if len(extra) and fate == "refuse":
        raise InputError(
            f"{theirs!r} has {' and '.join(on)} {listing(offered[extra])}, which {file!r} lacks. "
            f'In {key}, say extra = "add" to predict them as unsampled, or extra = "ignore".'
        )
    matched = other.iloc[rows].set_axis(table.index)
    for name in matched.columns.intersection(table.columns).difference(on):
        if list(map(spelt, table[name].tolist())) != list(map(spelt, matched[name].tolist())):
            raise InputError(
                f"Both {file!r} and {theirs!r} have a column {name!r}, with different values. "
                f"Rename one, or list the columns to take in {key}.columns."
            )
    joined = pd.concat([table, matched.drop(columns=table.columns, errors="ignore")], axis=1)
    if len(extra) and fate == "add":
        return pd.concat([joined, other.iloc[extra]], ignore_index=True)
    return joined


def load(source: Settings, key: str, files: Files) -> pd.DataFrame:
    read = files.table(source, key)
    table = _chosen_rows(read, source, key)
    for place, join in enumerate(source.get("join", []), 1):
        table = _joined(table, read, source, join, f"{key}.join[{place}]", files)
    for name, expression in source.get("compute", {}).items():
        if name in table.columns:
            raise InputError(f"{key}.compute would replace the column {name!r}. Use a new name.")
        values = computed(expression, table, f"{key}.compute.{name}")
        table = pd.concat([table, pd.Series(values, table.index, name=name)], axis=1)
    return table
