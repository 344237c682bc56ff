"""Checks on cells from outside that hold in any dimension, and those on cells in space."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_spde.mesh.reading.numbers import any_per_row, as_array, as_floats, name_rows
from pymc_spde.mesh.reading.points import has_heights

_NAMES = {3: ("triangles", "triangle"), 4: ("tetrahedra", "tetrahedron")}
# Each cell's facets. Those of a cell that turns the right way all face outwards.
_FACETS = {
    2: [[0], [1]],
    3: [[0, 1], [1, 2], [2, 0]],
    4: [[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]],
}
# A cell whose height is a smaller share of its width is flat, up to rounding.
_FLAT = 1e-13


def facets_of(cells: np.ndarray) -> np.ndarray:
    """List each cell's faces, edges or ends, one cell after another."""
    return cells[:, _FACETS[cells.shape[1]]].reshape(-1, cells.shape[1] - 1)


def group_starts(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Order rows of nodes so that equal sets stand together. Mark each start, and the very end."""
    ordered = np.sort(rows, axis=1)
    keys = [ordered[:, 0] * (rows.max() + 1) + ordered[:, -1], *ordered.T[1:-1]]
    order = np.lexsort(keys) if len(keys) > 1 else np.argsort(keys[0])
    return order, np.r_[True, np.any([np.diff(key[order]) != 0 for key in keys], axis=0), True]


def unshared_facets(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the facets that only one of these cells has, and that cell's row for each."""
    facets = facets_of(cells)
    order, starts = group_starts(facets)
    unshared = np.sort(order[starts[:-1] & starts[1:]])
    return facets[unshared], unshared // cells.shape[1]


def as_cells(given: ArrayLike, nodes: np.ndarray, corners: int) -> np.ndarray:
    """Return rows of node numbers that use every node."""
    (name, one), n_nodes = _NAMES[corners], len(nodes)
    array = as_floats(given, name)
    if array.ndim != 2 or array.shape[1] != corners or not len(array):
        transposed = array.ndim == 2 and array.shape[0] == corners
        raise ValueError(
            f"{name} must have shape (m, {corners}), not {array.shape}. "
            + (f"It looks transposed: pass {name}.T." if transposed else "Give one row each.")
        )
    if (fractional := any_per_row(array != np.round(array))).any():
        raise ValueError(
            f"{name} must hold node numbers, but has fractions in {name_rows(fractional)}. "
            f"The order of the arguments is Mesh(nodes, {name})."
        )
    if array.min() == 1 and array.max() == n_nodes:
        raise ValueError(
            f"{name} runs from 1 to {n_nodes}, so it looks 1-based, as in R. Pass {name} - 1."
        )
    if (unknown := any_per_row((array < 0) | (array >= n_nodes))).any():
        raise ValueError(
            f"{name} names nodes that don't exist in {name_rows(unknown)}. "
            f"Number the nodes from 0 to {n_nodes - 1}."
        )
    cells = array.astype(np.int64)
    if (unused := np.bincount(cells.ravel(), minlength=n_nodes) == 0).any():
        raise ValueError(
            f"No {one} uses {name_rows(unused, 'node')}. Drop them and renumber: "
            f"used, new = numpy.unique({name}, return_inverse=True); "
            f"Mesh(nodes[used], new.reshape(-1, {corners}))."
        )
    if not 1e-60 < np.ptp(nodes, axis=0).max() < 1e60:
        raise ValueError("The nodes span less than 1e-60 or more than 1e60. Change the units.")
    return cells


def require_distinct(nodes: np.ndarray) -> None:
    """Refuse nodes at one place."""
    order = np.lexsort(nodes.T)
    repeated = np.zeros(len(nodes), dtype=bool)
    repeated[order[1:]] = (nodes[order[1:]] == nodes[order[:-1]]).all(axis=1)
    if repeated.any():
        raise ValueError(
            f"nodes repeats an earlier position in {name_rows(repeated)}, which would tear the "
            "field. Merge them: merged, new = numpy.unique(nodes, axis=0, return_inverse=True); "
            "Mesh(merged, new[triangles])."
        )


def as_surface_triangles(given: ArrayLike, nodes: np.ndarray) -> np.ndarray:
    """Return triangles that make a surface, which needs no orientation."""
    cells = as_cells(given, nodes, 3)
    sides = nodes[cells[:, 1:]] - nodes[cells[:, :1]]
    _require_size(np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1), sides, nodes)
    require_distinct(nodes)
    order, starts = group_starts(cells)
    if not starts.all():
        repeats = np.bincount(order[~starts[:-1]]) > 0
        raise ValueError(f"triangles repeats a triangle in {name_rows(repeats)}. Remove those.")
    order, starts = group_starts(edges := facets_of(cells))
    if len(third := np.flatnonzero(~starts[1:-1] & ~starts[:-2])):
        crowded = np.bincount(order[third[:, None] + np.arange(-1, 2)].ravel() // 3) > 0
        raise ValueError(
            f"Three or more triangles share an edge, such as that of the nodes "
            f"{edges[order[third[0]]].tolist()}, in {name_rows(crowded)}. A surface has at most "
            "two on an edge: remove the fins and inner walls."
        )
    return cells


def are_tetrahedra(cells: object, nodes: object) -> bool:
    """Tell whether there are four corners to each cell, and three coordinates to each node."""
    return as_array(cells, "triangles").shape[1:] == (4,) and has_heights(nodes)


def as_tetrahedra(given: ArrayLike, nodes: np.ndarray) -> np.ndarray:
    """Return tetrahedra that make a mesh of exactly these nodes, all turned the right way."""
    cells = as_cells(given, nodes, 4)
    sides = nodes[cells[:, 1:]] - nodes[cells[:, :1]]
    _require_size(np.abs(_determinants(sides)), sides, nodes)
    require_distinct(nodes)
    order, starts = group_starts(faces := facets_of(cells := turned(cells, nodes)))
    # Two cells on the two sides of a face go round it in opposite ways.
    is_rising = np.count_nonzero(faces < np.roll(faces, -1, axis=1), axis=1) == 2
    ways = 2 * np.cumsum(starts[:-1]) + is_rising[order]
    if (is_shared := np.bincount(ways)[ways] > 1).any():
        raise ValueError(
            f"tetrahedra overlap or repeat in {name_rows(np.bincount(order[is_shared] // 4) > 0)}: "
            "two lie on the same side of a face, as when a node has moved through it. Remove the "
            "repeats, and check that the nodes are in the order that the tetrahedra expect."
        )
    return cells


def turned(cells: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Swap two corners of each tetrahedron whose corners go round the wrong way."""
    is_wrong = _determinants(nodes[cells[:, 1:]] - nodes[cells[:, :1]]) < 0
    return np.where(is_wrong[:, None], cells[:, [0, 2, 1, 3]], cells)


def _determinants(sides: np.ndarray) -> np.ndarray:
    return np.einsum("md,md->m", np.cross(sides[:, 0], sides[:, 1]), sides[:, 2])


def _require_size(determinants: np.ndarray, sides: np.ndarray, nodes: np.ndarray) -> None:
    """Refuse cells that are flat, up to the rounding of their sides or of the coordinates."""
    longest, dim = np.linalg.norm(sides, axis=2).max(axis=1), sides.shape[1]
    rounding = np.maximum(_FLAT * longest, np.spacing(np.abs(nodes).max()))
    if (is_flat := determinants <= longest ** (dim - 1) * rounding).any():
        raise ValueError(
            f"{_NAMES[dim + 1][0]} is degenerate in {name_rows(is_flat)}: the corners repeat or "
            f"lie {'in one plane' if dim == 3 else 'on one line'}. Remove those rows, or mesh anew."
        )
