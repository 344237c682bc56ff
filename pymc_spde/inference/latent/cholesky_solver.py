"""H, assembled on one fixed pattern and factorised. Its selected inverse gives the covariances."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from pymc_spde.inference.latent.gaussian import Gaussian, Root
from pymc_spde.inference.latent.solver import Patterns, Spread
from pymc_spde.linalg import Pattern, analyse, factorize
from pymc_spde.linalg.products import multiply, multiply_transposed


class CholeskySolver:
    """The exact ``Solver``. ``wide`` lists the rows of A that stay outside H's ``pattern``."""

    name, probes, threads, at_once = "cholesky", 0, 1, 1

    def __init__(self, prior: Pattern, patterns: Patterns, wide: np.ndarray) -> None:
        self._patterns, self._wide = patterns, wide
        self.pattern = prior | (patterns.design.transposed[0] @ patterns.weighted)
        self.pattern |= Pattern.identity(prior.shape[0])
        self._prior_places = self.pattern.positions(prior.rows, prior.indices)

    @property
    def entries(self) -> int:
        """The number of values in the factor."""
        return analyse(self.pattern).layout.size

    @property
    def process_bytes(self) -> float:
        """CHOLMOD's workspace, two factors and a selected inverse."""
        return 4 * 8.0 * self.entries

    @property
    def sweep_flops(self) -> float:
        """The time of a factor and its selected inverse, as measured."""
        layout = analyse(self.pattern).layout
        return 3.5 * (layout.flops + 100.0 * layout.size)

    def simulating(self, probes: int, rng: np.random.Generator) -> AbstractContextManager[object]:
        """Do nothing, as there are no probes."""
        return nullcontext()

    def gaussian(
        self,
        prior: np.ndarray,
        design: tuple[np.ndarray, np.ndarray],
        weights: np.ndarray,
        weighted: np.ndarray,
        around: Callable[[Root], Gaussian],
    ) -> Gaussian:
        """Factorise H."""
        flipped, patterns = self._patterns.design.transposed[0], self._patterns
        values = multiply(flipped, design[1], patterns.weighted, weighted, self.pattern)
        values[self._prior_places] += prior
        return replace(around(factorize(self.pattern, values)), values=values)

    def spread(
        self, gaussian: Gaussian, prior: np.ndarray, design: np.ndarray, weights: np.ndarray
    ) -> Spread:
        """Return the covariances, from one selected inverse."""
        latents, patterns = gaussian.covariance(), self._patterns
        flipped = patterns.cross.transposed[0]
        by_latent = multiply_transposed(self.pattern, latents, patterns.design, design, flipped)
        cross = by_latent.take(flipped.transposed[1])
        if gaussian.wide is not None:
            rows = gaussian.color(gaussian.pull_back(gaussian.wide[0]))
            entries = np.isin(patterns.cross.rows, self._wide)
            which = np.searchsorted(self._wide, patterns.cross.rows[entries])
            cross[entries] = rows[which, patterns.cross.indices[entries]]
        found = multiply_transposed(
            patterns.cross, cross, patterns.design, design, patterns.weights
        )
        return Spread(found, cross, lambda: -0.5 * latents[self._prior_places], found)

    def variances(self, gaussian: Gaussian) -> np.ndarray:
        """Return the variance of each latent."""
        return gaussian.covariance()[self.pattern.rows == self.pattern.indices]
