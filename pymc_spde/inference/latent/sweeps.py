"""Expectation propagation with all sites moved at once.

One *sweep* takes a root of H and the predictors' variances, and matches every site. Terms that
have no sites are expanded anew at the mean, so that the sweeps are Newton's method for them.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_spde.inference.latent.conditional import Approximation, Conditional, Expansion
from pymc_spde.inference.latent.gaussian import Gaussian
from pymc_spde.inference.latent.laplace import at_mode
from pymc_spde.inference.latent.sites import Sites, Tilted
from pymc_spde.inference.latent.solver import Spread
from pymc_spde.inference.structure.groups import Kind
from pymc_spde.linalg import NotPositiveDefiniteError
from pymc_spde.linalg.products import dot

# Ordinary sweeps settle in a few, and those beside a wall in half of this.
_MAX_SWEEPS = 60
# Shorter steps could not arrive within the sweeps that are left.
_LEAST_DAMPING = 0.02
# Sites are too far off to be mended by quadrature if a tilted mean is this many sds away.
_LOST = 4.0
# Newton's method has only to bring the mean within reach of the quadrature.
_ROUGH_MODE = 1.0
# An iterative solver ends sooner on a short vector. That suits a step of which only a ratio counts.
_SHRINK = 2.0**-30


@dataclass(frozen=True, eq=False)
class Sweep:
    """The outcome of one sweep.

    Attributes
    ----------
    value
        The log marginal density of θ.
    mean
        The latents' mean, corrected for what the sites still lack.
    improved
        The sites after a whole step. The sweep's own are ``current``, with the same centres.
    mismatch
        All that is left to match, in standard deviations.
    """

    approx: Approximation
    spread: Spread
    tilted: list[Tilted]
    value: float
    mean: np.ndarray
    current: Expansion
    improved: Expansion
    mismatch: np.ndarray

    @property
    def distance(self) -> float:
        """Twice the Kullback-Leibler divergence from the fixed point, roughly."""
        return float(self.mismatch @ self.mismatch)

    @property
    def is_lost(self) -> bool:
        """Whether some site is beyond the quadrature's reach."""
        return any(np.abs(group.shift).max() > _LOST for group in self.tilted)

    def stepped(self, share: float) -> Expansion:
        """Return the sites after a share of the whole step."""
        pairs = zip(self.current.arrays, self.improved.arrays, strict=True)
        return Expansion(*(old + share * (new - old) for old, new in pairs))


def sweep(conditional: Conditional, sites: list[Sites], approx: Approximation) -> Sweep:
    """Match the sites of an approximation. Raises NotPositiveDefiniteError if that fails."""
    hessian, shared, gaussian = conditional.hessian, conditional.stage.shared, approx.gaussian
    spread = conditional.spread(approx)
    eta = conditional.predictor(gaussian.mean)
    slope, weights = conditional.slope_at(approx, eta), approx.full.weights
    pull, tilted, n_rows, n_weights, n_centres = np.zeros(len(eta)), [], 0, 0, 0
    for number, terms in enumerate(conditional.model.groups):
        rows, place = terms.rows, hessian.places[number]
        if number < len(sites):
            given = eta[rows], spread.for_sites[place], slope[rows], weights[place]
            tilted.append(sites[number].tilted(shared, *given))
            pull[rows], n_rows, n_weights = tilted[-1].pull, rows.stop, place.stop
        elif terms.kind != Kind.QUADRATIC:
            pull[rows] = terms.gradient(shared, eta[rows]) - slope[rows]
        n_centres = n_centres if terms.kind == Kind.QUADRATIC else rows.stop

    step, change = gaussian.step(conditional.to_latents(pull))
    mean = gaussian.mean + change
    shifts = np.concatenate([group.shift for group in tilted])
    value = conditional.logp(gaussian.mean) - gaussian.log_height
    # Each site's correction counts its own shift. The step counts their joint effect instead.
    value += sum(group.correction for group in tilted) + (step @ step - shifts @ shifts) / 2
    if not np.isfinite(value):
        raise NotPositiveDefiniteError("The likelihood is not finite near the mean.")
    current = Expansion(gaussian.mean, eta[:n_centres], slope[:n_rows], weights[:n_weights])
    improved = Expansion(
        mean,
        np.append(eta[:n_rows], conditional.predictor(mean)[n_rows:n_centres]),
        current.slope + np.concatenate([group.slope for group in tilted]),
        current.weights + np.concatenate([group.weights for group in tilted]),
    )
    joint = _joint_stretch(conditional, gaussian, spread, improved.weights - current.weights)
    stretches = np.concatenate([[joint], *(group.stretch for group in tilted)])
    mismatch = np.append(step, stretches / np.sqrt(2))
    return Sweep(approx, spread, tilted, value, mean, current, improved, mismatch)


def _joint_stretch(
    conditional: Conditional, gaussian: Gaussian, spread: Spread, change: np.ndarray
) -> float:
    """Return the share of their precision that the latents would lose, where the sites agree most.

    Each of many sites on one effect asks for little, and all together for far too much.
    """
    pattern = conditional.hessian.weights
    change = np.append(change, np.zeros(pattern.nnz - len(change)))
    variances = np.where(pattern.rows == pattern.indices, np.abs(spread.predictors), 0.0)
    sds = np.sqrt(np.bincount(pattern.rows, variances, pattern.shape[0]))
    pull = conditional.to_latents(dot(pattern, change, sds))
    direction, moved = (part / _SHRINK for part in gaussian.step(_SHRINK * pull))
    eta = conditional.predictor(moved) - conditional.stage.offset
    return -float(eta @ dot(pattern, change, eta) / (direction @ direction or 1.0))


def settle(
    conditional: Conditional, sites: list[Sites], start: Expansion, tolerance: float
) -> Sweep:
    """Sweep until the distance is within the tolerance, or give the best sweep that there was."""

    def attempt(expansion: Expansion) -> Sweep | None:
        try:
            return sweep(conditional, sites, conditional.approximate(expansion))
        except NotPositiveDefiniteError:
            return None

    def from_mode() -> Sweep:
        return sweep(conditional, sites, at_mode(conditional, start.x, _ROUGH_MODE))

    last = attempt(start) if len(start.slope) else None
    can_restart = last is not None and not last.is_lost
    best = last = last if last is not None and can_restart else from_mode()
    damping = 1.0
    for _ in range(_MAX_SWEEPS):
        if last.distance < tolerance:
            return last
        found = attempt(last.stepped(damping))
        if found is not None and found.distance < 4 * last.distance:
            # The secant method: a mismatch that changes sign shows that the step was too long.
            left = found.mismatch @ last.mismatch / last.distance
            damping = float(np.clip(damping / max(1 - left, 0.7), _LEAST_DAMPING, 1.0))
            last = found
        elif can_restart and last.distance > _LOST**2:
            last, can_restart = from_mode(), False
        elif (damping := damping / 3) < _LEAST_DAMPING:
            break
        best = min(best, last, key=lambda candidate: candidate.distance)
    return best


def rematched(conditional: Conditional, sites: list[Sites], start: Expansion) -> Expansion:
    """Bring sites from another θ up to date with the likelihood's own parameters.

    The predictors' old means and variances serve for that, so it takes no factorisation.
    """
    if not len(start.spread):
        return start
    slope, weights = start.slope.copy(), start.weights.copy()
    for group, place in zip(sites, conditional.hessian.places, strict=False):
        if group.terms.parameters:
            rows = group.terms.rows
            given = start.eta[rows], start.spread[place], slope[rows], weights[place]
            tilted = group.tilted(conditional.stage.shared, *given)
            if np.abs(tilted.shift).max() < _LOST:
                slope[rows] += tilted.slope
                weights[place] += tilted.weights
    return replace(start, slope=slope, weights=weights)


def recentred(conditional: Conditional, done: Sweep) -> Expansion:
    """Return the improved sites, centred on the improved mean, where they vary least with θ."""
    # Beside a wall a step overshoots many times over, and no further sweep would mend that.
    is_ragged = any(group.is_ragged for group in done.tilted)
    improved, hessian = done.current if is_ragged else done.improved, conditional.hessian
    eta, count = conditional.predictor(done.mean), len(improved.slope)
    change, weights = np.zeros(len(eta)), np.zeros(hessian.weights.nnz)
    change[:count] = eta[:count] - improved.eta[:count]
    weights[: len(improved.weights)] = improved.weights
    slope = improved.slope - hessian.times(None, weights, change)[:count]
    spread = done.spread.for_sites[: len(improved.weights)]
    centres = eta[: len(improved.eta)].copy()
    return Expansion(done.mean, centres, slope, improved.weights, spread=spread)
