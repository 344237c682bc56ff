"""A triangular matrix that keeps only the entries of a Cholesky factor that matter.

Where there are data, most entries of L are tiny, and supernodes pad it with zeros besides. A third
of them give nearly the same Gaussian, for any use that needs an invertible map and not L itself.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_spde._runtime.jit import Array, Arrays, kernel
from pymc_spde.linalg.cholesky.factor import Factor
from pymc_spde.linalg.products import writable


@dataclass(frozen=True, eq=False)
class Pruning:
    """Some entries below the diagonal of a factor, by columns.

    Column j belongs to the node ``order[j]``, and has the entries ``bounds[j]:bounds[j + 1]``.
    ``nodes`` has the node of each entry's row, and ``places`` its place in the factor's values.
    """

    order: np.ndarray
    bounds: np.ndarray
    nodes: np.ndarray
    places: np.ndarray

    @staticmethod
    def of(factor: Factor, sds: np.ndarray, loss: float) -> Pruning:
        """Drop the smallest entries, until their root sum of squares would pass ``loss``.

        An entry counts times the standard deviation of its row's node, which makes it unitless.
        """
        layout = factor.layout
        bounds, rows, places = layout.columns()
        sizes = (factor.values[places] * sds[layout.order][rows]) ** 2
        sizes[bounds[:-1]] = 0.0
        ordered = np.sort(sizes)
        largest_lost = ordered[np.searchsorted(np.cumsum(ordered), loss**2, side="right") - 1]
        kept = np.flatnonzero(sizes > largest_lost)
        # Unsigned indices spare the kernel a test for negative ones at every access.
        return Pruning(
            layout.order.astype(np.uint32),
            np.searchsorted(kept, bounds).astype(np.uint64),
            layout.order[rows[kept]].astype(np.uint32),
            places[kept],
        )

    def split(self, factor: Factor) -> tuple[np.ndarray, np.ndarray]:
        """Return a factor's kept entries over their columns' diagonal, and the diagonal's log."""
        diagonal = factor.values[factor.layout.diagonal]
        scales = np.repeat(diagonal, np.diff(self.bounds).astype(np.int64))
        return factor.values[self.places] / scales, np.log(diagonal)

    def applied(self, factor: Factor) -> PrunedFactor:
        """Return a factor without its other entries."""
        ratios, logs = self.split(factor)
        single = ratios.astype(np.float32)
        return PrunedFactor(self, single, np.exp(-logs), factor.logdet)


@dataclass(frozen=True, eq=False)
class PrunedFactor:
    """Solves as ``Factor`` does. ``ratios`` are in single precision.

    ``pivots`` are the reciprocals of the diagonal, and ``logdet`` is that of RRᵀ.
    """

    pruning: Pruning
    ratios: np.ndarray
    pivots: np.ndarray
    logdet: float

    def half_solve(self, b: np.ndarray) -> np.ndarray:
        """Return R⁻¹b."""
        return self._solved(np.array(b, np.float64, order="C"), False)

    def color(self, z: np.ndarray) -> np.ndarray:
        """Return R⁻ᵀz."""
        return self._solved(writable(z), True)

    def _solved(self, given: np.ndarray, is_transposed: bool) -> np.ndarray:
        # This reshaping refuses a wrong length, since the kernel checks no bounds.
        kept, rows = self.pruning, given.reshape(given.size // given.shape[-1], len(self.pivots))
        result = np.empty(rows.shape)
        parts = kept.order, kept.bounds, kept.nodes, self.ratios, self.pivots
        _solve(parts, rows, result, is_transposed)
        return result.reshape(given.shape)


@kernel
def _solve(factor: Arrays, given: Array, result: Array, is_transposed: bool) -> None:
    """Solve for each row. Unless the matrix is transposed, this overwrites ``given``."""
    order, bounds, nodes, ratios, pivots = factor
    for k in range(len(given)):
        if is_transposed:
            for j in range(len(order) - 1, -1, -1):
                known = 0.0
                for p in range(bounds[j], bounds[j + 1]):
                    known += ratios[p] * result[k, nodes[p]]
                result[k, order[j]] = given[k, j] * pivots[j] - known
        else:
            for j in range(len(order)):
                solved = given[k, order[j]]
                result[k, j] = solved * pivots[j]
                for p in range(bounds[j], bounds[j + 1]):
                    given[k, nodes[p]] -= ratios[p] * solved
