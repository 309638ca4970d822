"""Whether ranks are uniform, by a band that holds their whole distribution function at once."""

from __future__ import annotations

import numpy as np
from scipy import stats

KEPT = 49  # thinned draws, so a rank is one of 0, ..., 49


def rank_of(truth: float, draws: np.ndarray) -> int:
    """Among draws that are spread evenly over the chains, and so nearly independent."""
    flat = draws.ravel()
    return int(np.sum(flat[np.linspace(0, len(flat) - 1, KEPT).astype(int)] < truth))


def _tails(counts: np.ndarray, total: int, share: np.ndarray | float) -> np.ndarray:
    below = stats.binom.cdf(counts, total, share)
    return np.minimum(below, stats.binom.sf(counts - 1, total, share))


def p_value(ranks: np.ndarray) -> float:
    """The chance that uniform ranks leave the narrowest binomial band that these ones touch.

    The running count of uniform ranks is a Markov chain, so that chance is found exactly.
    """
    total, shares = len(ranks), np.arange(1, KEPT + 1) / (KEPT + 1)
    running = np.bincount(ranks, minlength=KEPT + 1).cumsum()[:-1]
    worst = _tails(running, total, shares).min()
    counts, left = np.arange(total + 1), 0.0
    inside = (counts == 0).astype(float)
    for step, share in enumerate(shares):
        (held,) = np.nonzero(inside)
        moves = stats.binom.pmf(
            counts - held[:, None], total - held[:, None], 1 / (KEPT + 1 - step)
        )
        inside = inside[held] @ moves
        outside = _tails(counts, total, share) <= worst * (1 + 1e-9)
        left += inside[outside].sum()
        inside[outside] = 0
    return min(float(left), 1.0)
