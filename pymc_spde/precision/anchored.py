"""A precision that stays accurate at ranges far beyond the mesh. `linalg.anchors` says why."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pymc_spde._graph_types import Tensor
from pymc_spde.linalg.anchors import Anchors
from pymc_spde.ops.base import pick
from pymc_spde.ops.matrix import SparseMatrix, constant
from pymc_spde.ops.products import constant_dot
from pymc_spde.precision.base import Explicit

# The relative error of a solve, beyond which the factor is taken to be spoiled.
_TOLERANCE = 0.01


class Anchored(Explicit):
    """Q, factorised as Q + a eeᵀ, where e marks the anchors and a is Q's diagonal there.

    A subclass gives ``covariance``, which is Q⁻¹e found in some way that rounding does not spoil.
    Q must not couple the anchors' parts.
    """

    covariance: Tensor

    def __init__(
        self, matrix: SparseMatrix, anchors: Anchors, logdet: Tensor | None = None
    ) -> None:
        super().__init__(matrix, logdet)
        self.anchors = anchors

    @cached_property
    def _spring(self) -> Tensor:
        return self.matrix.values[self.anchors.places(self.matrix.pattern)]

    @cached_property
    def _held(self) -> SparseMatrix:
        return SparseMatrix(self.matrix.pattern, pt.inc_subtensor(self._spring, self._spring))

    def _total(self, x: Tensor) -> Tensor:
        """Sum over each part."""
        parts = self.anchors.parts
        if len(self.anchors.nodes) == 1:
            return pt.sum(x, axis=-1, keepdims=True)
        members = sparse.coo_array((np.ones(self.size), (parts, np.arange(self.size))))
        return constant_dot(members, x)

    def _spread(self, by_part: Tensor) -> Tensor:
        """Give each node its part's value."""
        if len(self.anchors.nodes) == 1:
            return by_part[..., 0][..., None]
        return pick(by_part, self.anchors.parts)

    @cached_property
    def _gain(self) -> Tensor:
        """How many times greater each anchor's variance is when it is let go."""
        return 1 + self._spring * self.covariance[self.anchors.nodes]

    @property
    def logdet(self) -> Tensor:
        """log|Q|."""
        if self._logdet is not None:
            return self._logdet
        return self._held.logdet() - pt.sum(pt.log(self._gain))

    @property
    def variances(self) -> Tensor:
        """The diagonal of Q⁻¹."""
        released = self.covariance * self._spread(self._spring / self._gain) * self.covariance
        return self._held.inverse_diagonal() + released

    def solve(self, b: Tensor) -> Tensor:
        """Return Q⁻¹b."""
        shift = self._total(self.covariance * b) * (self._spring / self._gain)
        return self._held.solve(b) + self.covariance * self._spread(shift)

    def color(self, z: Tensor) -> Tensor:
        """Turn white noise into a draw."""
        held = self._held.solve(z, "color")
        shift = held[..., self.anchors.nodes] * (self._spring / (1 + pt.sqrt(self._gain)))
        return held + self.covariance * self._spread(shift)

    def whiten(self, x: Tensor) -> Tensor:
        """Undo ``color``."""
        shift = x[..., self.anchors.nodes] * (self._spring / (self._gain + pt.sqrt(self._gain)))
        held = x - self.covariance * self._spread(shift)
        return self._held.solve(self._held.dot(held), "half_solve")


class WithRowSums(Anchored):
    """A matrix, such as K, whose row sums are known better than its entries give them."""

    def __init__(
        self, matrix: SparseMatrix, anchors: Anchors, row_sums: Tensor, logdet: Tensor | None = None
    ) -> None:
        super().__init__(matrix, anchors, logdet)
        self.row_sums = row_sums

    @cached_property
    def covariance(self) -> Tensor:
        """Q⁻¹e."""
        response = self._held.solve(constant(self.anchors.indicator))
        return response / self._spread(self._total(response * self.row_sums))


class Product(Anchored):
    """A product of such matrices, which ``solve`` inverts one at a time.

    Draws and variances need the factor of the whole, which rounding spoils on a very fine mesh.
    They are NaN then.
    """

    def __init__(
        self, matrix: SparseMatrix, anchors: Anchors, solve: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__(matrix, anchors)
        self._solve, self.covariance = solve, solve(constant(anchors.indicator))

    @cached_property
    def _one_if_sound(self) -> Tensor:
        ones = constant(np.ones(self.size))
        exact = self._solve(ones)
        error = self._total(pt.abs(super().solve(ones) - exact)) / self._total(pt.abs(exact))
        return pt.switch(pt.all(error < _TOLERANCE), 1.0, np.nan)

    @property
    def variances(self) -> Tensor:
        """The diagonal of Q⁻¹."""
        return super().variances * self._one_if_sound

    def solve(self, b: Tensor) -> Tensor:
        """Return Q⁻¹b."""
        return self._solve(b)

    def color(self, z: Tensor) -> Tensor:
        """Turn white noise into a draw."""
        return super().color(z) * self._one_if_sound
