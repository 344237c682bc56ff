"""``pytensor.ifelse``, of whose two branches only the one that is taken may be run."""

from collections.abc import Collection, Sequence

import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_spde.interpreter.graphs import rebuilt


def is_ifelse(node: Apply) -> bool:
    """Tell by name, because PyTensor's versions keep the class in different places."""
    return type(node.op).__name__ == "IfElse"


def branch(node: Apply, is_true: bool) -> list[Variable]:
    """List the variables that an ``ifelse`` returns, if its condition is true or if it is not."""
    count = len(node.outputs)
    return node.inputs[1 : 1 + count] if is_true else node.inputs[1 + count :]


def unconditional_nodes(
    outputs: Sequence[Variable], blockers: Collection[Variable] = ()
) -> list[Apply]:
    """List, in order, the nodes that must run whichever branches are taken."""
    nodes = list(toposort(outputs, blockers=blockers))
    if not any(map(is_ifelse, nodes)):
        return nodes
    needed, found = set(outputs), []
    for node in reversed(nodes):
        if needed.intersection(node.outputs):
            needed.update(node.inputs[:1] if is_ifelse(node) else node.inputs)
            found.append(node)
    return found[::-1]


def conditional_variables(outputs: Sequence[Variable]) -> list[Variable]:
    """List the variables that are computed for some branch alone."""
    certain = set(unconditional_nodes(outputs))
    return [v for node in toposort(outputs) if node not in certain for v in node.outputs]


def gradients(total: Variable, variables: list[Variable]) -> list[Variable]:
    """Differentiate a number, so that a branch that is not taken adds nothing.

    PyTensor would run that branch and multiply by zero, which leaves any NaN. So each branch reads
    the variables through an ``ifelse`` of its own, at which its gradient stops.
    """

    def rule(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if not is_ifelse(node):
            return None
        choose, condition, count = type(node.op)(n_outs=1), inputs[0], len(node.outputs)
        if_true = {v: choose(condition, v, pt.zeros_like(v)) for v in variables}
        if_false = {v: choose(condition, pt.zeros_like(v), v) for v in variables}
        gated = rebuilt(inputs[1 : 1 + count], if_true) + rebuilt(inputs[1 + count :], if_false)
        return node.op.make_node(condition, *gated).outputs

    (total,) = rebuilt([total], {}, rule)
    return pt.grad(total, variables, disconnected_inputs="ignore", return_disconnected="zero")
