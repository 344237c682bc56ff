"""The random variable behind every field."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, _support_point
from pymc.distributions.shape_utils import convert_shape, rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorLike
from pytensor.tensor.random.utils import normalize_size_param
from scipy import sparse

from pymc_spde._compat import standard_normal
from pymc_spde._graph_types import Tensor
from pymc_spde._labels import as_index, differences, is_count, is_shuffled, keys
from pymc_spde.distributions.advice import warn_of_short_range, warn_of_uneven_labels
from pymc_spde.distributions.coordinates import Coordinates, flatten, unflatten
from pymc_spde.distributions.interpreted import InterpretedRV
from pymc_spde.distributions.over import Over, taken_over
from pymc_spde.interpreter import evaluate, is_constant, untraced
from pymc_spde.precision.base import Family, Parameters
from pymc_spde.precision.density import field_logp, latent_logp, to_field

_DRAW_FAILED = CheckAndRaise(
    ValueError,
    "Cannot draw a field: a parameter is out of range, Q is not positive definite, or the mesh is "
    "too fine for so high an alpha. Check the priors, or use a coarser mesh.",
)


class FieldRV(InterpretedRV):
    """A Gaussian field. Its inputs are the generator, the size and the named parameters.

    It keeps its precision's ``basis`` and size, since building that graph again takes time.
    """

    name = "field"
    family: Family
    names: tuple[str, ...]
    basis: sparse.csr_array | None
    latent_size: int

    @classmethod
    @untraced()
    def build(
        cls,
        family: Family,
        names: tuple[str, ...],
        *values: Tensor,
        size: TensorLike | None = None,
        rng: Variable | None = None,
    ) -> Tensor:
        """Make a variable of the family."""
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        # Stand-ins keep the inputs distinct when two parameters are one variable.
        stand_ins = [value.type() for value in values]
        parameters = dict(zip(names, stand_ins, strict=True))
        precision = family.precision(parameters)
        batch = () if rv_size_is_none(size) else tuple(size)
        next_rng, noise = standard_normal((*batch, precision.rank), rng)
        latent = precision.color(noise.astype("float64"))
        field = unflatten(family, to_field(precision.basis, latent))
        valid = [condition for condition, _ in family.conditions(parameters)]
        field = _DRAW_FAILED(field + parameters.get("mu", 0.0), *valid, ~pt.any(pt.isnan(field)))

        def axes(prefix: str, ndim: int) -> str:
            return f"({','.join(f'{prefix}{i}' for i in range(ndim))})"

        inputs = ",".join(axes(name, v.ndim) for name, v in zip(names, values, strict=True))
        op = cls(
            inputs=[rng, size, *stand_ins],
            outputs=[next_rng, field],
            extended_signature=f"[rng],[size],{inputs}->[rng],{axes('n', len(family.shape))}",
        )
        op.family, op.names = family, names
        op.basis, op.latent_size = precision.basis, precision.size
        return op(rng, size, *values)

    def rebuild_rv(self, *values: Tensor, **kwargs: Any) -> Tensor:
        """Make the same field with other inputs."""
        return self.build(self.family, self.names, *values, **kwargs)

    rv_op = rebuild_rv

    def parameters(self, inputs: Sequence[Tensor]) -> dict[str, Tensor]:
        """Name the parameters among a node's inputs."""
        return dict(zip(self.names, inputs[2:], strict=True))


def is_field(variable: Variable) -> bool:
    """Tell whether a variable is a field's random variable."""
    return variable.owner is not None and isinstance(variable.owner.op, FieldRV)


@_support_point.register(FieldRV)
def _field_support_point(op: FieldRV, rv: Tensor, *inputs: Tensor) -> Tensor:
    batch = () if rv_size_is_none(inputs[1]) else tuple(inputs[1])
    return pt.zeros((*batch, *op.family.shape), "float64") + op.parameters(inputs).get("mu", 0.0)


@_logprob.register(FieldRV)
def _field_logprob(op: FieldRV, values: Sequence[Tensor], *inputs: Tensor, **kwargs: Any) -> Tensor:
    (value,), family, parameters = values, op.family, op.parameters(inputs)
    precision = family.precision(parameters)
    if found := Coordinates.behind(value):
        # The sampler's coordinates hold the latent vector itself, so nothing is integrated out.
        coordinates, raw = found
        logp = latent_logp(precision, coordinates.latent(raw, *inputs))
    else:
        _require_shape(family, value.type.shape[-len(family.shape) :], "The value")
        logp = field_logp(precision, flatten(family, value - parameters.get("mu", 0.0)))
    for condition, wording in family.conditions(parameters):
        logp = check_parameters(logp, condition, msg=wording)
    return logp


def _require_shape(family: Family, found: tuple[int | None, ...], what: str) -> None:
    shape = family.shape
    if len(found) != len(shape) or any(
        f not in (None, s) for f, s in zip(found, shape, strict=True)
    ):
        raise ValueError(
            f"{what} has shape {found}, but the field has shape {shape}, with one value per node. "
            "Use the field's own mesh, and spde.project for values at other points."
        )


def _require_same_times(name: str, dim: str, times: pd.Index, labels: pd.Index) -> None:
    """Refuse coords that are mostly the times, but not row for row. Others only rename them."""
    ours, theirs = keys(times), keys(labels)
    counts = any(is_count(side, first) for side in (times, labels) for first in (0, 1))
    is_near = not counts and not ours.equals(theirs) and ours.isin(theirs).mean() > 0.5
    if is_near or is_shuffled(times, labels):
        raise ValueError(
            f"The times of {name} are not the coords of {dim!r} "
            f"({differences(times, labels, 'the times', 'the coords')}). Give both the same "
            "increasing times, as from numpy.unique."
        )


def _require_same_areas(name: str, dim: str, areas: pd.Index, labels: pd.Index) -> None:
    """Refuse coords that put the areas of an unnamed effect in another order."""
    if is_shuffled(areas, labels) and not is_count(areas):
        raise ValueError(
            f"The areas that {name} is taken over are not in the order of the coords of {dim!r} "
            f"({differences(areas, labels, 'neighbours', 'the coords')}). Give both one order."
        )


def completed(
    family: Family, parameters: Parameters, over: Over
) -> tuple[Family, dict[str, Tensor]]:
    """Take a family over others, and refuse constant parameters that are out of range."""
    family, parameters = taken_over(family, parameters, over)
    for condition, wording in family.conditions(parameters):
        if is_constant(condition) and not evaluate(condition):
            sources = set(ancestors([condition]))
            found = [_described(name, v) for name, v in parameters.items() if v in sources]
            raise ValueError(f"A field needs that {wording}, but {' and '.join(found)}.")
    return family, parameters


def _described(name: str, parameter: Tensor) -> str:
    value = evaluate(parameter)
    rows = np.flatnonzero(~(value > 0) | np.isinf(value))[:5].tolist()
    name = re.sub(r"over\d*_", "", name)
    if value.ndim > 1:
        return f"it is {value.round(3).tolist()}"
    return f"not at nodes {rows}" if value.ndim else f"{name}={value:g}"


class _AnyField(Continuous):
    """Lets PyMC's ``dist`` check the usual arguments, for a field of any family."""

    @staticmethod
    def rv_op(rv_type: type[FieldRV], *arguments: Any, **kwargs: Any) -> Tensor:
        return rv_type.build(*arguments, **kwargs)

    rv_op.__func__.ndim_supp = 0  # type: ignore[attr-defined]  # unused, since a size is given


class Field(Continuous):
    """What the fields' distributions share. A subclass's ``dist`` calls ``from_family``."""

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Tensor:
        """Add the field to the model in context."""
        rv, model = super().__new__(cls, name, *args, **kwargs), pm.modelcontext(None)
        dims = model.named_vars_to_dims.get(rv.name, ())
        for axis, times in rv.owner.op.family.time_axes if dims and is_field(rv) else ():
            if (labels := model.coords.get(dims[axis])) is None:
                continue
            if times is None:
                warn_of_uneven_labels(rv.name, dims[axis], labels)
            else:
                _require_same_times(rv.name, dims[axis], times, as_index(labels))
        for axis, areas in rv.owner.op.family.area_axes if dims and is_field(rv) else ():
            if (labels := model.coords.get(dims[axis])) is not None:
                _require_same_areas(rv.name, dims[axis], areas, as_index(labels))
        return rv

    @classmethod
    def from_family(
        cls, family: Family, parameters: Parameters, over: Over = None, **kwargs: Any
    ) -> Tensor:
        """Make an unnamed variable, given PyMC's usual arguments such as ``shape``."""
        family, parameters = completed(family, parameters, over)
        warn_of_short_range(family, parameters)
        if kwargs.get("size") is None and (shape := kwargs.pop("shape", None)) is not None:
            shape, own = convert_shape(shape), len(family.shape)
            found = tuple(int(evaluate(pt.as_tensor(length))) for length in tuple(shape)[-own:])
            _require_shape(family, found, "The given shape, dims or observed array")
            kwargs["size"] = tuple(shape)[:-own]
        given = [cls.rv_type or FieldRV, family, tuple(parameters), *parameters.values()]
        return _AnyField.dist(given, **kwargs)

    # Fields that users wrote from an earlier manual call it by this name.
    _from_family = from_family
