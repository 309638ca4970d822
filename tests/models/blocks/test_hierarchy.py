"""Levels, domains and blocks add up, and depend on nothing that they should not."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smallarea as sa
from tests.block_support import LEVELS, block_model, block_tables, group_covariance, quick_fit
from tests.support import refused


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=0)


@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
@settings(max_examples=12)
@given(st.integers(0, 1000), st.booleans(), st.booleans(), st.sampled_from([1, 3, 100]))
def test_every_draw_adds_up(seed, known, effect, span):
    rng = np.random.default_rng(seed)
    blocks, direct = block_tables(3, 2, 3, blocks=(1, 11), sd=rng.uniform(0, 1), seed=seed)
    blocks.loc[rng.random(len(blocks)) < 0.15, "size"] = 0
    empty = blocks.groupby("group")["size"].sum().to_numpy() == 0
    direct.loc[empty | (rng.random(len(direct)) < 0.2), "direct"] = np.nan
    model = block_model(
        blocks.sample(frac=1, random_state=seed),
        direct,
        covariance=group_covariance(direct, span),
        total=9000 if known else None,
        domains=["id", ("state", "sex")],
        effects=[sa.IID("state")] * effect,
    )
    fit = quick_fit(model, draws=6, chains=1)
    for level in LEVELS:
        assert_same(fit.domain("id").aggregate(level).draws, fit.level(level).draws)
    assert_same(
        fit.domain("id").aggregate(["state", "sex"]).draws, fit.domain(["sex", "state"]).draws
    )
    assert_same(
        fit.blocks.summary()["estimate"].sort_index(), fit.domain("id").summary()["estimate"]
    )
    plain = fit.level("group", hierarchical=False)
    assert_same(plain.aggregate("state").draws, fit.level("state", hierarchical=False).draws)
    if known:
        assert_same(fit.level("state").draws.sum(axis=-1), 9000)


@pytest.fixture(scope="module")
def tables():
    """Group g00001 is absent, county c0002 unsampled, and group g00006 and block b00000 empty."""
    blocks, direct = block_tables(3, 3, 2, blocks=(2, 4))
    blocks.loc[(blocks["group"] == "g00006") | (blocks["id"] == "b00000"), ["size", "x"]] = 0, None
    direct.loc[[4, 5], "direct"], direct.loc[6, ["direct", "se"]] = None, 0
    return blocks, direct.drop(index=1)


@pytest.fixture(scope="module")
def fit(tables):
    return block_model(*tables, domains=["id", ("state", "sex")]).fit(seed=1, chains=2)


def test_the_plain_posterior_is_that_of_the_groups_alone(tables, fit):
    alone = block_model(*tables, levels=["group"]).fit(seed=1, chains=2)
    assert_same(fit.level("group", hierarchical=False).draws, alone.estimates.draws)
    assert fit.estimates is fit.level("group")
    assert not np.allclose(fit.estimates.draws, alone.estimates.draws, rtol=0.01)


def test_blocks_are_summarised_as_their_draws_would_be(tables, fit):
    for level in (0.5, 0.95):
        found, exact = fit.blocks.summary(level), fit.domain("id").summary(level)
        assert list(found.index) == list(tables[0]["id"])
        assert_same(found[["estimate", "sd"]], exact[["estimate", "sd"]])
        gap = (found - exact)[["lower", "upper"]].abs().max(axis=1)
        assert (gap <= 0.15 * exact["sd"]).all()


def test_empty_blocks_and_groups_are_zero_and_do_not_spoil_convergence(fit):
    assert (fit.blocks.summary().loc["b00000"].drop("cv") == 0).all()
    assert (fit.estimates.summary().loc["g00006", ["estimate", "sd", "upper"]] == 0).all()
    assert fit.diagnostics().converged


def test_direct_estimates_are_shown_only_where_they_are_whole(tables, fit):
    counties, direct = fit.level("county").summary(), tables[1].set_index("group")
    assert list(counties.index[~counties["sampled"]]) == ["c0000", "c0002"]
    assert counties.loc["c0001", "direct"] == pytest.approx(
        direct["direct"][["g00002", "g00003"]].sum()
    )
    assert counties.loc["c0003", "direct_se"] == pytest.approx(direct["se"]["g00007"])
    assert fit.level("county").areas.loc["c0004", "state"] == "s01"
    assert fit.level("state").areas["size"].sum() == tables[0]["size"].sum()
    assert counties.loc["c0002", "cv"] > counties["cv"].median()


def test_results_print_benchmark_and_go_to_arviz(fit):
    assert "18 groups (3 unsampled)" in repr(fit)
    assert "blocks (95% intervals)" in repr(fit.blocks)
    assert "No sign of a missing effect" in repr(fit.diagnostics())
    target = 1.02 * fit.level("state").summary()["estimate"]
    assert_same(
        fit.estimates.benchmark(target, by="state").aggregate("state").summary()["estimate"], target
    )
    posterior = fit.to_arviz().posterior
    assert_same(posterior["level(state)"].sel(state="s01"), fit.level("state").draws[..., 1])
    assert posterior["domain(state, sex)"].shape == (2, 1000, 6)


def test_a_fit_survives_pickling(fit):
    copy = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(copy.blocks.summary(), fit.blocks.summary())
    pd.testing.assert_frame_equal(copy.quasi_likelihood("state"), fit.quasi_likelihood("state"))
    pd.testing.assert_frame_equal(copy.diagnostics().areas, fit.diagnostics().areas)


def test_unknown_levels_and_domains_are_named(fit):
    assert fit.domain("state") is fit.level("state")
    with refused("'tract'", "'county'"):
        fit.level("tract")
    with refused("'sex'", "state by sex", "domains="):
        fit.domain("sex")


def test_known_totals_of_the_first_level_are_met_exactly(tables, fit):
    known = fit.level("state").summary()["estimate"].round()[::-1]
    held = block_model(*tables, total=known).fit(seed=1, chains=2)
    assert_same(held.level("state").draws, np.broadcast_to(known[::-1], (2, 1000, 3)))
    assert held.diagnostics().converged
    assert (held.level("county").summary()["sd"] < fit.level("county").summary()["sd"]).mean() > 0.7


def test_a_known_total_in_other_units_warns(tables):
    with pytest.warns(sa.DataWarning, match="times what the survey gives"):
        quick_fit(block_model(*tables, total=5.0))


def test_threads_and_row_order_change_nothing(tables):
    blocks, direct = tables
    options = {"effects": [sa.IID("state")]}
    first = quick_fit(block_model(blocks, direct, **options), threads=1)
    shuffled = blocks.sample(frac=1, random_state=1), direct.sample(frac=1, random_state=1)
    second = quick_fit(block_model(*shuffled, **options), threads=3)
    np.testing.assert_array_equal(first.estimates.draws, second.estimates.draws)
    assert list(second.blocks.summary().index) == list(shuffled[0]["id"])
    pd.testing.assert_frame_equal(first.blocks.summary(), second.blocks.summary().sort_index())


def test_units_do_not_matter(tables, fit):
    blocks, direct = tables
    thousands = direct.assign(direct=direct["direct"] / 1000, se=direct["se"] / 1000)
    other = block_model(blocks.assign(x=7 * blocks["x"] + 3), thousands).fit(seed=2, chains=2)
    ours, theirs = fit.level("county").summary(), other.level("county").summary()
    # Each mean has an error of about 0.025 sd.
    assert ((1000 * theirs["estimate"] - ours["estimate"]).abs() < 0.16 * ours["sd"]).all()


def test_polars_tables_and_blocks_without_ids(tables):
    import polars

    blocks, direct = (polars.from_pandas(table) for table in tables)
    ours = quick_fit(block_model(blocks, direct, "~ x", block=None))
    assert_same(ours.estimates.draws, quick_fit(block_model(*tables)).estimates.draws)
    assert ours.parameters.areas.index[-1] == "sd(block)"
    assert list(ours.blocks.summary().index) == list(range(len(blocks)))


def test_smoothing_fills_gaps_from_the_groups_own_columns():
    blocks, direct = block_tables(3, 3, 2)
    size = blocks.groupby("group")["size"].sum().to_numpy()
    direct["n"] = np.arange(10, 28)
    exact = 0.2 * size / np.sqrt(direct["n"])
    direct["se"] = exact.mask(direct.index == 3)
    model = block_model(blocks, direct, variance_model=sa.SmoothedVariance("~ log(n) + log(size)"))
    np.testing.assert_allclose(quick_fit(model).estimates.summary()["smoothed_se"], exact)
