"""Proposals for the hyperparameters, and what they learn during tuning.

The values are drawn at once from a mixture that is fitted to their marginal, which can follow a
ridge or a funnel. Many values that no mixture fits follow the marginal's gradient. Random walks
back up both.

A draw that lands in a tail which the mixture misses is hard to leave. So in the tails the chain
makes extra moves, which keep to the tails and can bring it to their inner edge.
"""

import math
from dataclasses import dataclass
from enum import Enum

import numpy as np

from pymc_spde.inference.hyper.hamiltonian import gradient_of
from pymc_spde.inference.hyper.mixture import Mixture
from pymc_spde.inference.hyper.mixture_fit import around_modes, fitted_proposal, moments
from pymc_spde.inference.latent.dynamics import Dynamics
from pymc_spde.inference.latent.marginal import Marginal
from pymc_spde.inference.mcmc.guide import Guide
from pymc_spde.inference.structure.programs import Arrays

# Each impulse costs a sweep, so there are few, and more rejections are borne than for the latents.
_TARGET_ACCEPTANCE, _MAX_STEPS = 0.75, 10
# A scale's logarithm often has a steep wall on one side.
_SHORT_SHARE = 0.15
# The explored proposal is kept alone if it is accepted this often. If not, the approximate
# marginal may be off, and one fitted to the chain takes half the share.
_GOOD_RATE = 0.55
# An iteration makes enough attempts, up to a limit, to expect this many to be accepted.
_ACCEPTED_PER_ITERATION, _MAX_ATTEMPTS = 0.78, 3
# With more, draws would alternate so firmly that variances suffer. It is odd, so θ has a partner.
_CANDIDATES = 3
# About the best for a random walk in a few dimensions.
_WALK_ACCEPTANCE = 0.3
# The tails begin so many standard deviations beyond the typical distance, and hold about 2%.
_TAIL_MARGIN = 1.4
# The sd of the logarithm by which an extra move scales the distance: about one sd of θ.
_STRETCH = 0.25


class Method(Enum):
    """How a value was proposed."""

    DRAW, WALK, GRADIENT, TAIL = range(4)


@dataclass(frozen=True, eq=False)
class Move:
    """A proposed θ, with log q(back) − log q(forth)."""

    theta: np.ndarray
    correction: float
    method: Method


class Proposals:
    """One chain's proposals for one part of the model.

    Attributes
    ----------
    attempts
        How many to make in an iteration.
    """

    def __init__(self, guide: Guide) -> None:
        search = guide.search
        self._search, top = search, search.modes[0]
        self._centre, self._root, size = top.theta, top.root, len(top.theta)
        self.attempts, self._follows_gradient = min(size, 1), guide.plan.gradient_moves and size > 0
        self._explored, self._mixture = guide.proposal, guide.proposal or around_modes(search)
        self._dynamics = Dynamics(_TARGET_ACCEPTANCE, _MAX_STEPS, _SHORT_SHARE)
        self._walk_share, self._log_walk_scale, self._walks = 0.05, 0.0, 0
        self._points: list[np.ndarray] = []
        self._weights: list[float] = []
        self._rates: list[float] = []
        self._knows_tails, self._drift = guide.knows_tails, np.zeros(size)
        if self._follows_gradient and search.marginal.expanded:
            # A rough gradient is shifted, so that it is right at the mode.
            self._drift = np.nan_to_num(self._gradient(top.theta, search.marginal.others))

    def propose(self, theta: np.ndarray, others: Arrays, rng: np.random.Generator) -> Move:
        """Propose a change."""
        chance = rng.random()
        if chance < self._walk_share:
            return Move(theta + self._walk(rng), 0.0, Method.WALK)
        # Only a draw can reach another mode.
        if self._follows_gradient and (len(self._search.modes) == 1 or chance < 0.75):
            return self._along_gradient(theta, others, rng)
        return self._opposite(theta, rng)

    def _opposite(self, theta: np.ndarray, rng: np.random.Generator) -> Move:
        """Rank θ among a few draws along a random line, and return the draw of the mirrored rank.

        This is ordered overrelaxation (Neal 1998). It is reversible for the mixture, as a plain
        draw is, and makes up for the rejected moves in the means.
        """
        draws = self._mixture.from_uniform(rng.random((_CANDIDATES, len(theta) + 2)))
        ahead = (draws - theta) @ np.linalg.solve(self._root.T, rng.standard_normal(len(theta)))
        rank = np.count_nonzero(ahead < 0)
        new = draws[ahead.argsort()[_CANDIDATES - rank - (2 * rank < _CANDIDATES)]]
        back, forth = self._mixture.logp(np.array([theta, new]))
        return Move(new, back - forth, Method.DRAW)

    def _walk(self, rng: np.random.Generator) -> np.ndarray:
        scale = 2.38 / np.sqrt(len(self._root)) * np.exp(self._log_walk_scale)
        return scale * self._root @ rng.standard_normal(len(self._root))

    def is_in_tail(self, theta: np.ndarray) -> bool:
        """Tell whether θ is far from every mode, where the proposals may not lead it back."""
        if self._follows_gradient or self._knows_tails or not len(theta):
            return False
        distances = [mode.distance(theta) for mode in self._search.modes[1:]]
        distances.append(float(np.linalg.norm(np.linalg.solve(self._root, theta - self._centre))))
        return min(distances) > len(theta) ** 0.5 + _TAIL_MARGIN

    def within_tail(self, theta: np.ndarray, rng: np.random.Generator) -> Move | None:
        """Propose a walk, or a move along the line through the centre. None if it would leave."""
        if rng.random() < 1 / 3:
            move = Move(theta + self._walk(rng) / 2, 0.0, Method.TAIL)
        else:
            stretch = _STRETCH * rng.standard_normal()
            new = self._centre + np.exp(stretch) * (theta - self._centre)
            move = Move(new, len(theta) * stretch, Method.TAIL)
        return move if self.is_in_tail(move.theta) else None

    def _gradient(self, theta: np.ndarray, others: Arrays) -> np.ndarray:
        marginal = self._search.marginal
        if others:
            marginal = Marginal(marginal.hessian, others, has_sites=False)
        return gradient_of(marginal, theta, self._search.warm_start(theta))

    def _along_gradient(self, theta: np.ndarray, others: Arrays, rng: np.random.Generator) -> Move:
        centre, root = self._centre, self._root

        def remainder(white: np.ndarray) -> np.ndarray:
            return (self._gradient(centre + root @ white, others) - self._drift) @ root + white

        start = np.linalg.solve(root, theta - centre)
        end, growth = self._dynamics.travel(start, remainder, rng)
        return Move(centre + root @ end, (end @ end - start @ start) / 2 - growth, Method.GRADIENT)

    def learn(self, theta: np.ndarray, move: Move, probability: float) -> None:
        """Note a move from θ, and the probability with which it was accepted."""
        self._points += [theta, move.theta]
        self._weights += [1 - probability, probability]
        if move.method == Method.WALK:
            self._walks += 1
            self._log_walk_scale += (probability - _WALK_ACCEPTANCE) / self._walks**0.6
            return
        self._rates.append(probability)
        if move.method == Method.GRADIENT:
            self._dynamics.learn(probability)

    def refit(self) -> None:
        """Fit to the moves so far, but for the first tenth."""
        if len(self._rates) < 30:
            return
        first = len(self._points) // 10
        points, weights = np.array(self._points[first:]), np.array(self._weights[first:])
        rate = float(np.mean(self._rates[len(self._rates) // 2 :]))
        # An independence sampler's draws are worth about this much each.
        worth, likely = max(rate / (2 - rate), 0.1), weights > 1e-6
        self._fit(points[likely], worth * weights[likely], rate)
        if not self._follows_gradient:
            self._walk_share = 0.05 if rate > 0.5 else 0.15 if rate > 0.25 else 0.4
            self.attempts = min(math.ceil(_ACCEPTED_PER_ITERATION / max(rate, 0.01)), _MAX_ATTEMPTS)

    def _fit(self, thetas: np.ndarray, counts: np.ndarray, rate: float) -> None:
        search = self._search
        if self._explored is None:
            self._mixture = fitted_proposal(search, thetas, counts)
        elif rate < _GOOD_RATE:
            self._knows_tails = False
            parts = [self._explored, fitted_proposal(search, thetas, counts)]
            self._mixture = Mixture.joined(parts, np.full(2, 0.5))
        own = search.nearest(thetas) == 0
        if counts[own].sum() > 1:
            strength = 2.0 * len(self._root)
            self._centre, self._root = moments(thetas[own], counts[own], self._root, strength)
