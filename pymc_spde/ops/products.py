"""Differentiable products with sparse matrices whose values may be symbolic."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Variable
from scipy import sparse

from pymc_spde._graph_types import Shapes, Tensor
from pymc_spde.linalg import Pattern
from pymc_spde.linalg.products import (
    multiply,
    rows_dot,
    sampled_outer,
    structure,
    writable,
)
from pymc_spde.ops.base import NumpyOp, as_double, doubles, on_rows, pick


class _PatternOp(NumpyOp):
    """An Op of two arrays. The pattern is an input too, so one compiled kernel serves all."""

    __props__ = ("pattern",)

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern

    def structure(self) -> list[Tensor]:
        return [pt.constant(part) for part in structure(self.pattern)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [True], [False], [False], [False]]


class SparseDot(_PatternOp):
    """Multiply each row of x by a sparse matrix."""

    is_quick = True

    def make_node(self, values: Tensor, x: Tensor, *given: Tensor) -> Apply:
        x = as_double(x, 2)
        inputs = [as_double(values, 1), x, *(given or self.structure())]
        return self.node(inputs, [doubles(x.type.shape[0], self.pattern.shape[0])])

    def compute(self, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        return (rows_dot(writable(inputs[0]), writable(inputs[1]), *inputs[2:]),)

    def native(self) -> Callable[..., np.ndarray]:
        return rows_dot

    def output_shapes(self, shapes: Shapes) -> Shapes:
        return [(shapes[1][0], pt.constant(self.pattern.shape[0], dtype="int64"))]

    def backward(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Variable]:
        (values, x, *_), (g,) = inputs, cotangents
        flipped, order = self.pattern.transposed
        gradients = [SampledOuter(self.pattern)(g, x), SparseDot(flipped)(pick(values, order), g)]
        return gradients + [disconnected_type() for _ in range(3)]


class SampledOuter(_PatternOp):
    """The entries of aᵀb on a pattern."""

    def make_node(self, a: Tensor, b: Tensor, *given: Tensor) -> Apply:
        inputs = [as_double(a, 2), as_double(b, 2), *(given or self.structure())]
        return self.node(inputs, [doubles(self.pattern.nnz)])

    def compute(self, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        return (sampled_outer(writable(inputs[0]), writable(inputs[1]), *inputs[2:]),)

    def native(self) -> Callable[..., np.ndarray]:
        return sampled_outer

    def output_shapes(self, shapes: Shapes) -> Shapes:
        return [shapes[3]]

    def backward(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Variable]:
        (a, b, *_), (g,) = inputs, cotangents
        flipped, order = self.pattern.transposed
        gradients = [SparseDot(self.pattern)(g, b), SparseDot(flipped)(g[order], a)]
        return gradients + [disconnected_type() for _ in range(3)]


class SparseProduct(NumpyOp):
    """The entries of a product of two sparse matrices on a third pattern."""

    __props__ = ("left", "right", "onto")

    def __init__(self, left: Pattern, right: Pattern, onto: Pattern) -> None:
        self.left, self.right, self.onto = left, right, onto

    def make_node(self, a: Tensor, b: Tensor) -> Apply:
        return self.node([as_double(a, 1), as_double(b, 1)], [doubles(self.onto.nnz)])

    def compute(self, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        return (multiply(self.left, inputs[0], self.right, inputs[1], self.onto),)

    def output_shapes(self, shapes: Shapes) -> Shapes:
        return [(pt.constant(self.onto.nnz, dtype="int64"),)]

    def backward(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Variable]:
        (a, b), (g,) = inputs, cotangents
        (left, left_order), (right, right_order) = self.left.transposed, self.right.transposed
        return [
            SparseProduct(self.onto, right, self.left)(g, pick(b, right_order)),
            SparseProduct(left, self.onto, self.right)(pick(a, left_order), g),
        ]


def constant_dot(matrix: sparse.sparray | sparse.spmatrix, x: Tensor) -> Tensor:
    """Multiply the last axis of a tensor by a SciPy sparse matrix."""
    pattern, values = Pattern.split(matrix)
    return on_rows(SparseDot(pattern), pt.constant(values, dtype="float64"), x, pattern.shape[0])
