"""The solution of K x = f, where f is Gaussian."""

from functools import cached_property

from pymc_spde._graph_types import Tensor
from pymc_spde.linalg.anchors import Anchors
from pymc_spde.ops.matrix import SparseMatrix
from pymc_spde.precision.anchored import Product
from pymc_spde.precision.base import Precision


class Driven(Precision):
    """Q = K Q_f K. Working through K is cheaper than through Q, and loses half the digits."""

    def __init__(self, operator: Precision, noise: Precision) -> None:
        self.size, self.operator, self.noise = operator.size, operator, noise

    @cached_property
    def matrix(self) -> SparseMatrix:
        """Q."""
        return self.operator.matrix @ self.noise.matrix @ self.operator.matrix

    @property
    def logdet(self) -> Tensor:
        """log|Q|."""
        return 2 * self.operator.logdet + self.noise.logdet

    @property
    def variances(self) -> Tensor:
        """The diagonal of Q⁻¹."""
        return Product(self.matrix, Anchors.of(self.matrix.pattern), self.solve).variances

    def quadratic(self, x: Tensor) -> Tensor:
        """Return xᵀQx."""
        return self.noise.quadratic(self.operator.matrix.dot(x))

    def innovations(self, x: Tensor) -> Tensor | None:
        """Return Bx, where BᵀB = Q."""
        return self.noise.innovations(self.operator.matrix.dot(x))

    def solve(self, b: Tensor) -> Tensor:
        """Return Q⁻¹b."""
        return self.operator.solve(self.noise.solve(self.operator.solve(b)))

    def color(self, z: Tensor) -> Tensor:
        """Turn white noise into a draw."""
        return self.operator.solve(self.noise.color(z))

    def whiten(self, x: Tensor) -> Tensor:
        """Undo ``color``."""
        return self.noise.whiten(self.operator.matrix.dot(x))
