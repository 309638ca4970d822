"""The sampler against references that share no code with it."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smallarea as sa
from bench import workloads
from tests.reference.exact import (
    Moments,
    common_mean_quadrature,
    linear_quadrature,
    midpoints,
    weighted_prior_draws,
)
from tests.reference.gibbs import gibbs
from tests.reference.links import INVERSE_LINKS
from tests.support import all_draws, area_model, assert_moments, block_covariance, mcse, small_table

pytestmark = pytest.mark.long


def common_mean_fit(direct, se, link, **options):
    table = pd.DataFrame({"id": range(len(direct)), "y": direct, "se": se})
    return area_model(table, "y ~ 1", link=link, **options).fit(draws=4000, seed=1)


@cache
def skewed_problem(link):
    rng = np.random.default_rng(1)
    truth = INVERSE_LINKS[link](rng.normal(-2.5, 1, 25))
    se = rng.uniform(1.05, 2, 25) * INVERSE_LINKS[link](np.array(-2.5))
    direct = rng.normal(truth, se)
    assert np.median(se / truth) > 1
    assert (direct < 0).any()
    expected = common_mean_quadrature(
        direct,
        se,
        link,
        lambda mean, sd: -(((mean + 2) / 2) ** 2 + sd**2) / 2,
        midpoints(-10, 0, 80),
        midpoints(0, 3, 40),
    )
    return direct, se, expected


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("link", ["log", "logit"])
def test_skewed_posteriors_match_quadrature(link):
    direct, se, expected = skewed_problem(link)
    priors = sa.Priors(coefficients=sa.Normal(-2, 2), sd=sa.HalfNormal(1, upper=3))
    assert_moments(all_draws(common_mean_fit(direct, se, link, priors=priors)), expected)


@pytest.mark.filterwarnings("ignore:Over the sampled areas")
def test_an_outlier_with_two_modes_matches_quadrature():
    rng = np.random.default_rng(2)
    se = np.array([0.5, *np.full(39, 0.01)])
    direct = np.array([3.0, *rng.normal(0.1 * rng.lognormal(0, 0.4, 39), 0.01)])
    priors = sa.Priors(coefficients=sa.Flat(), sd=sa.HalfNormal(1))
    expected = common_mean_quadrature(
        direct,
        se,
        "log",
        lambda _, sd: -(sd**2) / 2,
        midpoints(-3, -1.6, 40),
        midpoints(0.2, 1.2, 40),
    )
    fit = common_mean_fit(direct, se, "log", priors=priors)
    assert 0.05 < np.mean(fit.estimates.draws[..., 0] > 1) < 0.95
    assert_moments(all_draws(fit), expected)


def test_a_gross_outlier_near_one_matches_quadrature():
    rng = np.random.default_rng(3)
    se = np.array([0.03, *np.full(79, 0.05)])
    direct = rng.normal(INVERSE_LINKS["logit"](rng.normal(-2, 0.2, 80)), se).clip(0.01)
    direct[0] = 0.99
    priors = sa.Priors(coefficients=sa.Flat(), sd=sa.HalfNormal(1))
    grids = midpoints(-2.6, -1.5, 30), midpoints(0.35, 1.1, 30)
    expected = common_mean_quadrature(
        direct, se, "logit", lambda _, sd: -(sd**2) / 2, *grids, reach=13
    )
    fit = common_mean_fit(direct, se, "logit", priors=priors)
    assert_moments(all_draws(fit), expected)


SCALE_PRIORS = {
    "half-normal sd": ({"sd": sa.HalfNormal(0.03)}, stats.halfnorm(0, 0.03).logpdf),
    "half-Cauchy sd": ({"sd": sa.HalfCauchy(0.01)}, stats.halfcauchy(0, 0.01).logpdf),
    "inverse-gamma sd": ({"sd": sa.InverseGamma(3, 0.2)}, stats.invgamma(3, 0, 0.2).logpdf),
    "flat sd": ({"sd": sa.Flat()}, lambda sd: 0),
    "flat variance": ({"variance": sa.Flat()}, np.log),
    "inverse-gamma variance": (
        {"variance": {"id": sa.InverseGamma(2, 0.004)}},
        lambda sd: stats.invgamma.logpdf(sd**2, 2, 0, 0.004) + np.log(sd),
    ),
    "bounded variance": (
        {"variance": sa.HalfNormal(0.002, upper=0.1**2)},
        lambda sd: -((sd**2 / 0.002) ** 2) / 2 + np.log(sd) if sd < 0.1 else -np.inf,
    ),
}


def linear_reference(table, covariance, kernels, grids, log_prior):
    x = np.column_stack([np.ones(len(table)), table["x"]])
    coefficients = np.array([0.3, 0]), np.array([0.05, 0.5])
    return linear_quadrature(
        table["y"].to_numpy(), covariance, x, *coefficients, kernels, grids, log_prior
    )


COEFFICIENTS = {"Intercept": sa.Normal(0.3, 0.05), "x": sa.Normal(0, 0.5)}


@pytest.mark.parametrize("name", SCALE_PRIORS)
def test_fay_herriot_matches_quadrature_under_each_prior(name):
    table, (scale_prior, log_prior) = small_table(20), SCALE_PRIORS[name]
    table["x"] += 3  # so that a prior on the intercept is not one on the centred level
    table.loc[[2, 11], "y"] = np.nan
    priors = sa.Priors(coefficients=COEFFICIENTS, **scale_prior)
    fit = area_model(table, priors=priors).fit(draws=4000, seed=1)
    expected = linear_reference(
        table, np.diag(table["se"] ** 2), [np.eye(20)], [midpoints(0, 0.4, 400)], log_prior
    )
    assert_moments(all_draws(fit), expected)


@cache
def district_problem(correlation):
    table = small_table(30)
    table["district"] = np.arange(30) // 3
    table["y"] += np.random.default_rng(3).normal(0, 0.04, 10)[table["district"]]
    table.loc[[4, 27, 28, 29], "y"] = np.nan  # the last district has no sample at all
    covariance = block_covariance(table, correlation)
    kernels = [np.eye(30), np.kron(np.eye(10), np.ones((3, 3)))]
    expected = linear_reference(
        table,
        covariance.to_numpy(),
        kernels,
        [midpoints(0, 0.2, 50)] * 2,
        lambda own, district: -((own / 0.05) ** 2 + (district / 0.04) ** 2) / 2,
    )
    return table, covariance, expected


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("correlation", [0, 0.7])
def test_further_effects_and_covariance_match_quadrature(correlation):
    table, covariance, expected = district_problem(correlation)
    priors = sa.Priors(
        coefficients=COEFFICIENTS, sd={"id": sa.HalfNormal(0.05), "district": sa.HalfNormal(0.04)}
    )
    model = area_model(table, covariance=covariance, effects=[sa.IID("district")], priors=priors)
    assert_moments(all_draws(model.fit(draws=4000, seed=1)), expected)


@pytest.mark.parametrize("link", ["log", "logit", "undercount"])
@pytest.mark.parametrize("errors", ["independent", "correlated", "power 1", "power 2"])
def test_nonlinear_links_match_importance_sampling(link, errors):
    table = small_table(6).assign(y=[0.1, 0.35, 0.2, 0.05, 0.3, 0.15], se=0.12, one=1)
    rng, count = np.random.default_rng(4), 400_000
    beta, sds = rng.normal([-1.6, 0], 0.4, (count, 2)), np.abs(rng.normal(0, 0.4, (count, 2)))
    eta = (
        beta[:, :1] + beta[:, 1:] * table["x"].to_numpy() + sds[:, :1] * rng.normal(size=(count, 6))
    )
    eta += sds[:, 1:] * rng.normal(size=(count, 3))[:, np.arange(6) % 3]
    theta, direct = INVERSE_LINKS[link](eta), table["y"].to_numpy()
    if errors.startswith("power"):
        power = int(errors[-1])
        shape = (lambda p: (p * (1 - p)) ** power) if link == "logit" else (lambda p: p**power)
        dispersion = 0.12**2 / shape(np.maximum(direct, 0.12))
        variance = np.maximum(dispersion * shape(theta), (power == 1) * dispersion**2 / (2 * np.pi))
        log_likelihood = stats.norm.logpdf(direct, theta, np.sqrt(variance)).sum(axis=1)
        options = {"variance_model": sa.ValueDependentVariance(power=power)}
    else:
        options = {"covariance": block_covariance(table, 0.7 if errors == "correlated" else 0)}
        precision = np.linalg.inv(options["covariance"])
        log_likelihood = -np.sum((direct - theta) @ precision * (direct - theta), axis=1) / 2

    def compared(values):
        """Missed shares where the value itself has a tail of the power -3, and no variance."""
        if (link, errors) != ("undercount", "power 2"):
            return values
        return np.concatenate([1 - 1 / (1 + values[..., :6]), values[..., 6:]], axis=-1)

    expected = weighted_prior_draws(compared(np.hstack([theta, beta, sds])), log_likelihood)

    coefficients = {"Intercept": sa.Normal(-1.6, 0.4), "x": sa.Normal(0, 0.4)}
    priors = sa.Priors(coefficients=coefficients, sd=sa.HalfNormal(0.4))
    options |= {"link": link, "size": "one", "kind": "total", "effects": [sa.IID("state")]}
    fit = area_model(table, priors=priors, **options).fit(draws=3000, seed=1)
    assert_moments(compared(all_draws(fit)), expected)


@pytest.mark.parametrize("link", INVERSE_LINKS)
def test_matches_the_papers_gibbs_sampler(link):
    table = small_table(300).assign(one=1)  # more than one tile
    rng, x = np.random.default_rng(5), np.column_stack([np.ones(300), table["x"]])
    settings = {"shape": 1, "scale": 0.001, "draws": 6000, "warm_up": 500, "rng": rng}
    start = rng.normal(0.2 if link == "identity" else -1.6, 0.2, 300)
    columns = table["y"].to_numpy(), table["se"].to_numpy()
    chains = np.array(
        [np.hstack(gibbs(*columns, x, link, start=start, **settings)) for _ in range(2)]
    )
    # Every tenth area, and the parameters.
    kept = [*range(0, 300, 10), 300, 301, 302]
    chains = chains[..., kept]
    mean = chains.mean(axis=(0, 1))
    expected = Moments(mean, chains.std(axis=(0, 1)), mcse(chains), mcse((chains - mean) ** 2))
    priors = sa.Priors(coefficients=sa.Flat(), variance=sa.InverseGamma(1, 0.001))
    fit = area_model(table, link=link, size="one", kind="total", priors=priors).fit(seed=1)
    assert_moments(all_draws(fit)[..., kept], expected)


@pytest.mark.filterwarnings("ignore:A few draws dominate")
def test_undercount_predictions_are_truncated_normals():
    table = small_table(20).assign(one=1)
    table.loc[0, ["x", "y"]] = 12, np.nan  # extrapolates to a predictor near zero
    fit = area_model(table, link="undercount", size="one").fit(seed=1)
    intercept, slope, sd = fit.parameters.draws.reshape(-1, 3).T
    mean, eta = intercept + 12 * slope, -np.log1p(1 / fit.estimates.draws[..., 0].ravel())
    assert 0.2 < np.mean(mean > 0) < 0.95
    ranks = np.exp(stats.norm.logcdf(eta, mean, sd) - stats.norm.logcdf(0, mean, sd))
    assert stats.kstest(ranks, "uniform").pvalue > 1e-4


def test_intervals_cover_the_truth():
    covered = []
    for seed in range(10):
        table = workloads.counties(seed)
        model = sa.AreaModel(
            "direct ~ x1 + x2 + x3 + x4", table, area="county", se="se", link="log"
        )
        summary, truth = (
            model.fit(chains=2, seed=seed).estimates.summary(),
            table["truth"].to_numpy(),
        )
        covered.append((summary["lower"] <= truth) & (truth <= summary["upper"]))
    assert 0.94 <= np.mean(covered) <= 0.96
