"""The core's effects and likelihoods, against dense algebra, SciPy and finite differences."""

import numpy as np
import pytest
from scipy import integrate, sparse, special, stats

from smallarea import _core

HALF_NORMAL = _core.ScalePrior(_core.ScaleFamily.half_normal, 1, 1, np.inf, False)


def sd(name="sd"):
    return _core.Parameter(name, HALF_NORMAL)


def assert_has_precision(effect, parameters, precision):
    values = np.random.default_rng(0).normal(size=(len(precision), 1))
    mean, variance = effect.conditionals(values, np.array(parameters)[:, None], len(precision))
    diagonal = np.diag(precision)[:, None]
    np.testing.assert_allclose(variance, 1 / diagonal)
    np.testing.assert_allclose(mean, values - precision @ values / diagonal)


def test_a_penalised_effect_can_have_three_parameters():
    rows = np.random.default_rng(1).normal(size=(6, 6))
    penalties = [part.T @ part for part in np.split(rows, [1, 3])]
    effect = _core.effect("penalised", 6, [sd(name) for name in "abc"], penalties, [[1, 2, 3]])
    sds = [0.5, 2.0, 1.3]
    assert_has_precision(effect, sds, sum(q / s**2 for q, s in zip(penalties, sds, strict=True)))


def test_an_autoregression_has_the_correlations_of_its_gaps():
    times = np.array([0.0, 1, 3, 4, 8])
    parameters = [sd(), _core.Parameter("rho", _core.UniformPrior(-1))]
    effect = _core.effect("autoregression", 5, parameters, vectors=[np.diff(times, prepend=0)])
    covariance = 0.7**2 * (-0.6) ** np.abs(times[:, None] - times)
    assert_has_precision(effect, [0.7, -0.6], np.linalg.inv(covariance))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("unheard_of", 2, []), "no effect of that kind"),
        (("independent", 2, [sd(), sd()]), "one sd, or none"),
        (("penalised", 2, [sd()], [np.eye(2)], [[1]]), "add up to the size"),
        (("penalised", 3, [sd()], [np.eye(2)], [[3]]), "the effect's size"),
        (("sar", 2, [sd(), sd()], [np.eye(2)]), "three matrices or five"),
        (("bym2", 2, [sd()], [np.eye(2)] * 2, [[1]]), "a share"),
        (("autoregression", 2, [sd()], [], [[0, 1]]), "an sd and a rho"),
    ],
)
def test_an_effect_refuses_inputs_that_do_not_fit_its_kind(arguments, message):
    with pytest.raises(ValueError, match=message):
        _core.effect(*arguments)


KERNELS = {
    "binomial": lambda y, eta: y * eta - np.logaddexp(0, eta),
    "poisson": lambda y, eta: y * eta - np.exp(eta),
    "gamma": lambda y, eta: -y * np.exp(-eta) - eta,
}


@pytest.mark.parametrize("family", KERNELS)
def test_a_family_likelihood_integrates_as_quadrature_does(family):
    y = np.array([0.02 if family == "gamma" else 0, 1, 0.37] * 3)
    amount = np.repeat([0.05, 2.6, 140.5], 3)
    likelihood = _core.FamilyLikelihood(family, y, amount)
    grid = np.linspace(-12, 12, 48001)[:, None]
    density = np.exp(amount * KERNELS[family](y, grid)) * stats.norm.pdf(grid, -1, 0.8)
    found = likelihood.integrated_terms(np.full(9, -1.0), np.full(9, 0.8), 1)
    np.testing.assert_allclose(found, np.log(integrate.simpson(density, x=grid, axis=0)), atol=1e-4)


def test_only_a_family_with_a_dispersion_takes_a_parameter():
    names = ["poisson", "normal", "gamma", "negative_binomial"]
    kinds = ["none", "quadratic", "factor", "general"]
    assert [_core.family_dispersion(name) for name in names] == kinds
    with pytest.raises(ValueError, match="a family that has one"):
        _core.FamilyLikelihood("poisson", [1], [1], [sd()])


DENSITIES = {
    "normal": lambda y, amount, mean, s: stats.norm.logpdf(y, np.log(mean), s / np.sqrt(amount)),
    "gamma": lambda y, amount, mean, s: amount * stats.gamma.logpdf(y, s**-2, scale=mean * s**2),
    "negative_binomial": lambda y, amount, mean, s: stats.nbinom.logpmf(
        np.round(y * amount), s**-2, 1 / (1 + amount * mean * s**2)
    ),
}


@pytest.mark.parametrize("family", DENSITIES)
def test_a_power_raises_the_whole_density_of_its_row(family):
    rng = np.random.default_rng(2)
    amount, power = rng.uniform(0.5, 3, (2, 300))
    y = rng.integers(1, 9, 300) / amount
    design = _core.DesignMatrix(np.ones((300, 1)), sparse.csr_array((300, 0)), with_gram=True)
    likelihood = _core.IndependentOutcomes(family, _core.UnitRows(design, y, amount), [sd()], power)

    def whole(x, s):
        return power @ DENSITIES[family](y, amount, np.exp(x), s)

    points = [(0.2, 0.5), (-0.4, 0.3), (0.9, 2.0)]
    gaps = [likelihood.evaluate([x], [s])[0] - whole(x, s) for x, s in points]
    np.testing.assert_allclose(gaps, gaps[0], rtol=1e-9)
    slope = (whole(0.2 + 1e-5, 0.5) - whole(0.2 - 1e-5, 0.5)) / 2e-5
    assert likelihood.evaluate([0.2], [0.5])[1][0] == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("family", [*KERNELS, "negative_binomial"])
def test_group_means_have_their_familys_likelihood_and_its_gradient(family):
    rng = np.random.default_rng(3)
    columns, y, weight = rng.normal(size=(50, 3)), *rng.random((2, 50))
    design = _core.DesignMatrix(columns, sparse.csr_array((50, 0)), with_gram=True)
    local, shared = rng.normal(size=(2, 3, 3))
    observed, unit, amount, power, pilot = np.array(
        [[0.3, 0.6], [1e-3, 2e-3], [1, 2.5], [40, 7], [0.01, 0.2]]
    )
    is_share = family == "binomial"
    likelihood = _core.EstimatingFunctions(
        _core.Link.logit if is_share else _core.Link.log,
        _core.UnitRows(design, y, weight),
        local,
        shared,
        np.zeros((3, 0)),
        _core.GroupMeans(family, observed, unit, amount, 0.5, power, pilot),
    )

    def whole(x):
        fitted = (special.expit if is_share else np.exp)(columns @ x)
        functions, errors = local @ columns.T @ (weight * (y - fitted)), shared @ x
        mean = observed - unit * functions[:2]
        value = mean + mean * (1 - is_share * mean) * np.tanh(unit * errors[:2] / pilot)
        eta = (special.logit if is_share else np.log)(value)
        if family == "negative_binomial":
            terms = amount * observed * eta - (amount * observed + 4) * np.log1p(amount * value / 4)
        else:
            terms = amount * KERNELS[family](observed, eta) * (4 if family == "gamma" else 1)
        return power @ terms - (functions[2] - errors[2]) ** 2 / 2

    x = rng.normal(0, 0.3, 3)
    value, gradient = likelihood.evaluate(x, [])
    assert value == pytest.approx(whole(x), rel=1e-10)
    differences = [(whole(x + step) - whole(x - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(gradient, differences, rtol=1e-6)
