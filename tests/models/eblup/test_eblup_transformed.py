"""The intervals and aggregates of transformed EBLUPs, and the advice that an EBLUP gives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from tests.support import TOLERANCE, area_model, refused, small_table

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
ENDS = ["lower", "upper"]


def lognormal(rng, count, unsampled=0):
    x, sd = rng.normal(size=count), np.sqrt(rng.uniform(0.25, 0.75, count))
    truth = np.exp(1 + 0.3 * x + rng.normal(0, 0.7, count))
    y = truth * np.exp(rng.normal(0, sd))
    y[:unsampled] = np.nan
    table = pd.DataFrame({"id": range(count), "x": x, "y": y, "se": y * sd, "pop": 1.0})
    return area_model(table, size="pop", kind="mean"), truth


def test_intervals_cover_far_above_the_regression_where_the_verdict_doubts_the_sd():
    model, truth = lognormal(np.random.default_rng(1), 4000)
    eblup = model.eblup(transform="log")
    table = eblup.estimates.summary()
    excess = table["estimate"] / eblup.diagnostics().areas["synthetic"]
    covered = ((table["lower"] < truth) & (truth < table["upper"]))[excess.nlargest(400).index]
    assert abs(covered.mean() - 0.95) < TOLERANCE * np.sqrt(0.95 * 0.05 / 400)
    assert "under two thirds" in str(eblup.verdict())
    assert "under two thirds" not in str(model.eblup().verdict())


@pytest.mark.parametrize("transform", ["log", "logit", "arcsine"])
def test_intervals_are_those_of_the_transformed_scale_and_are_kept(transform, tmp_path):
    rng, table = np.random.default_rng(2), small_table(30).iloc[::-1]
    y = rng.uniform(0.1, 0.6, 30)
    moved, slope, back = {
        "log": (np.log(y), y, np.exp),
        "logit": (np.log(y / (1 - y)), y * (1 - y), lambda t: 1 / (1 + np.exp(-t))),
        "arcsine": (np.arcsin(y**0.5), 2 * (y - y**2) ** 0.5, lambda t: np.sin(t) ** 2),
    }[transform]
    plain = area_model(table.assign(y=moved, se=0.05 / slope)).eblup().estimates.summary(0.9)
    totals = table.assign(y=y * table["pop"], se=0.05 * table["pop"])
    eblup = area_model(totals, size="pop", kind="total").eblup(transform=transform, bootstrap=20)
    wanted = back(plain[ENDS].to_numpy()) * table[["pop"]].to_numpy()
    eblup.save(tmp_path / "eblup.nc")
    for estimates in (eblup.estimates, sa.load(tmp_path / "eblup.nc").estimates):
        assert_allclose(estimates.summary(0.9)[ENDS], wanted, 1e-6)
        assert_allclose(
            estimates.select(id=list(table["id"][:3])).summary(0.9)[ENDS], wanted[:3], 1e-6
        )
    assert_allclose(estimates.rate().summary(0.9)[ENDS], back(plain[ENDS]), 1e-6)
    whole = estimates.aggregate().summary(0.9).iloc[0]
    assert_allclose(whole["upper"] - whole["estimate"], 1.6448536 * whole["sd"])
    raised = estimates.benchmark(1.02 * whole["estimate"]).summary(0.9)
    assert (raised["upper"] > wanted[:, 1]).all()
    assert (raised["upper"] - raised["lower"] > np.ptp(wanted, axis=1)).all()


@pytest.mark.parametrize(
    ("count", "options"), [(150, {}), (25, {"backtransform": "naive", "bootstrap": 10})]
)
def test_an_aggregates_sd_is_its_error(count, options):
    rng, z = np.random.default_rng(3), []
    for _ in range(count):
        model, truth = lognormal(rng, 300, unsampled=100)
        whole = model.eblup(transform="log", **options).estimates.aggregate().summary().iloc[0]
        z.append((whole["estimate"] - truth.mean()) / whole["sd"])
    assert abs(np.sqrt(np.mean(np.square(z))) - 1) < TOLERANCE / np.sqrt(2 * count)


def test_an_adjusted_likelihood_does_not_hide_that_the_survey_has_no_weight():
    table = small_table(300)
    flat = area_model(table.assign(y=table["y"] * 0.01 + 0.05 * table["x"], se=0.1))
    assert "so near zero" in str(flat.eblup("amrl_yl").verdict())
    assert "so near zero" not in str(area_model(table).eblup("amrl_yl").verdict())


def test_a_share_of_zero_is_told_all_that_it_needs():
    table = small_table(30).assign(y=np.linspace(0, 0.5, 30), se=0.05)
    for transform in ("logit", "arcsine"):
        with refused("delta method", "0 or 1", "effective_n="):
            area_model(table).eblup(transform=transform)


def test_the_advice_to_pool_variances_has_both_steps():
    (facts,) = area_model(small_table(30)).eblup()._data.checks.samples
    assert "Then give the EBLUP" in facts.handling.given_variances


def test_methods_take_any_case_and_both_models_take_the_same_words():
    model = area_model(small_table(30))
    assert (model.eblup("REML").method, model.eblup("FH").method) == ("reml", "moments")
    assert "bootstrap of 500" in repr(model.eblup(mse="bootstrap"))
    with refused("analytic", "bootstrap"):
        model.eblup(mse="analytic", bootstrap=20)
    rng = np.random.default_rng(4)
    units = pd.DataFrame({"id": np.arange(200) % 10, "w": 1.0})
    units["y"] = rng.normal(units["id"])
    by_unit = sa.UnitModel(
        "y ~ 1", sa.Design(units, weight="w"), area="id", population=units, population_kind="units"
    )
    assert by_unit.eblup("ML").method == "ml"
    with refused("transform='log'", "Bayesian fit"):
        by_unit.eblup(transform="log")
