"""Triangular solves with a supernodal factor, in place.

CHOLMOD's own solves call BLAS for every small supernode, and its wrappers copy and lock the
factor. These read an immutable copy, so any number of threads can share one.
"""

import numpy as np

from pymc_spde._runtime.jit import Array, Arrays, kernel
from pymc_spde.linalg.cholesky.blas import PLAIN, TRANSPOSED, add_product


@kernel
def forward(panels: Arrays, values: Array, x: Array, work: Array) -> None:
    """Overwrite the vector x with L⁻¹x."""
    first, row_start, row_end, rows, diagonal = panels
    for s in range(len(row_start)):
        top, height = np.uint64(row_start[s]), np.uint64(row_end[s] - row_start[s])
        for i in range(height):
            work[i] = x[np.uint64(rows[top + i])]
        for j in range(first[s + 1] - first[s]):
            column = np.uint64(diagonal[first[s] + j] - j)
            solved = work[j] / values[column + np.uint64(j)]
            work[j] = solved
            if solved == 0:  # as most are, for a sparse right-hand side
                continue
            for i in range(np.uint64(j + 1), height):
                work[i] -= values[column + i] * solved
        for i in range(height):
            x[np.uint64(rows[top + i])] = work[i]


@kernel
def backward(panels: Arrays, values: Array, x: Array, work: Array) -> None:
    """Overwrite the vector x with L⁻ᵀx."""
    first, row_start, row_end, rows, diagonal = panels
    for s in range(len(row_start) - 1, -1, -1):
        top, height = np.uint64(row_start[s]), np.uint64(row_end[s] - row_start[s])
        for i in range(height):
            work[i] = x[np.uint64(rows[top + i])]
        for j in range(first[s + 1] - first[s] - 1, -1, -1):
            column = np.uint64(diagonal[first[s] + j] - j)
            known = 0.0
            for i in range(np.uint64(j + 1), height):
                known += values[column + i] * work[i]
            work[j] = (work[j] - known) / values[column + np.uint64(j)]
            x[first[s] + j] = work[j]


@kernel
def unpack_panel(
    values: Array, diagonal: Array, lead: int, width: int, height: int, work: Array
) -> None:
    """Start ``work`` with the inverse of a panel's triangle, then the transposed block below it."""
    w, count = np.uint64(width), np.uint64(height - width)
    for i in range(w * w):
        work[i] = 0.0
    for j in range(w):
        column, row, past = np.uint64(diagonal[lead + np.int64(j)]) - j, j * w, j + np.uint64(1)
        work[row + j], pivot = 1.0, 1.0 / values[column + j]
        for k in range(past):
            work[row + k] *= pivot
        for i in range(past, w):
            scale = values[column + i]
            for k in range(past):
                work[i * w + k] -= scale * work[row + k]
        for i in range(count):
            work[w * w + j * count + i] = values[column + w + i]


@kernel
def backward_many(
    panels: Arrays, values: Array, x: Array, panel: Array, known: Array, gemm: int
) -> None:
    """Overwrite the matrix x with L⁻ᵀx, on BLAS. ``panel`` and ``known`` are room to work in."""
    first, row_start, row_end, rows, diagonal = panels
    size = x.shape[1]
    for s in range(len(row_start) - 1, -1, -1):
        width, height = first[s + 1] - first[s], row_end[s] - row_start[s]
        unpack_panel(values, diagonal, first[s], width, height, panel)
        for i in range(np.uint64(height)):
            source = np.uint64(rows[row_start[s] + np.int64(i)])
            for k in range(np.uint64(size)):
                known[i, k] = x[source, k]
        if height > width:
            count = height - width
            below, later = (panel, width * width, count, PLAIN), (known, width * size, size, PLAIN)
            add_product(gemm, below, later, (known, 0, width, size, count, -1.0, 1.0))
        inverse, remainder = (panel, 0, width, TRANSPOSED), (known, 0, size, PLAIN)
        add_product(gemm, inverse, remainder, (x, first[s] * size, width, size, width, 1.0, 0.0))
