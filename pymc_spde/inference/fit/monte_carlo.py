"""Measure the error that a solver's simulations leave in the marginal, and remove most of it.

The search and the integration use few probes, and always the same. That tilts the log marginal and
shifts its level, but hardly bends it. So the marginal and its gradient are evaluated again at the
mode, several times, each with more probes of its own. Their mean gives the true level and slope,
and their scatter says how well.
"""

from dataclasses import dataclass

import numpy as np

from pymc_spde.inference.hyper.mode import Mode
from pymc_spde.inference.hyper.search import Search
from pymc_spde.inference.latent.conditional import Expansion
from pymc_spde.inference.latent.marginal import Each, Marginal

# Replicates come in rounds, until no hyperparameter has a standard error over _PRECISE of its sd.
_ROUND, _MAX_ROUNDS, _PRECISE = 4, 4, 0.1
# Noise in the sites' variances brings back 2/probes of the bias of Laplace's method, which grows as
# the root of the number of rows. So a replicate has at least twice the search's probes, and as many
# again for each so much of that root.
_LEAST_MULTIPLE, _ROOT_OF_ROWS = 2, 160
# Sites that take precision away, as outliers' do, are far more sensitive to that noise. If this
# share of them take this share of their predictors' precision, all probes are multiplied.
_MANY_SITES, _TAKEN, _MORE_PROBES = 0.005, 0.05, 4
# The gradient errs by the root of this.
_TOLERANCE = 0.1


@dataclass(frozen=True)
class MonteCarlo:
    """What the log marginal lacks at its heaviest mode, and the standard errors that remain.

    Attributes
    ----------
    level, slope
        What its value lacks, and its slope along the mode's axes.
    own_slope
        The slope that its values do have.
    hyperparameters, log_marginal
        The standard errors: the largest of a hyperparameter, in its sds, and that of the level.
    """

    own_slope: np.ndarray
    level: float = 0.0
    slope: np.ndarray | None = None
    hyperparameters: float = 0.0
    log_marginal: float = 0.0


def probes_needed(search: Search) -> int:
    """Return how many probes the sites at the heaviest mode call for."""
    hessian, sites = search.marginal.hessian, search.modes[0].probes[0].expansion
    if not (hessian.solver.probes and len(sites.spread)):
        return hessian.solver.probes
    shares = np.bincount(hessian.weights.rows[: len(sites.spread)], sites.weights * sites.spread)
    return hessian.solver.probes * (_MORE_PROBES if np.mean(shares < -_TAKEN) > _MANY_SITES else 1)


def measure_monte_carlo(search: Search, rng: np.random.Generator, each: Each) -> MonteCarlo:
    """Evaluate replicates at the heaviest mode, unless the solver is exact."""
    marginal, mode = search.marginal, search.modes[0]
    top = mode.probes[0]
    if not marginal.hessian.solver.probes:
        return MonteCarlo(np.empty(0) if top.gradient is None else top.gradient @ mode.root)
    rows = 0 if marginal.model.is_gaussian else marginal.hessian.weights.shape[0]
    probes = int(marginal.hessian.solver.probes * max(_LEAST_MULTIPLE, rows**0.5 / _ROOT_OF_ROWS))
    found = list[np.ndarray]()
    for _ in range(_MAX_ROUNDS):
        items = [(top.theta, top.expansion, probes, own) for own in rng.spawn(_ROUND)]
        found += each(_replicate, marginal, items)
        values, slopes = np.array(found)[:, 0], np.array(found)[:, 1:] @ mode.root
        shifts = slopes @ mode.root.T / mode.sds
        errors = np.std([values, *shifts.T], axis=1, ddof=1) / np.sqrt(len(found))
        if not errors[1:].max(initial=0.0) > _PRECISE:
            break
    own = _slope_of_values(mode)
    if not np.isfinite(errors).all():
        return MonteCarlo(own, hyperparameters=np.inf, log_marginal=np.inf)
    # Under Laplace's method the gradient is too rough to mend anything.
    slope = None if marginal.expanded else slopes.mean(axis=0) - own
    worst = np.nan if marginal.expanded else errors[1:].max(initial=0.0)
    return MonteCarlo(own, values.mean() - top.value, slope, float(worst), float(errors[0]))


def _replicate(
    marginal: Marginal, theta: np.ndarray, start: Expansion, probes: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the value and the gradient, from probes that are drawn anew."""
    with marginal.hessian.solver.simulating(probes, rng):
        found = marginal(theta, start, _TOLERANCE, with_gradient=bool(len(theta)))
    return np.append(found.value, np.nan * theta if found.gradient is None else found.gradient)


def _slope_of_values(mode: Mode) -> np.ndarray:
    """Fit the slope of the values at the first probe, with the gradients giving the bend."""
    top, *others = mode.probes[: 2 * len(mode.theta) + 1]
    if top.gradient is None:
        return np.empty(0)
    steps = np.array([probe.theta - top.theta for probe in others]).reshape(-1, len(mode.theta))
    bends = np.array([probe.gradient - top.gradient for probe in others]).reshape(steps.shape)
    rises = [probe.value - top.value for probe in others] - np.sum(bends * steps, axis=1) / 2
    missed = np.linalg.lstsq(steps @ mode.whitener.T, rises - steps @ top.gradient)[0]
    return top.gradient @ mode.root + missed
