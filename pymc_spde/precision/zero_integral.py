"""A field conditioned on its integral being zero.

On the subspace, the density is the inner one over that of the integral at zero. A draw takes white
noise with no part in the one direction that moves the integral.
"""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pymc_spde._graph_types import Tensor
from pymc_spde.ops.matrix import SparseMatrix, constant
from pymc_spde.precision.base import Precision


class ZeroIntegral(Precision):
    """The inner vector given that the field's sum, weighted by each node's area, is zero."""

    def __init__(self, inner: Precision, areas: np.ndarray) -> None:
        self.inner, self.size, self.basis = inner, inner.size, inner.basis
        if inner.basis is not None:
            areas = areas * (np.diff(inner.basis.indptr) > 0)
        # Unit length makes the density one on the subspace, in its own surface measure.
        unit = areas / np.linalg.norm(areas)
        self.weights = unit if inner.basis is None else unit @ inner.basis
        self.constraints = sparse.csr_array(self.weights[None])

    @property
    def matrix(self) -> SparseMatrix:
        """Q, before conditioning."""
        return self.inner.matrix

    @cached_property
    def _covariance_with_sum(self) -> Tensor:
        return self.inner.solve(constant(self.weights))

    @property
    def logdet(self) -> Tensor:
        """log|Q| on the subspace."""
        return self.inner.logdet + pt.log(pt.sum(self._covariance_with_sum * self.weights))

    def quadratic(self, x: Tensor) -> Tensor:
        """Return xᵀQx."""
        return self.inner.quadratic(x)

    def innovations(self, x: Tensor) -> Tensor | None:
        """Return Bx, where BᵀB = Q."""
        return self.inner.innovations(x)

    def _reflect(self, z: Tensor) -> Tensor:
        """Swap the last axis of the white noise with the direction that moves the integral."""
        noise = constant(np.zeros(self.size)).copy()
        # Whitening the covariance would give the same, but lose it to rounding at long ranges.
        normal = pt.grad(pt.sum(self.inner.color(noise) * self.weights), noise)
        shift = pt.switch(normal[-1] < 0, -1.0, 1.0) * pt.sqrt(pt.sum(normal**2))
        mirror = pt.inc_subtensor(normal[-1], shift)
        return z - mirror * (2 * pt.sum(z * mirror, axis=-1, keepdims=True) / pt.sum(mirror**2))

    def color(self, z: Tensor) -> Tensor:
        """Turn white noise, one value shorter than x, into a draw."""
        padded = pt.concatenate([z, pt.zeros_like(z[..., :1])], axis=-1)
        x = self.inner.color(self._reflect(padded))
        # Remove what rounding left of the integral.
        direction = self._covariance_with_sum / pt.sum(self._covariance_with_sum * self.weights)
        return x - direction * pt.sum(x * self.weights, axis=-1, keepdims=True)

    def whiten(self, x: Tensor) -> Tensor:
        """Undo ``color``."""
        return self._reflect(self.inner.whiten(x))[..., :-1]
