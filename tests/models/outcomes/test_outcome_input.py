"""What models of several outcomes and updates refuse, and how their results are used."""

import pickle

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.block_support import LEVELS, block_model, block_tables, quick_fit
from tests.support import all_draws, area_model, refused, small_table

QUICK = {"draws": 4, "chains": 1, "seed": 1}
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not")


@pytest.fixture
def two():
    other = small_table(seed=1)
    return small_table().assign(z=other["y"], z_se=other["se"])


def both(table, **options):
    return area_model(table, "y + z ~ x", **{"se": ["se", "z_se"]} | options)


@pytest.mark.parametrize(
    ("options", "fragments"),
    [
        ({"se": "se"}, ["'y', 'z'", "se needs one entry for each"]),
        ({"se": {"y": "se", "w": "z_se"}}, ["se must have the outcomes", "'w'"]),
        ({"se": ["se", "absent"]}, ["For the outcome 'z'", "'absent'"]),
        ({"error_correlation": 1}, ["error_correlation", "positive"]),
        ({"add_up": True}, ["link='logit'"]),
        ({"link": "undercount", "size": "pop"}, ["one outcome"]),
    ],
)
def test_options_that_do_not_fit_the_outcomes_are_refused(two, options, fragments):
    with refused(*fragments):
        both(two, **options)


def test_a_warning_names_its_outcome(two):
    two.loc[0, "z"] = -999
    with pytest.warns(sa.DataWarning, match="^For the outcome 'z'"):
        both(two, link="log")


def test_the_order_of_the_rows_changes_no_digit(two):
    first, second = (
        quick_fit(both(rows, link="log", error_correlation=0.3)) for rows in (two, two[::-1])
    )
    places = second.estimates.areas.index.get_indexer(first.estimates.areas.index)
    np.testing.assert_array_equal(second.estimates.draws[..., places], first.estimates.draws)


@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
def test_a_missing_standard_error_is_not_reported_as_zero(two):
    two.loc[0, "z_se"] = np.nan
    fit = quick_fit(both(two, variance_model=sa.SmoothedVariance("~ 1")))
    reported = fit.estimates.select(outcome="z").summary()["direct_se"]
    np.testing.assert_allclose(reported, two["z_se"])


def test_a_very_tight_prior_pins_the_sds(two):
    priors = [sa.Priors(variance=sa.InverseGamma(5000, 5000 * sd**2)) for sd in (0.01, 0.3)]
    sds = quick_fit(both(two, priors=priors), 50).parameters.summary()["estimate"]
    np.testing.assert_allclose(sds[["y: sd(id)", "z: sd(id)"]], [0.01, 0.3], rtol=0.02)


def test_a_fit_of_several_outcomes_can_be_pickled(two):
    fit = quick_fit(both(two))
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.diagnostics().residuals.equals(fit.diagnostics().residuals)


@pytest.fixture(scope="module")
def published():
    blocks, direct = block_tables(blocks=(2, 3))
    return quick_fit(block_model(blocks, direct), 4, 1), blocks, direct


def test_blocks_that_differ_between_periods_are_refused(published):
    fit, blocks, direct = published
    with refused("'b00003'", "size of zero"):
        fit.update(blocks.drop(3), direct)
    with refused("'new'", "same blocks"):
        fit.update(pd.concat([blocks, blocks[:1].assign(id="new")]), direct)
    moved = blocks.assign(group=blocks["group"].mask(blocks["id"] == "b00000", "g00001"))
    with refused("'group'", "'b00000'", "same units"):
        fit.update(moved, direct)


@pytest.mark.parametrize(
    ("options", "fragments"),
    [
        ({"previous_correlation": 1}, ["between -1 and 1", "'g00000'"]),
        ({"previous_correlation": pd.Series({"g00000": 0.5})}, ["'g00001'"]),
        ({"previous_correlation": 0.5, "previous_covariance": pd.DataFrame()}, ["not both"]),
        ({"previous_covariance": np.eye(8)}, ["DataFrame"]),
        ({"previous_correlation": [0.5] * 8}, ["8 entries", "Series"]),
        ({"levels": ["group"]}, ["cannot change 'levels'"]),
    ],
)
def test_bad_options_of_an_update_are_refused(published, options, fragments):
    fit, blocks, direct = published
    with refused(*fragments):
        fit.update(blocks, direct, **options)


def test_an_update_needs_no_correlation_for_a_group_without_a_sample(published):
    fit, blocks, direct = published
    options = QUICK | {"levels": LEVELS}  # an option that is repeated is not a change
    first, second = (
        fit.update(blocks, direct[1:], previous_correlation=given, **options)
        for given in (0.5, pd.Series(0.5, direct["group"][1:]))
    )
    np.testing.assert_array_equal(all_draws(first), all_draws(second))


def test_groups_that_sort_differently_are_refused(published):
    fit, blocks, direct = published
    backwards = pd.Categorical(blocks["group"], direct["group"][::-1])
    with refused("'group' sorts as 'g00007'", "order of categories"):
        fit.update(blocks.assign(group=backwards), direct)


def test_a_prior_on_the_whole_effect_is_not_carried_over_to_its_change(published):
    _, blocks, direct = published
    pinned = sa.InverseGamma(2000, 2000 * 0.6**2)
    first = quick_fit(block_model(blocks, direct, priors=sa.Priors(variance=pinned)), 4, 1)

    def changes(fit):
        return fit.parameters.select(parameter=["sd(change in id)"]).draws

    settings = QUICK | {"draws": 40}
    assert changes(first.update(blocks, direct, **settings)).mean() < 0.3
    priors = sa.Priors(variance={"change in id": pinned})
    second = first.update(blocks, direct, priors=priors, **settings)
    for fit in (second, second.update(blocks, direct, **settings)):
        np.testing.assert_allclose(changes(fit), 0.6, rtol=0.06)


def test_a_known_total_is_not_carried_into_the_next_period(published):
    _, blocks, direct = published
    total = blocks["truth"].sum()
    fit = quick_fit(block_model(blocks, direct, total=total), 4, 1)
    with refused("'total'", "previous period"):
        fit.update(blocks, direct)
    states = fit.update(blocks, direct, total=1.1 * total, **QUICK).level("state")
    np.testing.assert_allclose(states.draws.sum(axis=-1), 1.1 * total, rtol=1e-12)


def test_a_pickled_fit_can_be_updated_with_rows_in_any_order(published):
    fit, blocks, direct = published
    copy = pickle.loads(pickle.dumps(fit)).update(blocks[::-1], direct[::-1], **QUICK)
    np.testing.assert_array_equal(all_draws(copy), all_draws(fit.update(blocks, direct, **QUICK)))
    assert list(copy.blocks.summary().index) == list(blocks["id"][::-1])
