"""The package's exceptions and warnings, and the recording of those warnings."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ._messages import Message, marked
from ._process import keeping_filters

# This is the code of a warning that a few stray values decide the estimates. The verdict fails it.
DECISIVE_VALUES = "decisive values"
# It also fails a warning that the fit which gives a population failed a check.
FAILED_POPULATION = "failed population"
# This is the code of a warning that the odds are not proportional. A domain's verdict weighs it.
UNLIKE_ODDS = "unlike odds"

# It begins each warning, to say which part of a larger task is meant.
warning_prefix = ContextVar("warning_prefix", default="")
_records = ContextVar[tuple[list[Warning], ...]]("records", default=())
_is_silent = ContextVar("is_silent", default=False)


class _Explained(Exception):
    """An error or a warning whose message is kept as data, for each front end to word.

    `code` names the cause where other code must recognise it, and `cells` holds the row at fault.
    """

    def __init__(
        self, *args: Any, remedy: str = "", code: str = "", cells: tuple[str, ...] = ()
    ) -> None:
        is_text = len(args) == 1 and isinstance(args[0], str)
        self.problem = Message(args[0] if is_text else str(Exception(*args)))
        self.remedy, self.code, self.cells = Message(remedy), code, cells
        super().__init__(*([str(self.message)] if is_text else args))

    @property
    def message(self) -> Message:
        space = [[" "]] if self.remedy else []
        return Message.of([*self.problem.parts, *space, *self.remedy.parts])

    @property
    def options(self) -> tuple[str, ...]:
        return self.message.options


class InputError(_Explained, ValueError):
    """The data or the options cannot be used. The message says where, and what to do.

    Attributes
    ----------
    options : tuple of str
        The options that the message names.
    problem, remedy : str
        The message's two halves. `remedy` is empty if the advice is not a sentence of its own.
    """

    def within(self, before: str = "", after: str = "") -> InputError:
        """The same error, with words `before` that say where it arose, or more advice `after`."""
        remedy = f"{marked(self.remedy)} {after}".strip()
        return InputError(before + marked(self.problem), remedy=remedy, code=self.code)


class FileError(InputError, OSError):
    """The system would not read or write a file."""

    def __new__(cls, *args: Any, **details: Any) -> FileError:
        return OSError.__new__(cls, *args)  # Dask unpickles errors by this, and ValueError's fails.


class DataWarning(_Explained, UserWarning):
    """The result was computed, but something in the data makes it doubtful."""


class ConvergenceWarning(_Explained, UserWarning):
    """The draws do not describe the posterior well enough to publish."""


@contextmanager
def explaining(before: str = "", after: str = "") -> Iterator[None]:
    """Passes any `InputError` on `within` these words."""
    try:
        yield
    except InputError as error:
        raise error.within(before, after) from None


def message_of(raised: BaseException) -> Message:
    return raised.message if isinstance(raised, _Explained) else Message(str(raised))


@contextmanager
def recording(*, silently: bool = False) -> Iterator[list[Warning]]:
    """Lists what `warn` is given. Unlike `warnings.catch_warnings`, it is safe among threads."""
    raised: list[Warning] = []
    records = _records.set((*_records.get(), raised))
    silence = _is_silent.set(silently or _is_silent.get())
    try:
        with keeping_filters():
            yield raised
    finally:
        _records.reset(records)
        _is_silent.reset(silence)


def warn(message: str, category: type[Warning] = DataWarning, **details: Any) -> None:
    """Warn, pointing at the first line outside this package."""
    message = warning_prefix.get() + marked(message)
    for record in _records.get():
        record.append(category(message, **details))
    if _is_silent.get():
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("smallarea."):
        level, frame = level + 1, frame.f_back
    warnings.warn(category(message, **details), stacklevel=level)
