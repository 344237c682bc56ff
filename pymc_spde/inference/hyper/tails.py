"""Look for long tails of the marginal of θ, which a first round of values is too small to find.

They are of two kinds. As a sigma tends to zero the data cease to tell its values apart, so one kind
runs along a single value's axis. The other follows a ridge, as when a shorter range is made up for
by a larger sigma. A few *scouts* go far out in those directions, and see how far the marginal fell.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_spde.inference.hyper.climb import Mode
from pymc_spde.inference.hyper.mixture import Mixture
from pymc_spde.inference.hyper.mixture_fit import GUARD_FREEDOM
from pymc_spde.inference.latent.marginal import Estimate, Marginal

# A scout moves one value by so many standard deviations with the others following, and then by
# more alone. A normal marginal falls by over 10 there, and one with a long tail by less than this.
_TOGETHER, _ALONE, _SLOW_FALL = 2.0, 2.5, 6.5
# On a ridge it moves one value this far with the others following: a normal marginal falls by 8.
_ALONG_RIDGE, _SLOW_RIDGE = 4.0, 5.5
# A value lies on a ridge if fixing the others would divide its variance by more than this.
_CORRELATED = 4.0
# The scout's gradient only has to point back to the crest.
_ROUGH = 1.0


def axis_scouts(mode: Mode) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return a far θ on each side of each axis, with the move that its value made alone."""
    covariance = mode.root @ mode.root.T
    sds = np.sqrt(np.diag(covariance))
    return [
        (mode.theta + _TOGETHER * (axis / sds**2) @ covariance + _ALONE * axis, _ALONE * axis)
        for axis in (*np.diag(sds), *-np.diag(sds))
    ]


def is_long(mode: Mode, scout: Estimate) -> bool:
    """Tell whether the scout of an axis found a long tail."""
    return scout.value > mode.value - _SLOW_FALL


def with_long_tails(
    marginal: Marginal, mode: Mode, evaluated: Callable[[np.ndarray], Estimate]
) -> Mode:
    """Return the mode with a wide t distribution on each long tail."""
    covariance = mode.root @ mode.root.T
    sds = np.sqrt(np.diag(covariance))

    def along_axis(pair: tuple[np.ndarray, np.ndarray]) -> Mixture | None:
        theta, last_move = pair
        return _stretched(mode, theta, last_move) if is_long(mode, evaluated(theta)) else None

    inflation = sds**2 * np.sum(np.linalg.inv(mode.root) ** 2, axis=0)
    ridges = (covariance / sds[:, None])[inflation > _CORRELATED]
    tails = list(filter(None, marginal.each(along_axis, axis_scouts(mode))))
    crests = marginal.each(lambda ridge: _along_ridge(marginal, mode, ridge), [*ridges, *-ridges])
    ways: list[np.ndarray] = []
    for way in (crest - mode.theta for crest in crests if crest is not None):
        # The values of one ridge all find the same tail.
        if all(mode.distance(mode.theta + way - known) > _ALONG_RIDGE for known in ways):
            ways.append(way)
    tails += [_stretched(mode, mode.theta + 0.8 * way, 0.4 * way) for way in ways]
    return replace(mode, tails=tuple(tails))


def _along_ridge(marginal: Marginal, mode: Mode, ridge: np.ndarray) -> np.ndarray | None:
    """Return a far point that is still high, if there is one.

    Ridges bend, so go straight out, and then take half a Newton step sideways, towards the crest.
    """
    theta = mode.theta + _ALONG_RIDGE * ridge
    scout = marginal(theta, mode.warm_start(theta), _ROUGH, with_gradient=True)
    if scout.gradient is None:
        return None
    forward, slope = np.linalg.solve(mode.root, ridge), scout.gradient @ mode.root
    theta = theta + mode.root @ (slope - (slope @ forward) * forward) / 2
    crest = marginal(theta, scout.expansion, _ROUGH)
    best = max(scout, crest, key=lambda estimate: estimate.value)
    return best.theta if best.value > mode.value - _SLOW_RIDGE else None


def _stretched(mode: Mode, centre: np.ndarray, direction: np.ndarray) -> Mixture:
    root = np.linalg.qr(np.vstack([mode.root.T, direction]), mode="r").T
    return Mixture.around(centre, root, GUARD_FREEDOM)
