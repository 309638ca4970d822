"""The horseshoe, against quadrature and a plain Gibbs sampler."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import smallarea as sa

SHRUNK = sa.Priors(coefficients=sa.Horseshoe())


def areas(count, width, seed, correlation=0.0, slopes=(1, -0.7, 0.3)):
    rng = np.random.default_rng(seed)
    x = np.sqrt(correlation) * rng.normal(size=(count, 1))
    x = x + np.sqrt(1 - correlation) * rng.normal(size=(count, width))
    table = pd.DataFrame((x - x.mean(0)) / x.std(0)).add_prefix("x")
    formula = "y ~ " + " + ".join(table.columns)
    table["truth"] = table.iloc[:, : len(slopes)] @ np.array(slopes) + rng.normal(0, 0.5, count)
    table["se"], table["id"] = rng.uniform(0.5, 1, count), np.arange(count)
    table["y"] = table["truth"] + table["se"] * rng.normal(size=count)
    return formula, table


def drawn(fit, names):
    order = list(fit.parameters.summary().index)
    return fit.parameters.draws[..., [order.index(name) for name in names]]


def assert_same_means(draws, expected, error=0):
    """Batches of each chain give the Monte Carlo errors."""
    batches = draws.reshape(40, -1, draws.shape[-1]).mean(axis=1)
    errors = np.hypot(batches.std(axis=0, ddof=1) / np.sqrt(40), error)
    assert np.all(np.abs(batches.mean(axis=0) - expected) < 4.5 * errors)


def features(slopes, small):
    return np.concatenate([slopes, slopes**2, np.abs(slopes) < small], axis=-1)


def two_slopes(edges, rows, unit=1.0):
    """The default horseshoe's mass in each cell of a grid of two slopes."""
    scales = np.exp(np.linspace(-16, 10, 261))
    prior_of_global = 1 / np.cosh(np.log(scales * np.sqrt(rows)))
    given_global = 1 / np.cosh(np.log(scales / scales[:, None]))
    sds = unit / np.hypot(1 / scales, 1 / 2.5)
    masses = given_global @ np.diff(special.ndtr(edges / sds[:, None]))
    return masses.T @ (prior_of_global[:, None] * masses)


def assert_matches_grid(fit, log_likelihood, rows, reach, unit=1.0):
    edges = np.linspace(-reach, reach, 102)
    points = (edges[1:] + edges[:-1]) / 2
    slopes = np.stack(np.meshgrid(points, points, indexing="ij"), axis=-1).reshape(-1, 2)
    logs = log_likelihood(slopes) + np.log(two_slopes(edges, rows, unit)).ravel()
    expected = special.softmax(logs) @ features(slopes, edges[53])
    assert_same_means(features(drawn(fit, ["x0", "x1"]), edges[53]), expected)


# These priors fix the intercept at zero and the effects' sd at a half.
PINNED = sa.Priors(
    coefficients={"Intercept": sa.Normal(0, 1e-4), "x0": sa.Horseshoe(), "x1": sa.Horseshoe()},
    variance=sa.InverseGamma(1e6, 0.25e6),
)


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_two_slopes_match_quadrature(correlation):
    formula, table = areas(30, 2, 1, correlation, slopes=[0.5])
    fit = sa.AreaModel(formula, table, area="id", se="se", priors=PINNED).fit(seed=1, draws=5000)
    x, y, se = (table[names].to_numpy() for names in (["x0", "x1"], "y", "se"))
    unit = y.std()

    def log_likelihood(slopes):
        return stats.norm.logpdf(y, slopes @ x.T, np.hypot(se, 0.5)).sum(axis=1)

    assert_matches_grid(fit, log_likelihood, 30, 2, unit)


def counts_likelihood(x, events):
    """Binomial counts out of eight, with an effect for each row integrated out."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)

    def log_likelihood(slopes):
        predictors = (slopes @ x.T)[..., None] + 0.5 * nodes
        terms = events[:, None] * predictors - 8 * np.logaddexp(0, predictors)
        return np.log(np.exp(terms) @ weights).sum(axis=1)

    return log_likelihood


@pytest.mark.parametrize("kind", ["area", "unit"])
def test_two_slopes_match_quadrature_under_the_logit(kind):
    formula, table = areas(20, 2, 2, 0.7, slopes=[0.8])
    events = np.random.default_rng(3).binomial(8, special.expit(table["truth"]))
    table = table.assign(y=events / 8, n=8, weight=1.0)
    options = {"area": "id", "family": "binomial", "priors": PINNED}
    if kind == "area":
        model = sa.AreaModel(formula, table, effective_n="n", **options)
    else:
        design = sa.Design(table.assign(y=events), weight="weight")
        population = {"population": table, "population_kind": "units", "trials": "n"}
        model = sa.UnitModel(formula, design, method="unweighted", **population, **options)
    log_likelihood = counts_likelihood(table[["x0", "x1"]].to_numpy(), events)
    assert_matches_grid(model.fit(seed=1, draws=5000), log_likelihood, 20, 2.5)


def gibbs(x, y, variance, global_scale, chains=200, sweeps=1000):
    """Makalic and Schmidt's sampler of the plain horseshoe, with many chains at once."""
    rng, width = np.random.default_rng(0), x.shape[1]
    information, linear = x.T @ (x / variance[:, None]), (y / variance) @ x
    local, overall, kept = np.ones((chains, width)), np.full((chains, 1), global_scale**2), []
    for _ in range(sweeps):
        precision = information + np.eye(width) / (local * overall)[:, None]
        noise = np.linalg.cholesky(precision) @ rng.normal(size=(chains, width, 1))
        slopes = np.linalg.solve(precision, linear[:, None] + noise)[..., 0]
        mixing = rng.exponential(size=local.shape) / (1 + 1 / local)
        local = (mixing + slopes**2 / overall / 2) / rng.exponential(size=local.shape)
        mixing = rng.exponential(size=overall.shape) / (global_scale**-2 + 1 / overall)
        rate = mixing + np.sum(slopes**2 / local, axis=1, keepdims=True) / 2
        overall = rate / rng.gamma((width + 1) / 2, size=overall.shape)
        kept.append(slopes)
    return np.array(kept[sweeps // 4 :])


def test_many_slopes_match_a_gibbs_sampler():
    formula, table = areas(40, 12, 4, 0.6)
    priors = sa.Priors(coefficients=sa.Horseshoe(3, slab=1e3), variance=PINNED.variance)
    model = sa.AreaModel(formula.replace("~", "~ 0 +"), table, area="id", se="se", priors=priors)
    names, y = [f"x{j}" for j in range(12)], table["y"].to_numpy()
    global_scale = np.sqrt(np.mean(y**2)) * 3 / 9 / np.sqrt(40)
    reference = gibbs(table[names].to_numpy(), y, table["se"].to_numpy() ** 2 + 0.25, global_scale)
    by_chain = features(reference, 0.03).mean(axis=0)
    draws = features(drawn(model.fit(seed=1, draws=4000), names), 0.03)
    assert_same_means(draws, by_chain.mean(axis=0), by_chain.std(axis=0) / np.sqrt(len(by_chain)))


def test_units_change_nothing():
    formula, table = areas(40, 6, 5)
    other = table.assign(y=1e6 * table["y"], se=1e6 * table["se"], x0=1e-4 * table["x0"] + 7)
    first, second = (
        sa.AreaModel(formula, each, area="id", se="se", priors=SHRUNK).fit(seed=1)
        for each in (table, other)
    )
    rescaled = drawn(second, ["x0", "x3"]) / [1e10, 1e6]
    assert np.allclose(drawn(first, ["x0", "x3"]), rescaled, rtol=0, atol=1e-6)


def test_there_may_be_more_covariates_than_areas():
    formula, table = areas(40, 50, 6, slopes=[3, -2])
    table.loc[0, "y"] = np.nan
    with pytest.raises(sa.InputError, match="too few areas"):
        sa.AreaModel(formula, table, area="id", se="se")
    fit = sa.AreaModel(formula, table, area="id", se="se", priors=SHRUNK).fit(seed=1)
    slopes = drawn(fit, [f"x{j}" for j in range(50)]).mean(axis=(0, 1))
    assert np.abs(slopes[:2] - [3, -2]).max() < 0.5
    assert np.abs(slopes[2:]).max() < 0.3


def test_a_fit_can_be_saved_and_cross_validated(tmp_path):
    formula, table = areas(210, 20, 9)
    plain, fit = (
        sa.AreaModel(formula, table, area="id", se="se", priors=priors).fit(seed=1)
        for priors in (None, SHRUNK)
    )
    fit.save(tmp_path / "fit.nc")
    assert sa.load(tmp_path / "fit.nc").loo().elpd_loo == pytest.approx(fit.loo().elpd_loo)
    assert fit.loo().elpd_loo > plain.loo().elpd_loo


@pytest.mark.parametrize("method", ["efgl", "pseudo", "unweighted"])
def test_a_unit_model_shrinks_only_what_does_not_matter(method):
    formula, table = areas(600, 12, 7)
    table = table.assign(id=table["id"] % 30, weight=1 + table["se"])
    options = {"area": "id", "population": table, "population_kind": "units", "method": method}
    design, names = sa.Design(table, weight="weight"), [f"x{j}" for j in range(12)]
    plain, shrunk = (
        drawn(sa.UnitModel(formula, design, priors=priors, **options).fit(seed=1), names)
        for priors in (None, SHRUNK)
    )
    assert np.allclose(shrunk.mean((0, 1))[:3], plain.mean((0, 1))[:3], atol=0.02)
    assert np.mean(shrunk[..., 3:] ** 2) < 0.6 * np.mean(plain[..., 3:] ** 2)


@pytest.mark.parametrize(
    ("formula", "prior", "message"),
    [
        ("y ~ 1", sa.Horseshoe(), "no coefficient to shrink"),
        ("y ~ x0 + x1", sa.Horseshoe(2), "shrinks only 2"),
        ("y ~ x0 + I(0 * x1)", sa.Horseshoe(), "same in all the rows"),
        ("y + truth ~ x0 + x1", sa.Horseshoe(), "several outcomes"),
    ],
)
def test_a_horseshoe_that_cannot_work_is_refused(formula, prior, message):
    se = ["se", "se"] if "truth" in formula else "se"
    priors = sa.Priors(coefficients=prior)
    with pytest.raises(sa.InputError, match=message):
        sa.AreaModel(formula, areas(30, 3, 8)[1], area="id", se=se, priors=priors)


def test_terms_share_one_horseshoe():
    with pytest.raises(sa.InputError, match="several different horseshoes"):
        sa.Priors(coefficients={"a": sa.Horseshoe(1), "b": sa.Horseshoe(2)})
