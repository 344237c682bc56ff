"""H without its factor: ``linalg.iterative`` gives a root, and draws give the covariances.

The draws are the root's own probes, so one run of Lanczos's method serves the determinant, the
sites and the gradient. They are the same at every θ, and so all three are smooth in it.

The gradient needs ½ ∂log|Q| − ½ tr(∂Q Σ). Each half grows with the number of latents, and so would
the noise of the second. But the first is ½ tr(∂Q Q⁻¹), and it is estimated too, from the same
probes with no data. The noise then cancels wherever the data are silent, and what is left moves θ
by about 1/√probes posterior standard deviations at any size (compare Millea and Seljak 2022).
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scipy import sparse

from pymc_spde.inference.latent.gaussian import Gaussian, Root
from pymc_spde.inference.latent.solver import Patterns, Spread, Tally
from pymc_spde.inference.structure.latent_model import LatentModel
from pymc_spde.linalg import Pattern
from pymc_spde.linalg.iterative.lanes import LANES
from pymc_spde.linalg.iterative.preconditioner import Preconditioner, Values
from pymc_spde.linalg.iterative.root import IterativeRoot
from pymc_spde.linalg.iterative.system import System, Term
from pymc_spde.linalg.products import rows_dot, sampled_outer, structure, writable

# So many probes give each site's variance to a quarter, which moves no mean noticeably.
PROBES = 32
# A site's own weight times its variance is at most one. Noise may take it this far, and no further.
_MOST_LEVERAGE = 1.25
# An effect joins a time's slice if it moves so many of that time's rows, and this share of them.
# Each makes a dense row in the slice, so there are at most _MOST_EFFECTS.
_LEAST_ROWS, _LEAST_SHARE, _MOST_EFFECTS = 4, 1 / 8, 8


class IterativeSolver:
    """The ``Solver`` for fields that have time."""

    name, at_once = "iterative", 2 * LANES

    def __init__(self, model: LatentModel, patterns: Patterns, tally: Tally) -> None:
        self._model, self._patterns, self._tally, prior = model, patterns, tally, model.prior
        self._seeds: Sequence[int] = range(PROBES // LANES)
        self.threads, size = 1, model.x.size
        places = [field.states(np.arange(size)) for field in prior.timed]
        offsets = np.cumsum([0, *(own.shape[1] for own in places)]).tolist()
        pairs = zip(prior.timed, offsets, strict=False)
        terms = [Term(offset, *term) for field, offset in pairs for term in field.terms]
        places.append(_effects_of_times(np.hstack(places), patterns.weighted, prior.is_effect))
        given = np.hstack(places), terms, prior.pattern, patterns.design, patterns.weighted
        self._system = System(*given)
        self._diagonal = np.flatnonzero(patterns.weights.rows == patterns.weights.indices)

    @property
    def probes(self) -> int:
        """The number of simulations."""
        return LANES * len(self._seeds)

    @property
    def entries(self) -> int:
        """The number of values in the factors of all times."""
        return self._system.times * self._system.slices.size

    @property
    def process_bytes(self) -> float:
        """Two preconditioners, and the blocks of one run with its basis."""
        return 2 * 4.0 * self.entries + 10 * 8.0 * LANES * self._model.x.size

    @property
    def sweep_flops(self) -> float:
        """The time of a root and its spread, as measured."""
        return 6000.0 * self.entries

    @contextmanager
    def simulating(self, probes: int, rng: np.random.Generator) -> Iterator[None]:
        """Use so many new probes, or the next multiple of a block."""
        before, self._seeds = self._seeds, rng.integers(2**63, size=-(-probes // LANES)).tolist()
        try:
            yield
        finally:
            self._seeds = before

    def gaussian(
        self,
        prior: np.ndarray,
        design: tuple[np.ndarray, np.ndarray],
        weights: np.ndarray,
        weighted: np.ndarray,
        around: Callable[[Root], Gaussian],
    ) -> Gaussian:
        """Factorise the slices."""
        static, terms = self._model.prior.split(prior)
        root = self._root(Values(terms, static, design[0], weighted))
        if weights[self._diagonal].min(initial=0.0) < 0:
            _ = root.logdet  # which fails now, and not later, if H is not positive definite
        return self._kept_to_constraints(around(root))

    def _root(self, values: Values) -> IterativeRoot:
        preconditioner = Preconditioner(self._system, values, self.threads)
        return IterativeRoot(preconditioner, self._seeds, self.threads, self._tally)

    def _kept_to_constraints(self, gaussian: Gaussian) -> Gaussian:
        """Let the draws meet the constraints to rounding, and not just to the root's tolerance."""
        if (rows := self._model.constraints) is None:
            return gaussian
        inverse = np.linalg.inv((rows @ rows.T).toarray())
        return replace(gaussian, mended=lambda x: x - x @ rows.T @ inverse @ rows)

    def spread(
        self, gaussian: Gaussian, prior: np.ndarray, design: np.ndarray, weights: np.ndarray
    ) -> Spread:
        """Return the covariances, as averages over the probes."""
        patterns, model = self._patterns, self._model

        def sums(draws: np.ndarray) -> list[np.ndarray]:
            eta = rows_dot(writable(design), draws, *structure(patterns.design))
            cross = np.empty(0)
            if model.design.factors:
                cross = sampled_outer(eta, draws, *structure(patterns.cross))
            predictors = sampled_outer(eta, eta, *structure(patterns.weights))
            return [predictors, cross, model.prior.pull_back(prior, draws)]

        predictors, cross, given_data = averaged(gaussian, sums)

        def in_prior() -> np.ndarray:
            without_data = self._without_data(prior)
            (alone,) = averaged(without_data, lambda x: [model.prior.pull_back(prior, x)])
            # The last value is log|Q|, whose exact gradient the model's log-density adds.
            return np.append(0.5 * (alone - given_data), -0.5)

        return Spread(predictors, cross, in_prior, self._bounded(predictors, weights))

    def _without_data(self, prior: np.ndarray) -> Gaussian:
        """Return the fields' prior, by the same map from white noise. Effects are kept apart."""
        model, patterns = self._model, self._patterns
        static, terms = model.prior.split(prior)
        nothing = np.zeros(patterns.design.nnz), np.zeros(patterns.weighted.nnz)
        root = self._root(Values(terms, static, *nothing, model.prior.is_effect))
        return self._kept_to_constraints(
            Gaussian.of(np.zeros(model.x.size), root, model.constraints)
        )

    def _bounded(self, covariances: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Scale down the variances that would leave a site a cavity of negative variance."""
        pattern, scales = self._patterns.weights, np.ones(self._patterns.weights.shape[0])
        leverages = np.bincount(pattern.rows, covariances * weights, len(scales))
        scales[leverages > _MOST_LEVERAGE] = _MOST_LEVERAGE / leverages[leverages > _MOST_LEVERAGE]
        return covariances * np.sqrt(scales[pattern.rows] * scales[pattern.indices])

    def variances(self, gaussian: Gaussian) -> np.ndarray:
        """Return the variance of each latent, as an average over the probes."""
        return averaged(gaussian, lambda draws: [np.einsum("ij,ij->j", draws, draws)])[0]


def averaged(
    gaussian: Gaussian, sums: Callable[[np.ndarray], list[np.ndarray]], seeds: Sequence[int] = ()
) -> list[np.ndarray]:
    """Turn sums over some departures from the mean into averages over all the probes' own.

    ``seeds`` gives other blocks of probes than the root's.
    """
    root = gaussian.factor
    assert isinstance(root, IterativeRoot)
    seeds = seeds or root.seeds

    def of_block(seed: int) -> list[np.ndarray]:
        return sums(
            root.colored_probes(seed) if gaussian.is_plain else gaussian.color(root.probes(seed))
        )

    parts = zip(*root.each(seeds, of_block), strict=True)
    return [np.sum(part, axis=0) / (LANES * len(seeds)) for part in parts]


def _effects_of_times(places: np.ndarray, weighted: Pattern, is_effect: np.ndarray) -> np.ndarray:
    """List for each time, padded with −1, the effects that belong to it, such as a year's level."""
    times, size = len(places), weighted.shape[1]
    when = places.ravel(), np.repeat(np.arange(times), places.shape[1])
    reads = weighted.matrix() @ sparse.csr_array((np.ones(places.size), when), (size, times))
    reads.data[:] = 1.0
    effects = np.flatnonzero(is_effect)
    counts = sparse.csr_array(weighted.matrix()[:, effects].T @ reads)
    single = np.flatnonzero(np.diff(counts.indptr) == 1)
    time, count = counts.indices[counts.indptr[single]], counts.data[counts.indptr[single]]
    is_chosen = count >= np.maximum(_LEAST_ROWS, _LEAST_SHARE * reads.sum(axis=0)[time])
    order = np.flatnonzero(is_chosen)[np.argsort(time[is_chosen], kind="stable")]
    time, chosen = time[order], effects[single[order]]
    place = np.arange(len(time)) - np.searchsorted(time, time)
    found = np.full((times, place.max(initial=-1) + 1), -1)
    found[time, place] = chosen
    return found[:, :_MOST_EFFECTS]
