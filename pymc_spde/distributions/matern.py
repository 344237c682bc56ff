"""The Matérn field and the barrier field."""

import inspect
from typing import Any

from pytensor.tensor import TensorLike
from scipy import sparse

from pymc_spde._graph_types import Tensor
from pymc_spde._types import Geometries
from pymc_spde.distributions.field import Field, FieldRV
from pymc_spde.distributions.matern_options import numeric_precision, read_matern
from pymc_spde.distributions.over import Over
from pymc_spde.mesh import Mesh

_BARRIER_OPTIONS = {"barrier", "fraction"}
_OPTIONS = set(inspect.signature(read_matern).parameters) - _BARRIER_OPTIONS
_PYMC_OPTIONS = {"shape", "size", "rng", "return_next_rng", "initval", "dims"}


def _take_options(kwargs: dict[str, Any], others: set[str]) -> dict[str, Any]:
    """Move the field's own options out of ``kwargs``."""
    if unknown := sorted(set(kwargs) - _OPTIONS - others):
        hint = " Use spde.Barrier." if _BARRIER_OPTIONS & set(unknown) else ""
        options = ", ".join(sorted(_OPTIONS))
        raise TypeError(f"Unknown argument {unknown[0]!r}.{hint} The arguments are {options}.")
    return {name: kwargs.pop(name) for name in _OPTIONS & set(kwargs)}


class MaternRV(FieldRV):
    """The random variable of Matern."""

    name = "Matern"
    _print_name = ("Matern", "\\operatorname{Matern}")


class Matern(Field):
    """A Matérn field on a mesh, with one value per node.

    It solves (κ² − Δ)^(α/2) (τu) = white noise by finite elements, with κ = √(8ν) / range,
    ν = α − d/2, and τ such that the standard deviation is ``sigma``. Every parameter may be a
    random variable.

    Parameters
    ----------
    name : str
    mesh : Mesh
    range : float, array or tensor
        The distance at which the correlation is about 0.14, in the mesh's units. One number, or
        one per node for a non-stationary field.
    sigma : float, array or tensor
        The marginal standard deviation away from the boundary. One number, or one per node.
    alpha : float or tensor, default 2
        The smoothness: any value above d/2, up to 6. Whole numbers are cheapest. In two
        dimensions ``alpha=1`` has no finite variance, and its covariance is
        sigma² K₀(2 distance / range).
    mass : {"consistent", "lumped"}, default "consistent"
        The mass matrix in K = κ²J + D. R-INLA and sdmTMB use ``"lumped"``, except in their
        barrier models.
    anisotropy : (ratio, angle) or ratio, optional
        The range is ``range * sqrt(ratio)`` along the angle (radians, anticlockwise from the x
        axis), and ``range / sqrt(ratio)`` across it. In a volume it is one number: ``range`` is
        then the horizontal range, and the vertical one is ``range * ratio / stretch``.
    boundary : {"neumann", "dirichlet", "robin"}, default "neumann"
        On a straight boundary the variance is twice sigma², zero, and sigma² respectively.
    normalize : bool, default False
        Rescale the field so that its standard deviation is exactly ``sigma`` at every node.
    zero_integral : bool, default False
        Condition the field, at each time, on a zero integral over the mesh.
    noise : sparse matrix or unnamed field, optional
        Replaces the white noise. A matrix, in any form that ``GMRF`` takes, is Q_f in
        Q = τ² K Q_f K. A ``Matern.dist(...)`` is the function that drives the equation.
        ``sigma`` then only scales the field, unless ``normalize`` is set.
    over : AR1, RandomWalk, IID, Correlated, unnamed field or tuple, optional
        Makes the field evolve in time, replicates it, or gives correlated copies, with shape
        ``(n, nodes)``. A field such as ``Smooth.dist(knots, 1)`` gives the Kronecker product, with
        the constraints of both. The two variances multiply, so one ``sigma`` should be 1. A tuple
        ``(a, b)`` gives the shape ``(a, b, nodes)``.
    max_alpha : float, default 3
        The largest value that a random ``alpha`` may take.
    rational_order : int, default 2
        A fractional field is the sum of this many Markov fields plus one. From 2 to 4.
    **kwargs
        As for any PyMC distribution, such as ``dims`` and ``observed``.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> rng = np.random.default_rng(1)
    >>> xy, counts = rng.uniform(size=(100, 2)), rng.poisson(3, size=100)
    >>> mesh = spde.Mesh.from_points(xy, max_edge=0.2)
    >>> with pm.Model():
    ...     rho = spde.PCRange("rho", lower=0.3, prob=0.5)
    ...     sigma = spde.PCSigma("sigma", upper=1.0, prob=0.5)
    ...     u = spde.Matern("u", mesh, range=rho, sigma=sigma)
    ...     beta = pm.Normal("beta", 0, 10)
    ...     y = pm.Poisson("y", pm.math.exp(beta + spde.project(mesh, u, xy)), observed=counts)
    >>> u.type.shape == (mesh.n_nodes,)
    True
    """

    rv_type = MaternRV

    @classmethod
    def dist(
        cls,
        mesh: Mesh,
        range: TensorLike,
        sigma: TensorLike,
        *,
        alpha: TensorLike = 2,
        mass: str = "consistent",
        anisotropy: tuple[TensorLike, TensorLike] | TensorLike | None = None,
        boundary: str = "neumann",
        normalize: bool = False,
        zero_integral: bool = False,
        noise: object = None,
        over: Over = None,
        max_alpha: float = 3,
        rational_order: int = 2,
        **kwargs: Any,
    ) -> Tensor:
        """Make an unnamed variable. The parameters are the class's."""
        _take_options(kwargs, _PYMC_OPTIONS)
        family, parameters = read_matern(
            mesh,
            range,
            sigma,
            alpha=alpha,
            mass=mass,
            anisotropy=anisotropy,
            boundary=boundary,
            normalize=normalize,
            zero_integral=zero_integral,
            noise=noise,
            over=over,
            max_alpha=max_alpha,
            rational_order=rational_order,
        )
        return cls.from_family(family, parameters, **kwargs)

    @staticmethod
    def precision(
        mesh: Mesh, range: TensorLike, sigma: TensorLike, **options: Any
    ) -> sparse.csr_array:
        """Return the precision matrix Q, for parameters that are plain numbers.

        Parameters
        ----------
        mesh, range, sigma, **options
            As for the class. Fractional and zero-integral fields have no sparse precision.

        Returns
        -------
        scipy.sparse.csr_array
            With ``over``, time is the slower index. With a Dirichlet boundary, the rows are the
            interior nodes, in order.

        Examples
        --------
        >>> import pymc_spde as spde
        >>> spde.Matern.precision(spde.Mesh.interval(range(9)), range=4, sigma=1).shape
        (9, 9)
        """
        return numeric_precision(*read_matern(mesh, range, sigma, **_take_options(options, set())))


class BarrierRV(FieldRV):
    """The random variable of Barrier."""

    name = "Barrier"
    _print_name = ("Barrier", "\\operatorname{Barrier}")


class Barrier(Field):
    """A Matérn field whose correlation goes around barriers, such as land for a marine species.

    Parameters
    ----------
    name : str
    mesh : Mesh
        It must cover the barrier too, ideally with edges that follow the coast.
    range, sigma : float, array or tensor
        As for ``Matern``, in open water.
    barrier : polygon, GeoSeries, GeoDataFrame or array of bool
        The land, or True for each triangle on land.
    fraction : float or tensor, default 0.2
        The range on land, as a fraction of ``range``.
    **kwargs
        Any option of ``Matern``.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_spde as spde
    >>> import shapely
    >>> mesh = spde.Mesh.grid(np.linspace(0, 1, 21), np.linspace(0, 1, 21))
    >>> peninsula = shapely.box(0.45, 0.0, 0.55, 0.7)
    >>> spde.Barrier.dist(mesh, range=0.5, sigma=1, barrier=peninsula).type.shape
    (441,)
    """

    rv_type = BarrierRV

    @classmethod
    def dist(
        cls,
        mesh: Mesh,
        range: TensorLike,
        sigma: TensorLike,
        *,
        barrier: Geometries,
        fraction: TensorLike = 0.2,
        **kwargs: Any,
    ) -> Tensor:
        """Make an unnamed variable. The parameters are the class's."""
        options = _take_options(kwargs, _PYMC_OPTIONS)
        options.update(barrier=barrier, fraction=fraction)
        return cls.from_family(*read_matern(mesh, range, sigma, **options), **kwargs)

    @staticmethod
    def precision(
        mesh: Mesh,
        range: TensorLike,
        sigma: TensorLike,
        *,
        barrier: Geometries,
        fraction: TensorLike = 0.2,
        **options: Any,
    ) -> sparse.csr_array:
        """Return the precision matrix Q, for parameters that are plain numbers.

        Parameters
        ----------
        mesh, range, sigma, barrier, fraction, **options
            As for the class.

        Returns
        -------
        scipy.sparse.csr_array
            Laid out as by ``Matern.precision``.

        Examples
        --------
        >>> import pymc_spde as spde
        >>> mesh = spde.Mesh.interval(range(4))
        >>> spde.Barrier.precision(mesh, range=4, sigma=1, barrier=[False, True, False]).shape
        (4, 4)
        """
        options = _take_options(options, set())
        options.update(barrier=barrier, fraction=fraction)
        return numeric_precision(*read_matern(mesh, range, sigma, **options))
