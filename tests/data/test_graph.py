"""Every form of a graph gives the same matrix, and a doubtful one is refused."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from smallarea.data._graph import Graph
from tests.support import real_data, refused

IDS = ["01", "02", "03", "04"]  # a path, and an island
PATH = np.array([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]], float)
EDGES = {"from": ["03", "01", "04"], "to": ["02", "02", None]}
NEIGHBOURS = {"04": [], "02": ["03", "01"], "01": ["02"], "03": ["02"]}
SQUARE = pd.DataFrame(PATH, index=IDS, columns=IDS)


def edges(*rows):
    return pd.DataFrame(rows, columns=["from", "to", "weight"][: len(rows[0])])


def assert_is(graph, ids=IDS, matrix=PATH):
    assert graph.ids.tolist() == ids
    assert graph.weights.has_sorted_indices
    assert (graph.weights.data > 0).all()
    np.testing.assert_array_equal(graph.weights.toarray(), matrix)


@pytest.mark.parametrize(
    "form",
    [
        pd.DataFrame(EDGES),
        pd.DataFrame(EDGES).fillna("").assign(note="x"),
        pd.DataFrame(EDGES).astype("category").set_axis(["a", "b"], axis="columns"),
        pd.DataFrame(EDGES).assign(weight=[1, 1, None]).set_index(["from", "to"]),
        pl.DataFrame(EDGES),
        pa.table(EDGES),
        (PATH[::-1, ::-1], IDS[::-1]),
        (sparse.csr_matrix(np.triu(PATH)), np.array(IDS)),
        SQUARE.iloc[[2, 0, 3, 1], ::-1],
        NEIGHBOURS,
    ],
)
def test_forms_agree(form):
    graph = Graph.read(form, "id")
    assert_is(graph)
    assert Graph.read(graph, "id") is graph


def test_two_by_two_tables_are_told_apart():
    assert_is(Graph.read(SQUARE.iloc[:2, :2], "id"), IDS[:2], PATH[:2, :2])
    assert_is(Graph.read(pd.DataFrame({"a": [1, 2], "b": [2, 3]}), "id"), [1, 2, 3], PATH[:3, :3])


def test_an_island_leaves_integer_ids_integers():
    assert Graph.read(edges((1, 2), (3, None)), "id").ids.dtype.kind == "i"


@pytest.mark.long
def test_libpysal_keeps_its_ids_weights_and_islands():
    graph = pytest.importorskip("libpysal.graph").Graph.from_dicts(NEIGHBOURS).transform("r")
    weights = pytest.importorskip("libpysal.weights").W(NEIGHBOURS, silence_warnings=True)
    weights.transform = "r"
    for form in graph, weights, graph.adjacency.reset_index():
        assert_is(Graph.read(form, "id"), IDS, PATH / [[1], [2], [1], [1]])


def test_polygons_that_share_a_corner_are_neighbours():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    boxes = [shapely.box(x, y, x + 1, y + 1) for x, y in [(9, 9), (2, 1), (1, 1), (0, 0)]]
    shapes = geopandas.GeoDataFrame({"id": IDS[::-1]}, geometry=boxes)
    for form in shapes, shapes.set_index("id"), shapes.set_index("id").rename_axis("GEOID"):
        assert_is(Graph.read(form, "id"))
    with refused("no column 'county'"):
        Graph.read(shapes, "county")
    with refused("duplicate", "'01'"):
        Graph.read(shapes.assign(id="01"), "id")
    for broken in None, shapely.Polygon(), shapely.Point(0, 0):
        with refused("geometry", "'04'"):
            Graph.read(shapes.set_geometry([broken, *boxes[1:]]), "id")


@given(st.dictionaries(st.tuples(*[st.integers(0, 6)] * 2), st.floats(0.1, 9)), st.randoms())
def test_order_and_repeats_change_nothing(weights, random):
    weights = {(a, b): weight for (a, b), weight in weights.items() if a != b}
    rows = [(*ends, weight) for ends, weight in weights.items()] * 2
    rows += [(k, k, 0) for k in range(7)]
    random.shuffle(rows)
    dense = [[weights.get((a, b), weights.get((b, a), 0)) for b in range(7)] for a in range(7)]
    assert_is(Graph.read(edges(*rows), "id"), list(range(7)), dense)


@pytest.mark.parametrize(
    ("form", "fragments"),
    [
        (PATH, ["without ids"]),
        (sparse.csr_array(PATH), ["without ids"]),
        (pd.DataFrame(PATH), ["without ids"]),
        ((PATH, IDS[:3]), ["3 ids"]),
        ((PATH, set(IDS)), ["order"]),
        ((PATH, ["a", "a", "b", "c"]), ["duplicate", "'a'"]),
        ((PATH + np.eye(4), IDS), ["own neighbours", "'04'"]),
        (SQUARE.set_axis([1, 2, 3, 4]), ["leading zeros"]),
        (SQUARE.reset_index(), ["which two"]),
        (edges(("a", "a")), ["own neighbours", "'a'"]),
        (edges(("a", "b", -1)), ["negative", "('a', 'b')"]),
        (edges(("a", "b", np.nan)), ["missing", "('a', 'b')"]),
        (edges(("a", "b", 1), ("a", "b", 2)), ["more than one weight", "('a', 'b')"]),
        (edges(("a", "b"), (None, "b")), ["'from' is missing", "row 1"]),
        (edges(("01", 2), ("02", 1)), ["not written alike"]),
        (edges(("a", "b")).assign(Weight=2), ["'Weight'"]),
        ({"a": ["b", None]}, ["missing ids", "'a'"]),
        ({"a": "bc"}, ["list of neighbours", "'a'"]),
        (EDGES, ["DataFrame"]),
        ("edges.csv", ["'from' and 'to'"]),
    ],
)
def test_bad_graphs_are_refused(form, fragments):
    with refused(*fragments):
        Graph.read(form, "id")


@pytest.mark.parametrize("islands", [True, ["015", "other"]])
def test_covering_adds_islands_and_keeps_the_rest(islands):
    ids = pd.Index(["03", "015", "01", "03"])
    graph, places = Graph.read(NEIGHBOURS, "id").covering(ids, islands, "id")
    assert_is(graph, ["01", "015", *IDS[1:]], np.insert(np.insert(PATH, 1, 0, 0), 1, 0, 1))
    assert graph.ids[places].tolist() == ids.tolist()


@pytest.mark.parametrize(
    ("ids", "islands", "fragments"),
    [
        (["01", "09"], False, ["'county'", "'09'", "islands="]),
        (["01", "09"], [9], ["'09'", "9 in islands"]),
        (["01", "2"], True, ["leading zeros"]),
        ([1, 2], True, ["text against numbers"]),
        (["x", "y"], True, ["None of the ids"]),
        (["01", None], True, ["missing"]),
        (["01"], "01", ["islands must be"]),
    ],
)
def test_unknown_ids_are_refused(ids, islands, fragments):
    with refused(*fragments):
        Graph.read(NEIGHBOURS, "county").covering(pd.Index(ids), islands, "county")


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("county_adjacency/edges.csv", str),
        ("grapes/proximity_edges.csv", None),
        ("eusilca/proximity_edges.csv", None),
    ],
)
def test_public_graphs_keep_their_edges(name, dtype):
    table = real_data(name, dtype=dtype)
    graph = Graph.read(table, "id")
    ends = [graph.covering(pd.Index(table[end]), False, "id")[1] for end in ("from", "to")]
    np.testing.assert_array_equal(graph.weights[*ends], table.get("weight", 1))
    assert graph.weights.nnz in (len(table), 2 * len(table))
