"""Coverage with known truth, and the update by an independent target."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from bench.benchmark_coverage import independent_targets, same_survey_targets
from tests.support import TOLERANCE, refused


@pytest.mark.long
def test_targets_from_the_same_survey_cover():
    coverage = pd.DataFrame([same_survey_targets(seed) for seed in range(12)]).mean()
    assert coverage.between(0.93, 0.98).all(), coverage


@pytest.mark.long
@pytest.mark.parametrize(("areas", "per_target", "seeds"), [(500, 10, 30), (3143, 1, 4)])
def test_independent_targets_cover_and_help(areas, per_target, seeds):
    runs = pd.DataFrame([independent_targets(seed, areas, per_target) for seed in range(seeds)])
    assert 0.94 <= runs["areas"].mean() <= 0.96
    assert runs["rmse_ratio"].mean() < 1


def normal_estimates(draws, correlation=0.5):
    covariance = (correlation + (1 - correlation) * np.eye(6)) * np.outer(*[np.arange(1, 7)] * 2)
    values = np.random.default_rng(1).multivariate_normal(np.full(6, 50), covariance, (2, draws))
    areas = pd.DataFrame({"group": list("aabbbc"), "sex": list("fmfmfm")})
    return sa.Estimates(values, areas, kind="total"), covariance


def assert_is_the_normal_update(result, covariance, matrix, targets, errors):
    gain = (
        covariance @ matrix.T @ np.linalg.inv(matrix @ covariance @ matrix.T + np.diag(errors**2))
    )
    variance = np.diag(covariance - gain @ matrix @ covariance)
    summary, count = result.summary(), result.draws[..., 0].size
    z = (summary["estimate"] - 50 - gain @ (targets - 50 * matrix.sum(1))) / np.sqrt(
        variance / count
    )
    # The estimated gain adds an error for each standard deviation of surprise, here about two.
    assert z.abs().max() < TOLERANCE * np.sqrt(1 + 2**2)
    np.testing.assert_allclose(summary["sd"] ** 2, variance, rtol=TOLERANCE * np.sqrt(2 / count))


def test_an_independent_target_gives_the_normal_posterior():
    estimates, covariance = normal_estimates(20_000)
    groups = (np.array(list("abc"))[:, None] == estimates.areas["group"].to_numpy()).astype(float)
    targets, errors = np.array([102, 160, 50]), np.array([2, 6, 4])
    target, se = (pd.Series(values, list("abc"))[::-1] for values in (targets, errors))
    result = estimates.benchmark(target, by="group", target_se=se)
    assert_is_the_normal_update(result, covariance, groups, targets, errors)
    np.testing.assert_array_equal(
        result.draws, estimates.benchmark(target, by="group", target_se=se).draws
    )

    # The same evidence twice halves its variance, which needs fresh noise in the second update.
    twice = result.benchmark(target, by="group", target_se=se)
    assert_is_the_normal_update(twice, covariance, groups, targets, errors / np.sqrt(2))
    np.testing.assert_allclose(twice.summary()["unbenchmarked"], estimates.summary()["estimate"])

    margins = sa.Margins({"group": target, "sex": {"f": 155, "m": 150}})
    both = estimates.benchmark(margins, target_se={"group": se, "sex": {"f": 5, "m": 3}})
    matrix = np.vstack([groups, [1, 0] * 3, [0, 1] * 3])
    assert_is_the_normal_update(
        both, covariance, matrix, np.r_[targets, 155, 150], np.r_[errors, 5, 3]
    )


def test_with_few_draws_each_group_learns_from_its_own_target():
    estimates, _ = normal_estimates(25)
    first, second = (
        estimates.benchmark({"a": 100, "b": 150, "c": c}, by="group", target_se=2).summary()[
            "estimate"
        ]
        for c in (45, 55)
    )
    np.testing.assert_allclose(first[:5], second[:5])
    assert second[5] - first[5] > 8
    with refused("20 effective draws per target"):
        normal_estimates(5)[0].benchmark(300, target_se=2)
    with refused("20 effective draws per target", "one grouping"):
        margins = sa.Margins({"group": {"a": 100, "b": 150, "c": 50}, "sex": {"f": 150, "m": 150}})
        estimates.benchmark(margins, target_se=2)


@pytest.mark.parametrize(
    ("options", "fragments"),
    [
        ({"target_se": -1}, ["negative"]),
        ({"target_se": 0}, ["per_draw=True"]),
        ({"per_draw": "no"}, ["True or False"]),
        ({"target_se": np.nan}, ["finite"]),
        ({"target_se": 1, "per_draw": True}, ["do not apply"]),
        ({"target_se": 1, "bounds": (0, None)}, ["do not apply"]),
        ({"target_se": 1, "method": "difference"}, ["do not apply"]),
    ],
)
def test_bad_options(options, fragments):
    with refused(*fragments):
        normal_estimates(100)[0].benchmark(300, **options)


def test_new_draws_would_lose_an_earlier_benchmarks_cost():
    with refused("Apply per_draw or target_se first"):
        normal_estimates(100)[0].benchmark(310).benchmark(300, per_draw=True)


def test_antithetic_draws_count_for_less_in_the_covariances():
    draws = np.random.default_rng(1).normal(size=(2, 150, 8))
    for k in range(1, 150):
        draws[:, k] = -0.8 * draws[:, k - 1] + 0.6 * draws[:, k]
    estimates = sa.Estimates(100 + draws, pd.DataFrame(index=range(8)), kind="total")
    targets = sa.Constraints(pd.DataFrame(np.eye(8)), pd.Series(np.full(8, 100.0)))
    with pytest.warns(sa.DataWarning, match="a little too short"):
        estimates.benchmark(targets, target_se=1)
