"""How a command meets the terminal: its flags, its plain lines, and its exit code.

A command ends with at most one message, and never with a traceback.
"""

from __future__ import annotations

import errno
import os
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import typer

from .._interrupts import INTERRUPTED, interrupts
from ..common import ConvergenceWarning, DataWarning, InputError, __version__, message_of, recording

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # A terminal would obey these.
FAILED, UNFIT, PIPE_CLOSED = 1, 3, 141  # Typer exits with 2 for a mistaken flag.


class OutputLost(BaseException):
    """The output cannot be written. It is no Exception, so that ordinary handlers let it pass."""

    def __init__(self, error: OSError) -> None:
        self.error = error


def say(text: str = "", *, aside: bool = False) -> None:
    """Prints a line, with control characters escaped. With `aside` it goes to standard error."""
    stream = sys.stderr if aside else sys.stdout
    if stream is None:  # It was closed before the command started.
        return
    text, encoding = _CONTROL.sub(lambda found: repr(found[0])[1:-1], text), stream.encoding
    encoding = encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        raise OutputLost(error) from None


def flag(metavar: str, explanation: str) -> Any:
    return typer.Option(metavar=metavar, help=explanation, show_default=False)


def _print_warning(message: Warning | str, *_: object, **__: object) -> None:
    say(f"Warning: {message}", aside=True)


@contextmanager
def worded(translate: Callable[[str], str]) -> Iterator[None]:
    """Rewords errors and warnings to speak of what the user typed, not of Python's arguments."""
    raised: list[Warning] = []
    try:
        with recording(silently=True) as raised:
            yield
    except InputError as error:
        raise InputError(translate(error.message)) from None
    finally:
        for message in dict.fromkeys(map(message_of, raised)):
            _print_warning(translate(message))


def _explained(error: BaseException) -> tuple[int, str | None]:
    if isinstance(error, OutputLost):
        # Otherwise Python would complain again, as it flushes the output at exit.
        with suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if error.error.errno == errno.EPIPE:
            return PIPE_CLOSED, None
        return FAILED, f"Error: The output cannot be written: {error.error.strerror}."
    if isinstance(error, InputError):
        return FAILED, f"Error: {error}"
    if isinstance(error, MemoryError):
        return FAILED, "Error: The memory ran out. Use fewer workers, fewer draws or less data."
    if isinstance(error, OSError) and error.strerror:
        where = f", for {str(error.filename)!r}" if error.filename else ""
        return FAILED, f"Error: {error.strerror}{where}."
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return FAILED, (
        f"Error: Something unexpected happened ({type(error).__name__}: {error}). Please report "
        f"it, with this: smallarea {__version__}, {Path(frame.filename).name}:{frame.lineno}."
    )


@contextmanager
def guarded() -> Iterator[None]:
    """Prints warnings as plain lines, and turns any error into a message and an exit code."""
    try:
        interrupts.needs_tidying = True
        with warnings.catch_warnings():
            warnings.showwarning = _print_warning
            for category in (DataWarning, ConvergenceWarning):
                warnings.simplefilter("always", category)
            yield
        return
    except BaseException as error:
        # Typer answers Ctrl-C with this code, and a library may turn it into any other error.
        has_code = isinstance(error, SystemExit) and error.code == INTERRUPTED
        if interrupts.has_come or has_code or isinstance(error, KeyboardInterrupt):
            interrupts.end()
        if not isinstance(error, Exception | OutputLost):
            raise
        code, message = _explained(error)
    finally:
        interrupts.needs_tidying = False
    if message:
        with suppress(OutputLost):
            say(message, aside=True)
    raise SystemExit(code)
