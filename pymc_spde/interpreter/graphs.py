"""Questions about PyTensor graphs, and copies of them."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import pytensor
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort


@contextlib.contextmanager
def untraced() -> Iterator[None]:
    """Build graphs without recording where each variable was made, which is much of the cost."""
    with pytensor.config.change_flags(traceback__limit=0):
        yield


def rebuilt(
    outputs: Sequence[Variable],
    replacements: Mapping[Variable, Variable],
    rule: Callable[[Apply, list[Variable]], list[Variable] | None] = lambda node, inputs: None,
) -> list[Variable]:
    """Copy a graph with variables replaced, and with nodes replaced where ``rule`` says."""
    copies = dict(replacements)
    for node in toposort(outputs, blockers=replacements):
        inputs = [copies.get(variable, variable) for variable in node.inputs]
        results = rule(node, inputs)
        if results is None and any(a is not b for a, b in zip(inputs, node.inputs, strict=True)):
            results = node.clone_with_new_inputs(inputs, strict=False).outputs
        for old, new in zip(node.outputs, results or (), strict=False):
            copies.setdefault(old, new)
    return [copies.get(output, output) for output in outputs]


def is_constant(variable: Variable) -> bool:
    """Tell whether a variable is computed from constants alone."""
    return all(v.owner or isinstance(v, Constant) for v in ancestors([variable]))


def dependents(outputs: Iterable[Variable], sources: Iterable[Variable]) -> set[Variable]:
    """Find the sources, and the variables above the outputs that are computed from them."""
    found = set(sources)
    for node in toposort(list(outputs)):
        if any(variable in found for variable in node.inputs):
            found.update(node.outputs)
    return found


def shared_stage(outputs: Sequence[Variable], late_inputs: Sequence[Variable]) -> list[Variable]:
    """Find what the outputs need that can be computed before ``late_inputs`` are known."""
    late = dependents(outputs, late_inputs)
    needed = [v for node in toposort(outputs) if node.outputs[0] in late for v in node.inputs]
    early = (v for v in [*needed, *outputs] if v not in late and not isinstance(v, Constant))
    return list(dict.fromkeys(early))
