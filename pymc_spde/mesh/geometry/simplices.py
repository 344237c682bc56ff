"""Sizes and gradients of segments, triangles and tetrahedra, in a space of any dimension.

A cell's sides from its first corner are the rows of E. Gram and Schmidt's method writes E = LU,
with orthonormal rows in U. The cell's size is then det L / d!, and the gradients of the other
corners' hat functions are the rows of L⁻ᵀU. Corners have the shape (cell, corner, axis).
"""

import math

import numpy as np


def sizes(corners: np.ndarray) -> np.ndarray:
    """Return each cell's length, area or volume."""
    lower, _ = _factorised(corners)
    return np.prod([row[-1] for row in lower], axis=0) / math.factorial(len(lower))


def hat_gradients(corners: np.ndarray) -> np.ndarray:
    """Return the gradient of each corner's hat function, in the shape of the corners."""
    lower, rows = _factorised(corners)
    for k in reversed(range(len(rows))):
        later = sum(lower[j][k] * rows[j] for j in range(k + 1, len(rows)))
        rows[k] = (rows[k] - later) / lower[k][k]
    # The hat functions add up to one.
    return np.array([-sum(rows), *rows]).transpose(2, 0, 1)


def weights_of(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return each point's barycentric weights in its own cell, or in the cell's plane."""
    weights = np.einsum("pkd,pd->pk", hat_gradients(corners), points - corners[:, 0])
    weights[:, 0] += 1
    return weights


def _factorised(corners: np.ndarray) -> tuple[list[list[np.ndarray]], list[np.ndarray]]:
    """Return the rows of L and of U. The cells come last, so that NumPy's loops are long."""
    by_corner = np.ascontiguousarray(corners.transpose(1, 2, 0))
    lower, units = list[list[np.ndarray]](), list[np.ndarray]()
    for side in by_corner[1:] - by_corner[0]:
        lower.append([])
        for unit in units:
            lower[-1].append(np.sum(side * unit, axis=0))
            side -= lower[-1][-1] * unit
        lower[-1].append(np.sqrt(np.sum(side * side, axis=0)))
        units.append(side / np.maximum(lower[-1][-1], np.finfo(float).tiny))
    return lower, units
