"""Fit a mixture of t distributions to weighted points, or better, to a density's values at them.

Expectation maximisation uses the weights alone. The values say far more: where the mixture can
match them exactly, a few dozen points fix it with no sampling error.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from pymc_spde.inference.hyper.mixture import Mixture
from pymc_spde.inference.hyper.search import Search

# Tails a little heavier than a normal's forgive a scale that was fitted too small.
_CORE_FREEDOM = 12.0
# A wide, heavy-tailed share keeps the ratio of posterior to proposal bounded.
GUARD_FREEDOM, _GUARD_SCALE = 3.0, 1.3
# A few components follow a bent ridge. With fewer points for each parameter, they follow noise.
_MAX_COMPONENTS, _POINTS_PER_PARAMETER = 5, 4
# Refining stays this near its start, as if each parameter had a prior of that many points.
_RESTRAINT, _MAX_ITERATIONS = 0.05, 150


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
    parts = [
        _with_tails(Mixture.around(m.theta, 1.15 * m.root), m.tails, 0.2) for m in search.modes
    ]
    return Mixture.joined(parts, (search.masses + 1 / len(parts)) / 2)


def fitted_proposal(
    search: Search, thetas: np.ndarray, counts: np.ndarray, worth: float
) -> Mixture:
    """Fit a mixture around each mode. ``counts`` add up to the values' effective number."""
    owners, parts, totals = search.nearest(thetas), [], []
    for number, mode in enumerate(search.modes):
        own = (owners == number) & (counts > 1e-6)
        # The mode counts as a value, so that no part is empty.
        points, weights = np.vstack([thetas[own], mode.theta]), np.append(counts[own], 1.0)
        share = np.mean(owners == number)
        parts.append(_fitted(points, weights, mode.root, worth * share, mode.tails))
        totals.append(weights.sum() + 0.05 * counts.sum())
    return Mixture.joined(parts, np.array(totals) / sum(totals))


def _fitted(
    points: np.ndarray,
    weights: np.ndarray,
    prior: np.ndarray,
    worth: float,
    tails: Sequence[Mixture],
) -> Mixture:
    """Fit as many components as points of this worth can fix. Guards and tails follow them."""
    size = points.shape[1]
    centre, root = moments(points, weights, prior, strength=2.0 * size)
    per_component = (size + 1) * (size + 2) / 2
    count = int(np.clip(worth / (_POINTS_PER_PARAMETER * per_component), 1, _MAX_COMPONENTS))
    core = _expectation_maximisation(points, weights, count, centre, root)
    guard = Mixture.around(centre, _GUARD_SCALE * root, GUARD_FREEDOM)
    return _with_tails(Mixture.joined([core, guard], np.array([0.92, 0.08])), tails, 0.06)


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
        centres, roots = zip(
            *(moments(points, w, 0.8 * root, len(root)) for w in parts), strict=True
        )
        totals = np.sum(parts, axis=1) + 1.0
        mixture = Mixture(
            totals / totals.sum(), np.array(centres), np.array(roots), np.full(size, _CORE_FREEDOM)
        )
        shares = special.softmax(mixture.by_component(points), axis=1)
    return mixture


def refined(
    start: Mixture, points: np.ndarray, log_target: np.ndarray, log_source: np.ndarray
) -> Mixture:
    """Minimise the χ² distance to a normalised density, at points drawn from a source.

    That distance is the variance of importance weights, so it dreads the tails that would trap a
    chain. The guards stay as they are.
    """
    is_free = start.freedom != GUARD_FREEDOM
    freedom, roots, share = (
        start.freedom[is_free, None],
        start.roots[is_free],
        start.weights @ is_free,
    )
    (count, size), heights = roots.shape[:2], start.log_heights[is_free, None]
    fixed = np.logaddexp.reduce(start.by_component(points)[:, ~is_free], axis=1)
    white = (points - start.centres[is_free, None]) @ np.linalg.inv(roots).mT
    identity, log_weights = np.eye(size), np.log(start.weights[is_free] / share)

    def unpacked(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return changes of each component: of its log weight, centre and inverse root."""
        table = vector.reshape(count, -1)
        gains = table[:, 0] - np.logaddexp.reduce(table[:, 0] + log_weights)
        entries = table[:, 1 + size :].reshape(count, size, size)
        return gains, table[:, 1 : 1 + size], np.tril(entries, -1) + np.exp(entries) * identity

    def distance(vector: np.ndarray) -> tuple[float, np.ndarray]:
        gains, shifts, scales = unpacked(vector)
        moved = (white - shifts[:, None]) @ scales.mT
        spans, diagonals = freedom + np.sum(moved**2, axis=-1), np.diagonal(scales, 0, 1, 2)
        logs = heights + (gains + np.log(diagonals).sum(axis=1))[:, None]
        logs = logs - (freedom + size) / 2 * np.log(spans / freedom)
        total = np.logaddexp(np.logaddexp.reduce(logs, axis=0), fixed)
        ratios, masses = np.exp(log_target - total), np.exp(total - log_source)
        loss = masses @ (ratios - 1) ** 2 + _RESTRAINT * vector @ vector
        pulls = masses * (1 - ratios**2) * np.exp(logs - total)
        forces, by_part = (pulls * (freedom + size) / spans)[..., None] * moved, pulls.sum(axis=1)
        in_scales = -forces.mT @ (white - shifts[:, None])
        in_entries = (
            np.tril(in_scales, -1) + (in_scales * scales + by_part[:, None, None]) * identity
        )
        gradient = np.column_stack(
            [
                by_part - by_part.sum() * np.exp(gains + log_weights),
                np.einsum("kni,kij->kj", forces, scales),
                in_entries.reshape(count, -1),
            ]
        )
        return np.log(loss), (gradient.ravel() + 2 * _RESTRAINT * vector) / loss

    zero = np.zeros(count * (1 + size + size**2))
    options = {"maxiter": _MAX_ITERATIONS, "ftol": 1e-4}
    best = optimize.minimize(distance, zero, jac=True, method="L-BFGS-B", options=options)
    if not best.fun < distance(zero)[0]:
        return start
    gains, shifts, scales = unpacked(best.x)
    weights, centres, all_roots = start.weights.copy(), start.centres.copy(), start.roots.copy()
    weights[is_free] *= np.exp(gains)
    centres[is_free] += np.einsum("kij,kj->ki", roots, shifts)
    all_roots[is_free] = roots @ np.linalg.inv(scales)
    return Mixture(weights, centres, all_roots, start.freedom)
