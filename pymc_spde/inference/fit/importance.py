"""Integrate over the hyperparameters of one part of a model, by importance sampling.

Each value of θ that ``exploration`` tried is weighted by the marginal over the density that it was
drawn from. The tail of those weights says whether the proposal missed anything (Vehtari et al.
2024).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_spde.inference.hyper.exploration import FIRST_ROUND, Exploration, explore
from pymc_spde.inference.hyper.search import Search
from pymc_spde.inference.latent.hessian import Hessian

# All the values together may cost this much, for every four hyperparameters.
_AFFORDABLE = 1.2e10
# Above this cost for one value, even the first round is cut short.
_DEAR, _FEWEST = 3e9, 16
# While uneven weights may shift a mean by this many sds, up to eight first rounds are allowed.
_NOISY, _OVERRUN = 0.1, 8
# A value is worth this many draws, since the kernel and the latents tell draws apart.
_DRAWS_PER_VALUE, _LEAST_EFFECTIVE = 6, 80
# Beyond this Pareto k, an importance sample's error falls too slowly (Vehtari et al. 2024).
_POOR_TAIL = 0.7
# A slope that was measured at the mode is trusted for so many standard deviations.
_SLOPE_REACH = 3.0


@dataclass(frozen=True, eq=False)
class Integration:
    """The explored values, and what they say of the integral.

    Attributes
    ----------
    noise
        The largest error of a mean that uneven weights may cause, in standard deviations.
    failures
        The share of values that the model allows, but that have no approximation.
    """

    exploration: Exploration
    pareto_k: float
    noise: float
    failures: float


def budget(hessian: Hessian, is_noisy: bool = True) -> int:
    """Allow fewer values of θ as each gets dearer: more data also make its marginal simpler."""
    size, cost = hessian.model.theta.size, hessian.cost * (1 if hessian.model.is_gaussian else 3)
    affordable = 2 ** int(np.log2(max(_AFFORDABLE * max(1, size / 4) / cost, 1)))
    usual = FIRST_ROUND * (_OVERRUN if is_noisy else 1)
    least = max(usual if cost < _DEAR else _FEWEST, 2 * size + 2)
    return int(np.clip(affordable, least, 1024 * min(max(1, size // 4), 4)))


def _noise(found: Exploration) -> float:
    # The values are evenly spread, so equal weights would leave next to no error.
    count, size = found.thetas.shape
    return float(np.sqrt(2 * np.log(size + 1) * max(1 / found.effective_size - 1 / count, 0.0)))


def integrate_marginal(search: Search, draws: int, rng: np.random.Generator) -> Integration:
    """Explore until the weights are good enough for so many draws, or the budget is spent."""
    marginal, top = search.marginal, search.modes[0]
    allowed, enough = budget(marginal.hessian), max(draws / _DRAWS_PER_VALUE, _LEAST_EFFECTIVE)

    def is_enough(found: Exploration) -> bool:
        if len(found.weights) >= budget(marginal.hessian, is_noisy=_noise(found) > _NOISY):
            return True
        return found.effective_size > enough and pareto_k(found.log_weights) < _POOR_TAIL

    found = explore(search, allowed, is_enough, rng)
    count, x = len(found.estimates), top.warm_start(top.theta).x
    lost = [estimate.theta for estimate in found.estimates if estimate.value == -np.inf]
    return Integration(
        found,
        pareto_k(found.log_weights),
        _noise(found),
        sum(marginal.at(theta).logp(x) > -np.inf for theta in lost) / count,
    )


def with_slope(integration: Integration, slope: np.ndarray | None) -> Integration:
    """Reweight the values around the heaviest mode, for a slope that the log marginal lacked."""
    if slope is None:
        return integration
    found = integration.exploration
    mode = found.search.modes[0]
    white = np.linalg.solve(mode.root, (found.thetas - mode.theta).T).T
    gains = np.clip(white, -_SLOPE_REACH, _SLOPE_REACH) @ slope * (found.owners == 0)
    weights = found.weights * np.exp(gains)
    return replace(integration, exploration=replace(found, weights=weights / weights.sum()))


def pareto_k(log_weights: np.ndarray) -> float:
    """Estimate the shape of the weights' tail (Zhang and Stephens 2009; Vehtari et al. 2024)."""
    weights = np.sort(np.exp(log_weights - log_weights.max()))
    # Weights that are worth over half their number have no tail, and a fit to one would be noise.
    if weights.sum() ** 2 > 0.5 * len(weights) * np.sum(weights**2):
        return 0.0
    count = max(5, int(min(len(weights) / 5, 3 * np.sqrt(len(weights)))))
    tail = weights[-count:] - weights[-count - 1]
    if (quartile := tail[int(count / 4 + 0.5) - 1]) <= 0:
        return np.inf
    grid = np.arange(30 + int(np.sqrt(count))) + 0.5
    rates = 1 / tail[-1] + (1 - np.sqrt(len(grid) / grid)) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * tail).mean(axis=1)
    rate = special.softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float((count * np.log1p(-rate * tail).mean() + 10 * 0.5) / (count + 10))
