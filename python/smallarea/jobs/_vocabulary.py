"""Words the library's messages with a job's keys, or a command's flags, for Python's arguments."""

from __future__ import annotations

import ast
import re
import shlex
from collections.abc import Collection
from typing import Any

from ..common import Message, Part
from ._file_keys import READING
from ._schema import HOMES, SECTIONS, has_key
from ._text import as_toml

_RENAMED = {"poverty.names": "poverty.indicators"}
# These methods' arguments are the keys of a table within a section.
_METHODS = {
    "calibrate": "design.calibrate",
    "with_replicates": "design.make_replicates",
    "stepwise": "model.stepwise",
    "contrast": "compare.contrast",
    "standardise": "compare.standardise",
}
# Most flags are named like their keys. These keys' names would not tell them from others.
FLAGS = {
    "benchmark.data": "target_data",
    "benchmark.indicator": "target_indicator",
    "eblup.method": "eblup",
    "eblup.transform": "eblup_transform",
    "poverty.by": "grouping",
    "poverty.weights": "household_size",
}


def key_of(part: Part, section: str = "") -> str | None:
    """The job's key for the option that a part of a message names, if there is one.

    Several sections have a `by` or a `target`, so the one that the message is about comes first.
    """
    if has_key(section, part.option):
        return f"{section}.{part.option}"
    if part.option in _RENAMED:
        return _RENAMED[part.option]
    table, _, name = part.option.rpartition(".")
    if table in _METHODS:
        return f"{_METHODS[table]}.{name}"
    if table:
        # A key of an effect, say, has no one path, so it goes by its own name.
        return part.option if table in SECTIONS or part.text == part.option else name
    if name in READING:  # Any file can have reading options, so those keep their bare names.
        return name
    return f"{HOMES[name]}.{name}" if name in HOMES and name not in SECTIONS else None


def _read(value: str) -> Any:
    try:
        return ast.literal_eval(value)
    except (SyntaxError, ValueError):
        return None


def _as_key(key: str, value: str | None) -> str:
    if value is None:
        return key if "." in key else f"the key {key}"
    is_as_in_toml = _read(value) is None or value[0] in "-0123456789"
    return f"{key} = {value if is_as_in_toml else as_toml(_read(value))}"


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _as_flag(flag: str, value: str | None) -> str:
    if value is None:
        return flag
    given = _read(value)
    listed = given if isinstance(given, list) else [given if isinstance(given, str) else value]
    return " ".join(f"{flag} {shlex.quote(str(each))}" for each in listed)


def _worded(part: Part, flags: Collection[str], section: str) -> str:
    if part.in_job is not None:
        return in_flags(Message.of(part.in_job), flags)
    if (key := key_of(part, section)) is None:
        return part.text
    name = FLAGS.get(key, key.split(".")[-1])
    has_flag = name in flags and part.option.rpartition(".")[0] in ("", *SECTIONS)
    return _as_flag(flag_of(name), part.value) if has_flag else _as_key(key, part.value)


def in_flags(message: str, flags: Collection[str]) -> str:
    """A key that the command has no flag for stays a key."""
    section = found[1] if (found := re.search(r"\bIn \[(\w+)\]: ", message)) else ""
    return "".join(_worded(part, flags, section) for part in Message(message).parts)


def in_keys(message: str) -> str:
    return in_flags(message, ())
