"""The Metropolis-within-Gibbs sampler of You, Rao and Dick, in plain NumPy.

The paper prints no proposal. Here each area is proposed from the linking model, and accepted by
its likelihood ratio; under the identity link it is drawn from its exact conditional.
"""

import numpy as np

from .links import INVERSE_LINKS


def gibbs(direct, se, x, link, *, start, shape, scale, draws, warm_up, rng):
    """One chain: flat coefficients, and the density v^-(shape + 1) exp(-scale / v) of the variance.

    `start` is a linear predictor for each area. Returns draws of (areas, coefficients and sd).
    """
    inverse_link = INVERSE_LINKS[link]
    count, width = x.shape
    projection = np.linalg.pinv(x)
    root = np.linalg.cholesky(np.linalg.inv(x.T @ x))
    eta = np.array(start, dtype=float)
    variance = np.var(eta - x @ (projection @ eta))
    areas, parameters = np.empty((draws, count)), np.empty((draws, width + 1))

    def log_likelihood(eta):
        return -0.5 * ((direct - inverse_link(eta)) / se) ** 2

    held = log_likelihood(eta)
    for step in range(-warm_up, draws):
        beta = projection @ eta + np.sqrt(variance) * root @ rng.standard_normal(width)
        mean = x @ beta
        variance = (scale + np.sum((eta - mean) ** 2) / 2) / rng.gamma(shape + count / 2)
        noise = rng.standard_normal(count)
        if link == "identity":
            weight = variance / (variance + se**2)
            eta = mean + weight * (direct - mean) + np.sqrt(weight) * se * noise
        else:
            proposal = mean + np.sqrt(variance) * noise
            offered = log_likelihood(proposal)
            accepted = offered - held > -rng.standard_exponential(count)
            eta, held = np.where(accepted, proposal, eta), np.where(accepted, offered, held)
        if step >= 0:
            areas[step], parameters[step] = inverse_link(eta), [*beta, np.sqrt(variance)]
    return areas, parameters
