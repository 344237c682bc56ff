"""A mixture of multivariate t distributions, which can follow a skewed or curved ridge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.stats import qmc


@dataclass(frozen=True, eq=False)
class Mixture:
    """Component k has the weight, centre, scale matrix ``roots[k] @ roots[k].T`` and freedom."""

    weights: np.ndarray
    centres: np.ndarray
    roots: np.ndarray
    freedom: np.ndarray

    @staticmethod
    def around(centre: np.ndarray, root: np.ndarray, freedom: float = 6.0) -> Mixture:
        """Make a single component."""
        return Mixture(np.ones(1), centre[None], root[None], np.array([freedom]))

    @staticmethod
    def joined(parts: Sequence[Mixture], shares: np.ndarray) -> Mixture:
        """Mix mixtures."""
        weights = [share * part.weights for part, share in zip(parts, shares, strict=True)]
        rest = zip(*((part.centres, part.roots, part.freedom) for part in parts), strict=True)
        return Mixture(np.concatenate(weights), *map(np.concatenate, rest))

    @cached_property
    def _inverses(self) -> np.ndarray:
        return np.linalg.inv(self.roots)

    @cached_property
    def log_heights(self) -> np.ndarray:
        """Each component's weighted log-density at its centre."""
        d, nu = self.centres.shape[1], self.freedom
        height = special.gammaln((nu + d) / 2) - special.gammaln(nu / 2)
        height -= d / 2 * np.log(nu * np.pi)
        return np.log(self.weights) + height - np.linalg.slogdet(self.roots)[1]

    def by_component(self, points: np.ndarray) -> np.ndarray:
        """Return each component's weighted log-density, along a new last axis."""
        white = np.einsum("kij,...kj->...ki", self._inverses, points[..., None, :] - self.centres)
        power = (self.freedom + points.shape[-1]) / 2
        return self.log_heights - power * np.log1p(np.sum(white**2, axis=-1) / self.freedom)

    def logp(self, points: np.ndarray) -> np.ndarray:
        """Return the log-density."""
        return np.logaddexp.reduce(self.by_component(points), axis=-1)

    def from_uniform(self, uniform: np.ndarray) -> np.ndarray:
        """Map rows of d + 2 uniform numbers to draws, so that even spacing carries over."""
        uniform = np.clip(uniform, 1e-12, 1 - 1e-12)
        k = np.searchsorted(np.cumsum(self.weights)[:-1], uniform[:, -1])
        stretch = np.sqrt(self.freedom[k] / special.chdtri(self.freedom[k], uniform[:, -2]))
        white = special.ndtri(uniform[:, :-2]) * stretch[:, None]
        return self.centres[k] + np.einsum("nij,nj->ni", self.roots[k], white)

    def spread_evenly(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return draws from a scrambled Sobol sequence."""
        sequence = qmc.Sobol(self.centres.shape[1] + 2, rng=rng)
        return self.from_uniform(sequence.random_base2((count - 1).bit_length())[:count])
