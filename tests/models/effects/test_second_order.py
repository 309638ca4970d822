"""What a walk of order 2 is for, and what it refuses. The other files here check its posterior."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.block_support import quick_fit
from tests.structure_support import parameter_draws, sampled
from tests.support import TOLERANCE, all_draws, area_model, mcse, refused

WALK = sa.RandomWalk("year", order=2)


def rising(years=(0, 1, 2, 4, 5, 6, 9)):
    """Six areas rise by one a year, and the last period has no data."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(6).repeat(len(years)), "year": np.tile(years, 6)})
    table = table.assign(truth=table["id"] / 3 + table["year"], se=0.3)
    return table.assign(y=rng.normal(table["truth"].where(table["year"] < years[-1]), 0.3))


def model_of(table, effect=WALK, **options):
    return area_model(table, "y ~ 1", time="year", effects=[effect], **options)


def test_it_carries_a_trend_into_a_period_without_data_and_the_first_order_does_not():
    table = rising()
    for order, rise in ((1, 0), (2, 3)):
        fit = sampled(model_of(table, sa.RandomWalk("year", order=order)))
        assert fit.estimates.change(6, 9).draws.mean() == pytest.approx(rise, abs=0.5)


def test_the_units_of_the_outcome_and_of_time_do_not_matter():
    table = rising()
    other = table.assign(
        y=1e4 * table["y"] - 7, se=1e4 * table["se"], year=5 * table["year"] + 1970
    )
    first, second = (sampled(model_of(each)) for each in (table, other))
    names = list(first.parameters.areas.index)
    assert "trend_sd(year)" in names
    found = all_draws(first), np.dstack([second.estimates.draws, parameter_draws(second, names)])
    is_level = np.append(np.ones(len(table)), np.array(names) == "Intercept")
    found = found[0], (found[1] + 7 * is_level) / 1e4
    gaps = (found[0].mean(axis=(0, 1)) - found[1].mean(axis=(0, 1))) / np.hypot(*map(mcse, found))
    assert np.abs(gaps).max() < TOLERANCE


def test_the_order_of_the_rows_changes_no_digit():
    table, effect = rising(), sa.RandomWalk("year", by="id", order=2)
    first, second = (quick_fit(model_of(each, effect)) for each in (table, table[::-1]))
    np.testing.assert_array_equal(first.estimates.draws, second.estimates.draws[..., ::-1])


def test_the_trend_takes_only_a_prior_that_names_it():
    narrow = sa.HalfNormal(0.01)
    for sd, is_narrow in ((narrow, False), ({"trend_sd(year)": narrow}, True)):
        fit = quick_fit(model_of(rising(), priors=sa.Priors(sd=sd)), 100)
        assert (fit.parameters.summary().loc["trend_sd(year)", "upper"] < 0.1) == is_narrow


@pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")
def test_a_saved_fit_keeps_its_order(tmp_path):
    fit = quick_fit(model_of(rising()), 200)
    fit.save(tmp_path / "fit.nc")
    loaded = sa.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(all_draws(loaded), all_draws(fit))
    np.testing.assert_array_equal(loaded.effects["year"].draws, fit.effects["year"].draws)
    assert list(loaded.effects["year"].areas.index) == [0, 1, 2, 4, 5, 6, 9]
    pd.testing.assert_frame_equal(loaded.loo().pointwise, fit.loo().pointwise)
    assert "trend_sd(year)" in loaded.parameters.areas.index


def test_the_trend_refuses_a_flat_prior():
    with refused("trend_sd(year)", "HalfNormal"):
        model_of(rising(), priors=sa.Priors(sd={"trend_sd(year)": sa.Flat()}))


def test_two_periods_are_too_few():
    with refused("at least three periods", "'year'", "order=1"):
        model_of(rising((0, 1)).fillna(1))
    with refused("data in at least 3 periods", "only in 0, 1", "order=1"):
        model_of(rising((0, 1, 2)))
    staggered = rising((0, 1, 2)).query("year != 2 * (id % 2)")
    with refused("at least three periods", "order=1"):
        model_of(staggered, sa.RandomWalk("year", by="id", order=2))


@pytest.mark.parametrize(
    ("order", "needed"), [(0, "between 1 and 2"), (3, "between 1 and 2"), (1.5, "a whole number")]
)
def test_other_orders_are_refused(order, needed):
    with refused("RandomWalk's order", needed):
        sa.RandomWalk("year", order=order)
