"""Excel workbooks."""

import datetime
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlsxwriter

from tests.io.tables import COUNTIES, CSV, assert_counties, contents, set_aside, values
from tests.support import refused

ROWS = [list(COUNTIES), *map(list, zip(*COUNTIES.values(), strict=True))]


@pytest.fixture
def saved(tmp_path):
    def saved(rows=None, edit=lambda sheet: None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, each in (sheets or {"Data": rows}).items():
            sheet = book.create_sheet(name)
            for row in each:
                sheet.append(row)
        edit(sheet)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return saved


def test_a_sheet_made_for_reading(read, saved):
    rows = [["Poverty"], [], *ROWS[:3], [], *ROWS[3:], [], ["Source: the survey"]]
    table = read(saved([[None, *row] for row in rows], lambda sheet: sheet.merge_cells("B1:F1")))
    assert_counties(table)
    assert set_aside(table) == [(1, "title"), (10, "footnote")]
    assert table.attrs["empty_rows"] == 1


def test_numbers_stored_as_text(read, saved):
    assert_counties(read(saved([line.split(",") for line in CSV.splitlines()])))
    assert values(read(saved([["id", "y"], ["a", 1.234], ["b", "2,5"]]))["y"]) == [1.234, 2.5]


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        ("00000", ["01001", "35013"]),
        (r"00\-000", ["01-001", "35-013"]),
        ("0000", ["1001", "35013"]),
        ("00.00", [1001, 35013]),
        ("#,##0", [1001, 35013]),
    ],
)
def test_codes_stored_as_numbers(read, saved, shown, expected):
    def edit(sheet):
        sheet["A2"].number_format = sheet["A3"].number_format = shown

    path = saved([["code", "y"], [1001, 1], [35013, 2]], edit)
    assert values(read(path)["code"]) == expected
    assert "-" in shown or values(read(path, numbers=["code"])["code"]) == [1001, 35013]


def test_cells_of_other_kinds(read, saved):
    day = datetime.datetime(2021, 5, 9)
    rows = [
        ["id", "y", "is", "day", "age"],
        [1, 1, True, day, "0-4"],
        [2, "#DIV/0!", False, day, day],
    ]
    table = read(saved(rows), "'#DIV/0!' in row 3", "'age' mixes dates")
    assert contents(table) == {
        "id": [1, 2],
        "y": [1, None],
        "is": [True, False],
        "day": [pd.Timestamp(day)] * 2,
        "age": ["0-4", "2021-05-09"],
    }
    read(saved([["id", "y"], [12345678901234500, 1]]), "rounded its last digits")


def test_merged_cells(read, saved):
    def edit(sheet):
        for span in ("A1:A2", "B1:C1", "D1:E1", "A3:A4", "E3:E4"):
            sheet.merge_cells(span)

    rows = [["state", "Men", None, "Women"], [None, *["est", "moe"] * 2], ["a", 1, 2, 3, 4]]
    table = read(saved([*rows, [None, 5, 6, 7]], edit), "E3 are merged")
    assert contents(table) == {
        "state": ["a", "a"],
        "Men est": [1, 5],
        "Men moe": [2, 6],
        "Women est": [3, 7],
        "Women moe": [4, 4],
    }


def test_formulas(read, saved, tmp_path):
    path = saved([["id", "y", "twice"], ["a", 1, "=2*B2"], ["b", 2, "=2*B3"]])
    with refused("C2, C3", "recalculate"):
        read(path)
    assert values(read(path, columns=["y"])["y"]) == [1, 2]

    def written(*results):
        with xlsxwriter.Workbook(tmp_path / "other.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, ["id", "y"])
            for row, result in enumerate(results, 1):
                sheet.write(row, 0, row)
                sheet.write_formula(row, 1, f"=A{row + 1}-1", None, result)
        return tmp_path / "other.xlsx"

    assert values(read(written(0, 1))["y"]) == [0, 1]
    with refused("B2, B3"):
        read(written(0, 0))  # what XlsxWriter stores unless it is told the results


def test_choosing_a_sheet(read, saved):
    path = saved(Cover=[["Poverty"]], Notes=[["Year", 2022], ["By", "us"]], Empty=[], Data=ROWS)
    table = read(path)
    assert_counties(table)
    assert table.attrs["other_sheets"] == ["Cover", "Notes", "Empty"]
    hide = lambda sheet: setattr(sheet, "sheet_state", "hidden")  # noqa: E731
    assert_counties(read(saved(edit=hide, New=ROWS, Old=ROWS[:3])))
    path = saved(Old=ROWS[:3], New=ROWS)
    with refused("'Old', 'New'", "sheet="):
        read(path)
    assert_counties(read(path, sheet="New"))
    assert_counties(read(path, sheet=2))
    with refused("Did you mean 'New'?"):
        read(path, sheet="new")
    with refused("no sheet number 3"):
        read(path, sheet=3)
    with refused("sheet 'Old'", "'y'"):
        read(path, sheet="Old", columns=["y"])


def test_a_sheet_that_understates_its_size(read, saved, tmp_path):
    with zipfile.ZipFile(saved(ROWS)) as old, zipfile.ZipFile(tmp_path / "new.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"A1:E5", b"A1:B2"))
    assert_counties(read(tmp_path / "new.xlsx"))


def test_the_old_format(read, tmp_path):
    pytest.importorskip("xlrd")
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    sheet.write_merge(0, 0, 0, 4, "Poverty")
    for number, row in enumerate(ROWS, 1):
        for place, cell in enumerate(row):
            if place == 0 and number > 1:
                sheet.write(number, place, int(cell), xlwt.easyxf(num_format_str="00000"))
            else:
                sheet.write(number, place, cell)
    book.save(tmp_path / "old.xls")
    assert_counties(read(tmp_path / "old.xls"))
    with refused("cut short"):
        read((tmp_path / "old.xls").read_bytes()[:2000])
