"""A job's tables: read once, cut to their rows, joined by id, and given computed columns."""

from __future__ import annotations

import ast
import os
import re
from collections.abc import Callable
from contextvars import Context
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..common import FileError, Floats, InputError, Mask, as_path, bare, message_of, recording, warn
from ..data import (
    column,
    counting_note,
    is_blank,
    listing,
    near_miss,
    numbers_in,
    pass_origin,
    refuse_rows,
    require_unique,
    rows_in_file,
)
from ..io import CensusFile, read_table
from ._file_keys import READING
from ._labels import column_like, spelt
from ._mistakes import is_of_dropped_total, totals_set_aside
from ._reshaping import pivoted, prepared, titles_of
from ._values import Settings, closest

_Result = TypeVar("_Result")
MAP_SUFFIXES = (".geojson", ".gpkg", ".shp")
_MOST_KEPT = 8  # A small cache keeps memory flat when each indicator has a file of its own.
_Read = tuple[pd.DataFrame, list[Warning]]
_FUNCTIONS = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
}
# Python would respell a name such as µ, so every name is set aside before parsing.
_COLUMN_NAME = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d]\w*)(?!\w|\s*\()")


def captured(work: Callable[[], _Result]) -> tuple[_Result, list[Warning]]:
    """Runs `work`, and returns its result and its warnings, which nobody else hears of.

    It runs in an empty context, where formulas are not restricted, so `work` must read none.
    """

    def recorded() -> tuple[_Result, list[Warning]]:
        with recording(silently=True) as raised:
            return work(), raised

    return Context().run(recorded)


def _read_map(path: Path) -> Any:
    if path.suffix.lower() not in MAP_SUFFIXES:
        raise InputError(f"{str(path)!r} must be one of {', '.join(MAP_SUFFIXES)}.")
    try:
        import geopandas  # type: ignore[import-untyped, unused-ignore]
    except ImportError:
        raise InputError(f"Reading {str(path)!r} needs GeoPandas: pip install geopandas") from None
    try:
        return geopandas.read_file(path.resolve())
    except Exception as error:  # Each of GeoPandas's engines has errors of its own.
        raise InputError(f"{str(path)!r} cannot be read as a map: {error}") from None


class Files:
    """The files that a job names, found from its folder and read once for all its indicators."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._kept: dict[str, _Read] = {}
        self._stamps: dict[Path, tuple[int, int]] = {}
        self._censuses: dict[str, CensusFile] = {}

    @property
    def read(self) -> list[Path]:
        return [*self._stamps, *(Path(each.path).resolve() for each in self._censuses.values())]

    def path(self, given: str, key: str) -> Path:
        as_it_stands = self._folder / as_path(given, key)
        if os.name == "nt" or os.path.exists(as_it_stands):
            return as_it_stands
        if re.match(r"[A-Za-z]:[\\/]|\\\\", given):
            raise InputError(
                f"{bare(key)} is the Windows path {given}, which this system cannot reach. Give "
                "the path from the job's own folder; under WSL, the drive C: is /mnt/c."
            )
        return self._folder / as_path(given.replace("\\", "/"), key)

    def _existing(self, given: str, key: str) -> Path:
        path = self.path(given, key)
        if not os.path.isfile(path):
            beside = os.listdir(path.parent) if os.access(path.parent, os.R_OK | os.X_OK) else []
            close = closest(path.name, set(beside) - {path.name})
            hint = f"Did you mean {close!r}?" if close else "A job's paths start from its folder."
            raise FileError(f"{bare(key)} names {str(path)!r}, and there is no such file. {hint}")
        return path

    def _cached(self, path: Path, how: str, read: Callable[[], pd.DataFrame]) -> _Read:
        name = f"{path} {how}"
        if name not in self._kept:
            status = path.stat()
            stamp = status.st_mtime_ns, status.st_size
            # Otherwise an indicator's targets could come from one version, and its fit another.
            if self._stamps.setdefault(path.resolve(), stamp) != stamp:
                raise InputError(f"{str(path)!r} changed during the run. Run the job again.")
            # Copying consolidates the table's columns in memory.
            self._kept[name] = captured(lambda: read().copy())
        table, raised = self._kept[name] = self._kept.pop(name)  # The latest used goes last.
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return table.copy(deep=False), raised

    def table(self, source: Settings, key: str) -> pd.DataFrame:
        path = self._existing(source["file"], key)
        options = {name: value for name, value in source.items() if name in READING}
        table, raised = self._cached(path, repr(options), partial(read_table, path, **options))
        for warning in raised:
            if not is_of_dropped_total(warning, source.get("drop", {})):
                warn(message_of(warning), type(warning))
        return table

    def census(self, source: Settings, key: str) -> CensusFile | None:
        """The file to stream, or None if its format or the job's changes to it need it whole."""
        path = self.path(source["file"], key)
        path = path if path.is_dir() else self._existing(source["file"], key)
        options = {name: value for name, value in source.items() if name in READING}
        changes = sorted(source.keys() - {"file", *options})
        if changes and path.is_dir():
            raise InputError(
                f"{key}.{changes[0]} needs the census in one file, and {str(path)!r} is a folder. "
                "Name one of its parts, or make the change in the files."
            )
        if changes or not CensusFile.can_stream(path):
            return None
        # One digest serves every indicator, so a census that changes during the run is refused.
        if (name := f"{path} {options}") not in self._censuses:
            self._censuses[name] = CensusFile.of(path, **options)
        return self._censuses[name]

    def saved(self, given: str, key: str) -> Path:
        """The path of a saved result, which the job's own results must not replace."""
        status = (path := self._existing(given, key)).stat()
        self._stamps[path.resolve()] = status.st_mtime_ns, status.st_size
        return path

    def map(self, given: str, key: str) -> Any:
        path = self._existing(given, key)
        return self._cached(path, "map", partial(_read_map, path))[0]


def _computed(expression: str, table: pd.DataFrame, key: str) -> Floats:
    """Evaluates arithmetic on columns, giving a missing value wherever one of them has one.

    The text is interpreted here, and never run by Python.
    """
    columns: dict[str, Floats] = {}

    def set_aside(name: re.Match[str]) -> str:
        columns[alias := f"_{len(columns)}"] = numbers_in(table, name[1] or name[2], key)
        return alias

    def value(node: ast.AST) -> Any:
        match node:
            case ast.Constant(value=int() | float() as constant):
                return float(constant)
            case ast.Name(id=alias):
                return columns[alias]
            case ast.UnaryOp(op=operator, operand=operand):
                return _OPERATORS[type(operator)](value(operand))
            case ast.BinOp(left=left, op=operator, right=right):
                return _OPERATORS[type(operator)](value(left), value(right))
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
                return _FUNCTIONS[name](value(argument))
        raise KeyError(node)

    code = _COLUMN_NAME.sub(set_aside, expression).strip()
    try:
        with np.errstate(all="ignore"):
            values: Floats = np.zeros(len(table)) + value(ast.parse(code, mode="eval").body)
    except (SyntaxError, ValueError, KeyError, RecursionError, OverflowError):
        raise InputError(
            f"{key} cannot be read: {expression!r}. It can use columns, numbers, brackets, "
            f"+ - * / ** and {', '.join(_FUNCTIONS)}. Put a name with spaces in `backticks`."
        ) from None
    missing = np.isnan([np.zeros(len(table)), *columns.values()]).any(axis=0)
    refuse_rows(
        table.rename_axis("row"),
        ~np.isfinite(values) & ~missing,
        f"{key} is not finite",
        f"{counting_note(table)}Look for a division by zero, or the log or root of a negative "
        "number.",
    )
    return np.where(missing, np.nan, values)


def _has(table: pd.DataFrame, name: str, wanted: list[object], key: str) -> Mask:
    values = column(table, name, key)
    spellings = {each: spelt(each) for each in values.dropna().unique().tolist()}
    asked = set(map(spelt, wanted))
    if absent := sorted(asked - {*spellings.values(), *totals_set_aside(table)}):
        raise InputError(
            f"{bare(key)} names {listing(absent)}, which column {name!r} lacks. It has "
            f"{listing(spellings)}."
        )
    return np.array(values.isin([each for each, text in spellings.items() if text in asked]))


def _is_chosen(table: pd.DataFrame, source: Settings, key: str) -> Mask:
    chosen = np.ones(len(table), dtype=bool)
    for name, wanted in source.get("keep", {}).items():
        chosen &= _has(table, name, wanted, f"{key}.keep")
    for name, unwanted in source.get("drop", {}).items():
        chosen &= ~_has(table, name, unwanted, f"{key}.drop")
    return chosen


def _chosen_rows(table: pd.DataFrame, source: Settings, key: str) -> pd.DataFrame:
    chosen = _is_chosen(table, source, key)
    if len(table) and not chosen.any():
        raise InputError(f"{key}.keep and {key}.drop leave no row. Change them.")
    return (
        table if chosen.all() else pass_origin(table, table[chosen].reset_index(drop=True), chosen)
    )


def _ids(table: pd.DataFrame, on: list[str], file: str) -> pd.Index:
    for name in on:
        if (blank := is_blank(table[name])).any():
            where = rows_in_file(table, np.flatnonzero(blank))
            raise InputError(
                f"Column {name!r} of {file!r} is empty in {blank.sum():,} of its rows, which then "
                f"cannot be matched. Give each row its id{where and f' ({where})'}."
            )
    return pd.MultiIndex.from_frame(table[on]) if len(on) > 1 else pd.Index(table[on[0]])


def _spelt_rows(table: pd.DataFrame, names: list[str]) -> list[tuple[str, ...]]:
    return list(zip(*(map(spelt, table[name].tolist()) for name in names), strict=True))


def _still_wanted(
    extra: pd.DataFrame, read: pd.DataFrame, source: Settings, join: Settings, key: str
) -> Mask:
    """Marks the joined file's extra rows that the first file's keep and drop do not rule out."""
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
    """Adds another file's columns by id. `read` is the first file before any row was left out."""
    other, on, theirs, file = load(join, key, files), join["on"], join["file"], source["file"]
    if not on:
        raise InputError(f"{key}.on is empty. Name the columns of ids that both files have.")
    for name in on:
        known = column(table, name, f"{key}.on, for {file!r},")
        values = column(other, name, f"{key}.on, for {theirs!r},")
        # Numeric ids become text if the other file's are, since text can hold any further id.
        if known.dtype.kind in "iuf" and values.dtype.kind not in "iuf":
            table = table.assign(**{name: column_like(known, values)})
        else:
            other = other.assign(**{name: column_like(values, known)})
    wanted, offered = _ids(table, on, file).tolist(), _ids(other, on, theirs)
    require_unique(offered, repr(theirs))
    place = {each: row for row, each in enumerate(offered.tolist())}
    if absent := [each for each in dict.fromkeys(wanted) if each not in place]:
        advice = "Add them there, or leave them out with the key drop."
        sides = repr(file), repr(theirs), "Write them alike."
        raise InputError(
            f"{theirs!r} has no row for {' and '.join(on)} {listing(absent)} of {file!r}."
            + near_miss(absent, list(place), *sides, matched=wanted, otherwise=advice)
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


def extended(
    table: pd.DataFrame, read: pd.DataFrame, source: Settings, key: str, files: Files
) -> pd.DataFrame:
    """Adds a source's joined and computed columns to the rows that were kept of those `read`."""
    for place, join in enumerate(source.get("join", []), 1):
        joined = _joined(table, read, source, join, f"{key}.join[{place}]", files)
        table = pass_origin(table, joined)
    for name, expression in source.get("compute", {}).items():
        if name in table.columns:
            raise InputError(f"{key}.compute would replace the column {name!r}. Use a new name.")
        values = _computed(expression, table, f"{key}.compute.{name}")
        added = pd.concat([table, pd.Series(values, table.index, name=name)], axis=1)
        table = pass_origin(table, added)
    return table


def _choices(source: Settings, applies: Callable[[str], bool]) -> Settings:
    """The part of a source's keep and drop that is about certain columns."""
    return {
        choice: {name: each for name, each in source.get(choice, {}).items() if applies(name)}
        for choice in ("keep", "drop")
    }


def load(source: Settings, key: str, files: Files) -> pd.DataFrame:
    def wanted_so_far(table: pd.DataFrame) -> Mask:
        final = set(table.columns).difference(source.get("recode", ()))
        return _is_chosen(table, _choices(source, final.__contains__), key)

    read = prepared(files.table(source, key), source, key, wanted_so_far)
    if "pivot" not in source:
        return extended(_chosen_rows(read, source, key), read, source, key, files)
    # Only a choice by one of the pivot's new columns waits for it.
    titles = set(titles_of(read, source["pivot"], f"{key}.pivot")).difference(read.columns)
    long = _chosen_rows(read, _choices(source, lambda name: name not in titles), key)
    wide = pivoted(long, source["pivot"], f"{key}.pivot")
    table = _chosen_rows(wide, _choices(source, titles.__contains__), key)
    return extended(table, read, source, key, files)
