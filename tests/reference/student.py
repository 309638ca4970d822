"""Area models with Student effects, from the manual's definitions: quadrature, and Gibbs."""

import itertools
from functools import cache

import numpy as np
from scipy import stats
from scipy.special import expit, logsumexp, ndtr

from .exact import Moments, midpoints, mixture
from .links import INVERSE_LINKS

BOUNDS = {"identity": np.inf, "logit": 1.5, "log": 1}
LOG_EXCESS = midpoints(np.log(0.12), np.log(98), 24)
DEGREES = 2 + np.exp(LOG_EXCESS)
LOG_PRIOR_OF_DEGREES = stats.invgamma.logpdf(DEGREES - 2, 1, scale=2) + LOG_EXCESS


@cache
def effect_chances(step, count, sd, degrees, link):
    """The chance that an effect is nearest to each multiple of `step`, from `-count` on."""
    edges = step * (np.arange(-count, count + 1) - 0.5)
    if link == "identity":
        return np.diff(stats.t.cdf(edges, degrees, scale=sd))
    precision, floor = np.exp(np.linspace(-14, 3, 86)), (sd / BOUNDS[link]) ** 2
    weight = stats.gamma.pdf(precision, degrees / 2, scale=2 / degrees) * precision
    sds = sd * np.sqrt((1 + floor) / (precision + floor))
    return np.diff(ndtr(edges[:, None] / sds) @ weight) / weight.sum()


def common_mean_quadrature(log_likelihood, link, grid, means, sds, log_prior):
    """Moments of (areas, mean, sd, df), and each area's log density given the others.

    `grid` holds evenly spaced predictors, of which those at the places `means` are tried as the
    intercept. `log_likelihood` has a row per area and a column per predictor. An area with no
    data has too long a tail for Monte Carlo errors to hold, so it gives the expit of its predictor.
    """
    count, step = len(grid), grid[1] - grid[0]
    values = np.where(log_likelihood.any(axis=1)[:, None], INVERSE_LINKS[link](grid), expit(grid))
    likelihood = np.exp(log_likelihood.clip(-200))
    log_weights, firsts, seconds, log_evidences = [], [], [], []
    for sd, (degrees, log_chance) in itertools.product(
        sds, zip(DEGREES, LOG_PRIOR_OF_DEGREES, strict=True)
    ):
        chances = effect_chances(step, count, sd, degrees, link).clip(1e-100)
        prior = chances[count + np.arange(count) - means[:, None]]
        evidence, first, second = (prior @ (likelihood * values**k).T for k in range(3))
        parameters = np.column_stack(np.broadcast_arrays(grid[means], sd, degrees))
        log_evidences.append(np.log(evidence))
        log_weights.append(np.log(evidence).sum(axis=1) + log_prior(grid[means], sd) + log_chance)
        firsts.append(np.hstack([first / evidence, parameters]))
        seconds.append(np.hstack([second / evidence, parameters**2]))
    log_weights = np.concatenate(log_weights)
    others = logsumexp(log_weights[:, None] - np.vstack(log_evidences), axis=0)
    moments = mixture(log_weights, np.vstack(firsts), np.vstack(seconds))
    return moments, logsumexp(log_weights) - others


def gibbs(direct, covariance, x, members, *, coefficient_sd, shape, scale, rng):
    """Moments of (areas, coefficients, sd, df, sd of the groups) under the identity link.

    `members` has a column per group that shares a normal effect. Both variances have inverse gamma
    priors. Many chains run side by side, and their spread gives the errors.
    """
    chains, warm_up, draws = 100, 100, 400
    (count, width), groups = x.shape, members.shape[1]
    design = np.hstack([np.eye(count), x, members])
    gain = design.T @ np.linalg.inv(covariance)
    variances, precision, kept = np.full((2, chains, 1), scale), np.ones((chains, count)), []
    for _ in range(warm_up + draws):
        fixed = np.full((chains, width), coefficient_sd**-2)
        prior = np.hstack([precision / variances[0], fixed, np.ones(groups) / variances[1]])
        whole = gain @ design + prior[:, None] * np.eye(prior.shape[1])
        noise = np.linalg.cholesky(whole) @ rng.standard_normal((*prior.shape, 1))
        unknowns = np.linalg.solve(whole, (gain @ direct)[:, None] + noise)[..., 0]
        own, coefficients, shared = np.split(unknowns, [count, count + width], axis=1)

        squares = own**2 / variances[0]
        tails = np.log1p(squares[..., None] / DEGREES).sum(axis=1) * (DEGREES + 1) / 2
        logs = LOG_PRIOR_OF_DEGREES + count * stats.t.logpdf(0, DEGREES) - tails
        degrees = DEGREES[np.argmax(logs + rng.gumbel(size=logs.shape), axis=1), None]
        precision = rng.gamma((degrees + 1) / 2, 2 / (degrees + squares))
        for k, terms in enumerate([precision * own**2, shared**2]):
            total = scale + terms.sum(axis=1) / 2
            variances[k, :, 0] = total / rng.gamma(shape + terms.shape[1] / 2, size=chains)
        sds = np.sqrt(variances)
        kept.append(np.hstack([unknowns @ design.T, coefficients, sds[0], degrees, sds[1]]))
    kept = np.array(kept[warm_up:])
    mean = kept.mean(axis=(0, 1))
    errors = (each.mean(axis=0).std(axis=0) / chains**0.5 for each in (kept, (kept - mean) ** 2))
    return Moments(mean, kept.std(axis=(0, 1)), *errors)
