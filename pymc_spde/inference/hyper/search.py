"""Find the modes of the marginal of θ that matter, for ``fit`` and ``sample`` alike.

One climb starts from the model's initial point, and others from jittered ones. A model may also be
blind to a sign, as to that of a loading, or of a correlation between times that are all an even
number of steps apart. So each mode's mirror images are tried too.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from pymc.exceptions import SamplingError
from scipy import special

from pymc_spde.inference.hyper.climb import climb
from pymc_spde.inference.hyper.mode import Mode
from pymc_spde.inference.latent.conditional import Expansion
from pymc_spde.inference.latent.marginal import Each, Marginal, in_turn
from pymc_spde.inference.structure.starts import possible_starts

# A mode with less than this share of the mass changes no summary.
_NEGLIGIBLE_MASS = 0.01
# If so many possible starts have no approximation, the model is at fault, and not the start.
_MAX_FAILED_STARTS = 5
# Jittered starts come in pairs. A second pair follows if the first finds another mode, or if the
# data leave some transformed value with a standard deviation over this.
_VAGUE = 0.5
# A mirror image that is no further than this below the highest mode is worth a climb.
_PROMISING = 10.0


@dataclass(frozen=True, eq=False)
class Search:
    """A marginal that can be relied on, and its modes, the heaviest first."""

    marginal: Marginal
    modes: list[Mode]

    @property
    def masses(self) -> np.ndarray:
        """Each mode's share of the mass, by its height and curvature."""
        return special.softmax([mode.log_mass for mode in self.modes])

    def nearest(self, thetas: np.ndarray) -> np.ndarray:
        """Return the number of the mode that θ, or each row of them, belongs to."""
        return np.argmin([np.sum(m.standardised(thetas) ** 2, axis=-1) for m in self.modes], axis=0)

    def warm_start(self, theta: np.ndarray) -> Expansion:
        """Return the expansion to use at θ."""
        return self.modes[self.nearest(theta) if len(self.modes) > 1 else 0].warm_start(theta)


def find_modes(
    marginal: Marginal,
    theta: np.ndarray,
    x: np.ndarray,
    rng: np.random.Generator,
    takes_newton_steps: bool = False,
    is_thorough: bool = True,
    each: Each = in_turn,
) -> Search:
    """Search from θ and x. Laplace's method takes over if sites don't settle.

    Unless it ``is_thorough``, jittered starts are only used to leave a saddle.
    """
    starts, modes = possible_starts(marginal.model, theta, x, marginal.others, rng), list[Mode]()

    def climb_from(points: list[tuple[np.ndarray, np.ndarray]]) -> None:
        # A known mode's sites spare Newton's method, and sweeps that get lost start anew.
        is_warm = bool(marginal.sites) and not marginal.expanded
        guesses = [(t, modes[0].warm_start(t) if is_warm else Expansion(v)) for t, v in points]
        items = [(*guess, list(modes), takes_newton_steps) for guess in guesses]
        for mode in filter(None, each(climb, marginal, items)):
            near = [known for known in modes if known.is_near(mode.theta)]
            if all(not known.is_round or known.value < mode.value - 1 for known in near):
                modes[:] = [*(known for known in modes if known not in near), mode]
        # A saddle, such as a loading of zero, is no mode.
        modes[:] = sorted([m for m in modes if m.is_round] or modes, key=lambda m: -m.log_mass)

    for start, latents in itertools.islice(starts, _MAX_FAILED_STARTS):
        if first := climb(marginal, start, Expansion(latents), [], takes_newton_steps, each):
            modes.append(first)
            break
    if modes and len(theta):
        for _ in range(2 if is_thorough or not modes[0].is_round else 0):
            known = list(modes)
            climb_from(list(itertools.islice(starts, 2)))
            if modes == known and np.all(modes[0].sds[marginal.model.is_transformed] < _VAGUE):
                break
        climb_from(list(_mirror_images(marginal, modes)))
    if marginal.sites and not (modes and modes[0].is_settled):
        given = theta, x, rng, takes_newton_steps, is_thorough, each
        return find_modes(marginal.without_sites, *given)
    if not modes:
        raise SamplingError(
            "The latent variables have no proper Gaussian approximation at the starting point. "
            "Give flat priors a finite scale, check for collinear covariates, and check that the "
            "priors on range and sigma are in the data's units, and that no nodes nearly coincide."
        )
    pairs = zip(modes, Search(marginal, modes).masses, strict=True)
    return Search(marginal, [mode for mode, mass in pairs if mass > _NEGLIGIBLE_MASS])


def _mirror_images(
    marginal: Marginal, modes: list[Mode]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield θ and x where one variable's change of sign leaves the marginal high."""
    model, floor = marginal.model, max(mode.value for mode in modes) - _PROMISING
    signed = itertools.compress(model.theta.slices, np.logical_not(model.is_logarithm))
    images = [(mode.theta, mode.warm_start(mode.theta)) for mode in modes if mode.value > floor]
    for place in signed:
        for theta, start in list(images):
            image = theta.copy()
            image[place] *= -1
            is_new = not any(mode.is_near(image) for mode in modes)
            if is_new and (found := marginal(image, start, _PROMISING)).value > floor:
                images += [(image, found.expansion)] * (len(images) < 8)
                yield image, found.expansion.x
