"""Space-time and replicated fields: a Kronecker product with a process in time.

An autoregression or a random walk has a tridiagonal precision in time. Its product with the field's
is still sparse, and has a determinant that follows from the two (Cameletti et al. 2013).
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorLike
from scipy import sparse

from pymc_spde._arguments import as_count
from pymc_spde._graph_types import Tensor
from pymc_spde.interpreter import evaluate, is_constant
from pymc_spde.linalg import Pattern
from pymc_spde.ops.matrix import SparseMatrix, constant
from pymc_spde.precision.base import Condition, Family, KroneckerSum, Parameters, Precision
from pymc_spde.precision.gaps import Unit, as_gaps, time_labels
from pymc_spde.precision.parameters import as_parameter


class Process:
    """A process in which ``scale * (x[t] - lag * x[t-1])`` is a fresh copy of the field."""

    def __init__(self, times: object, unit: Unit | None, n: int | None) -> None:
        if (times is None) == (n is None):
            raise TypeError(f"{type(self).__name__} needs times: a count, or increasing times.")
        self.gaps = as_gaps(n if times is None else times, unit)
        self.times = time_labels(n if times is None else times)
        self.parameters: dict[str, Tensor] = {}

    def __repr__(self) -> str:
        count = len(self.gaps) + 1
        times = count if np.all(self.gaps == 1) else f"{count} times over {self.gaps.sum():g}"
        return f"{type(self).__name__}({', '.join(map(str, [times, *self.parameters.values()]))})"


class IID(Process):
    """Independent replicates of a field, which share its parameters.

    Parameters
    ----------
    n : int
        The number of replicates. The field has shape ``(n, nodes)``.

    Examples
    --------
    >>> import pymc_spde as spde
    >>> mesh = spde.Mesh.interval(range(20))
    >>> spde.Matern.dist(mesh, range=5, sigma=1, over=spde.IID(3)).type.shape
    (3, 20)
    """

    def __init__(self, n: int) -> None:
        super().__init__(range(as_count(n, "n")), None, None)


class RandomWalk(Process):
    """A field whose first state, and each later change, is an independent copy of the field.

    ``sigma`` is the standard deviation of the first state, and of the change in one unit of time,
    as in sdmTMB. Over a gap of h the change has the variance h sigma².

    Parameters
    ----------
    times, unit, n
        As for `AR1`.

    Examples
    --------
    >>> import pymc_spde as spde
    >>> mesh = spde.Mesh.interval(range(20))
    >>> spde.Matern.dist(mesh, range=5, sigma=1, over=spde.RandomWalk(4)).type.shape
    (4, 20)
    """

    def __init__(
        self, times: object = None, *, unit: Unit | None = None, n: int | None = None
    ) -> None:
        super().__init__(times, unit, n)


class AR1(Process):
    """A stationary first-order autoregression in time. ``sigma`` is the marginal sd.

    Parameters
    ----------
    times : int or array
        A number of equally spaced times, or increasing numbers or dates, with any gaps. The field
        has one row for each, and ``project(..., time=)`` counts those rows from 0.
    rho : float or tensor
        The correlation over one unit of time, so that over a gap of h it is ``rho**h``. Strictly
        between −1 and 1, and not negative unless every gap is a whole number.
    unit : str, timedelta or pandas frequency, optional
        One unit of time, which dates need: such as "day", "week", "month", "year", "6h" or "QS".
    n : int, optional
        Another name for a number of ``times``.

    Examples
    --------
    >>> import pymc_spde as spde
    >>> mesh = spde.Mesh.interval(range(20))
    >>> spde.Matern.dist(mesh, range=5, sigma=1, over=spde.AR1(6, rho=0.8)).type.shape
    (6, 20)
    >>> surveys = spde.AR1([2003, 2004, 2007], rho=0.8)
    >>> spde.Matern.dist(mesh, range=5, sigma=1, over=surveys).type.shape
    (3, 20)
    """

    def __init__(
        self,
        times: object = None,
        rho: TensorLike | None = None,
        *,
        unit: Unit | None = None,
        n: int | None = None,
    ) -> None:
        super().__init__(times, unit, n)
        self.parameters = {"rho": as_parameter(rho, "rho")}
        if (fractional := self.gaps % 1 > 0).any() and _may_be_negative(self.parameters["rho"]):
            raise ValueError(
                f"rho can be negative, but a negative correlation has no meaning over a fractional "
                f"gap, such as {self.gaps[fractional][0]:.4g}. Keep rho between 0 and 1, as "
                "pm.Beta does, or choose a unit of time in which every gap is whole."
            )


def _may_be_negative(rho: Tensor) -> bool:
    """Tell whether a number is negative, or a prior is seen to allow that."""
    if not any(v.owner and isinstance(v.owner.op, MeasurableOp) for v in ancestors([rho])):
        return is_constant(rho) and bool(evaluate(rho) < 0)
    try:
        densities = [pm.logp(rho, value, warn_rvs=False) for value in (-1e-3, -0.5)]
    except (NotImplementedError, ValueError):
        return False  # the family's conditions still rule such values out
    return any(is_constant(density) and evaluate(density) > -np.inf for density in densities)


class Repeated(Precision):
    """Independent copies of a precision, one after another."""

    def __init__(self, inner: Precision, n: int) -> None:
        self.inner, self.n, self.size = inner, n, n * inner.size
        self.basis, self.constraints = (
            None if part is None else sparse.kron(sparse.eye_array(n), part, format="csr")
            for part in (inner.basis, inner.constraints)
        )

    @cached_property
    def matrix(self) -> SparseMatrix:
        """Q."""
        return SparseMatrix.from_scipy(sparse.eye_array(self.n)).kron(self.inner.matrix)

    @property
    def kronecker_sum(self) -> KroneckerSum:
        """Q by its factors. The copies count as times, unless each has times of its own."""
        if (inner := self.inner.kronecker_sum) is not None:
            return KroneckerSum(inner.terms, self.n * inner.copies)
        identity = SparseMatrix.from_scipy(sparse.eye_array(self.n))
        return KroneckerSum([(identity, self.inner.matrix)])

    @property
    def logdet(self) -> Tensor:
        """log|Q|."""
        return self.n * self.inner.logdet

    def _split(self, x: Tensor, width: int) -> Tensor:
        return x.reshape((*tuple(x.shape)[:-1], self.n, width))

    def _join(self, x: Tensor, width: int) -> Tensor:
        return x.reshape((*tuple(x.shape)[:-2], self.n * width))

    def _innovations(self, x: Tensor) -> Tensor:
        return x

    def _accumulate(self, innovations: Tensor) -> Tensor:
        return innovations

    def quadratic(self, x: Tensor) -> Tensor:
        """Return xᵀQx."""
        return self.inner.quadratic(self._innovations(self._split(x, self.inner.size))).sum(-1)

    def color(self, z: Tensor) -> Tensor:
        """Turn white noise into a draw."""
        innovations = self.inner.color(self._split(z, self.inner.rank))
        return self._join(self._accumulate(innovations), self.inner.size)

    def whiten(self, x: Tensor) -> Tensor:
        """Undo ``color``."""
        innovations = self._innovations(self._split(x, self.inner.size))
        return self._join(self.inner.whiten(innovations), self.inner.rank)


class Autoregressive(Repeated):
    """BᵀB ⊗ Q, where the bidiagonal B takes the states to independent copies of the field.

    ``lags`` and ``scales`` have one entry for each gap.
    """

    def __init__(self, inner: Precision, n: int, lags: Tensor, scales: Tensor) -> None:
        super().__init__(inner, n)
        self.scales = scales
        pattern = Pattern.of(sparse.eye_array(n) + sparse.eye_array(n, k=-1))
        later_rows = pt.stack([-lags * scales, scales], axis=1).ravel()
        self.root = SparseMatrix(pattern, pt.concatenate([constant([1.0]), later_rows]))
        self.in_time = self.root.T @ self.root

    @cached_property
    def matrix(self) -> SparseMatrix:
        """Q."""
        return self.in_time.kron(self.inner.matrix)

    @property
    def kronecker_sum(self) -> KroneckerSum:
        """Q by its factors."""
        return KroneckerSum([(self.in_time, self.inner.matrix)])

    @property
    def logdet(self) -> Tensor:
        """log|Q|, from its two factors."""
        return super().logdet + 2 * self.inner.rank * pt.sum(pt.log(self.scales))

    def _innovations(self, x: Tensor) -> Tensor:
        return self.root.dot(x.mT).mT

    def _accumulate(self, innovations: Tensor) -> Tensor:
        return self.in_time.solve(self.root.T.dot(innovations.mT)).mT


class OverFamily(Family):
    """Any family, repeated or evolving in time. An AR1 adds the parameter ``over_rho``."""

    def __init__(self, inner: Family, process: object) -> None:
        if not isinstance(process, Process):
            raise TypeError(
                "over must be spde.AR1(times, rho), spde.RandomWalk(times) or spde.IID(n): "
                f"{process!r}"
            )
        self.inner, self.kind, self.gaps = inner, type(process), process.gaps
        self.shape, self.mesh = (len(self.gaps) + 1, *inner.shape), inner.mesh
        self.scales, self.shares = inner.scales, inner.shares
        self.is_matern, self.time_gaps = inner.is_matern, inner.time_gaps
        own = () if isinstance(process, IID) else ((-len(self.shape), process.times),)
        self.time_axes = (*own, *inner.time_axes)

    def precision(self, parameters: Parameters) -> Precision:
        """Build the precision."""
        inner, n, gaps = self.inner.precision(parameters), self.shape[0], constant(self.gaps)
        if n > 1 and issubclass(self.kind, AR1):
            lags = parameters["over_rho"] ** gaps
            return Autoregressive(inner, n, lags, 1 / pt.sqrt(1 - lags**2))
        if n > 1 and issubclass(self.kind, RandomWalk):
            return Autoregressive(inner, n, pt.ones_like(gaps), 1 / pt.sqrt(gaps))
        return Repeated(inner, n)

    def conditions(self, parameters: Parameters) -> list[Condition]:
        """List what valid parameters satisfy."""
        found = self.inner.conditions(parameters)
        if not issubclass(self.kind, AR1):
            return found
        rho = parameters["over_rho"]
        if np.any(self.gaps % 1):
            return [((rho >= 0) & (rho < 1), "0 <= rho < 1, as some gaps are fractional"), *found]
        return [(pt.abs(rho) < 1, "-1 < rho < 1"), *found]

    def reference(self, typical: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Choose the parameters at which NUTS's coordinates are white."""
        return self.inner.reference(typical)
