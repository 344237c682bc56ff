"""The whole globe, as flat triangles. Its coordinates are longitude and latitude, in degrees."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import shapely
from scipy.spatial import KDTree
from shapely.affinity import translate

from pymc_spde.mesh.geometry.locate import TriangleLocator
from pymc_spde.mesh.geometry.pieces import Pieces
from pymc_spde.mesh.geometry.space import Region, Space
from pymc_spde.mesh.reading.crs import LONGITUDE_LATITUDE
from pymc_spde.mesh.reading.globe import to_degrees, to_unit_vectors
from pymc_spde.mesh.reading.lines import lines_among
from pymc_spde.mesh.reading.points import as_degrees

# An even mesh's edges differ by under a third. Beyond this, it was refined around some points.
_UNEVEN = 1.5


class Sphere(Space):
    """A point belongs to the triangle that its ray from the centre passes through.

    Parameters
    ----------
    is_guessed : bool, optional
        Whether the mesh was made for points in one part of the globe. Without it, its edges decide.
    """

    kind, axis_names, is_globe = "sphere", ("longitude", "latitude"), True
    radius: float

    def __init__(
        self, nodes: np.ndarray, cells: np.ndarray, radius: float, is_guessed: bool | None = None
    ) -> None:
        super().__init__(nodes, cells)
        self.radius, self.is_guessed = radius, is_guessed

    def _extent(self) -> list[str]:
        return [f"radius {self.radius:g}"]

    @property
    def coordinate_crs(self) -> str:
        return LONGITUDE_LATITUDE

    def coordinates(self, points: object) -> np.ndarray:
        return as_degrees(points)

    def coordinates_of(self, positions: np.ndarray) -> np.ndarray:
        return to_degrees(positions)

    @property
    def node_coordinates(self) -> np.ndarray:
        return to_degrees(self.nodes)

    @cached_property
    def _locator(self) -> TriangleLocator:
        return TriangleLocator(self.nodes, self.cells)

    def _find(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._locator(self.radius * to_unit_vectors(xy))

    def measures(self, corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
        distance = np.linalg.norm(np.einsum("pk,pkd->pd", weights, corners), axis=1)
        return self.radius**2 * np.abs(np.linalg.det(corners)) / (2 * distance**3)

    @property
    def is_region_guessed(self) -> bool:
        if self.is_guessed is not None:
            return self.is_guessed
        lengths = self.edge_lengths()
        return bool(lengths.max() > _UNEVEN * lengths.min())

    @cached_property
    def typical_edge(self) -> float:
        # A refined zone may hold fewer than half of the cells.
        return float(np.quantile(self.edge_lengths(), 0.05))

    @property
    def bounds(self) -> np.ndarray:
        return np.array([[-180.0, -90.0], [180.0, 90.0]])

    @property
    def _western_edge(self) -> float:
        return -180.0

    def region(self, region: object, name: str) -> Region:
        _refuse_lines(region)
        return super().region(region, name)

    def regions(self, regions: object) -> Sequence[Region]:
        _refuse_lines(regions)
        return super().regions(regions)

    def covers(self, region: Region, xy: np.ndarray) -> np.ndarray:
        wrapped = np.column_stack([(xy[:, 0] + 180) % 360 - 180, xy[:, 1]])
        return super().covers(_on_three_turns(region), wrapped)

    def centred_in(self, polygon: shapely.Geometry) -> np.ndarray:
        # A centre on the date line is on the polygon's edge only because the map is cut there.
        return super().centred_in(_on_three_turns(polygon))

    def clip(self, regions: Sequence[Region]) -> list[Pieces]:
        return [self._clip(region) for region in regions]

    def _clip(self, region: shapely.Geometry) -> Pieces:
        """Split the cells along the outline until they are flat in degrees, and clip them there."""
        degrees = max(region.area / region.length / 25, region.length / 5000)
        marks = shapely.get_coordinates(shapely.segmentize(region, degrees))
        outline, spacing = KDTree(to_unit_vectors(marks)), np.radians(degrees)
        region = _on_three_turns(region)
        shapely.prepare(region)
        pieces, kept = self.whole(), []
        while len(pieces):
            vertices = pieces.corners @ self.corners(pieces.cells)
            vertices /= np.linalg.norm(vertices, axis=2, keepdims=True)
            centres = vertices.sum(axis=1)
            centres /= np.linalg.norm(centres, axis=1, keepdims=True)
            reach = np.linalg.norm(vertices - centres[:, None], axis=2).max(axis=1)
            distance = outline.query(centres, distance_upper_bound=reach.max() + spacing)[0]
            crossed = distance < reach + spacing / 2
            # Degrees bend more towards a pole, and at the pole itself a piece's centre decides.
            from_axis = np.hypot(*centres[:, :2].T)
            coarse = crossed & (reach > np.clip(from_axis / 40, spacing / 16, spacing))
            flat = crossed & ~coarse & (from_axis > 2 * reach)
            middle = to_degrees(centres)
            kept.append(pieces[~coarse & ~flat & shapely.intersects_xy(region, middle)])
            corners = to_degrees(vertices[flat].reshape(-1, 3)).reshape(-1, 3, 2)
            corners[..., 0] -= 360 * np.round((corners[..., 0] - middle[flat, :1]) / 360)
            kept.append(pieces[flat].cut(corners, region))
            pieces = pieces[coarse].split()
        return Pieces.joined(kept)


def _on_three_turns(polygon: shapely.Geometry) -> shapely.Geometry:
    """Repeat a polygon to the west and the east, which closes the date line."""
    return shapely.union_all([translate(polygon, turn) for turn in (-360, 0, 360)])


def _refuse_lines(regions: object) -> None:
    if lines_among(regions, None) is not None:
        raise ValueError("Lines as regions need a flat mesh. Project the coordinates first.")
