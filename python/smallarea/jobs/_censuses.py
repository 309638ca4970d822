"""What a job learns of a census without holding it: its columns, its ids and its first rows."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..io import CensusFile
from ._text import as_toml

FIRST_ROWS = 2**13
_CHUNK_VALUES = 2**21
_MOST_VALUES = 10_000  # A census may have a text id for each household.


def chunks_of(census: CensusFile, names: Sequence[str]) -> Iterable[pd.DataFrame]:
    return census.chunks(names, _CHUNK_VALUES // max(len(names), 8))


def excerpt(census: CensusFile, first: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Stands for the census where ids are matched. The columns in `names` have all their values.

    The others keep those of the `first` rows, so the rows of the result are no households.
    """
    if not names or first.empty:
        return first
    found = {name: first[name].drop_duplicates() for name in names}
    for chunk in chunks_of(census, names):
        for name in names:
            found[name] = pd.concat([found[name], chunk[name].drop_duplicates()]).drop_duplicates()
    places = np.arange(max(len(first), *map(len, found.values())))
    columns = {name: each.array[places % len(each)] for name, each in found.items()}
    return first.iloc[places % len(first)].reset_index(drop=True).assign(**columns)


@dataclass
class Contents:
    """What one column holds. A column of text has `values`, and one of numbers has `limits`."""

    missing: int = 0
    limits: tuple[Any, Any] | None = None
    values: dict[Any, None] = field(default_factory=dict)
    has_more: bool = False  # Some of its values were not kept.

    def add(self, column: pd.Series) -> None:
        present = column.dropna()
        self.missing += len(column) - len(present)
        if len(present) == 0:
            return
        if present.dtype.kind in "iuf":
            seen = [present.min(), present.max(), *(self.limits or ())]
            self.limits = min(seen), max(seen)
        elif len(self.values) <= _MOST_VALUES:
            self.values |= dict.fromkeys(present.drop_duplicates())
        else:
            self.has_more = True

    def __str__(self) -> str:
        if self.values:
            count = f"{'at least ' if self.has_more else ''}{len(self.values):,}"
            text = f"{count} values, such as {as_toml(str(next(iter(self.values)))[:40])}"
        elif self.limits is not None:
            text = f"numbers from {self.limits[0]:.10g} to {self.limits[1]:.10g}"
        else:
            return "empty"
        return f"{text}; {self.missing:,} missing" if self.missing else text


@dataclass(frozen=True)
class Outline:
    """A file's number of rows, and what each of its columns holds."""

    rows: int
    columns: dict[str, Contents]

    @classmethod
    def of(cls, chunks: Iterable[pd.DataFrame]) -> Outline:
        rows, columns = 0, dict[str, Contents]()
        for chunk in chunks:
            rows += len(chunk)
            for name in chunk.columns:
                columns.setdefault(name, Contents()).add(chunk[name])
        return cls(rows, columns)
