"""The user's executor: any of `concurrent.futures`, or a Dask client."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Any

from ._errors import InputError
from ._messages import in_python, option
from ._options import available_cores
from ._version import __version__


def as_executor(given: Any, count_option: str) -> Executor:
    """`count_option` names the option for a number of threads, which a user may have meant."""
    executor: Executor = given
    if hasattr(given, "get_executor") and not isinstance(given, type):  # It is a Dask client.
        executor = given.get_executor(pure=False)
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise InputError(
            "executor must be a concurrent.futures.Executor or a Dask Client, not "
            f"{executor!r}. For a number of threads, use {in_python(option(count_option))}."
        )
    return executor


def capacity_of(executor: Any) -> int:
    """How many tasks to hand out at once, so that memory is bounded and no worker is idle."""
    if (count := getattr(executor, "_max_workers", None)) is not None:
        return int(count) + 1
    try:  # A Dask cluster may grow, so it is asked each time.
        return 2 * max(int(sum(executor._client.nthreads().values())), 1)
    except Exception:
        return 2 * available_cores()


def require_version(version: str) -> None:
    """Refuses, on a worker, a task that another version of smallarea sent."""
    if version != __version__:
        raise InputError(
            f"A worker has smallarea {__version__}, and the run {version}. Install the same on all."
        )
