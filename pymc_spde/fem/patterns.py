"""Point patterns in a region of a mesh: finding their cells, and simulating them.

A pattern is simulated by thinning: draw uniform candidates at a rate that bounds the intensity in
each piece, and keep each with the probability of the intensity over that bound.
"""

from __future__ import annotations

from collections.abc import Callable, Sized

import numpy as np
import shapely
from numpy.typing import ArrayLike

from pymc_spde._types import Geometries, Points
from pymc_spde._warnings import warn
from pymc_spde.fem.regions import WeightedPoints, pieces_in, quadrature, sites_in, study_pieces
from pymc_spde.mesh import Space
from pymc_spde.mesh.geometry.paths import foot_on_segments
from pymc_spde.mesh.reading.numbers import as_array, as_length, name_rows, rounded

# Values at the nodes, or a function of points.
LogIntensity = ArrayLike | Callable[[np.ndarray], ArrayLike]

# Thinning holds a few hundred bytes for each.
MAX_CANDIDATES = 20_000_000
# Covers rounding, and the way that a flat cell's stretch onto the sphere varies across it.
_STRETCH_MARGIN = 1.5
# As a share of the mesh's extent. A strip so wide is no line, as far as the field is concerned.
_WIDEST_STRIP = 0.1


class Window:
    """The region in which a pattern is seen, cut into pieces of the mesh's cells."""

    def __init__(
        self, space: Space, domain: Geometries | None, resolution: float | None, is_fitted: bool
    ) -> None:
        self._space = space
        if domain is None:
            self._domain = space.study_region
            self.pieces = study_pieces(space, "domain" if is_fitted else None)
        else:
            self._domain = space.region(domain, "domain")
            self.pieces = pieces_in(space, [self._domain])[0]
        if resolution is not None:
            self.pieces = space.refined(self.pieces, as_length(resolution, "resolution"))

    def locate(self, observed: Points, max_distance: float | None) -> tuple[np.ndarray, np.ndarray]:
        """Give the coordinates and the cell of each point, all of which must be in the region.

        A point beside a transect or a network moves to the nearest place on it.
        """
        space, is_transect = self._space, self.pieces.dim < self._space.dim
        if max_distance is not None and not is_transect:
            raise ValueError("`max_distance` is for a `domain` of lines, on a mesh in the plane.")
        if hasattr(observed, "owner"):
            raise TypeError("The observed points must be fixed: give an array, not pm.Data.")
        if isinstance(observed, Sized) and not len(observed):
            return np.empty((0, len(space.axis_names))), np.empty(0, dtype=np.intp)
        points = space.coordinates(observed)
        if is_transect:
            return self._onto_transects(points, max_distance)
        points = space.snapped(points)
        outside = np.zeros(0, bool) if self._domain is None else ~space.covers(self._domain, points)
        if rows := np.flatnonzero(outside).tolist():
            raise ValueError(
                f"{len(rows)} of the observed points (rows {rows[:10]}) lie outside the domain. "
                "Give the region that was searched as `domain`, or leave those points out."
            )
        return points, space.locate_cells(points)[0]

    def _onto_transects(
        self, points: np.ndarray, max_distance: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        space = self._space
        ends = self.pieces.corners @ space.corners(self.pieces.cells)
        solid = np.flatnonzero(np.any(ends[:, 0] != ends[:, 1], axis=1))
        tree = shapely.STRtree(shapely.linestrings(ends[solid]))
        nearest = solid[tree.nearest(shapely.points(points))]
        first, last = ends[nearest, 0], ends[nearest, 1]
        feet = first + foot_on_segments(first, last, points)[:, None] * (last - first)
        distances = np.linalg.norm(points - feet, axis=1)

        limit = _WIDEST_STRIP * float(np.ptp(space.nodes, axis=0).max())
        if max_distance is not None:
            limit = as_length(max_distance, "max_distance")
        if (far := distances > limit * (1 + 1e-9)).any():
            problem = (
                f"{far.sum()} of the observed points ({name_rows(far)}) lie over {rounded(limit)} "
                f"from every transect, by up to {rounded(distances.max())}. Check their "
                "coordinates, leave out those seen off effort, or give a larger `max_distance`."
            )
            if max_distance is not None:
                raise ValueError(problem)
            space.locate(points[far])  # those in other units are outside the mesh: an error
            warn(problem)
        return feet, self.pieces.cells[nearest]

    def simulate(self, log_intensity: LogIntensity, rng: np.random.Generator) -> np.ndarray:
        """Draw a Poisson pattern, by thinning a denser uniform one in each piece."""
        if not callable(log_intensity):
            log_intensity = as_array(log_intensity, "log_intensity").astype(float)
            if log_intensity.shape != (len(self._space.nodes),):
                raise ValueError(
                    f"`log_intensity` must be one draw at one time, of shape "
                    f"({len(self._space.nodes)},), not {log_intensity.shape}."
                )
        bound = self._bound(log_intensity)
        while True:
            if not bound.sum() < MAX_CANDIDATES:
                raise ValueError(
                    f"The intensity implies up to {bound.sum():.3g} points, too many to simulate. "
                    "`log_intensity` is the log of the points per unit of the mesh's area."
                )
            owner = np.repeat(np.arange(len(bound)), rng.poisson(bound))
            local = rng.dirichlet(np.ones(self.pieces.dim + 1), len(owner))
            sites = sites_in(self._space, self.pieces[owner], local)
            if not len(owner):
                return sites.points
            share = sites.weights * _intensity(log_intensity, sites) / bound[owner]
            if share.max() <= 1:
                return sites.points[rng.random(len(owner)) < share]
            # A function peaked between the points that set the bound: start again, higher.
            bound = bound * 2 * share.max()

    def _bound(self, log_intensity: LogIntensity) -> np.ndarray:
        """Bound each piece's expected count: surely for nodal values, else from a sample."""
        space, pieces = self._space, self.pieces
        measure = sites_in(space, pieces, pieces.centres).weights
        if callable(log_intensity):
            sampled = _intensity(log_intensity, quadrature(space, pieces))
            return 4 * measure * sampled.reshape(len(pieces), -1).max(axis=1)
        at_corners = (
            pieces.corners @ np.asarray(log_intensity)[space.cells[pieces.cells]][..., None]
        )
        _require_numbers(at_corners)
        with np.errstate(over="ignore"):
            return _STRETCH_MARGIN * measure * np.exp(at_corners.max(axis=(1, 2)))


def _intensity(log_intensity: LogIntensity, sites: WeightedPoints) -> np.ndarray:
    if callable(log_intensity):
        values = np.asarray(log_intensity(sites.points), dtype=float)
        if values.shape not in ((), sites.weights.shape):
            raise ValueError(
                f"`log_intensity` must give one number for each of {len(sites.weights)} points, "
                f"not shape {values.shape}."
            )
    else:
        values = sites.projector @ log_intensity
    _require_numbers(values)
    with np.errstate(over="ignore"):
        return np.exp(np.broadcast_to(values, sites.weights.shape))


def _require_numbers(values: np.ndarray) -> None:
    if np.isnan(values).any():
        raise ValueError("`log_intensity` is missing (NaN) in part of the domain.")
