"""Files and options that cannot be used, and files in archives."""

import bz2
import errno
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from smallarea.common import _limits
from smallarea.io import _source
from tests.io.tables import COUNTIES, CSV, assert_counties
from tests.support import refused


def zipped(*names, text=CSV):
    with zipfile.ZipFile(held := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, text)
    return held.getvalue()


@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lzma.compress, lambda _: zipped("a.csv", "__MACOSX/._a")]
)
def test_compressed(read, pack):
    assert_counties(read(packed := pack(CSV.encode())))
    with refused("cut short"):
        read(packed[:-12])


def test_the_contents_decide_the_format(read):
    assert_counties(read(CSV.replace(",", "\t"), name="export.xls"))
    pd.DataFrame(COUNTIES).to_excel(book := io.BytesIO(), index=False)
    assert_counties(read(book.getvalue(), name="book.csv"))
    with refused("named as a stata file", 'format="csv"'):
        read(CSV, name="table.dta")
    assert_counties(read(CSV, name="table.dta", format="csv"))


def test_files_that_cannot_be_opened(read, tmp_path):
    with refused("absent.csv", "does not exist") as caught:
        read(tmp_path / "absent.csv")
    assert isinstance(caught.value, OSError)
    assert caught.value.errno == errno.ENOENT
    with refused("folder"):
        read(tmp_path)
    with refused("path must be"):
        read(None)


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf\r\n,,\r\n", "no values"),
        (b"id,y\n", "no rows of data"),
        (b"<!DOCTYPE html><p>Not found", "web page"),
        (b'[["NAME","state"],["Alabama","01"]]', "JSON"),
        (b"%PDF-1.7", "PDF"),
        (bytes(500), "neither text nor"),
        (np.random.default_rng(0).bytes(2000), "neither text nor"),
        (zipped("a.csv", "b.csv"), "'a.csv', 'b.csv'"),
        (zipped("content.xml"), "Save it as .xlsx"),
        (zipped("[Content_Types].xml"), "Excel workbook"),
        (b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "password"),
        (bytes(12) + b"\xc2\xea\x81\x60" + bytes(300), "SAS file"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_files_without_a_table(read, saved, cause):
    with refused("table.csv", cause):
        read(saved)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"format": "xlsx"}, "'excel'"),
        ({"sheet": "Data"}, "does not apply"),
        ({"encoding": "western"}, "not known"),
        ({"delimiter": ";;"}, "one character"),
        ({"decimal": ",", "thousands": ","}, "must differ"),
        ({"header": -1}, "between 1"),
        ({"header": True}, "whole number"),
        ({"header": 9}, "row 9, which is empty"),
        ({"last_row": 9}, "end in row 5"),
        ({"skip": [1, 2, 3, 4, 5]}, "no rows"),
        ({"columns": []}, "empty"),
        ({"columns": ["Name"]}, "Did you mean 'name'?"),
        ({"text": [1]}, "column names"),
        ({"text": ["pop"], "numbers": ["pop"]}, "Choose one"),
        ({"missing": {"size": [0]}}, "'size'"),
        ({"missing": [None]}, "text or numbers"),
    ],
)
def test_bad_options(read, options, cause):
    with refused(cause):
        read(CSV, **options)


@pytest.mark.parametrize(
    ("library", "start"),
    [("pyarrow.parquet", b"PAR1\x15"), ("pyreadstat", b"$FL2"), ("xlrd", b"\xd0\xcf\x11\xe0")],
)
def test_a_library_that_is_not_installed(read, monkeypatch, library, start):
    monkeypatch.setitem(sys.modules, library, None)
    with refused('pip install "smallarea[files]"'):
        read(start)


def test_what_cannot_fit_is_refused(read, monkeypatch, tmp_path):
    pd.DataFrame({"y": np.zeros(10**6)}).to_parquet(tmp_path / "zeros.parquet")
    monkeypatch.setattr(_limits, "available_memory", lambda: 20_000_000)
    large = b"a,b\n" + b"1,2\n" * 2_000_000
    for saved in (large, gzip.compress(large, 1), large[:3_000_000]):
        with refused("of memory", "plit the file"):
            read(saved)
    wide = ",".join(f"c{i}" for i in range(500)) + ("\n" + "1," * 499 + "1") * 2_000
    for saved in (wide, tmp_path / "zeros.parquet"):
        with refused("of memory", "in columns"):
            read(saved)
    assert read(wide, columns=["c7"])["c7"].sum() == 2_000


def test_a_decompression_bomb(read, monkeypatch):
    monkeypatch.setattr(_source, "_LARGE", 10**5)
    text = b"0" * 10**6
    for bomb in (
        bz2.compress(text),
        zipped("a", text=text),
        zipped("[Content_Types].xml", text=text),
    ):
        with refused("as no real table does"):
            read(bomb)
