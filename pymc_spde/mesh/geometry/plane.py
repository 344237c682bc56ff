"""A flat mesh of triangles."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import shapely

from pymc_spde.mesh.geometry.locate import TriangleLocator, distances_to
from pymc_spde.mesh.geometry.pieces import Pieces
from pymc_spde.mesh.geometry.space import Region, Space
from pymc_spde.mesh.geometry.transects import clip_transects
from pymc_spde.mesh.reading.crs import is_geographic
from pymc_spde.mesh.reading.lines import as_one_line, lines_among

# A mesh whose outermost cells are this many times the usual size has an outer zone.
_OUTER_COARSENING = 2.0


class Plane(Space):
    """Its regions are polygons, or lines across it.

    Parameters
    ----------
    region : polygon, optional
        The study region, if that is less than the whole mesh.
    is_guessed : bool, optional
        Whether the mesher drew that region itself. Without it, the mesh's shape decides.
    """

    kind, has_directions = "plane", True

    def __init__(
        self,
        nodes: np.ndarray,
        cells: np.ndarray,
        crs: str | None = None,
        region: shapely.Geometry | None = None,
        is_guessed: bool | None = None,
    ) -> None:
        super().__init__(nodes, cells, crs)
        self.inner_region, self.is_guessed = region, is_guessed

    @cached_property
    def _locator(self) -> TriangleLocator:
        return TriangleLocator(self.nodes, self.cells)

    def _find(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._locator(xy)

    def gaps_to_boundary(self, xy: np.ndarray) -> np.ndarray:
        sides = shapely.linestrings(self.nodes[self.boundary_facets()[0]])
        # GEOS measures the way to every side in a leaf, so small leaves are quickest.
        return distances_to(shapely.STRtree(sides, node_capacity=2), xy)

    @cached_property
    def outline(self) -> shapely.Geometry:
        """The polygon or multipolygon that the mesh covers."""
        facets, cells = self.boundary_facets()
        faces = shapely.get_parts(shapely.polygonize(shapely.linestrings(self.nodes[facets])))
        # The faces that are not holes hold a triangle of the boundary.
        centres = shapely.points(self.corners(cells).mean(axis=1))
        filled = np.unique(shapely.STRtree(centres).query(faces, predicate="contains")[0])
        return faces[filled[0]] if len(filled) == 1 else shapely.multipolygons(faces[filled])

    @property
    def study_region(self) -> shapely.Geometry:
        # A copy, because Shapely's predicates prepare their input, and threads can't share that.
        return shapely.force_2d(self.outline if self.inner_region is None else self.inner_region)

    @property
    def is_region_guessed(self) -> bool:
        if self.is_guessed is not None:
            return self.is_guessed
        if (region := self.inner_region) is not None:  # the mesher's own are convex
            return region.area > (1 - 1e-9) * region.convex_hull.area
        lengths = self.edge_lengths()
        outermost = lengths[self.boundary_facets()[1]]
        return bool(np.median(outermost) > _OUTER_COARSENING * np.median(lengths))

    @property
    def bounds(self) -> np.ndarray:
        return shapely.bounds(self.study_region).reshape(2, 2)

    @property
    def _western_edge(self) -> float | None:
        middle = (self.nodes[:, 0].min() + self.nodes[:, 0].max()) / 2
        return middle - 180 if is_geographic(self.crs) else None

    def region(self, region: object, name: str) -> Region:
        lines = lines_among(region, self.crs)
        return super().region(region, name) if lines is None else as_one_line(lines)

    def regions(self, regions: object) -> Sequence[Region]:
        lines = lines_among(regions, self.crs)
        return super().regions(regions) if lines is None else list(lines)

    def clip(self, regions: Sequence[Region]) -> list[Pieces]:
        corners = self.corners()
        if shapely.get_dimensions(regions[0]) == 1:
            return clip_transects(corners, self._locator, np.array(regions))
        tree, found = shapely.STRtree(shapely.polygons(corners)), []
        for region in regions:
            inside = np.sort(tree.query(region, predicate="contains_properly"))
            crossed = np.setdiff1d(tree.query(region, predicate="intersects"), inside)
            cut = self.whole(crossed).cut(corners[crossed], region)
            found.append(Pieces.joined([self.whole(inside), cut]))
        return found

    def size_of(self, region: Region) -> float:
        return shapely.area(region) or shapely.length(region)
