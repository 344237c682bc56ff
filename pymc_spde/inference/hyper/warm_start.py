"""The sites at any θ, by regression on those at the values that were visited.

A warm start spares the sweeps most of their work, and lets the sampler do without them.
"""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from pymc_spde.inference.latent.conditional import Expansion
from pymc_spde.inference.structure.packing import Packing
from pymc_spde.inference.structure.programs import Array

# Squares and products are added if each coefficient gets this many points, and they are so few
# that a warm start stays cheap beside a factorisation.
_POINTS_PER_FEATURE, _MAX_FEATURES = 3, 45
# Sites level off in the tails, where a polynomial would not. The warm start is held from this many
# standard deviations on, or from the last point visited.
_REACH = 4.0
_PLACES = {field.name: place for place, field in enumerate(fields(Expansion))}


class WarmStart:
    """A polynomial in θ for each number of an expansion. Positive scales go by their logarithm.

    Parameters
    ----------
    centre, root : ndarray
        A typical θ, and a root of its covariance.
    thetas, expansions
        What was found. With too few to fix the slopes, the least slopes that fit are taken.
    """

    def __init__(
        self, centre: Array, root: Array, thetas: Array, expansions: Sequence[Expansion]
    ) -> None:
        self._centre, self._whitener, size = centre, np.linalg.inv(root), len(centre)
        self._packing = Packing(array.shape for array in expansions[0].arrays)
        white = (thetas - centre) @ self._whitener.T
        self._low = np.minimum(white.min(axis=0), -_REACH)
        self._high = np.maximum(white.max(axis=0), _REACH)
        count = (size + 1) * (size + 2) // 2
        is_curved = count <= min(len(thetas) / _POINTS_PER_FEATURE, _MAX_FEATURES)
        self._pairs = np.triu_indices(size * is_curved)

        columns = [np.array(arrays) for arrays in zip(*(e.arrays for e in expansions), strict=True)]
        scales = _PLACES["weights"], _PLACES["spread"]
        self._is_logged = {place: np.all(columns[place] > 0, axis=0) for place in scales}
        for place, is_logged in self._is_logged.items():
            np.log(columns[place], out=columns[place], where=is_logged)
        # Far points are fitted loosely, so that they do not spoil the middle.
        trust = 1 / (1 + np.sum(white**2, axis=1) / (2 * size + 2))
        features = np.array([self._features(theta) for theta in thetas])
        solver = np.linalg.pinv(features * trust[:, None], rtol=1e-6) * trust
        # Departures from the first point keep the digits that the numbers themselves would lose.
        self._base = np.concatenate([column[0] for column in columns])
        self._coefficients = np.hstack([solver @ (column - column[0]) for column in columns])

    def _features(self, theta: np.ndarray) -> np.ndarray:
        white = np.clip(self._whitener @ (theta - self._centre), self._low, self._high)
        return np.concatenate([[1.0], white, white[self._pairs[0]] * white[self._pairs[1]]])

    def mean(self, theta: np.ndarray) -> np.ndarray:
        """Return the latents' mean alone."""
        features, places = self._features(theta), self._packing.slices
        wanted = places[_PLACES["x"]], places[_PLACES["skew"]]
        x, skew = (self._base[s] + features @ self._coefficients[:, s] for s in wanted)
        return x + skew if len(skew) else x

    def __call__(self, theta: np.ndarray) -> Expansion:
        """Return the expansion to use at θ."""
        arrays = self._packing.split(self._base + self._features(theta) @ self._coefficients)
        for place, is_logged in self._is_logged.items():
            np.exp(arrays[place], out=arrays[place], where=is_logged)
        return Expansion(*arrays)
