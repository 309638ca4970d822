import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

import smallarea as sa
from bench import surveys
from smallarea import _core
from tests.block_support import block_model, block_tables, group_covariance, quick_fit
from tests.cell_support import FAMILIES, cell_model, poll
from tests.reference import cells
from tests.reference.links import INVERSE_LINKS
from tests.support import TOLERANCE, area_model, block_covariance, mcse, refused, small_table
from tests.unit_support import survey, unit_model

Z = np.linspace(-9, 9, 40_001)
LOG_MASS = stats.norm.logpdf(Z) + np.log(Z[1] - Z[0])
# A few small fits have an observation or two on which they lean.
lenient = pytest.mark.filterwarnings("ignore:Cross-validation is unreliable")


@given(
    link=st.sampled_from(["log", "logit"]),
    direct=st.floats(-0.1, 1.1),
    se=st.floats(0.005, 0.5),
    mean=st.floats(-4, 1),
    sd=st.floats(0.2, 2),
)
def test_an_areas_own_effect_integrates_out(link, direct, se, mean, sd):
    terms = -(((direct - INVERSE_LINKS[link](mean + sd * Z)) / se) ** 2) / 2
    expected = logsumexp(terms + LOG_MASS)
    likelihood = _core.AreaLikelihood(getattr(_core.Link, link), [direct], [se**2], 0)
    if abs(Z[np.argmax(terms + LOG_MASS)]) < 6:  # or the reference's grid ends too soon
        assert likelihood.integrated_terms([mean], [sd], 1)[0] == pytest.approx(expected, abs=1e-4)


def test_both_modes_of_an_outlier_count(instruction_set):
    means = np.linspace(-5, -2, 300)
    terms = -((1 - np.exp(means[:, None] + 0.7 * Z[::10])) ** 2) * 36 / 2
    likelihood = _core.AreaLikelihood(_core.Link.log, np.ones(300), np.full(300, 1 / 36), 0)
    found = likelihood.integrated_terms(means, np.full(300, 0.7), 2)
    np.testing.assert_allclose(
        found, logsumexp(terms + LOG_MASS[::10], axis=1) + np.log(10), atol=1e-4
    )


def assert_matches_refit(loo, key, densities):
    """`densities` are of the observation, in the draws of a fit without it.

    Importance sampling is taken to be twice as noisy as the refit.
    """
    error = np.sqrt(5) * mcse(densities[..., None])[0] / densities.mean()
    assert abs(loo.pointwise.loc[key, "elpd_loo"] - np.log(densities.mean())) < TOLERANCE * error, (
        key
    )


@pytest.mark.long
@pytest.mark.parametrize(("link", "correlation"), [("identity", 0.6), ("log", 0)])
def test_area_loo_matches_exact_refits(link, correlation):
    table = small_table()
    table["se"] /= 2  # precise enough for plain importance sampling to fail
    table.loc[0, "state"] = "alone"
    covariance = block_covariance(table, correlation)
    priors = sa.Priors(
        coefficients=sa.Normal(0, 2), sd=sa.HalfNormal(0.05 if link == "identity" else 0.3)
    )
    options = {"link": link, "priors": priors, "effects": [sa.IID("state")]}

    def fit_of(table):
        ids = table.dropna()["id"]
        errors = {"covariance": covariance.loc[ids, ids]} if correlation else {}
        return area_model(table, **options, **errors).fit(seed=1, chains=2, draws=2000)

    loo = fit_of(table).loo()
    assert 0 < loo.pointwise["pareto_k"].isna().sum() < 9  # the others rest on importance sampling
    for row, (key, y) in enumerate(zip(table["id"], table["y"], strict=True)):
        others, matrix = table.index != row, covariance.to_numpy()
        truth = fit_of(
            table.assign(y=table["y"].where(others), se=table["se"].where(others))
        ).estimates.draws
        gain = np.linalg.solve(matrix[others][:, others], matrix[others, row])
        centre = truth[..., row] + (table["y"].to_numpy() - truth)[..., others] @ gain
        assert_matches_refit(
            loo,
            key,
            stats.norm.pdf(y, centre, np.sqrt(matrix[row, row] - gain @ matrix[others, row])),
        )


@pytest.mark.long
@pytest.mark.parametrize("power", [1, 2])
def test_loo_with_totals_and_a_value_dependent_variance_matches_quadrature(power):
    table = small_table(30)
    table = table.assign(y=table["y"] * table["pop"], se=table["se"] * table["pop"])
    model = area_model(
        table,
        link="log",
        size="pop",
        kind="total",
        variance_model=sa.ValueDependentVariance(power=power),
    )
    fit = model.fit(seed=1, draws=250)
    (intercept, slope, sd), loo = (
        fit.parameters.draws.reshape(-1, 3).T[..., None],
        fit.loo().pointwise,
    )
    for row, area in table[:3].iterrows():
        rate = np.exp(intercept + slope * area["x"] + sd * Z[::40])
        spread = np.sqrt(model._outcomes[0].data.dispersion[row] * rate**power) * area["pop"]
        density = (
            stats.norm.pdf(area["y"], rate * area["pop"], spread) @ np.exp(LOG_MASS[::40]) * 40
        )
        assert loo["elpd_loo"].iloc[row] + loo["p_loo"].iloc[row] == pytest.approx(
            np.log(density.mean()), abs=1e-4
        )


@pytest.mark.long
@lenient
@pytest.mark.parametrize(("sd", "correlated"), [(0.4, True), (1, False)])
def test_block_loo_matches_exact_refits(sd, correlated):
    blocks, direct = block_tables(counties=3, groups=4, blocks=(1, 6), sd=sd)
    priors = sa.Priors(coefficients=sa.Normal(0, 3), sd=sa.HalfNormal(1, upper=2.5))
    blocks["size"] *= 10  # or the largest totals would pass for errors
    whole = group_covariance(direct, 3, 0.5 * correlated)

    def fit_of(direct, **options):
        ids = direct.dropna()["group"]
        errors = {"covariance": whole.loc[ids, ids]} if correlated else {}
        return block_model(blocks, direct, priors=priors, **errors, **options).fit(
            seed=1, draws=1000
        )

    loo, matrix = fit_of(direct).loo(), whole.to_numpy()
    for row in range(0, len(direct), 4):
        others = direct.index != row
        fewer = direct.assign(direct=direct["direct"].where(others), se=direct["se"].where(others))
        truth = fit_of(fewer, levels=["group"]).estimates.draws
        gain = np.linalg.solve(matrix[others][:, others], matrix[others, row])
        centre = truth[..., row] + (direct["direct"].to_numpy() - truth)[..., others] @ gain
        se = np.sqrt(matrix[row, row] - gain @ matrix[others, row])
        assert_matches_refit(
            loo, direct["group"][row], stats.norm.pdf(direct["direct"][row], centre, se)
        )


@pytest.mark.long
@lenient
@pytest.mark.parametrize("family", FAMILIES)
def test_cell_loo_matches_exact_refits(family):
    sample, population = poll(family, areas=8, count=60)
    priors = sa.Priors(coefficients=sa.Normal(0, 1), sd=sa.HalfNormal(1))

    def fit_of(sample):
        return cell_model(sample, population, family=family, priors=priors).fit(
            seed=1, chains=2, draws=2000
        )

    loo, keys = fit_of(sample).loo(), ["area", "sex", "age"]
    is_alone = ~sample.duplicated(keys, keep=False)
    for row in [*sample.index[is_alone][:2], sample.index[~is_alone][0]]:
        fit, unit = fit_of(sample.drop(row)), sample.loc[row]
        of_cells = fit.domain(keys)
        mean = of_cells.draws[..., of_cells.areas.index.get_loc(tuple(unit[keys]))]
        if family != "normal":
            mean = np.log(mean / (1 - mean) if family in cells.SHARES else mean)
        sd = fit.parameters.draws[..., 2]
        assert_matches_refit(
            loo, row, np.exp(cells.log_density(family, unit["y"], unit["amount"], mean, sd))
        )


@pytest.mark.long
@pytest.mark.parametrize("method", ["unweighted", "pseudo", "efgl"])
@pytest.mark.parametrize("family", ["normal", "bernoulli"])
def test_unit_loo_is_near_exact_refits(method, family):
    """The weighted methods' is right to first order: it must recover most of what a unit adds."""
    sample, population = survey(areas=8, units=15, binary=family == "bernoulli")
    keys = ["area", "x"]

    def fit_of(sample):
        return unit_model(sample, population, method=method, family=family).fit(
            seed=1, chains=2, draws=2000
        )

    pointwise, refitted = fit_of(sample).loo().pointwise[::10], []
    for row, unit in sample[::10].iterrows():
        fit = fit_of(sample.drop(row))
        means = fit.domain(keys)
        mean = means.draws[..., means.areas.index.get_loc(tuple(unit[keys]))]
        density = (
            stats.norm.pdf(unit["y"], mean, fit.parameters.draws[..., 2])
            if family == "normal"
            else stats.bernoulli.pmf(unit["y"], mean)
        )
        refitted.append(np.log(density.mean()))
    assert abs(np.sum(pointwise["elpd_loo"] - refitted)) < 0.3 * pointwise["p_loo"].sum()


def test_a_units_own_effect_is_integrated_out():
    sample, population = survey(units=20, binary=True)
    priors = sa.Priors(sd={"unit": sa.InverseGamma(30, 75)})
    options = {"family": "bernoulli", "method": "unweighted", "unit_effect": True, "priors": priors}
    loo = quick_fit(unit_model(sample, population, **options), draws=300).loo()
    assert loo.pointwise["pareto_k"].max() < 0.7
    assert 1 < loo.p_loo < 9  # two coefficients and six areas, and not 120 units


@pytest.fixture(scope="module")
def fits():
    table = small_table(60)
    shuffled = table.sample(frac=1, random_state=0)
    return {
        "none": area_model(table, "y ~ 1", link="log").fit(seed=1, draws=500),
        "x": area_model(shuffled, link="log").fit(seed=1, draws=500),
    }


def test_compare_ranks_fits_and_matches_their_areas_by_id(fits):
    table = sa.compare({"none": pickle.loads(pickle.dumps(fits["none"])).loo(), "x": fits["x"]})
    gaps = fits["none"].loo().pointwise["elpd_loo"] - fits["x"].loo().pointwise["elpd_loo"]
    assert table.index.tolist() == ["x", "none"]
    np.testing.assert_allclose(
        table[["elpd_diff", "se_diff"]], [[0, 0], [gaps.sum(), gaps.std() * 60**0.5]]
    )
    assert gaps.sum() < -2 * table.loc["none", "se_diff"]
    assert fits["x"].loo().pointwise.index.equals(fits["x"].estimates.areas.index)
    assert "60 direct estimates" in repr(fits["x"].loo())


@lenient
def test_compare_finds_the_right_family_and_an_informative_weight():
    sample, population = poll("negative_binomial", count=300)
    with pytest.warns(sa.DataWarning, match="negative_binomial"):
        fits = {
            name: quick_fit(cell_model(sample, population, family=name), draws=100)
            for name in ("poisson", "negative_binomial")
        }
    sample["w"] *= 1 + sample["y"] / sample["amount"]
    options = {"family": "negative_binomial", "weight": "w", "weight_term": "log"}
    fits["weighted"] = quick_fit(cell_model(sample, population, **options), draws=100)
    assert sa.compare(fits).index.tolist() == ["weighted", "negative_binomial", "poisson"]


@lenient
def test_compare_refuses_other_data_and_other_kinds_of_likelihood(fits):
    def short(model):
        return quick_fit(model, draws=50)

    table = small_table(60)
    for other, fragment in [
        (table[1:], "only one has '001'"),
        (
            table.assign(y=table["y"].mask(table["id"] == "007", 0.3)),
            "estimate differs for id '007'",
        ),
        (table.assign(se=2 * table["se"]), "sampling variance differs"),
    ]:
        with refused("'x' and 'other' are fits of different data", fragment):
            sa.compare({"x": fits["x"], "other": short(area_model(other))})
    counts = poll("poisson")
    by_family = {name: short(cell_model(*counts, family=name)) for name in ("poisson", "normal")}
    by_method = {name: short(unit_model(*survey(), method=name)) for name in ("efgl", "unweighted")}
    for pair in by_family, by_method, {"x": fits["x"], "cells": by_family["normal"]}:
        with refused("different kinds of likelihood"):
            sa.compare(pair)
    with refused("fits by name"):
        sa.compare(list(fits.values()))
    with refused("'x' is not a fit"):
        sa.compare({"x": area_model(table)})
    with refused("at least 100 draws"):
        quick_fit(area_model(table)).loo()


def test_an_observation_that_a_fit_leans_on_is_named_unless_it_can_be_refitted():
    table = small_table(20).assign(own=lambda table: table["id"] == "005")
    assert area_model(table, "y ~ own").fit(seed=1).loo().pointwise["elpd_loo"].idxmin() == "005"
    fit = area_model(table, "y ~ own", priors=sa.Priors(coefficients=sa.Flat())).fit(seed=1)
    with pytest.warns(sa.ConvergenceWarning, match="unreliable for id '005'"):
        fit.loo()


@lenient
def test_fits_with_pooled_sizes_can_be_compared():
    survey = surveys.prevalence(1)
    direct = sa.Design(survey.sample, weight="weight").mean("y", by="area")
    fits = {
        f"{link} {formula}": sa.AreaModel.from_direct(formula, direct, survey.areas, link=link).fit(
            seed=1, chains=2, draws=400
        )
        for link in ("auto", "identity")
        for formula in ("~ x", "~ 1")
    }
    elpd = sa.compare(fits)["elpd_loo"]
    assert elpd["auto ~ x"] > elpd["auto ~ 1"]
    assert elpd["identity ~ x"] > elpd["identity ~ 1"]


@lenient
@pytest.mark.parametrize("outcomes", [["y"], ["y", "z"]])
def test_with_many_events_a_binomial_density_is_a_normal_one(outcomes):
    rng = np.random.default_rng(0)
    table = small_table(30).assign(n=5000)
    for name in outcomes:
        share = rng.binomial(5000, 0.3 * rng.lognormal(0, 0.03, 30)) / 5000
        table[name] = share * table["pop"]
        table[f"{name}_se"] = np.sqrt(share * (1 - share) / 5000) * table["pop"]
    formula = " + ".join(outcomes) + " ~ 1"
    options = {
        "se": {name: f"{name}_se" for name in outcomes} if outcomes[1:] else "y_se",
        "size": "pop",
        "kind": "total",
    }
    fits = {
        family: area_model(table, formula, family=family, link="logit", **options, **more).fit(
            seed=1
        )
        for family, more in {"binomial": {"n": "n"}, "normal": {}}.items()
    }
    # A size or a population that was left out would add eight for each estimate.
    assert abs(sa.compare(fits)["elpd_diff"]).max() < 1
