"""The Fay-Herriot model by likelihood, from its definitions and with dense matrices."""

import numpy as np
from scipy import optimize, stats


def gls(y, x, covariance):
    precision = np.linalg.inv(covariance)
    spread = np.linalg.inv(x.T @ precision @ x)
    return spread @ x.T @ precision @ y, spread


def log_likelihood(y, x, covariance, restricted=False):
    beta, spread = gls(y, x, covariance)
    full = stats.multivariate_normal.logpdf(y, x @ beta, covariance)
    return full + restricted * np.linalg.slogdet(spread)[1] / 2


def variance_by(method, y, x, psi):
    """The best of a fine grid, refined. The variance must be positive."""
    if method == "moments":

        def excess(a):
            residual = y - x @ gls(y, x, np.diag(a + psi))[0]
            return np.sum(residual**2 / (a + psi)) - (len(y) - x.shape[1])

        return optimize.brentq(excess, 0, 100 * y.var(), xtol=1e-15)

    def loss(log_a):
        a = np.exp(log_a)
        value = log_likelihood(y, x, np.diag(a + psi), method.startswith(("reml", "amrl")))
        if method.endswith("_yl"):
            return -value - np.log(np.arctan(np.sum(a / (a + psi)))) / len(y)
        return -value - method.startswith("am") * log_a

    grid = np.log(y.var()) + np.linspace(-14, 4, 73)
    best = np.argmin([*map(loss, grid)])
    return np.exp(optimize.brent(loss, brack=tuple(grid[best - 1 : best + 2]), tol=1e-11))


def blup_weights(x, sampled, psi, effects):
    """The matrix that takes the sampled areas' outcomes to every area's BLUP."""
    covariance = effects[np.ix_(sampled, sampled)] + np.diag(psi[sampled])
    to_beta = gls(np.eye(sampled.sum()), x[sampled], covariance)[0]
    gain = effects[:, sampled] @ np.linalg.inv(covariance)
    return gain + (x - gain @ x[sampled]) @ to_beta


def blup_error_covariance(x, sampled, psi, effects):
    weights = blup_weights(x, sampled, psi, effects)
    missed = weights @ np.eye(len(x))[sampled] - np.eye(len(x))
    return missed @ effects @ missed.T + (weights * psi[sampled]) @ weights.T


def sar_covariance(weights, variance, rho):
    mixing = np.linalg.inv(np.eye(len(weights)) - rho * weights / weights.sum(axis=1)[:, None])
    return variance * mixing @ mixing.T


def sar_mse(x, sampled, psi, weights, parameters, restricted):
    """The second-order MSE, with every derivative taken numerically."""
    steps = 1e-4 * np.diag([parameters[0], 1])
    block = np.ix_(sampled, sampled)

    def effects(at):
        return sar_covariance(weights, *at)

    def total(at):
        return effects(at)[block] + np.diag(psi[sampled])

    def gain(at):
        return effects(at)[:, sampled] @ np.linalg.inv(total(at))

    def g1(at):
        return np.diag(effects(at) - gain(at) @ effects(at)[sampled])

    def slopes(function, at=parameters):
        return np.array([(function(at + h) - function(at - h)) / (2 * h.sum()) for h in steps])

    precision, seen = np.linalg.inv(total(parameters)), x[sampled]
    spread = np.linalg.inv(seen.T @ precision @ seen)
    projected = (precision - precision @ seen @ spread @ seen.T @ precision) @ slopes(total)
    uncertainty = np.linalg.inv(np.einsum("aij,bji->ab", projected, projected) / 2)
    changes = slopes(gain)
    g3 = np.einsum("ab,aij,bij->i", uncertainty, changes @ total(parameters), changes)
    curvature = np.einsum("ab,abi->i", uncertainty, slopes(lambda at: slopes(g1, at)))
    mse = np.diag(blup_error_covariance(x, sampled, psi, effects(parameters))) + g3 - curvature / 2
    if restricted:
        return mse
    traces = [np.trace(spread @ seen.T @ precision @ d @ precision @ seen) for d in slopes(total)]
    return mse + (uncertainty @ traces / 2) @ slopes(g1)
