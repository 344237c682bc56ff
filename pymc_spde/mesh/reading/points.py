"""Points from arrays, tables and geometries."""

import numpy as np
import pandas as pd
import shapely

from pymc_spde._warnings import warn
from pymc_spde.mesh.reading import crs as reference
from pymc_spde.mesh.reading.columns import column_names, require_x_first
from pymc_spde.mesh.reading.numbers import as_array, as_floats, name_rows, rounded


def as_geometries(data: object, name: str) -> np.ndarray | None:
    """Return a vector of Shapely geometries, or None if the data hold something else."""
    if isinstance(data, shapely.Geometry):
        return np.array([data], dtype=object)
    if hasattr(type(data), "geometry") and hasattr(data, "geometry"):
        return np.asarray(data.geometry, dtype=object).reshape(-1)
    array = as_array(data, name)
    if array.dtype != object or array.ndim != 1 or not shapely.is_geometry(array).any():
        return None
    return np.where(shapely.is_geometry(array), array, np.array(None))


def as_points(points: object, dim: int, crs: str | None = None, name: str = "points") -> np.ndarray:
    """Return finite coordinates of shape (n, dim), in the given CRS."""
    geometries = as_geometries(points, name)
    if geometries is not None:
        if dim == 1:
            raise TypeError(f"On a line, {name} must be numbers, not geometries.")
        xy = as_floats(_point_coordinates(points, geometries, dim, name), name)
        return reference.convert(xy, reference.crs_of(points), crs)

    require_x_first(column_names(points)[: 2 if dim == 3 else None], name)
    array = as_floats(points, name)
    if array.ndim <= 1 and (dim == 1 or array.size in (0, dim)):
        return array.reshape(-1, dim)
    if array.ndim == 2 and array.shape[1] == dim:
        return array
    if array.ndim == 2 and array.shape[0] == dim:
        fix = f"It looks transposed: pass {name}.T, or numpy.column_stack of the coordinates."
    else:
        fix = "Pass the coordinate columns alone, with one row per point."
    raise ValueError(f"{name} must have shape (n, {dim}), not {array.shape}. {fix}")


def as_places(points: object, name: str = "points") -> np.ndarray:
    """Read points that no mesh goes with: one number for each, or two. Any heights are dropped."""
    if as_geometries(points, name) is None and has_heights(points):
        return as_points(points, 3, name=name)[:, :2]
    is_line = as_geometries(points, name) is None and as_array(points, name).shape[1:] in ((), (1,))
    return as_points(points, 1 if is_line else 2, name=name)


def has_heights(points: object) -> bool:
    """Tell whether points have three columns, or are geometries at several heights."""
    if (geometries := as_geometries(points, "points")) is None:
        return as_array(points, "points").shape[1:] == (3,)
    heights = shapely.get_coordinates(geometries, include_z=True)[:, 2]
    return bool(len(heights) and np.ptp(heights) > 0)


def as_degrees(points: object, name: str = "points") -> np.ndarray:
    """Return longitude and latitude, of shape (n, 2)."""
    degrees = as_points(points, 2, reference.LONGITUDE_LATITUDE, name)
    impossible = (np.abs(degrees) > (720, 90 + 1e-9)).any(axis=1)
    if impossible.any():
        raise ValueError(
            f"{name} has an impossible longitude or latitude in {name_rows(impossible)}, such as "
            f"{degrees[impossible][0].tolist()}. Give degrees, with longitude first."
        )
    return degrees


def _point_coordinates(points: object, geometries: np.ndarray, dim: int, name: str) -> np.ndarray:
    if isinstance(points, shapely.MultiPoint):
        geometries = shapely.get_parts(points)
    missing = shapely.is_missing(geometries) | shapely.is_empty(geometries)
    if missing.any():
        raise ValueError(
            f"{name} has missing or empty geometries in {name_rows(missing)}. Drop them."
        )
    other = shapely.get_type_id(geometries) != shapely.GeometryType.POINT
    if other.any():
        raise TypeError(
            f"{name} must be points, but has a {geometries[other][0].geom_type} in "
            f"{name_rows(other)}. Use centroids, or explode the multi-part geometries."
        )
    if dim == 3:
        if (is_flat := ~shapely.has_z(geometries)).any():
            raise ValueError(
                f"{name} has no height in {name_rows(is_flat)}, and this mesh needs one. Give "
                "POINT Z, as from geopandas.points_from_xy(x, y, z), or three columns."
            )
        return shapely.get_coordinates(geometries, include_z=True)
    if shapely.has_z(geometries).any():
        _warn_of_depths(shapely.get_coordinates(geometries, include_z=True), name)
    return shapely.get_coordinates(geometries)


def _warn_of_depths(xyz: np.ndarray, name: str) -> None:
    """Heights are ignored, which matters where they alone tell points apart."""
    heights = pd.Series(xyz[:, 2]).groupby([xyz[:, 0], xyz[:, 1]])
    spans = (heights.transform("max") - heights.transform("min")).to_numpy()
    if (is_stacked := spans > 0).any():
        warn(
            f"{name} has several heights or depths at one place, up to {rounded(np.nanmax(spans))} "
            f"apart, in {name_rows(is_stacked)}. The mesh is flat, so they share one value. Use "
            "Mesh.volume. Or give the depth an effect of its own, such as a Smooth or over=, and "
            "drop it from the points with shapely.force_2d."
        )
