"""Carry a fit over to the same model built on other rows, as cross-validation must.

The two may hold other levels of a factor, or hold them in another order. So values are matched by
their labels, and whatever the fit has not seen is drawn from its prior.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm

from pymc_spde._graph_types import Tensor
from pymc_spde._labels import as_index, is_count, keys
from pymc_spde.distributions.introspection import fields_in
from pymc_spde.interpreter import NUMPY_MODE


@dataclass(frozen=True, eq=False)
class Match:
    """For each axis of a variable, where its entries stand in the fitted one: −1 if nowhere."""

    places: list[np.ndarray]

    @property
    def is_known(self) -> np.ndarray:
        """Which entries have been fitted."""
        return np.asarray(np.min(np.broadcast_arrays(0, *np.ix_(*self.places)), axis=0) >= 0)

    def taken(self, fitted: np.ndarray) -> np.ndarray:
        """Rearrange one fitted value. Entries that are not known hold any of the others."""
        return np.asarray(fitted[np.ix_(*self.places)])


def matches(whole: pm.Model, fitted: pm.Model, other: pm.Model) -> dict[str, Match]:
    """Match the free variables of `other` to those of `fitted`, unless they belong to its rows."""
    models = whole, fitted, other
    meshes = [{field.variable.name: field.mesh for field in fields_in(model)} for model in models]
    if not meshes[0] == meshes[1] == meshes[2]:
        raise ValueError(
            "build(rows) makes another mesh for other rows. Build one mesh from all the points, "
            "outside that function."
        )
    found = {}
    for rv in other.free_RVs:
        if all(rv.name in model.named_vars for model in models):
            axes = zip(*(_axes(model, rv.name) for model in models), strict=True)
            places = [_places(*labels) for labels in axes]
            found[rv.name] = Match(places)
            # The prior of one new entry alone would ignore the entries that it is tied to.
            tied = places[len(places) - getattr(rv.owner.op, "ndim_supp", 0) :]
            if any((p < 0).any() for p in tied) and (
                rv.name in meshes[0] or found[rv.name].is_known.any()
            ):
                raise ValueError(
                    f"The shape of {[rv.name]} must not depend on the rows, as its entries are not "
                    "independent. List its levels once, from all the data, outside build(rows)."
                )
    return {name: match for name, match in found.items() if match.is_known.any()}


def shape_of(rv: Tensor) -> tuple[int, ...]:
    """Give a variable's shape, which may depend on data."""
    return tuple(rv.shape.eval(mode=NUMPY_MODE)) if None in rv.type.shape else rv.type.shape


def _axes(model: pm.Model, name: str) -> list[pd.Index]:
    """Give each axis its labels, or plain numbers if it has none."""
    shape = shape_of(model[name])
    dims = model.named_vars_to_dims.get(name) or [None] * len(shape)
    return [as_index(model.coords.get(d) or np.arange(n)) for d, n in zip(dims, shape, strict=True)]


def _places(whole: pd.Index, fitted: pd.Index, other: pd.Index) -> np.ndarray:
    # Labels that only count the entries, or that repeat, say nothing of which entry is which.
    counts = any(all(is_count(axis, first) for axis in (whole, fitted, other)) for first in (0, 1))
    if counts or not fitted.is_unique:
        is_fixed = len(whole) == len(fitted) == len(other)
        return np.arange(len(other)) if is_fixed else np.full(len(other), -1)
    return keys(fitted).get_indexer(keys(other))
