"""Integrate over θ, for as long as the posterior's shape demands.

This is adaptive importance sampling (Cornuet et al. 2012). Each round evaluates the marginal at
evenly spread values from a proposal, which is then fitted anew. An ``emulator`` fills in between
the values, and predicts each from the others. Those predictions' errors show how wrong the
intervals can still be, and the rounds go on until that is little. A marginal that is nearly normal
takes one round. One that no emulator follows takes many, until the values suffice by themselves.
If their weights are too uneven for that, ``hamiltonian`` chains take over.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from pymc_spde.inference.hyper.emulator import MAX_ROWS, emulated, takes_gradient
from pymc_spde.inference.hyper.hamiltonian import by_chains
from pymc_spde.inference.hyper.integral import Integral
from pymc_spde.inference.hyper.mixture import Mixture
from pymc_spde.inference.hyper.mixture_fit import around_modes, guarded
from pymc_spde.inference.hyper.prior_table import PriorTable
from pymc_spde.inference.hyper.search import Search
from pymc_spde.inference.hyper.tails import with_tails
from pymc_spde.inference.hyper.warm_start import WarmStart
from pymc_spde.inference.hyper.weights import coverage_error, intervals, pareto_k
from pymc_spde.inference.latent.conditional import Expansion
from pymc_spde.inference.latent.marginal import Each, Estimate, Marginal

# The rounds end when no 95% interval should be off by more than this share of the posterior. It is
# a bound of two standard errors, and the true error is mostly under half of it.
_ACCURATE = 0.015
# The first round has at least so many values for each, and later ones double them, up to a limit.
_PER_HYPERPARAMETER, _MAX_VALUES = 3, 4096
# Weights that leave the first error after so many values will not end well. Chains then get the
# third number of values by default, and are not worth starting with fewer than the fourth.
_HOPELESS, _FAIR_TRIAL, _CHAINS_VALUES, _CHAINS_LEAST = 0.05, 512, 12_000, 2000
# With fewer hyperparameters, weights do no worse than chains.
MANY = 8
# So many emulated values leave the intervals an error of about half of what is allowed.
_EMULATED = 4096
# The values need be no closer than this, which one sweep from a good warm start achieves. Sweeps
# that end further than _UNSETTLED from their fixed point give no value.
_TOLERANCE, _UNSETTLED = 0.2, 5.0
# The share of heavy tails in the proposals, which the integral needs more than a chain does.
_GUARD_SHARE = 0.3
# Beyond this Pareto k, an importance sample's error falls too slowly (Vehtari et al. 2024).
_POOR_TAIL = 0.7


def normal_at_modes(search: Search, rng: np.random.Generator) -> Integral:
    """Take the normal distribution at each mode, with no further value of the marginal."""
    modes, size = search.modes, len(search.modes[0].theta)
    estimates = [probe for mode in modes for probe in mode.probes]
    normal = Mixture.joined([Mixture.around(m.theta, m.root, 1e6) for m in modes], search.masses)
    thetas = normal.spread_evenly(_EMULATED if size else 1, rng)
    log_weights = np.full(len(thetas), special.logsumexp([mode.log_mass for mode in modes]))
    return Integral(search, estimates, thetas, log_weights)


def integrate(
    search: Search, budget: int | None, rng: np.random.Generator, each: Each, least: int = 0
) -> Integral:
    """Evaluate the marginal at ``least`` to ``budget`` values, until the intervals are accurate."""
    marginal, size = search.marginal, len(search.modes[0].theta)
    is_limited, budget = budget is not None, _MAX_VALUES if budget is None else budget
    if not size or not budget:
        return normal_at_modes(search, rng)
    before, share = sum(len(m.probes) for m in search.modes), budget // (2 * len(search.modes))
    search = replace(search, modes=[with_tails(marginal, m, share, each) for m in search.modes])
    probes = [probe for mode in search.modes for probe in mode.probes]
    log_prior = partial(marginal.model.hyperprior, others=marginal.others)
    priors = [PriorTable(log_prior, mode) for mode in search.modes]
    left = budget + before - len(probes)
    proposal, rounds, drawn = around_modes(search), list[tuple[Mixture, int]](), list[Estimate]()
    first = 2 ** (max(_PER_HYPERPARAMETER * max(size, 2), least) - 1).bit_length()
    can_follow = size > MANY and len(search.modes) == 1 and marginal.has_exact_gradient
    for_chains = 0
    while True:
        search = _with_warm_starts(search, probes + drawn)
        count = min(left - len(drawn), len(drawn) or first)
        rounds.append((proposal, count))
        thetas = enumerate(proposal.spread_evenly(count, rng), len(probes + drawn))
        items = [(t, search.warm_start(t), takes_gradient(number, size)) for number, t in thetas]
        drawn += each(_evaluated, marginal, items)
        found = _weighted(search, priors, probes, drawn, rounds, rng)
        # A long tail may hide a further bend, so it takes a round that was aimed at it.
        is_tested = len(drawn) >= first * (1 + any(mode.tails for mode in search.modes))
        if (is_tested and found.interval_error <= _ACCURATE) or len(drawn) == left:
            break
        is_hopeless = len(drawn) >= _FAIR_TRIAL and found.interval_error > _HOPELESS
        if is_hopeless and can_follow and left - len(drawn) >= _CHAINS_LEAST:
            for_chains = left - len(drawn) if is_limited else _CHAINS_VALUES
            break
        proposal = guarded(found.proposal, _GUARD_SHARE)
    x = search.warm_start(search.modes[0].theta).x
    lost = sum(marginal.at(e.theta).logp(x) > -np.inf for e in drawn if e.value == -np.inf)
    found = replace(
        found,
        search=_with_warm_starts(search, found.estimates),
        interval_error=found.interval_error if is_tested and share >= 2 * size else np.nan,
        evaluations=budget - left + len(drawn),
        failures=lost / len(drawn),
    )
    if not for_chains:
        return found
    return by_chains(found, drawn, partial(_blend, rounds), for_chains, _evaluated, rng, each)


def _evaluated(
    marginal: Marginal, theta: np.ndarray, start: Expansion, with_gradient: bool
) -> Estimate:
    with_gradient = with_gradient and marginal.has_exact_gradient
    estimate = marginal(theta, start, _TOLERANCE, with_gradient)
    if estimate.value == -np.inf and not marginal.model.is_gaussian:
        estimate = marginal(theta, Expansion(marginal.model.start_x), _TOLERANCE)
    if estimate.distance > _UNSETTLED:
        estimate = replace(estimate, value=-np.inf)
    return replace(marginal.with_skew(estimate), approx=None)


def _weighted(
    search: Search,
    priors: list[PriorTable],
    probes: list[Estimate],
    drawn: list[Estimate],
    rounds: list[tuple[Mixture, int]],
    rng: np.random.Generator,
) -> Integral:
    """Weight the drawn values, or many emulated ones if those leave less doubt."""
    thetas, values = np.array([e.theta for e in drawn]), np.array([e.value for e in drawn])
    log_weights = np.maximum(values - (blend := _blend(rounds, thetas)), -1e100)
    usable = [e for e in probes + drawn if e.value > -np.inf and e.distance <= _UNSETTLED]
    own = Integral(search, usable, thetas, log_weights, evaluations=len(drawn))
    weights = special.softmax(log_weights)
    error = max(coverage_error(intervals(thetas, weights), thetas, weights), np.sum(weights**2))
    own = replace(own, interval_error=error)
    if len(drawn) > 2 * MAX_ROWS:  # an emulator would be slow, and add little
        return own

    emulate, predictions = emulated(search, priors, probes + drawn)
    source = rounds[-1][0]
    for _ in range(3):  # while the proposal misses some of what the emulator has found
        points = source.spread_evenly(_EMULATED, rng)
        heights = np.maximum(emulate(points), -1e100)
        many = replace(own, thetas=points, log_weights=heights - source.logp(points))
        if not pareto_k(many.log_weights) > _POOR_TAIL:
            break
        source = guarded(many.proposal, _GUARD_SHARE)
    masses = np.exp([values, predictions[len(probes) :]] - blend - many.log_evidence) / len(drawn)
    # A value that stands alone, far out, is poorly predicted. But the emulator now knows it.
    doubts, ends = np.subtract(*np.minimum(masses, 6 / len(drawn))), intervals(points, many.weights)
    # Without a long tail, the true error was under a quarter of what those doubts suggest.
    doubts /= 1 if any(mode.tails for mode in search.modes) else 3
    # Evenly spread points err about half as much as random ones.
    sampling = coverage_error(ends, points, many.weights) / 2
    # Where next to no value was drawn, the emulator's mass may be made up.
    ratios = np.exp(heights - many.log_evidence - _blend(rounds, points))
    is_untried = ratios > 2 * thetas.shape[1] + len(drawn) / 8
    error = math.hypot(coverage_error(ends, thetas, doubts), sampling, many.weights @ is_untried)
    is_own_better = own.interval_error < min(error, 3 * _ACCURATE)
    return own if is_own_better else replace(many, interval_error=error)


def _blend(rounds: list[tuple[Mixture, int]], thetas: np.ndarray) -> np.ndarray:
    """Return the log-density of all proposals together, which gives steadier weights than one's."""
    total = sum(count for _, count in rounds)
    return np.logaddexp.reduce([q.logp(thetas) + np.log(count / total) for q, count in rounds])


def _with_warm_starts(search: Search, estimates: list[Estimate]) -> Search:
    """Fit each mode's warm start anew, to the values near it that a chain might visit."""
    modes, owners = [], search.nearest(np.array([estimate.theta for estimate in estimates]))
    for number, mode in enumerate(search.modes):
        size = len(mode.theta)
        own = [estimates[i] for i in np.flatnonzero(owners == number)]
        own = [estimate for estimate in own if estimate.value > mode.value - 6 - size]
        if len(own) > 2 * size + 1:
            thetas, expansions = np.array([e.theta for e in own]), [e.expansion for e in own]
            mode = replace(mode, warm_start=WarmStart(mode.theta, mode.root, thetas, expansions))
        modes.append(mode)
    return replace(search, modes=modes)
