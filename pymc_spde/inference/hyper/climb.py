"""Climb to a mode of the marginal of θ, and measure its curvature there.

This is BFGS with a limit on the step, and not SciPy's. The sites follow θ with a sweep or two at
each step, so values far from the mode are rough and may be −inf, which a line search cannot bear.
Where sweeps are dear, the first steps are Newton's, with the curvature from ``information``.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_spde.inference.hyper.information import information
from pymc_spde.inference.hyper.mode import Mode
from pymc_spde.inference.hyper.warm_start import WarmStart
from pymc_spde.inference.latent.conditional import Expansion
from pymc_spde.inference.latent.marginal import Each, Estimate, Marginal, in_turn

# These only end a climb that is lost. An ordinary one takes a tenth of the steps, and one of each
# of the others.
_MAX_STEPS, _MAX_RESTARTS, _MAX_MEASUREMENTS = 200, 4, 5
# The climb ends when it expects to gain less than this. The measured curvature does the rest,
# unless the top is hopelessly far below a known mode.
_NEGLIGIBLE_GAIN, _HOPELESS = 0.02, 20.0
# Sweeps need only be this close to their fixed point, at the mode and as a share of the next gain.
TOLERANCE, _TOLERATED_SHARE = 0.02, 0.5
# The gradient changes by about one between probes of the curvature, so they can be rougher.
_PROBE_TOLERANCE = 0.3
# Differences of the value, where there is no exact gradient, in standard deviations.
_DIFFERENCE, _DIFFERENCE_TOLERANCE = 0.05, 1e-6
# Newton's steps end when one gains less than this, as the curvature then stays as it is. They are
# few in any case, since BFGS can mend a poor estimate.
_NEAR_GAIN, _NEWTON_STEPS = 1.0, 10
# A simulated slope is right to within so many of its standard errors, which are 1/√probes.
_SLOPE_DOUBT = 3.0


def climb(
    marginal: Marginal,
    theta: np.ndarray,
    start: Expansion,
    known: Sequence[Mode],
    takes_newton_steps: bool,
    each: Each = in_turn,
) -> Mode | None:
    """Return the mode above θ, or None if θ has no approximation or leads to no new mode."""
    if marginal.model.has_collinear_flats(theta, marginal.others):
        return None
    if not len(theta):
        here, empty = marginal.with_skew(marginal(theta, start, TOLERANCE / 100)), np.empty((0, 0))
        warm_start = WarmStart(theta, empty, theta[None], [here.expansion])
        mode = Mode(theta, here.value, empty, warm_start, here.distance <= TOLERANCE)
        return replace(mode, probes=(replace(here, approx=None),)) if here.value > -np.inf else None
    units = _units(marginal, theta, start.x)
    here = _evaluated(marginal, theta, start, 1 / TOLERANCE, units / 10)
    if here.gradient is None:
        return None
    # The first step moves no value by more than its unit.
    hessian = np.diag(np.maximum(np.abs(here.gradient) * units, 1.0) / units**2)
    newton_steps = _NEWTON_STEPS * takes_newton_steps
    hessian = _informed(marginal, here, units, hessian) if newton_steps else hessian
    if known and known[0].is_round and not newton_steps:
        # Any curvature gives a step uphill, and a known mode's knows the ridges.
        hessian = known[0].curvature
    here = replace(here, approx=None)
    for _ in range(_MAX_RESTARTS):
        found = _ascend(marginal, here, hessian, units, known, newton_steps)
        if found is None or any(found[0].value < mode.value - _HOPELESS for mode in known):
            return None
        mode, here = _measured(marginal, *found, each)
        if mode.distance(here.theta) < 0.5:
            break
        hessian, newton_steps = mode.curvature, 0
    else:
        mode = replace(mode, theta=here.theta, value=here.value)
    return mode


def _units(marginal: Marginal, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Find a step for each value that is neither wild nor idle, whatever its units.

    On the scale of a logarithm that is one. Otherwise the log-density at a fixed x tells.
    """
    units, middle = np.ones(len(theta)), marginal.at(theta).logp(x)
    for place in np.flatnonzero(~marginal.model.is_transformed):
        axis = np.eye(len(theta))[place]
        for _ in range(12):
            ends = [marginal.at(theta + s * units * axis).logp(x) for s in (1, -1)]
            bend = abs(2 * middle - sum(ends))
            if 0.01 < bend < 1e3 + 10 * abs(ends[0] - ends[1]) ** 0.5 and bend < np.inf:
                break
            units[place] *= 10.0 if bend <= 0.01 else 0.1
        else:
            units[place] = 1.0
    return units


def _probe(marginal: Marginal, theta: np.ndarray, start: Expansion, sds: np.ndarray) -> Estimate:
    return replace(_evaluated(marginal, theta, start, _PROBE_TOLERANCE, sds), approx=None)


def _evaluated(
    marginal: Marginal, theta: np.ndarray, start: Expansion, tolerance: float, sds: np.ndarray
) -> Estimate:
    """Evaluate the marginal and its gradient, by differences if it has terms without sites."""
    if not marginal.expanded:
        return marginal(theta, start, tolerance, with_gradient=True)
    here = marginal.with_skew(marginal(theta, start, _DIFFERENCE_TOLERANCE))
    if here.value == -np.inf:
        return here
    steps = _DIFFERENCE * sds
    rises = [
        [marginal(theta + s * h, here.expansion, _DIFFERENCE_TOLERANCE).value for s in (1, -1)]
        for h in np.diag(steps)
    ] - np.array(here.value)
    slopes = np.ma.masked_invalid(rises * [1, -1]).mean(axis=1).filled(0.0)
    return replace(here, gradient=slopes / steps)


def _ascend(
    marginal: Marginal,
    here: Estimate,
    hessian: np.ndarray,
    units: np.ndarray,
    known: Sequence[Mode],
    newton_steps: int,
) -> tuple[Estimate, np.ndarray] | None:
    """Run BFGS. Return the top with a rough negative Hessian, or None if bound for a known one."""
    reach, probes = 1.0, marginal.hessian.solver.probes
    for count in range(_MAX_STEPS):
        assert here.gradient is not None
        direction = np.linalg.solve(hessian, here.gradient)
        promised, length = here.gradient @ direction / 2, np.max(np.abs(direction) / units)
        share = min(1.0, reach / length) if length else 0.0
        gain, move = promised * share * (2 - share), share * direction
        higher = [mode for mode in known if mode.is_round and here.value < mode.value + 1]
        goal = here.theta + direction
        if any(mode.is_on_the_way(here.theta, move) or mode.is_near(goal) for mode in higher):
            return None
        if promised < _NEGLIGIBLE_GAIN or gain < _NEGLIGIBLE_GAIN / 100:
            break
        tolerance = max(TOLERANCE, _TOLERATED_SHARE * gain)
        theta, sds = here.theta + move, np.minimum(np.diag(hessian) ** -0.5, units)
        there = _evaluated(marginal, theta, here.expansion, tolerance, sds)
        rise = there.value - here.value
        # Beyond a wall, the gradient says little about this side of it.
        if there.gradient is not None and rise > -5 * (gain + 1):
            hessian = _updated(hessian, move, here.gradient - there.gradient)
        if count < newton_steps and rise > _NEAR_GAIN:
            hessian = _informed(marginal, there, units, hessian)
        there = replace(there, approx=None)
        # Simulated values and gradients differ a little in their slopes, and the gradient leads.
        doubt = _SLOPE_DOUBT * np.sqrt(2 * gain / probes) if probes else 0.0
        if rise > -min(here.distance + there.distance, 0.2 * gain) - doubt:
            here, reach = there, reach * (2.0 if share < 1 and rise > 0.5 * gain else 1.0)
        else:
            reach = 0.3 * share * length
    return here, hessian


def _informed(
    marginal: Marginal, here: Estimate, units: np.ndarray, otherwise: np.ndarray
) -> np.ndarray:
    """Estimate the curvature, and raise it until no axis has a step of more than a unit."""
    assert here.approx is not None
    if (found := information(marginal, here.theta, here.approx.gaussian, units)) is None:
        return otherwise
    scales, vectors = np.linalg.eigh(found * np.outer(units, units))
    least = np.maximum(np.abs((here.gradient * units) @ vectors), 1.0)
    return vectors * np.maximum(np.abs(scales), least) @ vectors.T / np.outer(units, units)


def _updated(hessian: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Apply the BFGS update, with Powell's damping to keep it positive definite."""
    expected = hessian @ move
    assumed, seen = move @ expected, move @ change
    if seen < 0.1 * assumed:
        change = expected + 0.9 * assumed / (assumed - seen) * (change - expected)
    updated = hessian - np.outer(expected, expected) / assumed
    updated += np.outer(change, change) / (move @ change)
    sizes = np.sqrt(np.abs(np.diag(updated)))
    is_sound = np.isfinite(updated).all() and sizes.all()
    is_sound = is_sound and np.linalg.eigvalsh(updated / np.outer(sizes, sizes))[0] > 1e-10
    return updated if is_sound else hessian


def _measured(
    marginal: Marginal, here: Estimate, hessian: np.ndarray, each: Each
) -> tuple[Mode, Estimate]:
    """Measure the curvature by the change of the gradient over about one standard deviation."""
    try:
        lower = np.linalg.cholesky(hessian)
    except np.linalg.LinAlgError:  # rounding spoilt the guess, which only sets the first probes
        hessian = np.diag(np.abs(np.diag(hessian)))
        lower = np.sqrt(hessian)
    root, theta = np.linalg.inv(lower).T, here.theta
    if here.distance > TOLERANCE:
        again = _evaluated(marginal, theta, here.expansion, TOLERANCE, np.diag(hessian) ** -0.5)
        here = here if again.gradient is None else replace(again, approx=None)
    assert here.gradient is not None
    warm_start, is_round = WarmStart(theta, root, theta[None], [here.expansion]), False
    found = [here]
    for _ in range(_MAX_MEASUREMENTS):
        sds = np.linalg.norm(root, axis=1)
        moved = [theta + sign * axis for axis in root.T for sign in (1, -1)]
        probes = each(_probe, marginal, [(t, warm_start(t), sds) for t in moved])
        changes = [here.gradient - (np.nan if p.gradient is None else p.gradient) for p in probes]
        by_side = np.reshape(changes, (len(theta), 2, -1)) @ root * [[1], [-1]]
        bends = np.ma.masked_invalid(by_side).mean(axis=1).filled(np.nan)
        if np.any(too_far := ~(np.diag(bends) < 9)):
            root = root / np.where(too_far, np.sqrt(np.fmin(np.diag(bends), 100.0)), 1.0)
            continue
        found = [here, *(probe for probe in probes if probe.gradient is not None)]
        scales, vectors = np.linalg.eigh((bends + bends.T) / 2)
        root, is_round = root @ vectors / np.sqrt(np.maximum(scales, 0.1)), scales[0] > 0
        thetas = np.array([estimate.theta for estimate in found])
        warm_start = WarmStart(theta, root, thetas, [estimate.expansion for estimate in found])
        if scales[0] > 0.2:
            break
    step = here.gradient @ root
    summit = theta + root @ step, here.value + step @ step / 2
    is_settled = here.distance <= TOLERANCE
    return Mode(*summit, root, warm_start, is_settled, is_round, probes=tuple(found)), here
