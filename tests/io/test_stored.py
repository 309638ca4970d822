"""Parquet, Stata, SAS and SPSS."""

import datetime
import gzip
import json
from decimal import Decimal

import pandas as pd
import pytest

from tests.io.tables import COUNTIES, assert_counties, contents, values
from tests.support import refused

pa = pytest.importorskip("pyarrow")
pq = pytest.importorskip("pyarrow.parquet")
readstat = pytest.importorskip("pyreadstat")

WRITERS = {
    "parquet": pd.DataFrame.to_parquet,
    "dta": readstat.write_dta,
    "old.dta": lambda table, path: table.to_stata(path, write_index=False, version=114),
    "sav": readstat.write_sav,
    "zsav": lambda table, path: readstat.write_sav(table, path, compress=True),
    "xpt": readstat.write_xport,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format(read, tmp_path, suffix):
    WRITERS[suffix](pd.DataFrame(COUNTIES), path := tmp_path / f"table.{suffix}")
    assert_counties(read(path))
    assert_counties(read(gzip.compress(path.read_bytes()), name="misnamed.csv"))
    table = read(path, columns=["pop", "code", "se"], text="pop", numbers="code", missing=[88.1])
    assert contents(table.iloc[:2]) == {
        "pop": ["55200", "215338"],
        "code": [1001, 35013],
        "se": [120.25, None],
    }
    with refused("does not apply"):
        read(path, header=1)


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_cut_short(read, tmp_path, suffix):
    WRITERS[suffix](pd.concat([pd.DataFrame(COUNTIES)] * 50), path := tmp_path / f"table.{suffix}")
    whole = path.read_bytes()
    for kept in (100, len(whole) - 80, len(whole) * 3 // 4):
        with refused("cut short"):
            read(whole[:kept])


def test_a_portable_spss_file(read, tmp_path):
    readstat.write_por(pd.DataFrame({"ID": ["01", "NA"], "Y": [0.5, 2]}), tmp_path / "t.por")
    assert contents(read(tmp_path / "t.por")) == {"ID": ["01", "NA"], "Y": [0.5, 2]}


def test_parquet_types(read, tmp_path):
    columns = {
        "id": [2**53 + 1, None],
        "y": [Decimal("0.10"), Decimal("2.35")],
        "n": [Decimal(3), Decimal(4)],
        "day": [datetime.date(2021, 3, 4), None],
        "is": [True, None],
        "kind": pa.array(["b", "a"]).dictionary_encode(),
        "code": ["12", "13"],
    }
    pq.write_table(pa.table(columns), path := tmp_path / "t.parquet")
    assert contents(read(path)) == columns | {
        "id": ["9007199254740993", None],
        "y": [0.1, 2.35],
        "day": [pd.Timestamp(2021, 3, 4), None],
        "kind": ["b", "a"],
    }
    for index in (pd.Index(["a", "b"], name="id"), pd.RangeIndex(1, 3, name="id")):
        pd.DataFrame({"y": [1, 2]}, index).to_parquet(path)
        assert values(read(path)["id"]) == list(index)
        assert contents(read(path, columns=["id"], text=["id"])) == {"id": list(map(str, index))}


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels(read, tmp_path, suffix):
    table = pd.DataFrame({"county": [3, 1, 2], "poor": [0, 1, 9], "age": [30, 99, 41]})
    labels = {
        "county": {1: "Lake", 2: "Lake", 3: "Adams"},
        "poor": {0: "No", 1: "Yes", 9: "Refused"},
        "age": {99: "Not stated"},
    }
    path = tmp_path / f"t.{suffix}"
    WRITERS[suffix](table, path, variable_value_labels=labels, column_labels={"age": "In years"})
    table = read(path, "99 = 'Not stated'", missing=["Refused"])
    assert contents(table) == {
        "county": ["Adams", "Lake (1)", "Lake (2)"],
        "poor": ["No", "Yes", None],
        "age": [30, 99, 41],
    }
    assert list(table["poor"].cat.categories) == ["No", "Yes"]
    assert json.loads(json.dumps(table.attrs))["value_labels"]["age"] == {"99": "Not stated"}
    assert table.attrs["labels"] == {"age": "In years"}
    table = read(
        path, text=["county"], numbers=["poor"], missing={"age": [99], "poor": ["Refused"]}
    )
    assert contents(table) == {
        "county": ["3", "1", "2"],
        "poor": [0, 1, None],
        "age": [30, None, 41],
    }


def test_declared_missing_values_and_padded_codes(read, tmp_path):
    table = pd.DataFrame({"code": [1001.0, 35013, None], "y": [1.5, -9, 2]})
    expected = {"code": ["01001", "35013", None], "y": [1.5, None, 2]}
    path = tmp_path / "t"
    readstat.write_sav(table, path, missing_ranges={"y": [-9]}, variable_format={"code": "N5"})
    assert contents(read(path)) == expected
    assert read(path).attrs["missing"] == {"y": ["-9"]}
    table["y"] = pd.Series([1.5, "a", 2.0], dtype=object)
    readstat.write_dta(
        table, path, missing_user_values={"y": ["a"]}, variable_format={"code": "%05.0f"}
    )
    assert contents(read(path)) == expected
    table["y"] = expected["y"]
    readstat.write_xport(table, path, variable_format={"code": "Z5"})
    assert contents(read(path)) == expected


def test_dates(read, tmp_path):
    readstat.write_dta(pd.DataFrame({"day": [datetime.date(2021, 3, 4), None]}), tmp_path / "t")
    assert values(read(tmp_path / "t")["day"]) == [pd.Timestamp(2021, 3, 4), None]
