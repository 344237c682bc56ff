"""Emulate the log marginal from a few of its values.

Long tails mostly come from the prior, where the likelihood has gone flat. The prior is known, so
only the likelihood is emulated: by the quadratic that fits at the mode, and a ``regression`` on
what that leaves. Deep falls go by their logarithm, since it matters little how deep they are. A
value with a long lower tail is warped, so that the tail's flat stretch becomes a short one.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from pymc_spde.inference.hyper.mode import Mode
from pymc_spde.inference.hyper.prior_table import PriorTable
from pymc_spde.inference.hyper.regression import Regression
from pymc_spde.inference.hyper.search import Search
from pymc_spde.inference.latent.marginal import Estimate

# The kernel's length in standard deviations, and the fall from which the logarithm takes over. On a
# dozen models' marginals, half or twice these did nearly as well.
_LENGTH, _DEEP = 9.0, 15.0
# Warping squeezes a whole tail into so many standard deviations. From 3.5 to 5 did as well.
_SQUEEZED = 4.0
# Gradients are used while the regression has fewer rows than this, and takes milliseconds.
MAX_ROWS = 700


def takes_gradient(count: int, size: int) -> bool:
    """Tell whether the gradient is of use at a value that follows so many others."""
    return (count + 1) * (size + 1) <= MAX_ROWS


def emulated(
    search: Search, priors: Sequence[PriorTable], estimates: Sequence[Estimate]
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """Return the log marginal as a function of rows, and at each estimate by the others."""
    thetas, emulators = np.array([estimate.theta for estimate in estimates]), []
    predictions, owners = np.array([each.value for each in estimates]), search.nearest(thetas)
    has_failed, top = predictions == -np.inf, search.modes[0]
    for number, (mode, prior) in enumerate(zip(search.modes, priors, strict=True)):
        places = np.flatnonzero(owners == number)
        # The mode's own value is always known.
        own = [*(estimates[i] for i in places.tolist()), mode.probes[0]]
        emulators.append(_Emulator(mode, prior, own, search.marginal.has_exact_gradient))
        predictions[places] = emulators[-1].predictions[:-1]

    def emulate(points: np.ndarray) -> np.ndarray:
        values, nearest = np.empty(len(points)), search.nearest(points)
        for number, emulator in enumerate(emulators):
            values[nearest == number] = emulator(points[nearest == number])
        # Nothing is claimed where the nearest value failed, as it does beyond the model's edge.
        if has_failed.any():
            distances = cdist(top.standardised(points), top.standardised(thetas))
            values[has_failed[distances.argmin(axis=1)]] = -np.inf
        return values

    return emulate, predictions


class _Emulator:
    """The log marginal near a mode. ``predictions`` has each given value as the others see it."""

    def __init__(
        self, mode: Mode, prior: PriorTable, estimates: Sequence[Estimate], has_gradients: bool
    ) -> None:
        self._mode, self._prior, size = mode, prior, len(mode.theta)
        reaches = [(tail.centres[0] - mode.theta) / mode.sds for tail in mode.tails]
        warped = [reach.argmin() for reach in reaches if -reach.min() > reach.max()]
        self._rates = np.isin(np.arange(size), warped) / (_SQUEEZED * mode.sds)
        bends = prior(mode.theta, 2) - self._rates * prior(mode.theta, 1)
        self._slope = -prior(mode.theta, 1) @ mode.root
        self._curvature = np.eye(size) + mode.root.T * bends @ mode.root
        thetas = np.array([estimate.theta for estimate in estimates])
        stretches = np.exp(np.clip(self._rates * (mode.theta - thetas), -9, 9))
        self.predictions = np.array([estimate.value for estimate in estimates])
        data = np.full((len(estimates), 1 + size), np.nan)
        data[:, 0] = self.predictions - self._baseline(thetas)
        for number, each in enumerate(estimates):
            if has_gradients and each.gradient is not None and takes_gradient(number, size):
                slope = (each.gradient - prior(each.theta, 1)) * stretches[number]
                data[number, 1:] = slope @ mode.root
        errors = _errors(mode.value - self.predictions, [e.distance for e in estimates], size)
        errors[:, 1:] *= np.sqrt(stretches.max(axis=1, initial=1.0))[:, None]

        is_used = np.isfinite(data[:, 0])
        thetas, data, errors = thetas[is_used], data[is_used], errors[is_used]
        # A likelihood is bounded, so no tail is longer than the prior's.
        self._ceiling, white = data[:, 0].max() + 1, self._warped(thetas)
        (data, flattening), scales = self._softened(data), np.array([1, *[_LENGTH] * size])
        left = scales * (data - self._quadratic(white))
        self._regression = Regression.of(white / _LENGTH, left, scales * errors / flattening)
        self.predictions[is_used] = self._restored(thetas, data[:, 0] - self._regression.residuals)

    def __call__(self, thetas: np.ndarray) -> np.ndarray:
        """Return the log marginal at each row."""
        white = self._warped(thetas)
        softened = self._quadratic(white)[:, 0] + self._regression(white / _LENGTH)
        return self._restored(thetas, softened)

    def _warped(self, thetas: np.ndarray) -> np.ndarray:
        steps = thetas - self._mode.theta
        return steps * special.exprel(np.minimum(self._rates * steps, 3.0)) @ self._mode.whitener.T

    def _baseline(self, thetas: np.ndarray) -> np.ndarray:
        """Return the log marginal if the likelihood were everywhere as at the mode."""
        return self._mode.value + self._prior(thetas).sum(axis=1)

    def _quadratic(self, white: np.ndarray) -> np.ndarray:
        pull = white @ self._curvature
        values = np.sum(white * (self._slope - pull / 2), axis=1)
        return self._softened(np.column_stack([values, self._slope - pull]))[0]

    def _softened(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Soften the falls in rows of a value and a gradient. Also say how slopes shrink."""
        falls = np.maximum(self._ceiling - rows[:, :1], 0.0)
        values = rows[:, :1] + falls - _DEEP * np.log1p(falls / _DEEP)
        flattening = 1 + falls / _DEEP
        return np.hstack([values, rows[:, 1:] / flattening]), flattening

    def _restored(self, thetas: np.ndarray, softened: np.ndarray) -> np.ndarray:
        falls = _DEEP * np.expm1(np.maximum(self._ceiling - softened, 0.0) / _DEEP)
        values = self._baseline(thetas) + self._ceiling - falls
        return np.where(np.isnan(values), -np.inf, values)


def _errors(falls: np.ndarray, distances: list[float], size: int) -> np.ndarray:
    """Return the error to allow for in each value, and in its gradient.

    Settled sweeps leave about 0.01, and unsettled ones more, in the gradient most of all. Far
    values are forgiven more, so that they do not bend the middle.
    """
    falls, left = np.clip(falls - size / 2, 0.0, 1e6), np.array(distances)
    far = np.minimum(0.01 * np.exp(np.minimum(falls / 5, 30.0)), 0.01 + falls / 3)
    return np.column_stack([far + 0.1 * left, *[2 * far + 0.15 * np.sqrt(left)] * size])
