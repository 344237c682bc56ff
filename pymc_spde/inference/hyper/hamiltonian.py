"""Explore the marginal of θ along its gradient, where θ has too many values for weights.

With dozens of values, even a good proposal leaves a few draws with all the weight. Hamiltonian
chains suffer far less from that, and a sweep gives the gradient with little more work.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from pymc_spde.inference.hyper.integral import Integral
from pymc_spde.inference.hyper.mixture_fit import moments
from pymc_spde.inference.hyper.warm_start import WarmStart
from pymc_spde.inference.hyper.weights import coverage_error, intervals
from pymc_spde.inference.latent.conditional import Expansion
from pymc_spde.inference.latent.dynamics import Dynamics, acceptance
from pymc_spde.inference.latent.marginal import Each, Estimate, Marginal

# As many as there can be cores, whose number must not change the result.
_CHAINS = 4
# A chain first spends this share of its values on finding its step.
_TUNING_SHARE = 0.1
# Each impulse costs a sweep, so there are few. Short moves lead away from a steep wall.
_TARGET_ACCEPTANCE, _MAX_STEPS, _SHORT_SHARE = 0.8, 10, 0.1

Evaluate = Callable[[Marginal, np.ndarray, Expansion, bool], Estimate]


def gradient_of(marginal: Marginal, theta: np.ndarray, start: Expansion) -> np.ndarray:
    """Return the gradient after one sweep, so that it depends on the position alone, or NaN."""
    found = marginal(theta, start, np.inf, with_gradient=True).gradient
    return np.full(len(theta), np.nan) if found is None else found


def by_chains(
    rough: Integral,
    drawn: list[Estimate],
    log_proposal: Callable[[np.ndarray], np.ndarray],
    budget: int,
    evaluate: Evaluate,
    rng: np.random.Generator,
    each: Each,
) -> Integral:
    """Replace weighted values by those of chains. ``drawn`` are those that the proposal gave."""
    search = rough.search
    (mode,), counts = search.modes, rough.weights / np.sum(rough.weights**2)
    root = moments(rough.thetas, counts, mode.root, strength=4.0 * len(mode.theta))[1]
    # Different starts let the chains show if they stay apart.
    starts = rough.thetas[np.argsort(rough.log_weights)[-_CHAINS:]]
    given = mode.theta, root, mode.warm_start, budget // _CHAINS, evaluate
    items = [(start, *given, own) for start, own in zip(starts, rng.spawn(_CHAINS), strict=True)]
    visited = [estimate for path in each(_chain, search.marginal, items) for estimate in path]
    thetas = np.array([estimate.theta for estimate in visited])
    ratios = [
        [estimate.value for estimate in own] - log_proposal(np.array([e.theta for e in own]))
        for own in (drawn, visited)
    ]
    weights = np.full(len(thetas), 1 / len(thetas))
    error = coverage_error(intervals(thetas, weights), thetas, weights) * _slowness(thetas) ** 0.5
    return replace(
        rough,
        estimates=[*mode.probes[:1], *dict.fromkeys(visited)],
        thetas=thetas,
        log_weights=np.full(len(thetas), _bridged(*ratios)),
        interval_error=error,
        evaluations=rough.evaluations + budget,
    )


def _chain(
    marginal: Marginal,
    theta: np.ndarray,
    centre: np.ndarray,
    root: np.ndarray,
    warm_start: WarmStart,
    budget: int,
    evaluate: Evaluate,
    rng: np.random.Generator,
) -> list[Estimate]:
    """Return the path after tuning."""

    def remainder(white: np.ndarray) -> np.ndarray:
        at = centre + root @ white
        return gradient_of(marginal, at, warm_start(at)) @ root + white

    dynamics, spent = Dynamics(_TARGET_ACCEPTANCE, _MAX_STEPS, _SHORT_SHARE), 1
    here, path = evaluate(marginal, theta, warm_start(theta), False), list[Estimate]()
    while spent + _MAX_STEPS < budget:
        start = np.linalg.solve(root, here.theta - centre)
        end, growth = dynamics.travel(start, remainder, rng)
        there = evaluate(marginal, at := centre + root @ end, warm_start(at), False)
        chance = acceptance(there.value - here.value + (end @ end - start @ start) / 2 - growth)
        here = there if rng.random() < chance else here
        if (spent := spent + dynamics.last_steps + 1) < _TUNING_SHARE * budget:
            dynamics.learn(chance)
        else:
            path.append(here)
    return path


def _bridged(proposed: np.ndarray, visited: np.ndarray) -> float:
    """Find the log integral from the log weights of both samples (Meng and Wong 1996).

    It is the level at which each sample expects as many of its values to belong to the other.
    """

    def excess(level: float) -> float:
        odds = np.log(len(visited) / len(proposed)) - level
        return special.expit(proposed + odds).sum() - special.expit(-visited - odds).sum()

    return optimize.brentq(excess, visited.min() - 50, max(proposed.max(), visited.max()) + 50)


def _slowness(thetas: np.ndarray) -> float:
    """Estimate how many steps make one independent draw, for the slowest value or its spread."""
    white = thetas - thetas.mean(axis=0)
    series = np.hstack([white, np.abs(white) - np.abs(white).mean(axis=0)])
    lagged = np.sum(series[1:] * series[:-1], axis=0) / np.sum(series**2, axis=0)
    memory = np.clip(np.nan_to_num(lagged, nan=1.0).max(), 0.0, 0.999)
    return float((1 + memory) / (1 - memory))
