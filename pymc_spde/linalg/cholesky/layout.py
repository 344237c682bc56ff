"""Where a supernodal Cholesky factor keeps its entries.

Neighbouring columns of L often have the same rows below the diagonal. CHOLMOD stores such a run, a
*supernode*, as one dense block, on which BLAS is quick (Chen et al. 2008).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_spde._runtime.jit import Array, Arrays

# Wider supernodes are cut into panels, so that nearly all dense work is matrix products.
_PANEL_WIDTH = 128


@dataclass(frozen=True, eq=False)
class Layout:
    """The structure of L in ``A[order][:, order] = L @ L.T``.

    Panel ``s`` has the columns ``first[s]:first[s + 1]``, which share the sorted row indices
    ``rows[row_start[s]:row_end[s]]``. Column ``j`` is stored from ``diagonal[j]`` downwards.
    """

    order: np.ndarray
    first: np.ndarray
    row_start: np.ndarray
    row_end: np.ndarray
    rows: np.ndarray
    diagonal: np.ndarray
    size: int

    @staticmethod
    def from_supernodes(
        order: Array, first: Array, row_bounds: Array, rows: Array, diagonal: Array, size: int
    ) -> Layout:
        """Cut supernodes into panels."""
        supernode = np.repeat(np.arange(len(first) - 1), np.diff(first))
        offset = np.arange(len(order)) - first[supernode]
        leads = np.flatnonzero(offset % _PANEL_WIDTH == 0)
        row_start, row_end = row_bounds[supernode[leads]], row_bounds[supernode[leads] + 1]
        panels = np.append(leads, len(order)), row_start + offset[leads], row_end, rows, diagonal
        first, row_start, row_end, rows, diagonal = (np.array(part, np.int64) for part in panels)
        return Layout(order.astype(np.int64), first, row_start, row_end, rows, diagonal, int(size))

    @staticmethod
    def from_columns(order: np.ndarray, indptr: np.ndarray, indices: np.ndarray) -> Layout:
        """Find the supernodes of a factor in compressed-column form, with sorted rows."""
        counts = np.diff(indptr)
        parent = indices[indptr[:-2] + 1]
        continues = (counts[1:] == counts[:-1] - 1) & (parent == np.arange(1, len(counts)))
        leads = np.flatnonzero(np.append(True, ~continues))
        bounds = np.append(0, np.cumsum(counts[leads]))
        source = np.repeat(indptr[leads] - bounds[:-1], counts[leads]) + np.arange(bounds[-1])
        first, rows = np.append(leads, len(counts)), indices[source]
        return Layout.from_supernodes(order, first, bounds, rows, indptr[:-1], indptr[-1])

    @cached_property
    def rank(self) -> np.ndarray:
        """The inverse of ``order``."""
        return np.argsort(self.order)

    @property
    def panels(self) -> Arrays:
        """The arrays that every kernel takes first."""
        return self.first, self.row_start, self.row_end, self.rows, self.diagonal

    @cached_property
    def largest_panel(self) -> int:
        """The most entries in the rectangle of any panel."""
        return int(np.max(np.diff(self.first) * (self.row_end - self.row_start), initial=0))

    @cached_property
    def flops(self) -> float:
        """Roughly the arithmetic of one factorisation."""
        width, height = np.diff(self.first), self.row_end - self.row_start
        return float(np.sum(width * (height - width / 2.0) ** 2))

    def columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return L in compressed-column form: the bounds, the rows, and the values' places."""
        n, panel = len(self.order), np.repeat(np.arange(len(self.row_end)), np.diff(self.first))
        top = self.row_start[panel] + np.arange(n) - self.first[panel]
        counts = self.row_end[panel] - top
        bounds = np.append(0, np.cumsum(counts))
        depth = np.arange(bounds[-1]) - np.repeat(bounds[:-1], counts)
        rows = self.rows[np.repeat(top, counts) + depth]
        return bounds, rows, np.repeat(self.diagonal, counts) + depth

    def lower(self, values: np.ndarray) -> sparse.csc_array:
        """Return L as a SciPy matrix."""
        bounds, rows, places = self.columns()
        return sparse.csc_array((values[places], rows, bounds), (len(self.order),) * 2)

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Find where entries of the unpermuted matrix, or their mirror images, are stored."""
        n, rank = len(self.order), self.rank
        row = np.maximum(rank[rows], rank[columns])
        column = np.minimum(rank[rows], rank[columns])
        heights = self.row_end - self.row_start
        bounds = np.append(0, np.cumsum(heights))
        owner = np.repeat(np.arange(len(heights)), heights)
        keys = owner * n + self.rows[(self.row_start - bounds[:-1])[owner] + np.arange(bounds[-1])]
        panel = np.repeat(np.arange(len(heights)), np.diff(self.first))[column]
        depth = np.searchsorted(keys, panel * n + row) - bounds[panel]
        return self.diagonal[column] + depth - (column - self.first[panel])
