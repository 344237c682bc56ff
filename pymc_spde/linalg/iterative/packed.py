"""Cholesky factors stored for the sake of their solves, which are most of an iterative fit.

Columns go in *groups* of four that share their rows. A solve holds the group's four rows of the
block in registers, and reads the factor once, in order. A group stores its triangle, with the
diagonal inverted, and then four values for each row below. The others' signs are changed, so that
every step is a multiply-add. A group of fewer columns repeats its last one, with zeros.

CHOLMOD finds the order and the structure. The values are computed here, straight into this form:
for a slice's many small blocks that is the quicker way, and it frees Python's lock.
"""

import numpy as np

from pymc_spde._runtime.jit import Array, Arrays, kernel
from pymc_spde.linalg.cholesky.analysis import analyse
from pymc_spde.linalg.cholesky.factor import NotPositiveDefiniteError
from pymc_spde.linalg.iterative.lanes import LANES, fma, load, store, zero, zeros
from pymc_spde.linalg.pattern import Pattern

_WIDTH, _TRIANGLE = 4, 10
# While it is factorised, a group shares a block with its neighbours, so one pass updates them all.
_TOGETHER = LANES // _WIDTH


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
        layout = analyse(pattern).layout
        self.order, self.rank = layout.order, layout.rank
        panel = np.repeat(np.arange(len(layout.row_end)), np.diff(layout.first))
        depth = np.arange(len(panel)) - layout.first[panel]
        first = np.append(np.flatnonzero(depth % _WIDTH == 0), len(panel))
        owner = panel[first[:-1]]
        top, end = layout.row_start[owner] + first[1:] - layout.first[owner], layout.row_end[owner]
        start = np.append(0, np.cumsum(_TRIANGLE + _WIDTH * (end - top)))
        self.size = int(start[-1])
        places = (part.astype(np.uint64) for part in (first, top, end, start))
        self.groups = *places, layout.rows.astype(np.uint32)

        group, within = np.repeat(np.arange(len(top)), np.diff(first)), depth % _WIDTH
        self._pivots = start[group] + within * (within + 3) // 2
        rows, columns = self.rank[pattern.rows], self.rank[pattern.indices]
        lower = np.flatnonzero(rows >= columns)
        self._lanes, rows, columns = (
            group % _TOGETHER * _WIDTH + within,
            rows[lower],
            columns[lower],
        )
        self._entries = _by_group(group[columns], len(top), lower, rows, self._lanes[columns])
        # A group updates each block that owns some of its rows, from the first of those on.
        source = np.repeat(np.arange(len(top)), end - top)
        place = np.arange(len(source)) + (end - np.cumsum(end - top))[source]
        target = group[layout.rows[place]]
        is_first = (np.diff(target // _TOGETHER, prepend=-1) != 0) | (place == top[source])
        self._updates = _by_group(target[is_first], len(top), source[is_first], place[is_first])

    def factorize(self, values: np.ndarray, packed: np.ndarray) -> np.ndarray:
        """Fill ``packed``, of either precision. Return L's diagonal as it is rounded there."""
        exact = packed if packed.dtype == float else np.empty(self.size)
        scratch = (zeros(rows, np.empty((0, LANES))) for rows in (len(self.order), _WIDTH))
        _factorize(self.groups, self._entries, self._updates, self._lanes, values, exact, *scratch)
        with np.errstate(over="ignore"):
            packed[:] = exact
        inverses = packed[self._pivots].astype(float)
        if not np.all((inverses > 0) & (inverses < np.inf)):
            raise NotPositiveDefiniteError("The matrix is not positive definite.")
        return 1 / inverses


def _by_group(group: np.ndarray, count: int, *items: np.ndarray) -> Arrays:
    """Return each group's bounds, and the items in that order."""
    order, bounds = np.argsort(group, kind="stable"), np.cumsum(np.bincount(group, None, count))
    return tuple(a.astype(np.uint64) for a in (np.append(0, bounds), *(i[order] for i in items)))


@kernel
def _factorize(
    groups: Arrays,
    entries: Arrays,
    updates: Arrays,
    lane_of: Array,
    values: Array,
    packed: Array,
    work: Array,
    tile: Array,
) -> None:
    """Gather each group's columns in ``work``, subtract the earlier groups' parts, and finish."""
    first, top, end, start, rows = groups
    (entry_bounds, sources, targets, lanes), (update_bounds, earlier, places) = entries, updates
    u = np.uint64
    for g in range(len(top)):
        for p in range(entry_bounds[g], entry_bounds[g + 1]):
            work[targets[p], lanes[p]] += values[sources[p]]
        stop = first[min((g // _TOGETHER + 1) * _TOGETHER, len(top))]
        for update in range(update_bounds[g], update_bounds[g + 1]):
            k, place = earlier[update], places[update]
            p = start[k] + u(_TRIANGLE) + u(_WIDTH) * (place - top[k])
            for m in range(_WIDTH):
                store(tile, m, zero(tile))
            for i in range(end[k] - place):
                if rows[place + i] >= stop:
                    break
                for m in range(u(_WIDTH)):
                    tile[m, lane_of[rows[place + i]]] = -packed[p + u(_WIDTH) * i + m]
            t0, t1, t2, t3 = load(tile, 0), load(tile, 1), load(tile, 2), load(tile, 3)
            for q in range(place, end[k]):
                row = fma(packed[p + u(1)], t1, fma(packed[p], t0, load(work, rows[q])))
                store(work, rows[q], fma(packed[p + u(3)], t3, fma(packed[p + u(2)], t2, row)))
                p += u(_WIDTH)
        own, below = work[first[g] : first[g + 1]], rows[top[g] : end[g]]
        _finish(own, work, below, lane_of[first[g]], packed[start[g] :])


@kernel
def _finish(own: Array, work: Array, rows: Array, lane: int, packed: Array) -> None:
    """Factorise a group's triangle, and divide the rows below by it. Leave zeros in their place."""
    for p in range(_TRIANGLE):
        packed[p] = 0.0
    for i in range(len(own)):
        here = i * (i + 1) // 2
        for j in range(i + 1):
            value, there = own[i, lane + j], j * (j + 1) // 2
            for m in range(j):
                value -= packed[here + m] * packed[there + m]
            packed[here + j] = 1 / np.sqrt(value) if j == i else -value * packed[there + j]
    t0, t1, t2, t3, t4 = packed[0], packed[1], packed[2], packed[3], packed[4]
    t5, t6, t7, t8, t9 = packed[5], packed[6], packed[7], packed[8], packed[9]
    for q in range(len(rows)):
        row, p = work[rows[q], lane : lane + _WIDTH], _TRIANGLE + _WIDTH * q
        x0 = t0 * row[0]
        x1 = t2 * (row[1] + t1 * x0)
        x2 = t5 * (row[2] + t3 * x0 + t4 * x1)
        x3 = t9 * (row[3] + t6 * x0 + t7 * x1 + t8 * x2)
        packed[p], packed[p + 1], packed[p + 2], packed[p + 3] = -x0, -x1, -x2, -x3
        row[0], row[1], row[2], row[3] = 0.0, 0.0, 0.0, 0.0


@kernel
def forward(groups: Arrays, packed: Array, x: Array) -> None:
    """Overwrite the block x with L⁻¹x."""
    first, top, end, start, rows = groups
    none, u = zero(load(x, 0)), np.uint64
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
    none, u = zero(load(x, 0)), np.uint64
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
