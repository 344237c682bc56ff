"""A volume of tetrahedra. Positions in it have their heights multiplied by its ``stretch``."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import shapely

from pymc_spde.mesh.geometry.nearest import NearestCell, to_tetrahedra, to_triangles
from pymc_spde.mesh.geometry.pieces import Pieces
from pymc_spde.mesh.geometry.prisms import Prism, clip_tetrahedra
from pymc_spde.mesh.geometry.space import Region, Space
from pymc_spde.mesh.reading.numbers import as_floats

_REGIONS = (
    "In a volume, a region is (polygon, bottom, top), or a box as its lower and upper corner: "
    "[[x0, y0, z0], [x1, y1, z1]]."
)
# A point may lie outside by this share of a typical cell, as rounding can put it there.
_SLACK = 1e-6


class Volume(Space):
    """Its regions are prisms.

    Parameters
    ----------
    box : ndarray, optional
        The lower and upper corner of the study region, if that is less than the whole mesh.
    """

    kind, axis_names, has_directions = "volume", ("x", "y", "z"), True

    def __init__(
        self,
        nodes: np.ndarray,
        cells: np.ndarray,
        crs: str | None = None,
        stretch: float = 1.0,
        box: np.ndarray | None = None,
    ) -> None:
        super().__init__(nodes, cells, crs)
        self.stretch, self.box = stretch, box

    def _extent(self) -> list[str]:
        return super()._extent() + [f"stretch {self.stretch:g}"] * (self.stretch != 1)

    def _more_identity(self) -> list[np.ndarray]:
        return [np.array([float(self.stretch)])]

    def with_vertical_range(self, ratio: float) -> Space:
        if ratio == 1:
            return self
        return Volume(self.nodes, self.cells, self.crs, self.stretch / ratio, self.box)

    def stretched(self, xy: np.ndarray) -> np.ndarray:
        return xy * [1, 1, self.stretch]

    def coordinates_of(self, positions: np.ndarray) -> np.ndarray:
        return positions / [1, 1, self.stretch]

    def corners(self, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        return self.stretched(super().corners(cells))

    def measures(self, corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return super().measures(corners, weights) / self.stretch

    @cached_property
    def _widths(self) -> np.ndarray:
        """A typical cell's, along each axis. In those units, flat cells are quick to search."""
        sample = self.cells[:: -(-len(self.cells) // 10_000)]
        return np.median(np.ptp(self.nodes[sample], axis=1), axis=0)

    @cached_property
    def _locator(self) -> NearestCell:
        return NearestCell((self.nodes - self.nodes[0]) / self._widths, self.cells, to_tetrahedra)

    def _find(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._locator((xy - self.nodes[0]) / self._widths, _SLACK, enough=1e-13)[1:]

    @cached_property
    def _skin(self) -> NearestCell:
        return NearestCell(self.stretched(self.nodes), self.boundary_facets()[0], to_triangles)

    def gaps_to_boundary(self, xy: np.ndarray) -> np.ndarray:
        return self._skin(self.stretched(xy), np.inf)[0]

    def _distances_outside(self, xy: np.ndarray) -> np.ndarray:
        return np.array([self._skin.farthest(self.stretched(xy))])

    @property
    def study_region(self) -> Prism | None:
        return None if self.box is None else _as_prism(self.box)

    @property
    def is_region_guessed(self) -> bool:
        return self.box is not None

    @property
    def bounds(self) -> np.ndarray:
        return super().bounds if self.box is None else self.box.copy()

    def in_study_region(self, xy: np.ndarray) -> np.ndarray:
        if self.box is None:
            return np.ones(len(xy), bool)
        return np.all((xy >= self.box[0]) & (xy <= self.box[1]), axis=1)

    def is_one_region(self, regions: object) -> bool:
        if regions is None or not isinstance(regions, Sequence | np.ndarray):
            return True
        # A prism's second entry is a height, and a box's is a corner.
        if len(regions) == 2 and isinstance(regions[1], Sequence | np.ndarray):
            return all(map(np.isscalar, regions[1]))
        return len(regions) == 3 and np.isscalar(regions[1])

    def region(self, region: object, name: str) -> Region:
        if not isinstance(region, Sequence | np.ndarray) or not self.is_one_region(region):
            raise TypeError(_REGIONS)
        if len(region) == 3:
            heights = as_floats(region[1:], f"The heights of {name}")
            prism = Prism(self.polygon(region[0], name), *heights.tolist())
        elif (box := as_floats(region, name)).shape == (2, 3) and np.all(box[0] < box[1]):
            prism = _as_prism(box)
        else:
            raise ValueError(f"{_REGIONS} This one is {box.tolist()}.")
        if not prism.bottom < prism.top:
            raise ValueError(f"The bottom of {name} must be a smaller number than its top.")
        return prism

    def regions(self, regions: object) -> Sequence[Region]:
        listed = [regions] if self.is_one_region(regions) else regions
        return [self.region(region, "regions") for region in listed]  # type: ignore[attr-defined]

    def clip(self, regions: Sequence[Region]) -> list[Pieces]:
        corners = self.nodes[self.cells]
        return [clip_tetrahedra(corners, prism) for prism in regions]  # type: ignore[arg-type]

    def size_of(self, region: Region) -> float:
        assert isinstance(region, Prism)
        return region.polygon.area * (region.top - region.bottom)

    def covers(self, region: Region, xy: np.ndarray) -> np.ndarray:
        assert isinstance(region, Prism)
        return region.holds(xy)


def _as_prism(box: np.ndarray) -> Prism:
    return Prism(shapely.box(*box[:, :2].ravel()), *box[:, 2].tolist())
