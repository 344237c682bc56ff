"""Volumes and curved surfaces: their cells, their points, their regions and their files."""

import itertools
import math
import pickle

import geopandas as gpd
import numpy as np
import pytest
import shapely

import pymc_spde as spde
from pymc_spde import Mesh
from pymc_spde.fem.rules import reference_rule
from pymc_spde.mesh import space_of

RNG = np.random.default_rng(0)
CUBE = Mesh.grid([0, 0.3, 1], [1, 0.6, 0], [0, 0.2, 0.5, 1], stretch=3)
CLOUDS = {
    "slab": (RNG.random((300, 3)) * [1000, 700, 1] + [5e5, 5e6, 300], 120, 300),
    "dipping sheet": (RNG.random((200, 2)) @ [[1, 0.2, 0.5], [0, 1, -0.3]], 0.12, 1),
    "one borehole": (np.linspace([3, 3, 0], [3, 3, -2], 9), 0.1, 0.5),
    "one point": (np.ones((1, 3)), 0.1, 1),
}


def rolled(angle, count=14):
    """A flat sheet, and the same on a spiral with chords of the same lengths."""
    flat = Mesh.grid(np.linspace(0, 2, count), np.linspace(0, 1, 6) ** 1.2)
    turns = angle * np.linspace(0, 1, count - 1) ** 1.1
    curve = np.cumsum(np.r_[0, np.exp(1j * turns)]) * 2 / (count - 1)
    along = np.tile(curve, 6)
    return flat, Mesh.surface(np.c_[along.real, flat.nodes[:, 1], along.imag], flat.triangles)


@pytest.mark.parametrize(("points", "edge", "stretch"), CLOUDS.values(), ids=CLOUDS)
def test_a_volume_is_conforming_fine_at_its_points_and_wide_around_them(points, edge, stretch):
    mesh = Mesh.volume(points, max_edge=(edge, 8 * edge), offset=(0, 6 * edge), stretch=stretch)
    assert Mesh(mesh.nodes, mesh.triangles, stretch=stretch) == mesh
    space = space_of(mesh)
    assert space.edge_lengths()[space.locate_cells(points)[0]].max() <= edge
    assert 2 * edge < space.edge_lengths().max() <= 8 * edge
    # A face that lacked its partner inside the mesh would be a boundary near the points.
    assert space.gaps_to_boundary(points).min() >= 6 * edge
    faces = mesh.nodes[space.boundary_facets()[0]]
    assert (np.ptp(faces, axis=1) == 0).any(axis=1).all()
    np.testing.assert_allclose(mesh.projector(points) @ mesh.nodes, points, atol=1e-7)
    sizes = np.linalg.det(np.diff(space.corners(), axis=1)) / 6
    assert (sizes / space.edge_lengths() ** 3).min() > 0.02


def test_every_point_of_an_irregular_volume_is_found_and_no_other():
    from scipy.spatial import Delaunay

    nodes = RNG.normal(size=(300, 3)) ** 3 * [100, 100, 0.1]
    hull, points = Delaunay(nodes / [100, 100, 0.1]), RNG.normal(0, 3, (3000, 3))
    mesh, inside = Mesh(nodes, hull.simplices), hull.find_simplex(points)
    cells, weights = space_of(mesh).locate_cells(points * [100, 100, 0.1], strict=False)
    np.testing.assert_array_equal(np.where(np.isnan(weights[:, 0]), -1, cells), inside)
    np.testing.assert_allclose(mesh.projector(nodes).diagonal(), 1)
    with pytest.raises(ValueError, match=r"1 of 2 points lies outside the mesh, by up to 1\.5"):
        CUBE.projector([[0.5, 0.5, 0.5], [0.5, 0.5, 1.5]])


def test_a_grid_reshapes_to_a_block_and_takes_points_with_heights():
    np.testing.assert_array_equal(CUBE.nodes.reshape(4, 3, 3, 3)[2, 1, 0], [0, 0.6, 0.5])
    cores = gpd.GeoSeries.from_xy([5e5, 5.002e5], [5e6, 5.0001e6], [-1, -2], crs=32633)
    mesh = Mesh.volume(cores, max_edge=100, offset=50, stretch=100)
    found = mesh.projector(cores.to_crs(4326)) @ mesh.nodes
    np.testing.assert_allclose(found, cores.get_coordinates(include_z=True), rtol=0, atol=1e-6)
    with pytest.raises(ValueError, match="no height"):
        mesh.projector(cores.force_2d())


def test_a_volume_too_large_to_factorise_is_refused_with_an_edge_that_would_do(monkeypatch):
    monkeypatch.setattr("pymc_spde.mesh.building.volume.total_memory", lambda: 1e8)
    points = RNG.random((50, 3))
    with pytest.raises(ValueError, match="Cholesky factor") as caught:
        Mesh.volume(points, max_edge=(1e-4, 0.4), offset=0.3)
    edge = float(str(caught.value).split("An edge of ")[1].split()[0])
    assert 1000 < Mesh.volume(points, max_edge=(edge, 0.4), offset=0.3).n_nodes < 8000
    with pytest.raises(ValueError, match=r"Edges \d+ times as long would do"):
        Mesh.grid(*[range(1000)] * 3)
    assert Mesh.grid(*[range(25)] * 3, max_nodes=20_000).n_nodes == 25**3


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_rules_integrate_every_monomial_of_degree_five(dim):
    points, weights = reference_rule(dim)
    for powers in itertools.product(range(6), repeat=dim + 1):
        if sum(powers) <= 5:
            exact = math.prod(map(math.factorial, (*powers, dim))) / math.factorial(
                sum(powers) + dim
            )
            assert weights @ np.prod(points**powers, axis=1) == pytest.approx(exact, rel=1e-13)


def test_integrals_over_boxes_and_prisms_are_exact_and_not_stretched():
    values, shape = (
        CUBE.nodes @ [1, 2, 3],
        shapely.Point(0.5, 0.4).buffer(0.3) - shapely.box(0.4, 0.3, 0.6, 0.6),
    )
    assert spde.integrate(CUBE, values) == pytest.approx(3)
    box = [[0.1, 0.2, 0.3], [0.7, 0.9, 0.5]]
    found = spde.integrate(CUBE, values, box, np.exp)
    assert found == pytest.approx(np.prod(np.diff(np.exp(np.multiply(box, [1, 2, 3])), axis=0)) / 6)
    both = spde.integrate(CUBE, values, [(shape, 0.1, 0.7), box])
    level = shape.centroid.x + 2 * shape.centroid.y + 1.2
    np.testing.assert_allclose(both, [0.6 * shape.area * level, 0.084 * 2.7])
    with pytest.warns(UserWarning, match="partly outside the mesh, by up to 50.0%"):
        spde.integrate(CUBE, values, (shape, 0.5, 1.5))
    with pytest.raises(TypeError, match="polygon, bottom, top"):
        spde.integrate(CUBE, values, shape)
    pieces = space_of(CUBE).whole(np.array([0])).split(2)
    np.testing.assert_allclose(np.abs(np.linalg.det(pieces.corners)), 1 / 64)
    np.testing.assert_allclose(pieces.corners.mean(axis=(0, 1)), 0.25)


def test_a_point_goes_to_the_nearest_place_on_a_surface():
    flat, roll = rolled(9)
    points = roll.nodes[RNG.integers(roll.n_nodes, size=200)] + RNG.uniform(-0.08, 0.08, (200, 3))
    found = np.linalg.norm(roll.projector(points) @ roll.nodes - points, axis=1)
    shares = np.array([(i, j, 40 - i - j) for i in range(41) for j in range(41 - i)]) / 40
    from scipy.spatial import KDTree

    nearest = KDTree((shares @ roll.nodes[roll.triangles]).reshape(-1, 3)).query(points)[0]
    assert np.all((nearest - 0.006 < found) & (found < nearest + 1e-12))
    with pytest.raises(ValueError, match="outside the mesh, by up to 4 "):
        roll.projector([[0, 5, 0]])
    half = flat.nodes[flat.triangles].mean(axis=1)[:, 0] < 12 / 13
    areas = spde.integrate(roll, np.ones(roll.n_nodes), [half, ~half])
    np.testing.assert_allclose(areas, [12 / 13, 14 / 13])


TETRAHEDRON = np.vstack([np.zeros(3), np.eye(3)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: Mesh([*TETRAHEDRON, [1, 1, 0]], [[0, 1, 2, 3], [0, 1, 2, 4]]),
            "degenerate in row 1",
        ),
        (
            lambda: Mesh([*TETRAHEDRON, [0.2] * 3], [[0, 1, 2, 3], [1, 2, 3, 4]]),
            "overlap.*rows 0, 1",
        ),
        (lambda: Mesh(TETRAHEDRON, [[1, 2, 3, 4]]), "1-based"),
        (lambda: Mesh(TETRAHEDRON, [[0, 1, 2], [0, 1, 3]]), "Mesh.surface"),
        (
            lambda: Mesh.surface([*TETRAHEDRON, [0, -1, 0]], [[0, 1, 2], [0, 1, 3], [1, 0, 4]]),
            r"Three or more.*\[[01], [01]\], in rows 0, 1, 2",
        ),
        (
            lambda: Mesh.surface(TETRAHEDRON, [[0, 1, 2], [0, 1, 3], [2, 1, 0]]),
            "repeats a triangle",
        ),
        (lambda: Mesh.surface(TETRAHEDRON, [[0, 1, 2], [0, 3, 3]]), "degenerate in row 1"),
        (lambda: Mesh.grid([0, 1], [0, 1], stretch=2), "for volumes"),
        (lambda: Mesh.volume(TETRAHEDRON, max_edge=1, offset=1, stretch=0), "stretch must be"),
        (lambda: Mesh.volume(TETRAHEDRON[:, :2], max_edge=1, offset=1), r"shape \(n, 3\)"),
        (lambda: spde.predict(rolled(1)[1], np.zeros(84), grid=0.1), "covers no grid"),
        (lambda: spde.Matern.dist(rolled(1)[1], 1, 1, anisotropy=(2, 0)), "directions"),
        (lambda: spde.Matern.dist(CUBE, 5, 1, anisotropy=(2, 0)), "one number"),
        (lambda: spde.Matern.dist(CUBE, 5, 1, alpha=1), "above 1.5"),
        (lambda: spde.integrate(rolled(1)[1], np.zeros(84), shapely.box(0, 0, 1, 1)), "True or"),
    ],
)
def test_faults_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_cells_that_turn_the_wrong_way_are_mended():
    shuffled = Mesh(CUBE.nodes, RNG.permuted(CUBE.triangles, axis=1), stretch=3)
    assert abs(spde.fem.assemble(shuffled).D - spde.fem.assemble(CUBE).D).max() < 1e-13


def test_both_kinds_are_saved_and_pickled_whole(tmp_path):
    globe = Mesh.sphere(max_edge=0.5)
    meshes = [CUBE, rolled(3)[1], Mesh.surface(globe.nodes, globe.triangles)]
    meshes.append(Mesh.volume(TETRAHEDRON, max_edge=1, offset=1, stretch=2, crs=32633))
    for mesh in meshes:
        mesh.save(tmp_path / "solid")
        for copy in (Mesh.load(tmp_path / "solid"), pickle.loads(pickle.dumps(mesh))):
            assert (copy, repr(copy)) == (mesh, repr(mesh))
            np.testing.assert_array_equal(space_of(copy).bounds, space_of(mesh).bounds)
    assert meshes[2] != globe
    assert Mesh(CUBE.nodes, CUBE.triangles) != CUBE
