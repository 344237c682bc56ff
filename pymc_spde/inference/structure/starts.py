"""A starting point at which the model is possible."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pymc.initial_point import (
    convert_str_to_rv_dict,
    make_initial_point_expression,
    make_initial_point_fn,
)
from pytensor.graph import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_spde._compat import lowered
from pymc_spde._graph_types import Value
from pymc_spde._types import Initvals
from pymc_spde.inference.structure.latent_model import LatentModel
from pymc_spde.inference.structure.programs import Arrays
from pymc_spde.interpreter import Program, evaluate, untraced

# Jitter is ±1 on the unconstrained scale, as PyMC's is. Later tries are nearer and further.
_JITTERS = np.repeat([1.0, 0.1, 3.0], 10)


@untraced()
def starting_point(
    model: pm.Model, initvals: Initvals | Sequence[Initvals] | None
) -> dict[str, np.ndarray]:
    """Return the model's initial point, with the first chain's initial values."""
    first = initvals if initvals is None or isinstance(initvals, dict) else initvals[0]
    values = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values | convert_str_to_rv_dict(model, first or {}),
        return_transformed=True,
    )
    values = lowered(values)
    # Only a point that is drawn needs PyMC's own function, which is slow to make.
    if any(isinstance(v.type, RandomType) for v in graph_inputs(values)):
        return make_initial_point_fn(model=model, overrides=first)(0)
    names = [model.rvs_to_values[rv].name for rv in model.free_RVs]
    return dict(zip(names, map(np.array, Program([], values)()), strict=True))


def possible_starts(
    model: LatentModel, theta: np.ndarray, x: np.ndarray, others: Arrays, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the given θ and x, then jittered ones, where the log-density is finite.

    If there are none, raise an error that names the terms at fault.
    """
    jitters = _JITTERS[:, None] * rng.uniform(-1, 1, (len(_JITTERS), len(theta)))
    thetas = [theta, *(theta + jitters[: len(jitters) if len(theta) else 0])]
    has_found = False
    for latents in _latent_starts(model, x, rng):
        for candidate in thetas:
            if model.logp(model.stage(candidate, others), latents) > -np.inf:
                has_found = True
                yield candidate, latents
        if has_found:
            return
    raise SamplingError(
        f"The log-density of {', '.join(_impossible(model, theta, x, others))} is not finite at "
        "the starting point. Check its data for missing or impossible values, or give initvals. "
        "model.debug() tells more. Give counts above 2**31 as floats, because PyMC stores "
        "integers in 32 bits."
    )


def _latent_starts(
    model: LatentModel, x: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield x, and then x with its effects jittered, within any constraints. Fields stay."""
    yield x
    is_effect = model.prior.is_effect
    for _ in range(4 if is_effect.any() else 0):
        jitter = is_effect * rng.uniform(-1, 1, len(x))
        if model.constraints is not None:  # those of effects are orthonormal
            jitter -= model.constraints @ jitter @ model.constraints
        yield x + jitter


def _impossible(model: LatentModel, theta: np.ndarray, x: np.ndarray, others: Arrays) -> list[str]:
    values = model.x.split(x), model.theta.split(theta), others
    known: dict[Variable, Value] = dict(model.roles.example)
    for variables, arrays in zip(model.inputs, values, strict=True):
        known |= zip(variables, arrays, strict=True)
    names: Mapping[str, None] = {
        term.name: None
        for term in model.roles.terms
        if not np.isfinite(evaluate(term.logp, known)).all()
    }
    return list(names)
