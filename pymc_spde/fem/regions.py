"""Quadrature over the part of a mesh that lies in a region."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_spde._warnings import warn
from pymc_spde.fem.rules import reference_rule
from pymc_spde.mesh import Space
from pymc_spde.mesh.geometry.pieces import Pieces
from pymc_spde.mesh.geometry.space import Region

# Clipping on a sphere is no more exact than this, so less is not worth a warning anywhere.
_TOLERATED_SHARE_OUTSIDE = 1e-3


@dataclass(frozen=True)
class WeightedPoints:
    """Weighted points of a mesh, each with its cell and its barycentric coordinates there."""

    space: Space
    cells: np.ndarray
    barycentric: np.ndarray
    weights: np.ndarray

    @property
    def points(self) -> np.ndarray:
        """The coordinates, as users give them."""
        vertices = self.space.corners(self.cells)
        return self.space.coordinates_of(np.einsum("pk,pkd->pd", self.barycentric, vertices))

    @property
    def projector(self) -> sparse.csr_array:
        """The matrix that takes nodal values to the points."""
        rows = np.repeat(np.arange(len(self.cells)), self.barycentric.shape[1])
        entries = self.barycentric.ravel(), (rows, self.space.cells[self.cells].ravel())
        return sparse.csr_array(entries, shape=(len(self.cells), len(self.space.nodes)))


def sites_in(space: Space, pieces: Pieces, local: np.ndarray) -> WeightedPoints:
    """Place one point in each piece, at the barycentric coordinates `local` of that piece.

    The weight is the piece's measure, times the local stretch from a flat cell to the sphere.
    """
    barycentric = np.einsum("pj,pjk->pk", local, pieces.corners)
    vertices = space.corners(pieces.cells)
    if pieces.dim < space.dim:
        ends = pieces.corners @ (vertices - vertices[:, :1])
        weights = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    else:
        weights = np.abs(np.linalg.det(pieces.corners)) * space.measures(vertices, barycentric)
    return WeightedPoints(space, pieces.cells, barycentric, weights)


def quadrature(space: Space, pieces: Pieces) -> WeightedPoints:
    """Give a rule that is exact for polynomials of degree 5 on every piece, piece by piece."""
    local, weights = reference_rule(pieces.dim)
    repeated = pieces[np.repeat(np.arange(len(pieces)), len(weights))]
    sites = sites_in(space, repeated, np.tile(local, (len(pieces), 1)))
    scaled = sites.weights * np.tile(weights, len(pieces))
    return WeightedPoints(space, sites.cells, sites.barycentric, scaled)


def study_pieces(space: Space, argument: str | None) -> Pieces:
    """Cut the mesh to its study region. If that was guessed, advise the user to give `argument`."""
    region = space.study_region
    pieces = space.whole() if region is None else space.clip([region])[0]
    if argument and space.is_region_guessed:
        what = "the whole globe" if region is None else "the mesh's zone around the data"
        area = quadrature(space, pieces).weights.sum()
        warn(
            f"No region was given, so this covers {what}, with "
            f"{'a volume' if space.dim == 3 else 'an area'} of {area:,.4g}. That depends on how "
            f"the mesh was made, and may be well over what you mean. Give that as `{argument}`."
        )
    return pieces


def pieces_in(space: Space, regions: Sequence[Region]) -> list[Pieces]:
    """Cut the mesh to each of the user's regions, and speak up if they reach outside it."""
    if not regions:
        raise ValueError("There are no regions: give at least one.")
    pieces = space.clip(regions)
    if empty := [row for row, part in enumerate(pieces) if not len(part)]:
        raise ValueError(
            f"{len(empty)} of the regions (rows {empty[:10]}) lie wholly outside the mesh. "
            "Give them in the mesh's coordinates, or build a mesh that covers them."
        )
    pairs = zip(pieces, regions, strict=True)
    outside = np.array([1 - _size(space, part) / space.size_of(region) for part, region in pairs])
    if rows := np.flatnonzero(outside > _TOLERATED_SHARE_OUTSIDE).tolist():
        warn(
            f"{len(rows)} of the regions (rows {rows[:10]}) lie partly outside the mesh, by up to "
            f"{outside[rows].max():.1%}, and only the part inside counts. "
            f"{space.how_to_hold_regions}."
        )
    return pieces


def _size(space: Space, pieces: Pieces) -> float:
    return sites_in(space, pieces, pieces.centres).weights.sum()


def summing_matrix(groups: np.ndarray, weights: np.ndarray, n_groups: int) -> sparse.csr_array:
    """Build the matrix that adds up weighted entries by group."""
    entries = weights, (groups, np.arange(len(groups)))
    return sparse.csr_array(entries, shape=(n_groups, len(groups)))
