"""The posterior covariances of the predictors of chosen pairs of rows.

With a Cholesky factor, one selected inverse gives them, on a pattern that is widened to hold them.
The iterative solver averages draws instead. Many are made at the first θ. At the others its few
probes suffice to measure the change, since their noise is nearly the same at every θ.
"""

import numpy as np
from scipy import sparse

from pymc_spde.inference.latent.cholesky_solver import CholeskySolver
from pymc_spde.inference.latent.gaussian import Gaussian
from pymc_spde.inference.latent.hessian import Hessian
from pymc_spde.inference.latent.iterative_solver import averaged
from pymc_spde.linalg import Pattern, analyse, factorize
from pymc_spde.linalg.iterative.lanes import LANES
from pymc_spde.linalg.products import (
    multiply_transposed,
    rows_dot,
    sampled_outer,
    structure,
    writable,
)

# As many as a fit draws. They give each variance to 4%.
DRAWS = 1024


class Covariances:
    """Those of all the predictors of the pairs of rows in ``links``.

    Attributes
    ----------
    entries
        Each row's predictors, as rows of the ``design``.
    noise
        The relative standard error of a variance.
    """

    noise = 0.0

    def __init__(self, design: Pattern, links: sparse.csr_array) -> None:
        self.design = design
        self.entries = np.arange(design.shape[0]).reshape(-1, links.shape[0]).T
        self.pairs = Pattern.of(sparse.kron(np.ones((self.entries.shape[1],) * 2), links, "csr"))
        self.blocks = self.places(self.entries)

    def places(self, entries: np.ndarray) -> np.ndarray:
        """Find the square matrix of each line's predictors among the ``pairs``."""
        return self.pairs.positions(*np.broadcast_arrays(entries[:, :, None], entries[:, None]))

    def of(self, gaussian: Gaussian, design: np.ndarray) -> np.ndarray:
        """Return the covariances on the ``pairs``, given the design's values."""
        raise NotImplementedError


class ExactCovariances(Covariances):
    """From a Cholesky factor."""

    def __init__(self, hessian: Hessian, design: Pattern, links: sparse.csr_array) -> None:
        super().__init__(design, links)
        assert isinstance(hessian.solver, CholeskySolver)
        self._constraints, own = hessian.model.constraints, hessian.solver.pattern
        self._cross = self.pairs @ design
        wider = own | (design.transposed[0] @ self._cross)
        self.pattern = own if wider.nnz == own.nnz else wider
        self._own_places = self.pattern.positions(own.rows, own.indices)

    @property
    def cost(self) -> float:
        """The time of a factor and its selected inverse, in a factorisation's arithmetic."""
        layout = analyse(self.pattern).layout
        return 3.5 * (layout.flops + 100.0 * layout.size) + 100.0 * self._cross.nnz + 2e7

    def widened(self, gaussian: Gaussian, less: sparse.csr_array | None = None) -> Gaussian:
        """Factorise H on this pattern, perhaps less another matrix."""
        if less is None and len(self._own_places) == self.pattern.nnz:
            return gaussian
        values = np.zeros(self.pattern.nnz)
        values[self._own_places] = gaussian.values
        if less is not None:
            taken = less.tocoo()
            values[self.pattern.positions(taken.row, taken.col)] -= taken.data
        factor = factorize(self.pattern, values)
        return Gaussian.of(gaussian.mean, factor, self._constraints, gaussian.wide)

    def of(self, gaussian: Gaussian, design: np.ndarray) -> np.ndarray:
        """Return the covariances on the ``pairs``, given the design's values."""
        return self.of_widened(self.widened(gaussian), design)

    def of_widened(self, widened: Gaussian, design: np.ndarray) -> np.ndarray:
        """Return them for a Gaussian that is on this pattern already."""
        flipped, latents = self._cross.transposed[0], widened.covariance()
        by_latent = multiply_transposed(self.pattern, latents, self.design, design, flipped)
        cross = by_latent.take(flipped.transposed[1])
        return multiply_transposed(self._cross, cross, self.design, design, self.pairs)


class SimulatedCovariances(Covariances):
    """From the iterative solver. The first Gaussian that it is given should be a central one."""

    def __init__(self, design: Pattern, links: sparse.csr_array, rng: np.random.Generator) -> None:
        super().__init__(design, links)
        self.noise = float(np.sqrt(2 * np.diff(links.indptr).max() / DRAWS))
        self._seeds = rng.integers(2**63, size=DRAWS // LANES).tolist()
        self._probes_error: np.ndarray | None = None

    def of(self, gaussian: Gaussian, design: np.ndarray) -> np.ndarray:
        """Return the covariances on the ``pairs``, given the design's values."""

        def sums(draws: np.ndarray) -> list[np.ndarray]:
            eta = rows_dot(writable(design), draws, *structure(self.design))
            return [sampled_outer(eta, eta, *structure(self.pairs))]

        (rough,) = averaged(gaussian, sums)
        if self._probes_error is None:
            self._probes_error = rough - averaged(gaussian, sums, self._seeds)[0]
        return rough - self._probes_error
