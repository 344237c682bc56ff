"""The L2 projection of a function, and the solution of k u − Δu = f."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import cg

from pymc_spde.fem import matrices
from pymc_spde.fem.rules import reference_rule
from pymc_spde.linalg import Pattern
from pymc_spde.linalg.anchors import AnchoredFactor
from pymc_spde.mesh import Mesh, require_mesh, space_of
from pymc_spde.mesh.reading.numbers import as_floats, as_number


def approximate(mesh: Mesh, f: Callable[[np.ndarray], ArrayLike]) -> np.ndarray:
    """Return the piecewise-linear function closest to `f` in mean square: its L2 projection.

    Parameters
    ----------
    mesh : Mesh
        A mesh of any kind.
    f : callable
        Maps points of shape (n, d) to n values. On a sphere they are longitude and latitude.

    Returns
    -------
    ndarray
        One value per node. These differ from `f` at the nodes, unless `f` is linear.

    Examples
    --------
    >>> approximate(Mesh.interval([0, 1]), lambda x: 6 * x[:, 0] ** 2).round(6)
    array([-1.,  5.])
    """
    require_mesh(mesh)
    mass, load = matrices.mass_matrix(mesh), _load_vector(mesh, f)
    # Scaled by its diagonal, a mass matrix has condition number at most 5 on any mesh. So the
    # error is more than halved by each iteration, and no factorisation is needed.
    root = np.sqrt(mass.diagonal())
    scaled = (mass / root[:, None] / root).tocsr()
    size = np.abs(load / root).max() or 1.0
    return cg(scaled, load / root / size, rtol=1e-15, maxiter=60)[0] * size / root


def solve(mesh: Mesh, k: float, f: Callable[[np.ndarray], ArrayLike]) -> np.ndarray:
    """Solve k u − Δu = f, with no flux through the boundary.

    Parameters
    ----------
    mesh : Mesh
        A mesh of any kind. In a volume, Δ takes the heights multiplied by its ``stretch``.
    k : float
        A positive number: κ² in the Matérn equation.
    f : callable
        Maps points of shape (n, d) to n values. On a sphere they are longitude and latitude.

    Returns
    -------
    ndarray
        The value of u at each node.

    Examples
    --------
    >>> mesh = Mesh.interval(np.linspace(0, np.pi, 101))
    >>> u = solve(mesh, 1.0, lambda x: 2 * np.cos(x[:, 0]))
    >>> np.allclose(u, np.cos(mesh.nodes[:, 0]), atol=1e-4)
    True
    """
    require_mesh(mesh)
    k, load = as_number(k, "k"), _load_vector(mesh, f)
    if k <= 0:
        raise ValueError(f"k must be one positive number, not {k:g}.")
    pattern, stiffness = Pattern.split(matrices.stiffness_matrix(mesh))
    values = k * matrices.mass_matrix(mesh).data + stiffness
    return AnchoredFactor(pattern, values, k * matrices.lumped_mass(mesh)).solve(load)


def _load_vector(mesh: Mesh, f: Callable[[np.ndarray], ArrayLike]) -> np.ndarray:
    """Return ∫ f φᵢ for each node."""
    if not callable(f):
        raise TypeError(f"f must be a function of points, not {type(f).__name__}.")
    hats, weights = reference_rule(space_of(mesh).dim)
    positions = hats @ space_of(mesh).corners()
    points = space_of(mesh).coordinates_of(positions.reshape(-1, positions.shape[2]))
    values = as_floats(np.asarray(f(points)) * 1, "f(points)")
    if values.shape not in ((), (len(points),), (len(points), 1)):
        raise ValueError(
            f"f must return one value for each of the {len(points)} rows of points, "
            f"but returned shape {values.shape}."
        )
    values = np.broadcast_to(values.ravel(), len(points)).reshape(-1, len(weights))
    shares = (values * weights) @ hats * matrices.cell_sizes(mesh)[:, None]
    return np.bincount(mesh.triangles.ravel(), shares.ravel(), mesh.n_nodes)
