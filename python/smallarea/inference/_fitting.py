"""The one path from a specification to its posterior, with its progress bar and Ctrl-C."""

from __future__ import annotations

import secrets
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from .. import _core
from ..common import (
    MOST_STORED,
    Floats,
    InputError,
    as_executor,
    available_cores,
    option,
    require_at_most,
    require_memory,
    whole_number,
)
from ..results import EstimatesData, FitData, Provenance, QuickCheck, Run, Source, Targets
from ..spec import Draws, Specification

if TYPE_CHECKING:
    from rich.progress import Progress

_Result = TypeVar("_Result")

_POLL_SECONDS = 0.1
_QUIET_POLLS = 20  # a fit that ends sooner shows no bar
_FEWEST_DRAWS_TO_JUDGE = 100
_COMPANION_SEED = 0x9E3779B97F4A7C15  # turns a seed into one that no user would pick
_RUNNING_SUMS = 6  # kept per chain and quantity

# Ctrl-C reaches only the main thread, which passes it on to other threads' fits by this event.
interruption = ContextVar[threading.Event | None]("interruption", default=None)


@dataclass(frozen=True)
class Settings:
    draws: int
    chains: int
    seed: int
    threads: int
    progress: bool | None
    executor: Any = None  # it shares out the simulation of a census

    @classmethod
    def checked(
        cls, draws: Any, chains: Any, seed: Any, threads: Any, progress: Any, executor: Any = None
    ) -> Settings:
        if progress not in (None, True, False):
            raise InputError(f"progress must be True, False or None, not {progress!r}.")
        return cls(
            whole_number("draws", draws, 4),
            whole_number("chains", chains, 1),
            secrets.randbits(63) if seed is None else whole_number("seed", seed, 0, 2**64 - 1),
            available_cores() if threads is None else whole_number("threads", threads, 1),
            progress,
            None if executor is None else as_executor(executor, "threads"),
        )

    @classmethod
    def of(cls, fit: FitData) -> Settings:
        """The settings that made the fit, for later work on it, which shows no progress bar."""
        chains, draws, _ = fit.parameters.draws.shape
        return cls(draws, chains, fit.posterior[1].seed, fit.threads, progress=False)

    def require_memory_for(self, quantities: int, working_bytes: int = 0) -> None:
        what = f"{self.chains} chains of {self.draws:,} draws"
        remedy = f"Lower {option('draws')} or {option('chains')}."
        needed = self.chains * (8 * (self.draws + _RUNNING_SUMS) * quantities + working_bytes)
        require_memory(needed, what, remedy)
        stored = self.chains * self.draws * quantities
        require_at_most(stored, MOST_STORED, f"{what} would store {{}} numbers", remedy)


def _ends_soon(job: Future[Any]) -> bool:
    """Waits only briefly, so that signals are handled."""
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


def _stacked(parameters: Mapping[str, Floats]) -> Floats:
    return np.stack(list(parameters.values()), axis=-1)


def _run_until_mixed(
    specification: Specification[Targets],
    companion: Draws | None,
    settings: Settings,
    control: _core.Control,
) -> Run:
    """A run that mixes slowly is discarded, and made again with more sweeps between its draws."""
    predictor, targets, threads = specification.predictor, specification.targets, settings.threads
    approximated = specification.observations.approximate(control)
    output = targets.output(approximated, threads, control)
    sampler, rows = _core.Sampler(approximated.core, output, control), specification.rows
    sweeps, most_sweeps = np.clip([200 // rows, 500_000 // rows], [1, 16], [8, 256])
    while True:
        parts, latent, statistics, screenings = sampler.run(
            settings.chains, settings.draws, sweeps, threads, settings.seed, control
        )
        latent = specification.observations.completed(latent, settings.seed)
        assert latent.shape[-1] == len(predictor.layout)
        draws = Draws(predictor.layout, latent, settings.seed, companion)
        if (predicted := targets.predict(draws, parts, threads, control)) is not None:
            parts, screenings = predicted, [_core.screen(part) for part in predicted]
        if not all(np.isfinite(screening.mean).all() for screening in screenings):
            raise _core.NumericalFailure
        parameters = _stacked(predictor.parameters(latent))
        check = QuickCheck.of(parameters, targets.parts, parts, screenings, threads)
        shortfall = specification.efficiency * settings.chains * settings.draws / check.least_ess
        if shortfall <= 1 or sweeps == most_sweeps or settings.draws < _FEWEST_DRAWS_TO_JUDGE:
            table = pd.DataFrame(statistics).rename_axis("chain")
            later = settings.progress, settings.executor
            return Run(draws, parts, screenings, output, table, check, *later)
        sweeps = min(sweeps * round(min(2 * shortfall, 8)), most_sweeps)
        del parts, predicted, latent, draws  # two runs' draws are never held at once


def sample(
    specification: Specification[Targets], settings: Settings, companion: Draws | None = None
) -> Run:
    """Runs the chains, and judges nothing."""
    work = partial(_run_until_mixed, specification, companion, settings)
    return interruptibly(work, settings.progress, settings.chains * settings.draws)


def _checked_run(specification: Specification[Targets], settings: Settings) -> Run:
    companion = None
    if specification.companion is not None:
        reseeded = replace(settings, seed=settings.seed ^ _COMPANION_SEED)
        companion = _checked_run(specification.companion, reseeded).draws
    run, predictor = sample(specification, settings, companion), specification.predictor
    predictor.check_scales(run.draws.latent)
    names = predictor.parameters(run.draws.latent[:1, :1])
    run.check.warn_unless_converged(names, specification.targets.parts)
    return run


def _labelled(draws: Floats, labels: pd.Index) -> EstimatesData:
    return EstimatesData._trusted(draws, pd.DataFrame(index=labels))


def fit(
    specification: Specification[Targets], settings: Settings, kind: str, source: Source
) -> FitData:
    """Samples the posterior of any model, predicts its targets, and warns of what is doubtful."""
    predictor, companion = specification.predictor, specification.companion
    stored, working_bytes = specification.targets.memory
    unknowns = len(predictor.layout) + (len(companion.predictor.layout) if companion else 0)
    settings.require_memory_for(stored + unknowns, working_bytes)
    run = _checked_run(specification, settings)
    parameters = predictor.parameters(run.draws.latent)
    effects = predictor.effects(run.draws.latent)
    return FitData(
        kind,
        specification,
        run.draws,
        specification.targets.results(run, settings.threads),
        _labelled(_stacked(parameters), pd.Index(list(parameters), name="parameter")),
        {name: _labelled(*effect) for name, effect in effects.items()},
        run.statistics,
        settings.threads,
        Provenance(seed=settings.seed),
        source,
    )
