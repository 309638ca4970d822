"""The facts of a sample, against closed forms and known truth."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smallarea as sa
from smallarea.survey import Handling, SampleFacts

GIVEN = Handling(given_variances="Pool them.")


def areas_of(count, n):
    return np.arange(count).repeat(n)


def facts_of(y, area, weight=None, **options):
    weight = np.ones(len(y)) if weight is None else weight
    return SampleFacts.of_respondents(np.asarray(y, dtype=float), weight, area, **options)


def within_error(values, expected):
    return abs(np.mean(values) - expected) < 4 * stats.sem(values)


def test_missing_units_are_counted_however_they_are_given():
    y, area = np.r_[np.nan, np.arange(9.0)], np.r_[0, -1, areas_of(2, 4)]
    facts = facts_of(y, area, np.r_[np.ones(9), 0], left_out=3)
    assert (facts.missing, facts.respondents) == (5, 7)
    assert facts_of([np.nan], np.zeros(1, int)).respondents == 0


def test_two_psus_give_one_degree_of_freedom():
    y = np.random.default_rng(0).normal(size=200)
    facts = facts_of(y, areas_of(10, 20), psu=areas_of(20, 10))
    assert (facts.freedom, facts.typical_freedom) == (10, 1)
    assert facts.nominal_coverage == pytest.approx(2 * np.arctan(1.96) / np.pi)
    stratified = facts_of(y, areas_of(10, 20), psu=areas_of(100, 2), strata=areas_of(20, 10))
    assert stratified.typical_freedom == 8
    assert facts_of(y, areas_of(10, 20), psu=areas_of(10, 20)).freedom == 0


@pytest.mark.parametrize("coded", [lambda y: y, lambda y: 1 - y, lambda y: 100 * y])
def test_events_are_those_of_the_rarer_answer(coded):
    facts = facts_of(coded(np.tile(np.arange(20) < 3, 5) * 1.0), areas_of(5, 20))
    assert (facts.is_binary, facts.events, facts.typical_events) == (True, 15, 3)


def test_events_of_trials_and_of_counts():
    y, area = np.array([9, 10, 8, 10]), areas_of(2, 2)
    assert facts_of(y, area, amount=np.full(4, 10.0)).events == 3
    assert (facts_of(y, area).events, facts_of(y, area).is_binary) == (37, False)
    assert facts_of(y + 0.5, area).events is None


def test_skewness_is_that_about_the_areas_means():
    noise, area = np.random.default_rng(0).exponential(size=(4, 50)), areas_of(4, 50)
    expected = stats.skew((noise - noise.mean(axis=1, keepdims=True)).ravel())
    assert facts_of(noise.ravel() + 100 * area**2, area).skewness == pytest.approx(expected)


def test_the_bias_from_ignoring_weights():
    rng, area = np.random.default_rng(0), areas_of(20, 50)
    y = rng.normal(size=1000)
    weight = np.exp(-0.3 * y)
    weighted = np.bincount(area, weight * y) / np.bincount(area, weight)
    facts = facts_of(y, area, weight)
    assert facts.weight_bias == pytest.approx(y.mean() - weighted.mean())
    assert facts.weight_z > 10
    assert facts_of(y, area, 1.0 + area).weight_bias == 0
    opposed = facts_of(y, area, np.exp(0.3 * y * (-1) ** area))
    assert (opposed.weight_z > 3, opposed.weight_bias) == (True, pytest.approx(0.3, abs=0.05))


def test_what_the_model_explains_is_not_held_against_it():
    rng, area = np.random.default_rng(0), areas_of(20, 100)
    group = rng.integers(0, 3, 2000)
    y, weight = rng.normal(group), 1.0 + group
    assert abs(facts_of(y, area, weight).weight_z) > 10
    assert abs(facts_of(y, area, weight, covariates=np.c_[group, area, group]).weight_z) < 3
    assert abs(facts_of(y, area, weight, effects=[group]).weight_z) < 3


def test_idle_weights_and_clusters_seldom_seem_to_matter():
    area, psu, alarms = areas_of(30, 20), areas_of(120, 5), 0
    for rng in map(np.random.default_rng, range(200)):
        facts = facts_of(rng.lognormal(size=600), area, rng.lognormal(0, 0.5, 600), psu=psu)
        alarms += abs(facts.weight_z) > 3 or facts.cluster_z > 3
    assert alarms <= 5  # about one is expected


def test_the_design_effect_of_clusters_is_kishs():
    area, psu = areas_of(50, 40), areas_of(200, 10)
    effects = [
        facts_of(rng.normal(rng.normal(0, 1, 200)[psu], 2), area, psu=psu).cluster_effect
        for rng in map(np.random.default_rng, range(30))
    ]
    assert within_error(effects, 1 + 9 * 0.2)


def test_opposed_weights_show_in_a_few_large_areas():
    area, y = areas_of(8, 400), np.random.default_rng(0).normal(size=3200)
    assert facts_of(y, area, np.exp(0.5 * y * (-1) ** area)).weight_z > 10


@pytest.mark.parametrize(("sd", "is_clear"), [(0.6, True), (0, False)])
def test_clusters_that_cross_areas(sd, is_clear):
    rng, psu = np.random.default_rng(0), np.tile(np.arange(10), 100)
    facts = facts_of(rng.normal(sd * rng.normal(size=10)[psu]), areas_of(100, 10), psu=psu)
    assert (facts.cluster_z > 3, facts.cluster_effect > 1.4) == (is_clear, is_clear)


@pytest.mark.parametrize(
    ("others", "codes"), [([9, -9], (-9, 9)), ([], ()), ([2, 9], ()), ([9] * 20, ()), ([7.5], ())]
)
def test_stray_codes(others, codes):
    y = np.r_[np.arange(100) % 2, others]
    assert facts_of(y, np.arange(len(y)) % 5).stray_codes == codes


def test_an_outcome_that_is_constant_within_areas():
    area = areas_of(12, 4)
    facts = facts_of(0.1 * area, area, 1.0 + np.arange(48), psu=areas_of(24, 2))
    assert (facts.skewness, facts.weight_z, facts.cluster_effect) == (0, 0, 1)


def shares(seed, n=100):
    y = np.random.default_rng(seed).binomial(n, 0.08, 200) / n
    return y, np.sqrt(y * (1 - y) / n)


def test_the_predicted_bias_is_that_of_the_fit():
    y, se = shares(0)
    facts = SampleFacts.of_table(y, se)
    table = {"id": range(200), "y": y, "se": se}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sa.DataWarning)
        fit = sa.AreaModel("y ~ 1", pd.DataFrame(table), area="id", se="se").fit(seed=1, draws=300)
    bias = fit.estimates.summary()["estimate"].mean() - y.mean()
    assert facts.following_bias == pytest.approx(bias, rel=0.25)  # the prior on the sd differs
    in_percent = SampleFacts.of_table(100 * y, 100 * se)
    assert in_percent.following_z == pytest.approx(facts.following_z)


def test_the_warning_needs_variances_that_are_taken_as_given():
    facts = SampleFacts.of_table(*shares(0))
    with pytest.warns(sa.DataWarning, match="rise with the estimates.* too low. Pool them"):
        facts.handled(GIVEN).warn_of_following_errors()
    y, se = shares(0)
    with pytest.warns(sa.DataWarning, match="fall with the estimates.* too high"):
        SampleFacts.of_table(1 - y, se).handled(GIVEN).warn_of_following_errors()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        facts.handled(Handling()).warn_of_following_errors()


@pytest.mark.parametrize("seed", range(5))
def test_errors_that_scale_with_size_do_not_follow_their_estimates(seed):
    rng = np.random.default_rng(seed)
    size = rng.lognormal(9, 1.2, 300)
    se = 0.3 * np.sqrt(size * 50)
    total = rng.normal(0.3 * size * rng.lognormal(0, 0.2, 300), se)
    assert np.corrcoef(total, se)[0, 1] > 0.7
    for facts in (
        SampleFacts.of_table(total / size, se / size, size=size),
        SampleFacts.of_table(total, se, covariates=size[:, None]),
        SampleFacts.of_table(total, se, covariates=np.log(size)[:, None], log_scale=True),
        SampleFacts.of_table(total, se),
    ):
        assert not facts.errors_follow_estimates()


@pytest.mark.parametrize(("freedom", "expected"), [(1, 1), (2, 2), (None, None)])
def test_the_scatter_of_variances_shows_few_degrees_of_freedom(freedom, expected):
    rng = np.random.default_rng(0)
    size = np.exp(rng.exponential(size=400))
    noise = rng.chisquare(freedom, 400) if freedom else rng.lognormal(0, 1.5, 400)
    facts = SampleFacts.of_table(rng.normal(size=400), np.sqrt(noise / size), n=size)
    assert facts.apparent_freedom == expected


@pytest.mark.parametrize("count", [1, 3])
def test_wild_estimates_are_not_errors_that_follow(count):
    y, se = np.random.default_rng(0).normal(0.1, 0.04, 60), np.full(60, 0.01)
    y[:count], se[:count] = 3, 0.5
    assert not SampleFacts.of_table(y, se).errors_follow_estimates(2)


def test_a_table_shows_only_what_it_can():
    y, se = shares(0)
    assert SampleFacts.of_table(y, se).events is None
    assert SampleFacts.of_table(y[:9], se[:9]).following_z is None
    n = np.full(200, 100.0)
    assert SampleFacts.of_table(y, se, n=n).events == pytest.approx(100 * y.sum())
    assert SampleFacts.of_table(y, se / 10, n=n).events is None
    y[0] = se[0] = n[0] = np.nan
    assert SampleFacts.of_table(y, se, n=n, size=n).errors_follow_estimates()
