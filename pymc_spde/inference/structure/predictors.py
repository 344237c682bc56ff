"""Walk a log-density from the latents to the predictors: the last arrays linear in them.

Each latent starts with the identity as its Jacobian. A linear operation passes a Jacobian on, and
any other ends the trail, so its inputs are predictors.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort

from pymc_spde._graph_types import Value
from pymc_spde.inference.structure.linear_map import LinearMap, TooDenseError
from pymc_spde.inference.structure.linear_rules import (
    Context,
    linear_map,
    operation_name,
    used_inputs,
)

# A variable this small is better integrated over than approximated, when it is not a plain effect.
SMALL = 8


@dataclass
class Walk:
    """The predictors of each term of the log-density, or the latents that stand in the way."""

    predictors: dict[Variable, list[Variable]] = field(default_factory=dict)
    maps: dict[Variable, LinearMap] = field(default_factory=dict)
    not_linear: set[Variable] = field(default_factory=set)
    too_dense: set[Variable] = field(default_factory=set)


def walk(
    terms: Sequence[Variable],
    latents: Sequence[Variable],
    example: dict[Variable, Value],
    can_scale: Callable[[frozenset[Variable]], bool],
) -> Walk:
    """Find the predictors.

    ``example`` holds a value for every latent and parameter. ``can_scale`` tells whether some
    latents could be hyperparameters instead, for when they multiply others.
    """
    parameters = [variable for variable in example if variable not in latents]
    sizes = {latent: int(np.size(example[latent])) for latent in latents}
    starts, total = np.cumsum([0, *sizes.values()]), sum(sizes.values())
    maps = {v: LinearMap.of_slice(s, sizes[v], total) for v, s in zip(sizes, starts, strict=False)}
    context = Context(maps, set(parameters), dict(example))
    sources = {latent: frozenset([latent]) for latent in latents}
    reached: dict[Variable, dict[Variable, None]] = {}

    def predictors_of(variable: Variable) -> dict[Variable, None]:
        is_linear = variable in maps
        return {_trimmed(variable, context): None} if is_linear else reached.get(variable, {})

    for node in toposort(terms):
        used = used_inputs(node)
        if any(variable in context.varying for variable in used):
            context.varying.update(node.outputs)
        if not (dependent := [variable for variable in used if variable in sources]):
            continue
        origin = frozenset().union(*(sources[variable] for variable in dependent))
        try:
            found = linear_map(node, context) if all(v in maps for v in dependent) else None
        except TooDenseError:
            return Walk(too_dense={max(origin, key=sizes.__getitem__)})
        is_product = found is None and operation_name(node) in ("Mul", "TrueDiv", "Dot")
        if is_product and (scales := _minor([sources[v] for v in dependent], sizes, can_scale)):
            return Walk(not_linear=scales)
        for output in node.outputs:
            sources[output] = origin
            if found is None:
                reached[output] = {p: None for v in dependent for p in predictors_of(v)}
            else:
                maps[output] = found

    def is_small(group: frozenset[Variable]) -> bool:
        return sum(sizes[latent] for latent in group) <= SMALL

    predictors = {term: list(predictors_of(term)) for term in terms}
    minor = (_minor([sources[p] for p in found], sizes, is_small) for found in predictors.values())
    return Walk(predictors, maps, not_linear=set().union(*minor))


def _minor(
    groups: list[frozenset[Variable]],
    sizes: Mapping[Variable, int],
    can_go: Callable[[frozenset[Variable]], bool],
) -> set[Variable]:
    """Of several groups of latents that meet non-linearly, keep the largest and give up others."""
    main = max(groups, key=lambda group: sum(sizes[v] for v in group), default=frozenset())
    return set().union(*(group - main for group in groups if can_go(group - main)))


def _trimmed(variable: Variable, context: Context) -> Variable:
    """Step back over shifts and scalings, so that uses of one predictor are seen as one."""
    while node := variable.owner:
        linear = {v for v in used_inputs(node) if v in context.maps}
        is_pointwise = hasattr(node.op, "scalar_op") and not hasattr(node.op, "axis")
        if len(linear) != 1 or not (is_pointwise or operation_name(node) == "SpecifyShape"):
            break
        (source,) = linear
        if np.shape(context.value(source)) != np.shape(context.value(variable)):
            break
        variable = source
    return variable
