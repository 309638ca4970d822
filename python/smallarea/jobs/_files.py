"""The files that a job names: found from its folder, and read once for all its indicators."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ..common import FileError, InputError, as_path, warn
from ..io import read_table
from ._capturing import captured
from ._schema import READING
from ._totals_row import is_of_dropped_total
from ._values import Settings, closest

MAP_SUFFIXES = (".geojson", ".gpkg", ".shp")
_MOST_KEPT = 8  # so that memory stays flat when each indicator has a file of its own
_Read = tuple[pd.DataFrame, list[Warning]]


def _read_map(path: Path) -> Any:
    if path.suffix.lower() not in MAP_SUFFIXES:
        raise InputError(f"{str(path)!r} must be one of {', '.join(MAP_SUFFIXES)}.")
    try:
        import geopandas  # type: ignore[import-untyped, unused-ignore]
    except ImportError:
        raise InputError(f"Reading {str(path)!r} needs GeoPandas: pip install geopandas") from None
    try:
        return geopandas.read_file(path.resolve())
    except Exception as error:  # each of its engines has errors of its own
        raise InputError(f"{str(path)!r} cannot be read as a map: {error}") from None


class Files:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._kept: dict[str, _Read] = {}
        self._stamps: dict[Path, tuple[int, int]] = {}

    @property
    def read(self) -> list[Path]:
        return list(self._stamps)

    def path(self, given: str, key: str) -> Path:
        as_it_stands = self._folder / as_path(given, key)
        if os.name == "nt" or os.path.exists(as_it_stands):
            return as_it_stands
        if re.match(r"[A-Za-z]:[\\/]|\\\\", given):
            raise InputError(
                f"{key} is the Windows path {given}, which this system cannot reach. Give the path "
                "from the job's own folder; under WSL, the drive C: is /mnt/c."
            )
        return self._folder / as_path(given.replace("\\", "/"), key)

    def _existing(self, given: str, key: str) -> Path:
        path = self.path(given, key)
        if not os.path.isfile(path):
            beside = os.listdir(path.parent) if os.access(path.parent, os.R_OK | os.X_OK) else []
            close = closest(path.name, set(beside) - {path.name})
            hint = f"Did you mean {close!r}?" if close else "A job's paths start from its folder."
            raise FileError(f"{key} names {str(path)!r}, and there is no such file. {hint}")
        return path

    def _cached(self, path: Path, how: str, read: Callable[[], pd.DataFrame]) -> _Read:
        name = f"{path} {how}"
        if name not in self._kept:
            status = path.stat()
            stamp = status.st_mtime_ns, status.st_size
            # Otherwise an indicator's targets could come from one version, and its fit another.
            if self._stamps.setdefault(path.resolve(), stamp) != stamp:
                raise InputError(f"{str(path)!r} changed during the run. Run the job again.")
            self._kept[name] = captured(lambda: read().copy())  # which joins its columns in memory
        table, raised = self._kept[name] = self._kept.pop(name)
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return table.copy(deep=False), raised

    def table(self, source: Settings, key: str) -> pd.DataFrame:
        path = self._existing(source["file"], key)
        options = {name: value for name, value in source.items() if name in READING}
        table, raised = self._cached(path, repr(options), partial(read_table, path, **options))
        for warning in raised:
            if not is_of_dropped_total(str(warning), source.get("drop", {})):
                warn(str(warning), type(warning))
        return table

    def map(self, given: str, key: str) -> Any:
        path = self._existing(given, key)
        return self._cached(path, "map", partial(_read_map, path))[0]
