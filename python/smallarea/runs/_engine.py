"""Directing a run: which tasks need a fit, handing them out, and storing what comes back."""

from __future__ import annotations

import hashlib
import queue
import secrets
from collections.abc import Callable, Iterable, Sized
from concurrent.futures import Future
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..common import InputError, __version__, whole_number
from ..inference import Settings, progress_bar
from ..models import Model
from ..storage import fingerprint
from ._directory import RunDirectory
from ._working import Order, Outcome, Record, Task, Workers, controlled, error_message

_POLL_SECONDS = 0.2


def _seed_of(name: str, run_seed: int) -> int:
    """A task's seed depends on no other task, so their order and number change nothing."""
    digest = hashlib.sha256(f"{run_seed} {name}".encode("utf-8", "surrogatepass")).digest()
    return int.from_bytes(digest[:8], "little") >> 1


class _Run:
    def __init__(
        self, directory: RunDirectory, workers: Workers, seed: int, ended: Callable[[Record], None]
    ) -> None:
        self._directory, self._workers, self._seed, self._ended = directory, workers, seed, ended
        self.records: dict[str, Record] = {}  # They are in the order of the tasks.
        self._pending: dict[Future[Outcome], tuple[Record, str]] = {}  # Each has a key too.
        self._done = queue.SimpleQueue[Future[Outcome]]()

    def _order_for(self, task: Task, record: Record) -> tuple[Order, str]:
        """The task's order, and a key that digests everything its products depend on."""
        threads = self._workers.threads
        settings = Settings.checked(task.draws, task.chains, record.seed, threads, task.progress)
        with controlled(task.from_file):
            model = task.build()
        if not isinstance(model, Model):
            raise InputError(
                f"A model, such as an AreaModel, is needed, and this is a {type(model).__name__}."
            )
        sampling: tuple[Any, ...] = settings.draws, settings.chains, settings.seed
        if task.eblup is not None:
            sampling = sorted(task.eblup.items()), settings.seed
        # Reading the same table in another way can give other warnings, which the report shows.
        warnings = sorted(set(map(str, model._warnings)))
        key = fingerprint(
            [task.name, __version__, model._recipe, warnings, sampling, task.finish.identity()]
        )
        return Order(model, settings, task.finish, task.from_file, record, task.eblup), key

    def start(self, task: Task) -> None:
        if task.name in self.records:
            raise InputError(f"Two fits are named {task.name!r}. Give each its own name.")
        seed = _seed_of(task.name, self._seed) if task.seed is None else task.seed
        folder = self._directory.folder_for(task.name)
        record = Record(task.name, "failed", folder, seed=seed, label=task.label)
        self.records[task.name] = record
        try:
            order, key = self._order_for(task, record)
        except Exception as error:
            self._fail(replace(record, error=error_message(error)))
            return
        if (earlier := self._directory.reusable(folder, key)) is not None:
            self._keep(replace(earlier, label=task.label))
            return
        try:
            future = self._workers.submit(order)
        except Exception as error:
            self._fail(replace(record, error=error_message(error)))
            return
        self._pending[future] = record, key
        future.add_done_callback(self._done.put)

    def collect(self, *, until_room: bool) -> None:
        """Stores fits as they end: all of them, or only until there is room to start another."""
        while self._pending:
            if until_room and self._done.empty() and len(self._pending) < self._workers.capacity():
                return
            try:
                future = self._next_done()
            except InputError as error:
                self._abandon(error)
                return
            record, key = self._pending.pop(future)
            try:
                record, files = future.result()
            except Exception as error:  # The executor itself failed, say by losing its workers.
                record, files = replace(record, error=error_message(error)), {}
            if record.error is None:
                self._keep(self._directory.store(record, key, files))
            else:
                self._fail(record)

    def _next_done(self) -> Future[Outcome]:
        while True:
            try:
                if (future := self._done.get(timeout=_POLL_SECONDS)) in self._pending:
                    return future
            except queue.Empty:
                self._workers.require_scheduler()

    def _abandon(self, error: InputError) -> None:
        """Fails the fits that are still out, since nothing will come of them."""
        abandoned, self._pending = self._pending, {}
        for record, _ in abandoned.values():
            self._fail(replace(record, error=error.message))

    def _fail(self, record: Record) -> None:
        self._directory.mark_failure(record)
        self._keep(record)

    def _keep(self, record: Record) -> None:
        self.records[record.name] = record
        self._ended(record)

    def close(self) -> None:
        self._workers.close(self._pending)


def run_tasks(
    tasks: Iterable[Task],
    directory: Path,
    *,
    executor: Any = None,
    workers: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    flat: bool = False,
    on_record: Callable[[Record], None] | None = None,
) -> dict[str, Record]:
    """Fits each task that has no reusable result in `directory`, and returns records by name.

    Only this process writes files. With `flat` there is one task, and its files go straight into
    `directory`.
    """
    count = len(tasks) if isinstance(tasks, Sized) else None
    seed = None if seed is None else whole_number("seed", seed, 0, 2**64 - 1)
    pool, place = Workers(executor, workers, count), RunDirectory(directory, flat)
    with place.locked(), progress_bar(progress) as bar:
        earlier = place.earlier_seed()
        if seed is None:
            seed = secrets.randbits(63) if earlier is None else earlier
        place.describe(seed, None)
        line = bar.add_task("Fitting", total=count)

        def ended(record: Record) -> None:
            bar.advance(line)
            if on_record is not None:
                on_record(record)

        with closing(_Run(place, pool, seed, ended)) as run:
            for task in tasks:
                run.start(task)
                run.collect(until_room=True)
            run.collect(until_room=False)
        place.describe(seed, list(run.records.values()))
    return run.records
