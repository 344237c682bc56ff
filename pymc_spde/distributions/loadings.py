"""A prior for the matrix of a factor model (Geweke and Zhou 1996).

Rotating the factors would leave the likelihood as it is. Zeros above the diagonal and positive
values on it pick one of those rotations.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable
from pytensor.tensor import TensorLike
from pytensor.tensor.random.utils import normalize_size_param

from pymc_spde._arguments import as_count
from pymc_spde._compat import standard_normal
from pymc_spde._graph_types import Tensor
from pymc_spde.distributions.interpreted import InterpretedRV
from pymc_spde.interpreter import evaluate, is_constant
from pymc_spde.ops.base import pick
from pymc_spde.precision.parameters import as_parameter, is_positive


class LoadingsRV(InterpretedRV):
    """The random variable of Loadings. Its parameter is a matrix of each entry's sigma."""

    name = "Loadings"
    extended_signature = "[rng],[size],(r,f)->[rng],(r,f)"
    _print_name = ("Loadings", "\\operatorname{Loadings}")

    @classmethod
    def rv_op(
        cls, sigmas: Tensor, size: TensorLike | None = None, rng: Variable | None = None
    ) -> Tensor:
        """Make the variable."""
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        inner, shape = sigmas.type(), sigmas.type.shape[-2:]
        next_rng, z = standard_normal((*(() if rv_size_is_none(size) else size), *shape), rng)
        draws = inner * (z * np.tril(np.ones(shape), -1) + pt.abs(z) * np.eye(*shape))
        return cls(inputs=[rng, size, inner], outputs=[next_rng, draws])(rng, size, sigmas)


class Loadings(Continuous):
    """A factor model's loadings: a lower triangular matrix, with a positive diagonal.

    Entries below the diagonal are N(0, sigma²), and those on it are half-normal. The first
    responses fix the factors, so put some first that are well observed and unlike each other.

    Parameters
    ----------
    name : str
    responses, factors : int
        The numbers of rows and columns. There can be no more factors than responses.
    sigma : float, array or tensor
        One number, or one for each response.
    **kwargs
        As for any PyMC distribution, such as ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> mesh = spde.Mesh.interval(range(20))
    >>> with pm.Model():
    ...     factors = spde.Matern("factors", mesh, range=5, sigma=1, over=spde.IID(2))
    ...     by_species = spde.Loadings("loadings", 6, 2, sigma=1) @ factors
    >>> by_species.type.shape
    (6, 20)
    """

    rv_type = LoadingsRV
    rv_op = LoadingsRV.rv_op

    @classmethod
    def dist(cls, responses: int, factors: int, sigma: TensorLike, **kwargs: Any) -> Tensor:
        """Make an unnamed variable. The parameters are the class's."""
        shape = as_count(responses, "responses"), as_count(factors, "factors")
        if shape[1] > shape[0]:
            raise ValueError(f"{responses} responses can fix no more factors, so not {factors}.")
        sigma = as_parameter(sigma, "sigma", shape[:1])
        if is_constant(sigma) and not evaluate(is_positive(sigma)):
            raise ValueError(f"sigma must be positive and finite, but it is {evaluate(sigma)}.")
        return super().dist([sigma[..., None] * np.ones(shape)], **kwargs)

    def support_point(rv: Tensor, size: TensorLike, sigmas: Tensor) -> Tensor:
        """Return the mean."""
        means = np.sqrt(2 / np.pi) * sigmas * np.eye(*sigmas.type.shape[-2:])
        return means if rv_size_is_none(size) else pt.full((*size, *means.shape[-2:]), means)


@_logprob.register(LoadingsRV)
def _loadings_logprob(op: LoadingsRV, values: list[Tensor], *inputs: Tensor, **_: Any) -> Tensor:
    (value,), sigmas = values, inputs[-1]
    is_free, is_diagonal = np.tri(*(shape := sigmas.type.shape[-2:])) > 0, np.eye(*shape) > 0
    each = (
        is_diagonal * np.log(2) - pt.log(sigmas) - (np.log(2 * np.pi) + (value / sigmas) ** 2) / 2
    )
    is_valid = pt.switch(is_free, ~is_diagonal | (value >= 0), pt.eq(value, 0))
    logp = pt.sum(pt.switch(is_valid, each * is_free, -np.inf), axis=(-2, -1))
    return check_parameters(logp, is_positive(sigmas), msg="sigma is positive and finite")


class Packed(Transform):
    """The free entries, row by row, with the logarithms of the diagonal's."""

    name, ndim_supp = "packed", 2

    def __init__(self, shape: tuple[int, int]) -> None:
        self._is_free = np.tri(*shape)
        self._free = np.flatnonzero(self._is_free)
        self._diagonal = np.flatnonzero(np.eye(*shape).ravel()[self._free])
        self._sources = np.cumsum(self._is_free).astype(np.int64).reshape(shape) - 1

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """Map the matrix to the vector."""
        free = pick(value.reshape((*tuple(value.shape)[:-2], self._is_free.size)), self._free)
        diagonal = pick(free, self._diagonal)
        return pt.set_subtensor(diagonal, pt.log(diagonal))

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """Map the vector to the matrix."""
        diagonal = pick(value, self._diagonal)
        return pick(pt.set_subtensor(diagonal, pt.exp(diagonal)), self._sources) * self._is_free

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """Return the log-determinant of ``backward``'s Jacobian."""
        return pt.sum(pick(value, self._diagonal), axis=-1)


@_default_transform.register(LoadingsRV)
def _packed(op: LoadingsRV, rv: Tensor) -> Packed:
    return Packed(rv.owner.inputs[-1].type.shape[-2:])
