"""Respondents' covariates of which the population gives only each cell's mean."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import smallarea as sa
from tests.block_support import quick_fit

AREAS = 12
LEVEL = np.linspace(0.05, 0.45, AREAS)
AREA = np.arange(6000) % AREAS


def fitted(formula, columns, means, **options):
    sample = pd.DataFrame({"area": AREA, "cell": 0, **columns})
    population = pd.DataFrame({"area": range(AREAS), "cell": 0, "size": 1e6, **means})
    keys = {"area": "area", "cells": "cell", "size": "size", "cell_effect": False}
    return quick_fit(sa.CellModel(formula, sample, population, **keys, **options))


def predictor(fit, **values):
    """(draw, area), for people with those covariates."""
    draws = dict(zip(fit.parameters.areas.index, fit.parameters.draws[0].T[..., None], strict=True))
    terms = sum(draws[name] * value for name, value in values.items())
    return draws["Intercept"] + terms + fit.effects["area"].draws[0]


def test_indicators_that_exclude_each_other_are_averaged_over_exactly():
    rng = np.random.default_rng(0)
    chance = rng.random(len(AREA))
    first, second = chance < LEVEL[AREA], chance > 1 - LEVEL[::-1][AREA]
    y = rng.binomial(1, expit(3 * first - 2 * second - 1))
    columns = {"a": 1 * first, "b": 1 * second, "y": y}
    fit = fitted("y ~ a + b", columns, {"a": LEVEL, "b": LEVEL[::-1]})
    expected = LEVEL * expit(predictor(fit, a=1)) + LEVEL[::-1] * expit(predictor(fit, b=1))
    expected += (1 - LEVEL - LEVEL[::-1]) * expit(predictor(fit))
    np.testing.assert_allclose(fit.estimates.draws[0], expected, atol=1e-5)


def test_a_random_slope_of_a_binary_covariate_is_averaged_over_exactly():
    rng = np.random.default_rng(0)
    a = rng.binomial(1, LEVEL[AREA])
    columns = {"a": a, "y": rng.binomial(1, expit(a * (1 + AREA % 3) - 1))}
    fit = fitted("y ~ a", columns, {"a": LEVEL}, effects=[sa.IID("area", slope="a")])
    slopes = list(fit.effects.values())[1].draws[0]
    expected = LEVEL * expit(predictor(fit, a=1) + slopes) + (1 - LEVEL) * expit(predictor(fit))
    np.testing.assert_allclose(fit.estimates.draws[0], expected, atol=1e-10)


@pytest.mark.parametrize("count", [1, 2, 4])
def test_normal_covariates_give_the_lognormal_mean(count):
    rng, names = np.random.default_rng(0), list("abcd")[:count]
    means = rng.normal(0, 0.5, (AREAS, count))
    deviations = rng.normal(size=(len(AREA), count)) + rng.normal(size=(len(AREA), 1))
    x, slope = means[AREA] + deviations, 0.5 / np.sqrt(count + count**2)
    columns = dict(zip(names, x.T, strict=True)) | {"y": rng.poisson(np.exp(slope * x.sum(axis=1)))}
    stated = dict(zip(names, means.T, strict=True))
    fit = fitted(f"y ~ {' + '.join(names)}", columns, stated, family="poisson")
    slopes = fit.parameters.draws[0][:, 1 : count + 1]
    variance = np.var(slopes @ deviations.T, axis=1)[:, None]
    # Predicting at the means would be 12% too low.
    expected = np.exp(predictor(fit, **stated) + variance / 2)
    np.testing.assert_allclose(fit.estimates.draws[0], expected, rtol=0.005)


def test_the_spread_of_a_skewed_amount_follows_its_mean():
    rng = np.random.default_rng(0)
    x = 4 * LEVEL[AREA] * rng.gamma(2, 1 / 2, len(AREA))
    fit = fitted("y ~ x", {"x": x, "y": rng.binomial(1, expit(1.5 * x - 2))}, {"x": 4 * LEVEL})
    people = rng.gamma(2, 1 / 2, 5000)
    expected = np.mean([expit(predictor(fit, x=4 * LEVEL * k)) for k in people / people.mean()], 0)
    np.testing.assert_allclose(fit.estimates.draws[0], expected, atol=0.006)


@pytest.mark.parametrize("term", ["center(x)", "scale(x)", "I(x/10)", "{-2 * (`x` - 5)}"])
def test_a_linear_transform_is_averaged_over_too(term):
    rng = np.random.default_rng(0)
    x = rng.normal(5, 1, len(AREA))
    y = rng.binomial(1, expit(1.5 * (x - 5) - 2.5))
    estimates = fitted(f"y ~ {term}", {"x": x, "y": y}, {"x": 5.0}).estimates
    # Predicting at the mean would give 0.076, and the sample's share has an error of 0.004.
    assert estimates.draws.mean() == pytest.approx(y.mean(), abs=0.012)


@pytest.mark.parametrize("term", ["I(x*x)", "I(1/x)", "center(log(x))", "x:center(x)", "I(x > 5)"])
def test_a_curved_transform_is_a_warning(term):
    rng = np.random.default_rng(0)
    columns = {"x": rng.uniform(3, 7, len(AREA)), "y": rng.binomial(1, 0.3, len(AREA))}
    with pytest.warns(sa.DataWarning, match="varies within cells"):
        fitted(f"y ~ {term}", columns, {"x": 5.0})


def test_a_spread_that_differs_between_areas_is_a_warning():
    rng = np.random.default_rng(0)
    x = rng.normal(0, np.where(AREA % 2, 2, 0.2))
    columns = {"x": x, "y": rng.binomial(1, expit(1.5 * x - 2))}
    with pytest.warns(sa.DataWarning, match="taking them to vary alike in every cell biases"):
        fitted("y ~ x", columns, {"x": 0.0})


def test_with_weights_the_default_uses_the_populations_means_of_such_a_covariate():
    rng = np.random.default_rng(0)
    a = rng.binomial(1, LEVEL[AREA])
    columns = {"a": a, "y": rng.binomial(1, expit(3 * a - 1)), "w": rng.lognormal(0, 0.3, len(a))}
    assert fitted("y ~ a", columns, {"a": LEVEL}, weight="w").estimator == "mrp"
