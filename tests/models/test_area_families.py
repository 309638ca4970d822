"""Binomial, gamma and Poisson area models, against references written from their densities."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, gammaln, logsumexp, softmax, xlogy

import smallarea as sa
from tests.block_support import quick_fit
from tests.outcome_support import SD, draws_of, priors_by_outcome
from tests.reference import effects as reference
from tests.reference.effects import members_of
from tests.reference.exact import midpoints, mixture, weighted_prior_draws
from tests.reference.outcomes import prior_predictors
from tests.structure_support import beside_parameters, priors_of, sampled, spatial
from tests.support import TOLERANCE, all_draws, assert_moments, mcse, refused

INVERSE_LINKS = {"binomial": expit, "gamma": np.exp, "poisson": np.exp}
LEVEL, LEVEL_SD, SCALE = -1.2, 0.5, 0.6


def log_density(family, y, size, value):
    """Factorials are gamma functions, so that neither a count nor a size need be whole."""
    if family == "gamma":
        return stats.gamma.logpdf(y, size, scale=value / size)
    count = size * y
    if family == "poisson":
        return xlogy(count, size * value) - size * value - gammaln(count + 1)
    ways = gammaln(size + 1) - gammaln(count + 1) - gammaln(size - count + 1)
    return ways + xlogy(count, value) + xlogy(size - count, 1 - value)


def link_of(family, values):
    """Moments are compared on this scale, since a log-normal value may have none."""
    return np.log(values / (1 - values) if family == "binomial" else values)


def areas(family):
    """Area 3 is unsampled. Counts have zeros, shares have a one, and one size is under one."""
    y = np.array([0.21, 0, 0.43, np.nan, 0.12, 1, 0, 0.3])
    table = pd.DataFrame({"id": range(8), "n": [12.5, 6.2, 9, np.nan, 17.8, 1.7, 0.6, 4.4]})
    table = table.assign(pop=100 * np.arange(3, 11), x=np.cos(np.arange(8)), state=[0, 1] * 4)
    if family == "gamma":  # an amount tells far more than a rare event does
        return table.assign(y=np.where(y == 0, 0.08, y), n=table["n"] / 4)
    return table.assign(y=y)


def model_of(table, family, formula="y ~ x", **options):
    return sa.AreaModel(formula, table, area="id", family=family, **{"effective_n": "n"} | options)


def assert_left_out(fit, ids, expected, spread):
    """Importance sampling is taken to be twice as noisy as averaging the density over a refit."""
    found, draws = fit.loo().pointwise.loc[ids, "elpd_loo"], fit.parameters.draws
    error = 2 * spread * np.max(mcse(draws) / draws.std(axis=(0, 1)))
    assert np.abs((found - expected) / error).max() < TOLERANCE


def left_out(log_prior, logs):
    """Each datum's log density given the others, and the coefficient of variation of that density.

    `logs` is (node, datum), and the data are independent given a node.
    """
    others = softmax((log_prior + logs.sum(axis=1))[:, None] - logs, axis=0)
    density, square = (np.sum(others * np.exp(power * logs), axis=0) for power in (1, 2))
    return np.log(density), np.sqrt(square / density**2 - 1)


@cache
def quadrature(family):
    """The moments of (areas' links, intercept, sd) on a grid, and what `left_out` gives."""
    table, z = areas(family), np.linspace(-7, 7, 113)
    seen = table["y"].notna().to_numpy()
    grids = LEVEL + LEVEL_SD * midpoints(-6, 6, 48), SCALE * midpoints(0, 5, 50)
    mean, sd = (grid.ravel() for grid in np.meshgrid(*grids))
    links = mean[:, None, None] + sd[:, None, None] * z
    values = INVERSE_LINKS[family](links)
    terms = np.zeros((len(mean), len(table), len(z)))
    terms[:, seen] = log_density(family, *table[["y", "n"]].to_numpy().T[:, seen, None], values)
    terms += np.log(softmax(-(z**2) / 2))
    logs, weights = logsumexp(terms, axis=2), softmax(terms, axis=2)
    log_prior = stats.norm.logpdf(mean, LEVEL, LEVEL_SD) + stats.norm.logpdf(sd, 0, SCALE)
    powers = [np.column_stack([np.sum(weights * links**k, axis=2), mean**k, sd**k]) for k in (1, 2)]
    return mixture(log_prior + logs.sum(axis=1), *powers), left_out(log_prior, logs[:, seen])


@pytest.mark.parametrize("kind", ["mean", "total"])
@pytest.mark.parametrize("family", INVERSE_LINKS)
def test_the_posterior_and_cross_validation_match_quadrature(family, kind):
    table, (moments, (elpd, spread)) = areas(family), quadrature(family)
    divisor = table["pop"].to_numpy() ** (kind == "total")
    priors = sa.Priors(coefficients=sa.Normal(LEVEL, LEVEL_SD), sd=sa.HalfNormal(SCALE))
    options = {"size": "pop", "kind": kind, "priors": priors}
    fit = sampled(model_of(table.assign(y=table["y"] * divisor), family, "y ~ 1", **options), 3000)
    links = link_of(family, fit.estimates.draws / divisor)
    assert_moments(beside_parameters(fit, ["Intercept", "sd(id)"], links), moments)

    ids = table.dropna()["id"]
    jacobian = np.log(divisor[ids]) if family == "gamma" else 0  # a probability has none
    assert_left_out(fit, ids, elpd - jacobian, spread)


def structured(case, family):
    """(table, the model's options, the reference's terms)."""
    table = areas(family)
    if case in ("SAR", "BYM2"):
        effect, term = spatial(case, "id", table)
        return table, {"effects": [effect]}, [term]
    if case == "IID":
        terms = [reference.iid(name, members_of(table[name])) for name in ("id", "state")]
        return table, {"effects": [sa.IID("state")]}, terms
    table = table.assign(id=np.arange(8) // 4, year=[1, 2, 3, 5] * 2)
    row, area = reference.iid("id:year", np.eye(8)), reference.iid("id", members_of(table["id"]))
    effects, terms = {
        "time": ([], [row]),
        "AR1": ([sa.AR1("year", by="id")], [reference.ar1("id:year", table["year"], table["id"])]),
        "walk": ([sa.RandomWalk("year")], [row, reference.random_walk("year", table["year"])]),
    }[case]
    return table, {"effects": effects, "time": "year"}, [area, *terms]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The chains have not", "ignore:A few draws dominate")
@pytest.mark.parametrize(
    ("family", "case"),
    [
        *(("binomial", case) for case in ("BYM2", "AR1", "walk")),
        *(("gamma", case) for case in ("SAR", "time")),
        *(("poisson", case) for case in ("IID", "BYM2")),
    ],
)
def test_effects_match_importance_sampling(family, case):
    table, options, terms = structured(case, family)
    mean, sd, scale = [LEVEL, 0], [0.3, 0.2], 0.4
    fit = sampled(model_of(table, family, priors=priors_of(mean, sd, scale), **options))

    rng, count = np.random.default_rng(0), 60_000
    parameters = reference.prior_parameters(terms, scale, lambda k: rng.random((count, k)))
    beta = rng.normal(mean, sd, (count, 2))
    eta = beta[:, :1] + beta[:, 1:] * table["x"].to_numpy()
    eta += reference.row_draws(terms, parameters, rng)
    seen = table.dropna()
    values = INVERSE_LINKS[family](eta[:, seen.index].clip(-30, 30))
    logs = log_density(family, seen["y"].to_numpy(), seen["n"].to_numpy(), values)
    expected = weighted_prior_draws(
        np.column_stack([eta, beta, *parameters.values()]), logs.sum(axis=1)
    )
    links = link_of(family, fit.estimates.draws)
    assert_moments(beside_parameters(fit, ["Intercept", "x", *parameters], links), expected)
    assert_left_out(fit, fit.estimates.areas.index[seen.index], *left_out(0, logs))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The chains have not", "ignore:Cross-validation is unreliable")
@pytest.mark.parametrize("family", INVERSE_LINKS)
def test_two_outcomes_match_importance_sampling(family):
    table, names = areas(family)[:5], ["y", "z"]
    table = table.assign(z=[0.3, 0.1, np.nan, 0.5, 0.2], m=[2.5, 1.2, np.nan, 3.5, 3])
    means = np.array([[LEVEL, 0], [-1, 0.1]])
    options = {"effective_n": {"z": "m", "y": "n"}, "priors": priors_by_outcome(names, means, 0.5)}
    fit = sampled(model_of(table, family, "y + z ~ x", **options))

    (eta,), parameters = prior_predictors(
        np.random.default_rng(0), 60_000, names, [table["x"].to_numpy()], [means], SD, [0.5], "id"
    )
    eta = eta.reshape(len(eta), -1)
    y, size = (table[columns].to_numpy().T.ravel() for columns in (names, ["n", "m"]))
    seen = ~np.isnan(y)
    logs = log_density(family, y[seen], size[seen], INVERSE_LINKS[family](eta[:, seen]))
    expected = weighted_prior_draws(np.column_stack([eta, *parameters.values()]), logs.sum(1))
    found = link_of(family, draws_of(fit.estimates, table["id"], names))
    assert_moments(beside_parameters(fit, parameters, found), expected)
    ids = pd.MultiIndex.from_arrays([np.tile(table["id"], 2), np.repeat(names, 5)])
    assert_left_out(fit, ids[seen], *left_out(0, logs))


@pytest.mark.parametrize("family", INVERSE_LINKS)
def test_the_order_of_the_rows_changes_no_digit(family):
    table = areas(family)
    first, second = (quick_fit(model_of(each, family)) for each in (table, table[::-1]))
    np.testing.assert_array_equal(first.estimates.draws, second.estimates.draws[..., ::-1])


@pytest.mark.parametrize("family", ["gamma", "poisson"])
def test_units_do_not_matter(family):
    """A rate per thousand has its exposure in thousands."""
    table = areas(family)
    scaled = table.assign(y=1000 * table["y"], x=50 + 7 * table["x"])
    scaled["n"] /= 1000 if family == "poisson" else 1
    first, second = (sampled(model_of(each, family)) for each in (table, scaled))
    logs = np.log(first.estimates.draws), np.log(second.estimates.draws / 1000)
    gaps = (logs[0].mean(axis=(0, 1)) - logs[1].mean(axis=(0, 1))) / np.hypot(*map(mcse, logs))
    assert np.abs(gaps).max() < TOLERANCE


def simulated(family, count, level, seed=0):
    """Data from the model, with whole sizes of 2 to 59, and the `truth`."""
    rng = np.random.default_rng(seed)
    x, size = rng.normal(size=count), rng.integers(2, 60, count)
    truth = INVERSE_LINKS[family](level + 0.4 * x + rng.normal(0, 0.4, count))
    draw = {
        "binomial": lambda: rng.binomial(size, truth),
        "gamma": lambda: rng.gamma(size, truth),
        "poisson": lambda: rng.poisson(size * truth),
    }
    table = pd.DataFrame({"id": range(count), "x": x, "n": size, "pop": 1000, "truth": truth})
    return table.assign(y=draw[family]() / size)


@pytest.mark.long
def test_a_rare_share_in_many_areas_converges_at_the_defaults_without_bias():
    table = simulated("binomial", 3000, level=-4.6)
    assert (table["y"] == 0).mean() > 0.6
    fit = model_of(table, "binomial").fit(seed=1)
    assert fit.diagnostics().converged
    assert not fit.warnings
    overall = fit.estimates.draws.mean(axis=-1)
    assert abs(overall.mean() - table["truth"].mean()) < 3 * overall.std()


@pytest.mark.parametrize("family", INVERSE_LINKS)
def test_the_predictive_p_value_tells_a_model_that_cannot_fit(family):
    table, narrow = simulated(family, 100, level=-0.5), sa.Priors(sd=sa.HalfNormal(0.002))
    right, wrong = (
        quick_fit(model_of(table, family, priors=priors), 200).diagnostics()
        for priors in (None, narrow)
    )
    assert 0.05 < right.posterior_predictive_p < 0.95
    assert wrong.posterior_predictive_p < 0.01
    assert 0.75 < right.residuals.std() < 1.25


@pytest.mark.parametrize(("family", "end"), [("binomial", 0), ("binomial", 1), ("poisson", 0)])
def test_a_survey_without_any_event_gives_estimates_near_the_end_of_the_range(family, end):
    table = areas(family).assign(y=float(end), n=50)
    fit = model_of(table, family, "y ~ 1").fit(seed=1)
    distance = np.abs(fit.estimates.summary()["estimate"] - end)
    assert distance.between(0, 3 / table["n"].sum(), inclusive="neither").all()


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_no_event_under_a_flat_prior_is_refused(family):
    table, flat = areas(family).assign(y=0.0, n=50), sa.Priors(coefficients=sa.Flat())
    with refused("perfect separation", "Flat()"):
        model_of(table, family, "y ~ 1", priors=flat)


@pytest.mark.parametrize("family", INVERSE_LINKS)
def test_huge_sizes_keep_the_direct_estimates_and_tiny_ones_keep_the_prior(family):
    table = areas(family).assign(y=np.linspace(0.1, 0.5, 8), n=1e12)
    found = sampled(model_of(table, family), 1000).estimates.summary()
    shape = {"binomial": table["y"] * (1 - table["y"]), "poisson": table["y"]}
    se = np.sqrt(shape.get(family, table["y"] ** 2).to_numpy() / 1e12)
    np.testing.assert_allclose(found["direct_se"], se)
    np.testing.assert_allclose(found["sd"], se, rtol=0.1)
    assert (np.abs(found["estimate"] - found["direct"]) < 0.2 * se).all()

    priors = priors_of([LEVEL, 0], [LEVEL_SD, 0.1], 0.2)
    draws = sampled(model_of(table.assign(n=1e-6), family, priors=priors)).parameters.draws
    assert abs(draws[..., 0].mean() - LEVEL) < TOLERANCE * mcse(draws)[0]


@pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")
@pytest.mark.parametrize("family", INVERSE_LINKS)
def test_a_saved_fit_can_be_compared_benchmarked_and_reported(family, tmp_path):
    table = simulated(family, 40, level=-1)
    options = {"size": "pop", "kind": "mean"}
    fit, plain = (quick_fit(model_of(table, family, f, **options), 200) for f in ("y ~ x", "y ~ 1"))
    fit.save(tmp_path / "fit.nc")
    loaded = sa.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(all_draws(loaded), all_draws(fit))
    pd.testing.assert_frame_equal(loaded.estimates.summary(), fit.estimates.summary())
    pd.testing.assert_frame_equal(loaded.loo().pointwise, fit.loo().pointwise)
    assert loaded.diagnostics().posterior_predictive_p == fit.diagnostics().posterior_predictive_p
    assert list(sa.compare({"plain": plain, "x": loaded}).index) == ["x", "plain"]
    target = table["y"].mean()
    assert loaded.estimates.benchmark(target).summary()["estimate"].mean() == pytest.approx(target)
    if family == "binomial":
        loaded.report(tmp_path / "report.html")
        assert "binomial" in (tmp_path / "report.html").read_text()


@pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")
def test_a_probability_is_not_compared_with_a_density():
    table = areas("gamma")
    fits = {family: quick_fit(model_of(table, family), 200).loo() for family in INVERSE_LINKS}
    with refused("counts", "positive amounts"):
        sa.compare(fits)
    del fits["gamma"]
    assert len(sa.compare(fits)) == 2


@pytest.mark.parametrize(
    ("family", "columns", "options", "fragments"),
    [
        ("binomial", {}, {"kind": "total"}, ["size=", "family='poisson'"]),
        ("binomial", {"y": 21.0}, {}, ["'y'", "between 0 and 1", "Divide percentages"]),
        ("binomial", {"y": -0.1}, {}, ["'y'", "between 0 and 1"]),
        ("binomial", {"y": 350.0}, {"kind": "total", "size": "pop"}, ["for id 0.", "between"]),
        ("gamma", {"y": 0.0}, {}, ["'y'", "positive", "family='poisson'"]),
        ("gamma", {"y": -1.0}, {}, ["'y'", "positive", "family='normal'"]),
        ("poisson", {"y": -999.0}, {}, ["'y'", "at least zero", "missing"]),
        *(
            ("poisson", {"n": size}, {}, ["'n'", "positive effective size", "Give its"])
            for size in (0, -1, np.nan)
        ),
        ("gamma", {}, {"se": "n"}, ["Leave se= out", "family='normal'"]),
        ("gamma", {}, {"variance_model": sa.SmoothedVariance("~ 1")}, ["Leave variance_model="]),
        ("gamma", {}, {"effective_n": None}, ["needs the standard errors", "effective_n="]),
        ("gamma", {}, {"link": "identity"}, ["Say link='log'"]),
        ("normal", {}, {}, ["effective_n= needs", "'binomial'", "se="]),
        ("bernoulli", {}, {}, ["UnitModel", "'binomial'", "effective_n="]),
        ("beta", {}, {}, ["'beta'", "'gamma'"]),
    ],
)
def test_senseless_input_is_refused_with_what_would_work(family, columns, options, fragments):
    table = areas("gamma").fillna({"n": 1}).assign(**columns)
    with refused(*fragments):
        model_of(table, family, **options)


@pytest.mark.parametrize("option", ["effective_n", "size"])
def test_each_outcome_needs_its_own_sizes(option):
    options = {"kind": "total", "size": "pop", option: ["n", None]}
    with refused("'z'", f"{option}="):
        model_of(areas("binomial").assign(z=0.2), "binomial", "y + z ~ x", **options)


def incomes():
    """A simple random sample of amounts, whose squared coefficient of variation is 4."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"id": np.arange(40).repeat(400), "w": 30.0})
    return sa.Design(people.assign(y=rng.gamma(1 / 4, 4, len(people))), weight="w")


def test_sizes_that_the_design_contradicts_are_warned_of_with_the_divisor():
    direct, options = incomes().mean("y", by="id"), {"family": "gamma", "effective_n": "n"}
    with pytest.warns(sa.DataWarning, match="too narrow. Divide that column by") as caught:
        model = sa.AreaModel.from_direct("~ 1", direct, **options)
    divisor = float(str(caught[0].message).split()[-1].rstrip("."))
    # The squared coefficient of variation of n such amounts has the variance 160 / n.
    assert abs(divisor - 4) < TOLERANCE * np.sqrt(160 / 16_000)
    assert "Divide that column" in str(model.fit(seed=1).verdict())
    sizes = pd.DataFrame({"id": range(40), "n": 400 / divisor})
    sa.AreaModel.from_direct("~ 1", direct, sizes, **options)
    with pytest.warns(sa.DataWarning, match="shrink too far"):
        sa.AreaModel.from_direct("~ 1", direct, sizes.assign(n=10), **options)
    with refused("as noisy as its variances", "Leave effective_n= out"):
        sa.AreaModel.from_direct("~ 1", direct, family="gamma", effective_n="effective_n")


def test_a_count_cannot_be_more_precise_than_a_census():
    table = areas("poisson").assign(y=lambda table: table["y"] * table["pop"])
    with pytest.warns(sa.DataWarning, match="more precise than a census's. Name .* size="):
        model_of(table, "poisson", kind="total")
    model_of(table.assign(n=1), "poisson", kind="total")
    with refused("between 0 and the size", "kind='mean'"):
        model_of(table.assign(pop=100), "binomial", kind="total", size="pop")


def test_one_sampled_area_is_too_few():
    table = areas("binomial")
    with refused("too few areas", "At least 2"):
        model_of(table.assign(y=table["y"][:1]), "binomial", "y ~ 1")
