"""The user's executor: any of `concurrent.futures`, or a Dask client."""

from __future__ import annotations

from concurrent.futures import Executor
from contextlib import suppress
from typing import Any

from ._errors import InputError
from ._messages import in_python, option
from ._options import available_cores
from ._version import __version__

# A Dask client that is connecting gives up by itself, after its timeout.
_LIVE_STATUSES = "running", "connecting", "newly-created"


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


def is_lost(executor: Any) -> bool:
    """Whether a Dask client has lost its scheduler, after which its futures may never end."""
    client: Any = getattr(executor, "_client", None)
    if not hasattr(client, "scheduler_comm"):
        return False
    # A scheduler that shuts down in good order ends the client's listener, and not its status.
    listener = getattr(client, "_handle_report_task", None)
    is_deaf = client.status == "running" and listener is not None and listener.done()
    return is_deaf or client.status not in _LIVE_STATUSES


def require_scheduler(executor: Any) -> None:
    if is_lost(executor):
        raise InputError(
            "The connection to the Dask scheduler was lost.",
            remedy="Start the scheduler, and run again. A run's directory keeps its finished fits.",
        )


def capacity_of(executor: Any) -> int:
    """How many tasks to hand out at once, so that memory is bounded and no worker is idle."""
    if (count := getattr(executor, "_max_workers", None)) is not None:
        return int(count) + 1
    with suppress(Exception):  # A Dask cluster may grow, so it is asked each time.
        if executor._client.status == "running" and not is_lost(executor):
            return 2 * max(int(sum(executor._client.nthreads().values())), 1)
    return 2 * available_cores()


def require_version(version: str) -> None:
    """Refuses, on a worker, a task that another version of smallarea sent."""
    if version != __version__:
        raise InputError(
            f"A worker has smallarea {__version__}, and the run {version}. Install the same on all."
        )
