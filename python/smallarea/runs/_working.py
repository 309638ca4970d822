"""The part of a task that runs on a worker, which may be a thread or another machine."""

from __future__ import annotations

import pickle
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any

from ..common import ConvergenceWarning, InputError, __version__, recording
from ..data import only_safe_formulas
from ..inference import Settings, interruption
from ._task import Finisher, Products


@dataclass(frozen=True)
class Order:
    model: Any
    settings: Settings
    finish: Finisher
    from_file: bool


@dataclass(frozen=True)
class Outcome:
    products: Products | None = None
    error: str | None = None
    warnings: tuple[str, ...] = ()
    converged: bool | None = None
    seconds: float = 0.0


def failure(error: BaseException) -> Outcome:
    if isinstance(error, MemoryError):
        return Outcome(error="The memory ran out. Use fewer workers, or fewer draws.")
    is_explained = isinstance(error, InputError)
    return Outcome(error=str(error) if is_explained else f"{type(error).__name__}: {error}")


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded, to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _OneBlasThread:
    """Sums would otherwise be rounded differently on workers with different numbers of cores."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:  # the limit is the whole process's, so its last user lifts it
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
    """The conditions under which a task's model is built and fitted. It lists the warnings."""
    restriction = only_safe_formulas() if from_file else nullcontext()
    with _one_blas_thread(), restriction, recording(silently=True) as raised:
        yield raised


def work(order: Order, stop: threading.Event | None = None) -> Outcome:
    start, token = time.perf_counter(), interruption.set(stop)
    try:
        with controlled(order.from_file) as raised:
            fit = order.model.fit(**vars(order.settings))
            products = order.finish(fit)
    except Exception as error:
        return failure(error)
    finally:
        interruption.reset(token)
    return Outcome(
        products,
        warnings=tuple(dict.fromkeys(map(str, [*fit.warnings, *raised]))),
        converged=not any(isinstance(each, ConvergenceWarning) for each in fit.warnings),
        seconds=time.perf_counter() - start,
    )


def work_elsewhere(version: str, packed: bytes) -> Outcome:
    """The order comes as bytes, so that an executor neither inspects nor copies its tables."""
    if version != __version__:
        raise InputError(
            f"A worker has smallarea {__version__}, and the run {version}. Install the same on all."
        )
    return work(pickle.loads(packed))
