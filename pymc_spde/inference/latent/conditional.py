"""A latent Gaussian model at fixed hyperparameters, and Gaussians that approximate it."""

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_spde.inference.latent.gaussian import Gaussian, Root
from pymc_spde.inference.latent.hessian import Hessian
from pymc_spde.inference.latent.solver import Spread
from pymc_spde.inference.structure.groups import Kind
from pymc_spde.inference.structure.programs import Arrays
from pymc_spde.linalg import NotPositiveDefiniteError
from pymc_spde.linalg.products import dot

_EMPTY = np.empty(0)


@dataclass(frozen=True, eq=False)
class Expansion:
    """The quadratics that stand in for the terms, as far as they are given.

    Attributes
    ----------
    x
        A guess at the latents' mean.
    skew
        How far the mean lies from x, if that is a mode.
    eta
        The centres of the leading groups' quadratics. Other groups are expanded at x.
    slope, weights
        The gradient at the centre and W, for the groups of sites. If these are empty, those groups
        get their own derivatives at the centre, as all others do.
    spread
        The covariance of those groups' predictors, on the pattern of W. Only a warm start uses it.
    """

    x: np.ndarray
    eta: np.ndarray = field(default_factory=_EMPTY.view)
    slope: np.ndarray = field(default_factory=_EMPTY.view)
    weights: np.ndarray = field(default_factory=_EMPTY.view)
    skew: np.ndarray = field(default_factory=_EMPTY.view)
    spread: np.ndarray = field(default_factory=_EMPTY.view)

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The attributes, in order."""
        return self.x, self.eta, self.slope, self.weights, self.skew, self.spread


@dataclass(frozen=True, eq=False)
class Approximation:
    """A Gaussian with all that it was made from: every group's quadratic, and the totals' rows.

    ``step`` is the Newton step from the expansion's x to the mean, in z.
    """

    gaussian: Gaussian
    full: Expansion
    lift: np.ndarray | None
    design: np.ndarray
    step: np.ndarray = field(default_factory=_EMPTY.view)


class Conditional:
    """Holds what depends on θ alone, so that functions of x reuse it."""

    def __init__(self, hessian: Hessian, theta: np.ndarray, others: Arrays = ()) -> None:
        self.hessian, self.model, self.theta, self.others = hessian, hessian.model, theta, others
        self.stage = self.model.stage(theta, others)
        self._A, self._AT = self.model.design.at(self.stage.factors)

    def logp(self, x: np.ndarray) -> float:
        """Return the model's own log-density, or −inf."""
        return self.model.logp(self.stage, x)

    def predictor(self, x: np.ndarray) -> np.ndarray:
        """Return η."""
        return dot(self.model.design.pattern, self._A, x) + self.stage.offset

    def to_latents(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient in η into one in x."""
        return dot(self.model.design.pattern.transposed[0], self._AT, gradient)

    def slopes(self, eta: np.ndarray) -> np.ndarray:
        """Overwrite η with the terms' gradient there."""
        for terms in self.model.groups:
            eta[terms.rows] = terms.gradient(self.stage.shared, eta[terms.rows])
        return eta

    def force(self, x: np.ndarray) -> np.ndarray:
        """Return the gradient of the log-density in x."""
        return self._force(self.slopes(self.predictor(x)), x)

    def _force(self, gradient: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.to_latents(gradient) - self.model.prior.dot(self.stage.prior, x)

    def slope_at(self, approx: Approximation, eta: np.ndarray) -> np.ndarray:
        """Return the gradient of the quadratics at η."""
        full = approx.full
        return full.slope + self.hessian.times(approx.lift, full.weights, full.eta - eta)

    def approximate(self, expansion: Expansion, factor: Root | None = None) -> Approximation:
        """Return the Gaussian that the prior and the quadratics make.

        A given factor takes the place of H's. Raises NotPositiveDefiniteError if there is none.
        """
        approx, own = self._uncentred(expansion, factor)
        gaussian, x = approx.gaussian, expansion.x
        step, change = gaussian.step(self._force(self.slope_at(approx, own), x))
        return replace(approx, gaussian=gaussian.centred(x + change), step=step)

    def spread(self, approx: Approximation) -> Spread:
        """Return the covariances under an approximation."""
        given = self.stage.prior, approx.design, approx.full.weights
        return self.hessian.solver.spread(approx.gaussian, *given)

    def gaussian(self, expansion: Expansion, factor: Root | None = None) -> Gaussian:
        """Return ``approximate``'s Gaussian, moved from the mode to the mean if that is known."""
        gaussian = self.approximate(expansion, factor).gaussian
        return gaussian.centred(gaussian.mean + expansion.skew) if len(expansion.skew) else gaussian

    def spread_around(self, expansion: Expansion) -> Gaussian:
        """Return ``approximate``'s Gaussian, for an expansion that has its mean already."""
        return self._uncentred(expansion, None)[0].gaussian

    def _uncentred(
        self, expansion: Expansion, factor: Root | None
    ) -> tuple[Approximation, np.ndarray]:
        """Return the approximation centred on the expansion's x, and η there."""
        hessian, shared, x = self.hessian, self.stage.shared, expansion.x
        own = self.predictor(x)
        eta = np.concatenate([expansion.eta, own[len(expansion.eta) :]])
        slopes, weights, jacobians = [expansion.slope], [expansion.weights], []
        for curvature in hessian.curvatures:
            terms = curvature.terms
            if terms.rows.start >= len(expansion.slope):
                slope, values = curvature.expand(shared, eta[terms.rows])
                slopes.append(slope)
                weights.append(values if terms.is_exact else curvature.clipped(values))
            if terms.jacobian is not None:
                jacobians.append(curvature.jacobian(shared, eta[terms.rows]))
        full = Expansion(x, eta, np.concatenate(slopes), np.concatenate(weights))
        lift = hessian.lifted(jacobians)
        design = hessian.full_design(lift, self._A, self._AT)
        if factor is None:
            gaussian = self._factorised(x, full.weights, design)
        else:
            gaussian = hessian.gaussian(x, self.stage.prior, design, full.weights, factor)
        return Approximation(gaussian, full, lift, design[0]), own

    def _factorised(self, x: np.ndarray, weights: np.ndarray, design: Arrays) -> Gaussian:
        """Factorise H. Only if the whole is not positive definite, clip W in place."""
        hessian = self.hessian
        try:
            return hessian.gaussian(x, self.stage.prior, design, weights)
        except NotPositiveDefiniteError:
            given = weights.copy()
            for curvature, place in zip(hessian.curvatures, hessian.places, strict=True):
                if curvature.terms.kind != Kind.QUADRATIC:
                    weights[place] = curvature.clipped(weights[place])
            if np.array_equal(given, weights, equal_nan=True):
                raise
        return hessian.gaussian(x, self.stage.prior, design, weights)
