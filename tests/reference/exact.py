"""Posteriors without Markov chains: quadrature, closed forms, and weighted draws from the prior."""

import itertools
from typing import NamedTuple

import numpy as np

from .links import INVERSE_LINKS


class Moments(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    # The reference's own errors, in the mean and in the variance.
    mean_error: np.ndarray | float = 0.0
    variance_error: np.ndarray | float = 0.0


def mixture(log_weights, means, squares):
    weights = np.exp(log_weights - np.max(log_weights))
    weights /= weights.sum()
    mean = weights @ np.array(means)
    return Moments(mean, np.sqrt(weights @ np.array(squares) - mean**2))


def midpoints(low, high, count):
    return low + (np.arange(count) + 0.5) * (high - low) / count


def common_mean_quadrature(direct, se, link, log_prior, means, sds, reach=8):
    """Moments of (areas, mean, sd) for a model with an intercept alone, on a grid."""
    z = np.linspace(-reach, reach, 50 * reach + 1)
    log_weights, firsts, seconds = [], [], []
    for mean, sd in itertools.product(means, sds):
        theta = INVERSE_LINKS[link](mean + sd * z)
        mass = np.exp(-0.5 * (z**2 + ((direct[:, None] - theta) / se[:, None]) ** 2)) + 1e-300
        evidence = mass.sum(axis=1)
        log_weights.append(np.log(evidence).sum() + log_prior(mean, sd))
        firsts.append([*(mass @ theta / evidence), mean, sd])
        seconds.append([*(mass @ theta**2 / evidence), mean**2, sd**2])
    return mixture(np.array(log_weights), firsts, seconds)


def linear_quadrature(direct, covariance, x, prior_mean, prior_sd, kernels, grids, log_prior):
    """Moments of (areas, coefficients, sds) under the identity link.

    Effect k adds `sd[k]**2 * kernels[k]` to the areas' covariance. `direct` may have NaNs.
    """
    seen = np.flatnonzero(~np.isnan(direct))
    loadings = np.vstack([x, np.eye(x.shape[1])])
    mean, base = loadings @ prior_mean, loadings * prior_sd**2 @ loadings.T
    residual = direct[seen] - mean[seen]
    log_weights, firsts, seconds = [], [], []
    for sds in itertools.product(*grids):
        prior = base.copy()
        prior[: len(x), : len(x)] += sum(s**2 * k for s, k in zip(sds, kernels, strict=True))
        marginal = (prior[: len(x), : len(x)] + covariance)[np.ix_(seen, seen)]
        gain = np.linalg.solve(marginal, prior[seen]).T
        misfit = np.linalg.slogdet(marginal)[1] + residual @ np.linalg.solve(marginal, residual)
        log_weights.append(log_prior(*sds) - misfit / 2)
        centre = mean + gain @ residual
        firsts.append([*centre, *sds])
        seconds.append([*(centre**2 + np.diag(prior - gain @ prior[seen])), *np.square(sds)])
    return mixture(np.array(log_weights), firsts, seconds)


def weighted_prior_draws(draws, log_likelihood):
    """Importance sampling; a NaN log-likelihood is a zero likelihood."""
    possible = ~np.isnan(log_likelihood)
    draws, weights = draws[possible], np.exp(log_likelihood[possible] - np.nanmax(log_likelihood))
    weights /= weights.sum()
    assert 1 / np.sum(weights**2) > 2000, "too few effective draws for a reference"
    mean = weights @ draws
    squares = (draws - mean) ** 2
    variance = weights @ squares
    errors = np.sqrt(weights**2 @ squares), np.sqrt(weights**2 @ (squares - variance) ** 2)
    return Moments(mean, np.sqrt(variance), *errors)
