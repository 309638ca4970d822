"""Figures by group, from a job's own tables or from a file, matched to the groups by id."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from ..common import InputError
from ..data import column, numbers_in
from ._labels import like

Known = Mapping[str, Any]  # the ids in each column that defines the groups


def _flattened(nested: Any) -> Iterator[tuple[Any, ...]]:
    if not isinstance(nested, dict):
        yield (nested,)
        return
    for label, inner in nested.items():
        yield from ((label, *rest) for rest in _flattened(inner))


def _series(values: Any, labels: list[Any], known: Known) -> pd.Series:
    levels = [like(each, ids) for each, ids in zip(labels, known.values(), strict=True)]
    index = pd.MultiIndex.from_arrays(levels, names=list(known))
    return pd.Series(values, index if len(levels) > 1 else index.get_level_values(0), dtype=float)


def as_series(nested: Any, known: Known, key: str) -> pd.Series:
    rows = list(_flattened(nested))
    if not known:
        raise InputError(f"{key} has a figure per group, so name the groups' column in by=.")
    if any(len(row) != len(known) + 1 for row in rows):
        example = "".join(f'{{ "<{name}>" = ' for name in known) + "123" + ", ... }" * len(known)
        raise InputError(f"{key} needs a figure for each {' and '.join(known)}, as in {example}.")
    *labels, values = zip(*rows, strict=True)
    return _series(values, labels, known)


def from_table(table: pd.DataFrame, name: str, known: Known, key: str) -> pd.Series | float:
    values = numbers_in(table, name, key)
    if known:
        needing = "The benchmark, to match the rows of benchmark.data to its groups,"
        return _series(values, [column(table, each, needing) for each in known], known)
    if len(values) != 1:
        raise InputError(
            f"benchmark.data has {len(values):,} rows. Name the column of their groups in "
            "benchmark.by, or pick one row with benchmark.data.keep."
        )
    return float(values[0])


def keyed_like(given: Any, ids: pd.Series) -> Any:
    """TOML's keys are always text, and the ids may be numbers."""
    if not isinstance(given, dict):
        return given
    values = [keyed_like(each, ids) for each in given.values()]
    return dict(zip(like(given, ids), values, strict=True))
