"""The picture of a mesh."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import shapely

from pymc_spde._types import Geometries, Points
from pymc_spde.mesh import Mesh, Space, require_mesh, space_of
from pymc_spde.plot.axes import BLUE, GREY, ORANGE, VERMILION, label_map, one_axes
from pymc_spde.plot.networks import straight_sides
from pymc_spde.plot.solids import draw_cells
from pymc_spde.precision.barrier import land_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def mesh(
    mesh: Mesh,
    points: Points | None = None,
    *,
    barrier: Geometries | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a mesh, with the outline of its study region, the data and a barrier.

    Parameters
    ----------
    mesh : Mesh
        A sphere is drawn in longitude and latitude. A surface is drawn in 3D, and so is a volume,
        with its front half cut away.
    points : array_like or GeoSeries, optional
        The data's locations.
    barrier : polygon or array_like of bool, optional
        As in `Barrier`. The triangles that it takes in are shaded.
    ax : matplotlib.axes.Axes, optional
        By default, a new figure's.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_spde as spde
    >>> ax = spde.plot.mesh(spde.Mesh.grid([0, 1, 2], [0, 1]), points=[[0.5, 0.2]])
    """
    require_mesh(mesh)
    data = None if points is None else space_of(mesh).coordinates(points)
    blocked = np.zeros(len(mesh.triangles), bool) if barrier is None else land_cells(mesh, barrier)
    ax = one_axes(ax, projection="3d" if space_of(mesh).has_heights else None)
    if space_of(mesh).has_heights:
        draw_cells(ax, space_of(mesh), data, blocked)
    elif space_of(mesh).is_line:
        _draw_line(ax, mesh, data, blocked)
    elif (space := space_of(mesh)).paths is not None:
        _draw_network(ax, space, data, blocked)
        label_map(ax, space.axis_names)
    else:
        _draw_triangles(ax, mesh, data, blocked)
    ax.set_title(f"{mesh.n_nodes:,} nodes")
    return ax


def _draw_line(ax: Axes, mesh: Mesh, data: np.ndarray | None, blocked: np.ndarray) -> None:
    ax.plot(mesh.nodes[:, 0], np.zeros(mesh.n_nodes), "|-", color=GREY, markersize=14)
    if blocked.any():
        ax.hlines(
            np.zeros(blocked.sum()),
            *space_of(mesh).corners()[blocked, :, 0].T,
            color=ORANGE,
            linewidth=6,
        )
    if data is not None:
        ax.scatter(data[:, 0], np.ones(len(data)), s=8, color=VERMILION)
    ax.set(xlabel="x", ylim=(-1, 2), yticks=[0, 1], yticklabels=["nodes", "data"])
    ax.set_box_aspect(0.25)


def _draw_network(ax: Axes, space: Space, data: np.ndarray | None, blocked: np.ndarray) -> None:
    from matplotlib.collections import LineCollection

    assert space.paths is not None
    colours = np.where(blocked[space.paths.cells], ORANGE, GREY)
    ax.add_collection(
        LineCollection(list(straight_sides(space.paths)), colors=list(colours), linewidth=1)
    )
    ax.scatter(
        space.nodes[:, 0],
        space.nodes[:, 1],
        s=min(6, 3000 / len(space.nodes)),
        color=BLUE,
        linewidth=0,
        zorder=2.5,
    )
    if data is not None:
        _draw_points(ax, *data.T)


def _draw_points(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    size = float(np.clip(3000 / max(len(x), 1), 0.5, 12))
    ax.scatter(x, y, s=size, color=VERMILION, linewidth=0, zorder=3)


def _draw_triangles(ax: Axes, mesh: Mesh, data: np.ndarray | None, blocked: np.ndarray) -> None:
    from matplotlib.collections import LineCollection, PolyCollection

    space = space_of(mesh)
    corners = space.node_coordinates[mesh.triangles]
    if space.is_globe:
        corners, blocked = _across_the_date_line(corners, blocked)
        ax.set(xlim=(-180, 180), ylim=(-90, 90))
    if blocked.any():
        ax.add_collection(PolyCollection(corners[blocked], color=ORANGE, alpha=0.4, linewidth=0))
    # One broken line draws far quicker than a path for each triangle.
    loops = np.concatenate([corners, corners[:, :1], np.full_like(corners[:, :1], np.nan)], axis=1)
    width = float(np.clip(15 / np.sqrt(mesh.n_nodes), 0.05, 0.8))
    ax.plot(*loops.reshape(-1, 2).T, color=GREY, linewidth=width)
    if (region := space.study_region) is not None:
        rings = shapely.get_parts(shapely.boundary(region))
        outline = [shapely.get_coordinates(ring) for ring in rings]
        ax.add_collection(LineCollection(outline, color=BLUE, linewidth=1, zorder=2.5))
    if data is not None:
        x = (data[:, 0] + 180) % 360 - 180 if space.is_globe else data[:, 0]
        _draw_points(ax, x, data[:, 1])
    label_map(ax, space.axis_names)


def _across_the_date_line(corners: np.ndarray, blocked: np.ndarray) -> tuple[np.ndarray, ...]:
    """Keep each triangle in one piece, and draw it on both sides if it crosses 180°."""
    lon, lat = corners[..., 0], corners[..., 1]
    anchor = np.take_along_axis(lon, np.abs(lat).argmin(axis=1)[:, None], axis=1)
    lon[:] = np.where(np.abs(lat) > 90 - 1e-9, anchor, anchor + (lon - anchor + 180) % 360 - 180)
    east, west = lon.max(axis=1) > 180, lon.min(axis=1) < -180
    turn = np.array([360, 0])
    copies = np.concatenate([corners, corners[east] - turn, corners[west] + turn])
    return copies, np.concatenate([blocked, blocked[east], blocked[west]])
