"""One mode of the marginal of θ, and the normal distribution that fits it."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from pymc_spde.inference.hyper.mixture import Mixture
from pymc_spde.inference.hyper.warm_start import WarmStart
from pymc_spde.inference.latent.marginal import Estimate

# A climb that comes within so many standard deviations of a known mode's bulk would end there.
_BASIN = 2.0


@dataclass(frozen=True, eq=False)
class Mode:
    """A mode, the log marginal there, a root of θ's covariance, and the sites around it.

    Attributes
    ----------
    is_settled
        Whether the sweeps reached their fixed point there.
    is_round
        Whether the marginal falls in every direction.
    tails
        Wide distributions on the long tails that are known.
    probes
        The values by which the curvature and the tails were measured. The first is where the climb
        ended, next to the mode.
    """

    theta: np.ndarray
    value: float
    root: np.ndarray
    warm_start: WarmStart
    is_settled: bool
    is_round: bool = True
    tails: tuple[Mixture, ...] = ()
    probes: tuple[Estimate, ...] = ()

    @property
    def log_mass(self) -> float:
        """The logarithm of the normal distribution's integral."""
        return self.value + np.linalg.slogdet(np.sqrt(2 * np.pi) * self.root)[1]

    @property
    def sds(self) -> np.ndarray:
        """Each value's standard deviation."""
        return np.linalg.norm(self.root, axis=1)

    @functools.cached_property
    def whitener(self) -> np.ndarray:
        """The inverse of ``root``."""
        return np.linalg.inv(self.root)

    @property
    def curvature(self) -> np.ndarray:
        """The inverse of θ's covariance. The root is inverted first, which loses fewer digits."""
        return self.whitener.T @ self.whitener

    def standardised(self, thetas: np.ndarray) -> np.ndarray:
        """Express θ, or rows of them, in standard deviations from the mode."""
        return (thetas - self.theta).dot(self.whitener.T)

    def distance(self, theta: np.ndarray) -> float:
        """Count the standard deviations from the mode."""
        return math.hypot(*self.standardised(theta))

    def is_near(self, theta: np.ndarray) -> bool:
        """Tell whether θ is no further from the mode than a draw around it might be."""
        return self.distance(theta) < _BASIN + len(theta) ** 0.5

    def is_on_the_way(self, theta: np.ndarray, step: np.ndarray) -> bool:
        """Tell whether a step from θ comes near the mode, where a line search would stop."""
        start, along = self.standardised(theta), self.whitener @ step
        share = np.clip(-(start @ along) / (along @ along), 0, 1) if along.any() else 0.0
        return self.is_near(theta + share * step)
