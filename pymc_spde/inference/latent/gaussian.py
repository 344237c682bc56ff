"""The Gaussian approximation to the latents, as a map from white noise.

Only the sparse part of H is factorised. Wide rows then shrink the white noise along a few
directions, and constraints project a few directions out of it, so neither makes anything dense.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pymc_spde.linalg import Factor, NotPositiveDefiniteError
from pymc_spde.linalg.iterative.root import IterativeRoot
from pymc_spde.linalg.products import dot, sampled_outer, structure, writable

_LOG_2PI = float(np.log(2 * np.pi))


class Root(Protocol):
    """A matrix R, for which RRᵀ is H's sparse part or close to it. ``Factor`` is one."""

    @property
    def logdet(self) -> float:
        """The logarithm of the determinant of RRᵀ."""

    def half_solve(self, b: np.ndarray) -> np.ndarray:
        """Return R⁻¹b."""

    def color(self, z: np.ndarray) -> np.ndarray:
        """Return R⁻ᵀz."""


@dataclass(frozen=True, eq=False)
class Gaussian:
    """N(mean, H⁻¹) given Gx = 0, with H a sparse matrix plus a few wide rows' outer products.

    A draw is ``mean + color(z)``. The map is smooth in H, which lets a sampler hold z fixed while
    the hyperparameters move. With constraints, it ignores as many directions of z.

    Attributes
    ----------
    added_logdet
        What the wide rows and the constraints add to the root's determinant.
    values
        The sparse matrix's, which only ``whiten`` needs.
    wide
        The wide rows and their weights, which may be negative.
    shrunk, forbidden
        The directions of z that those rows shrink, with the shares lost, and that G rules out.
    mended
        Takes from a departure what an inexact root has left of Gx.
    """

    mean: np.ndarray
    factor: Root
    added_logdet: float
    values: np.ndarray | None = None
    wide: tuple[np.ndarray, np.ndarray] | None = None
    shrunk: tuple[np.ndarray, np.ndarray] | None = None
    forbidden: np.ndarray | None = None
    mended: Callable[[np.ndarray], np.ndarray] | None = None

    @staticmethod
    def of(
        mean: np.ndarray,
        factor: Root,
        constraints: sparse.csr_array | None,
        wide: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Gaussian:
        """Add the wide rows and the constraints to a factor."""
        logdet, shrunk, forbidden = 0.0, None, None
        try:
            if wide is not None:
                basis, triangle = np.linalg.qr(factor.half_solve(wide[0]).T)
                gains, vectors = np.linalg.eigh(triangle * wide[1] @ triangle.T)
                if not gains[0] > -1:
                    raise NotPositiveDefiniteError("The matrix is not positive definite.")
                shrunk = (basis @ vectors).T, 1 - 1 / np.sqrt(1 + gains)
                logdet += np.log1p(gains).sum()
            if constraints is not None:
                normals = _shrink(factor.half_solve(constraints.toarray()), shrunk)
                # NumPy's wrappers take ten times as long as the algebra, for the usual few rows.
                root, failure = lapack.dpotrf(normals.dot(normals.T), lower=True)
                if failure:
                    raise NotPositiveDefiniteError("The constraints are not independent.")
                forbidden = lapack.dtrtri(root, lower=True)[0].dot(normals)
                logdet += 2 * np.log(root.diagonal()).sum() + len(root) * _LOG_2PI
        except np.linalg.LinAlgError as error:
            raise NotPositiveDefiniteError(str(error)) from None
        return Gaussian(mean, factor, logdet, None, wide, shrunk, forbidden)

    @property
    def log_height(self) -> float:
        """The log-density at the mean."""
        return 0.5 * (self.factor.logdet + self.added_logdet - len(self.mean) * _LOG_2PI)

    @property
    def is_plain(self) -> bool:
        """Whether the root alone gives the draws."""
        return self.shrunk is None and self.forbidden is None

    def centred(self, mean: np.ndarray) -> Gaussian:
        """Return the same spread around another mean."""
        return replace(self, mean=mean)

    def free(self, z: np.ndarray) -> np.ndarray:
        """Remove the directions of z that ``color`` ignores."""
        # With a single row, the method is several times as quick as the operator.
        return z if self.forbidden is None else z - z.dot(self.forbidden.T).dot(self.forbidden)

    def color(self, z: np.ndarray) -> np.ndarray:
        """Turn white noise into a departure from the mean."""
        departure = self.factor.color(_shrink(self.free(z), self.shrunk))
        return departure if self.mended is None else self.mended(departure)

    def pull_back(self, gradient: np.ndarray, plus: np.ndarray | None = None) -> np.ndarray:
        """Turn a gradient in x into one in z: the transpose of ``color``. Add another in z."""
        found = _shrink(self.factor.half_solve(gradient), self.shrunk)
        return self.free(found if plus is None else found + plus)

    def step(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Newton's step for a gradient, in z and in x."""
        if self.is_plain and isinstance(self.factor, IterativeRoot):
            return self.factor.both(gradient)
        return (white := self.pull_back(gradient)), self.color(white)

    def whiten(self, x: np.ndarray) -> np.ndarray:
        """Find the free part of the z that gives x."""
        assert self.values is not None and isinstance(self.factor, Factor)
        departure = x - self.mean
        product = dot(self.factor.pattern, self.values, departure)
        if self.wide is not None:
            rows, weights = self.wide
            product += weights * (rows @ departure) @ rows
        return self.pull_back(product)

    def covariance(self) -> np.ndarray:
        """Return the covariance on the pattern of H's sparse part."""
        assert isinstance(self.factor, Factor)
        values, losses = self.factor.selected_inverse(), []
        if self.shrunk is not None:
            losses.append((self.shrunk[0], 1 - (1 - self.shrunk[1][:, None]) ** 2))
        if self.forbidden is not None:
            losses.append((_shrink(self.forbidden, self.shrunk), np.ones(1)))
        for axes, share in losses:
            rows = writable(self.factor.color(axes))
            values -= sampled_outer(rows * share, rows, *structure(self.factor.pattern))
        return values

    def logp(self, z: np.ndarray) -> float:
        """Return the log-density of the x that z gives."""
        free = self.free(z)
        return self.log_height - 0.5 * (free @ free)


def _shrink(z: np.ndarray, shrunk: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray:
    if shrunk is None:
        return z
    axes, loss = shrunk
    return z - (z.dot(axes.T) * loss).dot(axes)
