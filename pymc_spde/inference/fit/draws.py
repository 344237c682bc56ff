"""Draw θ from the explored values, and the latents from the Gaussian at each."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_spde.inference.hyper.exploration import Exploration
from pymc_spde.inference.latent.laplace import skew_shift
from pymc_spde.inference.structure.parts import Position
from pymc_spde.linalg import NotPositiveDefiniteError

# Draws are made this many values at a time, to bound the temporaries.
_CHUNK = 2**24
# The values of θ share so many, since the noise of each one's few averages out.
_SKEW_PROBES = 256


@dataclass(frozen=True, eq=False)
class Batch:
    """The draws that share a host, and so one factor. ``picks`` are their explored values."""

    host: int
    rows: np.ndarray
    picks: np.ndarray
    rng: np.random.Generator


def batches(found: Exploration, count: int, rng: np.random.Generator) -> list[Batch]:
    """Resample θ systematically. Rows are shuffled, so that any run of them is a fair sample."""
    thetas, root = found.thetas, found.search.modes[0].root
    longest = root[:, np.linalg.norm(root, axis=0).argsort()[-1:]].sum(axis=1)
    order = np.lexsort([thetas @ longest, found.owners])
    marks = (np.arange(count) + rng.random()) / count
    picks = rng.permutation(order[np.searchsorted(np.cumsum(found.weights[order])[:-1], marks)])
    hosts, sizes = np.unique(found.hosts[picks], return_counts=True)
    # With the small batches last, the cores end together.
    hosts = hosts[np.argsort(-sizes, kind="stable")]
    shares = (np.flatnonzero(found.hosts[picks] == host) for host in hosts)
    return [
        Batch(host, rows, picks[rows], own)
        for host, rows, own in zip(hosts, shares, rng.spawn(len(hosts)), strict=True)
    ]


def draw(found: Exploration, batch: Batch) -> Iterator[tuple[int, Position]]:
    """Yield each row with its θ and x."""
    marginal, estimate, rng = found.search.marginal, found.estimates[batch.host], batch.rng
    conditional, mean = marginal.at(estimate.theta), estimate.expansion.x
    owner = found.owners[batch.picks[0]]
    try:
        gaussian = conditional.spread_around(estimate.expansion)
    except NotPositiveDefiniteError:  # the sites' last step, never factorised, met rounding
        gaussian = found.search.gaussian(marginal.at(found.search.modes[owner].theta))
    marginal.factorisations += conditional.factorisations
    probes = int(np.clip(_SKEW_PROBES * found.weights[found.hosts == batch.host].sum(), 4, 64))
    mean = mean + skew_shift(marginal.expanded, conditional, gaussian, mean, rng, probes)
    own, slopes = found.owners == owner, found.search.modes[owner].warm_start.latent_slopes
    thetas = _blurred(found.thetas[batch.picks], found.thetas[own], found.weights[own], rng)
    for chunk in np.array_split(np.arange(len(thetas)), -(-len(thetas) * len(mean) // _CHUNK)):
        x = gaussian.color(rng.standard_normal((len(mean), len(chunk))).T)
        x += mean
        x += (thetas[chunk] - estimate.theta) @ slopes
        yield from zip(batch.rows[chunk], zip(thetas[chunk], x, strict=True), strict=True)


def _blurred(
    picked: np.ndarray, thetas: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Move picked values to fill the gaps between values, keeping the mean and covariance.

    This is the kernel of Liu and West (2001).
    """
    weights = weights / weights.sum()
    centre, share = weights @ thetas, min(0.5, 6 * np.sum(weights**2))
    spread = np.linalg.qr((thetas - centre) * np.sqrt(weights)[:, None], mode="r")
    jitter = np.sqrt(share) * rng.standard_normal((len(picked), len(spread))) @ spread
    return centre + np.sqrt(1 - share) * (picked - centre) + jitter
