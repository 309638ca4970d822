"""A job: its indicators, each with the shared settings and its own."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..common import InputError, as_list, bare, explaining, with_texts
from ..data import listing
from ..survey import ERROR_FORMS
from ._consistency import require_consistent
from ._poverty import benchmarked_names, request_of
from ._schema import (
    SAMPLING_ERRORS,
    SECTIONS,
    VERSION,
    checked,
    is_switch,
    require_known_keys,
)
from ._tables import Files, captured, load
from ._text import as_toml, read_toml
from ._values import UNDECIDED, Settings, one_or_list, text, undecided, wrong

_NAME = "{name}"
_ERROR_KEYS = {*ERROR_FORMS, "covariance", "effective_n"}


@dataclass(frozen=True)
class Job:
    indicators: dict[str, Settings]
    is_single: bool  # It lists no indicators, so its files need no folder of their own.
    directory: Path
    files: Files


def _require_version(document: Settings) -> None:
    if "version" not in document:
        raise InputError(
            f"The job must start with the line: version = {VERSION}. Put it above every section; "
            "`smallarea init` writes a whole job."
        )
    version = document["version"]
    if type(version) is int and version > VERSION:
        raise InputError(
            f"The job is of version {version}, and this smallarea reads version {VERSION}. "
            "Install a newer smallarea."
        )
    if isinstance(version, bool) or version not in (VERSION, str(VERSION)):
        raise wrong("version", f"the number {VERSION}", version)


def _as_section(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


def _overridden(shared: Settings, own: Settings) -> Settings:
    """Lays an indicator's own settings over the shared ones. `false` removes a section or key."""
    merged = dict(shared)
    for title, section in own.items():
        before, section = _as_section(merged.pop(title, {})), _as_section(section)
        if section is False:
            continue
        if not isinstance(before, dict) or not isinstance(section, dict):
            # Whichever is not a table is kept, for the schema to refuse.
            merged[title] = before if isinstance(section, dict) else section
            continue
        removed = {k for k, value in section.items() if value is False and not is_switch(title, k)}
        removed &= before.keys()
        if title == "model" and (errors := _ERROR_KEYS & section.keys() - removed):
            # An indicator's own sampling errors replace the shared ones, whatever their kind.
            needed = {key for form in errors for key in ERROR_FORMS.get(form, ())}
            superseded = {*SAMPLING_ERRORS, "effective_n"} - needed
            removed |= superseded - section.keys()
        merged[title] = {k: value for k, value in (before | section).items() if k not in removed}
    return merged


def _with_name(settings: Settings, name: str) -> Any:
    return with_texts(settings, lambda each: each.replace(_NAME, name))


def _matching(pattern: str, key: str, data: Any, files: Files) -> list[str]:
    """The names that, put in the pattern, give a column of the data."""
    if pattern.count(_NAME) != 1:
        raise wrong(key, f'text with {_NAME} in it once, such as "{_NAME}_se"', pattern)
    source = SECTIONS["data"](data, "data")
    source.pop("compute", None)  # Its keys may hold the indicator's name, which is not known yet.
    # Each indicator will give the file's warnings itself.
    columns = captured(lambda: load(source, "data", files))[0].columns
    before, after = map(re.escape, pattern.split(_NAME))
    found = [re.fullmatch(f"{before}(.+){after}", str(column)) for column in columns]
    if not any(found):
        raise InputError(
            f"{key} is {as_toml(pattern)}, which fits none of the columns ({listing(columns)})."
        )
    return [each[1] for each in found if each]


def _listed(entries: Any, shared: Settings, files: Files) -> dict[str, Settings]:
    if not (isinstance(entries, list) and entries and all(isinstance(e, dict) for e in entries)):
        is_of_poverty = "transform" in str(shared.get("model"))
        raise InputError(
            "Start each entry of indicators with [[indicators]], in double brackets.",
            remedy="A poverty map's indicators and line belong under [poverty]." * is_of_poverty,
        )
    indicators: dict[str, Settings] = {}
    refinable: set[str] = set()
    for place, entry in enumerate(entries, 1):
        key = f"indicators[{place}]"
        require_known_keys(entry, "name", "columns", key=key)
        own = {title: each for title, each in entry.items() if title in SECTIONS}
        if ("name" in entry) == ("columns" in entry):
            raise InputError(f"{bare(key)} needs either name or columns.")
        if isinstance(own.get("output"), dict) and "directory" in own["output"]:
            raise InputError(f"{key} cannot have its own output.directory: it gets a folder there.")
        if "name" in entry:
            names = one_or_list(text)(entry["name"], f"{key}.name")
        else:
            pattern, data = text(entry["columns"], f"{key}.columns"), _overridden(shared, own)
            names = _matching(pattern, f"{key}.columns", data.get("data", {}), files)
        if isinstance(names, str) and names in refinable:
            refinable.remove(names)
            indicators[names] = _overridden(indicators[names], own)
            continue
        for name in as_list(names):
            if name in indicators:
                raise InputError(
                    f"{key} repeats the name {name!r}. Rename it; or, to change one indicator of a "
                    "list or a pattern, name it once, in a later entry."
                )
            indicators[name] = _overridden(shared, own)
        if isinstance(names, list):
            refinable.update(names)
    return {name: _with_name(settings, name) for name, settings in indicators.items()}


def _checked(settings: Settings, name: str | None) -> Settings:
    with explaining(f"In the indicator {name!r}: " if name else ""):
        settings = checked(settings)
        require_consistent(settings)
        if "poverty" in settings:  # These mistakes need not wait for a census to be read.
            request = request_of(settings["poverty"])
            if "benchmark" in settings:
                benchmarked_names(settings["benchmark"], request)
    return settings


def job_of(document: Settings, name: str, folder: Path) -> Job:
    """Checks a parsed job. Its paths start from `folder`."""
    _require_version(document)
    require_known_keys(document, "version", "indicators")
    if open_keys := undecided(document):
        raise InputError(
            f"The job still has {UNDECIDED!r} in {', '.join(map(bare, open_keys))}. Fill that in, "
            "as the comments there describe."
        )
    shared, files = {k: each for k, each in document.items() if k in SECTIONS}, Files(folder)
    if is_single := "indicators" not in document:
        indicators = {name: _checked(shared, None)}
    else:
        listed = _listed(document["indicators"], shared, files)
        indicators = {each: _checked(settings, each) for each, settings in listed.items()}
    output = shared.get("output")
    directory = output.get("directory") if isinstance(output, dict) else None
    if directory is not None and _NAME in text(directory, "output.directory"):
        raise InputError(f"output.directory takes no {_NAME}: each indicator gets a folder there.")
    path = files.path(directory, "output.directory") if directory else folder / f"{name}-results"
    return Job(indicators, is_single, path, files)


def read_job(path: Path) -> Job:
    return job_of(read_toml(path), path.stem, path.parent)
