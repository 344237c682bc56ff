"""Regular grids over a mesh's study region."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_spde.mesh import Mesh, space_of
from pymc_spde.mesh.reading import crs as reference
from pymc_spde.mesh.reading.columns import require_axes_in_order
from pymc_spde.mesh.reading.numbers import as_floats
from pymc_spde.posterior.rasters import raster_crs

# Each takes about a hundred bytes while it is located.
MAX_CELLS = 50_000_000

# Spelt out, so that a grid on the globe needs no pyproj.
_WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],'
    'AXIS["Latitude",NORTH],AXIS["Longitude",EAST],AUTHORITY["EPSG","4326"]]'
)


@dataclass(frozen=True)
class Grid:
    """The centres of a grid's cells, in the mesh's coordinates, and their labels."""

    points: np.ndarray
    sizes: dict[str, int]
    coords: dict[str, Any]


def read_grid(mesh: Mesh, grid: Any) -> Grid:
    """Lay out a grid given as a cell size, as its axes, or as a raster to match."""
    space = space_of(mesh)
    space.require_grid()
    names, crs = ("x", "y", "z")[: space.dim], space.coordinate_crs
    if isinstance(grid, xr.DataArray | xr.Dataset):
        _require_upright(grid, names)
        if not set(names) <= set(grid.coords):
            raise ValueError(f"A raster given as `grid` needs coordinates named {names}.")
        axes: Sequence[object] = [grid[name] for name in names]
        crs = raster_crs(grid, otherwise=crs)
    elif np.isscalar(grid) or getattr(grid, "ndim", None) == 0:
        axes = _axes_of_spacing(mesh, grid)
    else:
        axes = [grid] if space.dim == 1 else list(grid)
        require_axes_in_order(axes[:2], "grid")
    centres = [as_floats(axis, "grid") for axis in axes]
    if len(centres) != space.dim or not all(axis.ndim == 1 and axis.size for axis in centres):
        raise ValueError(
            f"`grid` must be a cell size, a raster, or {space.dim} one-dimensional arrays of "
            "finite cell centres."
        )
    _require_memory(np.array([len(axis) for axis in centres]))

    points = np.column_stack([a.ravel() for a in np.meshgrid(*centres[::-1], indexing="ij")[::-1]])
    coords: dict[str, Any] = {
        name: (name, axis, {"axis": name.upper()})
        for name, axis in zip(names, centres, strict=True)
    }
    if crs is not None:
        coords["spatial_ref"] = ((), 0, {"crs_wkt": _well_known_text(crs)})
    sizes = {name: len(coords[name][1]) for name in reversed(names)}
    return Grid(reference.convert(points, crs, space.coordinate_crs), sizes, coords)


def _require_upright(raster: xr.DataArray | xr.Dataset, names: Sequence[str]) -> None:
    """Refuse a raster whose rows and columns do not follow its CRS's axes."""
    coords = raster.coords
    texts = [coord.attrs.get("GeoTransform", "") for coord in coords.values()]
    is_turned = any(float(term) for text in texts for term in str(text).split()[2::2])
    if is_turned or any(coords[n].ndim == 2 for n in (*names, "xc", "yc") if n in coords):
        raise ValueError(
            "The raster given as `grid` is rotated or curved: its x and y change along both rows "
            "and columns. Resample it with raster.rio.reproject(raster.rio.crs), or give its "
            "cells' centres as `points`."
        )


def _axes_of_spacing(mesh: Mesh, spacing: Any) -> list[np.ndarray]:
    if isinstance(spacing, str | bool) or not 0 < spacing < np.inf:
        raise ValueError(f"A cell size given as `grid` must be a positive number, not {spacing!r}.")
    space = space_of(mesh)
    lower, upper = space.stretched(space.bounds)
    if space.dim == 1:
        counts = np.maximum(np.ceil((upper - lower) / spacing - 1e-9), 1)
        firsts = (lower + upper) / (2 * spacing) - counts / 2
    else:
        # With edges at multiples of their size, the cells line up with other rasters'.
        firsts = np.floor(lower / spacing + 1e-9)
        counts = np.maximum(np.ceil(upper / spacing - 1e-9) - firsts, 1)
    _require_memory(counts)
    x, *others = (spacing * (f + np.arange(n) + 0.5) for f, n in zip(firsts, counts, strict=True))
    # Rasters run from north to south, and end at the poles.
    rows = [y[(np.abs(y) <= 90) | (not space.is_globe)][::-1] for y in others[:1]]
    return [x, *rows, *(z / space.stretch for z in others[1:])]


def _require_memory(counts: np.ndarray) -> None:
    if (cells := counts.prod(dtype=np.float64)) > MAX_CELLS:
        raise ValueError(
            f"The grid would have {cells:.3g} cells, and the limit is {MAX_CELLS:,}. Is the cell "
            "size in the units of the mesh's coordinates? Predict a larger map in tiles."
        )


def _well_known_text(crs: str) -> str:
    return _WGS84 if crs == reference.LONGITUDE_LATITUDE else reference.parse(crs).to_wkt()
