"""The log-determinant of a diffusing field, without factorising space and time together.

In the notation of `diffusion`, |Q| = |K|ᵀ ∏ |P(s)|, over the rates s of the spatial waves. One of
the two directions is diagonalised, once, and the other stays sparse:

- In space, the eigenvalues of C⁻¹D give every s. Each P(s) is then tridiagonal.
- In time, |P(s)| = |M₀| ∏ (s − r), over the 2T roots r of that polynomial. The product over the
  waves turns each factor into the determinant of L/γ − r, which is a matrix on the mesh.
"""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from scipy import linalg, sparse
from scipy.sparse import csgraph

from pymc_spde._graph_types import Tensor
from pymc_spde.linalg import Pattern
from pymc_spde.ops.combinations import SummedLogDet
from pymc_spde.ops.matrix import SparseMatrix, constant
from pymc_spde.precision.base import Precision
from pymc_spde.precision.levels import Levels

# Up to here the mesh's eigenvalues take about a second, and make each evaluation far cheaper.
_FEW_NODES = 2000
# Matrices with this many entries in all are factorised as one, whose factor the gradient reuses.
# More take turns, to bound the memory.
_SIDE_BY_SIDE = 1_000_000


class Waves:
    """The constant matrices of a diffusing field, and the spectra that follow from them.

    Attributes
    ----------
    spans, ends
        The diagonals of M₀ and M₁.
    in_time
        M₂, M₁ and M₀: the coefficients of P(s), from the lowest power up.
    """

    def __init__(self, stiffness: sparse.csr_array, areas: np.ndarray, gaps: np.ndarray) -> None:
        self.stiffness, self.areas, self.gaps = stiffness, areas, gaps
        self.spans = (np.r_[gaps, 0] + np.r_[0, gaps]) / 2
        self.ends = np.r_[1.0, np.zeros(len(gaps) - 1), 1.0]
        steps = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(len(gaps), len(gaps) + 1))
        self._slopes = sparse.diags_array(gaps**-0.5) @ steps
        diagonals = [sparse.diags_array(diagonal) for diagonal in (self.ends, self.spans)]
        self.in_time = [sparse.csr_array(m) for m in (self._slopes.T @ self._slopes, *diagonals)]

    def logdet(self, k: Precision, kappa: Tensor, gamma: Tensor) -> Tensor:
        """Return log|Q|."""
        if len(self.areas) <= max(_FEW_NODES, len(self.spans)):
            return self._by_wave(kappa, gamma)
        return self._by_root(k, kappa, gamma)

    @cached_property
    def _eigenvalues(self) -> np.ndarray:
        """Those of C⁻¹D, from its band."""
        scale = sparse.diags_array(self.areas**-0.5)
        matrix = sparse.csr_array(scale @ self.stiffness @ scale)
        order = csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
        lower = sparse.tril(matrix[order][:, order], format="coo")
        band = np.zeros((np.max(lower.row - lower.col) + 1, len(order)))
        band[lower.row - lower.col, lower.col] = lower.data
        values = linalg.eigvals_banded(band, lower=True)
        # Each part's constant has exactly zero, which matters at long ranges.
        values[: csgraph.connected_components(matrix)[0]] = 0
        return values

    def _by_wave(self, kappa: Tensor, gamma: Tensor) -> Tensor:
        eigenvalues, n_times = kappa**2 + constant(self._eigenvalues), len(self.spans)
        rates = (eigenvalues / gamma)[:, None]
        row_sums = rates * (rates * self.spans + self.ends)
        # For a slow wave, rounding would swamp the row sums. So eliminate all but the first time,
        # and find what is left there from them, with no subtraction.
        later = sparse.kron(sparse.eye_array(len(self.areas)), self.in_time[0][1:, 1:], "csr")
        held = SparseMatrix.from_scipy(later)
        held += SparseMatrix.diagonal(row_sums[:, 1:].ravel(), held.n)
        passed_on = held.solve(row_sums[:, 1:].ravel())[:: n_times - 1] / self.gaps[0]
        in_space = np.log(self.areas).sum() + pt.sum(pt.log(eigenvalues))
        return n_times * in_space + held.logdet() + pt.sum(pt.log(row_sums[:, 0] + passed_on))

    @cached_property
    def _roots(self) -> np.ndarray:
        """Those of |P(s)|, but for the one at zero."""
        slopes = (self._slopes @ sparse.diags_array(self.spans**-0.5)).toarray()
        damping, zeros = np.diag(self.ends / self.spans), np.zeros((len(self.gaps),) * 2)
        # A damped wave equation, as a first-order system in its velocities and its slopes.
        return linalg.eigvals(np.block([[-damping, -slopes.T], [slopes, zeros]]))

    def _by_root(self, k: Precision, kappa: Tensor, gamma: Tensor) -> Tensor:
        n, log_mass, rate = len(self.areas), np.log(self.areas).sum(), k.matrix * (1 / gamma)
        mass, inverse = (SparseMatrix.diagonal(constant(self.areas**p), n) for p in (1, -1))
        levels, slowest = Levels(rate.pattern), kappa**2 / gamma
        powers = [
            levels.form(matrix, slowest**p * self.areas)
            for p, matrix in enumerate([mass, rate, rate @ inverse @ rate])
        ]

        def log_product(*coefficients: np.ndarray) -> Tensor:
            """Sum log|p(L/γ)| over polynomials p."""
            count, pattern = len(coefficients[0]), powers[len(coefficients) - 1].pattern
            terms = [power.on(pattern).values for power in powers[: len(coefficients)]]
            if count * pattern.nnz > _SIDE_BY_SIDE:
                weights = constant(np.column_stack(coefficients))
                return SummedLogDet(pattern)(weights, pt.stack(terms)) - count * log_mass
            values = pt.add(*[c[:, None] * t for c, t in zip(coefficients, terms, strict=True)])
            blocks = Pattern.of(sparse.block_diag([pattern.matrix()] * count))
            return SparseMatrix(blocks, values.ravel()).logdet() - count * log_mass

        # An odd number of roots has a real one. The others are real, or in conjugate pairs.
        real, pairs = self._roots[self._roots.imag == 0].real, self._roots[self._roots.imag > 0]
        total = log_product(-real, np.ones(len(real)))
        if len(pairs):
            total += log_product(np.abs(pairs) ** 2, -2 * pairs.real, np.ones(len(pairs)))
        at_zero = k.logdet - log_mass - n * pt.log(gamma)
        return len(self.spans) * k.logdet + n * np.log(self.spans).sum() + at_zero + total
