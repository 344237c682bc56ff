"""The places and times at which draws are read, a chunk at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_spde._labels import require_same_rows
from pymc_spde._types import GridLike, Points
from pymc_spde.mesh import Mesh, space_of
from pymc_spde.posterior.draws import CHUNK_SIZE, Draws
from pymc_spde.posterior.grids import read_grid


class Targets:
    """A field's draws at points, on a grid or, given neither, at the nodes."""

    _nodes: np.ndarray
    _weights: np.ndarray
    _kept: np.ndarray
    _sizes: dict[Any, int]
    _coords: dict[Any, Any]

    def __init__(
        self,
        mesh: Mesh | None,
        draws: Draws,
        points: Points | None,
        grid: GridLike | None,
        time: ArrayLike | None,
    ) -> None:
        if points is not None and grid is not None:
            raise TypeError("Give `points` or `grid`, not both.")
        self._draws = draws
        if points is None and grid is None:
            count, node_dims = draws.values.shape[-1], draws.labelled.dims[-1:]
            self._kept = np.arange(count)
            self._nodes, self._weights = self._kept[:, None], np.ones((count, 1))
            self._sizes, self._coords = {node_dims[0]: count}, draws.coords(node_dims)
        elif mesh is None:
            raise TypeError("`points` and `grid` need a mesh. Choose areas with .sel() instead.")
        elif grid is not None:
            self._place_on_grid(mesh, grid)
        else:
            self._nodes, self._weights = space_of(mesh).locate(points)
            self._kept = np.arange(len(self._nodes))
            self._sizes, self._coords = {"point": len(self._nodes)}, {}
        self._n_places = int(np.prod(list(self._sizes.values())))

        if time is None:
            self._times = np.arange(draws.values.shape[1])[:, None]
            self._sizes = dict.fromkeys(draws.time_dims, len(self._times)) | self._sizes
            self._coords |= draws.coords(draws.time_dims)
        else:
            require_same_rows(time, points, "time")
            index = draws.time_index(time)
            if index.ndim and (points is None or len(index) != self._n_places):
                raise ValueError(
                    f"`time` has {len(index)} entries. Give one index, or one for each of `points`."
                )
            self._times = index.reshape(1, -1)

    def _place_on_grid(self, mesh: Mesh, grid: GridLike) -> None:
        layout = read_grid(mesh, grid)
        inside = np.flatnonzero(space_of(mesh).in_study_region(layout.points))
        if len(inside):
            nodes, weights = space_of(mesh).locate(layout.points[inside], strict=False)
            on_mesh = ~np.isnan(weights[:, 0])
            inside, self._nodes, self._weights = inside[on_mesh], nodes[on_mesh], weights[on_mesh]
        if not len(inside):
            raise ValueError(
                "No cell of the grid has its centre in the mesh's study region. Give the grid in "
                "the mesh's coordinates, with cells smaller than the region."
            )
        self._kept = inside
        self._sizes = layout.sizes
        self._coords = layout.coords

    def keep(self, places: np.ndarray) -> None:
        """Drop every other place, which leaves NaN there in a summary."""
        rows = np.isin(self._kept, places)
        self._kept, self._nodes, self._weights = (
            part[rows] for part in (self._kept, self._nodes, self._weights)
        )

    def chunks(self) -> Iterator[tuple[tuple[int, np.ndarray], np.ndarray]]:
        """Yield each chunk's place in the result, and its values, of shape (point, sample)."""
        values = self._draws.values
        step = max(CHUNK_SIZE // len(values), 1)
        for row, times in enumerate(self._times):
            for time in np.unique(times):
                chosen = np.flatnonzero(np.broadcast_to(times == time, self._kept.shape))
                for start in range(0, len(chosen), step):
                    part = chosen[start : start + step]
                    yield (row, self._kept[part]), self._interpolate(values[:, time], part)

    def _interpolate(self, nodal: np.ndarray, part: np.ndarray) -> np.ndarray:
        used, columns = np.unique(self._nodes[part].ravel(), return_inverse=True)
        starts = np.arange(len(part) + 1) * self._nodes.shape[1]
        projector = sparse.csr_array((self._weights[part].ravel(), columns, starts))
        return projector @ nodal.T[used]

    def summarise(
        self, statistics: Callable[[np.ndarray], ArrayLike], names: list[str]
    ) -> xr.Dataset:
        """Reduce the draws at each target to one number per name, with NaN off the region."""
        results = np.full((len(names), len(self._times), self._n_places), np.nan)
        for (row, places), values in self.chunks():
            results[:, row, places] = statistics(values)
        attrs = {"grid_mapping": "spatial_ref"} if "spatial_ref" in self._coords else {}
        shaped = results.reshape(len(names), *self._sizes.values())
        variables = {
            name: (tuple(self._sizes), result, attrs, {"_FillValue": np.nan})
            for name, result in zip(names, shaped, strict=True)
        }
        return xr.Dataset(variables, coords=self._coords)
