"""A curved surface of flat triangles, open or closed. Its points have three coordinates."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pymc_spde.mesh.geometry.nearest import NearestCell, to_triangles
from pymc_spde.mesh.geometry.pieces import Pieces
from pymc_spde.mesh.geometry.space import Region, Space

_MASKS = (
    "On a curved surface, a region or a barrier is one True or False for each triangle, such as "
    "mesh.nodes[mesh.triangles].mean(axis=1)[:, 2] > 0."
)
# Nodes whose distances from one centre differ by less than this share lie on a sphere.
_ROUND = 1e-6


class Surface(Space):
    """A point is read at the nearest place on it, if that is no more than an edge away.

    One that is a whole sphere has a ``radius``, which makes a field's variance exact at any range.
    """

    kind, axis_names = "surface", ("x", "y", "z")

    def __init__(self, nodes: np.ndarray, cells: np.ndarray, crs: str | None = None) -> None:
        super().__init__(nodes, cells, crs)
        if len(cells) == 2 * len(nodes) - 4:
            centred = self.nodes - self.nodes.mean(axis=0)
            centre = np.linalg.lstsq(2 * centred, np.sum(centred**2, axis=1))[0]
            radii = np.linalg.norm(centred - centre, axis=1)
            # The corners of a box lie on a sphere too, but its faces are far inside.
            is_round = np.ptp(radii) < _ROUND * radii.max() and self.edge_lengths().max() < radii[0]
            self.radius = float(radii.mean()) if is_round else None

    def _more_identity(self) -> list[np.ndarray]:
        return [np.zeros(1)]  # which tells it from a globe with the same nodes

    @cached_property
    def _nearest(self) -> NearestCell:
        return NearestCell(self.nodes, self.cells, to_triangles)

    @cached_property
    def _snaps(self) -> np.ndarray:
        return np.maximum(self.edge_lengths(), self.typical_edge)

    def _find(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaps, cells, weights = self._nearest(xy, self._snaps.max())
        weights[gaps > self._snaps[cells]] = np.nan
        return cells, weights

    def _distances_outside(self, xy: np.ndarray) -> np.ndarray:
        return np.array([self._nearest.farthest(xy)])

    def _how_to_cover(self) -> str:
        return "move them to within an edge's length of the surface"

    def snapped(self, xy: np.ndarray) -> np.ndarray:
        cells, weights = self.locate_cells(xy)
        return np.einsum("pk,pkd->pd", weights, self.corners(cells))

    def gaps_to_boundary(self, xy: np.ndarray) -> np.ndarray:
        if not len(rim := np.unique(self.boundary_facets()[0])):
            return super().gaps_to_boundary(xy)
        ends, count = (self.cells.ravel(), np.roll(self.cells, 1, axis=1).ravel()), len(self.nodes)
        steps = sparse.csr_array((np.ones(len(ends[0])), ends), (count, count)).tocoo()
        steps.data = np.linalg.norm(self.nodes[steps.row] - self.nodes[steps.col], axis=1)
        # Along the edges, since a straight line could leave the surface.
        ways = dijkstra(sparse.csr_matrix(steps), directed=False, indices=rim, min_only=True)
        nodes, weights = self.locate(xy)
        return np.sum(np.where(weights > 0, ways[nodes], 0.0) * weights, axis=1)

    def require_grid(self) -> None:
        raise ValueError("A curved surface covers no grid. Predict at points, or at its nodes.")

    def is_one_region(self, regions: object) -> bool:
        return regions is None or np.ndim(regions) == 1  # type: ignore[arg-type]

    def polygon(self, region: object, name: str) -> shapely.Geometry:
        raise TypeError(_MASKS)

    def region(self, region: object, name: str) -> Region:
        return np.array(self.regions(region)).any(axis=0)

    def regions(self, regions: object) -> Sequence[Region]:
        masks = np.atleast_2d(np.asarray(regions))
        if masks.dtype != bool or masks.shape[1:] != (len(self.cells),):
            raise TypeError(f"{_MASKS} There are {len(self.cells):,} triangles.")
        return list(masks)

    def clip(self, regions: Sequence[Region]) -> list[Pieces]:
        return [self.whole(np.flatnonzero(mask)) for mask in regions]

    def covers(self, region: Region, xy: np.ndarray) -> np.ndarray:
        return np.asarray(region)[self.locate_cells(xy)[0]]
