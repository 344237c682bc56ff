import pickle
import struct

import numpy as np
import pytest
import shapely
from scipy.sparse.csgraph import connected_components

import pymc_spde as spde
from pymc_spde.mesh import storage
from pymc_spde.mesh.state import space_from

# A stem, two bent lines in parallel, a loop, and a bridge that crosses the stem.
LINES = [
    shapely.LineString([(0, -4), (0, 0)]),
    shapely.LineString([(0, 0), (3, 4), (3, 4), (0, 8)]),
    shapely.LineString([(0, 8), (-3, 4), (0, 0)]),
    shapely.LineString([(0, 8), (1, 8), (1, 9), (0, 9), (0, 8)]),
    shapely.LineString([(-1, -2), (1, -2)]),
]
MESH = spde.Mesh.network(LINES, max_edge=0.7, snap=0.2)


@pytest.mark.parametrize("max_edge", [0.13, 0.7, 5, 100])
def test_lengths_loops_and_parts_are_those_of_the_lines(max_edge):
    mesh = spde.Mesh.network(LINES, max_edge=max_edge)
    J = spde.fem.assemble(mesh).J
    np.testing.assert_allclose(J.sum(), 30)
    assert connected_components(J)[0] == 2
    n_cells = (J.nnz - mesh.n_nodes) // 2
    assert n_cells == len(mesh.triangles) == mesh.n_nodes  # two parts, and two cycles
    assert 6 * (J - np.diag(J.diagonal())).max() <= max_edge * (1 + 1e-9)
    assert shapely.distance(shapely.points(mesh.nodes), shapely.union_all(LINES)).max() < 1e-12


def test_points_are_snapped_and_read_by_their_distance_along_the_line():
    line = shapely.LineString(np.random.default_rng(0).random((30, 2)) + np.arange(30)[:, None])
    mesh = spde.Mesh.network(line, max_edge=4, snap=0.1)
    points = shapely.get_coordinates(line.interpolate(np.linspace(0, line.length, 50))) + 0.05
    found = mesh.projector(points) @ line.project(shapely.points(mesh.nodes))
    np.testing.assert_allclose(found, line.project(shapely.points(points)), atol=1e-10)


def test_a_point_beyond_the_snap_is_named():
    with pytest.raises(ValueError, match=r"by up to 0.3 \(row 1\).*snap larger than .* 0.2"):
        MESH.projector([[0.19, -3], [0.3, -3]])


def test_every_container_gives_the_same_mesh():
    geopandas = pytest.importorskip("geopandas")
    forms = [shapely.MultiLineString(LINES), shapely.force_3d(LINES), geopandas.GeoSeries(LINES)]
    for form in [*forms, [*LINES, shapely.LineString([(9, 9), (9, 9)])]]:
        assert spde.Mesh.network(form, max_edge=0.7, snap=0.2) == MESH
    roads = geopandas.GeoSeries(LINES, crs="EPSG:32633").translate(5e5, 6e6)
    mesh = spde.Mesh.network(roads.to_crs(4326).to_frame("geometry"), max_edge=0.7, crs=roads.crs)
    sites = roads.interpolate(0.3, normalized=True)
    found = mesh.projector(sites.to_crs(4326)) @ mesh.nodes
    np.testing.assert_allclose(found[[0, 4]], sites.get_coordinates().iloc[[0, 4]], 0, 1e-6)


def test_ends_that_differ_by_rounding_are_joined():
    lines = shapely.linestrings([[[0, 0], [1, 0]], [[1, 0], [1, 1e-9]], [[1 + 1e-9, 1e-9], [2, 0]]])
    assert spde.Mesh.network(lines, max_edge=2).n_nodes == 3


def test_an_end_on_the_side_of_a_line_gets_a_warning_whose_remedy_works():
    tee = shapely.linestrings([[[0, 0], [2, 0]], [[1, 0], [1, 1]]])
    with pytest.warns(UserWarning, match="side of another, at .1, 0., in row 0.*vertices"):
        spde.Mesh.network(tee, max_edge=1)
    assert spde.Mesh.network(tee, max_edge=1, join="vertices").n_nodes == 4


def test_saving_and_pickling(tmp_path):
    MESH.save(tmp_path / "roads")
    for copy in (spde.Mesh.load(tmp_path / "roads"), pickle.loads(pickle.dumps(MESH))):
        assert copy == MESH
        assert (copy.projector([[2.9, 4]]) != MESH.projector([[2.9, 4]])).nnz == 0
    spde.Mesh.interval([0, 1]).save(tmp_path / "line")
    versions = [struct.unpack("<12xI", (tmp_path / n).read_bytes()[:16]) for n in ("roads", "line")]
    assert versions == [(2,), (1,)]


def test_meshes_that_differ_only_between_their_nodes_differ():
    left, right = (shapely.LineString([(0, 0), (x, 1), (0, 2)]) for x in (-1, 1))
    assert spde.Mesh.network(left, max_edge=9) != spde.Mesh.network(right, max_edge=9)


@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        ("_nodes", lambda nodes: nodes + 1, "between their nodes"),
        ("_cells", lambda cells: cells + 1, "don't exist"),
        ("_cells", lambda cells: cells[1:], "don't match"),
        ("_snap", lambda snap: -snap, "snap must be positive"),
    ],
)
def test_a_file_whose_parts_disagree_is_refused(tmp_path, part, change, message):
    state = MESH.__getstate__()
    state[part] = change(state[part])
    storage.write(space_from(state), tmp_path / "bad")
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        spde.Mesh.load(tmp_path / "bad")


CASES = [
    ([], 1, "not empty"),
    ([[0, 0], [1, 1]], 1, "shapely.linestrings"),
    ([*LINES, None], 1, "missing or empty geometries in row 5"),
    ([*LINES, shapely.box(0, 0, 1, 1)], 1, "Polygon in row 5"),
    ([*LINES, LINES[1].reverse()], 1, "repeats an earlier line in row 5"),
    (shapely.LineString([(0, 0), (np.inf, 1)]), 1, "missing coordinates"),
    (shapely.LineString([(0, 0), (0, 0)]), 1, "no length"),
    (LINES, 1e-9, "in the units of the coordinates"),
    (LINES, 0, "max_edge must be positive"),
]


@pytest.mark.parametrize(("lines", "max_edge", "message"), CASES, ids=[c[2] for c in CASES])
def test_bad_lines_are_named(lines, max_edge, message):
    with pytest.raises((TypeError, ValueError), match=message):
        spde.Mesh.network(lines, max_edge=max_edge)
