"""The marginal density of the hyperparameters, by the best method that the model allows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from pymc_spde.inference.latent.conditional import Approximation, Conditional, Expansion
from pymc_spde.inference.latent.gradient import marginal_gradient
from pymc_spde.inference.latent.hessian import Hessian
from pymc_spde.inference.latent.laplace import at_mode, skew_shift
from pymc_spde.inference.latent.sites import Sites
from pymc_spde.inference.latent.sweeps import recentred, rematched, settle
from pymc_spde.inference.structure.groups import Kind
from pymc_spde.inference.structure.programs import Arrays
from pymc_spde.linalg import NotPositiveDefiniteError

Result = TypeVar("Result")

# Laplace's value errs by the distance from the mode, where that of sites errs by its square.
_MODE_TOLERANCE = 1e-2
# The probes are the same at every θ, so that their noise does not disturb its moves.
_SKEW_PROBES = 12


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
    """Evaluates the marginal.

    Parameters
    ----------
    hessian : Hessian
    others : list of ndarray
        The values of the variables that PyMC's steps update.
    has_sites : bool
        False leaves everything to Laplace's method.

    Attributes
    ----------
    expanded
        The groups of terms that are under Laplace's method.
    """

    def __init__(self, hessian: Hessian, others: Arrays = (), has_sites: bool = True) -> None:
        self.hessian, self.model, self.others = hessian, hessian.model, others
        groups = self.model.groups
        self.sites = [Sites(terms) for terms in groups if has_sites and terms.kind == Kind.SITES]
        self.expanded = [t for t in groups[len(self.sites) :] if t.kind != Kind.QUADRATIC]

    @cached_property
    def without_sites(self) -> Marginal:
        """The marginal by Laplace's method alone."""
        return Marginal(self.hessian, self.others, has_sites=False)

    @property
    def methods(self) -> list[str]:
        """The names of the approximations that it makes. Normal terms need none."""
        uses = {"expectation propagation": self.sites, "Laplace's method": self.expanded}
        return [name for name, terms in uses.items() if terms]

    @property
    def has_exact_gradient(self) -> bool:
        """Whether the gradient is that of the values, and neither rough nor simulated apart."""
        return not (self.expanded or self.hessian.solver.probes)

    def at(self, theta: np.ndarray) -> Conditional:
        """Fix the hyperparameters."""
        return Conditional(self.hessian, theta, self.others)

    def __call__(
        self, theta: np.ndarray, start: Expansion, tolerance: float, with_gradient: bool = False
    ) -> Estimate:
        """Approximate from a first guess. The gradient is rough if any terms are ``expanded``."""
        conditional = self.at(theta)
        tolerance *= _MODE_TOLERANCE if self.expanded else 1.0
        try:
            method = self._by_sweeps if self.sites else self._at_mode
            found = method(conditional, start, tolerance, with_gradient)
        except NotPositiveDefiniteError:
            return Estimate(theta, -np.inf, start)
        is_finite = found.gradient is None or np.isfinite(found.gradient).all()
        return found if is_finite and found.value < np.inf else Estimate(theta, -np.inf, start)

    def with_skew(self, estimate: Estimate) -> Estimate:
        """Add the shift from the mode to the mean, if any terms are under Laplace's method."""
        if not self.expanded or estimate.approx is None:
            return estimate
        conditional, expansion = self.at(estimate.theta), estimate.expansion
        given = estimate.approx.gaussian, expansion.x, np.random.default_rng(0), _SKEW_PROBES
        skew = skew_shift(self.expanded, conditional, *given)
        return replace(estimate, expansion=replace(expansion, skew=skew))

    def _by_sweeps(
        self, conditional: Conditional, start: Expansion, tolerance: float, with_gradient: bool
    ) -> Estimate:
        # The gradient errs by the root of the distance, so it needs the better start.
        if with_gradient and tolerance < np.inf:
            start = rematched(conditional, self.sites, start)
        done, gradient = settle(conditional, self.sites, start, tolerance), None
        approx = replace(done.approx, gaussian=done.approx.gaussian.centred(done.mean))
        if with_gradient:
            gradient = marginal_gradient(conditional, approx, done.spread, done.tilted)
        expansion = recentred(conditional, done)
        return Estimate(conditional.theta, done.value, expansion, gradient, done.distance, approx)

    def _at_mode(
        self, conditional: Conditional, start: Expansion, tolerance: float, with_gradient: bool
    ) -> Estimate:
        if self.model.is_gaussian or tolerance == np.inf:
            approx = conditional.approximate(start)
        else:
            approx = at_mode(conditional, start.x, tolerance)
        mean, gradient = approx.gaussian.mean, None
        value = conditional.logp(mean)
        if with_gradient and value > -np.inf:
            gradient = marginal_gradient(conditional, approx, conditional.spread(approx), [])
        value -= approx.gaussian.log_height
        expansion = Expansion(mean)
        if self.expanded:
            expansion = Expansion(mean, conditional.predictor(mean)[: self.expanded[-1].rows.stop])
        return Estimate(conditional.theta, value, expansion, gradient, 0.0, approx)


class Each(Protocol):
    """A way to make calls that are independent of each other."""

    def __call__(
        self, function: Callable[..., Result], marginal: Marginal, items: Sequence[tuple], /
    ) -> list[Result]:
        """Return ``function(marginal, *item)`` for each item."""


def in_turn(
    function: Callable[..., Result], marginal: Marginal, items: Sequence[tuple]
) -> list[Result]:
    """Make the calls one after another."""
    return [function(marginal, *item) for item in items]
