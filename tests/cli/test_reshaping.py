"""A job renames, splits, stacks, recodes and pivots its tables."""

import numpy as np
import pytest

from smallarea.jobs._schema import SOURCE
from smallarea.jobs._tables import Files, load
from tests.support import refused

LONG = """geo,name,sex,measure,value,vector
02,Brill,all,se,2,v1
01,Ashby,all,rate,10,v2
01,Ashby,all,se,1,v3
02,Brill,all,rate,20,v4
03,Cole,all,rate,30,v5
01,Ashby,f,rate,11,v6
"""
PIVOT = {"names": "measure", "values": "value", "by": "geo"}
PLACES = 'name,y\nCanada,5\n"Ash, East",1\n"Elm, West",2\n'


@pytest.fixture
def loaded(tmp_path):
    def loaded(data, other="", **keys):
        (tmp_path / "a.csv").write_text(data)
        (tmp_path / "b.csv").write_text(other)
        table = load(SOURCE({"file": "a.csv", **keys}, "data"), "data", Files(tmp_path))
        return table.astype(object).where(table.notna(), None).to_dict("list")

    return loaded


def test_a_pivot_matches_values_by_id_and_keeps_only_steady_columns(loaded):
    assert loaded(LONG, keep={"sex": "all"}, pivot=PIVOT) == {
        "geo": ["02", "01", "03"],
        "name": ["Brill", "Ashby", "Cole"],
        "sex": ["all"] * 3,
        "se": [2, 1, None],
        "rate": [20, 10, 30],
    }
    crossed = loaded(LONG, pivot=PIVOT | {"names": ["measure", "sex"]}, drop={"se all": 2})
    assert (crossed["geo"], crossed["rate f"]) == (["01", "03"], [11, None])


def test_a_pivot_never_chooses_between_two_values(loaded):
    with refused("2 rows for geo '01', measure 'rate'", "'sex' ('all', 'f')", "data.keep"):
        loaded(LONG, pivot=PIVOT)
    with refused("names the column 'sexx'", "Did you mean 'sex'"):
        loaded(LONG, keep={"sexx": "all"}, pivot=PIVOT)


def test_a_joined_file_is_shaped_too(loaded):
    join = {"file": "b.csv", "on": "geo", "rename": {"id": "geo", "value": "people"}}
    found = loaded("geo,value\nA,1\nB,2\n", "id,value\nB,20\nA,10\n", join=join)
    assert found == {"geo": ["A", "B"], "value": [1, 2], "people": [10, 20]}


def test_periods_are_stacked_with_their_errors_and_flags(loaded):
    wide = "geo,r_2020,r_2020_flag,r_2021,r_se_2021,r_se_2020\nA,1,low,2,0.2,0.1\nB,3,,4,0.4,0.3\n"
    unpivot = {"names": "year", "values": {"rate": "r_*", "se": "r_se_*"}}
    assert loaded(wide, unpivot=unpivot) == {
        "geo": ["A", "B", "A", "B"],
        "year": [2020, 2020, 2021, 2021],
        "rate": [1, 3, 2, 4],
        "se": [0.1, 0.3, 0.2, 0.4],
        "rate_flag": ["low", None, None, None],
    }
    with refused("needs the column 'r_se_2021'"):
        loaded(wide.replace("r_se_2021", "other"), unpivot=unpivot)


def test_a_split_needs_every_part_of_the_rows_that_stay(loaded):
    split = {"column": "name", "into": ["county", "state"]}
    with refused("needs 2 parts", "'Canada'", "drop"):
        loaded(PLACES, split=split)
    found = loaded(PLACES, split=split, drop={"name": "Canada"}, keep={"state": "West"})
    assert found == {"name": ["Elm, West"], "y": [2], "county": ["Elm"], "state": ["West"]}


def test_codes_are_replaced_at_once(loaded):
    data = "id,a,b,c\nA,1,yes,01\nB,2,no,02\nC,9,no,03\n"
    recode = {"a": {"1": 2, "2": 1, "9": ""}, "b": {"yes": 1, "no": 0}, "c": {"01": 4}}
    found = loaded(data, recode=recode)
    assert [found[name] for name in "abc"] == [[2, 1, None], [1, 0, 0], ["4", "02", "03"]]


def test_a_recoded_word_leaves_numbers(loaded):
    found = loaded("id,y\nA,2.5\nB,nil\nC,3\n", text=["y"], recode={"y": {"nil": 0}})
    np.testing.assert_array_equal(found["y"], [2.5, 0, 3])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rename": {"geo": "name"}}, "two columns the name 'name'"),
        ({"rename": {"goe": "id"}}, "Did you mean 'geo'"),
        ({"recode": {"sex": {"m": "male"}}}, "'m', which column 'sex' lacks"),
        ({"split": "name"}, "does not say what its parts are"),
        ({"unpivot": {"names": "year", "values": "y"}}, "no column is named like a period"),
        ({"unpivot": {"names": "year", "values": {"y": "y"}}}, "one star"),
        ({"pivot": PIVOT | {"by": "measure"}}, "names a column twice"),
    ],
)
def test_a_step_that_does_not_fit_the_table_is_refused(loaded, keys, message):
    with refused(message):
        loaded(LONG, **keys)
