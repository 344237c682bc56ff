"""Sums and means by label, in a model or from its draws."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph import Variable
from scipy import sparse

from pymc_spde._graph_types import Tensor
from pymc_spde._labels import as_index, is_shuffled, positions, require_same_rows
from pymc_spde.mesh.marks import own_labels
from pymc_spde.mesh.reading.numbers import as_array, as_floats, name_rows
from pymc_spde.ops.products import constant_dot
from pymc_spde.posterior.draws import SAMPLE_DIMS


def aggregate(
    values: Tensor | ArrayLike,
    groups: ArrayLike,
    *,
    weights: Tensor | ArrayLike | None = None,
    mean: bool = False,
) -> Tensor | xr.DataArray | np.ndarray:
    """Add up or average values by label, along their last axis.

    Parameters
    ----------
    values : tensor, xarray.DataArray or array_like
        An expression in a model, or draws of one, such as each pixel's risk.
    groups : array_like
        A label for each value, such as its district. The results are in the labels' sorted order,
        or in that of a pandas ``Categorical``'s categories.
    weights : array_like or tensor, optional
        One for each value, such as its population.
    mean : bool, default False
        Divide each sum by that of its weights.

    Returns
    -------
    tensor, xarray.DataArray or ndarray
        Like `values`, with one entry for each label along the last axis. In a DataArray that is
        the dimension ``group``, and pandas Series are matched to the draws' coords by their index.

    Examples
    --------
    >>> import pymc_spde as spde
    >>> risk, people = [0.1, 0.3, 0.2], [100, 300, 50]
    >>> spde.aggregate(risk, ["north", "north", "south"], weights=people)
    array([100.,  10.])
    >>> spde.aggregate(risk, ["north", "north", "south"], weights=people, mean=True)
    array([0.25, 0.2 ])
    """
    if hasattr(values, "data_vars") or hasattr(values, "posterior"):
        raise TypeError('Give the draws of one variable, such as idata.posterior["risk"].')
    if isinstance(values, xr.DataArray):
        return _of_draws(values, groups, weights, mean)
    for name, column in (("weights", weights), ("values", values)):
        require_same_rows(column, groups, name)
    if not isinstance(values, Variable):
        values = as_array(values, "values").astype(float)
    shape = values.type.shape if isinstance(values, Variable) else values.shape
    if not shape:
        raise ValueError("values must have an axis to add along, but it is one number.")
    members = _members(groups, shape[-1])[0]
    if isinstance(weights, Variable):
        weights = pt.specify_shape(weights, members.shape[1:])
        totals = constant_dot(members, values * weights)
        return totals / constant_dot(members, weights) if mean else totals
    matrix = _weighted(members, weights, mean)
    return constant_dot(matrix, values) if isinstance(values, Variable) else _summed(matrix, values)


def _of_draws(values: xr.DataArray, groups: ArrayLike, weights: object, mean: bool) -> xr.DataArray:
    if not (dims := [dim for dim in values.dims if dim not in SAMPLE_DIMS]):
        raise ValueError("The draws have no dimension to add along, besides chain and draw.")
    values = values.transpose(..., dims[-1])
    labels = own_labels(values, dims[-1])
    if labels is None or not isinstance(groups, pd.Series) or groups.index.dtype.kind == "i":
        require_same_rows(weights, groups, "weights")
    members, names = _members(_in_order(groups, labels, "groups"), values.shape[-1])
    matrix = _weighted(members, _in_order(weights, labels, "weights"), mean)
    coords = {name: own for name, own in values.coords.items() if dims[-1] not in own.dims}
    if "group" in values.dims[:-1]:
        raise ValueError("The draws have a dimension 'group' already. Rename it first.")
    totals, coords["group"] = _summed(matrix, values.to_numpy()), names
    return xr.DataArray(totals, coords, (*values.dims[:-1], "group"), values.name)


def _in_order(column: object, labels: pd.Index | None, name: str) -> object:
    if isinstance(column, xr.DataArray) and column.ndim == 1:
        column = column.to_series()
    if labels is None or not isinstance(column, pd.Series):
        return column
    # Unnamed whole numbers may be no more than the rows' places before a sort or a filter.
    index = as_index(column.index)
    if index.dtype.kind == "i" and index.name is None and not is_shuffled(index, labels):
        return column
    order = positions(index, labels, f"the index of {name}", "the draws' coords")
    return column if order is None else column.iloc[order]


def _members(groups: object, count: int | None) -> tuple[sparse.csr_array, np.ndarray]:
    """Return a row of ones for each label, and the labels."""
    if isinstance(groups, Variable):
        raise TypeError("groups must be fixed labels, since they set the result's shape.")
    if len(given := as_array(groups, "groups").shape) != 1 or count not in (None, *given):
        raise ValueError(
            f"groups has shape {given}, but the values' last axis has {count} entries. "
            "Give one label for each."
        )
    labels = pd.Categorical(groups)
    if (is_missing := labels.codes < 0).any():
        raise ValueError(
            f"groups is missing in {name_rows(is_missing)}. Drop those rows, or give them a label."
        )
    shape = len(labels.categories), len(labels)
    members = sparse.csr_array((np.ones(shape[1]), (labels.codes, np.arange(shape[1]))), shape)
    return members, labels.categories.to_numpy()


def _weighted(members: sparse.csr_array, weights: object, mean: bool) -> sparse.csr_array:
    if weights is not None:
        if (own := as_floats(weights, "weights")).shape != members.shape[1:]:
            raise ValueError(f"weights has shape {own.shape}. Give {members.shape[1]}, as groups.")
        members = members @ sparse.diags_array(own)
    if not mean:
        return members
    if (is_empty := (totals := members.sum(axis=1)) == 0).any():
        raise ValueError(
            f"The groups numbered {np.flatnonzero(is_empty)[:5].tolist()} have no weight, and so "
            "no mean. Drop them, as .remove_unused_categories() does."
        )
    return sparse.diags_array(1 / totals) @ members


def _summed(matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    return (values.reshape(-1, values.shape[-1]) @ matrix.T).reshape(*values.shape[:-1], -1)
