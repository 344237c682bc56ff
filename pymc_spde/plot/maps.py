"""Maps of a field's posterior."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_spde._types import Points
from pymc_spde.mesh import Mesh, require_mesh, space_of
from pymc_spde.plot import solids
from pymc_spde.plot.axes import (
    BLUE,
    VERMILION,
    colour_bar,
    colour_scale,
    label_map,
    panel_size,
    panels,
)
from pymc_spde.plot.cells import as_rasters, as_summary, dot_size, is_raster, is_summary, placed
from pymc_spde.plot.networks import outline_network, paint_network
from pymc_spde.posterior import risk
from pymc_spde.posterior.draws import SAMPLE_DIMS, Transform, read_draws, time_index
from pymc_spde.posterior.prediction import predict
from pymc_spde.posterior.statistics import STATISTICS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# About what one panel takes on a screen.
_PIXELS = 500
# Two years of months. Beyond that a figure is slow, and too long to take in.
_MAX_PANELS = 24


def field(
    mesh: Mesh,
    draws: ArrayLike | xr.Dataset,
    statistic: str = "mean",
    *,
    points: Points | None = None,
    time: ArrayLike | None = None,
    slices: Mapping[str, ArrayLike] | None = None,
    transform: Transform | None = None,
    label: str | None = None,
    ax: Axes | np.ndarray | None = None,
    **kwargs: Any,
) -> Any:
    """Map a field's posterior mean, or another summary, over the study region.

    A field's summary is taken at the nodes and drawn linearly between them. Values at other places
    are drawn as cells if they lie on a grid, and otherwise as dots. On a line the figure is a
    curve, and the mean has its band. A volume is drawn in slices, and a curved surface in 3D.

    Parameters
    ----------
    mesh, draws, transform
        As in `predict`. One value per node is drawn as it is. `draws` may also be a result of
        `summarize`, `evaluate` or `predict`.
    statistic : {"mean", "sd", "lower", "upper"}
        What to draw. The last two bound the 95% interval, or a summary's own.
    points : array_like or GeoSeries, optional
        The places of such a result, unless they are the nodes or it has coordinates x and y.
    time : int or sequence of int, optional
        The 0-based times of a space-time field, each in a panel. By default, all of them.
    slices : dict, optional
        Where to cut a volume, as in ``{"z": [-0.5, -1], "y": 200}``. By default at four heights,
        or at one if there are several times.
    label : str, optional
        The colour bar's label.
    ax : matplotlib.axes.Axes or array of them, optional
        One for each panel. By default, a new figure's.
    **kwargs
        For Matplotlib's ``imshow``, such as `cmap`, `vmin` and `vmax`, or for ``scatter`` or
        ``plot`` where there are dots or a curve.

    Returns
    -------
    matplotlib.axes.Axes, or an array of them for panels over time

    Examples
    --------
    >>> import pymc_spde as spde
    >>> mesh = spde.Mesh.grid([0, 1, 2], [0, 1])
    >>> ax = spde.plot.field(mesh, mesh.nodes[:, 0], label="easting")
    """
    require_mesh(mesh)
    if statistic not in STATISTICS:
        raise ValueError(f"`statistic` is one of {STATISTICS}, not {statistic!r}.")
    if points is not None or is_summary(draws) or (space_of(mesh).dim > 1 and is_raster(draws)):
        summary, places = placed(mesh, as_summary(draws, transform), points)
        selection, titles = panels_over(summary, summary["mean"].dims[:-1], time)
        summary = summary.isel(selection)
    else:
        draws, titles = _chosen_times(mesh, draws, time)
        summary, places = predict(mesh, draws, transform=transform), None
    if label is None:
        name = getattr(draws, "name", None) if transform is None else None
        label = str(name or "value")
        if is_summary(draws) or set(SAMPLE_DIMS) & set(getattr(draws, "dims", ())):
            label = f"posterior {statistic}" + (f" of {name}" if name else "")
    if not space_of(mesh).is_line:
        kwargs.setdefault("cmap", "cividis" if statistic == "sd" else "viridis")
    axes = _draw(mesh, summary[statistic], titles, label, ax, kwargs, places, slices)
    if space_of(mesh).is_line and statistic == "mean":
        x, order = _along(mesh, places)
        bands = (np.atleast_2d(summary[end])[:, order] for end in ("lower", "upper"))
        for panel, lower, upper in zip(axes, *bands, strict=True):
            colour = panel.lines[-1].get_color()
            panel.fill_between(x, lower, upper, color=colour, alpha=0.25, linewidth=0)
    return axes if summary[statistic].ndim == 2 or len(axes) > 1 else axes[0]


def exceedance(
    mesh: Mesh,
    draws: ArrayLike | xr.Dataset,
    level: float,
    *,
    prob: float | None = None,
    time: ArrayLike | None = None,
    slices: Mapping[str, ArrayLike] | None = None,
    ax: Axes | np.ndarray | None = None,
    **kwargs: Any,
) -> Any:
    """Map the probability that a field exceeds a level.

    Parameters
    ----------
    mesh, draws, level
        As in `pymc_spde.exceedance`.
    prob : float, optional
        Also outline the region that exceeds `level` everywhere at once with this probability. It
        is joint over the nodes and the times drawn.
    time, slices, ax, **kwargs
        As in `field`.

    Returns
    -------
    matplotlib.axes.Axes, or an array of them for panels over time

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_spde as spde
    >>> mesh = spde.Mesh.grid([0, 1, 2], [0, 1])
    >>> draws = np.random.default_rng(0).normal(3 * mesh.nodes[:, 0], size=(200, 6))
    >>> ax = spde.plot.exceedance(mesh, draws, level=1.0, prob=0.9)
    """
    if prob is not None and space_of(mesh).has_heights:
        raise TypeError(
            "`prob` outlines a region on a flat map. In three dimensions, draw it with "
            'plot.field(mesh, spde.excursion(mesh, draws, level)["region"]).'
        )
    chosen, titles = _chosen_times(mesh, draws, time)
    shares = risk.exceedance(mesh, chosen, level)
    joint = None if prob is None else risk.excursion(mesh, chosen, level, prob=prob)["probability"]
    if not space_of(mesh).is_line:
        kwargs = {"cmap": "cividis", "vmin": 0, "vmax": 1} | kwargs
    label = f"probability of exceeding {level:.4g}"
    axes = _draw(mesh, shares, titles, label, ax, kwargs, slices=slices)
    if joint is not None and prob is not None:
        for panel, values in zip(axes, np.atleast_2d(joint), strict=True):
            _outline(panel, mesh, values, prob)
        axes[0].plot([], [], color=VERMILION, label=f"{100 * prob:g}% excursion region")
        axes[0].legend(fontsize="small")
    return axes if shares.ndim == 2 or len(axes) > 1 else axes[0]


def _chosen_times(
    mesh: Mesh, draws: ArrayLike | xr.Dataset, time: ArrayLike | None
) -> tuple[xr.DataArray, list[str]]:
    read = read_draws(mesh, draws)
    selection, titles = panels_over(read.labelled, read.time_dims, time)
    return read.labelled.isel(selection), titles


def panels_over(
    values: xr.DataArray | xr.Dataset, time_dims: tuple[Hashable, ...], time: ArrayLike | None
) -> tuple[dict[Hashable, np.ndarray], list[str]]:
    """Choose the times to draw, and give each a title."""
    if time is None and not time_dims:
        return {}, [""]
    n_times = values.sizes[time_dims[0]] if time_dims else None
    index = np.arange(n_times or 0) if time is None else time_index(time, n_times)
    if time is None and index.size > _MAX_PANELS:
        raise ValueError(
            f"There are {index.size} times, too many for panels. Choose some, as in time=[0, 1, 2]."
        )
    dim = time_dims[0]
    name = "time" if "_dim_" in str(dim) else dim
    labels = values[dim].to_numpy()[np.ravel(index)]
    if labels.dtype.kind == "M":
        labels = np.datetime_as_string(labels, unit="auto")
    return {dim: index}, [f"{name} {label}" for label in labels]


def _along(mesh: Mesh, places: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    if places is None:
        return space_of(mesh).in_order()
    order = np.argsort(places[:, 0])
    return places[order, 0], order


def _draw(
    mesh: Mesh,
    values: xr.DataArray,
    titles: list[str],
    label: str,
    ax: Axes | np.ndarray | None,
    style: dict[str, Any],
    places: np.ndarray | None = None,
    slices: Mapping[str, ArrayLike] | None = None,
) -> np.ndarray:
    """Draw a panel for each row of values, which lie at the nodes unless given `places`."""
    rows, space = np.atleast_2d(values), space_of(mesh)
    if space.dim == 3 and places is None:
        return solids.draw_slices(space, rows, titles, label, ax, style, slices)
    if slices is not None:
        raise TypeError("`slices` is for the values at the nodes of a volume.")
    if space.has_heights and (places is None or places.shape[1] == 3):
        return solids.draw_in_space(space, rows, titles, label, ax, style, places)
    axes = panels(ax, len(rows), panel_size(space_of(mesh).bounds, len(rows)))
    for panel, title in zip(axes, titles, strict=True):
        if title:
            panel.set_title(title)
    if space_of(mesh).is_line:
        x, order = _along(mesh, places)
        for panel, row in zip(axes, rows, strict=True):
            panel.plot(x, row[order], **{"color": BLUE} | style)
            panel.set(xlabel="x", ylabel=label)
            if panel is not axes[0] and ax is None:
                panel.sharey(axes[0])
        return axes

    if places is not None:
        grid = as_rasters(places, rows)
    else:
        grid = _rasters(mesh, rows) if space.paths is None else None
    layers = rows if grid is None else grid[0]
    norm = colour_scale(layers, style)
    for panel, layer in zip(axes, layers, strict=True):
        if grid is not None:
            image = panel.imshow(layer, extent=grid[1], origin="upper", norm=norm, **style)
        elif places is not None:
            dots = {"s": dot_size(len(layer)), "linewidths": 0} | style
            image = panel.scatter(*places.T, c=layer, norm=norm, **dots)
        elif space.paths is not None:
            image = paint_network(space.paths, space.cells, panel, layer, norm=norm, **style)
        label_map(panel, space.axis_names)
        if len(axes) > 1 and ax is None:
            panel.label_outer()
    colour_bar(axes, image, label)
    return axes


def _rasters(mesh: Mesh, rows: np.ndarray) -> tuple[np.ndarray, list[float]]:
    spacing = float(np.diff(space_of(mesh).bounds, axis=0).max()) / _PIXELS
    grid = predict(mesh, xr.DataArray(rows, dims=("panel", "node")), grid=spacing)["mean"]
    x, y, half = grid["x"].to_numpy(), grid["y"].to_numpy(), spacing / 2
    return grid.to_numpy(), [x[0] - half, x[-1] + half, y[-1] - half, y[0] + half]


def _outline(ax: Axes, mesh: Mesh, joint: np.ndarray, prob: float) -> None:
    if space_of(mesh).is_line:
        x, order = space_of(mesh).in_order()
        ax.plot(x, np.where(joint[order] >= prob, 1, np.nan), color=VERMILION, linewidth=3)
        return
    if (paths := space_of(mesh).paths) is not None:
        outline_network(paths, mesh.triangles, ax, joint >= prob)
        return
    # Between nodes the statement holds only where every corner of the cell is in the region.
    (raster,), extent = _rasters(mesh, (joint >= prob)[None])
    ax.contour(raster, levels=[1 - 1e-9], extent=extent, origin="upper", colors=VERMILION)
