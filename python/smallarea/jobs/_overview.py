"""The table with a row for each of a job's indicators."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ..common import replacing, warn
from ..reporting import csv_bytes
from ..runs import Record, file_digest, set_aside
from ._capturing import captured
from ._vocabulary import in_keys

OVERVIEW = "overview.csv"


def _row(record: Record) -> dict[str, object]:
    facts = record.facts
    return {
        "indicator": record.name,
        "verdict": facts.get("verdict", "failed"),
        "status": record.status,
        "estimates": facts.get("estimates"),
        "median_cv": facts.get("median_cv"),
        "converged": {True: "yes", False: "no", None: ""}[record.converged],
        "reasons": in_keys(record.error or " | ".join(facts.get("reasons", []))),
        "benchmark": facts.get("benchmark", ""),
        "model": facts.get("model", ""),
        "seed": "" if record.error else str(record.seed),
        "folder": "" if record.error else record.folder,
    }


class Overview:
    def __init__(self, directory: Path) -> None:
        self._path, self._digest = directory / OVERVIEW, directory / ".smallarea-overview"

    def withdraw(self) -> None:
        """An interrupted run must not leave the last run's verdicts beside its own files."""
        is_known = self._digest.is_file() and self._path.is_file()
        if is_known and file_digest(self._path) == self._digest.read_bytes().decode("latin-1"):
            self._path.unlink()

    def write(self, records: Sequence[Record]) -> None:
        table = pd.DataFrame(map(_row, records)).astype({"estimates": "Int64", "median_cv": float})
        content = captured(lambda: csv_bytes(table))[0]
        if self._path.exists():
            warn(
                f"{OVERVIEW!r} was not as a run left it, and is kept as {set_aside(self._path)!r}."
            )
        with replacing(self._digest) as file:
            file.write(hashlib.sha256(content).hexdigest().encode())
        with replacing(self._path) as file:
            file.write(content)
