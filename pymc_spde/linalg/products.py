"""Products of sparse matrices whose patterns are known in advance."""

from collections.abc import Callable

import numpy as np

from pymc_spde._runtime.jit import Array, Arrays, kernel
from pymc_spde.linalg.pattern import Pattern

_Matrix = tuple[Pattern, np.ndarray]
_WRONG_LENGTH = "A field's length does not match its mesh or matrix."


def multiply(
    left: Pattern, left_values: np.ndarray, right: Pattern, right_values: np.ndarray, onto: Pattern
) -> np.ndarray:
    """Return the entries of ``left @ right`` that lie on the pattern ``onto``."""
    return _product(_multiply, (left, left_values), (right, right_values), onto)


def multiply_transposed(
    left: Pattern, left_values: np.ndarray, right: Pattern, right_values: np.ndarray, onto: Pattern
) -> np.ndarray:
    """Return the entries of ``left @ right.T`` on a pattern. Long rows of ``left`` cost little."""
    return _product(_multiply_transposed, (left, left_values), (right, right_values), onto)


def _product(
    function: Callable[..., None], left: _Matrix, right: _Matrix, onto: Pattern
) -> np.ndarray:
    if any(len(values) != pattern.nnz for pattern, values in (left, right)):
        raise ValueError("The number of values does not match the pattern.")
    a, b = ((*_unsigned(pattern), writable(values)) for pattern, values in (left, right))
    result = np.empty(onto.nnz)
    function(a, b, (*_unsigned(onto), result), np.zeros(right[0].shape[1]))
    return result


def dot(pattern: Pattern, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Multiply a vector, without the cost of making a SciPy matrix."""
    return rows_dot(writable(values), writable(x)[None], *structure(pattern))[0]


def structure(pattern: Pattern) -> tuple[np.ndarray, ...]:
    """Return the pattern as ``rows_dot`` takes it."""
    width = pattern.shape[1:]
    return pattern.derive("unsigned", lambda: (*_unsigned(pattern), np.array(width, np.uint32)))


def rows_dot(
    values: np.ndarray, x: np.ndarray, start: np.ndarray, column: np.ndarray, width: np.ndarray
) -> np.ndarray:
    """Multiply each row of x by a CSR matrix. Runs in Python, or inside compiled code."""
    if x.shape[1] != width[0] or len(values) != len(column):
        raise ValueError(_WRONG_LENGTH)
    result = np.empty((x.shape[0], len(start) - 1))
    _rows_dot(values, x, start, column, result)
    return result


@kernel
def _rows_dot(values: Array, x: Array, start: Array, column: Array, result: Array) -> None:
    for k in range(x.shape[0]):
        for i in range(len(start) - 1):
            total = 0.0
            for p in range(start[i], start[i + 1]):
                total += values[p] * x[k, column[p]]
            result[k, i] = total


def sampled_outer(
    a: np.ndarray, b: np.ndarray, start: np.ndarray, column: np.ndarray, width: np.ndarray
) -> np.ndarray:
    """Return the entries of aᵀb on a pattern. Runs in Python, or inside compiled code."""
    if a.shape[1] != len(start) - 1 or b.shape[1] != width[0] or a.shape[0] != b.shape[0]:
        raise ValueError(_WRONG_LENGTH)
    result = np.zeros(len(column))
    _sampled_outer(a, b, start, column, result)
    return result


@kernel
def _sampled_outer(a: Array, b: Array, start: Array, column: Array, result: Array) -> None:
    for k in range(a.shape[0]):
        for i in range(len(start) - 1):
            for p in range(start[i], start[i + 1]):
                result[p] += a[k, i] * b[k, column[p]]


def writable(values: np.ndarray) -> np.ndarray:
    """Bring an array to the one type that the kernels are compiled for."""
    values = np.ascontiguousarray(values, dtype=np.float64)
    return values if values.flags.writeable else values.copy()


def _unsigned(pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
    # Unsigned indices spare the kernels a test for negative ones at every access.
    return pattern.indptr.view(np.uint32), pattern.indices.view(np.uint32)


@kernel
def _multiply(a: Arrays, b: Arrays, onto: Arrays, row: Array) -> None:
    (left_start, left_column, left), (right_start, right_column, right) = a, b
    start, column, result = onto
    for i in range(len(start) - 1):
        for p in range(start[i], start[i + 1]):
            row[column[p]] = 0.0
        for p in range(left_start[i], left_start[i + 1]):
            k, scale = left_column[p], left[p]
            for q in range(right_start[k], right_start[k + 1]):
                row[right_column[q]] += scale * right[q]
        for p in range(start[i], start[i + 1]):
            result[p] = row[column[p]]


@kernel
def _multiply_transposed(a: Arrays, b: Arrays, onto: Arrays, row: Array) -> None:
    (left_start, left_column, left), (right_start, right_column, right) = a, b
    start, column, result = onto
    for i in range(len(start) - 1):
        for p in range(left_start[i], left_start[i + 1]):
            row[left_column[p]] = left[p]
        for p in range(start[i], start[i + 1]):
            total = 0.0
            for q in range(right_start[column[p]], right_start[column[p] + 1]):
                total += right[q] * row[right_column[q]]
            result[p] = total
        for p in range(left_start[i], left_start[i + 1]):
            row[left_column[p]] = 0.0
