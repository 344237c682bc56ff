"""H = Q + AᵀWA: the patterns of its parts, and the solver that works with it."""

from functools import partial

import numpy as np
from scipy import sparse

from pymc_spde.inference.latent.cholesky_solver import CholeskySolver
from pymc_spde.inference.latent.curvature import Curvature
from pymc_spde.inference.latent.gaussian import Gaussian, Root
from pymc_spde.inference.latent.iterative_solver import IterativeSolver
from pymc_spde.inference.latent.solver import Patterns, Solver, Spread, Tally
from pymc_spde.inference.structure.latent_model import LatentModel
from pymc_spde.inference.structure.linear_map import WIDE
from pymc_spde.inference.structure.programs import Array, Arrays
from pymc_spde.linalg import Pattern
from pymc_spde.linalg.products import dot, multiply


class Hessian:
    """The patterns of the assembly. Wide rows of A, such as regional means, stay outside it.

    A total is not linear in x, so its row of A is its Jacobian at the point of expansion.

    Attributes
    ----------
    weights
        The pattern of W.
    places
        Each group's run of W's values.
    """

    def __init__(self, model: LatentModel) -> None:
        self.model, groups = model, model.groups
        self.tally = Tally()
        self.curvatures = [Curvature(terms) for terms in groups]
        blocks = [sparse.csr_array((0, 0)), *(terms.pattern.matrix() for terms in groups)]
        self.weights = weights = Pattern.of(sparse.block_diag(blocks))
        self.places = [slice(*weights.indptr[[t.rows.start, t.rows.stop]]) for t in groups]
        self._lift = self._lifting_pattern()
        self.design = design = model.design.pattern
        if self._lift is not None:
            self.design = design = self._lift @ design

        is_alone = np.zeros(weights.shape[0], bool)
        single = np.flatnonzero(np.diff(weights.indptr) == 1)
        is_alone[single] = weights.indices[weights.indptr[single]] == single
        is_wide = (np.diff(design.indptr) > WIDE) & is_alone
        if np.count_nonzero(is_wide) > WIDE:  # a dense design: its block is the cheaper form
            is_wide[:] = False
        self._wide, self.has_wide_rows = np.flatnonzero(is_wide), is_wide.any()
        self._narrow = Pattern.of(sparse.diags_array(1.0 * ~is_wide) @ design.matrix())
        self._weighted, self._cross = weights @ self._narrow, weights @ design
        patterns = Patterns(weights, design, self._weighted, self._cross)
        self.solver: Solver = (
            IterativeSolver(model, patterns, self.tally)
            if model.prior.timed
            else CholeskySolver(model.prior.pattern, patterns, self._wide)
        )

    def _lifting_pattern(self) -> Pattern | None:
        """Return the pattern of the identity plus the totals' Jacobians in the predictors."""
        size = self.weights.shape[0]
        lift = sparse.eye_array(size, format="csr")
        for terms in self.model.groups:
            if (jacobian := terms.jacobian) is not None:
                first = terms.rows.start
                places = jacobian.rows + first + terms.n_predictors, jacobian.indices + first
                lift += sparse.csr_array((np.ones(jacobian.nnz), places), (size, size))
        return Pattern.of(lift) if lift.nnz > size else None

    def lifted(self, jacobians: list[np.ndarray]) -> np.ndarray | None:
        """Return the values of the matrix that adds the totals to a change of the predictors."""
        if self._lift is None:
            return None
        values = np.ones(self._lift.nnz)
        values[self._lift.rows != self._lift.indices] = np.concatenate(jacobians)
        return values

    def full_design(
        self, lift: np.ndarray | None, A: np.ndarray, AT: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of A and of Aᵀ, with the rows of the totals."""
        if self._lift is None or lift is None:
            return A, AT
        values = multiply(self._lift, lift, self.model.design.pattern, A, self.design)
        return values, values.take(self.design.transposed[1])

    def times(self, lift: np.ndarray | None, weights: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Return how much the gradient in the predictors falls when they change."""
        if self._lift is None or lift is None:
            return dot(self.weights, weights, change)
        flipped, order = self._lift.transposed
        return dot(flipped, lift[order], dot(self.weights, weights, dot(self._lift, lift, change)))

    def gaussian(
        self, mean: Array, prior: Array, design: Arrays, weights: Array, factor: Root | None = None
    ) -> Gaussian:
        """Find a root of H, for the values of Q, A, Aᵀ and W, unless one is given."""
        (A, AT), wide = design, None
        if len(self._wide):
            rows = self.design.matrix(A)[self._wide].toarray()
            wide = rows, weights[self.weights.indptr[self._wide]]
        around = partial(Gaussian.of, mean, constraints=self.model.constraints, wide=wide)
        if factor is not None:
            return around(factor)
        self.tally.factorisations += 1
        weighted = multiply(self.weights, weights, self.design, A, self._weighted)
        return self.solver.gaussian(prior, (A, AT), weights, weighted, around)

    def weighted_cross(self, weights: np.ndarray, spread: Spread) -> np.ndarray:
        """Return WAΣ on the pattern of the model's own A."""
        return multiply(self.weights, weights, self._cross, spread.cross, self.model.design.pattern)
