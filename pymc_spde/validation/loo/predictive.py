"""Each row's predictive distribution at one θ: its likelihood, integrated over its cavity."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymc_spde.inference.latent.gaussian import Gaussian
from pymc_spde.validation.loo.cavities import Remover
from pymc_spde.validation.loo.response import Response
from pymc_spde.validation.loo.row_sites import (
    RowSites,
    mapped,
    matched,
    normalised,
    roots,
    rule,
    times,
)

# Over all values of θ, so many evenly spread points of a cavity give the PIT to about 0.003, and so
# many simulations give the mean to a fiftieth of the sd.
_CDF_POINTS, _SIMULATIONS = 256, 2048
# Points resolve an integrand if none carries more of it than this.
_RESOLVED = 0.25
# Simulated covariances may leave a log density this standard error.
_NOISY = 0.1


class Prediction(NamedTuple):
    """A value of each for every row.

    ``log_group`` is the density of its whole group, and ``log_fitted`` its own with nothing left
    out. ``below`` and ``up_to`` are the chances of less than its value, and of no more.
    """

    log_density: np.ndarray
    log_group: np.ndarray
    log_fitted: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    below: np.ndarray
    up_to: np.ndarray
    skew: np.ndarray
    is_unsettled: np.ndarray
    is_noisy: np.ndarray


@dataclass(frozen=True, eq=False)
class _Normal:
    """Each row's predictors, as a map from standard normal ones."""

    mean: np.ndarray
    root: np.ndarray

    def at(self, z: np.ndarray) -> np.ndarray:
        return self.mean + times(self.root, z)

    def then(self, inner: "_Normal") -> "_Normal":
        return _Normal(self.at(inner.mean), self.root @ inner.root)


def predicted(
    response: Response,
    remover: Remover,
    theta: np.ndarray,
    gaussian: Gaussian,
    share: float,
    rng: np.random.Generator,
) -> Prediction:
    """Predict every row without its group, at a θ that has this share of the posterior."""
    design, known = response.design_values(theta), remover.covariances
    blocks = (pairs := known.of(gaussian, design))[known.blocks]
    (root, inverse), dimension = roots(blocks), blocks.shape[1]
    marginal = _Normal(response.predictors(theta, gaussian.mean), root)
    sites = matched(_log_likelihoods(response, theta, marginal), dimension)
    own = times(inverse.mT, sites.slope), inverse.mT @ sites.bend @ inverse, sites.log_scale
    found = remover.cavities(gaussian, design, pairs, own)
    covariance = inverse @ (found.covariance - blocks) @ inverse.mT + np.eye(dimension)
    white = _Normal(times(inverse, found.shift), mapped(covariance, np.sqrt))
    is_proper = np.isfinite(white.root).all(axis=(1, 2))
    log_density = found.log_density
    if not remover.is_single:
        log_density = _log_density(response, theta, marginal, white, sites)
    # NaN would fail every row's simulation.
    cavity = marginal.then(_Normal(np.nan_to_num(white.mean), np.nan_to_num(white.root)))
    summaries = _summaries(response, theta, cavity, share, rng)
    log_density = np.where(is_proper, log_density, np.nan)
    # A cavity is a difference, which magnifies any noise by as much as it widens the marginal.
    widening = np.trace(covariance, axis1=1, axis2=2) - dimension
    is_noisy = (known.noise > 0) & ~(is_proper & (known.noise * widening < _NOISY))
    flaws = sites.skew, sites.is_unsettled, is_noisy
    return Prediction(log_density, found.log_density, sites.log_fitted, *summaries, *flaws)


def _log_likelihoods(response: Response, theta: np.ndarray, normal: _Normal) -> np.ndarray:
    nodes = rule(normal.mean.shape[1])[0]
    found = np.array([response.logp(theta, normal.at(node))[0] for node in nodes])
    return np.where(np.isnan(found), -np.inf, found)


def _log_density(
    response: Response, theta: np.ndarray, marginal: _Normal, cavity: _Normal, sites: RowSites
) -> np.ndarray:
    """Integrate where the row's own site says that the integrand lies."""
    nodes, log_weights = rule(dimension := cavity.mean.shape[1])
    # In the cavity's own white coordinates. A site that widens it is of no help.
    bend = mapped(sites.bend, lambda s: s.clip(0))
    precision = np.eye(dimension) + cavity.root @ bend @ cavity.root
    root = mapped(precision, lambda s: s**-0.5)
    pull = times(cavity.root, sites.slope - times(bend, cavity.mean))
    peak, whole = _Normal(times(root @ root, pull), root), marginal.then(cavity)
    ratios = np.array([node @ node - np.sum(peak.at(node) ** 2, axis=1) for node in nodes]) / 2
    logs = _log_likelihoods(response, theta, whole.then(peak)) + ratios + log_weights[:, None]
    near = normalised(logs)[1] + np.linalg.slogdet(root)[1]
    if response.is_gaussian:
        return near
    # A heavy tail can leave most of the integrand at the cavity itself, far from that peak.
    shares, far = normalised(_log_likelihoods(response, theta, whole) + log_weights[:, None])
    return np.where((shares.max(axis=0) < _RESOLVED) & (far > near), far, near)


def _summaries(
    response: Response, theta: np.ndarray, cavity: _Normal, share: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean, the variance and the two chances: by formulas, or else by simulation."""
    data, dimension = response.data, cavity.mean.shape[1]

    def spread(total: int) -> np.ndarray:
        power = int(np.ceil(np.log2(max(share * total, 2))))
        return special.ndtri(qmc.Sobol(dimension, seed=rng).random_base2(power).clip(1e-9))

    if response.moments is None or (response.logcdfs is None and not response.is_gaussian):
        sums, nodes = np.zeros((4, len(data))), spread(_SIMULATIONS)
        for node in nodes:
            gap = response.simulate(theta, cavity.at(node), rng) - data
            sums += [gap, gap**2, np.heaviside(-gap, 0), np.heaviside(-gap, 1)]
        bias, square, below, up_to = sums / len(nodes)
        mean, variance = data + bias, square - bias**2
    if response.moments is not None:
        centre, sums = response.moments(theta, cavity.mean)[0], np.zeros((2, len(data)))
        for node, log_weight in zip(*rule(dimension), strict=True):
            own, noise = response.moments(theta, cavity.at(node))
            sums += np.exp(log_weight) * np.array([own - centre, (own - centre) ** 2 + noise])
        mean, variance = centre + sums[0], sums[1] - sums[0] ** 2
    if response.is_gaussian:
        below = up_to = special.ndtr((data - mean) / np.sqrt(variance))
    elif response.logcdfs is not None:
        nodes = spread(_CDF_POINTS)
        chances = [np.exp(response.logcdfs(theta, cavity.at(node))) for node in nodes]
        below, up_to = np.mean(chances, axis=0)
    return mean, variance, below, up_to
