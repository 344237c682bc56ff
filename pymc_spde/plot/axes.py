"""Axes and colours that all the figures share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, VERMILION, GREY = "#0072B2", "#E69F00", "#D55E00", "#777777"

# More maps side by side are too small to read on a page.
_MAX_COLUMNS = 4
# Matplotlib leaves room for labels of four digits, and eastings in metres would run together.
_LONG_TICK, _STEPS_BETWEEN_LONG_TICKS = 1e4, 3
# Ticks between these powers of ten are written out, which takes in all northings in metres.
_PLAIN_POWERS = -5, 8


def one_axes(ax: Axes | None, **subplot_kw: Any) -> Any:
    """Give `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained", subplot_kw=subplot_kw)[1]


def panels(
    ax: Axes | np.ndarray | None,
    count: int,
    size: tuple[float, float],
    projection: str | None = None,
) -> np.ndarray:
    """Give a flat array of `count` axes: those in `ax`, or a new figure's."""
    if ax is not None:
        given = np.asarray(ax).ravel()
        if len(given) != count:
            raise ValueError(f"The figure has {count} panels, but `ax` holds {len(given)} axes.")
        return given
    import matplotlib.pyplot as plt

    columns = int(np.ceil(count / np.ceil(count / _MAX_COLUMNS)))
    rows = -(-count // columns)
    # The plain constrained layout cuts off the titles of maps, whose aspect is fixed.
    figure = plt.figure(figsize=(size[0] * columns + 0.8, size[1] * rows), layout="compressed")
    places = range(1, count + 1)
    return np.array([figure.add_subplot(rows, columns, k, projection=projection) for k in places])


def label_map(ax: Axes, names: Sequence[str] = ("x", "y"), aspect: float | str = "equal") -> None:
    """Name the axes of a map that has been drawn, and keep its shapes true."""
    from matplotlib.ticker import ScalarFormatter

    ax.set(xlabel=names[0], ylabel=names[1], aspect=aspect)
    for formatter in ax.xaxis.get_major_formatter(), ax.yaxis.get_major_formatter():
        if isinstance(formatter, ScalarFormatter):
            formatter.set_powerlimits(_PLAIN_POWERS)
    if np.abs(ax.get_xlim()).max() >= _LONG_TICK:
        ax.locator_params(axis="x", nbins=_STEPS_BETWEEN_LONG_TICKS)


def colour_bar(axes: np.ndarray, image: ScalarMappable, label: str) -> None:
    """Add one bar for maps that share a colour scale."""
    if len(axes) == 1:
        # An inset bar keeps to the height of the map, whatever its shape.
        bar = axes[0].inset_axes([1.03, 0, 0.04, 1])
        axes[0].figure.colorbar(image, cax=bar, label=label)
    else:
        axes[0].figure.colorbar(image, ax=list(axes), label=label, shrink=0.8)


def colour_scale(values: np.ndarray, style: dict[str, Any]) -> Any:
    """Take the scale's options out of `style`, and fit the scale to the values of every panel."""
    from matplotlib.cm import ScalarMappable

    scale = ScalarMappable(style.pop("norm", None))
    scale.set_clim(style.pop("vmin", None), style.pop("vmax", None))
    scale.set_array(values.ravel())
    scale.autoscale_None()
    return scale.norm


def panel_size(corners: np.ndarray, count: int) -> tuple[float, float]:
    """Choose the size of each of `count` maps, from their lower and upper corner."""
    width, spans = 5.2 if count == 1 else 2.8, corners[1] - corners[0]
    shape = 0.6 if len(spans) == 1 else float(np.clip(spans[1] / max(spans[0], 1e-300), 0.3, 1.5))
    return width, 0.85 * width * shape + 0.5
