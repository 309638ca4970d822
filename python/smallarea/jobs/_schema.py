"""Every key of a job, and which keys need or rule out one another.

The keys mirror the arguments of the Python calls. None is ever withdrawn, or silently ignored.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from ..benchmarking import LOSSES, METHODS
from ..common import InputError, bare, option
from ..models import AREA_EFFECTS, ESTIMATORS, WEIGHT_TERMS
from ..reporting import CvLimits
from ..spec import EFFECTS, FAMILIES, LINKS, Effect
from ._values import (
    Check,
    Plain,
    Settings,
    Table,
    any_text,
    choice,
    either,
    label,
    limit,
    named,
    number,
    one_or_list,
    pair,
    prior,
    several,
    share,
    text,
    truth,
    typed,
    unquoted,
    whole,
)

VERSION = 1
SAMPLING_ERRORS = ("se", "variance", "moe", "covariance")
_ONE_STAGE, _TWO_STAGE = ("method", "loss_weights", "target_se", "per_draw"), ("loss", "spread")
# These keys of [design] describe the direct estimator, and not the sample.
ESTIMATOR_KEYS = ("value", "denominator", "covariance")
_POPULATIONS = {
    "unit": "the population's means, cells or units",
    "block": "a row for each block",
    "cell": "a row for each area and cell",
}


def _by_group(value: Any, key: str) -> Any:
    """Checks a number, or tables of numbers nested as deep as the groups have columns."""
    return either(number, table=named(_by_group))(value, key)


def _figures(value: Any, key: str) -> Any:
    return (text if isinstance(value, str) else _by_group)(value, key)


_columns = one_or_list(text)
_by_outcome = either(text, listed=several(text), table=named(text))
_codes = several(Plain("text or a number", (str, int, float)))

READING: dict[str, Check] = {
    "format": text,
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
_FILE = Table({"file": text, **READING, "keep": _rows, "drop": _rows}, ["file"], "file")
_JOIN = Table(
    {**_FILE.keys, "on": several(text), "extra": choice("refuse", "ignore", "add")}, ["file", "on"]
)
SOURCE = replace(_FILE, keys={**_FILE.keys, "join": several(_JOIN), "compute": named(text)})

_DESIGN = Table(
    {
        "weight": text,
        "strata": _columns,
        "psu": _columns,
        "fpc": text,
        "lonely_psu": choice("error", "certainty", "centre", "average", "collapse"),
        "replicates": _columns,
        "replicate_method": choice("brr", "fay", "jackknife", "bootstrap", "successive_difference"),
        "fay": number,
        "replicate_scale": one_or_list(number),
        "replicate_centre": choice("estimate", "mean"),
        "value": label,
        "denominator": text,
        "covariance": choice("auto", "full", "shrunk", "diagonal"),
    }
)


_ARGUMENTS: dict[str, Check] = {
    "graph": _FILE,
    "islands": either(truth, listed=several(label)),
    "order": whole(1, 2),
}
_ANNOTATIONS: dict[str, Check] = {
    "str": text,
    "str | Sequence[str]": _columns,
    "float": number,
    "int": whole(0),
    "bool": truth,
}


def _keys_of(effect: type[Effect]) -> Table:
    """An effect's keys are its arguments. Most are checked as their annotations say."""
    arguments = inspect.signature(effect).parameters
    checks = {
        name: _ARGUMENTS.get(name) or _ANNOTATIONS[each.annotation.removesuffix(" | None")]
        for name, each in arguments.items()
    }
    return Table(checks, [name for name, each in arguments.items() if each.default is each.empty])


_EFFECTS = {name: _keys_of(effect) for name, effect in EFFECTS.items()}
_PRIORS = Table(
    dict.fromkeys(["coefficients", "sd", "variance"], either(prior, table=named(prior)))
)
_VARIANCE_MODELS = {
    "SmoothedVariance": Table({"formula": text}, ["formula"]),
    "ValueDependentVariance": Table({"formula": text, "power": whole(1, 2)}),
}
_BUILT_IN = Table(
    {"by": _columns, "totals": _by_group, "of": choice("synthetic", "quasi_likelihood")}, (), "by"
)
_COMMON_KEYS: dict[str, Check] = {
    "formula": text,
    "size": text,
    "effects": several(typed(_EFFECTS)),
    "priors": _PRIORS,
}
_DIRECT_KEYS: dict[str, Check] = {
    **_COMMON_KEYS,
    "formula": _columns,
    **dict.fromkeys(["se", "variance", "moe", "size"], _by_outcome),
    "moe_level": share,
    "covariance": _FILE,
    "error_correlation": either(one_or_list(number), table=named(one_or_list(number))),
    "add_up": truth,
    "priors": one_or_list(_PRIORS),
    "variance_model": one_or_list(typed(_VARIANCE_MODELS)),
}
_MODELS = {
    "area": Table(
        {
            **_DIRECT_KEYS,
            "area": text,
            "family": choice("auto", *FAMILIES),
            **dict.fromkeys(["n", "effective_n"], _by_outcome),
            "link": choice("auto", *LINKS),
            "area_effect": choice(*AREA_EFFECTS),
            "kind": choice("mean", "total"),
            "time": text,
        },
        ["formula", "area"],
    ),
    "unit": Table(
        {
            **_COMMON_KEYS,
            "area": text,
            "population_kind": choice("means", "cells", "units"),
            "family": choice(*FAMILIES),
            **dict.fromkeys(["trials", "exposure"], text),
            "method": choice("efgl", "pseudo", "unweighted"),
            "collapse": Plain("a column or a whole number", (str, int)),
            "unit_effect": truth,
            "finite_population": truth,
        },
        ["formula", "area", "population_kind"],
    ),
    "block": Table(
        {
            **_DIRECT_KEYS,
            "levels": either(several(text)),
            "block": text,
            "family": choice("auto", "normal"),
            "n": _by_outcome,
            "total": _by_group,
            "built_in": several(_BUILT_IN),
        },
        ["formula", "size", "levels"],
    ),
    "cell": Table(
        {
            **_COMMON_KEYS,
            "area": text,
            "cells": several(text),
            "family": choice(*FAMILIES),
            **dict.fromkeys(["trials", "exposure", "weight"], text),
            "weight_term": choice(*WEIGHT_TERMS, "none"),
            "estimator": choice(*ESTIMATORS),
            "rescale": truth,
            "within_cells": choice("spread", "mean"),
            "enumerated": truth,
            "cell_effect": truth,
        },
        ["formula", "area", "cells", "size"],
    ),
}

_FIT = Table({"draws": whole(4), "chains": whole(1), "seed": whole(0, 2**63 - 1)})
_BENCHMARK = Table(
    {
        "target": _figures,
        "data": SOURCE,
        "by": _columns,
        "weights": text,
        "bounds": pair(limit, "[0, inf]"),
        "method": choice(*METHODS),
        "loss_weights": text,
        "target_se": _figures,
        "per_draw": truth,
        "two_stage": truth,
        "loss": choice(*LOSSES),
        "spread": text,
    },
    ["target"],
)
_OUTPUT = Table(
    {
        "directory": text,
        "title": any_text,
        "label": text,
        "level": share,
        "cv_limits": pair(number, "[0.15, 0.30]"),
        "format": either(several(choice("csv", "xlsx", "parquet"))),
        "aggregates": several(_columns),
        "domains": several(_columns),
        "geometry": text,
        **dict.fromkeys(["blocks", "changes", "report", "save", "save_data"], truth),
    }
)

_SECTIONS = {
    "data": SOURCE,
    "design": _DESIGN,
    "benchmark": _BENCHMARK,
    "fit": _FIT,
    "output": _OUTPUT,
}
MODEL_KEYS = {name: each for table in _MODELS.values() for name, each in table.keys.items()}
# This gives each key's section. A key of two sections gets the one that messages usually mean.
HOMES = {name: title for title, table in reversed(_SECTIONS.items()) for name in table.keys}
HOMES |= {name: "model" for name in MODEL_KEYS if name not in ("weight", "method")}
_ELSEWHERE = {name: f"under [{title}]" for name, title in HOMES.items()}
_ELSEWHERE |= {"version": "at the top, above every section"}


def _pointing(table: Table) -> Table:
    """Makes the table's errors say in which section a stray key belongs."""
    return replace(table, elsewhere=_ELSEWHERE)


SECTIONS: dict[str, Check] = {title: _pointing(table) for title, table in _SECTIONS.items()}
SECTIONS["population"] = SECTIONS["data"]
SECTIONS["model"] = typed({kind: _pointing(table) for kind, table in _MODELS.items()}, "area")


def require_known_keys(document: Settings, *others: str, key: str = "") -> None:
    _pointing(Table(dict.fromkeys([*others, *SECTIONS], lambda value, _: value)))(document, key)


def is_switch(section: str, name: str) -> bool:
    keys = MODEL_KEYS if section == "model" else _SECTIONS.get(section, SOURCE).keys
    return keys.get(name) is truth


def checked(settings: Settings) -> Settings:
    """Checks one indicator's sections, and returns them with every value in its one form."""
    for title in ("data", "model"):
        if title not in settings:
            raise InputError(f"The job has no [{title}] section. Add it.")
    settings = {"fit": {}, "output": {}} | Table(SECTIONS)(settings, "")
    benchmark = settings.get("benchmark", {})
    if "data" not in benchmark:  # With a file of targets, "2022" names a column.
        for name in benchmark.keys() & {"target", "target_se"}:
            if isinstance(benchmark[name], str):
                benchmark[name] = _figures(unquoted(benchmark[name]), f"benchmark.{name}")
    return settings


def _refuse(settings: Settings, section: str, names: Iterable[str], reason: str) -> None:
    for name in names:
        if settings.get(section, {}).get(name, False) is not False:
            raise InputError(f"{bare(f'{section}.{name}')} {reason}")


def _check_tables(settings: Settings) -> None:
    kind, has_design = settings["model"]["type"], "design" in settings
    if kind in _POPULATIONS and "population" not in settings:
        raise InputError(
            f"A {kind} model needs a [population] section, whose file has {_POPULATIONS[kind]}."
        )
    if kind == "area" and "population" in settings and not has_design:
        raise InputError(
            "An area model takes [population] only with the [design] of microdata. To add "
            "covariates or unsampled areas from another file, use [[data.join]]."
        )
    if kind == "unit" and not has_design:
        raise InputError(
            "A unit model needs a [design] section, with the sample's weight, strata and psu. For "
            "a simple random sample, leave the section empty."
        )


def _check_design(settings: Settings) -> None:
    model, design = settings["model"], settings["design"]
    if model["type"] in ("unit", "cell"):
        _refuse(settings, "model", ["weight"], "cannot go with [design]. Name it there.")
        reason = "is for the direct estimates of an area or block model. Leave it out."
        _refuse(settings, "design", ESTIMATOR_KEYS, reason)
        return
    reason = "is for a table of direct estimates, and with [design] they come from microdata. "
    names = [*SAMPLING_ERRORS, "moe_level", "n", "error_correlation", "add_up"]
    _refuse(settings, "model", names, reason + "Leave one of them out.")
    if model["type"] == "block" or model.get("kind") == "total":
        _refuse(settings, "design", ["denominator"], "gives ratios, and this model is of totals.")
    if "value" in design:
        _refuse(settings, "design", ["denominator"], "cannot go with design.value. Keep one.")


def lacks_direct_target(settings: Settings) -> bool:
    model = settings["model"]
    return model["type"] == "cell" and "weight" not in model | settings.get("design", {})


def _check_benchmark(settings: Settings) -> None:
    benchmark = settings["benchmark"]
    if benchmark.get("two_stage"):
        _refuse(settings, "benchmark", _ONE_STAGE, "is for one stage. Leave it or two_stage out.")
    else:
        _refuse(settings, "benchmark", _TWO_STAGE, "needs two_stage = true.")
    columns = [name for name in ("target", "target_se") if isinstance(benchmark.get(name), str)]
    if "data" in benchmark:
        if not columns:
            raise InputError(
                f"{bare('benchmark.data')} is not used.",
                remedy=f"Name its column of targets in {bare('benchmark.target')}, or leave it "
                "out.",
            )
        return
    if benchmark["target"] == "direct":
        reason = "is for a target that is new information, and the direct estimates' own is not."
        _refuse(settings, "benchmark", ["target_se", "per_draw"], f"{reason} Leave it out.")
        if lacks_direct_target(settings):
            raise InputError(
                "The target 'direct' of a cell model without weights is the plain mean of the "
                "sample, and meeting it would undo the poststratification.",
                remedy=f"Name the survey's weights in {bare('model.weight')}, give a figure as the "
                "target, or do without a benchmark.",
            )
        columns.remove("target")
    if columns:
        name = columns[0]
        raise InputError(
            f"{bare(f'benchmark.{name}')} is the text {benchmark[name]!r}.",
            remedy="Give a number without separators, "
            f"{'or ' if name != 'target' else 'the word direct, or '}a column of the file in "
            f"{bare('benchmark.data')}.",
        )


def _check_output(settings: Settings) -> None:
    model, output = settings["model"], settings["output"]
    if model["type"] != "block":
        _refuse(settings, "output", ["blocks"], "is for block models. Leave it out.")
    if model["type"] == "area":
        _refuse(settings, "output", ["domains"], "is not for area models. Use output.aggregates.")
    if "time" not in model:
        _refuse(
            settings,
            "output",
            ["changes"],
            f"needs periods: name their column in {bare('model.time')}.",
        )
    if not output.get("save"):
        _refuse(settings, "output", ["save_data"], "needs save = true.")
    if not output.get("report", True):
        _refuse(settings, "output", ["geometry"], "is for the report's maps. Leave it out.")
    if "cv_limits" in output:
        CvLimits.of(output["cv_limits"])


def require_consistent(settings: Settings) -> None:
    model = settings["model"]
    _check_tables(settings)
    if "design" in settings:
        _check_design(settings)
    if "benchmark" in settings:
        _check_benchmark(settings)
    _check_output(settings)
    is_unstated = "kind" not in model and model.get("link") != "undercount"
    matters = {"design", "benchmark"} & settings.keys() or "aggregates" in settings["output"]
    if model["type"] == "area" and is_unstated and (matters or "size" in model):
        raise InputError(
            f"{bare('model.kind')} is missing.",
            remedy=f"Say {option('kind', 'total')} for counts and sums, which add up over areas, "
            f"or {option('kind', 'mean')} for rates, shares and averages.",
        )
    is_unweighted = "size" not in model and "weights" not in settings.get("benchmark", {})
    averages = "benchmark" in settings or "aggregates" in settings["output"]
    if model.get("kind") == "mean" and averages and is_unweighted:
        raise InputError(
            "A benchmark or an aggregate of means needs each area's population.",
            remedy=f"Name that column in {bare('model.size')}.",
        )
