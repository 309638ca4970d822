"""The ranks of one model's replications."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

import smallarea as sa

from . import areas, blocks, categories, effects, units
from .ranks import p_value, rank_of
from .truth import ImplausibleData, Replication

STUDIES = areas.STUDIES | units.STUDIES | categories.STUDIES | blocks.STUDIES | effects.STUDIES
PLANTED = areas.PLANTED


def _replication(name: str, number: int) -> Replication:
    rng = np.random.default_rng([zlib.crc32(name.encode()), number])
    while True:
        with suppress(ImplausibleData), np.errstate(over="ignore"):
            return (STUDIES | PLANTED)[name](rng)


def _ranks(name: str, number: int) -> dict[str, int]:
    replication = _replication(name, number)
    fit = replication.fit(draws=200, chains=2, threads=1, seed=number, progress=False)
    draws = np.moveaxis(fit.parameters.draws, -1, 0)
    pairs = {
        parameter: (replication.parameters[parameter], values)
        for parameter, values in zip(fit.parameters.areas.index, draws, strict=True)
    }
    return {key: rank_of(*pair) for key, pair in (pairs | replication.quantities(fit)).items()}


def ranks(name: str, numbers: Iterable[int]) -> pd.DataFrame:
    """A row for each replication. Fits that warn count like the rest."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sa.DataWarning)
        warnings.simplefilter("ignore", sa.ConvergenceWarning)
        return pd.DataFrame([_ranks(name, number) for number in numbers])


def least_uniform(table: pd.DataFrame) -> tuple[str, float]:
    """The quantity, and its p-value times the number of quantities."""
    found = table.apply(p_value)
    return found.idxmin(), min(float(found.min()) * len(found), 1.0)
