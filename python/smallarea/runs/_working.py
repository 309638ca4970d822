"""One fit of a run, and the workers that make it: threads here, or the user's executor."""

from __future__ import annotations

import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Protocol

from ..common import (
    ConvergenceWarning,
    InputError,
    __version__,
    as_executor,
    available_cores,
    capacity_of,
    is_lost,
    message_of,
    recording,
    require_scheduler,
    require_version,
    whole_number,
)
from ..data import only_safe_formulas
from ..fits import Fit, Fitted
from ..inference import Settings, interruption
from ..io import CensusFile
from ..models import Model


@dataclass(frozen=True)
class Products:
    """What is kept of a fit.

    Workers share no disk, so `files` holds each file's bytes under its plain name. `facts` is a
    small summary that can be written as JSON.
    """

    files: Mapping[str, bytes]
    facts: Mapping[str, Any] = field(default_factory=dict)


class Finisher(Protocol):
    """Turns a fit into its products, on the worker. It must be picklable.

    `simulating` holds the arguments of `UnitFit.indicators` that say where a census is simulated.
    """

    def __call__(self, fit: Fitted, simulating: Mapping[str, Any]) -> Products: ...

    def identity(self) -> Any:
        """Everything but the fit that the products depend on, in a form to fingerprint."""


@dataclass(frozen=True)
class Task:
    """One fit of a run.

    `build` makes the model in the directing process, just before its fit is due. The default `seed`
    comes from the run's seed and the name. A model that is `from_file` may use only safe formulas.
    `label` is any JSON value, which the record carries back whatever happens. `progress` is for the
    fit's own bars, which cannot share a terminal with the run's. With `eblup`, which holds that
    method's arguments, the model's EBLUP takes the place of its Bayesian fit.
    """

    name: str
    build: Callable[[], Model[Fit]]
    finish: Finisher
    draws: int = 1000
    chains: int = 4
    seed: int | None = None
    from_file: bool = False
    label: Any = None
    progress: bool | None = False
    eblup: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Record:
    """What became of a task.

    `status` is "fitted", "reused" or "failed". `folder` is relative to the run's directory, and
    `digests` holds the SHA-256 of each file in it.
    """

    name: str
    status: str
    folder: str
    error: str | None = None
    seed: int | None = None
    seconds: float = 0.0
    converged: bool | None = None
    warnings: tuple[str, ...] = ()
    files: tuple[str, ...] = ()
    facts: Mapping[str, Any] = field(default_factory=dict)
    label: Any = None
    digests: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Order:
    """What a worker is sent: a task whose model is built and whose settings are checked."""

    model: Any
    settings: Settings
    finish: Finisher
    from_file: bool
    record: Record  # The worker completes it.
    eblup: Mapping[str, Any] | None = None


Outcome = tuple[Record, Mapping[str, bytes]]  # A worker sends back the record, and any files.


def error_message(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "The memory ran out. Use fewer workers, or fewer draws."
    if isinstance(error, CancelledError):
        return "The executor cancelled the fit, as Dask does if it loses its scheduler. Run again."
    return error.message if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (Its BLAS is found only once it is loaded.)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _OneBlasThread:
    """Limits BLAS to one thread, so that rounding does not depend on a worker's cores."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:  # The limit holds for the whole process, so its last user lifts it.
            if not self._users:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


_one_blas_thread = _OneBlasThread()


@contextmanager
def controlled(from_file: bool) -> Iterator[list[Warning]]:
    """Sets the conditions for building and fitting a task's model, and yields its warnings."""
    restriction = only_safe_formulas() if from_file else nullcontext()
    with _one_blas_thread(), restriction, recording(silently=True) as raised:
        yield raised


def work(order: Order, stop: threading.Event | None = None) -> Outcome:
    start, token = time.perf_counter(), interruption.set(stop)
    # Only a model that simulates a census takes an executor.
    options = {name: each for name, each in vars(order.settings).items() if each is not None}
    simulating = {name: options[name] for name in options.keys() - {"draws", "chains", "seed"}}
    try:
        with controlled(order.from_file) as raised:
            if order.eblup is None:
                fit = order.model.fit(**options)
            else:
                fit = order.model.eblup(**order.eblup, seed=order.settings.seed)
            products = order.finish(fit, simulating)
    except Exception as error:
        return replace(order.record, error=error_message(error)), {}
    finally:
        interruption.reset(token)
    record = replace(
        order.record,
        status="fitted",
        facts=products.facts,
        warnings=tuple(dict.fromkeys(map(message_of, [*fit.warnings, *raised]))),
        converged=not any(isinstance(each, ConvergenceWarning) for each in fit.warnings),
        seconds=time.perf_counter() - start,
    )
    return record, products.files


def _work_elsewhere(version: str, packed: bytes) -> Outcome:
    """Takes the order as bytes, so that an executor neither inspects nor copies its tables."""
    require_version(version)
    return work(pickle.loads(packed))


def _census_of(model: Model[Fit]) -> Any:
    """The table or the file whose households the model simulates, if it does."""
    arguments = model._recipe.arguments
    return None if arguments.get("transform") is None else arguments["population"]


class Workers:
    """Hands orders to the user's executor, or else to threads of its own."""

    def __init__(self, executor: Any, workers: Any, tasks: int | None) -> None:
        self._stated = None if workers is None else whole_number("workers", workers, 1)
        self._stop, self._is_own = threading.Event(), executor is None
        self._has_one_task = tasks == 1
        self._director = ThreadPoolExecutor(1, thread_name_prefix="smallarea-census")
        self.threads = 1  # Each fit gets this many.
        if executor is None:
            count = min(self._stated or available_cores(), tasks or 2**31)
            self.threads = max(available_cores() // count, 1)
            executor = ThreadPoolExecutor(count, thread_name_prefix="smallarea-run")
        self._executor: Any = as_executor(executor, "workers")

    def capacity(self) -> int:
        """How many fits to hand out at once, so that memory is bounded and no worker is idle."""
        if self._stated is not None and not self._is_own:
            return self._stated
        return capacity_of(self._executor)

    def _spreads(self, census: Any) -> bool:
        """Whether the executor gets the parts of this census, and the fit itself stays here.

        A lone fit would leave the other workers idle, and other machines cannot open a file here.
        """
        shares_disk = isinstance(self._executor, ThreadPoolExecutor | ProcessPoolExecutor)
        is_out_of_reach = isinstance(census, CensusFile) and not shares_disk
        return not self._is_own and (self._has_one_task or is_out_of_reach)

    def require_scheduler(self) -> None:
        require_scheduler(self._executor)

    def submit(self, order: Order) -> Future[Outcome]:
        self.require_scheduler()
        if (census := _census_of(order.model)) is not None:
            if self._spreads(census):
                spread = replace(order.settings, executor=self._executor)
                return self._director.submit(work, replace(order, settings=spread), self._stop)
            if self._has_one_task and self._stated is not None:
                order = replace(order, settings=replace(order.settings, threads=self._stated))
        arguments: tuple[Any, ...] = work, order, self._stop
        if not isinstance(self._executor, ThreadPoolExecutor):
            arguments = _work_elsewhere, __version__, pickle.dumps(order, pickle.HIGHEST_PROTOCOL)
        future: Future[Outcome] = self._executor.submit(*arguments)
        return future

    def close(self, pending: Iterable[Future[Outcome]]) -> None:
        """Withdraws orders, and stops this process's fits. The user's executor stays open."""
        for future in () if is_lost(self._executor) else pending:
            future.cancel()
        self._stop.set()
        self._director.shutdown(wait=False, cancel_futures=True)
        if self._is_own:
            self._executor.shutdown(wait=False, cancel_futures=True)
