"""Fit a mixture of t distributions to weighted points, by expectation maximisation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from pymc_spde.inference.hyper.mixture import Mixture
from pymc_spde.inference.hyper.mode import Mode
from pymc_spde.inference.hyper.search import Search

# Tails a little heavier than a normal's forgive a scale that was fitted too small.
_CORE_FREEDOM = 12.0
# A wide, heavy-tailed share keeps the ratio of posterior to proposal bounded.
GUARD_FREEDOM, _GUARD_SCALE = 3.0, 1.3
# A few components follow a bent ridge. With fewer points for each parameter, they follow noise.
_MAX_COMPONENTS, _POINTS_PER_PARAMETER = 5, 4


def moments(
    points: np.ndarray, weights: np.ndarray, prior: np.ndarray, strength: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and a covariance root, shrunk towards a prior root worth some points."""
    centre = weights @ points / weights.sum()
    # Forming the covariance would square the root's condition number, and could lose its rank.
    rows = np.vstack([(points - centre) * np.sqrt(weights)[:, None], np.sqrt(strength) * prior.T])
    return centre, np.linalg.qr(rows, mode="r").T / np.sqrt(weights.sum() + strength)


def around_modes(search: Search) -> Mixture:
    """Put a t distribution on each mode, with at least a fair part of the weight."""
    cores = [(Mixture.around(mode.theta, 1.15 * mode.root), mode.tails) for mode in search.modes]
    parts = [_with_tails(core, tails, 0.2) for core, tails in cores]
    return Mixture.joined(parts, (search.masses + 1 / len(parts)) / 2)


def fitted_proposal(search: Search, thetas: np.ndarray, counts: np.ndarray) -> Mixture:
    """Fit a mixture around each mode. ``counts`` add up to the values' effective number."""
    owners, parts, totals = search.nearest(thetas), [], []
    for number, mode in enumerate(search.modes):
        own = (owners == number) & (counts > 1e-6)
        # The mode counts as a value, so that no part is empty.
        points, weights = np.vstack([thetas[own], mode.theta]), np.append(counts[own], 1.0)
        parts.append(_fitted(points, weights, mode))
        totals.append(weights.sum() + 0.05 * counts.sum())
    return Mixture.joined(parts, np.array(totals) / sum(totals))


def _fitted(points: np.ndarray, weights: np.ndarray, mode: Mode) -> Mixture:
    """Fit as many components as the points can fix. Guards and tails follow them."""
    size = points.shape[1]
    centre, root = moments(points, weights, mode.root, strength=2.0 * size)
    per_component = _POINTS_PER_PARAMETER * (size + 1) * (size + 2) / 2
    count = int(np.clip(weights.sum() / per_component, 1, _MAX_COMPONENTS))
    core = _expectation_maximisation(points, weights, count, centre, root)
    guard = Mixture.around(centre, _GUARD_SCALE * root, GUARD_FREEDOM)
    return _with_tails(Mixture.joined([core, guard], np.array([0.92, 0.08])), mode.tails, 0.06)


def _with_tails(mixture: Mixture, tails: Sequence[Mixture], share: float) -> Mixture:
    """Add components with this share each, or less if they are many."""
    weights = np.array([1.0, *[share / max(1, len(tails) / 3)] * len(tails)])
    return Mixture.joined([mixture, *tails], weights / weights.sum())


def guarded(mixture: Mixture, share: float) -> Mixture:
    """Give the guards this share of the weight."""
    is_guard, weights = mixture.freedom == GUARD_FREEDOM, mixture.weights
    own = np.where(is_guard, share / (weights @ is_guard), (1 - share) / (weights @ ~is_guard))
    return replace(mixture, weights=weights * own)


def _expectation_maximisation(
    points: np.ndarray, weights: np.ndarray, size: int, centre: np.ndarray, root: np.ndarray
) -> Mixture:
    if size == 1:
        return Mixture.around(centre, root, _CORE_FREEDOM)
    # Components start side by side along the direction of greatest skew.
    white = np.linalg.solve(root, (points - centre).T).T
    order = np.argsort(white @ ((weights * np.sum(white**2, axis=1)) @ white))
    shares = np.zeros((len(points), size))
    share_before = (np.cumsum(weights[order]) - weights[order]) / weights.sum()
    shares[order, np.minimum((share_before * size).astype(int), size - 1)] = 1.0
    for _ in range(15):
        parts = [weights * (share + 1e-9) for share in shares.T]
        fits = [moments(points, part, 0.8 * root, len(root)) for part in parts]
        centres, roots = map(np.array, zip(*fits, strict=True))
        totals = np.sum(parts, axis=1) + 1.0
        mixture = Mixture(totals / totals.sum(), centres, roots, np.full(size, _CORE_FREEDOM))
        shares = special.softmax(mixture.by_component(points), axis=1)
    return mixture
