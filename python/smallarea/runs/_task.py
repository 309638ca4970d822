"""One fit of a run: what is asked of it, and what comes back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from ..models import Model
from ..results import Fit


@dataclass(frozen=True)
class Products:
    """What is kept of a fit. Workers share no disk, so files travel as bytes."""

    files: Mapping[str, bytes]  # by plain file name
    facts: Mapping[str, Any] = field(default_factory=dict)  # small, and JSON


class Finisher(Protocol):
    """Turns a fit into its products, on the worker. It must be picklable."""

    def __call__(self, fit: Fit) -> Products: ...

    def identity(self) -> Any:
        """All that the products depend on beside the fit, as `storage._arguments.encode` takes."""


@dataclass(frozen=True)
class Task:
    name: str
    build: Callable[[], Model]  # called where the run is directed, just before the fit is due
    finish: Finisher
    draws: int = 1000
    chains: int = 4
    seed: int | None = None  # by default, made from the run's seed and the name
    from_file: bool = False  # then its formulas must be safe
    label: Any = None  # JSON that the record carries back, whatever becomes of the task


@dataclass(frozen=True)
class Record:
    """What became of a task."""

    name: str
    status: str  # "fitted", "reused" or "failed"
    folder: str  # within the run's directory
    error: str | None = None
    seed: int | None = None
    seconds: float = 0.0
    converged: bool | None = None
    warnings: tuple[str, ...] = ()
    files: tuple[str, ...] = ()
    facts: Mapping[str, Any] = field(default_factory=dict)
    label: Any = None
    digests: Mapping[str, str] = field(default_factory=dict)  # the SHA-256 of each file
