"""Run a graph as a flat list of NumPy calls: many times (``Program``) or once (``evaluate``)."""

import functools
import operator
from collections.abc import Callable, Collection, MutableMapping, Sequence

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_spde._graph_types import NodeFunction, Value
from pymc_spde.interpreter.branches import branch, is_ifelse, unconditional_nodes
from pymc_spde.interpreter.nodes import as_arrays, inner_graph, plain_function


def _stored_value(variable: Variable) -> Value:
    if isinstance(variable, Constant):
        return variable.data
    if isinstance(variable, SharedVariable):
        return variable.get_value(borrow=True)
    raise ValueError(f"No value was given for {variable}.")


def _quickest(value: Value) -> Value:
    return value[()] if isinstance(value, np.ndarray) and not value.ndim else value


def node_function(node: Apply) -> NodeFunction:
    """Return a function of the node's inputs that gives its output, or a list of several."""
    if is_ifelse(node):
        return _chooser(node, node.inputs)
    if (graph := inner_graph(node)) is None:
        return plain_function(node)
    inner = Program(*graph)
    return inner if len(node.outputs) > 1 else lambda *values: inner(*values)[0]


def _sources(node: Apply, ready: Collection[Variable]) -> list[Variable]:
    """List a node's inputs. An ``ifelse`` takes its condition, and what its branches read."""
    if not is_ifelse(node):
        return node.inputs
    above = ancestors(node.inputs[1:], blockers=ready)
    return [node.inputs[0], *(v for v in above if v in ready or v.owner is None)]


def _chooser(node: Apply, sources: list[Variable]) -> NodeFunction:
    """Return the function of an ``ifelse``'s sources that runs one branch."""

    @functools.cache
    def program(is_true: bool) -> Program:
        return Program(sources[1:], branch(node, is_true))

    def choose(condition: Value, *values: Value) -> Value:
        results = program(bool(condition))(*values)
        return results if len(results) > 1 else results[0]

    return choose


def _getter(places: list[int]) -> Callable[[list[Value]], Sequence[Value]]:
    """Return the quickest function that picks from a list."""
    if len(places) > 1:
        return operator.itemgetter(*places)
    return operator.itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


class Program:
    """A graph as a flat list of NumPy calls. Shared variables keep the values they have now."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        slots = {variable: i for i, variable in enumerate(inputs)}
        self._initial: list[Value] = []
        # A result takes the slot of a value that is no longer needed, and so frees its memory.
        spent: list[int] = []

        def slot(variable: Variable, computed: bool = False) -> int:
            if variable not in slots and computed and spent:
                slots[variable] = spent.pop()
            if variable not in slots:
                slots[variable] = len(inputs) + len(self._initial)
                self._initial.append(None if computed else _quickest(_stored_value(variable)))
            return slots[variable]

        self._steps = []
        nodes, kept = unconditional_nodes(outputs, inputs), {*inputs, *outputs}
        ready = {*inputs, *(variable for node in nodes for variable in node.outputs)}
        reads = {node: _sources(node, ready) for node in nodes}
        last_use = {v: node for node in nodes for v in reads[node] if v.owner and v not in kept}
        for node in nodes:
            sources = [slot(variable) for variable in reads[node]]
            spent += [slots[v] for v in dict.fromkeys(reads[node]) if last_use.get(v) is node]
            targets = [slot(variable, computed=True) for variable in node.outputs]
            target = targets[0] if len(targets) == 1 else targets
            function = _chooser(node, reads[node]) if is_ifelse(node) else node_function(node)
            self._steps.append((function, _getter(sources), target))
        self._outputs = [slot(variable) for variable in outputs]

    def __call__(self, *inputs: Value) -> list[Value]:
        """Evaluate. A result may be a NumPy scalar, or share memory: do not write to it."""
        values = [*inputs, *self._initial]
        with np.errstate(all="ignore"):
            for function, sources, target in self._steps:
                if isinstance(target, int):
                    values[target] = function(*sources(values))
                else:
                    for place, part in zip(target, function(*sources(values)), strict=True):
                        values[place] = part
        return [values[i] for i in self._outputs]


def numpy_function(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> Callable[..., list[Value]]:
    """Make a function from arrays to a list of arrays, with no rewriting and no compiling."""
    program = Program(inputs, outputs)

    def function(*values: Value) -> list[np.ndarray]:
        arrays = [np.asarray(v, dtype=i.dtype) for i, v in zip(inputs, values, strict=True)]
        return [np.asarray(result) for result in program(*arrays)]

    return function


def evaluate(variable: Variable, known: MutableMapping[Variable, Value] | None = None) -> Value:
    """Evaluate a variable once. ``known`` gives values, and receives all that is computed."""
    known = {} if known is None else known
    if variable in known:
        return known[variable]
    if variable.owner is None:
        return _stored_value(variable)
    with np.errstate(all="ignore"):
        for node in unconditional_nodes([variable], known):
            if is_ifelse(node):
                taken = branch(node, bool(evaluate(node.inputs[0], known)))
                results = [evaluate(v, known) for v in taken]
            else:
                inputs = [known[v] if v in known else _stored_value(v) for v in node.inputs]
                result = node_function(node)(*inputs)
                results = [result] if len(node.outputs) == 1 else result
            for output, value in zip(node.outputs, as_arrays(node.outputs, results), strict=True):
                known.setdefault(output, value)
    return known[variable]
