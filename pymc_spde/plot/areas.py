"""Maps of one value per area."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from pymc_spde._labels import as_index, row_positions
from pymc_spde.mesh.marks import own_labels, place_dim
from pymc_spde.mesh.reading.neighbours import as_areas
from pymc_spde.plot.axes import colour_bar, colour_scale, label_map, panel_size, panels
from pymc_spde.plot.cells import as_summary
from pymc_spde.plot.maps import panels_over
from pymc_spde.posterior.draws import SAMPLE_DIMS, Transform, labelled_draws
from pymc_spde.posterior.statistics import STATISTICS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.path import Path
    from numpy.typing import ArrayLike


def choropleth(
    areas: object,
    draws: ArrayLike | xr.Dataset,
    statistic: str = "mean",
    *,
    time: ArrayLike | None = None,
    transform: Transform | None = None,
    label: str | None = None,
    ax: Axes | np.ndarray | None = None,
    **kwargs: Any,
) -> Any:
    """Colour each area by its posterior mean, or by another summary.

    Parameters
    ----------
    areas : GeoDataFrame, GeoSeries or sequence of polygons
        Matched to the values by label if both have labels, and otherwise by position.
    draws : xarray.DataArray, xarray.Dataset or array_like
        The draws of an effect such as `BYM2`, or a result of `evaluate` or `summarize`. One value
        per area is drawn as it is, and an area whose value is missing is left blank.
    statistic, time, transform, label, ax
        As in `field`.
    **kwargs
        For Matplotlib's ``PathCollection``, such as `cmap`, `vmin`, `vmax` and `edgecolor`.

    Returns
    -------
    matplotlib.axes.Axes, or an array of them for panels over time

    Examples
    --------
    >>> import pymc_spde as spde
    >>> import shapely
    >>> districts = [shapely.box(x, 0, x + 1, 1) for x in range(3)]
    >>> ax = spde.plot.choropleth(districts, [0.8, 1.0, 1.5], label="relative risk")
    """
    from matplotlib.collections import PathCollection

    if statistic not in STATISTICS:
        raise ValueError(f"`statistic` is one of {STATISTICS}, not {statistic!r}.")
    polygons = as_areas(areas, "areas")
    rows = as_index(draws.index) if isinstance(draws, pd.Series) else None
    draws = draws if isinstance(draws, xr.Dataset) else labelled_draws(draws).astype(float)
    values = as_summary(draws, transform)[statistic]
    dim = place_dim(values, values.dims, len(polygons))
    if rows is None and values.dims:
        rows = own_labels(values, dim or values.dims[-1])
    if isinstance(areas, pd.DataFrame | pd.Series) and not isinstance(rows, pd.RangeIndex | None):
        order = row_positions(areas, rows, "areas", "the values")
        polygons = polygons if order is None else polygons[order]
    values = _by_area(values, dim, len(polygons))
    selection, titles = panels_over(values, values.dims[:-1], time)
    values = values.isel(selection)
    if label is None:
        is_posterior = isinstance(draws, xr.Dataset) or set(SAMPLE_DIMS) & set(draws.dims)
        label = f"posterior {statistic}" if is_posterior else "value"

    corners, outlines = shapely.total_bounds(polygons).reshape(2, 2), _outlines(polygons)
    norm = colour_scale(values.to_numpy(), kwargs)
    style = {"cmap": "cividis" if statistic == "sd" else "viridis", "norm": norm} | kwargs
    axes = panels(ax, len(titles), panel_size(corners, len(titles)))
    for panel, row, title in zip(axes, np.atleast_2d(values), titles, strict=True):
        # Edges of the faces' own colours close the hairline gaps between neighbours.
        shapes = PathCollection(outlines, array=row, edgecolors="face", linewidths=0.3)
        shapes.set(**style)
        panel.add_collection(shapes, autolim=False)
        panel.update_datalim(corners)
        panel.autoscale_view()
        panel.set_title(title or panel.get_title())
        label_map(panel)
        if ax is None:
            panel.label_outer()
    colour_bar(axes, shapes, label)
    return axes if values.ndim == 2 else axes[0]


def _by_area(values: xr.DataArray, dim: Hashable | None, count: int) -> xr.DataArray:
    """Put the areas along the last dimension."""
    if dim is None or values.ndim > 2:
        raise ValueError(
            f"There are {count} areas, but the values have shape {values.shape}. Give one value "
            "for each area, with at most one more dimension, for time."
        )
    return values.transpose(..., dim)


def _outlines(polygons: np.ndarray) -> list[Path]:
    """Make one path of all the rings of each area. Holes wind the other way, and stay empty."""
    from matplotlib.path import Path

    parts, area_of_part = shapely.get_parts(shapely.orient_polygons(polygons), return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    codes = np.where(np.diff(ring, prepend=-1), Path.MOVETO, Path.LINETO)
    starts = np.searchsorted(area_of_part[part_of_ring[ring]], np.arange(1, len(polygons)))
    return list(map(Path, np.split(xy, starts), np.split(codes, starts)))
