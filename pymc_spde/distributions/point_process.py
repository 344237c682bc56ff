"""The Poisson point process whose log intensity is a field: the log-Gaussian Cox process."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorLike
from pytensor.tensor.random.op import RandomVariable
from scipy import sparse

from pymc_spde._graph_types import Tensor
from pymc_spde._labels import require_same_rows
from pymc_spde._types import Geometries, Points, Seed
from pymc_spde.distributions.projection import project
from pymc_spde.fem.patterns import LogIntensity, Window
from pymc_spde.fem.regions import quadrature as gauss_quadrature
from pymc_spde.fem.regions import summing_matrix
from pymc_spde.interpreter import NUMPY_MODE
from pymc_spde.mesh import Mesh, space_of
from pymc_spde.mesh.geometry.pieces import Pieces
from pymc_spde.mesh.marks import require_fitted_mesh
from pymc_spde.mesh.reading.numbers import as_floats
from pymc_spde.ops.base import pick
from pymc_spde.ops.products import constant_dot


class PointProcess:
    r"""A point pattern, observed from a Poisson process with the given log intensity.

    With a Gaussian field in the log intensity :math:`\eta`, this is the log-Gaussian Cox process.
    The log likelihood is :math:`\sum_i \eta(s_i) - \int \exp \eta(s) \, ds`.

    The model's variable has one entry for each cell of the mesh that meets the domain, and holds
    the number of points there. So predictive sampling gives counts per cell, and LOO leaves out a
    cell at a time. `PointProcess.simulate` gives whole patterns.

    Parameters
    ----------
    name : str
        The variable's name.
    mesh : Mesh
        The mesh whose cells carry the quadrature.
    log_intensity : tensor or callable
        The log of the expected number of points per unit area: values at the nodes, or a function
        from an (n, d) array of points to a tensor of n values, for covariates finer than the mesh.
        Either may have a leading time axis. Along lines or a network, it is per unit length.
    observed : array_like or GeoSeries
        The points. There may be none.
    domain : polygon, lines or (start, end), optional
        The region that was searched. By default, the mesh's study region. If it is a set of
        transects, each point counts at the nearest place on them.
    time : array_like of int, optional
        Each point's 0-based time index, if `log_intensity` has a time axis.
    quadrature : {"gauss", "nodes"}
        "gauss" is a rule of degree 5 on cells clipped to the domain. "nodes" evaluates the
        intensity at the nodes only, as inlabru does, which is cheaper and less accurate.
    resolution : float, optional
        Split cells for the "gauss" rule until no edge is longer than this. Set it to the scale on
        which the covariates vary.
    max_distance : float, optional
        A point further than this from every transect is an error. Without it, one further than a
        tenth of the mesh's extent gets a warning.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> mesh = spde.Mesh.grid([0.0, 0.5, 1.0], [0.0, 0.5, 1.0])
    >>> with pm.Model():
    ...     u = spde.Matern("u", mesh, range=1.0, sigma=1.0)
    ...     nests = spde.PointProcess("nests", mesh, 2.0 + u, observed=[[0.2, 0.4], [0.7, 0.1]])
    """

    def __new__(
        cls,
        name: str,
        mesh: Mesh,
        log_intensity: TensorLike | LogIntensity,
        *,
        observed: Points,
        domain: Geometries | None = None,
        time: ArrayLike | None = None,
        quadrature: str = "gauss",
        resolution: float | None = None,
        max_distance: float | None = None,
    ) -> Tensor:
        """Add the pattern's likelihood to the model in context."""
        if quadrature not in ("gauss", "nodes"):
            raise ValueError(f'`quadrature` is "gauss" or "nodes", not {quadrature!r}.')
        if quadrature == "nodes" and resolution is not None:
            raise ValueError('`resolution` refines the "gauss" quadrature only.')
        model = pm.modelcontext(None)
        window = Window(space_of(mesh), domain, resolution, is_fitted=True)
        require_fitted_mesh(mesh, log_intensity)
        points, point_cells = window.locate(observed, max_distance)
        cells = np.union1d(window.pieces.cells, point_cells)
        sites, reading, summing = _rule(mesh, window.pieces, cells, quadrature)

        if callable(log_intensity):
            everywhere = np.concatenate([points, sites])
            values = _shaped(log_intensity(everywhere), len(everywhere), "points it is given")
            at_points, at_sites = values[..., : len(points)], values[..., len(points) :]
        else:
            values = _shaped(log_intensity, mesh.n_nodes, "nodes of this mesh")
            at_points = project(mesh, values, points) if len(points) else values[..., :0]
            at_sites = constant_dot(reading, values)

        require_same_rows(time, observed, "time")
        time, n_times = _times(time, values, len(points))
        if values.ndim == 2:
            at_points = pick(at_points.ravel(), time * len(points) + np.arange(len(points)))
        entry = time * len(cells) + np.searchsorted(cells, point_cells)
        by_entry = summing_matrix(entry, np.ones(len(points)), n_times * len(cells))
        shape = (n_times, len(cells))[-values.ndim :]
        counts = np.bincount(entry, minlength=n_times * len(cells)).reshape(shape)
        log_product = constant_dot(by_entry, at_points) if len(points) else pt.zeros(counts.size)

        dims = (f"{name}_time", f"{name}_cell")[-values.ndim :]
        model.add_coords(dict(zip(dims, (np.arange(n_times), cells)[-values.ndim :], strict=True)))
        expected = constant_dot(summing, pt.exp(at_sites))
        return _CellCounts(
            name, expected, log_product.reshape(shape), counts, observed=counts, dims=dims
        )

    @staticmethod
    def simulate(
        mesh: Mesh,
        log_intensity: TensorLike | LogIntensity,
        *,
        domain: Geometries | None = None,
        resolution: float | None = None,
        random_seed: Seed | None = None,
    ) -> np.ndarray:
        """Draw one pattern from a given log intensity, such as one draw of a posterior.

        Parameters
        ----------
        mesh, domain, resolution
            As in `PointProcess`.
        log_intensity : array_like or callable
            Numbers at the nodes, or a function from an (n, d) array of points to n numbers.
        random_seed : int or numpy.random.Generator, optional
            Makes the pattern repeatable.

        Returns
        -------
        numpy.ndarray
            The points, one to a row.

        Examples
        --------
        >>> import numpy as np
        >>> import pymc_spde as spde
        >>> mesh = spde.Mesh.grid([0.0, 0.5, 1.0], [0.0, 0.5, 1.0])
        >>> spde.PointProcess.simulate(mesh, np.full(9, 4.0), random_seed=0).shape[1]
        2
        """
        window = Window(space_of(mesh), domain, resolution, is_fitted=False)
        require_fitted_mesh(mesh, log_intensity)
        return window.simulate(log_intensity, np.random.default_rng(random_seed))


def _rule(
    mesh: Mesh, pieces: Pieces, cells: np.ndarray, quadrature: str
) -> tuple[np.ndarray, sparse.csr_array, sparse.csr_array]:
    """Give the quadrature's points, and the matrices from nodes to them and from them to cells."""
    sites = gauss_quadrature(space_of(mesh), pieces)
    summing = summing_matrix(np.searchsorted(cells, sites.cells), sites.weights, len(cells))
    if quadrature == "gauss":
        return sites.points, sites.projector, summing
    nodes = np.unique(mesh.triangles[pieces.cells])
    reading = sparse.eye_array(mesh.n_nodes, format="csr")[nodes]
    return space_of(mesh).node_coordinates[nodes], reading, (summing @ sites.projector)[:, nodes]


def _shaped(values: TensorLike, length: int, what: str) -> Tensor:
    if not hasattr(values, "owner"):
        values = as_floats(values, "log_intensity")
    values = pt.as_tensor_variable(values)
    if values.ndim == 0:
        return values * np.ones(length)
    if values.ndim > 2 or values.type.shape[-1] not in (None, length):
        raise ValueError(
            f"`log_intensity` must give one value for each of the {length} {what}, after an "
            f"optional time axis, but it has shape {values.type.shape}."
        )
    return values


def _times(time: ArrayLike | None, values: TensorLike, n_points: int) -> tuple[np.ndarray, int]:
    if (time is None) != (values.ndim == 1):
        raise ValueError(
            "Give `time`, each point's 0-based time index, when `log_intensity` has a time axis, "
            "and only then."
        )
    if time is None:
        return np.zeros(n_points, dtype=np.intp), 1
    n_times = values.type.shape[0] or int(values.shape[0].eval(mode=NUMPY_MODE))
    index = as_floats(time, "time")
    if index.shape != (n_points,):
        raise ValueError(f"`time` has shape {index.shape}, but there are {n_points} points.")
    if rows := np.flatnonzero(~np.isin(index, np.arange(n_times))).tolist():
        raise ValueError(f"`time` must hold indices from 0 to {n_times - 1}: see rows {rows[:10]}.")
    return index.astype(np.intp), n_times


class _CellCountsRV(RandomVariable):
    name = "point_process"
    signature = "(),(),()->()"
    dtype = "int64"
    _print_name = ("PointProcess", "\\operatorname{PointProcess}")

    @classmethod
    def rng_fn(
        cls,
        rng: np.random.Generator,
        expected: TensorLike,
        log_product: TensorLike,
        counts: TensorLike,
        size: tuple[int, ...] | None,
    ) -> np.ndarray:
        return rng.poisson(expected, size)


class _CellCounts(pm.Discrete):
    """Poisson counts per cell, whose logp is the density of the observed points in each cell."""

    rv_op = _CellCountsRV()

    @classmethod
    def dist(
        cls, expected: TensorLike, log_product: TensorLike, counts: TensorLike, **kwargs: Any
    ) -> Tensor:
        return super().dist([expected, log_product, counts], **kwargs)

    def logp(
        value: Tensor, expected: TensorLike, log_product: TensorLike, counts: TensorLike
    ) -> Tensor:
        # Other counts come with no locations, so they have no density.
        return log_product - expected + pt.switch(pt.eq(value, counts), 0.0, np.nan)
