"""A model beside its posterior draws, checked to belong together."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_spde._labels import as_index, differences, keys
from pymc_spde.distributions.node_axes import node_axes
from pymc_spde.distributions.whitening import typical_values
from pymc_spde.interpreter import evaluate, rebuilt
from pymc_spde.mesh.marks import require_fitted_mesh
from pymc_spde.posterior.draws import SAMPLE_DIMS


class FittedModel:
    """The draws of a model's variables, which are matched to them by name.

    Attributes
    ----------
    sizes : dict
        The length of each dimension that counts draws, such as chain and draw.
    """

    def __init__(self, idata: Any, model: pm.Model | None) -> None:
        self.model = pm.Model.get_context(error_if_none=False) if model is None else model
        if not isinstance(self.model, pm.Model):
            raise TypeError("Give the fitted pm.Model as model=, or call this in `with model:`.")
        self.posterior = getattr(idata, "posterior", idata)
        dims = self.posterior.dims if hasattr(self.posterior, "data_vars") else ()
        self.sizes = {dim: self.posterior.sizes[dim] for dim in SAMPLE_DIMS if dim in dims}
        if not self.sizes:
            raise TypeError(
                "Give the result of spde.fit, spde.sample or pm.sample, or its posterior group. "
                f"This {type(idata).__name__} has no posterior draws of the model's variables."
            )
        if not all(self.sizes.values()):
            raise ValueError("There are no draws.")
        self._fitted_data = getattr(idata, "constant_data", {})

    def coords(self) -> dict[Hashable, xr.DataArray]:
        """Give the labels of the draws."""
        coords = self.posterior.coords.items()
        return {name: c for name, c in coords if c.dims and set(c.dims) <= set(self.sizes)}

    def bound(
        self, expressions: Sequence[Variable]
    ) -> tuple[list[Variable], dict[Variable, np.ndarray]]:
        """Write expressions in terms of stand-ins for the model's variables, and give their draws.

        An observed variable becomes its data. A Deterministic is computed afresh, from the data as
        they are now, unless only its own draws were kept.
        """
        free, stored = set(self.model.free_RVs), self.posterior.data_vars
        observed = {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        stops = free | set(observed)
        stops |= {
            v
            for v in self.model.deterministics
            if v.name in stored
            and any(a in free and a.name not in stored for a in ancestors([v], stops))
        }
        needed = [v for v in ancestors(expressions, stops) if v in stops and v not in observed]
        if missing := sorted(v.name for v in needed if v.name not in stored):
            raise ValueError(
                f"The posterior has no draws of {missing}. Keep them in `var_names` when you fit, "
                "and fit again after adding a variable to the model."
            )
        stand_ins = {v: v.type(v.name) for v in needed}
        draws = {stand_ins[v]: self._draws_of(v) for v in needed}
        return rebuilt(expressions, observed | stand_ins), draws

    def _draws_of(self, variable: Variable) -> np.ndarray:
        name, stored = variable.name, self.posterior[variable.name]
        dims = self.model.named_vars_to_dims.get(name, ())
        order = dims if set(dims) == set(stored.dims) - set(self.sizes) else (...,)
        lacking = {dim: size for dim, size in self.sizes.items() if dim not in stored.dims}
        stored = stored.expand_dims(lacking).transpose(*self.sizes, *order)
        shape = variable.type.shape
        if None in shape:
            shape = typical_values([variable])[0].shape
        if (found := stored.shape[len(self.sizes) :]) != shape:
            raise ValueError(
                f"The draws of {name!r} have shape {found}, but in the model it has shape {shape}. "
                "Use the model, mesh and data that were fitted."
            )
        for _, mesh in node_axes([variable])[0]:
            require_fitted_mesh(mesh, stored)
        for dim in set(dims) & set(stored.indexes):
            self._require_same_labels(stored, dim)
        if variable not in self.model.free_RVs:
            self._require_same_data(variable)
        return stored.to_numpy().astype(variable.dtype, copy=False)

    def _require_same_labels(self, stored: xr.DataArray, dim: str) -> None:
        if (labels := self.model.coords.get(dim)) is None:
            return
        ours, theirs = as_index(labels), as_index(stored.indexes[dim])
        if ours.equals(theirs) or keys(ours).equals(keys(theirs)):
            return
        # Labels that no file can hold, such as tuples, may have been replaced to save the draws.
        if ours.inferred_type == theirs.inferred_type or keys(ours).isin(keys(theirs)).any():
            raise ValueError(
                f"The draws of {stored.name!r} have other labels along {dim!r} than the model "
                f"({differences(theirs, ours, 'the draws', 'the model')}). Build the model with "
                "the coords that were fitted."
            )

    def _require_same_data(self, deterministic: Variable) -> None:
        for data in ancestors([deterministic], self.model.basic_RVs):
            if isinstance(data, SharedVariable) and data.name in self._fitted_data:
                then, now = np.ravel(self._fitted_data[data.name]), np.ravel(evaluate(data))
                if not np.array_equal(then, now, equal_nan=True):
                    raise ValueError(
                        f"{data.name!r} has changed since the fit, and {deterministic.name!r} "
                        "cannot be computed again without the draws of its variables. Keep them "
                        "in `var_names` when you fit."
                    )


def require_determined(expression: Variable, stand_ins: Sequence[Variable]) -> None:
    """Refuse an expression that the draws and the data do not determine."""
    for variable in ancestors([expression]):
        inputs = variable.owner.inputs if variable.owner else ()
        if any(isinstance(v.type, RandomType) for v in inputs):
            raise ValueError(
                f"The expression depends on the random variable {str(variable)!r}, which is not "
                "one of this model's. Build the expression from the model that you give as model=. "
                "To draw new observations, use pm.sample_posterior_predictive."
            )
        is_known = variable.owner or isinstance(variable, Constant | SharedVariable)
        if not is_known and variable not in stand_ins:
            raise ValueError(
                f"The expression depends on {str(variable)!r}, which has no value. Write it in the "
                "model's own variables, such as model['sigma'], and in data."
            )
