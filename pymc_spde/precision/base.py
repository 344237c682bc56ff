"""The one abstraction that Ops, samplers and prediction see of any field."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import sparse

from pymc_spde._graph_types import Tensor
from pymc_spde.mesh import Mesh
from pymc_spde.ops.matrix import SparseMatrix

Parameters = Mapping[str, Any]
Condition = tuple[Any, str]


@dataclass(frozen=True, eq=False)
class KroneckerSum:
    """Q as a sum of products: tridiagonal in time ⊗ space. With ``across``, it is across ⊗ that."""

    terms: list[tuple[SparseMatrix, SparseMatrix]]
    across: SparseMatrix | None = None


class Precision:
    """A Gaussian vector x with precision Q. The field is ``basis @ x``.

    A subclass gives ``size``, ``matrix`` and ``logdet``. It overrides the methods when its
    structure offers a cheaper or more accurate way. All act on the last axis.

    Attributes
    ----------
    size
        The length of x.
    matrix
        Q, as a fixed pattern with symbolic values.
    logdet
        log|Q|, on the subspace if there are constraints.
    basis
        Ones that add each entry of x to one of the field's. None if x is the field.
    constraints
        Rows G, such that x is conditioned on Gx = 0. None if there are none.
    """

    size: int
    basis: sparse.csr_array | None = None
    constraints: sparse.csr_array | None = None

    @property
    def matrix(self) -> SparseMatrix:
        """Q."""
        raise NotImplementedError

    @property
    def kronecker_sum(self) -> KroneckerSum | None:
        """Q by its factors in time and in space, if it has them."""
        return None

    @property
    def is_chain(self) -> bool:
        """Whether each value is linked to the next alone, as a field's times must be to iterate."""
        if self.constraints is not None or self.size < 3:
            return False
        pattern = self.matrix.pattern
        return bool(np.abs(pattern.rows - pattern.indices).max() == 1)

    @property
    def logdet(self) -> Tensor:
        """log|Q|."""
        return self.matrix.logdet()

    @property
    def rank(self) -> int:
        """The number of independent values in x."""
        return self.size - (0 if self.constraints is None else self.constraints.shape[0])

    @property
    def variances(self) -> Tensor:
        """The diagonal of Q⁻¹."""
        return self.matrix.inverse_diagonal()

    def quadratic(self, x: Tensor) -> Tensor:
        """Return xᵀQx."""
        return pt.sum(x * self.matrix.dot(x), axis=-1)

    def innovations(self, x: Tensor) -> Tensor | None:
        """Return Bx, if a B with BᵀB = Q on the subspace is known without factorising Q."""
        return None

    def solve(self, b: Tensor) -> Tensor:
        """Return Q⁻¹b."""
        return self.matrix.solve(b)

    def color(self, z: Tensor) -> Tensor:
        """Turn ``rank`` standard normal values into a draw of x."""
        return self.matrix.solve(z, "color")

    def whiten(self, x: Tensor) -> Tensor:
        """Undo ``color``."""
        return self.matrix.solve(self.matrix.dot(x), "half_solve")


class Explicit(Precision):
    """A precision given by its entries, and by its log-determinant if that is known."""

    def __init__(self, matrix: SparseMatrix, logdet: Tensor | None = None) -> None:
        self.size, self._matrix, self._logdet = matrix.n, matrix, logdet

    @property
    def matrix(self) -> SparseMatrix:
        """Q."""
        return self._matrix

    @property
    def logdet(self) -> Tensor:
        """log|Q|."""
        return self._matrix.logdet() if self._logdet is None else self._logdet


class Independent(Precision):
    """Independent values with the given variances."""

    def __init__(self, variance: Tensor, size: int) -> None:
        self.size, self.variance = size, variance

    @property
    def matrix(self) -> SparseMatrix:
        """Q."""
        return SparseMatrix.diagonal(1 / self.variance, self.size)

    @property
    def logdet(self) -> Tensor:
        """log|Q|."""
        return -pt.sum(pt.log(self.variance))

    def quadratic(self, x: Tensor) -> Tensor:
        """Return xᵀQx."""
        return pt.sum(x**2 / self.variance, axis=-1)

    def solve(self, b: Tensor) -> Tensor:
        """Return Q⁻¹b."""
        return b * self.variance

    def color(self, z: Tensor) -> Tensor:
        """Turn white noise into a draw."""
        return z * pt.sqrt(self.variance)

    def whiten(self, x: Tensor) -> Tensor:
        """Undo ``color``."""
        return x / pt.sqrt(self.variance)

    innovations = whiten


class Scaled(Precision):
    """S Q S for a number or a diagonal S: the inner vector divided by S.

    If the inner vector has constraints, S must be one number.
    """

    def __init__(
        self, inner: Precision, scale: Tensor, basis: sparse.csr_array | None = None
    ) -> None:
        self.inner, self.scale = inner, scale
        self.size, self.basis = inner.size, inner.basis if basis is None else basis
        self.constraints = inner.constraints

    @cached_property
    def matrix(self) -> SparseMatrix:
        """Q."""
        return self.inner.matrix.scaled(self.scale)

    @property
    def kronecker_sum(self) -> KroneckerSum | None:
        """Q by its factors."""
        if self.scale.ndim or (inner := self.inner.kronecker_sum) is None:
            return None
        terms = [(time, space.scaled(self.scale)) for time, space in inner.terms]
        return KroneckerSum(terms, inner.across)

    @property
    def logdet(self) -> Tensor:
        """log|Q|."""
        logs = pt.log(self.scale)
        return self.inner.logdet + 2 * self.rank * (logs.mean() if logs.ndim else logs)

    def quadratic(self, x: Tensor) -> Tensor:
        """Return xᵀQx."""
        return self.inner.quadratic(x * self.scale)

    def innovations(self, x: Tensor) -> Tensor | None:
        """Return Bx, where BᵀB = Q."""
        return self.inner.innovations(x * self.scale)

    def solve(self, b: Tensor) -> Tensor:
        """Return Q⁻¹b."""
        return self.inner.solve(b / self.scale) / self.scale

    def color(self, z: Tensor) -> Tensor:
        """Turn white noise into a draw."""
        return self.inner.color(z) / self.scale

    def whiten(self, x: Tensor) -> Tensor:
        """Undo ``color``."""
        return self.inner.whiten(x * self.scale)


class Family:
    """A model of a field: all that is fixed, and a way from parameters to a precision.

    ``ProductFamily`` takes each attribute from its factors, so a new one needs a rule there too.

    Attributes
    ----------
    shape
        The field's shape. Its precision sees the field flattened.
    mesh
        The mesh that the last axis belongs to, if any.
    scales, shares
        The parameters that `check` and the plots may compare with their priors: those that are
        positive, and those between 0 and 1. A scale named ``sigma`` is tested for collapse.
    is_matern
        Whether the correlation in space is Matérn's, for the parameters ``range`` and ``alpha``.
        Only then is the mesh judged against the range, and the correlation drawn.
    has_vertical_range
        Whether the range down is the parameter ``ratio`` times that across.
    time_gaps
        The steps in time, if they should be short beside the parameter ``time_range``.
    time_axes
        The axes of time, counted from the end, each with its times: None if only their number was
        given.
    area_axes
        Likewise those of areas that came with labels.
    """

    shape: tuple[int, ...]
    mesh: Mesh | None = None
    scales: tuple[str, ...] = ()
    shares: tuple[str, ...] = ()
    is_matern = has_vertical_range = False
    time_gaps: np.ndarray | None = None
    time_axes: tuple[tuple[int, pd.Index | None], ...] = ()
    area_axes: tuple[tuple[int, pd.Index], ...] = ()

    def precision(self, parameters: Parameters) -> Precision:
        """Build the precision from symbolic parameters. Its pattern never depends on them."""
        raise NotImplementedError

    def conditions(self, parameters: Parameters) -> list[Condition]:
        """List what valid parameters satisfy, each with its wording."""
        return []

    def reference(self, typical: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Choose the parameters at which NUTS's coordinates are white, given typical ones."""
        return dict(typical)

    def factors(self, parameters: Parameters) -> list[tuple[Family, Parameters]]:
        """List the families of which it is the product, each with its parameters."""
        return [(self, parameters)]


def with_prefix(prefix: str, parameters: Parameters) -> dict[str, Tensor]:
    """Name the parameters of a part as its whole does."""
    return {prefix + name: value for name, value in parameters.items()}


def without_prefix(prefix: str, parameters: Parameters) -> dict[str, Tensor]:
    """Pick out the parameters of a part."""
    return {k.removeprefix(prefix): v for k, v in parameters.items() if k.startswith(prefix)}
