"""One chain of the block sampler, for one independent part of a model.

Moving θ alone would hardly get anywhere, as the latents pin it down. So they move in one block
(Knorr-Held and Rue 2002): the latents keep their standardised value z, and follow θ.
"""

import contextlib
from dataclasses import replace
from statistics import fmean

import numpy as np
from pymc.exceptions import SamplingError

from pymc_spde.inference.latent.conditional import Conditional
from pymc_spde.inference.latent.dynamics import acceptance
from pymc_spde.inference.latent.state import LatentMove, State
from pymc_spde.inference.mcmc.guide import Guide
from pymc_spde.inference.mcmc.proposals import Move, Proposals
from pymc_spde.inference.structure.programs import Arrays
from pymc_spde.linalg import NotPositiveDefiniteError

# A chain tries to start at these distances from a mode, in standard deviations. They are many, as
# rounding can spoil most factorisations there.
_START_SCALES = (1.0, 0.3, 0.1, 0.0, *(1.0, 0.3, 2.0) * 20)
# When PyMC's steps move other variables, the search is repeated after these tuning iterations.
_REPEAT_SEARCH = (20, 60, 150)
# The proposals are fitted anew after this many tuning iterations, and each time that doubles.
_FIRST_REFIT = 50
# In a tail, an iteration tries so many extra moves. About half cost a factorisation.
_TAIL_MOVES = 5


class Chain:
    """Alternates moves of θ with z fixed, and of z with θ fixed.

    Every move is accepted by the model's own log-density, so a poor approximation costs speed and
    never correctness. After tuning, the approximation depends only on θ and the other variables.
    """

    def __init__(self, guide: Guide, rng: np.random.Generator) -> None:
        self.hessian, self.rng, self._tuned = guide.search.marginal.hessian, rng, 0
        self.latent_move = LatentMove(may_be_stiff=bool(guide.search.marginal.expanded))
        self._restart(guide)

    def _restart(self, guide: Guide) -> None:
        """Start near any of the modes, so that R-hat can show if the chains stay apart."""
        search, rng = guide.search, self.rng
        mode = search.modes[rng.integers(len(search.modes))]
        for scale in _START_SCALES:
            theta = mode.theta + scale * mode.root @ rng.standard_normal(len(mode.theta))
            conditional = search.marginal.at(theta)
            with contextlib.suppress(NotPositiveDefiniteError):
                gaussian = guide.gaussian(conditional)
                if np.isfinite((state := State.drawn(conditional, gaussian, rng)).weight):
                    self.guide, self.state = guide, state
                    self.proposals = Proposals(guide)
                    return
        raise SamplingError(
            "The log-density is not finite near the mode of the hyperparameters, which may lie on "
            "the edge of what the model allows. Give them priors that keep away from that edge."
        )

    def move_to(self, theta: np.ndarray, x: np.ndarray, others: Arrays) -> bool:
        """Take up a point that another step has changed. Tell whether the chain can leave it."""
        # Finding z takes the matrix itself, and not only a factor.
        self.guide = replace(self.guide, factors=None)
        conditional = Conditional(self.hessian, theta, others)
        try:
            gaussian = self.guide.gaussian(conditional)
        except NotPositiveDefiniteError:
            return False
        unused = self.rng.standard_normal(len(x))
        z = gaussian.whiten(x) + unused - gaussian.free(unused)
        self.state = State(conditional, gaussian, z, x, conditional.logp(x))
        return bool(np.isfinite(z).all())

    def advance(self, is_tuning: bool) -> tuple[float, float, float]:
        """Make one iteration. Return the acceptance of θ and of z, and the share of θ that failed.

        A proposal fails if the model allows it, but its approximation cannot be factorised.
        """
        moves: list[tuple[float, bool]] = []
        for _ in range(self.proposals.attempts):
            if moves and self.guide.search.marginal.expanded:
                # Without sites the Gaussian fits less well, and z itself holds θ back.
                self.state, _ = self.latent_move(self.state, self.rng)
            moves.append(self._move_theta(is_tuning))
        hyper_rate, failed = map(fmean, zip(*moves, strict=True)) if moves else (np.nan, 0.0)
        if self.proposals.is_in_tail(self.state.conditional.theta):
            for _ in range(_TAIL_MOVES):
                if move := self.proposals.within_tail(self.state.conditional.theta, self.rng):
                    self._try(move)
        self.state, latent_rate = self.latent_move(self.state, self.rng)
        if is_tuning:
            self._tuned += 1
            self.latent_move.learn(latent_rate)
            rounds, extra = divmod(self._tuned, _FIRST_REFIT)
            if self.state.conditional.others and self._tuned in _REPEAT_SEARCH:
                self._repeat_search()
            elif not extra and rounds.bit_count() == 1:
                self.refit()
        return hyper_rate, latent_rate, failed

    def refit(self) -> None:
        """Fit the proposals to the moves so far. If that fails, the old ones are still valid."""
        with contextlib.suppress(np.linalg.LinAlgError):
            self.proposals.refit()

    def _repeat_search(self) -> None:
        start, others = (self.state.conditional.theta, self.state.x), self.state.conditional.others
        with contextlib.suppress(np.linalg.LinAlgError, SamplingError):
            self._restart(Guide.given(self.hessian, self.guide.plan, start, others, self.rng))

    def _move_theta(self, is_tuning: bool) -> tuple[float, bool]:
        theta, others = self.state.conditional.theta, self.state.conditional.others
        move = self.proposals.propose(theta, others, self.rng)
        probability, has_failed = self._try(move)
        if is_tuning:
            self.proposals.learn(theta, move, probability)
        return probability, has_failed

    def _try(self, move: Move) -> tuple[float, bool]:
        """Accept a move or not. Return its probability, and whether its factorisation failed."""
        state = self.state
        conditional = Conditional(self.hessian, move.theta, state.conditional.others)
        try:
            proposed = State.at(conditional, self.guide.gaussian(conditional), state.z)
        except NotPositiveDefiniteError:
            return 0.0, conditional.logp(state.x) > -np.inf
        probability = acceptance(proposed.weight - state.weight + move.correction)
        self.state = proposed if self.rng.random() < probability else state
        return probability, False
