"""A few weighted values of θ that stand for all its draws, and the latents at each.

They are the centres of clusters of the draws, moved apart until they have the draws' covariance. So
they follow the posterior's shape, and average any quadratic function exactly.
"""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2, vq
from scipy.linalg import polar

from pymc_spde.inference.latent.conditional import Expansion
from pymc_spde.inference.latent.marginal import Estimate, Marginal
from pymc_spde.inference.latent.sweeps import rematched
from pymc_spde.inference.structure.latent_model import LatentModel
from pymc_spde.inference.structure.starts import possible_starts
from pymc_spde.interpreter import Program
from pymc_spde.posterior.draws import evenly_spaced
from pymc_spde.posterior.fitted import FittedModel

# More draws would change no node noticeably.
_MAX_DRAWS = 4000
# A cavity's precision is a difference, so the sweeps go further than a fit's. Beyond the second
# distance they have not settled.
_TOLERANCE, _UNSETTLED = 1e-3, 0.5


def theta_draws(fitted: FittedModel, model: LatentModel) -> np.ndarray:
    """Return the draws of the hyperparameters on their unconstrained scales, one to a row."""
    transforms = model.roles.graph.transforms
    free = [
        transforms[rv].forward(rv, *rv.owner.inputs) if transforms[rv] else rv
        for rv in model.roles.hyperparameters
    ]
    outputs, draws = fitted.bound(free)
    program, sizes = Program(list(draws), outputs), tuple(fitted.sizes.values())
    total = int(np.prod(sizes))
    chosen = evenly_spaced(total, _MAX_DRAWS)
    places = zip(*np.unravel_index(chosen, sizes), strict=True)
    found = np.array([model.theta.join(program(*(d[p] for d in draws.values()))) for p in places])
    # A draw can round to the very end of its range.
    if not (is_finite := np.isfinite(found).all(axis=1)).any():
        raise ValueError("No draw is possible under the model's priors. Give the fitted model.")
    return found[is_finite]


def nodes_of(draws: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return about so many values, the most central first, and their weights."""
    distinct, repeats = np.unique(draws, axis=0, return_counts=True)
    if len(distinct) <= count:
        return distinct, repeats / len(draws)
    centre = draws.mean(axis=0)
    white, scales, axes = np.linalg.svd((draws - centre) / np.sqrt(len(draws)), full_matrices=False)
    kept = scales > 1e-10 * scales[0]
    white = white[:, kept] * np.sqrt(len(draws))
    with warnings.catch_warnings(action="ignore"):  # of empty clusters, which are dropped
        centres = kmeans2(white, count, minit="++", seed=0)[0]  # any clustering will do
    labels = np.unique(vq(white, centres)[0], return_inverse=True)[1]
    weights = np.bincount(labels) / len(draws)
    sums = np.column_stack([np.bincount(labels, column) for column in white.T]) / len(draws)
    roots = np.sqrt(weights)[:, None]
    spread = polar(sums / roots)[0] / roots
    order = np.argsort(np.linalg.norm(spread, axis=1))
    return centre + spread[order] * scales[kept] @ axes[kept], weights[order]


def latents_at(marginal: Marginal, theta: np.ndarray, near: Expansion | None) -> Estimate | None:
    """Approximate the latents, from their sites at another θ if given. None if that fails."""
    if near is None:
        model = marginal.model
        starts = possible_starts(model, theta, model.start_x, (), np.random.default_rng(0))
        start = Expansion(next(starts)[1])
    else:
        start = rematched(marginal.at(theta), marginal.sites, near)
    found = marginal(theta, start, _TOLERANCE)
    return None if found.approx is None or found.distance > _UNSETTLED else found
