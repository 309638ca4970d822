"""Unit-level posteriors in plain NumPy: by quadrature, and by the Gibbs sampler of Singh et al."""

import itertools

import numpy as np
import pandas as pd
from scipy import special, stats

from .exact import mixture


def indicators(values, levels=None):
    values = np.asarray(values)
    return (values[:, None] == (np.unique(values) if levels is None else np.asarray(levels))) * 1.0


def inverse_link(family, predictor):
    return special.expit(predictor) if family == "binomial" else np.exp(predictor)


def draw_outcomes(rng, family, mean, n, sd=0.7):
    """Totals over `n` trials or units of exposure, each of which has that mean."""
    if family == "binomial":
        return rng.binomial(n, mean)
    if family != "poisson":
        mean = mean * rng.gamma(sd**-2, sd**2, len(mean))
    return mean if family == "gamma" else rng.poisson(n * mean)


def log_density(family, y, mean, n, sd):
    if family == "binomial":
        return stats.binom.logpmf(y, n, mean)
    if family == "poisson":
        return stats.poisson.logpmf(y, n * mean)
    if family == "gamma":
        return stats.gamma.logpdf(y, sd**-2, scale=mean * sd**2)
    return stats.nbinom.logpmf(y, sd**-2, 1 / (1 + n * mean * sd**2))


def quasi_likelihood(family, y, mean, n, sd):
    """Returns Wedderburn's integral of (y - mean) / variance, and that variance.

    `y` is a mean over `n`, and neither need be whole.
    """
    if family == "binomial":
        return n * (y * np.log(mean) + (1 - y) * np.log1p(-mean)), mean * (1 - mean) / n
    if family == "poisson":
        return n * (y * np.log(mean) - mean), mean / n
    if family == "gamma":
        return -(y / mean + np.log(mean)) / sd**2, (sd * mean) ** 2
    integral = n * y * np.log(mean) - (n * y + sd**-2) * np.log1p(n * mean * sd**2)
    return integral, mean / n + (sd * mean) ** 2


def gaussian_quadrature(data, loadings, noise, prior_sd, outputs, grids):
    """Moments of (`outputs @ x`, sds), where `data ~ N(loadings @ x, noise(*sds))`.

    x is normal about zero with the sds `prior_sd(*sds)`, and each of the sds is half-normal(1).
    """
    log_weights, firsts, seconds = [], [], []
    for sds in itertools.product(*grids):
        prior = prior_sd(*sds) ** 2
        marginal = loadings * prior @ loadings.T + noise(*sds)
        cross = outputs * prior @ loadings.T
        solved = np.linalg.solve(marginal, np.column_stack([data, cross.T]))
        misfit = np.linalg.slogdet(marginal)[1] + data @ solved[:, 0]
        log_weights.append(-(misfit + np.sum(np.square(sds))) / 2)
        centre = cross @ solved[:, 0]
        variance = outputs**2 @ prior - np.sum(cross * solved[:, 1:].T, axis=1)
        firsts.append([*centre, *sds])
        seconds.append([*(centre**2 + variance), *np.square(sds)])
    return mixture(np.array(log_weights), firsts, seconds)


def efgl_gibbs(sample, means, *, draws, warm_up, rng):
    """Section 6 of the paper, for `y ~ x` with areas made of strata, under its priors.

    The design covariance is taken once, at the weighted fit with a free effect per area. Returns
    draws of (areas, intercept, slope, sd).
    """
    area, w, x, y = (sample[name].to_numpy() for name in ("area", "weight", "x", "y"))
    size, x_total, y_total = (np.bincount(area, w * values) for values in (1, x, y))
    centred_x, centred_y = x - (x_total / size)[area], y - (y_total / size)[area]
    residual = centred_y - centred_x * (w * centred_x @ y) / (w * centred_x @ x)
    scores = pd.DataFrame({"own": w * residual, "slope": w * residual * x})
    strata = scores.groupby(sample["stratum"].to_numpy())
    count = strata["own"].transform("size").to_numpy()
    factor = count / (count - 1) * (1 - count / sample["fpc"].to_numpy())
    own, slope = (scores - strata.transform("mean")).to_numpy().T
    variance, cross = np.bincount(area, factor * own**2), np.bincount(area, factor * own * slope)
    shares = cross / variance
    last_variance = factor @ slope**2 - shares @ cross  # equation 5.3
    # The slope's orthogonal function is `target - of_effects @ (intercept + effects) - ...`.
    of_effects = x_total - shares * size
    target, of_slope = w * x @ y - shares @ y_total, w * x @ x - shares @ x_total
    local, last = np.column_stack([size, x_total]), np.array([of_effects.sum(), of_slope])
    covariance = np.linalg.inv(local.T / variance @ local + np.outer(last, last) / last_variance)
    root = np.linalg.cholesky(covariance)

    effects, spread, kept = np.zeros(len(size)), 1.0, []
    for _ in range(warm_up + draws):
        pull = local.T @ ((y_total - size * effects) / variance)
        pull += last * (target - of_effects @ effects) / last_variance
        beta = covariance @ pull + root @ rng.normal(size=2)
        function = target - of_effects @ effects - last @ beta
        precision = size**2 / variance + of_effects**2 / last_variance + 1 / spread
        pulls = size * (y_total - local @ beta) / variance
        noise = rng.normal(size=len(size)) / np.sqrt(precision)
        for i, loading in enumerate(of_effects):
            function += loading * effects[i]
            effects[i] = (pulls[i] + loading * function / last_variance) / precision[i] + noise[i]
            function -= loading * effects[i]
        spread = (1e-3 + effects @ effects / 2) / rng.gamma(1e-3 + len(size) / 2)
        kept.append(np.concatenate([beta[0] + beta[1] * means + effects, beta, [spread**0.5]]))
    return np.array(kept[warm_up:])


def folsom_gibbs(family, columns, area, y, w, *, sd, draws, rng):
    """Section 9 of the paper for single trials or units of exposure, given the areas' sd.

    Returns draws of the coefficients, and of each area's weighted mean over its sampled units.
    """
    count, size = area.max() + 1, np.bincount(area, w)
    scaled = w * (size / np.bincount(area, w**2))[area]

    def log_posterior(fixed, effects):
        mean = inverse_link(family, fixed + effects[area])
        terms = scaled * quasi_likelihood(family, y, mean, 1, 1)[0]
        return np.bincount(area, terms) - (effects / sd) ** 2 / 2

    root, effects, kept = np.zeros(columns.shape[1]), np.zeros(count), []
    for sweep in range(200 + draws):
        for _ in range(2 if sweep else 10):  # Newton's steps, from the last root
            mean = inverse_link(family, columns @ root + effects[area])
            variance = quasi_likelihood(family, y, mean, 1, 1)[1]
            bread = np.linalg.inv(columns.T * (w * variance) @ columns)
            root = root + bread @ (w * (y - mean) @ columns)
        sandwich = bread @ (columns.T * (w**2 * variance) @ columns) @ bread
        beta = root + np.linalg.cholesky(sandwich) @ rng.normal(size=len(root))
        current = log_posterior(columns @ beta, effects)
        for _ in range(6):
            proposal = effects + rng.normal(0, 0.5, count)
            proposed = log_posterior(columns @ beta, proposal)
            is_taken = np.log(rng.random(count)) < proposed - current
            effects, current = np.where(is_taken, [proposal, proposed], [effects, current])
        mean = inverse_link(family, columns @ beta + effects[area])
        kept.append([*beta, *np.bincount(area, w * mean) / size])
    return np.array(kept[200:])
