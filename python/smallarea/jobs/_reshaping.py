"""Gives a download the shape that a model needs: names, split keys, codes and pivots.

No step sums or averages, and none picks one of two values that compete for a cell.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..common import InputError, Mask, bare
from ..data import column, is_blank, is_number, is_period, listing, pass_origin, show
from ._labels import spelt
from ._text import as_toml
from ._values import Settings

# Eurostat names its first column like freq,unit,geo\TIME_PERIOD.
_PACKED_NAME = re.compile(r"(\w+(?:,\w+)*)[\\/](?:time|time_period)|(\w+(?:,\w+)+)", re.IGNORECASE)
_WHOLE = re.compile(r"0|-?[1-9]\d{0,14}")
_FRACTION = re.compile(r"-?(0|[1-9]\d*)\.\d+")
_FLAG = "_flag"  # The reader keeps a column's flags under its name and this ending.
# In a long download, a column of values goes with one that says what each value is.
_LONG_LAYOUTS = {
    "value": ("characteristics", "statistics", "estimates", "value_variable_code"),
    "valeur": ("caractéristiques", "statistiques", "estimations"),
    "obs_value": ("measures_name", "measure"),
}


def _require_new(table: pd.DataFrame, names: list[str], key: str) -> None:
    every = pd.Index([*table.columns, *names])
    if every.has_duplicates:
        raise InputError(
            f"{bare(key)} would give two columns the name "
            f"{listing(every[every.duplicated()].unique())}. Choose another, or rename the first."
        )


def _typed(labels: pd.Series) -> pd.Series:
    """Labels become numbers if none would change by it, as they do when a file is read."""
    if all(isinstance(each, str) and _WHOLE.fullmatch(each) for each in labels.unique()):
        return labels.astype(np.int64)
    return labels


def _renamed(table: pd.DataFrame, names: Settings, key: str) -> pd.DataFrame:
    for name in names:
        column(table, name, key)
    _require_new(table.drop(columns=list(names)), list(names.values()), key)
    return pass_origin(table, table.rename(columns=names))


def _packed_names(name: str) -> list[str]:
    found = _PACKED_NAME.fullmatch(name)
    return (found[1] or found[2]).split(",") if found else []


def _split(table: pd.DataFrame, split: Settings, key: str, is_wanted: Mask) -> pd.DataFrame:
    """Adds a column for each part of a packed one. Only the wanted rows must have every part."""
    name, separator = split["column"], split.get("separator", ",")
    packed = column(table, name, key)
    if not (names := split.get("into") or _packed_names(name)):
        raise InputError(
            f"The name {name!r} does not say what its parts are. Name them, as in {key} = "
            f"{as_toml({'column': name, 'into': ['county', 'state']})}."
        )
    _require_new(table, names, key)
    codes, distinct = packed.factorize()
    parts = [[part.strip() or None for part in spelt(each).split(separator)] for each in distinct]
    is_odd = np.array([len(each) != len(names) for each in parts] + [False])[codes]
    if (is_odd & is_wanted).any():
        raise InputError(
            f"{bare(key)} needs {len(names)} parts with {separator!r} between them, but column "
            f"{name!r} has {listing(packed[is_odd & is_wanted].unique())}. Correct its separator "
            "or into, or leave those rows out with the key drop."
        )
    absent = [None] * len(names)
    rows = [each if len(each) == len(names) else absent for each in parts] + [absent]
    pieces = pd.DataFrame(rows, columns=names).iloc[codes].set_axis(table.index)
    return table.assign(**{part: _typed(pieces[part]) for part in names})


def _by_label(table: pd.DataFrame, pattern: str, key: str) -> dict[str, str]:
    """The columns that fit a pattern, by what its star stands for. Periods are preferred."""
    before, _, after = map(re.escape, pattern.partition("*"))
    fitting = (re.fullmatch(f"{before}(.+){after}", name) for name in table.columns)
    found = {each[1]: each[0] for each in fitting if each and not each[0].endswith(_FLAG)}
    periods = {label: name for label, name in found.items() if is_period(label)}
    if not (chosen := periods if periods or pattern == "*" else found):
        wanted = "is named like a period" if pattern == "*" else f"fits {pattern!r}"
        raise InputError(
            f"For {bare(key)}, no column {wanted}: the table has {listing(table.columns)}. Give "
            'its values a pattern for each new column, as in { rate = "rate_*", se = "se_*" }.'
        )
    return chosen


def _unpivoted(table: pd.DataFrame, unpivot: Settings, key: str) -> pd.DataFrame:
    """Stacks the columns of several periods or groups, with a row for each."""
    given = unpivot["values"]
    patterns = {given: "*"} if isinstance(given, str) else given
    stacks = {new: _by_label(table, pattern, key) for new, pattern in patterns.items()}
    labels = list(dict.fromkeys(label for stack in stacks.values() for label in stack))
    for new, stack in list(stacks.items()):
        if absent := [patterns[new].replace("*", each) for each in labels if each not in stack]:
            raise InputError(
                f"{bare(key)} needs the column {listing(absent)}, which the table lacks. Correct "
                "the pattern, or list the columns to read in the key columns."
            )
        if flags := {k: name + _FLAG for k, name in stack.items() if name + _FLAG in table}:
            stacks[new + _FLAG] = flags
    rest = table.drop(columns=[name for stack in stacks.values() for name in stack.values()])
    _require_new(rest, [unpivot["names"], *stacks], key)
    rows = np.tile(np.arange(len(rest)), len(labels))
    long = rest.iloc[rows].reset_index(drop=True)
    long[unpivot["names"]] = _typed(pd.Series(np.repeat(labels, len(rest))))
    empty = pd.Series(np.nan, table.index)
    for new, stack in stacks.items():
        columns = [table[stack[label]] if label in stack else empty for label in labels]
        long[new] = pd.concat(columns, ignore_index=True)
    return pass_origin(table, long, rows)


def _as_number(value: Any, has_points: bool) -> Any:
    if isinstance(value, str) and _WHOLE.fullmatch(value):
        return int(value)
    is_fraction = isinstance(value, str) and has_points and _FRACTION.fullmatch(value)
    return float(value) if is_fraction else value


def _recoded(table: pd.DataFrame, name: str, codes: Settings, key: str) -> pd.Series:
    """Replaces the listed values, all at once. The others stay, and "" makes a value missing."""
    values = column(table, name, key)
    places, distinct = values.factorize(sort=isinstance(values.dtype, pd.CategoricalDtype))
    old, wanted = distinct.tolist(), {spelt(each): new for each, new in codes.items()}
    if absent := sorted(wanted.keys() - set(map(spelt, old))):
        raise InputError(
            f"{bare(key)} names {listing(absent)}, which column {name!r} lacks. It has "
            f"{listing(old)}."
        )
    new = [wanted.get(spelt(each), each) for each in old]
    new = [None if each == "" else each for each in new]
    if all(is_number(each) or each == "" for each in codes.values()):
        # One word made the column text. Without it, the others may all be numbers.
        has_points = table.attrs.get("decimal", table.attrs.get("delimiter") == "," and ".") == "."
        numbers = [_as_number(each, has_points) for each in new]
        if all(each is None or is_number(each) for each in numbers):
            new = numbers
    if any(isinstance(each, str) for each in new):
        new = [None if each is None else spelt(each) for each in new]
    result = pd.Series(new).reindex(places).set_axis(table.index)
    if isinstance(values.dtype, pd.CategoricalDtype) and result.dtype.kind == "O":
        order = [each for each in dict.fromkeys(new) if each is not None]
        return result.astype(pd.CategoricalDtype(order))
    return result


def prepared(
    table: pd.DataFrame,
    source: Settings,
    key: str,
    wanted_rows: Callable[[pd.DataFrame], Mask],
) -> pd.DataFrame:
    """Takes the steps that come before rows are chosen: rename, split, unpivot and recode."""
    if "rename" in source:
        table = _renamed(table, source["rename"], f"{key}.rename")
    for split in source.get("split", []):
        table = _split(table, split, f"{key}.split", wanted_rows(table))
    if "unpivot" in source:
        table = _unpivoted(table, source["unpivot"], f"{key}.unpivot")
    for name, codes in source.get("recode", {}).items():
        recoded = table.assign(**{name: _recoded(table, name, codes, f"{key}.recode")})
        table = pass_origin(table, recoded)
    return table


def _refuse_rivals(table: pd.DataFrame, cells: pd.Series, pivot: Settings, key: str) -> None:
    """Refuses rows that compete for one cell, and names the columns that tell them apart."""
    if not (is_repeat := cells.duplicated()).any():
        return
    rivals = table[cells == cells[is_repeat].iloc[0]]
    place = ", ".join(f"{n} {show(rivals[n].iloc[0])}" for n in [*pivot["by"], *pivot["names"]])
    differing = [
        f"{name!r} ({listing(rivals[name].unique()[:3])})"
        for name in rivals.columns.drop(pivot["values"])
        if rivals[name].nunique(dropna=False) > 1
    ]
    remedy = "Nothing else tells them apart, so check the file and any recode."
    if differing:
        remedy = (
            f"They differ in {listing(differing, str)}. Choose one value of each dimension in "
            f"{bare(key.removesuffix('pivot') + 'keep')}, or add its column to the pivot's by."
        )
    raise InputError(f"{bare(key)} finds {len(rivals):,} rows for {place}.", remedy=remedy)


def titles_of(table: pd.DataFrame, pivot: Settings, key: str) -> pd.Series:
    """The name of the column to which the pivot takes each row's value."""
    parts = []
    for name in pivot["names"]:
        places, distinct = column(table, name, key).factorize(use_na_sentinel=False)
        parts.append(np.array(list(map(spelt, distinct.tolist())), dtype=object)[places])
    return pd.Series(map(" ".join, zip(*parts, strict=True)))


def pivoted(table: pd.DataFrame, pivot: Settings, key: str) -> pd.DataFrame:
    """Gives each id one row, with a column for each kind of value.

    Another column stays only if it is the same in all of each id's rows.
    """
    by, names, values = pivot["by"], pivot["names"], column(table, pivot["values"], key)
    if len({*by, *names, pivot["values"]}) <= len(by) + len(names):
        raise InputError(f"{bare(key)} names a column twice. Its names, values and by must differ.")
    for name in [*by, *names]:
        if (blank := is_blank(column(table, name, key))).any():
            raise InputError(
                f"Column {name!r} is empty in {blank.sum():,} of its rows, so {bare(key)} cannot "
                "place them. Leave them out with the key keep or drop, or use another column."
            )
    places, titles = titles_of(table, pivot, key).factorize()
    groups = table.groupby(by, sort=False, observed=True)
    rows = groups.ngroup().to_numpy()
    _refuse_rivals(table, pd.Series(rows * len(titles) + places, table.index), pivot, key)
    others = table.columns.drop([*names, pivot["values"]])
    steady = [name for name in others if name in by or groups[name].nunique(False).max() == 1]
    wide = table[steady].iloc[np.unique(rows, return_index=True)[1]].reset_index(drop=True)
    _require_new(wide, list(titles), key)
    columns = {
        title: values[places == place].set_axis(rows[places == place]).reindex(wide.index)
        for place, title in enumerate(titles)
    }
    return pd.concat([wide, pd.DataFrame(columns)], axis=1)


def _pairs(given: list[str], flag: str, form: str) -> list[tuple[str, str]]:
    parts = [each.partition("=") for each in given]
    if odd := [each for each, part in zip(given, parts, strict=True) if not all(part)]:
        raise InputError(f"--{flag} must have the form {form}, not {odd[0]!r}.")
    return [(name, value) for name, _, value in parts]


def shaping_keys(flags: Settings) -> Settings:
    """Turns a command's flags that shape a table, such as --keep sex=all, into a job's keys."""
    keys: Settings = {}
    for choice in ("keep", "drop"):
        for name, value in _pairs(flags.get(choice, []), choice, "COLUMN=VALUE"):
            keys.setdefault(choice, {}).setdefault(name, []).append(value)
    for turn in flags.keys() & {"pivot", "unpivot"}:
        [(names, values)] = _pairs([flags[turn]], turn, "NAMES=VALUES")
        keys[turn] = {"names": names, "values": values}
    if "pivot" in keys:
        if "area" not in flags:
            raise InputError("--pivot needs --area, and --time if there are several periods.")
        keys["pivot"]["by"] = [flags[name] for name in ("area", "time") if name in flags]
    return keys


def reshaping_hint(table: pd.DataFrame, source: Settings) -> str:
    """Says which of init's flags a table needs, if it is laid out like a known download."""
    first = str(table.columns[0])
    if re.search(r"[\\/]", first) and _packed_names(first) and "split" not in source:
        return (
            f"The first column packs several keys, and the periods run across. Delete the job, "
            f"and give init --split '{first}' "
            "--unpivot year=value, and --keep COLUMN=VALUE to choose one series."
        )
    by_fold = {str(name).casefold(): name for name in table.columns}
    for values, kinds in _LONG_LAYOUTS.items():
        for names in (by_fold[kind] for kind in kinds if kind in by_fold and values in by_fold):
            if table[names].nunique() > 1:
                return (
                    f"Column {by_fold[values]!r} holds several kinds of value: "
                    f"{listing(table[names].unique())}. To give each a column, delete the job and "
                    f"give init --pivot {names}={by_fold[values]} with --area (and --time), and "
                    "--keep COLUMN=VALUE to choose one series."
                )
    return ""
