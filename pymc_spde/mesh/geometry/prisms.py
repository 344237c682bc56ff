"""The regions of a volume: a polygon between two heights. Planes cut tetrahedra to it exactly."""

from typing import NamedTuple

import numpy as np
import shapely

from pymc_spde.mesh.geometry.pieces import Pieces

# What a plane leaves of a tetrahedron whose first one, two or three corners it keeps. A pair is the
# place where the plane cuts that edge, or a corner itself if it repeats.
_REMAINS = {
    1: [[(0, 0), (0, 1), (0, 2), (0, 3)]],
    2: [
        [(0, 0), (0, 2), (0, 3), (1, 1)],
        [(0, 2), (0, 3), (1, 1), (1, 2)],
        [(0, 3), (1, 1), (1, 2), (1, 3)],
    ],
    3: [
        [(0, 0), (1, 1), (2, 2), (0, 3)],
        [(1, 1), (2, 2), (0, 3), (1, 3)],
        [(2, 2), (0, 3), (1, 3), (2, 3)],
    ],
}


class Prism(NamedTuple):
    """A polygon or multipolygon, from one height up to another."""

    polygon: shapely.Geometry
    bottom: float
    top: float

    def holds(self, xyz: np.ndarray) -> np.ndarray:
        """Tell which points lie in it."""
        is_between = (xyz[:, 2] >= self.bottom) & (xyz[:, 2] <= self.top)
        return is_between & shapely.intersects_xy(shapely.force_2d(self.polygon), xyz[:, :2])


def clip_tetrahedra(corners: np.ndarray, prism: Prism) -> Pieces:
    """Cut cells to a prism, given their corners' coordinates."""
    low, high, box = corners.min(axis=1), corners.max(axis=1), shapely.bounds(prism.polygon)
    is_near = (high > [*box[:2], prism.bottom]) & (low < [*box[2:], prism.top])
    near = np.flatnonzero(is_near.all(axis=1))
    shadows = shapely.STRtree(shapely.box(*low[near, :2].T, *high[near, :2].T))
    is_inside = np.zeros(len(near), bool)
    is_inside[shadows.query(prism.polygon, predicate="covers")] = True
    parts = [Pieces.whole(near[is_inside], 3)]
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(prism.polygon))
    for triangle in shapely.orient_polygons(triangles):
        crossed, ring = shadows.query(triangle, "intersects"), shapely.get_coordinates(triangle)
        pieces = Pieces.whole(near[crossed[~is_inside[crossed]]], 3)
        for start, (dx, dy) in zip(ring, np.diff(ring, axis=0), strict=False):
            pieces = _cut(pieces, (corners[pieces.cells, :, :2] - start) @ [-dy, dx])
        parts.append(pieces)
    pieces = Pieces.joined(parts)
    pieces = _cut(pieces, corners[pieces.cells, :, 2] - prism.bottom)
    return _cut(pieces, prism.top - corners[pieces.cells, :, 2])


def _cut(pieces: Pieces, at_cells: np.ndarray) -> Pieces:
    """Keep where a linear function is positive, given its values at the corners of their cells."""
    values = np.einsum("pjk,pk->pj", pieces.corners, at_cells)
    counts, is_cut = np.count_nonzero(values > 0, axis=1), (values < 0).any(axis=1)
    parts = [pieces[~is_cut & (counts > 0)]]
    for count, remains in _REMAINS.items():
        rows = np.flatnonzero(is_cut & (counts == count))
        order = np.argsort(-values[rows], axis=1)
        own, corners = values[rows[:, None], order], pieces.corners[rows[:, None], order]
        kept, lost = np.transpose(remains, (2, 0, 1))
        share = own[:, kept] / np.where(kept == lost, np.inf, own[:, kept] - own[:, lost])
        places = corners[:, kept] + share[..., None] * (corners[:, lost] - corners[:, kept])
        parts.append(Pieces(np.repeat(pieces.cells[rows], len(remains)), places.reshape(-1, 4, 4)))
    return Pieces.joined(parts)
