"""Drafts a first job from a command's flags and a data file.

Throughout, `facts` holds what is known so far, under the names of the flags.
"""

from __future__ import annotations

import keyword
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ..common import InputError, as_list, recording, warn
from ..data import column, listing, numbers_in
from ..models import Request
from ..spec import FAMILIES
from ..survey import (
    ERROR_COLUMNS,
    ERROR_FORMS,
    ERROR_OPTIONS,
    UNKNOWN_MEASURE,
    Samples,
    standard_errors,
    warn_of_contrary_names,
)
from ._censuses import FIRST_ROWS, Outline, chunks_of
from ._file_keys import READING, SHAPING
from ._guessing import of_direct_estimates, of_microdata, possible_errors, replicate_pattern
from ._mistakes import require_plain_meaning, total_to_drop
from ._poverty_drafting import (
    POVERTY_FLAGS,
    as_poverty_map,
    line_columns,
    looks_like_income,
    needed_for_poverty,
    of_poverty_map,
)
from ._reshaping import reshaping_hint
from ._schema import HOMES, SECTIONS, VERSION
from ._tables import Files, captured, load
from ._values import UNDECIDED, Settings, choice
from ._vocabulary import FLAGS, flag_of

_NOT_KEYS = ("model", "estimate", "covariate", "target_data", "population", "file")
ERRORS = tuple(ERROR_FORMS)
_DESIGN = ("weight", "strata", "psu")
_REQUIRED = {
    "area": ["area", "kind"],
    "unit": ["population", "area", "population_kind", "family"],
    "block": ["population", "levels", "size"],
    "cell": ["population", "area", "cells", "size", "family"],
}
_COLUMNS = (
    "area",
    "estimate",
    "covariate",
    *ERROR_COLUMNS,
    "size",
    "time",
    "label",
    "by",
    *_DESIGN,
)
_AMOUNTS = ("n", "effective_n", "trials", "exposure")
_KEYS = {flag: key.split(".") for key, flag in FLAGS.items()}
# Until the errors' level or unit is known, these show roughly how large they are.
_TYPICAL: Settings = {"moe_level": 0.93, "ci_level": 0.95, "rse_unit": "percent"}


def _in_formula(name: str) -> str:
    if "`" in name:
        raise InputError(
            f"A formula cannot name the column {name!r}, with its backtick. Rename it."
        )
    is_plain = name.isidentifier() and name.isascii() and not keyword.iskeyword(name)
    return name if is_plain or name == UNDECIDED else f"`{name}`"


def _formula_of(facts: Settings) -> str:
    given = facts.get("formula")
    if given is None:
        terms = " + ".join(map(_in_formula, facts.get("covariate", []))) or "1"
    elif "covariate" in facts:
        raise InputError("Give the covariates in --formula or with --covariate, and not in both.")
    else:
        left, tilde, terms = given.partition("~")
        if not tilde:
            raise InputError(f"--formula must have the form 'estimate ~ x1 + x2', not {given!r}.")
        if left.strip() and left.strip(" `") != facts.get("estimate", left.strip(" `")):
            raise InputError("--estimate differs from the left side of --formula. Leave it out.")
        if left.strip():
            return str(given)
    return f"{_in_formula(facts.get('estimate', UNDECIDED))} ~ {terms.strip()}"


def _target(given: str, has_file: bool) -> Any:
    if has_file or given in ("direct", UNDECIDED):
        return given
    if re.fullmatch(r"[-+]?\d{1,15}", given):
        return int(given)
    try:
        if math.isfinite(value := float(given)):
            return value
    except ValueError:
        pass
    raise InputError(
        f"--target is {given!r}. Give a number without separators or units, such as 1234567.5; "
        "the word direct; or a column of the file in --target-data."
    )


def _source_of(facts: Settings) -> Settings:
    return {name: facts[name] for name in ("file", *READING, *SHAPING) if name in facts}


def document_of(facts: Settings) -> Settings:
    """Sorts the flags' values into a job's sections."""
    kind = facts.get("model", "area")
    document: Settings = {
        "version": VERSION,
        "data": _source_of(facts),
        "model": {"type": kind, "formula": _formula_of(facts)},
    }
    if kind == "unit":
        document["design"] = {}
    if "population" in facts:
        document["population"] = {"file": facts["population"]}
    has_plain_weights = kind == "cell" and not facts.keys() & {"strata", "psu"}
    for name, value in facts.items():
        if name not in (*_NOT_KEYS, "formula", *document["data"]):
            section, key = _KEYS.get(name) or (HOMES[name], name)
            section = "model" if name == "weight" and has_plain_weights else section
            document.setdefault(section, {})[key] = value
    if "poverty" in document:
        document.setdefault("output", {})["save_data"] = True
    if "target_data" in facts:
        document.setdefault("benchmark", {})["data"] = facts["target_data"]
    if "benchmark" in document:
        if "target" not in facts:
            raise InputError(
                "A benchmark needs --target: a number, the word direct, or a column of the file in "
                "--target-data."
            )
        document["benchmark"]["target"] = _target(facts["target"], "target_data" in facts)
    return document


@dataclass(frozen=True)
class Draft:
    """A job that may still hold question marks.

    `tables` is by section, and has only the first rows of a streamed census. `guessed` is by flag.
    `asked` lists the flags that are still needed. If the sampling errors are among them,
    `candidates` lists the columns that may hold them, by their form.
    """

    document: Settings
    tables: dict[str, pd.DataFrame]
    outlines: dict[str, Outline]
    guessed: Settings
    asked: list[str]
    candidates: dict[str, list[str]]
    hint: str  # It says how to reshape the table, or to ask for a poverty map.
    left_out: list[str]  # Each names a column that was not guessed as a covariate, and says why.


def _data(facts: Settings, files: Files) -> pd.DataFrame:
    return load(SECTIONS["data"](_source_of(facts), "data"), "data", files)


def _takes_effective_sizes(facts: Settings) -> bool:
    """Whether the model is of areas, with a family in the place of stated sampling errors."""
    return "effective_n" in facts and facts.get("model", "area") == "area"


def _can_choose_link(facts: Settings, table: pd.DataFrame) -> bool:
    """Whether a table's estimates show what they measure. Those from 0 to 100 may not."""
    try:
        estimate, error = facts["estimate"], next(key for key in ERRORS if key in facts)
        values = numbers_in(table, estimate, "")
        with recording(silently=True):  # The model will give any warning.
            variance = standard_errors(table, values, error, _TYPICAL | facts) ** 2
        given: Settings = {
            "n": facts.get("n"),
            "size": None,
            "is_total": facts.get("kind") == "total",
        }
        Samples.read(table, estimate, values, variance, **given, pools=False, link="auto")
    except InputError as refusal:
        return refusal.code != UNKNOWN_MEASURE
    except (KeyError, StopIteration):  # The columns are not named yet.
        pass
    return True


def _automatic(facts: Settings, data: pd.DataFrame, is_microdata: bool) -> Settings:
    """The family and the link that a new job for areas has, unless the flags name them."""
    if facts["model"] == "block" and "family" not in facts:
        return {"family": "auto"}
    if facts["model"] != "area" or _takes_effective_sizes(facts):
        return {}
    # An EBLUP would take an automatic link as a transformation that nobody asked for.
    if facts.get("link") == "undercount" or facts.keys() & {"eblup", "eblup_transform"}:
        return {}
    is_clear = is_microdata or facts.get("family") in FAMILIES.keys() - {"normal"}
    is_clear = is_clear or _can_choose_link(facts, data)
    automatic = {"family": "auto", "link": "auto" if is_clear else "identity"}
    return {name: value for name, value in automatic.items() if name not in facts}


def _with_periods(facts: Settings, tables: dict[str, pd.DataFrame]) -> Settings:
    """Gives each period of an area model a level, without which a common trend is flattened.

    A period without data has no such level, and a covariate of the periods already gives one.
    """
    time, data, estimate = facts.get("time"), tables["data"], facts.get("estimate")
    if facts["model"] != "area" or "formula" in facts or time not in data:
        return facts
    surveyed = set(data[time][data[estimate].notna()] if estimate in data else data[time])
    dated = [table for table in tables.values() if time in table]
    if len(surveyed) < 2 or any(table[time].nunique() > len(surveyed) for table in dated):
        return facts
    for table in dated:
        covariates = [name for name in facts.get("covariate", []) if name in table]
        if any(table[name].groupby(table[time]).nunique().max() <= 1 for name in covariates):
            return facts
    terms = [*map(_in_formula, facts.get("covariate", [])), f"C({_in_formula(facts['time'])})"]
    others = {name: value for name, value in facts.items() if name != "covariate"}
    return others | {"formula": f"~ {' + '.join(terms)}"}


def _require_columns(facts: Settings, tables: dict[str, pd.DataFrame]) -> None:
    if "population" not in tables and facts.get("model", "area") != "area":
        return  # The columns may be in the file that is not named yet.
    names = pd.DataFrame(columns=list({name: 0 for each in tables.values() for name in each}))
    for flag in (*_COLUMNS, *_AMOUNTS, "cells", "levels"):
        for name in as_list(facts.get(flag, [])):
            # A design counts each area's respondents itself, as n.
            if (flag, name) != ("effective_n", "n") or not facts.keys() & set(_DESIGN):
                column(names, name, flag_of(flag))
    groupings = [name for name in facts.get("grouping", []) if name != "all"]
    of_census = {
        "--household-size": as_list(facts.get("household_size", [])),
        "--line": line_columns(facts),
        "--grouping": groupings,
        "--covariate": facts.get("covariate", []) if "transform" in facts else [],
    }
    for flag, listed in of_census.items():
        for name in listed:
            column(tables["population"], name, f"{flag}, for the census,")


def _population(facts: Settings, files: Files) -> tuple[pd.DataFrame, Outline]:
    source = {"file": facts["population"]}
    if "transform" in facts and (census := files.census(source, "--population")):
        first = captured(lambda: census.preview(FIRST_ROWS))[0]
        return first, Outline.of(chunks_of(census, list(first.columns)))
    table = load(source, "--population", files)
    return table, Outline.of([table])


def _hint(facts: Settings, sample: pd.DataFrame) -> str:
    is_possible = "population" in facts and facts["model"] in ("area", "unit")
    if not is_possible or facts.keys() & {"transform", *ERRORS, "effective_n"}:
        return ""
    names = [facts["estimate"]] if "estimate" in facts else sample.columns
    if not (incomes := [name for name in names if looks_like_income(name, sample)]):
        return ""
    return (
        f"The column {incomes[0]!r} looks like an income. For a poverty map, with poverty rates "
        "and inequality from a census of households, give init a poverty line: --line 8000, say, "
        'or --line "60% of median".'
    )


def _guesses(facts: Settings, tables: dict[str, pd.DataFrame], is_microdata: bool) -> Settings:
    kind, data = facts.get("model", "area"), tables["data"]
    if is_microdata:
        found = of_microdata(data, tables.get("population"), facts)
        unused = ("area",) if kind == "block" else ()
        return {name: value for name, value in found.items() if name not in unused}
    found = of_direct_estimates(data, facts)
    if kind == "block":
        used = ("estimate", "n", "title", *ERROR_OPTIONS)
        return {name: value for name, value in found.items() if name in used}
    if _takes_effective_sizes(facts):
        found = {k: each for k, each in found.items() if k not in (*ERROR_OPTIONS, "n")}
    if drop := total_to_drop(data, *((facts | found).get(name) for name in ("area", "label"))):
        stated = facts.get("drop", {})
        more = {name: [*stated[name], *as_list(drop[name])] for name in drop if name in stated}
        found["drop"] = stated | drop | more
    return found


def _needed(facts: Settings, is_microdata: bool) -> list[str]:
    kind = facts.get("model", "area")
    needed = ["estimate", *_REQUIRED[kind]]
    if "transform" in facts:
        needed = [*(name for name in needed if name != "family"), *needed_for_poverty(facts)]
    if facts.get("link") == "undercount":
        needed = [*(name for name in needed if name != "kind"), "size"]
    if _takes_effective_sizes(facts):
        needed.append("family")
    elif not is_microdata and not facts.keys() & set(ERROR_COLUMNS):
        needed.append("se")
    if kind == "area" and (facts.get("family"), facts.get("kind")) == ("binomial", "total"):
        needed.append("size")
    for form, others in ERROR_FORMS.items():
        if facts.keys() & {form, *others} & set(ERROR_COLUMNS):
            needed += [form, *others]
    if "by" in facts:
        needed.append("target")
    if facts.get("kind") == "mean" and "target" in facts:
        needed.append("size")
    if is_microdata and kind != "cell":
        needed.append("weight")
    if facts.get("population_kind") == "cells":
        needed.append("size")
    return [name for name in dict.fromkeys(needed) if name not in facts]


def _require_target_for_each(facts: Settings, tables: dict[str, pd.DataFrame]) -> None:
    """Refuses one number as the target if there are several groups or periods."""
    for flag in ("by", "time"):
        name = facts.get(flag)
        groups = [table[name].dropna().unique() for table in tables.values() if name in table]
        if groups and len(groups[-1]) > 1:  # The last are the population's, if it has the column.
            overall = " For one figure for all areas, leave --by out." if flag == "by" else ""
            raise InputError(
                f"--target is one figure, but each of the groups in column {name!r} needs its own: "
                f"{listing(groups[-1])}. Name a file with a row for each in --target-data, and its "
                f"column in --target; or give --target direct.{overall}"
            )


def draft(stated: Settings, folder: Path) -> Draft:
    """Completes the `stated` flags with guesses and question marks. Paths start from `folder`."""
    is_poverty_map = bool(stated.keys() & set(POVERTY_FLAGS))
    facts, files = as_poverty_map(stated) if is_poverty_map else dict(stated), Files(folder)
    kind = facts["model"] = choice(*_REQUIRED)(facts.get("model", "area"), "--model")
    errors = [flag_of(name) for name in (*ERRORS, "effective_n") if name in facts]
    if len(errors) > 1:
        raise InputError(f"Give one of {' and '.join(errors)}, and not more.")
    if kind == "area" and "family" in facts:
        Request.of({"size": UNDECIDED} | ({} if errors else {"se": UNDECIDED}) | facts)
    tables = {"data": captured(lambda: _data(facts, files))[0]}
    outlines = {"data": Outline.of([tables["data"]])}
    if "population" in facts:
        tables["population"], outlines["population"] = _population(facts, files)
    _require_columns(facts, tables)
    if left := facts.get("formula", "").partition("~")[0].strip(" `"):
        facts.setdefault("estimate", left)
    is_microdata = kind in ("unit", "cell") or bool(facts.keys() & set(_DESIGN))
    if is_poverty_map:
        guessed, left_out = of_poverty_map(tables["data"], outlines.get("population"), facts)
    else:
        guessed, left_out = _guesses(facts, tables, is_microdata), []
    if is_microdata and (
        pattern := replicate_pattern(tables["data"], (facts | guessed).get("weight"))
    ):
        warn(
            f"The columns {pattern} look like replicate weights, without which the errors ignore "
            "the survey's clusters. Name them in the job's design.replicates, with their "
            "design.replicate_method."
        )
    data = _data(facts | guessed, files)  # This gives the warnings that the guesses do not answer.
    facts |= _automatic(facts | guessed, data, is_microdata)
    asked = _needed(facts | guessed, is_microdata)
    document = document_of(_with_periods(facts | guessed, tables) | dict.fromkeys(asked, UNDECIDED))
    if not isinstance(document.get("benchmark", {}).get("target", ""), str):
        _require_target_for_each(facts | guessed, tables)
    if "formula" in facts:
        require_plain_meaning(facts["formula"], list(tables.values()))
    warn_of_contrary_names(facts | guessed)
    candidates = possible_errors(tables["data"]) if "se" in asked else {}
    hint = reshaping_hint(data, facts) or _hint(facts | guessed, data)
    return Draft(
        document | {"fit": {"seed": 1}},
        tables,
        outlines,
        guessed,
        asked,
        candidates,
        hint,
        left_out,
    )
