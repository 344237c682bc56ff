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
    weights = np.sort(np.exp(log_weights - log_weights.max()))
    if len(weights) < _FEWEST:
        return np.nan
    count = max(5, int(min(len(weights) / 5, 3 * np.sqrt(len(weights)))))
    tail = weights[-count:] - weights[-count - 1]
    if (quartile := tail[int(count / 4 + 0.5) - 1]) <= 0:
        return np.nan
    grid = np.arange(30 + int(np.sqrt(count))) + 0.5
    rates = 1 / tail[-1] + (1 - np.sqrt(len(grid) / grid)) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * tail).mean(axis=1)
    rate = special.softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float((count * np.log1p(-rate * tail).mean() + 10 * 0.5) / (count + 10))
