"""Flags beside values, declared codes in every type of storage, and rows that only look odd."""

import numpy as np
import pandas as pd
import pytest

from tests.io.tables import contents, set_aside, values
from tests.support import refused

EUROSTAT = """\
unit,geo\\time\t2016 \t2015 \t2014
PC,XA1\t: \t10.2 e\t: c
PC,XA2\t: @C\t11.2 bep\t9.1 u
PC,XB1\t9.1 \t9.5 \t9.7
PC,XB2\t8.1 \t-8.5 \t8.7
"""


def test_flags_get_a_column_of_their_own(read):
    assert list(contents(read(EUROSTAT).iloc[:, 1:]).items()) == [
        ("2016", [None, None, 9.1, 8.1]),
        ("2016_flag", [None, "@C", None, None]),
        ("2015", [10.2, 11.2, 9.5, -8.5]),
        ("2015_flag", ["e", "bep", None, None]),
        ("2014", [None, 9.1, 9.7, 8.7]),
        ("2014_flag", ["c", "u", None, None]),
    ]
    assert list(read(EUROSTAT, columns=["2014_flag", "2015"])) == ["2014_flag", "2015"]
    assert values(read(EUROSTAT.upper())["2015"]) == [10.2, 11.2, 9.5, -8.5]
    assert values(read(EUROSTAT, text=["2015"])["2015"])[0] == "10.2 e"
    assert values(read("geo\\time\t2016\nA\t1.5 e\nB\t2.5 p\n")["2016"]) == [1.5, 2.5]


def test_letters_in_another_file_may_not_be_flags(read):
    text = "id;y\na;1,5\nb;2,5 {}\nc;3,5\n"
    assert values(read(text.format("u"), "'2,5 u' in row 3")["y"]) == [1.5, 2.5, 3.5]
    assert values(read(text.format("u"), numbers=["y"])["y_flag"]) == [None, "u", None]
    assert values(read(text.format("u"), missing=["2,5 u"])["y"]) == [1.5, None, 3.5]
    with refused("'2,5 m' in row 3"):
        read(text.format("m"), numbers=["y"])
    assert values(read("n,class\n1,5 b\n2,6 c\n")["class"]) == ["5 b", "6 c"]


@pytest.mark.parametrize(
    "first",
    [
        "Adams,Suppressed,Suppressed",
        "Adams,n.p.,n.p.",
        "Adams,12.5*,1.5*",
        "Adams,(too few),(too few)",
        "Adams,geheim,geheim",
        "Person,-,-",
    ],
)
@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
def test_a_first_row_without_numbers_is_data(read, first):
    table = read(f"county,y,se\n{first}\nBrown,1.5,2\nClark,3.5,4\n", "in row 2")
    assert (len(table), set_aside(table)) == (3, [])


@pytest.mark.parametrize(
    ("stored", "code"),
    [
        (pd.Series([1, -9, 2], dtype="int8"), "-9"),
        (pd.Series([1, -9, 2], dtype="Int64"), -9.0),
        (pd.Series([1, 99.9, 2], dtype="float32"), 99.9),
        (pd.Series([1, 99.9, 2], dtype="Float32"), 99.9),
        (pd.Series([1, 99.9, 2], dtype="float32").astype(float), 99.9),
        (pd.Series([1, 99999999, 2], dtype="float32"), 99999999),
        (pd.Series([1, -9, 2], dtype="category"), -9.0),
        (pd.Series(["a", "-9.0", "09"]), -9),
        (pd.Series(["a", "9", "09"], dtype="category"), 9),
        (pd.Series(pd.to_datetime(["2020-01-01", "1900-01-01", "2021-01-01"])), "1900-01-01"),
    ],
)
def test_a_declared_code_in_any_storage(read, tmp_path, stored, code):
    pytest.importorskip("pyarrow")
    stored.to_frame("y").to_parquet(path := tmp_path / "t.parquet")
    found = read(path, missing=[code])["y"]
    assert values(found) == [stored[0], None, stored[2]]
    assert found.dtype != "category" or len(found.cat.categories) == 2


def test_a_declared_code_in_stata(read, tmp_path):
    pytest.importorskip("pyreadstat")
    table = pd.DataFrame({"y": np.float32([1.5, 99.9]), "answer": np.int8([1, 9])})
    table.to_stata(
        path := tmp_path / "t.dta",
        write_index=False,
        value_labels={"answer": {1: "yes", 9: "refused"}},
    )
    assert contents(read(path, missing=[99.9, 9.0])) == {"y": [1.5, None], "answer": ["yes", None]}


def test_a_sum_in_the_middle(read):
    read("area,n\na,1200\nb,3100\nNorrland,9000\nc,2500\nd,2200\n", "Row 4")
