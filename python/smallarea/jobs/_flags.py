"""From the facts that flags give, by the flags' names, to a job's sections."""

from __future__ import annotations

import keyword
import math
import re
from typing import Any

from ..common import InputError
from ._schema import HOMES, READING, VERSION
from ._values import UNDECIDED, Settings

_NOT_KEYS = ("model", "estimate", "covariate", "target_data", "population", "file")


def in_formula(name: str) -> str:
    if "`" in name:
        raise InputError(
            f"A formula cannot name the column {name!r}, with its backtick. Rename it."
        )
    is_plain = name.isidentifier() and name.isascii() and not keyword.iskeyword(name)
    return name if is_plain or name == UNDECIDED else f"`{name}`"


def formula_of(facts: Settings) -> str:
    given = facts.get("formula")
    if given is None:
        terms = " + ".join(map(in_formula, facts.get("covariate", []))) or "1"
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
    return f"{in_formula(facts.get('estimate', UNDECIDED))} ~ {terms.strip()}"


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


def source_of(facts: Settings) -> Settings:
    return {name: facts[name] for name in ("file", *READING, "drop") if name in facts}


def document_of(facts: Settings) -> Settings:
    kind = facts.get("model", "area")
    document: Settings = {
        "version": VERSION,
        "data": source_of(facts),
        "model": {"type": kind, "formula": formula_of(facts)},
    }
    if kind == "unit":
        document["design"] = {}
    if "population" in facts:
        document["population"] = {"file": facts["population"]}
    for name, value in facts.items():
        if name not in (*_NOT_KEYS, "formula", *document["data"]):
            section = "model" if (name, kind) == ("weight", "cell") else HOMES[name]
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
