"""Several outcomes and periods by brute force: draws from the joint prior of all of them."""

from itertools import combinations

import numpy as np

from .effects import half_normal


def correlation_nodes(uniforms, count):
    """Matrices from points of the unit cube, and their LKJ(2) log densities: that of det(R)."""
    matrices, (rows, columns) = (
        np.tile(np.eye(count), (len(uniforms), 1, 1)),
        np.triu_indices(count, 1),
    )
    matrices[:, rows, columns] = matrices[:, columns, rows] = 2 * uniforms - 1
    valid = np.linalg.eigvalsh(matrices)[:, 0] > 0
    matrices[~valid] = np.eye(count)
    return matrices, np.where(valid, np.linalg.slogdet(matrices)[1], -np.inf)


def covariance_roots(rng, draws, count, scale):
    """A Wishart matrix with `count + 3` degrees of freedom has LKJ(2) correlations."""
    normals = rng.normal(size=(draws, count, count + 3))
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    sds = half_normal(rng.random((draws, count, 1)), np.reshape(scale, (-1, 1)))
    return sds * np.linalg.cholesky(normals @ normals.swapaxes(1, 2))


def label(outcomes, k, name):
    return name if len(outcomes) == 1 else f"{outcomes[k]}: {name}"


def covariance_parameters(covariance, outcomes, own, prefix=""):
    sds = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    found = {label(outcomes, k, f"sd({prefix}{own})"): sd for k, sd in enumerate(sds.T)}
    for i, j in combinations(range(len(outcomes)), 2):
        name = f"corr({prefix}{outcomes[i]}, {outcomes[j]})"
        found[name] = covariance[:, i, j] / (sds[:, i] * sds[:, j])
    return found


def prior_predictors(rng, draws, outcomes, xs, means, sd, scales, own, shared=None):
    """Each period's predictors (draw, outcome, row), and the last period's parameters by name.

    `xs`, `means` (outcome, coefficient) and `scales` have an entry for each period. `shared` is
    the name and the (row, level) members of an independent effect that each outcome has apart.
    """
    count, rows = len(outcomes), len(xs[0])
    effects, covariance, variance, predictors = 0, 0, 0, []
    for x, mean, scale in zip(xs, means, scales, strict=True):
        root = covariance_roots(rng, draws, count, scale)
        added = root @ root.swapaxes(1, 2)
        effects, covariance = (
            effects + root @ rng.normal(size=(draws, count, rows)),
            covariance + added,
        )
        if shared is not None:
            sds = half_normal(rng.random((draws, count, 1)), np.reshape(scale, (-1, 1)))
            levels = sds * rng.normal(size=(draws, count, shared[1].shape[1]))
            effects, variance = effects + levels @ shared[1].T, variance + sds**2
        beta = mean + sd * rng.normal(size=(draws, count, 2))
        predictors.append(beta[..., :1] + beta[..., 1:] * x + effects)

    parameters = covariance_parameters(covariance, outcomes, own)
    if len(xs) > 1:
        parameters |= covariance_parameters(added, outcomes, own, "change in ")
    for k in range(count):
        named = {"Intercept": beta[:, k, 0], "x": beta[:, k, 1]}
        if shared is not None:
            named[f"sd({shared[0]})"] = np.sqrt(variance[:, k, 0])
            if len(xs) > 1:
                named[f"sd(change in {shared[0]})"] = sds[:, k, 0]
        parameters |= {label(outcomes, k, name): values for name, values in named.items()}
    return predictors, parameters


def shares(log_odds, reference):
    """Outcomes are on the second axis, where the `reference` is put in."""
    odds = np.exp(np.insert(log_odds, reference, 0, axis=1))
    return odds / odds.sum(axis=1, keepdims=True)


def raked(table, row_sums, column_sums):
    """Iterative proportional fitting over the last two axes."""
    for _ in range(500):
        table = table * (row_sums / table.sum(axis=-1))[..., None]
        table = table * (column_sums / table.sum(axis=-2))[..., None, :]
    return table
