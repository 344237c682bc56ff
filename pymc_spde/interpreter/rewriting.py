"""Make a graph cheaper to run.

PyTensor's own rewrites also make it stable, but take a tenth of a second or more. So ``simplified``
keeps them for the outputs that are delicate. The others here take a few milliseconds.
"""

import functools
import hashlib
import itertools
import operator
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.link.vm import VMLinker
from pytensor.scalar import ScalarType
from pytensor.tensor import TensorType
from pytensor.tensor.elemwise import Elemwise

from pymc_spde._graph_types import Value
from pymc_spde.interpreter.arithmetic import delicate, tidied
from pymc_spde.interpreter.branches import branch, is_ifelse
from pymc_spde.interpreter.graphs import is_constant, rebuilt
from pymc_spde.interpreter.nodes import inner_graph
from pymc_spde.interpreter.program import evaluate

# Fused and in-place operations, and BLAS calls, only pay when they are compiled.
_STABLE = RewriteDatabaseQuery(
    include=["fast_run", "py_only"],
    exclude=["fusion", "inplace", "cxx_only", "BlasOpt"],
)
NUMPY_MODE = Mode(VMLinker(use_cloop=False, c_thunks=False), _STABLE)


def _rewritten(outputs: Sequence[Variable]) -> list[Variable]:
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    # Recording a stack trace for each rewritten variable would be much of the cost.
    with pytensor.config.change_flags(cxx="", traceback__limit=0), np.errstate(all="ignore"):
        _rewriter().rewrite(graph)
    return rebuilt(graph.outputs, {}, _unfused)


def simplified(
    outputs: Sequence[Variable],
    rewrite: Callable[[Sequence[Variable]], list[Variable]] = _rewritten,
) -> list[Variable]:
    """Fold constants, and tidy each output or, if it is delicate, rewrite it as PyTensor would."""
    outputs = constants_folded(outputs)
    tidy = merged(constants_folded(tidied(outputs)))
    marks = delicate(tidy)
    # From the originals, since tidying can hide a factor that would cancel.
    hard = list(itertools.compress(outputs, marks))
    better = iter(rewrite(hard) if hard else [])
    return [next(better) if mark else own for own, mark in zip(tidy, marks, strict=True)]


@functools.cache
def _rewriter() -> GraphRewriter:
    return NUMPY_MODE.optimizer


def _unfused(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Take apart the fused operation that a whole power becomes, as it has no gradient."""
    if not isinstance(node.op, Elemwise) or (graph := inner_graph(node)) is None:
        return None
    return rebuilt(graph[1], dict(zip(graph[0], inputs, strict=True)))


def branches_decided(outputs: Sequence[Variable]) -> list[Variable]:
    """Take the branch of each ``ifelse`` whose condition is constant. Give others one output."""

    def rule(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if not is_ifelse(node):
            return None
        node = node.clone_with_new_inputs(inputs, strict=False)
        if is_constant(inputs[0]):
            return branch(node, bool(evaluate(inputs[0])))
        pairs = zip(branch(node, True), branch(node, False), strict=True)
        return [type(node.op)(n_outs=1)(inputs[0], *p) for p in pairs] if node.outputs[1:] else None

    return rebuilt(outputs, {}, rule)


def constants_folded(outputs: Sequence[Variable]) -> list[Variable]:
    """Compute all that depends only on constants, and change nothing else."""
    outputs = branches_decided(outputs)  # a branch that the data rule out may fail on them
    fixed: dict[Variable, Variable] = {}
    needed = list(outputs)
    for node in toposort(outputs):
        if all(isinstance(v, Constant) or v in fixed for v in node.inputs):
            fixed.update(dict.fromkeys(node.outputs))
        else:
            needed += node.inputs
    known: dict[Variable, Value] = {}
    return rebuilt(
        outputs, {v: v.type.make_constant(evaluate(v, known)) for v in needed if v in fixed}
    )


def with_data_fixed(outputs: Sequence[Variable]) -> list[Variable]:
    """Turn ``pm.Data`` into constants, so that what depends on data alone can be folded."""
    data = {
        v: v.type.make_constant(v.get_value(borrow=True))
        for v in graph_inputs(outputs)
        if isinstance(v, SharedVariable) and isinstance(v.type, TensorType)
    }
    return rebuilt(outputs, data)


def merged(outputs: Sequence[Variable]) -> list[Variable]:
    """Let equal operations on equal inputs share one node."""
    constants: dict[Hashable, Variable] = {}
    twins = {
        v: constants.setdefault((v.type, _digest(v.data)), v)
        for v in graph_inputs(outputs)
        if isinstance(v, Constant) and isinstance(v.type, TensorType | ScalarType)
    }
    seen: dict[Hashable, list[Variable]] = {}

    def first_of_its_kind(node: Apply, inputs: list[Variable]) -> list[Variable]:
        if (key := (node.op, *inputs)) not in seen:
            is_same = all(map(operator.is_, inputs, node.inputs))
            twin = node if is_same else node.clone_with_new_inputs(inputs, strict=False)
            seen[key] = twin.outputs
        return seen[key]

    return rebuilt(outputs, twins, first_of_its_kind)


def _digest(array: np.ndarray) -> Hashable:
    return array.shape, hashlib.sha256(np.ascontiguousarray(array).reshape(-1).data).digest()
