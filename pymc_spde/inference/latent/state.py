"""A chain's position in the coordinates (θ, z), and the move of z."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_spde.inference.latent.conditional import Conditional
from pymc_spde.inference.latent.dynamics import Dynamics, acceptance
from pymc_spde.inference.latent.gaussian import Gaussian

# An impulse costs a small part of a factorisation, so it pays to be accepted often.
_TARGET_ACCEPTANCE, _MAX_STEPS, _SHORT_SHARE = 0.89, 24, 0.04
# Terms without sites, such as totals, can be far stiffer at some θ than where the step was tuned.
_FINE_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class State:
    """The latents x = mean(θ) + color(z). The posterior of (θ, z) is N(z; 0, I) exp(weight)."""

    conditional: Conditional
    gaussian: Gaussian
    z: np.ndarray
    x: np.ndarray
    logp: float

    @staticmethod
    def at(conditional: Conditional, gaussian: Gaussian, z: np.ndarray) -> State:
        """Evaluate the model at the latents that z gives."""
        x = gaussian.mean + gaussian.color(z)
        return State(conditional, gaussian, z, x, conditional.logp(x))

    @staticmethod
    def drawn(conditional: Conditional, gaussian: Gaussian, rng: np.random.Generator) -> State:
        """Start from a draw of the Gaussian."""
        return State.near(conditional, gaussian, rng.standard_normal(len(gaussian.mean)))

    @staticmethod
    def near(conditional: Conditional, gaussian: Gaussian, z: np.ndarray) -> State:
        """Start from z, or nearer to the mean if the model all but rules that out."""
        centre, state = (State.at(conditional, gaussian, scale * z) for scale in (0.0, 1.0))
        while state.weight < centre.weight - 10 - 0.01 * len(z):
            state = State.at(conditional, gaussian, state.z / 2)
        return state

    @cached_property
    def weight(self) -> float:
        """The model's log-density over the approximation's, which holds the map's Jacobian."""
        return self.logp - self.gaussian.logp(self.z)

    def remainder(self, z: np.ndarray) -> np.ndarray:
        """Return the gradient of the weight, at any z."""
        gaussian = self.gaussian
        force = self.conditional.force(gaussian.mean + gaussian.color(z))
        return gaussian.pull_back(force, plus=z)


class LatentMove(Dynamics):
    """Moves z with θ fixed, which needs no factorisation."""

    def __init__(self, may_be_stiff: bool = False) -> None:
        super().__init__(_TARGET_ACCEPTANCE, _MAX_STEPS, _SHORT_SHARE, _FINE_SHARE * may_be_stiff)

    def __call__(self, state: State, rng: np.random.Generator) -> tuple[State, float]:
        """Return the next state, and the acceptance probability."""
        if state.conditional.model.is_gaussian:
            z, growth = rng.standard_normal(len(state.z)), 0.0
        else:
            z, growth = self.travel(state.z, state.remainder, rng)
        proposed = State.at(state.conditional, state.gaussian, z)
        probability = acceptance(proposed.weight - state.weight - growth)
        return proposed if rng.random() < probability else state, probability
