"""What users can ask of a model of incomes, and what it refuses."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.income_support import census_and_sample, income_model
from tests.support import TOLERANCE, mcse, refused

CENSUS, SAMPLE = census_and_sample()
CHAIN = (np.eye(13, k=1) + np.eye(13, k=-1), range(13))


@pytest.fixture(scope="module")
def fit():
    return income_model(CENSUS, SAMPLE).fit(seed=1, draws=300)


def test_all_calls_share_one_census_for_each_draw(fit):
    areas = fit.indicators(["gini", "mean"])
    np.testing.assert_array_equal(areas["mean"].draws, fit.estimates.draws)
    regions = fit.estimates.aggregate("region").draws
    np.testing.assert_allclose(fit.domain("region").draws, regions, rtol=1e-6)
    own = fit.indicators({"own": lambda incomes, weights: incomes.mean()}, by="region")
    np.testing.assert_allclose(own["own"].draws, regions, rtol=1e-6)


def test_household_sizes_weigh_the_indicators_and_their_aggregates(fit):
    options = {"line": 6000, "weights": "members"}
    found = fit.indicators("headcount", by={"areas": None, "whole": "all"}, **options)
    whole = found["whole"]["headcount"]
    np.testing.assert_allclose(
        found["areas"]["headcount"].aggregate().draws, whole.draws, rtol=1e-6
    )
    assert whole.areas["size"].item() == CENSUS["members"].sum()
    direct = np.average(SAMPLE["income"] < 6000, weights=SAMPLE["members"])
    assert whole.summary()["direct"].item() == pytest.approx(direct)


def test_a_list_crosses_columns_unless_it_holds_a_list(fit):
    assert fit.indicators("mean", by=["region", "members"])["mean"].areas.index.nlevels == 2
    several = fit.indicators("mean", by=["region", ["region", "members"], None])
    assert list(several) == ["region", "region by members", "area"]


def test_a_region_that_only_the_census_names_gets_its_direct_estimate():
    fit = income_model(CENSUS, SAMPLE.drop(columns="region")).fit(seed=1, draws=200)
    direct = fit.domain("region").summary()["direct"]
    np.testing.assert_allclose(direct, SAMPLE.groupby("region")["income"].mean())


def test_an_unsampled_area_is_predicted_less_surely(fit):
    table = fit.estimates.summary()
    assert table["sampled"].tolist() == [True] * 12 + [False]
    assert table["cv"].iloc[-1] > 2 * table["cv"].iloc[:-1].mean()


def test_a_sampled_area_that_the_census_lacks_informs_the_fit_and_gets_no_estimate(fit):
    with pytest.warns(sa.DataWarning, match="area 3"):
        model = income_model(CENSUS[CENSUS["area"] != 3], SAMPLE)
    other = model.fit(seed=1, draws=300)
    np.testing.assert_array_equal(other.parameters.draws, fit.parameters.draws)
    table = other.indicators("median")["median"].summary()
    assert 3 not in table.index
    wanted = SAMPLE.groupby("area")["income"].median().drop(3)
    np.testing.assert_allclose(table["direct"].dropna(), wanted)
    assert other.diagnostics().areas.index.equals(table.index)


@pytest.mark.parametrize(
    "effect",
    [sa.BYM2("area", CHAIN), sa.SAR("area", CHAIN), sa.IID("cluster"), sa.IID("area", slope="x")],
    ids=["BYM2", "SAR", "nested", "slope"],
)
def test_every_effect_reaches_the_census_as_the_closed_form_has_it(effect):
    fit = income_model(CENSUS, SAMPLE, transform_parameter=1000, effects=[effect]).fit(seed=1)
    drawn = dict(
        zip(fit.parameters.areas.index, np.moveaxis(fit.parameters.draws, -1, 0), strict=True)
    )
    sampled = CENSUS[CENSUS["area"] == 0]
    logs = drawn["Intercept"][..., None] + drawn["x"][..., None] * sampled["x"].to_numpy()
    for name, each in fit.effects.items():
        *slope, column = name.split("|")
        values = each.draws[..., each.areas.index.get_indexer(sampled[column])]
        logs = logs + values * (sampled["x"].to_numpy() if slope else 1)
    wanted = np.exp(logs + drawn["sd(unit)"][..., None] ** 2 / 2).mean(axis=-1) - 1000
    gap = (fit.estimates.draws[..., 0] - wanted)[..., None]
    assert abs(gap.mean()) < TOLERANCE * mcse(gap).item()
    # What is left is the variation of the area's own households.
    variance = np.exp(2 * logs + drawn["sd(unit)"][..., None] ** 2)
    variance *= np.expm1(drawn["sd(unit)"] ** 2)[..., None] / len(sampled) ** 2
    assert gap.var() == pytest.approx(
        variance.sum(axis=-1).mean(), rel=TOLERANCE * np.sqrt(2 / 4000)
    )


def test_an_executor_changes_no_draw(fit):
    with ThreadPoolExecutor(2) as executor:
        other = income_model(CENSUS, SAMPLE).fit(seed=1, draws=300, executor=executor, threads=1)
    np.testing.assert_array_equal(other.estimates.draws, fit.estimates.draws)


def test_a_saved_fit_makes_the_same_further_indicators_without_sampling(tmp_path, monkeypatch):
    fit = income_model(CENSUS, SAMPLE, unit_variance="~ x").fit(seed=1, draws=200)
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(sa.UnitModel, "fit", None)
    wanted = fit.indicators("gini", by="region")["gini"]
    for again in (sa.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        found = again.indicators("gini", by="region")["gini"]
        np.testing.assert_array_equal(found.draws, wanted.draws)
        pd.testing.assert_frame_equal(found.summary(), wanted.summary())


def test_the_methods_can_be_compared():
    comparison = income_model(CENSUS, SAMPLE).compare_methods(seed=1, draws=200)
    assert comparison.summary["shift"].abs().max() < 0.25


def test_the_residuals_of_a_true_model_are_standard_at_each_level():
    census, sample = census_and_sample(areas=201, households=40)
    fit = income_model(census, sample).fit(seed=1, draws=200)
    incomes = fit._data.specification.targets.incomes
    for values in incomes.residuals(incomes.predictor.at_centre(fit._data.draws)).values():
        assert abs(values.std() - 1) < TOLERANCE / np.sqrt(2 * len(values))


@pytest.mark.parametrize(
    ("options", "fragments"),
    [
        ({"transform": "log"}, ["'income' must be above 0", "4, 7", "transform='shifted_log'"]),
        ({"transform": "box_cox"}, ["4, 7", "transform_shift= above 250"]),
        ({"transform_parameter": 100}, ["above -100", "more than 250"]),
        ({"transform": "box_cox", "transform_parameter": -0.5}, ["no mean", "'shifted_log'"]),
        ({"transform": "log", "transform_parameter": 1}, ["has no parameter"]),
        ({"transform_shift": 300}, ["transform_parameter="]),
        ({"transform": "boxcox"}, ["'box_cox'"]),
        ({"family": "gamma"}, ["family='gamma'"]),
        ({"finite_population": False}, ["own households"]),
        ({"transform": None, "unit_variance": "~ x"}, ["unit_variance=", "transform="]),
        ({"formula": "income ~ x - 1"}, ["needs an intercept"]),
        ({"unit_variance": "~ income"}, ["both sides"]),
    ],
)
def test_bad_options_and_incomes_are_refused(options, fragments):
    sample = SAMPLE.copy()
    sample.loc[[4, 7], "income"] = [0, -250]
    with refused(*fragments):
        income_model(CENSUS, sample, **options)


def test_the_offered_shift_works():
    sample = SAMPLE.copy()
    sample.loc[4, "income"] = -250
    model = income_model(CENSUS, sample, transform="box_cox", transform_shift=251)
    assert "of income + 251" in repr(model)
    assert np.isfinite(model.fit(seed=1, draws=200).estimates.draws).all()


def test_a_model_without_a_transformation_says_how_to_get_indicators():
    fit = income_model(CENSUS, SAMPLE, transform=None).fit(seed=1, draws=200)
    with refused("transform='shifted_log'"):
        fit.indicators("gini")


def test_an_undefined_indicator_is_missing_for_that_group_alone(tmp_path):
    census = CENSUS.drop(CENSUS.index[CENSUS["area"] == 12][3:])
    fit = income_model(census, SAMPLE, transform="log").fit(seed=1, draws=300)
    with pytest.warns(sa.DataWarning, match="'quintile_share' has no estimate for area 12"):
        found = fit.indicators(["quintile_share", "gini"])
    found["quintile_share"].save(tmp_path / "shares.nc")
    table = sa.load(tmp_path / "shares.nc").summary()
    assert table["estimate"].isna().tolist() == [False] * 12 + [True]
    assert found["gini"].summary()["estimate"].notna().all()
    found.export(tmp_path / "table.xlsx")
    found.report(tmp_path / "report.html")
    assert "has no estimate for area 12" in (tmp_path / "report.html").read_text()


@pytest.mark.filterwarnings("ignore:A few draws dominate")
def test_a_code_among_the_census_covariates_is_named_and_fails_the_verdict():
    census = CENSUS.copy()
    census.loc[[5, 2500], "x"] = [5, 99]  # the first is far out too, but changes little
    with pytest.warns(sa.DataWarning, match=r"'x' lie .* for row 2500 that .* of area 12, and"):
        model = income_model(census, SAMPLE)
    assert (
        model.fit(seed=1, draws=300).indicators("headcount", line=6000).verdict().status == "unfit"
    )


def test_a_code_among_the_incomes_is_named():
    sample = SAMPLE.copy()
    sample.loc[[4, 7], "income"] = 9_999_999
    with pytest.warns(sa.DataWarning, match=r"'income' is 9999999 for row [47], [47]"):
        income_model(CENSUS, sample)


def test_many_incomes_of_zero_warn_and_do_not_draw_the_shift_to_zero():
    census, sample = census_and_sample(areas=21, sampled=40)
    sample.loc[::5, "income"] = 0
    with pytest.warns(sa.DataWarning, match="exactly 0 for 20%"):
        fit = income_model(census, sample).fit(seed=1, draws=300)
    whole = fit.domain(None).summary().iloc[0]
    assert abs(whole["estimate"] - sample["income"].mean()) < TOLERANCE * whole["sd"] < 2000


def test_the_sizes_of_cells_cannot_weigh_them_again():
    cells = CENSUS.assign(x=CENSUS["x"].round()).value_counts(["area", "x"]).reset_index()
    options = {"population_kind": "cells", "size": "count"}
    fit = income_model(cells, SAMPLE, **options).fit(seed=1, draws=200)
    with refused("count them twice"):
        fit.indicators("gini", weights="count")


def test_one_negative_income_that_sets_the_shift_is_named_and_the_remedy_works():
    census, sample = census_and_sample(areas=31, sampled=30)
    sample["income"] = (sample["income"] + 1000) ** 2 / 8000
    sample.loc[4, "income"] = -2000
    with pytest.warns(
        sa.DataWarning, match="as low as -2000 for row 4. That alone takes the shift"
    ):
        income_model(census, sample)
    sample.loc[4, "income"] = sample["income"].drop(4).min()
    table = income_model(census, sample).fit(seed=1, draws=200).parameters.summary()
    assert abs(table.loc["shift", "estimate"]) < TOLERANCE * table.loc["shift", "sd"] < 2000


def test_clusters_that_were_chosen_for_their_incomes_warn():
    census, sample = census_and_sample(areas=41, sampled=40)
    effects = np.random.default_rng(1).normal(0, 0.25, 164)[sample["cluster"]]
    sample["income"] = (sample["income"] + 1000) * np.exp(effects) - 1000
    sample["weight"] = np.exp(2 * effects) * 50 / sample.groupby("cluster")["x"].transform("size")
    options = {"effects": [sa.IID("cluster")], "transform_parameter": 1000}
    with pytest.warns(sa.DataWarning) as raised:
        income_model(census, sample, **options).fit(seed=1, draws=200)
    assert any("'cluster' with larger weights are richer" in str(w.message) for w in raised)
    income_model(census, sample, collapse="area", **options).fit(seed=1)
