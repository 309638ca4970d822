"""Reading the names of indicators and their poverty lines."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.indicators import Line, Request


def top(incomes, weights, count=1):
    return np.sort(incomes)[-count]


def keys(*arguments):
    return [each.name for each in Request.of(*arguments).indicators]


@pytest.mark.parametrize(
    ("name", "kind", "probability"),
    [
        ("Head_Count", "headcount", None),
        ("FGT(2)", "severity", None),
        ("GE(0)", "ge0", None),
        ("Theil", "ge1", None),
        ("S80/S20", "quintile_share", None),
        ("median", "quantile", 0.5),
        ("quantile( .025 )", "quantile", 0.025),
        ("Quantile_10", "quantile", 0.1),
        ("q05", "quantile", 0.05),
        ("p99.9", "quantile", 0.999),
    ],
)
def test_spellings(name, kind, probability):
    (found,) = Request.of(name, 1).indicators
    assert (found.name, found.kind, found.probability) == (name, kind, probability)


def test_keys_follow_what_was_written():
    assert keys(["gap", top, "gini"], 8000) == ["gap", "top", "gini"]
    assert keys(partial(top, count=2)) == ["top"]
    assert keys(["gap", "mean"], np.array([2.15, 1e6])) == ["gap(2.15)", "gap(1000000)", "mean"]
    assert keys({"poor": "fgt0"}, {"extreme": 1, "food": "z"}) == ["poor(extreme)", "poor(food)"]


def test_lines_are_listed_once_and_in_order():
    request = Request.of(["headcount", "gap"], {"a": "z", "b": "50 % of the Median", "c": "z"})
    assert request.lines == (
        Line("a", column="z"),
        Line("b", None, None, 0.5),
        Line("c", None, "z"),
    )
    assert request.line_columns == ["z"]
    assert Request.of("mean", "z").line_columns == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ginni"], "no indicator called 'ginni'. Did you mean 'gini'"),
        (["atkinson"], "The choices are 'mean', .* 'quantile"),
        (["GE(-1)"], "no indicator called"),
        (["q-10"], "no indicator called"),
        (["quantile"], r"Did you mean 'quantile\(0.1\)'"),
        (["headcount(8000)"], "Its line goes in line="),
        (["quantile(90)"], r"as in 'quantile\(0.9\)'"),
        (["q1"], "more than one usual meaning"),
        (["P2"], "more than one usual meaning"),
        ([[]], "names is empty"),
        ([None], "must be an indicator's name"),
        ([{1: "mean"}], "must be text"),
        ([["mean", "mean"]], "more than one indicator called 'mean'"),
        ([[lambda y, w: 0, lambda y, w: 1]], "called '<lambda>'.*a name of your own"),
        ([np.median], "'median' must take a group's incomes and their weights"),
        ([lambda y: 0], "must take a group's incomes and their weights"),
        ([["mean", "gap"]], "A poverty line is needed for 'gap'"),
        (["gap", 0], "above zero, but line has 0"),
        (["gap", [1, np.nan]], "above zero, but line has nan"),
        (["gap", np.inf], "finite"),
        (["gap", True], "and not True"),
        (["gap", pd.Series([1.0])], "goes in a column"),
        (["gap", [5, 5.0]], "more than one line called '5'"),
        (["gap", "60%"], "line='60% of median'"),
        (["gap", "0.6 * median"], "line='60% of median'"),
        (["gap", "0.6% of median"], "line='60% of median'"),
        (["gap", "50% of mean"], "line='60% of median'"),
        (["mean", None, [1, 2]], "weights= must name the column"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(sa.InputError, match=message):
        Request.of(*arguments)


def check(line, spread=0.6):
    """The incomes have a median of 20,000, and a tenth of the households have none."""
    incomes = 20_000 * np.exp(spread * np.random.default_rng(0).normal(size=2000))
    incomes[:200] = 0
    table = pd.DataFrame({"monthly": np.r_[np.nan, np.full(1999, 1000.0)], "yearly": 12_000})
    Request.of("gap", line).warn_of_lines(incomes, np.ones(2000), table)


@pytest.mark.parametrize("spread", [0.4, 0.6, 1.0])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        (1000, "line 1,000 is far below.*by month or by year"),
        (12, "far below"),
        ("monthly", "in 'monthly', about 1,000, is far below"),
        (144_000, "far above"),
        (0.6, "write line='60% of median'"),
    ],
)
def test_a_line_in_other_units_warns(line, message, spread):
    with pytest.warns(sa.DataWarning, match=message):
        check(line, spread)


@pytest.mark.parametrize("spread", [0.4, 1.0])
def test_extreme_and_generous_lines_do_not_warn(spread, recwarn):
    check([2500, 12_000, 60_000, "yearly", "absent", "10% of median"], spread)
    assert not recwarn.list
