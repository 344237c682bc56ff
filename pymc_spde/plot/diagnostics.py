"""Figures of residuals, and of predictions for rows that were left out."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from pymc_spde._arguments import as_count
from pymc_spde._types import Points
from pymc_spde.mesh.reading.numbers import as_array
from pymc_spde.mesh.reading.points import as_places
from pymc_spde.plot.axes import BLUE, GREY, colour_bar, label_map, one_axes, panels
from pymc_spde.plot.cells import dot_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each of n sorted values leaves its own interval with this probability, so that all of them stay
# inside in 95% of samples. Found by simulation, and nearly linear between the logarithms.
_LOCAL_LEVELS = {
    1: 0.05,
    3: 0.019,
    10: 0.0074,
    30: 0.0038,
    100: 0.0021,
    1000: 0.001,
    10000: 0.00068,
    1000000: 0.00047,
}
# Colours end where normal residuals do, so that a few outliers do not wash out the rest.
_COLOUR_LIMIT = 3.0


def residuals(
    residuals: ArrayLike,
    points: Points | None = None,
    *,
    ax: Axes | np.ndarray | None = None,
    **kwargs: Any,
) -> Axes | np.ndarray:
    """Draw a normal QQ plot of residuals, and a map of them if given their points.

    The band is simultaneous: a right model's residuals lie wholly inside it 95% of the time.

    Parameters
    ----------
    residuals : array_like
        The result of `pymc_spde.residuals`. Missing values are left out.
    points : array_like or GeoSeries, optional
        The place of each, as seen from above. Given one number for each, such as a covariate or a
        time, the second panel plots the residuals against it.
    ax : matplotlib.axes.Axes, or two of them with `points`, optional
        By default, a new figure's.
    **kwargs
        For Matplotlib's ``scatter`` in the second panel, such as `s` and `cmap`.

    Returns
    -------
    matplotlib.axes.Axes, or an array of two with `points`

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_spde as spde
    >>> rng = np.random.default_rng(0)
    >>> qq, where = spde.plot.residuals(rng.normal(size=200), rng.random((200, 2)))
    """
    if hasattr(residuals, "data_vars") or hasattr(residuals, "posterior"):
        raise TypeError("Give the result of spde.residuals(idata), not the fit itself.")
    values = as_array(residuals, "residuals").astype(float).ravel()
    if not (is_known := ~np.isnan(values)).any():
        raise ValueError("There are no residuals to draw.")
    if points is None:
        (panel,) = panels(ax, 1, (4.0, 4.0))
        _quantiles(panel, values[is_known])
        return panel

    places = as_places(points)
    if len(places) != len(values):
        raise ValueError(
            f"There are {len(values):,} residuals and {len(places):,} points. Give the points of "
            "the rows that this variable observes."
        )
    axes = panels(ax, 2, (4.4, 4.0))
    _quantiles(axes[0], values[is_known])
    style = {"s": dot_size(int(is_known.sum())), "linewidths": 0} | kwargs
    if places.shape[1] == 1:
        axes[1].axhline(0, color=GREY, linewidth=1)
        axes[1].scatter(places[is_known, 0], values[is_known], **{"color": BLUE} | style)
        axes[1].set(xlabel=getattr(points, "name", None) or "x", ylabel="residual")
        return axes
    limits = {} if "norm" in style else {"vmin": -_COLOUR_LIMIT, "vmax": _COLOUR_LIMIT}
    style = {"cmap": "coolwarm"} | limits | style
    colour_bar(
        axes[1:], axes[1].scatter(*places[is_known].T, c=values[is_known], **style), "residual"
    )
    label_map(axes[1])
    return axes


def pit(scores: object, *, bins: int = 10, ax: Axes | None = None) -> Axes:
    """Draw a histogram of where each observation falls in its own predictive distribution.

    A right model gives a flat one. A U shows predictions that are too sure, a hump shows ones that
    are too vague, and a slope shows bias. Each bar lies in the band 95% of the time.

    Parameters
    ----------
    scores : ELPDData or array_like
        The result of `pymc_spde.loo`, or its ``pit``.
    bins : int, default 10
    ax : matplotlib.axes.Axes, optional
        By default, a new figure's.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_spde as spde
    >>> ax = spde.plot.pit(np.random.default_rng(0).random(200))
    """
    advice = "Give the result of spde.loo, or values from 0 to 1."
    if hasattr(scores, "posterior") or (hasattr(scores, "good_k") and not hasattr(scores, "pit")):
        raise TypeError(advice)
    values = as_array(getattr(scores, "pit", scores), "scores").astype(float).ravel()
    values, bins = values[~np.isnan(values)], as_count(bins, "bins")
    if not len(values) or values.min() < 0 or values.max() > 1:
        raise ValueError(advice)
    ax, band = one_axes(ax), np.array(stats.binom.interval(0.95, len(values), 1 / bins))
    ax.hist(values, bins, range=(0, 1), density=True, color=BLUE, edgecolor="white")
    ax.axhspan(*band * bins / len(values), color=GREY, alpha=0.3, linewidth=0, label="95% band")
    ax.set(xlabel="predicted chance of a smaller value (PIT)", ylabel="density", xlim=(0, 1))
    ax.legend(fontsize="small", loc="lower center")
    return ax


def normal_band(n: int) -> np.ndarray:
    """Give bounds that n sorted standard normal values all keep to, with probability 0.95."""
    level = np.exp(np.interp(np.log(n), *np.log(list(_LOCAL_LEVELS.items())).T))
    rank = np.arange(1, n + 1)
    lower = special.ndtri(special.betaincinv(rank, n + 1 - rank, level / 2))
    return np.array([lower, -lower[::-1]])


def _quantiles(ax: Axes, values: np.ndarray) -> None:
    expected = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    lower, upper = normal_band(len(values))
    ax.fill_between(expected, lower, upper, color=GREY, alpha=0.3, linewidth=0, label="95% band")
    ax.plot(expected, expected, color=GREY, linewidth=1)
    ax.plot(expected, np.sort(values), ".", color=BLUE, markersize=4)
    ax.set(xlabel="normal quantile", ylabel="residual")
    ax.legend(fontsize="small", loc="upper left")
