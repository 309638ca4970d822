"""Keeps a second run out of a directory, where the system has locks on directories."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..common import InputError

_held = set[int]()


def _drop_locks() -> None:
    """A forked worker that outlives a killed run must not keep its directory locked."""
    while _held:
        os.close(_held.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_locks)


@contextmanager
def exclusive(directory: Path) -> Iterator[None]:
    descriptor = None
    try:
        with suppress(ImportError, OSError):  # Windows and some network disks have no such locks
            import fcntl

            _held.add(descriptor := os.open(directory, os.O_RDONLY))
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"Another run is using {str(directory)!r}. Wait for it to end, or use another "
                    "directory."
                ) from None
        yield
    finally:
        if descriptor is not None:
            _held.discard(descriptor)
            os.close(descriptor)
