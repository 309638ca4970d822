"""`smallarea check` and `smallarea run`."""

from __future__ import annotations

import shlex
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from ..common import InputError, as_path
from ..data import counted
from ..jobs import (
    OVERVIEW,
    SAVED_FIT,
    Job,
    connected,
    in_keys,
    read_job,
    require_usable_directory,
    run_job,
)
from ..jobs import check as check_indicator
from ..runs import Record
from ._console import FAILED, UNFIT, flag, say, worded

_JobFile = Annotated[str, typer.Argument(metavar="JOB", help="A TOML file, as init writes.")]
_Translate = Callable[[str], str]
_VERDICTS = {
    "fit": "fit to publish",
    "caution": "to publish with caution",
    "unfit": "not fit to publish",
    "failed": "failed",
}


def _read(file: str, out: str | None = None) -> Job:
    with worded(in_keys):
        job = read_job(as_path(file, "JOB"))
        job = job if out is None else replace(job, directory=as_path(out, "--out"))
        require_usable_directory(job)
    return job


def _complain(kind: str, message: str, name: str, job: Job, translate: _Translate) -> None:
    say(f"{kind}{'' if job.is_single else f' in {name}'}: {translate(message)}", aside=True)


def check(job: _JobFile) -> None:
    """Check a job, its data and its benchmark, without fitting."""
    read, failed, warned = _read(job), 0, 0
    for name in read.indicators:
        checked = check_indicator(name, read, with_inflation=True)
        if checked.error is not None:
            failed += 1
            _complain("Error", checked.error, name, read, in_keys)
            continue
        description = checked.description.replace("\n", "\n  ")
        say(f"{name}: {description}")
        warned += len(checked.warnings)
        for warning in checked.warnings:
            _complain("Warning", warning, name, read, in_keys)
    if failed and not read.is_single:
        say(f"{failed:,} of {counted(len(read.indicators), 'indicator')} cannot run.", aside=True)
    if failed:
        raise typer.Exit(FAILED)
    state = f"can run, but see the {counted(warned, 'warning')} first" if warned else "is ready"
    say(f"The job {state}. Next: smallarea run {shlex.quote(job)}")


def _tell(record: Record, job: Job, translate: _Translate) -> None:
    if record.error is not None:
        _complain("Error", record.error, record.name, job, translate)
        return
    reasons = record.facts["reasons"]
    unchanged = " (unchanged)" if record.status == "reused" else ""
    say(f"{record.name}: {record.facts['headline']}{unchanged}")
    for reason in reasons:
        say(f"  - {translate(reason)}")
    if not reasons and (caveat := record.facts.get("unchecked")):
        say(f"  {translate(caveat)}")
    for note in record.facts.get("notes", []):
        say(f"  {note}")
    for warning in record.warnings:
        if not any(warning in reason for reason in reasons):
            _complain("Warning", warning, record.name, job, translate)


def _tally(records: Sequence[Record]) -> Counter[str]:
    return Counter(record.facts.get("verdict", "failed") for record in records)


def execute(
    job: Job, translate: _Translate, workers: int | None = None, scheduler: str | None = None
) -> list[Record]:
    """Checks every indicator, then fits those that pass. It prints each verdict as it comes."""
    with worded(translate), connected(scheduler) as executor:
        checked = [check_indicator(name, job) for name in job.indicators]
        if job.is_single and checked[0].error is not None and not job.directory.exists():
            raise InputError(checked[0].error)  # Nothing is out of date, so no folder is made.
        refused = {each.name: each.error for each in checked if each.error is not None}
        for name, error in refused.items():  # They are told now, not hours later in their turn.
            _complain("Error", error, name, job, translate)

        def tell(record: Record) -> None:
            if record.name not in refused:
                _tell(record, job, translate)

        return run_job(job, checked, executor=executor, workers=workers, on_record=tell)


def tell_files(job: Job, records: Sequence[Record]) -> None:
    if not job.is_single:
        tally = _tally(records)
        parts = [f"{tally[name]:,} {words}" for name, words in _VERDICTS.items() if tally[name]]
        say(f"{counted(len(records), 'indicator')}: {', '.join(parts)}.")
        say(f"Overview: {job.directory / OVERVIEW}")
    elif records[0].error is None:
        say("Results:")
        for name in records[0].files:
            say(f"  {Path(job.directory, name)}")
    is_written = any(SAVED_FIT in record.files for record in records)
    if is_written and any(
        "poverty" in each and each["output"]["save_data"] for each in job.indicators.values()
    ):
        say(f"{SAVED_FIT} holds the survey's microdata. Do not publish it with the tables.")


def exit_for(records: Sequence[Record]) -> typer.Exit:
    tally = _tally(records)
    if tally["failed"]:
        return typer.Exit(FAILED)
    return typer.Exit(UNFIT if tally["unfit"] else 0)


def run(
    job: _JobFile,
    out: Annotated[str | None, flag("DIR", "The results' folder, in place of the job's.")] = None,
    workers: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="The most indicators to fit at once, or one census's threads."
        ),
    ] = None,
    scheduler: Annotated[str | None, flag("ADDRESS", "Fit on this Dask scheduler.")] = None,
) -> None:
    """Fit a job, and write its report and tables.

    Running it again refits only what has changed. The exit code is 1 if an indicator failed, and
    otherwise 3 if one is not fit to publish.
    """
    read = _read(job, out)
    records = execute(read, in_keys, workers, scheduler)
    tell_files(read, records)
    raise exit_for(records)
