"""Rows of totals among the areas, and the numbers that messages give to rows."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.data import warn_of_totals
from tests.support import refused


def counties(count=30, seed=0, spread=0.7):
    rng = np.random.default_rng(seed)
    people = rng.lognormal(10, spread, count).round()
    return pd.DataFrame(
        {
            "id": [f"{1 + k % 3:02d}{2 * k + 1:03d}" for k in range(count)],
            "name": [f"Place {k}" for k in range(count)],
            "y": rng.normal(20, 3, count),
            "se": 200 / np.sqrt(people),
            "people": people,
        }
    )


AREAS = counties()
PEOPLE, MEAN = AREAS["people"].sum(), np.average(AREAS["y"], weights=AREAS["people"])
ORDINARY = {"id": "02500", "name": "Elsewhere", "y": 25.0, "se": 1.0, "people": 20_000}


def model(table, **options):
    return sa.AreaModel("y ~ 1", table, area="id", se="se", kind="mean", **options)


@pytest.mark.parametrize("place", [0, 11, 30])
@pytest.mark.parametrize(
    ("row", "evidence"),
    [
        ({"name": "TOTAL"}, "has 'TOTAL'"),
        ({"name": "All counties"}, "has 'All counties'"),
        ({"name": "Total, north"}, "has 'Total, north'"),
        ({"name": "United States"}, "has 'United States'"),
        ({"people": PEOPLE + 3}, "their sum in column 'people'"),
        ({"people": PEOPLE * 1.02, "y": MEAN}, "the others' mean"),
        ({"people": 3.3e8}, "99.8% of column 'people'"),
        ({"people": PEOPLE * 2, "id": "59"}, "its id is unlike"),
        ({"people": PEOPLE * 2, "name": None}, "alone has no 'name'"),
        ({"se": 0.1, "id": "00000"}, "precision, and its id is unlike"),
    ],
)
def test_a_total_is_found_wherever_it_stands(row, evidence, place):
    row = ORDINARY | row
    table = pd.concat([AREAS[:place], pd.DataFrame([row]), AREAS[place:]], ignore_index=True)
    with pytest.warns(sa.DataWarning, match=f"id '{row['id']}' seem.*{evidence}"):
        model(table, size="people")


def test_subtotals_are_found_by_their_sums():
    sums = AREAS.groupby(AREAS["id"].str[:2] + "000")["people"].sum().reset_index()
    with pytest.warns(sa.DataWarning, match="'01000', '02000', '03000' seem"):
        model(pd.concat([AREAS, sums.assign(name=[*"abc"], y=20.0, se=1.0)]))


@pytest.mark.parametrize("step", [1, -1])
def test_regions_that_stand_beside_their_areas(step):
    table = AREAS.assign(id=AREAS["name"])
    for head in (0, 10, 20):
        table.loc[head, "people"] = table["people"][head + 1 : head + 10].sum()
    with pytest.warns(sa.DataWarning, match="'Place 2?0', 'Place 10', 'Place 2?0' seem"):
        model(table[::step])


@pytest.mark.parametrize(
    ("ids", "named"),
    [
        (["DE", "DE1", "DE11", "DE12", "LU00"], "'DE', 'DE1' seem"),
        (["E06000001", "E92000001", "E06000002"], "id 'E92000001' seem"),
        (["0400000US01", "0500000US01001", "0500000US01003"], "id '0400000US01' seem"),
    ],
)
def test_an_agencys_higher_levels_are_known_by_their_codes(ids, named):
    with pytest.warns(sa.DataWarning, match=named):
        model(AREAS[: len(ids)].assign(id=ids))


def test_a_total_in_each_period():
    table = pd.concat([AREAS, pd.DataFrame([ORDINARY | {"people": PEOPLE}])])
    with pytest.warns(sa.DataWarning, match="id '02500' seem"):
        model(pd.concat([table.assign(year=year) for year in (1, 2, 3)]), time="year")


def test_a_total_in_a_population():
    sample = AREAS.loc[AREAS.index.repeat(3), ["id"]].assign(y=np.arange(90) % 2, all=1)
    people = pd.concat([AREAS, pd.DataFrame([ORDINARY | {"people": PEOPLE}])])
    with pytest.warns(sa.DataWarning, match="id '02500' seem"):
        sa.CellModel("y ~ 1", sample, people.assign(all=1), area="id", cells=["all"], size="people")


def test_areas_are_not_taken_for_totals():
    for seed in range(40):
        table = counties(5 + seed % 40, seed, spread=1.5).set_index("id")
        warn_of_totals(table, "people", table["y"].to_numpy(), table["se"].to_numpy() ** 2)
    capital = pd.DataFrame([ORDINARY | {"people": 3 * PEOPLE}])
    model(pd.concat([AREAS, capital]), size="people")
    model(AREAS.assign(name=["France", "Germany", *AREAS["name"][2:]]))
    model(AREAS.assign(id=[f"A{k}" for k in range(30)], sex="Total"))


def test_messages_give_the_row_in_the_file(tmp_path):
    path = tmp_path / "s.csv"
    path.write_text("A title\n\nid,w,y\na,1,2\n\nb,,3\n,2,5\nd,2,7\n")
    table = sa.read_table(path)
    with refused("'w' is missing for row 6 of 's.csv'"):
        sa.Design(table, weight="w")
    with refused("missing ids, in row 7 of 's.csv'"):
        sa.AreaModel("y ~ 1", table, area="id", se="w")
    # Once the rows have moved, only the frame's own labels are true.
    with refused("missing for row 2."):
        sa.Design(table[::-1].reset_index(drop=True), weight="w")
    with refused("missing for row 0."):
        sa.Design(table[1:].reset_index(drop=True), weight="w")
