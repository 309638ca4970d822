"""Ids that nearly match are shown in pairs, and a graph says what it holds and what it may lack."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.data import Graph, Grouping, match
from tests.support import real_data, refused


def matched(ours, theirs):
    ours, theirs = pd.Index(ours), pd.Index(theirs)
    return match(ours, theirs, ours="ours", theirs="theirs", remedy="Mend it.", tolerated=theirs)


def model(ids, *effects, **options):
    data = pd.DataFrame({"id": ids, "y": np.arange(len(ids)) % 4 + 1.0, "se": 1.0})
    if "time" in options:
        data["year"] = np.repeat([2016, 2017], len(ids) // 2)
    return sa.AreaModel("y ~ 1", data, area="id", se="se", effects=effects, **options)


@pytest.mark.parametrize(
    ("ours", "theirs", "cause"),
    [
        ("Doña Ana", "DONA ANA", "accents"),
        ("Łódź", "Lodz", "accents"),
        ("St. Mary\u2019s", "Saint Marys", "punctuation"),
        ("Upper-Vale", "Upper Vale", "punctuation"),
        ("Brighton & Hove", "Brighton and Hove", "abbreviation"),
        ("DeKalb", "De Kalb", "punctuation"),
        ("E01", "E1", "padding"),
    ],
)
def test_another_spelling_is_named(ours, theirs, cause):
    with refused(cause, f"{ours!r} in ours is {theirs!r} in theirs"):
        matched(["Kent", ours], ["Avon", theirs, "Kent"])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("Autauga County, Alabama", "Autauga, AL"),
        ("Middlesborough", "Middlesbrough"),
        ("0500000US01001", "01001"),
        ("60601", "601"),
        ("46102", "46113"),
        ("Oglala Lakota County", "Shannon County"),
    ],
)
def test_a_likely_pair_is_offered_beside_the_other_side(ours, theirs):
    with refused(f"not in ours: {theirs!r}, 'Avon'.", f"pairs: {ours!r} ~ {theirs!r}.", "Mend"):
        matched(["Kent", ours], ["Avon", theirs, "Kent"])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("1.1", "11"), ("-1", "1"), ("1-11", "11-1"), ("<5", "5"), ("Ward 12", "Ward 13")],
)
def test_different_numbers_are_not_paired(ours, theirs):
    with pytest.raises(sa.InputError) as raised:
        matched([ours], [theirs])
    assert "~" not in str(raised.value)
    assert "differ only" not in str(raised.value)


def test_ids_of_several_parts_are_paired_by_part():
    with refused("'46102' ~ '46113'", "Oglala Lakota"):
        matched([("46102", 1), ("46102", 2)], [("46113", 1), ("46113", 2)])


def test_new_counties_are_explained_by_an_old_graph():
    graph = Graph.read(real_data("county_adjacency/edges.csv", dtype=str), "fips")
    ids = pd.Index(real_data("acs_county/poverty_2023.csv", dtype=str)["fips"])
    with refused("planning regions", "'02158' ~ '02270'", "Valdez-Cordova", "'09001'"):
        graph.covering(ids, False, "fips")
    with pytest.warns(sa.DataWarning, match="made islands.*planning regions"):
        graph.covering(ids, True, "fips")
    graph.covering(ids, ids.difference(graph.ids), "fips")


@pytest.mark.parametrize("twin", ["00100", 100, "100.0", "100 "])
def test_padding_that_differs_within_a_column_is_reported(twin):
    with pytest.warns(sa.DataWarning, match="differ only in.*100"):
        Grouping.of(pd.DataFrame({"id": ["100", "200", twin, "200"]}), "id")


def test_a_name_that_is_respelt_between_periods_is_reported():
    with pytest.warns(sa.DataWarning, match="'Doña Ana' ~ 'Dona Ana'|'Dona Ana' ~ 'Doña Ana'"):
        model(["Doña Ana", "Luna", "Taos", "Dona Ana", "Luna", "Taos"], time="year")


def test_areas_with_like_names_draw_no_warning():
    ids = ["Habo", "Håbo", "101.1", "101.01", "1011", "a1", "A1"]
    model(ids)
    model(ids * 2, time="year")


def test_a_misspelt_area_is_never_made_an_island():
    graph = {"Ashby": ["Upper Vale"], "Brill": ["Ashby"]}
    with refused("'Upper-Vale' in column 'id' is 'Upper Vale'"):
        model(["Ashby", "Brill", "Upper-Vale"], sa.BYM2("id", graph, islands=True))


def test_pieces_and_islands_are_printed_and_recorded():
    graph = {0: [1], 2: [3, 4], 5: []}
    built = model(range(7), sa.SAR("id", graph, islands=[6]))
    text = "7 areas, in 2 connected pieces (3 with 2, 2 with 0) and 2 islands (5, 6)"
    assert text in repr(built)
    assert text in built._neighbours["neighbours"]


def tiles(gaps):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    boxes = [
        shapely.box(k // 3 + gap, k % 3 + gap, k // 3 + 1 - gap, k % 3 + 1 - gap)
        for k, gap in enumerate(gaps)
    ]
    return geopandas.GeoDataFrame({"id": range(len(gaps))}, geometry=boxes)


@pytest.mark.parametrize("gaps", [[1e-7] * 9, [0] * 8 + [1e-5], [0, 0] + [0.02] * 7])
def test_the_advised_snap_restores_a_map_with_gaps(gaps):
    with pytest.warns(sa.DataWarning, match="snap=") as raised:
        Graph.read(tiles(gaps), "id").covering(pd.RangeIndex(9), False, "id")
    snap = float(str(raised[0].message).split("snap=")[1].split(";")[0])
    places = np.array(np.divmod(np.arange(9), 3)).T
    queen = np.abs(places[:, None] - places).max(axis=2) == 1
    effect = sa.BYM2("id", tiles(gaps), snap=snap)
    np.testing.assert_array_equal(effect._graph.weights.toarray(), queen)
    assert "1 connected piece, with no island" in repr(model(range(9), effect))
    assert not Graph.read(tiles(gaps), "id", 0).doubt


def test_corners_that_almost_meet_are_no_gap():
    shapes, shapely = tiles([0] * 4), pytest.importorskip("shapely")
    corners = [(0, 0, 1, 1), (1, 0, 2, 1), (0, 1, 1.0001, 2), (1.0001, 1, 2, 2)]
    graph = Graph.read(shapes.set_geometry([shapely.box(*each) for each in corners]), "id")
    assert (graph.doubt, graph.weights.nnz) == ("", 10)


@pytest.mark.parametrize(("snap", "words"), [(10, "far apart"), (-1, "at least"), ("1", "least")])
def test_a_senseless_snap_is_refused(snap, words):
    with refused(words):
        sa.BYM2("id", tiles([0] * 4), snap=snap)
    with refused("not a map"):
        sa.BYM2("id", {0: [1]}, snap=snap)


@pytest.mark.parametrize("state", ["01", "35"])
@pytest.mark.parametrize("year", [2010, 2023, 2025])
def test_the_county_adjacency_file_is_read_as_published(tmp_path, year, state):
    ids = [f"{state}00{k}" for k in (1, 3, 5, 7)]
    expected = np.array([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]])
    lines = [] if year == 2010 else ["County Name|County GEOID|Neighbor Name|Neighbor GEOID"]
    for k, county in enumerate(ids):
        others = [ids[j] for j in range(4) if expected[k, j] or (j == k and year < 2025)]
        for place, other in enumerate(others or [""]):
            ours, theirs = (f"Doña {each} County, NM" if each else "" for each in (county, other))
            if year == 2010:
                start = "\t" if place else f'"{ours}"\t{county}'
                lines.append(f'{start}\t"{theirs}"\t{other}')
            else:
                lines.append(f"{ours}|{county}|{theirs}|{other}" + "|12.5" * (year == 2025))
    lines[0] += "|Length" * (year == 2025)
    path = tmp_path / "county_adjacency.txt"
    path.write_text("\n".join(lines) + "\n", "latin-1" if year == 2010 else "utf-8")
    graph = Graph.read(sa.read_table(path), "fips")
    assert [str(each).zfill(5) for each in graph.ids] == ids
    np.testing.assert_array_equal(graph.weights.toarray(), expected)
