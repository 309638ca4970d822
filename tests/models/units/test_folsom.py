"""Folsom's pseudo-likelihood: coefficients by the unscaled weights, and effects by scaled ones."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import smallarea as sa
from tests.reference.units import draw_outcomes, folsom_gibbs, inverse_link
from tests.support import TOLERANCE, all_draws, mcse
from tests.unit_support import FAMILIES, unit_model

QUICK = {"seed": 1, "chains": 2, "threads": 1}


def uneven_sample(family, areas=40, units=50):
    """Ten large areas are sampled like the small ones, and follow other coefficients."""
    rng, area = np.random.default_rng(0), np.repeat(np.arange(areas), units)
    z, x, is_large = rng.normal(size=areas)[area], rng.normal(size=len(area)), area < 10
    predictor = np.where(is_large, 0.6 * x + 0.4 * z - 0.3, 0.2 * x - 0.7)
    mean = inverse_link(family, predictor + rng.normal(0, 0.35, areas)[area])
    y, w = draw_outcomes(rng, family, mean, 1), rng.uniform(1, 3, len(area)) * (1 + 19 * is_large)
    return pd.DataFrame({"area": area, "x": x, "z": z, "n": 1, "y": y, "w": w})


def own_model(sample, family, formula="y ~ x + z", **options):
    """The sample stands for its own population."""
    options |= {"size": "w", "finite_population": False, "method": "pseudo", **FAMILIES[family]}
    return unit_model(sample, sample, formula, **options)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_posterior_is_close_to_that_of_the_papers_sampler(family):
    """The two agree to first order. Scaled weights alone miss by over one sd, and halve it."""
    sample = uneven_sample(family)
    given = (sample[name].to_numpy() for name in (["n", "x", "z"], "area", "y", "w"))
    gibbs = folsom_gibbs(family, *given, sd=0.35, draws=1500, rng=np.random.default_rng(0))
    known = {"area": sa.InverseGamma(1e4, 1e4 * 0.35**2)}
    priors = sa.Priors(coefficients=sa.Flat(), variance=known)
    fit = own_model(sample, family, priors=priors).fit(**QUICK)
    found = np.concatenate([fit.parameters.draws[..., :3], fit.estimates.draws], axis=-1)
    gap = np.abs(found.mean(axis=(0, 1)) - gibbs.mean(axis=0))
    error = np.hypot(mcse(found), mcse(gibbs[None]))
    assert np.all(gap < TOLERANCE * error + 0.2 * gibbs.std(axis=0))
    np.testing.assert_allclose(found.std(axis=(0, 1)), gibbs.std(axis=0), rtol=0.25)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_estimates_solve_the_census_equations(family):
    sample = uneven_sample(family)
    fit = own_model(sample, family).fit(**QUICK)
    means, sd = fit.units.draws, fit.parameters.draws[..., 3:4]
    divisor = {"gamma": means, "negative_binomial": 1 + means * sd**2}.get(family, 1)
    columns = sample[["n", "x", "z"]].to_numpy() * sample[["w"]].to_numpy()
    functions = (sample["y"].to_numpy() - means) / divisor @ columns
    assert np.all(np.abs(functions.mean(axis=(0, 1))) < functions.std(axis=(0, 1)) / 3)


def test_nearly_equal_weights_give_the_unweighted_posterior():
    sample = uneven_sample("binomial", 20, 30).assign(w=np.linspace(7, 7.001, 600))
    fits = own_model(sample, "binomial").compare_methods(**QUICK).fits
    first, second = all_draws(fits["pseudo"]), all_draws(fits["unweighted"])
    gap = first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))
    assert np.abs(gap / np.hypot(mcse(first), mcse(second))).max() < TOLERANCE
    np.testing.assert_allclose(first.std(axis=(0, 1)), second.std(axis=(0, 1)), rtol=0.15)


def test_a_firm_prior_holds_a_coefficient_against_the_census_equations():
    priors = sa.Priors(coefficients={"z": sa.Normal(-0.2, 0.001)})
    fit = own_model(uneven_sample("binomial"), "binomial", priors=priors).fit(**QUICK)
    found = fit.parameters.summary().loc["z"]
    assert found["estimate"] == pytest.approx(-0.2, abs=0.001)
    assert found["sd"] == pytest.approx(0.001, rel=0.1)


@pytest.mark.parametrize("kind", ["nested", "coarser", "slope", "walk"])
def test_further_effects_keep_the_overall_share(kind):
    sample = uneven_sample("binomial")
    sample = sample.assign(part=np.arange(len(sample)) // 25, region=sample["area"] % 5)
    effect = {
        "nested": sa.IID("part"),
        "coarser": sa.IID("region"),
        "slope": sa.IID("area", slope="x"),
        "walk": sa.AR1("area"),
    }[kind]
    fit = own_model(sample, "binomial", effects=[effect]).fit(**QUICK)
    whole = fit.estimates.aggregate().draws
    assert abs(whole.mean() - np.average(sample["y"], weights=sample["w"])) < whole.std() / 2


@pytest.mark.filterwarnings("ignore:A few draws dominate")
@pytest.mark.parametrize("rate", [0.004, 0.03, 0.1])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_few_events_under_very_unequal_weights_leave_the_overall_rate_near_the_surveys(
    family, rate
):
    rng, area = np.random.default_rng(0), np.repeat(np.arange(20), 40)
    columns = {
        "x": rng.normal(size=800),
        "group": rng.choice(["a", "b", "c"], 800, p=[0.6, 0.37, 0.03]),
        "y": 1 * (rng.random(800) < rate),
        "w": rng.lognormal(0, 1.5, 20)[area] * rng.lognormal(0, 0.5, 800),
    }
    sample = pd.DataFrame({"area": area, "n": 1, **columns})
    whole = own_model(sample, family, "y ~ x + group").fit(**QUICK).estimates.aggregate().draws
    weight = sample["w"] / sample["w"].sum()
    se = np.sqrt(rate * weight @ weight)
    assert abs(whole.mean() - weight @ sample["y"]) < se
    assert whole.std() < 3 * se


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::smallarea.DataWarning", "ignore::smallarea.ConvergenceWarning")
def test_an_informative_design_leaves_no_bias_and_the_intervals_cover():
    """Events are sampled twice as often, and large areas with steeper slopes no more than small."""
    area, x = (codes.ravel() for codes in np.indices((30, 2)))
    cells = pd.DataFrame({"area": area, "x": x, "size": np.where(area < 10, 2e5, 1e4)})
    errors, covered = [], []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        share = expit(np.where(area < 10, 1.0, 0.2) * (x - 0.5) + rng.normal(0, 0.3, 30)[area])
        both = pd.concat([cells.assign(y=1, m=80 * share), cells.assign(y=0, m=40 * (1 - share))])
        sample = both.iloc[np.repeat(np.arange(120), rng.poisson(both["m"]))]
        sample = sample.assign(w=sample["size"] / 40 / (1 + sample["y"]))
        options = {"family": "bernoulli", "method": "pseudo", "finite_population": False}
        fit = unit_model(sample, cells, **options).fit(draws=400, **QUICK | {"seed": seed})
        totals = share * cells["size"]
        row, inside = [], []
        for by, found in {"x": fit.domain("x"), "area": fit.estimates}.items():
            truth = totals.groupby(cells[by]).sum() / cells.groupby(by)["size"].sum()
            table = found.summary()
            inside.append(truth.between(table["lower"], table["upper"]).mean())
            row.append(table["estimate"] - truth)
        errors.append([*row[0], row[1].mean()])
        covered.append(inside)
    errors, covered = np.array(errors), np.array(covered)
    assert np.all(np.abs(errors.mean(axis=0)) < TOLERANCE * errors.std(axis=0) / np.sqrt(60))
    assert np.all(covered.mean(axis=0) > 0.95 - TOLERANCE * covered.std(axis=0) / np.sqrt(60))


def test_a_horseshoe_is_refused_since_its_shrinkage_would_be_undone():
    priors = sa.Priors(coefficients=sa.Horseshoe())
    with pytest.raises(sa.InputError, match="Horseshoe is not available for method='pseudo'"):
        own_model(uneven_sample("binomial"), "binomial", priors=priors).fit(**QUICK)
