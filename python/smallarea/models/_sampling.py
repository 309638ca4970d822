"""Runs the compiled sampler: its settings, the progress bar, and Ctrl-C."""

from __future__ import annotations

import os
import secrets
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import _core
from .._errors import InputError
from .._options import available_cores, whole_number
from .._types import Floats
from ..results._convergence import QuickCheck

_POLL_SECONDS = 0.1
_QUIET_POLLS = 20  # a fit that ends sooner shows no bar
_WANTED_EFFICIENCY = 0.2  # effective draws per draw
_FEWEST_DRAWS_TO_JUDGE = 100
_RUNNING_SUMS = 6  # kept per chain and quantity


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

    def require_memory_for(self, quantities: int) -> None:
        needed = 8 * self.chains * (self.draws + _RUNNING_SUMS) * quantities
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        if needed > installed:
            raise InputError(
                f"{self.chains} chains of {self.draws:,} draws need {needed / 1e9:,.1f} GB, and "
                f"this machine has {installed / 1e9:,.1f} GB. Lower draws= or chains=."
            )


@dataclass(frozen=True)
class Sample:
    values: Floats  # (chain, draw, area)
    latent: Floats  # (chain, draw, shared unknowns and then hyperparameters)
    statistics: pd.DataFrame  # a row per chain
    screening: _core.Screening
    check: QuickCheck


def _follow(job: Future[Any], control: _core.Control, settings: Settings) -> None:
    """Wait for the job in short naps, so that signals are handled."""
    for _ in range(0 if settings.progress else _QUIET_POLLS):
        if wait([job], _POLL_SECONDS).done:
            return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    watched = console.is_terminal or console.is_jupyter
    shown = watched if settings.progress is None else settings.progress
    with Progress(console=console, disable=not shown, transient=not settings.progress) as bar:
        task = bar.add_task("Warming up", total=settings.chains * settings.draws)
        finished = False
        while not finished:
            finished = bool(wait([job], _POLL_SECONDS).done)
            if control.completed:
                bar.update(task, completed=control.completed, description="Sampling")


def _run_until_mixed(
    sampler: _core.Sampler,
    parameters_of: Callable[[Floats], Floats],
    sites: int,
    settings: Settings,
    control: _core.Control,
) -> Sample:
    """A run that mixes slowly is discarded, and made again with more sweeps between its draws."""
    sweeps, most_sweeps = np.clip([200 // sites, 500_000 // sites], [1, 16], [8, 256])
    while True:
        values, latent, statistics, screening = sampler.run(
            settings.chains, settings.draws, sweeps, settings.threads, settings.seed, control
        )
        if not np.isfinite(screening.mean).all():
            raise _core.NumericalFailure
        check = QuickCheck.of(parameters_of(latent), values, screening.ess, settings.threads)
        shortfall = _WANTED_EFFICIENCY * settings.chains * settings.draws / check.least_ess
        if shortfall <= 1 or sweeps == most_sweeps or settings.draws < _FEWEST_DRAWS_TO_JUDGE:
            return Sample(
                values, latent, pd.DataFrame(statistics).rename_axis("chain"), screening, check
            )
        sweeps = min(sweeps * round(min(2 * shortfall, 8)), most_sweeps)
        del values, latent  # two runs' draws are never held at once


def sample(
    build: Callable[[], tuple[_core.LatentModel, _core.Output]],
    parameters_of: Callable[[Floats], Floats],
    sites: int,
    settings: Settings,
) -> Sample:
    """Build the sampler's model and draw from it, on a thread that Ctrl-C need not wait for."""
    control = _core.Control()

    def work() -> Sample:
        sampler = _core.Sampler(*build(), control)
        return _run_until_mixed(sampler, parameters_of, sites, settings, control)

    worker = ThreadPoolExecutor(1, thread_name_prefix="smallarea")
    try:
        job = worker.submit(work)
        _follow(job, control, settings)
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
