"""The results of `fit_many`, which stay on disk until they are asked for."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ..common import InputError, as_path
from ..data import listing
from ..results import Displayed, Fit
from ..storage import decode_scalar, load, load_tables
from ._directory import finished_records
from ._keeping import file_digest
from ._task import Record

SUMMARY_FILE = "summary.nc"
FIT_FILE = "fit.nc"


class FitResult:
    """What became of one model of `fit_many`.

    Attributes
    ----------
    name
    status : {"fitted", "reused", "failed"}
    error : str or None
    seed : int
        ``model.fit(seed=seed)`` makes the same fit.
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
            raise InputError(
                f"The draws of {self.name!r} were not kept. Run with keep='fit', or make this fit "
                f"again with model.fit(seed={self.seed})."
            )
        if self._record.digests[name] != file_digest(self.folder / name):
            raise InputError(
                f"{str(self.folder / name)!r} is missing, or has changed since this run. Run it "
                "again, or open a later run's results with Fits(directory)."
            )
        return self.folder / name

    def summary(self) -> pd.DataFrame:
        """The `Estimates.summary` of the areas, after any benchmark."""
        return load_tables(self._file(SUMMARY_FILE))["estimates"]

    def parameter_summary(self) -> pd.DataFrame:
        """The `Estimates.summary` of the coefficients and the other parameters."""
        return load_tables(self._file(SUMMARY_FILE))["parameters"]

    def load(self, *, trusted: bool = False) -> Fit:
        """The whole fit, before any benchmark, if the run had ``keep="fit"``.

        Parameters
        ----------
        trusted : bool
            As for `smallarea.load`.
        """
        fit: Fit = load(self._file(FIT_FILE), trusted=trusted)
        return fit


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
        """A temporary directory lasts as long as its `keeper`."""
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
        table = pd.DataFrame(rows, _names(list(self)), columns)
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
        names = _names(list(tables)).repeat([len(each) for each in tables.values()])
        levels = [table.index.get_level_values(k) for k in range(table.index.nlevels)]
        return table.set_axis(pd.MultiIndex.from_arrays([names, *levels]))

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        table = self.table
        counts = [f"{count:,} {status}" for status, count in table["status"].value_counts().items()]
        if doubtful := int((~table["converged"]).sum()):
            counts.append(f"{doubtful:,} NOT converged")
        failures = [f"{name!r} failed: {error}" for name, error in [*self.failed.items()][:5]]
        return [f"{len(self):,} fits: {', '.join(counts)}", *failures], table.drop(columns="error")


def _names(names: list[Any]) -> pd.Index:
    index: pd.Index = pd.Index(names, name="fit", tupleize_cols=False)
    return index
