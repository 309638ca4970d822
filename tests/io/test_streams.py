"""A file that is read in chunks gives what `read_table` gives, or a clear error."""

import bz2
import decimal
import gzip
import lzma
import os
import pickle
import warnings
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_equal

import smallarea as sa
from smallarea.io import _delimited, _text_stream
from smallarea.storage import fingerprint
from tests.census_support import gathered, tables
from tests.census_support import read as census_of

ROWS = 1500


@pytest.fixture(autouse=True)
def short_blocks(monkeypatch):
    monkeypatch.setattr(_text_stream, "_BLOCK", 4001)
    monkeypatch.setattr(_text_stream, "_MOST_VALUES", 200)
    monkeypatch.setattr(_delimited, "MANY_ROWS", 100)


def streamed(path, **options):
    file = sa.CensusFile.of(path, **options)
    chunks = list(file.chunks(file.columns, 97))
    assert len(chunks) > 5
    return pd.concat(chunks)


def text(usual="{}", late="7", separator=",", at=1400, end="\n"):
    """The middle column is written in the `usual` way, but for one row."""
    rows = [(n, late if n == at else usual.format(n), "ab"[n % 2]) for n in range(2, ROWS + 2)]
    return "".join(separator.join(map(str, row)) + end for row in [("row", "x", "kind"), *rows])


def assert_as_whole(path, **options):
    def outcome(reader):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return reader(path, **options), [str(each.message) for each in caught]

    (whole, expected), (found, doubts) = outcome(sa.read_table), outcome(streamed)
    pd.testing.assert_frame_equal(found.reset_index(drop=True), whole, check_exact=True)
    assert doubts == expected
    return found


@pytest.mark.parametrize("at", [2, 700, ROWS + 1])
@pytest.mark.parametrize(
    ("usual", "late", "separator"),
    [
        ("{}", "007", ","),
        ("{}", "0.1", ","),
        ("{}", "3.0", ","),
        ("{}", "NA", ","),
        ("{}", "", ","),
        ("{}", "2A", ","),
        ("{}", "12E3", ","),
        ("{}", "12345678901234567890", ","),
        ("{}", "1,5", ";"),
        ("{}.25", "1e-05", "\t"),
        ("1,234", "0,5", ";"),
        ("1.234", "1.234,5", ";"),
        ("", "4", ","),
        ("0{}", "10", "|"),
        ("TRUE", "false", ","),
        ("TRUE", "", ","),
        ("01/02/2020", "13/02/2020", ","),
        ('"a,\n{}"', '"say ""b"""', ","),
        ("a{}", '5" pipe', ","),
    ],
)
def test_one_row_anywhere_can_settle_a_type(tmp_path, usual, late, separator, at):
    (path := tmp_path / "c.csv").write_text(text(usual, late, separator, at))
    found = assert_as_whole(path)
    assert (found.index == found["row"]).all()


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    (path := tmp_path / "c.csv").write_bytes(text("a", "Zürich", end=end).encode(encoding))
    assert assert_as_whole(path)["x"][1400] == "Zürich"


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("Census of 2021\n\n", "\nSource: the office\n"),
        ("sep=,\n", "Total,1,\n"),
        ("", ",,\n" * 50),
    ],
)
def test_titles_notes_and_totals(tmp_path, before, after):
    (path := tmp_path / "c.csv").write_text(before + text() + after)
    found = assert_as_whole(path)
    assert len(found) == ROWS
    assert (found.index == found["row"] + before.count("\n")).all()


@pytest.mark.parametrize(
    "options",
    [
        {"text": ["x"]},
        {"missing": {"x": [900]}},
        {"skip": [5, 1200], "last_row": ROWS + 1},
        {"columns": ["kind", "row"]},
        {"encoding": "cp1250", "decimal": ",", "delimiter": ";"},
    ],
)
def test_options(tmp_path, options):
    (path := tmp_path / "c.csv").write_text(text(separator=";"))
    assert_as_whole(path, **options)


def test_a_delimiter_at_the_end_of_each_row(tmp_path):
    (path := tmp_path / "c.csv").write_text(text(end=",\n"))
    assert list(assert_as_whole(path)) == ["row", "x", "kind"]


def zipped(path, data):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("census.csv", data)


@pytest.mark.parametrize("packer", [gzip, bz2, lzma, None])
def test_compressed_files_whole_and_cut(tmp_path, packer):
    path, data = tmp_path / "c.packed", text().encode()
    path.write_bytes(packer.compress(data)) if packer else zipped(path, data)
    assert_as_whole(path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(sa.InputError, match=r"c\.packed.*damaged or cut short"):
        streamed(path)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (text()[:-3], "ends in the middle of row 1501"),
        (text()[:-9], "ends in the middle of row 1501"),
        (text(late='"open'), "Line 1400 opens a quotation mark"),
        (text(late="1,2,3"), "Row 1400 has 5 fields"),
        (text() + text(), "header is repeated in row 1502"),
        (text("1,234", "2,345", ";"), "does not show whether that is a decimal mark"),
        (text("1.5", "2,5", ";"), r"both decimal points .* \('2,5' in row 1400\)"),
        ("row,x\n", "no rows of data"),
        ("", "It is empty"),
    ],
    ids=lambda value: value[-20:],
)
def test_broken_text_is_refused(tmp_path, contents, message):
    (path := tmp_path / "c.csv").write_text(contents)
    with pytest.raises(sa.InputError, match=message):
        streamed(path)


def test_a_last_row_without_a_line_end_is_doubted(tmp_path):
    (path := tmp_path / "c.csv").write_text(text()[:-1])
    with pytest.warns(sa.DataWarning, match=r"last row, 1501 .* has no line end"):
        assert len(streamed(path)) == ROWS
    assert len(streamed(path, last_row=1501)) == ROWS
    with pytest.raises(sa.InputError, match="the values end before it"):
        streamed(path, last_row=1502)


def test_a_column_that_is_not_read_does_no_harm(tmp_path):
    (path := tmp_path / "c.csv").write_text(text("1,234", "2,345", ";"))
    file = sa.CensusFile.of(path)
    assert sum(map(len, file.chunks(["row"], 100))) == ROWS
    assert list(file.preview(10)) == ["row", "kind"]


def test_parquet_has_the_types_of_the_whole(tmp_path):
    n = np.arange(ROWS)
    table = pd.DataFrame(
        {
            "id": [f" {each:05}" for each in n],
            "level": pd.Categorical(np.where(n < 1400, "low", "high"), ["low", "high", "unused"]),
            "code": [decimal.Decimal(10**20 if each == 1400 else int(each)) for each in n],
            "x": (n / 7).astype("float32"),
        },
        pd.RangeIndex(5, ROWS + 5, name="household"),
    )
    table.to_parquet(path := tmp_path / "c.parquet", row_group_size=400)
    assert list(assert_as_whole(path).index) == list(n + 1)


@pytest.mark.parametrize("form", ["parquet", "polars", "csv", "csv.gz", "parts", "partitions"])
def test_a_file_gives_the_households_of_its_table(tmp_path, form):
    sample, census = (each.assign(area=each["area"].map("{:02}".format)) for each in tables())
    path = tmp_path / f"census.{form}"
    if form == "parquet":
        census.to_parquet(path, row_group_size=100)
    elif form == "polars":
        pl.from_pandas(census).cast({"area": pl.Categorical}).write_parquet(path)
    elif form == "parts":
        path.mkdir()
        (path / "_SUCCESS").touch()
        for number, part in census.groupby(census.index // 90):
            part.to_parquet(path / f"part-{number}.parquet")
    elif form == "partitions":
        census = census.sort_values("area", kind="stable")
        pq.write_to_dataset(pa.Table.from_pandas(census, preserve_index=False), path, ["area"])
    else:
        census.to_csv(path, index=False, sep=";", decimal=",")
    found, expected = (
        census_of(sample, each, effects=[sa.IID("cluster")])
        for each in (sa.CensusFile.of(path), census)
    )
    request = ["area", ["region", "roof"], None], "members", ["line"]
    assert_equal(gathered(found, *request), gathered(expected, *request))
    ours, theirs = (each.groups("area", "members").table for each in (found, expected))
    assert ours.to_dict() == theirs.to_dict()
    assert "region" in ours


@pytest.mark.parametrize(
    ("name", "rows"),
    [("c.csv", "row 702"), ("c.parquet", "row 701"), ("c/b.parquet", r"\('b.parquet', 701\)")],
)
def test_errors_give_the_files_own_rows(tmp_path, name, rows):
    sample, census = tables()
    census.loc[700, "x"] = np.nan
    (path := tmp_path / name).parent.mkdir(exist_ok=True)
    census.to_csv(path, index=False) if name == "c.csv" else census.to_parquet(path)
    with pytest.raises(sa.InputError, match=f"'x' is missing for .*{rows}"):
        census_of(sample, sa.CensusFile.of(tmp_path / name.split("/")[0]))


def test_a_stray_word_among_numbers_is_blamed(tmp_path):
    sample, census = tables()
    census["x"] = census["x"].astype(object).mask(census.index == 700, "refused")
    census.to_csv(path := tmp_path / "c.csv", index=False)
    with pytest.raises(sa.InputError, match=r"'x' has text .*: 'refused' in row 702\."):
        census_of(sample, sa.CensusFile.of(path))


def test_broken_parquet_is_refused(tmp_path):
    census, path = tables()[1], tmp_path / "a.parquet"
    census.to_parquet(path, row_group_size=200, write_page_checksum=True)
    data = path.read_bytes()
    for broken in (data[: len(data) // 2], data[:8000] + bytes(300) + data[8300:]):
        path.write_bytes(broken)
        with pytest.raises(sa.InputError, match=r"a\.parquet.*damaged or cut short"):
            streamed(path)
    path.write_bytes(data)
    for other, message in (
        (census.drop(columns="x"), "In 'b.parquet': It lacks the column 'x'"),
        (census.astype({"area": str}), "'area' has several types"),
    ):
        other.to_parquet(tmp_path / "b.parquet")
        with pytest.raises(sa.InputError, match=message):
            streamed(tmp_path)


def test_what_cannot_be_streamed_is_refused(tmp_path):
    with pytest.raises(sa.InputError, match="no files of data"):
        sa.CensusFile.of(tmp_path)
    with pytest.raises(sa.FileError, match="does not exist"):
        sa.CensusFile.of(tmp_path / "absent.csv")
    tables()[1].head().to_excel(path := tmp_path / "c.xlsx")
    assert not sa.CensusFile.can_stream(path)
    with pytest.raises(sa.InputError, match="read it whole with read_table"):
        streamed(path)


def test_a_file_is_known_by_its_contents(tmp_path):
    (path := tmp_path / "c.csv").write_text(text())
    os.utime(path, (0, 0))
    file = sa.CensusFile.of(path)
    assert (str(file), file.columns) == ("c.csv", ["row", "x", "kind"])
    path.touch()
    chunks = pickle.loads(pickle.dumps(file)).chunks(["x"], 100)
    next(chunks)
    path.write_text(text(late="8"))
    for reading in (chunks, file.chunks(["x"], 100)):
        with pytest.raises(sa.InputError, match="not those of the census that the model read"):
            next(reading)
    assert fingerprint(sa.CensusFile.of(path)) != fingerprint(file)
    path.unlink()
    with pytest.raises(sa.InputError, match="The census is not there"):
        file.preview(1)
