"""Ctrl-C in the `smallarea` command, which ends it at once and in one line.

The package loads this first, since its other imports take long enough to be interrupted. A program
that merely imports the package keeps its own handling of Ctrl-C.
"""

from __future__ import annotations

import _thread
import os
import signal
import sys
import time
from contextlib import suppress
from types import FrameType
from typing import Any, NoReturn

INTERRUPTED = 130
_CUT_SHORT = "Interrupted. Finished files are whole, and running a job again resumes it."
_SHOW_CURSOR = "\x1b[?25h"  # A progress bar hides it.
_GRACE_SECONDS = 0.5  # The command has this long to tidy up. A run survives being killed anyway.


def _is_the_command() -> bool:
    program = os.path.basename(sys.argv[0]) if sys.argv else ""
    if program == "-m":  # Python is still looking for the module, whose name precedes the rest.
        program = sys.orig_argv[-len(sys.argv)].removeprefix("-m")
    return program in ("smallarea", "smallarea.exe")


class _Interrupts:
    def __init__(self) -> None:
        self.has_come = False
        self.needs_tidying = False  # It does only while a command's own code runs.
        self._told = _thread.allocate_lock()  # Only the first thread to end it prints the line.

    def end(self, delay: float = 0) -> NoReturn:
        """Prints the line and exits. After a real Ctrl-C, it waits for no other thread."""
        time.sleep(delay)
        if sys.stderr is not None and (not self.has_come or self._told.acquire(blocking=False)):
            with suppress(OSError, ValueError, RuntimeError):
                cursor = _SHOW_CURSOR if sys.stderr.isatty() else ""
                print(cursor + _CUT_SHORT, file=sys.stderr, flush=True)
        if self.has_come:
            os._exit(INTERRUPTED)
        raise SystemExit(INTERRUPTED) from None

    def _handle(self, number: int, frame: FrameType | None) -> None:
        """A timer backs the exception up, since libraries can swallow it or be slow to unwind."""
        is_repeated, self.has_come = self.has_come, True
        if is_repeated or not self.needs_tidying:
            self.end()
        sys.unraisablehook = _overlook
        with suppress(RuntimeError):  # Python is exiting already.
            _thread.start_new_thread(self.end, (_GRACE_SECONDS,))
        raise KeyboardInterrupt

    def take_over(self) -> None:
        """A command that was started in the background goes on ignoring Ctrl-C."""
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            with suppress(ValueError):  # Only the main thread can set a handler.
                signal.signal(signal.SIGINT, self._handle)


def _overlook(unraisable: Any) -> None:
    """Whatever fails in a finaliser after Ctrl-C is of no concern to the user."""


interrupts = _Interrupts()
if _is_the_command():
    interrupts.take_over()
