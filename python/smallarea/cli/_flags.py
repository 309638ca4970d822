"""`smallarea init` and `smallarea fit`, which describe a model by flags.

Each flag is named like the job's key that it sets.
"""

from __future__ import annotations

import math
import os
import shlex
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from ..common import InputError, as_path, write_whole
from ..data import listing
from ..jobs import (
    ESTIMATES,
    MEANINGS,
    Draft,
    Settings,
    as_toml,
    document_of,
    draft,
    in_flags,
    job_of,
    job_text,
    level_in,
    require_usable_directory,
    shaping_keys,
)
from ._console import flag, say, worded
from ._run import execute, exit_for, tell_files

Data = Annotated[
    str,
    typer.Argument(metavar="DATA", help="A CSV, Excel, Parquet, Stata, SAS or SPSS file."),
]
_Flags = dict[str, tuple[Any, str, str]]  # Each name has a type, a placeholder and its help.
_MODEL_FLAGS: _Flags = {
    "area": (str, "COLUMN", "The areas' ids."),
    "estimate": (str, "COLUMN", "The direct estimates, or the outcome."),
    "covariate": (list[str], "COLUMN", "A covariate. Repeat it for each."),
    "formula": (str, "TEXT", "In place of those two: 'rate ~ log(income) + x'."),
    "se": (str, "COLUMN", "The standard errors."),
    "variance": (str, "COLUMN", "Or the sampling variances."),
    "moe": (str, "COLUMN", "Or the margins of error."),
    "moe_level": (float, "LEVEL", "Their confidence level, such as 0.90."),
    "rse": (str, "COLUMN", "Or the relative standard errors."),
    "rse_unit": (str, "percent|fraction", "Whether a tenth is 10 or 0.1."),
    "ci_lower": (str, "COLUMN", "Or the lower confidence limits."),
    "ci_upper": (str, "COLUMN", "And the upper ones."),
    "ci_level": (float, "LEVEL", "Their confidence level, such as 0.95."),
    "family": (str, "NAME", "Such as auto, normal, binomial, poisson, categorical or ordinal."),
    "n": (str, "COLUMN", "The areas' respondents, by which the errors are pooled."),
    "effective_n": (
        str,
        "COLUMN",
        "With a family, the areas' effective sample sizes in place of --se.",
    ),
    "kind": (str, "mean|total", "Means (rates, shares, averages), or totals."),
    "size": (str, "COLUMN", "The population sizes."),
    "link": (str, "NAME", "auto, identity, log, logit or undercount."),
    "area_effect": (str, "normal|student", "student lets a few areas be truly unusual."),
    "eblup": (
        str,
        "METHOD",
        "The EBLUP in place of the Bayesian fit: reml, ml, moments, amrl_yl and others.",
    ),
    "eblup_transform": (str, "NAME", "Of its direct estimates: log, logit or arcsine."),
    "time": (str, "COLUMN", "The periods, if there are several."),
    "label": (str, "COLUMN", "The areas' names."),
    "target": (
        str,
        "TARGET",
        "Benchmark to a number; to 'direct'; or to a column of --target-data.",
    ),
    "by": (str, "COLUMN", "The groups that each have a target."),
    "target_data": (str, "FILE", "The targets, with a row for each group."),
}
_POVERTY_FLAGS: _Flags = {
    "line": (list[str], "LINE", "A poverty line: a number, a column or '60% of median'."),
    "indicators": (list[str], "NAMES", "Of a poverty map, such as mean,headcount,gap,gini."),
    "household_size": (str, "COLUMN", "With it, the indicators are of people."),
    "grouping": (list[str], "COLUMN", "The indicators by this column too. Repeat it for each."),
    "transform": (str, "NAME", "Of the incomes: shifted_log (the default), box_cox or log."),
    "transform_parameter": (float, "NUMBER", "The shift or the power; by default estimated."),
    "transform_shift": (float, "NUMBER", "A fixed shift before Box-Cox."),
    "unit_variance": (str, "TEXT", "What the households' variance depends on: '~ x'."),
    "cluster_size": (int, "N", "The households of a cluster, if the census lacks their ids."),
    "target_indicator": (str, "NAME", "The indicator that must meet --target."),
}
_READING_FLAGS: _Flags = {
    "member": (str, "FILE", "The table, in a zip archive of several."),
    "sheet": (str, "NAME", "The workbook's sheet."),
    "header": (list[int], "ROW", "The row of the columns' names, from 1."),
    "skip": (list[int], "ROW", "A row to leave out. Repeat it for each."),
    "last_row": (int, "ROW", "The last row of data."),
    "encoding": (str, "NAME", "Of DATA, such as cp1250."),
    "delimiter": (str, "CHARACTER", "Between DATA's columns."),
    "decimal": (str, "CHARACTER", "DATA's decimal mark."),
    "thousands": (str, "CHARACTER", "DATA's separator of thousands."),
    "text": (list[str], "COLUMN", "Read it as text. Repeat it for each."),
    "numbers": (list[str], "COLUMN", "It must be numbers. Repeat it for each."),
    "missing": (list[str], "VALUE", "A code for missing. Repeat it for each."),
    "split": (str, "COLUMN", "A column of packed keys, named like freq,unit,geo."),
    "unpivot": (str, "NAMES=VALUES", "Stack the periods' columns, as in year=rate."),
    "keep": (list[str], "COLUMN=VALUE", "Keep only these rows. Repeat it for each."),
    "drop": (list[str], "COLUMN=VALUE", "Leave these rows out. Repeat it for each."),
    "pivot": (str, "NAMES=VALUES", "Give each kind of value in a long table a column."),
}

_PATHS = ("file", "population", "target_data", "geometry")
_SHOWN = ("estimate", "sd", "cv", "lower", "upper", "reliability", "direct", "direct_se")


def _with_flags(after: str, last: _Flags) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Shows Typer the model's flags `after` that parameter, and the `last` ones at the end."""

    def parameters_of(flags: _Flags) -> Iterator[Parameter]:
        for name, (kind, *words) in flags.items():
            annotation = Annotated[kind | None, flag(*words)]  # type: ignore[valid-type]
            yield Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)

    def extended(command: Any) -> Any:
        given = signature(command, eval_str=True).parameters
        own = [each.replace(kind=each.KEYWORD_ONLY) for each in given.values()][:-1]  # not **flags
        place = list(given).index(after) + 1
        own[place:place] = [each for each in parameters_of(_MODEL_FLAGS) if each.name not in given]
        command.__signature__ = Signature([*own, *parameters_of(last)])
        return command

    return extended


def _stated(context: typer.Context, *but: str) -> Settings:
    """The flags that were given, by name."""
    facts = {
        "file" if name == "data" else name: list(value) if isinstance(value, tuple) else value
        for name, value in context.params.items()
        if value not in (None, (), []) and name not in but
    }
    if len(facts.get("header", [])) == 1:
        facts["header"] = facts["header"][0]
    return facts | shaping_keys(facts)


def _translator(context: typer.Context) -> Callable[[str], str]:
    return partial(in_flags, flags=context.params.keys() - {"data"})


def _from_folder(given: str, folder: Path, may_be_folder: bool) -> str:
    """Rewrites a path to start from the job's folder. An absolute one outside it stays as it is."""
    path = as_path(given)
    if not os.path.isfile(path) and not (may_be_folder and os.path.isdir(path)):
        raise InputError(f"There is no file {given!r}.")
    relative = os.path.relpath(path.parent.resolve() / path.name, folder.resolve())
    return str(path) if path.is_absolute() and relative.startswith("..") else relative


def write_new(path: Path, content: str, remedy: str) -> None:
    """Writes a file, and refuses to replace one that has other content."""
    encoded = content.encode("utf-8", "replace")
    if os.path.lexists(path):
        if path.is_file() and path.stat().st_size == len(encoded) and path.read_bytes() == encoded:
            return
        raise InputError(f"{str(path)!r} exists already, and is left as it is. {remedy}")
    write_whole(path, encoded)


def write_job(facts: Settings, path: Path, remedy: str) -> Draft:
    if not path.parent.is_dir():
        raise InputError(f"The folder {str(path.parent)!r} does not exist. Create it first.")
    # A census in Parquet may be a folder of parts.
    is_census = bool(facts.keys() & _POVERTY_FLAGS.keys())
    paths = {
        name: _from_folder(facts[name], path.parent, is_census and name == "population")
        for name in _PATHS
        if name in facts
    }
    drafted = draft(facts | paths, path.parent)
    if not drafted.asked:  # A mistaken flag is refused before there is a file to correct.
        job_of(drafted.document, path.stem, path.parent)
    write_new(path, job_text(drafted), remedy)
    return drafted


def _about_margins(names: list[str]) -> str:
    if len(names) > 1:
        return f"{listing(names)} look like margins of error. Give one in --moe, with --moe-level."
    given = f"--moe {shlex.quote(names[0])} --moe-level {level_in(names[0]) or 'LEVEL'}"
    return f"{names[0]!r} looks like a margin of error. If it is, give {given}"


def _about_errors(candidates: dict[str, list[str]]) -> Iterator[str]:
    if "moe" in candidates:
        yield _about_margins(candidates["moe"])
    if names := candidates.get("rse"):
        yield f"If {listing(names)} holds relative standard errors, give --rse and --rse-unit."
    if names := candidates.get("ci_lower", []) + candidates.get("ci_upper", []):
        yield f"If {listing(names)} are limits, give --ci-lower, --ci-upper and --ci-level."


def _tell_draft(drafted: Draft, path: Path) -> None:
    say(f"Wrote {path}.")
    if drafted.guessed:
        say("Guessed from the columns; check these:")
    for name, value in drafted.guessed.items():
        say(f"  {name} = {as_toml(value)}")
    if drafted.left_out:
        say("Left out of the covariates:")
    for line in drafted.left_out:
        say(f"  {line}")
    if drafted.document["model"]["formula"].endswith("~ 1"):
        say("The model has no covariates. Good ones (--covariate) make the estimates more precise.")
    if drafted.document["model"].get("kind") == "total" and "size" not in drafted.document["model"]:
        say("Without populations (--size), large and small areas are drawn towards one total.")
    if "weights" not in drafted.document.get("poverty", ["weights"]):
        say("The indicators count households. To count people, give --household-size.")
    if drafted.hint:
        say(drafted.hint)
    if "benchmark" not in drafted.document:
        say("There is no benchmark (--target).")
    if drafted.asked:
        say('Not known yet. Replace each "?" in the job, or delete it and give init these flags:')
    for name in drafted.asked:
        say(f"  --{name.replace('_', '-')}: {MEANINGS[name]}.")
        for line in _about_errors(drafted.candidates) if name == "se" else ():
            say(f"    {line}")
    say(f"{'Then' if drafted.asked else 'Next'}: smallarea check {shlex.quote(str(path))}")


@_with_flags(after="model", last=_POVERTY_FLAGS | _READING_FLAGS)
def init(
    context: typer.Context,
    data: Data,
    job: Annotated[
        str | None, flag("FILE", "The job to write; by default named like DATA.")
    ] = None,
    model: Annotated[str | None, flag("TYPE", "area (the default), unit, block or cell.")] = None,
    weight: Annotated[str | None, flag("COLUMN", "The weights, if DATA holds microdata.")] = None,
    strata: Annotated[str | None, flag("COLUMN", "The microdata's strata.")] = None,
    psu: Annotated[str | None, flag("COLUMN", "Their primary sampling units.")] = None,
    population: Annotated[str | None, flag("FILE", "The areas, cells, units or blocks.")] = None,
    population_kind: Annotated[str | None, flag("NAME", "means, cells or units.")] = None,
    trials: Annotated[str | None, flag("COLUMN", "The trials of a binomial outcome.")] = None,
    exposure: Annotated[str | None, flag("COLUMN", "The exposure of a count.")] = None,
    cells: Annotated[list[str] | None, flag("COLUMN", "Of a cell model. Repeat it.")] = None,
    levels: Annotated[
        list[str] | None, flag("COLUMN", "Of blocks, coarse first. Repeat it.")
    ] = None,
    geometry: Annotated[str | None, flag("FILE", "The areas' shapes, for the maps.")] = None,
    **flags: Any,
) -> None:
    """Write a commented job for a data file."""
    name = Path(Path(data).name.removesuffix(".gz")).stem
    path = as_path(job or f"{name}.toml", "--job")
    with worded(_translator(context)):
        remedy = "Edit it, delete it, or name another with --job."
        drafted = write_job(_stated(context, "job"), path, remedy)
    _tell_draft(drafted, path)


def _as_text(file: Path) -> str:
    table = pd.read_csv(file, dtype=str, keep_default_na=False)
    ids = list(table.columns[: list(table.columns).index("estimate")])
    table = table[[*ids, *_SHOWN]]
    numbers = table[[name for name in _SHOWN if name != "reliability"]].apply(
        pd.to_numeric, errors="coerce"
    )
    # The decimals show two digits of a typical sd, since more would be noise.
    decimals = max(0, 1 - math.floor(math.log10(numbers["sd"].median() or 1)))
    for name, values in numbers.items():
        layout = ".1%" if name == "cv" else f",.{decimals}f"
        table[name] = ["" if math.isnan(each) else format(each, layout) for each in values]
    return table.to_string(index=False)


@_with_flags(after="area", last=_READING_FLAGS)
def fit(
    context: typer.Context,
    data: Data,
    area: Annotated[str, flag("COLUMN", "The areas' ids.")],
    draws: Annotated[int | None, flag("N", "Kept per chain; 1000 by default.")] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="It fixes the draws.")] = 1,
    out: Annotated[str | None, flag("DIR", "Write a report and tables here.")] = None,
    **flags: Any,
) -> None:
    """Fit an area-level model without a job, and print its estimates."""
    translate = _translator(context)
    with tempfile.TemporaryDirectory(prefix="smallarea-") as scratch:
        with worded(translate):
            if flags["estimate"] is None and not (flags["formula"] or "").partition("~")[0].strip():
                raise InputError("Name the direct estimates, in --formula or with --estimate.")
            if not as_path(data).is_file():
                raise InputError(f"There is no file {data!r}.")
            document = document_of(_stated(context, "out"))
            document.setdefault("output", {})["report"] = out is not None
            job = job_of(document, Path(data).stem, Path())
            job = replace(job, directory=as_path(out or scratch, "--out"))
            require_usable_directory(job)
        records = execute(job, translate)
        if out is not None:
            tell_files(job, records)
        elif records[0].error is None:
            say(f"\n{records[0].facts['model']} {records[0].facts['benchmark']}".rstrip())
            say(_as_text(job.directory / f"{ESTIMATES}.csv"))
    raise exit_for(records)
