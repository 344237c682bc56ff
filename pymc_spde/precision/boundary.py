"""Dirichlet and Robin boundaries. Neumann's needs no term."""

import functools

import numpy as np
import pytensor.tensor as pt
from scipy import integrate, optimize, sparse

from pymc_spde._graph_types import Tensor
from pymc_spde.mesh import Mesh, space_of
from pymc_spde.mesh.geometry.simplices import hat_gradients, sizes
from pymc_spde.ops.matrix import constant
from pymc_spde.ops.products import constant_dot
from pymc_spde.precision.anisotropy import UNIT_TENSORS


def _facets(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    facets, cells = space_of(mesh).boundary_facets()
    if not len(facets):
        raise ValueError(
            f"This {space_of(mesh).kind} has no boundary. Leave boundary at its default."
        )
    return facets, cells


def interior_nodes(mesh: Mesh) -> np.ndarray:
    """List the nodes that are not on the boundary."""
    nodes = np.setdiff1d(np.arange(mesh.n_nodes), _facets(mesh)[0])
    if not len(nodes):
        raise ValueError("Every node is on the Dirichlet boundary. Use a finer mesh.")
    return nodes


@functools.cache
def robin_rate(nu: float) -> float:
    """Find β/κ in ∂u/∂n + βu = 0, such that the variance on a straight boundary is σ².

    A wave of normal frequency κ tan t has weight cos(t)^(2ν−1), and the boundary multiplies its
    variance by 2 tan²t / (tan²t + β²/κ²).
    """

    def excess(rate: float) -> float:
        def wave(t: float) -> float:
            factor = 2 * np.tan(t) ** 2 / (np.tan(t) ** 2 + rate**2)
            return (factor - 1) * np.cos(t) ** (2 * nu - 1)

        return integrate.quad(wave, 0, np.pi / 2)[0]

    return optimize.brentq(excess, 0.01, 10.0)


class RobinEdge:
    """The boundary's lumped mass."""

    def __init__(self, mesh: Mesh, land: np.ndarray | None) -> None:
        (facets, cells), space = _facets(mesh), space_of(mesh)
        self.is_land = None if land is None else land[cells]
        # A facet's normal, times its size, is d V times the gradient of the far corner's hat.
        corners = space.corners(cells)
        far = np.argmin(np.any(space.cells[cells][:, :, None] == facets[:, None], axis=2), axis=1)
        gradients = hat_gradients(corners)[np.arange(len(cells)), far]
        self.normals = space.dim * sizes(corners)[:, None] * gradients
        owner = np.repeat(np.arange(len(facets)), space.dim)
        shares = np.full(facets.size, 1 / space.dim)
        self.to_nodes = sparse.csr_array(
            (shares, (facets.ravel(), owner)), shape=(mesh.n_nodes, len(facets))
        )

    def lengths(self, tensor: list[Tensor] | None, fraction: Tensor) -> Tensor:
        """Return each node's share of the boundary, measured as the field measures distance."""
        if tensor is None:
            lengths = constant(np.linalg.norm(self.normals, axis=1))
        else:
            units = UNIT_TENSORS[self.normals.shape[1]]
            squares = (np.sum(self.normals @ unit * self.normals, axis=1) for unit in units)
            lengths = pt.sqrt(sum(w * own for w, own in zip(tensor, squares, strict=True)))
        if self.is_land is not None:
            lengths = lengths * pt.switch(self.is_land, fraction, 1.0)
        return constant_dot(self.to_nodes, lengths)
