"""Models of transformed incomes, against quadrature, other software and known truth."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from bench import poverty_validation
from tests.income_support import census_and_sample, income_model
from tests.reference import incomes as reference
from tests.support import TOLERANCE, assert_moments, mcse, real_data


@pytest.mark.parametrize(
    ("transform", "name", "grid"),
    [("shifted_log", "shift", reference.shifted_logs), ("box_cox", "power", reference.box_coxes)],
)
def test_an_estimated_transformation_matches_quadrature(transform, name, grid):
    census, sample = census_and_sample(areas=9, households=100, sampled=15)
    fit = income_model(census, sample, transform=transform, method="unweighted").fit(seed=1)
    # The highest incomes depend most on the transformation, and so show whether it is carried.
    found = fit.indicators(["mean", "headcount", "quantile(0.9)"], line=5000)
    columns = {name: census[name].to_numpy() for name in census}
    wanted, rng = [], np.random.default_rng(2)
    incomes = sample["income"].to_numpy()
    for parameter, simulate in reference.posterior_draws(sample, grid(incomes, 121), 4000, rng):
        y = simulate(columns).reshape(9, 100)
        high = np.quantile(y, 0.9, axis=1)
        wanted.append([parameter, *y.mean(axis=1), *(y < 5000).mean(axis=1), *high])
    parameter = fit.parameters.select(parameter=[name]).draws
    ours = np.concatenate([parameter, *(each.draws for each in found.values())], axis=-1)
    wanted = np.array(wanted)
    if name == "shift":  # its tail is long
        for values in (ours, wanted):
            values[..., 0] = np.log(values[..., 0] + incomes.min())
    assert_moments(ours, reference.moments_of(wanted))


def test_the_sds_and_coefficients_move_with_the_transformation():
    """Without that, the highest incomes would be tied to the parameter far more than it is."""
    census, sample = census_and_sample(areas=9, households=100, sampled=15)
    fit = income_model(census, sample, transform="box_cox", method="unweighted").fit(seed=3)
    high = fit.indicators("quantile(0.95)", by="all")["quantile(0.95)"].draws.ravel()
    ours = np.corrcoef(fit.parameters.select(parameter=["power"]).draws.ravel(), high)[0, 1]
    grid, rng = reference.box_coxes(sample["income"].to_numpy(), 121), np.random.default_rng(4)
    columns = {name: census[name].to_numpy() for name in census}
    pairs = [
        (power, np.quantile(simulate(columns), 0.95))
        for power, simulate in reference.posterior_draws(sample, grid, 4000, rng)
    ]
    wanted = np.corrcoef(np.transpose(pairs))[0, 1]
    assert abs(np.arctanh(ours) - np.arctanh(wanted)) < TOLERANCE * np.sqrt(2 / 4000)


@pytest.mark.parametrize("method", ["efgl", "pseudo", "unweighted"])
def test_a_variance_that_depends_on_a_covariate_is_recovered(method):
    census, sample = census_and_sample(areas=41, households=400, sampled=60, slope_of_sd=-0.3)
    fit = income_model(census, sample, unit_variance="~ x", method=method).fit(seed=1, draws=300)
    table = fit.parameters.summary()
    for name, truth in {"log sd(unit): x": -0.3, "shift": 1000}.items():
        assert abs(table.loc[name, "estimate"] - truth) < TOLERANCE * table.loc[name, "sd"]
    assert table.loc["log sd(unit): x", "sd"] < 0.03
    census["low"] = census["x"] < -1
    found = income_model(census, sample, unit_variance="~ x", method=method).fit(seed=1, draws=300)
    ours = found.indicators("headcount", line=2500, by="low")["headcount"].summary().loc[True]
    truth = np.mean(census.loc[census["low"], "income"] < 2500)
    assert abs(ours["estimate"] - truth) < TOLERANCE * ours["sd"]


def test_the_variances_posterior_matches_maximum_likelihood():
    from scipy.optimize import minimize

    census, sample = census_and_sample(areas=21, sampled=40, slope_of_sd=0.3)
    options = {"transform_parameter": 1000, "unit_variance": "~ x", "method": "unweighted"}
    table = income_model(census, sample, **options).fit(seed=1).parameters.summary()
    t, x = (
        each.to_numpy().reshape(20, 40) for each in (np.log(sample["income"] + 1000), sample["x"])
    )

    def deviance(values):
        level, slope, between, within, of_sd = values
        variance = np.exp(2 * (within + of_sd * (x - x.mean())))
        covariance = np.exp(2 * between) + variance[:, :, None] * np.eye(40)
        residual = (t - level - slope * x)[:, :, None]
        squares = np.sum(residual * np.linalg.solve(covariance, residual))
        return (np.linalg.slogdet(covariance)[1].sum() + squares) / 2

    best = minimize(deviance, [9, 0.25, -1.6, -1, 0.3]).x
    wanted = pd.Series({"x": best[1], "sd(unit)": np.exp(best[3]), "log sd(unit): x": best[4]})
    ours = table.loc[wanted.index]
    # A posterior mean and a maximum differ by an amount that falls as one over the root of n.
    assert (np.abs(ours["estimate"] - wanted) < 0.25 * ours["sd"]).all()
    assert ours.loc["log sd(unit): x", "sd"] == pytest.approx(
        1 / np.sqrt(2 * 800 * x.var()), rel=0.15
    )


def test_weights_correct_a_design_that_favours_the_poor():
    census, _ = census_and_sample(areas=21, households=2000)
    weight = np.where(census["income"] < 6000, 10, 40)
    drawn = np.random.default_rng(1).random(len(census)) < 1 / weight
    sample, truth = census.assign(weight=weight)[drawn], np.mean(census["income"] < 6000)

    def error(**options):
        fit = income_model(census, sample, **options).fit(seed=1, draws=200)
        whole = fit.indicators("headcount", line=6000, by="all")["headcount"].summary().iloc[0]
        return (whole["estimate"] - truth) / whole["sd"]

    assert abs(error()) < TOLERANCE
    with pytest.warns(sa.DataWarning, match="informative"):
        assert error(method="unweighted") > 2 * TOLERANCE


@pytest.mark.parametrize("transform", ["shifted_log", "box_cox", "log", "identity"])
def test_the_units_change_nothing(transform):
    census, sample = census_and_sample()
    found = [
        income_model(census, sample.assign(income=unit * sample["income"]), transform=transform)
        .fit(seed=1, draws=200)
        .indicators(["mean", "gini"], by="region")
        for unit in (1, 1e-6, 1e7)
    ]
    for unit, each in zip((1e-6, 1e7), found[1:], strict=True):
        for name, factor in (("mean", unit), ("gini", 1)):
            gap = (each[name].draws / factor - found[0][name].draws).mean(axis=(0, 1))
            assert (np.abs(gap) < TOLERANCE * np.sqrt(2) * mcse(found[0][name].draws)).all()


@pytest.mark.filterwarnings("ignore:A few draws dominate")
def test_every_sd_is_bounded_whatever_its_prior():
    """Two areas say next to nothing of their sd, so its tail would be the prior's."""
    census, sample = census_and_sample(areas=3)
    priors = sa.Priors(sd=sa.HalfCauchy(10))
    sample = sample.assign(income=sample["income"] * np.where(sample["area"], 1, 30))
    with pytest.warns(sa.DataWarning, match="upper bound"):
        fit = income_model(census, sample, transform="log", priors=priors).fit(seed=1)
    assert (
        fit.parameters.select(parameter=["sd(area)"]).draws.max()
        <= 3 * np.log(sample["income"]).std()
    )


def test_cross_validation_compares_transformations_on_the_incomes_scale():
    census, sample = census_and_sample(areas=21, sampled=40)
    options = {
        "true": {"transform_parameter": 1000},
        "identity": {"transform": "identity"},
        "none": {"transform": None},
    }
    fits = {
        name: income_model(census, sample, method="unweighted", **each).fit(seed=1, draws=400)
        for name, each in options.items()
    }
    table = sa.compare(fits)
    assert table.index[0] == "true"
    assert table.loc["identity", "elpd_loo"] == pytest.approx(table.loc["none", "elpd_loo"], abs=2)
    # A log-normal's entropy is its log's mean, plus a normal's.
    entropy = np.log(sample["income"] + 1000).mean() + np.log(0.35 * np.sqrt(2 * np.pi * np.e))
    assert abs(table.loc["true", "elpd_loo"] + 800 * entropy) < TOLERANCE * np.sqrt(800 / 2)


@pytest.mark.long
@pytest.mark.parametrize("case", poverty_validation.FIXED)
def test_eusilca_agrees_with_emdi(case):
    real_data("eusilca/sample.csv")
    assert poverty_validation.agreement(case)["worst"].max() < 1
