"""Processes in time, and replicates, as the outer factor of a ``product``.

An autoregression or a random walk has a tridiagonal precision in time, so its product with a
field's is still sparse (Cameletti et al. 2013).
"""

from __future__ import annotations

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
from pymc_spde.precision.base import Condition, Family, Parameters, Precision
from pymc_spde.precision.gaps import Unit, as_gaps, time_labels
from pymc_spde.precision.parameters import as_parameter
from pymc_spde.precision.product import White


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


class Autoregression(Precision):
    """BᵀB, where the bidiagonal B takes the states to standard normal values.

    ``lags`` and ``scales`` have one entry for each gap.
    """

    is_chain = True

    def __init__(self, size: int, lags: Tensor, scales: Tensor) -> None:
        self.size, self.scales = size, scales
        pattern = Pattern.of(sparse.eye_array(size) + sparse.eye_array(size, k=-1))
        later_rows = pt.stack([-lags * scales, scales], axis=1).ravel()
        self.root = SparseMatrix(pattern, pt.concatenate([constant([1.0]), later_rows]))

    @cached_property
    def matrix(self) -> SparseMatrix:
        """Q."""
        return self.root.T @ self.root

    @property
    def logdet(self) -> Tensor:
        """log|Q|."""
        return 2 * pt.sum(pt.log(self.scales))

    def color(self, z: Tensor) -> Tensor:
        """Turn white noise into a draw."""
        return self.matrix.solve(self.root.T.dot(z))

    def whiten(self, x: Tensor) -> Tensor:
        """Undo ``color``."""
        return self.root.dot(x)

    innovations = whiten


class ProcessFamily(Family):
    """A process with a variance of one at first. An AR1 has the parameter ``rho``."""

    def __init__(self, process: Process) -> None:
        self.kind, self.gaps, self.shape = type(process), process.gaps, (len(process.gaps) + 1,)
        self.time_axes = () if isinstance(process, IID) else ((-1, process.times),)

    def precision(self, parameters: Parameters) -> Precision:
        """Build the precision."""
        (n,), gaps = self.shape, constant(self.gaps)
        if n > 1 and issubclass(self.kind, AR1):
            lags = parameters["rho"] ** gaps
            return Autoregression(n, lags, 1 / pt.sqrt(1 - lags**2))
        if n > 1 and issubclass(self.kind, RandomWalk):
            return Autoregression(n, pt.ones_like(gaps), 1 / pt.sqrt(gaps))
        return White(n)

    def conditions(self, parameters: Parameters) -> list[Condition]:
        """List what valid parameters satisfy."""
        if not issubclass(self.kind, AR1):
            return []
        rho = parameters["rho"]
        if np.any(self.gaps % 1):
            return [((rho >= 0) & (rho < 1), "0 <= rho < 1, as some gaps are fractional")]
        return [(pt.abs(rho) < 1, "-1 < rho < 1")]
