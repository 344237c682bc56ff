"""Lines from Shapely geometries and tables of them."""

import numpy as np
import shapely

from pymc_spde._warnings import warn
from pymc_spde.mesh.reading import crs as reference
from pymc_spde.mesh.reading.bending import converted
from pymc_spde.mesh.reading.globe import unwrapped
from pymc_spde.mesh.reading.numbers import name_rows
from pymc_spde.mesh.reading.points import as_geometries


def as_lines(lines: object, crs: str | None, name: str = "lines", bends: bool = True) -> np.ndarray:
    """Return one flat line or multi-line for each row or element, in the given CRS.

    Unless it ``bends``, the conversion moves the vertices alone, as GeoPandas' does.
    """
    geometries = as_geometries(lines, name)
    if geometries is None or not len(geometries):
        raise TypeError(
            f"{name} must be Shapely lines, or a GeoSeries or GeoDataFrame of them, and not empty. "
            "Make them from coordinates with shapely.linestrings."
        )
    if (missing := shapely.is_missing(geometries) | shapely.is_empty(geometries)).any():
        raise ValueError(
            f"{name} has missing or empty geometries in {name_rows(missing)}. Drop them."
        )
    if (other := shapely.get_dimensions(geometries) != 1).any():
        raise TypeError(
            f"{name} must all be lines, but has a {geometries[other][0].geom_type} in "
            f"{name_rows(other)}. Leave those out, or pass them separately."
        )
    xy, owner = shapely.get_coordinates(geometries, return_index=True)
    if (broken := np.bincount(owner, ~np.isfinite(xy).all(axis=1)) > 0).any():
        raise ValueError(f"{name} has missing coordinates in {name_rows(broken)}. Correct them.")
    source = reference.crs_of(lines)
    if source is None or crs is None or source == crs:
        return shapely.force_2d(geometries)
    if not bends:
        return shapely.transform(geometries, lambda xy: reference.convert(xy, source, crs))
    return np.array([_converted(line, source, crs, name) for line in geometries], dtype=object)


def _converted(line: shapely.Geometry, source: str, crs: str, name: str) -> shapely.Geometry:
    parts = [shapely.get_coordinates(part) for part in single_lines(np.array([line]))[0]]
    if not parts:
        return shapely.transform(line, lambda xy: reference.convert(xy, source, crs))
    if reference.is_geographic(source):
        parts = [unwrapped(xy) for xy in parts]
    moved = [shapely.LineString(converted(xy, source, crs, name)) for xy in parts]
    return moved[0] if len(moved) == 1 else shapely.MultiLineString(moved)


def single_lines(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take multi-lines apart, and give the row that each line with some length came from."""
    parts, rows = lines, np.arange(len(lines))
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts, owner = shapely.get_parts(parts, return_index=True)
        rows = rows[owner]
    has_length = shapely.length(parts) > 0
    return parts[has_length], rows[has_length]


def as_one_line(lines: np.ndarray) -> shapely.Geometry:
    """Gather lines without uniting them, so that a stretch which is there twice counts twice."""
    return shapely.multilinestrings(single_lines(lines)[0])


def lines_among(
    regions: object, crs: str | None, rings_are_lines: bool = False, bends: bool = True
) -> np.ndarray | None:
    """Return the regions as lines in the given CRS, or None if they are not lines.

    Unless `rings_are_lines`, rings stand for the areas that they enclose, except among open lines.
    """

    def as_one(item: object) -> shapely.Geometry | None:
        if isinstance(item, shapely.Geometry):
            return item
        found = None if np.isscalar(item) else lines_among(item, crs, rings_are_lines, bends)
        return None if found is None else as_one_line(found)

    if isinstance(regions, list | tuple):
        regions = np.fromiter(map(as_one, regions), dtype=object)
    if regions is None or (geometries := as_geometries(regions, "regions")) is None:
        return None
    kinds, is_line = shapely.get_type_id(geometries), shapely.get_dimensions(geometries) == 1
    is_loop = (kinds == shapely.GeometryType.LINESTRING) & shapely.is_closed(geometries)
    is_ring = is_loop | (kinds == shapely.GeometryType.LINEARRING)
    if not np.any(is_line if rings_are_lines else is_line & ~is_ring):
        if is_loop.any():
            warn(
                "A closed LineString is taken for the area that it encloses. Say which you mean: "
                "shapely.Polygon(line) for the area, or shapely.MultiLineString([line])."
            )
        return None
    lines = as_lines(regions, crs, "regions", bends)
    if (still := shapely.length(lines) == 0).any():
        raise ValueError(f"regions has lines of no length in {name_rows(still)}. Drop them.")
    return lines
