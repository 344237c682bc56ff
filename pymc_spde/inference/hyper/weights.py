"""What weighted values of θ say of its intervals, and how far that can be trusted."""

import numpy as np
from scipy import special

# The share of the posterior outside the intervals that are judged.
_OUTSIDE = 0.05
# With fewer weights than this, a fit to their tail would be noise.
_FEWEST = 64


def truncated(log_weights: np.ndarray) -> np.ndarray:
    """Return weights that add up to one, of which none dominates (Ionides 2008)."""
    weights = np.minimum(special.softmax(log_weights), len(log_weights) ** -0.5)
    return weights / weights.sum()


def quantiles(thetas: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return each value's quantiles. ``levels`` has a column for each value, or one for all."""
    thetas, weights = thetas[weights > 0], weights[weights > 0]
    found = np.array(np.broadcast_to(levels, (len(levels), thetas.shape[1])))
    for column, values in zip(found.T, thetas.T, strict=True):
        order = np.argsort(values)
        column[:] = np.interp(column, np.cumsum(weights[order]) - weights[order] / 2, values[order])
    return found


def intervals(thetas: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the lower ends of the central 95% intervals, and the upper ones."""
    return quantiles(thetas, weights, np.array([[_OUTSIDE / 2], [1 - _OUTSIDE / 2]]))


def coverage_error(ends: np.ndarray, thetas: np.ndarray, doubts: np.ndarray) -> float:
    """Estimate how far the worst interval's share of the posterior is from 95%.

    ``doubts`` are changes of the weights at some values, or the weights themselves. Their net
    effect counts, with twice its standard error.
    """
    effects = doubts[:, None] * (((thetas < ends[0]) | (thetas > ends[1])) - _OUTSIDE)
    return float(np.max(np.hypot(effects.sum(axis=0), 2 * np.linalg.norm(effects, axis=0))))


def pareto_k(log_weights: np.ndarray) -> float:
    """Estimate the shape of the weights' tail (Zhang and Stephens 2009; Vehtari et al. 2024)."""
    return float(pareto_ks(log_weights[None])[0])


def pareto_ks(log_weights: np.ndarray) -> np.ndarray:
    """Do that for each row."""
    found, size = np.full(len(log_weights), np.nan), log_weights.shape[1]
    if size < _FEWEST:
        return found
    count = max(5, int(min(size / 5, 3 * np.sqrt(size))))
    top = np.sort(log_weights)[:, -count - 1 :]
    top = np.exp(top - top[:, -1:])
    tail = top[:, 1:] - top[:, :1]
    has_tail = (quartile := tail[:, int(count / 4 + 0.5) - 1]) > 0
    tail, grid = tail[has_tail], np.arange(30 + int(np.sqrt(count))) + 0.5
    rates = 1 / tail[:, -1:] + (1 - np.sqrt(len(grid) / grid)) / (3 * quartile[has_tail, None])
    shapes = np.log1p(-rates[..., None] * tail[:, None]).mean(axis=2)
    shares = special.softmax(count * (np.log(-rates / shapes) - shapes - 1), axis=1)
    shape = np.log1p(-np.sum(shares * rates, axis=1, keepdims=True) * tail).mean(axis=1)
    found[has_tail] = (count * shape + 10 * 0.5) / (count + 10)
    return found
