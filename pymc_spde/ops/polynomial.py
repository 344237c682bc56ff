"""A sparse matrix that is a polynomial in one number, as K is in κ.

A product of two is another, whose terms can be worked out once. That spares every evaluation, and
its gradient, the sparse products.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from pymc_spde._graph_types import Tensor
from pymc_spde.interpreter import evaluate, is_constant
from pymc_spde.linalg import Pattern
from pymc_spde.linalg.products import multiply
from pymc_spde.ops.matrix import SparseMatrix, constant


@dataclass(frozen=True, eq=False)
class PolynomialMatrix(SparseMatrix):
    """``terms`` has the values that go with each power of ``variable``."""

    variable: Tensor
    terms: Mapping[int, np.ndarray]

    @staticmethod
    def of(pattern: Pattern, variable: Tensor, terms: Mapping[int, np.ndarray]) -> PolynomialMatrix:
        """Add up the terms."""
        parts = [
            pt.mul(constant(term), pt.mul(*[variable] * power)) if power else constant(term)
            for power, term in terms.items()
        ]
        return PolynomialMatrix(pattern, pt.add(*parts), variable, terms)

    def __matmul__(self, other: SparseMatrix) -> SparseMatrix:
        if isinstance(other, PolynomialMatrix) and other.variable is self.variable:
            theirs = other.terms
        elif is_constant(other.values):
            theirs = {0: evaluate(other.values)}
        else:
            return super().__matmul__(other)
        pattern, terms = self.pattern @ other.pattern, dict[int, np.ndarray]()
        for (i, left), (j, right) in itertools.product(self.terms.items(), theirs.items()):
            product = multiply(self.pattern, left, other.pattern, right, pattern)
            terms[i + j] = terms.get(i + j, 0.0) + product
        return PolynomialMatrix.of(pattern, self.variable, terms)
