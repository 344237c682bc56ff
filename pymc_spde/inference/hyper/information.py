"""The curvature of the marginal of θ, roughly, with no factorisation of its own.

Let ℓ be the model's log-density, and s its gradient in θ at a fixed x. The log marginal's negative
Hessian is −E[∂²ℓ] − Var[s], over the latents (Louis 1982). For a field s is quadratic in x, so
Var[s] takes only its gradients g in x: it is the average of gᵀH⁻¹g at the mean and over draws. One
draw of a large field is like many of a small one, so very few will do. Both terms use the same
draws, and so the noise cancels in all the directions on which the data are silent.
"""

import itertools

import numpy as np

from pymc_spde.inference.latent.gaussian import Gaussian
from pymc_spde.inference.latent.marginal import Marginal

# Each draw comes with its mirror image, which cancels the noise that is linear in it.
_PAIRS = 2
# The step of the differences, in each value's units, at which rounding and truncation are harmless.
_STEP = 3e-3


def information(
    marginal: Marginal, theta: np.ndarray, gaussian: Gaussian, units: np.ndarray
) -> np.ndarray | None:
    """Estimate the negative Hessian, given the Gaussian at θ. None if the model's edge is near."""
    # The draws are the same at every θ, so that their noise does not disturb a climb.
    noise = gaussian.color(np.random.default_rng(0).standard_normal((_PAIRS, len(gaussian.mean))))
    draws, steps = gaussian.mean + np.vstack([noise, -noise]), _STEP * units

    def height(shift: np.ndarray) -> float:
        conditional = marginal.at(theta + shift)
        return float(np.mean([conditional.logp(x) for x in draws]))

    def forces(shift: np.ndarray) -> np.ndarray:
        conditional = marginal.at(theta + shift)
        return np.array([conditional.force(x) for x in draws])

    axes, middle = np.diag(steps), height(0 * steps)
    falls = np.diag([2 * middle - height(axis) - height(-axis) for axis in axes])
    for i, j in itertools.combinations(range(len(theta)), 2):
        both = 2 * middle - height(axes[i] + axes[j]) - height(-axes[i] - axes[j])
        falls[i, j] = falls[j, i] = (both - falls[i, i] - falls[j, j]) / 2

    changes = np.array([forces(axis) - forces(-axis) for axis in axes]) / 2
    at_mean = gaussian.pull_back(changes.mean(axis=1))
    by_draw = gaussian.pull_back((changes[:, :_PAIRS] - changes[:, _PAIRS:]) / 2)
    by_draw = by_draw.reshape(len(theta), -1)
    variance = at_mean @ at_mean.T + by_draw @ by_draw.T / (2 * _PAIRS)
    found = (falls - variance) / np.outer(steps, steps)
    return found if np.isfinite(found).all() else None
