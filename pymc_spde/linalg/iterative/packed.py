"""Cholesky factors stored for the sake of their solves, which are most of an iterative fit.

Columns go in *groups* of four that share their rows. A solve holds the group's four rows of the
block in registers, and reads the factor once, in order. A group stores its triangle, with the
diagonal inverted, and then four values for each row below. The others' signs are changed, so that
every step is a multiply-add. A group of fewer columns repeats its last one, with zeros.
"""

import numpy as np

from pymc_spde._runtime.jit import Array, Arrays, kernel
from pymc_spde.linalg.cholesky.analysis import analyse
from pymc_spde.linalg.iterative.lanes import fma, load, store, zero
from pymc_spde.linalg.pattern import Pattern

_WIDTH, _TRIANGLE = 4, 10


class Packer:
    """Factorises matrices of one pattern.

    Attributes
    ----------
    order, rank
        The unknown at each row of the blocks that the solves take, and the inverse of that.
    groups
        The first argument of ``forward`` and ``backward``.
    size
        The number of values in a factor.
    """

    def __init__(self, pattern: Pattern) -> None:
        self._analysis = analyse(pattern)
        layout = self._analysis.layout
        self.order, self.rank, self._diagonal = layout.order, layout.rank, layout.diagonal
        panel = np.repeat(np.arange(len(layout.row_end)), np.diff(layout.first))
        depth = np.arange(len(panel)) - layout.first[panel]
        first = np.append(np.flatnonzero(depth % _WIDTH == 0), len(panel))
        owner = panel[first[:-1]]
        top, end = layout.row_start[owner] + first[1:] - layout.first[owner], layout.row_end[owner]
        start = np.append(0, np.cumsum(_TRIANGLE + _WIDTH * (end - top)))
        self.size = int(start[-1])
        places = (part.astype(np.uint64) for part in (first, top, end, start))
        self.groups = *places, layout.rows.astype(np.uint32)

    def factorize(self, values: np.ndarray, packed: np.ndarray) -> float:
        """Fill ``packed``, of either precision. Return log|L| for L as it is rounded there."""
        factor = self._analysis.factor_values(values)
        _pack(self.groups, factor, self._diagonal, packed)
        return -float(np.log((1 / factor[self._diagonal]).astype(packed.dtype), dtype=float).sum())


@kernel
def _pack(groups: Arrays, factor: Array, diagonal: Array, packed: Array) -> None:
    first, top, end, start, _ = groups
    for g in range(len(top)):
        lead, base, count = np.int64(first[g]), np.int64(start[g]), np.int64(end[g] - top[g])
        width = np.int64(first[g + 1]) - lead
        for p in range(base, np.int64(start[g + 1]) if width < _WIDTH else base):
            packed[p] = 0.0
        for j in range(width):
            column = diagonal[lead + j] - j
            packed[base + j * (j + 3) // 2] = 1.0 / factor[column + j]
            for i in range(j + 1, width):
                packed[base + i * (i + 1) // 2 + j] = -factor[column + i]
            for i in range(count):
                packed[base + _TRIANGLE + _WIDTH * i + j] = -factor[column + width + i]


@kernel
def forward(groups: Arrays, packed: Array, x: Array) -> None:
    """Overwrite the block x with L⁻¹x."""
    first, top, end, start, rows = groups
    none, u = zero(x), np.uint64
    for g in range(len(top)):
        i0, last, p = first[g], first[g + 1] - u(1), start[g]
        i1, i2 = min(i0 + u(1), last), min(i0 + u(2), last)
        x0 = fma(packed[p], load(x, i0), none)
        x1 = fma(packed[p + u(2)], fma(packed[p + u(1)], x0, load(x, i1)), none)
        x2 = fma(packed[p + u(4)], x1, fma(packed[p + u(3)], x0, load(x, i2)))
        x2 = fma(packed[p + u(5)], x2, none)
        x3 = fma(packed[p + u(7)], x1, fma(packed[p + u(6)], x0, load(x, last)))
        x3 = fma(packed[p + u(9)], fma(packed[p + u(8)], x2, x3), none)
        # In this order, a real column overwrites those that repeat it.
        store(x, last, x3)
        store(x, i2, x2)
        store(x, i1, x1)
        store(x, i0, x0)
        p += u(_TRIANGLE)
        for q in range(top[g], end[g]):
            row = fma(packed[p + u(1)], x1, fma(packed[p], x0, load(x, rows[q])))
            store(x, rows[q], fma(packed[p + u(3)], x3, fma(packed[p + u(2)], x2, row)))
            p += u(_WIDTH)


@kernel
def backward(groups: Arrays, packed: Array, x: Array) -> None:
    """Overwrite the block x with L⁻ᵀx."""
    first, top, end, start, rows = groups
    none, u = zero(x), np.uint64
    for g in range(len(top) - 1, -1, -1):
        i0, last, p = first[g], first[g + 1] - u(1), start[g] + u(_TRIANGLE)
        i1, i2 = min(i0 + u(1), last), min(i0 + u(2), last)
        x0, x1, x2, x3 = load(x, i0), load(x, i1), load(x, i2), load(x, last)
        for q in range(top[g], end[g]):
            row = load(x, rows[q])
            x0, x1 = fma(packed[p], row, x0), fma(packed[p + u(1)], row, x1)
            x2, x3 = fma(packed[p + u(2)], row, x2), fma(packed[p + u(3)], row, x3)
            p += u(_WIDTH)
        p = start[g]
        x3 = fma(packed[p + u(9)], x3, none)
        x2 = fma(packed[p + u(5)], fma(packed[p + u(8)], x3, x2), none)
        x1 = fma(packed[p + u(4)], x2, fma(packed[p + u(7)], x3, x1))
        x1 = fma(packed[p + u(2)], x1, none)
        x0 = fma(packed[p + u(3)], x2, fma(packed[p + u(6)], x3, x0))
        x0 = fma(packed[p], fma(packed[p + u(1)], x1, x0), none)
        store(x, last, x3)
        store(x, i2, x2)
        store(x, i1, x1)
        store(x, i0, x0)
