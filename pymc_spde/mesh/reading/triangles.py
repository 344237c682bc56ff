"""Checks on nodes and triangles from outside, in the plane or on the globe."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_spde.mesh.reading.cells import as_cells, require_distinct
from pymc_spde.mesh.reading.numbers import any_per_row, as_floats, name_rows
from pymc_spde.mesh.reading.points import as_geometries, as_points


def as_nodes(nodes: object, crs: str | None) -> np.ndarray:
    """Return nodes of shape (n, 2) in the plane, or (n, 3) on a sphere about the origin."""
    if as_geometries(nodes, "nodes") is None:
        array = as_floats(nodes, "nodes")
        if array.ndim == 2 and array.shape[1] == 3 and len(array) > 2:
            # fmesher stores a third column even in the plane.
            if np.ptp(array[:, 2]) == 0:
                return array[:, :2]
            radii = np.linalg.norm(array, axis=1)
            if np.ptp(radii) > 1e-6 * radii.max():
                raise ValueError(
                    "nodes has three columns, but is neither flat nor on a sphere about the "
                    "origin. For a flat mesh pass nodes[:, :2], and for a curved one use "
                    "Mesh.surface."
                )
            return array
    return as_points(nodes, 2, crs, "nodes")


def as_triangles(triangles: ArrayLike, nodes: np.ndarray) -> np.ndarray:
    """Return anticlockwise triangles that make a mesh of exactly these nodes."""
    cells = orient(nodes, as_cells(triangles, nodes, 3))
    require_distinct(nodes)
    _check_no_folds(cells, len(nodes))
    if nodes.shape[1] == 3 and len(cells) != 2 * len(nodes) - 4:
        raise ValueError("A mesh on a sphere must cover all of it. Use Mesh.sphere or .surface.")
    return cells


def orient(nodes: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Turn every triangle anticlockwise, seen from above, and refuse any without area."""
    corner = nodes[cells[:, 0]]
    u, v = nodes[cells[:, 1]] - corner, nodes[cells[:, 2]] - corner
    if nodes.shape[1] == 2:
        signed_area = u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]
    else:
        signed_area = np.einsum("ij,ij->i", np.cross(u, v), corner) / np.linalg.norm(nodes[0])
    side = np.sqrt(np.maximum(np.einsum("ij,ij->i", u, u), np.einsum("ij,ij->i", v, v)))
    rounding = np.maximum(1e-13 * side, np.spacing(np.abs(nodes).max()))
    degenerate = np.abs(signed_area) <= side * rounding
    if degenerate.any():
        raise ValueError(
            f"triangles is degenerate in {name_rows(degenerate)}: the corners repeat or lie on "
            "one line. Remove those rows, or build the mesh with Mesh.from_points."
        )
    return np.where((signed_area < 0)[:, None], cells[:, [0, 2, 1]], cells)


def _check_no_folds(cells: np.ndarray, n_nodes: int) -> None:
    """Two anticlockwise triangles that share a directed edge overlap."""
    edges = cells * n_nodes + np.roll(cells, -1, axis=1)
    ordered = np.sort(edges, axis=None)
    shared = ordered[1:][ordered[1:] == ordered[:-1]]
    if len(shared):
        raise ValueError(
            f"triangles overlap or repeat in {name_rows(any_per_row(np.isin(edges, shared)))}. "
            "Remove the repeats, and check that the nodes are in the order the triangles expect."
        )
