"""A group's terms as NumPy functions of its entries of η.

Each takes ``shared``, the values that depend on θ alone, which are computed once for each θ.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_spde.inference.structure.groups import Group
from pymc_spde.interpreter import Program, constants_folded, gradients, rebuilt, untraced

Array = np.ndarray
Arrays = Sequence[Array]


@untraced()
def gradient_program(
    inputs: list[Variable], total: Variable, variables: list[Variable]
) -> Program | None:
    """Make the gradient of a number, or return None if one of its Ops has none."""
    try:
        found = gradients(total, variables)
    except (NotImplementedError, NullTypeGradError):
        return None
    return Program(inputs, constants_folded(found))


def is_real(variable: Variable) -> bool:
    """Tell whether a variable is a dense array of reals, and so can have a gradient."""
    return isinstance(variable.type, pt.TensorType) and variable.dtype.startswith("float")


class Terms:
    """One group, ready to evaluate. η always holds zeros in the places of totals.

    Attributes
    ----------
    rows
        The group's place in η.
    fixed
        The entries that do not depend on the latents.
    parameters
        The places in ``shared`` of the real values that the terms depend on.
    """

    def __init__(self, group: Group, shared: list[Variable], start: int) -> None:
        self.kind, self.pattern, self.is_exact = group.kind, group.pattern, group.is_exact
        self.sites, self.owners, self.jacobian = group.sites, group.owners, group.jacobian
        self.packing, self._count = group.packing, len(group.predictors)
        self.rows = slice(start, start + self.packing.size)
        self.n_predictors = self.packing.bounds[self._count]
        self.fixed = np.flatnonzero(~np.concatenate([p.moving for p in group.predictors]))
        self._group, self._shared = group, shared
        inputs, both = shared + group.inputs, shared + group.inputs + group.total_inputs
        self._pieces, self._totals = Program(inputs, group.pieces), Program(inputs, group.totals)
        self._gradient = Program(both, group.gradient)
        self._pullback = Program(both, group.pullback)
        used = set(ancestors(group.pieces, blockers=shared))
        self.parameters = [i for i, v in enumerate(shared) if v in used and is_real(v)]
        self.has_fixed_gradient = not set(ancestors(group.gradient, shared)).intersection(shared)

    def _predictors(self, eta: np.ndarray) -> list[np.ndarray]:
        return self.packing.split(eta)[: self._count]

    def pieces(self, shared: Arrays, eta: np.ndarray) -> list[np.ndarray]:
        """Return the arrays that add up to the terms."""
        return self._pieces(*shared, *self._predictors(eta))

    def with_totals(self, shared: Arrays, eta: np.ndarray) -> np.ndarray:
        """Fill in the totals."""
        if self.jacobian is None:
            return eta
        predictors = self._predictors(eta)
        return self.packing.join([*predictors, *self._totals(*shared, *predictors)])

    def partial_gradient(self, shared: Arrays, entries: np.ndarray) -> np.ndarray:
        """Return the gradient in the predictors and in the totals, each with the other held."""
        gradient = self.packing.join(self._gradient(*shared, *self.packing.split(entries)))
        gradient[self.fixed] = 0.0  # at exp(-inf), say, it can be NaN
        return gradient

    def through_totals(self, shared: Arrays, eta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the gradient of a weighted sum of the totals. Both vectors have every entry."""
        given = self.packing.split(weights)[self._count :]
        found = self._pullback(*shared, *self._predictors(eta), *given)
        return self.packing.join([*found, np.zeros(len(eta) - self.n_predictors)])

    def gradient(self, shared: Arrays, eta: np.ndarray) -> np.ndarray:
        """Return the gradient in the predictors."""
        gradient = self.partial_gradient(shared, self.with_totals(shared, eta))
        if self.jacobian is not None:
            indirect = self.through_totals(shared, eta, gradient)
            gradient[self.n_predictors :] = 0.0
            gradient += indirect
        return gradient

    @cached_property
    def _parameter_program(self) -> Program | None:
        shared = [variable.type() for variable in self._shared]
        pieces = rebuilt(self._group.pieces, dict(zip(self._shared, shared, strict=True)))
        weights = [piece.type() for piece in pieces]
        total = pt.add(0.0, *[(w * piece).sum() for w, piece in zip(weights, pieces, strict=True)])
        inputs = shared + self._group.inputs + weights
        return gradient_program(inputs, total, [shared[i] for i in self.parameters])

    def parameter_gradient(
        self, shared: Arrays, eta: np.ndarray, weights: Arrays
    ) -> list[np.ndarray] | None:
        """Return the gradient in ``parameters`` of the weighted pieces, if there is one."""
        program = self._parameter_program
        return None if program is None else program(*shared, *self._predictors(eta), *weights)
