"""What the approximations ask of the algebra, whether it is direct or iterative."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_spde.inference.latent.gaussian import Gaussian, Root
from pymc_spde.linalg import Pattern
from pymc_spde.linalg.iterative.root import Effort


@dataclass
class Tally(Effort):
    """The work done so far. The iterative solver's factors of all times count as one."""

    factorisations: int = 0


@dataclass(frozen=True, eq=False)
class Patterns:
    """The patterns of W, of A, of WA without its wide rows, and of all of WA."""

    weights: Pattern
    design: Pattern
    weighted: Pattern
    cross: Pattern


@dataclass(frozen=True, eq=False)
class Spread:
    """What the covariance Σ of the latents implies.

    Attributes
    ----------
    predictors, cross
        AΣAᵀ on the pattern of W, and AΣ on that of WA. The second may be empty if A is constant.
    in_prior
        Computes the gradient of −½ tr(QΣ) in the prior's values, with Σ held.
    for_sites
        ``predictors``, less any sampling error that no site could live with.
    """

    predictors: np.ndarray
    cross: np.ndarray
    in_prior: Callable[[], np.ndarray]
    for_sites: np.ndarray


class Solver(Protocol):
    """One way to work with H = Q + AᵀWA.

    Attributes
    ----------
    name
        As ``fit`` takes it.
    threads
        How many it may take.
    at_once
        How many chains it moves in hardly more time than one.
    """

    name: str
    threads: int
    at_once: int

    @property
    def probes(self) -> int:
        """How many simulations its covariances and determinants average. Exact ones take none."""

    @property
    def entries(self) -> int:
        """The number of values in its factors."""

    @property
    def process_bytes(self) -> float:
        """The memory that one process needs for it."""

    @property
    def sweep_flops(self) -> float:
        """The time of a root and its spread, in the arithmetic of a factorisation."""

    def simulating(self, probes: int, rng: np.random.Generator) -> AbstractContextManager[object]:
        """Return a context in which it has at least so many probes, drawn anew, if it has any."""

    def gaussian(
        self,
        prior: np.ndarray,
        design: tuple[np.ndarray, np.ndarray],
        weights: np.ndarray,
        weighted: np.ndarray,
        around: Callable[[Root], Gaussian],
    ) -> Gaussian:
        """Make a root for the values of Q, A, Aᵀ, W and WA, and return the Gaussian around it."""

    def spread(
        self, gaussian: Gaussian, prior: np.ndarray, design: np.ndarray, weights: np.ndarray
    ) -> Spread:
        """Return the covariances, for the values of Q, A and W that made the Gaussian."""

    def variances(self, gaussian: Gaussian) -> np.ndarray:
        """Return the variance of each latent."""
