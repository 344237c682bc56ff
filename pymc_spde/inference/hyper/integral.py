"""The posterior of θ, as weighted values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymc_spde.inference.hyper.mixture import Mixture
from pymc_spde.inference.hyper.mixture_fit import fitted_proposal, refined
from pymc_spde.inference.hyper.search import Search
from pymc_spde.inference.hyper.weights import truncated
from pymc_spde.inference.latent.marginal import Estimate

# The first so many emulated values are evenly spread too, and fix a proposal as well as all would.
_FOR_PROPOSAL = 512


@dataclass(frozen=True, eq=False)
class Integral:
    """Weighted values of θ, which stand for its posterior.

    Attributes
    ----------
    search
        The modes, with warm starts that are fitted to the estimates.
    estimates
        Where the marginal was evaluated, and has a value.
    thetas, log_source, log_weights
        The values, the density that they were drawn from, and the marginal over that.
    interval_error
        How far the worst 95% interval's share of the posterior may be off.
    evaluations, failures
        The number of values tried, and the share that the model allows but that gave no result.
    """

    search: Search
    estimates: list[Estimate]
    thetas: np.ndarray
    log_source: np.ndarray
    log_weights: np.ndarray
    interval_error: float = np.nan
    evaluations: int = 0
    failures: float = np.nan

    @cached_property
    def weights(self) -> np.ndarray:
        """The weights, which add up to one."""
        return truncated(self.log_weights)

    @property
    def is_emulated(self) -> bool:
        """Whether an emulator gave the weights."""
        return len(self.thetas) > self.evaluations

    @property
    def log_evidence(self) -> float:
        """The logarithm of the marginal's integral."""
        return float(special.logsumexp(self.log_weights) - np.log(len(self.thetas)))

    @cached_property
    def proposal(self) -> Mixture:
        """A mixture that follows the marginal."""
        kept = slice(_FOR_PROPOSAL if self.is_emulated else None)
        thetas, weights = self.thetas[kept], truncated(self.log_weights[kept])
        count, size = thetas.shape
        start = fitted_proposal(self.search, thetas, weights / np.sum(weights**2), count)
        if (size + 1) * (size + 2) > count:  # the values would not fix even one component
            return start
        log_target = self.log_weights + self.log_source - self.log_evidence
        return refined(start, thetas, log_target[kept], self.log_source[kept])
