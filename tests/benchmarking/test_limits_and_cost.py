import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.benchmarking.problems import problem, values
from tests.support import refused


def around(means, kind="total", **columns):
    draws = np.array(means) + np.array([-0.01, 0.01])[None, :, None]
    return sa.Estimates(draws, pd.DataFrame(columns, range(len(means))), kind=kind)


def test_an_unreachable_target_gives_the_range():
    estimates = around([0.5, 0.9, 0.0, 0.4], g=list("aabb"))
    with refused("out of reach", "g 'b' (target 1.5, reachable range 0 to 1)") as caught:
        estimates.benchmark({"a": 1.5, "b": 1.5}, by="g", bounds=(0, 1))
    assert "'a'" not in str(caught.value)


@pytest.mark.filterwarnings("ignore:The target needs a large")
@pytest.mark.parametrize("method", ["ratio", "difference", "inverse_variance"])
def test_a_target_at_the_end_of_its_range(method):
    estimates = around([0.5, 0.9, 0.001])
    for target, end in ((3, 1), (0, 0)):
        result = estimates.benchmark(target, bounds=(0, 1), method=method)
        np.testing.assert_allclose(values(result), end, atol=1e-12)


def test_ratios_and_signs():
    with refused("No ratio", "g 'b'", "zero"):
        around([1, 2, -1, 1], g=list("aabb")).benchmark({"a": 3, "b": 1}, by="g")
    with refused("No ratio", "in some draws"):
        around([0.004, 0.004]).benchmark(0.008, per_draw=True)
    np.testing.assert_allclose(values(around([-1, -3, 0.5]).benchmark(-3.85)), [-1.1, -3.3, 0.55])
    with refused("negative", "id 2", "lower bound of 0"):
        around([1, 3, -0.5]).benchmark(4, bounds=(None, 9))
    np.testing.assert_allclose(
        values(around([1, 3, -0.5]).benchmark(4.4, bounds=(0, 9))), [1.1, 3.3, 0]
    )


def test_a_zero_that_meets_its_target_stays():
    result = around([0, 0, 30], g=list("aab")).benchmark({"a": 0, "b": 33}, by="g")
    np.testing.assert_allclose(values(result), [0, 0, 33])


def test_a_ratio_on_estimates_that_cancel_warns():
    with pytest.warns(sa.DataWarning, match="large adjustment"):
        around([100, -99, 1]).benchmark(60)


def test_only_some_areas_need_a_bound():
    result = around([10, 20], cap=[10.5, np.inf]).benchmark(33, bounds=(None, "cap"))
    np.testing.assert_allclose(values(result), [10.5, 22.5])


def test_raking_ignores_a_negative_area_outside_the_constraints():
    result = around([10, 20, -5]).benchmark(sa.Constraints((np.ones((1, 2)), [0, 1]), [33]))
    np.testing.assert_allclose(values(result), [11, 22, -5])


@pytest.mark.filterwarnings("ignore:The target needs a large")
def test_a_large_clipped_area_does_not_hide_the_small_ones():
    means = np.array([36725, 2, 1, 36560, 46, 3692])
    table = pd.DataFrame({"a": [0, 0, 1, 1, 2, 2], "b": [0, 1] * 3})
    estimates = sa.Estimates(means * np.array([0.9, 1.1])[None, :, None], table, kind="total")
    margins = sa.Margins({"a": pd.Series([0, 34688, 4051]), "b": pd.Series([49, 38690])})
    result = estimates.benchmark(margins, method="inverse_variance", bounds=(0, None))
    np.testing.assert_allclose(values(result.aggregate("b")), [49, 38690], rtol=1e-10)


@pytest.mark.filterwarnings("ignore:The target needs a large")
def test_draws_pushed_out_of_the_links_range_warn(fit):
    with pytest.warns(sa.DataWarning) as caught:
        fit.estimates.benchmark(0.07, method="difference", per_draw=True)
    assert any("5% of the new draws" in str(warning.message) for warning in caught)


def test_an_area_of_no_weight_follows_its_group():
    estimates = around([0.2, 0.4, 0.5], kind="mean", pop=[1, 1, 0])
    np.testing.assert_allclose(values(estimates.benchmark(0.33, weights="pop")), [0.22, 0.44, 0.55])


@pytest.mark.parametrize(
    ("options", "fragments"),
    [
        ({"bounds": 1}, ["(lower, upper)"]),
        ({"bounds": (1, 0)}, ["lower bound exceeds"]),
        ({"bounds": (0, "cap")}, ["bound is missing", "id 1"]),
        ({"method": "scale"}, ["'difference'"]),
        ({"loss_weights": "cap"}, ["go together"]),
        ({"method": "loss_weighted", "loss_weights": "zero"}, ["zero or negative", "id 0"]),
    ],
)
def test_bad_options(options, fragments):
    with refused(*fragments):
        around([1, 2], cap=[3, None], zero=[0, 1]).benchmark(3.1, **options)


@pytest.mark.parametrize("target", [20, 0.002, 900])
def test_a_target_in_other_units_warns(fit, target):
    with pytest.warns(sa.DataWarning) as caught:
        fit.estimates.benchmark(target)
    assert "large adjustment for all areas together" in str(caught[0].message)


def test_leaving_the_links_range_warns_unless_bounded(fit):
    target = values(fit.estimates.aggregate()).item() * 0.8
    options = {"method": "loss_weighted", "loss_weights": pd.Series(1.0, fit.estimates.areas.index)}
    options["loss_weights"]["002"] = 1e-4
    with pytest.warns(sa.DataWarning, match="out of the range.*'002'.*bounds="):
        fit.estimates.benchmark(target, **options)
    assert (
        fit.estimates.benchmark(target, bounds=(0, 1), **options).summary().loc["002", "estimate"]
        == 0
    )


def test_cost(fit):
    before = fit.estimates.summary()
    cost = fit.estimates.benchmark(1.1 * values(fit.estimates.aggregate()).item()).cost()
    np.testing.assert_allclose(cost.table["adjustment"], 0.1 * before["estimate"])
    np.testing.assert_allclose(cost.table["pmse_increase"], (0.1 / before["cv"]) ** 2)
    assert cost.overall["largest_relative_adjustment"] == pytest.approx(0.1)
    expected = 0.01 * (before["estimate"] ** 2).sum() / (before["sd"] ** 2).sum()
    assert cost.overall["pmse_increase"] == pytest.approx(expected)
    assert fit.estimates.benchmark(0.21, per_draw=True).cost().overall["pmse_increase"] < 0
    assert "pmse_increase" in repr(cost)
    with refused("not benchmarked"):
        fit.estimates.cost()


def test_methods_side_by_side():
    estimates = problem(3).estimates
    target = 1.05 * values(estimates.aggregate()).item()
    compared = estimates.compare_benchmarks(target, loss_weights="xi")
    assert list(compared.overall.index) == [
        "ratio",
        "difference",
        "inverse_variance",
        "loss_weighted",
    ]
    alone = estimates.benchmark(target, method="difference").cost()
    np.testing.assert_array_equal(
        compared.table["adjustment"]["difference"], alone.table["adjustment"]
    )

    stages = estimates.compare_two_stage(target, by="area")
    alone = estimates.benchmark_two_stage(target, by="area", loss="domain_weighted").areas.cost()
    np.testing.assert_array_equal(stages.areas.overall.loc["domain_weighted"], alone.overall)
    assert stages.units.table["estimate"].shape == (len(estimates), 5)
    assert "raked" in stages.areas._repr_html_()
