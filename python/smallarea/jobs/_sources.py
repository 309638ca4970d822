"""The files behind an indicator, as its report names them."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import PureWindowsPath
from typing import Any

from ._values import Settings

_TITLES = {
    "data": "data file",
    "population": "population file",
    "model": "model's file",
    "benchmark": "file of targets",
}


def _names(value: Any, key: str | None = None) -> Iterator[str]:
    if isinstance(value, list):
        for each in value:
            yield from _names(each, key)
    elif isinstance(value, dict):
        if key in ("data", "population", "join", "graph", "covariance") and "file" in value:
            # Folders can name people, and reports are passed on. A job's paths may have / or \.
            name = PureWindowsPath(value["file"]).name
            yield f"{name} (sheet {value['sheet']})" if "sheet" in value else name
        for inner in ("join", "data", "effects", "graph", "covariance"):
            yield from _names(value.get(inner), inner)


def sources_of(settings: Settings) -> dict[str, str]:
    found = {title: _names(settings.get(key), key) for key, title in _TITLES.items()}
    listed = {title: ", ".join(dict.fromkeys(names)) for title, names in found.items()}
    return {title: names for title, names in listed.items() if names}
