"""Split a term of the log-density into summands that share no variable.

A hurdle likelihood is one term, yet it is the sum of a model for presence and one for the amount.
Apart, each has sites of one predictor, and hyperparameters that can be treated on their own.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_spde.inference.structure.linear_rules import operation_name, used_inputs

Sources = Mapping[Any, frozenset[Any]]


def sources_of(
    outputs: Sequence[Variable], variables: Collection[Variable]
) -> dict[Variable, frozenset[Variable]]:
    """For all that the outputs are computed from, find the variables whose values it needs."""
    found = {variable: frozenset([variable]) for variable in variables}
    for node in toposort(outputs):
        if parts := [found[v] for v in used_inputs(node) if v in found]:
            found.update(dict.fromkeys(node.outputs, frozenset().union(*parts)))
    return found


def overlapping(sets: Sequence[frozenset[Variable]]) -> list[list[int]]:
    """Group the places of sets that are linked by shared members, in order of first place."""
    groups: list[tuple[frozenset[Variable], list[int]]] = []
    for place, members in enumerate(sets):
        touched = [group for group in groups if group[0] & members]
        groups = [group for group in groups if not group[0] & members]
        places = sorted([place, *(i for _, earlier in touched for i in earlier)])
        groups.append((members.union(*(group[0] for group in touched)), places))
    return sorted(places for _, places in groups)


def independent_summands(term: Variable, variables: Collection[Variable]) -> list[Variable]:
    """Return terms of this term's shape that add up to it, and of which no two share a variable."""
    parts = _summands(term, sources_of([term], variables))
    sources = sources_of(parts, variables)
    fixed, free = ([p for p in parts if (p in sources) == varies] for varies in (False, True))
    groups = overlapping([sources[part] for part in free])
    if len(groups) < 2:
        return [term]
    sums = [[free[i] for i in group] for group in groups]
    return [pt.add(pt.zeros_like(term), *addends) for addends in (sums[0] + fixed, *sums[1:])]


def _summands(variable: Variable, sources: Sources) -> list[Variable]:
    node = variable.owner
    if len(sources.get(variable, ())) < 2:
        return [variable]
    if isinstance(node.op, CheckParameterValue):
        conditions = [part for given in node.inputs[1:] for part in _conditions(given)]
        checks = [node.op(pt.constant(np.float64(0.0)), condition) for condition in conditions]
        return _summands(node.inputs[0], sources) + checks
    name = operation_name(node) if isinstance(node.op, Elemwise) else None
    if name == "Add":
        return [part for addend in node.inputs for part in _summands(addend, sources)]
    if name == "Sub":
        kept, taken = (_summands(side, sources) for side in node.inputs)
        return kept + [-part for part in taken]
    if name == "Switch" and (condition := node.inputs[0]) not in sources:
        chosen, other = (_summands(branch, sources) for branch in node.inputs[1:])
        first = [pt.switch(condition, part, 0.0) for part in chosen]
        return first + [pt.switch(condition, 0.0, part) for part in other]
    return [variable]


def _conditions(condition: Variable) -> list[Variable]:
    """Take apart the list that PyMC's ``check_parameters`` joins into one condition."""
    node = condition.owner
    listed = node.inputs[0].owner if node and type(node.op).__name__ == "All" else None
    return list(listed.inputs) if listed and operation_name(listed) == "MakeVector" else [condition]
