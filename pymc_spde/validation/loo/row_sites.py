"""The quadratic that each row has added to the latents' log-density.

It is the one whose exchange for the row's likelihood leaves the predictors' mean and covariance as
they are. That is where expectation propagation ends, and it is found here from those moments alone.
So it needs no knowledge of how the fit grouped its terms. All is in *white* coordinates, in which
each row's predictors are standard normal.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

# Even points follow a likelihood's walls and tails best. Several predictors cannot afford them.
_EVEN, _ORDERS = np.linspace(-7, 7, 57), {2: 13, 3: 7}
# Most rows take three steps. Those that are left after the second number swing, and are damped.
_MAX_STEPS, _FULL_STEPS = 60, 8
# In standard deviations: where the steps end, and where a site cannot be trusted.
_SETTLED, _UNSETTLED = 1e-5, 1e-2
# A correlation matrix with a smaller eigenvalue is singular, up to rounding.
_SINGULAR = 1e-10


@functools.cache
def rule(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points for a standard normal vector, and the logarithms of their weights."""
    is_even = dimension == 1
    axis, weights = (_EVEN, np.exp(-(_EVEN**2) / 2)) if is_even else hermegauss(_ORDERS[dimension])
    picks = np.array(list(itertools.product(range(len(axis)), repeat=dimension)))
    return axis[picks], np.log(weights / weights.sum())[picks].sum(axis=1)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each row's matrix and vector."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0] * vectors
    return (matrices @ vectors[..., None])[..., 0]


def mapped(matrices: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Apply a function to the eigenvalues of symmetric matrices. NaN stays NaN."""
    if matrices.shape[-1] == 1:
        return function(matrices)
    is_finite = np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
    scales, vectors = np.linalg.eigh(np.where(is_finite, matrices, 0.0))
    return np.where(is_finite, vectors * function(scales)[:, None] @ vectors.mT, np.nan)


def roots(covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the maps from white coordinates and to them, which skip what has no variance."""
    sds = np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0.0))[..., None]
    scales = np.where(sds > 0, 1 / sds, 0.0)
    correlation = covariances * scales * scales.mT
    root = mapped(correlation, lambda s: np.where(s > _SINGULAR, s**0.5, 0.0))
    inverse = mapped(correlation, lambda s: np.where(s > _SINGULAR, s**-0.5, 0.0))
    return sds * root, inverse * scales.mT


def normalised(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shares of each column, from their logarithms, and the logarithm of its total."""
    highest = logs.max(axis=0)
    shares = np.exp(logs - np.where(highest > -np.inf, highest, 0.0))
    total = shares.sum(axis=0)
    return shares / total, highest + np.log(total)


@dataclass(frozen=True, eq=False)
class RowSites:
    """Each row's site, exp(slope · z − zᵀ bend z / 2).

    Attributes
    ----------
    log_scale
        The logarithm of the mean of the likelihood over the site.
    log_fitted
        That of the likelihood's own posterior mean.
    skew
        The size of the predictors' skewness, once the likelihood has taken the site's place.
    """

    slope: np.ndarray
    bend: np.ndarray
    log_scale: np.ndarray
    log_fitted: np.ndarray
    skew: np.ndarray
    is_unsettled: np.ndarray


def matched(log_likelihoods: np.ndarray, dimension: int) -> RowSites:
    """Find the sites, given each row's log likelihood at each point of the ``rule``."""
    (nodes, log_weights), count = rule(dimension), log_likelihoods.shape[1]
    products = (nodes[:, :, None] * nodes[:, None]).reshape(len(nodes), -1)
    slope, bend = np.zeros((count, dimension)), np.zeros((count, dimension, dimension))
    weighted, identity = log_likelihoods + log_weights[:, None], np.eye(dimension)

    def without_sites(rows: np.ndarray | slice) -> np.ndarray:
        curved = products @ bend[rows].reshape(-1, dimension**2).T / 2
        return weighted[:, rows] - nodes @ slope[rows].T + curved

    active, mismatch = np.arange(count), np.zeros(count)
    for step in range(_MAX_STEPS):
        shares = normalised(without_sites(active))[0]
        mean, squares = shares.T @ nodes, (shares.T @ products).reshape(-1, dimension, dimension)
        # The points cannot measure a variance that is further from one.
        precision = mapped(
            squares - mean[:, :, None] * mean[:, None], lambda s: 1 / s.clip(0.25, 4)
        )
        share = 1.0 if step < _FULL_STEPS else 0.4
        slope[active] += share * times(precision, mean)
        bend[active] += share * (precision - identity)
        mismatch[active] = np.abs(mean).sum(axis=1) + np.abs(precision - identity).sum(axis=(1, 2))
        if not len(active := active[mismatch[active] > _SETTLED]):
            break
    shares, log_scale = normalised(tilted := without_sites(slice(None)))
    skew = np.abs(shares.T @ nodes**3).max(axis=1)
    log_fitted = normalised(tilted + log_likelihoods)[1] - log_scale
    return RowSites(slope, bend, log_scale, log_fitted, skew, ~(mismatch < _UNSETTLED))
