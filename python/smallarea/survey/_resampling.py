"""Makes replicate weights from a design's strata and clusters."""

from __future__ import annotations

from collections.abc import Iterator
from math import isqrt
from typing import Any

import numpy as np

from ..common import Floats, InputError, Integers, bare, one_of, option, whole_number
from ..data import Grouping
from ._linearisation import Stages
from ._replication import Replicates, read_fay
from ._stages import Clusters

_METHODS = ("jackknife", "brr", "fay", "bootstrap")
_USUAL_FAY, _USUAL_BOOTSTRAPS = 0.5, 500
_MOST_BALANCED = 512  # by default; further pairs of clusters then share their signs
_MOST_REPLICATES, _MOST_WEIGHTS = 20_000, 500_000_000


def _is_prime(number: int) -> bool:
    return all(number % divisor for divisor in range(2, isqrt(number) + 1))


def _has_signs(count: int) -> bool:
    return count & (count - 1) == 0 or (count % 4 == 0 and _is_prime(count - 1))


def balanced_signs(count: int) -> Integers:
    """A Hadamard matrix whose first column is all ones, by Sylvester's or Paley's construction."""
    from scipy.linalg import hadamard

    if count & (count - 1) == 0:
        return np.asarray(hadamard(count, dtype=np.int8))
    places, signs = np.arange(count - 1), np.ones((count, count), dtype=np.intp)
    is_square = np.isin(places, places[1:] ** 2 % (count - 1))
    signs[1:, 1:] = np.where(is_square, 1, -1)[places[:, None] - places]
    return signs


def _jackknife(
    clusters: Clusters, active: Integers, inflation: Floats
) -> tuple[Floats, Iterator[Floats]]:
    """Each replicate drops one cluster, and gives its weight to the others of its stratum."""
    sizes = np.bincount(clusters.stratum)[clusters.stratum]
    steps = sizes / np.maximum(sizes - 1, 1) / np.sqrt(inflation)
    places = np.arange(len(sizes))
    return (clusters.factor / steps**2)[active], (-steps * (places == k) for k in active)


def _halves(
    clusters: Clusters, active: Integers, rng: np.random.Generator
) -> tuple[Integers, Floats]:
    """Pairs each stratum's clusters at random, with one trio if their number is odd.

    It returns each cluster's pair, and its part in the contrast that estimates the pair's variance.
    """
    stratum = clusters.stratum[active]
    sizes = np.bincount(stratum)[stratum]
    order = np.lexsort((np.where(sizes > 2, rng.random(len(active)), 0), stratum))
    place = np.empty(len(active), dtype=np.intp)
    place[order] = np.arange(len(active)) - np.searchsorted(stratum[order], stratum[order])
    pair = np.minimum(place // 2, np.maximum(sizes // 2 - 1, 0))
    in_trio = (sizes % 2 == 1) & (sizes > 1) & (pair == sizes // 2 - 1)
    contrast = np.where(place == 2 * pair, 1 + in_trio, -1) / np.sqrt(1 + in_trio)
    pairs, parts = np.zeros(len(clusters.stratum), dtype=np.intp), np.zeros(len(clusters.stratum))
    pairs[active] = np.unique(stratum * len(active) + pair, return_inverse=True)[1]
    parts[active] = contrast * np.sqrt(clusters.factor[active] * np.maximum(sizes - 1, 1) / sizes)
    return pairs, parts


def _balanced(
    stages: Stages, active: Integers, count: int | None, fay: float, rng: np.random.Generator
) -> tuple[Floats, Iterator[Floats], Integers]:
    """Each replicate raises one half of every pair and lowers the other, by balanced signs."""
    pairs, parts = _halves(stages.clusters, active, rng)
    needed = int(pairs.max()) + 1
    count = count or min(max(1 << needed.bit_length(), 4), _MOST_BALANCED)
    if not _has_signs(count):
        above = next(each for each in range(count, 2 * count + 1) if _has_signs(each))
        raise InputError(
            f"Balanced replicates cannot be made in a set of {count}.",
            remedy=f"The next number that can is {option('with_replicates.count', above)}.",
        )
    if needed >= count:  # Random signs keep pairs that share a column from moving together.
        parts *= rng.choice([-1, 1], needed)[pairs]
    largest = np.abs(parts[stages.first.psu]) * np.sqrt(stages.first.inflation)
    if stages.second is not None:
        largest += np.abs(parts[len(stages.first.stratum) + stages.second.psu])
    # A trio moves further than a pair, so every move is shortened until no weight is negative.
    step = (1 - fay) / max(largest.max(), 1)
    columns = 1 + pairs % (count - 1)
    multipliers = (step * parts * signs[columns] for signs in balanced_signs(count))
    return np.full(count, step**-2 / count), multipliers, np.where(parts == 0, -1, pairs)


def _bootstrap(
    stages: Stages, count: int, rng: np.random.Generator
) -> tuple[Floats, Iterator[Floats]]:
    """Rao, Wu and Yue's: each stratum draws one cluster fewer than it has, with replacement."""
    clusters, psus = stages.clusters, len(stages.first.stratum)
    order, counts = np.argsort(clusters.stratum, kind="stable"), np.bincount(clusters.stratum)
    sizes, drawing = counts[clusters.stratum], np.repeat(np.arange(len(counts)), counts - 1)
    starts, others = (np.cumsum(counts) - counts)[drawing], np.maximum(sizes - 1, 1)
    roots = np.sqrt(clusters.factor * others / sizes)

    def drawn() -> Floats:
        picks = order[starts + rng.integers(counts[drawing])]
        times = np.where(sizes > 1, np.bincount(picks, minlength=len(sizes)) * sizes / others, 1)
        # A cluster that is alone can only be moved up or down.
        multipliers: Floats = roots * np.where(
            sizes > 1, times - 1, rng.choice([-1, 1], len(sizes))
        )
        if stages.second is not None:  # A PSU that was not drawn has no weight to move about.
            kept = np.where(stages.first.fraction < 1, times[:psus], 1)
            multipliers[psus:] *= np.sqrt(kept)[stages.second.stratum]
        return multipliers

    return np.full(count, 1 / (count - 1)), (drawn() for _ in range(count))


def made_replicates(stages: Stages, method: Any, count: Any, fay: Any, seed: int) -> Replicates:
    """Replicates of uncalibrated weights, which give a total its variance or estimate that."""
    one_of("method", method, _METHODS)
    if fay is not None and method != "fay":
        raise InputError(
            f"{option('with_replicates.fay')} goes only with "
            f"{option('with_replicates.method', 'fay')}."
        )
    if count is not None and method == "jackknife":
        raise InputError(
            "A jackknife has a replicate for each PSU. "
            f"Leave {bare('count', 'with_replicates')} out."
        )
    count = None if count is None else whole_number("count", count, 2, _MOST_REPLICATES)
    clusters, weights, rng = stages.clusters, stages.weights, np.random.default_rng(seed)
    can_deviate = (np.bincount(clusters.stratum) > 1) | clusters.is_uncentred
    active = np.flatnonzero((clusters.factor > 0) & can_deviate[clusters.stratum])
    if len(active) < 2:
        raise InputError("The design has no sampling error for replicates to show.")
    pairs = None
    if method == "jackknife":
        is_psu = np.arange(len(clusters.stratum)) < len(stages.first.stratum)
        scales, moves = _jackknife(clusters, active, np.where(is_psu, stages.first.inflation, 1))
    elif method == "bootstrap":
        scales, moves = _bootstrap(stages, count or _USUAL_BOOTSTRAPS, rng)
    else:
        coefficient = 0 if method == "brr" else read_fay(_USUAL_FAY if fay is None else fay)
        scales, moves, pairs = _balanced(stages, active, count, coefficient, rng)
    if len(scales) * len(weights) > _MOST_WEIGHTS:
        raise InputError(
            f"{len(scales):,} replicates of {len(weights):,} weights are too many to hold.",
            remedy=f"Use {option('with_replicates.method', 'bootstrap')}, with a smaller "
            f"{option('with_replicates.count')}.",
        )
    changes = stages.mover(np.arange(len(weights)), Grouping.whole(len(weights)))
    values = np.empty((len(weights), len(scales)))
    for column, multipliers in zip(values.T, moves, strict=True):
        moved = weights + changes(multipliers)
        column[:] = np.where(np.abs(moved) > 1e-12 * weights, moved, 0)
    names = [f"replicate_{k + 1}" for k in range(len(scales))]
    return Replicates(values, scales, False, names, pairs)
