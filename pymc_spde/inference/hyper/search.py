"""Find the modes of the marginal of θ that matter, by climbing from several starts."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from pymc.exceptions import SamplingError
from scipy import special

from pymc_spde.inference.hyper.climb import Mode, climb
from pymc_spde.inference.latent.conditional import Conditional, Expansion
from pymc_spde.inference.latent.gaussian import Gaussian
from pymc_spde.inference.latent.marginal import Marginal
from pymc_spde.inference.mcmc.interpolation import (
    InterpolatedFactor,
    interpolate,
    reach_by_trials,
)
from pymc_spde.inference.structure.starts import possible_starts
from pymc_spde.linalg import Factor, NotPositiveDefiniteError

# A mode with less than this share of the mass changes no summary.
_NEGLIGIBLE_MASS = 0.01
# Up to five starts, for as long as one approximation times their number costs less than this.
_MAX_STARTS, _AFFORDABLE = 5, 6e8
# If so many possible starts have no approximation, the model is at fault, and not the start.
_MAX_FAILED_STARTS = 5
# Leaving out the Newton step saves less than leaving out a factorisation, so its error counts more.
_CAUTION = 4.0


@dataclass(frozen=True, eq=False)
class Search:
    """A marginal that can be relied on, and its modes, the heaviest first.

    ``factors`` spares the sampler its factorisations, near the heaviest mode. Within
    ``steady`` standard deviations of it, the warm start mean needs no Newton step either.
    """

    marginal: Marginal
    modes: list[Mode]
    factors: InterpolatedFactor | None = None
    steady: float = 0.0

    @property
    def masses(self) -> np.ndarray:
        """Each mode's share of the mass, by its height and curvature."""
        return special.softmax([mode.log_mass for mode in self.modes])

    def nearest(self, theta: np.ndarray) -> int:
        """Return the number of the mode that θ belongs to."""
        if len(self.modes) == 1:
            return 0
        return int(np.argmin([mode.distance(theta) for mode in self.modes]))

    def warm_start(self, theta: np.ndarray) -> Expansion:
        """Return the expansion to use at θ."""
        return self.modes[self.nearest(theta)].warm_start(theta)

    def gaussian(self, conditional: Conditional) -> Gaussian:
        """Approximate the latents from the warm_start, with at most one factorisation."""
        theta, top = conditional.theta, self.modes[0]
        factor = None if self.factors is None else self.factors(theta)
        if factor is not None and top.distance(theta) < self.steady:
            gaussian = Gaussian(factor, None, None, conditional.model.constraints)
            gaussian.mean = top.warm_start.mean(theta)
            return gaussian
        expansion = self.warm_start(theta)
        gaussian = conditional.approximate(expansion, factor).gaussian
        if len(expansion.skew):
            gaussian.mean += expansion.skew
        return gaussian

    def with_factors(self, rng: np.random.Generator) -> Search:
        """Return a search that interpolates its factors, if they allow it."""

        def factor_at(theta: np.ndarray) -> Factor:
            return cast(Factor, self.gaussian(self.marginal.at(theta)).factor)

        top = self.modes[0]
        search = replace(self, factors=interpolate(factor_at, top.theta, top.root, rng))
        if search.factors is None or not self.marginal.hessian.is_sparse or len(self.modes) > 1:
            return search

        def step_at(theta: np.ndarray) -> float:
            try:
                return _CAUTION * float(
                    np.linalg.norm(search.gaussian(self.marginal.at(theta)).step)
                )
            except NotPositiveDefiniteError:
                return np.inf

        return replace(search, steady=reach_by_trials(step_at, top.theta, top.root, rng))


def find_modes(
    marginal: Marginal,
    theta: np.ndarray,
    x: np.ndarray,
    rng: np.random.Generator,
    max_starts: int = _MAX_STARTS,
) -> Search:
    """Climb from θ, and from jittered values. Laplace's method takes over if sites don't settle."""
    model, others, modes = marginal.model, marginal.others, list[Mode]()
    starts = possible_starts(model, theta, x, others, rng)

    def from_start(start: tuple[np.ndarray, np.ndarray]) -> Mode | None:
        if model.has_collinear_flats(start[0], others):
            return None
        # A known mode's sites spare Newton's method, and sweeps that get lost start anew.
        is_warm = bool(modes and marginal.sites) and not marginal.expanded
        guess = modes[0].warm_start(start[0]) if is_warm else Expansion(start[1])
        return climb(marginal, start[0], guess, modes)

    firsts = filter(None, map(from_start, itertools.islice(starts, _MAX_FAILED_STARTS)))
    modes += itertools.islice(firsts, 1)
    count = int(np.clip(_AFFORDABLE / marginal.hessian.cost, 1, max_starts)) - 1
    more = list(itertools.islice(starts, count if modes and len(theta) else 0))
    for mode in filter(None, marginal.each(from_start, more)):
        near = [known for known in modes if known.is_near(mode.theta)]
        if all(not known.is_round or known.value < mode.value - 1 for known in near):
            modes = [*(known for known in modes if known not in near), mode]
    # A saddle, such as a loading of zero, is no mode.
    modes = sorted([p for p in modes if p.is_round] or modes, key=lambda mode: -mode.log_mass)
    if marginal.sites and not (modes and modes[0].is_settled):
        return find_modes(marginal.without_sites(), theta, x, rng, max_starts)
    if not modes:
        raise SamplingError(
            "The latent variables have no proper Gaussian approximation at the starting point. "
            "Give flat priors a finite scale, check for collinear covariates, and check that the "
            "priors on range and sigma are in the data's units, and that no nodes nearly coincide."
        )
    masses = Search(marginal, modes).masses
    return Search(marginal, [p for p, m in zip(modes, masses, strict=True) if m > _NEGLIGIBLE_MASS])
