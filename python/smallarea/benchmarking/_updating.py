"""An independent target with its own error is new data, and updates the draws."""

from __future__ import annotations

import zlib

import numpy as np

from .. import _core
from ..common import Floats, InputError, available_cores, bare, warn
from ..data import as_rows, chunks
from ._system import System

# With fewer effective draws per target, noise in the covariances makes the intervals too short.
# At this number 95% intervals still cover only 94%, so twice as many are wanted where possible.
_DRAWS_PER_TARGET = 20
_SWEEPS = 3  # over crossed groupings


def _effective_draws(aggregates: Floats, wanted: int) -> tuple[float, float]:
    """The effective numbers of draws for means and for covariances.

    The second is smaller if the draws are antithetic, which helps means only.
    """
    chains, draws, _ = aggregates.shape
    if chains * draws < wanted:
        aggregates = aggregates[..., :50]  # enough to tell whether even one target is too many
    squares = (aggregates - aggregates.mean(axis=(0, 1))) ** 2
    for_means, for_squares = (
        float(np.median(np.nan_to_num(_core.convergence(each, available_cores())[1])))
        for each in (aggregates, squares)
    )
    return min(for_means, chains * draws), min(for_means, for_squares, chains * draws)


def has_draws_for(draws: Floats, targets: int) -> bool:
    """Whether there are enough draws to learn from that many targets at once."""
    wanted = 2 * _DRAWS_PER_TARGET * targets
    return _effective_draws(draws.reshape(*draws.shape[:2], -1), wanted)[1] >= wanted


def _perturbed_targets(system: System, errors: Floats, draws: Floats) -> Floats:
    """The targets plus a draw of their errors, once for each draw of the posterior.

    The seed comes from the inputs, so a rerun repeats its result and a second update gets other
    noise.
    """
    fingerprint = np.concatenate([system.targets, errors, np.sort(draws[0, 0])])
    rng = np.random.default_rng(zlib.crc32(fingerprint.astype(np.float32).tobytes()))
    noise = rng.standard_normal((len(as_rows(draws)), len(errors)))
    result: Floats = system.targets + errors * (noise - noise.mean(axis=0))
    return result


def _settle(system: System, draws: Floats, wanted: Floats) -> None:
    """Shifts each group to its updated value, which one gain cannot do if the weights vary."""
    groupings = system.uncertain
    parts = np.split(wanted, np.cumsum([len(each.groups) for each in groupings])[:-1], axis=-1)
    for _ in range(_SWEEPS if groupings[1:] else 1):
        for each, values in zip(groupings, parts, strict=True):
            draws += (values - each.of_draws(draws))[..., each.groups.codes]


def update_draws(system: System, errors: Floats, draws: Floats, mean: Floats) -> Floats:
    """Update each draw theta to theta + K (T + e - A theta), as an ensemble Kalman filter does.

    T holds the targets, e a draw of their errors, with covariance S, and A is the system's matrix.
    The gain is K = C A' (A C A' + S)^-1, where the posterior covariance C is never formed.
    """
    rows, aggregates = as_rows(draws), system.of_draws(draws)
    wanted = _DRAWS_PER_TARGET * len(errors)
    for_means, effective = _effective_draws(aggregates, wanted)
    needed = wanted if system.aggregation is None else _DRAWS_PER_TARGET
    if effective < needed:
        shortfall = (
            f"{bare('target_se')} needs about {_DRAWS_PER_TARGET} effective draws per target, and "
            f"there are {effective:.0f} for {len(errors):,}. Use more draws, or one grouping at a "
            "time."
        )
        if for_means < needed:
            raise InputError(shortfall)
        warn(f"The intervals are a little too short: {shortfall}")
    surprises = _perturbed_targets(system, errors, draws) - as_rows(aggregates)
    centred = as_rows(aggregates) - as_rows(aggregates).mean(axis=0)
    sd = np.sqrt(centred.var(axis=0, ddof=1) + errors**2)
    centred /= sd * np.sqrt(len(rows) - 1)
    surprises /= sd * np.sqrt(len(rows) - 1)

    updated, is_joint = rows.copy(), system.aggregation is None or effective >= 2 * wanted
    if is_joint:
        cross = sum(centred[chunk].T @ (rows[chunk] - mean) for chunk in chunks(rows))
        correlation = centred.T @ centred + np.diag((errors / sd) ** 2)
        inverse = np.linalg.pinv(correlation, rtol=1e-10, hermitian=True)
        gain = inverse @ cross
        for chunk in chunks(rows):
            updated[chunk] += surprises[chunk] @ gain
    else:
        # Each group learns from its own target alone.
        assert system.aggregation is not None
        codes = system.aggregation.groups.codes
        gain = sum(
            np.einsum("ij,ij->j", centred[chunk].take(codes, 1), rows[chunk] - mean)
            for chunk in chunks(rows)
        )
        for chunk in chunks(rows):
            updated[chunk] += surprises[chunk].take(codes, 1) * gain
    if system.uncertain:
        own = as_rows(aggregates) - aggregates.mean(axis=(0, 1))
        if is_joint:
            moves = surprises @ (inverse @ (centred.T @ own))
        else:
            moves = surprises * np.einsum("ij,ij->j", centred, own)
        _settle(system, updated.reshape(draws.shape), aggregates + moves.reshape(aggregates.shape))
    return updated.reshape(draws.shape)
