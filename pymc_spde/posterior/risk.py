"""Where a field exceeds a level: point by point, and everywhere at once."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_spde._types import GridLike, Points
from pymc_spde.mesh import Mesh, space_of
from pymc_spde.mesh.reading.numbers import as_number
from pymc_spde.posterior.draws import Draws, read_areal_draws, read_draws, require_probability
from pymc_spde.posterior.targets import Targets

# The region's edge is set by the draws that refute it, and fewer would make it guesswork.
_FEWEST_FAILING_DRAWS = 5


def exceedance(
    mesh: Mesh | None,
    draws: ArrayLike,
    level: float,
    points: Points | None = None,
    *,
    grid: GridLike | None = None,
    time: ArrayLike | None = None,
) -> xr.DataArray:
    """Give the probability that the field exceeds a level, at each place on its own.

    Parameters
    ----------
    mesh, draws
        As in `predict`. For areas, the mesh is None, and they are the draws' last dimension.
    level : float
        The limit, on the scale of `draws`.
    points, grid, time
        As in `predict`. By default, every node and time.

    Returns
    -------
    xarray.DataArray
        The share of draws above `level`.

    Examples
    --------
    >>> import pymc_spde as spde
    >>> mesh = spde.Mesh.interval([0.0, 1.0, 2.0])
    >>> spde.exceedance(mesh, [[0.0, 2.0, 4.0], [2.0, 4.0, 6.0]], level=3.0).values
    array([0. , 0.5, 1. ])
    """
    level = _finite(level)
    targets = Targets(mesh, _read(mesh, draws), points, grid, time)
    shares = targets.summarise(lambda values: (values > level).mean(axis=1), ["exceedance"])
    return shares["exceedance"].assign_attrs(level=level)


def excursion(
    mesh: Mesh | None,
    draws: ArrayLike,
    level: float,
    points: Points | None = None,
    *,
    grid: GridLike | None = None,
    time: ArrayLike | None = None,
    prob: float = 0.95,
) -> xr.Dataset:
    """Find the region in which the field exceeds a level everywhere at once.

    Places join the region in order of how many posterior sds their mean lies above `level`, for
    as long as the joint probability stays at least `prob` [1]_.

    Parameters
    ----------
    mesh, draws
        As in `exceedance`. Draws on the scale of the linear predictor give the largest region.
    level : float
        The limit, on the scale of `draws`.
    points, grid, time
        As in `predict`. The statement is joint over all these places and times: by default, the
        nodes of the study region at every time.
    prob : float, default 0.95
        The probability that the whole region exceeds `level`.

    Returns
    -------
    xarray.Dataset
        ``region``, which is True inside the region, and ``probability``, the excursion function:
        the largest `prob` at which each place belongs to the region.

    References
    ----------
    .. [1] Bolin and Lindgren (2015). Excursion and contour uncertainty regions for latent
       Gaussian models. Journal of the Royal Statistical Society B, 77, 85-106.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_spde as spde
    >>> mesh = spde.Mesh.interval([0.0, 1.0, 2.0])
    >>> draws = np.random.default_rng(0).normal([0.0, 5.0, 9.0], size=(500, 3))
    >>> spde.excursion(mesh, draws, level=1.0)["region"].values
    array([False,  True,  True])
    """
    level = _finite(level)
    require_probability(prob)
    field = _read(mesh, draws)
    n_draws = len(field.values)
    if n_draws < (needed := int(np.ceil(_FEWEST_FAILING_DRAWS / (1 - prob) - 1e-6))):
        raise ValueError(f"prob={prob} needs at least {needed} draws, but there are {n_draws}.")
    targets = Targets(mesh, field, points, grid, time)
    if mesh is not None and points is None and grid is None:
        targets.keep(mesh.triangles[space_of(mesh).study_cells])

    # A draw refutes every region that takes in a place whose score is at or below this.
    refuted_from = np.full(n_draws, -np.inf)
    for _, values in targets.chunks():
        excess = values - level
        scores = np.where(excess > 0, -np.inf, _scores_without_each_draw(excess))
        refuted_from = np.maximum(refuted_from, scores.max(axis=0))
    refuted_from.sort()

    def joint_probability(values: np.ndarray) -> np.ndarray:
        excess = values - level
        score = _score(excess.mean(axis=1), excess.var(axis=1))
        joint = np.searchsorted(refuted_from, score) / n_draws
        return np.minimum(joint, (excess > 0).mean(axis=1))

    result = targets.summarise(joint_probability, ["probability"])
    probability = result["probability"]
    region = (probability >= prob).assign_attrs(probability.attrs)
    return result.assign(region=region).assign_attrs(level=level, prob=prob)


def _read(mesh: Mesh | None, draws: ArrayLike) -> Draws:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a Mesh, or None for areas, not a {type(mesh).__name__}.")
    return read_areal_draws(draws) if mesh is None else read_draws(mesh, draws)


def _scores_without_each_draw(excess: np.ndarray) -> np.ndarray:
    """Score the places from the other draws, since a draw would flatter a region it chose."""
    others = excess.shape[1] - 1
    mean = excess.mean(axis=1, keepdims=True)
    deviation = excess - mean
    squares = deviation**2
    variance = (squares.sum(axis=1, keepdims=True) - squares * (1 + 1 / others)) / others
    return _score(mean - deviation / others, variance)


def _score(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return mean / np.sqrt(np.maximum(variance, np.finfo(float).tiny))


def _finite(level: float) -> float:
    if np.ndim(level):
        raise ValueError(
            "`level` must be one finite number. For a limit that varies, subtract it from the "
            "draws and use level=0."
        )
    return as_number(level, "level")
