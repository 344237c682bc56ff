"""Hamiltonian dynamics for a target that is nearly standard normal (Shahbaba et al. 2014).

The normal part is a rotation, which is made exactly, and the remainder gives a few impulses. Any
remainder that depends on the position alone keeps the move reversible, even a rough one.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import drot

# Going past a quarter makes up for the rejected moves in the means, and costs the variances 10%.
_TURN = 0.6 * math.pi
# A fine move has so many times the steps, and is stable at the square of that times the stiffness.
_FINER = 4
# The nudges of the step size shrink by this power, so that it is steady after 200 of them.
_SETTLING = 0.85


def acceptance(log_ratio: float) -> float:
    """Return the Metropolis probability, which is zero for NaN."""
    return math.exp(min(log_ratio, 0.0)) if log_ratio == log_ratio else 0.0


class Dynamics:
    """Turns a little past the quarter that would take a normal target to an independent draw.

    A ``short_share`` of the moves go less far, which lets the chain out of a stiff corner. A
    ``fine_share`` go the whole way in smaller steps, for targets whose stiff parts are large.
    """

    def __init__(
        self, target_acceptance: float, max_steps: int, short_share: float, fine_share: float = 0.0
    ) -> None:
        self._target, self.max_steps = target_acceptance, max_steps
        self._short_share, self._fine_share, self._was_fine = short_share, fine_share, False
        self.step_size, self._updates, self.last_steps = _TURN / 2, 0, 0

    def travel(
        self, z: np.ndarray, remainder: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """Return the end point, and the growth of ½(|z|² + |momentum|²), for z or each row."""
        # Rounding at random keeps the acceptance smooth in the step size. Otherwise tuning hovers
        # between two counts, and may end on one that is seldom accepted.
        wanted = math.floor(_TURN / self.step_size + rng.random())
        self._was_fine = self._fine_share > 0 and rng.random() < self._fine_share
        wanted *= _FINER if self._was_fine else 1
        self.last_steps = steps = min(wanted, self.max_steps)
        # Varying the angle breaks resonances.
        shrink = rng.uniform(0.9, 1.1) * (0.4 if rng.random() < self._short_share else 1.0)
        angle = _TURN / wanted * shrink
        z, momentum, growth = *_rotate(z, rng.standard_normal(z.shape), angle / 2), 0.0
        for left in range(steps, 0, -1):
            impulse = angle * remainder(z)
            growth += np.vecdot(impulse, momentum) + np.vecdot(impulse, impulse) / 2
            if not np.isfinite(growth).all():
                return z, np.inf
            momentum = np.add(impulse, momentum, out=impulse)
            z, momentum = _rotate(z, momentum, angle if left > 1 else angle / 2)
        return z, growth

    def learn(self, probability: float) -> None:
        """Nudge the step size towards the target acceptance."""
        if self._was_fine:
            return
        self._updates += 1
        change = 2 * (probability - self._target) / (self._updates + 4) ** _SETTLING
        self.step_size = min(self.step_size * math.exp(change), _TURN)


def _rotate(z: np.ndarray, momentum: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """Return new values of both. This overwrites the momentum."""
    both = drot(z.ravel(), momentum.ravel(), math.cos(angle), math.sin(angle), overwrite_y=True)
    return both[0].reshape(z.shape), both[1].reshape(z.shape)
