"""``pm.ZeroSumNormal`` in coordinates that keep the precision sparse.

PyMC's transform makes each level depend on all the others. So along the longest axis the latents
are the levels themselves, and their sums are constrained. Any other axes keep the transform. Both
sets of coordinates are orthonormal, so the log-density is the same in either.
"""

import math
from dataclasses import dataclass

import pymc as pm
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.graph import Variable
from scipy import sparse

from pymc_spde._compat import zero_sum_axes
from pymc_spde.inference.structure.linear_rules import operation_name
from pymc_spde.inference.structure.predictors import SMALL

# Each constraint is a dense row, so many short sums are cheaper through the transform.
_MAX_SUMS_PER_LEVEL = 4


@dataclass(frozen=True)
class ZeroSum:
    """The latents' shape, the axis that is constrained, and those that keep PyMC's transform."""

    shape: tuple[int, ...]
    axis: int
    transformed: tuple[int, ...]

    @staticmethod
    def of(model: pm.Model, rv: Variable, value_shape: tuple[int, ...]) -> "ZeroSum | None":
        """Return a variable's sparse coordinates, or None if it is best left alone."""
        axes = sorted(zero_sum_axes(model, rv), key=value_shape.__getitem__)
        if not axes or operation_name(rv.owner) != "ZeroSumNormalRV":
            return None
        shape = tuple(n + (i == axes[-1]) for i, n in enumerate(value_shape))
        n_levels, n_sums = math.prod(shape[i] for i in axes), math.prod(shape) // shape[axes[-1]]
        is_cheaper = n_levels > SMALL and n_sums <= _MAX_SUMS_PER_LEVEL * n_levels
        return ZeroSum(shape, axes[-1], tuple(axes[:-1])) if is_cheaper else None

    def constraints(self) -> sparse.csr_array:
        """Return the sums, as orthonormal rows."""
        before, (length, *after) = self.shape[: self.axis], self.shape[self.axis :]
        sums = sparse.kron(sparse.eye_array(math.prod(before)), [[length**-0.5] * length], "csr")
        return sparse.kron(sums, sparse.eye_array(math.prod(after)), "csr")

    def levels(self, latent: Variable) -> Variable:
        """Map the latents to the random variable."""
        return ZeroSumTransform(self.transformed).backward(latent)

    def latent(self, raw: Variable) -> Variable:
        """Map PyMC's value variable to the latents."""
        return ZeroSumTransform([self.axis]).backward(raw)

    def raw(self, latent: Variable) -> Variable:
        """Undo ``latent``."""
        return ZeroSumTransform([self.axis]).forward(latent)
