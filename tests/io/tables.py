"""One small table, and ways to compare what was read with it."""

import pandas as pd

CSV = """\
code,name,direct,se,pop
01001,Autauga,1234.5,120.25,55200
35013,Doña Ana,-530.2,88.1,215338
02020,NA,980,45.75,296112
48301,Loving,,,102
"""
COUNTIES = {
    "code": ["01001", "35013", "02020", "48301"],
    "name": ["Autauga", "Doña Ana", "NA", "Loving"],
    "direct": [1234.5, -530.2, 980.0, None],
    "se": [120.25, 88.1, 45.75, None],
    "pop": [55200, 215338, 296112, 102],
}


def values(column):
    return [None if pd.isna(value) else value for value in column.tolist()]


def contents(table):
    return {name: values(table[name]) for name in table}


def assert_counties(table):
    assert list(contents(table).items()) == list(COUNTIES.items())
    assert [dtype.kind for dtype in table.dtypes] == list("OOffi")


def set_aside(table):
    return [(entry["row"], entry["reason"]) for entry in table.attrs["set_aside"]]
