"""The mark that ties draws to their mesh, and finding the axis that runs over the nodes.

The mark is the attribute ``mesh`` of a variable, and also of its coordinate along the nodes. xarray
keeps a coordinate through arithmetic, reductions and files, so whatever is computed from a field's
draws still says which axis is its nodes, and of which mesh.
"""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pymc_spde._labels import as_index, is_count
from pymc_spde.mesh.mesh import Mesh, space_of

_MARK = "mesh"
_DEFAULT_NAME = re.compile(r"(.*)_dim_\d+")
_TIME_NAME = re.compile(r"time|date|year|month|week|day|hour|season|period|replicate|panel", re.I)


def marked(values: xr.DataArray, mesh: Mesh, dim: Hashable | None) -> xr.DataArray:
    """Mark draws with their mesh, and the dimension of its nodes if that is given."""
    values = values.assign_attrs({_MARK: space_of(mesh).mark})
    if dim is None:
        return values
    labels = values[dim].variable.copy()
    labels.attrs = labels.attrs | {_MARK: space_of(mesh).mark}
    return values.assign_coords({dim: labels})


def _marks(values: xr.DataArray) -> dict[Hashable, str]:
    axes = (dim for dim in values.dims if dim in values.coords)
    return {dim: values[dim].attrs[_MARK] for dim in axes if _MARK in values[dim].attrs}


def require_fitted_mesh(mesh: Mesh, values: object) -> None:
    """Refuse draws that are marked with another mesh, or whose nodes have been reordered."""
    if not isinstance(values, xr.DataArray):
        return
    own, along = space_of(mesh).mark, set(_marks(values).values())
    if own not in (along or {values.attrs.get(_MARK, own)}):
        named = f" {values.name!r}" if values.name else ""
        raise ValueError(
            f"The field{named} is used with another mesh than the one it was fitted on. Use that "
            "mesh: mesh.save and Mesh.load keep it between runs."
        )
    for dim in _marks(values):
        labels = values.get_index(dim)
        if not labels.is_monotonic_increasing and _are_numbers(labels):
            raise ValueError(
                f"The nodes along {dim!r} are out of the mesh's order: {labels[:5].tolist()} come "
                f"first. Put them back with .sortby({dim!r})."
            )


def _are_numbers(labels: pd.Index) -> bool:
    return pd.api.types.is_integer_dtype(labels) and is_count(labels.sort_values())


def own_labels(values: xr.DataArray, dim: Hashable) -> pd.Index | None:
    """Give the labels along a dimension, unless it has none but the numbers that ArviZ makes up."""
    if dim not in values.indexes:
        return None
    labels = as_index(values.indexes[dim])
    if not is_count(labels):
        return labels
    return None if _DEFAULT_NAME.fullmatch(str(dim)) else pd.Index(labels.to_numpy(), name=dim)


def place_dim(values: xr.DataArray, dims: Sequence[Hashable], count: int) -> Hashable | None:
    """Find which of these dimensions runs over `count` nodes, areas or points, if any does.

    Raises ValueError if the values are a sum of fields whose axes xarray has not matched.
    """
    marks, fitting = _marks(values), [dim for dim in dims if values.sizes[dim] == count]
    if len(marks) > 1:
        raise _unmatched(list(marks))
    if len(fitting) < 2:
        return next(iter(fitting), None)
    places = [dim for dim in fitting if not _is_time(values, dim)] or fitting
    owners = {found[1] if (found := _DEFAULT_NAME.fullmatch(str(dim))) else dim for dim in places}
    # Without a mark, as from pm.sample, only one variable's own axes are surely time and place.
    if len(owners) > 1 and (not marks or any(_DEFAULT_NAME.fullmatch(str(d)) for d in places)):
        raise _unmatched(places)
    return next((dim for dim in fitting if dim in marks), places[-1])


def _is_time(values: xr.DataArray, dim: Hashable) -> bool:
    is_named = _TIME_NAME.search(str(dim)) and not _DEFAULT_NAME.fullmatch(str(dim))
    return bool(is_named) or np.issubdtype(values[dim].dtype.type, np.datetime64)


def _unmatched(dims: list[Hashable]) -> ValueError:
    return ValueError(
        f"The values have more than one axis of places, {dims}. xarray matches axes by name, so a "
        "sum of two fields has paired every place of one with every place of the other. Give "
        'fields on one mesh the same dims=, such as dims="node", or take the sum in the model\'s '
        "own variables with spde.evaluate(idata, u + v)."
    )
