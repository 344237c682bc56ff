"""Effects with one value per area."""

from collections.abc import Callable
from typing import Any

import pymc as pm
from pytensor.tensor import TensorLike
from scipy import sparse

from pymc_spde._graph_types import Tensor
from pymc_spde._labels import as_index
from pymc_spde.distributions.field import Field, FieldRV
from pymc_spde.distributions.over import Over
from pymc_spde.mesh.reading.neighbours import as_adjacency, labelled_adjacency
from pymc_spde.precision.areal import BYM2Family, ICARFamily
from pymc_spde.precision.base import Family
from pymc_spde.precision.leroux import LerouxFamily
from pymc_spde.precision.parameters import as_parameter


class _Areal(Field):
    """An effect whose areas stand in the order of the model's coords, if both have labels."""

    def __new__(cls, name: str, neighbours: object, *args: Any, **kwargs: Any) -> Tensor:
        dims, model = kwargs.get("dims"), pm.Model.get_context(error_if_none=False)
        dim = dims[-1] if isinstance(dims, list | tuple) and dims else dims
        if model is not None and isinstance(dim, str) and model.coords.get(dim) is not None:
            neighbours = as_adjacency(neighbours, as_index(model.coords[dim]).rename(dim))
        return super().__new__(cls, name, neighbours, *args, **kwargs)


def _family(kind: Callable[[sparse.csr_array], Family], neighbours: object) -> Family:
    """Make the family, which keeps any labels in case it becomes a factor of another."""
    adjacency, labels = labelled_adjacency(neighbours)
    family = kind(adjacency)
    family.area_axes = () if labels is None else ((-1, labels),)
    return family


class ICARRV(FieldRV):
    """The random variable of ICAR."""

    name = "ICAR"
    _print_name = ("ICAR", "\\operatorname{ICAR}")


class ICAR(_Areal):
    """An effect that is alike in neighbouring areas: the scaled intrinsic autoregression.

    Each connected part of the map sums to zero exactly, and the geometric mean of its variances
    is ``sigma**2``. An area with no neighbour is an independent N(0, sigma²).

    Parameters
    ----------
    name : str
    neighbours : matrix, lists, dict, libpysal graph or polygons
        A symmetric adjacency matrix, dense or sparse, whose entries may be weights. Or each area's
        list of neighbours. Or a libpysal ``Graph`` or ``W``. Or one polygon per area, such as a
        GeoDataFrame: those that touch, overlap, or come within a thousandth of the smaller one's
        width are neighbours. Areas with labels are matched to the coords of ``dims``.
    sigma : float or tensor
        The typical standard deviation of an area.
    over : AR1, RandomWalk, IID, Correlated, unnamed field or tuple, optional
        As for `Matern`. The effect then has shape ``(n, areas)``.
    **kwargs
        As for any PyMC distribution, such as ``dims`` and ``observed``.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> in_a_row = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    >>> with pm.Model():
    ...     u = spde.ICAR("u", in_a_row, sigma=spde.PCSigma("sigma", upper=1, prob=0.05))
    >>> u.type.shape
    (3,)
    """

    rv_type = ICARRV

    @classmethod
    def dist(
        cls, neighbours: object, sigma: TensorLike, *, over: Over = None, **kwargs: Any
    ) -> Tensor:
        """Make an unnamed variable. The parameters are the class's."""
        parameters = {"sigma": as_parameter(sigma, "sigma")}
        return cls.from_family(_family(ICARFamily, neighbours), parameters, over, **kwargs)


class BYM2RV(FieldRV):
    """The random variable of BYM2."""

    name = "BYM2"
    _print_name = ("BYM2", "\\operatorname{BYM2}")


class BYM2(_Areal):
    """The usual effect in disease mapping: partly shared with neighbours, partly an area's own.

    It is sigma (√(1 − rho) v + √rho u), where v is standard normal, and u is `ICAR` with a sigma
    of one.

    Parameters
    ----------
    name : str
    neighbours : matrix, lists, dict, libpysal graph or polygons
        As for `ICAR`.
    sigma : float or tensor
        The typical standard deviation of an area.
    rho : float or tensor
        The share of the variance that is spatial, strictly between 0 and 1.
    over : AR1, RandomWalk, IID, Correlated, unnamed field or tuple, optional
        As for `Matern`. The effect then has shape ``(n, areas)``.
    **kwargs
        As for any PyMC distribution, such as ``dims`` and ``observed``.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> import shapely
    >>> districts = [shapely.box(x, y, x + 1, y + 1) for x in range(3) for y in range(2)]
    >>> cases, expected = [3, 5, 9, 7, 14, 12], np.full(6, 8.0)
    >>> with pm.Model():
    ...     sigma, rho = spde.PCSigma("sigma", upper=1, prob=0.05), pm.Beta("rho", 1, 1)
    ...     u = spde.BYM2("u", districts, sigma, rho)
    ...     y = pm.Poisson("y", expected * pm.math.exp(pm.Normal("level") + u), observed=cases)
    >>> u.type.shape
    (6,)
    """

    rv_type = BYM2RV

    @classmethod
    def dist(
        cls,
        neighbours: object,
        sigma: TensorLike,
        rho: TensorLike,
        *,
        over: Over = None,
        **kwargs: Any,
    ) -> Tensor:
        """Make an unnamed variable. The parameters are the class's."""
        parameters = {"sigma": as_parameter(sigma, "sigma"), "rho": as_parameter(rho, "rho")}
        return cls.from_family(_family(BYM2Family, neighbours), parameters, over, **kwargs)


class LerouxRV(FieldRV):
    """The random variable of Leroux."""

    name = "Leroux"
    _print_name = ("Leroux", "\\operatorname{Leroux}")


class Leroux(_Areal):
    """An effect of areas that lies between independent ones and an intrinsic autoregression.

    Its precision is (rho R + (1 − rho) I) / sigma², where R is the Laplacian of the neighbours'
    graph, as in CARBayes. It is not scaled, and has no constraint.

    Parameters
    ----------
    name : str
    neighbours : matrix, lists, dict, libpysal graph or polygons
        As for `ICAR`.
    sigma : float or tensor
        Given all other areas, one with m neighbours has the variance sigma² / (rho m + 1 − rho).
    rho : float or tensor
        The weight of the neighbours, from 0 up to but not including 1.
    over : AR1, RandomWalk, IID, Correlated, unnamed field or tuple, optional
        As for `Matern`. The effect then has shape ``(n, areas)``.
    **kwargs
        As for any PyMC distribution, such as ``dims`` and ``observed``.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> in_a_row = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    >>> with pm.Model():
    ...     u = spde.Leroux("u", in_a_row, 0.3, pm.Beta("rho", 1, 1), over=spde.AR1(5, 0.7))
    >>> u.type.shape
    (5, 3)
    """

    rv_type = LerouxRV

    @classmethod
    def dist(
        cls,
        neighbours: object,
        sigma: TensorLike,
        rho: TensorLike,
        *,
        over: Over = None,
        **kwargs: Any,
    ) -> Tensor:
        """Make an unnamed variable. The parameters are the class's."""
        parameters = {"sigma": as_parameter(sigma, "sigma"), "rho": as_parameter(rho, "rho")}
        return cls.from_family(_family(LerouxFamily, neighbours), parameters, over, **kwargs)
