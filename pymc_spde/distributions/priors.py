"""Penalised-complexity priors (Simpson et al. 2017; Fuglstad et al. 2019)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorLike
from pytensor.tensor.random.utils import normalize_size_param

from pymc_spde._compat import draw_from
from pymc_spde._graph_types import Tensor
from pymc_spde._warnings import warn
from pymc_spde.distributions.interpreted import InterpretedRV
from pymc_spde.interpreter import evaluate, is_constant


def _read(value: TensorLike, name: str, limit: float = np.inf) -> Tensor:
    """Return a tensor, refusing constants outside (0, limit)."""
    if not hasattr(value, "owner") and np.asarray(value).dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a number, not {value!r}.")
    tensor = pt.as_tensor_variable(value).astype("float64")
    if is_constant(tensor) and not np.all(evaluate((tensor > 0) & (tensor < limit))):
        raise ValueError(f"{name} must be strictly between 0 and {limit:g}, not {value}.")
    return tensor


def _valid(bound: Tensor, prob: TensorLike) -> Tensor:
    return pt.all(bound > 0) & pt.all((prob > 0) & (prob < 1))


_VALID = "the bound is positive, and 0 < prob < 1"


class _ExponentialDistanceRV(InterpretedRV):
    """A parameter whose distance from the simplest model is exponentially distributed."""

    from_distance: Callable[..., Tensor]

    @classmethod
    def rv_op(
        cls, *parameters: Tensor, size: TensorLike | None = None, rng: Variable | None = None
    ) -> Tensor:
        """Make the variable."""
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*parameters, ndims_params=cls.ndims_params)
        inner = [parameter.type() for parameter in parameters]
        next_rng, distance = draw_from(pt.random.exponential, 1.0, size=size, rng=rng)
        outputs = [next_rng, cls.from_distance(distance, *inner)]
        return cls(inputs=[rng, size, *inner], outputs=outputs)(rng, size, *parameters)


class PCRangeRV(_ExponentialDistanceRV):
    """The random variable of PCRange."""

    name = "PCRange"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("PCRange", "\\operatorname{PCRange}")

    @staticmethod
    def from_distance(
        distance: TensorLike, lower: TensorLike, prob: TensorLike, d: Tensor
    ) -> Tensor:
        """Map a unit exponential variable to the range."""
        return lower * (-pt.log(prob) / distance) ** (2 / d)


def warn_of_planar_prior(range_: Tensor, where: str, dim: int) -> None:
    """Warn if a range in one or three dimensions comes from a PCRange that was set up for two."""
    count = "one dimension" if dim == 1 else "three dimensions"
    for variable in ancestors([range_]) if dim != 2 else ():
        if variable.owner and isinstance(variable.owner.op, PCRangeRV):
            d = variable.owner.inputs[-1]
            if is_constant(d) and np.any(evaluate(d) == 2):
                warn(
                    f"The prior of {variable.name or 'the range'} is a PCRange with d=2, which is "
                    f"meant for a surface, but {where} has {count}. Pass d={dim} to PCRange."
                )


class PCRange(PositiveContinuous):
    """The penalised-complexity prior for a Matérn range, which shrinks towards infinity.

    Its density is (d/2) λ ρ^(−d/2−1) exp(−λ ρ^(−d/2)), with λ = −log(prob) lower^(d/2).

    Parameters
    ----------
    name : str
    lower, prob : float
        P(range < lower) = prob, with ``lower`` in the mesh's units.
    d : int, default 2
        The mesh's dimension: 2 in the plane or on any surface, 3 in a volume, and 1 on a line,
        circle or network, or for a range in time.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> with pm.Model():
    ...     rho = spde.PCRange("rho", lower=10.0, prob=0.05)  # very likely above 10 km
    """

    rv_type = PCRangeRV
    rv_op = PCRangeRV.rv_op

    @classmethod
    def dist(cls, lower: TensorLike, prob: TensorLike, d: int = 2, **kwargs: Any) -> Tensor:
        """Make an unnamed variable. The parameters are the class's."""
        return super().dist(
            [_read(lower, "lower"), _read(prob, "prob", 1), _read(d, "d")], **kwargs
        )

    def support_point(rv: Tensor, size: TensorLike, *parameters: Tensor) -> Tensor:
        """Return the median."""
        return pt.full(size, PCRangeRV.from_distance(np.log(2), *parameters))

    def logp(value: TensorLike, lower: TensorLike, prob: TensorLike, d: Tensor) -> Tensor:
        """Return the log-density."""
        log_distance = pt.log(-pt.log(prob)) + d / 2 * (pt.log(lower) - pt.log(value))
        logp = pt.log(d / 2) - pt.log(value) + log_distance - pt.exp(log_distance)
        return check_parameters(
            pt.switch(value > 0, logp, -np.inf), _valid(lower, prob), msg=_VALID
        )

    def logcdf(value: TensorLike, lower: TensorLike, prob: TensorLike, d: Tensor) -> Tensor:
        """Return the logarithm of the distribution function."""
        logcdf = pt.switch(value > 0, pt.log(prob) * (lower / value) ** (d / 2), -np.inf)
        return check_parameters(logcdf, _valid(lower, prob), msg=_VALID)

    def icdf(value: TensorLike, lower: TensorLike, prob: TensorLike, d: Tensor) -> Tensor:
        """Return the quantile."""
        quantile = check_icdf_value(PCRangeRV.from_distance(-pt.log(value), lower, prob, d), value)
        return check_icdf_parameters(quantile, _valid(lower, prob), msg=_VALID)


class PCSigmaRV(_ExponentialDistanceRV):
    """The random variable of PCSigma."""

    name = "PCSigma"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("PCSigma", "\\operatorname{PCSigma}")

    @staticmethod
    def from_distance(distance: TensorLike, upper: TensorLike, prob: TensorLike) -> Tensor:
        """Map a unit exponential variable to the standard deviation."""
        return upper * distance / -pt.log(prob)


class PCSigma(PositiveContinuous):
    """The penalised-complexity prior for a standard deviation, which shrinks towards zero.

    It is exponential, with rate −log(prob) / upper.

    Parameters
    ----------
    name : str
    upper, prob : float
        P(sigma > upper) = prob.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> with pm.Model():
    ...     sigma = spde.PCSigma("sigma", upper=3.0, prob=0.01)  # very likely below 3
    """

    rv_type = PCSigmaRV
    rv_op = PCSigmaRV.rv_op

    @classmethod
    def dist(cls, upper: TensorLike, prob: TensorLike, **kwargs: Any) -> Tensor:
        """Make an unnamed variable. The parameters are the class's."""
        return super().dist([_read(upper, "upper"), _read(prob, "prob", 1)], **kwargs)

    def support_point(rv: Tensor, size: TensorLike, *parameters: Tensor) -> Tensor:
        """Return the mean."""
        return pt.full(size, PCSigmaRV.from_distance(1.0, *parameters))

    def logp(value: TensorLike, upper: TensorLike, prob: TensorLike) -> Tensor:
        """Return the log-density."""
        rate = -pt.log(prob) / upper
        logp = pt.switch(value >= 0, pt.log(rate) - rate * value, -np.inf)
        return check_parameters(logp, _valid(upper, prob), msg=_VALID)

    def logcdf(value: TensorLike, upper: TensorLike, prob: TensorLike) -> Tensor:
        """Return the logarithm of the distribution function."""
        logcdf = pt.switch(value > 0, pt.log1mexp(pt.log(prob) * value / upper), -np.inf)
        return check_parameters(logcdf, _valid(upper, prob), msg=_VALID)

    def icdf(value: TensorLike, upper: TensorLike, prob: TensorLike) -> Tensor:
        """Return the quantile."""
        quantile = check_icdf_value(PCSigmaRV.from_distance(-pt.log1p(-value), upper, prob), value)
        return check_icdf_parameters(quantile, _valid(upper, prob), msg=_VALID)
