"""The inverse of a matrix on its factor's pattern: Takahashi's recursion, by supernodes.

Going from the last column of L to the first, each entry of the inverse on L's pattern needs only
later entries on that pattern (Erisman and Tinney 1975). So variances cost about two factorisations.
The panels form a tree in which each needs only its ancestors, so threads can share the branches.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pymc_spde._runtime.jit import kernel
from pymc_spde._runtime.threads import one_thread
from pymc_spde.linalg.cholesky.blas import GEMM, PLAIN, TRANSPOSED, add_product
from pymc_spde.linalg.cholesky.layout import Layout
from pymc_spde.linalg.cholesky.triangular import unpack_panel

# Rows are mirrored this many at a time, since one at a time misses the cache at every entry.
_STRIP = 16
# Each thread gets about so many branches, which evens out their sizes.
_BRANCHES_PER_THREAD = 4


def selected_inverse(layout: Layout, values: np.ndarray, threads: int = 1) -> np.ndarray:
    """Return (LLᵀ)⁻¹, laid out as L. The result is the same for any number of threads."""
    widths = np.diff(layout.first)
    below = layout.row_end - layout.row_start - widths
    panel_of, result = np.repeat(np.arange(len(widths)), widths), np.empty(layout.size)

    def fill(panels: np.ndarray) -> None:
        deepest = below[panels].max(initial=0)
        work, known = np.empty(2 * layout.largest_panel), np.empty(deepest**2)
        room = work, known, np.empty(deepest, np.uint64)
        with one_thread():
            _fill(*layout.panels, values, panel_of, panels, result, *room, GEMM)

    if threads == 1:
        fill(np.arange(len(widths)))
        return result
    nearest = layout.rows[np.minimum(layout.row_start + widths, layout.row_end - 1)]
    parents = np.where(below > 0, panel_of[nearest], -1)
    trunk, *branches = _split_tree(parents, widths * (below + widths) ** 2.0, threads)
    fill(trunk)
    with one_thread(), ThreadPoolExecutor(threads) as pool:
        list(pool.map(fill, branches))
    return result


def _split_tree(parents: np.ndarray, costs: np.ndarray, threads: int) -> list[np.ndarray]:
    """Return the panels of the trunk, and then of branches that are independent, dearest first."""
    tops = _tops(parents, costs, costs.sum() / threads)
    loads = np.bincount(tops[tops >= 0], costs[tops >= 0], len(tops))
    # The dearest branches stand alone, and all the twigs go together.
    places = np.minimum(np.argsort(np.argsort(-loads)), _BRANCHES_PER_THREAD * threads)
    labels = np.where(tops >= 0, places[tops], -1)
    return [np.flatnonzero(labels == label) for label in range(-1, labels.max() + 1)]


@kernel
def _tops(parents: np.ndarray, costs: np.ndarray, limit: float) -> np.ndarray:
    """Give each panel its highest ancestor whose branch costs no more than the limit, or −1."""
    totals, tops = costs.copy(), parents.copy()
    for s in range(len(parents)):
        if parents[s] >= 0:
            totals[parents[s]] += totals[s]
    for s in range(len(parents) - 1, -1, -1):
        if totals[s] > limit:
            tops[s] = -1
        elif parents[s] < 0 or tops[parents[s]] < 0:
            tops[s] = s
        else:
            tops[s] = tops[parents[s]]
    return tops


@kernel
def _fill(
    first: np.ndarray,
    row_start: np.ndarray,
    row_end: np.ndarray,
    rows: np.ndarray,
    diagonal: np.ndarray,
    values: np.ndarray,
    panel_of: np.ndarray,
    panels: np.ndarray,
    result: np.ndarray,
    work: np.ndarray,
    known: np.ndarray,
    depth: np.ndarray,
    gemm: int,
) -> None:
    """Fill the given panels of ``result``, whose ancestors are done or among them.

    With S a panel's columns, R the rows below them and Y = L_RS L_SS⁻¹, the inverse Σ has
    Σ_RS = −Σ_RR Y and Σ_SS = L_SS⁻ᵀ L_SS⁻¹ − Yᵀ Σ_RS.
    """
    for place in range(len(panels) - 1, -1, -1):
        s = panels[place]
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
