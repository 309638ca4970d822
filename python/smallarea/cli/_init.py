"""`smallarea init`: a first job for a data file."""

from __future__ import annotations

import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from ..common import InputError, as_path, replacing
from ..data import listing
from ..jobs import MEANINGS, Draft, Settings, as_toml, draft, job_of, job_text, level_in
from . import _options as flags
from ._console import say
from ._exits import worded
from ._options import flag

_PATHS = ("file", "population", "target_data")


def _from_folder(given: str, folder: Path) -> str:
    """A path as the job must say it. One outside its folder stays absolute, if it was."""
    path = as_path(given)
    if not os.path.isfile(path):
        raise InputError(f"There is no file {given!r}.")
    relative = os.path.relpath(path.parent.resolve() / path.name, folder.resolve())
    return str(path) if path.is_absolute() and relative.startswith("..") else relative


def write_new(path: Path, content: str, remedy: str) -> None:
    """The same content again is no overwriting."""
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
    if not drafted.asked:  # a mistaken flag is refused before there is a file to correct
        job_of(drafted.document, path.stem, path.parent)
    write_new(path, job_text(drafted), remedy)
    return drafted


def _about_margins(names: list[str]) -> str:
    if len(names) > 1:
        return f"{listing(names)} look like margins of error. Give one in --moe, with --moe-level."
    given = f"--moe {shlex.quote(names[0])} --moe-level {level_in(names[0]) or 'LEVEL'}"
    return f"{names[0]!r} looks like a margin of error. If it is, give {given}"


def _tell(drafted: Draft, path: Path) -> None:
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
    data: flags.Data,
    job: Annotated[
        str | None, flag("FILE", "The job to write; by default named like DATA.")
    ] = None,
    model: Annotated[str | None, flag("TYPE", "area (the default), unit, block or cell.")] = None,
    area: flags.Area = None,
    estimate: flags.Estimate = None,
    covariate: flags.Covariate = None,
    formula: flags.Formula = None,
    se: flags.Se = None,
    variance: flags.Variance = None,
    moe: flags.Moe = None,
    moe_level: flags.MoeLevel = None,
    kind: flags.Kind = None,
    size: flags.Size = None,
    link: flags.Link = None,
    time: flags.Time = None,
    label: flags.Label = None,
    target: flags.Target = None,
    by: flags.By = None,
    target_data: flags.TargetData = None,
    weight: Annotated[str | None, flag("COLUMN", "The weights, if DATA holds microdata.")] = None,
    strata: Annotated[str | None, flag("COLUMN", "The microdata's strata.")] = None,
    psu: Annotated[str | None, flag("COLUMN", "Their primary sampling units.")] = None,
    population: Annotated[str | None, flag("FILE", "The areas, cells, units or blocks.")] = None,
    population_kind: Annotated[str | None, flag("NAME", "means, cells or units.")] = None,
    family: Annotated[str | None, flag("NAME", "Of a unit or cell model's outcome.")] = None,
    cells: Annotated[list[str] | None, flag("COLUMN", "Of a cell model. Repeat it.")] = None,
    levels: Annotated[
        list[str] | None, flag("COLUMN", "Of blocks, coarse first. Repeat it.")
    ] = None,
    sheet: flags.Sheet = None,
    header: flags.Header = None,
    skip: flags.Skip = None,
    last_row: flags.LastRow = None,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    thousands: flags.Thousands = None,
    text: flags.Text = None,
    numbers: flags.Numbers = None,
    missing: flags.Missing = None,
) -> None:
    """Write a commented job for a data file."""
    name = Path(Path(data).name.removesuffix(".gz")).stem
    path = as_path(job or f"{name}.toml", "--job")
    with worded(flags.translator(context)):
        remedy = "Edit it, delete it, or name another with --job."
        drafted = write_job(flags.stated(context, "job"), path, remedy)
    _tell(drafted, path)
