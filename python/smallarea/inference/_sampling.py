"""Runs the compiled sampler: its settings, the progress bar, and Ctrl-C."""

from __future__ import annotations

import secrets
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from .. import _core
from ..common import (
    MOST_STORED,
    Floats,
    InputError,
    Mask,
    available_cores,
    require_at_most,
    require_memory,
    whole_number,
)
from ..results import QuickCheck

if TYPE_CHECKING:
    from rich.progress import Progress

_Result = TypeVar("_Result")

_POLL_SECONDS = 0.1
_QUIET_POLLS = 20  # a fit that ends sooner shows no bar
_FEWEST_DRAWS_TO_JUDGE = 100
_RUNNING_SUMS = 6  # kept per chain and quantity

# Ctrl-C reaches only the main thread, which passes it on to other threads' fits by this event.
interruption = ContextVar[threading.Event | None]("interruption", default=None)

Run = tuple[list[Floats], Floats, list[dict[str, float]], list[_core.Screening]]


class Runs(Protocol):
    def run(
        self,
        chains: int,
        draws: int,
        sweeps_per_draw: int,
        threads: int,
        seed: int,
        control: _core.Control,
    ) -> Run:
        """The output's parts, the latent draws, the chains' statistics, the parts' screenings."""


@dataclass(frozen=True)
class Settings:
    draws: int
    chains: int
    seed: int
    threads: int
    progress: bool | None

    @classmethod
    def checked(cls, draws: Any, chains: Any, seed: Any, threads: Any, progress: Any) -> Settings:
        if progress not in (None, True, False):
            raise InputError(f"progress must be True, False or None, not {progress!r}.")
        return cls(
            whole_number("draws", draws, 4),
            whole_number("chains", chains, 1),
            secrets.randbits(63) if seed is None else whole_number("seed", seed, 0, 2**64 - 1),
            available_cores() if threads is None else whole_number("threads", threads, 1),
            progress,
        )

    def require_memory_for(self, quantities: int, working_bytes: int = 0) -> None:
        what, remedy = f"{self.chains} chains of {self.draws:,} draws", "Lower draws= or chains=."
        needed = self.chains * (8 * (self.draws + _RUNNING_SUMS) * quantities + working_bytes)
        require_memory(needed, what, remedy)
        stored = self.chains * self.draws * quantities
        require_at_most(stored, MOST_STORED, f"{what} would store {{}} numbers", remedy)


@dataclass(frozen=True)
class Mixing:
    """What a run must achieve, and how hard to try."""

    rows: int  # that a sweep passes over
    efficiency: float = 0.2  # effective draws per draw
    free: Sequence[Mask] | None = None  # what is judged, in the output's first parts; else all


@dataclass(frozen=True)
class Sample:
    parts: list[Floats]  # each (chain, draw, area)
    latent: Floats  # (chain, draw, shared unknowns and then hyperparameters)
    statistics: pd.DataFrame  # a row per chain
    screenings: list[_core.Screening]
    check: QuickCheck


def _ends_soon(job: Future[Any]) -> bool:
    """A short nap, so that signals are handled."""
    if (event := interruption.get()) is not None and event.is_set():
        raise KeyboardInterrupt
    return bool(wait([job], _POLL_SECONDS).done)


def progress_bar(progress: bool | None) -> Progress:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    shown = console.is_terminal or console.is_jupyter if progress is None else progress
    return Progress(console=console, disable=not shown, transient=not progress)


def _follow(job: Future[Any], control: _core.Control, progress: bool | None, draws: int) -> None:
    for _ in range(0 if progress else _QUIET_POLLS):
        if _ends_soon(job):
            return
    with progress_bar(progress) as bar:
        task = bar.add_task("Warming up", total=draws)
        finished = False
        while not finished:
            finished = _ends_soon(job)
            if control.completed:
                bar.update(task, completed=control.completed, description="Sampling")


def _run_until_mixed(
    sampler: Runs,
    parameters_of: Callable[[Floats], Floats],
    mixing: Mixing,
    settings: Settings,
    control: _core.Control,
) -> Sample:
    """A run that mixes slowly is discarded, and made again with more sweeps between its draws."""
    sweeps, most_sweeps = np.clip([200 // mixing.rows, 500_000 // mixing.rows], [1, 16], [8, 256])
    while True:
        parts, latent, statistics, screenings = sampler.run(
            settings.chains, settings.draws, sweeps, settings.threads, settings.seed, control
        )
        if not all(np.isfinite(screening.mean).all() for screening in screenings):
            raise _core.NumericalFailure
        rough_ess = [screening.ess for screening in screenings]
        free = mixing.free or [np.ones(len(ess), dtype=bool) for ess in rough_ess]
        judged = len(free)
        check = QuickCheck.of(
            parameters_of(latent), parts[:judged], rough_ess[:judged], free, settings.threads
        )
        shortfall = mixing.efficiency * settings.chains * settings.draws / check.least_ess
        if shortfall <= 1 or sweeps == most_sweeps or settings.draws < _FEWEST_DRAWS_TO_JUDGE:
            return Sample(
                parts, latent, pd.DataFrame(statistics).rename_axis("chain"), screenings, check
            )
        sweeps = min(sweeps * round(min(2 * shortfall, 8)), most_sweeps)
        del parts, latent  # two runs' draws are never held at once


def interruptibly(
    work: Callable[[_core.Control], _Result], progress: bool | None = False, draws: int = 0
) -> _Result:
    """Do compiled work on a thread that Ctrl-C need not wait for."""
    control = _core.Control()
    worker = ThreadPoolExecutor(1, thread_name_prefix="smallarea")
    try:
        job = worker.submit(copy_context().run, work, control)
        _follow(job, control, progress, draws)
        return job.result()
    except _core.NumericalFailure:
        raise InputError(
            "The posterior cannot be computed: its values overflow. Flat priors do that when the "
            "data are weak, so use the default priors; or look for an estimate, a standard error "
            "or a covariate that is out of scale with the rest."
        ) from None
    finally:
        control.cancel()
        worker.shutdown(wait=False)


def sample(
    build: Callable[[_core.Control], Runs],
    parameters_of: Callable[[Floats], Floats],
    mixing: Mixing,
    settings: Settings,
) -> Sample:
    """Build a sampler and draw from it."""

    def work(control: _core.Control) -> Sample:
        return _run_until_mixed(build(control), parameters_of, mixing, settings, control)

    return interruptibly(work, settings.progress, settings.chains * settings.draws)
