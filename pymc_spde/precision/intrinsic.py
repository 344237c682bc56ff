"""Intrinsic fields, which say how neighbours differ and leave the level to a constraint.

The structure R = BᵀB, where B takes differences, is singular: it ignores a constant added to any
connected part. So each part is conditioned on gᵀx = 0, for weights g that sum to one. Two
positive definite matrices then stand in for R, with no ridge and no approximation:

- R with one node of each part, its anchor, held at zero. Centring a draw from that gives a draw
  of the field, so this gives draws, variances and the determinant.
- R + (egᵀ + geᵀ) / v, where e marks the anchor and v is its variance. This equals R wherever the
  constraint holds, and costs one dense row. It is the matrix that inference adds the data to.
"""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pymc_spde._graph_types import Tensor
from pymc_spde.linalg import Factor, Pattern, factorize
from pymc_spde.linalg.anchors import Anchors
from pymc_spde.ops.matrix import SparseMatrix, constant
from pymc_spde.ops.products import constant_dot
from pymc_spde.precision.base import Precision


class Structure:
    """R = BᵀB with its constraints, as numbers.

    Parameters
    ----------
    differences : sparse array
        B, whose rows each sum to zero.
    weights : ndarray
        Each node's weight in the level of its part.

    Attributes
    ----------
    parts
        The connected part of each node.
    variances
        Those of the constrained field. A node that is a part by itself has no level to constrain,
        and is standard normal.
    """

    def __init__(self, differences: sparse.csr_array, weights: np.ndarray) -> None:
        n = len(weights)
        identity = sparse.eye_array(n, format="csr")
        anchors = Anchors.of(Pattern.of(abs(differences).T @ abs(differences) + identity))
        self.parts, is_joined = anchors.parts, np.bincount(anchors.parts) > 1
        self.differences = sparse.vstack([differences, identity[~is_joined[self.parts]]], "csr")
        self.matrix = sparse.csr_array(self.differences.T @ self.differences)

        # These have one row for each constrained part.
        self.members = sparse.csr_array((np.ones(n), (self.parts, np.arange(n))))[is_joined]
        weighted = self.members @ sparse.diags_array(weights)
        self.levels = sparse.diags_array(1 / weighted.sum(axis=1)) @ weighted
        self.anchors = identity[anchors.nodes[is_joined]]

        self.loose = identity[self.anchors.sum(axis=0) == 0]
        self.held = sparse.csr_array(self.loose @ self.matrix @ self.loose.T)
        factor = factorize(*Pattern.split(self.held))
        self.level_norms = np.sqrt(self.levels.power(2).sum(axis=1))
        # Centring stretches the held field's space by 1 / |g| in one direction of each part.
        self.logdet = factor.logdet - 2 * np.log(self.level_norms).sum()
        self.variances = self._variances(factor)

    def _variances(self, factor: Factor) -> np.ndarray:
        pattern = factor.pattern
        held = self.loose.T @ factor.selected_inverse()[pattern.rows == pattern.indices]
        # The parts are independent, so one solve serves them all.
        with_level = self.loose.T @ factor.solve(self.loose @ self.levels.sum(axis=0))
        return held - 2 * with_level + self.members.T @ (self.levels @ with_level)

    def covariance_with(self, weights: np.ndarray) -> np.ndarray:
        """Return the covariance of each node with a weighted sum of the constrained field."""
        contrast = self.loose @ (weights - self.levels.T @ (self.members @ weights))
        held = self.loose.T @ factorize(*Pattern.split(self.held)).solve(contrast)
        return held - self.members.T @ (self.levels @ held)


class Intrinsic(Precision):
    """A structure as a precision."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.size = structure, len(structure.parts)
        # Unit length makes the density one on the subspace, in its own surface measure.
        unit = sparse.diags_array(1 / structure.level_norms) @ structure.levels
        self.constraints = sparse.csr_array(unit)

    @cached_property
    def _springs(self) -> sparse.csr_array:
        """The rows eᵀ / v."""
        return self.structure.anchors @ sparse.diags_array(1 / self.structure.variances)

    @cached_property
    def _held(self) -> SparseMatrix:
        return SparseMatrix.from_scipy(self.structure.held)

    @cached_property
    def matrix(self) -> SparseMatrix:
        """A positive definite Q that is R on the subspace."""
        tie = self._springs.T @ self.structure.levels
        # Joined as entries, because SciPy's sum would drop any that cancel.
        return SparseMatrix.from_scipy(self.structure.matrix) + SparseMatrix.from_scipy(tie + tie.T)

    @property
    def logdet(self) -> Tensor:
        """log|R| on the subspace."""
        return constant(self.structure.logdet)

    def quadratic(self, x: Tensor) -> Tensor:
        """Return xᵀQx, from differences, which lose fewer digits than a product with Q."""
        tie = constant_dot(self._springs, x) * constant_dot(self.structure.levels, x)
        return pt.sum(self.innovations(x) ** 2, axis=-1) + 2 * pt.sum(tie, axis=-1)

    def innovations(self, x: Tensor) -> Tensor:
        """Return the differences."""
        return constant_dot(self.structure.differences, x)

    def color(self, z: Tensor) -> Tensor:
        """Turn white noise into a draw."""
        structure = self.structure
        held = constant_dot(structure.loose.T, self._held.solve(z, "color"))
        return held - constant_dot(structure.members.T, constant_dot(structure.levels, held))

    def whiten(self, x: Tensor) -> Tensor:
        """Undo ``color``."""
        structure = self.structure
        from_anchor = structure.loose - structure.loose @ structure.members.T @ structure.anchors
        return self._held.solve(self._held.dot(constant_dot(from_anchor, x)), "half_solve")
