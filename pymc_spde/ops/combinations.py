"""Log-determinants of many linear combinations of a few matrices, with one in memory at a time."""

from collections.abc import Iterator, Sequence

import numpy as np
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Variable

from pymc_spde._graph_types import Shapes, Tensor
from pymc_spde.linalg import Factor, NotPositiveDefiniteError, Pattern, factorize
from pymc_spde.ops.base import NumpyOp, as_double, doubles


class _CombinationsOp(NumpyOp):
    """Each row of ``weights @ terms`` holds the values of a symmetric matrix on the pattern."""

    __props__ = ("pattern",)

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern

    def factors(self, weights: np.ndarray, terms: np.ndarray) -> Iterator[Factor]:
        return (factorize(self.pattern, np.einsum("t,tn->n", row, terms)) for row in weights)


class SummedLogDet(_CombinationsOp):
    """The sum of their log-determinants, or −inf."""

    def make_node(self, weights: Tensor, terms: Tensor) -> Apply:
        return self.node([as_double(weights, 2), as_double(terms, 2)], [doubles()])

    def compute(self, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        try:
            return (np.array(sum(factor.logdet for factor in self.factors(*inputs))),)
        except NotPositiveDefiniteError:
            return (np.array(-np.inf),)

    def output_shapes(self, shapes: Shapes) -> Shapes:
        return [()]

    def backward(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Variable]:
        slopes = SummedInverse(self.pattern)(*inputs)
        return [grad_not_implemented(self, 0, inputs[0]), cotangents[0] * slopes]


class SummedInverse(_CombinationsOp):
    """For each term, the sum of their inverses on the pattern, times its weights. Or zeros."""

    def make_node(self, weights: Tensor, terms: Tensor) -> Apply:
        terms = as_double(terms, 2)
        return self.node([as_double(weights, 2), terms], [doubles(*terms.type.shape)])

    def compute(self, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        weights, terms = inputs
        total = np.zeros(terms.shape)
        try:
            for row, factor in zip(weights, self.factors(weights, terms), strict=True):
                total += np.outer(row, factor.selected_inverse())
        except NotPositiveDefiniteError:
            total[:] = 0
        return (total,)

    def output_shapes(self, shapes: Shapes) -> Shapes:
        return [shapes[1]]

    def backward(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Variable]:
        return [grad_not_implemented(self, place, given) for place, given in enumerate(inputs)]
