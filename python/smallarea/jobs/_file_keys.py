"""The keys that name a file, say how to read it, and make a job's table of it."""

from __future__ import annotations

from dataclasses import replace

from ._values import (
    Check,
    Plain,
    Table,
    any_text,
    choice,
    either,
    label,
    named,
    one_or_list,
    several,
    text,
    truth,
    whole,
)

_codes = several(Plain("text or a number", (str, int, float)))

READING: dict[str, Check] = {
    "format": text,
    "member": text,
    "sheet": Plain("a sheet's name or number", (str, int)),
    "encoding": text,
    "delimiter": any_text,
    "decimal": any_text,
    "thousands": any_text,
    "header": one_or_list(whole(0)),
    "skip": several(whole(1)),
    "last_row": whole(1),
    **dict.fromkeys(["columns", "text", "numbers"], several(text)),
    "missing": either(_codes, table=named(_codes)),
}
_rows = named(several(label))
_SPLIT = Table(
    {"column": text, "into": either(several(text)), "separator": Plain("text", (str,), bool)},
    ["column"],
    "column",
)
_pattern = Plain('text with one star, such as "rate_*"', (str,), lambda each: each.count("*") == 1)
_UNPIVOT = Table(
    {"names": text, "values": either(text, table=named(_pattern))}, ["names", "values"]
)
_PIVOT = Table(
    {"names": either(several(text)), "values": text, "by": either(several(text))},
    ["names", "values", "by"],
)
# These keys apply in this order.
SHAPING: dict[str, Check] = {
    "rename": named(text),
    "split": several(_SPLIT),
    "unpivot": _UNPIVOT,
    "recode": named(named(Plain("text or a number", (str, int, float)))),
    "keep": _rows,
    "drop": _rows,
    "pivot": _PIVOT,
}
FILE = Table({"file": text, **READING, **SHAPING}, ["file"], "file")
_JOIN = Table(
    {**FILE.keys, "on": several(text), "extra": choice("refuse", "ignore", "add")}, ["file", "on"]
)
SOURCE = replace(FILE, keys={**FILE.keys, "join": several(_JOIN), "compute": named(text)})
RAKED = Table(
    {
        "margins": either(several(SOURCE)),
        **dict.fromkeys(["start", "areas"], SOURCE),
        "cells": several(text),
        **dict.fromkeys(["weight", "start_by"], text),
        **dict.fromkeys(["rescale", "smooth"], truth),
        **{name: SOURCE.keys[name] for name in ("join", "compute")},
    }
)
