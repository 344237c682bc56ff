"""Tell whether the Gaussian is good enough to draw from, and if not, tune moves that mend it.

Where all responses are zero, the likelihood is a wall: flat on one side, and falling ever faster on
the other. The best Gaussian is too narrow on the first side, and has a tail beyond the wall, where
exp(η) swamps any mean. A level with very few events is skewed in the same way, only less.

So the model's own log-density is compared with the Gaussian's at some draws. The gradient of their
difference says how far each latent and each predictor would be pushed, in its own standard
deviations. That is small for a nearly normal one, however many others there are. A
wall that few draws meet pushes little on average, so the likelihood is also probed far out.
"""

from dataclasses import dataclass

import numpy as np

from pymc_spde._runtime.memory import row_groups
from pymc_spde.inference.latent.conditional import Conditional
from pymc_spde.inference.latent.gaussian import Gaussian
from pymc_spde.inference.latent.state import LatentMove, State

# So many draws give a mean push to within a fifth.
_DRAWS = 48
# A level with three events in all is pushed this far, and the Gaussian's interval holds 93% of it.
# Coefficients, which are in no field and in over _SHARED rows, get a margin for the score's noise.
_HARMFUL_PUSH, _COEFFICIENT_PUSH, _SHARED = 0.28, 0.18, 8
# A wall's slope grows by this factor from three standard deviations to four, as that of exp(η) does
# if η has one of 1.8. It matters if the slopes at three add up to this.
_STEEP, _HARMFUL_FORCE = 6.0, 3.0
# A draw is ruled out if its log-density falls short by this many times its usual spread plus one.
_RULED_OUT = 7.0
# The lengths of the chain that tunes the moves, and of the one that times them on so many values.
_TUNING, _TIMING, _WATCHED = 60, 200, 8
# Draws are this many moves apart at the most, and fewer if their correlation is then under _LOOSE.
_MAX_THINNING, _LOOSE = 8, 0.3


@dataclass(frozen=True)
class Misfit:
    """How the draws are to be checked, and mended.

    Attributes
    ----------
    is_harmful
        Whether every draw needs the exact moves. If not, only those near a ruled-out draw do.
    shortfall
        A draw is ruled out if its weight is so far below the log marginal.
    usual
        One whose weight is less far below the mean's needs no such test, and so no determinant.
    step_size, thinning
        The moves' step, and their number for each draw.
    memory
        The correlation that is left between one such draw and the next.
    """

    is_harmful: bool = False
    shortfall: float = np.inf
    step_size: float = 0.2
    thinning: int = 3
    memory: float = 1.0
    usual: float = -np.inf

    def move(self) -> LatentMove:
        """Return a move that is ready for use."""
        move = LatentMove(may_be_stiff=True)
        move.step_size = self.step_size
        return move


def measure_misfit(
    conditional: Conditional, gaussian: Gaussian, log_marginal: float, rng: np.random.Generator
) -> Misfit:
    """Compare a Gaussian with the model."""
    if (model := conditional.model).is_gaussian:
        return Misfit()
    size = len(gaussian.mean)
    groups = [_compared(conditional, gaussian, rows, rng) for rows in row_groups(_DRAWS, size)]
    weights, pushes, squares = map(np.concatenate, zip(*groups, strict=True))
    del groups
    low, middle = np.quantile(np.maximum(weights, -1e100), [0.16, 0.5])
    margin, sds = _RULED_OUT * (middle - low + 1), np.sqrt(squares.sum(axis=0) / _DRAWS)
    # One draw far beyond a wall counts for no more than a whole standard deviation.
    pushes /= np.where(sds > 0, sds, np.inf)
    np.fmin(pushes, 1.0, out=pushes)
    scores = pushes.mean(axis=0) - np.sqrt(np.log(len(sds)) / _DRAWS) * pushes.std(axis=0)
    force, is_concave = _probed(conditional, conditional.predictor(gaussian.mean), sds[size:])
    # An outlier under a heavy tail pushes its own predictor, which matters if a latent follows.
    scores[size:] *= is_concave
    is_shared = np.diff(model.design.pattern.transposed[0].indptr) > _SHARED
    is_skewed = np.any(scores[:size] >= _COEFFICIENT_PUSH, where=model.prior.is_effect & is_shared)
    if scores.max() < _HARMFUL_PUSH and force < _HARMFUL_FORCE and not is_skewed:
        central = conditional.logp(gaussian.mean) - gaussian.log_height
        return Misfit(shortfall=log_marginal - middle + margin, usual=central - middle + margin / 2)
    # The predictors that are pushed most may be stiff and quick, while the widest latents crawl.
    worst = np.append(np.argsort(scores)[-_WATCHED:], np.argsort(sds[:size])[-_WATCHED:])
    return _tuned(State.drawn(conditional, gaussian, rng), worst[sds[worst] > 0], rng)


def _compared(
    conditional: Conditional, gaussian: Gaussian, rows: slice, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return some draws' weights, their pushes, and one row with their departures' squares."""
    z = rng.standard_normal((rows.stop - rows.start, len(gaussian.mean)))
    draws = gaussian.color(z)
    squares = np.sum(_with_predictors(conditional, draws) ** 2, axis=0, keepdims=True)
    draws += gaussian.mean
    weights = [conditional.logp(x) - gaussian.logp(own) for x, own in zip(draws, z, strict=True)]
    forces = np.array([conditional.force(x) for x in draws])
    pushes = _with_predictors(conditional, gaussian.color(gaussian.pull_back(forces, z)))
    return np.array(weights), np.abs(pushes), squares


def _with_predictors(conditional: Conditional, changes: np.ndarray) -> np.ndarray:
    """Append to each change of x that of η."""
    offset = conditional.stage.offset
    return np.hstack([changes, [conditional.predictor(change) - offset for change in changes]])


def _probed(conditional: Conditional, eta: np.ndarray, sds: np.ndarray) -> tuple[float, np.ndarray]:
    """Add up the slopes of the walls that far draws would meet. Mark the concave predictors."""
    slopes = np.array([conditional.slopes(eta + k * sds) for k in (-4, -3, 0, 3, 4)]) * sds
    far, near, middle = slopes[[0, 4]], slopes[[1, 3]], slopes[2]
    is_steep = (np.abs(far - middle) > _STEEP * np.abs(near - middle)) & (far / near > 2)
    force = np.sum(np.maximum(near * [[1], [-1]], 0.0), where=is_steep)
    return float(force), ~np.any(np.diff(slopes, axis=0) > 1e-6, axis=0)


def _tuned(state: State, watched: np.ndarray, rng: np.random.Generator) -> Misfit:
    """Tune the step, and see how soon the watched latents and predictors forget where they were."""
    move, path = Misfit().move(), []
    for count in range(_TUNING + _TIMING):
        state, probability = move(state, rng)
        move.learn(probability)
        if count >= _TUNING:
            path.append(np.append(state.x, state.conditional.predictor(state.x))[watched])
    # Moves that are cut short can rattle in a narrow valley, and only seem to forget.
    values, least = np.array(path), np.cos(min(move.step_size * move.max_steps, np.pi / 2))
    for lag in range(1, _MAX_THINNING + 1):
        jumps = np.mean((values[lag:] - values[:-lag]) ** 2, axis=0) / (2 * values.var(axis=0))
        if (memory := max(np.nan_to_num(1 - jumps.min(), nan=1.0), least**lag)) < _LOOSE:
            break
    return Misfit(True, -np.inf, move.step_size, lag, float(memory))
