"""The matrix A in η = Ax + b, whose values may depend on the hyperparameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pytensor.graph import Variable
from scipy import sparse

from pymc_spde.inference.structure.linear_map import LinearMap
from pymc_spde.linalg import Pattern


@dataclass(frozen=True, eq=False)
class Predictor:
    """An array that is linear in the latents: a run of the rows of η.

    Attributes
    ----------
    stand_in
        The input that takes its place in the terms.
    linear, offset
        Its rows of A and of b.
    example
        Its value at the starting point.
    moving
        Which of its entries change with the latents.
    """

    stand_in: Variable
    linear: LinearMap
    offset: Variable
    example: np.ndarray
    moving: np.ndarray


class Design:
    """Jacobians stacked on one fixed pattern. A number among the maps leaves that many rows empty.

    ``columns`` lists the maps' columns that are kept, in their new order.
    """

    def __init__(self, maps: Sequence[LinearMap | int], columns: np.ndarray) -> None:
        self.factors: list[Variable] = []
        renumbered = np.zeros(columns.max() + 1, np.int64)
        renumbered[columns] = np.arange(len(columns))
        parts, offset = [], 0
        for linear in maps:
            for term in () if isinstance(linear, int) else linear.terms:
                entries = term.matrix.tocoo()
                old = entries.col if term.columns is None else term.columns[entries.col]
                rows = entries.row.astype(np.int64) + offset
                parts.append((rows, renumbered[old], entries, term.factor))
            offset += linear if isinstance(linear, int) else linear.terms[0].matrix.shape[0]
        rows, new = (np.concatenate([np.empty(0, int), *(p[i] for p in parts)]) for i in (0, 1))
        shape = offset, len(columns)
        self.pattern = Pattern.of(sparse.coo_array((np.ones(len(rows)), (rows, new)), shape))
        self._fixed, self._spreads = np.zeros(self.pattern.nnz), []
        for rows, new, entries, factor in parts:
            places = self.pattern.positions(rows, new)
            if factor is None:
                self._fixed += np.bincount(places, entries.data, self.pattern.nnz)
            else:
                self.factors.append(factor)
                shape = (self.pattern.nnz, entries.shape[1])
                self._spreads.append(sparse.csc_array((entries.data, (places, entries.col)), shape))
        self._constant = self._both_ways(self._fixed)

    def _both_ways(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values, values.take(self.pattern.transposed[1])

    def at(self, factors: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of A and of its transpose, given those of ``factors``."""
        if not factors:
            return self._constant
        parts = (spread @ factor for spread, factor in zip(self._spreads, factors, strict=True))
        return self._both_ways(sum(parts, self._fixed))

    def pull_back(self, gradient: np.ndarray) -> list[np.ndarray]:
        """Turn a gradient in A's values into gradients in ``factors``."""
        return [gradient @ spread for spread in self._spreads]
