"""Fuzz the mesher and Mesh.load, in subprocesses with caps on time and memory (Linux).

python benchmarks/fuzz_mesh.py                # 10,000 cases
python benchmarks/fuzz_mesh.py --replay 123   # one case in this process, with its traceback
"""

import argparse
import hashlib
import os
import resource
import signal
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import shapely
from scipy.spatial import KDTree
from shapely import affinity

from pymc_spde.mesh import Mesh, space_of


def star(rng):
    n = rng.integers(4, 60)
    angles = (np.arange(n) + rng.random(n)) * 2 * np.pi / n
    radii = rng.uniform(rng.choice([0.01, 0.5, 0.95]), 1, n)
    return shapely.Polygon(np.column_stack([np.cos(angles), np.sin(angles)]) * radii[:, None])


def chequers(rng):
    """Parts and holes that touch at corners."""
    x, y = np.nonzero(rng.random((6, 6)) < 0.6)
    return shapely.union_all(shapely.box(x, y, x + 1, y + 1))


def tangle(rng):
    """Very sharp corners that meet."""
    ring = shapely.Polygon(rng.random((rng.integers(4, 16), 2)))
    return shapely.make_valid(ring, method="structure", keep_collapsed=False)


def sliver(rng):
    width = 10 ** rng.uniform(-4.5, -1)
    if rng.random() < 0.5:
        return shapely.Polygon([(0, 0), (1, 0), (rng.uniform(0.1, 1), width)])
    slit = shapely.box(0.3, 0.5, 2, 0.5 + width**2)
    return shapely.box(0, 0, 1, 1) - slit if rng.random() < 0.5 else shapely.box(0, 0, 1, width)


def cheese(rng):
    centres, radii = shapely.points(rng.random((12, 2))), rng.uniform(0.01, 0.2, 12)
    return shapely.box(0, 0, 1, 1) - shapely.union_all(shapely.buffer(centres, radii, quad_segs=3))


def stutter(rng):
    """Nearly repeated vertices."""
    xy = np.repeat(shapely.get_coordinates(star(rng)), 3, axis=0)
    return shapely.Polygon(xy + rng.normal(size=xy.shape) * 10 ** rng.uniform(-15, -8))


def coastline(rng):
    angles = np.linspace(0, 2 * np.pi, rng.integers(100, 2000), endpoint=False)
    radii = np.exp(np.cumsum(rng.normal(size=len(angles))) * 0.3 / np.sqrt(len(angles)))
    return shapely.Polygon(np.column_stack([np.cos(angles), np.sin(angles)]) * radii[:, None])


def placement(rng):
    """A rotation, a change of units and a shift, as Shapely's six coefficients."""
    angle, scale = rng.choice([0, rng.uniform(0, 7)]), 10 ** rng.uniform(-6, 7)
    cos, sin = scale * np.cos(angle), scale * np.sin(angle)
    return [cos, -sin, sin, cos, *(rng.choice([0, 1e4]) * scale * rng.normal(size=2))]


def random_polygon(rng):
    shape = rng.choice([star, chequers, tangle, sliver, cheese, stutter, coastline])(rng)
    return affinity.affine_transform(shape, placement(rng))


def random_points(rng):
    xy = rng.random((rng.choice([2, 3, 10, 300]), 2))
    xy[:, 1] *= rng.choice([0, 1e-9, 1e-3, 1, 1])
    if rng.random() < 0.3:
        xy = np.repeat(xy, 4, axis=0) + rng.normal(size=(4 * len(xy), 2)) * rng.choice([0, 1e-9])
    return shapely.get_coordinates(
        affinity.affine_transform(shapely.multipoints(xy), placement(rng))
    )


def angles_and_edges(mesh):
    corners = mesh.nodes[mesh.triangles] @ [1, 1j]
    sides = np.roll(corners, -1, axis=1) - corners
    return np.angle(-np.roll(sides, 1, axis=1) / sides, deg=True), np.abs(sides).max(axis=1)


def check_mesh(mesh, max_edge, points):
    assert np.array_equal(Mesh(mesh.nodes, mesh.triangles).triangles, mesh.triangles)
    assert angles_and_edges(mesh)[1].max() <= max_edge, "an edge is too long"
    error = np.abs(mesh.projector(points) @ mesh.nodes - points).max(initial=0)
    assert error <= 1e-5 * np.ptp(mesh.nodes, axis=0).max(), "the projector is off"


def fuzz_polygon(rng):
    polygon = random_polygon(rng)
    extent = np.ptp(shapely.get_coordinates(polygon), axis=0).max()
    max_edge = extent * 10 ** rng.uniform(-1.6, 0.5)
    mesh = Mesh.from_polygon(polygon, max_edge=max_edge)
    check_mesh(mesh, max_edge, mesh.nodes)
    area = shapely.area(shapely.polygons(mesh.nodes[mesh.triangles])).sum()
    assert abs(area - polygon.area) <= 1e-6 * extent * polygon.length, "the area differs"
    assert abs(space_of(mesh).study_region.area - area) <= 1e-6 * area, "the outline differs"
    # Only a corner under 60°, or a neck too thin to fill, can force a small angle.
    angles = angles_and_edges(mesh)[0]
    wedges = np.bincount(mesh.triangles.ravel(), angles.ravel())
    if wedges.min() > 60 and shapely.minimum_clearance(polygon) > 1e-4 * extent:
        assert angles.min() >= 21, f"an angle of {angles.min():.2f}°"


def fuzz_points(rng):
    xy = random_points(rng)
    extent = np.ptp(xy, axis=0).max()
    inner = extent * 10 ** rng.uniform(-1.6, 0.3)
    outer = inner * rng.choice([1, 1.1, 4, 100])
    offset = extent * rng.choice([0, 0.01, 0.2]), extent * rng.choice([1e-3, 0.1, 1])
    pinned = rng.random() < 0.4
    cutoff = rng.choice([None, 0, inner / 3]) if pinned else None
    mesh = Mesh.from_points(
        xy, max_edge=(inner, outer), offset=offset, cutoff=cutoff, nodes_at_points=pinned
    )
    check_mesh(mesh, outer, xy)
    if pinned:
        gaps = KDTree(mesh.nodes).query(xy)[0]
        is_inland = (
            shapely.distance(space_of(mesh).outline.boundary, shapely.points(xy)) > inner / 2
        )
        merged = max(inner / 10 if cutoff is None else cutoff, 1e-5 * extent)
        assert gaps[is_inland].max(initial=0) <= merged * 1.001, "a point has no node"
    angles, edges = angles_and_edges(mesh)
    assert angles.min() >= 21, f"an angle of {angles.min():.2f}°"
    inside = shapely.intersects_xy(space_of(mesh).study_region, *space_of(mesh).cell_centres().T)
    assert edges[inside].max(initial=0) <= inner, "an inner edge is too long"


def fuzz_boundary(rng):
    polygon = random_polygon(rng)
    vertices = shapely.get_coordinates(polygon)
    extent = np.ptp(vertices, axis=0).max()
    xy = rng.uniform(vertices.min(axis=0), vertices.max(axis=0), (20, 2))
    inner = extent * 10 ** rng.uniform(-1.5, -0.3)
    settings = {
        "max_edge": (inner, 4 * inner),
        "offset": (extent * rng.choice([0, 0.05]), extent * rng.choice([0.01, 0.3])),
        "cutoff": rng.choice([None, 0, inner / 3]),
        "nodes_at_points": rng.random() < 0.4,
    }
    try:
        mesh = Mesh.from_points(xy, boundary=polygon, **settings)
    except ValueError as error:
        # A shape that is thinner than the cutoff asked for is rightly refused.
        cutoff = settings["cutoff"]
        if not (cutoff and "vanishes" in str(error) and polygon.buffer(-cutoff).is_empty):
            raise
    else:
        check_mesh(mesh, 4 * inner, np.vstack([xy, vertices]))


def fuzz_load(rng):
    meshes = [
        lambda: Mesh.from_points([[0, 0], [1, 0], [0, 1]], max_edge=1, offset=0.3),
        lambda: Mesh.interval([0, 1, 3, 4], periodic=rng.random() < 0.5),
        lambda: Mesh.sphere(max_edge=2),
        lambda: Mesh.network([shapely.LineString([(0, 0), (1, 1), (2, 0)])], max_edge=1),
        lambda: Mesh.volume(np.tri(4, 3, -1), max_edge=2, offset=0.5, stretch=2),
        lambda: Mesh.surface(np.tri(4, 3, -1), [[0, 1, 2], [0, 2, 3]]),
    ]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fuzzed.mesh"
        rng.choice(meshes)().save(path)
        original = path.read_bytes()
        content = bytearray(original)
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(min(len(content), rng.choice([160, 10**6])) + 1)
            junk = rng.choice([rng.bytes(1), b"9", b"9" * 12, b"-", b"\xff" * 8, b"\x7f" * 8])
            junk = bytes(junk) if rng.random() < 0.9 else b""
            content[at : at + rng.choice([len(junk)] * 6 + [0, 10**6])] = junk
        # A valid checksum lets the damage reach the checks behind it.
        resealed = rng.random() < 0.7
        if resealed:
            content[-32:] = hashlib.sha256(content[:-32]).digest()
        path.write_bytes(content)
        try:
            mesh = Mesh.load(path)
        except ValueError:
            assert content != original, "an intact file was refused"
            return
    assert resealed or content == original, "damage went unnoticed"
    assert np.isfinite(space_of(mesh).edge_lengths()).all()


def run_case(number):
    kinds = [fuzz_polygon, fuzz_points, fuzz_boundary, fuzz_load]
    warnings.filterwarnings("ignore", "The coordinates look like|The outline has a sliver")
    kinds[number % len(kinds)](np.random.default_rng(number))


def work(cases, seconds, gigabytes):
    """Run cases in this process, and print a line after each. The alarm kills it."""
    resource.setrlimit(resource.RLIMIT_AS, (int(gigabytes * 2**30),) * 2)
    for number in cases:
        signal.alarm(seconds)
        try:
            run_case(number)
        except Exception as error:
            print(f"{error!r}"[:200], flush=True)
        else:
            print("ok", flush=True)


def supervise(cases, seconds, gigabytes):
    """Yield each case with its outcome, starting a new worker whenever one dies."""
    while cases:
        options = f"--first {cases[0]} --cases {len(cases)} --seconds {seconds}".split()
        command = [sys.executable, __file__, "--worker", "--gigabytes", str(gigabytes), *options]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as child:
            for line in child.stdout:
                yield cases[0], line.strip()
                cases = cases[1:]
        if cases:
            timed_out = child.returncode == -signal.SIGALRM
            yield cases[0], "out of time" if timed_out else f"died with code {child.returncode}"
            cases = cases[1:]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seconds", type=int, default=30, help="the cap for one case")
    parser.add_argument("--gigabytes", type=float, default=3)
    parser.add_argument("--replay", type=int)
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    job = range(options.first, options.first + options.cases), options.seconds, options.gigabytes
    if options.replay is not None:
        return run_case(options.replay)
    if options.worker:
        return work(*job)
    failures = 0
    for number, outcome in supervise(*job):
        if outcome != "ok":
            failures += 1
            print(f"case {number}: {outcome}", flush=True)
    print(f"{failures} of {options.cases} cases failed")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
