"""Titles, headers, footnotes and totals."""

import json

import pytest

from tests.io.tables import CSV, assert_counties, contents, set_aside, values
from tests.support import refused

NAMES, _, BODY = CSV.partition("\n")


@pytest.mark.parametrize(
    "title",
    [
        "Poverty by county\n",
        "Table 1,,,,\n,,,,\n",
        "Poverty by county, age, sex, race, year, and tenure\n\n",
        "Year:,2022\nSource:,Survey\n\n",
        "# made 2024-01-01, by hand\n",
        "Place,,Poverty,,\n",
        "2022\n",
    ],
)
def test_titles_are_set_aside(read, title):
    table = read(title + CSV)
    assert_counties(table)
    assert set_aside(table)[0] == (1, "title")
    assert table.attrs["header"] == [title.count("\n") + 1]
    assert json.loads(json.dumps(table.attrs)) == table.attrs


@pytest.mark.parametrize(
    "notes",
    [
        "Source: Survey, 2022\n",
        "\n* Provisional,,,,\nSee the handbook,,,,\n",
        "Figures are rounded and may not add up to totals,,,,\n",
        "\nNotes\n1,Provisional\n",
    ],
)
def test_footnotes_are_set_aside(read, notes):
    table = read(CSV + notes)
    assert_counties(table)
    assert {reason for _, reason in set_aside(table)} == {"footnote"}


def test_what_may_be_data_is_kept_or_warned_of(read):
    assert_counties(read(CSV + "\nProvisional,,,,\n", "last_row=5"))
    assert_counties(read(CSV + "\nProvisional,,,,\n", last_row=5))
    for name in ("Bron", "Source"):
        assert values(read(f"name,y,se\na,1,2\nb,3,4\n{name},5,\n")["name"])[-1] == name
    assert values(read("name,y,se\na,,\nb,3,4\nBron,,\n")["name"]) == ["a", "b", "Bron"]
    assert len(read(CSV + "\n56001,,,,\n")) == 5
    assert len(read(",y,se\na,x,NA\nb,3,4\nc,3,4\n", missing=["x"])) == 3
    assert len(read(",y,se\na,x,-\nb,3,4\nc,3,4\n", "'x' in row 2", "dash")) == 3
    read("name,state,y\na,AL,1\nb,AL,2\n*c,AL,\n", "taken for notes")
    read(f"{NAMES}\nSouth,,,,\n{BODY}", "only a label in row 2")


def test_a_preamble_as_wide_as_the_table(read):
    table = read("Survey:,LFS\nYear:,2022\n\narea,y\na,1\nb,2\n")
    assert contents(table) == {"area": ["a", "b"], "y": [1, 2]}
    assert set_aside(table) == [(1, "title"), (2, "title")]


def test_totals(read):
    total = CSV + "Total,,1684.3,,566752\n"
    table = read(total, "Row 6")
    assert_counties(table)
    assert table.attrs["set_aside"] == [
        {"row": 6, "reason": "total", "cells": ["Total", "1684.3", "566752"]}
    ]
    assert_counties(read(total, last_row=5))
    assert len(read(total, last_row=6)) == 5
    assert len(read(total, "leaves out row 5", last_row=4)) == 3
    assert len(read(total, last_row=4, skip=[5])) == 3
    assert len(read(f"{NAMES}\n00000,Nation,,,566752\n{BODY}", "Row 2")) == 5
    assert len(read("area,n\na,1\nb,2\nTotal north,3\nc,9\n", "a total in row 4")) == 4
    assert len(read("area,sex,n\na,men,1\na,Total,3\nb,men,2\nb,Total,5\n")) == 4


def test_units_under_the_names(read):
    for units in (",,persons,persons,persons", ",,-,-,-", "Code,Place,(%),(%),(000s)"):
        text = f"{NAMES}\n{units}\n{BODY}"
        assert_counties(read(text, "skip=[2]"))
        assert_counties(read(text, skip=[2]))


def test_two_rows_that_could_be_the_header(read):
    text = f"{NAMES}\nCode,County,Estimate,Error,Population\n{BODY}"
    with refused("Rows 1", "header=2", "skip=[2]", "header=[1, 2]"):
        read(text)
    assert_counties(read(text, header=1, skip=[2]))
    assert list(read(text, header=2))[1] == "County"
    assert list(read(text, header=[1, 2]))[1] == "name County"


def test_headings_over_groups_of_columns(read):
    expected = ["area", "Men est", "Men moe", "Women est", "Women moe"]
    for top in ("area,Men,,Women,\n,est,moe,est,moe", ",Men,,Women,\narea,est,moe,est,moe"):
        assert list(read(f"{top}\na,1,2,3,4\nb,5,6,7,8\n")) == expected
    years = read(",Men,,Women,\narea,2020,2021,2020,2021\na,1,2,3,4\nb,5,6,7,8\n")
    assert values(years["Women 2020"]) == [3, 7]


def test_headers_that_are_numbers(read):
    assert list(read("Title\narea,2020,2021\na,1,2\nb,3,4\n")) == ["area", "2020", "2021"]
    assert list(read(",01,02\n01,1,0.5\n02,0.5,1\n")) == ["column_A", "01", "02"]
    assert list(read("id,1,2\n1,1,0.5\n2,0.5,1\n")) == ["id", "1", "2"]
    read("a,2000\nb,35\n", "header=0")


def test_no_header(read):
    with refused("Row 1", "header=0"):
        read(BODY)
    assert values(read(BODY, header=0)["column_E"]) == [55200, 215338, 296112, 102]


def test_repeated_and_absent_names(read):
    table = read("area,y,y,\na,1,2,3\nb,4,5,6\n", "'y' occurs 2 times", "under no name")
    assert list(table) == ["area", "y_B", "y_C", "column_D"]


def test_tables_of_text(read):
    assert contents(read("Borders\n\nfrom,to\na,b\nb,a\n")) == {
        "from": ["a", "b"],
        "to": ["b", "a"],
    }
    read("name\nAutauga\nDallas, TX\nLoving, TX\n", "taken for the header")


def test_several_tables_in_a_file(read):
    with refused("repeated in row 6", "skip=[6]"):
        read(CSV + CSV)
    with refused("repeated in row 3"):
        read("area,2020,2021\na,1,2\n" * 2, header=1, columns=["area"])
    assert len(read(CSV + CSV, skip=[6])) == 8
    both = CSV + "\nState,Label,Rate,Error,People\n01,Alabama,1,2,3\n"
    with refused("header=1 and last_row=5", "header=7"):
        read(both)
    assert_counties(read(both, header=1, last_row=5))
    assert values(read(both, header=7)["People"]) == [3]
