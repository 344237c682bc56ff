"""Normal vectors in PyMC's own words, rewritten with a sparse precision.

PyMC evaluates ``MvNormal`` and ``CAR`` with dense algebra, even where the precision is sparse.
Written as −½ δᵀPδ with a sparse P, their curvature is found exactly and costs what a field's does.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from scipy import sparse

from pymc_spde.inference.structure.linear_rules import operation_name, possibly_nonzero
from pymc_spde.interpreter import evaluate, is_constant
from pymc_spde.linalg import Pattern
from pymc_spde.ops.base import pick
from pymc_spde.ops.matrix import SparseMatrix, constant

# Dense algebra is as quick on vectors this short.
_SHORT = 8
# A computed inverse has entries of this relative size where the true one has zeros.
_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class Rewritten:
    """A log-density. If it ``is_exact`` it can replace PyMC's; if not, it only guides."""

    logp: Variable
    is_exact: bool


def is_rewritable(rv: Variable) -> bool:
    """Tell whether the variable is of a kind that ``rewritten`` knows."""
    return type(rv.owner.op).__name__ in ("MvNormalRV", "CARRV")


def rewritten(
    rv: Variable, value: Variable, parameters: list[Variable], length: int
) -> Rewritten | None:
    """Return the sparse form of a variable's log-density, or None if it is best left alone."""
    mean, matrix, *scalars = parameters
    matrix = _without_batch(matrix)
    if length <= _SHORT or matrix.ndim != 2:
        return None
    if type(rv.owner.op).__name__ == "CARRV":
        return _autoregression(value - mean, matrix, *scalars)
    is_inverse = matrix.owner is not None and operation_name(matrix.owner) == "MatrixInverse"
    if is_inverse:
        precision = _sparse_form(matrix.owner.inputs[0], length)
        logdet = precision.logdet()
    else:
        precision, logdet = _inverse(matrix, length)
    logp = 0.5 * (logdet - length * np.log(2 * np.pi) - _quadratic(precision, value - mean))
    return Rewritten(logp, is_exact=is_inverse)


def _without_batch(matrix: Variable) -> Variable:
    while matrix.ndim > 2 and matrix.owner and isinstance(matrix.owner.op, DimShuffle):
        if matrix.owner.op.new_order != ("x",) * (matrix.ndim - 2) + (0, 1):
            break
        matrix = matrix.owner.inputs[0]
    is_converted = matrix.owner and operation_name(matrix.owner) == "DenseFromSparse"
    return matrix.owner.inputs[0] if is_converted and is_constant(matrix) else matrix


def _quadratic(precision: SparseMatrix, departure: Variable) -> Variable:
    return pt.sum(departure * precision.dot(departure), axis=-1)


def _autoregression(
    departure: Variable, W: Variable, alpha: Variable, tau: Variable, is_valid: Variable
) -> Variable:
    """Rewrite ``pm.CAR``, whose log-density leaves out what depends on W alone."""
    if not is_constant(W) or not all(alpha.type.broadcastable + tau.type.broadcastable):
        return None
    adjacency = sparse.csr_array(evaluate(W)).astype(float)
    degree, alpha, tau = adjacency.sum(axis=0), alpha.squeeze(), tau.squeeze()
    if not np.all(degree > 0) or departure.ndim > 1:
        return None
    unit = SparseMatrix.diagonal(constant(degree), len(degree))
    unit += SparseMatrix.from_scipy(adjacency) * -alpha
    logdet = len(degree) * pt.log(tau) + unit.logdet() - np.log(degree).sum()
    logp = 0.5 * (logdet - tau * _quadratic(unit, departure))
    is_allowed = (pt.abs(alpha) < 1) & (tau > 0) & pt.all(is_valid)
    return Rewritten(pt.switch(is_allowed, logp, -np.inf), is_exact=True)


def _sparse_form(matrix: Variable, length: int) -> SparseMatrix:
    """Keep the entries that can differ from zero, and compute no others."""
    if is_constant(matrix) and sparse.issparse(given := evaluate(matrix)):
        return SparseMatrix.from_scipy(given)
    used = sparse.csr_array(np.broadcast_to(possibly_nonzero(matrix), (length, length)))
    pattern = Pattern.of(used + used.T + sparse.eye_array(length))

    def entries(variable: Variable) -> Variable:
        node = variable.owner
        if node and isinstance(node.op, Elemwise) and not is_constant(variable):
            return node.op(*map(entries, node.inputs))
        one_row, one_column = variable.type.broadcastable
        rows = pattern.rows.astype(np.int64) * (not one_row)
        flat = rows * (1 if one_column else length) + pattern.indices * (not one_column)
        return pick(variable.ravel(), flat)

    return SparseMatrix(pattern, entries(matrix).astype("float64"))


def _inverse(covariance: Variable, length: int) -> tuple[SparseMatrix, Variable]:
    """Return the precision and its log-determinant. A fixed shape is inverted only once."""
    shape, scale = _shape_and_scale(covariance)
    if not is_constant(shape):
        precision = _sparse_form(pt.linalg.inv(covariance), length)
        return precision, -2 * pt.sum(pt.log(pt.diagonal(pt.linalg.cholesky(covariance))))
    inverse = np.linalg.pinv(evaluate(shape), rtol=0.0, hermitian=True)
    sizes = np.sqrt(np.abs(inverse.diagonal()))
    logdet = np.linalg.slogdet(inverse)[1] - length * pt.log(scale)
    inverse[np.abs(inverse) < _ROUNDING * np.outer(sizes, sizes)] = 0.0
    unit = SparseMatrix.from_scipy(sparse.csr_array((inverse + inverse.T) / 2))
    return unit * (1 / scale), logdet


def _shape_and_scale(matrix: Variable) -> tuple[Variable, Variable]:
    """Take out the numbers that a matrix is multiplied or divided by."""
    node = matrix.owner
    if node and isinstance(node.op, Elemwise) and operation_name(node) in ("Mul", "TrueDiv"):
        numbers = [v.squeeze() for v in node.inputs if all(v.type.broadcastable)]
        matrices = [v for v in node.inputs if not all(v.type.broadcastable)]
        is_division = operation_name(node) == "TrueDiv"
        if len(matrices) == 1 and not (is_division and matrices[0] is node.inputs[1]):
            shape, scale = _shape_and_scale(matrices[0])
            return shape, scale / numbers[0] if is_division else pt.mul(scale, *numbers)
    return matrix, constant(1.0)
