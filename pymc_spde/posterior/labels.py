"""Names and coordinates for the axes of a result."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pymc_spde._labels import as_index
from pymc_spde.posterior.draws import SAMPLE_DIMS

Dims = str | Sequence[str | None] | None


def axis_labels(
    model: pm.Model, variable: Variable, shape: tuple[int, ...], dims: Dims
) -> tuple[tuple[str, ...], dict[Hashable, xr.DataArray]]:
    """Give a name for each axis, and the model's coordinates along them.

    Without `dims`, a variable of the model has its own, and other axes are numbered as by ArviZ.
    """
    if dims is None and model.named_vars.get(variable.name) is variable:
        dims = model.named_vars_to_dims.get(variable.name)
    if dims is None:
        dims = [None] * len(shape)
    given = [dims] if isinstance(dims, str) else dims
    if not isinstance(given, list | tuple) or not all(isinstance(d, str | None) for d in given):
        raise TypeError('`dims` is a name or a tuple of names, such as ("year", "cell").')
    names = tuple(dim or f"{variable.name or 'value'}_dim_{i}" for i, dim in enumerate(given))
    if len(names) != len(shape) or len(set(names) - set(SAMPLE_DIMS)) != len(shape):
        raise ValueError(
            f"`dims` is {names}, but the expression has shape {shape}. Give each of its axes one "
            "name of its own, and leave out chain and draw."
        )
    coords: dict[Hashable, xr.DataArray] = {}
    for name, length in zip(names, shape, strict=True):
        if (labels := model.coords.get(name)) is None:
            continue
        if len(labels) != length:
            raise ValueError(
                f"The model has {len(labels)} labels for {name!r}, but the expression has {length} "
                f"values along that axis of its shape {shape}. Check the order of `dims`, or give "
                "that axis another name."
            )
        coords[name] = as_coordinate(name, labels)
    return names, coords


def as_coordinate(name: str, labels: Sequence[Hashable]) -> xr.DataArray:
    """Turn a model's labels, which may be dates or tuples, into a coordinate."""
    return xr.DataArray(as_index(labels).to_numpy(), dims=name)
