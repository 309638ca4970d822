"""Runs a job's checked indicators, here or on a Dask cluster, and writes their overview."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ..common import InputError, warn, write_whole
from ..fits import Fit
from ..models import Model
from ..reporting import csv_bytes
from ..runs import Record, Task, file_digest, run_tasks, set_aside
from ._building import build
from ._checking import Checked
from ._eblup import eblup_arguments
from ._job import Job
from ._poverty import MapPublisher
from ._publishing import Publisher
from ._tables import captured
from ._values import Settings
from ._vocabulary import in_keys

OVERVIEW = "overview.csv"
_CONNECTING_SECONDS = 10.0


def _overview_row(record: Record) -> dict[str, object]:
    facts = record.facts
    return {
        "indicator": record.name,
        "verdict": facts.get("verdict", "failed"),
        "status": record.status,
        "estimates": facts.get("estimates"),
        "median_cv": facts.get("median_cv"),
        "converged": {True: "yes", False: "no", None: ""}[record.converged],
        "reasons": " | ".join(
            map(in_keys, [record.error] if record.error else facts.get("reasons", []))
        ),
        "benchmark": facts.get("benchmark", ""),
        "model": facts.get("model", ""),
        "seed": "" if record.error else str(record.seed),
        "folder": "" if record.error else record.folder,
    }


class _Overview:
    """The table with a row for each indicator, and a digest that shows whether it was edited."""

    def __init__(self, directory: Path) -> None:
        self._path, self._digest = directory / OVERVIEW, directory / ".smallarea-overview"

    def withdraw(self) -> None:
        """Removes the last overview, which an interrupted run must not leave beside newer files."""
        is_known = self._digest.is_file() and self._path.is_file()
        if is_known and file_digest(self._path) == self._digest.read_bytes().decode("latin-1"):
            self._path.unlink()

    def write(self, records: Sequence[Record]) -> None:
        table = pd.DataFrame(map(_overview_row, records)).astype(
            {"estimates": "Int64", "median_cv": float}
        )
        content = captured(lambda: csv_bytes(table))[0]
        if self._path.exists():
            warn(
                f"{OVERVIEW!r} was not as a run left it, and is kept as {set_aside(self._path)!r}."
            )
        write_whole(self._digest, hashlib.sha256(content).hexdigest().encode())
        write_whole(self._path, content)


@contextmanager
def connected(scheduler: str | None) -> Iterator[Any]:
    """Yields a Dask client of the scheduler, or None if there is no scheduler."""
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
        from distributed.comm import get_address_host
    except ImportError:
        raise InputError('--scheduler needs Dask: pip install "dask[distributed]"') from None
    try:
        if not scheduler.strip():  # Dask would fall back on an address or a cluster of its own.
            raise ValueError("it is empty")
        get_address_host(scheduler)  # A client of a malformed address would hang as it closes.
        client: Any = Client(scheduler, timeout=_CONNECTING_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call, unused-ignore]
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler!r}: {error}. Give the address that `dask "
            "scheduler` printed."
        ) from None
    with client:
        yield client


def _model(checked: Checked, job: Job) -> Model[Fit]:
    if checked.error is not None:  # The run then records it, and marks any earlier files as stale.
        raise InputError(checked.error)
    return checked.model or build(job.indicators[checked.name], job.files).model


def _eblup_alone(settings: Settings) -> Settings | None:
    """The arguments of an EBLUP that takes the place of the Bayesian fit."""
    keys = settings.get("eblup")
    return None if keys is None or keys.get("compare") else eblup_arguments(keys)


def run_job(
    job: Job,
    indicators: Sequence[Checked],
    *,
    executor: Any = None,
    workers: int | None = None,
    on_record: Callable[[Record], None] | None = None,
) -> list[Record]:
    # A bar that counts fits would stand still while a lone census is simulated.
    is_one_map = job.is_single and isinstance(indicators[0].publisher, MapPublisher)
    tasks = [
        Task(
            each.name,
            partial(_model, each, job),
            each.publisher or Publisher({}, None, ()),
            from_file=True,
            progress=None if is_one_map else False,
            eblup=_eblup_alone(job.indicators[each.name]),
            **job.indicators[each.name]["fit"],
        )
        for each in indicators
    ]
    overview = _Overview(job.directory)
    overview.withdraw()
    records = run_tasks(
        tasks,
        job.directory,
        executor=executor,
        workers=workers,
        progress=False if is_one_map else None,
        flat=job.is_single,
        on_record=on_record,
    )
    if not job.is_single:
        overview.write(list(records.values()))
    return list(records.values())
