"""Draws of a field's parameters, which may be any expression of a model's variables."""

from __future__ import annotations

from collections.abc import Collection
from types import EllipsisType

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_with_rngs
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorLike

from pymc_spde._graph_types import Tensor
from pymc_spde._types import FitResult, Seed
from pymc_spde.interpreter import NUMPY_MODE, numpy_function
from pymc_spde.posterior.draws import evenly_spaced

# Enough for a median and a 5% quantile.
_EVALUATED_DRAWS = 300
# Enough to place a distribution function within about 0.04.
_PRIOR_DRAWS = 1000


def require_posterior(idata: FitResult) -> None:
    """Refuse anything but a sampler's result."""
    if not hasattr(idata, "posterior"):
        raise TypeError(
            "Give the whole result of spde.sample, spde.fit or pm.sample, with its posterior "
            f"group, not a {type(idata).__name__}."
        )


def random_inputs(
    model: pm.Model, expression: TensorLike, known: Collection[Tensor] = ()
) -> list[Tensor]:
    """List the nearest free or `known` variables on which an expression depends."""
    stops = {*model.free_RVs, *known}
    return [v for v in ancestors([pt.as_tensor_variable(expression)], stops) if v in stops]


def posterior_draws(
    idata: FitResult,
    model: pm.Model,
    expression: TensorLike,
    nodes: np.ndarray | EllipsisType = ...,
) -> np.ndarray | None:
    """Evaluate a parameter on the posterior, or give None if that lacks a variable it needs.

    A parameter with one value per node is reduced to its median over `nodes`. A fixed parameter
    gives one draw.
    """
    expression, posterior = pt.as_tensor_variable(expression), idata.posterior
    stored = [v for v in model.deterministics if v.name in posterior]
    inputs = random_inputs(model, expression, stored)
    if any(v.name not in posterior for v in inputs):
        return None
    if not inputs:
        return np.array([_typical(numpy_function([], [expression])()[0], nodes)])

    columns = [posterior[v.name].transpose("chain", "draw", ...).to_numpy() for v in inputs]
    if inputs == [expression] and not expression.ndim:
        return columns[0].ravel()
    placeholders = [v.type() for v in inputs]
    if inputs == [expression]:
        output = placeholders[0]
    else:
        output = graph_replace(expression, dict(zip(inputs, placeholders, strict=True)))
    evaluate = numpy_function(placeholders, [output])
    total = columns[0].shape[0] * columns[0].shape[1]
    chosen = evenly_spaced(total, _EVALUATED_DRAWS)
    draws = zip(*np.unravel_index(chosen, columns[0].shape[:2]), strict=True)
    return np.array([_typical(evaluate(*(c[draw] for c in columns))[0], nodes) for draw in draws])


def prior_draws(
    expression: TensorLike, random_seed: Seed, nodes: np.ndarray | EllipsisType = ...
) -> np.ndarray | None:
    """Draw a parameter from its prior, or give None if that is improper."""
    draw = compile_with_rngs([], expression, mode=NUMPY_MODE, random_seed=random_seed)
    try:
        return np.array([_typical(draw(), nodes) for _ in range(_PRIOR_DRAWS)])
    except NotImplementedError:
        return None


def _typical(value: np.ndarray, nodes: np.ndarray | EllipsisType) -> float:
    value = np.ravel(value)
    return float(value[0] if value.size == 1 else np.median(value[nodes]))
