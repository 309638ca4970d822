"""Fitting many models."""

from __future__ import annotations

import inspect
import io
import os
import shutil
import tempfile
import weakref
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ..common import ConvergenceWarning, InputError, as_path, one_of, probability, warn
from ..data import listing
from ..inference import Settings
from ..results import Estimates, Fit
from ..storage import UnknownTypeError, decode_scalar, encode_scalar, save_tables
from ._engine import run_tasks
from ._fits import FIT_FILE, SUMMARY_FILE, Fits
from ._task import Products, Task


@dataclass(frozen=True)
class _Summarise:
    keep: str
    level: float
    benchmark: Mapping[str, Any] | None

    def identity(self) -> Any:
        return vars(self)

    def __call__(self, fit: Fit) -> Products:
        estimates = fit.estimates.benchmark(**self.benchmark) if self.benchmark else fit.estimates
        tables = {"estimates": estimates, "parameters": fit.parameters}
        files = {SUMMARY_FILE: io.BytesIO()}
        save_tables(
            {k: each.summary(self.level) for k, each in tables.items()}, files[SUMMARY_FILE]
        )
        if self.keep == "fit":
            fit.save(files.setdefault(FIT_FILE, io.BytesIO()))
        return Products({name: file.getvalue() for name, file in files.items()})


class _Temporary:
    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="smallarea-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def _named(models: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(models, Mapping):  # which may make each model only when it is asked for
        yield from ((name, lambda name=name: _built(models[name])) for name in models)
    else:
        for position, each in enumerate(models):
            yield each if isinstance(each, tuple) and len(each) == 2 else (position, each)


def _label(name: Any) -> Any:
    try:
        if name is not None and hash(name) == hash(decode_scalar(label := encode_scalar(name))):
            return label
    except (TypeError, UnknownTypeError):
        pass
    raise InputError(f"A fit's name must be text, a number or a tuple of those, not {name!r}.")


def _text(name: Any) -> str:
    return ", ".join(map(_text, name)) if isinstance(name, tuple) else str(name)


def _built(model: Any) -> Any:
    return model() if callable(model) else model


def _checked_benchmarks(given: Any, models: Any) -> Mapping[Hashable, Mapping[str, Any]]:
    form = "benchmark maps a fit's name to the arguments of Estimates.benchmark, as in "
    form += "{'poverty': {'target': 0.12}}."
    if not isinstance(given, Mapping):
        raise InputError(form)
    for name, arguments in given.items():
        try:
            inspect.signature(Estimates.benchmark).bind(None, **arguments)
        except TypeError as error:
            raise InputError(f"The benchmark of {name!r} cannot be used: {error}. {form}") from None
    if isinstance(models, Sized):
        _require_known(given, {name for name, _ in _named(models) if isinstance(name, Hashable)})
    return given


def _require_known(benchmarks: Iterable[Hashable], names: Any) -> None:
    if unknown := [name for name in benchmarks if name not in names]:
        raise InputError(f"benchmark names {listing(unknown)}, and no model has that name.")


def _warn_of_trouble(fits: Fits) -> None:
    if failed := fits.failed:
        warn(
            f"{len(failed):,} of {len(fits):,} fits failed: {listing(failed)}. See .failed. The "
            f"first says: {next(iter(failed.values()))}"
        )
    if unconverged := [name for name, each in fits.items() if each.converged is False]:
        warn(
            f"The fit of {listing(unconverged)} has not converged, or is unstable. See its "
            ".warnings.",
            ConvergenceWarning,
        )
    if doubtful := [name for name, each in fits.items() if each.warnings and each.converged]:
        warn(
            f"The fit of {listing(doubtful)} gave warnings. See its .warnings. The first says: "
            f"{fits[doubtful[0]].warnings[0]}"
        )


def fit_many(
    models: Mapping[Any, Any] | Iterable[Any],
    *,
    executor: Any = None,
    directory: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    keep: str = "summary",
    benchmark: Mapping[Any, Mapping[str, Any]] | None = None,
    level: float = 0.95,
    draws: int = 1000,
    chains: int = 4,
    workers: int | None = None,
    progress: bool | None = None,
) -> Fits:
    """Fit each model, and keep the results on disk. One that fails stops no other.

    Parameters
    ----------
    models : mapping from names to models, or iterable of models or of (name, model)
        In place of a model, a function without arguments that makes it when its turn comes.
    executor : concurrent.futures.Executor or Dask Client, optional
        By default, threads. The results do not depend on it.
    directory : path, optional
        A later run there reuses each result whose model, data and settings are unchanged. By
        default it is temporary, and lasts as long as the results are in use.
    seed : int, optional
        Each fit's seed comes from it and the fit's name. By default, the directory's earlier one.
    keep : {"summary", "fit"}
        With "fit", the draws are saved too.
    benchmark : mapping, optional
        For some or all names, the arguments of `Estimates.benchmark`. It applies to the summary.
    level : float
        Of the summaries' intervals.
    draws, chains : int
        Of each fit, as for `AreaModel.fit`.
    workers : int, optional
        The most fits at once. By default, one for each core or each of the executor's workers.
    progress : bool, optional
        Whether a bar counts the fits. By default it does in a terminal or notebook.

    Warns
    -----
    DataWarning, ConvergenceWarning
        At the end, naming the fits that failed, did not converge or gave warnings.
    """
    if isinstance(models, str | bytes) or not isinstance(models, Iterable):
        raise InputError(
            f"models must be a list, or a mapping from names to models, not {type(models)}."
        )
    Settings.checked(draws, chains, seed, None, progress)
    keep, level = one_of("keep", keep, ("summary", "fit")), probability("level", level)
    benchmarks = _checked_benchmarks({} if benchmark is None else benchmark, models)

    def task_of(name: Any, model: Any) -> Task:
        label = _label(name)
        finish = _Summarise(keep, level, benchmarks.get(name))
        return Task(_text(name), partial(_built, model), finish, draws, chains, label=label)

    tasks = (task_of(*each) for each in _named(models))
    keeper = _Temporary() if directory is None else None
    path = keeper.path if keeper else as_path(directory, "directory").absolute()
    records = run_tasks(
        list(tasks) if isinstance(models, Sized) else tasks,
        path,
        executor=executor,
        workers=workers,
        seed=seed,
        progress=progress,
    )
    fits = Fits.__new__(Fits)
    fits._assign(path, list(records.values()), keeper)
    _require_known(benchmarks, fits)
    _warn_of_trouble(fits)
    return fits
