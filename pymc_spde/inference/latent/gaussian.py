"""The Gaussian approximation to the latents, as a map from white noise.

Only the sparse part of H is factorised. Wide rows then shrink the white noise along a few
directions, and constraints project a few directions out of it, so neither makes anything dense.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pymc_spde.inference.mcmc.pruned import PrunedFactor
from pymc_spde.linalg import Factor, NotPositiveDefiniteError
from pymc_spde.linalg.products import dot, sampled_outer, structure, writable


class Gaussian:
    """N(mean, H⁻¹) given Gx = 0, with H a sparse matrix plus a few wide rows' outer products.

    ``values`` are the sparse matrix's, which only ``whiten`` needs. ``wide`` holds the rows and
    their weights, which may be negative.

    A draw is ``mean + color(z)``. The map is smooth in H, which lets a sampler hold z fixed while
    the hyperparameters move. With constraints, it ignores as many directions of z.
    """

    mean: np.ndarray
    step: np.ndarray  # the Newton step that led to the mean, in z

    def __init__(
        self,
        factor: Factor | PrunedFactor,
        values: np.ndarray | None,
        wide: tuple[np.ndarray, np.ndarray] | None,
        constraints: sparse.csr_array | None,
    ) -> None:
        self.factor, self._pattern, self._values, self._wide = factor, factor.pattern, values, wide
        self._shrunk: tuple[np.ndarray, np.ndarray] | None = None
        self._forbidden: np.ndarray | None = None
        logdet, rank = factor.logdet, factor.pattern.shape[0]
        try:
            if wide is not None:
                basis, triangle = np.linalg.qr(self.factor.half_solve(wide[0]).T)
                gains, vectors = np.linalg.eigh(triangle * wide[1] @ triangle.T)
                if not gains[0] > -1:
                    raise NotPositiveDefiniteError("The matrix is not positive definite.")
                self._shrunk = (basis @ vectors).T, 1 - 1 / np.sqrt(1 + gains)
                logdet += np.log1p(gains).sum()
            if constraints is not None:
                normals = self._shrink(self.factor.half_solve(constraints.toarray()))
                # NumPy's wrappers take ten times as long as the algebra, for the usual few rows.
                root, failure = lapack.dpotrf(normals.dot(normals.T), lower=True)
                if failure:
                    raise NotPositiveDefiniteError("The constraints are not independent.")
                self._forbidden = lapack.dtrtri(root, lower=True)[0].dot(normals)
                logdet, rank = logdet + 2 * np.log(root.diagonal()).sum(), rank - len(root)
        except np.linalg.LinAlgError as error:
            raise NotPositiveDefiniteError(str(error)) from None
        self.log_height = 0.5 * (logdet - rank * np.log(2 * np.pi))

    def _shrink(self, z: np.ndarray) -> np.ndarray:
        if self._shrunk is None:
            return z
        axes, loss = self._shrunk
        return z - (z.dot(axes.T) * loss).dot(axes)

    def free(self, z: np.ndarray) -> np.ndarray:
        """Remove the directions of z that ``color`` ignores."""
        # With a single row, the method is several times as quick as the operator.
        return z if self._forbidden is None else z - z.dot(self._forbidden.T).dot(self._forbidden)

    def color(self, z: np.ndarray) -> np.ndarray:
        """Turn white noise into a departure from the mean."""
        return self.factor.color(self._shrink(self.free(z)))

    def pull_back(self, gradient: np.ndarray, plus: np.ndarray | None = None) -> np.ndarray:
        """Turn a gradient in x into one in z: the transpose of ``color``. Add another in z."""
        found = self._shrink(self.factor.half_solve(gradient))
        return self.free(found if plus is None else found + plus)

    def whiten(self, x: np.ndarray) -> np.ndarray:
        """Find the free part of the z that gives x."""
        assert self._values is not None
        departure = x - self.mean
        product = dot(self._pattern, self._values, departure)
        if self._wide is not None:
            rows, weights = self._wide
            product += weights * (rows @ departure) @ rows
        return self.pull_back(product)

    def covariance(self, threads: int = 1) -> np.ndarray:
        """Return the covariance on the pattern of H's sparse part."""
        assert isinstance(self.factor, Factor)
        values, losses = self.factor.selected_inverse(threads), []
        if self._shrunk is not None:
            losses.append((self._shrunk[0], 1 - (1 - self._shrunk[1][:, None]) ** 2))
        if self._forbidden is not None:
            losses.append((self._shrink(self._forbidden), np.ones(1)))
        for axes, share in losses:
            rows = writable(self.factor.color(axes))
            values -= sampled_outer(rows * share, rows, *structure(self._pattern))
        return values

    def logp(self, z: np.ndarray) -> float:
        """Return the log-density of the x that z gives."""
        free = self.free(z)
        return self.log_height - 0.5 * (free @ free)
