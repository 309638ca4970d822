"""Where a run's fits are made: on its own threads, or on the user's executor."""

from __future__ import annotations

import pickle
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from ..common import InputError, __version__, available_cores, whole_number
from ._working import Order, Outcome, work, work_elsewhere


class Workers:
    def __init__(self, executor: Any, workers: Any, tasks: int | None) -> None:
        self._stated = None if workers is None else whole_number("workers", workers, 1)
        self._stop, self._is_own = threading.Event(), executor is None
        self.threads = 1  # of each fit
        if executor is None:
            count = min(self._stated or available_cores(), tasks or 2**31)
            self.threads = max(available_cores() // count, 1)
            executor = ThreadPoolExecutor(count, thread_name_prefix="smallarea-run")
        elif hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
            raise InputError(
                "executor must be a concurrent.futures.Executor or a Dask Client, not "
                f"{executor!r}. For a number of threads, use workers=."
            )
        self._executor = executor

    def capacity(self) -> int:
        """How many fits to hand out at once: it bounds the memory, and leaves no worker idle."""
        if self._stated is not None and not self._is_own:
            return self._stated
        if (count := getattr(self._executor, "_max_workers", None)) is not None:
            return int(count) + 1
        try:  # a Dask cluster, which may grow
            return 2 * max(sum(self._executor._client.nthreads().values()), 1)
        except Exception:
            return 2 * available_cores()

    def submit(self, order: Order) -> Future[Outcome]:
        arguments: tuple[Any, ...] = work, order, self._stop
        if not isinstance(self._executor, ThreadPoolExecutor):
            arguments = work_elsewhere, __version__, pickle.dumps(order, pickle.HIGHEST_PROTOCOL)
        future: Future[Outcome] = self._executor.submit(*arguments)
        return future

    def close(self) -> None:
        """The user's executor stays open."""
        self._stop.set()
        if self._is_own:
            self._executor.shutdown(wait=False, cancel_futures=True)
