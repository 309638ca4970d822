"""Simulates a census once for each posterior draw, and finds each group's indicators in it."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .... import _core
from ....common import (
    Floats,
    InputError,
    Integers,
    __version__,
    as_executor,
    capacity_of,
    is_lost,
    option,
    require_memory,
    require_scheduler,
    require_version,
)
from ....indicators import Indicator, Request
from ....inference import interruption, progress_bar
from ._batches import Batch, GroupStore, Households, Records, open_stores
from ._measuring import CoreDraws, IncomeDraws, Measures, Task, working_bytes

if TYPE_CHECKING:
    from rich.progress import Progress

__all__ = ["Households", "IncomeDraws", "Simulated", "simulate"]

_QUIET_SECONDS = 2.0  # A simulation that ends sooner shows no bar.
_POLL_SECONDS = 0.1
_TASK_INCOMES = 2**27  # An executor's task takes about a second.
_FEWEST_TASK_DRAWS = 256  # With fewer, sending the households would cost more than simulating them.
_BYTES_IN_FLIGHT = 2**30
_MEDIAN = Request((Indicator("median", "quantile", probability=0.5),))


class Simulated(NamedTuple):
    """The indicators of one grouping."""

    # Each indicator's array has the shape (draw, group), and is NaN where it is not defined.
    values: dict[str, Floats]
    left_out: Floats | None  # GE(0) and GE(1) leave out this share of each group, on average.


class _Watch:
    """Shows the progress of a whole call, and stops it when another thread has had Ctrl-C."""

    def __init__(self, total: int, progress: bool | None, control: _core.Control | None) -> None:
        self._total, self._progress, self._control = total, progress, control
        self._due = time.monotonic() + (0 if progress else _QUIET_SECONDS)
        self._bar: Progress | None = None
        self._done = 0
        self.stage = "Reading the census"

    def advance(self, incomes: int = 0) -> None:
        if (event := interruption.get()) is not None and event.is_set():
            raise KeyboardInterrupt
        if self._control is not None:
            self._control.stop_if_cancelled()
        self._done += incomes
        if self._bar is None and self._progress is not False and time.monotonic() >= self._due:
            self._bar = progress_bar(self._progress)
            self._bar.add_task(self.stage, total=self._total)
            self._bar.start()
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=self._done, description=self.stage)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()


@dataclass(frozen=True)
class _StoredPieces:
    """A group that is too large to hold is read again for each few draws."""

    store: GroupStore
    pieces: list[range]

    def __iter__(self) -> Iterator[Records]:
        return map(self.store.read, self.pieces)


class _Order:
    """A task for an executor. Dask does not look inside a plain object, as it would in a tuple."""

    def __init__(self, task: Task, stop: threading.Event | None) -> None:
        self._task, self._stop, self._version = task, stop, __version__

    def _look(self, _: int) -> None:
        if self._stop is not None and self._stop.is_set():
            raise CancelledError

    def simulate_incomes(self) -> Floats:
        require_version(self._version)
        return self._task.run(1, self._look)


class _Simulation:
    """Runs the tasks of each grouping, on this process's threads or on an executor."""

    def __init__(self, draws: IncomeDraws, threads: int, executor: Any, watch: _Watch) -> None:
        self._model, self._draws = CoreDraws.of(draws), range(len(draws.unit_sd))
        self._threads, self._executor, self._watch = threads, executor, watch
        self._pending: deque[tuple[Batch, Task, Future[Floats]]] = deque()
        self._stop = threading.Event()

    def close(self) -> None:
        """Withdraws the tasks that are still out. The user's executor stays open."""
        self._stop.set()
        for *_, future in () if is_lost(self._executor) else self._pending:
            future.cancel()

    def _tasks(self, store: GroupStore, batch: Batch, measures: Measures) -> Iterator[Task]:
        whole = Task(
            self._model, measures, batch.sizes, _StoredPieces(store, batch.pieces), self._draws
        )
        if len(batch.pieces) > 1 and measures.need_incomes:
            yield whole
            return
        for piece in batch.pieces:
            sizes = np.minimum(batch.sizes, len(piece))
            task = replace(whole, sizes=sizes, pieces=[store.read(piece)])
            if self._executor is None:
                yield task
                continue
            task = task.portable()
            step = (
                max(_TASK_INCOMES // max(len(piece), 1) // _FEWEST_TASK_DRAWS, 1)
                * _FEWEST_TASK_DRAWS
            )
            for first in self._draws[::step]:
                yield replace(task, draws=self._draws[first : first + step])

    def _is_full(self) -> bool:
        sent = sum(records.nbytes for _, task, _ in self._pending for records in task.pieces)
        return len(self._pending) >= capacity_of(self._executor) or sent >= _BYTES_IN_FLIGHT

    def _oldest(self) -> tuple[Batch, Task, Floats]:
        batch, task, future = self._pending[0]
        while not wait([future], _POLL_SECONDS).done and not future.cancelled():
            require_scheduler(self._executor)
            self._watch.advance()
        with _executor_failures(task):
            measured = future.result()
        self._pending.popleft()
        self._watch.advance(int(task.sizes.sum()) * len(task.draws))
        return batch, task, measured

    def _results(
        self, store: GroupStore, measures: Measures
    ) -> Iterator[tuple[Batch, Task, Floats]]:
        """The tasks' results in their own order, so that sums are rounded alike on any executor."""
        stop = self._stop if isinstance(self._executor, ThreadPoolExecutor) else None
        for batch in store.batches:
            for task in self._tasks(store, batch, measures):
                # A group that is too large to send is sorted here.
                is_local = self._executor is None or isinstance(task.pieces, _StoredPieces)
                while self._pending and (is_local or self._is_full()):
                    yield self._oldest()
                if is_local:
                    yield batch, task, task.run(self._threads, self._watch.advance)
                    continue
                with _executor_failures(task):
                    future = self._executor.submit(_Order.simulate_incomes, _Order(task, stop))
                self._pending.append((batch, task, future))
        while self._pending:
            yield self._oldest()

    def indicators(self, store: GroupStore, measures: Measures) -> Simulated:
        draws, groups = len(self._draws), store.batches[-1].groups.stop
        values = {each.name: np.empty((draws, groups)) for each in measures.asked}
        left_out = np.empty(groups) if measures.leave_out else None
        for batch, results in groupby(self._results(store, measures), lambda result: result[0]):
            totals = np.zeros((len(measures), draws, len(batch.sizes)))
            for _, task, measured in results:
                totals[:, task.draws.start : task.draws.stop] += measured
            found, shares = measures.indicators(totals)
            for name, value in found.items():
                values[name][:, batch.groups] = value
            if left_out is not None:
                left_out[batch.groups] = shares
        return Simulated(values, left_out)


@contextmanager
def _executor_failures(task: Task) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        remedy = "Check that its workers are running and have enough memory, or leave it out."
        if task.measures.functions:
            remedy = (
                f"Other processes need a function that can be pickled, unlike a lambda. {remedy}"
            )
        raise InputError(
            f"The executor could not simulate the census: {type(error).__name__}: {error}",
            remedy=remedy,
        ) from error


def _require_memory(draws: int, counts: list[Integers], request: Request, largest: int) -> None:
    groups, indicators = sum(map(len, counts)), len(request.indicators)
    require_memory(
        8 * draws * groups * indicators,
        f"{draws:,} draws of {indicators} indicator{'s' * (indicators > 1)} in {groups:,} groups",
        f"Ask for fewer indicators or groups at a time, or fit again with fewer {option('draws')}.",
    )
    require_memory(
        working_bytes(largest),
        f"The sorted incomes of {largest:,} households",
        "Use smaller groups, and a poverty line that is not a share of the median.",
    )


def _stored(
    chunks: Iterable[Households],
    counts: list[Integers],
    request: Request,
    watch: _Watch,
    stack: ExitStack,
) -> tuple[list[GroupStore], bool]:
    """A store for each grouping, and whether the households have weights.

    A grouping beyond those of the chunks is the whole census.
    """
    stores: list[GroupStore] = []
    for chunk in chunks:
        records = chunk.records()
        for name, lines in zip(request.line_columns, chunk.lines.T, strict=True):
            if not (lines > 0).all():
                raise InputError(f"The poverty lines in the census's {name!r} must be above zero.")
        stores = stores or open_stores(counts, records.dtype, stack)
        groupings = [*chunk.groups.T, np.zeros(len(records), int)]
        for store, groups in zip(stores, groupings, strict=False):
            store.add(records, groups)
        watch.advance()
    if not stores or not all(store.is_complete for store in stores):
        raise InputError(
            "The census does not have the households that were counted in it a moment ago.",
            remedy="If its file is being written, wait until that has ended.",
        )
    return stores, chunk.weights is not None


def _checked_medians(medians: Floats) -> Floats:
    if not (medians > 0).all():
        raise InputError(
            f"The median income is zero or less in {np.sum(~(medians > 0)):,} of {len(medians):,} "
            "simulated censuses, so a share of it is no poverty line.",
            remedy=f"Give {option('poverty.line')} as a number.",
        )
    return medians


def simulate(
    draws: IncomeDraws,
    chunks: Iterable[Households],
    counts: list[Integers],
    request: Request,
    *,
    threads: int,
    progress: bool | None,
    executor: Any = None,
    control: _core.Control | None = None,
) -> list[Simulated]:
    """The indicators of each grouping, whose groups have these `counts` of households.

    The chunks are read once. No draw depends on them, on the threads or on the executor. The work
    goes in short steps, between which Ctrl-C is heard. Under `interruptibly`, pass its `control`.
    """
    executor = None if executor is None else as_executor(executor, "threads")
    counts = [np.asarray(each, np.intp) for each in counts]
    count, households = len(draws.unit_sd), int(counts[0].sum())
    is_relative = any(line.median_share is not None for line in request.lines)
    is_sorted = Measures(request, count, np.ones(count)).need_incomes
    largest = max(int(each.max(initial=0)) for each in counts) if is_sorted else 0
    _require_memory(count, counts, request, households if is_relative else largest)
    # The median needs the whole census as one group, which may be among the groupings already.
    whole = next((k for k, each in enumerate(counts) if len(each) == 1), len(counts))
    extra = [np.array([households])] if is_relative and whole == len(counts) else []
    with ExitStack() as stack:
        total = count * households * (len(counts) + is_relative)
        watch = stack.enter_context(closing(_Watch(total, progress, control)))
        simulation = stack.enter_context(closing(_Simulation(draws, threads, executor, watch)))
        stores, is_weighted = _stored(chunks, counts + extra, request, watch, stack)
        watch.stage, medians = "Simulating the census", None
        if is_relative:
            found = simulation.indicators(stores[whole], Measures(_MEDIAN, count))
            medians = _checked_medians(found.values["median"][:, 0])
        measures = Measures(request, count, medians, interpolates=not is_weighted)
        return [simulation.indicators(store, measures) for store in stores[: len(counts)]]
