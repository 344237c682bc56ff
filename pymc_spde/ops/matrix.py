"""Sparse matrices with a fixed pattern and symbolic values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorLike
from scipy import sparse

from pymc_spde._graph_types import Tensor
from pymc_spde.linalg import Pattern
from pymc_spde.ops.base import on_rows, pick
from pymc_spde.ops.factored import LogDet, SelectedInverse, Solve
from pymc_spde.ops.products import SparseDot, SparseProduct


def constant(values: Tensor) -> Tensor:
    """Make a double-precision constant, whatever PyTensor's floatX is."""
    return pt.constant(np.asarray(values, dtype=np.float64), dtype="float64")


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """A pattern and a tensor of values. Methods act on the last axis of their argument."""

    pattern: Pattern
    values: Tensor

    @staticmethod
    def from_scipy(matrix: sparse.sparray | sparse.spmatrix) -> SparseMatrix:
        """Wrap a constant matrix."""
        pattern, values = Pattern.split(matrix)
        return SparseMatrix(pattern, constant(values))

    @staticmethod
    def diagonal(values: Tensor, n: int) -> SparseMatrix:
        """Make a diagonal matrix."""
        return SparseMatrix(Pattern.identity(n), values)

    @staticmethod
    def block_diagonal(blocks: Sequence[SparseMatrix]) -> SparseMatrix:
        """Stand matrices along the diagonal."""
        pattern = Pattern.of(sparse.block_diag([block.pattern.matrix() for block in blocks]))
        filled = [block.values for block in blocks if block.pattern.nnz] or [blocks[0].values]
        return SparseMatrix(pattern, filled[0] if len(filled) == 1 else pt.concatenate(filled))

    @property
    def n(self) -> int:
        """The number of rows."""
        return self.pattern.shape[0]

    @property
    def T(self) -> SparseMatrix:
        """The transpose."""
        pattern, order = self.pattern.transposed
        return SparseMatrix(pattern, pick(self.values, order))

    def on(self, pattern: Pattern) -> SparseMatrix:
        """Pad with explicit zeros, up to a larger pattern."""
        if pattern is self.pattern:
            return self
        places = pattern.positions(self.pattern.rows, self.pattern.indices)
        zeros = pt.zeros(pattern.nnz, dtype="float64")
        return SparseMatrix(pattern, pt.set_subtensor(pick(zeros, places), self.values))

    def __add__(self, other: SparseMatrix) -> SparseMatrix:
        pattern = self.pattern | other.pattern
        return SparseMatrix(pattern, self.on(pattern).values + other.on(pattern).values)

    def __mul__(self, scalar: TensorLike) -> SparseMatrix:
        return SparseMatrix(self.pattern, self.values * scalar)

    def __matmul__(self, other: SparseMatrix) -> SparseMatrix:
        for diagonal, matrix, index in (
            (self, other, other.pattern.rows),
            (other, self, self.pattern.indices),
        ):
            if diagonal.pattern.nnz == diagonal.n and diagonal.pattern is Pattern.identity(
                diagonal.n
            ):
                return SparseMatrix(matrix.pattern, matrix.values * pick(diagonal.values, index))
        pattern = self.pattern @ other.pattern
        product = SparseProduct(self.pattern, other.pattern, pattern)
        return SparseMatrix(pattern, product(self.values, other.values))

    def scaled(self, scale: Tensor) -> SparseMatrix:
        """Return S A S, where S is one number or a diagonal."""
        if scale.ndim == 0:
            return self * scale**2
        return self * (pick(scale, self.pattern.rows) * pick(scale, self.pattern.indices))

    def kron(self, other: SparseMatrix) -> SparseMatrix:
        """Return the Kronecker product."""
        left, right = self.pattern, other.pattern
        rows = np.add.outer(left.rows * np.int64(right.shape[0]), right.rows).ravel()
        columns = np.add.outer(left.indices * np.int64(right.shape[1]), right.indices).ravel()
        shape = (left.shape[0] * right.shape[0], left.shape[1] * right.shape[1])
        pattern, order = Pattern.split(
            sparse.coo_array((np.arange(len(rows)), (rows, columns)), shape=shape)
        )
        products = (self.values[:, None] * other.values).ravel()
        return SparseMatrix(pattern, pick(products, order.astype(np.int64)))

    def dot(self, x: Tensor) -> Tensor:
        """Return Ax."""
        return on_rows(SparseDot(self.pattern), self.values, x, self.n)

    def logdet(self) -> Tensor:
        """Return log|A| for a symmetric A, or −inf if it is not positive definite."""
        return LogDet(self.pattern)(self.values)

    def solve(self, b: Tensor, method: str = "solve") -> Tensor:
        """Return A⁻¹b, or with A = RRᵀ, R⁻¹b (``"half_solve"``) or R⁻ᵀb (``"color"``)."""
        return on_rows(Solve(self.pattern, method), self.values, b, self.n)

    def inverse_diagonal(self) -> Tensor:
        """Return the diagonal of A⁻¹."""
        places = np.flatnonzero(self.pattern.rows == self.pattern.indices)
        return pick(SelectedInverse(self.pattern)(self.values), places)
