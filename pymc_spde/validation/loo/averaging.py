"""Predict the rows at a few values of θ, on several cores, and average over those."""

import numpy as np
from scipy import sparse

from pymc_spde._runtime.cores import usable_cores
from pymc_spde.inference.latent.conditional import Expansion
from pymc_spde.inference.latent.gaussian import Gaussian
from pymc_spde.inference.latent.hessian import Hessian
from pymc_spde.inference.latent.marginal import Marginal
from pymc_spde.inference.plan import Plan
from pymc_spde.inference.sharing import Pool
from pymc_spde.posterior.progress import progress
from pymc_spde.validation.loo.cavities import Remover
from pymc_spde.validation.loo.covariances import ExactCovariances, SimulatedCovariances
from pymc_spde.validation.loo.groups import Groups, most_correlated
from pymc_spde.validation.loo.nodes import latents_at, nodes_of
from pymc_spde.validation.loo.predictive import Prediction, predicted
from pymc_spde.validation.loo.response import Response
from pymc_spde.validation.loo.result import Reweighted
from pymc_spde.validation.loo.row_sites import roots

# Values of θ for each hyperparameter, and one more. The second number serves once some row's
# weights leave less than that share of them in effect.
_NODES, _MORE_NODES, _EVEN_SHARE = 4, 16, 0.6
# The share of the posterior of θ at which the latents may have no approximation.
_MOST_LOST = 0.05


class NoApproximationError(ValueError):
    """The sweeps fail at too many values of θ."""


class _Predictor:
    """Predicts at any θ. The first central θ that has an approximation prepares it for the rest.

    ``groups`` may be the number of neighbours that are still to be found.
    """

    def __init__(
        self,
        hessian: Hessian,
        response: Response,
        groups: Groups | int,
        thetas: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.marginal, self._response = Marginal(hessian), response
        estimates = (latents_at(self.marginal, theta, None) for theta in thetas)
        if (first := next(filter(None, estimates), None)) is None or first.approx is None:
            raise NoApproximationError
        self._start: Expansion = first.expansion
        gaussian, pattern = first.approx.gaussian, response.design.pattern
        design = response.design_values(first.theta)
        if hessian.solver.probes:
            assert isinstance(groups, Groups)
            self._remover = Remover(
                groups, SimulatedCovariances(pattern, groups.links(), rng), refactorises=False
            )
            self._remover.covariances.of(gaussian, design)
            return
        alone = ExactCovariances(hessian, pattern, sparse.eye_array(len(response.data)))
        if isinstance(groups, int):
            groups = _neighbours(alone, gaussian, design, groups)
        self._remover = Remover.cheapest(hessian, alone, groups)

    def at(self, theta: np.ndarray, share: float, rng: np.random.Generator) -> Prediction | None:
        found = latents_at(self.marginal, theta, self._start)
        if found is None or found.approx is None:
            return None
        return predicted(self._response, self._remover, theta, found.approx.gaussian, share, rng)


def reweighted(
    hessian: Hessian,
    response: Response,
    groups: Groups | int,
    draws: np.ndarray,
    forks: bool,
    rng: np.random.Generator,
) -> Reweighted:
    """Predict at a few values of θ, and at more if their weights prove to be uneven."""
    counts = [each * (draws.shape[1] + 1) for each in (_NODES, _MORE_NODES)]
    hessian.solver.threads = cores = usable_cores(None)
    thetas, weights = nodes_of(draws, counts[0])
    predictor = _Predictor(hessian, response, groups, thetas, rng)
    pool = Pool([predictor.marginal], [Plan.of(hessian, cores, False)], forks, [predictor])
    with pool.working():
        result = _at_nodes(pool, predictor, thetas, weights, rng)
        if len(thetas) >= counts[0] / 2 and (result.share[~result.is_noisy] < _EVEN_SHARE).any():
            result = _at_nodes(pool, predictor, *nodes_of(draws, counts[1]), rng)
    return result


def _at_nodes(
    pool: Pool,
    predictor: _Predictor,
    thetas: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
) -> Reweighted:
    with progress("Leaving out", len(thetas)) as advance:
        pool.on_result = lambda _: advance()
        items = list(zip(thetas, weights, rng.spawn(len(thetas)), strict=True))
        found = pool.each(_Predictor.at, predictor, items)
    is_kept = np.array([own is not None for own in found])
    if weights[is_kept].sum() < 1 - _MOST_LOST:
        raise NoApproximationError
    return Reweighted(thetas[is_kept], weights[is_kept], [own for own in found if own is not None])


def _neighbours(
    alone: ExactCovariances, gaussian: Gaussian, design: np.ndarray, count: int
) -> Groups:
    entries, inverse = alone.entries, roots(alone.of(gaussian, design)[alone.blocks])[1]
    rows, columns = np.broadcast_arrays(entries[:, :, None], entries[:, None])
    whitener = sparse.csr_array((inverse.ravel(), (rows.ravel(), columns.ravel())))
    return most_correlated(gaussian, whitener @ alone.design.matrix(design), len(entries), count)
