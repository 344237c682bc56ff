"""What a chain knows of the marginal of θ before it starts, and its Gaussian at any θ."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from pymc_spde.inference.hyper.integration import MANY, integrate
from pymc_spde.inference.hyper.mixture import Mixture
from pymc_spde.inference.hyper.search import Search, find_modes
from pymc_spde.inference.latent.conditional import Conditional
from pymc_spde.inference.latent.gaussian import Gaussian
from pymc_spde.inference.latent.hessian import Hessian
from pymc_spde.inference.latent.marginal import Marginal
from pymc_spde.inference.mcmc.interpolation import InterpolatedFactor, interpolate, reach_by_trials
from pymc_spde.inference.plan import Plan
from pymc_spde.inference.sharing import Pool
from pymc_spde.inference.structure.parts import Position
from pymc_spde.inference.structure.programs import Arrays
from pymc_spde.linalg import Factor

# A proposal need not be exact, so the marginal gets few values for each hyperparameter.
# Interpolation needs a curved warm start, which takes the least of these.
_LEAST_VALUES, _MOST_VALUES = 8, 48
# More values in all would take as long as the chains.
_BUDGET = 512
# Many values follow the gradient if weighting them left their intervals more error than this.
_EXPLORED = 0.035
# Leaving out the Newton step saves less than leaving out a factorisation, so its error counts more.
_CAUTION = 4.0


@dataclass(frozen=True, eq=False)
class Guide:
    """It only steers: a poor one costs speed, and never correctness.

    Attributes
    ----------
    proposal
        A mixture that follows the marginal, if that was explored.
    knows_tails
        Whether the marginal was found to have no long tail.
    factors
        They spare the chain its factorisations, near the heaviest mode.
    steady
        Within so many standard deviations of it, the warm start's mean needs no Newton step either.
    """

    search: Search
    plan: Plan
    proposal: Mixture | None = None
    knows_tails: bool = False
    factors: InterpolatedFactor | None = None
    steady: float = 0.0

    @staticmethod
    def shared(hessian: Hessian, plan: Plan, forks: bool = False) -> Guide:
        """Prepare once for all chains, for a model with no variables under PyMC's steps."""
        # A fixed seed makes the draws depend on the chains' seeds alone.
        model, marginal, rng = hessian.model, Marginal(hessian), np.random.default_rng(0)
        pool = Pool([marginal], [plan], forks)
        with pool.working():
            given = model.start, model.start_x, rng, plan.newton_steps
            guide = Guide(search := find_modes(marginal, *given, each=pool.each), plan)
            if model.theta.size and not plan.gradient_moves:
                least = _LEAST_VALUES * model.theta.size
                budget = min(_MOST_VALUES * model.theta.size, _BUDGET)
                found = integrate(search, budget, rng, pool.each, least * plan.interpolated_factors)
                # Laplace's marginal is too rough to rule a tail out.
                has_tails = search.marginal.expanded or any(m.tails for m in found.search.modes)
                modes = [replace(mode, probes=()) for mode in found.search.modes]
                is_known = found.evaluations < budget and not has_tails
                if model.theta.size > MANY and not found.interval_error < _EXPLORED:
                    plan = replace(plan, gradient_moves=True)
                guide = Guide(replace(search, modes=modes), plan, found.proposal, is_known)
        return guide.with_factors(rng) if plan.interpolated_factors else guide

    @staticmethod
    def given(
        hessian: Hessian, plan: Plan, start: Position, others: Arrays, rng: np.random.Generator
    ) -> Guide:
        """Prepare at values of the other variables, with no sites, which would not follow them."""
        marginal = Marginal(hessian, others, has_sites=False)
        plan = replace(plan, gradient_moves=plan.gradient_moves or len(start[0]) > MANY)
        return Guide(find_modes(marginal, *start, rng, plan.newton_steps), plan)

    def gaussian(self, conditional: Conditional) -> Gaussian:
        """Approximate the latents from the warm start, with at most one factorisation."""
        theta, top = conditional.theta, self.search.modes[0]
        factor = None if self.factors is None else self.factors(theta)
        if factor is not None and top.distance(theta) < self.steady:
            return Gaussian.of(top.warm_start.mean(theta), factor, conditional.model.constraints)
        return conditional.gaussian(self.search.warm_start(theta), factor)

    def with_factors(self, rng: np.random.Generator) -> Guide:
        """Return a guide that interpolates its factors, if they allow it."""
        marginal, (top, *lesser) = self.search.marginal, self.search.modes

        def factor_at(theta: np.ndarray) -> Factor:
            return cast(Factor, self.gaussian(marginal.at(theta)).factor)

        factors = interpolate(factor_at, top.theta, top.root, rng)
        if factors is None or marginal.hessian.has_wide_rows or lesser:
            return replace(self, factors=factors)

        def step_at(theta: np.ndarray) -> float:
            approx = marginal.at(theta).approximate(top.warm_start(theta), factors(theta))
            return _CAUTION * float(np.linalg.norm(approx.step))

        steady = reach_by_trials(step_at, top.theta, top.root, rng)
        return replace(self, factors=factors, steady=steady)
