"""Running a job's checked indicators, here or on a Dask cluster."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from ..common import InputError
from ..models import Model
from ..runs import Record, Task, run_tasks
from ._building import build
from ._checking import Checked
from ._job import Job
from ._overview import Overview
from ._publishing import Publisher

_CONNECTING_SECONDS = 10.0


@contextmanager
def connected(scheduler: str | None) -> Iterator[Any]:
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
        from distributed.comm import get_address_host
    except ImportError:
        raise InputError('--scheduler needs Dask: pip install "dask[distributed]"') from None
    try:
        if not scheduler.strip():  # Dask would fall back on an address or a cluster of its own
            raise ValueError("it is empty")
        get_address_host(scheduler)  # a client of a malformed address would hang as it closes
        client: Any = Client(scheduler, timeout=_CONNECTING_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call, unused-ignore]
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler!r}: {error}. Give the address that `dask "
            "scheduler` printed."
        ) from None
    with client:
        yield client


def _model(checked: Checked, job: Job) -> Model:
    if checked.error is not None:  # the run then records it, and marks any earlier files as stale
        raise InputError(checked.error)
    return checked.model or build(job.indicators[checked.name], job.files).model


def run(
    job: Job,
    indicators: Sequence[Checked],
    *,
    executor: Any = None,
    workers: int | None = None,
    on_record: Callable[[Record], None] | None = None,
) -> list[Record]:
    tasks = [
        Task(
            each.name,
            partial(_model, each, job),
            each.publisher or Publisher({}, None, ()),
            from_file=True,
            **job.indicators[each.name]["fit"],
        )
        for each in indicators
    ]
    overview = Overview(job.directory)
    overview.withdraw()
    records = run_tasks(
        tasks,
        job.directory,
        executor=executor,
        workers=workers,
        flat=job.is_single,
        on_record=on_record,
    )
    if not job.is_single:
        overview.write(list(records.values()))
    return list(records.values())
