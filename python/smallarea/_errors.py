"""The package's one exception and two warnings."""

from __future__ import annotations

import inspect
import warnings
from contextvars import ContextVar

# It begins each warning, to say which part of a larger task is meant.
warning_prefix = ContextVar("warning_prefix", default="")


class InputError(ValueError):
    """The data or the options cannot be used. The message says where, and what to do."""


class DataWarning(UserWarning):
    """The result was computed, but something in the data makes it doubtful."""


class ConvergenceWarning(UserWarning):
    """The draws do not describe the posterior well enough to publish."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, pointing at the first line outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("smallarea."):
        level, frame = level + 1, frame.f_back
    warnings.warn(warning_prefix.get() + message, category, stacklevel=level)
