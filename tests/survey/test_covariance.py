import numpy as np
import pytest
from scipy import sparse

from tests.support import area_model, block_covariance, refused, small_table


@pytest.fixture
def covariance(table):
    return block_covariance(table, 0.5)


@pytest.mark.parametrize(
    ("cells", "value", "fragments"),
    [
        (
            [("001", "004"), ("004", "001")],
            1,
            ["not positive definite", "'004' with '001'", "shrink"],
        ),
        ([("002", "002")], 0, ["not positive definite", "'002'", "SmoothedVariance"]),
        ([("001", "004")], 0, ["not symmetric", "'001', '004'"]),
        ([("005", "005")], np.nan, ["not finite", "'005'"]),
    ],
)
def test_bad_entries(table, covariance, cells, value, fragments):
    for cell in cells:
        covariance.loc[cell] = value
    with refused(*fragments):
        area_model(table, covariance=covariance)


def test_a_covariance_from_too_few_replicates(table):
    replicates = np.random.default_rng(1).normal(size=(12, 8))
    with refused("not positive definite", "'009'", "few clusters or replicates"):
        area_model(table, covariance=(replicates @ replicates.T, table["id"]))


def test_ids_must_match(table, covariance):
    with refused("must carry its ids"):
        area_model(table, covariance=covariance.to_numpy())
    with refused("must carry its ids"):
        area_model(table, covariance=(covariance, table["id"][::-1]))
    with refused("shape (12, 12), but 11 ids"):
        area_model(table, covariance=(covariance.to_numpy(), table["id"][1:]))
    with refused("not in the covariance: '001'"):
        area_model(table, covariance=covariance.iloc[1:, 1:])
    with refused("not in the data: '001'"):
        area_model(table[1:], covariance=covariance)
    with refused("type", "leading zeros", "'001' in the data is 1"):
        area_model(table, covariance=(covariance.to_numpy(), range(1, 13)))
    with refused("duplicate ids"):
        area_model(table, covariance=[covariance, covariance])


def test_unsampled_areas_need_no_entries(table, covariance):
    table.loc[0, "y"] = covariance.iloc[0] = covariance["001"] = np.nan
    with_gaps, without = (
        area_model(table, covariance=c).fit(seed=1) for c in (covariance, covariance.iloc[1:, 1:])
    )
    np.testing.assert_array_equal(with_gaps.estimates.draws, without.estimates.draws)


def test_a_block_too_large_to_rotate():
    table = small_table(5001)
    chain = sparse.diags_array([0.2, 1, 0.2], offsets=[-1, 0, 1], shape=(5001, 5001))
    with refused("5,001 areas in one block", "5,000"):
        area_model(table, covariance=(chain, table["id"]))


@pytest.mark.long
def test_errors_too_unequal_to_rotate_exactly_are_still_honoured(table):
    table.loc[0, "se"] = 1e-9
    fit = area_model(table, covariance=block_covariance(table, 0.5)).fit(seed=1, chains=2)
    # The other areas' errors, known only roughly, explain at most 3/8 of this one's variance.
    assert 0.75e-9 < fit.estimates.summary()["sd"].iloc[0] < 1.05e-9
