"""The building-block model with dense matrices and brute force."""

import numpy as np


def indicators(labels):
    """A row per sorted label, and a column per element."""
    levels, codes = np.unique(np.asarray(labels), return_inverse=True)
    return (np.arange(len(levels))[:, None] == codes).astype(float)


def lognormal_moments(log_median, effect_covariance):
    mean = np.exp(log_median + np.diag(effect_covariance) / 2)
    return mean, np.outer(mean, mean) * np.expm1(effect_covariance)


def quasi_likelihood(mean, covariance, adding, direct, errors):
    """Of each block; `adding` sums the blocks into the observed totals."""
    total = adding @ covariance @ adding.T + errors
    return mean + covariance @ adding.T @ np.linalg.solve(total, direct - adding @ mean)


def projection(total, jacobian):
    """Takes the data to the inverse covariance times their generalised least squares residuals."""
    inverse = np.linalg.inv(total)
    weighted = inverse @ jacobian
    return inverse - weighted @ np.linalg.solve(jacobian.T @ weighted, weighted.T)


def prediction_residual(residual, total, jacobian, target, earlier):
    """Of one observation from some others, with the coefficients estimated from those."""
    if np.linalg.matrix_rank(jacobian[[*earlier, target]]) > len(earlier):
        return np.nan
    rows = [*earlier, target]
    _, values, axes = np.linalg.svd(jacobian[rows])
    basis = axes[: np.sum(values > 1e-9 * values[0])].T
    matrix = projection(total[np.ix_(rows, rows)], jacobian[rows] @ basis)
    if matrix[-1, -1] * total[target, target] < 1e-8:
        return np.nan
    return matrix[-1] @ residual[rows] / np.sqrt(matrix[-1, -1])


def normal_log_density(errors, covariance):
    return -0.5 * np.sum((errors @ np.linalg.inv(covariance)) * errors, axis=-1)


def top_down(totals, parents):
    """`parents[k]` sums level k + 1 into level k; totals have their units on the last axis."""
    adjusted = [totals[0]]
    for level, adding in zip(totals[1:], parents, strict=True):
        adjusted.append(level * ((adjusted[-1] / (level @ adding.T)) @ adding))
    return adjusted


def total_distribution(median, sd, count, direct, variance, grid):
    """The posterior CDF of a sum of `count` equal log-normals, by convolution on an even grid.

    There is a row for each of the estimates in `direct`.
    """
    from scipy.special import ndtr

    step = grid[1]
    mass = np.diff(ndtr(np.log((grid + step / 2) / median) / sd), prepend=0)
    # Damping keeps what wraps round the end of the grid negligible.
    damping = np.exp(-6 * grid / grid[-1])
    spectrum = np.fft.rfft(mass * damping, 2 * len(grid))
    spectrum[np.abs(spectrum) < 1e-40 ** (1 / count)] = 0  # powers are slow, and these vanish
    prior = np.fft.irfft(spectrum**count)[: len(grid)] / damping
    posterior = np.maximum(prior, 0) * np.exp(-0.5 * (direct[:, None] - grid) ** 2 / variance)
    return (np.cumsum(posterior, axis=1) - posterior / 2) / posterior.sum(axis=1, keepdims=True)
