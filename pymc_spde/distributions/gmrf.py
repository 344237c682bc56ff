"""A Gaussian vector with any sparse precision."""

from typing import Any

from pytensor.tensor import TensorLike

from pymc_spde._graph_types import Tensor
from pymc_spde.distributions.advice import warn_of_ridge
from pymc_spde.distributions.field import Field, FieldRV, completed
from pymc_spde.distributions.over import Over
from pymc_spde.distributions.typical import has_values, typical_values
from pymc_spde.precision.given import GivenFamily, read_precision, require_definite
from pymc_spde.precision.parameters import as_parameter


class GMRFRV(FieldRV):
    """The random variable of GMRF."""

    name = "GMRF"
    _print_name = ("GMRF", "\\operatorname{GMRF}")


class GMRF(Field):
    """A Gaussian Markov random field: a multivariate normal with a sparse precision.

    Parameters
    ----------
    name : str
    Q : sparse matrix, tuple or PyTensor sparse variable
        The symmetric, positive definite precision. For one that depends on parameters, give
        ``(pattern, values)``: a SciPy sparse matrix, and a tensor with one value for each entry
        of ``pattern.data``. Sums and multiples of constant PyTensor sparse matrices work too.
        Where such a Q is not positive definite, the log-density is −inf.
    mu : float, array or tensor, default 0
        The mean.
    null_space : array_like, optional
        For a singular Q: a column for each direction that it ignores, such as ``np.ones(n)``. The
        field less its mean is orthogonal to those, and the determinant is the generalised one.
    over : AR1, RandomWalk, IID, Correlated, unnamed field or tuple, optional
        As for `Matern`. The vector then has shape ``(n, len(Q))``.
    **kwargs
        As for any PyMC distribution, such as ``dims`` and ``observed``.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> from scipy import sparse
    >>> R = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(50, 50)).tocsr()
    >>> with pm.Model():
    ...     tau = pm.Gamma("tau", 2, 1)
    ...     x = spde.GMRF("x", (R, tau * R.data))
    >>> x.type.shape
    (50,)
    """

    rv_type = GMRFRV

    @classmethod
    def dist(
        cls,
        Q: object,
        mu: TensorLike = 0.0,
        *,
        null_space: object = None,
        over: Over = None,
        **kwargs: Any,
    ) -> Tensor:
        """Make an unnamed variable. The parameters are the class's."""
        given, values = read_precision(Q, "Q", null_space)
        _examine(given, values["Q"])
        family, parameters = completed(given, values, over)
        parameters["mu"] = as_parameter(mu, "mu", family.shape[-1:], family.shape)
        return cls.from_family(family, parameters, **kwargs)


def _examine(family: GivenFamily, values: Tensor) -> None:
    """Look at Q for a null space that was missed, with its parameters at their priors' centres."""
    if not has_values(values):
        return
    (typical,) = typical_values([values])
    if family.null_space is None:
        warn_of_ridge(family.pattern, typical)
    elif typical.any():  # a scale may be centred on zero
        require_definite(family, typical, "Q")
