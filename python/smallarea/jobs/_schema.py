"""Every key of a job, and the values that it takes.

The keys mirror the arguments of the Python calls. None is ever withdrawn, or silently ignored.
"""

from __future__ import annotations

import inspect
from dataclasses import replace
from typing import Any

from ..benchmarking import LOSSES, METHODS
from ..common import InputError
from ..inference import AREA_METHODS, BACKTRANSFORMS
from ..inference import TRANSFORMS as EBLUP_TRANSFORMS
from ..models import AREA_EFFECTS, ESTIMATORS, WEIGHT_TERMS
from ..spec import CATEGORY_FAMILIES, EFFECTS, FAMILIES, LINKS, Effect
from ..survey import ERROR_COLUMNS, ERROR_OPTIONS, RSE_UNITS
from ._file_keys import FILE, RAKED, SOURCE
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
SAMPLING_ERRORS = (*ERROR_OPTIONS, "covariance")
# These keys of [design] describe the direct estimator, and not the sample.
ESTIMATOR_KEYS = ("value", "denominator", "quantile", "quantile_rule", "covariance")
# These keys of [benchmark] adjust the areas' estimates, and mean nothing to a calibration.
NOT_CALIBRATING = ("method", "two_stage", "weights", "loss_weights", "bounds")
TRANSFORMS = ("log", "shifted_log", "box_cox", "identity")


def _by_group(value: Any, key: str) -> Any:
    """Checks a number, or tables of numbers nested as deep as the groups have columns."""
    return either(number, table=named(_by_group))(value, key)


def _figures(value: Any, key: str) -> Any:
    """Checks figures by group, or the names of the columns that hold them."""
    listed = value.values() if isinstance(value, dict) else value if isinstance(value, list) else []
    if listed and all(isinstance(unquoted(each), str) for each in listed):
        return _by_outcome(value, key)
    return (text if isinstance(value, str) else _by_group)(value, key)


def _threshold(value: Any, key: str) -> Any:
    return Plain('a number, a column of groups, or "all"', (int, float, str))(unquoted(value), key)


def _line(value: Any, key: str) -> Any:
    wanted = 'a number, a column, or a share of the median such as "60% of median"'
    return Plain(wanted, (int, float, str))(unquoted(value), key)


def _rates(value: Any, key: str) -> Any:
    is_truth = isinstance(unquoted(value), bool)
    return (truth if is_truth else choice("per_size", "undercount"))(value, key)


_columns = one_or_list(text)
_by_outcome = either(text, listed=several(text), table=named(text))
_EARLIER = Table({"fit": text})

_CALIBRATE = Table(
    {
        "totals": named(_by_group),
        "data": FILE,
        "method": choice("linear", "raking", "poststratify"),
        "bounds": pair(Plain("a number", (int, float), lambda value: value == value), "[0.5, 2]"),
        "size": number,
    }
)
_MAKE_REPLICATES = Table(
    {
        "method": choice("jackknife", "brr", "fay", "bootstrap"),
        "count": whole(2),
        "fay": number,
        "seed": whole(0, 2**63 - 1),
    },
    shorthand="method",
)
_DESIGN = Table(
    {
        "weight": text,
        "strata": _columns,
        "psu": _columns,
        "fpc": text,
        "ssu": _columns,
        "ssu_fpc": text,
        "lonely_psu": choice("error", "certainty", "centre", "average", "collapse"),
        "replicates": _columns,
        "replicate_method": choice("brr", "fay", "jackknife", "bootstrap", "successive_difference"),
        "fay": number,
        "replicate_scale": one_or_list(number),
        "replicate_centre": choice("estimate", "mean"),
        "calibrate": _CALIBRATE,
        "make_replicates": _MAKE_REPLICATES,
        "value": label,
        "denominator": text,
        "quantile": replace(share, wanted="a number between 0 and 1, such as 0.5 for the median"),
        "quantile_rule": choice("math", "school", "hf4"),
        "covariance": choice("auto", "full", "shrunk", "diagonal"),
    }
)


_ARGUMENTS: dict[str, Check] = {
    "graph": FILE,
    "islands": either(truth, listed=several(label)),
    "order": whole(1, 2),
    "knots": either(whole(1), listed=several(number)),
    "sample_only": choice("average", "zero"),
    "level": label,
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
    dict.fromkeys(
        ["coefficients", "sd", "variance", "share", "correlation"],
        either(prior, table=named(prior)),
    )
    | {"covariance": prior}
)
_VARIANCE_MODELS = {
    "SmoothedVariance": Table({"formula": text}, ["formula"]),
    "ValueDependentVariance": Table({"formula": text, "power": whole(1, 2)}),
}
_BUILT_IN = Table(
    {"by": _columns, "totals": _by_group, "of": choice("synthetic", "quasi_likelihood")}, (), "by"
)
_LIKELIHOOD_KEYS: dict[str, Check] = {
    "transform": choice(*EBLUP_TRANSFORMS),
    "variances": choice("stated", "smoothed"),
}
_STEPWISE = Table(
    {
        "criterion": choice("aic", "bic", "kic"),
        "direction": choice("both", "backward", "forward"),
        "keep": several(text),
    },
    shorthand="criterion",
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
    **dict.fromkeys([*ERROR_COLUMNS, "size"], _by_outcome),
    "moe_level": share,
    "ci_level": share,
    "rse_unit": choice(*RSE_UNITS),
    "covariance": FILE,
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
            "stepwise": replace(_STEPWISE, keys={**_STEPWISE.keys, **_LIKELIHOOD_KEYS}),
        },
        ["formula", "area"],
    ),
    "unit": Table(
        {
            **_COMMON_KEYS,
            "area": text,
            "population_kind": choice("means", "cells", "units"),
            "family": choice(*FAMILIES, *CATEGORY_FAMILIES),
            "categories": several(label),
            **dict.fromkeys(["trials", "exposure"], text),
            "method": choice("efgl", "pseudo", "unweighted"),
            "collapse": Plain("a column or a whole number", (str, int)),
            "unit_effect": truth,
            "finite_population": truth,
            "transform": choice(*TRANSFORMS),
            **dict.fromkeys(["transform_parameter", "transform_shift"], number),
            "unit_variance": text,
            "cluster_size": whole(1),
            "stepwise": _STEPWISE,
        },
        ["formula", "area", "population_kind"],
    ),
    "block": Table(
        {
            **_DIRECT_KEYS,
            "levels": either(several(text)),
            "crossed": several(_columns),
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
            "family": choice(*FAMILIES, *CATEGORY_FAMILIES),
            "categories": several(label),
            **dict.fromkeys(["trials", "exposure", "weight", "cluster", "time"], text),
            "weight_term": choice(*WEIGHT_TERMS, "none"),
            "estimator": choice(*ESTIMATORS),
            "rescale": truth,
            "within_cells": choice("spread", "mean"),
            "enumerated": truth,
            "cell_effect": truth,
            "among": several(label),
        },
        ["formula", "area", "cells", "size"],
    ),
}

_FIT = Table({"draws": whole(4), "chains": whole(1), "seed": whole(0, 2**63 - 1)})
_EBLUP = Table(
    {
        "method": choice(*AREA_METHODS, "fh"),
        **_LIKELIHOOD_KEYS,
        "backtransform": choice(*BACKTRANSFORMS),
        "mse": choice("analytic", "bootstrap"),
        "bootstrap": whole(2, 2**31 - 1),
        "compare": truth,
    }
)
_POVERTY = Table(
    {
        "indicators": either(several(text), table=named(text)),
        "line": either(_line, listed=several(_line), table=named(_line)),
        "by": several(_columns),
        "weights": text,
    }
)
_BENCHMARK = Table(
    {
        "indicator": either(several(text)),
        "target": _figures,
        "data": SOURCE,
        "by": _columns,
        "weights": text,
        "bounds": pair(limit, "[0, inf]"),
        "method": choice(*METHODS),
        "loss_weights": text,
        "target_se": _figures,
        "per_draw": truth,
        **dict.fromkeys(["calibrate", "partial", "finite_population", "as_shares"], truth),
        "two_stage": truth,
        "loss": choice(*LOSSES),
        "area_loss": text,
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
        "rates": _rates,
        **dict.fromkeys(["blocks", "changes", "report", "save", "save_data"], truth),
    }
)
_CONTRAST = Table(
    {"first": label, "second": label, "of": text, "within": _columns, "ratio": truth},
    ["first", "second"],
)
_STANDARDISE = Table(
    {"standard": either(text, table=named(number)), "data": FILE, "by": text, "within": _columns},
    ["standard"],
)
_COMPARE = Table(
    {
        **dict.fromkeys(["ranks", "ascending", "leader", "below"], truth),
        "rank_level": share,
        "by": _columns,
        "top": several(whole(1)),
        "exceedance": several(_threshold),
        **dict.fromkeys(["difference", "ratio"], several(text)),
        "contrast": several(_CONTRAST),
        "standardise": _STANDARDISE,
    }
)
_SUPPRESS = Table(
    {
        **dict.fromkeys(["unreliable", "secondary"], truth),
        **dict.fromkeys(["respondents", "cases", "population"], number),
        "rows": several(one_or_list(label)),
        **dict.fromkeys(["respondents_column", "cases_column"], text),
    }
)
_unit = Plain('"percent", a number such as 100000, or text', (str, int, float))
_PUBLIC_REPORT = Table(
    {
        **dict.fromkeys(["title", "predictors", "overall_label"], any_text),
        "notes": one_or_list(text),
        "measure": either(text, table=named(text)),
        "unit": either(_unit, table=named(_unit)),
        "decimals": whole(0),
        "target": either(number, table=named(number)),
        **dict.fromkeys(["standardised", "allow_unfit"], truth),
        "suppress": lambda value, key: _SUPPRESS(
            {"unreliable": True} if value is True else value, key
        ),
    }
)

_SECTIONS = {
    "data": SOURCE,
    "design": _DESIGN,
    "benchmark": _BENCHMARK,
    "fit": _FIT,
    "output": _OUTPUT,
    "poverty": _POVERTY,
    "eblup": _EBLUP,
    "compare": _COMPARE,
    "public_report": _PUBLIC_REPORT,
    "population": RAKED,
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


def _population(value: Any, key: str) -> Any:
    """Checks a population, which is a file, the margins to rake, or an earlier fit."""
    given = [
        name for name in ("file", "margins", "fit") if isinstance(value, dict) and name in value
    ]
    if len(given) > 1:
        raise InputError(
            f"[population] has both {' and '.join(given)}.",
            remedy="Keep one. The table that margins are raked from belongs in population.start.",
        )
    forms = {"margins": RAKED, "fit": _EARLIER}
    return (forms[given[0]] if forms.keys() & given else SECTIONS["data"])(value, key)


SECTIONS: dict[str, Check] = {title: _pointing(table) for title, table in _SECTIONS.items()}
SECTIONS["population"] = _population
SECTIONS["model"] = typed({kind: _pointing(table) for kind, table in _MODELS.items()}, "area")


def require_known_keys(document: Settings, *others: str, key: str = "") -> None:
    _pointing(Table(dict.fromkeys([*others, *SECTIONS], lambda value, _: value)))(document, key)


def has_key(section: str, name: str) -> bool:
    return section in _SECTIONS and name in _SECTIONS[section].keys


def is_switch(section: str, name: str) -> bool:
    keys = MODEL_KEYS if section == "model" else _SECTIONS.get(section, SOURCE).keys
    return keys.get(name) is truth


def default_indicators(has_line: bool) -> list[str]:
    return ["mean", "headcount", "gap", "gini"] if has_line else ["mean", "gini"]


def _as_poverty_map(settings: Settings) -> Settings:
    """Fills in a poverty map's defaults. Its fit is saved, so that it can make more indicators."""
    poverty, output = settings.get("poverty", {}), {"save": True} | settings["output"]
    return settings | {
        "poverty": {"indicators": default_indicators("line" in poverty)} | poverty,
        "output": {"save_data": output["save"]} | output,
    }


def checked(settings: Settings) -> Settings:
    """Checks one indicator's sections, and returns them with every value in its one form."""
    for title in ("data", "model"):
        if title not in settings:
            raise InputError(f"The job has no [{title}] section. Add it.")
    settings = {"fit": {}, "output": {}} | Table(SECTIONS)(settings, "")
    if "transform" in settings["model"]:
        settings = _as_poverty_map(settings)
    if settings["output"].get("rates") is True:
        is_undercount = settings["model"].get("link") == "undercount"
        settings["output"]["rates"] = "undercount" if is_undercount else "per_size"
    benchmark = settings.get("benchmark", {})
    # A benchmark of the areas alone would leave these models' shares or subgroups not adding up.
    is_categorical = settings["model"].get("family") in CATEGORY_FAMILIES
    is_chained = "fit" in settings.get("population", {})
    if benchmark and (is_categorical or is_chained) and not benchmark.keys() & NOT_CALIBRATING:
        benchmark.setdefault("calibrate", True)
    if "data" not in benchmark:  # With a file of targets, "2022" names a column.
        for name in benchmark.keys() & {"target", "target_se"}:
            if isinstance(benchmark[name], str):
                benchmark[name] = _figures(unquoted(benchmark[name]), f"benchmark.{name}")
    return settings
