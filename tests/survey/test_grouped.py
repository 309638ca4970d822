import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.block_support import block_model, block_tables, quick_fit
from tests.reference.blocks import indicators
from tests.support import refused


@pytest.fixture
def blocks():
    table = block_tables(blocks=(2, 3))[0]
    table["y"] = table["truth"].mask(table["group"] == "g00002")
    return table.assign(se=0.3 * table["expected"] * (table.index > 0))


def test_independent_errors_add_in_variance(blocks):
    table, _ = sa.group_direct(
        blocks.assign(moe=1.959964 * blocks["se"]), "y", by="group", moe="moe", moe_level=0.95
    )
    sums = blocks.assign(variance=blocks["se"] ** 2).groupby("group")[["y", "variance"]].sum()
    sums.loc["g00002"] = np.nan
    np.testing.assert_allclose(table, np.array([sums["y"], sums["variance"] ** 0.5]).T, rtol=1e-6)


def test_a_singular_covariance_of_blocks_gives_a_usable_one_of_groups(blocks):
    root = np.random.default_rng(0).normal(0, 10, (len(blocks), 10))
    labelled = pd.DataFrame(root @ root.T, index=blocks["id"], columns=blocks["id"])
    shuffled = blocks.sample(frac=1, random_state=0)
    grouped = sa.group_direct(shuffled, "y", by="group", block="id", covariance=labelled)
    adding = np.delete(indicators(blocks["group"]), 2, axis=0)
    np.testing.assert_allclose(grouped.covariance[0].toarray(), adding @ root @ root.T @ adding.T)

    fit = quick_fit(block_model(blocks, grouped.table, "y ~ x", covariance=grouped.covariance))
    np.testing.assert_allclose(fit.estimates.summary()["direct_se"], grouped.table["se"])


def test_gaps_within_a_group_are_refused(blocks):
    for column, fragment in (("y", "no sample is 0"), ("se", "missing beside")):
        broken = blocks.assign(**{column: blocks[column].mask(blocks.index == 1)})
        with refused(fragment, "'b00001'"):
            sa.group_direct(broken, "y", by="group", block="id", se="se")
    with refused("exactly one of"):
        sa.group_direct(blocks, "y", by="group")
    with refused("block="):
        sa.group_direct(blocks, "y", by="group", covariance=(np.eye(len(blocks)), blocks["id"]))


def test_an_impossible_covariance_is_refused(blocks):
    identity, options = np.eye(len(blocks)), {"by": "group", "block": "id"}
    with refused("not symmetric"):
        sa.group_direct(blocks, "y", covariance=(np.tri(len(blocks)), blocks["id"]), **options)
    with refused("negative variance", "'g00000'"):
        sa.group_direct(blocks, "y", covariance=(3 * identity - 2, blocks["id"]), **options)
