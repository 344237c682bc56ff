"""A field's draws in one layout, whatever container they came in."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_spde.mesh import Mesh, require_mesh
from pymc_spde.mesh.marks import place_dim, require_fitted_mesh
from pymc_spde.mesh.reading.numbers import as_array, as_floats, as_number

Transform = Callable[[Any], Any]

# How many numbers a chunk of work holds at once: 32 MB.
CHUNK_SIZE = 4_000_000

SAMPLE_DIMS = ("chain", "draw", "sample")


@dataclass(frozen=True)
class Draws:
    """Values of shape (sample, time, node), with the labels of the first two axes.

    A field with no time has one row along that axis, and no `time_dims`.
    """

    values: np.ndarray
    labelled: xr.DataArray
    sample_dims: tuple[Hashable, ...]
    time_dims: tuple[Hashable, ...]

    def coords(self, dims: tuple[Hashable, ...]) -> dict[Hashable, xr.DataArray]:
        """Give the coordinates that run along these dimensions only."""
        coords = self.labelled.coords.items()
        return {name: c for name, c in coords if c.dims and set(c.dims) <= set(dims)}

    def time_index(self, time: ArrayLike) -> np.ndarray:
        """Check 0-based time indices."""
        return time_index(time, self.values.shape[1] if self.time_dims else None)


def time_index(time: ArrayLike, n_times: int | None) -> np.ndarray:
    """Check 0-based indices into that many times, or into None for values without time."""
    if n_times is None:
        raise ValueError("`time` was given, but these draws have no time dimension.")
    index = as_array(time, "time")
    if index.dtype.kind not in "iuf" or index.ndim > 1:
        raise TypeError("`time` must be one 0-based integer index, or one for each point.")
    wrong = np.flatnonzero(~((index >= 0) & (index < n_times) & (index == np.floor(index))))
    if len(wrong):
        raise ValueError(
            f"`time` must hold 0-based indices from 0 to {n_times - 1}, not labels, but rows "
            f"{wrong[:10].tolist()} hold {index.ravel()[wrong[:10]].tolist()}."
        )
    return index.astype(np.intp)


def read_draws(mesh: Mesh, draws: ArrayLike) -> Draws:
    """Check that `draws` are values of a field on `mesh`, and bring them into one layout."""
    require_mesh(mesh)
    labelled = _numbers(draws)
    require_fitted_mesh(mesh, labelled)
    others = [dim for dim in labelled.dims if dim not in SAMPLE_DIMS]
    if (node_dim := place_dim(labelled, others, mesh.n_nodes)) is None:
        raise ValueError(
            f"The mesh has {mesh.n_nodes} nodes, but the draws have sizes {dict(labelled.sizes)}: "
            "the field is used with another mesh, or these are not values at the nodes."
        )
    return _laid_out(labelled, node_dim)


def read_areal_draws(draws: ArrayLike) -> Draws:
    """Do the same for values with no mesh, whose last dimension runs over the places."""
    labelled = _numbers(draws)
    if not (others := [dim for dim in labelled.dims if dim not in SAMPLE_DIMS]):
        raise ValueError("The draws need a dimension of areas. Add one with .expand_dims().")
    return _laid_out(labelled, others[-1])


def _numbers(draws: ArrayLike) -> xr.DataArray:
    if hasattr(draws, "data_vars") or hasattr(draws, "posterior"):
        raise TypeError('Give the draws of one field, such as idata.posterior["u"].')
    labelled = labelled_draws(draws)
    if labelled.dtype.kind not in "biuf":
        raise TypeError(f"The draws must be numbers, not {labelled.dtype}.")
    return labelled


def _laid_out(labelled: xr.DataArray, node_dim: Hashable) -> Draws:
    sample_dims = tuple(dim for dim in labelled.dims if dim in SAMPLE_DIMS)
    time_dims = tuple(dim for dim in labelled.dims if dim not in (*sample_dims, node_dim))
    if len(time_dims) > 1:
        raise ValueError(
            f"Besides draws and nodes there can be one dimension, for time, but there are "
            f"{time_dims}. Select along the others. In a sum, give the variables the same dims= "
            "where their axes match, or use spde.evaluate."
        )
    if not labelled.size:
        raise ValueError("There are no draws.")
    labelled = labelled.transpose(*sample_dims, *time_dims, node_dim)
    n_times = labelled.sizes[time_dims[0]] if time_dims else 1
    values = labelled.to_numpy().reshape(-1, n_times, labelled.shape[-1])
    if not np.isfinite([values.min(), values.max()]).all():
        nodes = np.flatnonzero(~np.isfinite(values).all(axis=(0, 1)))
        raise ValueError(f"The draws are missing or infinite at nodes {nodes[:10].tolist()}.")
    return Draws(values, labelled, sample_dims, time_dims)


def labelled_draws(draws: ArrayLike) -> xr.DataArray:
    """Name the axes of a plain array by their number."""
    if isinstance(draws, xr.DataArray):
        return draws
    array = as_array(draws, "draws")
    layouts = {1: (), 2: ("draw",), 3: ("chain", "draw"), 4: ("chain", "draw", "time")}
    if array.ndim not in layouts:
        raise ValueError(
            "A plain array of draws has shape (node,), (draw, node), (chain, draw, node) or "
            f"(chain, draw, time, node), not {array.shape}."
        )
    if array.dtype == object:  # pandas' nullable numbers
        array = as_floats(array, "draws")
    return xr.DataArray(array, dims=(*layouts[array.ndim], "node"))


def transformed(transform: Transform | None, values: np.ndarray) -> np.ndarray:
    """Apply an elementwise function, if there is one."""
    if transform is None:
        return values
    result = np.asarray(transform(values))
    if result.shape != values.shape or result.dtype.kind not in "biuf":
        raise ValueError(
            "`transform` must work on NumPy arrays element by element, as np.exp does."
        )
    return result.astype(float, copy=False)


def require_probability(prob: float) -> None:
    """Refuse a `prob` that is not strictly between 0 and 1."""
    if not 0 < as_number(prob, "prob") < 1:
        raise ValueError(f"`prob` must lie strictly between 0 and 1, such as 0.95, not {prob}.")


def evenly_spaced(total: int, most: int) -> np.ndarray:
    """Pick the places of at most so many draws, from the first to the last."""
    return np.linspace(0, total - 1, min(total, most)).astype(int)
