"""Match each site's moments, by quadrature on its predictors' normal marginal.

A *site* is the quadratic that stands in for one observation's log likelihood. Reweighting the
marginal by the likelihood over the site gives the *tilted* distribution. The site is then changed
so that the marginal would take the tilted mean and covariance (Minka 2001).

A few Gauss-Hermite points serve most sites. A marginal that is much wider than its likelihood's
bends, as beside a wall, gets evenly spaced points, as many as it needs.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pymc_spde.inference.structure.programs import Array, Arrays, Terms

# Points along each axis, by the number of predictors. They are odd, so that one is the mean.
_ORDERS = {1: 15, 2: 7, 3: 5}
# The finer rules for one predictor reach 7 standard deviations. The last follows a wall that is a
# twentieth of one wide.
_FINER = np.linspace(-7, 7, 57), np.linspace(-7, 7, 225)
# A rule is too coarse if its odd and even points disagree by this share of the site's influence.
_RAGGED = 0.1
# The points cannot measure a variance that is further than this from the marginal's, or any
# variance once the mean has moved by _FAR standard deviations.
_MAX_RATIO, _FAR = 4.0, 2.5
# Predictors may be perfectly correlated, and then need a little variance of their own.
_JITTER = 1e-6
# A site that shifts its marginal by fewer standard deviations than this is lost in rounding.
_NEGLIGIBLE = 1e-5


class _Rule(NamedTuple):
    """Points for a standard normal, their products in pairs, and their weights."""

    nodes: np.ndarray
    products: np.ndarray
    weights: np.ndarray


@functools.cache
def _rules(dimension: int) -> list[_Rule]:
    """Return the rules, the coarsest first."""
    axes = [hermegauss(_ORDERS[dimension])]
    axes += [(nodes, np.exp(-(nodes**2) / 2)) for nodes in _FINER if dimension == 1]
    rules = []
    for nodes, weights in axes:
        picks = np.array(list(itertools.product(range(len(nodes)), repeat=dimension)))
        points, shares = nodes[picks], (weights / weights.sum())[picks].prod(axis=1)
        products = (points[:, :, None] * points[:, None]).reshape(len(points), -1)
        rules.append(_Rule(points, products, shares))
    return rules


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
        The η of each point of the coarsest rule, and its share of each site's tilted distribution.
    is_ragged
        Whether some site needed a finer rule.
    """

    correction: float
    slope: np.ndarray
    weights: np.ndarray
    pull: np.ndarray
    shift: np.ndarray
    stretch: np.ndarray
    points: np.ndarray
    shares: np.ndarray
    is_ragged: bool


class Sites:
    """One group's sites, each with a small dense block of W."""

    def __init__(self, terms: Terms) -> None:
        self.terms, entries, pattern = terms, terms.sites, terms.pattern
        self._is_real = entries < pattern.shape[0]
        rows, columns = np.broadcast_arrays(entries[:, :, None], entries[:, None, :])
        is_pair = self._is_real[:, :, None] & self._is_real[:, None, :]
        self._places = np.where(is_pair, pattern.positions(rows, columns), pattern.nnz)
        in_order = np.arange(len(entries))
        self._owners = [(owner, np.array_equal(owner, in_order)) for owner in terms.owners]
        self._is_plain = np.array_equal(entries, np.arange(pattern.shape[0])[:, None])

    def _log_likelihoods(self, shared: Arrays, eta: np.ndarray) -> np.ndarray:
        count, pieces = len(self._places), self.terms.pieces(shared, eta)
        parts = [
            piece.ravel() if is_aligned else np.bincount(owner, piece.ravel(), count + 1)[:count]
            for piece, (owner, is_aligned) in zip(pieces, self._owners, strict=True)
        ]
        return sum(parts[1:], parts[0])

    def _moved(self, mean: np.ndarray, root: np.ndarray, node: np.ndarray) -> np.ndarray:
        """Return η with every site at one point of its marginal."""
        if self._is_plain:
            return mean + node * root[:, 0, 0]
        return mean + _placed(root @ node, self.terms.sites, len(mean))

    def tilted(
        self, shared: Arrays, mean: Array, covariance: Array, slope: Array, weights: Array
    ) -> Tilted:
        """Compare the marginals with the tilted distributions. The slope is that at the mean."""
        entries, (count, dimension) = self.terms.sites, self.terms.sites.shape
        (rule, *finer), identity = _rules(dimension), np.eye(dimension)
        root = _root(_picked(covariance, self._places), self._is_real)
        linear = _times(root.mT, _picked(slope, entries)[..., None])[..., 0]
        bend = _times(root.mT, _times(_picked(weights, self._places), root))

        influence = np.abs(linear).max(axis=1) + np.sqrt(np.abs(bend).max(axis=(1, 2)))
        inverted = np.hstack([-linear, bend.reshape(count, -1) / 2])

        points = np.array([self._moved(mean, root, node) for node in rule.nodes])
        likelihoods = np.array([self._log_likelihoods(shared, eta) for eta in points])
        shares, log_totals = _reweighted(rule, likelihoods, inverted)
        shift, squares = shares.T @ rule.nodes, shares.T @ rule.products
        rough, last = np.arange(count), shares
        for fine in finer:
            allowed = _RAGGED * np.abs(inverted[rough]).sum(axis=1) + _NEGLIGIBLE
            if not len(rough := rough[_raggedness(rule, last) > allowed]):
                break
            moved = (self._moved(mean, root, node) for node in fine.nodes)
            likelihoods = np.array([self._log_likelihoods(shared, eta)[rough] for eta in moved])
            rule, (last, log_totals[rough]) = fine, _reweighted(fine, likelihoods, inverted[rough])
            shift[rough], squares[rough] = last.T @ rule.nodes, last.T @ rule.products

        ratio = squares.reshape(bend.shape) - shift[:, :, None] * shift[:, None]
        stretch = ratio - identity
        precision = _bounded_inverse(ratio)
        precision[np.abs(shift).max(axis=1) > _FAR] = identity
        is_felt = (influence + np.abs(shift).max(axis=1) > _NEGLIGIBLE)[:, None, None]
        inverse = (1 / root if dimension == 1 else np.linalg.inv(root)) * is_felt
        of_slope = _times(inverse.mT, _times(precision, shift[..., None]))
        of_weights = _times(inverse.mT, _times(precision - identity, inverse))
        return Tilted(
            float(log_totals.sum()),
            _placed(of_slope, entries, len(mean)),
            _placed(of_weights, self._places, len(weights)),
            _placed(_times(inverse.mT, shift[..., None]), entries, len(mean)),
            shift.ravel(),
            stretch.ravel(),
            points,
            shares,
            last is not shares,
        )


def _reweighted(
    rule: _Rule, likelihoods: np.ndarray, inverted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points' shares of each tilted distribution, and the logarithm of its mass.

    ``inverted`` has the coefficients of the quadratic that takes each site out again.
    """
    excess = likelihoods - likelihoods[len(likelihoods) // 2]
    excess += np.hstack([rule.nodes, rule.products]) @ inverted.T
    excess += np.log(rule.weights)[:, None]
    excess[np.isnan(excess)] = -np.inf
    highest = excess.max(axis=0)
    shares = np.exp(excess - highest, out=excess)
    total = shares.sum(axis=0)
    shares /= total
    return shares, highest + np.log(total)


def _raggedness(rule: _Rule, shares: np.ndarray) -> np.ndarray:
    """Measure how far the odd points and the even ones disagree on each site's mass and mean."""
    signs = (-1.0) ** np.arange(len(shares))
    contrasts = np.array([signs, signs * rule.nodes[:, 0]])
    return np.abs(contrasts @ shares - (contrasts @ rule.weights)[:, None]).sum(axis=0)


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
