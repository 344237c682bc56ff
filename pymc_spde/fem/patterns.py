"""Point patterns in a region of a mesh: finding their cells, and simulating them."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely

from pymc_spde.fem.matrices import require_mesh
from pymc_spde.fem.regions import Sites, is_one_region, pieces_in, polygon_on, quadrature, sites_in
from pymc_spde.mesh import Mesh
from pymc_spde.mesh.inputs import as_array, as_length

MAX_CANDIDATES = 20_000_000
# Covers rounding, and the way that a flat cell's stretch onto the sphere varies across it.
_STRETCH_MARGIN = 1.5


class Window:
    """The region in which a pattern is seen, cut into pieces of the mesh's cells."""

    def __init__(self, mesh: Mesh, domain: Any, resolution: float | None) -> None:
        require_mesh(mesh)
        if mesh._dim == 1 and not is_one_region(mesh, domain):
            raise ValueError("On a line, `domain` is one (start, end) pair.")
        if mesh._dim == 2 and domain is not None:
            domain = polygon_on(mesh, domain, "domain")
        self._mesh = mesh
        self._domain = mesh._domain if domain is None else domain
        self.pieces = pieces_in(mesh, domain)[0]
        if resolution is not None:
            self.pieces = self.pieces.refined(mesh, as_length(resolution, "resolution"))

    def locate(self, observed: Any) -> tuple[np.ndarray, np.ndarray]:
        """Give the coordinates and the cell of each point, all of which must be in the region."""
        mesh = self._mesh
        if hasattr(observed, "owner"):
            raise TypeError("The observed points must be fixed: give an array, not pm.Data.")
        if hasattr(observed, "__len__") and not len(observed):
            return np.empty((0, mesh._dim)), np.empty(0, dtype=np.intp)
        points = mesh._coordinates(observed)
        if rows := np.flatnonzero(~self._contains(points)).tolist():
            raise ValueError(
                f"{len(rows)} of the observed points (rows {rows[:10]}) lie outside the domain. "
                "Give the region that was searched as `domain`, or leave those points out."
            )
        corners = np.sort(np.vstack([mesh.triangles, mesh._locate(points)[0]]), axis=1)
        _, first, inverse = np.unique(corners, axis=0, return_index=True, return_inverse=True)
        return points, first[inverse.ravel()[len(mesh.triangles) :]]

    def _contains(self, points: np.ndarray) -> np.ndarray:
        mesh, domain = self._mesh, self._domain
        if domain is None:
            return np.ones(len(points), dtype=bool)
        if mesh._dim == 1:
            start, end = np.asarray(domain, dtype=float)
            along = points[:, 0] - start
            along = along % mesh._period if mesh._kind == "circle" else along
            return (along >= 0) & (along <= end - start)
        shapely.prepare(domain)
        turns = [-360, 0, 360] if mesh._kind == "sphere" else [0]
        copies = [shapely.points(points[:, 0] + turn, points[:, 1]) for turn in turns]
        return shapely.dwithin(domain, copies, 1e-9 * domain.length).any(axis=0)

    def simulate(self, log_intensity: Any, rng: np.random.Generator) -> np.ndarray:
        """Draw a Poisson pattern, by thinning a denser uniform one in each piece."""
        if not callable(log_intensity):
            log_intensity = as_array(log_intensity, "log_intensity").astype(float)
            if log_intensity.shape != (self._mesh.n_nodes,):
                raise ValueError(
                    f"`log_intensity` must be one draw at one time, of shape "
                    f"({self._mesh.n_nodes},), not {log_intensity.shape}."
                )
        bound = self._bound(log_intensity)
        while True:
            if not bound.sum() < MAX_CANDIDATES:
                raise ValueError(
                    f"The intensity implies up to {bound.sum():.3g} points, too many to simulate. "
                    "`log_intensity` is the log of the points per unit of the mesh's area."
                )
            owner = np.repeat(np.arange(len(bound)), rng.poisson(bound))
            local = rng.dirichlet(np.ones(self._mesh._dim + 1), len(owner))
            sites = sites_in(self._mesh, self.pieces[owner], local)
            if not len(owner):
                return sites.points
            share = sites.weights * _intensity(log_intensity, sites) / bound[owner]
            if share.max() <= 1:
                return sites.points[rng.random(len(owner)) < share]
            # A function peaked between the points that set the bound: start again, higher.
            bound = bound * 2 * share.max()

    def _bound(self, log_intensity: Any) -> np.ndarray:
        """Bound each piece's expected count: surely for nodal values, else from a sample."""
        mesh, pieces = self._mesh, self.pieces
        centres = np.full(pieces.corners.shape[:2], 1 / (mesh._dim + 1))
        measure = sites_in(mesh, pieces, centres).weights
        if callable(log_intensity):
            sampled = _intensity(log_intensity, quadrature(mesh, pieces))
            return 4 * measure * sampled.reshape(len(pieces), -1).max(axis=1)
        at_corners = pieces.corners @ log_intensity[mesh.triangles[pieces.cells]][..., None]
        _require_numbers(at_corners)
        with np.errstate(over="ignore"):
            return _STRETCH_MARGIN * measure * np.exp(at_corners.max(axis=(1, 2)))


def _intensity(log_intensity: Any, sites: Sites) -> np.ndarray:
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
