"""A precision that the user supplies."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from scipy import sparse

from pymc_spde._graph_types import Tensor
from pymc_spde.interpreter import evaluate, is_constant
from pymc_spde.linalg import NotPositiveDefiniteError, Pattern, factorize
from pymc_spde.mesh.reading.numbers import as_floats
from pymc_spde.ops.base import pick
from pymc_spde.ops.matrix import SparseMatrix, constant
from pymc_spde.precision.base import Condition, Explicit, Family, Parameters, Precision
from pymc_spde.precision.singular import NullSpace, Singular

# Q's image of a null vector is at most this share of its entries, to allow for rounding.
_NULL = 1e-9
_FORMS = (
    "a SciPy sparse matrix, a pair (pattern, values) of such a matrix and one symbolic value per "
    "stored entry, or sums and multiples of constant PyTensor sparse matrices"
)


class GivenFamily(Family):
    """Any symmetric pattern, whose values are the parameter ``Q``."""

    def __init__(self, pattern: Pattern, null_space: NullSpace | None = None) -> None:
        self.pattern, self.shape, self.null_space = pattern, pattern.shape[:1], null_space

    def precision(self, parameters: Parameters) -> Precision:
        """Build the precision."""
        values = parameters["Q"]
        symmetric = (values + pick(values, self.pattern.transposed[1])) / 2
        matrix = SparseMatrix(self.pattern, symmetric)
        return Explicit(matrix) if self.null_space is None else Singular(matrix, self.null_space)

    def conditions(self, parameters: Parameters) -> list[Condition]:
        """List what valid parameters satisfy."""
        found = [(~pt.any(_asymmetric(self.pattern, parameters["Q"])), "Q is symmetric")]
        if self.null_space is not None:
            found.append((self.is_null(parameters["Q"]), "Q @ null_space is zero"))
        return found

    def is_null(self, values: Tensor) -> Tensor:
        """Tell whether Q takes the null space to zero, judging by one irregular vector in it."""
        assert self.null_space is not None
        rows = self.null_space.rows
        vector = np.random.default_rng(0).uniform(1, 2, rows.shape[0]) @ rows
        image = SparseMatrix(self.pattern, values).dot(constant(vector / np.abs(vector).max()))
        return pt.max(pt.abs(image)) <= _NULL * pt.max(pt.abs(values))


def _asymmetric(pattern: Pattern, values: Any) -> Tensor:
    scale = pt.sqrt(pt.abs(pick(values, np.flatnonzero(pattern.rows == pattern.indices))))
    tolerance = 1e-8 * pick(scale, pattern.rows) * pick(scale, pattern.indices)
    return pt.abs(values - pick(values, pattern.transposed[1])) > tolerance


def read_precision(
    given: object, name: str, null_space: object = None
) -> tuple[GivenFamily, dict[str, Tensor]]:
    """Check a precision in any accepted form, and return its family and parameters."""
    matrix = _read(given, name)
    rows, columns = matrix.pattern.shape
    if rows != columns or not rows:
        raise ValueError(f"{name} must be square and not empty, but its shape is {rows, columns}.")
    matrix = matrix.on(matrix.pattern | matrix.pattern.transposed[0] | Pattern.identity(rows))
    family = GivenFamily(matrix.pattern, None if null_space is None else _null(null_space, rows))
    if not is_constant(matrix.values):
        return family, {"Q": matrix.values}

    pattern, values = matrix.pattern, evaluate(matrix.values)
    for bad, fault, fix in (
        (~np.isfinite(values), "is not finite", "Remove the missing or infinite entries"),
        (
            evaluate(_asymmetric(pattern, constant(values))),
            "is not symmetric",
            "Give both triangles",
        ),
    ):
        if bad.any():
            where = np.unique(pattern.rows[bad])[:5].tolist()
            raise ValueError(f"{name} {fault}, first in rows {where}. {fix}.")
    require_definite(family, values, name)
    return family, {"Q": constant(values)}


def require_definite(family: GivenFamily, values: np.ndarray, name: str) -> None:
    """Refuse values that are not positive definite, apart from just the null space given."""
    matrix, fix = SparseMatrix(family.pattern, constant(values)), "give spde.GMRF its null_space"
    if family.null_space is not None:
        if not evaluate(family.is_null(matrix.values)):
            raise ValueError(
                f"{name} @ null_space is not zero. Give the vectors that {name} ignores, such as "
                f"np.ones(n) for an ICAR model, and add nothing to the diagonal of {name}."
            )
        matrix, fix = family.null_space.held(matrix), "null_space lacks some directions"
    pattern, values = matrix.pattern, evaluate(matrix.values)
    try:
        factor = factorize(pattern, values)
        pivots = factor.values[factor.layout.diagonal] ** 2
        diagonal = values[pattern.rows == pattern.indices][factor.layout.order]
        # Rounding can leave a singular matrix with a pivot just above zero.
        is_definite = np.all(pivots > 16 * np.sqrt(matrix.n) * np.finfo(float).eps * diagonal)
    except NotPositiveDefiniteError:
        is_definite = np.False_
    if not is_definite:
        raise ValueError(
            f"{name} is not positive definite. If it is an intrinsic precision, {fix}: an ICAR "
            "model's has a column of ones for each connected part of the map."
        )


def _null(given: object, size: int) -> NullSpace:
    columns = as_floats(given.toarray() if sparse.issparse(given) else given, "null_space")  # type: ignore[attr-defined]
    columns = columns[:, None] if columns.ndim == 1 else columns
    if columns.ndim != 2 or len(columns) != size or not 0 < columns.shape[1] < size:
        raise ValueError(
            f"null_space has shape {columns.shape}, but needs {size} rows, and a column for each "
            f"of 1 to {size - 1} directions that Q ignores."
        )
    return NullSpace(columns)


def _read(given: object, name: str) -> SparseMatrix:
    if sparse.issparse(given) or (isinstance(given, np.ndarray | list) and np.ndim(given) == 2):
        matrix: sparse.sparray = given if sparse.issparse(given) else np.asarray(given)
        if matrix.dtype.kind not in "biuf":
            raise TypeError(f"{name} must hold real numbers, not {matrix.dtype}. Convert it first.")
        return SparseMatrix.from_scipy(sparse.coo_array(matrix))
    if isinstance(given, tuple) and len(given) == 2 and sparse.issparse(given[0]):
        return _from_entries(*given, name)
    if isinstance(given, Variable) and hasattr(given.type, "format"):
        return _from_graph(given, name)
    raise TypeError(f"{name} must be {_FORMS}. It is a {type(given).__name__}.")


def _from_entries(template: Any, values: Any, name: str) -> SparseMatrix:
    """Pair values with the template's entries, in the order of ``template.data``."""
    if template.format not in ("coo", "csr", "csc"):
        raise TypeError(f"The pattern of {name} must be in COO, CSR or CSC format: use .tocsr().")
    entries, values = template.tocoo(), pt.as_tensor_variable(values).astype("float64")
    if values.type.shape not in ((None,), (entries.nnz,)):
        raise ValueError(
            f"The pattern of {name} stores {entries.nnz} entries, but its values have shape "
            f"{values.type.shape}. Give one value for each entry of pattern.data."
        )
    pattern = Pattern.of(entries)
    places = pattern.positions(entries.row, entries.col)
    values = pt.specify_shape(values, entries.nnz)
    return SparseMatrix(
        pattern, pt.inc_subtensor(pick(pt.zeros(pattern.nnz, "float64"), places), values)
    )


def _from_graph(variable: Tensor, name: str) -> SparseMatrix:
    if isinstance(variable, Constant):
        return SparseMatrix.from_scipy(variable.data)
    op = type(variable.owner.op).__name__ if variable.owner else None
    inputs = variable.owner.inputs if variable.owner else []
    if op == "CSM" and all(map(is_constant, inputs[1:])):
        indices, indptr, shape = map(evaluate, inputs[1:])
        container = getattr(sparse, f"{variable.type.format}_array")
        template = container((np.ones(len(indices)), indices, indptr), shape=tuple(shape))
        return _from_entries(template, inputs[0], name)
    if op in ("AddSS", "AddSparseSparse"):
        return _from_graph(inputs[0], name) + _from_graph(inputs[1], name)
    if op in ("MulSD", "SparseDenseMultiply", "MultiplySparseDense") and inputs[1].ndim == 0:
        return _from_graph(inputs[0], name) * inputs[1]
    if op == "Transpose":
        return _from_graph(inputs[0], name).T
    if op == "Cast":
        return _from_graph(inputs[0], name)
    raise TypeError(f"The pattern of {name} is not known to be fixed. Give {_FORMS}.")
