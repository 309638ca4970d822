"""A job's tables: joins, rows, new columns, ids and periods."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from smallarea.jobs._labels import as_periods
from smallarea.jobs._schema import SOURCE
from smallarea.jobs._tables import Files, load
from tests.support import refused


@pytest.fixture
def loaded(tmp_path):
    def loaded(data="id,y\n10,1\n11,2\n12,\n", other="", **keys):
        (tmp_path / "a.csv").write_text(data)
        (tmp_path / "b.csv").write_text(other)
        return load(SOURCE({"file": "a.csv", **keys}, "data"), "data", Files(tmp_path))

    return loaded


def join(**keys):
    return {"file": "b.csv", "on": "id", **keys}


def test_a_join_is_by_id_even_if_only_one_file_has_padded_codes(loaded):
    other = "id,x\n12,3\n09,9\n10,1\n11,2\n"
    assert loaded(other=other, join=join(extra="ignore"))["x"].tolist() == [1, 2, 3]
    added = loaded(other=other, join=join(extra="add"))
    assert added["id"].tolist() == ["10", "11", "12", "09"]
    assert added["x"].tolist() == [1, 2, 3, 9]
    assert added["y"].count() == 2


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("id,x\n10,1\n11,2\n", "'b.csv' has no row for id 12"),
        ("id,x\n10,1\n11,2\n12,3\n13,4\n", "has id 13, which 'a.csv' lacks"),
        ("id,x\n10,1\n11,2\n12,3\n12,4\n", "duplicate ids: 12"),
        ("id,x\n010,1\n011,2\n012,3\n", "leading zeros"),
        ("id,y\n10,1\n11,5\n12,3\n", "column 'y', with different values"),
        ("code,x\n10,1\n11,2\n", "data.join[1].on, for 'b.csv'"),
    ],
)
def test_a_join_loses_and_confuses_nothing(loaded, other, message):
    with refused(message):
        loaded(other=other, join=join())


def test_a_join_on_two_columns(loaded):
    data, other = "id,t,y\na,1,5\na,2,6\nb,1,7\n", "t,id,x,y\n1,b,3,7\n2,a,2,6\n1,a,1,5\n"
    assert loaded(data, other, join=join(on=["id", "t"]))["x"].tolist() == [1, 2, 3]


def test_rows_are_kept_and_dropped_by_value(loaded):
    assert loaded(keep={"id": [10, "11"]}, drop={"y": 1})["id"].tolist() == [11]
    with refused("data.drop names '13'"):
        loaded(drop={"id": 13})


@pytest.mark.parametrize(
    ("keys", "ids"),
    [
        ({"drop": {"id": 11}}, [10, 12, 13, 14]),
        ({"drop": {"y": 2}}, [10, 12, 13, 14]),
        ({"drop": {"g": "b"}}, [10, 12, 13]),
        ({"keep": {"g": "a"}}, [10, 12, 13]),
    ],
)
def test_a_join_adds_no_row_that_was_left_out(loaded, keys, ids):
    data, other = "id,g,y\n10,a,1\n11,b,2\n12,a,3\n", "id,g\n10,a\n11,b\n12,a\n13,a\n14,b\n"
    assert loaded(data, other, join=join(extra="add"), **keys)["id"].tolist() == ids


def test_new_ids_that_keep_cannot_judge_are_refused(loaded):
    other = "id,x\n10,1\n11,2\n13,3\n"
    with refused("lacks the column 'g'", "id 13", "data.join[1].keep"):
        loaded("id,g\n10,a\n11,b\n", other, join=join(extra="add"), keep={"g": "a"})
    panel = "id,t\n10,1\n10,2\n11,1\n11,2\n"
    assert len(loaded(panel, other, join=join(extra="add"), keep={"t": 2})) == 3


def test_computed_columns(loaded):
    found = loaded(
        "id,µ,a b\n1,4,1e1\n2,,3\n", compute={"u": "-sqrt(µ) ** 2 / `a b`", "v": "u*1e2"}
    )
    np.testing.assert_allclose(found["v"], [-40, np.nan])


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("y / (id - 10)", "not finite"),
        ("9 ** 9 ** 9", "not finite"),
        ("y ^ 2", "cannot be read"),
        ("y.sum()", "cannot be read"),
        ("open(y)", "cannot be read"),
        ("yy", "Did you mean 'y'"),
    ],
)
def test_a_computed_column_is_arithmetic_only(loaded, expression, message):
    with refused("data.compute.u", message):
        loaded(compute={"u": expression})


def test_periods_keep_their_spacing():
    quarters = as_periods(pd.Series(["2021-Q4", "2022Q2"]))
    assert quarters[1].ordinal - quarters[0].ordinal == 2
    assert as_periods(pd.Series(["2021-02-01"]))[0] == pd.Timestamp(2021, 2, 1)
    for unclear in ("01/02/2021", "2020-21"):
        with refused("must hold periods", unclear):
            as_periods(pd.Series([unclear]))


def test_a_file_that_changes_during_a_run_is_refused(tmp_path):
    files, path = Files(tmp_path), Path(tmp_path, "a.csv")
    path.write_text("id,y\n1,2\n")
    files.table({"file": "a.csv"}, "data")
    path.write_text("id,y\n1,25\n")
    with refused("changed during the run"):
        files.table({"file": "a.csv", "text": ["id"]}, "data")
