"""The cell nearest to each point in space: a tetrahedron that holds it, or a triangle beside it.

Cells are sorted into classes by size, each with a k-d tree of their centres. A point tries its
nearest centres in rounds that grow fourfold. It is done with a class once the next centre is too
far away for any cell of that size to be nearer than the best so far.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from pymc_spde.mesh.geometry.paths import foot_on_segments
from pymc_spde.mesh.geometry.simplices import weights_of

# So many pairs of a point and a cell are measured at once, which keeps them in the cache.
_PAIRS = 2**15

# Takes points and a cell's corners for each. Gives the gaps, and the weights of the nearest places.
Measure = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def to_triangles(points: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Measure the way to a triangle: to its face, or else to the nearest of its sides."""
    weights = weights_of(points, corners)
    gaps = np.linalg.norm(np.einsum("pk,pkd->pd", weights, corners) - points, axis=1)
    beyond = weights < 0
    gaps[beyond.any(axis=1)] = np.inf
    for k in range(3):
        rows, ends = np.flatnonzero(beyond[:, k]), [k - 2, k - 1]
        first, last = corners[rows, ends[0]], corners[rows, ends[1]]
        along = foot_on_segments(first, last, points[rows])
        own = np.linalg.norm(first + along[:, None] * (last - first) - points[rows], axis=1)
        rows, along, own = (part[own < gaps[rows]] for part in (rows, along, own))
        gaps[rows], weights[rows, k] = own, 0.0
        weights[rows, ends[0]], weights[rows, ends[1]] = 1 - along, along
    return gaps, weights


def to_tetrahedra(points: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Measure a way to a tetrahedron, which is zero inside it, and short just outside."""
    weights = weights_of(points, corners)
    is_outside, weights = (weights < 0).any(axis=1), np.maximum(weights, 0)
    weights /= weights.sum(axis=1, keepdims=True)
    offsets = np.einsum("pk,pkd->pd", weights, corners) - points
    return is_outside * np.linalg.norm(offsets, axis=1), weights


class NearestCell:
    """Searches some cells, by one of the two measures."""

    def __init__(self, nodes: np.ndarray, cells: np.ndarray, measure: Measure) -> None:
        self._nodes, self._cells, self._measure = nodes, cells, measure
        centres = sum(nodes[corner] for corner in cells.T) / cells.shape[1]
        reach = np.max([np.linalg.norm(nodes[c] - centres, axis=1) for c in cells.T], axis=0)
        size_class, self._classes = np.log2(reach.max() / reach).astype(int), []
        counts = np.bincount(size_class)
        for label in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
            members = np.flatnonzero(size_class == label)
            tree = KDTree(centres[members], balanced_tree=False, compact_nodes=False)
            self._classes.append((members, tree, 1.001 * reach[members].max()))

    def __call__(
        self, points: np.ndarray, limit: float, enough: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each point's gap, cell and weights. Those are NaN if no cell is within the limit.

        A point looks no further once its gap is small ``enough``.
        """
        points = np.clip(points, -1e150, 1e150)  # squares of more would overflow
        gaps, cells = np.full(len(points), limit), np.zeros(len(points), np.int64)
        weights = np.full((len(points), self._cells.shape[1]), np.nan)
        # Neighbours go together, for the processor's cache.
        order = KDTree(points, balanced_tree=False, compact_nodes=False).indices
        waiting, ranks = [order] * len(self._classes), np.array([1])
        while any(map(len, waiting)):
            for number, (members, tree, reach) in enumerate(self._classes):
                rows, left = waiting[number][gaps[waiting[number]] > enough], [order[:0]]
                for start in range(0, len(rows), step := max(1, _PAIRS // len(ranks))):
                    own = rows[start : start + step]
                    bound = reach + gaps[own]
                    apart, found = tree.query(points[own], ranks, distance_upper_bound=bound.max())
                    pair, rank = np.nonzero(is_near := apart < bound[:, None])
                    row, cell = own[pair], members[found[pair, rank]]
                    gap, shares = self._measure(points[row], self._nodes[self._cells[cell]])
                    np.minimum.at(gaps, row, gap)
                    best = gap == gaps[row]
                    cells[row[best]], weights[row[best]] = cell[best], shares[best]
                    left.append(own[is_near[:, -1]])
                waiting[number] = np.concatenate(left)
            ranks = np.arange(ranks[-1] + 1, 4 * ranks[-1] + 1)
        return gaps, cells, weights

    def farthest(self, points: np.ndarray) -> float:
        """Measure the largest gap, among the few points that are furthest from any node."""
        points = np.clip(points, -1e150, 1e150)
        # Far points are slow to search for, so a sample of many will do.
        points = points[:: -(-len(points) // 2000)]
        apart = KDTree(self._nodes).query(points)[0]
        return float(self(points[np.argsort(apart)[-8:]], np.inf)[0].max())
