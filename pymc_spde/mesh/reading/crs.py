"""Coordinate reference systems, held as text so that pyproj stays optional."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from pymc_spde._warnings import warn
from pymc_spde.mesh.reading.columns import are_degrees, column_names
from pymc_spde.mesh.reading.numbers import name_rows

if TYPE_CHECKING:
    import pyproj

LONGITUDE_LATITUDE = "EPSG:4326"


def parse(crs: object) -> pyproj.CRS:
    """Return the ``pyproj.CRS`` that a code, a text or another CRS stands for."""
    try:
        import pyproj
    except ImportError as error:
        raise ImportError("A CRS needs pyproj: pip install 'pymc-spde[geo]'.") from error
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise ValueError(f"crs is not understood ({error}). Try a code: 'EPSG:32633'.") from error


def as_text(crs: object) -> str | None:
    """Return the authority's code if there is one, else WKT."""
    return None if crs is None else _shortest_text(parse(crs).to_wkt())


def from_conventions(attributes: Mapping[Hashable, object]) -> str | None:
    """Do the same for the attributes of a grid mapping, as the CF conventions define them."""
    return as_text(parse(LONGITUDE_LATITUDE).from_cf(dict(attributes)))


@lru_cache(maxsize=32)
def _shortest_text(wkt: str) -> str:
    authority = parse(wkt).to_authority(min_confidence=100)
    return ":".join(authority) if authority else wkt


@lru_cache(maxsize=32)
def is_geographic(crs: str | None) -> bool:
    """Tell whether the coordinates are longitude and latitude, in degrees."""
    if crs is None or crs == LONGITUDE_LATITUDE:
        return crs is not None
    return parse(crs).is_geographic and parse(crs).axis_info[0].unit_name.startswith("degree")


def crs_of(data: object) -> str | None:
    """Return the CRS of a GeoPandas object, and None for anything else."""
    return as_text(getattr(data, "crs", None)) if hasattr(type(data), "crs") else None


def choose(crs: object, *data: object) -> str | None:
    """Return the CRS asked for, or else the first that the data carry."""
    return as_text(crs) or next(filter(None, map(crs_of, data)), None)


def convert(xy: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """Move coordinates to another CRS, if both are known."""
    if source is None or target is None or source == target:
        return xy
    # Heights stay as they are.
    converted = np.column_stack([convert_or_lose(xy[:, :2], source, target), xy[:, 2:]])
    failed = ~np.isfinite(converted).all(axis=1)
    if failed.any():
        raise ValueError(
            f"The coordinates in {name_rows(failed)} can't be converted from {source} to "
            f"{target}. Check their CRS, and that longitude comes before latitude."
        )
    return converted


def convert_or_lose(xy: np.ndarray, source: str, target: str) -> np.ndarray:
    """Move coordinates to another CRS. Those that it has no place for become infinite."""
    # pyproj would read an array of one point as a number.
    columns = np.array(np.vstack([xy, xy[:1]]).T, dtype=float, order="C")
    if is_geographic(source):  # PROJ refuses a longitude that has run on too far
        columns[0] = np.fmod(columns[0], 360)
    return np.column_stack(_transformer(source, target).transform(*columns))[: len(xy)]


@lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> pyproj.Transformer:
    import pyproj

    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise ValueError(f"No conversion from {source} to {target} is known.") from error


def warn_if_degrees(crs: str | None, xy: np.ndarray | None = None, table: object = None) -> None:
    """Warn when a flat mesh is built on longitude and latitude."""
    if crs is not None:
        if not parse(crs).is_geographic:
            return
        finding, otherwise = "are", ""
    elif look_like_degrees(xy, table):
        finding, otherwise = "look like", " If they are planar already, ignore this warning."
    else:
        return
    warn(
        f"The coordinates {finding} longitude and latitude, and a flat mesh distorts their "
        "distances. Project them first, as with gdf.to_crs(gdf.estimate_utm_crs()), "
        f"or use Mesh.sphere.{otherwise}"
    )


def look_like_degrees(xy: np.ndarray | None, table: object) -> bool:
    """Local planar coordinates start near zero, and projected ones exceed any longitude."""
    if are_degrees(column_names(table)):
        return True
    if xy is None:
        return False
    low, high = xy.min(axis=0), xy.max(axis=0)
    if (low < (-180, -90)).any() or (high > (360, 90)).any():
        return False
    whole_globe = (high - low > (300, 120)).all()
    from_origin = np.linalg.norm(np.clip(0, low, high))
    return bool(whole_globe or from_origin > max(20, (high - low).max()))
