"""What all of a process's threads share: its warning filters, and its handler of Ctrl-C."""

from __future__ import annotations

import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

_OURS = "(?#smallarea)"  # This comment begins the pattern of each filter that is set here.
# Whenever pandas looks up a type, it adds this filter and then puts back the list that it found.
# Two threads that do so at once put back each other's lists, and the filter stays.
_PANDAS_FILTER = "always", None, DeprecationWarning, None, 0


class _Filters:
    """Removes passing warning filters once the last thread that may need them is done."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock, self._users = threading.RLock(), set[object]()
        self._was_asked_for = True

    def _is_passing(self, entry: Any) -> bool:
        if entry == _PANDAS_FILTER:
            return not self._was_asked_for
        return getattr(entry[1], "pattern", "").startswith(_OURS)

    @contextmanager
    def __call__(self) -> Iterator[None]:
        user = object()
        try:
            with self._lock:
                if not self._users:
                    self._was_asked_for = _PANDAS_FILTER in warnings.filters
                self._users.add(user)
            yield
        finally:
            with self._lock:
                self._users.discard(user)
                filters: Any = [] if self._users else warnings.filters
                for entry in [*filter(self._is_passing, filters)]:
                    with suppress(ValueError):
                        filters.remove(entry)


keeping_filters = _Filters()
if hasattr(os, "register_at_fork"):  # A forked worker has none of its parent's other threads.
    os.register_at_fork(after_in_child=keeping_filters.reset)


@contextmanager
def ignoring(
    category: type[Warning] = Warning, *, message: str = "", module: str = ""
) -> Iterator[None]:
    """Hides another library's warning. Unlike `warnings.catch_warnings`, it is safe among threads.

    Other threads share the filter while it lasts, so it must fit nothing but that warning.
    """
    with keeping_filters():
        warnings.filterwarnings("ignore", _OURS + message, category, module)
        yield


@contextmanager
def holding_interrupts() -> Iterator[Callable[[], None]]:
    """Holds Ctrl-C back until the block ends, or calls the function that it is given.

    Python drops an exception that is raised in a weak reference's callback. HDF5 and Matplotlib
    run so many of those that Ctrl-C would often be lost.
    """
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield lambda: None
        return
    held: list[int] = []

    def deliver() -> None:
        if held:
            held.clear()
            handler(signal.SIGINT, None)

    try:
        signal.signal(signal.SIGINT, lambda number, _: held.append(number))
        yield deliver
    finally:
        signal.signal(signal.SIGINT, handler)
        deliver()
