"""The Cholesky factor at any θ near the mode, by regression on a few factors.

A chain is exact with any invertible map from z to x, so its L need only be close to the factor of
H. With much data θ varies little, and a low polynomial in θ follows each entry of L closely. Most
entries can even be dropped. That costs a fraction of a factorisation, and makes solves quicker. It
is used only as far out as trials show it to be as good.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymc_spde.inference.mcmc.pruned import PrunedFactor, Pruning
from pymc_spde.linalg import Factor, NotPositiveDefiniteError

# With more terms than this, the polynomial would cost as much as a factorisation.
_MAX_TERMS, _DEGREES = 36, (1, 2, 3)
# The coefficients are shared by the chains, and take no more than this.
_MAX_BYTES = 2**31
# Factors are computed at so many values for each term, spread somewhat wider than the marginal.
_VALUES_PER_TERM, _WIDENING = 1.5, 1.3
# Trials go out to this many standard deviations beyond the typical distance from the mode.
# A reach of one beyond it holds nine draws in ten, and no higher degree is tried.
_TRIALS, _MARGIN, _FAR_ENOUGH = 12, 3.5, 1.0
# An error of this size in a draw's log-density costs about a tenth of the acceptances.
_HARMLESS = 0.2
# Pruning may cause this much of it at the mode. Dropped entries can add up, so smaller losses are
# tried in turn. The nodes' scales, by which entries are judged, come from a few draws.
_PRUNING_ERROR, _LOSSES, _SD_DRAWS = 0.05, (0.02, 0.004, 0.0), 12


@dataclass(frozen=True, eq=False)
class _Polynomial:
    """Products of the standardised values of θ, one for each row of ``powers``."""

    centre: np.ndarray
    whitener: np.ndarray
    powers: np.ndarray

    @staticmethod
    def of(centre: np.ndarray, root: np.ndarray, degree: int) -> _Polynomial:
        picks = itertools.combinations_with_replacement(range(len(centre) + 1), degree)
        powers = [np.bincount(pick, minlength=len(centre) + 1)[1:] for pick in picks]
        return _Polynomial(centre, np.linalg.inv(root), np.array(powers))

    def standardised(self, theta: np.ndarray) -> np.ndarray:
        return (theta - self.centre) @ self.whitener.T

    def terms(self, white: np.ndarray) -> np.ndarray:
        return np.multiply.reduce(white[..., None, :] ** self.powers, axis=-1)


@dataclass(frozen=True, eq=False)
class InterpolatedFactor:
    """The coefficients of a pruned factor's ratios, and of the logarithm of its diagonal.

    Attributes
    ----------
    reach
        How many standard deviations from the mode it can be trusted.
    """

    polynomial: _Polynomial
    pruning: Pruning
    of_ratios: np.ndarray
    of_log_diagonal: np.ndarray
    reach: float = np.inf

    def __call__(self, theta: np.ndarray) -> PrunedFactor | None:
        """Return the factor, or None if θ is out of reach."""
        white = self.polynomial.standardised(theta)
        if not white @ white <= self.reach**2:
            return None
        terms = self.polynomial.terms(white)
        ratios, logs = terms.astype(np.float32) @ self.of_ratios, terms @ self.of_log_diagonal
        return PrunedFactor(self.pruning, ratios, np.exp(-logs), 2 * logs.sum())


def interpolate(
    factor_at: Callable[[np.ndarray], Factor],
    centre: np.ndarray,
    root: np.ndarray,
    rng: np.random.Generator,
) -> InterpolatedFactor | None:
    """Follow ``factor_at`` around a mode, given a root of θ's covariance. None if it won't pay."""

    def trial(fitted: InterpolatedFactor, theta: np.ndarray) -> float:
        return _error(factor_at(theta), cast(PrunedFactor, fitted(theta)), rng)

    size, best = len(centre), None
    degrees = [d for d in _DEGREES if 1 < math.comb(size + d, d) <= _MAX_TERMS]
    with contextlib.suppress(NotPositiveDefiniteError):
        if not degrees or (pruning := _pruning(at_mode := factor_at(centre), rng)) is None:
            return None
        room = _MAX_BYTES / (4 * max(len(pruning.places), 1))
        degrees = [d for d in degrees if math.comb(size + d, d) <= room]
        # A straight line is tried only if nothing better can be afforded.
        for degree in degrees[1:] or degrees:
            polynomial = _Polynomial.of(centre, root, degree)
            count = math.ceil(_VALUES_PER_TERM * len(polynomial.powers))
            points = _WIDENING * special.ndtri(qmc.LatinHypercube(size, rng=rng).random(count))
            factors = map(factor_at, centre + points @ root.T)
            fitted = _regression(factors, points, polynomial, at_mode, pruning)
            reach = reach_by_trials(partial(trial, fitted), centre, root, rng)
            if reach >= (size**0.5 if best is None else best.reach):
                best = replace(fitted, reach=reach)
            if reach >= size**0.5 + _FAR_ENOUGH:
                break
    return best


def _pruning(factor: Factor, rng: np.random.Generator) -> Pruning | None:
    """Drop as much as is harmless. None if the factor needs double precision."""
    draws = [factor.color(z) for z in rng.standard_normal((_SD_DRAWS, factor.pattern.shape[0]))]
    sds = np.sqrt(np.mean(np.square(draws), axis=0))
    for loss in _LOSSES:
        pruning = Pruning.of(factor, sds, loss)
        if _error(factor, pruning.applied(factor), rng) < _PRUNING_ERROR:
            return pruning
    return None


def _regression(
    factors: Iterable[Factor],
    points: np.ndarray,
    polynomial: _Polynomial,
    at_mode: Factor,
    pruning: Pruning,
) -> InterpolatedFactor:
    """Fit by least squares, holding one factor at a time.

    Departures from the mode's factor keep the digits that single precision would lose.
    """
    solver, (base, _) = np.linalg.pinv(polynomial.terms(points)), pruning.split(at_mode)
    of_ratios, logs = np.zeros((len(solver), len(base)), np.float32), []
    for factor, shares in zip(factors, solver.T.astype(np.float32), strict=True):
        ratios, log_diagonal = pruning.split(factor)
        departure = (ratios - base).astype(np.float32)
        logs.append(log_diagonal)
        for coefficients, share in zip(of_ratios, shares, strict=True):
            coefficients += share * departure
    of_ratios[0] += base
    # Processors crawl on denormal numbers.
    of_ratios[np.abs(of_ratios) < 1e-30] = 0.0
    return InterpolatedFactor(polynomial, pruning, of_ratios, solver @ logs)


def reach_by_trials(
    error_at: Callable[[np.ndarray], float],
    centre: np.ndarray,
    root: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """Go outwards in random directions, and return the last distance before a harmful error.

    The error is the sd of that in a draw's log-density.
    """
    size, reach = len(root), 0.0
    for distance in np.linspace(size**0.5 / 2, size**0.5 + _MARGIN, _TRIALS):
        direction = rng.standard_normal(size)
        try:
            error = error_at(centre + distance * root @ direction / np.linalg.norm(direction))
        except NotPositiveDefiniteError:
            break
        # Few draws lie far out, so more rejections can be borne there.
        if not error < _HARMLESS * max(1.0, distance - size**0.5):
            break
        reach = distance
    return reach


def _error(exact: Factor, rough: PrunedFactor, rng: np.random.Generator) -> float:
    """Estimate the sd of the difference of the two Gaussians' log-densities, over draws."""
    z, layout = rng.standard_normal((2, exact.pattern.shape[0])), exact.layout
    # The rough covariance in the exact factor's coordinates, which should be the identity.
    lower = layout.lower(exact.values)
    again = rough.color(rough.half_solve((z @ lower.T)[:, layout.rank]))[:, layout.order] @ lower
    return float(np.sqrt(np.sum((again - z) ** 2) / (2 * len(z))))
