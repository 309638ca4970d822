"""Reading a large file in chunks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

import pandas as pd

from ..common import InputError
from ._reading import Findings, Request


class Stream(Protocol):
    names: list[str]
    readable: list[str]

    def chunks(
        self, names: Sequence[str], rows: int, findings: Findings
    ) -> Iterator[pd.DataFrame]: ...


def open_stream(path: Path, files: list[Path], request: Request, findings: Findings) -> Stream:
    raise InputError("It cannot be streamed. Read it with read_table, and give the table.")
