"""Outcomes that add up: their errors' correlations, and sums that must hold."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smallarea as sa
from smallarea.models._outcomes import _zero_sum_correlations
from tests.block_support import block_model, block_tables, quick_fit
from tests.support import refused

NAMES, ERRORS = ["a", "b", "c"], ["a_se", "b_se", "c_se"]
TARGET = pd.Series({"a": 0.62, "b": 0.18, "c": 0.2})


@pytest.fixture
def table():
    """The largest category is the smallest in a quarter of the areas."""
    rng, shares = (
        np.random.default_rng(0),
        np.repeat([[0.8, 0.1, 0.1], [0.07, 0.46, 0.47]], [15, 5], 0),
    )
    table = pd.DataFrame(rng.multinomial(200, shares) / 200, columns=NAMES)
    table[ERRORS] = np.sqrt(shares * (1 - shares) / 200)
    return table.assign(id=range(20), state=np.arange(20) % 4, x=rng.normal(size=20), pop=1)


def model_of(table, formula="a + b + c ~ x", **options):
    fixed = {"area": "id", "se": ERRORS, "size": "pop", "link": "logit", "add_up": True}
    return sa.AreaModel(formula, table, **fixed | {"kind": "mean"} | options)


@given(st.integers(0, 10**6), st.integers(2, 10))
def test_a_multinomials_correlations_are_recovered_from_its_variances(seed, count):
    shares = np.random.default_rng(seed).dirichlet(np.ones(count))
    covariance = np.diag(shares) - np.outer(shares, shares)
    variance = covariance.diagonal()
    expected = covariance / np.sqrt(np.outer(variance, variance))
    np.testing.assert_allclose(_zero_sum_correlations(variance[None] / 7)[0], expected, atol=1e-6)


@given(st.integers(0, 10**6), st.integers(2, 10))
def test_any_variances_give_correlations_with_one_direction_fixed(seed, count):
    variance = np.random.default_rng(seed).lognormal(0, 2, (1, count))
    first, second = np.linalg.eigvalsh(_zero_sum_correlations(variance)[0])[:2]
    assert abs(first) < 1e-12 < 1e-6 < second


def test_the_direct_estimate_of_a_known_sum_has_no_error(table):
    totals = quick_fit(model_of(table, kind="total")).estimates.aggregate("id", pool="outcome")
    assert totals.summary()["direct_se"].max() < 1e-6


def test_categories_that_leave_out_much_of_the_population_draw_a_warning(table):
    with pytest.warns(sa.DataWarning, match="missing category"):
        model_of(table.assign(a=table["a"] / 2))


def test_what_is_given_for_the_reference_alone_draws_a_warning(table):
    with pytest.warns(sa.DataWarning, match="'a' is the reference.*leaves out 'x'"):
        model_of(table, ["a ~ x", "b ~ 1", "c ~ 1"])
    with pytest.warns(sa.DataWarning, match="its priors"):
        model_of(table, priors=[sa.Priors(sd=sa.HalfNormal(1)), None, None])


def test_variances_that_follow_the_value_are_refused(table):
    with refused("ValueDependentVariance", "add up"):
        model_of(table, variance_model=sa.ValueDependentVariance())


def test_a_benchmark_keeps_the_sums_or_warns(table):
    estimates = quick_fit(model_of(table), 50).estimates
    units = estimates.benchmark_two_stage(TARGET, by="state", loss="inverse_variance").units
    # The loss raises the zero eigenvalue of an area's correlations to 1e-6.
    np.testing.assert_allclose(units.summary()["estimate"].groupby("id").sum(), 1, rtol=1e-6)
    np.testing.assert_allclose(units.aggregate().summary()["estimate"], TARGET, rtol=1e-9)
    with pytest.warns(sa.DataWarning, match="loss='inverse_variance'"):
        estimates.benchmark(TARGET)


@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
def test_levels_add_up_when_each_group_lies_almost_wholly_in_one_category():
    blocks, _ = block_tables(counties=4, blocks=(2, 2))
    groups = blocks.groupby("group")["size"].sum().to_frame().assign(se=3.0)
    blocks["x"] = np.where(blocks["county"].str[-1].astype(int) % 2, 1, -1)
    share = 1 / (1 + np.exp(-7 * blocks.groupby("group")["x"].first()))
    groups["a"] = np.random.default_rng(0).normal(groups["size"] * share, 3)
    groups["b"] = groups.pop("size") - groups["a"]
    fit = quick_fit(block_model(blocks, groups, "a + b ~ x", se=["se", "se"], add_up=True))
    for fine, coarse in (("county", "state"), ("group", "county")):
        summed = fit.level(fine).aggregate(coarse).draws
        np.testing.assert_allclose(summed, fit.level(coarse).draws, rtol=1e-10)
