"""Estimate the approximation's error, against the model's own log-density.

A short exact chain of z runs at the mode of θ. The slope of the exact marginal is the chain's
average slope of the weight in θ. Its difference from the approximate marginal's slope, times the
covariance, is how far the hyperparameters are off. The chain also shows how far the latents are.
Where the difference of slopes is small but clear, it is added to the marginal.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_spde._runtime.memory import row_groups
from pymc_spde.inference.fit.chains import Chains, forces_at, weights_of
from pymc_spde.inference.fit.misfit import Misfit, measure_misfit
from pymc_spde.inference.fit.monte_carlo import MonteCarlo, measure_monte_carlo
from pymc_spde.inference.hyper.integral import Integral
from pymc_spde.inference.hyper.search import Search
from pymc_spde.inference.latent.conditional import Expansion
from pymc_spde.inference.latent.laplace import skew_shift
from pymc_spde.inference.latent.marginal import Each, Marginal
from pymc_spde.linalg import NotPositiveDefiniteError

# A few draws clear most models. Otherwise the chain goes on in these rounds, until the error is
# known to be small, or large, or to within a standard error of _PRECISE.
_BURN_IN, _FEW, _ROUNDS = 8, 12, (48, 96, *[192] * 14)
# A round is cut short if its draws would hold more values than this.
_ROUND_VALUES = 30_000_000
# In standard deviations: harmless, harmful, and fine enough to tell those apart.
_SMALL, _LARGE, _PRECISE = 0.12, 0.5, 0.04
# One slope can mend an error up to this size. A larger one is left as it is, and gets a warning.
_MENDABLE = 0.25
# The step in θ, in standard deviations. Both ends share z, so it can be short. An iterative
# solver's tolerance needs the second.
_STEP, _ITERATIVE_STEP = 0.02, 0.1


@dataclass(frozen=True)
class Errors:
    """The largest error of a hyperparameter's mean and of a latent's, in standard deviations.

    A failed check gives infinity. ``slope`` is what the log marginal lacks, along the mode's axes.
    """

    hyperparameters: float
    latents: float
    misfit: Misfit
    monte_carlo: MonteCarlo
    slope: np.ndarray | None = None


def estimate_errors(
    search: Search, rng: np.random.Generator, each: Each, checks_hyperparameters: bool
) -> Errors:
    """Compare the approximation with the model, at the heaviest mode."""
    monte_carlo = measure_monte_carlo(search, rng, each)
    try:
        return _Comparison(search, monte_carlo, rng, each).errors(checks_hyperparameters)
    except NotPositiveDefiniteError:
        return Errors(np.inf, np.inf, Misfit(), monte_carlo)


def mended(found: Integral, errors: Errors) -> Integral:
    """Reweight the values, for the level and the slope that the log marginal lacked."""
    found = replace(found, log_weights=found.log_weights + errors.monte_carlo.level)
    # Both slopes hold the bias of few probes, so they must not be added.
    slope = errors.slope if errors.monte_carlo.slope is None else errors.monte_carlo.slope
    if slope is None:
        return found
    # The slope was measured at the mode, so it is not carried far.
    white = np.clip(found.search.modes[0].standardised(found.thetas), -3, 3)
    gains = white @ slope * (found.search.nearest(found.thetas) == 0)
    gains -= special.logsumexp(gains, b=special.softmax(found.log_weights))
    return replace(found, log_weights=found.log_weights + gains)


def _weights(marginal: Marginal, theta: np.ndarray, start: Expansion, z: np.ndarray) -> np.ndarray:
    conditional = marginal.at(theta)
    gaussian, parts = conditional.gaussian(start), row_groups(*z.shape)
    return np.concatenate([weights_of(conditional, gaussian, z[p].astype(float)) for p in parts])


class _Comparison:
    def __init__(
        self, search: Search, monte_carlo: MonteCarlo, rng: np.random.Generator, each: Each
    ) -> None:
        self._monte_carlo = monte_carlo
        marginal, mode = search.marginal, search.modes[0]
        self._marginal, self._mode, self._rng, self._each = marginal, mode, rng, each
        self._found = found = mode.probes[0]
        start, conditional = mode.warm_start(found.theta), marginal.at(found.theta)
        gaussian, x = conditional.gaussian(start), found.expansion.x
        # Where ``draws`` centres the latents.
        self._mean = x + skew_shift(marginal.expanded, conditional, gaussian, x, rng, 64)
        self._misfit = measure_misfit(conditional, gaussian.centred(self._mean), found.value, rng)
        self._chains = Chains(conditional, gaussian, self._misfit, rng)

    def errors(self, checks_hyperparameters: bool) -> Errors:
        """Run the chain for as long as the answer is in doubt."""
        chains, is_gaussian = self._chains, self._marginal.model.is_gaussian
        z, weights = chains.draws(*((0, 3) if is_gaussian else (_BURN_IN, _FEW)))
        hyper, slope = np.nan, None
        if checks_hyperparameters and len(self._mode.theta):
            slopes = self._missed_slopes(z, weights)
            # One chain's first few draws are too near its start to be kept.
            rounds = [slopes] if chains.width > 1 else []
            to_shifts = self._mode.root.T / self._mode.sds
            for length in _ROUNDS:
                mean, error = _mean_and_error(slopes @ to_shifts)
                is_open = (np.abs(mean) + 2 * error > _SMALL) & (error > _PRECISE * bool(rounds))
                if not is_open.any() or (rounds and np.any(np.abs(mean) - 2 * error > _LARGE)):
                    break
                count = min(length, max(chains.width, _ROUND_VALUES // z.shape[1]))
                z, weights = chains.draws(0 if rounds else 4 * _BURN_IN, count)
                rounds.append(self._missed_slopes(z, weights))
                slopes = np.concatenate(rounds)
            mean, error = _mean_and_error(slopes @ to_shifts)
            hyper = float(np.fmin(np.sqrt(np.max(mean**2 - error**2, initial=0.0)), np.inf))
            slope = _shrunk(slopes) if rounds and hyper <= _MENDABLE else None
        # Moved draws keep of the Gaussian's error what they remember, and it may be a whole sd.
        latents = self._misfit.memory**2 if self._misfit.is_harmful else self._latent_error(z)
        return Errors(
            hyper, float(np.fmin(latents, np.inf)), self._misfit, self._monte_carlo, slope
        )

    def _missed_slopes(self, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each draw, estimate the exact slope less the approximate, along the mode's axes."""
        mode = self._mode
        step = _ITERATIVE_STEP if self._marginal.hessian.solver.probes else _STEP
        thetas = self._found.theta + step * mode.root.T
        ends = self._each(_weights, self._marginal, [(t, mode.warm_start(t), z) for t in thetas])
        slopes = (np.array(ends) - weights).T / step
        # A draw at the very edge of the likelihood's support may fall off it.
        slopes = slopes[np.isfinite(slopes).all(axis=1)] + step / 2
        return slopes - self._monte_carlo.own_slope

    def _latent_error(self, z: np.ndarray) -> float:
        """Average the remainder, which gives z's mean, as the whole force averages to zero."""
        gaussian, z = self._chains.gaussian, z.astype(float)
        forces = forces_at(self._chains.conditional, gaussian, z)
        remainders = gaussian.pull_back(_batch_means(forces), plus=_batch_means(z))
        gap, error = _mean_and_error(gaussian.color(remainders) + (gaussian.mean - self._mean))
        # Among thousands of latents, some stray by several standard errors.
        excess = np.abs(gap) - np.sqrt(2 * np.log(len(gap) + 1)) * error
        noise = gaussian.color(self._rng.standard_normal((4, len(gap))))
        if np.all(excess < 0.01 * np.abs(noise).max(axis=0)):
            return 0.0
        variances = self._marginal.hessian.solver.variances(gaussian)
        return float(np.max(excess[variances > 0] / np.sqrt(variances[variances > 0]), initial=0.0))


def _shrunk(draws: np.ndarray) -> np.ndarray:
    """Average rows, and keep of each mean only what stands out from its noise."""
    mean, error = _mean_and_error(draws)
    return np.nan_to_num(mean * np.maximum(1 - (error / mean) ** 2, 0.0))


def _mean_and_error(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average rows, with a standard error from batches, as they come from a chain."""
    batches = _batch_means(draws)
    return draws.mean(axis=0), np.std(batches, axis=0, ddof=1) / np.sqrt(len(batches))


def _batch_means(draws: np.ndarray) -> np.ndarray:
    return np.array(
        [rows.mean(axis=0) for rows in np.array_split(draws, np.clip(len(draws), 1, 12))]
    )
