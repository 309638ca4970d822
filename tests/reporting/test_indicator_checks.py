"""The checks of one indicator's estimates, on figures that are made to order."""

import numpy as np
import pytest

import smallarea as sa
from smallarea.reporting import ReportContext
from smallarea.reporting._checks import findings_of
from tests.reporting.support import found, indicator, page_of, squares

REPLICATION, SCATTER = "Replication of the survey", "Areas against their direct estimates"
DEFAULT = (0.15, 0.30)


def results(estimates):
    context = ReportContext.of(estimates, None, 0.95, DEFAULT, None)
    return {each.check: each.result for each in findings_of(context) if each.check != "The model"}


@pytest.mark.parametrize(
    ("replicated", "error", "sd", "result"),
    [
        (0.36, 0.03, 0.01, "passed"),
        (0.31, 0.001, 0.03, "note"),
        (0.31, 0.001, 0.015, "caution"),
        (0.31, 0.001, 0.002, "caution"),
        (0.335, 0.01, 0.01, "caution"),
        (0.24, 0.01, 0.02, "failed"),
        (np.nan, np.nan, 0.02, "not checked"),
    ],
)
def test_a_gap_from_the_survey_must_be_both_sure_and_large(replicated, error, sd, result):
    estimates = indicator("gini", [0.3] * 3, sd, facts=(0.3, error, replicated, error / 2))
    assert found(REPLICATION, estimates).result == result


def test_a_few_huge_replicates_do_not_excuse_the_gap():
    estimates = indicator("ge2", [0.5] * 3, 0.1, facts=(0.13, 0.01, 3.4, 3.0))
    assert found(REPLICATION, estimates).result == "caution"


@pytest.mark.parametrize(("count", "result"), [(30, "caution"), (5, "failed")])
def test_an_area_without_a_value_is_named_and_can_be_reported(count, result):
    estimates = indicator("quintile_share", [np.nan, *[4] * (count - 1)], 0.2, [4] * count, 0.5)
    assert found("Possible values", estimates).result == result
    shapes = squares(estimates.areas.index, "area")
    assert "in 1 area: 00001" in page_of(sa.Indicators(qsr=estimates), geometry=shapes)
    assert "impossible value" in page_of(estimates)


def test_a_benchmark_does_not_hide_a_wrong_distribution():
    estimates = indicator("headcount", [0.3] * 3, 0.02, facts=(0.2, 0.01, 0.3, 0.01))
    assert "too high" in found(REPLICATION, estimates).text
    assert found(REPLICATION, estimates.benchmark(0.2)).result == "caution"


def test_the_bias_of_small_samples_ginis_raises_no_alarm():
    rng = np.random.default_rng(0)
    truth = rng.normal(0.4, 0.01, 200)
    direct = truth - 0.1 + rng.normal(0, 0.02, 200)
    checks = results(indicator("gini", truth, 0.01, direct, 0.015))
    assert set(checks.values()) == {"passed"}
    assert SCATTER in checks
    assert "Agreement with the survey" not in checks


def test_samples_without_poor_households_raise_no_alarm():
    rng = np.random.default_rng(0)
    truth = rng.uniform(0.01, 0.06, 300)
    direct = rng.binomial(15, truth) / 15
    assert np.mean(direct == 0) > 0.5
    se = np.sqrt(direct * (1 - direct) / 14)
    estimates = indicator("headcount", truth, 0.4 * truth, direct, se)
    checks = results(estimates)
    assert checks.pop("Precision") == "note"
    assert set(checks.values()) == {"passed"}
    assert "leaves 0 imprecise" in found("Precision", estimates, cv_limits=DEFAULT).text


def test_a_survey_with_hardly_any_poor_raises_no_alarm():
    """It has 1 in 1,000, where the model expects 6 with a Poisson sd of 2.5."""
    direct, facts = np.r_[0.05, np.zeros(49)], (0.001, 0.001, 0.006, 0.0025)
    checks = results(indicator("headcount", [0.006] * 50, 0.003, direct, direct, facts))
    assert checks["Agreement with the survey"] == checks[REPLICATION] == "passed"


def test_a_vague_poverty_rate_and_a_vague_gini_still_fail():
    assert results(indicator("headcount", [0.3] * 5, 0.2))["Precision"] == "failed"
    finding = found("Precision", indicator("gini", [0.1] * 5, 0.04), cv_limits=DEFAULT)
    assert finding.result == "failed"
    assert "fit.indicators(" in finding.text
    assert "aggregate" not in finding.text


@pytest.mark.parametrize("kind", ["mean", "gini"])
def test_areas_that_the_model_cannot_tell_apart_are_found(kind):
    direct = np.random.default_rng(0).normal(0.4, 0.08, 100)
    direct[41] = 0.9
    finding = found(SCATTER, indicator(kind, [0.4] * 100, 0.01, direct, 0.02))
    assert finding.result == "caution"
    assert "The furthest are 00042" in finding.text


def test_one_wild_direct_estimate_does_not_decide():
    direct = np.random.default_rng(0).normal(4, 0.5, 100)
    direct[0] = 300
    assert results(indicator("quintile_share", [4] * 100, 0.2, direct, 0.5))[SCATTER] == "note"


def test_an_additive_indicator_must_agree_with_the_direct_estimates_overall():
    estimates = indicator("headcount", [0.3] * 50, 0.03, [0.2] * 50, [np.nan, *[0.08] * 49])
    assert results(estimates)["Agreement with the survey"] == "failed"


def test_an_index_may_pass_one_but_a_quantile_should_not_turn_negative():
    assert results(indicator("ge2", [1.2] * 6, 0.1, [0.9] * 6, 0.3))["Possible values"] == "passed"
    negative = indicator("quantile", [-5, *[90] * 5], 9, [80] * 6, 30)
    assert "negative incomes" in found("Possible values", negative).text


@pytest.mark.parametrize(("count", "result"), [(0, "passed"), (2, "note"), (3, "caution")])
def test_incomes_that_an_index_leaves_out(count, result):
    shares = {"left_out": np.where(np.arange(20) < count, 0.04, 0.001)}
    assert results(indicator("ge0", [0.2] * 20, 0.01, shares=shares))["Incomes left out"] == result


def test_a_direct_estimate_without_an_error_is_not_shown_as_precise():
    estimates = indicator("headcount", [0.9, 0.5], 0.05, [1, 0.5], [0, 0.1])
    context = ReportContext.of(estimates, None, 0.95, DEFAULT, None)
    np.testing.assert_allclose(context.direct_cv, [np.inf, 0.2])


def test_plots_name_the_indicator_and_keep_poverty_on_a_linear_scale():
    rates = [0.001, 0.002, 0.1, 0.5]
    estimates = indicator("headcount", rates, 0.0005, [0, 0, 0.1, 0.4], [0, 0, 0.05, 0.1])
    (axes,) = estimates.plot.intervals().axes
    assert (axes.get_xlabel(), axes.get_xscale()) == ("Estimated headcount index", "linear")
    assert estimates.plot.shrinkage().axes[0].get_yscale() == "linear"
