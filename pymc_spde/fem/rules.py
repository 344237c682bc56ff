"""Quadrature rules of degree 5, with positive weights: Gauss's, Radon's and Walkington's."""

import itertools

import numpy as np

_ROOT = 15**0.5
# For each dimension: a point's barycentric coordinates and its weight. Every reordering is a point.
_ORBITS: dict[int, list[tuple[tuple[float, ...], float]]] = {
    1: [((0.5, 0.5), 4 / 9), ((0.5 - _ROOT / 10, 0.5 + _ROOT / 10), 5 / 18)],
    2: [
        ((1 / 3,) * 3, 9 / 40),
        *(
            (((9 - 2 * root) / 21, *[(6 + root) / 21] * 2), (155 + root) / 1200)
            for root in (-_ROOT, _ROOT)
        ),
    ],
    3: [
        ((0.0673422422100982, *[0.3108859192633006] * 3), 0.1126879257180159),
        ((0.7217942490673263, *[0.0927352503108912] * 3), 0.0734930431163619),
        ((0.4544962958743504, 0.0455037041256496) * 2, 0.0425460207770815),
    ],
}


def reference_rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the barycentric points, and weights that sum to one."""
    points = {
        point: weight for orbit, weight in _ORBITS[dim] for point in itertools.permutations(orbit)
    }
    return np.array(list(points)), np.array(list(points.values()))
