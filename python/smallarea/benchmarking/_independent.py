"""An independent target with its own error is new data: the draws are updated by it."""

from __future__ import annotations

import zlib

import numpy as np

from .. import _core
from ..common import Floats, InputError, available_cores, warn
from ..data import as_rows, chunks, map_draws
from ._posterior import Posterior
from ._system import System

# With fewer effective draws per target, noise in the covariances makes the intervals too short.
# At this number they still cover only 0.94, so twice as many are wanted where there is a choice.
_DRAWS_PER_TARGET = 20


def _effective_draws(aggregates: Floats, wanted: int) -> tuple[float, float]:
    """For means, and for the covariances, which antithetic draws estimate less well."""
    chains, draws, _ = aggregates.shape
    if chains * draws < wanted:
        aggregates = aggregates[..., :50]  # enough to tell whether even one target is too many
    squares = (aggregates - aggregates.mean(axis=(0, 1))) ** 2
    of_means, of_squares = (
        float(np.median(np.nan_to_num(_core.convergence(each, available_cores())[1])))
        for each in (aggregates, squares)
    )
    return min(of_means, chains * draws), min(of_means, of_squares, chains * draws)


def _perturbed_targets(system: System, errors: Floats, posterior: Posterior) -> Floats:
    """T + e for each draw. The seed comes from the inputs, so that a rerun repeats its result and
    a second update gets other noise."""
    fingerprint = np.concatenate([system.targets, errors, np.sort(posterior.draws[0, 0])])
    rng = np.random.default_rng(zlib.crc32(fingerprint.astype(np.float32).tobytes()))
    noise = rng.standard_normal((len(as_rows(posterior.draws)), len(errors)))
    result: Floats = system.targets + errors * (noise - noise.mean(axis=0))
    return result


def update_draws(system: System, errors: Floats, posterior: Posterior) -> Floats:
    """theta + K (T + e - A theta), with K = C A' (A C A' + S)^-1; C itself is never formed."""
    rows, aggregates = as_rows(posterior.draws), map_draws(system.matrix, posterior.draws)
    wanted = _DRAWS_PER_TARGET * len(errors)
    of_means, effective = _effective_draws(aggregates, wanted)
    needed = wanted if system.aggregation is None else _DRAWS_PER_TARGET
    if effective < needed:
        shortfall = (
            f"target_se needs about {_DRAWS_PER_TARGET} effective draws per target, and there are "
            f"{effective:.0f} for {len(errors):,}. Use more draws, or one grouping at a time."
        )
        if of_means < needed:
            raise InputError(shortfall)
        warn(f"The intervals are a little too short: {shortfall}")
    surprises = _perturbed_targets(system, errors, posterior) - as_rows(aggregates)
    centred = as_rows(aggregates) - as_rows(aggregates).mean(axis=0)
    sd = np.sqrt(centred.var(axis=0, ddof=1) + errors**2)
    centred /= sd * np.sqrt(len(rows) - 1)
    surprises /= sd * np.sqrt(len(rows) - 1)

    updated = rows.copy()
    if system.aggregation is None or effective >= 2 * wanted:
        cross = sum(centred[chunk].T @ (rows[chunk] - posterior.estimate) for chunk in chunks(rows))
        correlation = centred.T @ centred + np.diag((errors / sd) ** 2)
        gain = np.linalg.pinv(correlation, rtol=1e-10, hermitian=True) @ cross
        for chunk in chunks(rows):
            updated[chunk] += surprises[chunk] @ gain
    else:
        # Each group learns from its own target alone.
        codes = system.aggregation.groups.codes
        gain = sum(
            np.einsum("ij,ij->j", centred[chunk].take(codes, 1), rows[chunk] - posterior.estimate)
            for chunk in chunks(rows)
        )
        for chunk in chunks(rows):
            updated[chunk] += surprises[chunk].take(codes, 1) * gain
    return updated.reshape(posterior.draws.shape)
