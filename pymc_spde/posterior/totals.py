"""Integrals of a field over regions, in a model or from its draws."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_spde._graph_types import Tensor
from pymc_spde._types import Geometries
from pymc_spde.distributions.projection import require_same_mesh
from pymc_spde.fem.regions import pieces_in, quadrature, study_pieces, summing_matrix
from pymc_spde.mesh import Mesh, space_of
from pymc_spde.mesh.geometry.pieces import Pieces
from pymc_spde.ops.products import constant_dot
from pymc_spde.posterior.draws import CHUNK_SIZE, Draws, Transform, read_draws, transformed


def integrate(
    mesh: Mesh,
    values: Tensor | ArrayLike,
    regions: Geometries | None = None,
    transform: Transform | None = None,
) -> Tensor | xr.DataArray:
    """Integrate a field, or a function of it, over one region or many.

    Triangles are clipped to each region exactly. On a sphere, where the outline curves across
    them, the clipped area is right to within 0.1%.

    Parameters
    ----------
    mesh : Mesh
        The field's mesh.
    values : tensor, xarray.DataArray or array_like
        Values at the nodes: a symbolic field in a model, or draws as in `predict`.
    regions : polygon, line, or a collection of either, optional
        Shapely or GeoPandas geometries, in longitude and latitude on a sphere. A line gives the
        integral along it. On a network, a polygon stands for the stretches inside it. On an
        interval, (start, end) pairs. In a volume, ``(polygon, bottom, top)``, or a box's lower and
        upper corner. On a curved surface, True or False for each triangle. By default, the mesh's
        study region, with a warning if that is not one that you gave it.
    transform : callable, optional
        An elementwise function to integrate in place of the field, such as ``np.exp``.

    Returns
    -------
    tensor or xarray.DataArray
        A total for each draw and time. A collection of regions adds a last axis, ``region``.

    Examples
    --------
    >>> import shapely
    >>> import pymc_spde as spde
    >>> mesh = spde.Mesh.grid([0.0, 1.0, 2.0], [0.0, 1.0, 2.0])
    >>> x = mesh.nodes[:, 0]
    >>> round(float(spde.integrate(mesh, x, shapely.box(0.5, 0, 1.5, 0.5))), 6)
    0.5
    """
    space = space_of(mesh)
    if regions is None:
        pieces = [study_pieces(space, "regions")]
    else:
        pieces = pieces_in(space, space.regions(regions))
    sites = quadrature(space, Pieces.joined(pieces))
    sizes = np.array([len(part) for part in pieces])
    owner = np.repeat(np.arange(len(pieces)), sizes * (len(sites.weights) // sizes.sum()))
    reading, summing = sites.projector, summing_matrix(owner, sites.weights, len(pieces))
    one = space.is_one_region(regions)

    if isinstance(values, Variable):
        totals = _symbolic_totals(mesh, values, reading, summing, transform)
        return totals[..., 0] if one else totals

    draws = read_draws(mesh, values)
    dims = (*draws.sample_dims, *draws.time_dims)
    totals = xr.DataArray(
        _totals(draws, reading, summing, transform).reshape(*draws.labelled.shape[:-1], -1),
        dims=(*dims, "region"),
        coords=draws.coords(dims),
        name="total",
    )
    if one:
        return totals.isel(region=0)
    if isinstance(regions, pd.Series | pd.DataFrame):
        totals = totals.assign_coords(region=regions.index.to_numpy())
    return totals


def _symbolic_totals(
    mesh: Mesh,
    field: Tensor,
    reading: sparse.csr_array,
    summing: sparse.csr_array,
    transform: Transform | None,
) -> Tensor:
    require_same_mesh(mesh, field)
    if transform is None:
        return constant_dot(summing @ reading, field)
    return constant_dot(summing, transform(constant_dot(reading, field)))


def _totals(
    draws: Draws, reading: sparse.csr_array, summing: sparse.csr_array, transform: Transform | None
) -> np.ndarray:
    if transform is None:
        reading, summing = summing @ reading, sparse.eye_array(summing.shape[0])
    rows = draws.values.reshape(-1, draws.values.shape[-1])
    step = max(CHUNK_SIZE // max(reading.shape), 1)
    return np.concatenate(
        [
            (summing @ transformed(transform, reading @ rows[start : start + step].T)).T
            for start in range(0, len(rows), step)
        ]
    )
