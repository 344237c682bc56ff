"""The empirical variogram, and the Matérn curve that roughly fits it."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import optimize, special

from pymc_spde._arguments import as_count
from pymc_spde._labels import require_same_rows
from pymc_spde._types import Points
from pymc_spde._warnings import warn
from pymc_spde.mesh.reading import crs
from pymc_spde.mesh.reading.globe import to_unit_vectors
from pymc_spde.mesh.reading.numbers import as_floats, as_length, as_stretch, rounded
from pymc_spde.mesh.reading.points import as_degrees, as_places, as_points, has_heights
from pymc_spde.posterior.pairs import pair_sums

_EARTH_KM = 6371.0
# A curve that still rises at the last bin tells no range beyond so many times that distance.
_LONGEST_RANGE = 3.0


def variogram(
    points: Points,
    values: ArrayLike,
    *,
    bins: int | ArrayLike = 15,
    max_distance: float | None = None,
    directions: int | ArrayLike | None = None,
    radius: float | None = None,
    stretch: float = 1,
) -> xr.Dataset:
    """Measure how values differ with distance: half their mean squared difference, in bins.

    Parameters
    ----------
    points : array_like, GeoSeries or GeoDataFrame
        One, two or three coordinates for each value. Distances are straight lines.
    values : array_like
        Measurements or residuals. Missing ones are left out.
    bins : int or array_like, default 15
        A number of equal bins, or their edges. A bin includes its upper edge.
    max_distance : float, optional
        Where equal bins end. By default, a third of the diagonal of the points' bounding box.
    directions : int or array_like, optional
        Degrees clockwise from north, or a number of equally spaced ones from 0. Each takes the
        pairs within 90° divided by their number, as seen from above.
    radius : float, optional
        Reads the points as longitude and latitude on a sphere, as `Mesh.sphere` does. It is 6371,
        for kilometres, if their CRS is geographic.
    stretch : float, default 1
        Heights count so many times as much as lengths, as in `Mesh.volume`.

    Returns
    -------
    xarray.Dataset
        The mean ``distance``, the ``semivariance`` and the number of ``pairs``, along ``bin`` and
        any ``direction``. Its attrs have a rough ``range``, ``sigma`` and ``noise``, for the
        default `Matern` field plus noise of that sd, fitted to all directions together.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_spde as spde
    >>> found = spde.variogram([0, 1, 2, 3], [5, 6, 5, 6], bins=3, max_distance=3)
    >>> found["pairs"].values, found["semivariance"].values
    (array([3, 2, 1]), array([0.5, 0. , 0.5]))
    """
    if radius is None and crs.is_geographic(crs.crs_of(points)):
        radius = _EARTH_KM
    unit = 1.0 if radius is None else as_length(radius, "radius")
    if radius is None and has_heights(points):
        given = as_points(points, 3) * [1, 1, as_stretch(stretch)]
    elif stretch != 1:
        raise TypeError("stretch needs points with three coordinates, and no radius.")
    else:
        given = as_places(points) if radius is None else as_degrees(points)
    is_unknown = radius is None and given.shape[1] == 2 and crs.crs_of(points) is None
    if is_unknown and len(given) and crs.look_like_degrees(given, points):
        warn(
            "The points look like longitude and latitude, but distances are taken in the plane. "
            "Give radius=6371 for kilometres on the globe, or project them."
        )
    given, known = _known(given, values, points)
    places, diagonal = _in_space(given, radius is not None)
    edges = _edges(bins, max_distance, unit * diagonal)
    angles = _angles(directions, given.shape[1])
    pairs, distances, squares = pair_sums(
        places, known, edges / unit, np.radians(angles), radius is not None
    )
    if not distances[0].any():
        raise ValueError(
            f"No two places lie within {rounded(edges[-1])} of each other. Give a larger "
            "max_distance."
        )
    with np.errstate(invalid="ignore"):
        found = {"distance": unit * distances / pairs, "semivariance": squares / pairs / 2}
    found["pairs"], nu = pairs.astype(np.int64), 2 - given.shape[1] / 2
    attrs = _rough_fit(**{name: column[0] for name, column in found.items()}, nu=nu)
    attrs |= {"nu": nu, "max_distance": float(edges[-1])}
    if directions is None:
        return xr.Dataset({name: ("bin", own[0]) for name, own in found.items()}, attrs=attrs)
    variables = {name: (("direction", "bin"), own[1:]) for name, own in found.items()}
    return xr.Dataset(variables, {"direction": angles}, attrs)


def matern(scaled: np.ndarray, nu: np.ndarray | float) -> np.ndarray:
    """Give the Matérn correlation at κ times the distance."""
    scaled = np.maximum(scaled, 1e-12)
    return 2 ** (1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled)


def _known(places: np.ndarray, values: ArrayLike, points: Points) -> tuple[np.ndarray, np.ndarray]:
    require_same_rows(values, points, "values")
    if (shape := np.shape(values)) != (len(places),):
        raise ValueError(f"values has shape {shape}. Give one for each of {len(places):,} points.")
    is_known = ~(np.ma.getmaskarray(values) | pd.isna(np.asarray(values)))
    if np.count_nonzero(is_known) < 2:
        raise ValueError("A variogram needs at least two values that are not missing.")
    filled = as_floats(np.where(is_known, np.asarray(values), 0), "values")
    return places[is_known], filled[is_known]


def _in_space(given: np.ndarray, is_sphere: bool) -> tuple[np.ndarray, float]:
    """Return three coordinates for each point, and the diagonal of their bounding box."""
    if not is_sphere:
        places = np.pad(given, ((0, 0), (0, 3 - given.shape[1])))
        return places, float(np.linalg.norm(np.ptp(given, axis=0)))
    east, north = np.radians(given).T
    # The box leaves out the widest gap in longitude, so that it may span the date line.
    turn = np.sort(east % (2 * np.pi))
    width = min(2 * np.pi - np.diff(turn, append=turn[0] + 2 * np.pi).max(), np.pi)
    low, high = north.min(), north.max()
    haversine = np.sin((high - low) / 2) ** 2 + np.cos(low) * np.cos(high) * np.sin(width / 2) ** 2
    return to_unit_vectors(given), float(2 * np.arcsin(np.sqrt(min(haversine, 1.0))))


def _edges(bins: int | ArrayLike, max_distance: float | None, diagonal: float) -> np.ndarray:
    if not np.ndim(bins):
        if not diagonal:
            raise ValueError("All the points are at one place, so there are no distances.")
        end = diagonal / 3 if max_distance is None else as_length(max_distance, "max_distance")
        return np.linspace(0, end, as_count(bins, "bins") + 1)
    if max_distance is not None:
        raise TypeError("max_distance has no use when bins gives the edges.")
    edges = as_floats(bins, "bins")
    if edges.ndim != 1 or len(edges) < 2 or edges[0] < 0 or (np.diff(edges) <= 0).any():
        raise ValueError("bins must be a number, or edges that increase from 0 or more.")
    return edges


def _angles(directions: int | ArrayLike | None, dim: int) -> np.ndarray:
    if directions is None:
        return np.empty(0)
    if dim == 1:
        raise ValueError("Points on a line have one direction. Leave directions out.")
    if not np.ndim(directions):
        return np.linspace(0, 180, as_count(directions, "directions"), endpoint=False)
    if (angles := as_floats(directions, "directions")).ndim != 1 or not len(angles):
        raise ValueError("directions must be a number of them, or a list of degrees from north.")
    return angles


def _rough_fit(
    distance: np.ndarray, semivariance: np.ndarray, pairs: np.ndarray, nu: float
) -> dict[str, float]:
    """Fit by least squares. As in gstat, a bin's weight is its pairs over its squared distance."""
    distance, semivariance, pairs = (v[pairs > 0] for v in (distance, semivariance, pairs))
    # Repeats at one place would otherwise take all the weight.
    weights = np.sqrt(pairs) / np.maximum(distance / distance[-1], 0.5 / len(distance))
    scale, nearest = semivariance.max() or 1.0, distance[distance > 0][0]
    ranges = np.geomspace(2 * nearest, _LONGEST_RANGE * distance[-1], 200)
    shares = 1 - matern(np.sqrt(8 * nu) * distance / ranges[:, None], nu)
    fits = [
        optimize.nnls(np.column_stack([weights, weights * share]), weights * semivariance / scale)
        for share in shares
    ]
    best = int(np.argmin([misfit for _, misfit in fits]))
    noise, sigma = np.sqrt(scale * fits[best][0]).tolist()
    return {"range": float(ranges[best]), "sigma": sigma, "noise": noise}
