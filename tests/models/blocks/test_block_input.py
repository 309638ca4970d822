import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.block_support import block_model, block_tables, quick_fit
from tests.support import refused


@pytest.fixture
def tables():
    return block_tables(2, 2, 3, blocks=(2, 2))


def test_levels_must_be_nested(tables):
    blocks, direct = tables
    with refused("not nested", "from coarse to fine"):
        block_model(blocks, direct, levels=["county", "state", "group"])
    blocks.loc[0, "state"] = "s01"
    with refused("not nested", "county 'c0000'", "'s00', 's01'", "domains="):
        block_model(blocks, direct)


@pytest.mark.parametrize(
    ("options", "fragments"),
    [
        ({"levels": []}, ["coarse to fine"]),
        ({"levels": ["state", "state"]}, ["twice"]),
        ({"levels": ["sate", "group"]}, ["'sate'", "Did you mean 'state'"]),
        ({"levels": ["state", "county"]}, ["keys direct", "'county'"]),
        ({"domains": [("state", "age")]}, ["domains", "'age'"]),
        ({"domains": 3}, ["domains takes a list"]),
        ({"total": -1}, ["total must be positive"]),
        ({"total": {"s00": 1.0}}, ["'s01'"]),
        ({"total": {"s00": 1.0, "s01": 0}}, ["total cannot be met", "'s01'"]),
        ({"block": "sex"}, ["duplicate ids"]),
        ({"effects": [sa.IID("id")]}, ["already has an independent effect on 'id'"]),
        ({"formula": "count ~ x"}, ["'count'", "from direct"]),
        ({"formula": "size ~ x"}, ["'size' cannot be the outcome"]),
        ({"se": None}, ["exactly one of"]),
    ],
)
def test_bad_options_are_named(tables, options, fragments):
    with refused(*fragments):
        block_model(*tables, **options)


@pytest.mark.parametrize(
    ("column", "value", "problem"),
    [
        ("size", -1, "'size' is negative"),
        ("size", None, "'size' is missing"),
        ("county", None, "'county' is missing"),
        ("x", None, "'x' is missing"),
    ],
)
def test_bad_blocks_are_named(tables, column, value, problem):
    blocks, direct = tables
    blocks[column] = blocks[column].mask(blocks.index == 3, value)
    with refused(problem, "id 'b00003'"):
        block_model(blocks, direct)
    with refused(problem, "row 3"):
        block_model(blocks, direct, block=None)


def test_a_direct_estimate_needs_blocks(tables):
    blocks, direct = tables
    with refused("group 'g00011'", "no block"):
        block_model(blocks[blocks["group"] != "g00011"], direct)
    with refused("no block", "case or spaces"):
        block_model(blocks, direct.assign(group=direct["group"].str.upper()))
    with refused("duplicate ids", "'g00000'"):
        block_model(blocks, pd.concat([direct, direct.head(1)]))
    with refused("every block has a 'size' of zero", "group 'g00000'"):
        block_model(blocks.assign(size=blocks["size"] * (blocks["group"] != "g00000")), direct)
    with refused("nothing to fit"):
        block_model(blocks, direct.assign(direct=np.nan))
    with refused("nothing to estimate"):
        block_model(blocks.assign(size=0), direct)


def test_effects_that_repeat_another_are_refused(tables):
    blocks, direct = tables
    with refused("IID('id')", "own effect"):
        block_model(blocks, direct, block=None, effects=[sa.IID("id")])
    with refused("IID('name')", "IID('state')"):
        block_model(
            blocks.assign(name="x" + blocks["state"]),
            direct,
            effects=[sa.IID("state"), sa.IID("name")],
        )


def test_a_lone_total_above_its_population_warns(tables):
    blocks, direct = tables
    block_model(blocks, direct.assign(direct=50 * direct["direct"]))  # dollars, say
    direct.loc[2, "direct"] = 1e6
    with pytest.warns(sa.DataWarning, match="far above the group's 'size' for group 'g00002'"):
        block_model(blocks, direct)


def halves(tables, imbalance):
    blocks, direct = tables
    noise = np.random.default_rng(0).normal(1, imbalance, len(blocks))
    size = blocks.groupby("group")["size"].transform("mean") * noise
    return blocks.assign(sex=np.resize(["f", "m"], len(blocks)), size=size), direct


@pytest.mark.parametrize("term", ["sex", "C(sex, contr.sum)"])
def test_a_term_with_the_same_mix_in_every_group_is_named(tables, term):
    with refused(f"The term '{term}[", "mix differs"):
        block_model(*halves(tables, 0), f"direct ~ x + {term}")


def test_a_term_with_nearly_the_same_mix_warns(tables):
    with pytest.warns(sa.DataWarning, match=r"barely identify 'sex\[T.m\]':"):
        quick_fit(block_model(*halves(tables, 0.01), "direct ~ sex"))


def test_a_category_seen_only_in_unsampled_groups_is_named(tables):
    blocks, direct = tables
    with refused("category 's00'", "IID('state')"):
        block_model(blocks, direct.iloc[6:], "direct ~ x + state")


def test_flat_priors_count_groups_and_not_blocks(tables):
    blocks, direct = tables
    with refused("too few areas", "there are 3"):
        block_model(blocks, direct.head(3), priors=sa.Priors(coefficients=sa.Flat(), sd=sa.Flat()))


def test_draws_beyond_memory_are_refused_at_once(tables):
    with refused("GB", "Lower draws="):
        block_model(*tables).fit(draws=2_000_000_000)
