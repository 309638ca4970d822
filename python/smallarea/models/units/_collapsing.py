"""Which areas share one estimating function."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...common import Floats, InputError, Integers, whole_number
from ...data import Grouping, reading


def read_collapse(
    collapse: Any, sample: pd.DataFrame, areas: Grouping, described: pd.DataFrame
) -> Integers | int | None:
    """Each area's group, or the least size of groups that are still to be chosen.

    `described` has a row per area of the population, in the order of `areas`.
    """
    if collapse is None:
        return None
    if not isinstance(collapse, str):
        return whole_number("collapse, unless it names a column,", collapse, 2)
    if collapse not in sample and collapse in described:
        with reading("population"):
            return Grouping.of(described, collapse, "collapse").codes
    with reading("sample"):
        codes = Grouping.of(sample, collapse, "collapse").codes
    groups = areas.parents(codes)
    if groups is None:
        varies = areas.split_by(codes)[1].sums(None) > 1
        raise InputError(
            f"Column {collapse!r} varies within {areas.describe(varies)}. To collapse by it, give "
            "each area one value."
        )
    return groups


def partners(effects: Floats, counts: Floats, least: int) -> Integers:
    """Joins each area of too few units to those next to it in the order of their `effects`."""
    groups, group, held = np.zeros(len(effects), dtype=np.intp), 0, 0
    for area in np.argsort(effects, kind="stable"):
        if counts[area]:
            group, held = (group + 1, 0) if held >= least else (group, held)
            groups[area], held = group, held + counts[area]
    return np.minimum(groups, max(group - 1, 0)) if held < least else groups


def only_joined(groups: Integers, counts: Floats) -> Integers:
    """Numbers the groups of two or more sampled areas from 0; the other areas get -1."""
    is_joined = (counts > 0) & (np.bincount(groups, counts > 0)[groups] > 1)
    numbers = np.full(len(groups), -1)
    numbers[is_joined] = pd.factorize(groups[is_joined])[0]
    return numbers
