"""Figures of meshes with three coordinates: slices of a volume, and shaded surfaces."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_spde.mesh import Space
from pymc_spde.mesh.reading.cells import unshared_facets
from pymc_spde.mesh.reading.numbers import as_floats
from pymc_spde.plot.axes import (
    GREY,
    ORANGE,
    VERMILION,
    colour_bar,
    colour_scale,
    label_map,
    panel_size,
    panels,
)
from pymc_spde.plot.cells import dot_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Along each side of a slice.
_PIXELS = 200
# The default slices fill one row of panels.
_SLICES = 4
# Where the light comes from, and the brightness of a face that it only grazes.
_LIGHT, _DARKEST = np.array([1, -2, 2]) / 3, 0.55


def draw_slices(
    space: Space,
    rows: np.ndarray,
    titles: list[str],
    label: str,
    ax: Axes | np.ndarray | None,
    style: dict[str, Any],
    slices: Mapping[str, ArrayLike] | None,
) -> np.ndarray:
    """Draw each slice of each row of nodal values, with the heights stretched."""
    cuts = _chosen(space, slices, _SLICES if len(rows) == 1 else 1)
    images = np.stack([_sliced(space, rows, *cut) for cut in cuts], axis=1)
    images = images.reshape(-1, _PIXELS, _PIXELS)
    axes = panels(ax, len(images), panel_size(space.bounds, len(images)))
    norm, pairs = colour_scale(images, style), itertools.product(titles, cuts)
    for panel, layer, (title, (axis, level)) in zip(axes, images, pairs, strict=True):
        extent = np.delete(space.bounds, axis, 1).T.ravel()
        own = {"aspect": 1.0 if axis == 2 else space.stretch} | style
        image = panel.imshow(layer, extent=tuple(extent), origin="lower", norm=norm, **own)
        place = f"{space.axis_names[axis]} = {level:.7g}"
        panel.set_title(f"{title}, {place}" if title else place)
        label_map(panel, np.delete(space.axis_names, axis).tolist(), panel.get_aspect())
    colour_bar(axes, image, label)
    return axes


def _chosen(
    space: Space, slices: Mapping[str, ArrayLike] | None, count: int
) -> list[tuple[int, float]]:
    """Return each slice's axis and level. By default there are so many, at even heights."""
    if slices is None:
        return [(2, z) for z in _centres(space.bounds, count)[:, 2].tolist()]
    if not isinstance(slices, Mapping) or not slices or not set(slices) <= set(space.axis_names):
        raise TypeError('slices gives places along x, y or z, as in {"z": [-0.5, -1], "y": 200}.')
    return [
        (space.axis_names.index(name), level)
        for name, levels in slices.items()
        for level in as_floats(levels, "slices").ravel().tolist()
    ]


def _centres(bounds: np.ndarray, count: int) -> np.ndarray:
    return np.linspace(bounds[0], bounds[1], 2 * count + 1)[1::2]


def _sliced(space: Space, rows: np.ndarray, axis: int, level: float) -> np.ndarray:
    """Read each row at the pixels of a slice across the study region."""
    ticks = _centres(np.delete(space.bounds, axis, axis=1), _PIXELS)
    places = np.stack(np.meshgrid(*ticks.T), axis=-1).reshape(-1, 2)
    nodes, weights = space.locate(np.insert(places, axis, level, axis=1), strict=False)
    if np.isnan(weights).all():
        raise ValueError(f"The slice at {space.axis_names[axis]} = {level:g} misses {space!r}.")
    return np.sum(rows[:, nodes] * weights, axis=-1)


def draw_in_space(
    space: Space,
    rows: np.ndarray,
    titles: list[str],
    label: str,
    ax: Axes | np.ndarray | None,
    style: dict[str, Any],
    places: np.ndarray | None,
) -> np.ndarray:
    """Colour a surface's triangles by their means, or else dots at some places."""
    from matplotlib.cm import ScalarMappable

    axes = panels(ax, len(rows), (4.8, 4.2), projection="3d")
    scale = ScalarMappable(colour_scale(rows, style), style.pop("cmap"))
    for panel, row, title in zip(axes, rows, titles, strict=True):
        if places is None:
            colours = scale.to_rgba(row[space.cells].mean(axis=1))
            _add_faces(panel, space, space.cells, colours, **{"linewidths": 0.2} | style)
        else:
            _frame(panel, space, places)
            dots = {"s": dot_size(len(places)), "linewidths": 0, "depthshade": False} | style
            panel.scatter(*places.T, c=scale.to_rgba(row), **dots)
        panel.set_title(title or panel.get_title())
    axes[0].figure.colorbar(scale, ax=list(axes), label=label, shrink=0.6)
    return axes


def draw_cells(ax: Any, space: Space, data: np.ndarray | None, blocked: np.ndarray) -> None:
    """Draw a surface's triangles, or the faces that show when a volume is cut in half."""
    from matplotlib.colors import to_rgba_array

    faces = space.cells
    if space.dim == 3:
        across = space.cell_centres()[:, 1]
        kept = np.flatnonzero(across >= np.median(across))
        faces, owners = unshared_facets(space.cells[kept])
        blocked = blocked[kept[owners]]
    width = float(np.clip(15 / np.sqrt(len(faces)), 0.05, 0.6))
    colours = to_rgba_array(["white", ORANGE])[1 * blocked]
    _add_faces(ax, space, faces, colours, edgecolors=GREY, linewidths=width)
    if data is not None:
        ax.computed_zorder = False
        ax.scatter(*data.T, s=dot_size(4 * len(data)) / 3, color=VERMILION, linewidth=0, zorder=3)


def _add_faces(ax: Any, space: Space, faces: np.ndarray, colours: np.ndarray, **style: Any) -> None:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    _frame(ax, space, space.nodes)
    sides = np.diff(space.stretched(corners := space.nodes[faces]), axis=1)
    normals = np.cross(sides[:, 0], sides[:, 1])
    # Either side of a face may be the one that shows.
    light = np.abs(normals @ _LIGHT) / np.linalg.norm(normals, axis=1)
    colours[:, :3] *= (_DARKEST + (1 - _DARKEST) * light)[:, None]
    # Edges of the faces' own colours close the hairline gaps between them.
    ax.add_collection3d(
        Poly3DCollection(corners, facecolors=colours, **{"edgecolors": colours} | style)
    )


def _frame(ax: Any, space: Space, xyz: np.ndarray) -> None:
    if ax.name != "3d":
        raise ValueError(f'A {space.kind} needs axes made with projection="3d".')
    spans = space.stretched(np.ptp(xyz, axis=0))
    spans = np.maximum(spans, 0.1 * spans.max() or 1.0)
    limits = (xyz.min(axis=0) + xyz.max(axis=0) + [[-1], [1]] * space.coordinates_of(spans)) / 2
    ax.set(
        xlim=limits[:, 0], ylim=limits[:, 1], zlim=limits[:, 2], xlabel="x", ylabel="y", zlabel="z"
    )
    ax.set_box_aspect(spans, zoom=0.85)
    ax.locator_params(nbins=3)
