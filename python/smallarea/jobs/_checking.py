"""Checks all that can be known of an indicator without fitting it, by a dry run of its outputs."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

from ..common import (
    DataWarning,
    InputError,
    as_list,
    explaining,
    marked,
    message_of,
    recording,
    warn,
)
from ..data import By, column
from ..fits import Estimates, Fit
from ..inference import Settings as Sampling
from ..models import DryRun, Model, dry_indicators, dry_run
from ..reporting import CV_LIMITS, ReportContext
from ..runs import controlled, error_message
from ._benchmarks import benchmark_of, matched_to
from ._building import Built, build, shapes_of
from ._comparing import STEMS, with_standard_read
from ._covariates import inflation_in_words, steps_of
from ._eblup import BAYES, ComparingPublisher, EblupPublisher, eblup_arguments, trial_eblup
from ._job import Job
from ._poverty import MapPublisher, arguments_of, benchmarks_of, groupings_of
from ._publishing import PUBLIC, Publisher, benchmarks_in_words, choice_in_words, sources_of
from ._tables import Files, captured
from ._values import Settings

_CROSSING = "For a grouping that cuts across the areas, use {}."
_MadeUp = dict[str, Estimates]  # A poverty map has several sets of estimates, and names them.


@dataclass(frozen=True)
class Checked:
    """An indicator after its check. It has either a `publisher` or an `error`."""

    name: str
    publisher: Publisher | None = None
    error: str | None = None
    description: str = ""
    warnings: tuple[str, ...] = ()
    model: Model[Fit] | None = None  # To save memory, it is kept only if the job has no other.


def require_usable_directory(job: Job) -> None:
    path = job.directory
    nearest = next(each for each in (path, *path.absolute().parents) if os.path.lexists(each))
    if not nearest.is_dir():
        raise InputError(f"The results need a folder, and {str(nearest)!r} is a file. Rename one.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"The folder {str(nearest)!r} cannot be written to. Choose another.")


def _is_like_result(stem: str, settings: Settings) -> bool:
    taken = ["estimates", "overall", "overview", "blocks"]
    if settings["output"].get("rates"):
        stem = stem.partition("-rates")[0]
    if "compare" in settings and stem.startswith(STEMS):
        return True
    if "public_report" in settings:
        taken.append(PUBLIC)
    if "margins" in settings.get("population", {}):
        taken.append("population")
    if settings["output"].get("save"):
        taken.append("fit")
    if "stepwise" in settings["model"]:
        taken.append("selection")
    if "eblup" in settings:
        taken += ["coefficients", "likelihood"]
        if settings["eblup"].get("compare"):
            taken.append("comparison")
            stem = stem.removeprefix(BAYES)
    return stem in taken or stem.startswith("by-")


def _require_inputs_apart(job: Job, settings: Settings) -> None:
    """A run moves aside any file that has the name of a result, and would then lack its data."""
    for path in job.files.read:
        if job.directory.resolve().is_relative_to(path):
            raise InputError(
                f"The results would lie in {str(path)!r}, and be read as parts of that census. "
                "Choose another folder for them."
            )
        if path.parent == job.directory.resolve() and _is_like_result(path.stem, settings):
            raise InputError(
                f"The results would take the place of the job's own file {str(path)!r}. Choose "
                "another folder for them."
            )


def _geometry(file: str, estimates: Estimates, files: Files) -> Any:
    from ..reporting.figures import Shapes

    ids = estimates.areas.index.get_level_values(0).unique().to_series()
    shapes = shapes_of(file, "output.geometry", ids, files).set_index(ids.name)
    Shapes.of(shapes, ReportContext.of(estimates, None, 0.95, CV_LIMITS, None))
    return shapes


def _require_memory(settings: Settings, count: int) -> None:
    sampling: Settings = {"draws": 1000, "chains": 4, "seed": 0} | settings["fit"]
    Sampling.checked(**sampling, threads=1, progress=False).require_memory_for(count)


def _with_sections(publisher: Publisher, settings: Settings, files: Files) -> Publisher:
    compare = with_standard_read(settings["compare"], files) if "compare" in settings else None
    return replace(publisher, compare=compare, public_report=settings.get("public_report"))


def _try_comparing_and_publishing(
    publisher: Publisher, settings: Settings, made_up: Estimates, dry: DryRun
) -> None:
    """Most of their warnings are not passed on, since they are about the made-up draws."""

    def domain(by: By) -> Estimates | None:
        found = dry.domain(by)
        return None if found is None else Estimates._copy_of(found, made_up._provenance)

    groupings, model = publisher.groupings_of(made_up, domain), settings["model"]
    for warning in captured(lambda: list(publisher.comparisons(groupings).tables()))[1]:
        if isinstance(warning, DataWarning) and warning.code == "other units":
            warn(f"In [compare], judging by the direct estimates: {marked(warning.message)}")
    keys = settings.get("public_report", {})
    has_sample = model["type"] == "cell" or "design" in settings
    if "suppress" in keys and (has_sample or model.keys() & {"n", "effective_n"}):
        # The fit will count each row's respondents, which made-up estimates cannot do.
        uncounted = [
            name for name in ("respondents", "cases") if f"{name}_column" not in keys["suppress"]
        ]
        rules = {name: each for name, each in keys["suppress"].items() if name not in uncounted}
        publisher = replace(publisher, public_report=keys | {"suppress": rules})
    with explaining("In [public_report]: "):
        captured(lambda: publisher.for_the_public(groupings))


def _of_estimates(built: Built, settings: Settings, files: Files) -> tuple[Publisher, _MadeUp]:
    dry, output = dry_run(built.model), settings["output"]
    dry = replace(dry, survey=built.survey or dry.survey)
    estimates, benchmark, eblup = dry.estimates, None, settings.get("eblup")
    if eblup is None or eblup.get("compare"):
        _require_memory(settings, len(estimates))
    if eblup is not None:
        estimates = trial_eblup(built.model, eblup).estimates
    if "benchmark" in settings:
        benchmark = benchmark_of(settings["benchmark"], dry, files)
        if benchmark.calibrates:
            tried = benchmark.dry_run(matched_to(settings["benchmark"], dry))
            estimates = tried if tried.areas.index.equals(estimates.areas.index) else estimates
        else:
            estimates = (benchmark.dry_run if eblup is None else benchmark.applied)(estimates)
    levels = [*settings["model"].get("levels", [])[:-1], *settings["model"].get("crossed", [])]
    publisher = Publisher(output, benchmark, tuple(tuple(as_list(by)) for by in levels))
    publisher = _with_sections(publisher, settings, files)
    if eblup is not None and eblup.get("compare"):
        if benchmark is not None:
            benchmark.dry_run(dry.estimates)
        publisher = ComparingPublisher(**vars(publisher), eblup=eblup_arguments(eblup))
    elif eblup is not None:
        publisher = EblupPublisher(**vars(publisher))
    hint = "" if settings["model"]["type"] == "area" else _CROSSING.format("output.domains")
    with explaining("In output.aggregates: ", hint):
        for _ in replace(publisher, output=output | {"rates": False}).derived(estimates):
            pass
    if output.get("rates"):
        with explaining("In output.rates: "):
            for _ in publisher.derived(estimates):
                pass
    with explaining("In output.domains: "):
        for by in output.get("domains", []):
            dry.domain(by)
    _try_comparing_and_publishing(publisher, settings, estimates, dry)
    return publisher, {"": estimates}


def _of_poverty_map(built: Built, settings: Settings, files: Files) -> tuple[Publisher, _MadeUp]:
    poverty, output, groupings = settings["poverty"], settings["output"], groupings_of(settings)
    dry, count = dry_indicators(built.model, **arguments_of(poverty, groupings))
    _require_memory(settings, count)
    made_up = {name: each.estimates for name, each in dry.items()}
    with explaining("In output.aggregates: ", _CROSSING.format("poverty.by")):
        areas = next(iter(made_up.values()))
        for by in output.get("aggregates", []):
            if by != "all":
                areas._for_benchmark().aggregation(by, None)
    benchmarks = benchmarks_of(settings, dry, files)
    for name, benchmark in benchmarks.items():
        with explaining(f"For {name!r}: " if len(benchmarks) > 1 else ""):
            made_up[name] = benchmark.dry_run(made_up[name])
    publisher = MapPublisher(
        output, None, (), poverty=poverty, groupings=groupings, benchmarks=benchmarks
    )
    return _with_sections(publisher, settings, files), made_up


def _publisher(name: str, job: Job, *, whole: bool = False) -> tuple[Publisher, Model[Fit], str]:
    settings, files = job.indicators[name], job.files
    built, output = build(settings, files, whole=whole), dict(settings["output"])
    output["title"] = output.get("title") or (
        f"Poverty map: {name}" if "poverty" in settings else name
    )
    _require_inputs_apart(job, settings)
    tried = _of_poverty_map if "poverty" in settings else _of_estimates
    publisher, made_up = tried(built, settings, files)
    _require_inputs_apart(job, settings)  # The file of targets is read by now.
    estimates = next(iter(made_up.values()))
    geometry = _geometry(output["geometry"], estimates, files) if "geometry" in output else None
    if "label" in output:
        column(estimates.areas, output["label"], "output.label")
    if "parquet" in publisher.formats and find_spec("pyarrow") is None:
        raise InputError("Writing Parquet needs PyArrow: pip install pyarrow")
    lines = [repr(built.model), *benchmarks_in_words(made_up)]
    if "poverty" in settings:
        lines.insert(1, f"Indicators: {', '.join(made_up)}.")
    if "eblup" in settings:
        beside = ", with the Bayesian fit beside it" * settings["eblup"].get("compare", False)
        lines.insert(1, f"Its EBLUP by {settings['eblup'].get('method', 'reml')}{beside}.")
    if "margins" in settings.get("population", {}):
        publisher = replace(publisher, population=built.population)
    if built.selection is not None:
        publisher = replace(publisher, search=(steps := steps_of(built.selection)))
        lines.insert(1, choice_in_words(steps))
    publisher = replace(publisher, output=output, geometry=geometry, sources=sources_of(settings))
    return publisher, built.model, "\n".join(lines)


def check(name: str, job: Job, *, with_inflation: bool = False) -> Checked:
    """Builds one indicator's model and tries its benchmark and outputs, without fitting it."""
    try:
        with controlled(from_file=True), recording() as raised:
            try:
                publisher, model, description = _publisher(name, job)
            except InputError:
                _publisher(name, job, whole=True)  # This error can suggest any of the columns.
                raise
            if with_inflation and (factors := inflation_in_words(model)):
                description += f"\n{factors}"
    except Exception as error:  # As in a run, one indicator's fault stops no other.
        return Checked(name, error=error_message(error))
    warnings = tuple(dict.fromkeys(map(message_of, raised)))
    kept = model if len(job.indicators) == 1 else None
    return Checked(name, publisher, description=description, warnings=warnings, model=kept)
