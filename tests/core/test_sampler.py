"""The core's one entry to sampling, against quadrature."""

import numpy as np
import pytest
from scipy import sparse, special, stats

from smallarea import _core

HALF_NORMAL = _core.ScalePrior(_core.ScaleFamily.half_normal, 1, 1, np.inf, False)
SD = _core.Parameter("sd", HALF_NORMAL)
NODES, WEIGHTS = special.roots_hermitenorm(81)


def intercept_model(likelihood, count, scale=None):
    prior = _core.Prior([0.0], np.eye(1), [])
    return _core.LatentModel(prior, likelihood, np.ones((count, 1)), _core.AreaEffect(SD, scale))


def sample(approximation, output=None, threads=1):
    control = _core.Control()
    return _core.Sampler(approximation, output, control).run(4, 4000, 2, threads, 1, control)


def assert_means_match(draws, log_posterior, values):
    """Compares the means of the draws with those of `values` under a posterior on a grid."""
    mass = special.softmax(log_posterior)
    expected = [(mass * each).sum() for each in values]
    draws = np.ascontiguousarray(draws)
    errors = draws.mean(axis=(0, 1)) - expected
    _, ess, _, standard_errors = _core.convergence(draws, 1)
    assert ess.min() > 1000
    np.testing.assert_array_less(np.abs(errors), 4 * standard_errors)


def midpoints(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


@pytest.mark.parametrize("method", ["by area", "multivariate"])
def test_shares_with_zeros_ones_and_tiny_sizes_have_the_posterior_of_quadrature(method):
    y = np.array([0, 1, 0, 0.25, 0.4, 0.1, 0, 0.7])
    size = np.array([0.3, 0.6, 7.5, 12.2, 3.3, 20.4, 1.5, 9.1])
    likelihood, control = _core.FamilyLikelihood("binomial", y, size), _core.Control()
    if method == "by area":
        approximation = _core.approximate_by_area(intercept_model(likelihood, 8), control)
        draws = sample(approximation)[1]
        assert approximation.parameter_names == ["sd"]
    else:
        model = _core.OutcomeModel(
            _core.Prior([0, 0], np.diag([0, 1.0]), []),
            [np.tile([0, 1.0], (8, 1))],
            _core.OutcomeCovariance(1, [HALF_NORMAL]),
            _core.Response.predictor,
        )
        areas = np.arange(8)
        level = _core.OutcomeLevel(
            _core.Partition(8, areas), np.ones((8, 1)), likelihood, areas, 0 * areas
        )
        approximation = _core.approximate_multivariate(model, level, control)
        draws = sample(approximation, _core.OutcomeOutput())[1][..., ::-1]
    assert approximation.typical.shape == (2,)

    mean, sd = np.meshgrid(midpoints(-4, 3, 70), midpoints(0, 4.5, 90))
    eta = (mean[..., None] + sd[..., None] * NODES)[..., None]
    evidence = WEIGHTS @ np.exp(size * (y * eta - np.logaddexp(0, eta)))
    assert_means_match(draws, np.log(evidence).sum(-1) - (mean**2 + sd**2) / 2, [mean, sd])


def test_a_joint_likelihoods_parameter_comes_before_those_of_the_effects():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(5), 4)
    y = rng.normal(size=5)[group] + rng.normal(0, 0.5, 20)
    indicators = np.eye(5)[group]
    design = _core.DesignMatrix(np.ones((20, 1)), sparse.csr_array(indicators), with_gram=True)
    likelihood = _core.IndependentOutcomes(
        "normal", _core.UnitRows(design, y, np.ones(20)), [_core.Parameter("noise", HALF_NORMAL)]
    )
    prior = _core.Prior([0.0], np.eye(1), [_core.effect("independent", 5, [SD])])
    model = _core.JointModel(prior, likelihood)
    approximation = _core.approximate_jointly(model, np.zeros(6), _core.Control())
    assert approximation.parameter_names == ["noise", "sd"]

    noise, sd = np.meshgrid(midpoints(0.1, 1.5, 40), midpoints(0, 4, 50))
    evidence = np.vectorize(
        lambda s, t: stats.multivariate_normal.logpdf(
            y, cov=1 + s**2 * np.eye(20) + t**2 * indicators @ indicators.T
        )
    )(noise, sd)
    parts, draws, *_ = sample(approximation)
    assert parts == []
    assert_means_match(draws[..., 6:], evidence - (noise**2 + sd**2) / 2, [noise, sd])
