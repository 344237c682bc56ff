"""The inverse of a matrix on its factor's pattern: Takahashi's recursion, by supernodes.

Going from the last column of L to the first, each entry of the inverse on L's pattern needs only
later entries on that pattern (Erisman and Tinney 1975). So variances cost about two factorisations.
"""

import numpy as np

from pymc_spde._runtime.jit import Array, Arrays, kernel
from pymc_spde._runtime.threads import one_thread
from pymc_spde.linalg.cholesky.blas import GEMM, PLAIN, TRANSPOSED, add_product
from pymc_spde.linalg.cholesky.layout import Layout
from pymc_spde.linalg.cholesky.triangular import unpack_panel

# Rows are mirrored this many at a time, since one at a time misses the cache at every entry.
_STRIP = 16


def selected_inverse(layout: Layout, values: np.ndarray) -> np.ndarray:
    """Return (LLᵀ)⁻¹, laid out as L."""
    widths, result = np.diff(layout.first), np.empty(layout.size)
    deepest = np.max(layout.row_end - layout.row_start - widths, initial=0)
    scratch = np.empty(2 * layout.largest_panel), np.empty(deepest**2), np.empty(deepest, np.uint64)
    with one_thread():
        _fill(
            layout.panels, values, np.repeat(np.arange(len(widths)), widths), result, scratch, GEMM
        )
    return result


@kernel
def _fill(
    panels: Arrays, values: Array, panel_of: Array, result: Array, scratch: Arrays, gemm: int
) -> None:
    """Fill ``result``, from the last panel to the first.

    With S a panel's columns, R the rows below them and Y = L_RS L_SS⁻¹, the inverse Σ has
    Σ_RS = −Σ_RR Y and Σ_SS = L_SS⁻ᵀ L_SS⁻¹ − Yᵀ Σ_RS.
    """
    (first, row_start, row_end, rows, diagonal), (work, known, depth) = panels, scratch
    for s in range(len(row_start) - 1, -1, -1):
        width, height = first[s + 1] - first[s], row_end[s] - row_start[s]
        count, lower = height - width, row_start[s] + width
        unpack_panel(values, diagonal, first[s], width, height, work)
        # The places in ``work`` of L_RSᵀ and later Σ_SR, of Σ_SS, and of Yᵀ.
        side, corner, y = width * width, width * height, width * (height + width)
        inverse, flipped = (work, 0, width, PLAIN), (work, 0, width, TRANSPOSED)
        add_product(gemm, flipped, inverse, (work, corner, width, width, width, 1.0, 0.0))
        panel, n = -1, np.uint64(count)
        for a in range(count):
            own = rows[lower + a]
            if panel_of[own] != panel:
                panel = panel_of[own]
                cursor = row_start[panel]
                for b in range(a, count):
                    while rows[np.uint64(cursor)] != rows[np.uint64(lower + b)]:
                        cursor += 1
                    depth[np.uint64(b)] = cursor - row_start[panel]
            column, row = np.uint64(diagonal[own] - (own - first[panel])), np.uint64(a * count)
            for c in range(np.uint64(a), n):
                known[row + c] = result[column + depth[c]]
            if (a + 1) % _STRIP == 0 or a + 1 == count:
                top, past = np.uint64(a - a % _STRIP), np.uint64(a + 1)
                for c in range(top, n):
                    for k in range(top, past if past < c else c):
                        known[c * n + k] = known[k * n + c]
        if count:
            block, weights = (work, side, count, PLAIN), (work, y, count, PLAIN)
            add_product(gemm, flipped, block, (work, y, width, count, width, 1.0, 0.0))
            square, turned = (known, 0, count, PLAIN), (work, y, count, TRANSPOSED)
            add_product(gemm, weights, square, (work, side, width, count, count, -1.0, 0.0))
            add_product(gemm, block, turned, (work, corner, width, width, count, -1.0, 1.0))
        for j in range(width):
            target, source = np.uint64(diagonal[first[s] + j]), np.uint64(corner + j * width + j)
            for i in range(np.uint64(width - j)):
                result[target + i] = work[source + i]
            target, source = target + np.uint64(width - j), np.uint64(side + j * count)
            for i in range(n):
                result[target + i] = work[source + i]
