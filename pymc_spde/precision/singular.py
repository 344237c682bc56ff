"""A given precision with a given null space, to which the field is orthogonal.

It works as ``intrinsic`` does, for any null space and for symbolic values. With orthonormal rows G
for the null space, one *anchor* for each is held at zero. What is left of Q is positive definite,
and gives the draws and the generalised determinant. Inference adds the data to Q + c (SG + GᵀSᵀ),
where S is zero but at the anchors, and GS = I. That equals Q wherever Gx = 0, and is positive
definite if c is under 2 over the variance of G times the held field.
"""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from scipy import linalg, sparse

from pymc_spde._graph_types import Tensor
from pymc_spde.linalg import Pattern
from pymc_spde.ops.base import pick
from pymc_spde.ops.matrix import SparseMatrix, constant
from pymc_spde.ops.products import constant_dot
from pymc_spde.precision.base import Precision

# Columns of unit length whose Gram matrix has a smaller eigenvalue are dependent, up to rounding.
_DEPENDENT = 1e-12


class NullSpace:
    """The span of some columns.

    Attributes
    ----------
    rows
        G. Columns that do not overlap, such as those of a map's parts, stay sparse in it.
    loose
        The entries that are no anchors.
    from_anchors
        Sᵀ, which gives the coefficients of the null vector that has x's values at the anchors.
    """

    def __init__(self, columns: np.ndarray) -> None:
        unit = columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
        if not np.linalg.eigvalsh(unit.T @ unit)[0] > _DEPENDENT:
            raise ValueError(
                "The columns of null_space are not independent. Leave out the redundant ones, as "
                "scipy.linalg.orth does."
            )
        for _ in range(2):  # the second pass mends the first's rounding
            unit = linalg.solve_triangular(np.linalg.cholesky(unit.T @ unit), unit.T, lower=True).T
        anchors, loose = np.split(linalg.qr(unit.T, mode="r", pivoting=True)[1], unit.shape[1:])
        self.rows, self.loose = sparse.csr_array(unit.T), np.sort(loose)
        at_anchors = sparse.eye_array(len(unit), format="csr")[anchors]
        self.from_anchors = sparse.csr_array(np.linalg.inv(unit[anchors])) @ at_anchors
        self.log_stretch = -2 * np.linalg.slogdet(unit[anchors])[1]

    def held(self, matrix: SparseMatrix) -> SparseMatrix:
        """Drop the anchors' rows and columns."""
        places = matrix.pattern.matrix(np.arange(1.0, matrix.pattern.nnz + 1))
        pattern, kept = Pattern.split(places[self.loose][:, self.loose])
        return SparseMatrix(pattern, pick(matrix.values, kept.astype(np.int64) - 1))


class Singular(Precision):
    """A positive semi-definite matrix, on the complement of its null space."""

    def __init__(self, matrix: SparseMatrix, null_space: NullSpace) -> None:
        self.size, self.constraints, self._null = matrix.n, null_space.rows, null_space
        self._given, self._held = matrix, null_space.held(matrix)
        self._loose = sparse.eye_array(self.size, format="csr")[null_space.loose]

    @cached_property
    def matrix(self) -> SparseMatrix:
        """A positive definite Q that is the given one on the subspace."""
        levels = constant(self._null.rows[:, self._null.loose].toarray())
        tie = self._null.from_anchors.T @ self._null.rows
        # Where each null vector is a single entry, there is no variance, and any c will do.
        variance = pt.sum(levels * self._held.solve(levels)) if levels.data.any() else 1.0
        return self._given + SparseMatrix.from_scipy(tie + tie.T) * (1 / variance)

    @property
    def logdet(self) -> Tensor:
        """The generalised log-determinant."""
        return self._held.logdet() + self._null.log_stretch

    def quadratic(self, x: Tensor) -> Tensor:
        """Return xᵀQx, on the subspace."""
        return pt.sum(x * self._given.dot(x), axis=-1)

    def color(self, z: Tensor) -> Tensor:
        """Turn white noise into a draw."""
        held, rows = constant_dot(self._loose.T, self._held.solve(z, "color")), self._null.rows
        return held - constant_dot(rows.T, constant_dot(rows, held))

    def whiten(self, x: Tensor) -> Tensor:
        """Undo ``color``."""
        held = x - constant_dot(self._null.rows.T, constant_dot(self._null.from_anchors, x))
        return self._held.solve(self._held.dot(pick(held, self._null.loose)), "half_solve")
