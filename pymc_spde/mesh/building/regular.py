"""Meshes whose nodes the user lays out along axes."""

import itertools

import numpy as np
from numpy.typing import ArrayLike

from pymc_spde.mesh.building.volume import can_factorise, too_large
from pymc_spde.mesh.reading.cells import turned
from pymc_spde.mesh.reading.numbers import as_axis, check_size

_AXES = "the grid's axes, rather than one value per point?"


def mesh_grid(x: ArrayLike, y: ArrayLike, max_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a raster's nodes, with x running fastest, and two triangles for each cell."""
    x, y = as_axis(x, "x"), as_axis(y, "y")
    check_size(len(x) * len(y), max_nodes, f"Are x and y {_AXES}")
    nodes = np.column_stack([np.tile(x, len(y)), np.repeat(y, len(x))])
    first = np.arange(len(nodes)).reshape(len(y), len(x))[:-1, :-1]
    halves = np.array([[0, 1, len(x) + 1], [0, len(x) + 1, len(x)]])
    if (x[1] > x[0]) != (y[1] > y[0]):
        halves = halves[:, [0, 2, 1]]
    return nodes, (first.reshape(-1, 1, 1) + halves).reshape(-1, 3)


def mesh_block(
    x: ArrayLike, y: ArrayLike, z: ArrayLike, max_nodes: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the same in three dimensions, with six tetrahedra around each cell's diagonal."""
    axes = [as_axis(axis, name) for axis, name in zip((x, y, z), "xyz", strict=True)]
    counts = np.array([len(axis) for axis in axes])
    total, layers = counts.prod(dtype=float), counts.min() / 2
    if max_nodes is not None:
        check_size(total, max_nodes, f"Are x, y and z {_AXES}")
    elif not can_factorise(total, layers):
        step = next(k for k in itertools.count(2) if can_factorise(total / k**3, layers / k))
        raise too_large(total, f"Edges {step} times as long would do. Are x, y and z {_AXES}")
    nodes = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)
    first = np.arange(len(nodes)).reshape(counts[::-1])[:-1, :-1, :-1]
    # Each is a walk from the lowest corner to the highest, with one step along each axis.
    strides = itertools.permutations([1, counts[0], counts[0] * counts[1]])
    walks = turned(np.cumsum([[0, *order] for order in strides], axis=1), nodes)
    return nodes, (first.reshape(-1, 1, 1) + walks).reshape(-1, 4)


def mesh_line(knots: ArrayLike, periodic: bool) -> tuple[np.ndarray, np.ndarray, float | None]:
    """Return the nodes, the segments and the period, if any."""
    knots = as_axis(knots, "knots")
    if knots[0] > knots[-1]:
        raise ValueError("knots must increase. Pass numpy.sort(knots).")
    if not periodic:
        return knots[:, None], line_segments(len(knots), periodic), None
    if len(knots) < 4:
        raise ValueError("A periodic mesh needs at least four knots, as the last is the first.")
    return knots[:-1, None], line_segments(len(knots) - 1, periodic), float(knots[-1] - knots[0])


def line_segments(n_nodes: int, periodic: bool) -> np.ndarray:
    """Join each node to the next, and on a circle the last to the first."""
    start = np.arange(n_nodes if periodic else n_nodes - 1)
    return np.column_stack([start, (start + 1) % n_nodes])
