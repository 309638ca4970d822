"""Which of a job's keys need, or rule out, one another. None is ever ignored."""

from __future__ import annotations

from collections.abc import Iterable

from ..common import InputError
from ..reporting import CvLimits
from ._schema import ONE_STAGE, SAMPLING_ERRORS, TWO_STAGE
from ._values import Settings

OF_DIRECT_ESTIMATES = ("value", "denominator", "covariance")  # in [design]
_POPULATIONS = {
    "unit": "the population's means, cells or units",
    "block": "a row for each block",
    "cell": "a row for each area and cell",
}


def _refuse(settings: Settings, section: str, names: Iterable[str], reason: str) -> None:
    for name in names:
        if settings.get(section, {}).get(name, False) is not False:
            raise InputError(f"{section}.{name} {reason}")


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
    if kind == "cell" and has_design:
        raise InputError("A cell model takes no [design]. Name the weights in model.weight.")
    if kind == "unit" and not has_design:
        raise InputError(
            "A unit model needs a [design] section, with the sample's weight, strata and psu. For "
            "a simple random sample, leave the section empty."
        )


def _check_design(settings: Settings) -> None:
    model, design = settings["model"], settings["design"]
    if model["type"] == "unit":
        reason = "is for the direct estimates of an area or block model. Leave it out."
        _refuse(settings, "design", OF_DIRECT_ESTIMATES, reason)
        return
    reason = "is for a table of direct estimates, and with [design] they come from microdata. "
    names = [*SAMPLING_ERRORS, "moe_level", "time", "error_correlation", "add_up"]
    _refuse(settings, "model", names, reason + "Leave one of them out.")
    if model["type"] == "block" or model.get("kind") == "total":
        _refuse(settings, "design", ["denominator"], "gives ratios, and this model is of totals.")
    if "value" in design:
        _refuse(settings, "design", ["denominator"], "cannot go with design.value. Keep one.")


def lacks_direct_target(model: Settings) -> bool:
    return model["type"] == "cell" and "weight" not in model


def _check_benchmark(settings: Settings) -> None:
    benchmark = settings["benchmark"]
    if benchmark.get("two_stage"):
        _refuse(settings, "benchmark", ONE_STAGE, "is for one stage. Leave it or two_stage out.")
    else:
        _refuse(settings, "benchmark", TWO_STAGE, "needs two_stage = true.")
    columns = [name for name in ("target", "target_se") if isinstance(benchmark.get(name), str)]
    if "data" in benchmark:
        if not columns:
            raise InputError(
                "benchmark.data is not used. Name its column of targets in benchmark.target, or "
                "leave it out."
            )
        return
    if benchmark["target"] == "direct":
        reason = "is for a target that is new information, and the direct estimates' own is not."
        _refuse(settings, "benchmark", ["target_se", "per_draw"], f"{reason} Leave it out.")
        if lacks_direct_target(settings["model"]):
            raise InputError(
                "The target 'direct' of a cell model without weights is the plain mean of the "
                "sample, and meeting it would undo the poststratification. Name the survey's "
                "weights in model.weight, give a figure as the target, or do without a benchmark."
            )
        columns.remove("target")
    for name in columns:
        raise InputError(
            f"benchmark.{name} is the text {benchmark[name]!r}. Give a number without "
            f"separators, {'or ' if name != 'target' else 'the word direct, or '}a column "
            "of the file in benchmark.data."
        )


def _check_output(settings: Settings) -> None:
    model, output = settings["model"], settings["output"]
    if model["type"] != "block":
        _refuse(settings, "output", ["blocks"], "is for block models. Leave it out.")
    if model["type"] == "area":
        _refuse(settings, "output", ["domains"], "is not for area models. Use output.aggregates.")
    if "time" not in model:
        _refuse(settings, "output", ["changes"], "needs periods: name their column in model.time.")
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
            "model.kind is missing. Say kind='total' for counts and sums, which add up "
            "over areas, or kind='mean' for rates, shares and averages."
        )
    is_unweighted = "size" not in model and "weights" not in settings.get("benchmark", {})
    averages = "benchmark" in settings or "aggregates" in settings["output"]
    if model.get("kind") == "mean" and averages and is_unweighted:
        raise InputError(
            "A benchmark or an aggregate of means needs each area's population. Name that column "
            "in model.size."
        )
