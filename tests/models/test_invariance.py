"""Equivalent statements of one problem give one answer."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import smallarea as sa
from tests.support import TOLERANCE, all_draws, area_model, block_covariance, mcse, small_table

# Equal draws need no long chains.
pytestmark = pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")
LINKS = ["identity", "log", "logit", "undercount"]


def short(model, **options):
    return model.fit(**{"draws": 30, "chains": 2, "seed": 1, **options})


def assert_same_posterior(first, second):
    z = (first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))) / np.hypot(mcse(first), mcse(second))
    assert np.abs(z).max() < TOLERANCE


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("link", ["identity", "log"])
def test_a_seed_fixes_the_draws_whatever_the_threads(link):
    model = area_model(small_table(300), link=link, effects=[sa.IID("state")])
    one, two, five = (all_draws(short(model, chains=3, threads=count)) for count in (1, 2, 5))
    np.testing.assert_array_equal(one, two)
    np.testing.assert_array_equal(one, five)
    assert not np.isin(one[0], one[1]).any()
    assert not np.isin(one, all_draws(short(model, seed=2))).any()


def test_an_unseeded_fit_records_its_seed(table):
    first, second = (short(area_model(table), seed=None) for _ in range(2))
    assert first.seed != second.seed
    np.testing.assert_array_equal(
        all_draws(first), all_draws(short(area_model(table), seed=first.seed))
    )


@settings(max_examples=16)
@given(st.permutations(range(12)), st.sampled_from(LINKS), st.booleans())
def test_row_order_changes_no_digit(order, link, correlated):
    table = small_table().assign(one=1)
    table.loc[5, "y"] = np.nan

    def fitted(rows):
        errors = {"covariance": block_covariance(rows[::-1], 0.4)} if correlated else {}
        options = {"link": link, "size": "one", "kind": "total", "effects": [sa.IID("state")]}
        return short(area_model(rows, "y ~ scale(x)", **options, **errors))

    straight, shuffled = fitted(table), fitted(table.iloc[order])
    assert list(shuffled.estimates.areas.index) == list(table["id"].iloc[order])
    pd.testing.assert_frame_equal(
        shuffled.estimates.summary(), straight.estimates.summary().iloc[order], check_exact=True
    )
    pd.testing.assert_frame_equal(
        shuffled.diagnostics().areas, straight.diagnostics().areas.iloc[order]
    )


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("formula", ["y ~ x + log(pop)", "y ~ 0 + state + x"])
@pytest.mark.long
def test_default_priors_ignore_units(link, formula):
    persons = small_table(9).eval("y = y * pop \n se = se * pop")
    thousands = persons.eval(
        "y = y / 1000 \n se = se / 1000 \n pop = pop / 1000 \n x = 2020 + x * 50"
    )
    size = {"size": "pop"} if link in ("logit", "undercount") else {}
    first, second = (
        area_model(table, formula, link=link, kind="total", **size).fit(draws=2000, seed=1)
        for table in (persons, thousands)
    )
    assert_same_posterior(first.estimates.draws, 1000 * second.estimates.draws)


@pytest.mark.parametrize("formula", ["y ~ state * log(z)", "y ~ log(z) + I(log(z) ** 2)"])
def test_default_priors_ignore_the_units_inside_a_logarithm(formula):
    table = small_table(30).eval("z = 50000 * exp(x / 10)")
    first, second = (
        short(area_model(rows, formula, link="log")).estimates.draws
        for rows in (table, table.eval("z = z / 50000"))
    )
    np.testing.assert_allclose(first, second, rtol=1e-5)


def test_row_order_does_not_pick_the_reference_category(table):
    import pyarrow

    def names(rows):
        arrow = pyarrow.Table.from_pandas(rows)
        arrow = arrow.append_column("g", arrow["state"].dictionary_encode())
        return list(short(area_model(arrow, "y ~ g")).parameters.areas.index)

    assert names(table) == names(table[::-1])


@pytest.mark.parametrize("link", ["identity", "log", "logit"])
@pytest.mark.long
def test_totals_with_a_size_are_scaled_rates(link):
    rates = small_table(30)
    totals = rates.eval("y = y * pop \n se = se * pop")
    priors = sa.Priors(coefficients=sa.Normal(0, 3), sd=sa.HalfNormal(1))
    first = area_model(rates, link=link, priors=priors).fit(seed=1)
    second = area_model(totals, link=link, size="pop", kind="total", priors=priors).fit(seed=2)
    assert_same_posterior(first.estimates.draws, second.estimates.draws / rates["pop"].to_numpy())
    assert_same_posterior(first.parameters.draws, second.parameters.draws)


def test_every_way_to_state_independent_errors(table):
    table = table.assign(v=table["se"] ** 2, moe=1.6448536269514722 * table["se"])
    expected = all_draws(short(area_model(table)))
    for errors in (
        {"variance": "v"},
        {"moe": "moe", "moe_level": 0.9},
        {"covariance": block_covariance(table, 0)},
    ):
        np.testing.assert_allclose(
            all_draws(short(area_model(table, **errors))), expected, atol=1e-7
        )


def test_every_way_to_state_a_covariance(table):
    whole = block_covariance(table, 0.5)
    blocks = {state: whole.loc[ids, ids] for state, ids in table.groupby("state")["id"]}
    expected = all_draws(short(area_model(table, covariance=whole)))
    for covariance in (
        whole.iloc[::-1],
        blocks,
        list(blocks.values()),
        [(block.to_numpy(), block.index) for block in blocks.values()],
        (sparse.coo_matrix(whole.to_numpy()), list(whole.index)),
        (whole.to_numpy(), whole.index),
    ):
        np.testing.assert_array_equal(
            all_draws(short(area_model(table, covariance=covariance))), expected
        )


def test_every_kind_of_table(table):
    import polars
    import pyarrow

    table.loc[2, "y"] = np.nan
    expected = all_draws(short(area_model(table, "y ~ x + state + n")))
    for other in (
        polars.from_pandas(table),
        pyarrow.Table.from_pandas(table),
        table.convert_dtypes(),
        table.convert_dtypes(dtype_backend="pyarrow"),
        table.astype(object),
        table.astype({"state": pd.CategoricalDtype(["01", "02", "03", "unused"])}),
        table.set_index("id"),
        table.set_index(["state", "id"]),
        table.set_axis([7] * len(table)),
    ):
        np.testing.assert_array_equal(
            all_draws(short(area_model(other, "y ~ x + state + n"))), expected
        )


def test_models_and_fits_survive_pickling_and_later_edits_of_the_table(table):
    model, original = area_model(table, link="log"), table.copy()
    fit = short(model)
    pd.testing.assert_frame_equal(table, original)
    table.loc[:, "y"] = 0.0
    np.testing.assert_array_equal(
        all_draws(short(pickle.loads(pickle.dumps(model)))), all_draws(fit)
    )
    assert repr(pickle.loads(pickle.dumps(fit)).diagnostics()) == repr(fit.diagnostics())
