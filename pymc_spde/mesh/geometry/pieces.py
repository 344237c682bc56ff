"""Parts of a mesh's cells, as smaller simplices, which is what cutting it to a region leaves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import shapely

# Below either of these, halving the work costs more than it saves.
_FEW_SHAPES, _FEW_VERTICES = 16, 64

# The children of a tetrahedron (Bey 1995), whose corners lie midway between two of its own.
_EIGHTHS = "00010203 01111213 02122223 03132333 01020313 01021213 02031323 02121323"
# The barycentric corners of the children of a segment, a triangle and a tetrahedron.
_CHILDREN = {
    2: np.array([[[2, 0], [1, 1]], [[1, 1], [0, 2]]]) / 2,
    3: np.array(
        [
            [[2, 0, 0], [1, 1, 0], [1, 0, 1]],
            [[1, 1, 0], [0, 2, 0], [0, 1, 1]],
            [[1, 0, 1], [0, 1, 1], [0, 0, 2]],
            [[1, 1, 0], [0, 1, 1], [1, 0, 1]],
        ]
    )
    / 2,
    4: np.eye(4)[[int(k) for k in _EIGHTHS.replace(" ", "")]].reshape(8, 4, 2, 4).mean(axis=2),
}


@dataclass(frozen=True)
class Pieces:
    """Simplices that each lie in one cell, with corners in that cell's barycentric coordinates.

    They have the cells' own dimension, or are segments in triangles.
    """

    cells: np.ndarray
    corners: np.ndarray

    @classmethod
    def whole(cls, cells: np.ndarray, dim: int) -> Pieces:
        """Take these cells uncut."""
        return cls(cells, np.broadcast_to(np.eye(dim + 1), (len(cells), dim + 1, dim + 1)))

    @classmethod
    def joined(cls, parts: list[Pieces]) -> Pieces:
        """Put several sets of pieces together."""
        cells = np.concatenate([part.cells for part in parts])
        return cls(cells, np.concatenate([part.corners for part in parts]))

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: np.ndarray) -> Pieces:
        return Pieces(self.cells[rows], self.corners[rows])

    @property
    def dim(self) -> int:
        """1 for segments, 2 for triangles, and 3 for tetrahedra."""
        return self.corners.shape[1] - 1

    @property
    def centres(self) -> np.ndarray:
        """Each piece's centre, in its own barycentric coordinates."""
        return np.full(self.corners.shape[:2], 1 / (self.dim + 1))

    def grouped(self, rows: np.ndarray, count: int) -> list[Pieces]:
        """Sort the pieces into `count` groups, given the group of each."""
        order = np.argsort(rows, kind="stable")
        groups = np.split(order, np.searchsorted(rows[order], np.arange(1, count)))
        return [self[group] for group in groups]

    def split(self, times: int = 1) -> Pieces:
        """Halve every edge, that many times."""
        children, cells, corners = _CHILDREN[self.dim + 1], self.cells, self.corners
        for _ in range(times):
            corners = (children @ corners[:, None]).reshape(-1, *corners.shape[1:])
            cells = np.repeat(cells, len(children))
        return Pieces(cells, corners)

    def cut(self, vertices: np.ndarray, region: shapely.Geometry) -> Pieces:
        """Triangulate the overlap with a region, given the pieces' corners in its plane."""
        shapes = shapely.polygons(vertices)
        parts, owner = shapely.get_parts(_overlaps(shapes, region), return_index=True)
        solid = shapely.area(parts) > 1e-12 * shapely.area(shapes[owner])
        triangles, part = shapely.get_parts(
            shapely.constrained_delaunay_triangles(parts[solid]), return_index=True
        )
        owner = owner[solid][part]
        corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
        within = barycentric(vertices[owner], corners)
        return Pieces(self.cells[owner], within @ self.corners[owner])


def _overlaps(shapes: np.ndarray, region: shapely.Geometry) -> np.ndarray:
    """Intersect many small shapes with one region.

    Each intersection reads the whole region. So the shapes are halved again and again, and each
    half takes only the part of the region that is near it.
    """
    if len(shapes) <= _FEW_SHAPES or shapely.get_num_coordinates(region) <= _FEW_VERTICES:
        return shapely.intersection(shapes, region)
    boxes, found = shapely.bounds(shapes), np.empty_like(shapes)
    order = np.argsort(boxes[:, np.ptp(boxes[:, :2], axis=0).argmax()])
    for half in np.array_split(order, 2):
        low, high = boxes[half, :2].min(axis=0), boxes[half, 2:].max(axis=0)
        margin = (high - low) / 100
        near = shapely.get_parts(region & shapely.box(*low - margin, *high + margin))
        found[half] = _overlaps(shapes[half], shapely.MultiPolygon([*near[shapely.area(near) > 0]]))
    return found


def barycentric(triangles: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Express a few points for each flat triangle in that triangle's barycentric coordinates."""
    local = (points - triangles[:, :1]) @ np.linalg.inv(triangles[:, 1:] - triangles[:, :1])
    return np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2)
