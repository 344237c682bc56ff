"""The values that expressions have at the centre of their priors."""

import numpy as np
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pytensor.graph import Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.random.op import RandomVariable

from pymc_spde._graph_types import Tensor, Value
from pymc_spde.interpreter import evaluate


def typical_values(expressions: list[Tensor]) -> list[np.ndarray]:
    """Evaluate expressions with every random variable at its support point."""
    known: dict[Variable, Value] = {}
    for node in toposort(expressions):
        if isinstance(node.op, RandomVariable | SymbolicRandomVariable):
            variable = node.default_output()
            try:
                known[variable] = evaluate(support_point(variable), known)
            except NotImplementedError:
                known[variable] = np.full(evaluate(variable.shape, known), 0.5)
    return [np.array(evaluate(expression, known)) for expression in expressions]


def has_values(expression: Tensor) -> bool:
    """Tell whether an expression is made of data and random variables, with no blank input."""
    return all(hasattr(v, "data") or hasattr(v, "get_value") for v in graph_inputs([expression]))
