"""What every layer may ask of a mesh, whatever its kind.

A place has three descriptions. Its *coordinates* are what users give, such as longitude and
latitude. Its *position* is where it lies among the corners of a cell, in which straight lines are
straight. Its *weights* are its barycentric coordinates in that cell, which interpolate a field.
"""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar, TypeAlias

import numpy as np
import shapely

from pymc_spde._warnings import warn
from pymc_spde.mesh.geometry import simplices
from pymc_spde.mesh.geometry.paths import Paths
from pymc_spde.mesh.geometry.pieces import Pieces
from pymc_spde.mesh.geometry.prisms import Prism
from pymc_spde.mesh.reading.cells import unshared_facets
from pymc_spde.mesh.reading.numbers import name_rows, rounded
from pymc_spde.mesh.reading.points import as_points
from pymc_spde.mesh.reading.polygons import as_polygon, as_polygons

# A polygon, some lines, a prism, an interval's (start, end) pair, or a mask of a surface's cells.
Region: TypeAlias = shapely.Geometry | Prism | np.ndarray

# Pieces take about a hundred bytes each, and their quadrature ten times that.
_MAX_PIECES = 5_000_000
# Digitising leaves neighbouring polygons with less than this share of their area in common.
_TOLERATED_OVERLAP = 1e-3


class Space:
    """A mesh's nodes and cells, and the geometry that they stand for. Immutable.

    Attributes
    ----------
    kind
        A name for messages and files.
    axis_names
        One for each coordinate of a point.
    has_directions
        Whether directions are the same everywhere, as anisotropy needs.
    how_to_hold_regions
        The advice for regions that reach outside the mesh.
    crs
        The mesh's own CRS, as text.
    radius
        That of a circle or a sphere. None where the space does not close on itself.
    is_globe
        Whether its coordinates are longitude and latitude, which wrap around.
    paths
        The bends that a network's cells follow.
    stretch
        How many times as much heights count as lengths, in a volume.
    """

    kind: ClassVar[str]
    axis_names: ClassVar[tuple[str, ...]] = ("x", "y")
    has_directions: ClassVar[bool] = False
    how_to_hold_regions: ClassVar[str] = "Enlarge the mesh, or cut the regions to it"
    radius: float | None = None
    period: float | None = None
    is_globe: ClassVar[bool] = False
    paths: Paths | None = None
    stretch = 1.0

    def __init__(self, nodes: np.ndarray, cells: np.ndarray, crs: str | None = None) -> None:
        # Adding zero copies, and turns -0.0 into 0.0 for the mark's sake.
        self.nodes = np.ascontiguousarray(nodes, dtype=np.float64) + 0
        self.cells = np.ascontiguousarray(cells, dtype=np.int64) + 0
        self.nodes.flags.writeable = self.cells.flags.writeable = False
        self.crs = crs

    def __repr__(self) -> str:
        cells, lengths = ("segments", "triangles", "tetrahedra")[self.dim - 1], self.edge_lengths()
        facts = [f"{len(self.nodes):,} nodes", f"{len(self.cells):,} {cells}", *self._extent()]
        facts.append(f"edge {rounded(np.median(lengths))} (median) to {rounded(lengths.max())}")
        if self.crs is not None:
            facts.append(self.crs if len(self.crs) < 30 else "custom CRS")
        return f"<Mesh ({self.kind}): {', '.join(facts)}>"

    def _extent(self) -> list[str]:
        sides = zip("xyz", self.nodes.min(axis=0), self.nodes.max(axis=0), strict=False)
        return [f"{axis} {low:.7g} to {high:.7g}" for axis, low, high in sides]

    @cached_property
    def mark(self) -> str:
        """A digest of all that a field depends on. Saved draws carry it, so it must not change."""
        digest = hashlib.sha256(repr((self.nodes.shape, self.period, self.crs)).encode())
        for array in (self.nodes, self.cells, *self._more_identity()):
            digest.update(array.astype(array.dtype.newbyteorder("<"), "C", copy=False).data)
        return digest.hexdigest()

    def _more_identity(self) -> list[np.ndarray]:
        return []

    @property
    def dim(self) -> int:
        """1 if the cells are segments, 2 if they are triangles, and 3 for tetrahedra."""
        return self.cells.shape[1] - 1

    @property
    def is_line(self) -> bool:
        """Whether a point is one number: on an interval or a circle, but not on a network."""
        return len(self.axis_names) == 1

    @property
    def has_heights(self) -> bool:
        """Whether a point is three numbers: in a volume or on a surface."""
        return len(self.axis_names) == 3

    def in_order(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions and numbers of a line's nodes, from end to end."""
        raise NotImplementedError

    def with_vertical_range(self, ratio: float) -> Space:
        """Return the space in which a field is isotropic, given its range down over that across."""
        return self

    # Points

    def stretched(self, xy: np.ndarray) -> np.ndarray:
        """Scale places among the nodes, so that their distances are those that a field feels."""
        return xy

    @property
    def coordinate_crs(self) -> str | None:
        """The CRS of the coordinates that users give and get."""
        return self.crs

    def coordinates(self, points: object) -> np.ndarray:
        """Read and check points, and return one row for each."""
        return as_points(points, len(self.axis_names), self.crs)

    def coordinates_of(self, positions: np.ndarray) -> np.ndarray:
        """Express positions in cells as users would."""
        return positions

    @property
    def node_coordinates(self) -> np.ndarray:
        """The nodes, as users would give them."""
        return self.nodes

    def locate(self, points: object, *, strict: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes around each point and their weights.

        A point outside is an error, or if not `strict` gets node 0 with NaN weights.
        """
        cells, weights = self.locate_cells(points, strict=strict)
        return np.where(np.isnan(weights), 0, self.cells[cells]), weights

    def locate_cells(self, points: object, *, strict: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Return the cell that holds each point, and the weights of its corners."""
        xy = self.coordinates(points)
        cells, weights = self._find(xy)
        if strict and (outside := np.isnan(weights[:, 0])).any():
            raise ValueError(
                f"{outside.sum():,} of {len(xy):,} points "
                f"{'lies' if outside.sum() == 1 else 'lie'} outside the mesh, by up to "
                f"{rounded(self._distances_outside(xy[outside]).max())} ({name_rows(outside)}). "
                f"Check their units, CRS and column order, drop them, or {self._how_to_cover()}. "
                f"The mesh is {self!r}."
            )
        return cells, weights

    def _find(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def _distances_outside(self, xy: np.ndarray) -> np.ndarray:
        return self.gaps_to_boundary(xy)

    def _how_to_cover(self) -> str:
        return "build a mesh that covers them"

    def snapped(self, xy: np.ndarray) -> np.ndarray:
        """Return the places at which a field is read for these coordinates."""
        return xy

    # Cells

    def corners(self, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Return the positions of the cells' corners, of shape (cell, corner, axis)."""
        return self.nodes[self.cells[cells]]

    def cell_centres(self) -> np.ndarray:
        """Return the coordinates of the cells' centroids."""
        return self.coordinates_of(self.corners().mean(axis=1))

    def edge_lengths(self, pieces: Pieces | None = None) -> np.ndarray:
        """Return the longest edge of each cell or piece, as a chord on the sphere."""
        corners = self.corners() if pieces is None else pieces.corners @ self.corners(pieces.cells)
        lengths = np.zeros(len(corners))
        for i, j in itertools.combinations(range(corners.shape[1]), 2):
            lengths = np.maximum(lengths, np.linalg.norm(corners[:, i] - corners[:, j], axis=1))
        return lengths

    def measures(self, corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return each cell's true size, as it is stretched at the place with these weights."""
        return simplices.sizes(corners)

    def whole(self, cells: np.ndarray | None = None) -> Pieces:
        """Take some cells uncut, or all."""
        return Pieces.whole(np.arange(len(self.cells)) if cells is None else cells, self.dim)

    def refined(self, pieces: Pieces, max_edge: float) -> Pieces:
        """Split pieces until no edge is longer than `max_edge`."""
        halvings = np.ceil(np.log2(np.maximum(self.edge_lengths(pieces) / max_edge, 1)))
        if np.sum(2.0 ** np.minimum(pieces.dim * halvings, 64)) > _MAX_PIECES:
            raise ValueError(
                f"A resolution of {max_edge:g} cuts the region into more than {_MAX_PIECES:,} "
                "pieces. Is it in the units of the mesh's coordinates?"
            )
        return Pieces.joined([pieces[halvings == n].split(int(n)) for n in np.unique(halvings)])

    # The boundary

    def boundary_facets(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the boundary's facets, of shape (b, dim), and the cell that owns each.

        They are the faces, edges or end nodes that only one cell has. In the plane, the mesh is on
        their left.
        """
        return unshared_facets(self.cells)

    def gaps_to_boundary(self, xy: np.ndarray) -> np.ndarray:
        """Measure the way to where the mesh was cut off, which is endless if it never was."""
        return np.full(len(xy), np.inf)

    # The study region

    @property
    def study_region(self) -> shapely.Geometry | Prism | None:
        """The region that maps and totals default to. None stands for the whole mesh."""
        return None

    @property
    def is_region_guessed(self) -> bool:
        """Whether the study region reaches beyond what the user can be taken to have meant."""
        return False

    @property
    def bounds(self) -> np.ndarray:
        """The coordinates of the study region's lower and upper corner, as two rows."""
        return np.array([self.nodes.min(axis=0), self.nodes.max(axis=0)])

    def in_study_region(self, xy: np.ndarray) -> np.ndarray:
        """Tell which coordinates lie in the study region."""
        region = self.study_region
        return np.ones(len(xy), bool) if region is None else shapely.intersects_xy(region, xy)

    @cached_property
    def study_cells(self) -> np.ndarray:
        """The cells that are centred in the study region, or all if none is."""
        inside = self.in_study_region(self.cell_centres())
        return np.flatnonzero(inside | ~inside.any())

    @cached_property
    def typical_edge(self) -> float:
        """The median of the longest edges, in the study region."""
        return float(np.median(self.edge_lengths()[self.study_cells]))

    def require_grid(self) -> None:
        """Refuse a grid of predictions, if the mesh covers none."""

    # Users' regions

    def is_one_region(self, regions: object) -> bool:
        """Tell one region from a collection of them."""
        if regions is None or isinstance(regions, shapely.Geometry):
            return True
        try:
            return np.asarray(regions, dtype=float).ndim == len(self.axis_names)
        except (TypeError, ValueError):
            return False

    def polygon(self, region: object, name: str) -> shapely.Geometry:
        """Read one valid polygon or multipolygon, which unites the region's elements."""
        return as_polygon(region, self.coordinate_crs, name, self._western_edge)

    def region(self, region: object, name: str) -> Region:
        """Read one region of any sort that this space allows."""
        whole = self.polygon(region, name)
        parts = as_polygons(region, self.coordinate_crs, name, self._western_edge)
        listed = region.area if isinstance(region, shapely.Geometry) else shapely.area(parts).sum()
        if listed > (1 + _TOLERATED_OVERLAP) * whole.area:
            warn(
                f"The polygons of {name} overlap, and {1 - whole.area / listed:.1%} of their area "
                "counts only once. If it was searched more than once, give each visit a "
                "PointProcess of its own. Otherwise give shapely.union_all of the polygons."
            )
        return whole

    def regions(self, regions: object) -> Sequence[Region]:
        """Read a region for each row or element."""
        return as_polygons(regions, self.coordinate_crs, "regions", self._western_edge)

    @property
    def _western_edge(self) -> float | None:
        """Where longitudes start, if the coordinates are degrees."""
        return None

    def clip(self, regions: Sequence[Region]) -> list[Pieces]:
        """Cut the mesh to each region."""
        raise NotImplementedError

    def size_of(self, region: Region) -> float:
        """Measure a region that could reach outside the mesh. NaN if it cannot, or is meant to."""
        return np.nan

    def covers(self, region: Region, xy: np.ndarray) -> np.ndarray:
        """Tell which coordinates lie in a region, or within rounding of it."""
        shapely.prepare(region)
        return shapely.dwithin(region, shapely.points(xy), self._rounding(region))

    def _rounding(self, region: shapely.Geometry) -> float:
        return 1e-9 * region.length

    def centred_in(self, polygon: shapely.Geometry) -> np.ndarray:
        """Tell which cells have their centre inside a polygon."""
        return shapely.contains_xy(polygon, self.cell_centres()[:, :2])
