"""What every family must satisfy, whatever its density: a new one is tested as it is added."""

import numpy as np
import pytest
from scipy import sparse

from smallarea import _core
from smallarea.spec.families import FAMILIES

pytestmark = pytest.mark.parametrize("name", sorted(set(FAMILIES) - {"bernoulli"}))


def support(family, amount):
    """Outcomes, their amount, and their weights in a sum or an integral."""
    if family.is_discrete:
        values, weights = np.arange(2000.0), np.ones(2000)
    else:
        steps = np.linspace(-25, 25, 20_000)
        values = steps if family.link.name == "identity" else family.link.values_at_nodes(steps)
        weights = np.gradient(values)
    valid = np.ones(len(values), dtype=bool)
    for rule in family.rules(values, np.full(len(values), amount)):
        valid &= ~rule.broken
    means = values / amount if family.is_discrete else values
    return means[valid], np.full(valid.sum(), amount), weights[valid]


def log_density(family, y, amount, predictor, sd):
    sds = np.full(len(y), sd)
    outcomes = _core.Outcomes(family.name, y, amount, sds)
    terms = outcomes.integrated_terms(np.full(len(y), predictor), np.zeros(len(y)), 1)
    return terms + family.log_constant(y, amount, sds)


@pytest.mark.parametrize(("predictor", "sd"), [(0.4, 0.3), (-0.7, 0.8)])
def test_the_density_has_its_stated_moments(name, predictor, sd):
    family = FAMILIES[name]
    y, amount, weights = support(
        family, 6.0 if family.amount or family.takes_effective_size else 1.0
    )
    mass = weights * np.exp(log_density(family, y, amount, predictor, sd))
    mean = family.link.values_at_nodes(np.array([predictor]))
    stated = [1, mean[0], family.variance(mean, amount[:1], sd)[0]]
    np.testing.assert_allclose([mass.sum(), mass @ y, mass @ (y - mean) ** 2], stated, rtol=1e-4)


def test_the_sampler_sees_that_density_and_its_slope(name):
    family = FAMILIES[name]
    y, amount, weights = support(family, 6.0 if family.amount else 1.0)
    mass = weights * np.exp(log_density(family, y, amount, 0.2, 0.5))
    rows = np.random.default_rng(1).choice(len(y), 50, p=mass / mass.sum())
    y, amount = y[rows], amount[rows]
    design = _core.DesignMatrix(np.ones((50, 1)), sparse.csr_array((50, 0)), with_gram=True)
    flat = _core.ScalePrior(_core.ScaleFamily.flat, 1, 1, np.inf, False)
    parameters = [_core.Parameter("sd(unit)", flat)] if family.has_dispersion else []
    likelihood = _core.IndependentOutcomes(name, _core.UnitRows(design, y, amount), parameters)

    def whole(predictor, sd):
        return log_density(family, y, amount, predictor, sd).sum()

    gaps = []
    for predictor, sd in [(0.2, 0.5), (-0.4, 0.2), (0.9, 2.0)]:
        value, gradient = likelihood.evaluate(np.array([predictor]), [sd] * len(parameters))
        gaps.append(value - whole(predictor, sd))
        slope = (whole(predictor + 1e-5, sd) - whole(predictor - 1e-5, sd)) / 2e-5
        assert gradient[0] == pytest.approx(slope, rel=1e-6, abs=1e-5)
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-7)


def test_simulated_outcomes_have_the_stated_moments(name):
    family, count = FAMILIES[name], 40_000
    mean, amount = np.full(count, 0.3), np.full(count, 5.0)
    y = family.simulate(np.random.default_rng(1), mean, amount, 0.7)
    for values, expected in [(y, 0.3), ((y - 0.3) ** 2, family.variance(mean, amount, 0.7)[0])]:
        assert abs(values.mean() - expected) < 4.5 * values.std() / np.sqrt(count)
