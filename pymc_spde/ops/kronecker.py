"""Solves with a sum of Kronecker products, which is assembled only when one is computed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Variable
from scipy import sparse

from pymc_spde._graph_types import Shapes, Tensor
from pymc_spde.linalg import Pattern
from pymc_spde.ops.base import NumpyOp, as_double, doubles
from pymc_spde.ops.factored import recent_factor


@dataclass(frozen=True)
class Terms:
    """The patterns of the left and the right factor of each term."""

    pairs: tuple[tuple[Pattern, Pattern], ...]

    @property
    def key(self) -> str:
        """A name for the patterns that is the same in every process."""
        return " ".join(pattern.key for pair in self.pairs for pattern in pair)

    def assembled(self, values: np.ndarray) -> tuple[Pattern, np.ndarray]:
        """Return the sum, given the values of every factor in turn."""
        owner = self.pairs[-1][1]
        pattern, places = owner.derive(("kronecker", self.key), self._layout)
        # NUTS asks for the same matrix at every step.
        last: list[tuple[np.ndarray, np.ndarray]] = owner.derive(("assembled", self.key), list)
        for seen, total in list(last):
            if np.array_equal(seen, values):
                return pattern, total
        factors = np.split(values, np.cumsum([p.nnz for pair in self.pairs for p in pair])[:-1])
        total = np.zeros(pattern.nnz)
        for place, left, right in zip(places, factors[::2], factors[1::2], strict=True):
            total[place] += np.outer(left, right).ravel()
        last[:] = [(values.copy(), total)]
        return pattern, total

    def _layout(self) -> tuple[Pattern, list[np.ndarray]]:
        """Find the sum's pattern, and where in it each term's products stand."""
        terms = (sparse.kron(left.matrix(), right.matrix(), "csr") for left, right in self.pairs)
        pattern, places = Pattern.of(sum(terms)), []
        for left, right in self.pairs:
            rows = np.add.outer(left.rows * right.shape[0], right.rows).ravel()
            columns = np.add.outer(left.indices * right.shape[1], right.indices).ravel()
            places.append(pattern.positions(rows, columns))
        return pattern, places


class KroneckerSolve(NumpyOp):
    """For each row b: R⁻¹b (``"half_solve"``) or R⁻ᵀb (``"color"``), where the sum is RRᵀ."""

    __props__ = ("terms", "method")

    def __init__(self, terms: Terms, method: str) -> None:
        self.terms, self.method = terms, method

    def make_node(self, values: Tensor, b: Tensor) -> Apply:
        b = as_double(b, 2)
        size = self.terms.pairs[0][0].shape[0] * self.terms.pairs[0][1].shape[0]
        return self.node([as_double(values, 1), b], [doubles(b.type.shape[0], size)])

    def compute(self, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        values, b = inputs
        if not b.any():  # as at a model's initial point, which must not wait for a factor
            return (np.zeros(b.shape),)
        factor = recent_factor(*self.terms.assembled(values))
        return (getattr(factor, self.method)(b) if factor else np.full(b.shape, np.nan),)

    def output_shapes(self, shapes: Shapes) -> Shapes:
        return [shapes[1]]

    def backward(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Variable]:
        adjoint = KroneckerSolve(self.terms, "half_solve" if self.method == "color" else "color")
        return [grad_not_implemented(self, 0, inputs[0]), adjoint(inputs[0], cotangents[0])]
