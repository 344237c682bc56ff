"""Where a model's data lie in a mesh: how fine it is there, and how far its boundary is."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from pymc_spde.distributions.introspection import count_responses, projected_points
from pymc_spde.mesh import Mesh
from pymc_spde.mesh.topology import boundary_facets
from pymc_spde.posterior.grids import study_cells

_MAX_POINTS = 2000


@dataclass(frozen=True)
class Footprint:
    """The nodes around the data, their typical edge, the data's span and gaps to the boundary.

    ``visits`` counts the observations per place. ``crowded`` is the share of places that have no
    node of their own, and another place within half an edge.
    """

    nodes: np.ndarray
    edge: float
    span: float
    gaps: np.ndarray
    visits: float
    crowded: float


def footprint(model: Any, mesh: Mesh) -> Footprint:
    """Measure the mesh at the points where the model reads it, or else over the study region."""
    points = projected_points(model, mesh)
    if len(points):
        corners, weights = mesh._locate(_thinned(points))
    else:
        corners = _thinned(study_cells(mesh))
        weights = np.full(corners.shape, 1 / corners.shape[1])
    vertices = mesh.nodes[corners]
    edges = np.linalg.norm(vertices - np.roll(vertices, 1, axis=1), axis=2).max(axis=1)
    positions = np.einsum("pk,pkd->pd", weights, vertices)
    if mesh._kind == "circle":
        edges = np.where(edges == np.ptp(mesh.nodes), mesh._period - edges, edges)
    span = np.linalg.norm(np.ptp(positions, axis=0))
    if mesh._kind == "sphere":
        span = min(span, np.pi * mesh._radius)
    visits = count_responses(model) / len(np.unique(points, axis=0)) if len(points) else 0.0
    places, first = np.unique(positions, axis=0, return_index=True)
    nearest = KDTree(places).query(places, k=[2])[0][:, 0]
    crowded = np.mean((nearest < edges[first] / 2) & (weights[first].max(axis=1) < 0.99))
    return Footprint(
        np.unique(corners),
        float(np.median(edges)),
        float(span),
        _gaps(mesh, positions),
        visits,
        float(crowded),
    )


def _thinned(rows: np.ndarray) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _MAX_POINTS)).astype(int)]


def _gaps(mesh: Mesh, positions: np.ndarray) -> np.ndarray:
    if mesh._kind == "interval":
        return np.minimum(positions - mesh.nodes.min(), mesh.nodes.max() - positions)[:, 0]
    if mesh._kind != "plane":
        return np.full(len(positions), np.inf)
    outline = shapely.STRtree(shapely.linestrings(mesh.nodes[boundary_facets(mesh)[0]]))
    points = shapely.points(positions)
    return outline.query_nearest(points, return_distance=True, all_matches=False)[1]
