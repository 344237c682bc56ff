"""Learn the shape of the marginal of θ, by adaptive importance sampling (Cornuet et al. 2012).

Each round draws evenly spread values from a proposal, and then fits the proposal and the warm start
of the sites to all the values so far. ``fit`` integrates with the values, and the sampler takes
the proposal. A few hyperparameters with one mode and no long tail need only an ``emulator``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from pymc_spde.inference.hyper.emulator import emulate
from pymc_spde.inference.hyper.mixture import Mixture
from pymc_spde.inference.hyper.mixture_fit import (
    fit_mixture,
    guarded,
    refined,
    with_tails,
)
from pymc_spde.inference.hyper.search import Search
from pymc_spde.inference.hyper.tails import axis_scouts, is_long, with_long_tails
from pymc_spde.inference.hyper.warm_start import WarmStart
from pymc_spde.inference.latent.marginal import Estimate

# The first round. With fewer points than this, they are placed to be exact for a normal marginal.
FIRST_ROUND = 64
# The values need be no closer than this, which one sweep from a good warm start achieves.
_TOLERANCE = 0.2
# Sweeps that end further than this from their fixed point give no value.
_UNSETTLED = 5.0
# The share of heavy tails in the proposals, which the integral needs more than a chain does.
_GUARD_SHARE = 0.3
# The marginal counts as normal if its logarithm's sd about that is less.
_NORMAL = 0.1
# An emulator of more values than this needs as many evaluations as sampling does. Below this cost
# for one evaluation, sampling takes no time worth saving.
_EMULATED_UP_TO, _WORTH_EMULATING = 3, 5e6
# Each host costs ``fit`` a factorisation, and a fifth of them can go if the rest may be this much
# further off.
_HOST_SLACK = 1.05
# The first so many emulated values are evenly spread too, and fix a proposal as well as all would.
_EMULATED_FOR_PROPOSAL = 256


@dataclass(frozen=True, eq=False)
class Exploration:
    """Weighted values of θ, and a search whose forecasts are fitted to them.

    ``log_source`` is the density that they were drawn from. ``weights`` add up to one, and are
    truncated (Ionides 2008). ``log_weights`` are not. ``hosts`` has each value's place in
    ``estimates``: its own, or if it was emulated, that of one nearby.
    """

    search: Search
    estimates: list[Estimate]
    thetas: np.ndarray
    log_source: np.ndarray
    log_weights: np.ndarray
    weights: np.ndarray
    hosts: np.ndarray

    @property
    def effective_size(self) -> float:
        """The number of equal weights that would be as good."""
        return float(1 / np.sum(self.weights**2))

    @property
    def is_emulated(self) -> bool:
        """Whether the marginal's shape is known throughout, with no long tail."""
        return bool(self.hosts.max() < len(self.hosts) - 1)

    @cached_property
    def owners(self) -> np.ndarray:
        """The mode that each value belongs to."""
        return np.array([self.search.nearest(theta) for theta in self.thetas])

    @property
    def log_evidence(self) -> float:
        """The logarithm of the marginal's integral."""
        return float(special.logsumexp(self.log_weights) - np.log(len(self.weights)))

    @cached_property
    def proposal(self) -> Mixture:
        """A mixture that follows the marginal."""
        kept = slice(_EMULATED_FOR_PROPOSAL if self.is_emulated else None)
        thetas, weights = self.thetas[kept], self.weights[kept] / self.weights[kept].sum()
        count, size = thetas.shape
        start = fitted_proposal(self.search, thetas, weights / np.sum(weights**2), count)
        if (size + 1) * (size + 2) > count:  # the values would not fix even one component
            return start
        log_target = self.log_weights + self.log_source - self.log_evidence
        return refined(start, thetas, log_target[kept], self.log_source[kept])


def around_modes(search: Search) -> Mixture:
    """Put a t distribution on each mode, with at least a fair part of the weight."""
    parts = [with_tails(Mixture.around(p.theta, 1.15 * p.root), p.tails, 0.2) for p in search.modes]
    return Mixture.joined(parts, (search.masses + 1 / len(parts)) / 2)


def fitted_proposal(
    search: Search, thetas: np.ndarray, counts: np.ndarray, worth: float
) -> Mixture:
    """Fit a mixture around each mode. ``counts`` add up to the values' effective number."""
    owners, parts, totals = np.array([search.nearest(theta) for theta in thetas]), [], []
    for number, mode in enumerate(search.modes):
        own = (owners == number) & (counts > 1e-6)
        # The mode counts as a value, so that no part is empty.
        points, weights = np.vstack([thetas[own], mode.theta]), np.append(counts[own], 1.0)
        parts.append(
            fit_mixture(points, weights, mode.root, worth * np.mean(owners == number), mode.tails)
        )
        totals.append(weights.sum() + 0.05 * counts.sum())
    return Mixture.joined(parts, np.array(totals) / sum(totals))


def explore(
    search: Search,
    budget: int,
    is_enough: Callable[[Exploration], bool],
    rng: np.random.Generator,
) -> Exploration:
    """Evaluate the marginal at no more than ``budget`` values, and fewer if it is nearly normal."""
    top, size = search.modes[0], len(search.modes[0].theta)
    if not size:
        return Exploration(
            search,
            [_evaluated(search, top.theta)],
            top.theta[None],
            np.zeros(1),
            np.array([top.value]),
            np.ones(1),
            np.zeros(1, int),
        )
    is_simple = len(search.modes) == 1 and top.is_round and size <= _EMULATED_UP_TO
    is_worthwhile = budget >= FIRST_ROUND and search.marginal.hessian.cost > _WORTH_EMULATING
    # Laplace's marginal is rough, and chains stick with a proposal that follows it too closely.
    is_trusted = not search.marginal.expanded
    if is_simple and is_worthwhile and is_trusted and (found := _emulated(search, rng)):
        return found
    normal = Mixture.around(top.theta, top.root, freedom=1e6)
    if budget < FIRST_ROUND and len(search.modes) == 1:
        proposal, fresh = normal, top.theta + _balanced(budget, size, rng) @ top.root.T
    else:
        evaluated = partial(_evaluated, search)
        modes = [with_long_tails(search.marginal, mode, evaluated) for mode in search.modes]
        search = replace(search, modes=modes)
        proposal = around_modes(search)
        fresh = proposal.from_uniform(qmc.Sobol(size + 2, rng=rng).random(FIRST_ROUND))
    rounds, estimates = [], list[Estimate]()
    while True:
        rounds.append((proposal, len(fresh)))
        estimates += search.marginal.each(partial(_evaluated, search), list(fresh))
        thetas, values = (
            np.array(v) for v in zip(*((e.theta, e.value) for e in estimates), strict=True)
        )
        # Each point counts as drawn from the blend of all proposals, which steadies the weights.
        blend = special.logsumexp([q.logp(thetas) + np.log(n / len(thetas)) for q, n in rounds], 0)
        log_weights = np.maximum(values - blend, -1e100)
        weights = np.minimum(special.softmax(log_weights), len(thetas) ** -0.5)
        weights /= weights.sum()
        search = _with_warm_starts(search, estimates)
        found = Exploration(
            search, estimates, thetas, blend, log_weights, weights, np.arange(len(thetas))
        )
        misfit = np.maximum(values - normal.logp(thetas), -1e100)
        is_normal = weights @ (misfit - weights @ misfit) ** 2 < _NORMAL**2
        if 2 * len(thetas) > budget or is_normal or is_enough(found):
            return found
        proposal = guarded(found.proposal, _GUARD_SHARE)
        fresh = proposal.from_uniform(qmc.Sobol(size + 2, rng=rng).random(len(thetas)))


def _evaluated(search: Search, theta: np.ndarray) -> Estimate:
    marginal, top = search.marginal, search.modes[0]
    estimate = marginal(theta, search.warm_start(theta), _TOLERANCE)
    if estimate.value == -np.inf and not marginal.model.is_gaussian:
        estimate = marginal(theta, top.warm_start(top.theta), _TOLERANCE)
    if estimate.distance > _UNSETTLED:
        estimate = replace(estimate, value=-np.inf)
    return replace(marginal.with_skew(estimate), approx=None)


def _emulated(search: Search, rng: np.random.Generator) -> Exploration | None:
    """Explore with an emulator, unless it meets a long tail or a failure, or stays in doubt."""
    top, evaluated = search.modes[0], partial(_evaluated, search)
    estimates = [probe for probe in top.probes if probe.distance < _TOLERANCE]
    scouted = slice(len(estimates), len(estimates) + 2 * len(top.theta))

    def standardised(thetas: list[np.ndarray]) -> np.ndarray:
        return np.linalg.solve(top.root, (np.reshape(thetas, (-1, len(top.root))) - top.theta).T).T

    def heights_at(points: np.ndarray) -> np.ndarray | None:
        fresh = search.marginal.each(evaluated, list(top.theta + points @ top.root.T))
        estimates.extend(fresh)
        heights = np.array([estimate.value for estimate in fresh]) - top.value
        has_tail = any(is_long(top, scout) for scout in estimates[scouted])
        return None if has_tail or not np.isfinite(heights).all() else heights

    scouts = standardised([theta for theta, _ in axis_scouts(top)])
    known = standardised([estimate.theta for estimate in estimates])
    heights = np.array([estimate.value for estimate in estimates]) - top.value
    if (found := emulate(heights_at, known, heights, scouts, FIRST_ROUND, rng)) is None:
        return None
    points, heights, log_source = found
    log_source = log_source - np.linalg.slogdet(top.root)[1]
    log_weights = top.value + heights - log_source
    weights = special.softmax(log_weights)
    return Exploration(
        _with_warm_starts(search, estimates),
        estimates,
        top.theta + points @ top.root.T,
        log_source,
        log_weights,
        weights,
        _hosts(cdist(points, standardised([estimate.theta for estimate in estimates])), weights),
    )


def _hosts(distances: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give each row its nearest column, among a few that are nearly as near as all would be.

    Distances count by their fourth power, so that the tails keep hosts of their own.
    """
    losses, chosen = weights[:, None] * distances**4, list[int]()
    allowed, current = _HOST_SLACK**4 * losses.min(axis=1).sum(), np.full(len(losses), np.inf)
    while current.sum() > allowed:
        chosen.append(int(np.minimum(losses, current[:, None]).sum(axis=0).argmin()))
        current = np.minimum(current, losses[:, chosen[-1]])
    return np.take(chosen, distances[:, chosen].argmin(axis=1))


def _with_warm_starts(search: Search, estimates: list[Estimate]) -> Search:
    """Fit each mode's forecast anew, to the values near it that a chain might visit."""
    modes = []
    for number, mode in enumerate(search.modes):
        size = len(mode.theta)
        lowest = mode.value - 6 - size
        own = [e for e in estimates if e.value > lowest and search.nearest(e.theta) == number]
        if len(own) > 2 * size + 1:
            thetas = np.array([estimate.theta for estimate in own])
            warm_start = WarmStart(mode.theta, mode.root, thetas, [e.expansion for e in own])
            mode = replace(mode, warm_start=warm_start)
        modes.append(mode)
    return replace(search, modes=modes)


def _balanced(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Return normal points whose mean and skew are exactly zero, and covariance the identity."""
    half = special.ndtri(qmc.LatinHypercube(size, rng=rng).random(max(count // 2, size + 1)))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.vstack([half, -half])
