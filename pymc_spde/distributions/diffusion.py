"""A space-time field that is not separable."""

from typing import Any

from pytensor.tensor import TensorLike

from pymc_spde._graph_types import Tensor
from pymc_spde.distributions.field import Field, FieldRV
from pymc_spde.distributions.over import Over
from pymc_spde.distributions.priors import warn_of_planar_prior
from pymc_spde.mesh import Mesh, require_mesh, space_of
from pymc_spde.precision.diffusion import DiffusionFamily
from pymc_spde.precision.gaps import Unit, as_gaps, time_labels
from pymc_spde.precision.parameters import as_parameter


class DiffusionRV(FieldRV):
    """The random variable of Diffusion."""

    name = "Diffusion"
    _print_name = ("Diffusion", "\\operatorname{Diffusion}")


class Diffusion(Field):
    """A field that spreads and fades in time, so that broad patterns outlast fine ones.

    At each time it is the Matérn field with ``alpha=2`` and ``mass="lumped"``. Its shape is
    ``(times, nodes)``. This is the model DEMF(1, 2, 1) of INLAspacetime.

    Parameters
    ----------
    name : str
    mesh : Mesh
    range, sigma : float or tensor
        The spatial range and the marginal standard deviation, as for `Matern`. One number each.
    times : int or array
        A number of equally spaced times, or increasing numbers or dates, at any spacing. Keep the
        gaps under a tenth of ``time_range``, by adding times without data if need be.
    time_range : float or tensor
        The time after which the broadest pattern's correlation is 0.14. At one place the
        correlation falls sooner.
    unit : str or timedelta, optional
        For dates: the unit of ``time_range``, as in `AR1`.
    over : IID, Correlated or as for `Matern`, optional
        Gives copies of the whole field, with shape ``(n, times, nodes)``.
    **kwargs
        As for any PyMC distribution, such as ``dims`` and ``observed``.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> mesh = spde.Mesh.grid(range(6), range(6))
    >>> with pm.Model():
    ...     lasts = spde.PCRange("lasts", lower=10, prob=0.05, d=1)
    ...     u = spde.Diffusion("u", mesh, range=4, sigma=1, times=[0, 1, 2, 4], time_range=lasts)
    ...     at_sites = spde.project(mesh, u, [[1.5, 2.0], [3.0, 4.5]], time=[0, 3])
    >>> u.type.shape
    (4, 36)
    """

    rv_type = DiffusionRV

    @classmethod
    def dist(
        cls,
        mesh: Mesh,
        range: TensorLike,
        sigma: TensorLike,
        *,
        times: object,
        time_range: TensorLike,
        unit: Unit | None = None,
        over: Over = None,
        **kwargs: Any,
    ) -> Tensor:
        """Make an unnamed variable. The parameters are the class's."""
        require_mesh(mesh)
        gaps = as_gaps(times, unit)
        if not len(gaps):
            raise ValueError("Diffusion needs at least two times. For one, use spde.Matern.")
        given = {"range": range, "sigma": sigma, "time_range": time_range, "alpha": 2}
        parameters = {name: as_parameter(value, name) for name, value in given.items()}
        warn_of_planar_prior(parameters["time_range"], "time", 1)
        warn_of_planar_prior(parameters["range"], f"this {space_of(mesh).kind}", space_of(mesh).dim)
        family = DiffusionFamily(mesh, gaps, time_labels(times))
        return cls.from_family(family, parameters, over, **kwargs)
