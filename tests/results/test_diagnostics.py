import numpy as np
import pytest

import smallarea as sa
from bench import workloads
from tests.support import TOLERANCE, area_model, block_covariance, small_table


def test_fay_herriot_residuals_and_shrinkage_have_their_closed_forms(table):
    table = table[::-1].assign(y=table["y"].where(table["id"] != "004"))
    fit = area_model(table).fit(seed=1)
    intercept, slope, _ = fit.parameters.draws.mean(axis=(0, 1))
    variance = np.median(fit.parameters.draws[..., 2]) ** 2 + table["se"] ** 2
    residuals = (table["y"] - intercept - slope * table["x"]) / np.sqrt(variance)
    np.testing.assert_allclose(fit.diagnostics().residuals, residuals)
    shrinkage = (table["se"] ** 2 / variance).where(table["y"].notna(), 1)
    np.testing.assert_allclose(fit.diagnostics().shrinkage, shrinkage)


@pytest.mark.long
def test_residuals_are_standard_under_a_true_model_and_expose_an_outlier():
    table = workloads.counties(n=1000).rename(columns={"county": "id", "direct": "y"})
    table.loc[7, "y"] += 0.3 + 6 * table.loc[7, "se"]
    diagnostics = area_model(table, "y ~ x1 + x2 + x3 + x4", link="log").fit(seed=1).diagnostics()
    others = diagnostics.residuals.drop("00008")
    assert abs(others.mean()) < TOLERANCE / np.sqrt(1000)
    assert abs(others.std() - 1) < TOLERANCE / np.sqrt(2000)
    assert "beyond 4: '00008'" in repr(diagnostics)


@pytest.mark.long
def test_undercount_residuals_are_not_swamped_by_the_links_pole():
    rng = np.random.default_rng(1)
    truth = 1 / np.expm1(-np.minimum(rng.normal(-3.5, 1, 400), -0.5))
    table = small_table(400).assign(y=rng.normal(truth, 0.01), se=0.01, one=1)
    undercount, log = (
        area_model(table, "y ~ 1", link=link, size="one", kind="total").fit(seed=1).diagnostics()
        for link in ("undercount", "log")
    )
    # The two links nearly coincide at rates of a few percent.
    assert undercount.residuals.abs().median() == pytest.approx(
        log.residuals.abs().median(), rel=0.25
    )
    assert undercount.shrinkage.median() == pytest.approx(log.shrinkage.median(), rel=0.5)


@pytest.mark.parametrize("correlation", [0, 0.6])
def test_the_p_value_matches_simulated_replicates(table, correlation):
    covariance = block_covariance(table, correlation).to_numpy()
    fit = area_model(table[::-1], covariance=(covariance, table["id"]), link="log").fit(seed=1)
    theta = np.tile(fit.estimates.draws.reshape(-1, 12)[:, ::-1], (20, 1))
    replicated = np.random.default_rng(1).multivariate_normal(np.zeros(12), covariance, len(theta))

    def discrepancy(errors):
        return np.sum(errors @ np.linalg.inv(covariance) * errors, axis=1)

    expected = np.mean(discrepancy(replicated) > discrepancy(table["y"].to_numpy() - theta))
    tolerance = TOLERANCE * 0.5 / np.sqrt(len(theta))
    assert fit.diagnostics().posterior_predictive_p == pytest.approx(expected, abs=tolerance)


def test_the_p_value_exposes_a_model_that_cannot_fit():
    priors = sa.Priors(sd=sa.HalfNormal(0.001))
    fit = area_model(small_table(100), "y ~ 1", priors=priors).fit(seed=1)
    assert fit.diagnostics().posterior_predictive_p < 0.001


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_to_arviz(table):
    import arviz

    fit = area_model(table, effects=[sa.IID("state")]).fit(seed=1)
    data = fit.to_arviz()
    np.testing.assert_array_equal(
        data.posterior["estimate"].sel(id="003"), fit.estimates.draws[..., 2]
    )
    np.testing.assert_array_equal(data.posterior["effect(state)"], fit.effects["state"].draws)
    np.testing.assert_array_equal(data.observed_data["direct"], table["y"])
    ess, ours = arviz.ess(data), fit.diagnostics()
    np.testing.assert_allclose(ess["estimate"], ours.areas["ess_bulk"])
    assert ess["parameter"].sel(term="sd(id)") == pytest.approx(
        ours.parameters["ess_bulk"]["sd(id)"]
    )
