"""A first job for a data file: what was stated, what can be guessed, and what must be asked."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ..common import InputError
from ..data import column, listing
from ._capturing import captured
from ._files import Files
from ._flags import document_of, source_of
from ._formulas import require_plain_meaning
from ._guessing import of_direct_estimates, of_microdata, possible_margins
from ._margins import warn_of_contrary_names
from ._schema import SECTIONS
from ._tables import load
from ._totals_row import total_to_drop
from ._values import UNDECIDED, Settings, choice

_ERRORS = ("se", "variance", "moe")
_DESIGN = ("weight", "strata", "psu")
_REQUIRED = {
    "area": ["area", "kind"],
    "unit": ["population", "area", "population_kind", "family"],
    "block": ["population", "levels", "size"],
    "cell": ["population", "area", "cells", "size", "family"],
}
_COLUMNS = ("area", "estimate", "covariate", *_ERRORS, "size", "time", "label", "by", *_DESIGN)


@dataclass(frozen=True)
class Draft:
    document: Settings
    tables: dict[str, pd.DataFrame]  # by section
    guessed: Settings  # by the flags' names
    asked: list[str]  # flags whose keys hold a question mark
    margins: list[str]  # columns that may hold the sampling errors, if those are asked for


def _data(facts: Settings, files: Files) -> pd.DataFrame:
    return load(SECTIONS["data"](source_of(facts), "data"), "data", files)


def _require_columns(facts: Settings, tables: dict[str, pd.DataFrame]) -> None:
    if "population" not in tables and facts.get("model", "area") != "area":
        return  # they may be in the file that is not named yet
    names = pd.DataFrame(columns=list({name: 0 for each in tables.values() for name in each}))
    for flag in (*_COLUMNS, "cells", "levels"):
        given = facts.get(flag, [])
        for name in given if isinstance(given, list) else [given]:
            column(names, name, f"--{flag}")


def _guesses(facts: Settings, tables: dict[str, pd.DataFrame], is_microdata: bool) -> Settings:
    kind, data = facts.get("model", "area"), tables["data"]
    if is_microdata:
        found = of_microdata(data, tables.get("population"), facts)
        unused = {"cell": ("strata", "psu"), "block": ("area",)}.get(kind, ())
        return {name: value for name, value in found.items() if name not in unused}
    found = of_direct_estimates(data, facts)
    if kind == "block":
        used = ("estimate", "moe_level", "title", *_ERRORS)
        return {name: value for name, value in found.items() if name in used}
    if drop := total_to_drop(data, *((facts | found).get(name) for name in ("area", "label"))):
        found["drop"] = drop
    return found


def _needed(facts: Settings, is_microdata: bool) -> list[str]:
    kind = facts.get("model", "area")
    needed = ["estimate", *_REQUIRED[kind]]
    if facts.get("link") == "undercount":
        needed = [*(name for name in needed if name != "kind"), "size"]
    if not is_microdata and not facts.keys() & set(_ERRORS):
        needed.append("se")
    needed += ["moe_level"] * ("moe" in facts) + ["target"] * ("by" in facts)
    is_weighted = facts.get("kind") == "mean" and "target" in facts
    needed += ["size"] * is_weighted + ["weight"] * (is_microdata and kind != "cell")
    if facts.get("population_kind") == "cells":
        needed.append("size")
    return [name for name in dict.fromkeys(needed) if name not in facts]


def _require_target_for_each(facts: Settings, tables: dict[str, pd.DataFrame]) -> None:
    """`facts` has a number as the target."""
    for flag in ("by", "time"):
        name = facts.get(flag)
        groups = [table[name].dropna().unique() for table in tables.values() if name in table]
        if groups and len(groups[-1]) > 1:  # the population's, if it has the column
            overall = " For one figure for all areas, leave --by out." * (flag == "by")
            raise InputError(
                f"--target is one figure, but each of the groups in column {name!r} needs its own: "
                f"{listing(groups[-1])}. Name a file with a row for each in --target-data, and its "
                f"column in --target; or give --target direct.{overall}"
            )


def draft(stated: Settings, folder: Path) -> Draft:
    """`stated` is by the flags' names, and its paths start from `folder`."""
    facts, files = dict(stated), Files(folder)
    kind = facts["model"] = choice(*_REQUIRED)(facts.get("model", "area"), "--model")
    if len(errors := [f"--{name}" for name in _ERRORS if name in facts]) > 1:
        raise InputError(f"Give one of {' and '.join(errors)}, and not more.")
    tables = {"data": captured(lambda: _data(facts, files))[0]}
    if "population" in facts:
        tables["population"] = load({"file": facts["population"]}, "--population", files)
    _require_columns(facts, tables)
    if left := facts.get("formula", "").partition("~")[0].strip(" `"):
        facts.setdefault("estimate", left)
    is_microdata = kind in ("unit", "cell") or bool(facts.keys() & set(_DESIGN))
    guessed = _guesses(facts, tables, is_microdata)
    _data(facts | guessed, files)  # for the warnings that the guesses do not answer
    asked = _needed(facts | guessed, is_microdata)
    document = document_of(facts | guessed | dict.fromkeys(asked, UNDECIDED))
    if not isinstance(document.get("benchmark", {}).get("target", ""), str):
        _require_target_for_each(facts | guessed, tables)
    if "formula" in facts:
        require_plain_meaning(facts["formula"], list(tables.values()))
    warn_of_contrary_names(facts | guessed)
    margins = possible_margins(tables["data"]) if "se" in asked else []
    return Draft(document | {"fit": {"seed": 1}}, tables, guessed, asked, margins)
