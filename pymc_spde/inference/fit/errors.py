"""Estimate the approximation's error, against the model's own log-density.

A short exact chain of z runs at the mode of θ. The slope of the exact marginal is the chain's
average slope of the weight in θ. Its difference from the approximate marginal's slope, times the
covariance, is how far the hyperparameters are off. The chain also shows how far the latents are.
Where the difference of slopes is small but clear, it is added to the marginal.
"""

from dataclasses import dataclass

import numpy as np

from pymc_spde.inference.hyper.climb import TOLERANCE, with_gradient
from pymc_spde.inference.hyper.search import Search
from pymc_spde.inference.latent.laplace import skew_shift
from pymc_spde.inference.latent.state import LatentMove, State
from pymc_spde.linalg import NotPositiveDefiniteError

# A few draws clear most models. Otherwise the chain goes on in rounds, until the error is known to
# be small, or large, or to within a standard error of _PRECISE.
_BURN_IN, _FEW, _ROUND, _MAX_ROUNDS = 8, 12, 240, 12
# In standard deviations: harmless, harmful, and fine enough to tell those apart.
_SMALL, _LARGE, _PRECISE = 0.12, 0.5, 0.04
# One slope can mend an error up to this size. A larger one is left as it is, and gets a warning.
_MENDABLE = 0.35
# The rounds cost no more than this in all, counted in values of x and η.
_AFFORDABLE = 2e7
# The step in θ, in standard deviations. Both ends share z, so it can be short.
_STEP = 0.02


@dataclass(frozen=True)
class Errors:
    """The largest error of a hyperparameter's mean and of a latent's, in standard deviations.

    ``slope`` is what the log marginal lacks along the mode's axes, if that is worth adding.
    """

    hyperparameters: float
    latents: float
    slope: np.ndarray | None = None


def estimate_errors(search: Search, rng: np.random.Generator) -> Errors:
    """Compare the approximation with exact draws of the latents, at the heaviest mode."""
    try:
        return _Comparison(search, rng).errors()
    except NotPositiveDefiniteError:
        return Errors(np.inf, np.inf)


class _Comparison:
    def __init__(self, search: Search, rng: np.random.Generator) -> None:
        self._search, self._mode, self._rng, self._move = search, search.modes[0], rng, LatentMove()
        mode, marginal = self._mode, search.marginal
        self._sds = np.linalg.norm(mode.root, axis=1)
        start = mode.warm_start(mode.theta)
        self._found = with_gradient(marginal, mode.theta, start, TOLERANCE, self._sds)
        self._state = self._start(mode.theta)

    def _start(self, theta: np.ndarray) -> State:
        marginal = self._search.marginal
        conditional = marginal.at(theta)
        gaussian = self._search.gaussian(conditional)
        marginal.factorisations += conditional.factorisations
        return State.at(conditional, gaussian, np.zeros(marginal.model.x.size))

    def _chain(self, burn_in: int, count: int) -> list[State]:
        states = []
        for iteration in range(burn_in + count):
            self._state, probability = self._move(self._state, self._rng)
            if iteration < burn_in:
                self._move.learn(probability)
            else:
                states.append(self._state)
        return states

    def errors(self) -> Errors:
        """Run the chain for as long as the answer is in doubt."""
        if self._found.gradient is None:
            raise NotPositiveDefiniteError("The mode has no approximation.")
        model = self._search.marginal.model
        self._state = State.drawn(self._state.conditional, self._state.gaussian, self._rng)
        states = self._chain(*((0, 3) if model.is_gaussian else (_BURN_IN, _FEW)))
        slopes, to_shifts = self._missed_slopes(states), self._mode.root.T / self._sds
        affordable = _AFFORDABLE / (model.x.size + model.design.pattern.shape[0])
        length, rounds = int(np.clip(affordable, 2 * _FEW, _ROUND)), list[np.ndarray]()
        for _ in range(int(np.clip(affordable / length, 1, _MAX_ROUNDS))):
            mean, error = _mean_and_error(slopes @ to_shifts)
            is_open = (np.abs(mean) + 2 * error > _SMALL) & (error > _PRECISE * bool(rounds))
            if not is_open.any() or (rounds and np.any(np.abs(mean) - 2 * error > _LARGE)):
                break
            states = self._chain(0 if rounds else 4 * _BURN_IN, length)
            rounds.append(self._missed_slopes(states))
            slopes = np.concatenate(rounds)
        mean, error = _mean_and_error(slopes @ to_shifts)
        largest = np.sqrt(np.max(mean**2 - error**2, initial=0.0))
        found = [largest, self._latent_error(states[-8 * _FEW :])]
        hyper, latent = np.nan_to_num(found, nan=np.inf, posinf=np.inf).tolist()
        return Errors(hyper, latent, _shrunk(slopes) if rounds and hyper <= _MENDABLE else None)

    def _missed_slopes(self, states: list[State]) -> np.ndarray:
        """For each draw, estimate the exact slope less the approximate, along the mode's axes."""
        mode, weights = self._mode, np.array([state.weight for state in states])

        def along(axis: np.ndarray) -> list[float]:
            moved = self._start(mode.theta + _STEP * axis)
            return [State.at(moved.conditional, moved.gaussian, s.z).weight for s in states]

        ends = self._search.marginal.each(along, list(mode.root.T))
        slopes = (np.reshape(ends, (-1, len(states))) - weights).T / _STEP
        # A draw at the very edge of the likelihood's support may fall off it.
        slopes = slopes[np.isfinite(slopes).all(axis=1)] + _STEP / 2
        return slopes - self._found.gradient @ mode.root

    def _latent_error(self, states: list[State]) -> float:
        """Average the remainder, which gives z's mean, as the whole force averages to zero."""
        conditional, gaussian = self._state.conditional, self._state.gaussian
        remainders = np.array([state.remainder(state.z) for state in states])
        mean = self._found.expansion.x
        mean = mean + skew_shift(
            self._search.marginal.expanded, conditional, gaussian, mean, self._rng, 64
        )
        gap, error = _mean_and_error(gaussian.color(remainders) + (gaussian.mean - mean))
        # Among thousands of latents, some stray by several standard errors.
        excess = np.abs(gap) - np.sqrt(2 * np.log(len(gap) + 1)) * error
        noise = gaussian.color(self._rng.standard_normal((4, len(gap))))
        if np.all(excess < 0.01 * np.abs(noise).max(axis=0)):
            return 0.0
        pattern = conditional.hessian.pattern
        variances = gaussian.covariance(conditional.threads)[pattern.rows == pattern.indices]
        return float(np.max(excess[variances > 0] / np.sqrt(variances[variances > 0]), initial=0.0))


def _shrunk(draws: np.ndarray) -> np.ndarray:
    """Average rows, and keep of each mean only what stands out from its noise."""
    mean, error = _mean_and_error(draws)
    return np.nan_to_num(mean * np.maximum(1 - (error / mean) ** 2, 0.0))


def _mean_and_error(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average rows, with a standard error from batches, as they come from a chain."""
    batches = [batch.mean(axis=0) for batch in np.array_split(draws, np.clip(len(draws), 1, 12))]
    return draws.mean(axis=0), np.std(batches, axis=0, ddof=1) / np.sqrt(len(batches))
