"""Drafts a first job from a command's flags and a data file, and writes it as commented TOML.

Throughout, `facts` holds what is known so far, under the names of the flags.
"""

from __future__ import annotations

import keyword
import math
import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ..common import InputError, as_list, warn
from ..data import column, listing, numbers_in
from ..models import Request
from ..spec import FAMILIES
from ..survey import UNKNOWN_MEASURE, Samples
from ._guessing import of_direct_estimates, of_microdata, possible_margins, replicate_pattern
from ._mistakes import require_plain_meaning, total_to_drop, warn_of_contrary_names
from ._schema import HOMES, READING, SECTIONS, VERSION, lacks_direct_target
from ._tables import Files, captured, load
from ._text import as_toml
from ._values import UNDECIDED, Settings, choice
from ._vocabulary import flag_of

_NOT_KEYS = ("model", "estimate", "covariate", "target_data", "population", "file")
_ERRORS = ("se", "variance", "moe")
_DESIGN = ("weight", "strata", "psu")
_REQUIRED = {
    "area": ["area", "kind"],
    "unit": ["population", "area", "population_kind", "family"],
    "block": ["population", "levels", "size"],
    "cell": ["population", "area", "cells", "size", "family"],
}
_COLUMNS = ("area", "estimate", "covariate", *_ERRORS, "size", "time", "label", "by", *_DESIGN)
_AMOUNTS = ("n", "effective_n", "trials", "exposure")
_MOST_COLUMNS = 1000
_TYPICAL_Z = 1.8  # A margin of error is about this many standard errors, at the usual levels.
MEANINGS = {
    "drop": "Rows to leave out, since they are totals and no areas",
    "type": '"area", "unit", "block" or "cell"',
    "formula": 'The estimated column, then its covariates, as in "y ~ log(x) + `median age`"',
    "estimate": "The column to estimate",
    "population": "The file of the areas, cells, units or blocks to estimate",
    "area": "The column that tells the areas apart",
    "se": "The column of standard errors. For other errors, use variance or moe in its place",
    "variance": "The column of sampling variances",
    "moe": "The column of margins of error",
    "moe_level": "The margins' confidence level: mostly 0.95, but 0.90 at the US Census Bureau",
    "n": "The column of respondents. With it, an area that is low by chance does not look precise",
    "area_effect": '"normal"; or "student", which lets a few areas be truly unusual',
    "effective_n": "The column of effective sample sizes: respondents over their dispersion",
    "kind": '"total" for counts and sums; "mean" for rates, shares and averages',
    "size": "The column of population sizes",
    "link": '"auto" chooses among "logit" for shares, "log" for positive values and "identity". '
    'There is also "undercount"',
    "time": "The column of periods",
    "population_kind": 'What a row of the population is: "means" (an area), "cells" or "units"',
    "family": '"normal"; "bernoulli" (yes and no); "binomial", "poisson" or "negative_binomial" '
    '(counts); "gamma" (positive amounts)',
    "trials": "The column of each count's trials",
    "exposure": "The column of each count's exposure, such as years at risk",
    "cells": "The columns that divide an area into cells",
    "levels": "The blocks' columns of geography, coarse to fine. The last keys the data",
    "weight": "The column of sampling weights",
    "strata": "The column of strata",
    "psu": "The column of primary sampling units",
    "target": 'The figure to meet; "direct" for the survey\'s own; or a column of the file in data',
    "by": "The column of groups that each have a target",
    "data": "The file of targets, with a row for each group",
    "seed": "The same seed gives the same numbers",
    "label": "The column of the areas' names",
    "title": "Of the report",
    "format": 'Of the tables: any of "csv", "xlsx" and "parquet"',
    "cv_limits": "The largest coefficients of variation of reliable and of usable estimates",
    "aggregates": 'Further tables, that add up the areas: by a column, or "all" together',
}
# These keys are shown as comments if the job does not have them.
_SUGGESTED: dict[str, Settings] = {
    "design": {"strata": "stratum", "psu": "cluster"},
    "benchmark": {"target": "direct", "by": "region"},
    "output": {
        "title": "Small area estimates",
        "format": ["csv", "xlsx"],
        "cv_limits": [0.15, 0.3],
        "aggregates": ["all"],
    },
}
_FAMILY_OF_AREAS = (
    '"auto" chooses among "binomial", "gamma", "poisson" and "normal", and pools the sampling '
    'errors. "normal" alone takes them as known'
)
_ORDER = ("data", "population", "design", "model", "benchmark", "fit", "output")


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
    return {name: facts[name] for name in ("file", *READING, "drop") if name in facts}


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
            section = "model" if name == "weight" and has_plain_weights else HOMES[name]
            document.setdefault(section, {})[name] = value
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

    `tables` is by section, and `guessed` by flag. `asked` lists the flags that are still needed.
    If the sampling errors are among them, `margins` lists the columns that may hold them.
    """

    document: Settings
    tables: dict[str, pd.DataFrame]
    guessed: Settings
    asked: list[str]
    margins: list[str]


def _data(facts: Settings, files: Files) -> pd.DataFrame:
    return load(SECTIONS["data"](_source_of(facts), "data"), "data", files)


def _takes_effective_sizes(facts: Settings) -> bool:
    """Whether the model is of areas, with a family in the place of stated sampling errors."""
    return "effective_n" in facts and facts.get("model", "area") == "area"


def _can_choose_link(facts: Settings, table: pd.DataFrame) -> bool:
    """Whether a table's estimates show what they measure. Those from 0 to 100 may not."""
    try:
        estimate, error = facts["estimate"], next(key for key in _ERRORS if key in facts)
        values, errors = numbers_in(table, estimate, ""), numbers_in(table, facts[error], "")
        variance = {"se": errors**2, "variance": errors, "moe": (errors / _TYPICAL_Z) ** 2}[error]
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
    if facts.get("link") == "undercount":
        return {}
    is_clear = is_microdata or facts.get("family") in FAMILIES.keys() - {"normal"}
    is_clear = is_clear or _can_choose_link(facts, data)
    automatic = {"family": "auto", "link": "auto" if is_clear else "identity"}
    return {name: value for name, value in automatic.items() if name not in facts}


def _require_columns(facts: Settings, tables: dict[str, pd.DataFrame]) -> None:
    if "population" not in tables and facts.get("model", "area") != "area":
        return  # The columns may be in the file that is not named yet.
    names = pd.DataFrame(columns=list({name: 0 for each in tables.values() for name in each}))
    for flag in (*_COLUMNS, *_AMOUNTS, "cells", "levels"):
        for name in as_list(facts.get(flag, [])):
            # A design counts each area's respondents itself, as n.
            if (flag, name) != ("effective_n", "n") or not facts.keys() & set(_DESIGN):
                column(names, name, flag_of(flag))


def _guesses(facts: Settings, tables: dict[str, pd.DataFrame], is_microdata: bool) -> Settings:
    kind, data = facts.get("model", "area"), tables["data"]
    if is_microdata:
        found = of_microdata(data, tables.get("population"), facts)
        unused = ("area",) if kind == "block" else ()
        return {name: value for name, value in found.items() if name not in unused}
    found = of_direct_estimates(data, facts)
    if kind == "block":
        used = ("estimate", "moe_level", "n", "title", *_ERRORS)
        return {name: value for name, value in found.items() if name in used}
    if _takes_effective_sizes(facts):
        found = {k: each for k, each in found.items() if k not in (*_ERRORS, "moe_level", "n")}
    if drop := total_to_drop(data, *((facts | found).get(name) for name in ("area", "label"))):
        found["drop"] = drop
    return found


def _needed(facts: Settings, is_microdata: bool) -> list[str]:
    kind = facts.get("model", "area")
    needed = ["estimate", *_REQUIRED[kind]]
    if facts.get("link") == "undercount":
        needed = [*(name for name in needed if name != "kind"), "size"]
    if _takes_effective_sizes(facts):
        needed.append("family")
    elif not is_microdata and not facts.keys() & set(_ERRORS):
        needed.append("se")
    if kind == "area" and (facts.get("family"), facts.get("kind")) == ("binomial", "total"):
        needed.append("size")
    if "moe" in facts:
        needed.append("moe_level")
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
    facts, files = dict(stated), Files(folder)
    kind = facts["model"] = choice(*_REQUIRED)(facts.get("model", "area"), "--model")
    errors = [flag_of(name) for name in (*_ERRORS, "effective_n") if name in facts]
    if len(errors) > 1:
        raise InputError(f"Give one of {' and '.join(errors)}, and not more.")
    if kind == "area" and "family" in facts:
        Request.of({"size": UNDECIDED} | ({} if errors else {"se": UNDECIDED}) | facts)
    tables = {"data": captured(lambda: _data(facts, files))[0]}
    if "population" in facts:
        tables["population"] = load({"file": facts["population"]}, "--population", files)
    _require_columns(facts, tables)
    if left := facts.get("formula", "").partition("~")[0].strip(" `"):
        facts.setdefault("estimate", left)
    is_microdata = kind in ("unit", "cell") or bool(facts.keys() & set(_DESIGN))
    guessed = _guesses(facts, tables, is_microdata)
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
    document = document_of(facts | guessed | dict.fromkeys(asked, UNDECIDED))
    if not isinstance(document.get("benchmark", {}).get("target", ""), str):
        _require_target_for_each(facts | guessed, tables)
    if "formula" in facts:
        require_plain_meaning(facts["formula"], list(tables.values()))
    warn_of_contrary_names(facts | guessed)
    margins = possible_margins(tables["data"]) if "se" in asked else []
    return Draft(document | {"fit": {"seed": 1}}, tables, guessed, asked, margins)


def _column_lines(title: str, table: pd.DataFrame) -> Iterator[str]:
    yield f"# The file under [{title}] has {len(table):,} rows, and these columns:"
    described = table.attrs.get("labels", {})
    for name in table.columns[:_MOST_COLUMNS]:
        values = table[name].dropna()
        if not len(values):
            content = "empty"
        elif values.dtype.kind in "iuf":
            content = f"numbers from {values.min():.10g} to {values.max():.10g}"
        else:
            content = f"{values.nunique():,} values, such as {as_toml(str(values.iloc[0])[:40])}"
        if 0 < len(values) < len(table):
            content += f"; {len(table) - len(values):,} missing"
        label = f" {as_toml(described[name])}" if name in described else ""
        yield f"#   {as_toml(str(name))}{label}: {content}"
    if table.shape[1] > _MOST_COLUMNS:
        yield f"#   and {table.shape[1] - _MOST_COLUMNS:,} more"


def _section_lines(title: str, draft: Draft) -> Iterator[str]:
    keys, suggested = draft.document.get(title, {}), _SUGGESTED.get(title, {})
    meanings = MEANINGS
    if title == "model" and keys["type"] == "area":
        suggested = {"size": "population", "area_effect": "student"}
        if keys.keys() & set(_ERRORS):
            suggested["n"] = "respondents"
        meanings = MEANINGS | {"family": _FAMILY_OF_AREAS}
    if title == "benchmark" and lacks_direct_target(draft.document):
        suggested = suggested | {"target": UNDECIDED}
        meanings = MEANINGS | {"target": "The figure to meet, or a column of the file in data"}
    is_off = title not in draft.document and title != "output"
    if is_off:
        yield "# To make the estimates meet an official figure, remove the # before [benchmark]"
        yield "# and before target."
    yield f"# [{title}]" if is_off else f"[{title}]"
    unused = {name: value for name, value in suggested.items() if name not in keys}
    for name, value in (keys | unused).items():
        meaning = meanings.get("population" if title == "population" else name)
        is_guess = ("estimate" if name == "formula" else name) in draft.guessed and name in keys
        if meaning is not None:
            comment = f"{meaning}. GUESSED: check it." if is_guess else f"{meaning}."
            yield from textwrap.wrap(comment, 100, initial_indent="# ", subsequent_indent="# ")
        line = f"{name} = {as_toml(value)}"
        yield line if name in keys else f"# {line}"


def job_text(draft: Draft) -> str:
    lines = [
        "# A job for smallarea: check it with `smallarea check`, and run it with `smallarea run`.",
        "# A line that starts with # is a comment. Paths start from this file's folder.",
        f"version = {draft.document['version']}",
    ]
    for title in _ORDER:
        if title in draft.document or title in ("benchmark", "output"):
            lines += ["", *_section_lines(title, draft)]
    for title, table in draft.tables.items():
        lines += ["", *_column_lines(title, table)]
    return "\n".join(lines) + "\n"
