"""The marginal density of the hyperparameters, by the best method that the model allows."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_spde._runtime.crew import Crew, Item, Result
from pymc_spde.inference.latent.conditional import Approximation, Conditional, Expansion
from pymc_spde.inference.latent.gradient import marginal_gradient
from pymc_spde.inference.latent.hessian import Hessian
from pymc_spde.inference.latent.laplace import at_mode, skew_shift
from pymc_spde.inference.latent.sites import Sites
from pymc_spde.inference.latent.sweeps import recentred, rematched, settle
from pymc_spde.inference.structure.groups import Kind
from pymc_spde.inference.structure.programs import Arrays
from pymc_spde.linalg import NotPositiveDefiniteError

# Laplace's value errs by the distance from the mode, where that of sites errs by its square.
_MODE_TOLERANCE = 1e-2
# The probes are the same at every θ, so that their noise does not disturb its moves.
_SKEW_PROBES = 12
# Work that costs less than this is done before a second process would have started on it.
_WORTH_SHARING = 1e8
# Below this cost the selected inverse is a small part of a sweep, and is always computed.
_WORTH_TRUSTING = 3e7


@dataclass(frozen=True, eq=False)
class Estimate:
    """The marginal at one θ. Its value is −inf if there is no approximation there.

    Attributes
    ----------
    expansion
        The best quadratics known, with the latents' mean.
    distance
        How far the sweeps stopped from their fixed point: see ``Sweep``.
    approx
        The last Gaussian, with the latents' best mean. It holds a factor, so it is not kept long.
    """

    theta: np.ndarray
    value: float
    expansion: Expansion
    gradient: np.ndarray | None = None
    distance: float = 0.0
    approx: Approximation | None = None


class Marginal:
    """Evaluates the marginal, and counts the work for a progress bar.

    Parameters
    ----------
    hessian : Hessian
    others : list of ndarray
        The values of the variables that PyMC's steps update.
    has_sites : bool
        False leaves everything to Laplace's method.
    tick : callable
        Called at each evaluation in this process, with the number of processes at work.
    cores : int
    crew : Crew, optional
        An open one spares ``each`` most of its forks.
    """

    def __init__(
        self,
        hessian: Hessian,
        others: Arrays = (),
        has_sites: bool = True,
        tick: Callable[[int], None] = lambda count: None,
        cores: int = 1,
        crew: Crew | None = None,
    ) -> None:
        self.hessian, self.model, self.others = hessian, hessian.model, others
        self._tick, self._cores, self.at_work, self._owner = tick, cores, 1, os.getpid()
        groups, self.factorisations = self.model.groups, 0
        self.sites = [Sites(terms) for terms in groups if has_sites and terms.kind == Kind.SITES]
        # Those that are under Laplace's method.
        self.expanded = [t for t in groups[len(self.sites) :] if t.kind != Kind.QUADRATIC]
        self._crew = crew or Crew()
        self._crew.hold(self, hessian, self.model)

    def without_sites(self) -> "Marginal":
        """Return the marginal by Laplace's method alone."""
        plain = Marginal(self.hessian, self.others, False, self._tick, self._cores, self._crew)
        plain.factorisations = self.factorisations
        return plain

    def at(self, theta: np.ndarray) -> Conditional:
        """Fix the hyperparameters."""
        # Chains, and the processes of ``each``, fill the cores themselves.
        is_alone = os.getpid() == self._owner and self.at_work == 1
        return Conditional(self.hessian, theta, self.others, self._cores if is_alone else 1)

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Map a function that makes an approximation or more, on all the cores."""
        if self.at_work > 1 or len(items) * self.hessian.cost < _WORTH_SHARING:
            return [function(item) for item in items]

        def counted(item: Item) -> tuple[Result, int]:
            before = self.factorisations
            return function(item), self.factorisations - before

        known, self.at_work = self.factorisations, min(self._cores, len(items))
        try:
            found = self._crew.map(counted, items, self.at_work)
        finally:
            self.at_work = 1
        self.factorisations = known + sum(count for _, count in found)
        return [result for result, _ in found]

    def __call__(
        self, theta: np.ndarray, start: Expansion, tolerance: float, with_gradient: bool = False
    ) -> Estimate:
        """Approximate from a first guess. The gradient is rough if any terms are ``expanded``."""
        if os.getpid() == self._owner:
            self._tick(self.at_work)
        conditional = self.at(theta)
        tolerance *= _MODE_TOLERANCE if self.expanded else 1.0
        try:
            method = self._by_sweeps if self.sites else self._at_mode
            estimate = method(conditional, start, tolerance, with_gradient)
        except NotPositiveDefiniteError:
            estimate = Estimate(theta, -np.inf, start)
        self.factorisations += conditional.factorisations
        is_finite = estimate.gradient is None or np.isfinite(estimate.gradient).all()
        return (
            estimate if is_finite and estimate.value < np.inf else Estimate(theta, -np.inf, start)
        )

    def with_skew(self, estimate: Estimate) -> Estimate:
        """Add the shift from the mode to the mean, if any terms are under Laplace's method."""
        if not self.expanded or estimate.approx is None:
            return estimate
        expansion, rng = estimate.expansion, np.random.default_rng(0)
        given = (
            self.at(estimate.theta),
            estimate.approx.gaussian,
            expansion.x,
            rng,
            _SKEW_PROBES,
        )
        return replace(
            estimate, expansion=replace(expansion, skew=skew_shift(self.expanded, *given))
        )

    def _by_sweeps(
        self, conditional: Conditional, start: Expansion, tolerance: float, with_gradient: bool
    ) -> Estimate:
        trusts_spread = not with_gradient and self.hessian.cost > _WORTH_TRUSTING
        # The gradient errs by the root of the distance, so it needs the better start.
        if with_gradient and tolerance < np.inf:
            start = rematched(conditional, self.sites, start)
        done, gradient = settle(conditional, self.sites, start, tolerance, trusts_spread), None
        if with_gradient:
            gradient = marginal_gradient(
                conditional, done.approx, done.spread, done.tilted, done.mean
            )
        done.approx.gaussian.mean, expansion = done.mean, recentred(conditional, done)
        return Estimate(
            conditional.theta, done.value, expansion, gradient, done.distance, done.approx
        )

    def _at_mode(
        self, conditional: Conditional, start: Expansion, tolerance: float, with_gradient: bool
    ) -> Estimate:
        if self.model.is_gaussian or tolerance == np.inf:
            approx = conditional.approximate(start)
        else:
            approx = at_mode(conditional, start.x, tolerance)
        mean, gradient = approx.gaussian.mean, None
        value = conditional.logp(mean) - approx.gaussian.log_height
        if with_gradient and value > -np.inf:
            spread = self.hessian.spread(approx.gaussian, approx.design, conditional.threads)
            gradient = marginal_gradient(conditional, approx, spread, [], mean)
        expansion = Expansion(mean)
        if self.expanded:
            expansion = Expansion(mean, conditional.predictor(mean)[: self.expanded[-1].rows.stop])
        return Estimate(conditional.theta, value, expansion, gradient, 0.0, approx)
