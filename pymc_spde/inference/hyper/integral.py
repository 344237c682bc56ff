"""The posterior of θ, as weighted values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymc_spde.inference.hyper.mixture import Mixture
from pymc_spde.inference.hyper.mixture_fit import fitted_proposal
from pymc_spde.inference.hyper.search import Search
from pymc_spde.inference.hyper.weights import truncated
from pymc_spde.inference.latent.marginal import Estimate


@dataclass(frozen=True, eq=False)
class Integral:
    """Weighted values of θ, which stand for its posterior.

    Attributes
    ----------
    search
        The modes, with warm starts that are fitted to the estimates.
    estimates
        Where the marginal was evaluated, and has a value.
    thetas, log_weights
        The values, and the marginal over the density that they were drawn from.
    interval_error
        How far the worst 95% interval's share of the posterior may be off.
    evaluations, failures
        The number of values tried, and the share that the model allows but that gave no result.
    """

    search: Search
    estimates: list[Estimate]
    thetas: np.ndarray
    log_weights: np.ndarray
    interval_error: float = np.nan
    evaluations: int = 0
    failures: float = np.nan

    @cached_property
    def weights(self) -> np.ndarray:
        """The weights, which add up to one."""
        return truncated(self.log_weights)

    @property
    def log_evidence(self) -> float:
        """The logarithm of the marginal's integral."""
        return float(special.logsumexp(self.log_weights) - np.log(len(self.thetas)))

    @cached_property
    def proposal(self) -> Mixture:
        """A mixture that follows the marginal."""
        return fitted_proposal(self.search, self.thetas, self.weights / np.sum(self.weights**2))
