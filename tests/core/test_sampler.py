"""The core's one entry to sampling, against quadrature."""

import numpy as np
import pytest
from scipy import sparse, special, stats

from smallarea import HalfNormal, _core
from smallarea.spec import ScalePrior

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


def test_a_half_normal_with_a_shape_is_a_chi_distribution():
    y = np.array([0.3, -0.2, 0.1, 0.6, -0.4])
    prior = ScalePrior(HalfNormal(2), shape=1.5).divided_by(2).for_sampler(2)
    model = _core.LatentModel(
        _core.Prior([0.0], np.eye(1), []),
        _core.AreaLikelihood(_core.Link.identity, y, np.full(5, 0.25), 0),
        np.ones((5, 1)),
        _core.AreaEffect(_core.Parameter("sd", prior)),
    )
    draws = sample(_core.approximate_by_area(model, _core.Control()))[1]
    mean, sd = np.meshgrid(midpoints(-2, 2, 80), midpoints(0, 2.5, 500))
    evidence = stats.norm.logpdf(y, mean[..., None], np.hypot(0.5, sd)[..., None]).sum(-1)
    log_prior = stats.chi.logpdf(sd, 1.5, scale=0.5) - mean**2 / 2
    assert_means_match(draws, evidence + log_prior, [mean, sd])


def area_output(link, sampled, unsampled_scale):
    count = sampled + len(unsampled_scale)
    unsampled = np.ones((len(unsampled_scale), 1))
    return _core.AreaOutput(
        link, np.arange(count), np.zeros(count), np.ones(count), unsampled, unsampled_scale
    )


def test_scaled_area_effects_under_normal_errors_have_the_closed_form():
    rng = np.random.default_rng(4)
    scale, variance = rng.uniform(0.2, 3, (2, 300))  # more than one tile
    y = rng.normal(0.5, np.sqrt(variance + (0.7 * scale) ** 2))
    likelihood = _core.AreaLikelihood(_core.Link.identity, y, variance, 0)
    model = intercept_model(likelihood, 300, scale)
    output = area_output(_core.Link.identity, 300, [2.5])
    (areas,), draws, *_ = sample(_core.approximate_by_area(model, _core.Control()), output)

    mean, sd = np.meshgrid(midpoints(-0.2, 1.2, 60), midpoints(0.1, 1.3, 60))
    spread = (sd[..., None] * scale) ** 2
    evidence = stats.norm.logpdf(y, mean[..., None], np.sqrt(variance + spread)).sum(-1)
    last = mean + (y[-1] - mean) * spread[..., -1] / (spread[..., -1] + variance[-1])
    found = np.dstack([draws, areas[..., 299], (areas[..., 300] - draws[..., 0]) ** 2])
    expected = [mean, sd, last, (2.5 * sd) ** 2]
    assert_means_match(found, evidence - (mean**2 + sd**2) / 2, expected)


def test_scaled_area_effects_of_counts_have_the_posterior_of_quadrature():
    y = np.array([0.8, 0, 2.5, 0.1, 1.3, 0, 4.2, 0.9])
    size = np.array([5.5, 0.4, 2.2, 8.1, 3.0, 6.3, 1.2, 4.4])
    scale = np.array([0.3, 1.5, 0.6, 1.2, 0.2, 1.0, 0.8, 0.5])
    model = intercept_model(_core.FamilyLikelihood("poisson", y, size), 8, scale)
    approximation = _core.approximate_by_area(model, _core.Control())
    (areas,), draws, statistics, _ = sample(approximation, area_output(_core.Link.log, 8, []))
    assert 0 < statistics[0]["hard_sites"] < 8  # so the scales must follow the reordered rows

    mean, sd = np.meshgrid(midpoints(-2, 2, 60), midpoints(0, 4.5, 70))
    eta = mean[..., None, None] + sd[..., None, None] * NODES[:, None] * scale
    density = np.exp(size * (y * eta - np.exp(eta)))
    evidence = WEIGHTS @ density
    values = np.moveaxis(WEIGHTS @ (density * np.exp(eta)) / evidence, -1, 0)
    log_posterior = np.log(evidence).sum(-1) - (mean**2 + sd**2) / 2
    assert_means_match(np.dstack([draws, areas]), log_posterior, [mean, sd, *values])


def negative_binomial(y, size, eta, dispersion):
    count, shape, mean = y * size, dispersion**-2, size * np.exp(eta)
    ways = special.gammaln(count + shape) - special.gammaln(shape)
    return ways + count * np.log(mean / shape) - (count + shape) * np.log1p(mean / shape)


MEANS = {
    "normal": lambda y, size, eta, s: stats.norm.logpdf(y, eta, s / np.sqrt(size)),
    "gamma": lambda y, size, eta, s: stats.gamma.logpdf(
        y, size / s**2, scale=np.exp(eta) * s**2 / size
    ),
    "negative_binomial": negative_binomial,
}


@pytest.mark.parametrize("family", MEANS)
def test_an_area_likelihoods_dispersion_has_the_posterior_of_quadrature(family):
    rng = np.random.default_rng(5)
    size = np.geomspace(0.6, 15, 16)
    y = np.exp(rng.normal(0, 0.3, 16)) * rng.gamma(size, 1 / size)
    dispersion = _core.Parameter("dispersion", HALF_NORMAL)
    model = intercept_model(_core.FamilyLikelihood(family, y, size, [dispersion]), 16)
    approximation = _core.approximate_by_area(model, _core.Control())
    assert approximation.parameter_names == ["dispersion", "sd"]

    # Each predictor is summed over one fine grid, which resolves a narrow likelihood too.
    eta = midpoints(-7, 7, 2800)
    axes = midpoints(-1.5, 2.5, 50), midpoints(0, 2.8, 40), midpoints(0, 2, 40)
    mean, spread, sd = np.meshgrid(*axes, indexing="ij")
    prior = stats.norm.pdf(eta, axes[0][:, None, None], axes[2][:, None])
    likelihood = np.exp(MEANS[family](y, size, eta[:, None], axes[1][:, None, None]))
    evidence = np.einsum("mse,dei->mdsi", prior, likelihood, optimize=True)
    log_posterior = np.log(evidence + 1e-300).sum(-1) - (mean**2 + spread**2 + sd**2) / 2
    assert_means_match(sample(approximation)[1], log_posterior, [mean, spread, sd])


def test_a_seed_fixes_the_draws_of_a_dispersion_whatever_the_threads():
    likelihood = _core.FamilyLikelihood("gamma", [1, 2, 0.5], [3, 1, 8], [SD])
    model = intercept_model(likelihood, 3, [1, 2, 3])
    approximation = _core.approximate_by_area(model, _core.Control())
    np.testing.assert_array_equal(sample(approximation)[1], sample(approximation, threads=3)[1])


def test_what_cannot_work_yet_is_refused():
    control, ones, areas = _core.Control(), np.ones(3), np.arange(3)
    plain = _core.AreaLikelihood(_core.Link.log, ones, ones, 0)
    correlated = _core.CorrelatedAreaLikelihood(_core.Link.log, ones, ones, [np.eye(3)])
    with pytest.raises(ValueError, match="only where the errors are independent"):
        _core.approximate_by_area(intercept_model(correlated, 3, ones), control)
    with pytest.raises(ValueError, match="one positive, finite value per row"):
        _core.approximate_by_area(intercept_model(plain, 3, [1, 0, 1]), control)
    dispersed = _core.FamilyLikelihood("gamma", ones, ones, [SD])
    for likelihood, scale in [(plain, ones), (dispersed, None)]:
        blocks = _core.Blocks(intercept_model(None, 3, scale), ones)
        with pytest.raises(ValueError, match="a block model cannot"):
            _core.fit_pilot(blocks, _core.Level(3, areas, areas, likelihood, ones), control)
    approximation = _core.approximate_by_area(intercept_model(plain, 3), control)
    with pytest.raises(ValueError, match="does not suit"):
        _core.Sampler(approximation, _core.OutcomeOutput(), control)
