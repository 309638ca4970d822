"""Encodings, delimiters and quotation marks."""

import csv
import io
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from smallarea.io import _delimited
from tests.io.tables import COUNTIES, CSV, assert_counties, contents, values
from tests.support import refused

EUROPEAN = CSV.replace(",", ";").replace(".", ",")
ALIKE = {
    "plain": CSV,
    "marked": CSV.encode("utf-8-sig"),
    "utf-16": CSV.replace(",", "\t").encode("utf-16"),
    "unmarked utf-16": CSV.encode("utf-16-be"),
    "utf-32": CSV.encode("utf-32"),
    "decomposed": unicodedata.normalize("NFD", CSV),
    "no-break spaces": CSV.replace(" ", "\xa0"),
    "windows": CSV.replace("\n", "\r\n") + "\x1a",
    "old mac": CSV.replace("\n", "\r"),
    "unfinished": CSV.strip(),
    "european": EUROPEAN,
    "grouped": EUROPEAN.replace("1234", "1.234").replace("55200", "55.200"),
    "spaced": EUROPEAN.replace("1234", "1\u202f234").replace("55200", "55 200"),
    "hint": "sep=;\n" + EUROPEAN,
    "notes with commas": "Poor, rich\n\n" + EUROPEAN.replace(",25", ",250") + "\nNote: a, b\n" * 6,
    "bars": CSV.replace(",", "|"),
    "padded": CSV.replace(",", " , "),
    "padded quotes": CSV.replace(",Loving", ', "Loving" '),
    "ends in commas": CSV.replace("\n", ",,\n"),
    "rows end in commas": CSV.replace("\n", ",\n").replace("pop,", "pop"),
    "margins": "\n,,,,,\n" + "".join(f",{line}\n" for line in CSV.splitlines()),
    "empty rows": CSV.replace("\n3", '\n\n \x0c\u3000\n"",,,,\n3') + ",,,,\n\n",
    "formulas": CSV.replace("01001", '="01001"').replace("02020", '"=""02020"""'),
}


@pytest.mark.parametrize("form", ALIKE)
def test_one_table_however_it_is_saved(read, form):
    assert_counties(read(ALIKE[form]))


def test_the_western_code_page_is_assumed_aloud(read):
    assert_counties(read(CSV.encode("cp1252"), "'Doña'"))
    assert_counties(read(CSV.encode("cp1252"), encoding="cp1252"))
    assert_counties(read(CSV.encode("utf-8-sig"), encoding="cp1252"))


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Москва", "cp1251"), ("Białystok", "cp1250"), ("Doña", "cp850"), ("東京都", "cp932")],
)
def test_other_code_pages_are_asked_for(read, name, encoding):
    saved = f"name,n\nA,1\n{name},2\n".encode(encoding)
    with refused("Line 3", f"'{name}' with encoding=\"{encoding}\""):
        read(saved)
    assert values(read(saved, encoding=encoding)["name"]) == ["A", name]


def test_broken_encodings(read):
    with refused("UTF-8 up to line 6"):
        read(CSV.encode() + "1,é,1,1,1\n".encode("cp1252"))
    with refused("Line 3 is not valid utf-8"):
        read(CSV.encode("cp1252"), encoding="utf-8")
    with refused("cut short"):
        read(CSV.encode("utf-16")[:-1])
    assert_counties(read(CSV.replace("Loving", "Loving\0\0"), "Line 5 has NUL"))


def test_quotation_marks(read):
    table = read('name,n\n"a, a, ""b""\nc",1\n5" pipe,2\n"Big" Sur,3\n')
    assert values(table["name"]) == ['a, a, "b"\nc', '5" pipe', '"Big" Sur']
    for rest in ("c,3\n", '"c",3\n'):
        with refused("Line 3 opens a quotation mark"):
            read('name,n\na,1\n"b,2\n' + rest)
    read('name,n\na,1\n"b,2\nc",3\n', "Row 3 has quotation marks around 2 lines")


def test_rows_that_do_not_line_up(read):
    with refused("Row 5 has 6 fields", "skip=[5]"):
        read(CSV.replace("Loving", "Loving, TX"))
    assert_counties(read(CSV.replace("\n4", "\n1,a,b,1,1,1\n4"), skip=[5]))
    table = read(CSV.replace(",88.1,215338", ""), "more or fewer in row 3")
    assert values(table["pop"]) == [55200, None, 296112, 102]
    read("id,name,n\n1,a,2\n2,b,3\n3,c,4\n4,d,5,\n", "more or fewer in row 5")
    with refused("ends in the middle of row 5", "last_row=4"):
        read(CSV[:-9])


def test_other_layouts(read):
    from_r = read('"area"\t"y"\n"1"\t"a"\t0.5\n"2"\t"b"\t0.25\n')
    assert contents(from_r) == {"column_A": [1, 2], "area": ["a", "b"], "y": [0.5, 0.25]}
    aligned = "area   y\n a    1.5\n b   12.5\n"
    with refused('delimiter=" "'):
        read(aligned)
    assert contents(read(aligned + '"c  d" 2\n', delimiter=" "))["area"] == ["a", "b", "c  d"]
    assert contents(read("name\nNew York\nNA\n")) == {"name": ["New York", "NA"]}
    assert contents(read("a, b;y\nc, d;1\ne, f;2\n")) == {"a, b": ["c, d", "e, f"], "y": [1, 2]}


@pytest.mark.parametrize("odd", ["007", "NA", "-", "x", "1E5", "9007199254740993", "1e-05", "inf"])
@pytest.mark.parametrize("marks", [",.", ";,"])
def test_the_fast_parser_agrees_with_the_careful_one(read, monkeypatch, odd, marks):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"n": rng.integers(1, 99, 600), "y": rng.normal(size=600) / 1e3, "name": 'a,;"\nb'}
    )
    table.loc[7, "y"] = np.nan
    table["odd"] = table["n"].astype(str).mask(table.index == 501, odd)
    text = table.to_csv(index=False, sep=marks[0], decimal=marks[1])
    warns = ["'odd'"] if odd in ("-", "x", "1E5") else []
    careful = read(text, *warns)
    monkeypatch.setattr(_delimited, "MANY_ROWS", 1)
    monkeypatch.setattr(_delimited, "_CELLS_AT_ONCE", 1000)
    monkeypatch.setattr(_delimited, "_BLOCK", 3001)
    fast = read(text, *warns)
    pd.testing.assert_frame_equal(fast, careful, check_exact=True)
    pd.testing.assert_frame_equal(fast.iloc[:, :3], table.iloc[:, :3], check_exact=True)
    assert fast.attrs == careful.attrs


def test_a_large_file_is_no_less_ambiguous(read):
    with refused("'1.234' in row 3002", "decimal="):
        read("id;n\n" + "a;7\n" * 3000 + "b;1.234\n")


ROW = st.tuples(
    st.from_regex(r"0[0-9]{1,20}", fullmatch=True),
    st.text('aé東 ,;"\t|', max_size=6).map(lambda text: f"p{text}q"),
    st.integers(-(10**14), 10**14),
    st.none() | st.floats(-1e14, 1e14),
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    rows=st.lists(ROW, min_size=1, max_size=6),
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_round_trip(read, rows, delimiter, decimal, encoding, quoting):
    names, text = list(COUNTIES)[:4], io.StringIO()
    written = [
        (*row[:3], "" if row[3] is None else repr(row[3]).replace(".", decimal)) for row in rows
    ]
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows([names, *written])
    table = read(text.getvalue().encode(encoding), decimal=decimal, last_row=len(rows) + 1)
    assert contents(table) == dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))
