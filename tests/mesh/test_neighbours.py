import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import sparse

from pymc_spde.mesh.reading.neighbours import as_adjacency

CELLS = np.array([(x, y) for x in range(4) for y in range(3)])
QUEEN = 1.0 * (np.abs(CELLS[:, None] - CELLS).max(axis=2) == 1)
SQUARES = [shapely.box(x, y, x + 1, y + 1) for x, y in CELLS]


@pytest.mark.parametrize(
    "form",
    [
        QUEEN,
        QUEEN > 0,
        QUEEN.astype(np.uint8),
        QUEEN.tolist(),
        QUEEN + np.eye(12),
        pd.DataFrame(QUEEN),
        sparse.coo_matrix(QUEEN),
        sparse.csc_array(QUEEN > 0),
        SQUARES,
        np.array(SQUARES),
    ],
    ids=lambda form: type(form).__name__,
)
def test_every_form_gives_the_same_neighbours(form):
    np.testing.assert_array_equal(as_adjacency(form).toarray(), QUEEN)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e5])
def test_tiny_gaps_and_overlaps_are_bridged_but_a_strait_is_not(unit):
    jitter = np.random.default_rng(0).uniform(-2e-4, 2e-4, (12, 4))
    boxes = np.vstack([np.hstack([CELLS, CELLS + 1]) + jitter, [4.02, 0, 1000, 1000]])
    found = as_adjacency(shapely.box(*(unit * (boxes + 7)).T)).toarray()
    np.testing.assert_array_equal(found, np.pad(QUEEN, (0, 1)))


def test_libpysal_graphs_and_real_polygons_agree():
    libpysal, geopandas = pytest.importorskip("libpysal"), pytest.importorskip("geopandas")
    counties = geopandas.read_file(libpysal.examples.get_path("sids2.shp"))
    counties = counties.set_index("NAME").sample(40, random_state=0)  # leaves islands
    graph = libpysal.graph.Graph.build_contiguity(counties, rook=False)
    old_style = libpysal.weights.Queen.from_dataframe(
        counties, use_index=True, silence_warnings=True
    )
    old_style.transform = "r"
    expected = counties.geometry.apply(counties.intersects).to_numpy() - np.eye(40)
    for form in (counties, graph, graph.transform("r"), old_style):
        np.testing.assert_array_equal(as_adjacency(form).toarray(), expected)


def one_way():
    matrix = QUEEN.copy()
    matrix[2, 9] = 1
    return matrix


CASES = [
    (one_way(), "holds 1 for areas 2 and 9, but 0 for 9 and 2"),
    (QUEEN / QUEEN.sum(1, keepdims=True), "not symmetric"),
    (np.diag(QUEEN.sum(1)) - QUEEN, "holds -1 for areas 0 and 1"),
    (sparse.csr_array(QUEEN) * np.nan, "holds nan"),
    (np.argwhere(QUEEN), "From pairs"),
    (pd.DataFrame({"a": list("xxy"), "b": list("yzz")}), "From pairs of names"),
    (pd.DataFrame(QUEEN).assign(name=list("abcdefghijkl")), "make that its index"),
    (np.zeros((3, 3)), "No area has a neighbour"),
    ("queen", "must be a square adjacency matrix"),
    ([shapely.Point(0, 0), shapely.Point(1, 1)], "has a Point in rows 0, 1"),
    ([*SQUARES, None], "missing or empty geometries in row 12"),
    ([*SQUARES, SQUARES[3]], "repeats an earlier polygon in row 12"),
]


@pytest.mark.parametrize(("given", "message"), CASES, ids=[message for _, message in CASES])
def test_bad_neighbours_are_named(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        as_adjacency(given)


def test_two_halves_of_a_square_are_not_taken_for_one_polygon():
    halves = shapely.polygons([[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]])
    assert as_adjacency(halves).nnz == 2


def test_a_map_that_is_mostly_islands_gets_a_warning():
    with pytest.warns(UserWarning, match="10 of the 12 polygons touch no other"):
        as_adjacency([*SQUARES[:2], *shapely.buffer(SQUARES[2:], -0.1)])
