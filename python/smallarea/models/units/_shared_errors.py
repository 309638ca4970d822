"""The sampling errors that groups have in common, because they share PSUs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...common import Floats, Sparse, warn
from ._covariance import GroupCovariance, GroupOutcomes

_MOST_LINKED = 300  # groups or PSUs; sharing errors among more needs too dense a factor
_LEAST_FREEDOM = 3  # with fewer, Student's distribution has no variance for a normal error to mimic


class SharedErrors(NamedTuple):
    """Each group's total, over its sd, is an error of its own plus `loadings` times shared ones."""

    own: Floats  # the variance of its own error
    loadings: Sparse  # (group, PSU)
    common_sd: float  # of one more error, which is added to the predictor of every sampled unit
    treatment: str


def _is_tractable(loadings: Sparse) -> bool:
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    count, part = connected_components(sparse.block_array([[None, loadings], [loadings.T, None]]))
    groups, psus = (
        np.bincount(side, minlength=count) for side in np.split(part, [loadings.shape[0]])
    )
    work = np.sum(np.minimum(groups, psus) ** 2.0 * np.maximum(groups, psus))
    return bool(work <= _MOST_LINKED**3 * 4)


def _normal_nodes() -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(41)
    return nodes, weights / weights.sum()


def _mean_slope_of_tanh(sd: Floats) -> Floats:
    nodes, weights = _normal_nodes()
    slopes: Floats = (1 - np.tanh(sd[:, None] * nodes) ** 2) @ weights
    return slopes


def common_mean(outcomes: GroupOutcomes, sd: float) -> float:
    """The mean of a common error with that `sd` that leaves the estimates' level as it was.

    Under a curved link, an error centred at zero would move it: by exp(sd^2 / 2) under the log.
    """
    from scipy.optimize import brentq

    link, (nodes, weights) = outcomes.family.link, _normal_nodes()
    if link.is_identity or not sd:
        return 0
    predictors = link.predictor(outcomes.fitted)[:, None] + sd * nodes

    def excess(mean: float) -> float:
        spread = link.values_at_nodes(predictors - mean) @ weights
        return float(outcomes.size @ (spread - outcomes.fitted))

    return float(brentq(excess, -1 - sd**2, 1 + sd**2))


def shared_errors(
    covariance: GroupCovariance, outcomes: GroupOutcomes, variance: Floats
) -> SharedErrors:
    """There is an error for each shared PSU, and a common one that moves all groups alike.

    The common one gives the overall total the variance that the others leave out. They leave out
    the uncertainty of a variance from few PSUs, and what the core takes to keep means in range.
    """
    from scipy import sparse
    from scipy.special import ndtri, stdtrit

    loadings, none = covariance.psu_loadings(), sparse.csr_array((len(variance), 0))
    if loadings is None:
        treatment = "Different areas' functions are independent."
        return SharedErrors(np.ones(len(variance)), none, 0, treatment)
    own, sd = 1 - loadings.multiply(loadings).sum(axis=1), np.sqrt(variance)
    widening = stdtrit(max(covariance.overall_freedom, _LEAST_FREEDOM), 0.975) / ndtri(0.975)
    wanted = widening**2 * (own @ variance + np.sum((sd @ loadings) ** 2))
    correlation = f"a correlation of {covariance.scores.correlation:.2f} within PSUs"
    treatment = f"Areas that share a PSU are correlated, by {correlation}."
    if not _is_tractable(loadings):
        treatment = (
            f"Too many areas share PSUs for {correlation} to be carried across them, so their "
            "functions are taken as independent. Each area's own variance allows for it; the "
            "intervals of sums over areas may be too narrow."
        )
        warn(treatment)
        own, loadings = np.ones(len(own)), none
    slopes, kept = outcomes.size * outcomes.shared_slope(covariance.share), np.ones(len(own))
    if not outcomes.family.link.is_identity:
        kept = _mean_slope_of_tanh(sd * np.sqrt(1 - own) / slopes)
    missing = wanted - own @ variance - np.sum(((kept * sd) @ loadings) ** 2)
    pull = covariance.scores.weight @ covariance.scores.slope
    return SharedErrors(own, loadings, float(np.sqrt(missing) / pull), treatment)
