"""Step out from a mode until the marginal has fallen, to find its long tails.

As a sigma tends to zero the data cease to tell its values apart, and a longer range can be made up
for by a larger sigma. Random values would seldom find such tails. So each hyperparameter is moved
outwards, with the others following as they would under a normal marginal. Tails bend, so the
gradient leads each step back towards the crest. A funnel, as of a level beside a long range, has
two arms, so a tail's bend is also tried on the opposite side.
"""

from dataclasses import replace

import numpy as np

from pymc_spde.inference.hyper.mixture import Mixture
from pymc_spde.inference.hyper.mixture_fit import GUARD_FREEDOM
from pymc_spde.inference.hyper.mode import Mode
from pymc_spde.inference.latent.marginal import Each, Estimate, Marginal

# The first step, in standard deviations. A normal marginal falls by 9 there.
_FIRST_STEP = 4.2
# Beyond a fall of this, a tail holds about a thousandth of the mass.
_FALL = 6.0
# Each step goes half as far again, so these reach 30 standard deviations.
_MAX_STEPS = 6
# So far out, sweeps need only be this close to their fixed point.
_TOLERANCE = 2.0


def with_tails(marginal: Marginal, mode: Mode, budget: int, each: Each) -> Mode:
    """Return the mode with a wide t distribution on each long tail, after up to so many values."""
    own, bare = mode.root / mode.sds[:, None], replace(mode, probes=())
    # The values of one ridge all lead the same way. So all but the first lead across it instead.
    is_repeated = np.any(np.abs(np.tril(own @ own.T, -1)) > 0.9, axis=1)
    ways = np.where(is_repeated[:, None], np.linalg.qr(own.T)[0].T, own)
    ways = np.vstack([ways, -ways])
    if not (steps := min(_MAX_STEPS, budget // len(ways))):
        return mode
    paths = each(_step_out, marginal, [(bare, way, 0 * way, steps) for way in ways])
    ends, mirrored = [_far_end(mode, path) for path in paths], []
    for number, way in enumerate(ways):
        if ends[number] is None and (end := ends[number - len(own)]) is not None:
            mirrored.append((bare, way, mode.standardised(end), steps - len(paths[number])))
    paths += each(_step_out, marginal, mirrored)
    tails = []
    for reach in (end - mode.theta for path in paths if (end := _far_end(mode, path)) is not None):
        root = np.linalg.qr(np.vstack([mode.root.T, 0.3 * reach]), mode="r").T
        tails.append(Mixture.around(mode.theta + 0.6 * reach, root, GUARD_FREEDOM))
    return replace(mode, tails=tuple(tails), probes=sum(map(tuple, paths), mode.probes))


def _far_end(mode: Mode, path: list[Estimate]) -> np.ndarray | None:
    """Return the last high θ, unless it is so near that any t distribution covers it."""
    high = [probe.theta for probe in path if probe.value > mode.value - _FALL]
    return high[-1] if high and mode.distance(high[-1]) > 1.2 * _FIRST_STEP else None


def _step_out(
    marginal: Marginal, mode: Mode, way: np.ndarray, beside: np.ndarray, steps: int
) -> list[Estimate]:
    """Return the values along the unit vector ``way``, starting as far aside as ``beside`` is."""
    position, path = beside + (_FIRST_STEP - beside @ way) * way, list[Estimate]()
    floor, was_high = mode.value - _FALL, False
    for _ in range(steps):
        theta = mode.theta + mode.root @ position
        start = path[-1].expansion if path else mode.warm_start(theta)
        here = marginal.with_skew(marginal(theta, start, _TOLERANCE, True))
        path.append(replace(here, approx=None))
        if here.gradient is None:
            break
        slope = here.gradient @ mode.root
        sideways = (slope - (slope @ way) * way) / 2
        is_high, may_rise = here.value > floor, here.value + sideways @ slope / 2 > floor
        # A fall after a high value may only have left the crest, so it gets a second try.
        if not (is_high or was_high or (len(path) == 1 and may_rise)):
            break
        sideways /= max(1.0, np.linalg.norm(sideways) / _FIRST_STEP)
        position, was_high = (position + sideways) * (1 + is_high / 2), is_high
    return path
