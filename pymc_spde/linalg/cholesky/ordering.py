"""The order in which a factorisation takes the nodes, which decides how much it fills in.

Nested dissection cuts the graph in two along few nodes, and puts those last. On large meshes that
beats CHOLMOD's own minimum degree, which serves wherever PyMetis is not installed.
"""

import numpy as np
from scipy import sparse

from pymc_spde.linalg.pattern import Pattern

# Below this many nodes, or entries, minimum degree is as good and takes less time to find.
_DISSECT_FROM, _LEAST_ENTRIES = 1000, 25_000


def nested_dissection(pattern: Pattern) -> np.ndarray | None:
    """Order a symmetric pattern's nodes, with the dense ones last. None leaves it to CHOLMOD."""
    if pattern.shape[0] < _DISSECT_FROM or pattern.nnz < _LEAST_ENTRIES:
        return None
    try:
        import pymetis
    except ImportError:
        return None
    degree = np.diff(pattern.indptr)
    is_dense = degree > max(10 * np.median(degree), 3 * np.sqrt(len(degree)))
    kept = np.flatnonzero(~is_dense)
    upper = sparse.triu(pattern.matrix(np.ones(pattern.nnz, np.int8))[kept][:, kept], k=1)
    graph = sparse.csr_array(upper + upper.T)
    if graph.nnz:
        adjacency = pymetis.CSRAdjacency(graph.indptr.astype(int), graph.indices.astype(int))
        kept = kept[np.asarray(pymetis.nested_dissection(adjacency)[0])]
    return np.concatenate([kept, np.flatnonzero(is_dense)])
