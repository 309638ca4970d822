"""What each column becomes."""

import pandas as pd
import pytest

from tests.io.tables import contents, values
from tests.support import refused


@pytest.fixture
def column(read):
    def column(cells, *warns, **options):
        rows = "".join(f"a{index};{cell}\n" for index, cell in enumerate(cells))
        return values(read("id;y\n" + rows, *warns, **options)["y"])

    return column


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "2,000"], [1234.5, 2000]),
        (["1.234,5", "2.000"], [1234.5, 2000]),
        (["1.234.567", "2.000"], [1234567, 2000]),
        (["0,125", "2,000"], [0.125, 2]),
        (["1234.567", "2.000"], [1234.567, 2]),
        (["1\u2019234.5", "12,34,567"], [1234.5, 1234567]),
        (["\u22125", "+5", ".5", "\uff11\uff12", "\u0663"], [-5, 5, 0.5, 12, 3]),
        (["1,5E-03", "2e3"], [0.0015, 2000]),
        (["$1,200.50", "-$3"], [1200.5, -3]),
        (["1", "NA", "n/a", ".", "..", ":", "#N/A", "NULL"], [1, *[None] * 7]),
        (["0.1234567890123456789", "1e-320"], [0.12345678901234568, 1e-320]),
        (["TRUE", "FALSE", "NA"], [True, False, None]),
    ],
)
def test_numbers(column, cells, expected):
    assert column(cells) == expected


@pytest.mark.parametrize(
    "cells",
    [
        ["10", "01"],
        ["01.10", "10.10"],
        ["12345678901234567", "12345678901234568"],
        ["01", "2A", "NA"],
        ["NA", "NA"],
        ["None", "Some", "null"],
        ["2021-02-30", "2021-02-01"],
        ["0-4", "5-9", "85+"],
    ],
)
def test_text_stays_as_written(column, cells):
    assert column(cells) == cells


@pytest.mark.parametrize("odd", ["(5)", "5-", "<5", "5\xb9", "about 5", "12E3", "1,23,4", "5%"])
def test_text_among_numbers_is_not_guessed_at(column, odd):
    assert column(["1", odd, "3"], "in row 3") == ["1", odd, "3"]
    assert column(["1", odd, "3"], missing=[odd]) == [1, None, 3]
    with refused("'y'", "row 3", "missing"):
        column(["1", odd, "3"], numbers=["y"])


@pytest.mark.parametrize(("mark", "other"), [".,", ",."])
def test_a_mark_before_three_digits_is_ambiguous(column, mark, other):
    cells = ["7", f"1{mark}234"]
    with refused("'y'", "row 3", 'decimal="."', 'decimal=","'):
        column(cells)
    assert column(cells, decimal=mark) == [7, 1.234]
    assert column(cells, decimal=other) == column(cells, thousands=mark) == [7, 1234]


def test_the_rest_of_the_table_settles_a_mark(read, column):
    assert values(read("a;b\n1,5;1.234\n")["b"]) == [1234]
    assert values(read("a,b\n1,1.234\n")["b"]) == [1.234]
    for text in ('a,b\n1,"1,234"\n', 'a,b\n"1,5",1.234\n', "a;b;c\n1,5;1.234;1.5\n"):
        with refused("'b'", "decimal="):
            read(text)
    read('a,b\n"1,5",1.5\n', "'a' was read with decimal commas")
    with refused("both decimal points ('1.5' in row 2)", "'2,5' in row 3"):
        column(["1.5", "2,5"])
    assert column(["1.5", "2.5"], "Check decimal", decimal=",") == ["1.5", "2.5"]


def test_doubtful_values(column):
    assert column(["1", "-"], "dash means zero") == [1, None]
    assert column(["1", "#DIV/0!"], "'#DIV/0!' in row 3") == [1, None]
    assert column(["12.5%", "7 %"], "divided by 100") == [0.125, 0.07]
    assert column(["12.5%"], numbers=["y"]) == [0.125]
    column(["1.23457E+11"], "rounded its last digits")
    column(["Bern", "bern"], "differ only in case")
    column(["5", "-666666666"], "Census Bureau")


def test_na_in_text_beside_na_in_numbers(read):
    text = "place,sex,y\nNA,F,1\nZA,NA,NA\n"
    assert values(read(text, "kept as text")["sex"]) == ["F", "NA"]
    expected = {"place": ["NA", "ZA"], "sex": ["F", None], "y": [1, None]}
    assert contents(read(text, text=["place"], missing=["NA"])) == expected


def test_options_for_columns(read):
    text = "id,age,income\n99,99,0012\n7,30,-9.0\n"
    table = read(text, text="id", numbers="income", missing={"age": [99], "income": [-9]})
    assert contents(table) == {"id": ["99", "7"], "age": [None, 30], "income": [12, None]}
    assert table.attrs["missing"] == {"age": ["99"], "income": ["-9"]}
    assert list(read(text, columns=["age", "id"])) == ["age", "id"]


@pytest.mark.parametrize(
    "cells",
    [
        ["2021-03-04", "2021-11-25"],
        ["04/03/2021", "25/11/2021"],
        ["3/4/2021 0:00", "11/25/2021 0:00"],
        ["04.03.2021", "25.11.2021"],
        ["04MAR2021", "25 November 2021"],
    ],
)
def test_dates(column, cells):
    assert column([*cells, ""]) == [pd.Timestamp(2021, 3, 4), pd.Timestamp(2021, 11, 25), None]


def test_doubtful_dates(read, column):
    assert column(["01/02/2024"], "the day or the month") == ["01/02/2024"]
    read("id,date\na,44259\n", "a spreadsheet's dates")
