"""Figures that show how finite elements work."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_spde.mesh import Mesh, require_mesh, space_of
from pymc_spde.mesh.marks import require_fitted_mesh
from pymc_spde.mesh.reading.numbers import as_array
from pymc_spde.plot.axes import BLUE, one_axes
from pymc_spde.plot.maps import field

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def hat(mesh: Mesh, node: int, *, ax: Axes | None = None) -> Axes:
    """Draw the hat function that is 1 at one node and 0 at all the others.

    Parameters
    ----------
    mesh : Mesh
        Any mesh.
    node : int
        The node's index.
    ax : matplotlib.axes.Axes, optional
        As in `surface`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_spde as spde
    >>> ax = spde.plot.hat(spde.Mesh.interval([0, 1, 2, 3]), node=1)
    """
    require_mesh(mesh)
    if not isinstance(node, int | np.integer) or not 0 <= node < mesh.n_nodes:
        raise ValueError(f"`node` must be an index from 0 to {mesh.n_nodes - 1}, not {node!r}.")
    if space_of(mesh).dim == 3:  # the slice through the node
        values, through = 1.0 * (np.arange(mesh.n_nodes) == node), {"z": mesh.nodes[node, 2]}
        ax = field(mesh, values, slices=through, ax=ax)
    else:
        ax = surface(mesh, np.arange(mesh.n_nodes) == node, ax=ax)
    assert ax is not None
    ax.set_title(f"hat function of node {node}")
    return ax


def surface(mesh: Mesh, values: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw the piecewise-linear function that has these values at the nodes.

    Parameters
    ----------
    mesh : Mesh
        A line gives a curve. In 3D, a plane gives a surface, a network curves, and a sphere a globe
        with that relief. A curved surface or a volume is coloured, as by `field`.
    values : array_like
        One number per node.
    ax : matplotlib.axes.Axes, optional
        Made with ``projection="3d"``, unless the mesh is a line. By default, a new figure's.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_spde as spde
    >>> mesh = spde.Mesh.grid([0, 1, 2], [0, 1, 2])
    >>> ax = spde.plot.surface(mesh, mesh.nodes.prod(axis=1))
    """
    require_mesh(mesh)
    require_fitted_mesh(mesh, values)
    heights = as_array(values, "values").astype(float)
    if heights.shape != (mesh.n_nodes,) or not np.isfinite(heights).all():
        raise ValueError(
            f"`values` must be one finite number for each of the {mesh.n_nodes} nodes. "
            f"It has shape {heights.shape}."
        )
    if space_of(mesh).has_heights:
        return field(mesh, heights, ax=ax)
    if space_of(mesh).is_line:
        ax = one_axes(ax)
        x, order = space_of(mesh).in_order()
        ax.plot(x, heights[order], "o-", markersize=4)
        ax.set(xlabel="x", ylabel="value")
        return ax

    ax = one_axes(ax, projection="3d")
    if ax.name != "3d":
        raise ValueError('A surface needs axes made with projection="3d".')
    if space_of(mesh).paths is not None:
        ends = np.column_stack([mesh.nodes, heights])[mesh.triangles]
        broken = np.concatenate([ends, np.full_like(ends[:, :1], np.nan)], axis=1)
        ax.plot(*broken.reshape(-1, 3).T, color=BLUE)
        ax.set(xlabel="x", ylabel="y", zlabel="value")
        return ax
    if space_of(mesh).is_globe:
        relief = 0.3 * heights / (np.abs(heights).max() or 1.0)
        x, y, z = mesh.nodes.T * (1 + relief)
    else:
        (x, y), z = mesh.nodes.T, heights
    width = float(np.clip(6 / np.sqrt(mesh.n_nodes), 0.05, 0.6))
    faces = ax.plot_trisurf(
        x, y, z, triangles=mesh.triangles, cmap="viridis", edgecolor="white", linewidth=width
    )
    faces.set_array(heights[mesh.triangles].mean(axis=1))
    faces.set_clim(heights.min(), heights.max())
    if space_of(mesh).is_globe:
        ax.set_aspect("equal")
        ax.set_axis_off()
        ax.figure.colorbar(faces, ax=ax, label="value", shrink=0.7)
    else:
        ax.set(xlabel="x", ylabel="y", zlabel="value")
        ax.set_box_aspect((np.ptp(x), np.ptp(y), 0.5 * max(np.ptp(x), np.ptp(y))), zoom=0.9)
    return ax


def sparsity(matrix: Any, *, ax: Axes | None = None) -> Axes:
    """Draw where a matrix is not zero.

    Parameters
    ----------
    matrix : sparse matrix or array_like
        Such as ``fem.assemble(mesh).J`` or a precision.
    ax : matplotlib.axes.Axes, optional
        By default, a new figure's.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_spde as spde
    >>> spde.plot.sparsity(np.eye(10)).get_title()
    '10 non-zeros (10%)'
    """
    entries = sparse.csr_array(matrix)
    if entries.ndim != 2:
        raise ValueError(f"`matrix` must have two dimensions, not shape {entries.shape}.")
    rows, columns = entries.nonzero()
    n_rows, n_columns = entries.shape
    ax = one_axes(ax)
    side = 0.8 * 72 / ax.figure.dpi * min(ax.bbox.size) / max(entries.shape)
    ax.plot(columns, rows, "s", color=BLUE, markersize=max(side, 0.6), markeredgewidth=0)
    ax.set(xlim=(-0.5, n_columns - 0.5), ylim=(n_rows - 0.5, -0.5), aspect="equal")
    ax.set(xlabel="column", ylabel="row")
    ax.set_title(f"{len(rows):,} non-zeros ({100 * len(rows) / (n_rows * n_columns):.3g}%)")
    return ax
