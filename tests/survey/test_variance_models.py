import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.support import area_model, block_covariance, refused, small_table


def test_smoothing_is_a_log_regression_that_fills_gaps():
    table = small_table(40)
    table["se"] = np.sqrt(0.16 / table["n"] * np.random.default_rng(1).chisquare(5, 40) / 5)
    table.loc[:1, "se"] = 0, np.nan
    fit = area_model(table, variance_model=sa.SmoothedVariance("~ log(n)")).fit(seed=1)

    line = np.polyfit(np.log(table["n"][2:]), np.log(table["se"][2:] ** 2), 1)
    fitted = np.exp(np.polyval(line, np.log(table["n"])))
    expected = np.sqrt(fitted * np.mean(table["se"][2:] ** 2 / fitted[2:]))
    summary = fit.estimates.summary()
    np.testing.assert_allclose(summary["smoothed_se"], expected)
    np.testing.assert_allclose(summary["direct_se"], table["se"])
    given = area_model(table.assign(se=expected)).fit(seed=1)
    np.testing.assert_allclose(fit.estimates.draws, given.estimates.draws, atol=1e-7)


def test_smoothing_keeps_correlations(table):
    smoothing = {"variance_model": sa.SmoothedVariance("~ 1")}
    fit = area_model(table, covariance=block_covariance(table, 0.5), **smoothing).fit(seed=1)
    pooled = block_covariance(table.assign(se=np.sqrt(np.mean(table["se"] ** 2))), 0.5)
    expected = area_model(table, covariance=pooled).fit(seed=1).estimates.summary()
    np.testing.assert_allclose(fit.estimates.summary()["estimate"], expected["estimate"], atol=2e-3)
    total = fit.estimates.aggregate(weights="pop").summary()["smoothed_se"].item()
    shares = (table["pop"] / table["pop"].sum()).to_numpy()
    assert total == pytest.approx(np.sqrt(shares @ pooled.to_numpy() @ shares))


@pytest.fixture(scope="module")
def proportions():
    """Sample proportions with the usual variance estimate, which rises with the estimate."""
    rng = np.random.default_rng(2)
    n, truth = rng.integers(30, 120, 600), 1 / (1 + np.exp(rng.normal(2.5, 0.3, 600)))
    direct = rng.binomial(n, truth) / n
    se = np.sqrt(direct * (1 - direct) / n)
    return pd.DataFrame({"id": range(600), "n": n, "truth": truth, "y": direct, "se": se})


@pytest.mark.long
def test_raw_variances_drag_the_total_down_and_the_user_is_told(proportions):
    with pytest.warns(sa.DataWarning, match="rise with the estimates.*n="):
        model = area_model(proportions.query("se > 0"), "y ~ 1", link="logit")
    with pytest.warns(sa.DataWarning, match="standard errors less.*variance_model="):
        model.fit(seed=1)


@pytest.mark.parametrize(
    "remedy", [sa.SmoothedVariance("~ log(n)"), sa.ValueDependentVariance("~ log(n)")]
)
@pytest.mark.long
def test_either_variance_model_removes_the_bias(proportions, remedy):
    fit = area_model(proportions, "y ~ 1", link="logit", variance_model=remedy).fit(seed=1)
    summary, truth = fit.estimates.summary(), proportions["truth"]
    se_of_mean = np.sqrt(np.sum(truth * (1 - truth) / proportions["n"])) / len(truth)
    assert abs(summary["estimate"].mean() - truth.mean()) < 3 * se_of_mean
    assert truth.between(summary["lower"], summary["upper"]).mean() > 0.9


def test_a_tiny_estimate_does_not_inflate_the_other_variances():
    table = small_table(60)
    table.loc[0, "y"] = 1e-6
    fit = area_model(table, link="log", variance_model=sa.ValueDependentVariance("~ 1")).fit(seed=1)
    assert np.median(fit.estimates.summary().eval("smoothed_se / direct_se")) < 1.2


def test_totals_are_smoothed_per_unit_of_size(table):
    totals = table.eval("y = y * pop \n se = 0.3 * pop / n ** 0.5")
    smoothing = sa.SmoothedVariance("~ log(n)")
    fit = area_model(totals, size="pop", kind="total", variance_model=smoothing).fit(seed=1)
    np.testing.assert_allclose(fit.estimates.summary()["smoothed_se"], totals["se"])


def test_what_a_variance_model_cannot_use(table):
    table.loc[4, ["y", "se"]] = 0
    with refused("'005'", "ValueDependentVariance('~ log(n)')"):
        area_model(table, link="log", variance_model=sa.ValueDependentVariance())
    with refused("'005'", "power=1"):
        area_model(table, link="log", variance_model=sa.ValueDependentVariance("~ 1", power=2))
    with refused("too few areas", "usable sampling variance"):
        area_model(table.assign(se=0), variance_model=sa.SmoothedVariance("~ log(n)"))
