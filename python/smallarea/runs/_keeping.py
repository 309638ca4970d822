"""Telling whether a file is as a run left it, and keeping one that is not."""

from __future__ import annotations

import hashlib
import itertools
import os
from pathlib import Path


def file_digest(path: Path) -> str | None:
    """Its SHA-256, or None if it cannot be read."""
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def set_aside(path: Path) -> str:
    """Renames the file to the first free "<stem>.kept-<k><suffix>", and returns that name."""
    names = (path.with_name(f"{path.stem}.kept-{k}{path.suffix}") for k in itertools.count(1))
    free = next(name for name in names if not os.path.lexists(name))
    path.rename(free)
    return free.name
