"""Archives with notes, Strict Open XML, packages' dates, and numbers with leading zeros."""

import datetime
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.support import refused

TABLE, NOTES = "area,y\nA,1.5\nB,2.5\n", "variable,label\ny,Rate\n"


def zipped(path, members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, contents in members.items():
            archive.writestr(name, contents)
    return path


@pytest.mark.parametrize(
    ("table", "beside"),
    [
        ("13109999.csv", ["13109999_MetaData.csv"]),
        ("base-cc.CSV", ["meta_base-cc.CSV"]),
        ("DS_RP_data.csv", ["DS_RP_metadata.csv"]),
        ("in/psam_p11.csv", ["in/ACS2022_PUMS_README.pdf", "LICENSE", "Read me.txt"]),
        ("metals.csv", ["metals.DO", "metals.MAP", "metals.FRQ"]),
        ("notes.csv", ["notes.pdf"]),
    ],
)
def test_the_table_is_found_among_its_notes(tmp_path, table, beside):
    read = sa.read_table(zipped(tmp_path / "a.zip", dict.fromkeys(beside, NOTES) | {table: TABLE}))
    assert (list(read["y"]), read.attrs["member"]) == ([1.5, 2.5], table)


def test_one_of_several_tables_must_be_named(tmp_path):
    path = zipped(tmp_path / "a.zip", {"in/a.csv": "area,y\nC,7\n", "in/b.csv": TABLE})
    with refused('member="in/a.csv"'):
        sa.read_table(path)
    with refused("no file 'in/bb.csv'", "Did you mean 'in/b.csv'"):
        sa.read_table(path, member="in/bb.csv")
    assert list(sa.read_table(path, member="b.csv")["y"]) == [1.5, 2.5]
    assert list(sa.CensusFile.of(path, member="in/b.csv").preview(5)["y"]) == [1.5, 2.5]
    (plain := tmp_path / "b.csv").write_text(TABLE)
    with refused("only to a zip archive"):
        sa.read_table(plain, member="b.csv")


def test_a_strict_workbook_reads_like_the_usual_form(tmp_path):
    import openpyxl

    days = pd.to_datetime(["2020-01-31", "2021-03-01"])
    book = openpyxl.Workbook(iso_dates=True)
    for row in [("area", "y", "day"), ("A", 1.5, days[0].date()), ("B", 2.5, days[1].date())]:
        book.active.append(row)
    book.save(usual := io.BytesIO())
    members = {
        name: zipfile.ZipFile(usual).read(name) for name in zipfile.ZipFile(usual).namelist()
    }
    for part in (b"spreadsheetml/", b"officeDocument/"):
        old, new = b"schemas.openxmlformats.org/%b2006/" % part, b"purl.oclc.org/ooxml/" + part
        members = {name: xml.replace(old, new) for name, xml in members.items()}
    read = sa.read_table(zipped(tmp_path / "strict.xlsx", members))
    assert read.to_dict("list") == {"area": ["A", "B"], "y": [1.5, 2.5], "day": list(days)}


JULY, THIRD, DAY = pd.Period("2020-07"), pd.Period("2020Q3"), pd.Timestamp(2020, 7, 1)
DAYS = (DAY.date() - datetime.date(1960, 1, 1)).days
SECONDS = 86_400 * (DAY.date() - datetime.date(1582, 10, 14)).days


@pytest.mark.parametrize(
    ("writer", "display", "stored", "meant"),
    [
        ("dta", "%tm", 726, JULY),
        ("dta", "%tqCCYY!qq", 242, THIRD),
        ("dta", "%th", 121, DAY),
        ("dta", "%tw", 60 * 52 + 26, DAY),
        ("dta", "%ty", 2020, 2020),
        ("dta", "%tdDD/NN/CCYY", DAYS, DAY),
        ("dta", "%tcDDmonCCYY_HH:MM", DAYS * 86_400_000, DAY),
        ("xport", "MONYY7.", DAYS, JULY),
        ("xport", "YYQ6.", DAYS, THIRD),
        ("xport", "YEAR4.", DAYS, 2020),
        ("xport", "WORDDATE18.", DAYS, DAY),
        ("sav", "MOYR8", SECONDS, JULY),
        ("sav", "QYR8", SECONDS, THIRD),
        ("sav", "WKYR10", SECONDS, DAY),
    ],
)
def test_a_packages_dates_are_read_as_shown(tmp_path, writer, display, stored, meant):
    write = getattr(pytest.importorskip("pyreadstat"), f"write_{writer}")
    path = tmp_path / "table"
    write(pd.DataFrame({"t": [stored, np.nan, -9], "y": 1}), path, variable_format={"t": display})
    read = sa.read_table(path, missing=[-9])["t"]
    assert read[0] == meant
    assert list(read.isna()) == [False, True, True]
    assert sa.read_table(path, numbers=["t"])["t"][0] == stored


def test_the_advice_for_padded_weights_covers_all_the_replicates(tmp_path):
    (path := tmp_path / "a.csv").write_text("id,W,W1,W2,W3\n01,007,008,009,010\n02,011,012,0,014\n")
    with refused("numbers=['W*']"):
        sa.Design(sa.read_table(path), weight="W")
    read = sa.read_table(path, numbers=["W*"])
    assert read.iloc[0].tolist() == ["01", 7, 8, 9, 10]
    with refused("numbers names the column 'V*'"):
        sa.read_table(path, numbers=["V*"])
