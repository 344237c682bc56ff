"""Emulate the log marginal of a few hyperparameters, from a few of its values.

It is smooth, so a Gaussian process follows its departure from a normal shape closely, and tells
where it is still unsure (O'Hagan 1991). Thousands of values then cost next to nothing. Points are
in standard deviations from the mode, and heights are relative to the mode's.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from pymc_spde.inference.hyper.mixture import Mixture

# The kernel's length and amplitude are the likeliest of these, once a round has told them apart.
_KERNELS = tuple(itertools.product((2.0, 3.0, 4.5, 6.5, 10.0), np.geomspace(0.3, 1000.0, 8)))
_FIRST_KERNEL = (3.0, 3.0)
# The sweeps leave about this error. It is taken to grow by a factor e with each fall of _FORGIVEN,
# so that a steep wall far out does not bend the middle.
_NOISE, _FORGIVEN = 0.01, 4.5
# A ridge may hide where nothing is known. So a height is feared to be _FEARED standard errors above
# its estimate, but no higher than a tail that falls by _LEAST_SLOPE for each standard deviation.
_FEARED, _LEAST_SLOPE = 2.0, 0.8
# The first round has two values for each term of a quadratic, and later ones so many for each axis.
_PER_TERM, _PER_AXIS = 2, 4
# With less doubt than this, means are within about 0.02 sd and sds within 2%, on dense grids.
_SETTLED = 0.11
# The points for the integral come from a t distribution that is wider than the marginal.
_POINTS, _WIDENING, _FREEDOM = 1024, 1.3, 4.0


@dataclass(frozen=True, eq=False)
class Emulator:
    """A Gaussian process. ``root`` is the Cholesky factor of the known values' covariance."""

    points: np.ndarray
    length: float
    amplitude: float
    root: np.ndarray
    whitened: np.ndarray

    @staticmethod
    def of(
        points: np.ndarray, heights: np.ndarray, kernels: Sequence[tuple[float, float]] = _KERNELS
    ) -> Emulator:
        """Learn from finite heights, with the likeliest of the kernels."""
        noise, departures = _noise(heights), heights + np.sum(points**2, axis=1) / 2

        def with_kernel(length: float, amplitude: float) -> Emulator:
            root = np.linalg.cholesky(_kernel(points, points, length, amplitude) + np.diag(noise))
            return Emulator(points, length, amplitude, root, np.linalg.solve(root, departures))

        return min(
            itertools.starmap(with_kernel, kernels),
            key=lambda fit: fit.whitened @ fit.whitened / 2 + np.log(np.diag(fit.root)).sum(),
        )

    def _explained(self, points: np.ndarray) -> np.ndarray:
        cross = _kernel(self.points, points, self.length, self.amplitude)
        return linalg.solve_triangular(self.root, cross, lower=True) if len(cross) else cross

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the heights, and the variances of their errors."""
        explained = self._explained(points)
        heights = self.whitened @ explained - np.sum(points**2, axis=1) / 2
        return heights, np.maximum(self.amplitude**2 - np.sum(explained**2, axis=0), 0.0)

    def most_telling(self, candidates: np.ndarray, count: int) -> np.ndarray:
        """Pick in turn the point whose density is most in doubt, given those picked so far."""
        (heights, variances), explained = self(candidates), self._explained(candidates)
        picks = []
        for _ in range(count):
            # A value also tells of its neighbours, and the more so the less is known there.
            gains = _doubt(candidates, heights, variances) * np.sqrt(np.minimum(variances, 25.0))
            picks.append(pick := int(np.argmax(gains)))
            prior = _kernel(candidates[[pick]], candidates, self.length, self.amplitude)[0]
            gained = prior - explained[:, pick] @ explained
            gained /= np.sqrt(variances[pick] + _noise(heights[pick]))
            explained = np.vstack([explained, gained])
            variances = np.maximum(variances - gained**2, 0.0)
            variances[pick] = 0.0
        return candidates[picks]


def emulate(
    heights_at: Callable[[np.ndarray], np.ndarray | None],
    known: np.ndarray,
    found: np.ndarray,
    scouts: np.ndarray,
    budget: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return evenly spread points, their heights, and the log-density that they were drawn from.

    The heights ``found`` at the points ``known`` count towards the first round, which begins with
    the ``scouts``. Gives None if ``heights_at`` does, or if doubt remains after ``budget`` values.
    """
    size = scouts.shape[1]
    source = Mixture.around(np.zeros(size), _WIDENING * np.eye(size), _FREEDOM)
    points = source.from_uniform(qmc.Sobol(size + 2, rng=rng).random(_POINTS))
    lacking = _PER_TERM * math.comb(size + 2, 2) - len(known)
    first = Emulator.of(known, found, [_FIRST_KERNEL]).most_telling(points, lacking)
    fresh, log_source, is_tested = np.vstack([scouts, first]), source.logp(points), False
    while len(known) + len(fresh) <= budget and (new := heights_at(fresh)) is not None:
        known, found = np.vstack([known, fresh]), np.append(found, new)
        emulator = Emulator.of(known, found)
        heights, variances = emulator(points)
        doubt = _doubt(points, heights, variances) @ np.exp(-log_source)
        # A point far above the mode is an overshoot, or a sign of another mode.
        if (
            is_tested
            and heights.max() < 1
            and doubt < _SETTLED * np.exp(heights - log_source).sum()
        ):
            return points, heights, log_source
        # The second round is the first to test the emulator on values that it has not seen.
        fresh, is_tested = emulator.most_telling(points, _PER_AXIS * size), True
    return None


def _doubt(points: np.ndarray, heights: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return how far the density may be off, times its leverage on the second moments."""
    distances, errors = np.linalg.norm(points, axis=1), np.sqrt(variances)
    feared = np.minimum(heights + _FEARED * errors, 1 - _LEAST_SLOPE * distances)
    density = np.exp(np.minimum(np.maximum(heights, feared), 0.0))
    return -np.expm1(-errors) * density * (1 + distances**2 / points.shape[1])


def _kernel(left: np.ndarray, right: np.ndarray, length: float, amplitude: float) -> np.ndarray:
    return amplitude**2 * np.exp(cdist(left, right, "sqeuclidean") / (-2 * length**2))


def _noise(heights: np.ndarray) -> np.ndarray:
    """Return the variance of the error that is allowed for."""
    return (_NOISE * np.exp(np.clip(-heights / _FORGIVEN, 0.0, 30.0))) ** 2
