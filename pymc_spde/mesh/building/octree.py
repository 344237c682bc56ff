"""Fill a graded octree with the tetrahedra of a body-centred lattice (Labelle and Shewchuk 2007).

The nodes are the cubes' corners and centres. Where two equal cubes meet, each side of their common
face makes a tetrahedron with the two centres. Where a cube meets finer ones or nothing, the middle
of that face stands in for the other centre. Cubes that touch differ by one level at most, so a side
has at most one node along it. All places are whole numbers, in halves of the finest cube.
"""

import itertools
from collections.abc import Callable

import numpy as np

_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
_AROUND = np.array(list(itertools.product((-1, 0, 1), repeat=3)))


class _Places:
    """Gives one number to each place in a box, and to those just outside it."""

    def __init__(self, size: np.ndarray, margin: int) -> None:
        self._shape, self._margin = tuple(size + 2 * margin + 1), margin

    def keys(self, places: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(np.moveaxis(places + self._margin, -1, 0)), self._shape)

    def places(self, keys: np.ndarray) -> np.ndarray:
        return np.column_stack(np.unravel_index(keys, self._shape)) - self._margin

    def among(self, places: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """Tell which places are among some sorted keys."""
        own = self.keys(places)
        return np.append(keys, -1)[np.searchsorted(keys, own)] == own


def tetrahedra(
    roots: np.ndarray, depth: int, is_fine: Callable[[np.ndarray, int], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and cells. ``roots`` are the lower corners of cubes of the width 2^(depth + 1).

    ``is_fine`` takes cubes' centres and their half width, and tells which must be split to the end.
    """
    width = 2 ** (depth + 1)
    grid = _Places(roots.max(axis=0) + width, 2 * width)
    levels = _levels(grid, roots + width // 2, width // 2, is_fine)
    corners = [grid.places(leaves)[:, None] + half * (2 * _CORNERS - 1) for half, leaves in levels]
    known, cells = np.unique(np.concatenate([grid.keys(own).ravel() for own in corners])), []
    for (half, leaves), above in zip(levels, [None, *levels], strict=False):
        for axis, sign in itertools.product(range(3), (1, -1)):
            centres, (out, u, v) = grid.places(leaves), np.roll(np.eye(3, dtype=int), -axis, 0)
            middles, beyond = centres + sign * half * out, centres + 2 * sign * half * out
            is_equal, is_coarser = grid.among(beyond, leaves), np.zeros(len(leaves), bool)
            if above is not None:
                large = beyond // (4 * half) * (4 * half) + 2 * half
                is_coarser = grid.among(large, above[1])
                # This quarter of the large face is halved along the line from that face's middle.
                across = (beyond - large)[is_coarser]
                own, middle = centres[is_coarser], middles[is_coarser]
                for step in (across * u - across * v, across * v - across * u):
                    diagonal = across * (u + v)
                    corner = [own, middle + diagonal, middle - diagonal, middle + step]
                    cells.append(grid.keys(np.stack(corner, axis=1)))
            # Of two equal cubes, the lower one makes their tetrahedra.
            rows = ~is_coarser & (~is_equal | (sign > 0))
            tips = np.stack([centres, np.where(is_equal[:, None], beyond, middles)], axis=1)[rows]
            for side, along in ((u, v), (-u, v), (v, u), (-v, u)):
                cells += _on_side(grid, known, tips, middles[rows] + half * side, half * along)
    keys, numbers = np.unique(np.concatenate(cells), return_inverse=True)
    return grid.places(keys), numbers.reshape(-1, 4)


def _on_side(
    grid: _Places, known: np.ndarray, tips: np.ndarray, middles: np.ndarray, reach: np.ndarray
) -> list[np.ndarray]:
    """Join each pair of tips to a side, or to its two halves if there is a node in its middle."""
    is_split = grid.among(middles, known)
    return [
        grid.keys(np.hstack([tips[rows], middles[rows, None] + np.outer(ends, reach)]))
        for rows, ends in ((~is_split, [-1, 1]), (is_split, [-1, 0]), (is_split, [0, 1]))
    ]


def _levels(
    grid: _Places, centres: np.ndarray, half: int, is_fine: Callable[[np.ndarray, int], np.ndarray]
) -> list[tuple[int, np.ndarray]]:
    """Return each level's half width, and the sorted keys of its whole cubes' centres."""
    halves, split, fine = [half >> k for k in range(half.bit_length())], [], centres
    for half in halves[:-1]:
        fine = fine[is_fine(fine, half)]
        split.append(grid.keys(fine))
        fine = _children(fine, half)
    # A split cube needs neighbours of its own size, so their parents are split too.
    for level in reversed(range(1, len(split))):
        half = halves[level]
        near = grid.places(split[level])[:, None] + 2 * half * _AROUND
        split[level - 1] = np.union1d(
            split[level - 1], grid.keys(near // (4 * half) * 4 * half + 2 * half)
        )
    levels = []
    for half, keys in zip(halves, [*split, np.empty(0, np.int64)], strict=True):
        is_split = grid.among(centres, np.sort(keys))
        levels.append((half, np.sort(grid.keys(centres[~is_split]))))
        centres = _children(centres[is_split], half)
    return levels


def _children(centres: np.ndarray, half: int) -> np.ndarray:
    return (centres[:, None] + half // 2 * (2 * _CORNERS - 1)).reshape(-1, 3)
