"""EFGL on samples of respondents, whose variances are estimated from the same few units."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit, ndtr

import smallarea as sa
from smallarea.data import Grouping
from smallarea.models.units._shared_errors import common_mean
from smallarea.models.units._skewness import Shape
from tests.support import TOLERANCE

QUICK = {"seed": 1, "chains": 2}


def model_of(sample, formula="y ~ 1", psu=None, **options):
    areas = pd.DataFrame({"area": np.unique(sample["area"]), "size": 1e6})
    design = sa.Design(sample, weight="w" if "w" in sample else None, psu=psu)
    options |= {"population": areas, "population_kind": "cells", "size": "size"}
    return sa.UnitModel(formula, design, area="area", **options)


def functions_of(model):
    return model._observations(model._joined()).functions


@pytest.mark.parametrize(
    ("outcome", "family"),
    [("amount", "normal"), ("amount", "gamma"), ("rare", "normal"), ("rare", "bernoulli")],
)
def test_skewed_outcomes_keep_the_mean_of_their_direct_estimates(outcome, family):
    rng, area = (
        np.random.default_rng(0),
        np.repeat(np.arange(400), 100 if outcome == "rare" else 20),
    )
    level = rng.lognormal(0, 0.25, 400)[area]
    y = (
        rng.binomial(1, 0.05 * level)
        if outcome == "rare"
        else level * rng.lognormal(size=len(area))
    )
    sample = pd.DataFrame({"area": area, "y": y, "w": rng.lognormal(0, 0.6, len(area))})
    whole = model_of(sample, family=family).fit(**QUICK).estimates.aggregate().summary().iloc[0]
    # The areas are alike in their designs, so the direct estimates' plain mean is near the best.
    assert abs(whole["estimate"] - whole["direct"]) < whole["direct_se"]
    assert whole["sd"] == pytest.approx(whole["direct_se"], rel=0.15)


def test_the_shape_is_that_of_the_units_whatever_the_spreads_of_the_groups():
    rng, groups = np.random.default_rng(0), Grouping.numbered(np.arange(400_000) // 40)
    ones, spread = np.ones(400_000), np.resize([1, 3], 10_000)[groups.codes]
    skewed = Shape.of(rng.gamma(4, size=400_000) - 4, ones, groups)
    # That gamma has a skewness of 1 and a kurtosis of 4.5.
    assert skewed.skewness == pytest.approx(1 / np.sqrt(40), rel=0.03)
    assert skewed.freedom == pytest.approx(2 * 40 / 3.5 / (1 + 1.5 / 40), rel=0.05)
    assert Shape.of(rng.normal(0, spread), ones, groups).freedom == pytest.approx(40, rel=0.05)


def unequal_spreads():
    rng, area = np.random.default_rng(0), np.repeat(np.arange(10), np.resize([15, 40, 120], 10))
    y = rng.normal(rng.normal(0, 0.5, 10)[area], np.resize([1, 3], 10)[area])
    return pd.DataFrame({"area": area, "y": y, "w": rng.lognormal(0, 0.4, len(area))})


# The estimates and sds of the first release, from 4 chains of 10,000 draws.
RELEASED = {
    "normal": (
        [-0.049, 0.039, 0.31, 0.049, -0.32, 0.029, 0.292, 0.07, -0.245, -0.352],
        [0.316, 0.287, 0.125, 0.359, 0.255, 0.215, 0.352, 0.303, 0.133, 0.393],
    ),
    "bernoulli": (
        [0.461, 0.483, 0.653, 0.493, 0.319, 0.505, 0.591, 0.48, 0.404, 0.394],
        [0.095, 0.071, 0.046, 0.097, 0.072, 0.045, 0.099, 0.071, 0.046, 0.096],
    ),
}


@pytest.mark.parametrize("family", RELEASED)
def test_estimates_that_were_right_stay_within_half_an_sd(family):
    sample = unequal_spreads()
    sample["y"] = sample["y"] if family == "normal" else sample["y"] > 0
    summary = model_of(sample, family=family).fit(**QUICK).estimates.summary()
    estimate, sd = RELEASED[family]
    assert (abs(summary["estimate"] - estimate) < np.divide(sd, 2)).all()
    np.testing.assert_allclose(summary["sd"], sd, rtol=0.2)


def test_two_psus_of_binary_answers_get_their_true_design_effect():
    """A PSU's share is beta, so a mean's variance is p (1 - p) (1 + 14 rho) / 30."""
    rng, psu, rho = np.random.default_rng(0), np.repeat(np.arange(3000), 15), 0.1
    p = expit(rng.normal(-0.8, 0.3, 1500)).repeat(2)
    y = rng.binomial(1, rng.beta(p * (1 / rho - 1), (1 - p) * (1 / rho - 1))[psu])
    sample = pd.DataFrame({"area": psu // 2, "psu": psu, "y": y})
    functions = functions_of(model_of(sample, psu="psu", family="bernoulli"))
    fitted = functions.outcomes.fitted
    effect = np.mean(30 * functions.standard_errors**2 / (fitted * (1 - fitted)))
    assert effect == pytest.approx(1 + 14 * rho, rel=TOLERANCE * np.sqrt(2 / 1500))


@pytest.mark.long
@pytest.mark.parametrize("family", ["normal", "bernoulli"])
def test_psus_that_cut_across_areas_leave_the_overall_mean_its_variance(family):
    """Each of 60 PSUs lies in three neighbouring areas of 20."""
    rng, psu = np.random.default_rng(0), np.repeat(np.arange(60), 30)
    area = (psu + np.arange(1800)) % 3 + psu // 3
    area %= 20

    def outcomes(count):
        error = rng.normal(0, 0.4, (count, 60))[:, psu] + rng.normal(0, 0.84**0.5, (count, 1800))
        return error if family == "normal" else 1 * (ndtr(error) < 0.3)

    variances = []
    for y in outcomes(30):
        model = model_of(pd.DataFrame({"area": area, "psu": psu, "y": y}), psu="psu", family=family)
        variances.append(model.fit(**QUICK).estimates.aggregate().draws.var())
    # The intervals are to be Student's, with 59 degrees of freedom.
    expected = outcomes(4000).mean(axis=1).var() * (2.001 / 1.96) ** 2
    assert abs(np.mean(variances) - expected) < TOLERANCE * np.std(variances) / np.sqrt(30)


def test_a_single_sampled_area_is_a_warning():
    sample, areas = unequal_spreads(), pd.DataFrame({"area": range(10)})
    options = {"area": "area", "population": areas, "population_kind": "means"}
    with pytest.warns(sa.DataWarning, match="Only area 2 is sampled"):
        model = sa.UnitModel("y ~ 1", sa.Design(sample[sample["area"] == 2]), **options)
    assert model.fit(**QUICK).verdict().status != "fit"


@pytest.mark.parametrize(("missing", "status"), [(1, "fit"), (1600, "caution")])
def test_nonresponse_is_judged_by_its_size(missing, status):
    rng, area = np.random.default_rng(0), np.arange(4000) % 20
    y = rng.normal(50 + rng.normal(0, 2, 20)[area], 10)
    y[:missing] = np.nan
    with pytest.warns(sa.DataWarning, match="lack 'y'"):
        model = model_of(pd.DataFrame({"area": area, "y": y}))
    assert model.fit(**QUICK).verdict().status == status


@pytest.mark.parametrize("family", ["gamma", "bernoulli"])
def test_the_error_of_a_design_with_two_psus_does_not_move_the_level(family):
    rng, psu = np.random.default_rng(0), np.arange(1800) % 2
    mean = np.array([0.05, 0.15])[psu]
    y = rng.gamma(2, mean / 2) if family == "gamma" else rng.binomial(1, mean)
    sample = pd.DataFrame({"area": np.arange(1800) // 60, "psu": psu, "y": y})
    model = model_of(sample, psu="psu", family=family)
    whole = model.fit(**QUICK).estimates.aggregate().summary().iloc[0]
    assert abs(whole["estimate"] - whole["direct"]) < whole["direct_se"] / 2
    assert 1 < whole["sd"] / whole["direct_se"] < 3

    functions = functions_of(model)
    sd, fitted = functions.common_sd, functions.outcomes.fitted[:, None]
    errors = rng.normal(common_mean(functions.outcomes, sd), sd, 100_000)
    moved = fitted * np.exp(-errors) if family == "gamma" else expit(logit(fitted) - errors)
    error = moved.mean(axis=0).std() / np.sqrt(len(errors))
    assert sd > 0.3
    assert moved.mean() == pytest.approx(fitted.mean(), abs=TOLERANCE * error)
