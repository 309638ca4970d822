"""`smallarea init` and `smallarea fit`, which describe a model by flags.

Each flag is named like the job's key that it sets.
"""

from __future__ import annotations

import math
import os
import shlex
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer

from ..common import InputError, as_path, replacing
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
)
from ._console import flag, say, worded
from ._run import execute, exit_for, tell_files

Data = Annotated[
    str,
    typer.Argument(metavar="DATA", help="A CSV, Excel, Parquet, Stata, SAS or SPSS file."),
]
Area = Annotated[str | None, flag("COLUMN", "The areas' ids.")]
Estimate = Annotated[str | None, flag("COLUMN", "The direct estimates, or the outcome.")]
Covariate = Annotated[list[str] | None, flag("COLUMN", "A covariate. Repeat it for each.")]
Formula = Annotated[str | None, flag("TEXT", "In place of those two: 'rate ~ log(income) + x'.")]
Se = Annotated[str | None, flag("COLUMN", "The standard errors.")]
Variance = Annotated[str | None, flag("COLUMN", "Or the sampling variances.")]
Moe = Annotated[str | None, flag("COLUMN", "Or the margins of error.")]
MoeLevel = Annotated[float | None, flag("LEVEL", "Their confidence level, such as 0.90.")]
Family = Annotated[str | None, flag("NAME", "Such as binomial, poisson or gamma.")]
EffectiveN = Annotated[
    str | None, flag("COLUMN", "With a family, the areas' effective sample sizes in place of --se.")
]
Kind = Annotated[str | None, flag("mean|total", "Means (rates, shares, averages), or totals.")]
Size = Annotated[str | None, flag("COLUMN", "The population sizes.")]
Link = Annotated[str | None, flag("NAME", "identity (the default), log, logit or undercount.")]
Time = Annotated[str | None, flag("COLUMN", "The periods, if there are several.")]
Label = Annotated[str | None, flag("COLUMN", "The areas' names.")]
Target = Annotated[
    str | None,
    flag("TARGET", "Benchmark to a number; to 'direct'; or to a column of --target-data."),
]
By = Annotated[str | None, flag("COLUMN", "The groups that each have a target.")]
TargetData = Annotated[str | None, flag("FILE", "The targets, with a row for each group.")]
Sheet = Annotated[str | None, flag("NAME", "The workbook's sheet.")]
Header = Annotated[list[int] | None, flag("ROW", "The row of the columns' names, from 1.")]
Skip = Annotated[list[int] | None, flag("ROW", "A row to leave out. Repeat it for each.")]
LastRow = Annotated[int | None, flag("ROW", "The last row of data.")]
Encoding = Annotated[str | None, flag("NAME", "Of DATA, such as cp1250.")]
Delimiter = Annotated[str | None, flag("CHARACTER", "Between DATA's columns.")]
Decimal = Annotated[str | None, flag("CHARACTER", "DATA's decimal mark.")]
Thousands = Annotated[str | None, flag("CHARACTER", "DATA's separator of thousands.")]
Text = Annotated[list[str] | None, flag("COLUMN", "Read it as text. Repeat it for each.")]
Numbers = Annotated[list[str] | None, flag("COLUMN", "It must be numbers. Repeat it for each.")]
Missing = Annotated[list[str] | None, flag("VALUE", "A code for missing. Repeat it for each.")]
_PATHS = ("file", "population", "target_data")
_SHOWN = ("estimate", "sd", "cv", "lower", "upper", "reliability", "direct", "direct_se")


def _stated(context: typer.Context, *but: str) -> Settings:
    """The flags that were given, by name."""
    facts = {
        "file" if name == "data" else name: list(value) if isinstance(value, tuple) else value
        for name, value in context.params.items()
        if value not in (None, (), []) and name not in but
    }
    if len(facts.get("header", [])) == 1:
        facts["header"] = facts["header"][0]
    return facts


def _translator(context: typer.Context) -> Callable[[str], str]:
    return partial(in_flags, flags=context.params.keys() - {"data"})


def _from_folder(given: str, folder: Path) -> str:
    """Rewrites a path to start from the job's folder. An absolute one outside it stays as it is."""
    path = as_path(given)
    if not os.path.isfile(path):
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
    with replacing(path) as file:
        file.write(encoded)


def write_job(facts: Settings, path: Path, remedy: str) -> Draft:
    if not path.parent.is_dir():
        raise InputError(f"The folder {str(path.parent)!r} does not exist. Create it first.")
    paths = {name: _from_folder(facts[name], path.parent) for name in _PATHS if name in facts}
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


def _tell_draft(drafted: Draft, path: Path) -> None:
    say(f"Wrote {path}.")
    if drafted.guessed:
        say("Guessed from the columns; check these:")
    for name, value in drafted.guessed.items():
        say(f"  {name} = {as_toml(value)}")
    if drafted.document["model"]["formula"].endswith("~ 1"):
        say("The model has no covariates. Good ones (--covariate) make the estimates more precise.")
    if drafted.document["model"].get("kind") == "total" and "size" not in drafted.document["model"]:
        say("Without populations (--size), large and small areas are drawn towards one total.")
    if "benchmark" not in drafted.document:
        say("There is no benchmark (--target).")
    if drafted.asked:
        say('Not known yet. Replace each "?" in the job, or delete it and give init these flags:')
    for name in drafted.asked:
        say(f"  --{name.replace('_', '-')}: {MEANINGS[name]}.")
        if name == "se" and drafted.margins:
            say(f"    {_about_margins(drafted.margins)}")
    say(f"{'Then' if drafted.asked else 'Next'}: smallarea check {shlex.quote(str(path))}")


def init(
    context: typer.Context,
    data: Data,
    job: Annotated[
        str | None, flag("FILE", "The job to write; by default named like DATA.")
    ] = None,
    model: Annotated[str | None, flag("TYPE", "area (the default), unit, block or cell.")] = None,
    area: Area = None,
    estimate: Estimate = None,
    covariate: Covariate = None,
    formula: Formula = None,
    se: Se = None,
    variance: Variance = None,
    moe: Moe = None,
    moe_level: MoeLevel = None,
    family: Family = None,
    effective_n: EffectiveN = None,
    kind: Kind = None,
    size: Size = None,
    link: Link = None,
    time: Time = None,
    label: Label = None,
    target: Target = None,
    by: By = None,
    target_data: TargetData = None,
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
    sheet: Sheet = None,
    header: Header = None,
    skip: Skip = None,
    last_row: LastRow = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    thousands: Thousands = None,
    text: Text = None,
    numbers: Numbers = None,
    missing: Missing = None,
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


def fit(
    context: typer.Context,
    data: Data,
    area: Annotated[str, flag("COLUMN", "The areas' ids.")],
    estimate: Estimate = None,
    covariate: Covariate = None,
    formula: Formula = None,
    se: Se = None,
    variance: Variance = None,
    moe: Moe = None,
    moe_level: MoeLevel = None,
    family: Family = None,
    effective_n: EffectiveN = None,
    kind: Kind = None,
    size: Size = None,
    link: Link = None,
    time: Time = None,
    label: Label = None,
    target: Target = None,
    by: By = None,
    target_data: TargetData = None,
    draws: Annotated[int | None, flag("N", "Kept per chain; 1000 by default.")] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="It fixes the draws.")] = 1,
    out: Annotated[str | None, flag("DIR", "Write a report and tables here.")] = None,
    sheet: Sheet = None,
    header: Header = None,
    skip: Skip = None,
    last_row: LastRow = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    thousands: Thousands = None,
    text: Text = None,
    numbers: Numbers = None,
    missing: Missing = None,
) -> None:
    """Fit an area-level model without a job, and print its estimates."""
    translate = _translator(context)
    with tempfile.TemporaryDirectory(prefix="smallarea-") as scratch:
        with worded(translate):
            if estimate is None and not (formula or "").partition("~")[0].strip():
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
