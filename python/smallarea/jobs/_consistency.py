"""Which keys of a job need, or rule out, one another."""

from __future__ import annotations

from collections.abc import Iterable

from ..common import InputError, bare, option
from ..reporting import CvLimits
from ..spec import CATEGORY_FAMILIES
from ._benchmarks import names_columns
from ._schema import ESTIMATOR_KEYS, NOT_CALIBRATING, SAMPLING_ERRORS
from ._values import Settings

_ONE_STAGE = "method", "loss_weights", "target_se", "per_draw"
_TWO_STAGE = "loss", "area_loss", "spread"
_POPULATIONS = {
    "unit": "the population's means, cells or units",
    "block": "a row for each block",
    "cell": "a row for each area and cell",
}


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


def _check_quantile(settings: Settings) -> None:
    model = settings["model"]
    if model["type"] != "area" or model.get("kind") != "mean":
        raise InputError(
            f"{bare('design.quantile')} is for an area model with {option('kind', 'mean')}, since "
            "a quantile is no total.",
            remedy="Say that, or leave it out.",
        )
    _refuse(settings, "design", ["denominator"], "cannot go with design.quantile. Keep one.")
    if "value" in settings["design"]:
        raise InputError(f"{bare('design.value')} cannot go with design.quantile. Keep one.")
    reason = "cannot go with design.quantile, since a region's quantile is no average of its areas'"
    _refuse(settings, "output", ["aggregates"], f"{reason}. Leave it out.")
    if "benchmark" in settings:
        raise InputError(f"A benchmark {reason}.", remedy="Leave [benchmark] out.")


def _check_design(settings: Settings) -> None:
    model, design = settings["model"], settings["design"]
    if "calibrate" in design and len(design["calibrate"].keys() & {"totals", "data"}) != 1:
        raise InputError(
            f"{bare('design.calibrate')} needs either totals, or a file of them in data.",
            remedy="Give one of the two.",
        )
    if "replicates" in design:
        reason = "cannot go with the replicates in design.replicates. Keep one."
        _refuse(settings, "design", ["make_replicates"], reason)
    if model["type"] in ("unit", "cell"):
        _refuse(settings, "model", ["weight"], "cannot go with [design]. Name it there.")
        reason = "is for the direct estimates of an area or block model. Leave it out."
        _refuse(settings, "design", ESTIMATOR_KEYS, reason)
        return
    if "quantile" in design:
        _check_quantile(settings)
    else:
        _refuse(settings, "design", ["quantile_rule"], "needs design.quantile.")
    reason = "is for a table of direct estimates, and with [design] they come from microdata. "
    names = [*SAMPLING_ERRORS, "n", "error_correlation", "add_up"]
    _refuse(settings, "model", names, reason + "Leave one of them out.")
    if model["type"] == "block" or model.get("kind") == "total":
        _refuse(settings, "design", ["denominator"], "gives ratios, and this model is of totals.")
    if "value" in design:
        _refuse(settings, "design", ["denominator"], "cannot go with design.value. Keep one.")


def lacks_direct_target(settings: Settings) -> bool:
    model = settings["model"]
    return model["type"] == "cell" and "weight" not in model | settings.get("design", {})


def _check_calibration(settings: Settings) -> None:
    benchmark, key = settings["benchmark"], bare("benchmark.calibrate")
    if settings["model"].get("family") not in CATEGORY_FAMILIES:
        _refuse(settings, "benchmark", ["as_shares"], "is for a categorical outcome. Leave it out.")
    if "target_se" in benchmark or benchmark["target"] == "direct":
        reason = "is for counts that are known exactly. Give the target as shares."
        _refuse(settings, "benchmark", ["as_shares"], reason)
    if not benchmark.get("calibrate"):
        _refuse(settings, "benchmark", ["partial", "finite_population"], "needs calibrate = true.")
        return
    _refuse(settings, "benchmark", NOT_CALIBRATING, f"cannot go with {key}. Keep one.")
    if settings["model"]["type"] == "block" or "eblup" in settings:
        raise InputError(
            f"{key} shifts each draw of the linear predictor, which a block model or an EBLUP "
            "does not keep.",
            remedy="Leave it out, and the estimates are benchmarked.",
        )
    if len(benchmark.get("indicator", [])) > 1:
        raise InputError(
            f"{key} has one shift for each group, which cannot meet several indicators' targets.",
            remedy=f"Name one in {bare('benchmark.indicator')}.",
        )


def _check_benchmark(settings: Settings) -> None:
    benchmark = settings["benchmark"]
    _check_calibration(settings)
    if benchmark.get("two_stage"):
        _refuse(settings, "benchmark", _ONE_STAGE, "is for one stage. Leave it or two_stage out.")
    else:
        _refuse(settings, "benchmark", _TWO_STAGE, "needs two_stage = true.")
    if "area_loss" in benchmark:
        _refuse(settings, "benchmark", ["loss"], "cannot go with benchmark.area_loss. Keep one.")
    columns = [name for name in ("target", "target_se") if names_columns(benchmark.get(name, 0))]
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


def _check_poverty(settings: Settings) -> None:
    model = settings["model"]
    if "poverty" not in settings:
        _refuse(settings, "benchmark", ["indicator"], "is for a poverty map. Leave it out.")
    elif "transform" not in model:
        needed = [] if model["type"] == "unit" else ['model.type = "unit"']
        needed.append(option("model.transform", "shifted_log"))
        raise InputError(
            "The indicators under [poverty] need a model of each household's income.",
            remedy=f"Say {' and '.join(needed)}.",
        )


def _check_eblup(settings: Settings) -> None:
    model, eblup = settings["model"], settings["eblup"]
    if model["type"] not in ("area", "unit"):
        raise InputError(
            f"A {model['type']} model has no EBLUP. Only area and unit models have one.",
            remedy="Leave [eblup] out, or model the areas' direct estimates.",
        )
    if "poverty" in settings:
        raise InputError(
            "A poverty map has no EBLUP, since its indicators are not linear in the incomes.",
            remedy=f"Leave [eblup] out; or, for the areas' means, {bare('model.transform')}.",
        )
    if model["type"] == "unit":
        reason = "is for an area model's EBLUP. Leave it out."
        _refuse(settings, "eblup", ["transform", "backtransform", "variances"], reason)
        if eblup.get("method", "reml") not in ("reml", "ml"):
            raise InputError(
                f"{option('eblup.method', eblup['method'])} is for area models.",
                remedy=f"Use {option('eblup.method', 'reml')} or {option('eblup.method', 'ml')}.",
            )
        reason = "cuts across the areas, which an EBLUP cannot do. Use output.aggregates."
        _refuse(settings, "output", ["domains"], reason)
    else:
        reason = "is for a unit model's EBLUP. Give the replicates in eblup.bootstrap."
        _refuse(settings, "eblup", ["mse"], reason)
    if not eblup.get("compare"):
        reason = "is for the Bayesian fit, and an EBLUP makes no draws. Leave it out"
        beside = "or, for both, say compare = true under a job's [eblup]"
        _refuse(settings, "fit", ["draws", "chains"], f"{reason}; {beside}.")


def _check_rates(settings: Settings) -> None:
    model = settings["model"]
    is_of_totals = model.get("kind") == "total" or model.get("link") == "undercount"
    if not is_of_totals and model["type"] != "block":
        reason = f"is for totals: a block model, or an area model with {option('kind', 'total')}."
        _refuse(settings, "output", ["rates"], reason)
    if "size" not in model:
        reason = f"needs each area's population: name that column in {bare('model.size')}."
        _refuse(settings, "output", ["rates"], reason)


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
    if not output.get("report", True) and "public_report" not in settings:
        _refuse(settings, "output", ["geometry"], "is for the report's maps. Leave it out.")
    if "cv_limits" in output:
        CvLimits.of(output["cv_limits"])


def _check_population(settings: Settings) -> None:
    model, keys = settings["model"], settings["population"]
    if "fit" in keys and model["type"] != "cell":
        raise InputError(f"{bare('population.fit')} is for cell models. Name a file instead.")
    if "margins" not in keys:
        return
    is_of_cells = model["type"] == "cell" or model.get("population_kind") == "cells"
    if not is_of_cells or "size" not in model or "poverty" in settings:
        raise InputError(
            f"{bare('population.margins')} gives counts by area and cell, for a cell model or a "
            f"unit model of means with {option('population_kind', 'cells')} and a size.",
            remedy="Use one of those, or name the population's file.",
        )
    if "cells" not in model | keys:
        raise InputError(
            f"The key {bare('population.cells')} is missing. Name the margins' columns."
        )


def _check_comparisons(settings: Settings) -> None:
    keys = settings["compare"]
    if not keys.get("ranks"):
        _refuse(settings, "compare", ["rank_level"], "needs ranks = true.")
        if "top" not in keys:
            _refuse(settings, "compare", ["by", "ascending"], "needs ranks = true, or top.")
    if "exceedance" not in keys:
        _refuse(settings, "compare", ["below"], "needs the thresholds, in compare.exceedance.")
    if "poverty" in settings:
        reason = "is not for a poverty map's indicators. Leave it out."
        _refuse(settings, "compare", ["contrast", "standardise", "leader"], reason)
    own = keys.get("standardise", {})
    if "data" in own and not isinstance(own["standard"], str):
        raise InputError(
            f"The file in {bare('compare.standardise')} is not used.",
            remedy="Name its column of counts in standard, or leave it out.",
        )


def require_consistent(settings: Settings) -> None:
    model = settings["model"]
    _check_poverty(settings)
    _check_tables(settings)
    if "design" in settings:
        _check_design(settings)
    if "benchmark" in settings:
        _check_benchmark(settings)
    if "eblup" in settings:
        _check_eblup(settings)
    if "population" in settings:
        _check_population(settings)
    if "compare" in settings:
        _check_comparisons(settings)
    if "standardise" not in settings.get("compare", {}):
        _refuse(settings, "public_report", ["standardised"], "needs compare.standardise.")
    _check_output(settings)
    _check_rates(settings)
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
