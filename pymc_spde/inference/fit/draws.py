"""Draw θ from its weighted values, and the latents at each.

A factorisation for each draw would be dear. So a draw of the latents comes from the Gaussian at the
nearest θ that was evaluated, its *neighbour*, and is shifted as the mean moves between the two. The
model's own log-density then judges it. Where the Gaussian will not do, each draw gets its own
factorisation after all, and exact moves.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from pymc_spde._runtime.memory import row_groups
from pymc_spde.inference.fit.misfit import Misfit
from pymc_spde.inference.hyper.integral import Integral
from pymc_spde.inference.hyper.weights import quantiles
from pymc_spde.inference.latent.conditional import Conditional
from pymc_spde.inference.latent.gaussian import Gaussian
from pymc_spde.inference.latent.laplace import skew_shift
from pymc_spde.inference.latent.marginal import Estimate, Marginal
from pymc_spde.inference.latent.state import State
from pymc_spde.linalg import NotPositiveDefiniteError

# A batch has at most so many draws, which keeps the cores busy. It has fewer if they are large.
_BATCH = 128
# A chain first makes the moves of so many draws, to forget the Gaussian.
_BURN_IN = 3


@dataclass(frozen=True, eq=False)
class Batch:
    """Draws that share a neighbour.

    Attributes
    ----------
    rows
        Their places among all the draws.
    slopes
        How the latents' mean moves with each value of θ there.
    fallback
        The estimate whose Gaussian serves if rounding spoils the neighbour's.
    """

    rows: np.ndarray
    thetas: np.ndarray
    neighbour: Estimate
    slopes: np.ndarray
    fallback: Estimate
    misfit: Misfit
    rng: np.random.Generator


def batches(
    found: Integral, misfit: Misfit, count: int, rng: np.random.Generator
) -> Iterator[Batch]:
    """Draw θ, and sort the draws by their neighbours. Any run of rows is a fair sample."""
    top, estimates = found.search.modes[0], found.estimates
    thetas = _hyperparameters(found, count, rng)
    known = top.standardised(np.array([estimate.theta for estimate in estimates]))
    nearest = _neighbours(top.standardised(thetas), known)
    places, sizes = np.unique(nearest, return_counts=True)
    fallback = max(estimates, key=lambda estimate: estimate.value)
    most = row_groups(_BATCH, len(fallback.expansion.x))[0].stop
    # With the small batches last, the cores end together.
    for place in places[np.argsort(-sizes, kind="stable")]:
        rows, slopes = np.flatnonzero(nearest == place), _slopes(estimates, known, place)
        for part in np.array_split(rows, -(-len(rows) // most)):
            given = estimates[place], top.whitener.T @ slopes, fallback, misfit, rng.spawn(1)[0]
            yield Batch(part, thetas[part], *given)


def _hyperparameters(found: Integral, count: int, rng: np.random.Generator) -> np.ndarray:
    """Resample θ, then move each value to the quantile of its rank.

    That parts the repeated draws, and leaves the intervals' ends next to no sampling error.
    """
    marks = (np.arange(count) + rng.random()) / count
    picks = rng.permutation(np.searchsorted(np.cumsum(found.weights)[:-1], marks))
    ranks = found.thetas[picks].argsort(axis=0, kind="stable").argsort(axis=0)
    return quantiles(found.thetas, found.weights, (ranks + rng.random(ranks.shape)) / count)


def _neighbours(points: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Give each point a known one nearby, such that those spread about as far along each axis.

    The very nearest tends to lie further in, which would make the latents' tails too light.
    """
    aims, centre = points, points.mean(axis=0)
    for _ in range(4):
        chosen = known[nearest := cdist(aims, known).argmin(axis=1)]
        stretch = np.clip(points.std(axis=0) / (chosen.std(axis=0) + 1e-9) - 1, -0.3, 0.3)
        aims = aims + centre - chosen.mean(axis=0) + stretch * (points - centre)
    return nearest


def _slopes(estimates: list[Estimate], known: np.ndarray, place: int) -> np.ndarray:
    """Fit a plane through one estimate's mean, and those around it. The nearest count most."""
    steps = known - known[place]
    squares = np.sum(steps**2, axis=1)
    near = np.argsort(squares)[: 4 * known.shape[1] + 1]
    trust = 1 / (0.25 + squares[near])
    changes = [estimates[i].expansion.x - estimates[place].expansion.x for i in near]
    return np.linalg.pinv(steps[near] * trust[:, None], rtol=1e-3) * trust @ np.array(changes)


def draw(marginal: Marginal, batch: Batch) -> tuple[np.ndarray, bool]:
    """Return a row of latents for each θ, and whether they come from exact moves."""
    neighbour, misfit, rng = batch.neighbour, batch.misfit, batch.rng
    conditional, expansion = marginal.at(neighbour.theta), neighbour.expansion
    try:
        gaussian = conditional.spread_around(expansion)
    except NotPositiveDefiniteError:  # the sites' last step, never factorised, met rounding
        other = marginal.at(batch.fallback.theta).spread_around(batch.fallback.expansion)
        gaussian = other.centred(expansion.x)
    # The noise of each batch's few probes averages out.
    probes = max(4, len(batch.rows) // 4)
    skew = skew_shift(marginal.expanded, conditional, gaussian, expansion.x, rng, probes)
    gaussian = gaussian.centred(expansion.x + skew)
    if not misfit.is_harmful:
        z = rng.standard_normal((len(skew), len(batch.rows))).T
        x = gaussian.color(z) + gaussian.mean
        if misfit.shortfall == np.inf or _are_possible(conditional, gaussian, x, z, batch):
            return x + (batch.thetas - neighbour.theta) @ batch.slopes, False
    return np.array(list(_moved(marginal, batch, State.drawn(conditional, gaussian, rng)))), True


def _are_possible(
    conditional: Conditional, gaussian: Gaussian, x: np.ndarray, z: np.ndarray, batch: Batch
) -> bool:
    """Tell whether the model's own log-density rules out none of the draws."""
    pairs = zip(x, gaussian.free(z), strict=True)
    least = np.min([conditional.logp(row) + own @ own / 2 for row, own in pairs])
    if least > conditional.logp(gaussian.mean) - batch.misfit.usual:
        return True
    return bool(least - gaussian.log_height > batch.neighbour.value - batch.misfit.shortfall)


def _moved(marginal: Marginal, batch: Batch, state: State) -> Iterator[np.ndarray]:
    """Carry z from each θ to the next, and move it there by the model's own log-density."""
    move, thinning, rng = batch.misfit.move(), batch.misfit.thinning, batch.rng
    for _ in range(_BURN_IN * thinning):
        state = move(state, rng)[0]
    for theta in batch.thetas:
        if len(theta):
            conditional = marginal.at(theta)
            with suppress(NotPositiveDefiniteError):
                gaussian = conditional.gaussian(batch.neighbour.expansion)
                state = State.near(conditional, gaussian, state.z)
        for _ in range(thinning):
            state = move(state, rng)[0]
        yield state.x
