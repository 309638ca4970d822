import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.block_support import block_model, block_tables, group_covariance, quick_fit
from tests.support import refused


@pytest.fixture(scope="module")
def tables():
    blocks, direct = block_tables(3, 3, 3, cv=0.2)
    direct.loc[4, "direct"] = np.nan
    return blocks, direct


def sums(fit, column, by="state", sampled_only=True):
    summary = fit.estimates.summary()
    rows = summary["sampled"] | (not sampled_only)
    values = summary.join(fit.quasi_likelihood())[rows]
    return values[column].groupby(fit.estimates.areas[by]).sum()


@pytest.mark.parametrize("of", ["synthetic", "quasi_likelihood"])
@pytest.mark.parametrize(("span", "effects"), [(1, []), (100, [sa.IID("county")])])
def test_direct_totals_are_reproduced(tables, of, span, effects):
    options = {"covariance": group_covariance(tables[1], span), "effects": effects}
    fit = quick_fit(block_model(*tables, built_in=[sa.BuiltIn("state", of=of)], **options))
    np.testing.assert_allclose(sums(fit, of), sums(fit, "direct"), rtol=1e-9)
    without = quick_fit(block_model(*tables, **options))
    assert not np.allclose(sums(without, of), sums(without, "direct"), rtol=1e-3)


@pytest.mark.parametrize("of", ["synthetic", "quasi_likelihood"])
def test_known_totals_cover_unsampled_groups_too(tables, of):
    known = sums(quick_fit(block_model(*tables)), of, sampled_only=False) * [1.01, 0.99, 0.98]
    fit = quick_fit(block_model(*tables, built_in=sa.BuiltIn("state", totals=known[::-1], of=of)))
    np.testing.assert_allclose(sums(fit, of, sampled_only=False), known, rtol=1e-9)


def test_a_total_that_follows_from_others_needs_no_coefficient(tables):
    fit = quick_fit(block_model(*tables, built_in=["state", sa.BuiltIn()]))
    names = [name for name in fit.parameters.areas.index if name.startswith("built_in")]
    assert names == [f"built_in(state 's0{k}')" for k in range(3)]


@pytest.mark.long
def test_the_posterior_comes_near_the_totals():
    blocks, direct = block_tables(3, 10, 4, sd=0.1, cv=0.3)
    direct.loc[:39, "direct"] *= 1.4

    def miss(**options):
        model = block_model(blocks, direct, levels=["group"], **options)
        fit = model.fit(draws=500, chains=2, seed=1)
        estimates = fit.estimates.aggregate("state").summary()
        return ((estimates["estimate"] - estimates["direct"]) / estimates["direct_se"]).abs().max()

    assert miss(built_in=["state"]) < 1 < 2 < miss()


def test_a_large_move_warns(tables):
    total = 2.5 * tables[0]["truth"].sum()
    with pytest.warns(sa.DataWarning, match="factor of more than 2.*group 'g"):
        quick_fit(block_model(*tables, built_in=sa.BuiltIn(totals=total)))


def test_benchmarks_without_a_solution_are_refused(tables):
    blocks, direct = tables
    known = blocks.groupby("state")["truth"].sum()
    with refused("no solution", "state 's01'", "positive"):
        block_model(*tables, built_in=sa.BuiltIn("state", totals=known * [1, -1, 1]))
    with refused("no solution", "built_in(total)", "built_in(state 's02')"):
        block_model(*tables, built_in=[sa.BuiltIn("state", totals=known), sa.BuiltIn(totals=10.0)])
    with refused("no solution", "state 's00'", "no group has a sample"):
        block_model(blocks, direct.iloc[9:], built_in=["state"])

    # Quasi-likelihood estimates stay near the direct ones, however large the synthetic ones are.
    with refused("no coefficients meet built_in(state 's01', quasi-likelihood)."):
        near = direct.groupby(direct.index // 9)["direct"].sum().set_axis(known.index)
        far = near * [1.1, 2, 1]
        block_model(*tables, built_in=sa.BuiltIn("state", totals=far, of="quasi_likelihood"))

    # A county cannot be larger than a half that holds it.
    blocks = blocks.assign(part=np.where(blocks["county"] == "c0000", "first", blocks["county"]))
    parts = blocks.groupby("part")["truth"].sum()
    halves = pd.Series({"a": 10.0, "b": parts.sum() - 10})
    blocks["half"] = np.where(blocks["group"] < "g00005", "a", "b")
    requests = [sa.BuiltIn("part", totals=parts), sa.BuiltIn("half", totals=halves)]
    with refused("no solution", "built_in("):
        block_model(blocks, direct.fillna(100), built_in=requests)


def test_bad_requests_are_refused(tables):
    with refused("sex varies within group 'g"):
        block_model(*tables, built_in=["sex"])
    with refused("one of="):
        block_model(*tables, built_in=["state", sa.BuiltIn(of="quasi_likelihood")])
    with refused("built_in takes a list"):
        block_model(*tables, built_in=[3])
    with refused("of='posterior'"):
        sa.BuiltIn("state", of="posterior")
    with refused("totals", "'s02'"):
        block_model(*tables, built_in=sa.BuiltIn("state", totals={"s00": 1, "s01": 1}))
    with refused("120 totals by county", "limit is 100"):
        block_model(*block_tables(2, 60, 2), built_in=["county"])
