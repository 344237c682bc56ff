"""The gradient of the log marginal in θ, from what a sweep has already computed.

At the fixed point the marginal is stationary in the sites, so only the explicit dependence on θ
counts (Seeger 2005). That is the expectation of ∂ logp / ∂θ: under the Gaussian for the prior and
the quadratic terms, and under its tilted distribution for each site. One reverse pass through the
model's graph then serves any number of hyperparameters.

Terms under Laplace's method count at the mean alone, which makes the gradient a rough one.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_spde.inference.latent.conditional import Approximation, Conditional
from pymc_spde.inference.latent.curvature import Curvature
from pymc_spde.inference.latent.sites import Tilted
from pymc_spde.inference.latent.solver import Spread
from pymc_spde.inference.structure.groups import Kind
from pymc_spde.inference.structure.latent_model import Stage
from pymc_spde.inference.structure.programs import Terms

# A group, a value of its η, and the weight of each entry of its pieces there.
Point = tuple[Terms, np.ndarray, list[np.ndarray]]

# For graphs with no gradient. Their explicit part is differenced, which needs no factorisation.
_STEP = 1e-5


def marginal_gradient(
    conditional: Conditional, approx: Approximation, spread: Spread, tilted: list[Tilted]
) -> np.ndarray:
    """Return the gradient. ``tilted`` has an entry for each group of sites that was matched."""
    hessian, model, shared = conditional.hessian, conditional.model, conditional.stage.shared
    eta = conditional.predictor(mean := approx.gaussian.mean)
    slope = conditional.slope_at(approx, eta)
    for terms, found in zip(model.groups, tilted, strict=False):
        slope[terms.rows] += found.pull
    factors = []
    if model.design.factors:
        pattern = model.design.pattern
        in_design = slope[pattern.rows] * mean[pattern.indices]
        in_design -= hessian.weighted_cross(approx.full.weights, spread)
        factors = model.design.pull_back(in_design)
    weights = Stage(spread.in_prior(), slope, factors, ())

    def points() -> Iterator[Point]:
        return _points(conditional, eta, spread, tilted)

    in_shared = _in_shared(points(), list(shared))
    gradient = None
    if in_shared is not None:
        whole = replace(weights, shared=in_shared)
        gradient = model.pull_back(conditional.theta, mean, conditional.others, whole)
    if gradient is None or not np.isfinite(gradient).all():
        return _by_differences(conditional, mean, weights, list(points()))
    return gradient


def _in_shared(points: Iterator[Point], shared: list[np.ndarray]) -> list[np.ndarray] | None:
    totals = [np.zeros(())] * len(shared)
    for terms, eta, weights in points:
        if (parts := terms.parameter_gradient(shared, eta, weights)) is None:
            return None
        for place, part in zip(terms.parameters, parts, strict=True):
            totals[place] = totals[place] + part
    return totals


def _points(
    conditional: Conditional, eta: np.ndarray, spread: Spread, tilted: list[Tilted]
) -> Iterator[Point]:
    """Yield a weighted sum that is the expectation of the terms that depend on θ."""
    hessian = conditional.hessian
    for number, curvature in enumerate(hessian.curvatures):
        terms, centre = curvature.terms, eta[curvature.terms.rows]
        if not terms.parameters:
            continue
        shapes = [np.shape(piece) for piece in terms.pieces(conditional.stage.shared, centre)]
        if number < len(tilted):
            yield from _site_points(terms, centre, tilted[number], shapes)
            continue
        yield terms, centre, [np.ones(shape) for shape in shapes]
        if terms.kind == Kind.QUADRATIC:
            covariance = spread.predictors[hessian.places[number]]
            for weight, change in _trace_points(curvature, covariance):
                yield terms, centre + change, [np.array(weight)]


def _site_points(
    terms: Terms, centre: np.ndarray, tilted: Tilted, shapes: list[tuple[int, ...]]
) -> Iterator[Point]:
    for eta, shares in zip(tilted.points, tilted.shares, strict=True):
        if not shares.all():  # an impossible point would turn its zero weight into NaN
            impossible = terms.sites[shares == 0].ravel()
            impossible, eta = impossible[impossible < len(eta)], eta.copy()
            eta[impossible] = centre[impossible]
        padded = np.append(shares, 1 / len(tilted.shares))
        yield terms, eta, [padded[o].reshape(s) for o, s in zip(terms.owners, shapes, strict=True)]


def _trace_points(
    curvature: Curvature, covariance: np.ndarray
) -> Iterator[tuple[float, np.ndarray]]:
    """Yield weights and changes of η at which a quadratic adds up to −½ tr(W covariance)."""
    pattern = curvature.terms.pattern
    rows, columns, sds = pattern.rows, pattern.indices, np.ones(pattern.shape[0])
    has_variance = (rows == columns) & (covariance > 0)
    sds[rows[has_variance]] = np.sqrt(covariance[has_variance])
    for mask in curvature.masks:
        probe = sds * mask
        reply = np.bincount(rows, mask[columns] * covariance / sds[columns], len(sds))
        # The polarisation identity gives replyᵀ W probe from four values.
        for sign in (1.0, -1.0):
            yield sign / 8, reply + sign * probe
            yield sign / 8, -reply - sign * probe


def _by_differences(
    conditional: Conditional, mean: np.ndarray, weights: Stage, points: list[Point]
) -> np.ndarray:
    model, theta, others = conditional.model, conditional.theta, conditional.others

    def expectation(moved: np.ndarray) -> float:
        stage = model.stage(moved, others)
        total = model.direct_logp(moved, mean, others)
        total += weights.prior @ stage.prior + weights.offset @ stage.offset
        total += sum(a @ b for a, b in zip(weights.factors, stage.factors, strict=True))
        for terms, eta, shares in points:
            pairs = zip(shares, terms.pieces(stage.shared, eta), strict=True)
            total += sum(np.sum(share * piece, where=share != 0) for share, piece in pairs)
        return total

    steps = _STEP * np.eye(len(theta))
    return np.array([expectation(theta + h) - expectation(theta - h) for h in steps]) / (2 * _STEP)
