"""Small graphs and panels, and the comparison of a fit with a reference by parameter name."""

import numpy as np
import pandas as pd
from scipy.special import ndtri, softmax

import smallarea as sa
from tests.reference import effects
from tests.reference.exact import Moments
from tests.support import TOLERANCE, assert_moments, mcse


def weight_matrix(edges, count):
    weights = np.zeros((count, count))
    for first, second, weight in edges:
        weights[first, second] = weights[second, first] = weight
    return weights


def as_graph(weights, ids):
    """In another order than the ids', so that matching by position would show."""
    order = np.random.default_rng(0).permutation(len(ids))
    return pd.DataFrame(weights, index=list(ids), columns=list(ids)).iloc[order, order]


def spatial(kind, column, table, name=None):
    """The model's effect and the reference's term. A "smooth" one is the smooth part of a BYM2.

    The last value is an island, and the others lie along a path with a gap of areas that have no
    row. A long gap makes the scale of an intrinsic autoregression matter, and uneven weights make
    a SAR's matrix far from symmetric.
    """
    *others, island = np.unique(table[column])
    gap = [type(island)(100 + k) for k in range(1 if kind == "SAR" else 16)]
    ids = [*others[1::2], *gap, *others[::2], island]
    weights = weight_matrix(
        [(k, k + 1, 8.0**k if kind == "SAR" else 1 + k) for k in range(len(ids) - 2)], len(ids)
    )
    effect = (sa.SAR if kind == "SAR" else sa.BYM2)(column, as_graph(weights, ids))
    term = {"SAR": effects.sar, "BYM2": effects.bym2, "smooth": effects.icar}[kind]
    return effect, term(name or column, effects.members_of(table[column], ids), weights)


def priors_of(mean, sd, scale, named=None):
    """For an intercept and a slope of `x`, and half-normal sds: all, or those that are `named`."""
    normals = [sa.Normal(float(m), float(s)) for m, s in zip(mean, sd, strict=True)]
    coefficients = dict(zip(["Intercept", "x"], normals, strict=True))
    prior = sa.HalfNormal(float(scale))
    return sa.Priors(coefficients=coefficients, sd=dict.fromkeys(named, prior) if named else prior)


def sd_names(terms):
    """The sd of a trend takes only a prior that names it."""
    return [term.sd_name for term in terms]


def sampled(model, draws=1500):
    return model.fit(draws=draws, chains=2, seed=1, threads=1)


def parameter_draws(fit, names):
    """The fit must have exactly those parameters."""
    index = fit.parameters.areas.index
    assert sorted(index) == sorted(names)
    return fit.parameters.draws[..., index.get_indexer(list(names))]


def beside_parameters(fit, names, *parts):
    return np.concatenate([*parts, parameter_draws(fit, names)], axis=-1)


def assert_follows_conditional(drawn, parameters, candidates):
    """Each draw's rank is uniform, whatever its parameters are and whatever the last ones were.

    `candidates` takes one draw's parameters to draws from their prior, and their log likelihoods.
    """
    ranks = np.empty_like(drawn)
    for place in np.ndindex(drawn.shape[:2]):
        values, log_likelihood = candidates(parameters[place])
        ranks[place] = softmax(log_likelihood) @ (values < drawn[place])
    scores = ndtri(ranks.clip(5e-4, 1 - 5e-4))
    assert_moments(scores, Moments(0.0, 1.0))
    standard = (parameters - parameters.mean(axis=(0, 1))) / parameters.std(axis=(0, 1))
    others = np.concatenate([standard[:, 1:], np.diff(standard, axis=1), scores[:, :-1]], axis=-1)
    products = (scores[:, 1:, :, None] * others[:, :, None, :]).reshape(*others.shape[:2], -1)
    assert np.abs(products.mean(axis=(0, 1)) / mcse(products)).max() < TOLERANCE
