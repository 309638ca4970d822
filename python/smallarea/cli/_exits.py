"""How a command ends: with one message and an exit code, and never a traceback."""

from __future__ import annotations

import errno
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..common import ConvergenceWarning, DataWarning, InputError, __version__, recording
from ._console import OutputLost, say

FAILED, UNFIT, INTERRUPTED, PIPE_CLOSED = 1, 3, 130, 141  # 2 is Typer's, for a mistaken flag
_CUT_SHORT = "Interrupted. Finished files are whole, and running a job again resumes it."


def _print_warning(message: Warning | str, *_: object, **__: object) -> None:
    say(f"Warning: {message}", aside=True)


@contextmanager
def worded(translate: Callable[[str], str]) -> Iterator[None]:
    """Errors and warnings speak of what the user typed, and not of Python's arguments."""
    raised: list[Warning] = []
    try:
        with recording(silently=True) as raised:
            yield
    except InputError as error:
        raise InputError(translate(str(error))) from None
    finally:
        for message in dict.fromkeys(map(str, raised)):
            _print_warning(translate(message))


def _explained(error: BaseException) -> tuple[int, str | None]:
    if isinstance(error, OutputLost):
        with suppress(OSError, ValueError):  # or Python would complain again, as it flushes at exit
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
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _print_warning
            for category in (DataWarning, ConvergenceWarning):
                warnings.simplefilter("always", category)
            yield
        return
    except KeyboardInterrupt:
        code, message = INTERRUPTED, None
    except SystemExit as ending:
        if ending.code != INTERRUPTED:  # Typer's own answer to Ctrl-C
            raise
        code, message = INTERRUPTED, None
    except (Exception, OutputLost) as error:
        code, message = _explained(error)
    if message := _CUT_SHORT if code == INTERRUPTED else message:
        with suppress(OutputLost):
            say(message, aside=True)
    raise SystemExit(code)
