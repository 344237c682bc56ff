"""Missing responses, which are left out of the log-density and drawn afterwards."""

from collections.abc import Collection

import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import random_generator_type

from pymc_spde._compat import draw_from
from pymc_spde.inference.structure.model_graph import ModelGraph


def missing_responses(model: pm.Model, allowed: Collection[Variable]) -> list[Variable]:
    """List the variables that PyMC made for missing data, and on which nothing else depends."""
    inputs = [value for rv in model.basic_RVs for value in rv.owner.inputs]
    used = set(ancestors([*inputs, *model.potentials]))
    found = [rv for rv in model.free_RVs if rv.name.endswith("_unobserved") and rv in allowed]
    return [rv for rv in found if isinstance(rv.owner.op, RandomVariable) and rv not in used]


def imputations(graph: ModelGraph) -> tuple[Variable, dict[Variable, Variable]]:
    """Return a generator input, and for each missing response's stand-in a draw that uses it."""
    first = rng = random_generator_type()
    draws = {}
    for rv in graph.missing:
        stand_in, transform = graph.stand_ins[rv], graph.transforms[rv]
        parameters = graph.expressed(rv.owner.inputs[2:])
        rng, draw = draw_from(rv.owner.op, *parameters, size=stand_in.type.shape, rng=rng)
        draws[stand_in] = transform.forward(draw, *draw.owner.inputs) if transform else draw
    return first, draws
