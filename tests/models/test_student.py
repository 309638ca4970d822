"""Area effects that follow Student's t."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, gammaln, logit

import smallarea as sa
from tests.reference import student
from tests.reference.exact import midpoints
from tests.reference.links import INVERSE_LINKS
from tests.support import (
    TOLERANCE,
    all_draws,
    area_model,
    assert_moments,
    block_covariance,
    mcse,
    refused,
    small_table,
)

pytestmark = pytest.mark.filterwarnings("ignore:Cross-validation is unreliable")
PRIORS = sa.Priors(coefficients=sa.Normal(-1.5, 0.3), sd=sa.HalfNormal(0.3, upper=1))
GRID = np.linspace(-11.5, 8.5, 1001)
MEANS = np.flatnonzero(np.abs(GRID + 1.5) < 1.2)[::2]
LINKS = {"binomial": "logit", "gamma": "log", "poisson": "log"}
PREDICTORS = {"identity": np.asarray, "log": np.log, "logit": logit}


def log_prior(mean, sd):
    return -(((mean + 1.5) / 0.3) ** 2 + (sd / 0.3) ** 2) / 2


def with_an_outlier(kind):
    """Returns twelve areas and an unsampled one, their model's options, and their likelihood."""
    rng, link = np.random.default_rng(1), LINKS.get(kind, kind)
    truth = INVERSE_LINKS[link](-1.5 + np.append(2, rng.normal(0, 0.15, 11)))[:, None]
    n, values = rng.integers(5, 60, (12, 1)), INVERSE_LINKS[link](GRID)
    options, se = {"family": kind, "effective_n": "n"}, (1 if link == "identity" else 0.3) / n**0.5
    if kind == "binomial":
        y = rng.binomial(n, truth) / n
        logs = stats.binom.logpmf(np.round(n * y), n, values)
    elif kind == "poisson":
        y = rng.poisson(n * truth) / n
        logs = n * (y * np.log(n * values) - values) - gammaln(n * y + 1)
    elif kind == "gamma":
        y = rng.gamma(n, truth / n)
        logs = stats.gamma.logpdf(y, n, scale=values / n)
    else:
        y, options = rng.normal(truth, se), {"se": "se"}
        logs = stats.norm.logpdf(y, values, se)
    table = pd.DataFrame(np.hstack([y, se, n]), columns=["y", "se", "n"]).reindex(range(13))
    return table.assign(id=range(13)), options | {"link": link}, np.pad(logs, [(0, 1), (0, 0)])


def fitted(kind, **settings):
    table, options, logs = with_an_outlier(kind)
    model = sa.AreaModel("y ~ 1", table, area="id", area_effect="student", priors=PRIORS, **options)
    sds = midpoints(0, 1, 25)
    expected = student.common_mean_quadrature(logs, options["link"], GRID, MEANS, sds, log_prior)
    return model.fit(seed=1, **settings), *expected


@pytest.mark.parametrize("kind", ["identity", "log", "logit", *LINKS])
def test_the_posterior_matches_quadrature(kind):
    fit, expected, _ = fitted(kind, draws=4000)
    assert list(fit.parameters.areas.index) == ["Intercept", "sd(id)", "df(id)"]
    draws = all_draws(fit)
    draws[..., 12] = expit(PREDICTORS[LINKS.get(kind, kind)](draws[..., 12]))
    assert_moments(draws, expected)


@pytest.mark.parametrize("kind", ["identity", "binomial"])
def test_cross_validation_matches_quadrature(kind):
    fit, _, expected = fitted(kind)
    found = fit.loo().pointwise
    # `p_loo` is about the variance of a log weight, and half of the draws are effective.
    error = np.sqrt(np.expm1(found["p_loo"]) / 2000)
    assert np.all(np.abs(found["elpd_loo"] - expected[:12]) < TOLERANCE * error)


@pytest.mark.parametrize("correlation", [0, 0.6])
def test_shared_effects_and_correlated_errors_match_a_gibbs_sampler(correlation):
    table = small_table()
    table.loc[0, "y"] += 0.5
    covariance = block_covariance(table, correlation)
    errors = {"covariance": covariance} if correlation else {}
    priors = sa.Priors(coefficients=sa.Normal(0, 0.3), variance=sa.InverseGamma(3, 0.004))
    model = area_model(
        table, area_effect="student", effects=[sa.IID("state")], priors=priors, **errors
    )
    expected = student.gibbs(
        table["y"].to_numpy(),
        covariance.to_numpy(),
        np.column_stack([np.ones(12), table["x"]]),
        pd.get_dummies(table["state"]).to_numpy(float),
        coefficient_sd=0.3,
        shape=3,
        scale=0.004,
        rng=np.random.default_rng(0),
    )
    assert_moments(all_draws(model.fit(seed=1, draws=3000)), expected)


def counties(outlier, count=150):
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"id": range(count), "x": rng.normal(size=count), "se": 1.0})
    table["truth"] = 50 + 3 * table["x"] + np.append(outlier, rng.normal(size=count - 1))
    table["y"] = rng.normal(table["truth"], 1)
    table.loc[count - 1, ["y", "se"]] = None
    return table


@pytest.fixture(scope="module")
def robust():
    return area_model(counties(30), area_effect="student").fit(seed=1)


def test_an_unsampled_area_has_a_t_about_the_regression(robust):
    intercept, slope, sd, degrees = np.moveaxis(robust.parameters.draws, -1, 0)
    effect = robust.estimates.draws[..., -1] - intercept - slope * counties(30)["x"].iloc[-1]
    assert stats.kstest(stats.t.cdf(effect / sd, degrees).ravel(), "uniform").pvalue > 0.001


@pytest.mark.parametrize("outlier", [30, 3000])
def test_an_outlier_is_kept_and_leaves_the_others_alone(outlier):
    table = counties(outlier)
    fit = area_model(table, area_effect="student").fit(seed=1)
    found, checks = fit.estimates.summary(), fit.diagnostics()
    without = area_model(counties(0)).fit(seed=1).estimates.summary()
    assert checks.converged
    assert abs(found["estimate"][0] - table["y"][0]) < 0.3
    assert found["sd"][1:-1].mean() < 1.1 * without["sd"][1:-1].mean()
    assert checks.shrinkage[0] < 0.02 < 0.3 < checks.shrinkage[1:].median()
    assert checks.areas["effect_scale"][0] > 10 > checks.areas["effect_scale"][1:].max()


def test_an_outlier_that_the_t_explains_is_no_caution(robust):
    def is_flagged(fit):
        return any("far from what the model expects" in each for each in fit.verdict().reasons)

    assert not is_flagged(robust)
    assert is_flagged(area_model(counties(30)).fit(seed=1))


@pytest.mark.parametrize(("factor", "is_explained"), [(20, True), (1000, False)])
def test_the_log_link_explains_only_so_large_an_outlier(factor, is_explained):
    table = counties(0)
    table["y"] = np.exp((table["y"] - 50) / 10) * np.append(factor, np.ones(149))
    table["n"] = 200
    options = {"family": "gamma", "effective_n": "n", "area_effect": "student"}
    fit = sa.AreaModel("y ~ x", table, area="id", **options).fit(seed=1)
    assert fit.estimates.draws[..., 0].mean() == pytest.approx(table["y"][0], rel=0.05)
    assert (fit.diagnostics().residuals[0] < 4) == is_explained


def test_a_saved_fit_is_whole(robust, tmp_path):
    robust.save(tmp_path / "fit.nc")
    loaded = sa.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.parameters.summary(), robust.parameters.summary())
    pd.testing.assert_frame_equal(loaded.diagnostics().areas, robust.diagnostics().areas)
    assert loaded.loo().elpd_loo == pytest.approx(robust.loo().elpd_loo)


def test_units_and_threads_do_not_matter(robust):
    table = counties(30)
    model = area_model(table, area_effect="student")
    np.testing.assert_array_equal(all_draws(model.fit(seed=1, threads=1)), all_draws(robust))
    table[["y", "se"]] *= 1e6
    scaled = all_draws(area_model(table, area_effect="student").fit(seed=2))
    scaled[..., :-1] /= 1e6
    gap = scaled.mean(axis=(0, 1)) - all_draws(robust).mean(axis=(0, 1))
    assert np.abs(gap / np.hypot(mcse(scaled), mcse(all_draws(robust)))).max() < TOLERANCE


def test_one_unusual_period_of_an_area_is_kept():
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"id": np.repeat(range(40), 4), "year": np.tile(range(4), 40), "n": 400})
    predictor = -2 + rng.normal(0, 0.3, 40)[table["id"]] + np.append(2, rng.normal(0, 0.05, 159))
    table["y"] = rng.binomial(400, expit(predictor)) / 400
    options = {"time": "year", "family": "binomial", "effective_n": "n", "area_effect": "student"}
    fit = sa.AreaModel("y ~ 1", table, area="id", **options).fit(seed=1)
    assert list(fit.parameters.areas.index)[1:] == ["sd(id:year)", "df(id:year)", "sd(id)"]
    assert fit.diagnostics().converged
    assert fit.estimates.draws[..., 0].mean() == pytest.approx(table["y"][0], abs=0.02)


def test_a_spatial_effect_needs_the_areas_own_beside_it(table):
    edges = pd.DataFrame({"from": table["id"][:-1].to_numpy(), "to": table["id"][1:].to_numpy()})
    for spatial in (sa.SAR("id", edges), sa.BYM2("id", edges)):
        with refused("takes the place of the areas' own", "IID"):
            area_model(table, area_effect="student", effects=[spatial])
    beside = [sa.SAR("id", edges), sa.IID("id")]
    fit = area_model(table, area_effect="student", effects=beside).fit(seed=1)
    assert "df(id)" in fit.parameters.areas.index
    assert fit.diagnostics().converged


def test_several_outcomes_are_refused(table):
    with refused("takes one outcome", "Fit each outcome alone"):
        area_model(table.assign(z=table["y"]), "y + z ~ x", se=["se", "se"], area_effect="student")
