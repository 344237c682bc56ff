"""A few responses with any covariance, as a factor of a product: a multivariate field."""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from pymc_spde._graph_types import Tensor
from pymc_spde.linalg import Pattern
from pymc_spde.ops.matrix import SparseMatrix, constant
from pymc_spde.precision.base import Condition, Family, Parameters, Precision


class Mixed(Precision):
    """``root @ z`` for standard normal z."""

    def __init__(self, root: Tensor, size: int) -> None:
        self.root, self.size, self._pattern = root, size, Pattern.of(np.ones((size, size)))
        # Dense, but our factor gives NaN for impossible parameters, where PyTensor's would raise.
        self._covariance = SparseMatrix(self._pattern, (root @ root.T).ravel())

    @cached_property
    def matrix(self) -> SparseMatrix:
        """Q."""
        inverse = self._covariance.solve(constant(np.eye(self.size)))
        return SparseMatrix(self._pattern, (inverse + inverse.T).ravel() / 2)

    @property
    def logdet(self) -> Tensor:
        """log|Q|."""
        return -self._covariance.logdet()

    def color(self, z: Tensor) -> Tensor:
        """Turn white noise into a draw."""
        return SparseMatrix(self._pattern, self.root.ravel()).dot(z)

    def whiten(self, x: Tensor) -> Tensor:
        """Undo ``color``."""
        return SparseMatrix(self._pattern, self._covariance.solve(self.root.T).ravel()).dot(x)

    innovations = whiten


class CorrelatedFamily(Family):
    """The parameter is ``chol``, a root of the covariance."""

    def __init__(self, size: int) -> None:
        self.shape = (size,)

    def precision(self, parameters: Parameters) -> Precision:
        """Build the precision."""
        return Mixed(parameters["chol"], self.shape[0])

    def conditions(self, parameters: Parameters) -> list[Condition]:
        """List what valid parameters satisfy."""
        return [(pt.abs(self.precision(parameters).logdet) < np.inf, "chol has full rank")]
