"""What spatial and temporal effects refuse, and what does not change their results."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smallarea as sa
from tests.block_support import quick_fit
from tests.support import all_draws, area_model, real_data, refused, small_table

SPATIAL = pytest.mark.parametrize("kind", [sa.SAR, sa.BYM2])
TEMPORAL = pytest.mark.parametrize("kind", [sa.RandomWalk, sa.AR1])


def path(ids):
    return pd.DataFrame({"from": list(ids)[:-1], "to": list(ids)[1:]})


def panel(years=(2018, 2019, 2021)):
    tables = [small_table(6, seed).assign(year=year) for seed, year in enumerate(years)]
    return pd.concat(tables, ignore_index=True)


@SPATIAL
def test_an_unknown_area_is_refused_or_becomes_an_island(kind, table):
    edges = path(table["id"][:-1])
    with refused("'012'", "islands="):
        area_model(table, effects=[kind("id", edges)])
    with refused("'012'"):
        area_model(table, effects=[kind("id", edges, islands=["011"])])
    declared = pd.concat([edges, pd.DataFrame({"from": ["012"], "to": [None]})])
    first, *others = (
        all_draws(quick_fit(area_model(table, effects=[effect])))
        for effect in (
            kind("id", declared),
            kind("id", edges, islands=["012"]),
            kind("id", edges, islands=True),
        )
    )
    for draws in others:
        np.testing.assert_array_equal(draws, first)


@SPATIAL
def test_a_self_link_is_refused(kind, table):
    with refused("'003'", "neighbour"):
        kind("id", path([*table["id"][:3], *table["id"][2:]]))


@SPATIAL
def test_a_graph_without_an_edge_is_refused(kind, table):
    with refused(kind.__name__, "'id'", "no neighbour"):
        area_model(table, effects=[kind("id", {each: [] for each in table["id"]})])


@SPATIAL
@given(seed=st.integers(0, 1000))
def test_the_order_and_direction_of_rows_and_edges_change_no_digit(kind, seed):
    rng, table = np.random.default_rng(seed), small_table(8)
    ids = np.array([*table["id"], "without data", "nor this"])
    pairs = np.argwhere(
        np.triu(rng.random((10, 10)) < 0.25, 1) | np.outer(*np.eye(10, dtype=bool)[:2])
    )
    edges = pd.DataFrame(ids[pairs], columns=["from", "to"])
    turned = pd.DataFrame(ids[rng.permuted(pairs, axis=1)], columns=["from", "to"])
    others = pd.concat([turned, edges[::2]]).sample(frac=1, random_state=seed)
    first, second = (
        quick_fit(area_model(rows, effects=[kind("id", graph, islands=True)]), 4, 1)
        for rows, graph in ((table, edges), (table.sample(frac=1, random_state=seed), others))
    )
    places = second.estimates.areas.index.get_indexer(table["id"])
    np.testing.assert_array_equal(second.estimates.draws[..., places], first.estimates.draws)


def test_effects_that_cannot_be_told_apart_are_refused(table):
    edges = path(table["id"])
    with refused("'id'", "BYM2 includes one"):
        area_model(table, effects=[sa.BYM2("id", edges), sa.IID("id")])
    with refused("SAR", "twice"):
        area_model(table, effects=[sa.SAR("id", edges)] * 2)
    with refused("column of ids and then the graph"):
        sa.SAR(edges, "id")


def test_effects_on_one_column_get_names_of_their_own(table):
    effects = [sa.SAR("id", path(table["id"])), sa.IID("id")]
    names = quick_fit(area_model(table, effects=effects)).parameters.areas.index
    assert list(names[2:]) == ["sd(id)", "sd(SAR id)", "rho(SAR id)"]


def test_a_repeated_area_and_period_is_refused():
    table = panel()
    with refused("'id'", "'year'", "'002'", "2019", "one row"):
        area_model(pd.concat([table, table[7:8]]), time="year")


@TEMPORAL
def test_periods_need_an_order_and_a_second_one(kind):
    with refused("'year'"):
        area_model(panel(["spring", "autumn"]), time="year", effects=[kind("year")])
    with refused("two periods", "'year'"):
        area_model(panel([2020]), time="year", effects=[kind("year")])
    with refused("step"):
        kind("year", step=0)


@pytest.mark.parametrize(
    ("correlation", "fragment"),
    [(1.2, "within [-1, 1]"), (-0.9, "positive"), ("high", "a number"), ({"month": 0.5}, "'year'")],
)
def test_an_impossible_correlation_of_errors_is_refused(correlation, fragment):
    with refused("error_correlation", fragment):
        area_model(panel(), time="year", error_correlation=correlation)


@TEMPORAL
def test_the_order_of_rows_and_the_unit_of_time_change_no_digit(kind):
    table = panel()
    months = table.assign(year=12 * table["year"] - 7).sample(frac=1, random_state=0)
    first, second = (
        quick_fit(
            area_model(rows, time="year", effects=[kind("year", by="id")], error_correlation=0.3)
        )
        for rows in (table, months)
    )
    np.testing.assert_array_equal(second.estimates.draws, first.estimates.draws[..., months.index])


def test_dates_count_in_years():
    table = panel()
    options = {"time": "year", "error_correlation": lambda gap: {1: 0.6, 2: 0.3, 3: 0.1}[gap]}
    first, second = (
        quick_fit(area_model(rows, effects=[sa.AR1("year", by="id", step=0.5)], **options))
        for rows in (
            table,
            table.assign(year=pd.to_datetime(table["year"].astype(str), format="%Y")),
        )
    )
    np.testing.assert_array_equal(second.estimates.draws, first.estimates.draws)


def test_ordered_years_keep_their_spacing_when_they_are_text():
    table = panel()
    text = table.assign(year=pd.Categorical(table["year"].astype(str), ordered=True))
    options = {"time": "year", "error_correlation": lambda gap: [1, 0.6, 0.3, 0.1][gap]}
    first, second = (quick_fit(area_model(rows, **options)) for rows in (table, text))
    np.testing.assert_array_equal(second.estimates.draws, first.estimates.draws)


def test_a_forgotten_or_misplaced_column_of_periods_is_pointed_out():
    with refused("duplicate ids", "time="):
        area_model(panel())
    with refused("AR1('year', by='id')"):
        area_model(panel(), time="year", effects=[sa.AR1("id", by="year")])


def test_an_effects_changes_are_taken_along_the_level_named():
    fit = quick_fit(area_model(panel(), time="year", effects=[sa.RandomWalk("year")]))
    walk = fit.effects["year"]
    np.testing.assert_allclose(walk.change(time="year").draws, np.diff(walk.draws))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_panel_comes_back_from_arviz():
    fit = quick_fit(area_model(panel(), time="year"))
    for areas in (None, fit.estimates.areas[::-1]):
        back = sa.Estimates.from_arviz(fit.to_arviz(), "estimate", areas, time="year")
        expected = fit.estimates.change().summary()["estimate"]
        np.testing.assert_allclose(back.change().summary()["estimate"][expected.index], expected)


def test_a_correlation_in_the_wrong_unit_of_time_draws_a_warning():
    with pytest.warns(sa.DataWarning, match="shortest is 12"):
        area_model(panel((0, 12, 24)), time="year", error_correlation=lambda gap: 0.5**gap)


def test_a_model_with_structured_effects_and_its_fit_can_be_pickled():
    table = panel()
    effects = [sa.BYM2("id", path(table["id"][:6])), sa.AR1("year", by="id")]
    model = area_model(table, time="year", effects=effects, error_correlation=lambda gap: 0.5**gap)
    fit = pickle.loads(pickle.dumps(quick_fit(model)))
    again = quick_fit(pickle.loads(pickle.dumps(model)))
    np.testing.assert_array_equal(all_draws(fit), all_draws(again))
    assert fit.diagnostics().residuals.equals(again.diagnostics().residuals)


@pytest.mark.long
def test_grapes_are_near_the_estimates_of_sae():
    table, edges = real_data("grapes/grapes.csv"), real_data("grapes/proximity_edges.csv")
    known = real_data("../reference/grapes_sar.csv", index_col="area")
    formula, effects = "grapehect ~ 0 + area + workdays", [sa.SAR("id", edges)]
    fit = area_model(table, formula, variance="var", effects=effects).fit(seed=1)
    gap = (fit.estimates.summary()["estimate"] - known["reml_eblup"]) / known["reml_rmse"]
    assert (gap.abs() < 0.15).all()
