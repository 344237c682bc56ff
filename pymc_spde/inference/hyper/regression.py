"""Gaussian process regression on a function's values and gradients (O'Hagan 1991).

A sweep gives the marginal's gradient almost for free, and that tells as much as a further value
along each axis would. The kernel is Matérn's with ν = 7/2 and a length of one. A smoother one would
let a kink in a tail disturb the middle.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist


@dataclass(frozen=True, eq=False)
class Regression:
    """A Gaussian process that has seen some points.

    Attributes
    ----------
    weights
        Each point's weight for its value, and for its gradient.
    residuals
        Each value less what the other points predict for it.
    """

    points: np.ndarray
    weights: np.ndarray
    residuals: np.ndarray

    @staticmethod
    def of(points: np.ndarray, data: np.ndarray, errors: np.ndarray) -> Regression:
        """Learn from a row for each point: its value, then its gradient. NaN is not known."""
        is_known = np.isfinite(data)
        owners, kinds = np.nonzero(is_known)
        kernel, known, noise = _kernel(points, owners, kinds), data[is_known], errors[is_known] ** 2
        variance = misfit = 3.0
        for _ in range(4):  # until the data are about as large as the kernel expects
            variance *= np.clip(misfit**1.5, 0.03, 30.0)
            root = np.linalg.cholesky(variance * kernel + np.diag(noise + 1e-9 * variance))
            misfit = np.mean(linalg.solve_triangular(root, known, lower=True) ** 2)
            if 0.7 < misfit < 1.4:
                break
        inverse = linalg.lapack.dpotri(root, lower=True)[0]
        inverse, weights = inverse + np.tril(inverse, -1).T, np.zeros(data.shape)
        weights[is_known] = solved = inverse @ known
        bounds = np.searchsorted(owners, np.arange(len(points) + 1))
        blocks = map(slice, bounds[:-1], bounds[1:])
        residuals = [np.linalg.solve(inverse[own, own], solved[own])[0] for own in blocks]
        return Regression(points, variance * weights, np.array(residuals))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Predict the values."""
        (plain, sloped, _), slopes = _matern(points, self.points), self.weights[:, 1:]
        values = plain @ self.weights[:, 0] - sloped @ np.sum(slopes * self.points, axis=1)
        return values + np.sum(sloped @ slopes * points, axis=1)


def _matern(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the correlations, and their two derivatives in minus half the squared distance."""
    r = np.sqrt(7) * cdist(left, right)
    decay = np.exp(-r) / 15
    plain = (15 + r * (15 + r * (6 + r))) * decay
    return plain, (21 + 7 * r * (3 + r)) * decay, 49 * (1 + r) * decay


def _kernel(points: np.ndarray, owners: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Return the covariance of the owners' values (kind 0) and derivatives along each axis."""
    tables, is_slope = np.array(_matern(points, points)), kinds > 0
    along = points.T[kinds - 1][:, owners]
    factors = np.where(is_slope[:, None], along - along.diagonal()[:, None], 1.0)
    kernel = tables[1 * is_slope[:, None] + is_slope, owners[:, None], owners] * factors * factors.T
    return kernel + (kinds[:, None] == kinds) * is_slope * tables[1][owners][:, owners]
