"""Where each cell's edges fall in the symmetric matrix of neighbouring nodes."""

import itertools
from collections.abc import Iterable
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from pymc_spde.mesh import Mesh

# Cells and nodes are taken this many at a time. On a large mesh, fresh memory for temporaries would
# cost more than the sums.
CHUNK = 2**14


def corner_pairs(dim: int) -> list[tuple[int, int]]:
    """List the two corners of each edge of a cell."""
    return list(itertools.combinations(range(dim + 1), 2))


class Edges:
    """The numbers of the cells' edges, and the entries that each fills."""

    def __init__(self, cells: np.ndarray, n: int) -> None:
        pairs = corner_pairs(cells.shape[1] - 1)
        index = np.int32 if n + 2 * len(cells) * len(pairs) < 2**31 else np.int64
        low, high = np.empty((2, len(cells), len(pairs)), index)
        for k, (i, j) in enumerate(pairs):
            np.minimum(cells[:, i], cells[:, j], out=low[:, k], casting="unsafe")
            np.maximum(cells[:, i], cells[:, j], out=high[:, k], casting="unsafe")
        places = low.ravel(), high.ravel()
        # SciPy's conversion is a counting sort, so numbering the edges takes linear time.
        upper = sparse.coo_array((np.ones(low.size, np.int8), places), shape=(n, n)).tocsr()
        upper.data = np.arange(upper.nnz, dtype=index)
        self._numbers, self._count = upper[places].reshape(low.shape), upper.nnz

        # Each entry names its source, counted from 1: a node, or after the nodes an edge.
        upper.data += n + 1
        nodes = sparse.diags_array(np.arange(1, n + 1, dtype=index), format="csr", dtype=index)
        self._sources = sparse.csr_array(upper + nodes + upper.T)
        self._sources.sort_indices()

    def summed(
        self, entries: Iterable[tuple[slice, np.ndarray]], diagonal_per_row_sum: float
    ) -> sparse.csr_array:
        """Add up what runs of cells give their edges. The diagonal follows from each row's rest."""
        sources, n = self._sources, self._sources.shape[0]
        table, data = np.zeros(1 + n + self._count), np.empty(sources.nnz)
        for cells, values in entries:
            edges = self._numbers[cells]
            np.add.at(table[1 + n :], edges.ravel(), np.broadcast_to(values, edges.shape).ravel())
        for first in range(0, n, CHUNK):
            starts = sources.indptr[first : first + CHUNK + 1]
            part = slice(starts[0], starts[-1])
            row_sums = np.add.reduceat(table[sources.data[part]], starts[:-1] - starts[0])
            table[1 + first : first + len(starts)] = diagonal_per_row_sum * row_sums
            data[part] = table[sources.data[part]]
        return sparse.csr_array((data, sources.indices.copy(), sources.indptr.copy()), shape=(n, n))


_KNOWN: WeakKeyDictionary[Mesh, Edges] = WeakKeyDictionary()


def edges_of(mesh: Mesh) -> Edges:
    """Return a mesh's edges, which are numbered once."""
    if (edges := _KNOWN.get(mesh)) is None:
        edges = _KNOWN[mesh] = Edges(mesh.triangles, mesh.n_nodes)
    return edges
