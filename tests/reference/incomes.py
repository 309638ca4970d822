"""The exact posterior of a nested-error model of transformed incomes, by quadrature on a grid.

The model is `z = b0 + b1 x + area effect + error`, where z is the transformed income standardised
by its sample mean and sd. Given the sds and the transformation, all the rest is normal.
"""

import numpy as np
from scipy.special import logsumexp

from tests.reference.exact import Moments

_COEFFICIENT_SD = 10


def shifted_logs(incomes, count=61):
    """Shifts whose curvatures are evenly spread, as the prior has them; and the transformations."""
    least, curvature = incomes.min(), (np.arange(count) + 0.5) / count
    middle = np.median(incomes[incomes > least])
    shifts = (middle - least) * (1 / curvature - 1) - least
    for shift in shifts:
        yield shift, np.log(incomes + shift), -np.log(incomes + shift), _exp_less(shift)


def _exp_less(shift):
    return lambda t: np.exp(t) - shift


def box_coxes(incomes, count=61):
    for power in 2 * (np.arange(count) + 0.5) / count:
        yield power, (incomes**power - 1) / power, (power - 1) * np.log(incomes), _root(power)


def _root(power):
    return lambda t: np.maximum(1 + power * t, 0) ** (1 / power)


def posterior_draws(sample, transformations, count, rng):
    """Yields independent draws: the parameter, and a function that simulates any households."""
    centre, spread = sample["x"].mean(), sample["x"].std(ddof=0)
    x = (sample["x"] - centre) / spread
    areas = np.eye(sample["area"].max() + 2)[sample["area"]]  # the last area is unsampled
    design = np.column_stack([np.ones(len(x)), x, areas])
    gram, options, cases, heights = design.T @ design, list(transformations), [], []
    standard = np.array([(t - t.mean()) / t.std() for _, t, _, _ in options])
    jacobians = np.array([slopes.sum() - len(t) * np.log(t.std()) for _, t, slopes, _ in options])
    for between in (np.arange(60) + 0.5) / 40:
        for within in (np.arange(70) + 0.5) / 60:
            prior = np.append([_COEFFICIENT_SD] * 2, [between] * areas.shape[1]) ** -2.0
            covariance = np.linalg.inv(gram / within**2 + np.diag(prior))
            pulls = standard @ design / within**2
            means = pulls @ covariance
            volume = np.linalg.slogdet(covariance)[1] + np.log(prior).sum()
            fit = (means * pulls).sum(axis=1) - len(x) / within**2 - between**2 - within**2
            heights.append(jacobians + (fit + volume) / 2 - len(x) * np.log(within))
            cases.append((within, means, np.linalg.cholesky(covariance)))
    chances = np.exp(np.ravel(heights) - logsumexp(heights))
    for choice in rng.choice(len(chances), count, p=chances):
        (within, means, root), k = cases[choice // len(options)], choice % len(options)
        parameter, t, _, inverse = options[k]
        unknowns = means[k] + root @ rng.normal(size=len(root))

        def simulate(census, unknowns=unknowns, within=within, t=t, inverse=inverse):
            slope = unknowns[1] * (census["x"] - centre) / spread
            z = unknowns[0] + slope + unknowns[2 + census["area"]]
            return inverse(t.mean() + t.std() * rng.normal(z, within))

        yield parameter, simulate


def moments_of(values):
    """Takes independent draws, a row to each."""
    squares, root = (values - values.mean(axis=0)) ** 2, np.sqrt(len(values))
    errors = values.std(axis=0) / root, squares.std(axis=0) / root
    return Moments(values.mean(axis=0), values.std(axis=0), *errors)
