"""Mass and stiffness matrices of linear elements, on simplices of any dimension (Bakka 2018).

A cell of dimension d and size V adds V (1 + δᵢⱼ) / ((d + 1)(d + 2)) to J, and V ∇φᵢ · ∇φⱼ to D.
Only the entries of its edges are summed, since a diagonal entry follows from the rest of its row.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_spde.fem.edges import CHUNK, corner_pairs, edges_of
from pymc_spde.mesh import Mesh, require_mesh, space_of
from pymc_spde.mesh.geometry.simplices import hat_gradients, sizes
from pymc_spde.mesh.reading.numbers import as_floats


@dataclass(frozen=True, eq=False)
class Matrices:
    """The finite-element matrices of a mesh, as SciPy CSR arrays.

    Attributes
    ----------
    J
        The mass matrix, ∫ φᵢ φⱼ.
    D
        The stiffness matrix, ∫ ∇φᵢ · ∇φⱼ.
    Q_f
        The diagonal precision of discretised white noise, 1 / ∫ φᵢ.
    """

    J: sparse.csr_array
    D: sparse.csr_array
    Q_f: sparse.csr_array


def assemble(mesh: Mesh) -> Matrices:
    """Assemble the matrices of the hat functions φᵢ on a mesh.

    Parameters
    ----------
    mesh : Mesh
        A mesh of any kind. On a sphere the integrals are over its flat triangles. In a volume
        they are taken with the heights multiplied by its ``stretch``.

    Returns
    -------
    object
        Has the SciPy CSR arrays ``J`` (∫ φᵢ φⱼ), ``D`` (∫ ∇φᵢ · ∇φⱼ) and the diagonal
        ``Q_f`` (1 / ∫ φᵢ). They are fmesher's ``c1``, ``g1`` and the inverse of ``c0``.

    Examples
    --------
    >>> assemble(Mesh.interval([0, 1, 2])).D.toarray()
    array([[ 1., -1.,  0.],
           [-1.,  2., -1.],
           [ 0., -1.,  1.]])
    """
    require_mesh(mesh)
    noise = sparse.diags_array(1 / lumped_mass(mesh), format="csr")
    return Matrices(J=mass_matrix(mesh), D=stiffness_matrix(mesh), Q_f=noise)


def cell_sizes(mesh: Mesh) -> np.ndarray:
    """Return the length, area or volume of each cell."""
    return np.concatenate([sizes(corners) for _, corners in _in_chunks(mesh)])


def lumped_mass(mesh: Mesh, weights: ArrayLike | None = None) -> np.ndarray:
    """Return ∫ w φᵢ for each node, where w is constant on each cell."""
    shares = cell_sizes(mesh) * _as_weights(mesh, weights) / mesh.triangles.shape[1]
    return np.sum([np.bincount(nodes, shares, mesh.n_nodes) for nodes in mesh.triangles.T], axis=0)


def mass_matrix(mesh: Mesh, weights: ArrayLike | None = None) -> sparse.csr_array:
    """Return ∫ w φᵢ φⱼ on the node-adjacency pattern, where w is constant on each cell."""
    d = space_of(mesh).dim

    def overlaps(corners: np.ndarray) -> np.ndarray:
        return sizes(corners)[:, None] / ((d + 1) * (d + 2))

    # A corner has d edges, and twice the entry of each.
    return _assembled(mesh, overlaps, weights, diagonal_per_row_sum=2 / d)


def stiffness_matrix(
    mesh: Mesh, weights: ArrayLike | None = None, tensor: ArrayLike | None = None
) -> sparse.csr_array:
    """Return ∫ w ∇φᵢ · T ∇φⱼ on the node-adjacency pattern, for a constant symmetric T."""
    metric = None if tensor is None else _as_tensor(mesh, tensor)
    pairs = corner_pairs(space_of(mesh).dim)

    def couplings(corners: np.ndarray) -> np.ndarray:
        gradients = hat_gradients(corners)
        fluxes = gradients if metric is None else gradients @ metric
        products = [np.sum(gradients[:, i] * fluxes[:, j], axis=1) for i, j in pairs]
        return sizes(corners)[:, None] * np.transpose(products)

    # A constant has no gradient, so each row adds up to zero.
    return _assembled(mesh, couplings, weights, diagonal_per_row_sum=-1)


def _in_chunks(mesh: Mesh) -> Iterator[tuple[slice, np.ndarray]]:
    for start in range(0, len(mesh.triangles), CHUNK):
        yield (cells := slice(start, start + CHUNK)), space_of(mesh).corners(cells)


def _assembled(
    mesh: Mesh,
    on_edges: Callable[[np.ndarray], np.ndarray],
    weights: ArrayLike | None,
    diagonal_per_row_sum: float,
) -> sparse.csr_array:
    scales = _as_weights(mesh, weights)[:, None]
    entries = ((cells, scales[cells] * on_edges(corners)) for cells, corners in _in_chunks(mesh))
    return edges_of(mesh).summed(entries, diagonal_per_row_sum)


def _as_weights(mesh: Mesh, weights: ArrayLike | None) -> np.ndarray:
    if weights is None:
        return np.broadcast_to(1.0, len(mesh.triangles))
    array = as_floats(np.asarray(weights) * 1, "weights")
    if array.shape != (len(mesh.triangles),):
        raise ValueError(
            f"weights needs one number for each of the {len(mesh.triangles)} cells, "
            f"but has shape {array.shape}."
        )
    return array


def _as_tensor(mesh: Mesh, tensor: ArrayLike) -> np.ndarray:
    if not space_of(mesh).has_directions:
        raise ValueError(f"A diffusion tensor needs a mesh in the plane or a volume, not {mesh!r}.")
    t, d = as_floats(tensor, "tensor"), space_of(mesh).dim
    if t.shape != (d, d) or np.abs(t - t.T).max() > 1e-12 * np.abs(t).max():
        raise ValueError(f"tensor must be a symmetric {d} × {d} matrix, not {t.tolist()}.")
    return t
