"""A model's observed variable: its missing entries, and its distribution function."""

from contextlib import suppress

import numpy as np
import pymc as pm
from pymc.logprob.abstract import _logcdf
from pytensor.graph import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_spde.interpreter import NUMPY_MODE, evaluate


def named_response(
    model: pm.Model, name: str | None, argument: str = "name"
) -> tuple[Variable, Variable]:
    """Find the variable as the user named it, and its observed part."""
    responses = {}
    for rv in model.observed_RVs:
        # PyMC splits a response with missing values in two, and joins them under its name.
        whole = rv.name.removesuffix("_observed")
        responses[whole if f"{whole}_unobserved" in model.named_vars else rv.name] = rv
    if not responses:
        raise ValueError(
            "Residuals and scores need an observed variable. A pm.Potential is not one."
        )
    if name is None and len(responses) == 1:
        (name,) = responses
    if not isinstance(name, str) or name not in responses:
        raise ValueError(f"Name the observed variable: `{argument}` is one of {list(responses)}.")
    return model[name], responses[name]


def where_observed(
    model: pm.Model, response: Variable, observed: Variable, data: np.ndarray
) -> np.ndarray:
    """Tell which entries of a response with missing values are there."""
    unobserved = model[f"{response.name}_unobserved"]
    marks = {observed: np.ones(data.shape, observed.dtype)}
    marks[unobserved] = np.zeros(known_shape(unobserved), unobserved.dtype)
    return evaluate(response, marks) == 1


def known_shape(variable: Variable) -> tuple[int, ...]:
    """Give a variable's shape, without drawing it."""
    if None not in variable.type.shape:
        return variable.type.shape
    return tuple(variable.shape.eval(mode=NUMPY_MODE).tolist())


def logcdf_of(likelihood: Variable, value: Variable) -> Variable | None:
    """Give the log distribution function at a value, if PyMC knows it."""
    if isinstance(likelihood.owner.op, pm.Wald):
        return None  # PyMC 5 has a wrong formula for it
    # Some, such as the beta-binomial's, refuse a vector with a TypeError.
    with suppress(NotImplementedError, TypeError):
        # PyMC 5's pm.logcdf would pass a user's own logcdf a keyword that it does not take.
        return _logcdf(likelihood.owner.op, value, *likelihood.owner.inputs)
    with suppress(NotImplementedError, TypeError):
        return pm.logcdf(likelihood, value, warn_rvs=False)  # which derives one from the graph
    return None


def just_below(data: np.ndarray, is_count: bool) -> np.ndarray:
    """Give the values at which the distribution function is the chance of less than the data."""
    if is_count:
        return data.astype(np.promote_types(data.dtype, np.int8)) - 1
    # This finds a jump at zero or at a censoring limit. Elsewhere it changes nothing.
    return data - np.maximum(np.spacing(np.abs(data)), np.finfo(data.dtype).tiny)


def generators_of(variable: Variable) -> list[Variable]:
    """List the random generators that a draw of a variable takes."""
    return [v for v in graph_inputs([variable]) if isinstance(v.type, RandomType)]
