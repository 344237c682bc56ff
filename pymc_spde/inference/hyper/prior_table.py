"""The prior of θ as a sum of splines, one for each value, so that thousands of θ cost nothing.

That is exact for independent priors. What else a prior holds is left to the emulator.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from pymc_spde.inference.hyper.mode import Mode

# The knots, in standard deviations: a fifth of one apart at the mode, and out to 75.
_KNOTS = np.sinh(np.linspace(-5, 5, 49))
# The table ends where the prior is so far below the mode's that no likelihood makes up for it.
_HOPELESS = 300.0


class PriorTable:
    """The log prior less that at a mode."""

    def __init__(self, log_prior: Callable[[np.ndarray], float], mode: Mode) -> None:
        middle, self._splines = log_prior(mode.theta), []
        for axis, sd, centre in zip(np.eye(len(mode.theta)), mode.sds, mode.theta, strict=True):
            heights = np.array([log_prior(mode.theta + k * sd * axis) for k in _KNOTS]) - middle
            is_kept = np.abs(heights) < _HOPELESS
            if np.count_nonzero(is_kept) < 2:
                heights, is_kept = 0 * _KNOTS, np.isfinite(_KNOTS)
            knots = centre + sd * _KNOTS[is_kept]
            self._splines.append(CubicSpline(knots, heights[is_kept], extrapolate=False))

    def __call__(self, thetas: np.ndarray, derivative: int = 0) -> np.ndarray:
        """Return each value's term, or a derivative of it. It is NaN beyond the table."""
        pairs = zip(self._splines, thetas.T, strict=True)
        return np.transpose([spline(values, derivative) for spline, values in pairs])
