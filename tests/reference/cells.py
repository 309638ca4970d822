"""Cell models in plain NumPy: SciPy's densities, a random walk, and estimators cell by cell."""

from functools import partial

import numpy as np
from scipy import stats
from scipy.special import expit

from .exact import Moments

SHARES = ("bernoulli", "binomial", "beta_binomial")


def inverse_link(family, predictor):
    if family == "normal":
        return predictor
    return expit(predictor) if family in SHARES else np.exp(predictor)


def log_density(family, y, amount, predictor, sd):
    mean = inverse_link(family, predictor)
    if family == "normal":
        return stats.norm.logpdf(y, mean, sd)
    if family == "gamma":
        return stats.gamma.logpdf(y, sd**-2, scale=mean * sd**2)
    if family == "negative_binomial":
        return stats.nbinom.logpmf(y, sd**-2, 1 / (1 + amount * mean * sd**2))
    if family == "beta_binomial":
        return stats.betabinom.logpmf(y, amount, mean / sd**2, (1 - mean) / sd**2)
    if family == "poisson":
        return stats.poisson.logpmf(y, amount * mean)
    return stats.binom.logpmf(y, amount, mean)


def ensemble_walk(log_posterior, outputs, start, rng, steps=1500):
    """Moments of `outputs`, by Metropolis steps along differences of other walkers (ter Braak).

    The errors come from the spread of the walkers' own means.
    """
    walkers, size = start.shape
    halves = start.reshape(2, -1, size)
    heights, kept = [log_posterior(half) for half in halves], []
    for step in range(steps):
        for half, other, height in zip(halves, halves[::-1], heights, strict=True):
            first, second = other[rng.integers(len(other), size=(2, len(half)))]
            proposal = half + rng.uniform(0.05, 0.5, (len(half), 1)) * (first - second)
            proposed = log_posterior(proposal)
            accepted = np.log(rng.random(len(half))) < proposed - height
            half[accepted], height[accepted] = proposal[accepted], proposed[accepted]
        if step >= steps // 3 and step % 20 == 0:
            kept.append(outputs(halves.reshape(walkers, size)))
    mean = np.mean(kept, axis=(0, 1))
    squares = (np.array(kept) - mean) ** 2
    errors = (np.mean(values, axis=0).std(axis=0) / walkers**0.5 for values in (kept, squares))
    return Moments(mean, np.sqrt(squares.mean(axis=(0, 1))), *errors)


def cell_values(sample, population, fitted, elsewhere=None):
    """A column per population cell, and NaN for one that was sampled nowhere.

    `fitted` is (draw, respondent). `elsewhere(row, mean_of)` gives the value of a cell that only
    other areas sampled, where `mean_of` averages over their respondents.
    """
    values, mass = [], (sample["w"] * sample["amount"]).to_numpy()
    for row, cell in enumerate(population.itertuples()):
        like = ((sample["sex"] == cell.sex) & (sample["age"] == cell.age)).to_numpy()
        here = like & (sample["area"] == cell.area).to_numpy()
        mean_of = partial(np.average, weights=mass * (here if here.any() else like), axis=-1)
        if not like.any():
            values.append(np.full(len(fitted), np.nan))
        else:
            values.append(
                mean_of(fitted) if here.any() or not elsewhere else elsewhere(row, mean_of)
            )
    return np.column_stack(values)


def poststratified(values, population, by, rescale=True):
    means = []
    for _, cells in population.reset_index(drop=True).groupby(by):
        kept = cells[~np.isnan(values[0, cells.index])]
        means.append(
            values[:, kept.index] @ kept["size"] / (kept if rescale else cells)["size"].sum()
        )
    return np.column_stack(means)
