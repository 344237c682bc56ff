"""Where a model's data lie in a mesh: how fine it is there, and how far its boundary is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy.spatial import KDTree

from pymc_spde.distributions.introspection import count_responses, projected_points
from pymc_spde.mesh import Mesh, space_of

# Medians and shares over this many points are within a few percent.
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


def footprint(model: pm.Model, mesh: Mesh, ratio: float = 1.0) -> Footprint:
    """Measure the mesh at the points where the model reads it, or else over the study region.

    Heights count as they do for a field whose range down is ``ratio`` times that across.
    """
    space, points = space_of(mesh).with_vertical_range(ratio), projected_points(model, mesh)
    if len(points):
        cells, weights = space.locate_cells(_thinned(points))
    else:
        cells = _thinned(space.study_cells)
        weights = np.full((len(cells), space.dim + 1), 1 / (space.dim + 1))
    corners, edges = mesh.triangles[cells], space.edge_lengths(space.whole(cells))
    positions = np.einsum("pk,pkd->pd", weights, mesh.nodes[corners])
    span = float(np.linalg.norm(np.ptp(space.stretched(positions), axis=0)))
    if space.radius is not None and not space.is_line:
        span = min(span, np.pi * space.radius)
    visits = count_responses(model) / len(np.unique(points, axis=0)) if len(points) else 0.0
    places, first = np.unique(space.stretched(positions), axis=0, return_index=True)
    nearest = KDTree(places).query(places, k=[2])[0][:, 0]
    crowded = np.mean((nearest < edges[first] / 2) & (weights[first].max(axis=1) < 0.99))
    return Footprint(
        np.unique(corners),
        float(np.median(edges)),
        span,
        space.gaps_to_boundary(positions),
        visits,
        float(crowded),
    )


def _thinned(rows: np.ndarray) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _MAX_POINTS)).astype(int)]
