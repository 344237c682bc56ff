"""Ops that need a Cholesky factor. None raises for a matrix that is not positive definite."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Variable

from pymc_spde._graph_types import Shapes, Tensor
from pymc_spde.linalg import Factor, NotPositiveDefiniteError, Pattern, factorize
from pymc_spde.linalg.cholesky.analysis import backend_name
from pymc_spde.ops.base import NumpyOp, as_double, doubles, pick
from pymc_spde.ops.products import SampledOuter

# Enough for the matrices of one gradient in each of several threads, unless they are large.
_RECENT_COUNT = 12
_RECENT_BYTES = 2**28


def recent_factor(pattern: Pattern, values: np.ndarray) -> Factor | None:
    """Factorise, unless that was just done: a value and its gradient share one factor."""
    # Not thread-local, since nutpie's threads lose their Python state between calls. Factors are
    # immutable and each thread works on its own copy of the list, so sharing is safe.
    shared: list[tuple[np.ndarray, Factor]] = pattern.derive(("recent", backend_name()), list)
    recent, middle = list(shared), len(values) // 2
    for i, (seen, factor) in enumerate(recent):
        if seen[middle] == values[middle] and np.array_equal(seen, values):
            shared[:] = [recent.pop(i), *recent]
            return factor
    if recent:
        del recent[min(_RECENT_COUNT - 1, max(1, _RECENT_BYTES // recent[0][1].values.nbytes)) :]
        shared[:] = recent
    try:
        factor = factorize(pattern, values)
    except NotPositiveDefiniteError:
        return None
    shared.insert(0, (values.copy(), factor))
    return factor


class _FactorOp(NumpyOp):
    __props__: tuple[str, ...] = ("pattern",)

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern


class LogDet(_FactorOp):
    """log|A|, or −inf."""

    def make_node(self, values: Tensor) -> Apply:
        return self.node([as_double(values, 1)], [doubles()])

    def compute(self, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        factor = recent_factor(self.pattern, inputs[0])
        return (np.array(factor.logdet if factor else -np.inf),)

    def output_shapes(self, shapes: Shapes) -> Shapes:
        return [()]

    def backward(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Variable]:
        return [cotangents[0] * SelectedInverse(self.pattern)(inputs[0])]


class SelectedInverse(_FactorOp):
    """A⁻¹ on A's pattern, or zeros."""

    def make_node(self, values: Tensor) -> Apply:
        return self.node([as_double(values, 1)], [doubles(self.pattern.nnz)])

    def compute(self, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        factor = recent_factor(self.pattern, inputs[0])
        return (factor.selected_inverse() if factor else np.zeros(self.pattern.nnz),)

    def output_shapes(self, shapes: Shapes) -> Shapes:
        return [shapes[0]]

    def backward(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Variable]:
        # This Op is the gradient of log|A|, so its Jacobian is symmetric, and the pullback of G is
        # the derivative along G. A central difference gives that to about seven digits.
        (values,), (inverse,), (g,) = inputs, outputs, cotangents
        pattern = self.pattern
        direction = (g + pick(g, pattern.transposed[1])) / 2
        sd = pt.sqrt(pick(inverse, np.flatnonzero(pattern.rows == pattern.indices)))
        size = pt.sum(pt.abs(direction) * pick(sd, pattern.rows) * pick(sd, pattern.indices))
        step = 1e-3 / pt.maximum(size, 1e-150)
        return [(self(values + step * direction) - self(values - step * direction)) / (2 * step)]


class Solve(_FactorOp):
    """For each row b: A⁻¹b, R⁻¹b or R⁻ᵀb, where A = RRᵀ. NaN if there is no factor."""

    __props__ = ("pattern", "method")

    def __init__(self, pattern: Pattern, method: str) -> None:
        self.pattern, self.method = pattern, method

    def make_node(self, values: Tensor, b: Tensor) -> Apply:
        b = as_double(b, 2)
        result = doubles(b.type.shape[0], self.pattern.shape[0])
        return self.node([as_double(values, 1), b], [result])

    def compute(self, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        values, b = inputs
        factor = recent_factor(self.pattern, values)
        return (getattr(factor, self.method)(b) if factor else np.full(b.shape, np.nan),)

    def output_shapes(self, shapes: Shapes) -> Shapes:
        return [shapes[1]]

    def backward(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Variable]:
        values = inputs[0]
        adjoint = {"solve": "solve", "color": "half_solve", "half_solve": "color"}[self.method]
        back = Solve(self.pattern, adjoint)(values, cotangents[0])
        if self.method == "solve":
            return [-SampledOuter(self.pattern)(back, outputs[0]), back]
        return [grad_not_implemented(self, 0, values), back]
