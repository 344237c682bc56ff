"""One node in each connected part of a pattern, at which a nearly singular matrix is held.

At a long range a field is almost free to shift by a constant, and the little that resists the shift
is lost in the rounding of its matrix A. Doubling the diagonal at an anchor gives a matrix that
factorises well. The Sherman–Morrison formula then undoes that, from row sums that are known apart.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymc_spde.linalg.cholesky.analysis import factorize
from pymc_spde.linalg.cholesky.factor import NotPositiveDefiniteError
from pymc_spde.linalg.pattern import Pattern


@dataclass(frozen=True, eq=False)
class Anchors:
    """The anchor of each part, and the part of each node."""

    nodes: np.ndarray
    parts: np.ndarray

    @staticmethod
    def of(pattern: Pattern) -> Anchors:
        """Find the anchors of a symmetric pattern."""

        def find() -> Anchors:
            parts = connected_components(pattern.matrix(), connection="strong")[1]
            return Anchors(np.unique(parts, return_index=True)[1], parts)

        return pattern.derive("anchors", find)

    @property
    def indicator(self) -> np.ndarray:
        """One at the anchors, and zero elsewhere."""
        return 1.0 * (self.nodes[self.parts] == np.arange(len(self.parts)))

    def places(self, pattern: Pattern) -> np.ndarray:
        """Find the anchors' diagonal entries among a pattern's values."""
        return pattern.derive(self, lambda: pattern.positions(self.nodes, self.nodes))


class AnchoredFactor:
    """A factor of A that is accurate however nearly singular A is along the constant vector."""

    def __init__(self, pattern: Pattern, values: np.ndarray, row_sums: np.ndarray) -> None:
        anchors, held = Anchors.of(pattern), values.copy()
        places, self._parts = anchors.places(pattern), anchors.parts
        held[places] *= 2
        self._held, self._spring = factorize(pattern, held), values[places]
        self._response = self._held.solve(anchors.indicator)
        # The determinant of each part, over that of the part when held.
        self._ratios = np.bincount(self._parts, self._response * row_sums)
        if not np.all(self._ratios > 0):
            raise NotPositiveDefiniteError("The matrix is not positive definite.")

    @property
    def logdet(self) -> float:
        """The logarithm of A's determinant."""
        return self._held.logdet + float(np.log(self._ratios).sum())

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Return A⁻¹b, for one vector."""
        shift = np.bincount(self._parts, self._response * b) * self._spring / self._ratios
        return self._held.solve(b) + self._response * shift[self._parts]
