"""The Kronecker product of two precisions, which is what ``over=`` makes.

The values form a table. Each row is the *inner* field, and each column the *outer* one. With ranks
r₁ and r₂, log|Q₁ ⊗ Q₂| = r₂ log|Q₁| + r₁ log|Q₂|, and every row and every column meets its own
factor's constraints (Knorr-Held 2000). All else is done along one axis, and then along the other.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from scipy import linalg, sparse

from pymc_spde._graph_types import Tensor
from pymc_spde.ops.matrix import SparseMatrix
from pymc_spde.precision.base import (
    Condition,
    Family,
    KroneckerSum,
    Parameters,
    Precision,
    with_prefix,
    without_prefix,
)


class White(Precision):
    """Standard normal values. As the outer factor, it makes independent copies."""

    def __init__(self, size: int) -> None:
        self.size = size

    @cached_property
    def matrix(self) -> SparseMatrix:
        """Q."""
        return SparseMatrix.from_scipy(sparse.eye_array(self.size))

    @property
    def logdet(self) -> Tensor:
        """log|Q|."""
        return pt.zeros((), "float64")

    def color(self, z: Tensor) -> Tensor:
        """Return the values as they are."""
        return z

    def whiten(self, x: Tensor) -> Tensor:
        """Return the values as they are."""
        return x

    innovations = whiten


class Kronecker(Precision):
    """outer ⊗ inner, so that the outer index is the slower one."""

    def __init__(self, outer: Precision, inner: Precision) -> None:
        self.outer, self.inner, self.size = outer, inner, outer.size * inner.size
        if outer.basis is not None or inner.basis is not None:
            bases = (_identity(p) if p.basis is None else p.basis for p in (outer, inner))
            self.basis = sparse.csr_array(sparse.kron(*bases, "csr"))
        self.constraints = _constraints(outer, inner)

    @cached_property
    def matrix(self) -> SparseMatrix:
        """Q."""
        return self.outer.matrix.kron(self.inner.matrix)

    @property
    def kronecker_sum(self) -> KroneckerSum | None:
        """Q by its factors. Independent copies count as times, unless each has times of its own."""
        outer = self.outer
        if not outer.is_chain and (inner := self.inner.kronecker_sum) is not None:
            across = outer.matrix if inner.across is None else outer.matrix.kron(inner.across)
            return KroneckerSum(inner.terms, across)
        is_time = outer.is_chain or isinstance(outer, White)
        return KroneckerSum([(outer.matrix, self.inner.matrix)]) if is_time else None

    @property
    def logdet(self) -> Tensor:
        """log|Q|, from its two factors."""
        return self.outer.rank * self.inner.logdet + self.inner.rank * self.outer.logdet

    def quadratic(self, x: Tensor) -> Tensor:
        """Return xᵀQx, through the factors' own forms if they can, as those lose fewer digits."""
        table = _as_table(x, self.outer.size, self.inner.size)
        if (columns := self.outer.innovations(table.mT)) is not None:
            return self.inner.quadratic(columns.mT).sum(-1)
        if (rows := self.inner.innovations(table)) is not None:
            return self.outer.quadratic(rows.mT).sum(-1)
        return pt.sum(self.outer.matrix.dot(table.mT).mT * self.inner.matrix.dot(table), (-2, -1))

    def color(self, z: Tensor) -> Tensor:
        """Turn white noise into a draw."""
        table = _as_table(z, self.outer.rank, self.inner.rank)
        return _flat(_down(self.outer.color, self.inner.color(table)), self.size)

    def whiten(self, x: Tensor) -> Tensor:
        """Undo ``color``."""
        table = _as_table(x, self.outer.size, self.inner.size)
        return _flat(self.inner.whiten(_down(self.outer.whiten, table)), self.rank)


def _as_table(x: Tensor, rows: int, columns: int) -> Tensor:
    return x.reshape((*tuple(x.shape)[:-1], rows, columns))


def _flat(table: Tensor, size: int) -> Tensor:
    return table.reshape((*tuple(table.shape)[:-2], size))


def _down(function: Callable[[Tensor], Tensor], table: Tensor) -> Tensor:
    return function(table.mT).mT


def _identity(precision: Precision) -> sparse.csr_array:
    return sparse.eye_array(precision.size, format="csr")


def _constraints(outer: Precision, inner: Precision) -> sparse.csr_array | None:
    """Constrain each row, and each column but those whose constraints then follow."""
    blocks, columns = [], _identity(inner)
    if inner.constraints is not None:
        blocks.append(sparse.kron(_identity(outer), inner.constraints, "csr"))
    if inner.constraints is not None and outer.constraints is not None:
        places, _, pivots = linalg.lu(inner.constraints.toarray().T, p_indices=True)
        # The scale keeps the density's measure that of the two factors, whichever are left out.
        scale = np.exp(-np.log(np.abs(pivots.diagonal())).sum() / inner.rank)
        columns = scale * columns[places >= len(pivots)]
    if outer.constraints is not None:
        blocks.append(sparse.kron(outer.constraints, columns, "csr"))
    return sparse.csr_array(sparse.vstack(blocks, "csr")) if blocks else None


class ProductFamily(Family):
    """One family over another. The outer one's parameters have a ``prefix``: ``over_`` at first."""

    def __init__(self, outer: Family, inner: Family) -> None:
        self.outer, self.inner, depth = outer, inner, len(inner.shape)
        self.prefix = f"over{depth}_" if isinstance(inner, ProductFamily) else "over_"
        self.shape, self.mesh = (*outer.shape, *inner.shape), inner.mesh
        self.scales, self.shares = inner.scales, inner.shares
        self.is_matern, self.time_gaps = inner.is_matern, inner.time_gaps
        self.has_vertical_range = inner.has_vertical_range
        self.time_axes = (*((axis - depth, t) for axis, t in outer.time_axes), *inner.time_axes)
        self.area_axes = (*((axis - depth, a) for axis, a in outer.area_axes), *inner.area_axes)

    def precision(self, parameters: Parameters) -> Precision:
        """Build the precision."""
        outer = self.outer.precision(without_prefix(self.prefix, parameters))
        return Kronecker(outer, self.inner.precision(parameters))

    def conditions(self, parameters: Parameters) -> list[Condition]:
        """List what valid parameters satisfy."""
        outer = self.outer.conditions(without_prefix(self.prefix, parameters))
        return [*outer, *self.inner.conditions(parameters)]

    def reference(self, typical: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Choose the parameters at which NUTS's coordinates are white."""
        outer = self.outer.reference(without_prefix(self.prefix, typical))
        return self.inner.reference(typical) | with_prefix(self.prefix, outer)

    def factors(self, parameters: Parameters) -> list[tuple[Family, Parameters]]:
        """List the families along the axes, the outermost first, each with its parameters."""
        outer = self.outer.factors(without_prefix(self.prefix, parameters))
        return [*outer, *self.inner.factors(parameters)]
