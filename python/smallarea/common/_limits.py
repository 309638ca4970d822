"""The sizes beyond which a task is refused, and the memory and cores that are there for it."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ._errors import InputError

MOST_ROWS = 1_000_000_000  # no table may have more
MOST_TERMS = 5_000  # columns of a design matrix
MOST_ENTRIES = 2_000_000_000  # rows times terms: the core's sparse matrices count in 32 bits
MOST_CORRELATED = 5_000  # areas in one dense block of a covariance
MOST_STORED = 50_000_000_000  # draws times quantities

_NEVER_SHORT = 2**24  # bytes; for less, asking the system would cost more than it tells
_SYSTEM = Path("/")
# Each version of control groups names the limit, the use, the cache within that use, and the shared
# memory within that cache. Shared memory includes tmpfs, and cannot be dropped as the rest can.
_MEMORY_NAMES = {
    2: ("memory.max", "memory.current", "file", "shmem"),
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_cache", "total_shmem"),
}
# These files hold the processor time that a group may use in each period, and then that period.
_QUOTA_FILES = {2: ("cpu.max",), 1: ("cpu.cfs_quota_us", "cpu.cfs_period_us")}


def _figures(path: Path) -> dict[str, int]:
    rows = (line.split() for line in path.read_text().splitlines())
    return {row[0].rstrip(":"): int(row[1]) for row in rows if row[1:] and row[1].isdigit()}


def _control_groups(controller: str) -> Iterator[tuple[int, Path]]:
    """The version and folder of this process's group, and of each group above it."""
    with suppress(OSError, ValueError):  # Only Linux has them.
        for line in (_SYSTEM / "proc/self/cgroup").read_text().splitlines():
            _, names, path = line.split(":", 2)
            if names and controller not in names.split(","):
                continue
            own = Path(path.lstrip("/"))
            # Controllers that share a folder, as "cpu,cpuacct" do, may each have a link to it.
            for mount in {names, controller} if names else {""}:
                for group in [own, *own.parents]:
                    yield 1 if names else 2, _SYSTEM / "sys/fs/cgroup" / mount / group


def _left_in_control_groups() -> Iterator[int]:
    """A container or a batch job is killed at its own limit, whatever the machine has."""
    for version, folder in _control_groups("memory"):
        limit, use, cache, shared = _MEMORY_NAMES[version]
        with suppress(OSError, ValueError):  # absent, or "max"
            left = int((folder / limit).read_text()) - int((folder / use).read_text())
            used = _figures(folder / "memory.stat")
            yield left + max(used.get(cache, 0) - used.get(shared, 0), 0)


def core_quotas() -> Iterator[int]:
    """The cores' worth of time that each control group allows, rounded up."""
    for version, folder in _control_groups("cpu"):
        with suppress(OSError, ValueError):  # absent, or "max"
            text = " ".join((folder / name).read_text() for name in _QUOTA_FILES[version])
            quota, period = map(int, text.split())
            if quota > 0 and period > 0:  # The first version writes -1 for no quota.
                yield math.ceil(quota / period)


def available_memory() -> int:
    """The free bytes, or all that are installed if the system does not say what is free."""
    bounds = [sys.maxsize]
    if hasattr(os, "sysconf"):  # Windows has neither this nor what follows
        bounds.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, KeyError):
        machine = _figures(_SYSTEM / "proc/meminfo")
        bounds.append(1024 * (machine["MemAvailable"] + machine["SwapFree"]))
    bounds.extend(_left_in_control_groups())
    with suppress(ImportError, OSError, KeyError):
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            bounds.append(limit - 1024 * _figures(_SYSTEM / "proc/self/status")["VmSize"])
    return max(min(bounds), 0)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuses a task that needs too many bytes. `what` is plural, and begins the message."""
    if needed > _NEVER_SHORT and needed > (available := available_memory()):
        raise InputError(
            f"{what} need {needed / 1e9:,.2f} GB of memory, and {available / 1e9:,.2f} GB is "
            f"available. {remedy}"
        )


def require_at_most(count: int, limit: int, what: str, remedy: str) -> None:
    """Refuses a count above the limit. In the message, the count replaces the {} in `what`."""
    if count > limit:
        raise InputError(f"{what.replace('{}', f'{count:,}', 1)}; the limit is {limit:,}. {remedy}")
