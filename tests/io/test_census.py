"""The US Census Bureau's exports."""

import zipfile

import numpy as np
import pytest

from bench import DATA
from tests.io.tables import contents, values
from tests.support import real_data

EXPORT = """\
"GEO_ID","NAME","B01003_001E","B01003_001M","B19013_001E","B19013_001M",
"Geography","Geographic Area Name","Estimate!!Total","Margin of Error!!Total","Estimate!!Median",\
"Margin of Error!!Median",
"0500000US48001","Anderson","58077","*****","(X)","(X)",
"0500000US48003","Andrews","N","N","250,000+","***",
"0500000US48005","Angelina","96","41","-","**",
"0500000US48007","Aransas","24048","*****","58168","6458",
"""
API = """\
B19013_001E,B19013_001M,B19013_001EA,B01003_001M,B01003_001MA,state,county
250001,-333333333,"250,000+",-555555555,*****,48,101
-666666666,-222222222,-,41,null,48,103
58168,6458,null,-999999999,N,48,105
"""


@pytest.mark.parametrize("options", [{}, {"header": 1}])
def test_an_export(read, options):
    table = read(EXPORT, "top or bottom code ('250,000+') in row 4", **options)
    assert contents(table.iloc[:, 2:]) == {
        "B01003_001E": [58077, None, 96, 24048],
        "B01003_001M": [0, None, 41, 0],
        "B19013_001E": [None, None, None, 58168],
        "B19013_001M": [None, None, None, 6458],
    }
    assert table.attrs["labels"]["B01003_001M"] == "Margin of Error!!Total"
    assert table.attrs["missing"]["B19013_001M"] == ["(X)", "**", "***"]
    assert values(read(EXPORT, text=["B19013_001E"])["B19013_001E"])[1] == "250,000+"


def test_the_zip_as_it_is_downloaded(read, tmp_path):
    with zipfile.ZipFile(path := tmp_path / "download.zip", "w") as archive:
        archive.writestr("ACSDT5Y2022.B01003-Column-Metadata.csv", "a,b\n")
        archive.writestr("ACSDT5Y2022.B01003-Data.csv", EXPORT)
    assert values(read(path, columns=["B01003_001M"])["B01003_001M"]) == [0, None, 41, 0]


def test_an_api_response(read):
    assert contents(read(API, "('250001') in row 2")) == {
        "B19013_001E": [None, None, 58168],
        "B19013_001M": [None, None, 6458],
        "B19013_001EA": ["250,000+", "-", None],
        "B01003_001M": [0, 41, None],
        "B01003_001MA": ["*****", None, "N"],
        "state": ["48"] * 3,
        "county": ["101", "103", "105"],
    }
    alone = read(API, "top or bottom code", columns=["B19013_001E"])
    assert contents(alone) == {"B19013_001E": [None, None, 58168]}


def test_the_real_export(read):
    name = "raw/ACSST1Y2022.S1701-Data.csv"
    expected = real_data(name, skiprows=[1], na_values=["(X)", "N", "-", "**"]).iloc[:, :-1]
    table = read(DATA / name)
    assert table.shape == (52, 374)
    assert contents(table) == contents(expected)


def test_the_real_api_response(read):
    name = "raw/acs-acs1-2018-GROUP_B01001_DATA.csv"
    expected = real_data(name, dtype={"state": str})
    table = read(DATA / name)
    assert contents(table) == contents(expected.replace(-555555555, 0))
    assert np.array_equal(table["B01001_001M"] == 0, table["B01001_001MA"] == "*****")
