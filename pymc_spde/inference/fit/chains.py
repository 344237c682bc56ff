"""Exact draws of z at one θ, from as many chains as the solver can move for the price of one."""

import numpy as np

from pymc_spde.inference.fit.misfit import Misfit
from pymc_spde.inference.latent.conditional import Conditional
from pymc_spde.inference.latent.dynamics import acceptance
from pymc_spde.inference.latent.gaussian import Gaussian
from pymc_spde.inference.latent.state import LatentMove, State

# An accepted move leaves a tenth of a variance's error. So chains that start from a good Gaussian
# have forgotten it at the next move after so many.
_FORGETTING = 2.0


def weights_of(conditional: Conditional, gaussian: Gaussian, z: np.ndarray) -> np.ndarray:
    """Return ``State.weight`` for each row of z."""
    pairs = zip(z, gaussian.color(z), strict=True)
    return np.array([conditional.logp(gaussian.mean + x) - gaussian.logp(row) for row, x in pairs])


def forces_at(conditional: Conditional, gaussian: Gaussian, z: np.ndarray) -> np.ndarray:
    """Return the log-density's gradient at the x that each row of z gives."""
    rows = gaussian.color(z)
    for row in rows:
        row[:] = conditional.force(gaussian.mean + row)
    return rows


class Chains:
    """Chains that move side by side. Where the Gaussian is poor there is one, which runs long.

    Attributes
    ----------
    width
        How many there are.
    """

    def __init__(
        self, conditional: Conditional, gaussian: Gaussian, misfit: Misfit, rng: np.random.Generator
    ) -> None:
        self.conditional, self.gaussian, self._rng = conditional, gaussian, rng
        self._move, self._learns = LatentMove(), not misfit.is_harmful
        self.width, self._accepted = conditional.hessian.solver.at_once, 0.0
        if misfit.is_harmful:
            self._move, self.width = misfit.move(), 1
        first = State.drawn(conditional, gaussian, rng)
        self._z = np.vstack([first.z, rng.standard_normal((self.width - 1, len(first.z)))])
        self._weights = weights_of(conditional, gaussian, self._z)
        is_stuck = ~(self._weights > first.weight - 10 - 0.01 * len(first.z))
        self._z[is_stuck], self._weights[is_stuck] = first.z, first.weight

    def draws(self, burn_in: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return at least ``count`` rows of z, in single precision, and their weights."""
        for _ in range(burn_in):
            if self.width > 1 and self._accepted >= _FORGETTING:
                break
            probability = self._advance()
            if self._learns:
                self._move.learn(probability)
        shape = -(-count // self.width), self.width
        z, weights = np.empty((*shape, self._z.shape[1]), np.float32), np.empty(shape)
        for move in range(len(z)):
            self._advance()
            z[move], weights[move] = self._z, self._weights
        return z.reshape(weights.size, -1), weights.ravel()

    def _advance(self) -> float:
        """Move each chain once, and return the mean probability of acceptance."""
        conditional, gaussian, rng = self.conditional, self.gaussian, self._rng
        if conditional.model.is_gaussian:
            z, growth = rng.standard_normal(self._z.shape), 0.0
        else:
            z, growth = self._move.travel(self._z, self._remainder, rng)
        weights = weights_of(conditional, gaussian, z)
        chances = np.array([acceptance(gain) for gain in weights - self._weights - growth])
        is_taken = rng.random(self.width) < chances
        np.copyto(self._z, z, where=is_taken[:, None])
        self._weights[is_taken] = weights[is_taken]
        self._accepted += chances.mean()
        return float(chances.mean())

    def _remainder(self, z: np.ndarray) -> np.ndarray:
        return self.gaussian.pull_back(forces_at(self.conditional, self.gaussian, z), plus=z)
