"""Match each site's moments, by Gauss-Hermite quadrature on its predictors' normal marginal.

A *site* is the quadratic that stands in for one observation's log likelihood. Reweighting the
marginal by the likelihood over the site gives the *tilted* distribution. The site is then changed
so that the marginal would take the tilted mean and covariance (Minka 2001).
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pymc_spde.inference.structure.programs import Arrays, Terms

# Points along each axis, by the number of predictors. They are odd, so that one is the mean.
_ORDERS = {1: 15, 2: 7, 3: 5}
# The points cannot measure a variance that is further than this from the marginal's, or any
# variance once the mean has moved by _FAR standard deviations.
_MAX_RATIO, _FAR = 4.0, 2.5
# Predictors may be perfectly correlated, and then need a little variance of their own.
_JITTER = 1e-6
# A site that shifts its marginal by fewer standard deviations than this is lost in rounding.
_NEGLIGIBLE = 1e-5


@functools.cache
def _rule(dimension: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points, their products in pairs, and the logarithms of their weights."""
    nodes, weights = hermegauss(_ORDERS[dimension])
    picks = np.array(list(itertools.product(range(len(nodes)), repeat=dimension)))
    points, log_weights = nodes[picks], np.log(weights / weights.sum())[picks].sum(axis=1)
    return points, (points[:, :, None] * points[:, None]).reshape(len(points), -1), log_weights


@dataclass(frozen=True, eq=False)
class Tilted:
    """What the quadrature found for a group. Vectors have a value for each entry of η or of W.

    Attributes
    ----------
    correction
        What the log marginal gains over its value at the mean alone.
    slope, weights
        The changes that the sites need.
    pull
        The change of slope that would move each mean by itself to the tilted one.
    shift, stretch
        The mismatches of the means and covariances, in units of the marginal.
    points, shares
        Each point's η, and its share of each site's tilted distribution.
    """

    correction: float
    slope: np.ndarray
    weights: np.ndarray
    pull: np.ndarray
    shift: np.ndarray
    stretch: np.ndarray
    points: np.ndarray
    shares: np.ndarray


class Sites:
    """One group's sites, each with a small dense block of W."""

    def __init__(self, terms: Terms) -> None:
        self.terms, entries, pattern = terms, terms.sites, terms.pattern
        self._is_real = entries < pattern.shape[0]
        rows, columns = np.broadcast_arrays(entries[:, :, None], entries[:, None, :])
        is_pair = self._is_real[:, :, None] & self._is_real[:, None, :]
        self._places = np.where(is_pair, pattern.positions(rows, columns), pattern.nnz)
        in_order = np.arange(len(entries))
        self._is_aligned = [np.array_equal(owner, in_order) for owner in terms.owners]
        self._is_plain = np.array_equal(entries, np.arange(pattern.shape[0])[:, None])

    def _log_likelihoods(self, shared: Arrays, eta: np.ndarray) -> np.ndarray:
        terms, count = self.terms, len(self._places)
        parts = [
            piece.ravel() if is_aligned else np.bincount(owner, piece.ravel(), count + 1)[:count]
            for piece, owner, is_aligned in zip(
                terms.pieces(shared, eta), terms.owners, self._is_aligned, strict=True
            )
        ]
        return sum(parts[1:], parts[0])

    def tilted(
        self,
        shared: Arrays,
        mean: np.ndarray,
        covariance: np.ndarray,
        slope: np.ndarray,
        weights: np.ndarray,
    ) -> Tilted:
        """Compare the marginals with the tilted distributions. The slope is that at the mean."""
        entries, (count, dimension) = self.terms.sites, self.terms.sites.shape
        nodes, products, log_weights = _rule(dimension)
        identity = np.eye(dimension)
        root = _root(_picked(covariance, self._places), self._is_real)
        linear = _times(root.mT, _picked(slope, entries)[..., None])[..., 0]
        bend = _times(root.mT, _times(_picked(weights, self._places), root))

        if self._is_plain:
            points = mean + nodes * root[:, 0, 0]
        else:
            points = np.tile(np.append(mean, 0.0), (len(nodes), 1))
            points[:, entries] += np.einsum("nij,pj->pni", root, nodes)
            points = points[:, :-1]
        excess = np.array([self._log_likelihoods(shared, eta) for eta in points])
        excess -= excess[len(nodes) // 2].copy()
        coefficients = np.hstack([-linear, bend.reshape(count, -1) / 2, np.ones((count, 1))])
        excess += np.column_stack([nodes, products, log_weights]) @ coefficients.T
        excess[np.isnan(excess)] = -np.inf
        highest = excess.max(axis=0)
        shares = np.exp(excess - highest, out=excess)
        total = shares.sum(axis=0)
        shares /= total

        shift = shares.T @ nodes
        ratio = (shares.T @ products).reshape(bend.shape) - shift[:, :, None] * shift[:, None]
        stretch = ratio - identity
        precision = _bounded_inverse(ratio)
        precision[np.abs(shift).max(axis=1) > _FAR] = identity
        influence = np.abs(linear).max(axis=1) + np.sqrt(np.abs(bend).max(axis=(1, 2)))
        is_felt = (influence + np.abs(shift).max(axis=1) > _NEGLIGIBLE)[:, None, None]
        inverse = (1 / root if dimension == 1 else np.linalg.inv(root)) * is_felt
        return Tilted(
            float(np.sum(highest + np.log(total))),
            _placed(_times(inverse.mT, _times(precision, shift[..., None])), entries, len(mean)),
            _placed(
                _times(inverse.mT, _times(precision - identity, inverse)),
                self._places,
                len(weights),
            ),
            _placed(_times(inverse.mT, shift[..., None]), entries, len(mean)),
            shift.ravel(),
            stretch.ravel(),
            points,
            shares,
        )


def _picked(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Gather, with zeros for the padding."""
    return np.append(values, 0.0).take(places)


def _placed(values: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
    result = np.zeros(size + 1)
    result[places.ravel()] = values.ravel()
    return result[:size]


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    # NumPy's batched algebra is slow on matrices of one entry, which are the usual case.
    return left * right if left.shape[-1] == 1 else left @ right


def _root(covariance: np.ndarray, is_real: np.ndarray) -> np.ndarray:
    """Return Cholesky factors, for blocks that may be singular or padded."""
    variances = np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 1e-100)
    sds, identity = np.sqrt(np.where(is_real, variances, 1.0))[..., None], np.eye(len(is_real.T))
    if len(identity) == 1:
        return sds
    correlation = np.clip(covariance / (sds * sds.mT), -1, 1) * (1 - identity) * (1 - _JITTER)
    try:
        return sds * np.linalg.cholesky(correlation + identity)
    except np.linalg.LinAlgError:
        return np.full(covariance.shape, np.nan)


def _bounded_inverse(ratio: np.ndarray) -> np.ndarray:
    if ratio.shape[-1] == 1 or not np.isfinite(ratio).all():
        return 1 / np.clip(ratio, 1 / _MAX_RATIO, _MAX_RATIO)
    scales, vectors = np.linalg.eigh(ratio)
    return vectors / np.clip(scales, 1 / _MAX_RATIO, _MAX_RATIO)[:, None] @ vectors.mT
