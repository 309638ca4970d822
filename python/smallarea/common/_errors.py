"""The package's exceptions and warnings, and the recording of those warnings."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# It begins each warning, to say which part of a larger task is meant.
warning_prefix = ContextVar("warning_prefix", default="")
_records = ContextVar[tuple[list[Warning], ...]]("records", default=())
_is_silent = ContextVar("is_silent", default=False)


class InputError(ValueError):
    """The data or the options cannot be used. The message says where, and what to do."""


class FileError(InputError, OSError):
    """The system would not read or write a file."""


class DataWarning(UserWarning):
    """The result was computed, but something in the data makes it doubtful."""


class ConvergenceWarning(UserWarning):
    """The draws do not describe the posterior well enough to publish."""


@contextmanager
def recording(*, silently: bool = False) -> Iterator[list[Warning]]:
    """Lists what `warn` is given. Unlike `warnings.catch_warnings`, it is safe among threads."""
    raised: list[Warning] = []
    records = _records.set((*_records.get(), raised))
    silence = _is_silent.set(silently or _is_silent.get())
    try:
        yield raised
    finally:
        _records.reset(records)
        _is_silent.reset(silence)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, pointing at the first line outside this package."""
    message = warning_prefix.get() + message
    for record in _records.get():
        record.append(category(message))
    if _is_silent.get():
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("smallarea."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
