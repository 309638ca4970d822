import numpy as np
import pytest
from scipy import stats

from smallarea import _core
from tests.reference.links import INVERSE_LINKS

pytestmark = pytest.mark.usefixtures("instruction_set")
EPSILON = np.finfo(float).eps


def test_exp_is_accurate_and_saturates():
    x = np.concatenate([np.linspace(-708, 709, 100_001), np.linspace(-1, 1, 10_001)])
    np.testing.assert_allclose(_core.exp(x), np.exp(x), rtol=4 * EPSILON)
    ends = _core.exp(np.array([-np.inf, -1e9, 1e9, np.inf, np.nan] * 4))
    np.testing.assert_allclose(ends, np.exp([-708, -708, 709, 709, np.nan] * 4), rtol=4 * EPSILON)


def test_log_and_inverse_sqrt_are_accurate():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 100_001), np.linspace(0.5, 2, 30_001)])
    np.testing.assert_allclose(_core.log(x), np.log(x), rtol=4 * EPSILON)
    np.testing.assert_allclose(_core.inverse_sqrt(x), 1 / np.sqrt(x), rtol=4 * EPSILON)


def test_uniforms_are_uniform_and_the_same_on_every_instruction_set():
    values = _core.Random(1, 0).uniform(200_003)
    assert stats.kstest(values, "uniform").pvalue > 1e-4
    _core.use_instruction_set(_core.InstructionSet.plain)
    np.testing.assert_array_equal(values, _core.Random(1, 0).uniform(200_003))


def test_normals_are_normal_out_to_the_tails():
    values = _core.Random(2, 0).normal(2_000_003)
    edges = np.array([-np.inf, *np.arange(-4, 4.1, 0.25), np.inf])
    expected = len(values) * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(values, edges)[0], expected).pvalue > 1e-4


def test_normals_are_independent_within_and_between_streams():
    streams = [_core.Random(seed, stream) for seed, stream in [(0, 0), (0, 1), (1, 0)]]
    values = np.array([np.concatenate([r.normal(37) for r in streams]) for _ in range(10_000)])
    correlation = np.corrcoef(np.hstack([values, np.abs(values)]).T)
    correlation[np.tile(np.eye(3 * 37, dtype=bool), (2, 2))] = 0  # a value with itself
    assert np.abs(correlation).max() < 5.5 / np.sqrt(len(values))


@pytest.mark.parametrize("limit", [-6, -1, 0, 0.3, 2])
def test_truncated_normals(limit):
    random = _core.Random(3, 0)
    values = [random.normal_below(limit) for _ in range(20_000)]
    assert stats.kstest(values, stats.truncnorm(-np.inf, limit).cdf).pvalue > 1e-4


def assert_likelihood(likelihood, reference, rng):
    """It matches the reference up to a constant, and its slope matches finite differences."""
    first, second = rng.uniform(-5, -0.5, (2, 19))
    value, slope = likelihood.evaluate(first)
    assert value - likelihood.evaluate(second)[0] == pytest.approx(
        reference(first) - reference(second), rel=1e-10
    )
    steps = 1e-6 * np.eye(19)
    differences = [(reference(first + step) - reference(first - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(slope, differences, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("link", ["log", "logit", "undercount"])
@pytest.mark.parametrize("power", [0, 1, 2])
def test_area_likelihood(link, power):
    rng = np.random.default_rng(4)
    direct, dispersion = rng.uniform(-0.05, 0.2, 19), rng.uniform(0.05, 0.5, 19)

    def reference(eta):
        theta = INVERSE_LINKS[link](eta)
        variance = dispersion * (theta * (1 - theta) if link == "logit" else theta) ** power
        if power == 1:
            variance = np.maximum(variance, dispersion**2 / (2 * np.pi))
        return stats.norm.logpdf(direct, theta, np.sqrt(variance)).sum()

    likelihood = _core.AreaLikelihood(getattr(_core.Link, link), direct, dispersion, power)
    assert_likelihood(likelihood, reference, rng)


@pytest.mark.parametrize("link", INVERSE_LINKS)
def test_correlated_likelihood(link):
    from scipy.linalg import block_diag

    rng = np.random.default_rng(5)
    direct, se = rng.uniform(0, 0.3, 19), rng.uniform(0.1, 0.5, 19)
    blocks = [np.atleast_2d(np.corrcoef(rng.normal(size=(size, 30)))) for size in (11, 1, 7)]
    errors = stats.multivariate_normal(cov=block_diag(*blocks) * np.outer(se, se))
    likelihood = _core.CorrelatedAreaLikelihood(getattr(_core.Link, link), direct, se**2, blocks)
    assert_likelihood(likelihood, lambda eta: errors.logpdf(direct - INVERSE_LINKS[link](eta)), rng)
