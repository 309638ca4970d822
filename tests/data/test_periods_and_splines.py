"""Periods that are written as text, and splines beyond the sample's range."""

import re

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.data import design_matrix, one_sided, positions_of
from tests.support import refused


@pytest.mark.parametrize(
    ("labels", "gaps"),
    [
        (["2019/2020", "2015/2016", "2017/2018"], [-4, 2]),
        (["1998-99", "1999-00", "2012-13"], [1, 13]),
        (["2013\u20132017", "2014\u20132018"], [1]),
        (["2005", "2007/2008", "2009/2010"], [2.5, 2]),
        (["2020M11", "2021M02"], [3]),
        (["2020-Q4", "2021-Q2"], [2]),
        (["2020-S1", "2021-S2"], [3]),
    ],
)
def test_periods_in_text_keep_their_gaps(labels, gaps):
    assert list(np.diff(positions_of(pd.Index(labels)))) == gaps


@pytest.mark.parametrize(
    "labels",
    [["2020", "2020-Q1"], ["2013-2017", "2015"], ["2016/2015", "2017/2018"], ["2020Q1", "2020-Q2"]],
)
def test_periods_without_one_order_are_refused(labels):
    with refused("order and a spacing"):
        positions_of(pd.Index(labels))


@pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")
def test_spans_give_the_fit_of_their_years():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"area": np.repeat(range(8), 3), "year": [2021, 2015, 2017] * 8, "se": 1.0})
    data["y"] = rng.normal(20, 2, 24)
    spans = data.assign(year=[f"{year}/{year + 1}" for year in data["year"]])
    options = {"area": "area", "time": "year", "se": "se", "effects": [sa.AR1("year", by="area")]}
    fits = [
        sa.AreaModel("y ~ 1", each, **options).fit(draws=20, chains=1, seed=1)
        for each in (data, spans)
    ]
    np.testing.assert_allclose(*(fit.estimates.change().draws for fit in fits))


def predicted(formula, ages):
    """A least-squares curve from a sample aged 20 to 80, at other ages."""
    sample, terms = pd.DataFrame({"age": np.linspace(20, 80, 61)}), one_sided(formula)
    matrix = design_matrix(terms, sample)
    slopes = np.linalg.lstsq(matrix.values, (sample["age"] / 10) ** 3, rcond=None)[0]
    return design_matrix(terms, pd.DataFrame({"age": ages}), matrix.recipe).values @ slopes


def test_a_spline_goes_on_a_little_beyond_the_sample():
    np.testing.assert_allclose(predicted("~ bs(age, df=4)", [15, 50, 90]), [3.375, 125, 729])


def test_a_spline_goes_far_only_within_stated_bounds():
    with pytest.raises(sa.InputError, match=r"^The spline bs\(age\) runs from 20 to 80") as raised:
        predicted("~ bs(age, df=4)", [30, 110])
    bounds = re.search(r"lower_bound=\d+, upper_bound=\d+", str(raised.value))[0]
    np.testing.assert_allclose(predicted(f"~ bs(age, df=4, {bounds})", [30, 110]), [27, 1331])
    with refused("needed from 111 to 111"):
        predicted(f"~ bs(age, df=4, {bounds})", [111])


def test_a_spline_with_a_knot_on_its_bound_does_not_go_beyond_it():
    with refused("needed from 81 to 81"):
        predicted("~ bs(age, knots=[50, 80])", [81])
