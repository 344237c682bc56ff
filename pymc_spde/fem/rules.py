"""Quadrature rules of degree 5 on a segment and a triangle: Gauss's, and Radon's."""

import numpy as np


def reference_rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the barycentric points, and weights that sum to one."""
    if dim == 1:
        x, weights = np.polynomial.legendre.leggauss(3)
        return np.column_stack([1 - x, 1 + x]) / 2, weights / 2
    roots = np.sqrt(15) * np.array([-1, 1])
    orbits = [a + (1 - 3 * a) * np.eye(3) for a in (6 + roots) / 21]
    return np.vstack([np.full(3, 1 / 3), *orbits]), np.r_[9 / 40, np.repeat(155 + roots, 3) / 1200]
