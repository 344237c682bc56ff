"""A numeric Cholesky factor, and all that is computed from one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_spde._runtime.threads import one_thread
from pymc_spde.linalg.cholesky import triangular
from pymc_spde.linalg.cholesky.blas import GEMM
from pymc_spde.linalg.cholesky.layout import Layout
from pymc_spde.linalg.cholesky.selected_inverse import selected_inverse
from pymc_spde.linalg.pattern import Pattern

# From this many right-hand sides on, matrix products beat one solve after another.
_MANY = 6


class NotPositiveDefiniteError(ValueError):
    """The matrix has no Cholesky factor."""


@dataclass(frozen=True, eq=False)
class Factor:
    """A = RRᵀ, where R is a row permutation of the triangular L. Immutable.

    Every method acts on the last axis of its argument.
    """

    pattern: Pattern
    layout: Layout
    values: np.ndarray

    @cached_property
    def logdet(self) -> float:
        """The logarithm of A's determinant."""
        return 2.0 * float(np.log(self.values[self.layout.diagonal]).sum())

    def half_solve(self, b: np.ndarray) -> np.ndarray:
        """Return R⁻¹b."""
        x = np.ascontiguousarray(self._checked(b).take(self.layout.order, axis=-1))
        work = np.empty(x.shape[-1])
        for vector in x.reshape(-1, len(work)):
            triangular.forward(self.layout.panels, self.values, vector, work)
        return x

    def color(self, z: np.ndarray) -> np.ndarray:
        """Return R⁻ᵀz, which turns white noise into a draw from N(0, A⁻¹)."""
        z = self._checked(z)
        vectors = z.reshape(-1, z.shape[-1])
        if len(vectors) >= _MANY:
            layout, columns = self.layout, np.array(vectors.T, order="C")
            tallest = np.max(layout.row_end - layout.row_start, initial=0)
            scratch = np.empty(layout.largest_panel), np.empty((tallest, len(vectors)))
            with one_thread():
                triangular.backward_many(layout.panels, self.values, columns, *scratch, GEMM)
            return np.ascontiguousarray(columns.take(layout.rank, axis=0).T).reshape(z.shape)
        solved, work = np.array(vectors, order="C"), np.empty(z.shape[-1])
        for vector in solved:
            triangular.backward(self.layout.panels, self.values, vector, work)
        return solved.take(self.layout.rank, axis=-1).reshape(z.shape)

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Return A⁻¹b."""
        return self.color(self.half_solve(b))

    def selected_inverse(self) -> np.ndarray:
        """Return the entries of A⁻¹ on A's own pattern."""
        layout, pattern = self.layout, self.pattern
        result = selected_inverse(layout, self.values)
        stored = pattern.derive(layout, lambda: layout.positions(pattern.rows, pattern.indices))
        return result.take(stored)

    def _checked(self, b: np.ndarray) -> np.ndarray:
        # The kernels check no bounds.
        b = np.asarray(b, dtype=np.float64)
        if b.shape[-1:] != self.pattern.shape[:1]:
            raise ValueError(f"Expected {self.pattern.shape[0]} values per row, got {b.shape}.")
        return b
