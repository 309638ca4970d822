"""`fit_many`, and its results, which stay on disk until they are asked for."""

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

import pandas as pd

from ..common import ConvergenceWarning, InputError, as_path, one_of, probability, warn
from ..data import label_text, listing
from ..fits import Eblup, Estimates, Fitted, UnitFit
from ..indicators import Request
from ..inference import Settings
from ..models import AreaModel, UnitModel, load
from ..results import Displayed
from ..storage import UnknownTypeError, decode_scalar, encode_scalar, load_tables, save_tables
from ._directory import file_digest, finished_records
from ._engine import run_tasks
from ._working import Products, Record, Task

_SUMMARY_FILE = "summary.nc"
_FIT_FILE = "fit.nc"


class FitResult:
    """What became of one model of `fit_many`.

    Attributes
    ----------
    name
    status : {"fitted", "reused", "failed"}
    error : str or None
    seed : int
        ``model.fit(seed=seed)`` makes the same fit, and ``model.eblup(seed=seed)`` the same EBLUP.
    converged : bool or None
        Whether the fit gave no `ConvergenceWarning`.
    warnings : tuple of str
    folder : Path
    """

    def __init__(self, record: Record, directory: Path, keeper: object) -> None:
        self.name = decode_scalar(record.label)
        self.status, self.error = record.status, record.error
        self.seed, self.converged, self.warnings = record.seed, record.converged, record.warnings
        self.folder, self._record, self._keeper = directory / record.folder, record, keeper

    def __repr__(self) -> str:
        return f"FitResult({self.name!r}, {self.status}{f': {self.error}' if self.error else ''})"

    def _file(self, name: str) -> Path:
        if self.error is not None:
            raise InputError(f"The fit {self.name!r} failed: {self.error}")
        if name not in self._record.files:
            call = "eblup(..., " if self._record.facts.get("eblup") else "fit("
            raise InputError(
                f"The draws of {self.name!r} were not kept. Run with keep='fit', or make this fit "
                f"again with model.{call}seed={self.seed})."
            )
        if self._record.digests[name] != file_digest(self.folder / name):
            raise InputError(
                f"{str(self.folder / name)!r} is missing, or has changed since this run. Run it "
                "again, or open a later run's results with Fits(directory)."
            )
        return self.folder / name

    def summary(self) -> pd.DataFrame:
        """The `Estimates.summary` of the areas, after any benchmark."""
        return load_tables(self._file(_SUMMARY_FILE))["estimates"]

    def indicators(self) -> pd.DataFrame:
        """The `Indicators.summary` of the `indicators` that the run asked for."""
        tables = load_tables(self._file(_SUMMARY_FILE))
        if "indicators" not in tables:
            raise InputError(
                f"The run made no indicators for {self.name!r}. Give fit_many the argument "
                "indicators, or run with keep='fit' and use .load().indicators(...)."
            )
        return tables["indicators"]

    def parameter_summary(self) -> pd.DataFrame:
        """The `Estimates.summary` of the coefficients and the other parameters."""
        return load_tables(self._file(_SUMMARY_FILE))["parameters"]

    def load(self, *, trusted: bool = False) -> Any:
        """The whole `Fit` or `Eblup`, before any benchmark, if the run had ``keep="fit"``.

        Parameters
        ----------
        trusted : bool
            As for `smallarea.load`.
        """
        return load(self._file(_FIT_FILE), trusted=trusted)


class Fits(Displayed, Mapping[Hashable, FitResult]):
    """A `FitResult` for each name, in the models' order. ``Fits(directory)`` opens an earlier run.

    Attributes
    ----------
    directory : Path
    """

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        path = as_path(directory, "directory").absolute()
        records = finished_records(path)
        if any(record.label is None for record in records):
            raise InputError(f"{str(path)!r} holds the outputs of a job. Open its files instead.")
        self._assign(path, records, None)

    def _assign(self, directory: Path, records: list[Record], keeper: object) -> None:
        """Takes the records. A temporary directory lasts as long as its `keeper` is referred to."""
        results = (FitResult(record, directory, keeper) for record in records)
        self.directory, self._results = directory, {each.name: each for each in results}

    def __getitem__(self, name: Hashable) -> FitResult:
        return self._results[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def failed(self) -> dict[Hashable, str]:
        """The message of each fit that failed."""
        return {name: each.error for name, each in self.items() if each.error is not None}

    @property
    def table(self) -> pd.DataFrame:
        """A row per fit: its `status`, `converged`, `warnings` (a count), `seconds` and `error`."""
        rows = [
            (each.status, each.converged, len(each.warnings), each._record.seconds, each.error)
            for each in self.values()
        ]
        columns = ["status", "converged", "warnings", "seconds", "error"]
        table = pd.DataFrame(rows, _fit_index(list(self)), columns)
        return table.astype({"converged": "boolean"})

    def summary(self) -> pd.DataFrame:
        """The summaries of the fits that did not fail, under a first index level "fit"."""
        tables = {name: each.summary() for name, each in self.items() if each.error is None}
        if not tables:
            raise InputError("Every fit failed. See .failed for the reasons.")
        first, *_ = tables.values()
        if odd := [name for name, each in tables.items() if each.index.names != first.index.names]:
            raise InputError(
                f"The areas of {listing(odd)} are not indexed by {listing(first.index.names)}, as "
                "the first fit's are. Take each fit's summary() on its own."
            )
        table = pd.concat(tables.values())
        names = _fit_index(list(tables)).repeat([len(each) for each in tables.values()])
        levels = [table.index.get_level_values(k) for k in range(table.index.nlevels)]
        return table.set_axis(pd.MultiIndex.from_arrays([names, *levels]))

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        table = self.table
        counts = [f"{count:,} {status}" for status, count in table["status"].value_counts().items()]
        if doubtful := int((~table["converged"]).sum()):
            counts.append(f"{doubtful:,} NOT converged")
        failures = [f"{name!r} failed: {error}" for name, error in [*self.failed.items()][:5]]
        return [f"{len(self):,} fits: {', '.join(counts)}", *failures], table.drop(columns="error")


def _fit_index(names: list[Any]) -> pd.Index:
    index: pd.Index = pd.Index(names, name="fit", tupleize_cols=False)
    return index


@dataclass(frozen=True)
class _Summarise:
    """The `Finisher` of `fit_many`. Its fields' names are part of every stored result's key."""

    keep: str
    level: float
    benchmark: Mapping[str, Any] | None
    indicators: Mapping[str, Any] | None

    def identity(self) -> Any:
        if self.indicators is None:
            return {name: each for name, each in vars(self).items() if name != "indicators"}
        return vars(self)

    def __call__(self, fit: Fitted, simulating: Mapping[str, Any]) -> Products:
        estimates = fit.estimates.benchmark(**self.benchmark) if self.benchmark else fit.estimates
        tables: dict[str, Any] = {"estimates": estimates, "parameters": fit.parameters}
        if self.indicators is not None:
            if not isinstance(fit, UnitFit):
                raise InputError("Only a UnitModel with a transform has indicators.")
            tables["indicators"] = fit.indicators(**self.indicators, **simulating)
        summaries, whole = io.BytesIO(), io.BytesIO()
        save_tables({name: each.summary(self.level) for name, each in tables.items()}, summaries)
        files = {_SUMMARY_FILE: summaries.getvalue()}
        if self.keep == "fit":
            fit.save(whole)
            files[_FIT_FILE] = whole.getvalue()
        return Products(files, {"eblup": True} if isinstance(fit, Eblup) else {})


class _Temporary:
    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="smallarea-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def _with_names(models: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(models, Mapping):  # A mapping may make each model only when it is asked for.
        yield from ((name, lambda name=name: _built(models[name])) for name in models)
    else:
        for position, each in enumerate(models):
            yield each if isinstance(each, tuple) and len(each) == 2 else (position, each)


def _label(name: Any) -> Any:
    """The name as JSON, from which it can be read back unchanged."""
    try:
        if name is not None and hash(name) == hash(decode_scalar(label := encode_scalar(name))):
            return label
    except (TypeError, UnknownTypeError):
        pass
    raise InputError(f"A fit's name must be text, a number or a tuple of those, not {name!r}.")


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
        _require_known(
            given, {name for name, _ in _with_names(models) if isinstance(name, Hashable)}
        )
    return given


def _checked_indicators(given: Any) -> Mapping[str, Any] | None:
    if given is None:
        return None
    arguments = {"names", "line", "by", "weights"}
    if not isinstance(given, Mapping) or not {"names"} <= given.keys() <= arguments:
        raise InputError(
            "indicators holds the arguments names, line, by and weights of fit.indicators, as in "
            "{'names': ['mean', 'headcount'], 'line': 8000}."
        )
    request, by = (
        Request.of(given["names"], given.get("line"), given.get("weights")),
        given.get("by"),
    )
    is_nested = isinstance(by, list | tuple) and not all(isinstance(each, str) for each in by)
    # A function cannot be compared with an earlier run's, whose result would then be reused.
    has_function = any(each.function is not None for each in request.indicators)
    if has_function or is_nested or isinstance(by, Mapping):
        raise InputError(
            "indicators takes one grouping, and no function of your own. For those, run with "
            "keep='fit' and use .load().indicators(...)."
        )
    return dict(given)


def _checked_eblup(given: Any, indicators: Any) -> Mapping[str, Any] | None:
    if given is None or given is False:
        return None
    arguments = {"method": given} if isinstance(given, str) else {} if given is True else given
    known = [
        name
        for model in (AreaModel, UnitModel)
        for name, each in inspect.signature(model.eblup).parameters.items()
        if name not in ("self", "seed") and each.default is not each.empty
    ]
    if not isinstance(arguments, Mapping) or not arguments.keys() <= set(known):
        raise InputError(
            "eblup is True, a method such as 'reml', or a mapping of the arguments "
            f"{', '.join(dict.fromkeys(known))} of model.eblup. The seed is fit_many's own."
        )
    if indicators is not None:
        raise InputError("An EBLUP has no indicators. Leave out either eblup or indicators.")
    return dict(arguments)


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
    indicators: Mapping[str, Any] | None = None,
    eblup: bool | str | Mapping[str, Any] | None = None,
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
    indicators : mapping, optional
        For models with a transform, the `names`, `line`, `by` and `weights` of
        `UnitFit.indicators`. Each result's ``indicators()`` then has their summary.
    eblup : True, str or mapping, optional
        Each model's EBLUP takes the place of its Bayesian fit, so `draws` and `chains` are not
        used. It is the method, or the arguments of `AreaModel.eblup` or `UnitModel.eblup`.
    level : float
        The probability of the summaries' intervals.
    draws, chains : int
        The draws per chain and the chains of each fit, as for `AreaModel.fit`.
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
    asked, eblup = _checked_indicators(indicators), _checked_eblup(eblup, indicators)

    def task_of(name: Any, model: Any) -> Task:
        label = _label(name)
        finish = _Summarise(keep, level, benchmarks.get(name), asked)
        build = partial(_built, model)
        return Task(label_text(name), build, finish, draws, chains, label=label, eblup=eblup)

    tasks = (task_of(*each) for each in _with_names(models))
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
