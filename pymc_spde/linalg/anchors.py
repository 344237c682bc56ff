"""One node in each connected part of a pattern, at which a nearly singular matrix is held.

At a long range a field is almost free to shift by a constant, and the little that resists the shift
is lost in the rounding of its matrix A. Doubling the diagonal at an anchor gives a matrix that
factorises well. The Sherman–Morrison formula then undoes that, from row sums that are known apart.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymc_spde.linalg.cholesky import factorize
from pymc_spde.linalg.factor import NotPositiveDefiniteError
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


def anchored_logdet(pattern: Pattern, values: np.ndarray, row_sums: np.ndarray) -> float:
    """Return log|A|, however nearly singular A is along the constant vector."""
    anchors, held = Anchors.of(pattern), values.copy()
    held[anchors.places(pattern)] *= 2
    factor = factorize(pattern, held)
    ratios = np.bincount(anchors.parts, factor.solve(anchors.indicator) * row_sums)
    if not np.all(ratios > 0):
        raise NotPositiveDefiniteError("The matrix is not positive definite.")
    return factor.logdet + float(np.log(ratios).sum())
