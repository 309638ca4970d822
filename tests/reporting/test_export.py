import io
import json
import sys

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.reporting import _export
from tests.reporting.support import HOSTILE, exact
from tests.support import refused

FORMATS = ["csv", "parquet", "xlsx"]
openpyxl = pytest.importorskip("openpyxl")


def written(estimates, format, **options):
    file = io.BytesIO()
    estimates.export(file, format=format, **options)
    return io.BytesIO(file.getvalue())


def read_back(estimates, format, **options):
    file, text = written(estimates, format, **options), {"id": str, "area": str}
    if format == "parquet":
        return pd.read_parquet(file)
    if format == "csv":
        return pd.read_csv(file, dtype=text)
    return pd.read_excel(file, dtype=text, engine="openpyxl")


@pytest.mark.parametrize("format", FORMATS)
def test_the_file_holds_the_summary(fit, format):
    published = fit.estimates.benchmark(0.19)
    table = read_back(published, format, level=0.8, label="n")
    expected = published.summary(0.8).reset_index()
    assert list(table)[:3] == ["id", "n", "estimate"]
    pd.testing.assert_frame_equal(table[list(expected)], expected, rtol=1e-14, check_dtype=False)


def test_flags_follow_the_limits():
    estimates = exact([100, 100, 100, -100, 0, 100], [14.9, 15.1, 30.1, 10, 0, 0])
    usual, strict = (
        read_back(estimates, "csv", cv_limits=each) for each in [(0.15, 0.3), [0.1 + 1e-9, 0.15]]
    )
    assert (
        "/".join(usual["reliability"]) == "reliable/caution/unreliable/reliable/not rated/reliable"
    )
    assert "/".join(strict["reliability"][:4]) == "caution/unreliable/unreliable/reliable"
    assert np.isnan(usual["cv"][4])


def test_a_cv_on_a_limit_gets_the_better_flag():
    estimates = exact([100, 100], [10, 20])
    table = read_back(estimates, "csv", cv_limits=tuple(estimates.summary()["cv"]))
    assert list(table["reliability"]) == ["reliable", "caution"]


@pytest.mark.parametrize("format", FORMATS)
def test_an_uncertain_zero_has_no_cv_and_is_unreliable(format):
    draws = np.tile([-1.0, 1.0], 10).reshape(1, 20, 1)
    row = read_back(sa.Estimates(draws, pd.DataFrame(index=["a"])), format).iloc[0]
    assert (row["id"], row["estimate"], row["reliability"]) == ("a", 0, "unreliable")
    assert pd.isna(row["cv"])


def test_an_impossible_value_is_unreliable_whatever_its_cv(fit):
    with pytest.warns(sa.DataWarning):
        table = read_back(fit.estimates.benchmark(0.95), "csv", cv_limits=(2, 2))
    assert 0 < (table["estimate"] > 1).sum() < len(table)
    assert list(table["reliability"] == "unreliable") == list(table["estimate"] > 1)


def test_changes_keep_their_levels_and_are_not_rated(panel_fit):
    table = read_back(panel_fit.estimates.change(), "xlsx")
    assert list(table.iloc[0, :3]) == ["001", 2021, "y"]
    assert set(table["reliability"]) == {"not rated"}


def test_blocks(block_fit):
    table = read_back(block_fit.blocks, "xlsx", label="county").set_index("id")
    np.testing.assert_allclose(table["upper"], block_fit.blocks.summary()["upper"])
    assert table["county"].to_dict() == block_fit.blocks.areas["county"].to_dict()


def test_a_workbook_keeps_text_as_text():
    texts = [*HOSTILE, "01001", "1e5", "TRUE", "{=A1}", "@x"]
    estimates = exact([9] * len(texts), 1, pd.Index(texts, name="=id"), name=texts[::-1])
    sheet = openpyxl.load_workbook(written(estimates, "xlsx", label="name"))["Estimates"]
    assert [cell.value for cell in sheet["A"]] == ["=id", *texts]
    assert [cell.value for cell in sheet["B"][1:]] == texts[::-1]
    assert {(cell.data_type, cell.hyperlink) for cell in sheet["A"] + sheet["B"]} == {("s", None)}


def test_a_workbook_keeps_every_digit_of_a_long_id():
    estimates = exact([9], 1, pd.Index([1234567890123456789], name="block"))
    assert (
        openpyxl.load_workbook(written(estimates, "xlsx")).active["A2"].value
        == "1234567890123456789"
    )


def test_csv_disarms_formulas_aloud_and_changes_nothing_else():
    formulas = ["=1+1", "@SUM(A1)", "-2+3", " =A1", "+cmd|x"]
    others = ["01001", "-18", "+65", "-", "a=b", "Zürich", 'a "b", c\nd']
    estimates = exact([9] * 12, 1, pd.Index(formulas + others, name="area"))
    with pytest.warns(sa.DataWarning, match=r"'=1\+1', '@SUM"):
        table = read_back(estimates, "csv")
    assert list(table["area"]) == [f"'{each}" for each in formulas] + others
    assert list(read_back(estimates, "parquet")["area"]) == formulas + others


def test_csv_has_a_byte_order_mark_only_where_excel_needs_it():
    for name, start in [("Bern", b'"id"'), ("Zürich", b'\xef\xbb\xbf"id"')]:
        assert written(exact([9], 1, pd.Index([name])), "csv").read().startswith(start)


@pytest.mark.parametrize("format", FORMATS)
def test_ids_of_any_type_and_name(format):
    levels = [
        ["a", 2],
        pd.period_range("2020Q1", periods=2, freq="Q"),
        pd.to_datetime(["2020-03-01"] * 2),
    ]
    table = read_back(
        exact([9, 8], 1, pd.MultiIndex.from_arrays(levels, names=["sd", None, "day"])), format
    )
    assert table.iloc[1, :3].astype(str).to_dict() == {
        "sd_id": "2",
        "id_2": "2020Q2",
        "day": "2020-03-01",
    }
    np.testing.assert_allclose(table["sd"], 1)


def test_notes_say_how_the_figures_were_made(fit):
    parquet, published = pytest.importorskip("pyarrow.parquet"), fit.estimates.benchmark(0.19)
    options = {"level": 0.9, "cv_limits": (0.166, 0.333)}
    about = dict(openpyxl.load_workbook(written(published, "xlsx", **options))["About"].values)
    metadata = parquet.read_schema(written(published, "parquet", **options)).metadata
    assert about.items() > dict(json.loads(metadata[b"smallarea"])).items()
    assert about["Flag: caution"] == "CV over 16.6%, and at most 33.3%"
    assert (about["Seed"], about["Option: link"], about["Intervals"][:3]) == ("1", "logit", "90%")
    assert "0.19" in about["Benchmark"]


@pytest.mark.parametrize("format", FORMATS)
def test_the_suffix_sets_the_format_and_equal_inputs_give_equal_bytes(fit, format, tmp_path):
    path = tmp_path / f"out.{format.upper()}"
    fit.estimates.export(path)
    assert path.read_bytes() == written(fit.estimates, format).read()
    assert list(tmp_path.iterdir()) == [path]


def test_a_workbook_carries_no_time_of_writing(fit):
    assert openpyxl.load_workbook(written(fit.estimates, "xlsx")).properties.modified.year == 2000


@pytest.mark.parametrize(
    ("name", "options", "fragment"),
    [
        ("a.txt", {}, "does not tell the format"),
        ("a.csv", {"format": "xlsx"}, "contradicts"),
        ("a", {"format": "excel"}, "'xlsx'"),
        ("a.csv", {"cv_limits": (15, 30)}, "0.15 for 15%"),
        ("a.csv", {"cv_limits": (0.3, 0.15)}, "smaller limit first"),
        ("a.csv", {"cv_limits": 0.3}, "two numbers"),
        ("a.csv", {"cv_limits": (0.1, (0.2, 0.3))}, "finite number"),
        ("a.csv", {"level": 95}, "0.95 for 95%"),
        ("a.csv", {"label": "stat"}, "Did you mean 'state'"),
        ("absent/a.csv", {}, "folder does not exist"),
    ],
)
def test_refusals_write_nothing(fit, tmp_path, name, options, fragment):
    with refused(fragment):
        fit.estimates.export(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_further_refusals(fit, monkeypatch):
    with refused("An open file", "format="):
        fit.estimates.export(io.BytesIO())
    with refused("'wb'"):
        fit.estimates.export(io.StringIO(), format="csv")
    with refused("'name'", "40,000 characters"):
        written(exact([1], 1, name=["x" * 40_000]), "xlsx", label="name")
    monkeypatch.setattr(_export, "_MOST_ROWS", 11)
    with refused("holds 11 rows", ".parquet"):
        written(fit.estimates, "xlsx")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with refused("pip install"):
        written(fit.estimates, "parquet")


@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
def test_a_workbook_carries_its_verdict(fit):
    published = fit.estimates.benchmark(0.4).aggregate("state")
    about = dict(openpyxl.load_workbook(written(published, "xlsx"))["About"].values)
    verdict = fit.verdict(published)
    assert (about["Verdict"], verdict.status) == (verdict.headline, "unfit")
    assert tuple(text for name, text in about.items() if "Reason" in name) == verdict.reasons
    assert about["Partly sampled"].startswith("01. ")
