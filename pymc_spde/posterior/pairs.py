"""Sums over all pairs of points, by their distance and direction, in bounded memory.

Points are ordered so that each run of them is compact. A point's distances to one run then fall in
one or two bins, so that the sums vectorise, and a run that is too far away is skipped whole.
"""

import numpy as np
from scipy.spatial import KDTree

from pymc_spde._runtime.cores import usable_cores
from pymc_spde._runtime.jit import Array, kernel
from pymc_spde._runtime.workers import in_threads

# A longer run spans more bins, and a shorter one spends its time on starting loops.
_RUN = 128
# The work is cut into as many pieces on any machine, so that the sums round alike.
_PIECES = 64


def pair_sums(
    places: np.ndarray, values: np.ndarray, edges: np.ndarray, angles: np.ndarray, is_sphere: bool
) -> np.ndarray:
    """Count pairs, and add their distances and squared differences, by direction and bin.

    ``places`` are in three dimensions: in space, or on the unit sphere. The first
    direction is all pairs. The others are ``angles`` clockwise from north, which share the circle.
    """
    order = KDTree(places).indices
    places, starts = places[order], np.arange(0, len(places), _RUN)
    east, north = np.eye(3)[:2, None].repeat(len(places), axis=1)
    if is_sphere:
        longitude = np.arctan2(places[:, 1], places[:, 0])
        east = np.column_stack([-np.sin(longitude), np.cos(longitude), 0 * longitude])
        north = np.cross(places, east)
    columns = np.ascontiguousarray(np.column_stack([places, values[order], east, north]).T)
    centres = (np.minimum.reduceat(places, starts) + np.maximum.reduceat(places, starts)) / 2
    offsets = np.linalg.norm(places - centres.repeat(_RUN, axis=0)[: len(places)], axis=1)
    runs = np.column_stack([centres, np.maximum.reduceat(offsets, starts) * (1 + 1e-9)])
    axes = np.column_stack([np.sin(angles), np.cos(angles)])
    # Pairs at one place belong to the first bin, if it starts at zero.
    limits = np.where(edges > 0, edges, -1.0)

    def piece(first: int) -> np.ndarray:
        sums, scratch = np.zeros((3, 1 + len(angles), len(edges) - 1)), np.empty((5, _RUN))
        _add_pairs(columns, runs, limits, axes, is_sphere, first, sums, *scratch)
        return sums

    return np.sum(in_threads(piece, range(_PIECES), usable_cores(None)), axis=0)


@kernel
def _add_pairs(
    columns: Array,
    runs: Array,
    limits: Array,
    axes: Array,
    is_sphere: bool,
    first: int,
    sums: Array,
    apart: Array,
    squares: Array,
    chosen: Array,
    eastward: Array,
    northward: Array,
) -> None:
    """Add the pairs that every ``_PIECES``-th point makes with the points before it."""
    x, y, z, values = columns[0], columns[1], columns[2], columns[3]
    # A pair on the border of two directions counts in both, as in gstat.
    least = np.cos(np.pi / (2 * max(len(axes), 1))) ** 2 - 1e-12
    for i in range(first, len(x), _PIECES):
        for run in range((i + _RUN - 1) // _RUN):
            gap = (x[i] - runs[run, 0]) ** 2 + (y[i] - runs[run, 1]) ** 2
            gap, reach = np.sqrt(gap + (z[i] - runs[run, 2]) ** 2), runs[run, 3]
            near, far = gap * (1 - 1e-9) - reach, gap * (1 + 1e-9) + reach
            if is_sphere:
                far = 2 * np.arcsin(min(far / 2, 1.0))
            if near > limits[-1]:
                continue
            start, count = np.uint64(run * _RUN), np.uint64(min(_RUN, i - run * _RUN))
            # Plain numbers, which the compiler need not read again after each store.
            xi, yi, zi, value = x[i], y[i], z[i], values[i]
            for k in range(count):
                j = start + k
                apart[k] = np.sqrt((x[j] - xi) ** 2 + (y[j] - yi) ** 2 + (z[j] - zi) ** 2)
                squares[k] = (values[j] - value) ** 2
            if is_sphere:
                for k in range(count):
                    apart[k] = 2 * np.arcsin(min(apart[k] / 2, 1.0))
            _add_to_bins(apart, squares, count, near, far, limits, sums, 0)
            if len(axes):
                _steps_along(columns, 4, i, start, count, eastward)
                _steps_along(columns, 7, i, start, count, northward)
            for axis in range(len(axes)):
                sine, cosine, found = axes[axis, 0], axes[axis, 1], 0.0
                for k in range(count):
                    east, north, own = eastward[k], northward[k], apart[k]
                    is_along = (east * sine + north * cosine) ** 2 >= least * (east**2 + north**2)
                    chosen[k] = own if is_along else -2.0  # below every bin
                    found += 1.0 if is_along else 0.0
                if found:
                    _add_to_bins(chosen, squares, count, near, far, limits, sums, axis + 1)


@kernel
def _steps_along(columns: Array, first: int, i: int, start: int, count: int, steps: Array) -> None:
    """Measure the steps from a point to a run along both ends' east or north, from that row on."""
    x, y, z = columns[0], columns[1], columns[2]
    a, b, c = columns[first], columns[first + 1], columns[first + 2]
    xi, yi, zi, ai, bi, ci = x[i], y[i], z[i], a[i], b[i], c[i]
    for k in range(count):
        j = start + k
        steps[k] = (x[j] - xi) * (a[j] + ai) + (y[j] - yi) * (b[j] + bi) + (z[j] - zi) * (c[j] + ci)


@kernel
def _add_to_bins(
    apart: Array,
    squares: Array,
    count: int,
    near: float,
    far: float,
    limits: Array,
    sums: Array,
    direction: int,
) -> None:
    for b in range(len(limits) - 1):
        low, high = limits[b], limits[b + 1]
        if low > far or high < near:
            continue
        pairs = distance = square = 0.0
        for k in range(count):
            # Written as a weight, since only that form vectorises.
            weight = (1.0 if apart[k] > low else 0.0) - (1.0 if apart[k] > high else 0.0)
            pairs += weight
            distance += weight * apart[k]
            square += weight * squares[k]
        sums[0, direction, b] += pairs
        sums[1, direction, b] += distance
        sums[2, direction, b] += square
