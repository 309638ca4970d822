"""Text and codes that stand for no value, in a data frame as in a file."""

import warnings

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.support import refused


def said(action):
    """The action's result, and its distinct warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return action(), "\n".join(dict.fromkeys(str(each.message) for each in caught))


def share(answers, value, dtype=object):
    design = sa.Design(pd.DataFrame({"y": pd.Series(answers, dtype=dtype)}))
    return said(lambda: design.proportion("y", value=value).table["estimate"].item())


@pytest.mark.parametrize("marker", ["NA", "n/a", "nan", "None", "NULL", ".", "<NA>", " NA"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_skipped_answer_is_not_a_no(marker, dtype):
    estimate, text = share(["YES", "NO"] * 4 + [marker] * 2, "YES", dtype)
    assert (estimate, "2 lack 'y'" in text) == (0.5, True)


def test_a_marker_among_several_answers_is_named():
    answers = ["employed", "retired", "student", "employed", "NA"]
    estimate, text = share(answers, "employed")
    assert (estimate, "'NA', taken for no answer" in text) == (0.5, True)
    assert share(answers, "NA") == (0.2, "")


@pytest.mark.parametrize(
    "answers", [["ZA", "NA", "BW", "NO"], ["Some", "None", "Many", "All"], ["1", "None", "2", "3"]]
)
def test_namibia_and_none_are_answers_and_groups(answers):
    assert share(answers, answers[0]) == (0.25, "")
    table = pd.DataFrame({"g": answers * 2, "y": np.arange(8.0)})
    assert sa.Design(table).mean("y", "g").table["estimate"][answers[1]] == 3


def test_a_declared_category_that_nobody_chose():
    assert share(["no"] * 4, "yes", pd.CategoricalDtype(["no", "yes"]))[0] == 0
    assert share(["no"] * 4, "yes")[0] == 0
    with refused("never 'No'"):
        share(["no"] * 4, "No")


def areas(**columns):
    rng = np.random.default_rng(0)
    ids = [f"01{k:03d}" for k in range(12)]
    return pd.DataFrame({"id": ids, "y": rng.normal(0, 3, 12), "se": 1.0} | columns)


def test_a_marker_among_ids_or_categories_is_named():
    table = areas(kind=["town", "country", "NA"] * 4)
    with pytest.warns(sa.DataWarning, match="'kind' has 'NA', taken as a label"):
        sa.AreaModel("y ~ kind", table, area="id", se="se")
    with pytest.warns(sa.DataWarning, match="'kind' has 'NA', taken as a label"):
        sa.Design(table).mean("y", "kind")
    table.loc[3, "id"] = "nan"
    with pytest.warns(sa.DataWarning, match="'id' has 'nan', taken as a label"):
        sa.AreaModel("y ~ 1", table, area="id", se="se")
    sa.AreaModel("y ~ 1", areas(id=["NA", *"abcdefghijk"]), area="id", se="se")


INCOMES = np.random.default_rng(0).lognormal(10.4, 0.6, 200).round()


@pytest.mark.parametrize(
    ("values", "codes", "named"),
    [
        (INCOMES, [99999999] * 50, "is 99999999 for"),
        (INCOMES, [9999998, 9999999], "is 9999998, 9999999 for"),
        ([*INCOMES, 700_000], [999999] * 20, "is 999999 for"),
        (INCOMES, [-666666666], "Census Bureau"),
        (np.float32(INCOMES), np.float32([-666666666]), "is -666666666 for"),
        (INCOMES / 1000, [999.9], "is 999.9 for"),
        (INCOMES, [-9, -9], "is -9 for"),
        (np.arange(40) % 20, [98, 99], "is 98, 99 for"),
        (np.arange(-20, 20), [-999], "is -999 for"),
        (np.arange(90), [99] * 5, ""),
        (np.arange(-8, 20), [-9] * 3, ""),
        (np.linspace(90, 99.8, 30), [99.9] * 9, ""),
        (np.arange(500, 990), [999] * 9, ""),
        (INCOMES, [99999] * 50, ""),
    ],
)
def test_codes_are_told_from_values(values, codes, named):
    design = sa.Design(pd.DataFrame({"y": np.append(values, codes)}))
    _, text = said(lambda: design.mean("y"))
    assert named in text if named else not text


def test_a_weight_of_99_is_a_weight():
    sa.Design(pd.DataFrame({"w": [10, 20, 10, 20, 99, 99]}), weight="w")


def test_the_census_bureaus_variables_are_decoded_in_a_frame():
    table = areas().rename(columns={"y": "B19013_001E", "se": "B19013_001M"})
    table.iloc[4, 1:] = -666666666, -222222222
    options = {"area": "id", "moe": "B19013_001M", "moe_level": 0.9}
    decoded = sa.AreaModel("B19013_001E ~ 1", table, **options).eblup().estimates.summary()
    assert table.iloc[4, 1] == -666666666
    table.iloc[4, 1:] = np.nan
    emptied = sa.AreaModel("B19013_001E ~ 1", table, **options).eblup().estimates.summary()
    pd.testing.assert_frame_equal(decoded, emptied)
