"""Values along a network, drawn as coloured lines."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_spde.mesh.geometry.paths import Paths
from pymc_spde.plot.axes import VERMILION

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection

# In points. A thinner line shows too little of its colour.
_WIDTH = 2.5


def straight_sides(paths: Paths) -> np.ndarray:
    """Give the two ends of each straight side of a network's cells."""
    return paths.vertices[paths.starts[:, None] + np.arange(2)]


def paint_network(
    paths: Paths, cells: np.ndarray, ax: Axes, values: np.ndarray, **style: Any
) -> LineCollection:
    """Colour each straight side by the value at its middle."""
    from matplotlib.collections import LineCollection

    sides = straight_sides(paths)
    shares = paths.shares(np.arange(len(sides)), sides.mean(axis=1))
    first, second = values[cells[paths.cells]].T
    lines = LineCollection(list(sides), linewidths=_WIDTH, capstyle="round", zorder=2)
    lines.set(array=first + shares * (second - first), **style)
    ax.add_collection(lines)
    ax.autoscale_view()
    return lines


def outline_network(paths: Paths, cells: np.ndarray, ax: Axes, is_inside: np.ndarray) -> None:
    """Draw a border along the cells that have both their nodes in a region."""
    from matplotlib.collections import LineCollection

    sides = straight_sides(paths)[is_inside[cells[paths.cells]].all(axis=1)]
    style = {"color": VERMILION, "linewidths": 2 * _WIDTH, "capstyle": "round", "zorder": 1}
    ax.add_collection(LineCollection(list(sides), **style))  # type: ignore[arg-type]
