"""A smooth effect of a covariate."""

from typing import Any

from pytensor.tensor import TensorLike

from pymc_spde._arguments import as_count
from pymc_spde._graph_types import Tensor
from pymc_spde.distributions.field import Field, FieldRV
from pymc_spde.distributions.over import Over
from pymc_spde.mesh import Mesh, space_of
from pymc_spde.precision.parameters import as_parameter
from pymc_spde.precision.smooth import SmoothFamily


class SmoothRV(FieldRV):
    """The random variable of Smooth."""

    name = "Smooth"
    _print_name = ("Smooth", "\\operatorname{Smooth}")


class Smooth(Field):
    """A smooth effect of a covariate, with one value per knot. Read it with `project`.

    It is a random walk, scaled so that ``sigma`` means the same on any knots and in any units of
    the covariate. Its integral over the knots is zero, so the model needs an intercept.

    Parameters
    ----------
    name : str
    mesh : Mesh
        ``Mesh.interval(knots)``, at any spacing. With ``periodic=True`` the curve's ends join.
    sigma : float or tensor
        The curve's typical standard deviation. For order 2 on an interval, it is that about the
        curve's own straight line, and the rise from the first knot to the last is
        N(0, (10 sigma)²).
    order : {2, 1}, default 2
        2 penalises curvature, as a cubic spline does. 1 penalises slope, and is rougher.
    over : AR1, RandomWalk, IID, Correlated, unnamed field or tuple, optional
        Makes the curve evolve in time, or gives one per group, with shape ``(n, knots)``. Over
        another ``Smooth.dist(knots, 1)`` it is the interaction of two covariates.
    **kwargs
        As for any PyMC distribution, such as ``dims`` and ``observed``.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> depth = np.array([35.0, 80.0, 120.0, 410.0])
    >>> knots = spde.Mesh.interval(np.linspace(depth.min(), depth.max(), 30))
    >>> with pm.Model():
    ...     curve = spde.Smooth("curve", knots, sigma=spde.PCSigma("sigma", upper=1, prob=0.05))
    ...     effect = spde.project(knots, curve, depth)
    >>> effect.type.shape
    (4,)
    """

    rv_type = SmoothRV

    @classmethod
    def dist(
        cls,
        mesh: Mesh,
        sigma: TensorLike,
        *,
        order: int = 2,
        over: Over = None,
        **kwargs: Any,
    ) -> Tensor:
        """Make an unnamed variable. The parameters are the class's."""
        if not isinstance(mesh, Mesh):
            raise TypeError(
                f"mesh must be a Mesh, not {type(mesh).__name__}. Pass Mesh.interval(knots)."
            )
        if not space_of(mesh).is_line:
            raise ValueError(
                f"A smooth needs Mesh.interval(knots), and this is {mesh!r}. Use spde.Matern there."
            )
        if as_count(order, "order") > 2:
            raise ValueError(f"order must be 1 or 2, not {order}.")
        if mesh.n_nodes <= order:
            raise ValueError("Two knots make only a straight line. Give more, or use order=1.")
        parameters = {"sigma": as_parameter(sigma, "sigma")}
        return cls.from_family(SmoothFamily(mesh, order), parameters, over, **kwargs)
