"""The Jacobian of an array that is linear in the latent vector."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from pytensor.graph import Variable
from scipy import sparse

from pymc_spde._graph_types import Tensor
from pymc_spde.ops.base import pick

# A row with more entries than this would make a dense block of the precision.
WIDE = 400


class TooDenseError(Exception):
    """Many outputs each depend on many latents."""


@dataclass(frozen=True, eq=False)
class Term:
    """``matrix @ (factor * x[columns])``, or ``matrix @ x`` when nothing is symbolic."""

    matrix: sparse.csr_array
    columns: np.ndarray | None = None
    factor: Variable | None = None


@dataclass(frozen=True, eq=False)
class LinearMap:
    """A sum of terms, with one row for each element of the flattened array."""

    terms: tuple[Term, ...]

    @staticmethod
    def of_slice(start: int, size: int, total: int) -> LinearMap:
        """Map the latent vector to a run of its own entries."""
        return LinearMap((Term(sparse.eye_array(size, total, k=start, format="csr")),))

    def transformed(self, operator: sparse.csr_array) -> LinearMap:
        """Multiply by a constant matrix, from the left."""
        for term in self.terms:
            wide = np.diff(term.matrix.indptr) > WIDE
            if wide[operator.indices].sum() > max(WIDE, 4 * int(wide.sum())):
                raise TooDenseError
        return LinearMap(tuple(replace(t, matrix=operator @ t.matrix) for t in self.terms))

    def gathered(self, index: np.ndarray) -> LinearMap:
        """Pick rows. An index of −1 gives a row of zeros."""
        count, rows = self.terms[0].matrix.shape[0], np.flatnonzero(index >= 0)
        if len(index) == count and np.array_equal(index, np.arange(count)):
            return self
        picks = sparse.csr_array((np.ones(len(rows)), (rows, index[rows])), (len(index), count))
        return self.transformed(picks)

    def summed(self, target: np.ndarray, size: int) -> LinearMap:
        """Add each row to the row ``target`` of a new array."""
        count = len(target)
        sums = sparse.csr_array((np.ones(count), (target, np.arange(count))), (size, count))
        return self.transformed(sums)

    def scaled(self, values: np.ndarray | Tensor, index: np.ndarray) -> LinearMap:
        """Multiply each row by ``values[index]``, where the values are numbers or symbolic."""
        if isinstance(values, np.ndarray):
            return self.transformed(sparse.diags_array(values[index].astype(float), format="csr"))
        terms = []
        for term in self.terms:
            entries = term.matrix.tocoo()
            width = np.int64(entries.shape[1])
            keys = index[entries.row] * width + entries.col
            pairs, position = np.unique(keys, return_inverse=True)
            which, old = np.divmod(pairs, width)
            shape = entries.shape[0], len(pairs)
            matrix = sparse.csr_array((entries.data, (entries.row, position)), shape)
            if term.columns is None:
                terms.append(Term(matrix, old, pick(values, which)))
            else:
                factor = pick(values, which) * pick(term.factor, old)
                terms.append(Term(matrix, term.columns[old], factor))
        return LinearMap(tuple(terms))

    def pattern(self, width: int) -> sparse.csr_array:
        """Return a matrix of positive values wherever the Jacobian can differ from zero."""
        total = sparse.csr_array((self.terms[0].matrix.shape[0], width))
        for term in self.terms:
            entries = term.matrix.tocoo()
            columns = entries.col if term.columns is None else term.columns[entries.col]
            total += sparse.csr_array((np.ones(entries.nnz), (entries.row, columns)), total.shape)
        return total

    def __add__(self, other: LinearMap) -> LinearMap:
        terms = self.terms + other.terms
        fixed = [term.matrix for term in terms if term.columns is None]
        merged = (Term(sum(fixed[1:], fixed[0])),) if fixed else ()
        return LinearMap(merged + tuple(term for term in terms if term.columns is not None))
