"""Networks as GIS files hold them."""

import ast
import re

import numpy as np
import pytest
import shapely
from scipy.sparse.csgraph import connected_components

import pymc_spde as spde

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STOPS = np.arange(0, 500.0, 100)
# Each way runs through three crossroads, at inner vertices.
GRID = [[(x, y) for x in STOPS] for y in STOPS[1:-1]]
GRID += [[(y, x) for x, y in way] for way in GRID]
ROAD = [(0, 0), (100, 0), (200, 0)]
BRIDGE = [(150, -50), (150, 0), (150, 50)]

# The lines, the place that a warning names, and the length once they are joined.
CASES = {
    "shared vertices": (GRID, "(100, 100)", 2400),
    "two ends on a vertex": (
        [ROAD, [(100, 0), (100, 70)], [(100, -30), (100, 0)]],
        "(100, 0)",
        300,
    ),
    "two ends on a side": ([ROAD, [(40, 0), (40, 70)], [(40, -30), (40, 0)]], "(40, 0)", 300),
    "an end on its own line": ([[*ROAD, (200, 30), (160, 30), (160, 0)]], "(160, 0)", 300),
    "the way back": ([ROAD[::2], ROAD[::-1]], "(50, 0)", 200),
    "out and back": ([[(0, 0), (200, 0), (50, 0)]], "(125, 0)", 200),
    "a shared stretch": ([ROAD, [(30, 40), (30, 0), (70, 0), (70, -60)]], "(50, 0)", 300),
    "a gap": ([ROAD, [(200.3, 0), (300, 0)]], "(200, 0)", 300),
    "an undershoot": ([ROAD, [(40, 0.3), (40, 100)]], "(40, 0.3)", 300),
    "an overshoot": ([ROAD, [(40, -0.3), (40, 100)]], "(40, -0.3)", 300),
    "a way back beside it": ([ROAD, [(200, 0), (100, 0.2), (0, 0)]], "(100, 0.2)", 200),
}


def lines_of(ways):
    return [shapely.LineString(way) for way in ways]


def parts_and_length(ways, **options):
    J = spde.fem.assemble(spde.Mesh.network(lines_of(ways), max_edge=20, **options)).J
    return connected_components(J)[0], pytest.approx(J.sum())


@pytest.mark.parametrize(("ways", "place", "length"), CASES.values(), ids=CASES)
def test_a_warning_names_the_place_and_an_argument_that_joins_it(ways, place, length):
    with pytest.warns(UserWarning, match="Mesh.network") as caught:
        assert parts_and_length(ways)[1] == shapely.length(lines_of(ways)).sum()
    message = str(caught[0].message)
    assert place in message
    name, value = re.search(r"Mesh.network (\w+)=(\S+)\.( |$)", message).groups()[:2]
    remedy = {name: ast.literal_eval(value)}
    assert parts_and_length(ways, **remedy) == (1, length)


@pytest.mark.parametrize("options", [{}, {"join": "vertices"}, {"tolerance": 5}])
def test_a_bridge_stays_one_unless_crossings_are_joined(options):
    for bridge in (BRIDGE, BRIDGE[::2]):
        assert parts_and_length([ROAD, bridge], **options) == (2, 300)
        assert parts_and_length([ROAD, bridge], **options | {"join": "crossings"}) == (1, 300)


def test_a_user_can_confirm_bridges_and_gaps():
    assert parts_and_length(GRID, join="ends") == (6, 2400)
    assert parts_and_length(CASES["a gap"][0], tolerance=0) == (2, 299.7)


@pytest.mark.parametrize("seed", range(3))
def test_joined_lines_have_the_nodes_of_their_union(seed):
    rng = np.random.default_rng(seed)
    steps = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])[rng.integers(4, size=(6, 12))]
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    walks = 10.0 * steps.cumsum(axis=1)
    union = shapely.union_all(lines_of(walks))
    exact = spde.Mesh.network(
        shapely.affinity.affine_transform(union, [*turn.T.ravel(), 0, 0]), max_edge=5
    )
    sparse = shapely.simplify(lines_of(walks), 0)
    ways = [shapely.get_coordinates(line) @ turn for line in sparse]
    found = spde.Mesh.network(lines_of(ways), max_edge=5, join="crossings")
    variances = [
        mesh.projector(exact.nodes)
        @ np.linalg.inv(spde.Matern.precision(mesh, 30, 1).toarray()).diagonal()
        for mesh in (found, exact)
    ]
    np.testing.assert_allclose(*variances)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"join": "all"}, "join must be"),
        ({"tolerance": -1}, "positive"),
        ({"tolerance": 2}, "smaller"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        parts_and_length([[(x, 0), (x + 1, 0)] for x in range(50)], **options)


@pytest.fixture(scope="module")
def roads():
    ways = [[(0, 0), (3000, 900), (3500, 1200)], [(3000, 900), (2900, 2000)], [(0, 0), (0, -700)]]
    series = pytest.importorskip("geopandas").GeoSeries(lines_of(ways), crs="EPSG:32633")
    return series.translate(6e5, 6.6e6)


@pytest.mark.parametrize(
    ("mesh_crs", "digits", "error"), [(32633, None, 1e-5), (4326, None, 1e-5), (32633, 6, 1e-3)]
)
def test_a_networks_own_lines_are_followed_from_any_crs(roads, mesh_crs, digits, error):
    mesh = spde.Mesh.network(roads.to_crs(mesh_crs), max_edge=100, crs=roads.crs, tolerance=1)
    for crs in (4326, 3857, 32633):
        lines = roads.to_crs(crs)
        lines = lines.set_precision(10.0**-digits) if digits and crs == 4326 else lines
        found = spde.integrate(mesh, np.ones(mesh.n_nodes), lines)
        np.testing.assert_allclose(
            found, roads.length, rtol=10 * error if crs != mesh_crs else error
        )


def test_a_line_counts_as_often_as_it_is_listed_and_one_off_the_network_is_named():
    mesh, (road,) = spde.Mesh.network(lines_of([ROAD]), max_edge=20), lines_of([ROAD])
    ones = np.ones(mesh.n_nodes)
    assert spde.integrate(mesh, ones, shapely.MultiLineString([road, road])) == pytest.approx(400)
    with pytest.warns(UserWarning, match="run along the network"):
        spde.integrate(mesh, ones, shapely.LineString([(0, 0), (50, 0), (50, 50)]))
