"""A network of lines in the plane, along which a position is one number: see ``paths``."""

from collections.abc import Sequence

import numpy as np
import shapely

from pymc_spde._warnings import warn
from pymc_spde.mesh.geometry.locate import distances_to
from pymc_spde.mesh.geometry.paths import Paths
from pymc_spde.mesh.geometry.pieces import Pieces
from pymc_spde.mesh.geometry.space import Region, Space
from pymc_spde.mesh.reading.lines import as_one_line, lines_among, single_lines
from pymc_spde.mesh.reading.numbers import name_rows, rounded
from pymc_spde.mesh.reading.polygons import RESOLUTION

# A side belongs to a line beside it if their directions' cosine is above this.
_PARALLEL = 0.95
# A line that takes so much more of the network than its own length has caught a second street.
_EXCESS = 1.02


class Network(Space):
    """Its regions are lines that run along it, or polygons, for the stretches inside them.

    A point within ``snap`` of the network is read at the nearest place on it, and so is a line
    that is nowhere further away.
    """

    kind = "network"
    paths: Paths
    how_to_hold_regions = (
        "Give lines that run along the network, or give Mesh.network a larger snap"
    )

    def __init__(
        self, nodes: np.ndarray, cells: np.ndarray, crs: str | None, paths: Paths, snap: float
    ) -> None:
        super().__init__(nodes, cells, crs)
        self.paths, self.snap = paths, snap

    def _extent(self) -> list[str]:
        sides = zip("xy", *self.bounds, strict=True)
        return [f"{axis} {low:.7g} to {high:.7g}" for axis, low, high in sides]

    def _more_identity(self) -> list[np.ndarray]:
        return [self.paths.vertices + 0.0, np.append(self.paths.counts, float(self.snap))]

    def coordinates_of(self, positions: np.ndarray) -> np.ndarray:
        return self.paths.position(positions[:, 0])

    def _find(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.paths.locate(xy, self.snap)

    def _distances_outside(self, xy: np.ndarray) -> np.ndarray:
        return distances_to(self.paths.sides, xy)

    def _how_to_cover(self) -> str:
        return f"give Mesh.network a snap larger than this one's {rounded(self.snap)}"

    def snapped(self, xy: np.ndarray) -> np.ndarray:
        cells, weights = self.locate_cells(xy)
        return self.coordinates_of(np.einsum("pk,pkd->pd", weights, self.corners(cells)))

    def corners(self, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        return self.paths.ends[cells, :, None]

    @property
    def bounds(self) -> np.ndarray:
        return np.array([self.paths.vertices.min(axis=0), self.paths.vertices.max(axis=0)])

    def require_grid(self) -> None:
        raise ValueError("A network covers no grid. Predict at points on it, or at its nodes.")

    def region(self, region: object, name: str) -> Region:
        lines = self._lines_among(region)
        return super().region(region, name) if lines is None else as_one_line(lines)

    def regions(self, regions: object) -> Sequence[Region]:
        lines = self._lines_among(regions)
        return super().regions(regions) if lines is None else list(lines)

    def _lines_among(self, regions: object) -> np.ndarray | None:
        """Read lines. Those from another CRS were straight there or here: take the nearer."""
        bent, straight = (lines_among(regions, self.crs, True, bends) for bends in (True, False))
        if bent is None or straight is None or shapely.equals_exact(bent, straight).all():
            return bent
        return np.where(self._strays(straight) < self._strays(bent), straight, bent)

    def _strays(self, lines: np.ndarray) -> np.ndarray:
        """Measure how far each line lies from the network at most, at points along it."""
        dense = shapely.segmentize(lines, np.minimum(shapely.length(lines) / 8, self.typical_edge))
        xy, line = shapely.get_coordinates(dense, return_index=True)
        strays = np.zeros(len(lines))
        np.maximum.at(strays, line, distances_to(self.paths.sides, xy))
        return strays

    def _widths(self, lines: np.ndarray) -> np.ndarray:
        """Say how far from each line the network's sides count as that line."""
        # Joining the lines' ends may have moved them this far.
        rounding, strays = 2 * RESOLUTION * np.ptp(self.bounds, axis=0).max(), self._strays(lines)
        return np.where(strays <= self.snap, np.maximum(1.5 * strays, rounding), rounding)

    def size_of(self, region: Region) -> float:
        return np.nan if shapely.area(region) else shapely.length(region)

    def _rounding(self, region: shapely.Geometry) -> float:
        if region.area:
            return 2 * RESOLUTION * np.ptp(self.bounds, axis=0).max()
        return float(self._widths(single_lines(np.array([region]))[0]).max())

    def clip(self, regions: Sequence[Region]) -> list[Pieces]:
        paths, shapes = self.paths, np.array(regions)
        if (shapely.get_dimensions(shapes) == 1).all():
            row, side, tips = self._along(shapes)
        else:
            row, side, tips = self._inside(shapes)
        shares = np.column_stack([paths.shares(side, tips[:, end]) for end in (0, 1)])
        kept = shares[:, 0] != shares[:, 1]
        pieces = Pieces(paths.cells[side], np.stack([1 - shares, shares], axis=2))
        return pieces[kept].grouped(row[kept], len(shapes))

    def _inside(self, areas: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the area, the side and the two ends of each part of a side that is in an area."""
        sides = self.paths.sides
        row, side = sides.query(areas, "intersects")
        parts, pair = single_lines(shapely.intersection(sides.geometries[side], areas[row]))
        tips = shapely.get_coordinates(shapely.get_point(parts[:, None], [0, -1]))
        return row[pair], side[pair], tips.reshape(-1, 2, 2)

    def _along(self, regions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Do the same for lines, one by one, so that a line which is there twice counts twice."""
        lines, rows = single_lines(regions)
        widths = self._widths(lines)
        line, side, tips = self._inside(shapely.buffer(lines, widths, cap_style="flat"))
        lengths = np.linalg.norm(tips[:, 1] - tips[:, 0], axis=1)
        # A line's buffer also takes a sliver from each side street that it passes.
        kept = lengths > 10 * widths[line]
        feet = shapely.shortest_line(lines[line[~kept], None], shapely.points(tips[~kept]))
        spans = np.diff(shapely.get_coordinates(feet).reshape(-1, 2, 2, 2)[:, :, 0], axis=1)
        kept[~kept] = np.linalg.norm(spans[:, 0], axis=1) > _PARALLEL * lengths[~kept]
        taken = np.bincount(line[kept], lengths[kept], len(lines))
        if (is_long := taken > _EXCESS * shapely.length(lines)).any():
            warn(
                f"The lines in {name_rows(np.bincount(rows[is_long]) > 0)} of the regions lie "
                "beside more than one stretch of the network, and all of those count. Give the "
                "network's own lines, and keep each stretch of it once."
            )
        return rows[line[kept]], side[kept], tips[kept]
