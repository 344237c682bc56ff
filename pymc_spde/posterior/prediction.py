"""Summaries of a field's posterior at new places."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_spde._types import GridLike, Points
from pymc_spde.mesh import Mesh
from pymc_spde.posterior.draws import Transform, read_draws, require_probability, transformed
from pymc_spde.posterior.statistics import STATISTICS, interval
from pymc_spde.posterior.targets import Targets


def predict(
    mesh: Mesh,
    draws: ArrayLike,
    points: Points | None = None,
    *,
    grid: GridLike | None = None,
    time: ArrayLike | None = None,
    prob: float = 0.95,
    transform: Transform | None = None,
) -> xr.Dataset:
    """Summarise a field's posterior at points or on a grid.

    The work is done in chunks, so memory does not grow with draws × points. With covariates, use
    `summarize`.

    Parameters
    ----------
    mesh : Mesh
        The mesh that the field was fitted on.
    draws : xarray.DataArray or array_like
        Values at the nodes, such as ``idata.posterior["u"]``, or that plus an intercept. A plain
        array has shape (node,), (draw, node), (chain, draw, node) or (chain, draw, time, node).
    points : array_like or GeoSeries, optional
        Where to predict. With neither `points` nor `grid`, the nodes.
    grid : float, tuple of arrays or xarray object, optional
        A cell size, the cell centres ``(x, y)``, or a raster whose cells and CRS to match. Cells
        outside the mesh's study region are NaN. On a line, the centres are one array. In a volume
        they are ``(x, y, z)``, and a cell's height is its size over the mesh's ``stretch``.
    time : int or array_like of int, optional
        For a space-time field: one 0-based index, or each point's. By default, every time.
    prob : float, default 0.95
        The probability of the equal-tailed interval.
    transform : callable, optional
        An elementwise function, such as ``np.exp``, applied to each interpolated draw.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``sd``, ``lower`` and ``upper``, along ``point``, or along any ``z``, ``y`` and
        ``x``. They describe the field, without the noise of a new observation.

    Examples
    --------
    >>> import pymc_spde as spde
    >>> mesh = spde.Mesh.interval([0.0, 1.0, 2.0])
    >>> draws = [[0.0, 2.0, 4.0], [2.0, 4.0, 6.0]]
    >>> spde.predict(mesh, draws, [0.5, 2.0])["mean"].values
    array([2., 5.])
    """
    require_probability(prob)

    def statistics(values: np.ndarray) -> list[np.ndarray]:
        values = transformed(transform, values)
        # NumPy's vectorised sort is several times quicker than the partitions inside np.quantile.
        ends = interval(np.sort(values, axis=1), values.shape[1], prob)
        return [values.mean(axis=1), values.std(axis=1), *ends]

    targets = Targets(mesh, read_draws(mesh, draws), points, grid, time)
    return targets.summarise(statistics, list(STATISTICS)).assign_attrs(prob=prob)
