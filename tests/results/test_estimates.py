import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.support import area_model, block_covariance, refused


@pytest.fixture
def areas():
    columns = {"state": list("bab"), "region": "north", "sex": list("fmm"), "pop": [1, 5, 3]}
    return pd.DataFrame(columns, index=pd.Index([30, 10, 20], name="id"))


@pytest.fixture
def draws():
    return np.random.default_rng(1).normal([1, -2, 3], 1, (2, 50, 3))


def test_summary(draws, areas):
    summary = sa.Estimates(draws, areas).summary(level=0.8)
    pooled = draws.reshape(-1, 3)
    mean, sd = pooled.mean(axis=0), pooled.std(axis=0, ddof=1)
    assert list(summary.index) == [30, 10, 20]
    assert list(summary) == ["estimate", "sd", "cv", "lower", "upper"]
    expected = [mean, sd, sd / abs(mean), *np.quantile(pooled, [0.1, 0.9], axis=0)]
    np.testing.assert_allclose(summary.T, expected)


def test_totals_are_summed(draws, areas):
    totals = sa.Estimates(draws, areas, kind="total")
    states = totals.aggregate("state")
    assert (states.kind, list(states.areas.index)) == ("total", ["a", "b"])
    assert list(states.areas) == ["region"]
    np.testing.assert_allclose(states.draws, draws @ [[0, 1], [1, 0], [0, 1]])
    np.testing.assert_allclose(totals.aggregate().draws[..., 0], draws.sum(axis=-1))
    crossed = totals.aggregate(["state", "sex"])
    assert list(crossed.areas.index) == [("a", "m"), ("b", "f"), ("b", "m")]
    np.testing.assert_allclose(crossed.aggregate("state").draws, states.draws)


def test_means_are_weighted_and_aggregate_in_steps(draws, areas):
    states = sa.Estimates(draws, areas, size="pop").aggregate("state")
    np.testing.assert_allclose(states.draws, draws @ [[0, 0.25], [1, 0], [0, 0.75]])
    weighted = sa.Estimates(draws, areas).aggregate("state", weights="pop")
    np.testing.assert_array_equal(weighted.draws, states.draws)
    np.testing.assert_allclose(weighted.aggregate("region").draws[..., 0], draws @ [1, 5, 3] / 9)


def test_bad_aggregations(draws, areas):
    with refused("needs weights", "kind='total'"):
        sa.Estimates(draws, areas).aggregate("state")
    with refused("Totals are summed"):
        sa.Estimates(draws, areas, kind="total").aggregate(weights="pop")
    for weights, fragments in (
        ([1, np.nan, 1], ["'pop' is missing", "id 10"]),
        ([1, -1, 1], ["'pop' is negative", "id 10"]),
        ([0, 1, 0], ["'pop' is zero throughout state 'b'"]),
    ):
        with refused(*fragments):
            sa.Estimates(draws, areas.assign(pop=weights)).aggregate("state", "pop")
    with refused("'state' is missing", "id 20"):
        sa.Estimates(draws, areas.assign(state=["a", "a", None]), kind="total").aggregate("state")


def test_bad_draws(draws, areas):
    with refused("(chain, draw, 3 areas)", "draws[None]"):
        sa.Estimates(draws[0], areas)
    with refused("duplicate ids: 1"):
        sa.Estimates(draws, areas.set_axis([1, 1, 2]))
    with refused("level"):
        sa.Estimates(draws, areas).summary(95)
    draws[1, 7, 2] = np.nan
    with refused("not finite", "id 20"):
        sa.Estimates(draws, areas)


def test_draws_and_rows_cannot_drift_apart(draws, areas):
    estimates = sa.Estimates(draws, areas, kind="total")
    draws[:] = 0
    assert estimates.draws.any()
    with pytest.raises(ValueError, match="read-only"):
        estimates.draws[0] = 0
    estimates.areas["half"] = [1, 1, 2]
    assert len(estimates.aggregate("half")) == 2
    estimates.areas.index = [10, 20, 30]
    with refused("changed in place"):
        estimates.aggregate("state")


def test_a_models_summary_shows_the_direct_estimates(fit, table):
    summary, sampled = fit.estimates.summary(), (table["id"] != "004").to_numpy()
    np.testing.assert_array_equal(summary["sampled"], sampled)
    np.testing.assert_allclose(
        summary[["direct", "direct_se"]][sampled], table[["y", "se"]][sampled]
    )
    np.testing.assert_allclose(
        summary["precision_gain"], (summary["direct_se"] / summary["sd"]) ** 2
    )
    assert summary.loc["004", "direct":"precision_gain"].isna().all()
    assert list(fit.estimates.aggregate("state").summary()["sampled"]) == [False, True, True]


def test_an_aggregates_direct_error_includes_the_covariance(table):
    covariance = block_covariance(table, 0.5)
    fit = area_model(table, covariance=covariance, kind="total").fit(seed=1)
    total = fit.estimates.aggregate().summary().loc["all"]
    assert total["direct"] == pytest.approx(table["y"].sum())
    assert total["direct_se"] == pytest.approx(np.sqrt(covariance.sum().sum()))


def test_printing(fit, draws, areas):
    assert "logit link, 12 means, 1 unsampled" in repr(fit)
    assert "sd(id)" in fit._repr_html_()
    assert "precision_gain" in repr(fit.estimates)
    assert "Converged" in fit.diagnostics()._repr_html_()
    hostile = sa.Estimates(draws, areas.set_axis(["<script>", "b", "c"]))
    assert "<script>" not in hostile._repr_html_()
    many = sa.Estimates(np.ones((1, 2, 500)), pd.DataFrame(index=range(500)))
    assert len(repr(many).splitlines()) < 30


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_draws_from_arviz_are_matched_by_id(draws, areas, fit):
    import xarray

    labelled = xarray.DataArray(
        draws, {"county": areas.index.to_numpy()}, ["chain", "draw", "county"]
    )
    posterior = xarray.Dataset({"theta": labelled.sortby("county").transpose("county", ...)})
    np.testing.assert_array_equal(sa.Estimates.from_arviz(posterior, "theta", areas).draws, draws)
    unnamed = labelled.rename(county="theta_dim_0").assign_coords(theta_dim_0=range(3))
    np.testing.assert_array_equal(sa.Estimates(unnamed, areas).draws, draws)
    with refused("only in type"):
        sa.Estimates(labelled, areas.set_axis(["30", "10", "20"]))
    with refused("'thetas'", "Did you mean 'theta'"):
        sa.Estimates.from_arviz(posterior, "thetas")

    again = sa.Estimates.from_arviz(fit.to_arviz(), "estimate").summary()
    pd.testing.assert_frame_equal(
        again, fit.estimates.summary()[again.columns], check_index_type=False
    )
