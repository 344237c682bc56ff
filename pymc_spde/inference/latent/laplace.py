"""Laplace's method: expand every term at the latents' mode, which Newton's method finds.

Factorisations are what cost, so one factor serves for several steps while it gives fast progress.
The mean is then corrected for skew. Rue, Martino and Chopin (2009) use the method for such models.
"""

from dataclasses import replace

import numpy as np

from pymc_spde.inference.latent.conditional import Approximation, Conditional, Expansion
from pymc_spde.inference.latent.gaussian import Gaussian
from pymc_spde.inference.structure.programs import Terms
from pymc_spde.linalg import NotPositiveDefiniteError

# Newton's method needs under ten, even from far away. More mean that there is no mode.
_MAX_FACTORISATIONS = 60
# By then the steps with an old factor have cost about as much as a new one.
_MAX_REUSES = 12


def at_mode(conditional: Conditional, x: np.ndarray, tolerance: float) -> Approximation:
    """Climb from x until the squared distance from the mode, in standard deviations, is small."""
    logp = conditional.logp(x)
    if logp == -np.inf:
        raise NotPositiveDefiniteError("The starting point is impossible.")
    for _ in range(_MAX_FACTORISATIONS):
        approx = conditional.approximate(Expansion(x))
        gaussian = approx.gaussian
        distance = approx.step @ approx.step
        if distance < tolerance:
            return approx
        before, step = logp, gaussian.mean - x
        # A factor is reused for as long as it gives fast progress.
        for _ in range(_MAX_REUSES):
            x, logp = _climb(conditional, x, logp, step, distance)
            white = gaussian.pull_back(conditional.force(x))
            distance, previous = white @ white, distance
            if not tolerance / 10 < distance < previous / 3:
                break
            step = gaussian.color(white)
        if logp <= before and distance > tolerance:
            break  # rounding, or a corner of the likelihood, bars any further gain
    return replace(approx, gaussian=gaussian.centred(x))


def skew_shift(
    expanded: list[Terms],
    conditional: Conditional,
    gaussian: Gaussian,
    mode: np.ndarray,
    rng: np.random.Generator,
    probes: int,
) -> np.ndarray:
    """Return the latents' mean less their mode, for the terms that are under Laplace's method.

    The gradient averages to zero under the posterior. Its second differences along draws of the
    approximation estimate what it averages to there, and one Newton step removes that.
    """
    reach = 0.2
    if not expanded:
        return np.zeros(len(mode))

    def force(x: np.ndarray) -> np.ndarray:
        eta = conditional.predictor(x)
        slope = np.zeros(len(eta))
        for terms in expanded:
            slope[terms.rows] = terms.gradient(conditional.stage.shared, eta[terms.rows])
        return slope

    departures = (reach * gaussian.color(rng.standard_normal(len(mode))) for _ in range(probes))
    ends = sum(force(mode + d) + force(mode - d) for d in departures) / (2 * probes)
    bend = conditional.to_latents(ends - force(mode)) / reach**2
    shift = gaussian.color(step := gaussian.pull_back(bend))
    # Where the curvature all but vanishes, the step can be wild.
    is_sound = conditional.logp(mode + shift) > conditional.logp(mode) - 2 * (step @ step + 1)
    return shift if is_sound else np.zeros(len(mode))


def _climb(
    conditional: Conditional, x: np.ndarray, logp: float, step: np.ndarray, distance: float
) -> tuple[np.ndarray, float]:
    """Move along a step as far as helps, given its squared length in standard deviations."""
    value = conditional.logp(x + step)
    if distance < 1e-4 and value > logp - 1e-4:  # a gain this small can be lost in rounding
        return x + step, value
    scale = 1.0
    while value <= logp:
        if (scale := scale / 4) < 1e-20:
            return x, logp
        value = conditional.logp(x + scale * step)
    # A gain unlike the predicted one shows that the curvature is off, so look further.
    gain = (value - logp) / (distance * scale * (1 - scale / 2))
    if scale < 1 or not 0.7 < gain < 1.2:
        ratio = 2.0 if scale == 1 and gain > 1 else 0.5
        while (trial := conditional.logp(x + ratio * scale * step)) > value and scale < 1e6:
            scale, value = ratio * scale, trial
    return x + scale * step, value
