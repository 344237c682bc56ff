"""What ``over=`` takes, read into the outer factors of a product."""

from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorLike

from pymc_spde._graph_types import Tensor
from pymc_spde.distributions.typical import typical_values
from pymc_spde.interpreter import evaluate, is_constant
from pymc_spde.mesh.reading.numbers import as_floats
from pymc_spde.ops.matrix import constant
from pymc_spde.precision.base import Family, Parameters, with_prefix
from pymc_spde.precision.correlated import CorrelatedFamily
from pymc_spde.precision.product import ProductFamily
from pymc_spde.precision.time import Process, ProcessFamily

# The covariance has the square of this condition number, which leaves it two digits.
_SINGULAR = 1e7


class Correlated:
    """Several fields that are correlated at each place, for ``over=``.

    They share the field's range and other parameters. Their covariance is ``chol @ chol.T`` times
    the field's own variance, so give the field a ``sigma`` of 1.

    Parameters
    ----------
    chol : array or tensor
        A square root of the k × k covariance, such as the first result of ``pm.LKJCholeskyCov``, or
        a square `Loadings`. The field has shape ``(k, nodes)``.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> mesh = spde.Mesh.interval(range(20))
    >>> with pm.Model():
    ...     chol = spde.Loadings("chol", 3, 3, sigma=1)
    ...     u = spde.Matern("u", mesh, range=5, sigma=1, over=spde.Correlated(chol))
    >>> u.type.shape
    (3, 20)
    """

    def __init__(self, chol: TensorLike) -> None:
        if isinstance(chol, tuple) and chol and getattr(chol[0], "ndim", 0) == 2:
            raise TypeError("Give the first of pm.LKJCholeskyCov's three results: chol, _, _ = ...")
        if not isinstance(chol, Variable):
            chol = constant(as_floats(chol, "chol"))
        shape = typical_values([chol])[0].shape if None in chol.type.shape else chol.type.shape
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise ValueError(
                f"chol must be a square matrix, but has shape {shape}. For more responses than "
                "fields, multiply independent fields by the loadings, as in loadings @ u."
            )
        if is_constant(chol) and np.linalg.cond(_unit_rows(evaluate(chol))) > _SINGULAR:
            raise ValueError(
                "chol must have full rank. For more responses than fields, multiply independent "
                "fields by the loadings, as in loadings @ u."
            )
        self.chol = pt.specify_shape(chol.astype("float64"), shape)

    def __repr__(self) -> str:
        return f"Correlated({self.chol.type.shape[0]} fields)"


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    return matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), np.finfo(float).tiny)


Over: TypeAlias = Process | Correlated | Variable | tuple["Over", ...] | None


def taken_over(
    family: Family, parameters: Parameters, over: Over
) -> tuple[Family, dict[str, Tensor]]:
    """Return the product of a family with all that ``over`` holds, and all their parameters."""
    parameters = dict(parameters)
    if isinstance(over, tuple | list):
        for each in reversed(over):
            family, parameters = taken_over(family, parameters, each)
    elif over is not None:
        outer, own = _factor(over)
        family = ProductFamily(outer, family)
        parameters |= with_prefix(family.prefix, own)
    return family, parameters


def _factor(over: object) -> tuple[Family, Parameters]:
    if isinstance(over, Process):
        return ProcessFamily(over), over.parameters
    if isinstance(over, Correlated):
        return CorrelatedFamily(over.chol.type.shape[0]), {"chol": over.chol}
    node = over.owner if isinstance(over, Variable) else None
    if node is None or not isinstance(getattr(node.op, "family", None), Family):
        raise TypeError(
            "over must be spde.AR1(times, rho), spde.RandomWalk(times), spde.IID(n), "
            "spde.Correlated(chol), an unnamed field such as spde.Smooth.dist(...), or a tuple of "
            f"those: {over!r}"
        )
    assert isinstance(over, Variable)
    if over.name:
        raise ValueError(
            f"over takes only a field's prior, and would ignore the values of {over.name}. Give an "
            "unnamed field, made by .dist()."
        )
    parameters = node.op.parameters(node.inputs)
    mean = parameters.pop("mu", constant(0.0))
    if over.ndim != len(node.op.family.shape) or not is_constant(mean) or np.any(evaluate(mean)):
        raise ValueError(
            "A field given as over= must have a mean of zero, and no extra shape. For replicates, "
            "give over=(spde.IID(n), field)."
        )
    return node.op.family, parameters
